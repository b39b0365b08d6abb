"""Turns the pruning threshold of `best` into limits on Q, so that a bound is a comparison and needs no logarithm.

Q is a model's RSS ratio. Its score is its log Bayes factor, which falls as Q grows, plus its log prior, and the pruning
threshold is the score that the top list demands. So for each size there is a largest Q that can reach it.

The limits assume that every term has the best prior odds and one column, and are then tightened for what a node's fixed
terms are known to lack: their extra columns from factors, and their deficit in log prior odds. A row of limits serves
the nodes that agree in the first and about agree in the second. Rows are kept in a small hash table. They are computed
when first needed, and again once the threshold has risen noticeably.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER, SMALLEST_RSS_RATIO, Bayes, log_bf

SLACK = 1e-6  # in nats, for the error of a tabulated or rounded score
# These are round guesses. A coarser value only loosens a limit, so they bear on time and not on the answer.
_DEFICIT_STEP = 0.25  # nats, to a multiple of which a deficit is rounded down
_DEFICITS = 256  # how many such multiples are told apart
_ROWS = 1024
_HASH_STRIDE = 67  # rows from one number of extra columns to the next
_RISE = 0.01  # nats by which the threshold may rise before a row is computed again
_BISECTION_NATS = 1e-3  # how closely a limit is found under a tabulated prior

# Q lies between 0 and 1, so these two limits pass every model and none.
_ANY_FIT = 2.0
_NO_FIT = -1.0


class Cuts(NamedTuple):
    limits: np.ndarray  # [row, size] no model of that size with a larger Q reaches the pruning threshold
    keys: np.ndarray  # [row] the extra columns and deficit that it serves, or -1
    thresholds: np.ndarray  # [row] the pruning threshold when it was computed
    best_odds: float  # the largest log prior odds of any term
    spare_columns: int  # how many more columns than terms there are


def new_cuts(space: Space) -> Cuts:
    n_terms = len(space.log_odds)
    return Cuts(
        limits=np.zeros((_ROWS, n_terms + 4)),  # a node also reads the limits of a few sizes above its own
        keys=np.full(_ROWS, -1),
        thresholds=np.zeros(_ROWS),
        best_odds=float(space.log_odds.max()),
        spare_columns=len(space.anchor) - n_terms,
    )


@routine
def _largest_rss_ratio(bayes: Bayes, k: int, needed: float, floor: float) -> float:
    """The Q at which the log Bayes factor is `needed`, from above. Negative if even `floor` is too large."""
    if bayes.kind == POWER:
        exact = math.exp((bayes.intercept - k * bayes.penalty - needed) / bayes.exponent) - bayes.offset
        return min(exact, _ANY_FIT)
    low = max(floor, SMALLEST_RSS_RATIO)
    high = 1.0
    if log_bf(bayes, k, high) >= needed:
        return _ANY_FIT
    if log_bf(bayes, k, low) < needed:
        return _NO_FIT
    while (high - low) * bayes.exponent > _BISECTION_NATS * low:
        middle = math.sqrt(low * high)
        if log_bf(bayes, k, middle) >= needed:
            low = middle
        else:
            high = middle
    return high


@routine
def _fill(space: Space, cuts: Cuts, row: int, extra: int, threshold: float, floor: float) -> None:
    """Compute a row, for models with at least `extra` more columns than terms. No model's Q is below `floor`."""
    for size in range(cuts.limits.shape[1]):
        limit = _NO_FIT
        if size <= space.max_size and space.size_weights[size] > -math.inf:
            needed = threshold - SLACK - space.size_weights[size] - size * cuts.best_odds
            widest = min(size + cuts.spare_columns, space.max_columns)
            # At a given Q more columns mean a smaller Bayes factor, but for beta-prime close to saturation.
            if size + extra <= widest:
                limit = _largest_rss_ratio(space.bayes, size + extra, needed, floor)
            if size + extra < widest:
                limit = max(limit, _largest_rss_ratio(space.bayes, widest, needed, floor))
        cuts.limits[row, size] = limit


@inline
def row_for(space: Space, cuts: Cuts, extra: int, deficit: float, threshold: float, floor: float) -> int:
    """The row of `cuts.limits` for a node whose fixed terms have so many extra columns and this deficit."""
    step = min(int(deficit / _DEFICIT_STEP), _DEFICITS - 1)
    key = extra * _DEFICITS + step
    row = (extra * _HASH_STRIDE + step) % _ROWS
    if cuts.keys[row] != key or threshold > cuts.thresholds[row] + _RISE:
        _fill(space, cuts, row, extra, threshold + step * _DEFICIT_STEP, floor)
        cuts.keys[row] = key
        cuts.thresholds[row] = threshold
    return row
