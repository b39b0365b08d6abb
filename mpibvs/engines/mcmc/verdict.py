"""Whether a set of Gibbs chains may be trusted. Mixing needs evidence for it, and not only none against it."""

import math
from typing import Any, NamedTuple

import numpy as np

from mpibvs.engine import Tree
from mpibvs.engines.mcmc.diagnostics import batch_error, indicator_r_hat
from mpibvs.engines.mcmc.modes import best_distinct
from mpibvs.engines.mcmc.trace import SCORE
from mpibvs.model.bitsets import unpack
from mpibvs.model.heap import Ranking

MOST_R_HAT, _FEWEST_EFFECTIVE = 1.05, 100
_FEWEST_TRIPS = 10  # of all chains, at least half of which must have made one
_FEWEST_HITS = 30
_MISSED_MASS, _MISSED_VISITS, _SHORTFALL = 0.002, 40, 8  # a mode due this much, and met this many times less often


class Verdict(NamedTuple):
    frequency: np.ndarray
    frequency_error: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    disagreeing: np.ndarray  # [term]
    inclusion_error: np.ndarray
    missed: np.ndarray  # [term] where a mode that the chains should have met differs from their best model
    round_trips: list[int] | None  # of each chain; None without tempering

    @property
    def lacks_trips(self) -> bool:
        trips = self.round_trips
        return trips is not None and (sum(trips) < _FEWEST_TRIPS or 2 * trips.count(0) > len(trips))

    @property
    def mixed(self) -> bool:
        return not (self.disagreeing.any() or self.missed.any() or self.lacks_trips)


def batch_sums(chains: list[Tree], name: str) -> np.ndarray:
    return np.stack([chain["batches"][name] for chain in chains])


def probability_error(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Never below one draw's share: a chain knows nothing of a region so small that it need not have met it."""
    return np.maximum(batch_error(sums, sizes), 1 / sizes.sum())


def normalising_constant(chains: list[Tree]) -> tuple[float, float] | None:
    """The log of the sum over all models, and its standard error.

    A set fixed early in a chain is visited later at the rate of its known mass over the unknown total.
    """
    if any(chain["reference_log_sum"] is None for chain in chains):
        return None
    sizes = batch_sums(chains, "sizes")
    late = np.cumsum(sizes[0]) - sizes[0] >= chains[0]["reference_from"]
    hits, log_sums = batch_sums(chains, "hits")[:, late], np.array([chain["reference_log_sum"] for chain in chains])
    if hits.sum() < _FEWEST_HITS or np.ptp(log_sums) > 20 or late.sum() < 8:
        return None
    scaled = (hits * np.exp(log_sums.max() - log_sums)[:, None])[..., None]
    rate = scaled.sum() / sizes[:, late].sum()
    error = max(float(batch_error(scaled, sizes[:, late])[0] / rate), 1 / float(hits.sum()))
    return float(log_sums.max() - math.log(rate)), error


def pooled_modes(chains: list[Tree]) -> Ranking:
    return best_distinct(*(Ranking(**chain["tempering"]["modes"]) for chain in chains))


def _log_mass_seen(chains: list[Tree], frequency: np.ndarray) -> float:
    """Of the region that the chains cover. It is the mean score plus the entropy, which independence bounds."""
    if (constant := normalising_constant(chains)) is not None:
        return constant[0]
    shares = np.concatenate([frequency, 1 - frequency])
    scores = np.concatenate([chain["draw_values"][:, SCORE] for chain in chains])
    outer = max(chain["outer"]["entropy"] if "outer" in chain else 0 for chain in chains)
    return float(scores.mean() + scores.std() + outer - shares[shares > 0] @ np.log(shares[shares > 0]))


def falls_short(visits: Any, expected: Any, n_draws: float) -> Any:
    return (expected >= max(_MISSED_VISITS, _MISSED_MASS * n_draws)) & (visits < expected / _SHORTFALL)


def _missed(chains: list[Tree], modes: Ranking, frequency: np.ndarray, n_draws: float) -> np.ndarray:
    due = np.exp(np.minimum(modes.keys - _log_mass_seen(chains, frequency), 0)) * n_draws
    best = max(chains, key=lambda chain: chain["top_scores"][0])["top_models"][0]
    differing = np.zeros_like(best)
    # A model this probable is among those whose visits a chain counts.
    padded = np.pad(modes.models, ((0, 0), (0, len(best) - modes.models.shape[1])))  # modes have no outer terms
    for mode, expected in zip(padded, due, strict=True):
        if falls_short(0, expected, n_draws):
            visits = sum(chain["visits"][(chain["top_models"] == mode).all(axis=1)].sum() for chain in chains)
            if falls_short(visits, expected, n_draws):
                differing |= mode ^ best
    return unpack(differing, len(frequency))


def indicators(
    included: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first parts of a `Verdict`, from sums by batch."""
    total = float(sizes.sum())
    frequency, error = included.sum(axis=(0, 1)) / total, batch_error(included, sizes)
    ess = np.divide(frequency * (1 - frequency), error**2, out=np.full(len(error), total), where=error > 0)
    r_hat = indicator_r_hat(included, sizes)
    return frequency, np.maximum(error, 1 / total), ess, r_hat, (r_hat > MOST_R_HAT) | (ess < _FEWEST_EFFECTIVE)


def judge(chains: list[Tree], modes: Ranking) -> Verdict:
    sizes = batch_sums(chains, "sizes")
    parts = indicators(batch_sums(chains, "included"), sizes)
    return Verdict(
        *parts,
        probability_error(batch_sums(chains, "conditional"), sizes),
        _missed(chains, modes, parts[0], float(sizes.sum())),
        [chain["tempering"]["round_trips"] for chain in chains] if "tempering" in chains[0] else None,
    )
