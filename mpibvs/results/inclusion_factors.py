"""The inclusion Bayes factor of each term: its posterior odds over its prior odds, or a bound on that."""

from typing import NamedTuple

import numpy as np

from mpibvs.results.record import Record

DIFFERENCE_ROUNDING = 1e-9  # a smaller probability is not known from its complement
_LARGEST = 100.0  # log10
UNDERFLOW = 1e-150  # the vector kernel rounds smaller weights up, so what is left of them means zero
_ERRORS = 3  # a sampler's probability within so many standard errors of 0 or 1 gives only a bound
_TIGHT = 0.02  # log10: proven bounds that are closer count as the value


class InclusionFactors(NamedTuple):
    log10: np.ndarray  # NaN where nothing is known
    side: np.ndarray  # 1 for a lower bound, -1 for an upper one, 0 for the value

    @property
    def bounds(self) -> list[str]:
        return [("", "lower", "upper")[side] for side in self.side]


def _log10_odds(chance: np.ndarray, complement: np.ndarray | None = None) -> np.ndarray:
    return np.log10(chance) - np.log10(1 - chance if complement is None else complement)


def _posterior_odds(result: Record) -> InclusionFactors:
    arrays, chance = result.held_arrays, result.array("inclusion")
    if "inclusion_se" in arrays:
        reach = _ERRORS * np.maximum(
            result.array("inclusion_se"), 1 / (result.facts["iterations"] * result.facts["replicates"])
        )
        low, high, loose = chance - reach, chance + reach, np.minimum(chance, 1 - chance) < reach
    elif result.facts.get("skipped_mass"):
        low, high = arrays["inclusion_bounds"].T
        loose = ~(_log10_odds(high) - _log10_odds(low) < _TIGHT)
    else:
        complement, floor = (
            arrays.get("exclusion", 1 - chance),
            result.facts.get("exclusion_floor", DIFFERENCE_ROUNDING),
        )
        side = (complement < floor).astype(int) - (chance < UNDERFLOW)
        return InclusionFactors(_log10_odds(np.maximum(chance, UNDERFLOW), np.maximum(complement, floor)), side)
    side = np.where(chance > 0.5, 1, -1) * loose
    return InclusionFactors(_log10_odds(np.choose(side + 1, [high, chance, low])), side)


def inclusion_factors(result: Record) -> InclusionFactors | None:
    """None without the prior odds, or for renormalised estimates, whose bias has no bound."""
    if "prior_inclusion" not in result.held_arrays or result.facts.get("exhausted") is False:
        return None
    prior = result.array("prior_inclusion")
    with np.errstate(all="ignore"):
        odds, side = _posterior_odds(result)
        factors = odds - _log10_odds(prior)
    known = np.isfinite(factors) & (prior < 1 - 1e-12)
    side = np.where(np.abs(factors) > _LARGEST, np.sign(factors), side)
    return InclusionFactors(
        np.where(known, factors.clip(-_LARGEST, _LARGEST), np.nan), np.where(known, side, 0).astype(int)
    )
