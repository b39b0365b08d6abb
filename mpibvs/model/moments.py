"""Posterior moments of the coefficients, averaged over models, in the units of the reduced `Problem`.

Take a model with the least-squares estimate b and the RSS ratio Q. A g-prior shrinks b by the fraction d = 1 / (1 + g):

    E[beta] = (1 - E[d]) b,    Cov[beta] = E[(1 - d) sigma^2] (X'X)^-1 + Var[d] b b'.

A column that is not in the model has the coefficient zero. Moments are taken about the problem's anchor, which is a
coefficient's estimate where that is very many standard errors from zero, and zero elsewhere. Otherwise a tiny variance
would be lost in rounding beside a large squared mean.
"""

import functools
import inspect
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.model.problem import Problem, Space
from mpibvs.model.refit import Batch, batches
from mpibvs.priors.bayes_factors import Bayes, evaluate, variance_factors


class Moments(NamedTuple):
    """Averages over models. They are taken about the problem's anchor, so averaging them again loses nothing.

    For a response that is not normal they are laid out as in `laplace.Request`.
    """

    variance: np.ndarray  # sigma^2, with no dimensions
    first: np.ndarray  # [column] the mean of beta - anchor
    second: np.ndarray  # [column, column] the mean of its outer product

    @property
    def covariance(self) -> np.ndarray:
        return self.second - np.outer(self.first, self.first)


@inline
def is_among(column: int, columns: np.ndarray, count: int) -> bool:
    """Whether the column is one of `columns[:count]`."""
    for index in range(count):
        if columns[index] == column:
            return True
    return False


@inline
def add_absent(
    space: Space,
    first: np.ndarray,
    second: np.ndarray,
    columns: np.ndarray,
    deviations: np.ndarray,
    count: int,
    weight: float,
) -> None:
    """Add to weighted sums of moments the part of the anchored columns that a model lacks.

    Each deviates from its anchor by minus that anchor. The model has `columns[:count]`, whose means less their anchors
    are `deviations[:count]`. `first` has shape (columns,). `second` has shape (columns, columns), and only its lower
    triangle is used.
    """
    for column in space.anchored:
        if not is_among(column, columns, count):
            scaled = -weight * space.anchor[column]
            first[column] += scaled
            for index in range(count):
                present = columns[index]
                second[max(column, present), min(column, present)] += scaled * deviations[index]
            for other in space.anchored:
                if other <= column and not is_among(other, columns, count):
                    second[column, other] -= scaled * space.anchor[other]


def symmetric(lower: np.ndarray) -> np.ndarray:
    """The symmetric matrix that has this lower triangle."""
    return np.tril(lower) + np.tril(lower, -1).T


class _Posteriors(NamedTuple):
    """Each model's own posterior, for a batch of models with k columns."""

    variance: np.ndarray  # [model] the mean of sigma^2
    mean: np.ndarray  # [model, k]
    covariance: np.ndarray  # [model, k, k]


def _posteriors(problem: Problem, bayes: Bayes, batch: Batch) -> _Posteriors:
    n_models, k = batch.columns.shape
    _, mean_d, mean_squared_d = evaluate(bayes, np.full(n_models, k), batch.rss_ratio)
    factors = inspect.unwrap(variance_factors)(mean_d, mean_squared_d, batch.rss_ratio)  # uncompiled, it takes arrays
    variance, shrunk_variance = np.array(factors) / (problem.freedom - 2)

    inverse_root = np.linalg.inv(batch.root)
    given_g = (inverse_root @ inverse_root.mT) * shrunk_variance[:, None, None]
    outer_product = batch.coefficients[:, :, None] * batch.coefficients[:, None, :]
    from_g = outer_product * (mean_squared_d - mean_d**2)[:, None, None]
    return _Posteriors(variance, (1 - mean_d)[:, None] * batch.coefficients, given_g + from_g)


@functools.singledispatch
def averaged_moments(problem: Problem, models: np.ndarray, weights: np.ndarray) -> Moments:
    """Average over rows of booleans whose weights sum to one. Other kinds of problem register their own version."""
    bayes = problem.bayes()
    count = problem.n_columns
    variance = 0.0
    first = np.zeros(count)
    second = np.zeros((count, count))
    for batch in batches(problem, models):
        weight = weights[batch.rows]
        posteriors = _posteriors(problem, bayes, batch)
        deviations = np.tile(-problem.anchor, (len(weight), 1))
        deviations[np.arange(len(weight))[:, None], batch.columns] += posteriors.mean

        # The second moment is the covariance within each model, plus the outer product of its mean.
        cells = batch.columns[:, :, None] * count + batch.columns[:, None, :]
        np.add.at(second.reshape(-1), cells.ravel(), (posteriors.covariance * weight[:, None, None]).ravel())
        second += deviations.T * weight @ deviations
        first += weight @ deviations
        variance += weight @ posteriors.variance
    return Moments(np.array(variance), first, second)
