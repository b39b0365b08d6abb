"""`exact`: the posterior from a sum over all models. This file sets up the job, in one of three ways.

- Plain enumeration (`engines/enumeration/`) visits every model and gives a *tally*: raw sums, and the best models.
- With --shard I/N it visits one part of them, and stores the tally as it is, for `merge` to join.
- With --tolerance (`engines/search/`) it skips sets of models that are proven to hold little of the posterior, and the
  result has bounds for what they could change.
"""

import dataclasses
import math
from typing import Any

from mpibvs import limits
from mpibvs.commands.analysis import Analysis, Place, is_small_enough_to_search
from mpibvs.commands.capabilities import BEST_WITH_G_PRIOR, TOLERANCE
from mpibvs.commands.plan import Plan
from mpibvs.engines.enumeration.job import MOST_AVERAGED, Enumeration
from mpibvs.engines.enumeration.ordering import walk_order
from mpibvs.engines.enumeration.ranges import Indexing, subsets
from mpibvs.engines.enumeration.tally import Tally
from mpibvs.engines.search.skipping import Skipping
from mpibvs.errors import ErrorCode, InputError
from mpibvs.model.problem import Problem
from mpibvs.report.progress import SKIPPING_CURE
from mpibvs.results.draws import USUAL_DRAWS
from mpibvs.results.estimators.estimates import TIE_ROOM, Estimates
from mpibvs.results.estimators.from_skipping import bounded_estimates
from mpibvs.results.estimators.from_tally import exact_estimates
from mpibvs.results.record import Record
from mpibvs.settings import Exact
from mpibvs.storage import flatten


def _can_search(plan: Plan[Exact], problem: Problem) -> bool:
    """Whether `best` takes this problem."""
    has_bounds = problem.prior.name == "bic" or BEST_WITH_G_PRIOR.suits_likelihood(plan.likelihood)
    return has_bounds and is_small_enough_to_search(problem)


def _can_skip(plan: Plan[Exact], problem: Problem) -> bool:
    """Whether --tolerance could be added to this command."""
    return TOLERANCE.suits_likelihood(plan.likelihood) and plan.settings.shard is None and _can_search(plan, problem)


def _too_many(plan: Plan[Exact], problem: Problem, count: int) -> InputError:
    """The refusal of so many models. It names only the cures that this problem allows."""
    sentences = [
        f"{problem.n_terms} terms make about 10^{math.log10(count):.0f} models, which no computer can enumerate.",
        "Use `mpibvs sample` for inclusion probabilities with error bars.",
    ]
    if _can_search(plan, problem):
        sentences.append("`mpibvs best` seeks the proven top models.")
    if _can_skip(plan, problem):
        sentences.append("--tolerance 0.001 skips the models that are proven not to matter.")
    size = 1  # the largest at which the run takes about a minute
    while subsets(problem.n_terms, size + 1) <= plan.likelihood.models_a_minute:
        size += 1
    sentences.append(f"--max-size {size} leaves few enough, if you believe that no more terms than that matter.")
    return InputError(" ".join(sentences), code=ErrorCode.TOO_LARGE)


def _count_models(analysis: Analysis) -> int:
    """Those that the prior allows, or where that is unknown, all up to the largest size."""
    if analysis.study.n_models:
        return analysis.study.n_models
    problem = analysis.study.problem
    return Indexing(problem.n_terms, problem.max_size, 0).before(1 << problem.n_terms)


def _enumeration(analysis: Analysis, plan: Plan[Exact]) -> Enumeration:
    """The job that visits every model, or every model of one shard."""
    settings = plan.settings
    problem = analysis.study.problem
    n_models = _count_models(analysis)
    if n_models > limits.MAX_MODELS and settings.tolerance is None:
        raise _too_many(plan, problem, n_models)
    draws = USUAL_DRAWS if settings.draws is None else settings.draws
    analysis.check_table("draws", draws)
    job = Enumeration(
        problem,
        order=tuple(walk_order(problem).tolist()),
        n_models=n_models,
        top=min(settings.top + TIE_ROOM, n_models),
        draws=draws,
        moments=False,
        seed=settings.seed or 0,
        shard=plan.shard,
    )
    moments = job.coefficients_are_cheap() if settings.coefficients is None else settings.coefficients
    return dataclasses.replace(job, moments=moments)


def _run_skipping(analysis: Analysis, settings: Exact, whole: Enumeration, tolerance: float) -> Record:
    """Visit those models of the `whole` enumeration that matter. A run that is stopped still has bounds."""
    analysis.check_search("use `sample` without --tolerance")
    moments = settings.coefficients
    if moments is None:
        moments = whole.problem.n_columns <= MOST_AVERAGED
    fresh = Skipping(whole, tolerance, moments)
    identity = {"top": settings.top, "draws": whole.draws, "coefficients": settings.coefficients, "seed": whole.seed}
    job, state = analysis.resume(fresh, identity)
    if settings.dry_run:
        return analysis.dry_run(job, state)

    ending = analysis.execute(job, state)
    as_run = dataclasses.replace(fresh, whole=whole.following(ending.plan))  # with the order of terms that was used
    partial = as_run.tightest(ending.outcome, ending.pending, ending.plan)
    if ending.stopped and not partial.tally.n_models:
        raise analysis.stop_error(ending, None)
    found = bounded_estimates(analysis.study, partial, ending.plan["order"], settings.top, tolerance)
    return analysis.finish_early("exact", found, ending)


def _finish_shard(analysis: Analysis, job: Enumeration, tally: Tally, identity: dict[str, Any]) -> Record:
    """A result that holds the raw tally, and all that the other shards must share with this one."""
    part, n_parts = job.shard
    text, arrays = flatten(tally.to_tree())
    shared = identity | analysis.settings.identity() | {"number of shards": n_parts, "order of terms": list(job.order)}
    facts = {"shard": part, "shards": n_parts, "n_models": tally.n_models, "tally": text, "identity": shared}
    return analysis.finish("shard", Estimates(analysis.study, arrays, facts))


def run_exact(plan: Plan[Exact], place: Place) -> Record:
    """Enumerate the models, in whichever of the three ways the settings ask for."""
    settings = plan.settings
    analysis = Analysis(plan, place)
    job = _enumeration(analysis, plan)
    if settings.tolerance is not None:
        return _run_skipping(analysis, settings, job, settings.tolerance)

    identity: dict[str, Any] = {"top": settings.top, "draws": job.draws, "coefficients": job.moments, "seed": job.seed}
    identity |= analysis.saturated_models()
    job, state = analysis.resume(job, identity | {"shard": "{}/{}".format(*job.shard)})
    cure = SKIPPING_CURE if _can_skip(plan, job.problem) else ""
    if settings.dry_run:
        return analysis.dry_run(job, state, cure)

    tally = analysis.execute(job, state, cure).outcome
    if settings.shard is not None:
        return _finish_shard(analysis, job, tally, identity)
    return analysis.finish("exact", exact_estimates(analysis.study, tally, list(job.order), settings.top))
