"""`best`: the most probable models, proven so by branch and bound, without visiting all.

A model's *score* is the log of its Bayes factor times its prior probability. The search (`engines/search/`) drops a set
of models whose bound on the score is below the *pruning threshold*, which is the lowest score in the list so far.
A short pilot run of Gibbs sampling gives the first threshold. The list is *certified* if the search finished and
rounding is too small to have misled it.

The search does not give the posterior's normalising constant. With --gibbs that comes from a sampler's result, and the
models then have estimated probabilities.
"""

import math
import time
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpibvs.commands.analysis import Analysis, Place
from mpibvs.commands.plan import Plan
from mpibvs.engines.mcmc.gibbs import Gibbs
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.engines.search.job import BranchAndBound
from mpibvs.errors import ErrorCode, InputError
from mpibvs.model.bitsets import n_words, unpack
from mpibvs.model.collinearity import is_borderline
from mpibvs.model.heap import Ranking
from mpibvs.model.refit import refit
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import signals
from mpibvs.results.estimators.estimates import LN10, TIE_ROOM, WORST_ROUNDING, Estimates, Top
from mpibvs.results.record import Record
from mpibvs.settings import Best

# The pilot run. These are tuned or round values, which bear on the time and not on the answer.
_PILOT_FEWEST_TERMS = 30  # a smaller search is over before a good threshold would help
_PILOT_SWEEPS = 10**9  # so many that only the time ends it
_PILOT_UPDATES = 10_000  # of single terms, between two looks at the clock
_PILOT_MOST_SECONDS = 2.0
_PILOT_TIME_LIMIT_DIVISOR = 4  # it takes at most a quarter of the time that --time-limit leaves
_PILOT_SEARCH_DIVISOR = 1000  # it takes sqrt(top + offset) thousandths of the search's expected time
_PILOT_TOP_OFFSET = 64  # so that even a list of one model gets some time


class _Normaliser(NamedTuple):
    """The log of the sum over all models of Bayes factor times prior probability, as a sampler estimates it."""

    log_sum: float
    se: float


def _pilot_seconds(analysis: Analysis, job: BranchAndBound) -> float:
    worthwhile = job.rough_seconds() * math.sqrt(job.top + _PILOT_TOP_OFFSET) / _PILOT_SEARCH_DIVISOR
    allowed = (analysis.deadline - time.time()) / _PILOT_TIME_LIMIT_DIVISOR
    return min(worthwhile, _PILOT_MOST_SECONDS, allowed)


def _pilot_models(analysis: Analysis, job: BranchAndBound) -> Ranking:
    """Good models from a short Gibbs run, with their scores."""
    problem = job.problem
    if problem.n_terms < _PILOT_FEWEST_TERMS or problem.has_size_gaps:  # Gibbs cannot cross a size with no prior mass
        return Ranking(np.zeros(0), np.zeros((0, n_words(problem.n_terms)), np.uint64))
    recipe = Recipe("gibbs", _PILOT_SWEEPS, burn_in=0, top=job.top, swaps=True)
    chain = Gibbs(Context(problem), recipe, np.random.SeedSequence(0))
    chain.run(1)  # this may compile, so it comes before the clock starts

    end = time.time() + _pilot_seconds(analysis, job)
    sweeps = max(1, _PILOT_UPDATES // problem.n_terms)
    while chain.run(sweeps):
        if time.time() >= end or signals.received():
            break

    models = chain.best().models[: job.top]
    scores = refit(problem, unpack(models, problem.n_terms)).score
    is_possible = np.isfinite(scores)
    return Ranking(scores[is_possible], models[is_possible])


def _normaliser(analysis: Analysis, settings: Best) -> _Normaliser | None:
    """From the result given to --gibbs, if there is one."""
    if settings.gibbs is None:
        return None
    facts = analysis.companion("--gibbs", settings.gibbs).facts
    if facts.get("log_sum") is None:
        raise InputError(
            "The result given to --gibbs has no normalising constant. Give one of a longer `sample --method gibbs`.",
            code=ErrorCode.ABSENT,
        )
    if facts.get("mixed") is False:
        text = "The chains of the --gibbs result had not mixed, so do not trust the estimated probabilities."
        analysis.tell([Note(NoteCode.MIXING, text)])
    return _Normaliser(facts["log_sum"], facts["log_sum_se"] or 0.0)


def _add_proof(found: Estimates, top: Top, ceiling: float | None, breaches: int) -> None:
    """Say how much of the list is proven.

    `ceiling` bounds the scores of the models not yet seen, if there are any. `breaches` counts the fits that fell
    outside the margin which the search allows for rounding.
    """
    is_precise = top.fits.rounding.max() < WORST_ROUNDING
    is_sound = not breaches and is_precise and not is_borderline(found.study.problem)
    found.facts["certified"] = bool(is_sound and ceiling is None)
    if not is_sound:
        text = (
            "The list is not certified: rounding on these data is too large for the proof to be trusted. "
            "Centre the variables before taking powers, or drop nearly collinear columns."
        )
        found.notes.append(Note(NoteCode.PRECISION, text))
    elif ceiling is not None:
        _add_partial_proof(found, top.fits.score, ceiling)


def _add_partial_proof(found: Estimates, scores: np.ndarray, ceiling: float) -> None:
    """Of a search that stopped early, the models above the ceiling are proven all the same."""
    log10_unseen_odds = max(ceiling - scores[0], 0.0) / LN10
    n_proven = int((scores > ceiling).sum())
    found.facts |= {"log10_unseen_odds": log10_unseen_odds, "proven_ranks": n_proven}
    if n_proven:
        verdict = f"The first {n_proven} are proven."
    else:
        verdict = f"An unseen model could be up to 10^{log10_unseen_odds:.2f} times as probable as the best."
    text = f"The search stopped early, so these are the best models found and the list is not certified. {verdict}"
    found.notes.append(Note(NoteCode.UNFINISHED, text))


def _add_probabilities(found: Estimates, top: Top, normaliser: _Normaliser) -> None:
    """The scores are exact, so by the delta method each probability has the relative error of the normaliser."""
    probability = np.exp(top.fits.score - normaliser.log_sum).clip(0, 1)
    found.arrays |= {"top_probability": probability, "top_probability_se": probability * normaliser.se}
    found.facts["top_mass"] = min(float(probability.sum()), 1.0)


def run_best(plan: Plan[Best], place: Place) -> Record:
    """Search for the top models, and say how far the list is proven."""
    settings = plan.settings
    analysis = Analysis(plan, place)
    problem = analysis.study.problem
    analysis.check_search("use `sample`")
    normaliser = _normaliser(analysis, settings)
    identity = {"top": settings.top, **analysis.saturated_models()}
    job, state = analysis.resume(BranchAndBound(problem, settings.top, -math.inf, TIE_ROOM), identity)

    pilot = _pilot_models(analysis, job)
    threshold = job.threshold_from(pilot.keys)
    if state.finished:
        threshold = max(threshold, job.threshold_from(state.finished["top"]["keys"]))
    job = replace(job, threshold=threshold)
    if settings.dry_run:
        return analysis.dry_run(job, state)

    ending = analysis.execute(job, state)
    ranking = ending.outcome.top
    if ending.stopped:  # a search that finishes meets the pilot's models again
        ranking = ranking.merge(pilot, 2 * (job.top + job.room))  # with room for both lists, which may overlap
        if not len(ranking.keys):
            raise analysis.stop_error(ending, None)

    models, first_places = np.unique(ranking.models, axis=0, return_index=True)
    found = Estimates(analysis.study, facts={"n_models": analysis.study.n_models, "nodes": int(ending.done)})
    top = found.add_top(unpack(models, problem.n_terms), ranking.keys[first_places], settings.top)
    ceiling = job.ceiling(ending.pending) if ending.stopped else None
    _add_proof(found, top, ceiling, ending.outcome.breaches)
    if normaliser is not None:
        _add_probabilities(found, top, normaliser)
    return analysis.finish_early("best", found, ending)
