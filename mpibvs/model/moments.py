"""Posterior moments of the coefficients, in the problem's units."""

import functools
import inspect
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.model.problem import Problem, Space
from mpibvs.model.refit import batches
from mpibvs.priors.bayes_factors import evaluate, variance_factors


class Moments(NamedTuple):
    """Averages over models. They are taken about the problem's anchor, so averaging them again loses nothing.

    For a response that is not normal they are laid out as in `laplace.Request`.
    """

    variance: np.ndarray  # sigma^2, with no dimensions
    first: np.ndarray
    second: np.ndarray

    @property
    def covariance(self) -> np.ndarray:
        return self.second - np.outer(self.first, self.first)


@inline
def is_among(column: int, columns: np.ndarray, count: int) -> bool:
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
    """An anchored column that is not among the first `count` deviates by minus its anchor. `second` is a triangle."""
    for column in space.anchored:
        if not is_among(column, columns, count):
            scaled = -weight * space.anchor[column]
            first[column] += scaled
            for index in range(count):
                second[max(column, columns[index]), min(column, columns[index])] += scaled * deviations[index]
            for other in space.anchored:
                if other <= column and not is_among(other, columns, count):
                    second[column, other] -= scaled * space.anchor[other]


def symmetric(lower: np.ndarray) -> np.ndarray:
    return np.tril(lower) + np.tril(lower, -1).T


@functools.singledispatch
def averaged_moments(problem: Problem, models: np.ndarray, weights: np.ndarray) -> Moments:
    """Over rows of booleans whose weights sum to one. Other kinds of problem register their own version."""
    bayes, count = problem.bayes(), problem.n_columns
    variance, first, second = 0.0, np.zeros(count), np.zeros((count, count))
    for batch in batches(problem, models):
        weight, (n_models, k) = weights[batch.rows], batch.columns.shape
        _, loss, squared_loss = evaluate(bayes, np.full(n_models, k), batch.rss_ratio)
        sigma, noise = np.array(inspect.unwrap(variance_factors)(loss, squared_loss, batch.rss_ratio)) / (
            problem.freedom - 2
        )
        deviations = np.tile(-problem.anchor, (n_models, 1))
        deviations[np.arange(n_models)[:, None], batch.columns] += (1 - loss)[:, None] * batch.coefficients
        inverse = np.linalg.inv(batch.root)
        outer = batch.coefficients[:, :, None] * batch.coefficients[:, None, :]
        within = (inverse @ inverse.mT) * noise[:, None, None] + outer * (squared_loss - loss**2)[:, None, None]
        cells = batch.columns[:, :, None] * count + batch.columns[:, None, :]
        np.add.at(second.reshape(-1), cells.ravel(), (within * weight[:, None, None]).ravel())
        second += deviations.T * weight @ deviations
        first += weight @ deviations
        variance += weight @ sigma
    return Moments(np.array(variance), first, second)
