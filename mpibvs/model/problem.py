"""The problem that every rank gets and every engine solves: a small matrix with no units, and the priors.

`reduction.py` makes it from the data. The fixed columns, which are in every model, are projected out. Each candidate
column and the response are then scaled to unit length, and rotated into few rows that have the same inner products. So
the work for a model does not grow with the data's rows. And its residual sum of squares is its RSS ratio Q: that sum
over the null model's, which has the fixed columns alone.

A term is what a model includes or not, and owns one column or several, as a factor does. A model's size counts its
terms. Under heredity, a term's parents are the terms without which it may not be included.

A coefficient's posterior moments are summed about its *anchor*. That is zero, unless forward selection finds it so many
standard errors from zero that its variance would be lost in its mean square. Then it is that estimate.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from mpibvs.compiled.closures import NO_CLOSURE
from mpibvs.compiled.jit import inline
from mpibvs.model.bit_operations import has
from mpibvs.priors.bayes_factors import Bayes, bayes_for
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior

# A unit column with a smaller squared residual is collinear with the others. R's lm has the same tolerance.
COLLINEAR_RESIDUAL = 1e-14
LEAST_FREEDOM = 3  # for the variance of a linear model to have a posterior mean


class Space(NamedTuple):
    """A `Problem` as compiled code reads it."""

    vectors: np.ndarray  # [column, row] the candidates, then the response
    first: np.ndarray  # [term + 1] term j owns the columns from first[j] up to first[j + 1]
    size_weights: np.ndarray  # [size] the log prior weight of one model
    log_odds: np.ndarray  # [term] what including it adds to that
    parent_start: np.ndarray  # [term + 1] term j's parents are parents[parent_start[j] : parent_start[j + 1]]
    parents: np.ndarray  # all terms' parents, end to end
    anchor: np.ndarray  # [column] as in `Problem`
    anchored: np.ndarray  # the columns whose anchor is not zero
    centre: np.ndarray  # [column] as in `Problem`
    max_columns: int  # in a model
    max_size: int  # terms in a model
    bayes: Bayes  # the prior on the coefficients
    true_log_bf: np.ndarray  # a closure from a model to its log Bayes factor; empty unless the vectors are a surrogate


@dataclass(frozen=True)
class Problem:
    """A normal linear regression with its priors. Other likelihoods subclass it, as their linear surrogate."""

    vectors: np.ndarray  # [column, row] the candidates, then the response, with the data's inner products
    first: np.ndarray  # [term + 1] term j owns the columns from first[j] up to first[j + 1]
    n_obs: int
    n_fixed: int  # the intercept and the --always columns
    prior: CoefficientPrior
    models: ModelPrior
    anchor: np.ndarray  # [column] moments are summed about these, so that a tiny variance survives a large mean
    centre: np.ndarray  # [column] the intercept falls by this for each unit of the coefficient
    path: tuple[int, ...]  # the columns that forward selection takes, in turn

    # Whether least squares only approximates the Bayes factors, so that each model must also be fitted to the rows.
    is_surrogate: ClassVar[bool] = False

    @property
    def n_terms(self) -> int:
        return len(self.first) - 1

    @property
    def n_columns(self) -> int:
        """The candidate columns, without the response."""
        return len(self.vectors) - 1

    @property
    def freedom(self) -> int:
        """The null model's residual degrees of freedom."""
        return self.n_obs - self.n_fixed

    @property
    def column_limit(self) -> int:
        """The most candidate columns that the rows can fit, with one row left for the variance."""
        return self.n_obs - self.n_fixed - 1

    @property
    def widths(self) -> np.ndarray:
        """How many columns each term owns."""
        return np.diff(self.first)

    @property
    def owner(self) -> np.ndarray:
        """The term of each column."""
        return np.repeat(np.arange(self.n_terms), self.widths)

    @property
    def is_plain(self) -> bool:
        """Whether each term is one column, and needs no other."""
        return self.n_columns == self.n_terms and not any(self.models.parents)

    @property
    def max_size(self) -> int:
        """The most terms that the prior and the rows allow in a model."""
        allowed = np.flatnonzero(np.isfinite(self.models.size_weights))
        return min(int(allowed[-1]), self.column_limit)

    @property
    def max_columns(self) -> int:
        """A bound on the candidate columns of any allowed model."""
        widest = np.sort(self.widths)[::-1][: self.max_size]
        return min(int(widest.sum()), self.column_limit)

    @property
    def has_size_gaps(self) -> bool:
        """Whether the prior allows only one size, or skips some. Adding and dropping single terms then gets stuck."""
        sizes = np.flatnonzero(np.isfinite(self.models.size_weights[: self.max_size + 1]))
        if len(sizes) <= 1:
            return True
        return bool(len(sizes) != sizes[-1] - sizes[0] + 1)

    def log_mass_by_size(self) -> np.ndarray:
        """The log prior mass of each size, up to a constant. It ignores heredity, and takes the terms' mean odds."""
        sizes = np.arange(self.max_size + 1)
        log_counts = np.append(0.0, np.cumsum(np.log((self.n_terms - sizes[:-1]) / sizes[1:])))
        return log_counts + self.models.size_weights[: len(sizes)] + sizes * self.models.log_odds.mean()

    def nearest_sizes(self) -> np.ndarray:
        """For each size, the nearest that the prior allows."""
        allowed = np.flatnonzero(np.isfinite(self.models.size_weights))
        midpoints = (allowed[1:] + allowed[:-1]) / 2
        return allowed[np.searchsorted(midpoints, np.arange(self.n_terms + 1))]

    def with_size_weights(self, weights: np.ndarray) -> Self:
        """The same problem with other log prior weights for the sizes."""
        return dataclasses.replace(self, models=dataclasses.replace(self.models, size_weights=weights))

    def column_order(self, order: np.ndarray) -> np.ndarray:
        """The columns of these terms, in this order."""
        return np.concatenate([np.arange(self.first[term], self.first[term + 1]) for term in order])

    def reordered(self, order: np.ndarray) -> Self:
        """The same problem with term order[j] in place j."""
        columns = self.column_order(order)
        place = np.argsort(order).tolist()
        parents = tuple(tuple(place[parent] for parent in self.models.parents[term]) for term in order)
        return dataclasses.replace(
            self,
            vectors=self.vectors[[*columns, -1]],
            first=np.concatenate([[0], np.cumsum(self.widths[order])]),
            models=dataclasses.replace(self.models, log_odds=self.models.log_odds[order], parents=parents),
            anchor=self.anchor[columns],
            centre=self.centre[columns],
            path=tuple(np.argsort(columns)[list(self.path)].tolist()),
        )

    @property
    def fit_seconds(self) -> float:
        """Roughly how long a typical model's fit to the rows takes. Least squares needs none."""
        return 0.0

    def check_fits(self) -> None:
        """Raise the first failure of a fit that compiled code has met. Least squares cannot fail."""

    def bayes(self) -> Bayes:
        """The prior on the coefficients, for compiled code. A subclass's `freedom` may exceed the rows'."""
        further = self.freedom - (self.n_obs - self.n_fixed)
        return bayes_for(self.prior, self.n_obs, self.n_fixed, self.max_columns, further_freedom=further)

    def space(self) -> Space:
        """The problem for compiled code, in arrays of fixed types so that each kernel is compiled once."""
        parents = self.models.parents
        return Space(
            vectors=np.array(self.vectors, np.float64, order="C"),
            first=np.array(self.first, np.int64),
            size_weights=np.array(self.models.size_weights, np.float64),
            log_odds=np.array(self.models.log_odds, np.float64),
            parent_start=np.cumsum([0, *map(len, parents)], dtype=np.int64),
            parents=np.array([parent for needs in parents for parent in needs], np.int64),
            anchor=np.array(self.anchor, np.float64),
            anchored=np.flatnonzero(self.anchor),
            centre=np.array(self.centre, np.float64),
            max_columns=self.max_columns,
            max_size=self.max_size,
            bayes=self.bayes(),
            true_log_bf=NO_CLOSURE,
        )


def parents_first(terms: list[int], parents: tuple[tuple[int, ...], ...]) -> list[int]:
    """The terms in the given order, but each after the ancestors that it needs, which are added if absent."""
    placed: dict[int, None] = {}

    def place(term: int) -> None:
        if term not in placed:
            for parent in parents[term]:
                place(parent)
            placed[term] = None

    for term in terms:
        place(term)
    return list(placed)


@inline
def has_parents(space: Any, model: np.ndarray, term: int) -> bool:
    """Whether the model, a bit set of shape (words,), has all the term's parents.

    `space` is a `Space`, or any record with its two arrays of parents.
    """
    for index in range(space.parent_start[term], space.parent_start[term + 1]):
        if not has(model, space.parents[index]):
            return False
    return True
