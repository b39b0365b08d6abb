"""`best`."""

import math
import time
from dataclasses import replace

import numpy as np

from mpibvs.commands.analysis import Analysis, Place
from mpibvs.commands.plan import Plan
from mpibvs.engines.mcmc.gibbs import Gibbs
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.engines.search.job import BranchAndBound
from mpibvs.errors import InputError
from mpibvs.model.bitsets import n_words, unpack
from mpibvs.model.heap import Ranking
from mpibvs.model.reduction import is_borderline
from mpibvs.model.refit import refit
from mpibvs.parallel import signals
from mpibvs.results.estimators.estimates import LN10, TIE_ROOM, WORST_ROUNDING, Estimates, Top
from mpibvs.results.record import Record
from mpibvs.settings import Best

_FEWEST_TO_SCOUT = 30  # terms; a smaller search is over before a good bar would help


def _scout(analysis: Analysis, job: BranchAndBound) -> Ranking:
    """Good models from a short Gibbs run. They set the first bar, and so bear on the time and not on the answer."""
    problem = job.problem
    if problem.n_terms < _FEWEST_TO_SCOUT or problem.has_size_gaps:
        return Ranking(np.zeros(0), np.zeros((0, n_words(problem.n_terms)), np.uint64))
    recipe = Recipe("gibbs", 10**9, 0, top=job.top, swaps=True)
    chain = Gibbs(Context(problem), recipe, np.random.SeedSequence(0))
    chain.run(1)
    end = time.time() + min(
        job.rough_seconds() * math.sqrt(job.top + 64) / 1000, 2.0, (analysis.deadline - time.time()) / 4
    )
    while chain.run(max(1, 10_000 // problem.n_terms)) and time.time() < end and not signals.received():
        pass
    models = chain.best().models[: job.top]
    scores = refit(problem, unpack(models, problem.n_terms)).score
    return Ranking(scores[np.isfinite(scores)], models[np.isfinite(scores)])


def _normaliser(analysis: Analysis, settings: Best) -> tuple[float, float] | None:
    if settings.gibbs is None:
        return None
    facts = analysis.companion("--gibbs", settings.gibbs).facts
    if facts.get("log_sum") is None:
        raise InputError(
            "The result given to --gibbs has no normalising constant. Give one of a longer `sample --method gibbs`."
        )
    if facts.get("mixed") is False:
        analysis.tell(["The chains of the --gibbs result had not mixed, so do not trust the estimated probabilities."])
    return facts["log_sum"], facts["log_sum_se"] or 0.0


def _add_proof(found: Estimates, top: Top, ceiling: float | None, breaches: int) -> None:
    """`ceiling` bounds the scores of the models not yet seen, if there are any."""
    sound = not breaches and top.fits.rounding.max() < WORST_ROUNDING and not is_borderline(found.study.problem)
    found.facts["certified"] = bool(sound and ceiling is None)
    if not sound:
        found.notes.append(
            "The list is not certified: rounding on these data is too large for the proof to be trusted. "
            "Centre the variables before taking powers, or drop nearly dependent columns."
        )
    elif ceiling is not None:
        gap, proven = max(ceiling - top.fits.score[0], 0.0) / LN10, int((top.fits.score > ceiling).sum())
        found.facts |= {"log10_unseen_odds": gap, "proven_ranks": proven}
        verdict = (
            f"The first {proven} are proven."
            if proven
            else f"An unseen model could be up to 10^{gap:.2f} times as probable as the best."
        )
        found.notes.append(
            f"The search stopped early, so these are the best models found and the list is not certified. {verdict}"
        )


def run_best(plan: Plan[Best], place: Place) -> Record:
    settings = plan.settings
    analysis = Analysis(plan, place)
    problem = analysis.study.problem
    analysis.check_search("use `sample`")
    normaliser = _normaliser(analysis, settings)
    identity = {"top": settings.top, **analysis.saturated_models()}
    job, state = analysis.resume(BranchAndBound(problem, settings.top, -math.inf, TIE_ROOM), identity)
    scouted = _scout(analysis, job)
    known = [scouted.keys, *([state.finished["top"]["keys"]] if state.finished else [])]
    job = replace(job, threshold=max(map(job.threshold_from, known)))
    if settings.dry_run:
        return analysis.dry_run(job, state)
    ending = analysis.execute(job, state)
    # The search meets every scouted model again if it finishes, so they matter only if it does not.
    pooled = ending.outcome.top.merge(scouted, 2 * (job.top + job.room)) if ending.stopped else ending.outcome.top
    if ending.stopped and not len(pooled.keys):
        raise analysis.stop_error(ending, None)
    models, first = np.unique(pooled.models, axis=0, return_index=True)
    found = Estimates(analysis.study, facts={"n_models": analysis.study.n_models, "nodes": int(ending.done)})
    top = found.add_top(unpack(models, problem.n_terms), pooled.keys[first], settings.top)
    _add_proof(found, top, job.ceiling(ending.pending) if ending.stopped else None, ending.outcome.breaches)
    if normaliser is not None:
        probability = np.exp(top.fits.score - normaliser[0]).clip(0, 1)
        found.arrays |= {"top_probability": probability, "top_probability_se": probability * normaliser[1]}
        found.facts["top_mass"] = min(float(probability.sum()), 1.0)
    return analysis.finish_early("best", found, ending)
