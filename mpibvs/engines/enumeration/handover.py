"""The passage between the scalar walk and the cube kernel: whether a cube is safe, its constants, and its summary.

A cube is a subtree of m free terms of one column each, all 2^m subsets of which `kernels.vector_walk` weighs. The terms
fixed above it are the trunk. Index 0 of a matrix is the response, and 1 to m are the free terms. A model's fit t is its
RSS ratio Q, plus the prior's offset if the Bayes factor is a power of that sum (a fixed g or BIC).

The vector kernel works on cross-products, which square the condition number, and checks nothing. So a cube is handed
over only if the fit of all its terms shows that no model in it is collinear, cancels too many digits, or has a weight
beyond a double's range. Otherwise a term is "blamed": the walk branches on it, in orthogonal arithmetic.

`subtrees.take_cube` calls `best_fit`, `ceiling` and `prepare` before the kernel, and the `summarise_` functions after
it. `Cube` gives the arrays' shapes, and `kernels.layout` names the registers of `cube.work`.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import inner, load, splat, store, total
from mpibvs.compiled.scalars import bits_of, count_ones, float_of
from mpibvs.engines.enumeration.accumulation import Summary
from mpibvs.engines.enumeration.kernels import layout
from mpibvs.engines.enumeration.kernels.leaves import LOG2_E, allowed_cancellation
from mpibvs.engines.enumeration.kernels.weighing import LARGEST_STEP
from mpibvs.engines.enumeration.trunk import COLLINEARITY_MARGIN, NEARLY_COLLINEAR
from mpibvs.engines.enumeration.workspace import Cube
from mpibvs.model.problem import COLLINEAR_RESIDUAL, Space
from mpibvs.priors.bayes_factors import PIECE_SHIFT, POWER, SMALLEST_RSS_RATIO, Bayes, log_bf, ready_table

# The largest sum of the variance inflation factors. Cross-products then keep about half of a double's digits.
_WORST_CONDITION = 1e8
# In nats, between the cube's ceiling and a weight known to be in it. A round number, well inside a double's range.
_WIDEST_RANGE = 270.0
_TIE = 1.001  # terms this close count as equal, so that rounding does not choose which is blamed
_LEAST_FIT = 4 * SMALLEST_RSS_RATIO  # keeps every t clear of the end of the prior's table


@inline
def at(row: int, column: int) -> int:
    """The place of an entry in a packed lower triangle."""
    return row * (row + 1) // 2 + column


@inline
def _sweep(matrix: np.ndarray, pivot: int, m: int) -> None:
    """The sweep operator, on the first m + 1 rows and columns of a square matrix."""
    inverse = 1 / matrix[pivot, pivot]
    for i in range(m + 1):
        if i != pivot:
            factor = matrix[i, pivot] * inverse
            for j in range(m + 1):
                matrix[i, j] -= factor * matrix[pivot, j]
            matrix[i, pivot] = factor
    for j in range(m + 1):
        matrix[pivot, j] *= inverse
    matrix[pivot, pivot] = -inverse


@routine
def best_fit(bayes: Bayes, cube: Cube, residuals: np.ndarray, m: int) -> tuple[float, int]:
    """Form the cube's cross-products, and fit the model with all its terms.

    `residuals` is [response or free term, row], with the trunk projected out. Returns that model's t, or 0 if the
    cube is not safe; and the term to blame, which is the most nearly collinear one, or else the strongest.
    """
    gram = cube.gram
    swept = cube.swept
    lengths = cube.lengths
    for i in range(m + 1):
        norm = inner(residuals[i], residuals[i])
        if i and norm < NEARLY_COLLINEAR:
            return 0.0, i
        lengths[i] = math.sqrt(norm) if i else 1.0
        for j in range(i + 1):
            product = inner(residuals[i], residuals[j]) / (lengths[i] * lengths[j])
            gram[i, j] = swept[i, j] = swept[j, i] = product + (bayes.offset if i == 0 else 0.0)
    for pivot in range(1, m + 1):
        if not swept[pivot, pivot] * _WORST_CONDITION > 1:
            return 0.0, pivot
        _sweep(swept, pivot, m)

    # Row 0 now holds the coefficients, and the diagonal holds minus the variance inflation factors.
    condition = 0.0
    cancelled = gram[0, 0]
    best = swept[0, 0]
    inflated = m
    strongest = m
    for i in range(1, m + 1):
        if -swept[i, i] * COLLINEARITY_MARGIN * COLLINEAR_RESIDUAL > lengths[i] * lengths[i]:
            return 0.0, i
        condition -= swept[i, i]
        cancelled += swept[0, i] * swept[0, i]
        if swept[i, i] < _TIE * swept[inflated, inflated]:
            inflated = i
        if abs(swept[0, i]) > _TIE * abs(swept[0, strongest]):
            strongest = i
    if condition >= _WORST_CONDITION:
        return 0.0, inflated
    if cancelled < allowed_cancellation(bayes) * best and best > _LEAST_FIT:
        return best, strongest
    return 0.0, strongest


@routine
def ceiling(space: Space, cube: Cube, m: int, room: int, size: int, k: int, best: float) -> float:
    """A bound on the cube's log weights, the trunk's odds aside, or infinity if they may leave a double's range.

    The trunk has `size` terms and k columns, a model may add `room` of the m free terms, and `best` is the smallest t.
    """
    bayes = space.bayes
    gain = 0.0
    loss = 0.0
    for i in range(1, m + 1):
        gain += max(space.log_odds[cube.terms[i]], 0.0)
        loss += min(space.log_odds[cube.terms[i]], 0.0)
    highest = known = -math.inf
    for extra in range(room + 1):
        peak = log_bf(bayes, k + extra, best - bayes.offset) + space.size_weights[size + extra] + gain
        worst = log_bf(bayes, k + extra, cube.gram[0, 0] - bayes.offset) + space.size_weights[size + extra]
        highest = max(highest, peak)
        if extra == m:  # the one model of this size has the best fit
            known = max(known, peak + loss)
        elif extra > 0:
            known = max(known, worst + loss)
        else:
            known = max(known, worst)
    return highest if highest - known < _WIDEST_RANGE else math.inf


@routine
def _odds(log_odds: np.ndarray, terms: np.ndarray, bits: int, start: int) -> float:
    """The log2 odds of the cube's terms start, start + 1, ... that `bits` includes."""
    value = 0.0
    for bit in range(layout.GROUP_TERMS):
        if bits >> bit & 1:
            value += log_odds[terms[start + bit]]
    return value * LOG2_E


@routine
def _fill_steps(work: np.ndarray, lane: int, sizes: int) -> bool:
    """Fill one lane's FILLED and STEP registers, by size.

    Returns whether the steps are small enough for narrow tiles.

    A narrow tile (see `kernels.weighing`) gets each size's prior weight from the one before by a multiplication.
    """
    filled = layout.FORBIDDEN
    small = True
    for extra in range(sizes - 1, -1, -1):
        if work[layout.ALLOWED + extra, lane]:
            filled = work[layout.BASE + extra, lane]
    for extra in range(sizes):
        step = work[layout.BASE + extra, lane] - filled if work[layout.ALLOWED + extra, lane] else 0.0
        if step:
            filled = work[layout.BASE + extra, lane]
        work[layout.FILLED + extra, lane] = filled
        work[layout.STEP + max(extra - 1, 0), lane] = math.exp(step / LOG2_E)
        small &= abs(step) <= LARGEST_STEP
    return small


@inline
def _fill_matrix(cube: Cube, m: int, best: float) -> None:
    """Put the cross-products in every lane of the root's matrix, with the response scaled so that `best` becomes 1."""
    cube.lengths[0] = math.sqrt(best)
    for i in range(m + 1):
        for j in range(i + 1):
            if i == 0:
                scale = best
            elif j == 0:
                scale = cube.lengths[0]
            else:
                scale = 1.0
            store(cube.matrices[layout.MAX_TERMS + 1], at(i, j), splat(cube.gram[i, j] / scale))


@inline
def _fill_tile_odds(space: Space, cube: Cube) -> bool:
    """The prior odds of a tile's own terms, by leaf of a group and then by group. Returns whether all are even."""
    even = True
    for index in range(layout.GROUP + layout.GROUPS):
        if index < layout.GROUP:
            odds = _odds(space.log_odds, cube.terms, index, 1)
        else:
            odds = _odds(space.log_odds, cube.terms, index - layout.GROUP, 1 + layout.GROUP_TERMS)
        store(cube.work, layout.ODDS + index, splat(odds))
        even &= odds == 0
    return even


@routine
def prepare(space: Space, cube: Cube, m: int, room: int, size: int, k: int, best: float, top: float) -> None:
    """Fill the kernel's matrix and constants, scaled so that t is at least 1 and log weights are relative to `top`.

    The other arguments are as for `ceiling`.
    """
    bayes = space.bayes
    work = cube.work
    terms = cube.terms
    _fill_matrix(cube, m, best)

    # The part of a weight that depends on the size alone. A lane's number is the bit set of its own three terms.
    narrow = True
    for lane in range(8):
        lane_size = count_ones(lane)
        lane_odds = _odds(space.log_odds, terms, lane, m - layout.LANE_TERMS + 1)
        for extra in range(m - layout.LANE_TERMS + 1):
            added = lane_size + extra
            columns = k + min(added, room)
            base = space.size_weights[size + added] - top
            if bayes.kind == POWER:
                base += bayes.intercept - columns * bayes.penalty - bayes.exponent * math.log(best)
            else:
                row = columns * bayes.ready.shape[1] - (bits_of(bayes.floor) >> PIECE_SHIFT)
                work[layout.ROW + extra, lane] = float_of(row)
                work[layout.KINK + extra, lane] = 1 + bayes.kink[columns]
            allowed = added <= room and base > -math.inf
            work[layout.BASE + extra, lane] = base * LOG2_E + lane_odds if allowed else layout.FORBIDDEN
            work[layout.ALLOWED + extra, lane] = allowed
        narrow &= _fill_steps(work, lane, m - layout.LANE_TERMS + 1)
    narrow &= _fill_tile_odds(space, cube)

    store(work, layout.REACH, splat(cube.reach if narrow else -1.0))
    store(work, layout.INVERSE_BEST_RATIO, splat(1 / best))
    store(work, layout.BEST_RATIO, splat(best))
    store(work, layout.TABLE_FLOOR, splat(bayes.floor))
    store(work, layout.NOISE_UNIT, splat(1 / ((bayes.freedom - 2) * (1.0 if bayes.kind == POWER else best))))
    for index in range(layout.BY_SIZE, layout.WORKSPACE):
        store(work, index, splat(0.0))
    if bayes.kind != POWER:
        for extra in range(room + 1):
            ready_table(bayes, k + extra, cube.gram[0, 0], best)


@routine
def summarise_masses(cube: Cube, record: np.ndarray, m: int, summary: Summary) -> None:
    """Add up the lanes of the root's record, [register, lane], and of the workspace, to give the summary's masses."""
    work = cube.work
    for i in range(m + 1):
        summary.dimension[i] = 0.0
        summary.inclusion[i] = total(load(record, i))
        summary.exclusion[i] = total(load(work, layout.JOINT + at(i, 0)))
        for j in range(1, i):
            summary.joint[i, j] = total(load(work, layout.JOINT + at(i, j)))
    # The kernel sums the last four terms by leaf of a group, whose number is the bit set of those terms.
    for leaf in range(layout.GROUP):
        mass = splat(0.0)
        leaf_size = count_ones(leaf)
        for size in range(m - layout.LANE_TERMS - layout.GROUP_TERMS + 1):
            mass = mass + load(work, layout.BY_SIZE + size * layout.GROUP + leaf)
            for lane in range(8):
                lane_mass = work[layout.BY_SIZE + size * layout.GROUP + leaf, lane]
                summary.dimension[size + leaf_size + count_ones(lane)] += lane_mass
        for i in range(1, layout.GROUP_TERMS + 1):
            summary.exclusion[i] += 0.0 if leaf >> (i - 1) & 1 else total(mass)
            for j in range(1, i):
                if leaf >> (i - 1) & leaf >> (j - 1) & 1:
                    summary.joint[i, j] += total(mass)


@routine
def summarise_moments(bayes: Bayes, cube: Cube, record: np.ndarray, m: int, summary: Summary) -> None:
    """The same for the moments.

    The record's are of (-s, coefficients) in the cube's units, with s = g / (1 + g). Under a power prior s is a
    constant, which the kernel leaves out and which is applied here. The summary's are of (1 - s, coefficients).
    """
    lengths = cube.lengths
    power = bayes.kind == POWER
    loss = bayes.offset / (1 + bayes.offset)
    kept = 1 / (1 + bayes.offset) if power else 1.0
    for i in range(m + 1):
        scale = kept * lengths[0] / lengths[i]
        against = scale * total(load(record, layout.SECOND + at(i, 0)))
        summary.first[i] = -against if power else scale * total(load(record, layout.FIRST + i))
        summary.with_loss[i] = loss * summary.first[i] if power else summary.first[i] + against
        for j in range(1, i + 1):
            summary.second[i, j] = (
                total(load(record, layout.SECOND + at(i, j))) * scale * kept * lengths[0] / lengths[j]
            )
    noise = total(load(record, layout.NOISE)) * lengths[0] * lengths[0]
    summary.variances.shrunk = noise * kept * kept
    if power:
        summary.first[0] = loss * summary.inclusion[0]
        summary.with_loss[0] = loss * summary.first[0]
        summary.variances.plain = noise * kept
    else:
        summary.first[0] = total(load(cube.work, layout.LOSS))
        summary.with_loss[0] = total(load(cube.work, layout.SQUARED_LOSS))
        summary.variances.plain = total(load(cube.work, layout.VARIANCE)) / (bayes.freedom - 2)
