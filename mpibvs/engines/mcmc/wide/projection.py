"""Every column of a wide table against a few models, by matrix products: one pass over the matrix serves them all.

A wide table has too many columns for their cross-products to be kept. A *scan* gives instead each column's log odds of
being in a model, given that model's other terms. Scans choose the columns that the chains work on most, and afterwards
estimate the inclusion of the rest. Each term is one column.

As in a `Problem`, a column's *unit vector* is what is left of it, weighted, once the fixed columns are projected out,
scaled to length 1. The response is treated alike, so a residual sum of squares is an *RSS ratio*, that over the null
model's. Adding a column with squared residual d on the model, whose product with the model's residuals is c, lowers
that by c^2 / d. A response that is not normal has its linear surrogate here, a weighted least squares problem.

A scan never forms the unit vectors of all columns. Their products with vectors that are already orthogonal to the fixed
columns are those of the centred columns, divided by their lengths.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import kernel
from mpibvs.data.tables.matrix import chunks
from mpibvs.data.wide.table import Columns, WideTable
from mpibvs.engines.mcmc.wide.pairs import pair_gains
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.fit import DOUBTFUL_PIVOT
from mpibvs.model.problem import Problem
from mpibvs.priors.bayes_factors import Bayes, log_bf

EXPLAINED = 1e-12  # a column with a smaller part of its sum of squares left by the fixed ones is in no model
_LEAST_RSS_RATIO = 1e-14  # it is found by subtraction from 1, so a smaller one is rounding

# These two bound the matrix of products, at about 8 MB.
_COLUMNS_AT_A_TIME = 4096
_MOST_SHARED = 256  # columns that the models of one pass may use, beyond those of one of them


class Projection(NamedTuple):
    """What turns a centred column into its unit vector."""

    roots: np.ndarray  # [row] the square roots of the weights
    fixed: np.ndarray  # [fixed column, row] an orthonormal basis of them, weighted
    response: np.ndarray  # [row] its vector


def projection_of(table: WideTable, problem: Problem, response_unit: float) -> Projection:
    """The projection that matches `problem`, which is that of any of the table's columns, with its `Units.response`."""
    head = table.rows.values  # the --always columns, and then the response
    n_rows = head.shape[1]
    weights = table.rows.total_weights
    response = head[-1] - table.head.means[-1]
    if isinstance(problem, SurrogateProblem):
        working_weights, weighted_response = problem.setup.surrogate.array[:, :n_rows]
        weights = working_weights / problem.setup.observed.dispersion
        response = weighted_response / working_weights.clip(1e-300)
    roots = np.ones(n_rows) if weights is None else np.sqrt(weights)

    fixed_columns = np.vstack([np.ones(n_rows), head[:-1] - table.head.means[:-1, None]])
    fixed = np.linalg.qr((fixed_columns * roots).T)[0].T.copy()
    response = response * roots
    for _ in range(2):  # the second projection removes the rounding of the first
        response = response - fixed @ response @ fixed
    return Projection(roots, fixed, response / response_unit)


def _lengths(squares_left: np.ndarray, squares_before: np.ndarray) -> np.ndarray:
    """The divisors that give unit vectors. That of a column which the fixed ones explain is infinite, to give zero."""
    return np.sqrt(np.where(squares_left > EXPLAINED * squares_before, squares_left, np.inf))


def unit_vectors(columns: Columns, projection: Projection, terms: slice | np.ndarray) -> np.ndarray:
    """Return [term, row]."""
    vectors = columns.centred(terms) * projection.roots
    squares_before = np.einsum("ij,ij->i", vectors, vectors)
    vectors -= vectors @ projection.fixed.T @ projection.fixed
    vectors /= _lengths(np.einsum("ij,ij->i", vectors, vectors), squares_before)[:, None]
    return vectors


def _products(columns: Columns, projection: Projection, terms: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return [other, term]: the products of the terms' unit vectors with `others`, which are such vectors too."""
    roots, fixed, _ = projection
    weights = roots * roots
    multipliers = np.vstack([fixed, others]) * roots
    products = np.empty((len(terms), len(multipliers)))
    squares_before = np.empty(len(terms))
    for part in chunks(len(terms), len(roots)):
        values = columns.centred(terms[part])
        np.matmul(values, multipliers.T, out=products[part])
        squares_before[part] = np.square(values, out=values) @ weights
    squares_left = squares_before - np.square(products[:, : len(fixed)]).sum(axis=1)
    return np.ascontiguousarray(products[:, len(fixed) :].T) / _lengths(squares_left, squares_before)


@kernel
def _log_bfs(bayes: Bayes, k: int, rss_ratios: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` [model] with the log Bayes factors of models of k columns, from their `rss_ratios` [model]."""
    for place in range(len(rss_ratios)):
        out[place] = log_bf(bayes, k, rss_ratios[place]) if k else 0.0


class _Fit:
    """One model's least squares fit, by X = QR, from the unit vectors [member, row] of its terms, the *members*."""

    def __init__(self, problem: Problem, members: np.ndarray, vectors: np.ndarray, response: np.ndarray) -> None:
        self.problem = problem
        self.members = members
        self.inverse = np.linalg.inv(np.linalg.qr(vectors.T, mode="r")) if len(members) else np.zeros((0, 0))  # of R
        self.effects = vectors @ response @ self.inverse  # Q'y
        self.coefficients = self.inverse @ self.effects
        self.variances = (self.inverse**2).sum(axis=1)  # the diagonal of (X'X)^-1
        self.rss_ratio = max(1 - float(self.effects @ self.effects), _LEAST_RSS_RATIO)
        self.rss_without = self.rss_ratio + self.coefficients**2 / self.variances  # [member]
        self.score = self.scores(0, np.array([self.rss_ratio]))[0]

    def scores(self, n_added: int, rss_ratios: np.ndarray) -> np.ndarray:
        """The log of Bayes factor times prior weight, for models with so many more terms and these RSS ratios."""
        size = len(self.members) + n_added
        scores = np.full(len(rss_ratios), -np.inf)
        if 0 <= size <= self.problem.max_size:
            _log_bfs(self.problem.bayes(), size, rss_ratios.clip(_LEAST_RSS_RATIO, 1), scores)
            scores += self.problem.models.size_weights[size]
        return scores

    def _rss_after_swap(self, coordinates: np.ndarray, pivots: np.ndarray, with_residuals: np.ndarray) -> np.ndarray:
        """For each term, the least RSS ratio that it gives in place of a member. `log_odds` defines the arguments."""
        on_members = self.inverse @ coordinates  # [member, term] its coefficients in a regression on them
        scaled = on_members / self.variances[:, None]
        # Taking a member out gives back its part, both of the term and of the response.
        products = with_residuals + scaled * self.coefficients[:, None]
        squares = np.maximum(pivots + scaled * on_members, DOUBTFUL_PIVOT)
        return (self.rss_without[:, None] - products**2 / squares).min(axis=0)

    def log_odds(
        self, terms: np.ndarray, with_members: np.ndarray, with_response: np.ndarray, swaps: bool
    ) -> np.ndarray:
        """The log odds that each term is in, given the others, from its products [member, term] and [term].

        With `swaps`, they are those that it is in for a member, if that is more.
        """
        coordinates = self.inverse.T @ with_members  # Q'x
        pivots = 1 - np.einsum("ij,ij->j", coordinates, coordinates)  # its squared residual on the members
        with_residuals = with_response - self.effects @ coordinates

        is_independent = pivots > DOUBTFUL_PIVOT
        rss_with = self.rss_ratio - with_residuals**2 / np.where(is_independent, pivots, 1)
        odds = np.where(is_independent, self.scores(1, rss_with), -np.inf) - self.score
        if swaps and len(self.members):
            swapped = self.scores(0, self._rss_after_swap(coordinates, pivots, with_residuals))
            odds = np.maximum(odds, swapped - self.score)

        # A member's odds are against the model without it.
        is_scanned = np.isin(self.members, terms)
        places = np.searchsorted(terms, self.members[is_scanned])
        odds[places] = self.score - self.scores(-1, self.rss_without[is_scanned])
        return odds


def _passes(models: Sequence[np.ndarray]) -> Iterator[tuple[range, np.ndarray]]:
    """Split the models into runs that one pass can serve. Yields the places of each run, and the terms that it uses."""
    start = 0
    used = models[0]
    for place, model in enumerate(models):
        with_this = np.union1d(used, model)
        if len(with_this) > _MOST_SHARED + len(model):
            yield range(start, place), used
            start = place
            used = model
        else:
            used = with_this
    yield range(start, len(models)), used


class Scans(NamedTuple):
    """The scans of one table. A model is the rising places of its terms."""

    columns: Columns
    projection: Projection
    problem: Problem  # of any of the columns. It gives the priors

    def log_odds(
        self, models: Sequence[np.ndarray], terms: np.ndarray, swaps: bool = False
    ) -> Iterator[tuple[int, slice, np.ndarray]]:
        """Yield a model's place, a part of the rising `terms`, and what `_Fit.log_odds` gives, for all such pairs."""
        response = self.projection.response
        for run, used in _passes(models):
            vectors = unit_vectors(self.columns, self.projection, used)
            among_used = [np.searchsorted(used, models[place]) for place in run]
            fits = [_Fit(self.problem, used[own], vectors[own], response) for own in among_used]
            for part in chunks(len(terms), 1, _COLUMNS_AT_A_TIME):
                products = _products(self.columns, self.projection, terms[part], np.vstack([vectors, response]))
                for place, fit, own in zip(run, fits, among_used, strict=True):
                    yield place, part, fit.log_odds(terms[part], products[own], products[-1], swaps)

    def pair_log_odds(self, model: np.ndarray) -> np.ndarray:
        """For each term, the log odds of adding it to the model together with the best partner that is tried."""
        roots, fixed, response = self.projection
        vectors = unit_vectors(self.columns, self.projection, model)
        fit = _Fit(self.problem, model, vectors, response)
        basis = np.vstack([fixed, fit.inverse.T @ vectors])
        gains = pair_gains(self.columns, roots, basis, response)
        return fit.scores(2, fit.rss_ratio - gains) - fit.score
