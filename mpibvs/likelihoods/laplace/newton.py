"""The maximum likelihood estimate of one generalised linear model, by Newton's method.

`scoring.py` calls `start` and then `maximise`. The time goes in passes over the rows, so the method is built to save
them:

- The start is the weighted least squares fit of the *linear surrogate*, a regression of the working response on the
  columns, with the working weights of one good model. Its cross-products are cached, so it costs no pass.
- A *warm* start adds the *drift*, which is how far the last model's estimate lay from its own least squares start.
- The information J is computed again, or is *fresh*, only while steps are long. Otherwise the last one serves.

A step s is measured by its *square* s' J s, which is its squared length in standard errors. A fit ends at a point where
the gradient was measured and found small, never on a forecast of that.

Where some rows are separated, the estimate *runs off* in directions in which the information vanishes, and rounding
then rules Newton's steps. So once a pivot of J reaches its floor, or the fit is slow, damped steps (Levenberg and
Marquardt) take over. Damping shortens a step and does not move the end, so the log likelihood still reaches its limit.

Throughout, `count` is the model's number of columns, the fixed ones included, and the arrays are those of `Newton`.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, splat, total
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.likelihoods.laplace.ldl import factorise, solve
from mpibvs.likelihoods.laplace.row_passes import Pass, take_pass

_CONVERGED, _UNFINISHED, _COMPLETE_SEPARATION = range(3)  # how a series of steps ends
_TINY = 1e-300  # keeps a divisor positive
_MOST_CACHED = 2**20  # cross-products of the surrogate, which with their keys take 16 MB
_LARGEST_DRIFT = 3  # of a standardised coefficient. A fit that went further says little of the next. A round guess

# When a fit ends.
CURRENT = 2e-8  # information from within this squared step of the end is good to about 5e-5
_NEAR_END = 10 * CURRENT  # a forecast of the next squared step is rough, so it gets this margin
_MOST_PLAIN = 40  # passes. A fit with no separated rows seldom takes ten
_MOST_DAMPED = 500  # passes. A round guess, after which the fit counts as failed
_RUN_OFF = 1e-13  # the tolerance where steps shrink slowly, since much more than the last step may then be left
_STALLED = 1e-9  # the tolerance where rounding keeps them from shrinking
_STALLED_PER_ROUNDING = 1e-4  # or this part of the log likelihood's rounding, if that is more. Tuned
_ALL_SEPARATED = -0.5  # a log likelihood above log(1/2) puts every row on the side of its outcome
_CERTAIN = 32.0  # log odds that leave no trace in a log likelihood

# Ratios of a step's square to the one before. The first two are round guesses.
_FAST = 1e-3  # below this the convergence is taken as quadratic, so the steps to come add almost nothing
_SLOW = 0.1  # above this the old information no longer serves
_RUN_OFF_LOW = 0.33  # under separation the ratio tends to 1/e, which lies between these two
_RUN_OFF_HIGH = 0.41
_RUN_OFF_DAMPED = 0.3  # damping raises the ratio, so there anything from this to 1 counts

# The lengths of steps. These were tuned, and bear on the number of passes, not on the maximum.
_LONG_STEP = 5e-4  # a square, over the intercept's information, after which the weights have changed too much
_SHORT_STEP = 0.1  # a square under which a slow fit is taken to be running off, and not just far from its end
_RUN_OFF_STRETCH = 10.0  # the factor on such a step, which alone would gain only one unit of log odds
_DAMPED_STRETCH = 4.0
_SAFE_CHANGE = 100.0  # of a coefficient in one step, unless some coefficient is larger already
_SAFE_LAST_STEP = 10  # the last step is not checked, so it is taken only if so many times it would be safe
_FAR_OVERSHOOT = 1000  # a fall in the log likelihood after which a step is cut to a tenth, and not to a half

# Damping, which is added to the diagonal of the information.
_RIDGE = 5e-14  # the least, relative to a diagonal entry: above the rounding of a matrix of hundreds of columns
_DAMPING = 1e-3  # times the last square. It holds back the directions with less than this part of what is to gain


class Base(NamedTuple):
    """The fit of the fixed columns alone, which is the null model, and the scales that follow from it."""

    estimate: np.ndarray  # [fixed column]
    log_likelihood: float
    information: float  # of the intercept
    rounding: float  # of any log likelihood
    is_separable: bool  # whether each row has one outcome alone and no offset, so that a perfect fit has likelihood 1


class Newton(NamedTuple):
    """The state of a fit, and what is kept from one to the next. A [column] is one of the model's."""

    work: Pass  # the model's columns, its estimate, and the sums over the rows
    base: Base
    surrogate: np.ndarray  # [2, row] the working weights, and those times the working response
    keys: np.ndarray  # [cache entry] which pair of variables it holds, or zero
    products: np.ndarray  # [cache entry] their weighted cross-product
    surrogate_pivots: np.ndarray  # [column] of the surrogate's information, against which a pivot is judged small
    step: np.ndarray  # [column] the last one
    cold_start: np.ndarray  # [column] the start without the drift
    warm: bool  # whether a start is moved by the drift. That saves passes, but a fit then depends on the one before
    drift: np.ndarray  # [column of the last model] its estimate less its cold start
    drifted: np.ndarray  # [column of the last model] its place in the design matrix
    counts: Fields  # `drifted`: how many entries of those two are in use
    # `log_likelihood`; `square`, of the last step; and `staleness`, the square of the last step that had fresh
    # information, which tells how far from the end that information was taken.
    found: Fields


def new_newton(work: Pass, base: Base, surrogate: np.ndarray, warm: bool) -> Newton:
    """Make room for models of as many columns as `work` has room for."""
    count = len(work.columns)
    room_for_all_pairs = 1 << 2 * len(work.variables).bit_length()
    n_cached = min(room_for_all_pairs, _MOST_CACHED)
    surrogate_pivots, step, cold_start, drift = np.zeros((4, count))
    return Newton(
        work=work,
        base=base,
        surrogate=surrogate,
        keys=np.zeros(n_cached, np.int64),
        products=np.zeros(n_cached),
        surrogate_pivots=surrogate_pivots,
        step=step,
        cold_start=cold_start,
        warm=warm,
        drift=drift,
        drifted=np.zeros(count, np.int64),
        counts=integers(drifted=0),
        found=floats(log_likelihood=0, square=0, staleness=0),
    )


# The start, from the surrogate's cross-products. The place after the last variable stands for the working response.


@routine
def _weighted_product(newton: Newton, left: int, right: int) -> float:
    """Sum the product of two variables over the rows, eight at a time. Only `left` may be the working response."""
    variables = newton.work.variables
    value = splat(0.0)
    if left == len(variables):
        for index in range(variables.shape[1] >> 3):
            value = value + load(newton.surrogate[1], index) * load(variables[right], index)
    else:
        for index in range(variables.shape[1] >> 3):
            weighted = load(newton.surrogate[0], index) * load(variables[left], index)
            value = value + weighted * load(variables[right], index)
    return total(value)


@inline
def _key(n_variables: int, one: int, other: int) -> int:
    """A positive number for each pair. Its last bits choose the cache entry, and an odd factor spreads those."""
    return max(one, other) * (n_variables | 1) + min(one, other) + 1


@inline
def forget_column(keys: np.ndarray, n_variables: int, column: int) -> None:
    """Drop from `Newton.keys` the cross-products of a column of the design matrix that has changed."""
    for other in range(n_variables + 1):
        keys[_key(n_variables, column, other) & (len(keys) - 1)] = 0


@inline
def _product(newton: Newton, one: int, other: int) -> float:
    """The weighted cross-product of two variables, from the cache if it is there."""
    key = _key(len(newton.work.variables), one, other)
    entry = key & (len(newton.keys) - 1)
    if newton.keys[entry] != key:
        newton.products[entry] = _weighted_product(newton, max(one, other), min(one, other))
        newton.keys[entry] = key
    return newton.products[entry]


@routine
def start(newton: Newton, count: int) -> None:
    """Set the first estimate. It counts as a step from the null model, so a poor one is cut short like any other."""
    work = newton.work
    columns = work.columns
    working_response = len(work.variables)
    newton.found.log_likelihood = newton.base.log_likelihood
    newton.found.square = math.inf

    for i in range(count):
        work.gradient[i] = _product(newton, working_response, columns[i])
        for j in range(i + 1):
            work.information[i, j] = _product(newton, columns[i], columns[j])
    factorise(work.information, count, newton.step)
    solve(work.information, count, work.gradient, newton.cold_start)

    # The leading columns that the last model had too keep their drift. That of its others is projected on this model.
    n_shared = 0
    while n_shared < min(count, newton.counts.drifted) and columns[n_shared] == newton.drifted[n_shared]:
        n_shared += 1
    for i in range(count):
        newton.surrogate_pivots[i] = work.information[i, i]
        work.gradient[i] = 0.0
        for j in range(n_shared, newton.counts.drifted):
            work.gradient[i] += newton.drift[j] * _product(newton, columns[i], newton.drifted[j])
    solve(work.information, count, work.gradient, work.estimate)

    for i in range(count):
        own_drift = newton.drift[i] if i < n_shared else 0.0
        in_null_model = newton.base.estimate[i] if i < work.n_fixed else 0.0
        work.estimate[i] += newton.cold_start[i] + own_drift
        newton.step[i] = work.estimate[i] - in_null_model


@inline
def _keep_drift(newton: Newton, count: int) -> None:
    """Remember the drift of a fit that has converged, unless it is too large to help the next."""
    work = newton.work
    newton.counts.drifted = count
    for i in range(count):
        newton.drift[i] = work.estimate[i] - newton.cold_start[i]
        newton.drifted[i] = work.columns[i]
        if abs(newton.drift[i]) > _LARGEST_DRIFT:
            newton.counts.drifted = 0


# The steps.


@inline
def _move(newton: Newton, count: int, already_taken: float, stretch: float) -> None:
    """Go to `stretch` times the step from where it began. The estimate is now at `already_taken` times it."""
    for i in range(count):
        newton.work.estimate[i] += (stretch - already_taken) * newton.step[i]
        newton.step[i] *= stretch


@inline
def _safe_stretch(newton: Newton, count: int) -> float:
    """The largest factor on the step. Taking back a huge step, from a pivot at the floor, would lose the estimate."""
    largest_change = _TINY
    safe_change = _SAFE_CHANGE
    for i in range(count):
        largest_change = max(largest_change, abs(newton.step[i]))
        safe_change = max(safe_change, abs(newton.work.estimate[i]))
    return safe_change / largest_change


@inline
def _step_back(newton: Newton, count: int, value: float) -> None:
    """Shorten a step that lowered the log likelihood to `value`."""
    is_near = value > newton.found.log_likelihood - _FAR_OVERSHOOT
    _move(newton, count, 1.0, 0.5 if is_near else 0.1)


@inline
def coordinate(newton: Newton, count: int, i: int) -> float:
    """Entry i of L' b, for the estimate b and the factored information L D L'. These entries are uncorrelated."""
    work = newton.work
    value = work.estimate[i]
    for j in range(i + 1, count):
        value += work.information[j, i] * work.estimate[j]
    return value


@inline
def _reduce_margins(newton: Newton, count: int, fresh: bool) -> None:
    """Leave on the diagonal of `Pass.margins` the pivots of the fixed columns, and then the Wald statistic.

    The last pass filled the whole information if that is `fresh`, and otherwise the margins themselves.
    """
    work = newton.work
    n_fixed = work.n_fixed
    if not fresh:
        factorise(work.margins, n_fixed + 1, work.gradient)
        return
    work.margins[n_fixed, n_fixed] = 0.0
    for i in range(count):
        if i < n_fixed:
            work.margins[i, i] = work.information[i, i]
        else:
            work.margins[n_fixed, n_fixed] += work.information[i, i] * coordinate(newton, count, i) ** 2


@inline
def _plain_steps(newton: Newton, count: int, tolerance: float, thorough: bool) -> int:
    """Take Newton's steps, and return how they ended."""
    work = newton.work
    base = newton.base
    found = newton.found
    previous = found.square  # infinite before the first step, and after one that was cut short
    fresh = previous == math.inf
    for _ in range(_MOST_PLAIN):
        value = take_pass(work, count, fresh)
        if not value >= found.log_likelihood - base.rounding:  # so written to catch NaN too
            _step_back(newton, count, value)
            fresh = True
            previous = math.inf
            continue
        found.log_likelihood = value
        if base.is_separable and value > _ALL_SEPARATED:
            return _COMPLETE_SEPARATION
        if fresh and factorise(work.information, count, newton.step):  # a pivot is at the floor
            return _UNFINISHED

        square = solve(work.information, count, work.gradient, newton.step)
        has_previous = previous < math.inf
        is_slow = square > _SLOW * previous
        is_fast = has_previous and square < _FAST * previous
        if fresh:
            found.staleness = square
        found.square = 0.0 if is_slow else square  # a slow fit ends at `_RUN_OFF`, so it needs no second call

        if square < (tolerance if is_fast else _RUN_OFF):
            _reduce_margins(newton, count, fresh)
            is_safe = _safe_stretch(newton, count) > _SAFE_LAST_STEP
            _move(newton, count, 0.0, 1.0 if is_safe else 0.0)
            return _CONVERGED

        is_running_off = fresh and _RUN_OFF_LOW * previous < square < min(_RUN_OFF_HIGH * previous, _SHORT_STEP)
        stretch = _RUN_OFF_STRETCH if is_running_off else 1.0
        _move(newton, count, 0.0, min(stretch, _safe_stretch(newton, count)))

        # Forecast by how much each further square would shrink with this information, to see if it will serve.
        rate = square / min(previous, 4 * base.information)
        if fresh:
            rate *= 4  # old information errs by the whole of the last step, and that step erred by half of it
        is_long = square > _LONG_STEP * base.information
        needs_more_than_two = has_previous and square * rate * rate > tolerance
        is_near_end = square * rate < _NEAR_END
        is_last_chance = thorough and is_near_end and found.staleness > CURRENT  # to take the information there
        fresh = is_slow or is_long or needs_more_than_two or is_last_chance
        previous = square
    return _UNFINISHED


@routine
def _damped_steps(newton: Newton, count: int) -> int:
    """Take damped steps, and return how they ended.

    The damping falls with the steps, and rises where one overshoots. The fit ends only once it is at its least.
    """
    work = newton.work
    base = newton.base
    found = newton.found
    damping = _DAMPING
    previous = math.inf
    stretch = 1.0
    stalled = max(_STALLED, _STALLED_PER_ROUNDING * base.rounding)
    for _ in range(_MOST_DAMPED):
        value = take_pass(work, count, True)
        allowed_fall = base.rounding
        if previous < stalled:  # the gain of a step this short may be lost in the rounding of a large estimate
            allowed_fall = max(allowed_fall, stalled)
        if not value >= found.log_likelihood - allowed_fall:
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
        square = solve(work.information, count, work.gradient, newton.step)

        has_stalled = 0.5 * previous < square < stalled
        if is_least and (square < _RUN_OFF or has_stalled):
            take_pass(work, count, False)  # the margins, without the damping
            _reduce_margins(newton, count, False)
            found.square = 0.0
            found.staleness = 0.0
            return _CONVERGED

        # A long step speeds the run of separated rows, and a plain one after it mends what it did to the others.
        is_running_off = _RUN_OFF_DAMPED * previous < square < min(previous, _SHORT_STEP)
        stretch = _DAMPED_STRETCH if stretch == 1 and is_running_off else 1.0
        _move(newton, count, 0.0, min(stretch, _safe_stretch(newton, count)))

        if square < previous:
            damping = min(damping, _DAMPING * square)
        damping /= 2
        previous = square
    return _UNFINISHED


@inline
def _go_to_limit(newton: Newton, count: int) -> None:
    """Under complete separation, scale up the estimate until it fits every row perfectly."""
    work = newton.work
    found = newton.found
    # No row's likelihood is below the product of them all, which bounds the log odds of its own outcome.
    least_log_odds = -math.log(math.expm1(max(-found.log_likelihood, _TINY)))
    for i in range(count):
        work.estimate[i] *= max(_CERTAIN / least_log_odds, 1.0)
    take_pass(work, count, False)
    _reduce_margins(newton, count, False)
    found.log_likelihood = 0.0
    found.square = 0.0
    found.staleness = math.inf


@routine
def maximise(newton: Newton, count: int, tolerance: float, thorough: bool) -> bool:
    """Go on from `start`, or from an earlier call, until a step's square is below the tolerance. Returns whether it is.

    A `thorough` fit also tries to take the information close enough to the end that it need not be taken again.
    """
    ending = _plain_steps(newton, count, tolerance, thorough)
    if ending == _UNFINISHED:
        ending = _damped_steps(newton, count)
    if ending == _COMPLETE_SEPARATION:
        _go_to_limit(newton, count)

    converged = ending != _UNFINISHED
    if newton.warm and converged:
        _keep_drift(newton, count)
    else:
        newton.counts.drifted = 0
    return converged
