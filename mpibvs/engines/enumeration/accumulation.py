"""Adds a subtree's sums to those of the rank.

All models of a subtree share its trunk, the terms that were fixed above it. A vector kernel sees only the free terms,
with the trunk projected out, and returns a `Summary`: sums of posterior weight (a "mass") and of weight times the free
coefficients and their products. This module extends those sums to the trunk's own terms and columns.

Inclusion is simple, since every model has the trunk's terms. For coefficients, let d = 1 / (1 + g) and z = (d, the free
coefficients). By partitioned regression, in any model of the subtree,

    a trunk's coefficient = slopes[0] - slopes . z + noise

Here slopes[0] is its least-squares estimate in the trunk alone, and slopes[i] is the same with free column i as the
response. The noise is independent of z, with covariance (1 - d) sigma^2 (X'X)^-1 for the trunk's X. So the moments of
the trunk's coefficients follow from those of z, once for the whole subtree.

Coefficients are summed as deviations from the problem's anchor, so that a tiny variance survives a large mean.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import dot
from mpibvs.engines.enumeration.accumulators import Accumulators
from mpibvs.engines.enumeration.tally import COVERED, SQUARE, Sums
from mpibvs.engines.enumeration.trunk import Trunk
from mpibvs.model.moments import add_absent, is_among
from mpibvs.model.problem import Space

# The sums are relative to a moving scale. Both limits are in nats, and are round numbers well inside a double's range.
_HEADROOM = 50.0  # how far a weight may exceed the scale before the sums are rescaled
_NEGLIGIBLE = 500.0  # a weight this far below the scale is dropped, so that no product is subnormal and slow
PADDING = 9  # of a vector by free term or column: the response's entry, and a register's overhang

_ONE_REGISTER = 8  # doubles. A shorter run gains nothing from a vectorised loop


class Summary(NamedTuple):
    """Sums over a subtree of weight times a quantity. Index 0 is the response, and the free terms or columns follow.

    The moments are those of z = (d, the free coefficients), where d = 1 / (1 + g) is the shrinkage.
    """

    used: Fields  # free terms and columns, and the room: how many of those terms a model may have
    terms: np.ndarray  # [free term] its number in the problem
    columns: np.ndarray  # [free column] the same
    low: np.ndarray  # [column] the first that can be in a model with it: with room for one term, that term's first
    projections: np.ndarray  # [column, trunk's column] on the trunk's basis
    dimension: np.ndarray  # [number of free terms included] mass
    inclusion: np.ndarray  # [free term] the mass with it; entry 0 is the whole mass
    exclusion: np.ndarray  # [free term] the mass without it, summed on its own since a difference would cancel
    joint: np.ndarray  # [free term, earlier free term] the mass with both; only with room for two
    first: np.ndarray  # [entry of z] z
    with_loss: np.ndarray  # [entry of z] d z; the "loss" d is the part of an estimate that shrinkage takes away
    second: np.ndarray  # [i, low[i] to i] z[i] z[j], for the coefficients
    variances: Fields  # plain, sigma^2, and shrunk, (1 - d) sigma^2
    slopes: np.ndarray  # scratch: [trunk's column, z]
    product: np.ndarray  # scratch: one row of those times the second moments
    means: np.ndarray  # scratch: the trunk's coefficients less their anchors
    absent: np.ndarray  # scratch: the exclusion of every term of the problem


def new_summary(space: Space, n_terms: int, n_columns: int, moments: bool) -> Summary:
    """For up to that many free terms and columns. Rows have room for a register's overhang."""
    terms = n_terms + PADDING
    columns = n_columns + PADDING
    k = space.max_columns + 1
    side = columns if moments else 0
    return Summary(
        used=integers(terms=0, columns=0, room=0),
        terms=np.full(terms, len(space.log_odds)),
        columns=np.full(columns, len(space.anchor)),
        low=np.ones(columns, np.int64),
        projections=np.zeros((columns, k)),
        dimension=np.zeros(terms),
        inclusion=np.zeros(terms),
        exclusion=np.zeros(terms),
        joint=np.zeros((terms, terms)),
        first=np.zeros(side),
        with_loss=np.zeros(side),
        second=np.zeros((side, side)),
        variances=floats(plain=0, shrunk=0),
        slopes=np.zeros((k, side)),
        product=np.zeros(side),
        means=np.zeros(k),
        absent=np.zeros(len(space.log_odds)),
    )


@routine
def _rescale(sums: Sums, log_scale: float) -> None:
    """Put the sums in units of exp(log_scale)."""
    factor = math.exp(sums.log_scale[0] - log_scale)
    sums.log_scale[0] = log_scale
    sums.variance[0] *= factor
    sums.intercept[COVERED] *= factor
    sums.intercept[SQUARE] *= factor
    for i in range(len(sums.dimension)):
        sums.dimension[i] *= factor
        sums.exclusion[i] *= factor
    for i in range(len(sums.joint)):
        for j in range(i + 1):
            sums.joint[i, j] *= factor
    for i in range(len(sums.first)):
        sums.first[i] *= factor
    for i in range(len(sums.second)):
        for j in range(i + 1):
            sums.second[i, j] *= factor


@inline
def _add_row(
    matrix: np.ndarray, places: np.ndarray, i: int, low: int, stop: int, row: np.ndarray, weight: float
) -> None:
    """Add weight * row[j] to matrix[places[i], places[j]], in the lower triangle, for j from `low` to before `stop`.

    `places` either rise or fall. When there are many they mostly rise in steps of one, and that loop is vectorised.
    """
    if stop - low > _ONE_REGISTER and places[i] - places[low] == i - low:
        target = matrix[places[i], places[low] :]
        source = row[low:]
        for j in range(stop - low):
            target[j] += weight * source[j]
    else:
        for j in range(low, stop):
            matrix[max(places[i], places[j]), min(places[i], places[j])] += weight * row[j]


@inline
def _add_to_masses(sums: Sums, trunk: Trunk, summary: Summary, weight: float) -> None:
    """Add the masses by size, by term and by pair of terms. The trunk's terms are in every model of the subtree."""
    size = trunk.used.terms
    fixed = trunk.terms
    free = summary.terms
    joint = sums.joint
    for term in range(len(summary.absent)):
        summary.absent[term] = summary.inclusion[0]
    for i in range(size):
        summary.absent[fixed[i]] = 0.0
        for j in range(i + 1):
            joint[fixed[i], fixed[j]] += weight * summary.inclusion[0]
    for extra in range(summary.used.room + 1):
        sums.dimension[size + extra] += weight * summary.dimension[extra]
    for i in range(1, summary.used.terms + 1):
        mass = weight * summary.inclusion[i]
        summary.absent[free[i]] = summary.exclusion[i]
        joint[free[i], free[i]] += mass
        for j in range(size):
            joint[max(free[i], fixed[j]), min(free[i], fixed[j])] += mass
        if summary.used.room > 1:
            _add_row(joint, free, i, 1, i, summary.joint[i], weight)
    for term in range(len(summary.absent)):
        sums.exclusion[term] += weight * summary.absent[term]


@inline
def _multiply_by_moments(summary: Summary, slopes: np.ndarray) -> None:
    """Set `summary.product` to the matrix of z's second moments times `slopes`, which is [entry of z]."""
    product = summary.product
    count = summary.used.columns + 1
    product[0] = dot(summary.with_loss, slopes, count)
    for i in range(1, count):
        low = summary.low[i]
        slope = slopes[i]
        row = summary.second[i, low:]
        target = product[low:]
        product[i] = summary.with_loss[i] * slopes[0] + dot(row, slopes[low:], i + 1 - low)
        for j in range(i - low):
            target[j] += row[j] * slope


@inline
def _add_free_moments(space: Space, sums: Sums, trunk: Trunk, summary: Summary, weight: float) -> None:
    """A free column deviates from its anchor as an absent one does, plus its coefficient, which is added here."""
    k = trunk.ends[trunk.used.terms]
    count = summary.used.columns + 1
    for i in range(1, count):
        sums.first[summary.columns[i]] += weight * summary.first[i]
        _add_row(sums.second, summary.columns, i, summary.low[i], i + 1, summary.second[i], weight)
    for column in space.anchored:
        if not is_among(column, trunk.columns, k):
            for i in range(1, count):
                other = summary.columns[i]
                multiplicity = 2 if other == column else 1  # a square has the cross term twice
                value = multiplicity * space.anchor[column] * summary.first[i]
                sums.second[max(column, other), min(column, other)] -= weight * value


@routine
def _add_moments(space: Space, sums: Sums, trunk: Trunk, summary: Summary, weight: float) -> None:
    """Add the first and second moments of all coefficients, by the module's formula.

    Rows 0 to k - 1 of `slopes` are the trunk's columns. Row k is centre . coefficients, for the intercept. Its square
    is summed on its own: taken from `sums.second` it would cancel, where nearly collinear columns have huge variances.
    """
    k = trunk.ends[trunk.used.terms]
    count = summary.used.columns + 1
    mass = summary.inclusion[0]
    first = sums.first
    second = sums.second
    anchor = space.anchor
    slopes = summary.slopes
    means = summary.means
    sums.variance[0] += weight * summary.variances.plain
    for a in range(k + 1):
        is_intercept = a == k
        start = 0 if is_intercept else a
        solver = trunk.levers if is_intercept else trunk.solver[a, start:]
        for i in range(count):
            slopes[a, i] = dot(solver, summary.projections[i, start:], k - start)
            if is_intercept and i:
                slopes[a, i] -= space.centre[summary.columns[i]]
        own_anchor = dot(space.centre, anchor, len(anchor)) if is_intercept else anchor[trunk.columns[a]]
        constant = slopes[a, 0] - own_anchor
        means[a] = constant - dot(slopes[a], summary.first, count) / mass
        _multiply_by_moments(summary, slopes[a])
        for i in range(count):
            summary.product[i] = constant * summary.first[i] - summary.product[i]  # now the coefficient's moment with z
        if is_intercept:
            value = summary.variances.shrunk * dot(solver, solver, k) + constant * means[a] * mass
            sums.intercept[SQUARE] += weight * (value - dot(slopes[a], summary.product, count))
            sums.intercept[COVERED] += weight * mass
            break
        column = trunk.columns[a]
        first[column] += weight * mass * means[a]
        for b in range(a + 1):
            noise = summary.variances.shrunk * dot(solver, trunk.solver[b, a:], k - a)
            value = noise - dot(slopes[b], summary.product, count)
            value += (slopes[b, 0] - anchor[trunk.columns[b]]) * means[a] * mass
            second[column, trunk.columns[b]] += weight * value
        for i in range(1, count):
            second[max(column, summary.columns[i]), min(column, summary.columns[i])] += weight * summary.product[i]
    add_absent(space, first, second, trunk.columns, means, k, weight * mass)
    _add_free_moments(space, sums, trunk, summary, weight)


@inline
def add_masses(sums: Sums, trunk: Trunk, summary: Summary, log_scale: float) -> float:
    """Add the masses of a summary that is in units of exp(log_scale).

    Returns the factor from those units to the units of `sums`, or zero if the subtree is negligible.
    """
    log_mass = log_scale + math.log(summary.inclusion[0])
    if log_mass > sums.log_scale[0] + _HEADROOM:
        _rescale(sums, log_mass)
    if not log_mass > sums.log_scale[0] - _NEGLIGIBLE:
        return 0.0
    weight = math.exp(log_scale - sums.log_scale[0])
    _add_to_masses(sums, trunk, summary, weight)
    return weight


@routine
def accumulate(space: Space, accumulators: Accumulators, trunk: Trunk, summary: Summary, log_scale: float) -> None:
    """Add all of a summary that is in units of exp(log_scale). The fields of each record give its arrays' shapes."""
    weight = add_masses(accumulators.sums, trunk, summary, log_scale)
    if accumulators.moments and weight:
        _add_moments(space, accumulators.sums, trunk, summary, weight)
