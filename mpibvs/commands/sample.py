"""`sample` and `compare`."""

import math
import secrets
from dataclasses import replace
from typing import Any

import numpy as np

from mpibvs import limits
from mpibvs.commands.analysis import Analysis, Place
from mpibvs.engines.mcmc.trace import BATCHES
from mpibvs.engines.mcmc.wide.outside_core import new_outer
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.job import VARIED, Replicates, Sampling
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.errors import InputError, suggestion
from mpibvs.likelihoods.laplace.surrogate import reduce_rows, reference_of
from mpibvs.model.bitsets import unpack
from mpibvs.model.problem import Problem
from mpibvs.model.refit import refit
from mpibvs.parallel import driver
from mpibvs.parallel.checkpoint import JobState
from mpibvs.priors.coefficients import MIXTURES
from mpibvs.results.estimators.estimates import LN10, TIE_ROOM, Estimates
from mpibvs.results.estimators.from_replicates import add_comparison, sample_estimates
from mpibvs.results.record import Record
from mpibvs.settings import ITERATIONS, Compare, Sample, flag
from mpibvs.sources.wide.estimates import Whole, wide_estimates

_FEWEST_DRAWS, _FITTED_DRAWS = 10, 4000
_MISGUIDED = 2.0  # nats by which the best mode may beat the guide's reference
_METROPOLIS_STEPS = 10_000
_MOST_BYTES = 16 * 2**30
_MOST_SKIPPED = 0.001  # by a result that samplers are judged against


def _recipe(analysis: Analysis, settings: Sample | Compare, method: str, leading: bool, tempering: bool) -> Recipe:
    """Only the leading method's replicates store draws and coefficients."""
    problem, paper = analysis.study.problem, isinstance(settings, Compare)
    gibbs, iterations = method == "gibbs", settings.iterations or ITERATIONS
    draws = min(100_000 if gibbs else 4000, 5 * 10**7 // problem.n_terms) if settings.draws is None else settings.draws
    if gibbs and problem.is_surrogate and settings.coefficients is not False:  # they come from the draws
        draws = max(draws, min(_FITTED_DRAWS, 5 * 10**7 // problem.n_terms), _FEWEST_DRAWS * settings.replicates)
    if analysis.wide:  # the outer terms' frequencies come from them, and the result keeps only some
        draws = max(min(draws, 10**5), 5 * 10**7 // problem.n_terms, _FEWEST_DRAWS * settings.replicates)
    analysis.check_table("draws", draws)
    cheap = (
        gibbs or min(iterations, 2 ** min(problem.n_terms, 62)) * settings.replicates * problem.n_columns <= 3 * 10**6
    )
    moments = leading and (cheap if settings.coefficients is None else settings.coefficients)
    recipe = Recipe(
        method,
        iterations,
        0,
        1,
        settings.start or "null",
        settings.top + TIE_ROOM,
        leading * -(-draws // settings.replicates),
        moments,
    )
    if not gibbs:
        if iterations > limits.MAX_DISTINCT and (analysis.study.n_models or iterations) > limits.MAX_DISTINCT:
            raise InputError(
                f"{method.upper()} stores every model, so --iterations can be at most {limits.MAX_DISTINCT:,}. "
                "Gibbs has no such limit."
            )
        steps = _METROPOLIS_STEPS if paper or settings.burn_in is None else settings.burn_in
        return replace(recipe, burn_in=steps * (method == "bas"))
    if iterations // settings.thin < _FEWEST_DRAWS:
        raise InputError(
            f"Gibbs keeps one sweep in {settings.thin}, and needs at least {_FEWEST_DRAWS} draws to judge its error. "
            f"Give --iterations {_FEWEST_DRAWS * settings.thin} or more."
        )
    if settings.draw_g and problem.prior.name not in MIXTURES:
        raise InputError(
            f"--draw-g needs a prior on g, and '{problem.prior.name}' has none. Drop --draw-g, or give --prior one of "
            f"{', '.join(MIXTURES)}{'' if settings.g is None else ' and drop --g'}."
        )
    return replace(
        recipe,
        burn_in=(0 if paper else min(iterations // 10, 1000)) if settings.burn_in is None else settings.burn_in,
        thin=settings.thin,
        start=settings.start or ("null" if paper else VARIED if tempering else "random"),
        swaps=not paper if settings.swaps is None else settings.swaps,
        draw_g=settings.draw_g,
        tempering=tempering,
    )


def _bytes_needed(analysis: Analysis, settings: Sample | Compare, methods: list[str]) -> int:
    recipes = [_recipe(analysis, settings, method, method == methods[0], tempering=False) for method in methods]
    sizes = [METHODS[recipe.method].load().bytes_needed(analysis.problem, recipe) for recipe in recipes]
    return max(running for running, _ in sizes) + settings.replicates * sum(kept for _, kept in sizes)


def _check_memory(analysis: Analysis, settings: Sample | Compare, methods: list[str]) -> None:
    """The refusal names each change that is enough by itself."""
    needed = _bytes_needed(analysis, settings, methods)
    if needed <= _MOST_BYTES:
        return

    def fits(**change: Any) -> bool:
        return _bytes_needed(analysis, replace(settings, **change), methods) <= _MOST_BYTES

    cures = []
    for name, least in (("replicates", 2), ("iterations", _FEWEST_DRAWS * settings.thin), ("top", 1)):
        value = (getattr(settings, name) or ITERATIONS) // 2
        while value >= least and not fits(**{name: value}):
            value //= 2
        if value >= least:
            cures.append(f"{flag(name)} {value}")
    if fits(coefficients=False):
        cures.append("--no-coefficients")
    cure = f"Give {' or '.join(cures)}." if cures else "Lower --replicates, --iterations and --top together."
    raise InputError(f"This would need about {needed / 2**30:.0f} GB. {cure}")


def _is_tempered(settings: Sample | Compare, state: JobState | None) -> bool:
    """Unless the flag is given, chains in a checkpoint go on in the way that they began."""
    if settings.tempering is not None or isinstance(settings, Compare):
        return bool(settings.tempering)
    return state is None or state.identity.get("tempering of gibbs", False)


def _guided_by_mode(analysis: Analysis) -> Problem:
    """Forward selection misses terms that matter only together, and the guide is then poor where the chains are."""
    problem, study = analysis.problem, analysis.study
    assert problem.is_surrogate
    modes = Context(problem).modes
    problem.check_fits()
    mode = unpack(modes.models[:1], problem.n_terms)
    if not len(mode) or np.diff(refit(problem, np.vstack([reference_of(problem), mode])).log_bf) < _MISGUIDED:
        return problem
    guided = reduce_rows(study.design, study.prior, study.models, mode[0])[0]
    return guided.tolerating(problem.likelihood.tolerated)


def _job(analysis: Analysis, settings: Sample | Compare, methods: list[str]) -> tuple[Sampling, JobState]:
    problem, target = analysis.problem, getattr(settings, "target_se", None)
    asked = {name: getattr(settings, name, None) for name in ("swaps", "draw_g", "tempering", "target_se")}
    asked["thin"] = settings.thin > 1
    if "gibbs" not in methods and (name := next((name for name, value in asked.items() if value), None)):
        raise InputError(f"{flag(name)} applies to Gibbs alone. Drop it, or use that method.")
    tempering = _is_tempered(settings, analysis.saved)
    recipes = [_recipe(analysis, settings, method, method == methods[0], tempering) for method in methods]
    if target is not None:  # doubling merges whole batches
        recipes[0] = replace(recipes[0], iterations=max(recipes[0].iterations, BATCHES * settings.thin))
    _check_memory(analysis, settings, methods)
    seed, cap = secrets.randbits(32) if settings.seed is None else settings.seed, getattr(settings, "max_iterations", 0)
    open_ended = isinstance(settings, Sample) and recipes[0].tempering and bool(target or not settings.iterations)
    if cap not in (0, Sample.max_iterations) and not (open_ended or target):
        raise InputError(
            "--max-iterations caps a Gibbs run that sets its own length, as with --target-se. "
            "This run has a fixed length, so drop --max-iterations and set --iterations."
        )
    if 0 < cap < recipes[0].iterations and (open_ended or target):
        what = "--target-se" if target else "The run"
        first = recipes[0].iterations
        raise InputError(f"{what} starts at {first:,} iterations. Give --max-iterations {first} or more.")
    job = Sampling(problem, tuple(recipes), settings.replicates, seed, target, cap, open_ended)
    if analysis.wide and (candidates := analysis.study.design.candidates):
        columns, projection, _ = analysis.wide.scans(analysis.study)
        job = replace(job, outer=new_outer(columns, projection, candidates.held, analysis.chances, problem.max_size))
    if problem.is_surrogate and "gibbs" in methods:
        driver.compile_kernels(job, lambda event: analysis.place.voice.say(event["note"]))
        job = replace(job, problem=_guided_by_mode(analysis))
    job, state = analysis.resume(job, job.identity())
    if settings.seed not in (None, job.seed):
        raise InputError(
            f"The checkpoint '{settings.checkpoint}' has the seed {job.seed}. It was left as it is. "
            f"Give --seed {job.seed}, or no seed."
        )
    return job, state


def _replicates(analysis: Analysis, job: Sampling, state: JobState) -> Replicates:
    replicates = analysis.execute(job, state).outcome
    # Progress counts a search that runs out of models as complete; the record of the run counts what it did.
    searches = [run["n_models"] for run in replicates.finished if "n_models" in run]
    analysis.run["work"] -= sum(job.recipes[0].iterations - count for count in searches)
    return replicates


def _iterations_for(found: Estimates, excess: float) -> int:
    """A cap that lets the standard error shrink by this factor. It falls as the root of the length.

    Chains grow by doubling, and one more doubling allows for the noise in the error itself.
    """
    doublings = math.ceil(math.log2(excess**2)) + 1
    return min(found.facts["iterations"] * 2**doublings, limits.MAX_SWEEPS)


def _check_precision(found: Estimates, job: Sampling) -> None:
    worst = float(found.arrays.get("candidate_inclusion_se", found.arrays["inclusion_se"]).max())
    if job.target_se is not None:
        found.facts |= {"target_se": job.target_se, "target_met": worst <= job.target_se and found.facts["mixed"]}
        if worst > job.target_se and 2 * found.facts["iterations"] <= job.max_iterations:
            found.unsettle(
                f"The largest standard error is {worst:.2g}, above the target of {job.target_se:g}. It is that of a "
                "weak term among very many, which longer chains do not measure better."
            )
        elif worst > job.target_se:
            found.unsettle(
                f"The largest standard error is {worst:.2g}, above the target of {job.target_se:g}, and doubling the "
                f"chains again would pass the cap of {job.max_iterations:,} iterations. "
                f"It may need about --max-iterations {_iterations_for(found, worst / job.target_se)}."
            )
    elif job.open_ended and worst > job.precision:
        found.unsettle(
            f"The run reached the most that it goes on by itself with a largest standard error of {worst:.2g}. "
            "Set --target-se for a more precise one."
        )


def run_sample(settings: Sample, place: Place) -> Record:
    if settings.method == "ssbm" and settings.burn_in:
        raise InputError("SSBM has no burn-in. Drop --burn-in.")
    analysis = Analysis("sample", settings, place)
    job, state = _job(analysis, settings, [settings.method])
    if settings.dry_run:
        if settings.target_se is not None:
            longest = 1 << (settings.max_iterations // job.recipes[0].iterations).bit_length() - 1
            analysis.tell(
                [f"This is the time of the first stage. --target-se may take up to {longest:,} times as long."]
            )
        elif job.open_ended:
            analysis.tell(["This is the time of the first stage. Chains that are then unsettled run again, longer."])
        return analysis.dry_run(job, state)
    runs = _replicates(analysis, job, state).of(settings.method)
    if (wide := analysis.wide) is None:
        found = sample_estimates(analysis.study, runs, job, settings.top)
    else:
        whole = Whole(wide.study, wide.scans(analysis.study), wide.table.copies, analysis.chances, wide.most)
        found = wide_estimates(whole, runs, job, settings.top, settings.draws)
        analysis.hold(found.study)
    if settings.method == "gibbs":
        _check_precision(found, job)
    found.facts["seed"] = job.seed
    return analysis.finish("sample", found, seed=job.seed)


def _methods(settings: Compare) -> list[str]:
    names = settings.methods.split(",") if isinstance(settings.methods, str) else list(settings.methods)
    for name in names or [""]:
        if name not in METHODS:
            raise InputError(
                f"--methods has '{name}'.{suggestion(str(name), METHODS)} Choose from {', '.join(METHODS)}."
            )
    return [method for method in METHODS if method in names]


def _truth(analysis: Analysis, settings: Compare) -> Estimates:
    truth = Estimates(analysis.study)
    if settings.exact is None:
        return truth
    known = analysis.companion("--exact", settings.exact)
    if known.kind != "exact" and not known.facts.get("certified"):
        raise InputError(
            f"--exact needs a result of `exact`, or a certified one of `best`. This one, of `{known.kind}`, "
            "proves nothing."
        )
    if not all(known.facts.get("proven", {}).values()) or known.facts.get("skipped_mass", 0) > _MOST_SKIPPED:
        raise InputError(
            "The result given to --exact has skipped too much to count as exact. Finish it with a --tolerance of "
            f"{_MOST_SKIPPED} or less, and small enough to prove its HPM, top list and MPM."
        )
    truth.arrays["exact_hpm"], factors = known.arrays["top_included"][0], known.arrays["top_log10_bf"]
    if known.kind == "exact":
        truth.arrays |= {"exact_inclusion": known.arrays["inclusion"], "exact_mpm": known.arrays["mpm_included"]}
    if len(factors) >= settings.top or len(factors) < known.settings.get("top", Compare.top):
        truth.facts["exact_log10_top_sum_bf"] = float(np.logaddexp.reduce(factors[: settings.top] * LN10)) / LN10
    else:
        analysis.tell(
            [
                f"The exact result lists {len(factors)} models, "
                f"so the exact sum over the top {settings.top} is not shown."
            ]
        )
    return truth


def run_compare(settings: Compare, place: Place) -> Record:
    methods, analysis = _methods(settings), Analysis("compare", settings, place)
    truth = _truth(analysis, settings)
    job, state = _job(analysis, settings, methods)
    if settings.dry_run:
        return analysis.dry_run(job, state)
    replicates = _replicates(analysis, job, state)
    found = sample_estimates(analysis.study, replicates.of(methods[0]), job, settings.top)
    add_comparison(found, replicates, methods, settings.top)
    found.arrays |= truth.arrays
    found.facts |= truth.facts | {"seed": job.seed, "top_count": settings.top}
    return analysis.finish("compare", found, seed=job.seed)
