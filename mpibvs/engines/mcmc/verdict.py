"""Whether a set of Gibbs chains may be trusted. Mixing needs evidence for it, and not only none against it.

The chains have mixed if they agree (split R-hat and effective sample size), if their models have made round trips to
the hottest temperature level and back, and if they have met each known mode about as often as it is due. What a mode is
due follows from the normalising constant, which is estimated here too. A chain is given as its `Gibbs.summary`.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpibvs.engine import Tree
from mpibvs.engines.mcmc.diagnostics import batch_error, indicator_r_hat
from mpibvs.engines.mcmc.modes import best_distinct
from mpibvs.engines.mcmc.trace import SCORE
from mpibvs.model.bitsets import unpack
from mpibvs.model.heap import Ranking

# All of these are round numbers, chosen by judgement.
MOST_R_HAT = 1.05
_FEWEST_EFFECTIVE = 100  # draws
_FEWEST_TRIPS = 10  # of all chains, at least half of which must have made one
# The normalising constant is left out unless its own error can be estimated, from
_FEWEST_HITS = 30  # so many visits to the reference sets,
_FEWEST_LATE_BATCHES = 8  # in a run of so many batches,
_MOST_LOG_SPREAD = 20  # where the chains' sets differ in mass by at most so many nats.
# A mode is missed if it was due
_MISSED_MASS = 0.002  # this part of the draws,
_MISSED_VISITS = 40  # and so many of them, too many to lack by chance,
_SHORTFALL = 8  # and was met this many times less often.


class Verdict(NamedTuple):
    frequency: np.ndarray  # [term] the part of the draws that include it
    frequency_error: np.ndarray  # [term]
    ess: np.ndarray  # [term] effective sample size
    r_hat: np.ndarray  # [term]
    disagreeing: np.ndarray  # [term] whether either of those fails
    inclusion_error: np.ndarray  # [term] of the mean conditional probability
    missed: np.ndarray  # [term] where a mode that the chains should have met differs from their best model
    round_trips: list[int] | None  # of each chain; None without tempering

    @property
    def lacks_trips(self) -> bool:
        trips = self.round_trips
        if trips is None:
            return False
        most_made_none = 2 * trips.count(0) > len(trips)
        return sum(trips) < _FEWEST_TRIPS or most_made_none

    @property
    def mixed(self) -> bool:
        return not (self.disagreeing.any() or self.missed.any() or self.lacks_trips)


def batch_sums(chains: list[Tree], name: str) -> np.ndarray:
    """That field of every chain's `Trace`, as [chain, batch, ...]."""
    return np.stack([chain["batches"][name] for chain in chains])


def probability_error(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The standard errors of probabilities, from sums by batch.

    None is below 1 / draws: a chain knows nothing of a region so small that it need not have met it.
    """
    return np.maximum(batch_error(sums, sizes), 1 / sizes.sum())


def normalising_constant(chains: list[Tree]) -> tuple[float, float] | None:
    """The log of the sum over all models, and its standard error.

    A set fixed early in a chain is visited later at the rate of its known mass over the unknown total.
    """
    if any(chain["reference_log_sum"] is None for chain in chains):
        return None
    sizes = batch_sums(chains, "sizes")
    batch_starts = np.cumsum(sizes[0]) - sizes[0]
    late = batch_starts >= chains[0]["reference_from"]
    hits = batch_sums(chains, "hits")[:, late]
    log_sums = np.array([chain["reference_log_sum"] for chain in chains])
    if hits.sum() < _FEWEST_HITS or np.ptp(log_sums) > _MOST_LOG_SPREAD or late.sum() < _FEWEST_LATE_BATCHES:
        return None
    # Each chain has its own set. Its hits are scaled to what the heaviest set would have had.
    scaled = (hits * np.exp(log_sums.max() - log_sums)[:, None])[..., None]
    rate = scaled.sum() / sizes[:, late].sum()
    error = max(float(batch_error(scaled, sizes[:, late])[0] / rate), 1 / float(hits.sum()))
    return float(log_sums.max() - math.log(rate)), error


def pooled_modes(chains: list[Tree]) -> Ranking:
    """The best modes that any of the tempered chains knows."""
    return best_distinct(*(Ranking(**chain["tempering"]["modes"]) for chain in chains))


def _log_mass_seen(chains: list[Tree], frequency: np.ndarray) -> float:
    """The log of the mass of the region that the chains cover, or else a generous bound on it.

    It is the mean score plus the entropy, and the entropy is at most that of independent terms.
    """
    constant = normalising_constant(chains)
    if constant is not None:
        return constant[0]
    chances = np.concatenate([frequency, 1 - frequency])
    chances = chances[chances > 0]
    scores = np.concatenate([chain["draw_values"][:, SCORE] for chain in chains])
    outside_entropy = max(chain["outer"]["entropy"] if "outer" in chain else 0 for chain in chains)
    return float(scores.mean() + scores.std() + outside_entropy - chances @ np.log(chances))


def falls_short(visits: Any, expected: Any, n_draws: float) -> Any:
    """Whether something that was due so many visits counts as missed. It takes numbers or arrays."""
    return (expected >= max(_MISSED_VISITS, _MISSED_MASS * n_draws)) & (visits < expected / _SHORTFALL)


def _missed(chains: list[Tree], modes: Ranking, frequency: np.ndarray, n_draws: float) -> np.ndarray:
    """The terms in which a missed mode differs from the chains' best model."""
    due = np.exp(np.minimum(modes.keys - _log_mass_seen(chains, frequency), 0)) * n_draws
    best = max(chains, key=lambda chain: chain["top_scores"][0])["top_models"][0]
    differing = np.zeros_like(best)
    # A wide table's draws have further words, for terms outside the core. Modes have no such terms.
    padded = np.pad(modes.models, ((0, 0), (0, len(best) - modes.models.shape[1])))
    for mode, expected in zip(padded, due, strict=True):
        if falls_short(0, expected, n_draws):  # so probable a model is among those whose visits a chain counts
            visits = sum(chain["visits"][(chain["top_models"] == mode).all(axis=1)].sum() for chain in chains)
            if falls_short(visits, expected, n_draws):
                differing |= mode ^ best
    return unpack(differing, len(frequency))


def indicators(
    included: np.ndarray, sizes: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The first five fields of a `Verdict`, from counts [chain, batch, term] and sizes [chain, batch]."""
    total = float(sizes.sum())
    frequency = included.sum(axis=(0, 1)) / total
    error = batch_error(included, sizes)
    ess = np.divide(frequency * (1 - frequency), error**2, out=np.full(len(error), total), where=error > 0)
    r_hat = indicator_r_hat(included, sizes)
    disagreeing = (r_hat > MOST_R_HAT) | (ess < _FEWEST_EFFECTIVE)
    return frequency, np.maximum(error, 1 / total), ess, r_hat, disagreeing


def judge(chains: list[Tree], modes: Ranking) -> Verdict:
    """The verdict on these chains, given the posterior's known modes."""
    sizes = batch_sums(chains, "sizes")
    frequency, frequency_error, ess, r_hat, disagreeing = indicators(batch_sums(chains, "included"), sizes)
    round_trips = [chain["tempering"]["round_trips"] for chain in chains] if "tempering" in chains[0] else None
    return Verdict(
        frequency,
        frequency_error,
        ess,
        r_hat,
        disagreeing,
        inclusion_error=probability_error(batch_sums(chains, "conditional"), sizes),
        missed=_missed(chains, modes, frequency, float(sizes.sum())),
        round_trips=round_trips,
    )
