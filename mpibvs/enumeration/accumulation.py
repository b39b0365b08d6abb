"""Adds a subtree's summary to a rank's sums, together with the trunk's terms above it."""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.enumeration.tally import COVERED, SQUARE, Sums
from mpibvs.enumeration.workspace import Summary, Trunk
from mpibvs.model.moments import add_absent
from mpibvs.model.problem import Space

_HEADROOM = 50.0  # in nats: how far a weight may exceed the scale before the sums are rescaled


@routine
def _rescale(sums: Sums, log_scale: float) -> None:
    factor = math.exp(sums.log_scale[0] - log_scale)
    sums.log_scale[0] = log_scale
    sums.variance[0] *= factor
    sums.intercept[COVERED] *= factor
    sums.intercept[SQUARE] *= factor
    for i in range(len(sums.dimension)):
        sums.dimension[i] *= factor
    for i in range(len(sums.joint)):
        for j in range(i + 1):
            sums.joint[i, j] *= factor
    for i in range(len(sums.first)):
        sums.first[i] *= factor
        for j in range(i + 1):
            sums.second[i, j] *= factor


@inline
def add_masses(
    sums: Sums, above: np.ndarray, size: int, free: np.ndarray, m: int, part: Summary, log_mass: float
) -> float:
    """Returns the subtree's weight in the sums' units. The trunk's terms rise with their place, and a cube's fall."""
    if log_mass > sums.log_scale[0] + _HEADROOM:
        _rescale(sums, log_mass)
    weight, joint = math.exp(log_mass - sums.log_scale[0]), sums.joint
    for i in range(size):
        for j in range(i + 1):
            joint[above[i], above[j]] += weight
    sums.dimension[size] += weight * part.dimension[0]
    for i in range(1, m + 1):
        sums.dimension[size + i] += weight * part.dimension[i]
        for j in range(size):
            joint[free[i], above[j]] += weight * part.joint[i, i]
        for j in range(1, i + 1):
            joint[free[j], free[i]] += weight * part.joint[i, j]
    return weight


@inline
def _add_intercept(
    space: Space, sums: Sums, trunk: Trunk, size: int, free: np.ndarray, m: int, part: Summary, weight: float
) -> None:
    """The square of centre.coefficients. Taken from `second` it would cancel, where near copies have huge variances."""
    centre, levers, mean, variance = space.centre, part.levers, 0.0, part.variances.shrunk * trunk.leverage[size]
    for column in space.anchored:
        mean -= centre[column] * space.anchor[column]
    for i in range(m + 1):
        column = space.first[free[i]]
        levers[i] = centre[column] if i else 0.0
        for a in range(trunk.n_columns[size]):
            levers[i] -= trunk.slopes[size, column, a] * centre[trunk.columns[a]]
        mean += levers[i] * part.mean[i]
        for j in range(i + 1):
            variance += (1 + (j < i)) * levers[i] * levers[j] * part.covariance[i, j]
    sums.intercept[COVERED] += weight
    sums.intercept[SQUARE] += weight * (variance + mean * mean)


@routine
def add_moments(
    space: Space, sums: Sums, trunk: Trunk, size: int, free: np.ndarray, m: int, part: Summary, weight: float
) -> None:
    """The trunk's coefficients are -slopes.z plus noise, so their moments follow from those of z."""
    first, second, anchor, slopes = sums.first, sums.second, space.anchor, trunk.slopes[size]
    k = trunk.n_columns[size]
    sums.variance[0] += weight * part.variances.plain
    for a in range(k):
        mean = 0.0
        for i in range(m + 1):
            mean -= slopes[space.first[free[i]], a] * part.mean[i]
            value = 0.0
            for j in range(m + 1):
                value -= slopes[space.first[free[j]], a] * part.covariance[i, j]
            part.product[a, i] = value
        column = part.columns[a] = trunk.columns[a]
        part.deviation[a] = deviation = mean - anchor[column]
        first[column] += weight * deviation
        for b in range(a + 1):
            value = part.variances.shrunk * trunk.inverse[size, a, b] + deviation * part.deviation[b]
            for i in range(m + 1):
                value -= part.product[a, i] * slopes[space.first[free[i]], b]
            second[column, trunk.columns[b]] += weight * value
    for i in range(1, m + 1):
        column = part.columns[k + i - 1] = space.first[free[i]]
        deviation = part.deviation[k + i - 1] = part.mean[i] - anchor[column]
        first[column] += weight * deviation
        for a in range(k):
            second[column, trunk.columns[a]] += weight * (part.product[a, i] + deviation * part.deviation[a])
        for j in range(1, i + 1):
            other = space.first[free[j]]
            second[other, column] += weight * (part.covariance[i, j] + deviation * (part.mean[j] - anchor[other]))
    add_absent(space, first, second, part.columns, part.deviation, k + m, weight)
    _add_intercept(space, sums, trunk, size, free, m, part, weight)
