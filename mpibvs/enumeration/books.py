"""Adds a subtree's summary to a rank's sums, together with the trunk's terms above it."""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.enumeration.state import Summary, Trunk
from mpibvs.enumeration.tally import Sums
from mpibvs.model.problem import Space

_HEADROOM = 50.0  # in nats: how far a weight may exceed the scale before the sums are rescaled


@routine
def _rescale(sums: Sums, log_scale: float) -> None:
    factor = math.exp(sums.log_scale[0] - log_scale)
    sums.log_scale[0] = log_scale
    sums.variance[0] *= factor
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
def _add_pair(triangle: np.ndarray, i: int, j: int, value: float) -> None:
    triangle[max(i, j), min(i, j)] += value


@routine
def add_moments(
    space: Space, sums: Sums, trunk: Trunk, size: int, free: np.ndarray, m: int, part: Summary, weight: float
) -> None:
    """The trunk's coefficients are -slopes.z plus noise, so their moments follow from those of z."""
    first, second, anchor, slopes = sums.first, sums.second, space.anchor, trunk.slopes[size]
    sums.variance[0] += weight * part.variances[0]
    for a in range(trunk.n_columns[size]):
        mean = 0.0
        for i in range(m + 1):
            mean -= slopes[space.first[free[i]], a] * part.mean[i]
            value = 0.0
            for j in range(m + 1):
                value -= slopes[space.first[free[j]], a] * part.covariance[i, j]
            part.product[a, i] = value
        column = trunk.columns[a]
        part.deviation[a] = deviation = mean - anchor[column]
        first[column] += weight * deviation
        for b in range(a + 1):
            value = part.variances[1] * trunk.inverse[size, a, b] + deviation * part.deviation[b]
            for i in range(m + 1):
                value -= part.product[a, i] * slopes[space.first[free[i]], b]
            second[column, trunk.columns[b]] += weight * value
    for i in range(1, m + 1):
        column = space.first[free[i]]
        deviation = part.mean[i] - anchor[column]
        first[column] += weight * deviation
        for a in range(trunk.n_columns[size]):
            second[column, trunk.columns[a]] += weight * (part.product[a, i] + deviation * part.deviation[a])
        for j in range(1, i + 1):
            other = space.first[free[j]]
            second[other, column] += weight * (part.covariance[i, j] + deviation * (part.mean[j] - anchor[other]))
    # An anchored column that is absent deviates by minus its anchor.
    for column in space.anchored:
        part.absent[column] = True
    for a in range(trunk.n_columns[size]):
        part.absent[trunk.columns[a]] = False
    for i in range(1, m + 1):
        part.absent[space.first[free[i]]] = False
    for column in space.anchored:
        if part.absent[column]:
            scaled = -weight * anchor[column]
            first[column] += scaled
            for a in range(trunk.n_columns[size]):
                _add_pair(second, column, trunk.columns[a], scaled * part.deviation[a])
            for i in range(1, m + 1):
                other = space.first[free[i]]
                _add_pair(second, column, other, scaled * (part.mean[i] - anchor[other]))
            for other in space.anchored:
                if part.absent[other] and other <= column:
                    second[column, other] -= scaled * anchor[other]
