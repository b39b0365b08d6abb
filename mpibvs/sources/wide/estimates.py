"""A result's estimates, from the finished chains of a wide table.

Every candidate gets an inclusion probability and its standard error. The chains give those of the *core*, the part of
the candidates whose cross-products are kept, and `inclusion.py` the rest. Two smaller sets of terms get more:

- The *tracked* terms get the diagnostics of their frequencies in the draws.
- The *held* terms, which are among those, get all that a term of an ordinary table does. They are the core, the other
  probable terms, and any that a stored model uses. The chains are restated in them, and then treated as any others.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import coo_array

from mpibvs import limits
from mpibvs.data.design.copies import pooled
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.verdict import Verdict, batch_sums, indicators, judge, pooled_modes
from mpibvs.engines.mcmc.wide.projection import Scans
from mpibvs.engines.samplers.job import Sampling
from mpibvs.engines.samplers.sampler import renormalised
from mpibvs.likelihoods.study import Study
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.estimators.from_replicates import Marginals, paper_error, sample_estimates, unseen_effects
from mpibvs.results.held import Embedding
from mpibvs.sources.wide.inclusion import NOTABLE, OutsideEstimates, estimate_outside
from mpibvs.sources.wide.recorded_models import RecordReader, shortened

_MOST_NOTABLE = 500  # terms that are held for their probability alone. A round guess, to bound a result's size
_BATCHES = 32  # of each chain's draws, for standard errors by batch means
_AT_THE_LIMIT = 1e-4  # a probability of the largest size that is worth a warning. A round guess


class Whole(NamedTuple):
    """What the analysis knows of all the candidates."""

    study_of: Callable[[np.ndarray], Study]  # of some of them
    scans: Scans
    copies: np.ndarray  # [candidate] the first whose column equals its own. Copies share one estimate
    chances: np.ndarray  # [candidate] a guess at its inclusion, from before the run
    most: int | None  # the size at which models stop, unless the user set it


class _Tracked(NamedTuple):
    """The diagnostics of some terms' frequencies. The last five fields are [term], and as in a `Verdict`."""

    terms: np.ndarray  # rising
    by_chain: np.ndarray  # [chain, term] the frequencies
    frequency: np.ndarray
    frequency_error: np.ndarray
    ess: np.ndarray
    r_hat: np.ndarray
    disagreeing: np.ndarray

    def verdict(self, held: np.ndarray, errors: np.ndarray, missed: np.ndarray, of_core: Verdict) -> Verdict:
        """The verdict on the held terms. `errors` and `missed` are [candidate]."""
        places = np.searchsorted(self.terms, held)
        return of_core._replace(
            frequency=self.frequency[places],
            frequency_error=self.frequency_error[places],
            ess=self.ess[places],
            r_hat=self.r_hat[places],
            disagreeing=self.disagreeing[places],
            inclusion_error=errors[held],
            missed=missed[held],
        )


def _track(reader: RecordReader, chains: list[Tree], terms: np.ndarray, of_core: Verdict) -> _Tracked:
    """Count these terms in batches of the draws. The core keeps its own verdict, which rests on every iteration."""
    length = len(chains[0]["draws"])
    batch_of_draw = np.arange(length) * min(_BATCHES, length) // length
    sizes = np.tile(np.bincount(batch_of_draw).astype(float), (len(chains), 1))  # [chain, batch]
    counts = np.zeros((*sizes.shape, len(terms)))
    for own, chain in zip(counts, chains, strict=True):
        draws, places = reader.places(terms, chain["draws"])
        np.add.at(own, (batch_of_draw[draws], places), 1)

    diagnostics = indicators(counts, sizes)
    core_places = np.searchsorted(terms, reader.core)
    for ours, cores in zip(diagnostics, of_core, strict=False):
        ours[core_places] = cores
    return _Tracked(terms, counts.sum(axis=1) / length, *diagnostics)


def _held_terms(
    reader: RecordReader, short_chains: list[Tree], inclusion: np.ndarray, outside: OutsideEstimates
) -> np.ndarray:
    """The core, the terms that are probable by either estimate, and those that the stored models use."""
    if_missed = np.where(outside.is_missed, outside.conditional, 0)
    ranking = np.maximum.reduce([inclusion, outside.frequency, if_missed])
    ranking[reader.core] = 0
    n_notable = min((ranking > NOTABLE).sum(), _MOST_NOTABLE)
    notable = np.argsort(-ranking, kind="stable")[:n_notable]
    used = reader.used_outside([chain[name] for chain in short_chains for name in ("draws", "top_models")])
    return np.unique(np.concatenate([reader.core, notable, used]))


def _restated(reader: RecordReader, chain: Tree, held: np.ndarray, study: Study) -> Tree:
    """A chain as if it had run on the held terms alone, whose study this is."""
    top_models = reader.packed(held, chain["top_models"])
    return chain | {
        "draws": reader.packed(held, chain["draws"]),
        "top_models": top_models,
        "renormalised": renormalised(study.problem, top_models, chain["top_scores"], moments=False, joint=False),
    }


def _joint_inclusion(reader: RecordReader, chains: list[Tree], held: np.ndarray) -> np.ndarray:
    """Return [held term, held term]: the fraction of the draws that have both."""
    draws = np.concatenate([chain["draws"] for chain in chains])
    rows, places = reader.places(held, draws)
    included = coo_array((np.ones(len(rows)), (rows, places)), (len(draws), len(held))).tocsr()
    return (included.T @ included).toarray() / len(draws)


def _add_diagnostics(found: Estimates, tracked: _Tracked, n_iterations: float) -> None:
    """Report them for every candidate, all of which must be tracked."""
    found.candidate_arrays |= {
        "frequency": tracked.frequency,
        "frequency_mcse": tracked.frequency_error,
        "ess": tracked.ess,
        "r_hat": tracked.r_hat,
        "frequency_se": paper_error(tracked.frequency, n_iterations),
    }


def _add_coefficient_errors(found: Estimates, study: Study) -> None:
    """Where every candidate's coefficient is reported, one that is not held has the error of an effect never drawn."""
    if study.whole is None or "coefficient_se" not in found.arrays:
        return
    embedding = Embedding.among_candidates(study.design)
    known = embedding.spread(found.arrays["coefficient_se"], ("coefficient",), -1)
    unseen = unseen_effects(found, study.whole.design) / found.arrays["draw_log10_score"].size
    found.candidate_arrays["coefficient_se"] = np.where(known < 0, unseen, known)


def _check_room(found: Estimates, chains: list[Tree], most: int | None) -> None:
    """Warn if a limit that the user did not set kept the models small."""
    if most is not None and found.arrays["dimension"][most] > _AT_THE_LIMIT:
        cure = "No flag allows larger ones."
        if most < limits.MAX_WIDE_SIZE:
            cure = f"Give --max-size {min(2 * most, limits.MAX_WIDE_SIZE)} to see."
        found.unsettle(
            f"Models reach the limit of {most} terms, and the data may want more. {cure} "
            "A sparser --model-prior helps only if most of those terms are noise."
        )
    elif any(chain["outer"]["refused"] for chain in chains):
        found.unsettle(
            "Models hold more weak terms than there was room for, so they may be too small. Give a sparser "
            "--model-prior, or a smaller --max-size."
        )


def wide_estimates(whole: Whole, chains: list[Tree], job: Sampling, top: int, n_draws: int | None) -> Estimates:
    """Make the estimates, with `top` best models. `n_draws` is the number of draws to store, if the user gave one."""
    assert job.outside is not None
    core = job.outside.core
    reader = RecordReader(core)
    n_candidates = len(whole.copies)
    batch_sizes = batch_sums(chains, "sizes")  # [chain, batch]
    n_iterations = batch_sizes.sum()
    modes = pooled_modes(chains) if job.recipes[0].tempering else job.context().modes

    # Every candidate's inclusion.
    of_core = judge(chains, modes)
    core_by_chain = batch_sums(chains, "conditional").sum(axis=1) / batch_sizes[0].sum()
    outside = estimate_outside(whole.scans, reader, chains, whole.chances)
    inclusion = outside.inclusion
    inclusion[core] = core_by_chain.mean(axis=0)
    inclusion = pooled(inclusion, whole.copies)

    # The held and the tracked terms.
    short_chains = shortened(reader, chains, n_draws)
    held = _held_terms(reader, short_chains, inclusion, outside)
    tracks_all = n_candidates <= limits.MAX_COLUMNS  # it could be read as an ordinary table, which reports them all
    is_tracked = np.full(n_candidates, True) if tracks_all else outside.is_counted & (outside.frequency > 0)
    tracked = _track(reader, chains, np.union1d(held, np.flatnonzero(is_tracked)), of_core)

    # Every candidate's standard error, which is at least what one iteration weighs.
    frequency_errors = np.zeros(n_candidates)
    frequency_errors[tracked.terms] = tracked.frequency_error
    errors = outside.errors(frequency_errors, inclusion, job.problem.is_surrogate)
    errors[core] = of_core.inclusion_error
    errors = np.maximum(pooled(errors, whole.copies), 1 / n_iterations)
    missed = outside.is_missed.copy()
    missed[core] = of_core.missed

    # The held terms, as for an ordinary table.
    study = whole.study_of(held)
    by_chain = tracked.by_chain[:, np.searchsorted(tracked.terms, held)]
    by_chain[:, np.searchsorted(held, core)] = core_by_chain
    marginals = Marginals(
        inclusion[held],
        by_chain,
        _joint_inclusion(reader, chains, held),
        tracked.verdict(held, errors, missed, of_core),
        modes._replace(models=reader.packed(held, modes.models)),
    )
    restated = [_restated(reader, chain, held, study) for chain in short_chains]
    found = sample_estimates(study, restated, job, top, marginals)

    found.candidate_arrays |= {"inclusion": inclusion.clip(0, 1), "inclusion_se": errors}
    if tracks_all:
        _add_diagnostics(found, tracked, n_iterations)
    _add_coefficient_errors(found, study)
    _check_room(found, chains, whole.most)
    return found
