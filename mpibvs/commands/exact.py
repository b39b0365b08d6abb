"""`exact`, with or without skipping, and its shards."""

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
from mpibvs.engines.search.skipping import Skipping
from mpibvs.errors import InputError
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
    """It names only the cures that this problem allows."""
    sentences = [
        f"{problem.n_terms} terms make about 10^{math.log10(count):.0f} models, which no computer can enumerate.",
        "Use `mpibvs sample` for inclusion probabilities with error bars.",
    ]
    if _can_search(plan, problem):
        sentences.append("`mpibvs best` seeks the proven top models.")
    if _can_skip(plan, problem):
        sentences.append("--tolerance 0.001 skips the models that are proven not to matter.")
    size = 1
    while subsets(problem.n_terms, size + 1) <= plan.likelihood.models_a_minute:
        size += 1
    sentences.append(f"--max-size {size} leaves few enough, if you believe that no more terms than that matter.")
    return InputError(" ".join(sentences))


def _job(analysis: Analysis, plan: Plan[Exact]) -> Enumeration:
    settings = plan.settings
    problem = analysis.study.problem
    count = analysis.study.n_models or Indexing(problem.n_terms, problem.max_size, 0).before(1 << problem.n_terms)
    if count > limits.MAX_MODELS and settings.tolerance is None:
        raise _too_many(plan, problem, count)
    draws = USUAL_DRAWS if settings.draws is None else settings.draws
    analysis.check_table("draws", draws)
    order, top = tuple(walk_order(problem).tolist()), min(settings.top + TIE_ROOM, count)
    plain = Enumeration(problem, order, count, top, draws, False, settings.seed or 0, plan.shard)
    wanted = plain.coefficients_are_cheap() if settings.coefficients is None else settings.coefficients
    return dataclasses.replace(plain, moments=wanted)


def _run_skipping(analysis: Analysis, settings: Exact, whole: Enumeration, tolerance: float) -> Record:
    analysis.check_search("use `sample` without --tolerance")
    wanted = settings.coefficients
    first = Skipping(whole, tolerance, whole.problem.n_columns <= MOST_AVERAGED if wanted is None else wanted)
    identity = {"top": settings.top, "draws": whole.draws, "coefficients": wanted, "seed": whole.seed}
    job, state = analysis.resume(first, identity)
    if settings.dry_run:
        return analysis.dry_run(job, state)
    ending = analysis.execute(job, state)
    first = dataclasses.replace(first, whole=whole.following(ending.plan))
    partial = first.tightest(ending.outcome, ending.pending, ending.plan)
    if ending.stopped and not partial.tally.n_models:
        raise analysis.stop_error(ending, None)
    found = bounded_estimates(analysis.study, partial, ending.plan["order"], settings.top, tolerance)
    return analysis.finish_early("exact", found, ending)


def run_exact(plan: Plan[Exact], place: Place) -> Record:
    settings = plan.settings
    analysis = Analysis(plan, place)
    job = _job(analysis, plan)
    if settings.tolerance is not None:
        return _run_skipping(analysis, settings, job, settings.tolerance)
    identity: dict[str, Any] = {"top": settings.top, "draws": job.draws, "coefficients": job.moments, "seed": job.seed}
    identity |= analysis.saturated_models()
    job, state = analysis.resume(job, identity | {"shard": "{}/{}".format(*job.shard)})
    cure = SKIPPING_CURE if _can_skip(plan, job.problem) else ""
    if settings.dry_run:
        return analysis.dry_run(job, state, cure)
    tally = analysis.execute(job, state, cure).outcome
    if settings.shard is None:
        return analysis.finish("exact", exact_estimates(analysis.study, tally, list(job.order), settings.top))
    text, arrays = flatten(tally.to_tree())
    identity |= settings.identity() | {"number of shards": job.shard[1], "order of terms": list(job.order)}
    facts = {
        "shard": job.shard[0],
        "shards": job.shard[1],
        "n_models": tally.n_models,
        "tally": text,
        "identity": identity,
    }
    return analysis.finish("shard", Estimates(analysis.study, arrays, facts))
