"""The bar turned into limits on Q, so that a bound is a comparison and needs no logarithm.

A model's score is its log Bayes factor, which falls as Q grows, plus its log prior. A row of limits serves the
nodes whose fixed terms have the same number of extra columns from factors, and about the same shortfall in prior
odds. Rows are computed when first needed, and again once the bar has risen noticeably.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER, SMALLEST_RSS_RATIO, Bayes, log_bf

SLACK = 1e-6  # in nats, for the error of a tabulated or rounded score
_DEFICIT_STEP, _DEFICITS, _ROWS, _RISE = 0.25, 256, 1024, 0.01


class Cuts(NamedTuple):
    limits: np.ndarray  # [row, size] no model of that size with a larger Q reaches the bar
    keys: np.ndarray
    bars: np.ndarray
    best_odds: float
    spare_columns: int  # how many more columns than terms there are


def new_cuts(space: Space) -> Cuts:
    n_terms = len(space.log_odds)
    limits, keys = np.zeros((_ROWS, n_terms + 4)), np.full(_ROWS, -1)
    return Cuts(limits, keys, np.zeros(_ROWS), float(space.log_odds.max()), len(space.anchor) - n_terms)


@routine
def _largest_share(bayes: Bayes, k: int, needed: float, floor: float) -> float:
    """The Q at which the log Bayes factor is `needed`, from above. Negative if even `floor` is too large."""
    if bayes.kind == POWER:
        return min(math.exp((bayes.intercept - k * bayes.penalty - needed) / bayes.exponent) - bayes.offset, 2.0)
    low, high = max(floor, SMALLEST_RSS_RATIO), 1.0
    if log_bf(bayes, k, high) >= needed:
        return 2.0
    if log_bf(bayes, k, low) < needed:
        return -1.0
    while (high - low) * bayes.exponent > 1e-3 * low:
        middle = math.sqrt(low * high)
        low, high = (middle, high) if log_bf(bayes, k, middle) >= needed else (low, middle)
    return high


@routine
def _fill(space: Space, cuts: Cuts, row: int, extra: int, threshold: float, floor: float) -> None:
    for size in range(cuts.limits.shape[1]):
        limit = -1.0
        if size <= space.max_size and space.size_weights[size] > -math.inf:
            needed = threshold - SLACK - space.size_weights[size] - size * cuts.best_odds
            widest = min(size + cuts.spare_columns, space.max_columns)
            # At a given Q more columns mean a smaller Bayes factor, but for beta-prime close to saturation.
            if size + extra <= widest:
                limit = _largest_share(space.bayes, size + extra, needed, floor)
            if size + extra < widest:
                limit = max(limit, _largest_share(space.bayes, widest, needed, floor))
        cuts.limits[row, size] = limit


@inline
def row_for(space: Space, cuts: Cuts, extra: int, deficit: float, threshold: float, floor: float) -> int:
    step = min(int(deficit / _DEFICIT_STEP), _DEFICITS - 1)
    key = extra * _DEFICITS + step
    row = (extra * 67 + step) % _ROWS
    if cuts.keys[row] != key or threshold > cuts.bars[row] + _RISE:
        _fill(space, cuts, row, extra, threshold + step * _DEFICIT_STEP, floor)
        cuts.keys[row], cuts.bars[row] = key, threshold
    return row
