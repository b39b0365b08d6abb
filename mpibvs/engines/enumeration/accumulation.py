"""A subtree's summary, and how it joins a rank's sums together with the trunk's terms above it."""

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

_HEADROOM = 50.0  # in nats: how far a weight may exceed the scale before the sums are rescaled
_NEGLIGIBLE = 500.0  # and how far it may fall short, so that no product is subnormal and slow


class Summary(NamedTuple):
    """Sums over a subtree of weight times a quantity. Index 0 is the response, and the free terms or columns follow.

    The moments are those of z = (d, the free coefficients), where d = 1 / (1 + g) is the shrinkage.
    """

    used: Fields  # free terms and columns, and the room: how many of those terms a model may have
    terms: np.ndarray
    columns: np.ndarray
    low: np.ndarray  # [column] the first that can be in a model with it: with room for one term, that term's first
    projections: np.ndarray  # [column, trunk's column] on the trunk's basis
    dimension: np.ndarray
    inclusion: np.ndarray  # its entry 0 is the whole weight
    exclusion: np.ndarray  # not that less the inclusion, which would cancel
    joint: np.ndarray  # below the diagonal, and only with room for two
    first: np.ndarray
    with_loss: np.ndarray  # d z
    second: np.ndarray  # [i, low[i] to i]
    variances: Fields  # plain, sigma^2, and shrunk, (1 - d) sigma^2
    slopes: np.ndarray  # scratch: [trunk's column, z]
    product: np.ndarray  # scratch: one row of those times the second moments
    means: np.ndarray  # scratch: the trunk's coefficients less their anchors
    absent: np.ndarray  # scratch: the exclusion of every term of the problem


def new_summary(space: Space, n_terms: int, n_columns: int, moments: bool) -> Summary:
    """For up to that many free terms and columns. Rows have room for a register's overhang."""
    terms, columns, k = n_terms + 9, n_columns + 9, space.max_columns + 1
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
    """To a lower triangle. `places` rise or fall, and most often rise in steps of one when there are many."""
    if stop - low > 8 and places[i] - places[low] == i - low:
        target, source = matrix[places[i], places[low] :], row[low:]
        for j in range(stop - low):
            target[j] += weight * source[j]
    else:
        for j in range(low, stop):
            matrix[max(places[i], places[j]), min(places[i], places[j])] += weight * row[j]


@inline
def _add_to_masses(sums: Sums, trunk: Trunk, part: Summary, weight: float) -> None:
    size, above, free, joint = trunk.used.terms, trunk.terms, part.terms, sums.joint
    for term in range(len(part.absent)):
        part.absent[term] = part.inclusion[0]
    for i in range(size):
        part.absent[above[i]] = 0.0
        for j in range(i + 1):
            joint[above[i], above[j]] += weight * part.inclusion[0]
    for extra in range(part.used.room + 1):
        sums.dimension[size + extra] += weight * part.dimension[extra]
    for i in range(1, part.used.terms + 1):
        mass, part.absent[free[i]] = weight * part.inclusion[i], part.exclusion[i]
        joint[free[i], free[i]] += mass
        for j in range(size):
            joint[max(free[i], above[j]), min(free[i], above[j])] += mass
        if part.used.room > 1:
            _add_row(joint, free, i, 1, i, part.joint[i], weight)
    for term in range(len(part.absent)):
        sums.exclusion[term] += weight * part.absent[term]


@inline
def _multiply(part: Summary, slopes: np.ndarray) -> None:
    product, count = part.product, part.used.columns + 1
    product[0] = dot(part.with_loss, slopes, count)
    for i in range(1, count):
        low, slope = part.low[i], slopes[i]
        row, target = part.second[i, low:], product[low:]
        product[i] = part.with_loss[i] * slopes[0] + dot(row, slopes[low:], i + 1 - low)
        for j in range(i - low):
            target[j] += row[j] * slope


@routine
def _add_moments(space: Space, sums: Sums, trunk: Trunk, part: Summary, weight: float) -> None:
    """A trunk's coefficient is slopes[0] - slopes.z plus noise, so its moments follow from those of z.

    Row k is centre.coefficients, for the intercept. Taken from `second` its square would cancel, where near copies
    have huge variances.
    """
    k, count, mass = trunk.ends[trunk.used.terms], part.used.columns + 1, part.inclusion[0]
    first, second, anchor, slopes, means = sums.first, sums.second, space.anchor, part.slopes, part.means
    sums.variance[0] += weight * part.variances.plain
    for a in range(k + 1):
        start = a if a < k else 0
        solver = trunk.solver[a, start:] if a < k else trunk.levers
        for i in range(count):
            slopes[a, i] = dot(solver, part.projections[i, start:], k - start)
            slopes[a, i] -= space.centre[part.columns[i]] if a == k and i else 0.0
        constant = slopes[a, 0] - (anchor[trunk.columns[a]] if a < k else dot(space.centre, anchor, len(anchor)))
        means[a] = constant - dot(slopes[a], part.first, count) / mass
        _multiply(part, slopes[a])
        for i in range(count):
            part.product[i] = constant * part.first[i] - part.product[i]  # now the coefficient's moment with z
        if a == k:
            value = part.variances.shrunk * dot(solver, solver, k) + constant * means[a] * mass
            sums.intercept[SQUARE] += weight * (value - dot(slopes[a], part.product, count))
            sums.intercept[COVERED] += weight * mass
            break
        column = trunk.columns[a]
        first[column] += weight * mass * means[a]
        for b in range(a + 1):
            value = part.variances.shrunk * dot(solver, trunk.solver[b, a:], k - a) - dot(
                slopes[b], part.product, count
            )
            value += (slopes[b, 0] - anchor[trunk.columns[b]]) * means[a] * mass
            second[column, trunk.columns[b]] += weight * value
        for i in range(1, count):
            second[max(column, part.columns[i]), min(column, part.columns[i])] += weight * part.product[i]
    # A free column deviates as an absent one does, plus its coefficient.
    add_absent(space, first, second, trunk.columns, means, k, weight * mass)
    for i in range(1, count):
        first[part.columns[i]] += weight * part.first[i]
        _add_row(second, part.columns, i, part.low[i], i + 1, part.second[i], weight)
    for column in space.anchored:
        if not is_among(column, trunk.columns, k):
            for i in range(1, count):
                other = part.columns[i]
                value = (1 + (other == column)) * anchor[column] * part.first[i]
                second[max(column, other), min(column, other)] -= weight * value


@inline
def add_masses(sums: Sums, trunk: Trunk, part: Summary, log_scale: float) -> float:
    """The summary is in units of exp(log_scale). Returns their weight in the sums."""
    log_mass = log_scale + math.log(part.inclusion[0])
    if log_mass > sums.log_scale[0] + _HEADROOM:
        _rescale(sums, log_mass)
    if not log_mass > sums.log_scale[0] - _NEGLIGIBLE:
        return 0.0
    weight = math.exp(log_scale - sums.log_scale[0])
    _add_to_masses(sums, trunk, part, weight)
    return weight


@routine
def accumulate(space: Space, accumulators: Accumulators, trunk: Trunk, part: Summary, log_scale: float) -> None:
    weight = add_masses(accumulators.sums, trunk, part, log_scale)
    if accumulators.moments and weight:
        _add_moments(space, accumulators.sums, trunk, part, weight)
