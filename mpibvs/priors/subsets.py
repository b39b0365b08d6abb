"""Sums a model prior over all subsets of some terms, without visiting the subsets.

A subset's weight is a weight for its size times the product of its terms' odds. The products over all subsets of one
size add up to an elementary symmetric polynomial of the odds. That takes p^2 steps for p terms, or p if the odds are
equal. Everything is on the log scale. `mass.py` builds on this for priors with heredity.
"""

import math
from typing import NamedTuple

import numpy as np


class PriorMass(NamedTuple):
    """What a model prior adds up to."""

    log_total: float  # the log of its normalising constant
    inclusion: np.ndarray  # [term] the prior inclusion probability
    dimension: np.ndarray  # [size] the prior probability of the size


def _sums_for_equal_odds(log_odds: np.ndarray) -> np.ndarray:
    """For each size m, the log of (p choose m) times the odds to the power m."""
    counts = np.arange(len(log_odds) + 1)
    steps = np.log(counts[:0:-1] / counts[1:]) + log_odds
    return np.concatenate([[0.0], np.cumsum(steps)])


def _partial_sums(log_odds: np.ndarray) -> list[np.ndarray]:
    """Entry [j][m] is the log sum of the products of odds, over the subsets of size m of the first j terms."""
    sums = [np.zeros(1)]
    for odds in log_odds:
        without_term = np.append(sums[-1], -np.inf)
        with_term = np.append(-np.inf, sums[-1] + odds)
        sums.append(np.logaddexp(without_term, with_term))
    return sums


def over_free(log_odds: np.ndarray, size_weights: np.ndarray) -> PriorMass:
    """The sum over every subset of terms that are free: none needs another. Both arguments are logarithms."""
    n_free = len(log_odds)
    odds_are_equal = n_free == 0 or np.ptp(log_odds) == 0
    before = [_sums_for_equal_odds(log_odds)] if odds_are_equal else _partial_sums(log_odds)
    by_size = before[-1] + size_weights[: n_free + 1]
    log_total = float(np.logaddexp.reduce(by_size))
    if log_total == -math.inf:
        return PriorMass(log_total, np.zeros(n_free), np.zeros(n_free + 1))

    dimension = np.exp(by_size - log_total)
    if odds_are_equal:
        mean_size = dimension @ np.arange(n_free + 1)
        return PriorMass(log_total, np.full(n_free, mean_size / max(n_free, 1)), dimension)

    # A backward pass. `after[m]` sums over the subsets of the later terms, given that m terms are in so far.
    inclusion = np.zeros(n_free)
    after = size_weights[: n_free + 1]
    for term in reversed(range(n_free)):
        inclusion[term] = np.exp(before[term] + log_odds[term] + after[1:] - log_total).sum()
        after = np.logaddexp(after[:-1], after[1:] + log_odds[term])
    return PriorMass(log_total, inclusion, dimension)
