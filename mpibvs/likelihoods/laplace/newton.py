"""Maximum likelihood for one model of a binomial or Poisson response, by Newton's method.

It starts from weighted least squares with the guide's weights, whose cross-products are cached, so the start costs no
pass over the rows. The information is computed again only while steps are long. A fit ends at a point where the
gradient was measured and found small, never on a forecast of that.

Where some rows are separated, the fit runs off in directions in which the information vanishes, and rounding then
rules Newton's steps. So once a pivot is lost, or the fit is slow, damped steps (Levenberg and Marquardt) take over.
Damping shortens a step and does not move the end, so the log likelihood still reaches its limit.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, splat, total
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.likelihoods.laplace.row_passes import Pass, take_pass

_MOST_PLAIN, _MOST_DAMPED = 40, 500  # passes. A fit with no separated rows seldom takes ten
_FLOOR = 1e-14  # of a pivot, relative to its diagonal entry
_RIDGE = 5e-14  # the least damping, relative to a diagonal entry: above the rounding of a matrix of hundreds of columns
_DAMPING = 1e-3  # of the last squared step. It holds back the directions with less than this share of what is to gain
_RUN_OFF = 1e-13  # the tolerance where steps shrink slowly
_STALLED = 1e-9  # and where rounding keeps them from shrinking
_ALL_SEPARATED = -0.5  # a log likelihood above log(1/2) puts every row on the side of its outcome
_CERTAIN = 32.0  # log odds that leave no trace in a log likelihood
_CONVERGED, _UNFINISHED, _COMPLETE_SEPARATION = range(3)  # how a series of steps ends
CURRENT = 2e-8  # information from within this squared step of the end is good to about 5e-5
_MOST_CACHED = 2**20  # cross-products


class Base(NamedTuple):
    """The fit of the fixed columns alone, and the scales that follow from it."""

    estimate: np.ndarray
    log_likelihood: float
    information: float  # of the intercept
    rounding: float  # of any log likelihood
    is_separable: bool  # whether each row has one outcome alone and no offset, so that a perfect fit has likelihood 1


class Newton(NamedTuple):
    work: Pass
    base: Base
    guide: np.ndarray  # [2, row] weights, and those times the working response
    keys: np.ndarray  # of the cached cross-products
    products: np.ndarray
    guide_pivots: np.ndarray
    step: np.ndarray
    plain: np.ndarray  # the start without the drift
    warm: bool  # whether a start is moved by the drift. That saves passes, but a fit then depends on the one before
    drift: np.ndarray  # the last fit less its plain start
    drifted: np.ndarray  # its columns
    counts: Fields  # drifted columns
    found: Fields  # log_likelihood; the last step's square; and staleness, that of the last with fresh information


def new_newton(work: Pass, base: Base, guide: np.ndarray, warm: bool) -> Newton:
    count, cached = len(work.columns), min(1 << 2 * len(work.lines).bit_length(), _MOST_CACHED)
    keys, drifted, counts = np.zeros(cached, np.int64), np.zeros(count, np.int64), integers(drifted=0)
    pivots, step, plain, drift = np.zeros((4, count))
    found = floats(log_likelihood=0, square=0, staleness=0)
    return Newton(work, base, guide, keys, np.zeros(cached), pivots, step, plain, warm, drift, drifted, counts, found)


@routine
def _weighted_product(newton: Newton, left: int, right: int) -> float:
    lines, value = newton.work.lines, splat(0.0)
    if left == len(lines):
        for index in range(lines.shape[1] >> 3):
            value = value + load(newton.guide[1], index) * load(lines[right], index)
    else:
        for index in range(lines.shape[1] >> 3):
            value = value + load(newton.guide[0], index) * load(lines[left], index) * load(lines[right], index)
    return total(value)


@inline
def _key(n_lines: int, one: int, other: int) -> int:
    return max(one, other) * (n_lines | 1) + min(one, other) + 1


@inline
def forget_line(keys: np.ndarray, n_lines: int, line: int) -> None:
    """Drop the cached products of a line that has changed."""
    for other in range(n_lines + 1):
        keys[_key(n_lines, line, other) & (len(keys) - 1)] = 0


@inline
def _product(newton: Newton, one: int, other: int) -> float:
    """The line after the last stands for the working response."""
    left, right, key = max(one, other), min(one, other), _key(len(newton.work.lines), one, other)
    slot = key & (len(newton.keys) - 1)
    if newton.keys[slot] != key:
        newton.keys[slot], newton.products[slot] = key, _weighted_product(newton, left, right)
    return newton.products[slot]


@routine
def factorise(matrix: np.ndarray, count: int, scratch: np.ndarray) -> bool:
    """L D L' in place of a lower triangle, with D on the diagonal. Returns whether a pivot is at the floor.

    Such a column is not eliminated from the later ones. That would divide rounding errors by the floor, and after a few
    such columns they would swamp sound pivots.
    """
    floored = False
    for i in range(count):
        row, floor = matrix[i], _FLOOR * matrix[i, i] + 1e-300
        for j in range(i):
            value, other = row[j], matrix[j]
            for m in range(j):
                value -= row[m] * other[m]
            row[j] = value
        pivot = row[i]
        for j in range(i):
            ratio = row[j] * scratch[j]
            pivot, row[j] = pivot - ratio * row[j], ratio
        if pivot > floor:
            row[i] = pivot
            scratch[i] = 1 / pivot
        else:
            row[i] = floor
            scratch[i] = 0.0
            floored = True
    return floored


@routine
def _solve(factor: np.ndarray, count: int, right: np.ndarray, out: np.ndarray) -> float:
    """Returns the product of the right side with the solution."""
    square = 0.0
    for i in range(count):
        value = right[i]
        for j in range(i):
            value -= factor[i, j] * out[j]
        out[i] = value
    for i in range(count):
        scaled = out[i] / factor[i, i]
        square, out[i] = square + scaled * out[i], scaled
    for i in range(count - 1, 0, -1):
        for j in range(i):
            out[j] -= factor[i, j] * out[i]
    return square


@routine
def start(newton: Newton, count: int) -> None:
    """Of a fit of the first `count` columns. It counts as a step from the base, so a poor one is cut short."""
    work, columns, shared = newton.work, newton.work.columns, 0
    newton.found.log_likelihood, newton.found.square = newton.base.log_likelihood, math.inf
    for i in range(count):
        work.gradient[i] = _product(newton, len(work.lines), columns[i])
        for j in range(i + 1):
            work.information[i, j] = _product(newton, columns[i], columns[j])
    factorise(work.information, count, newton.step)
    _solve(work.information, count, work.gradient, newton.plain)
    while shared < min(count, newton.counts.drifted) and columns[shared] == newton.drifted[shared]:
        shared += 1
    for i in range(count):  # the drift of the columns that have left is projected on those that are in
        newton.guide_pivots[i], work.gradient[i] = work.information[i, i], 0.0
        for j in range(shared, newton.counts.drifted):
            work.gradient[i] += newton.drift[j] * _product(newton, columns[i], newton.drifted[j])
    _solve(work.information, count, work.gradient, work.estimate)
    for i in range(count):
        work.estimate[i] += newton.plain[i] + (newton.drift[i] if i < shared else 0.0)
        newton.step[i] = work.estimate[i] - (newton.base.estimate[i] if i < work.n_fixed else 0.0)


@inline
def _move(newton: Newton, count: int, keep: float, stretch: float) -> None:
    """Take `stretch` times the step, less `keep` times it."""
    for i in range(count):
        newton.work.estimate[i] += (stretch - keep) * newton.step[i]
        newton.step[i] *= stretch


@inline
def _longest(newton: Newton, count: int) -> float:
    """The most stretch that is safe. Taking back a huge step, from a pivot at the floor, would lose the estimate."""
    step, reach = 1e-300, 100.0
    for i in range(count):
        step, reach = max(step, abs(newton.step[i])), max(reach, abs(newton.work.estimate[i]))
    return reach / step


@inline
def along(newton: Newton, count: int, i: int) -> float:
    """The estimate's coordinate in the i-th direction of the factored information."""
    work, value = newton.work, newton.work.estimate[i]
    for j in range(i + 1, count):
        value += work.information[j, i] * work.estimate[j]
    return value


@inline
def _reduce_margins(newton: Newton, count: int, fresh: bool) -> None:
    """Leave on their diagonal the pivots of the fixed columns, and then the Wald statistic."""
    work, n_fixed = newton.work, newton.work.n_fixed
    if not fresh:
        factorise(work.margins, n_fixed + 1, work.gradient)
        return
    work.margins[n_fixed, n_fixed] = 0.0
    for i in range(count):
        if i < n_fixed:
            work.margins[i, i] = work.information[i, i]
        else:
            work.margins[n_fixed, n_fixed] += work.information[i, i] * along(newton, count, i) ** 2


@inline
def _step_back(newton: Newton, count: int, value: float) -> None:
    """After a step that lowered the log likelihood to `value`."""
    _move(newton, count, 1.0, 0.5 if value > newton.found.log_likelihood - 1000 else 0.1)


@inline
def _plain_steps(newton: Newton, count: int, tolerance: float, thorough: bool) -> int:
    work, base, found = newton.work, newton.base, newton.found
    previous = found.square
    fresh = previous == math.inf
    for _ in range(_MOST_PLAIN):
        value = take_pass(work, count, fresh)
        if not value >= found.log_likelihood - base.rounding:
            _step_back(newton, count, value)
            fresh, previous = True, math.inf
            continue
        found.log_likelihood = value
        if base.is_separable and value > _ALL_SEPARATED:
            return _COMPLETE_SEPARATION
        if fresh and factorise(work.information, count, newton.step):
            return _UNFINISHED
        square = _solve(work.information, count, work.gradient, newton.step)
        slow = square > 0.1 * previous
        if fresh:
            found.staleness = square
        found.square = 0.0 if slow else square
        if square < (tolerance if square < 1e-3 * previous < math.inf else _RUN_OFF):
            _reduce_margins(newton, count, fresh)
            _move(newton, count, 0.0, 1.0 if _longest(newton, count) > 10 else 0.0)
            return _CONVERGED
        # Steps that shrink by 1/e each time are the mark of separation, and each gains only one unit of log odds.
        running_off = fresh and 0.33 * previous < square < min(0.41 * previous, 0.1)
        _move(newton, count, 0.0, min(10.0 if running_off else 1.0, _longest(newton, count)))
        rate = square / min(previous, 4 * base.information) * (1 + 3 * fresh)  # of the squares, with this information
        fresh = slow or square > 5e-4 * base.information or (previous < math.inf and square * rate * rate > tolerance)
        fresh = fresh or (thorough and square * rate < 10 * CURRENT < 10 * found.staleness)
        previous = square
    return _UNFINISHED


@routine
def _damped_steps(newton: Newton, count: int) -> int:
    """The damping falls with the steps, and rises where one overshoots. The fit ends only once it is at its least."""
    work, base, found = newton.work, newton.base, newton.found
    damping, previous, stretch = _DAMPING, math.inf, 1.0
    stalled = max(_STALLED, 1e-4 * base.rounding)
    for _ in range(_MOST_DAMPED):
        value = take_pass(work, count, True)
        # The gain of a step this short may be lost in the rounding of a large estimate.
        if not value >= found.log_likelihood - max(base.rounding, stalled if previous < stalled else -math.inf):
            _step_back(newton, count, value)
            damping = 10 * max(damping, _RIDGE * base.information)
            continue
        found.log_likelihood = value
        if base.is_separable and value > _ALL_SEPARATED:
            return _COMPLETE_SEPARATION
        is_least = damping <= max(_RIDGE * work.information[0, 0], _RUN_OFF)
        for i in range(count):
            work.information[i, i] += damping + _RIDGE * work.information[i, i]
        factorise(work.information, count, newton.step)
        square = _solve(work.information, count, work.gradient, newton.step)
        if is_least and (square < _RUN_OFF or 0.5 * previous < square < stalled):
            take_pass(work, count, False)  # the margins, without the damping
            _reduce_margins(newton, count, False)
            found.square, found.staleness = 0.0, 0.0
            return _CONVERGED
        # A long step speeds the run of separated rows, and the next one mends what it did to the others.
        stretch = 4.0 if stretch == 1 and 0.3 * previous < square < min(previous, 0.1) else 1.0
        _move(newton, count, 0.0, min(stretch, _longest(newton, count)))
        damping = min(damping, _DAMPING * square) if square < previous else damping
        damping, previous = damping / 2, square
    return _UNFINISHED


@inline
def _go_to_limit(newton: Newton, count: int) -> None:
    """Under complete separation, a multiple of the estimate fits every row perfectly."""
    work, found = newton.work, newton.found
    least_log_odds = -math.log(math.expm1(max(-found.log_likelihood, 1e-300)))
    for i in range(count):
        work.estimate[i] *= max(_CERTAIN / least_log_odds, 1.0)
    take_pass(work, count, False)
    _reduce_margins(newton, count, False)
    found.log_likelihood, found.square, found.staleness = 0.0, 0.0, math.inf


@routine
def maximise(newton: Newton, count: int, tolerance: float, thorough: bool) -> bool:
    """Go on from `start`, or from an earlier call, until the squared step in standard errors is below the tolerance.

    A `thorough` fit also tries to take the information close enough to the end that it need not be taken again.
    """
    work = newton.work
    ending = _plain_steps(newton, count, tolerance, thorough)
    if ending == _UNFINISHED:
        ending = _damped_steps(newton, count)
    if ending == _COMPLETE_SEPARATION:
        _go_to_limit(newton, count)
    converged = ending != _UNFINISHED
    newton.counts.drifted = count * (newton.warm and converged)
    for i in range(newton.counts.drifted):
        newton.drift[i], newton.drifted[i] = work.estimate[i] - newton.plain[i], work.columns[i]
        if abs(newton.drift[i]) > 3:
            newton.counts.drifted = 0
    return converged
