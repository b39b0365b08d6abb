"""The passage between the scalar trunk and the vector kernel: is a cube safe, its constants, and its summary.

The vector kernel works on cross-products, which square the condition number, and checks nothing. So a subtree is
handed over only if the fit of all its terms shows that no model in it is dependent, cancels too many digits, or has
a weight beyond a double's range. Otherwise the trunk decides one more term, in orthogonal arithmetic, and asks again.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, splat, store, total
from mpibvs.compiled.scalars import bits_of, dot, float_of
from mpibvs.enumeration import layout as L
from mpibvs.enumeration.weighing import LARGEST_STEP
from mpibvs.enumeration.workspace import Cube, Summary
from mpibvs.model.bayes_factors import PIECE_SHIFT, POWER, SMALLEST_SHARE, Bayes, fill_piece, locate, log_bf
from mpibvs.model.problem import DEPENDENT, Space

LOG2_E = 1 / math.log(2)
_WORST_CONDITION = 1e8  # the sum of the variance inflation factors
_LOG_WEIGHT_ERROR = 1e-9
_WIDEST_RANGE = 270.0  # in nats, between the cube's ceiling and a weight known to be in it


@inline
def at(row: int, column: int) -> int:
    return row * (row + 1) // 2 + column


@inline
def count_bits(bits: int) -> int:
    count = 0
    while bits:
        count += bits & 1
        bits >>= 1
    return count


@routine
def best_fit(space: Space, cube: Cube, residuals: np.ndarray, m: int) -> float:
    """Form the cube's cross-products. Returns t of the model with all its terms, or 0 if the cube is not safe."""
    gram, swept, lengths, rows = cube.gram, cube.swept, cube.lengths, residuals.shape[1]
    for i in range(m + 1):
        vector = residuals[space.first[cube.terms[i]]]
        norm = dot(vector, vector, rows)
        if i and norm < 100 * DEPENDENT:
            return 0.0
        lengths[i] = math.sqrt(norm) if i else 1.0
        for j in range(i + 1):
            product = dot(vector, residuals[space.first[cube.terms[j]]], rows) / (lengths[i] * lengths[j])
            gram[i, j] = swept[i, j] = swept[j, i] = product + (space.bayes.offset if i == 0 else 0.0)
    for pivot in range(1, m + 1):
        if not swept[pivot, pivot] * _WORST_CONDITION > 1:
            return 0.0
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
    condition, cancelled, best = 0.0, gram[0, 0], swept[0, 0]
    for i in range(1, m + 1):
        if -swept[i, i] * 100 * DEPENDENT > lengths[i] * lengths[i]:
            return 0.0
        condition -= swept[i, i]
        cancelled += swept[0, i] * swept[0, i]
    allowed = max(_LOG_WEIGHT_ERROR / (space.bayes.exponent * 2.0**-53), 100.0)
    return best if condition < _WORST_CONDITION and cancelled < allowed * best and best > 4 * SMALLEST_SHARE else 0.0


@routine
def ceiling(space: Space, cube: Cube, m: int, size: int, k: int, best: float) -> float:
    """A bound on the cube's log weights, the trunk's odds aside, or infinity if they may leave a double's range."""
    highest = full = -math.inf
    for extra in range(m + 1):
        full = log_bf(space.bayes, k + extra, best - space.bayes.offset) + space.size_weights[size + extra]
        if full == -math.inf:
            return math.inf
        highest = max(highest, full)
    for i in range(1, m + 1):
        full += space.log_odds[cube.terms[i]]
        highest += max(space.log_odds[cube.terms[i]], 0.0)
    return highest if highest - full < _WIDEST_RANGE else math.inf


@routine
def _odds(log_odds: np.ndarray, terms: np.ndarray, bits: int, start: int) -> float:
    """The log2 odds of the cube's terms start, start + 1, ... that `bits` includes."""
    value = 0.0
    for bit in range(L.GROUP_TERMS):
        if bits >> bit & 1:
            value += log_odds[terms[start + bit]]
    return value * LOG2_E


@routine
def _ready_table(bayes: Bayes, k: int, worst: float, best: float) -> None:
    for piece in range(max(locate(bayes, k, worst)[0] - 1, 0), locate(bayes, k, best)[0] + 2):
        if not bayes.ready[k, piece]:
            fill_piece(bayes, k, piece)


@routine
def prepare(space: Space, cube: Cube, m: int, size: int, k: int, best: float, top: float) -> None:
    """Fill the workspace so that t is at least 1 and weights are relative to `top`."""
    bayes, work, terms = space.bayes, cube.work, cube.terms
    cube.lengths[0] = math.sqrt(best)
    for i in range(m + 1):
        for j in range(i + 1):
            scale = best if i == 0 else cube.lengths[0] if j == 0 else 1.0
            store(cube.matrices[L.MAX_TERMS + 1], at(i, j), splat(cube.gram[i, j] / scale))
    narrow = True
    for lane in range(8):
        lane_size, lane_odds = count_bits(lane), _odds(space.log_odds, terms, lane, m - L.LANE_TERMS + 1)
        for extra in range(m - L.LANE_TERMS + 1):
            columns, base = k + lane_size + extra, space.size_weights[size + lane_size + extra] - top
            if bayes.kind == POWER:
                base += bayes.intercept - columns * bayes.penalty - bayes.exponent * math.log(best)
            else:
                row = columns * bayes.ready.shape[1] - (bits_of(bayes.floor) >> PIECE_SHIFT)
                work[L.ROW + extra, lane], work[L.KINK + extra, lane] = float_of(row), 1 + bayes.kink[columns]
            work[L.BASE + extra, lane] = base * LOG2_E + lane_odds
            if extra:
                step = work[L.BASE + extra, lane] - work[L.BASE + extra - 1, lane]
                work[L.STEP + extra - 1, lane] = math.exp(step / LOG2_E)
                narrow &= abs(step) <= LARGEST_STEP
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
    for extra in range(0 if bayes.kind == POWER else m + 1):
        _ready_table(bayes, k + extra, cube.gram[0, 0], best)


@routine
def summarise_masses(cube: Cube, record: np.ndarray, m: int, summary: Summary) -> None:
    work, unit = cube.work, 1 / total(load(record, 0))
    for i in range(m + 1):
        summary.dimension[i] = 0.0
        summary.joint[i, i] = total(load(record, i)) * unit
        for j in range(1, i):
            summary.joint[i, j] = total(load(work, L.JOINT + at(i, j))) * unit
    for leaf in range(L.GROUP):
        mass, leaf_size = splat(0.0), count_bits(leaf)
        for size in range(m - L.LANE_TERMS - L.GROUP_TERMS + 1):
            mass = mass + load(work, L.BY_SIZE + size * L.GROUP + leaf)
            for lane in range(8):
                share = work[L.BY_SIZE + size * L.GROUP + leaf, lane] * unit
                summary.dimension[size + leaf_size + (lane & 1) + (lane >> 1 & 1) + (lane >> 2)] += share
        for i in range(2, L.GROUP_TERMS + 1):
            for j in range(1, i):
                if leaf >> (i - 1) & leaf >> (j - 1) & 1:
                    summary.joint[i, j] += total(mass) * unit


@routine
def summarise_moments(bayes: Bayes, cube: Cube, record: np.ndarray, m: int, summary: Summary) -> None:
    unit, lengths, mean = 1 / total(load(record, 0)), cube.lengths, summary.mean
    power = bayes.kind == POWER
    kept = 1 / (1 + bayes.offset) if power else 1.0
    for i in range(m + 1):
        scale = kept * lengths[0] / lengths[i]
        mean[i] = (
            scale * unit * (-total(load(record, L.SECOND + at(i, 0))) if power else total(load(record, L.FIRST + i)))
        )
        for j in range(i + 1):
            raw = total(load(record, L.SECOND + at(i, j))) * unit * scale * kept * lengths[0] / lengths[j]
            summary.covariance[i, j] = summary.covariance[j, i] = 0.0 if power and j == 0 else raw - mean[i] * mean[j]
    noise = total(load(record, L.NOISE)) * unit * lengths[0] * lengths[0]
    summary.variances.plain, summary.variances.shrunk = noise * kept, noise * kept * kept
    if not power:
        loss = total(load(cube.work, L.LOSS)) * unit
        summary.covariance[0, 0] = total(load(cube.work, L.SQUARED_LOSS)) * unit - loss * loss
        summary.variances.plain = total(load(cube.work, L.VARIANCE)) * unit / (bayes.freedom - 2)
