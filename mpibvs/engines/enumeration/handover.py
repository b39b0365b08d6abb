"""The passage between the scalar trunk and the vector kernel: is a cube safe, its constants, and its summary.

The vector kernel works on cross-products, which square the condition number, and checks nothing. So a subtree is
handed over only if the fit of all its terms shows that no model in it is dependent, cancels too many digits, or has
a weight beyond a double's range. Otherwise the walk decides the term to blame, in orthogonal arithmetic.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import inner, load, splat, store, total
from mpibvs.compiled.scalars import bits_of, count_ones, float_of
from mpibvs.engines.enumeration.accumulation import Summary
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.kernels.leaves import LOG2_E, allowed_cancellation
from mpibvs.engines.enumeration.kernels.weighing import LARGEST_STEP
from mpibvs.engines.enumeration.workspace import Cube
from mpibvs.model.problem import DEPENDENT, Space
from mpibvs.priors.bayes_factors import PIECE_SHIFT, POWER, SMALLEST_RSS_RATIO, Bayes, log_bf, ready_table

_WORST_CONDITION = 1e8  # the sum of the variance inflation factors
_WIDEST_RANGE = 270.0  # in nats, between the cube's ceiling and a weight known to be in it


@inline
def at(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@routine
def best_fit(bayes: Bayes, cube: Cube, residuals: np.ndarray, m: int) -> tuple[float, int]:
    """Form the cube's cross-products. Returns t of the model with all its terms, or 0 if the cube is not safe; and
    the term that is most nearly dependent, or else the strongest.
    """
    gram, swept, lengths = cube.gram, cube.swept, cube.lengths
    for i in range(m + 1):
        norm = inner(residuals[i], residuals[i])
        if i and norm < 100 * DEPENDENT:
            return 0.0, i
        lengths[i] = math.sqrt(norm) if i else 1.0
        for j in range(i + 1):
            product = inner(residuals[i], residuals[j]) / (lengths[i] * lengths[j])
            gram[i, j] = swept[i, j] = swept[j, i] = product + (bayes.offset if i == 0 else 0.0)
    for pivot in range(1, m + 1):
        if not swept[pivot, pivot] * _WORST_CONDITION > 1:
            return 0.0, pivot
        inverse = 1 / swept[pivot, pivot]
        for i in range(m + 1):
            if i != pivot:
                factor = swept[i, pivot] * inverse
                for j in range(m + 1):
                    swept[i, j] -= factor * swept[pivot, j]
                swept[i, pivot] = factor
        for j in range(m + 1):
            swept[pivot, j] *= inverse
        swept[pivot, pivot] = -inverse
    condition, cancelled, best, inflated, strongest = 0.0, gram[0, 0], swept[0, 0], m, m
    for i in range(1, m + 1):
        if -swept[i, i] * 100 * DEPENDENT > lengths[i] * lengths[i]:
            return 0.0, i
        condition -= swept[i, i]
        cancelled += swept[0, i] * swept[0, i]
        inflated = i if swept[i, i] < 1.001 * swept[inflated, inflated] else inflated
        strongest = i if abs(swept[0, i]) > 1.001 * abs(swept[0, strongest]) else strongest
    if condition >= _WORST_CONDITION:
        return 0.0, inflated
    return best if cancelled < allowed_cancellation(bayes) * best and best > 4 * SMALLEST_RSS_RATIO else 0.0, strongest


@routine
def ceiling(space: Space, cube: Cube, m: int, room: int, size: int, k: int, best: float) -> float:
    """A bound on the cube's log weights, the trunk's odds aside, or infinity if they may leave a double's range."""
    bayes, gain, loss = space.bayes, 0.0, 0.0
    for i in range(1, m + 1):
        gain, loss = gain + max(space.log_odds[cube.terms[i]], 0.0), loss + min(space.log_odds[cube.terms[i]], 0.0)
    highest = known = -math.inf
    for extra in range(room + 1):
        peak = log_bf(bayes, k + extra, best - bayes.offset) + space.size_weights[size + extra] + gain
        worst = log_bf(bayes, k + extra, cube.gram[0, 0] - bayes.offset) + space.size_weights[size + extra]
        highest, known = max(highest, peak), max(known, peak + loss if extra == m else worst + loss * (extra > 0))
    return highest if highest - known < _WIDEST_RANGE else math.inf


@routine
def _odds(log_odds: np.ndarray, terms: np.ndarray, bits: int, start: int) -> float:
    """The log2 odds of the cube's terms start, start + 1, ... that `bits` includes."""
    value = 0.0
    for bit in range(L.GROUP_TERMS):
        if bits >> bit & 1:
            value += log_odds[terms[start + bit]]
    return value * LOG2_E


@routine
def _fill_steps(work: np.ndarray, lane: int, sizes: int) -> bool:
    """Returns whether they are small enough for narrow tiles."""
    filled, small = L.FORBIDDEN, True
    for extra in range(sizes - 1, -1, -1):
        filled = work[L.BASE + extra, lane] if work[L.ALLOWED + extra, lane] else filled
    for extra in range(sizes):
        step = work[L.BASE + extra, lane] - filled if work[L.ALLOWED + extra, lane] else 0.0
        filled = work[L.FILLED + extra, lane] = work[L.BASE + extra, lane] if step else filled
        work[L.STEP + max(extra - 1, 0), lane] = math.exp(step / LOG2_E)
        small &= abs(step) <= LARGEST_STEP
    return small


@routine
def prepare(space: Space, cube: Cube, m: int, room: int, size: int, k: int, best: float, top: float) -> None:
    """Fill the workspace so that t is at least 1 and weights are relative to `top`."""
    bayes, work, terms = space.bayes, cube.work, cube.terms
    cube.lengths[0] = math.sqrt(best)
    for i in range(m + 1):
        for j in range(i + 1):
            scale = best if i == 0 else cube.lengths[0] if j == 0 else 1.0
            store(cube.matrices[L.MAX_TERMS + 1], at(i, j), splat(cube.gram[i, j] / scale))
    narrow = True
    for lane in range(8):
        lane_size, lane_odds = count_ones(lane), _odds(space.log_odds, terms, lane, m - L.LANE_TERMS + 1)
        for extra in range(m - L.LANE_TERMS + 1):
            added = lane_size + extra
            columns, base = k + min(added, room), space.size_weights[size + added] - top
            if bayes.kind == POWER:
                base += bayes.intercept - columns * bayes.penalty - bayes.exponent * math.log(best)
            else:
                row = columns * bayes.ready.shape[1] - (bits_of(bayes.floor) >> PIECE_SHIFT)
                work[L.ROW + extra, lane], work[L.KINK + extra, lane] = float_of(row), 1 + bayes.kink[columns]
            allowed = added <= room and base > -math.inf
            work[L.BASE + extra, lane] = base * LOG2_E + lane_odds if allowed else L.FORBIDDEN
            work[L.ALLOWED + extra, lane] = allowed
        narrow &= _fill_steps(work, lane, m - L.LANE_TERMS + 1)
    for index in range(L.GROUP + L.GROUPS):
        bits, start = (index, 1) if index < L.GROUP else (index - L.GROUP, 1 + L.GROUP_TERMS)
        odds = _odds(space.log_odds, terms, bits, start)
        store(work, L.ODDS + index, splat(odds))
        narrow &= odds == 0
    store(work, L.REACH, splat(cube.reach if narrow else -1.0))
    store(work, L.INVERSE_SHARE, splat(1 / best))
    store(work, L.BEST_SHARE, splat(best))
    store(work, L.TABLE_FLOOR, splat(bayes.floor))
    store(work, L.NOISE_UNIT, splat(1 / ((bayes.freedom - 2) * (1.0 if bayes.kind == POWER else best))))
    for index in range(L.BY_SIZE, L.WORKSPACE):
        store(work, index, splat(0.0))
    for extra in range(0 if bayes.kind == POWER else room + 1):
        ready_table(bayes, k + extra, cube.gram[0, 0], best)


@routine
def summarise_masses(cube: Cube, record: np.ndarray, m: int, part: Summary) -> None:
    work = cube.work
    for i in range(m + 1):
        part.dimension[i], part.inclusion[i] = 0.0, total(load(record, i))
        part.exclusion[i] = total(load(work, L.JOINT + at(i, 0)))
        for j in range(1, i):
            part.joint[i, j] = total(load(work, L.JOINT + at(i, j)))
    for leaf in range(L.GROUP):
        mass, leaf_size = splat(0.0), count_ones(leaf)
        for size in range(m - L.LANE_TERMS - L.GROUP_TERMS + 1):
            mass = mass + load(work, L.BY_SIZE + size * L.GROUP + leaf)
            for lane in range(8):
                share = work[L.BY_SIZE + size * L.GROUP + leaf, lane]
                part.dimension[size + leaf_size + count_ones(lane)] += share
        for i in range(1, L.GROUP_TERMS + 1):
            part.exclusion[i] += 0.0 if leaf >> (i - 1) & 1 else total(mass)
            for j in range(1, i):
                if leaf >> (i - 1) & leaf >> (j - 1) & 1:
                    part.joint[i, j] += total(mass)


@routine
def summarise_moments(bayes: Bayes, cube: Cube, record: np.ndarray, m: int, part: Summary) -> None:
    """The record's moments are of (-s, coefficients) in the cube's units, and under a power prior they leave s out."""
    lengths, power, loss = cube.lengths, bayes.kind == POWER, bayes.offset / (1 + bayes.offset)
    kept = 1 / (1 + bayes.offset) if power else 1.0
    for i in range(m + 1):
        scale = kept * lengths[0] / lengths[i]
        against = scale * total(load(record, L.SECOND + at(i, 0)))
        part.first[i] = -against if power else scale * total(load(record, L.FIRST + i))
        part.with_loss[i] = loss * part.first[i] if power else part.first[i] + against
        for j in range(1, i + 1):
            part.second[i, j] = total(load(record, L.SECOND + at(i, j))) * scale * kept * lengths[0] / lengths[j]
    noise = total(load(record, L.NOISE)) * lengths[0] * lengths[0]
    part.variances.shrunk = noise * kept * kept
    if power:
        part.first[0] = loss * part.inclusion[0]
        part.with_loss[0], part.variances.plain = loss * part.first[0], noise * kept
    else:
        part.first[0], part.with_loss[0] = total(load(cube.work, L.LOSS)), total(load(cube.work, L.SQUARED_LOSS))
        part.variances.plain = total(load(cube.work, L.VARIANCE)) / (bayes.freedom - 2)
