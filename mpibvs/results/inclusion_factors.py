"""The inclusion Bayes factor of each term: its posterior odds of being in the model over its prior odds.

The odds of a probability near 0 or 1 are ruled by its error. So where rounding, Monte Carlo error or skipped models
leave them in doubt, the factor is only a bound: the end of the plausible range that is nearer to even odds.

`result.array` gives an array over all the candidates. `held_arrays` has the same for an enumeration, but may leave out
most terms of a wide table.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.results.record import Record

DIFFERENCE_ROUNDING = 1e-9  # a smaller probability is not known from its complement

_LARGEST = 100.0  # log10. A factor beyond this round number is shown as a bound
# The vector kernels round a weight up to 2^-800, about 1e-241. A probability below this round number, which is well
# above that, may be made of such weights alone, and so counts as zero.
UNDERFLOW = 1e-150
_ERRORS = 3  # a sampler's probability within so many standard errors of 0 or 1 gives only a bound
_TIGHT = 0.02  # log10: proven bounds that are closer count as the value
_CERTAIN = 1 - 1e-12  # a prior probability that is 1 but for rounding, and so has no odds


class InclusionFactors(NamedTuple):
    """Each has an entry for each candidate term."""

    log10: np.ndarray  # NaN where nothing is known
    side: np.ndarray  # 1 for a lower bound, -1 for an upper one, 0 for the value

    @property
    def bounds(self) -> list[str]:
        return [("", "lower", "upper")[side] for side in self.side]


def _log10_odds(chance: np.ndarray, complement: np.ndarray | None = None) -> np.ndarray:
    return np.log10(chance) - np.log10(1 - chance if complement is None else complement)


def _sampled_odds(result: Record, inclusion: np.ndarray) -> InclusionFactors:
    """No standard error counts as less than the weight of one sweep, which is one iteration of one chain."""
    n_sweeps = result.facts["iterations"] * result.facts["replicates"]
    margin = _ERRORS * np.maximum(result.array("inclusion_se"), 1 / n_sweeps)
    is_loose = np.minimum(inclusion, 1 - inclusion) < margin
    return _odds_or_bound(inclusion, inclusion - margin, inclusion + margin, is_loose)


def _bounded_odds(result: Record, inclusion: np.ndarray) -> InclusionFactors:
    """From the proven bounds of an enumeration that skipped models."""
    low, high = result.held_arrays["inclusion_bounds"].T
    is_tight = _log10_odds(high) - _log10_odds(low) < _TIGHT
    return _odds_or_bound(inclusion, low, high, ~is_tight)


def _odds_or_bound(inclusion: np.ndarray, low: np.ndarray, high: np.ndarray, is_loose: np.ndarray) -> InclusionFactors:
    """Where the range is loose, a probable term gets its low end and an improbable one its high end."""
    side = np.where(is_loose, np.where(inclusion > 0.5, 1, -1), 0)
    return InclusionFactors(_log10_odds(np.choose(side + 1, [high, inclusion, low])), side)


def _exact_odds(result: Record, inclusion: np.ndarray) -> InclusionFactors:
    """An enumeration sums the probability of exclusion on its own, which is accurate down to a floor."""
    exclusion = result.held_arrays.get("exclusion", 1 - inclusion)
    floor = result.facts.get("exclusion_floor", DIFFERENCE_ROUNDING)
    side = (exclusion < floor).astype(int) - (inclusion < UNDERFLOW)
    return InclusionFactors(_log10_odds(np.maximum(inclusion, UNDERFLOW), np.maximum(exclusion, floor)), side)


def _posterior_odds(result: Record) -> InclusionFactors:
    inclusion = result.array("inclusion")
    if "inclusion_se" in result.held_arrays:
        return _sampled_odds(result, inclusion)
    if result.facts.get("skipped_mass"):
        return _bounded_odds(result, inclusion)
    return _exact_odds(result, inclusion)


def inclusion_factors(result: Record) -> InclusionFactors | None:
    """None without the prior odds, or for renormalised estimates, whose bias has no bound.

    Only the samplers that renormalise over the models seen have the fact `exhausted`: whether they saw every model.
    """
    if "prior_inclusion" not in result.held_arrays or result.facts.get("exhausted") is False:
        return None
    prior = result.array("prior_inclusion")
    with np.errstate(all="ignore"):
        odds, side = _posterior_odds(result)
        factors = odds - _log10_odds(prior)
    known = np.isfinite(factors) & (prior < _CERTAIN)
    side = np.where(np.abs(factors) > _LARGEST, np.sign(factors), side)
    factors = factors.clip(-_LARGEST, _LARGEST)
    return InclusionFactors(np.where(known, factors, np.nan), np.where(known, side, 0).astype(int))
