"""`exact`, with or without skipping, its shards, and `merge`."""

import dataclasses
import math
import os
from collections.abc import Iterable
from typing import Any

from mpibvs import limits
from mpibvs.checks.model_prior import size_limit_caution
from mpibvs.commands.analysis import Analysis, Place, is_small_enough_to_search
from mpibvs.commands.assumptions import with_cautions
from mpibvs.commands.families import finish_fits
from mpibvs.engines.enumeration.job import MOST_AVERAGED, Enumeration
from mpibvs.engines.enumeration.ordering import walk_order
from mpibvs.engines.enumeration.ranges import Indexing, subsets
from mpibvs.engines.enumeration.tally import Tally
from mpibvs.engines.search.skipping import Skipping
from mpibvs.errors import InputError
from mpibvs.likelihoods.study import require_same
from mpibvs.model.problem import Problem
from mpibvs.report.progress import SKIPPING_CURE
from mpibvs.results.draws import USUAL_DRAWS
from mpibvs.results.estimators.estimates import TIE_ROOM, Estimates
from mpibvs.results.estimators.from_skipping import bounded_estimates
from mpibvs.results.estimators.from_tally import exact_estimates
from mpibvs.results.record import Record
from mpibvs.results.stored.files import load
from mpibvs.settings import Exact
from mpibvs.storage import flatten, unflatten

_MOST_SHARDS = 1_000_000
_QUICK_MODELS = 10**9  # linear models that one core enumerates in about a minute
_QUICK_FITS = 10**6  # the same for models that are fitted to the rows


def _shard(settings: Exact) -> tuple[int, int]:
    given = settings.shard
    try:
        part, parts = map(int, given.split("/") if isinstance(given, str) else map(str, given or (0, 1)))
    except (TypeError, ValueError):
        part = parts = 0
    if not 0 <= part < parts <= _MOST_SHARDS:
        raise InputError(
            f"--shard is '{given}'. Write I/N with I from 0 to N - 1 and N at most {_MOST_SHARDS:,}, as in 0/8."
        )
    return part, parts


def _can_search(problem: Problem) -> bool:
    """Whether `best` takes this problem."""
    has_bounds = not problem.is_surrogate or problem.prior.name == "bic"
    return has_bounds and is_small_enough_to_search(problem)


def _can_skip(problem: Problem, settings: Exact) -> bool:
    """Whether --tolerance could be added to this command."""
    return not problem.is_surrogate and settings.shard is None and _can_search(problem)


def _too_many(problem: Problem, settings: Exact, count: int) -> InputError:
    """It names only the cures that this problem allows."""
    sentences = [
        f"{problem.n_terms} terms make about 10^{math.log10(count):.0f} models, which no computer can enumerate.",
        "Use `mpibvs sample` for inclusion probabilities with error bars.",
    ]
    if _can_search(problem):
        sentences.append("`mpibvs best` seeks the proven top models.")
    if _can_skip(problem, settings):
        sentences.append("--tolerance 0.001 skips the models that are proven not to matter.")
    affordable = _QUICK_MODELS if not problem.is_surrogate else _QUICK_FITS
    size = 1
    while subsets(problem.n_terms, size + 1) <= affordable:
        size += 1
    sentences.append(f"--max-size {size} leaves few enough, if you believe that no more terms than that matter.")
    return InputError(" ".join(sentences))


def _job(analysis: Analysis, settings: Exact) -> Enumeration:
    problem = analysis.study.problem
    count = analysis.study.n_models or Indexing(problem.n_terms, problem.max_size, 0).before(1 << problem.n_terms)
    if count > limits.MAX_MODELS and settings.tolerance is None:
        raise _too_many(problem, settings, count)
    draws = USUAL_DRAWS if settings.draws is None else settings.draws
    analysis.check_table("draws", draws)
    order, top = tuple(walk_order(problem).tolist()), min(settings.top + TIE_ROOM, count)
    plain = Enumeration(problem, order, count, top, draws, False, settings.seed or 0, _shard(settings))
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


def run_exact(settings: Exact, place: Place) -> Record:
    _shard(settings)
    if settings.shard is not None and settings.tolerance is not None:
        raise InputError("--tolerance shares its work among ranks as it goes, so it has no shards. Drop --shard.")
    analysis = Analysis("exact", settings, place)
    job = _job(analysis, settings)
    if settings.tolerance is not None:
        return _run_skipping(analysis, settings, job, settings.tolerance)
    identity: dict[str, Any] = {"top": settings.top, "draws": job.draws, "coefficients": job.moments, "seed": job.seed}
    identity |= analysis.saturated_models()
    job, state = analysis.resume(job, identity | {"shard": "{}/{}".format(*job.shard)})
    cure = SKIPPING_CURE if _can_skip(job.problem, settings) else ""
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


def _spans(numbers: list[int]) -> str:
    """As SLURM's --array takes them: 1,4-6."""
    present = set(numbers)
    starts, ends = ([number for number in numbers if number + step not in present] for step in (-1, 1))
    return ",".join(str(start) if start == end else f"{start}-{end}" for start, end in zip(starts, ends, strict=True))


def merge_shards(shards: Iterable[Record | str | os.PathLike[str]]) -> Record:
    """Files are read one at a time, so memory does not grow with their number."""
    first: Record | None = None
    names: dict[int, str] = {}
    seconds, ranks = 0.0, 0
    for index, given in enumerate(shards):
        shard, name = (given, f"item {index}") if isinstance(given, Record) else (load(given), f"'{given}'")
        if shard.kind != "shard":
            raise InputError(
                f"{name} is a result of `{shard.kind}` and not a shard. Give only files made with --shard."
            )
        part = Tally.from_tree(unflatten(shard.facts["tally"], shard.arrays.__getitem__))
        if first is None:
            first, tally = shard, part
        else:
            ours, theirs = (one.study.identity() | one.facts["identity"] for one in (first, shard))
            require_same(
                ours,
                theirs,
                f"The shard {name}",
                f"Leave it out, or run it again as {names[first.facts['shard']]} was.",
            )
            tally = tally.merge(part)
        if (number := shard.facts["shard"]) in names:
            raise InputError(f"Shard {number} is repeated: {names[number]} and {name}. Give each part once.")
        names[number] = name
        seconds, ranks = seconds + shard.facts["run"]["seconds"], max(ranks, shard.facts["run"]["ranks"])
    if first is None:
        raise InputError("There is nothing to merge. Give the files made with --shard.")
    if missing := [number for number in range(first.facts["shards"]) if number not in names]:
        raise InputError(
            f"Shards are missing: {_spans(missing)} of 0 to {first.facts['shards'] - 1}. Run those, and merge again."
        )
    identity = first.facts["identity"]
    found = exact_estimates(first.study, tally, identity["order of terms"], identity["top"])
    if first.study.design.observed:
        finish_fits(found)
    run = {"ranks": ranks, "seconds": seconds, "work": tally.n_models, "unit": "models", "shards": len(names)}
    binding = size_limit_caution(first.study, first.settings.get("max_size"), found.arrays)
    notes = first.facts["notes"] + found.notes + ([binding] if binding else [])
    cautions = with_cautions(first.cautions, {"model_prior": binding})
    facts = {"settings": first.settings, "notes": notes, "cautions": cautions}
    return Record(first.study, found.arrays, found.facts | facts | {"run": run}, kind="exact")
