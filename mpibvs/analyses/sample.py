"""`sample` and `compare`."""

import secrets
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mpibvs import limits
from mpibvs.analyses.analysis import Analysis, Place
from mpibvs.errors import InputError, suggestion
from mpibvs.model.priors import MIXTURES
from mpibvs.model.problem import Problem
from mpibvs.parallel.checkpoint import Standing
from mpibvs.results.estimates import LN10, TIE_ROOM, Estimates
from mpibvs.results.from_replicates import add_comparison, sample_estimates
from mpibvs.results.kinds import CompareResult, SampleResult
from mpibvs.results.result import Result
from mpibvs.samplers.base import Recipe
from mpibvs.samplers.job import METHODS, Replicates, Sampling
from mpibvs.samplers.trace import BATCHES
from mpibvs.settings import Compare, Sample, flag

_FEWEST_DRAWS = 10
_METROPOLIS_STEPS = 10_000
_MOST_BYTES = 16 * 2**30


def can_sample(problem: Problem) -> bool:
    """The samplers add or drop one term at a time, so the allowed sizes must be a run of two or more."""
    sizes = np.flatnonzero(np.isfinite(problem.models.size_weights[: problem.max_size + 1]))
    return len(sizes) > 1 and sizes[-1] - sizes[0] == len(sizes) - 1


def _recipe(analysis: Analysis, settings: Sample | Compare, method: str, leading: bool) -> Recipe:
    """Only the leading method's replicates store draws and coefficients."""
    problem, paper = analysis.subject.problem, isinstance(settings, Compare)
    gibbs, iterations = method == "gibbs", settings.iterations
    draws = min(100_000 if gibbs else 4000, 5 * 10**7 // problem.n_terms) if settings.draws is None else settings.draws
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
        if iterations > limits.MAX_DISTINCT and (analysis.subject.n_models or iterations) > limits.MAX_DISTINCT:
            raise InputError(
                f"{method.upper()} stores every model, so --iterations can be at most {limits.MAX_DISTINCT:,}. "
                "Gibbs has no such limit."
            )
        steps = _METROPOLIS_STEPS if paper or settings.burn_in is None else settings.burn_in
        return replace(recipe, burn_in=steps * (method == "bas"))
    if iterations // settings.thin < _FEWEST_DRAWS:
        raise InputError(
            f"Gibbs needs at least {_FEWEST_DRAWS} draws to judge its error. Raise --iterations, or lower --thin."
        )
    if settings.draw_g and problem.prior.name not in MIXTURES:
        raise InputError(
            f"--draw-g needs a prior on g, and '{problem.prior.name}' has none. Choose from {', '.join(MIXTURES)}."
        )
    return replace(
        recipe,
        burn_in=(0 if paper else min(iterations // 10, 1000)) if settings.burn_in is None else settings.burn_in,
        thin=settings.thin,
        start=settings.start or ("null" if paper else "random"),
        swaps=not paper if settings.swaps is None else settings.swaps,
        draw_g=settings.draw_g,
    )


def _job(analysis: Analysis, settings: Sample | Compare, methods: list[str]) -> tuple[Sampling, Standing]:
    problem, target = analysis.subject.problem, getattr(settings, "target_se", None)
    if not can_sample(problem):
        raise InputError(
            "A sampler moves between neighbouring sizes, and this model prior leaves gaps or a single size. "
            "Give weight to a run of sizes, or use `exact` or `best`."
        )
    asked = {"thin": settings.thin > 1, "swaps": settings.swaps, "draw_g": settings.draw_g, "target_se": target}
    for name in (name for name, value in asked.items() if value and "gibbs" not in methods):
        raise InputError(f"{flag(name)} applies to Gibbs alone. Drop it, or use that method.")
    recipes = [_recipe(analysis, settings, method, method == methods[0]) for method in methods]
    if target is not None:  # doubling merges whole batches
        recipes[0] = replace(recipes[0], iterations=max(recipes[0].iterations, BATCHES * settings.thin))
        if recipes[0].iterations > getattr(settings, "max_iterations", 0):
            raise InputError(
                f"--target-se starts at {recipes[0].iterations:,} iterations. Raise --max-iterations to that."
            )
    sizes = [METHODS[recipe.method].bytes_needed(problem, recipe) for recipe in recipes]
    if (
        needed := max(running for running, _ in sizes) + settings.replicates * sum(kept for _, kept in sizes)
    ) > _MOST_BYTES:
        raise InputError(
            f"This would need about {needed / 2**30:.0f} GB. Lower --replicates, --iterations or --top, "
            "or add --no-coefficients."
        )
    seed, cap = secrets.randbits(32) if settings.seed is None else settings.seed, getattr(settings, "max_iterations", 0)
    job = Sampling(problem, tuple(recipes), settings.replicates, seed, target, cap)
    identity = {
        f"{name.replace('_', '-')} of {recipe.method}": value
        for recipe in recipes
        for name, value in asdict(recipe).items()
    }
    job, standing = analysis.resume(job, identity | {"replicates": job.replicates, "target-se": target and "set"})
    if settings.seed not in (None, job.seed):
        raise InputError(
            f"The checkpoint '{settings.checkpoint}' has the seed {job.seed}. It was left as it is. "
            "Use that seed or none."
        )
    return job, standing


def _replicates(analysis: Analysis, job: Sampling, standing: Standing) -> Replicates:
    replicates = analysis.execute(job, standing).outcome
    # Progress counts a search that runs out of models as complete; the record of the run counts what it did.
    searches = [run["n_models"] for run in replicates.finished if "n_models" in run]
    analysis.run["work"] -= sum(job.recipes[0].iterations - count for count in searches)
    return replicates


def run_sample(data: Any, settings: Sample, place: Place) -> Result:
    if settings.method == "ssbm" and settings.burn_in:
        raise InputError("SSBM has no burn-in. Drop --burn-in.")
    if settings.target_se is None and settings.max_iterations != Sample.max_iterations:
        raise InputError("--max-iterations caps --target-se, which is not set. For a fixed length use --iterations.")
    analysis = Analysis("sample", data, settings, place)
    job, standing = _job(analysis, settings, [settings.method])
    if settings.dry_run:
        if settings.target_se is not None:
            longest = 1 << (settings.max_iterations // job.recipes[0].iterations).bit_length() - 1
            analysis.tell(
                [f"This is the time of the first stage. --target-se may take up to {longest:,} times as long."]
            )
        return analysis.dry_run(job, standing)
    runs = _replicates(analysis, job, standing).of(settings.method)
    found = sample_estimates(analysis.subject, runs, job.recipes[0], settings.top)
    if settings.target_se is not None:
        worst = float(found.arrays["inclusion_se"].max())
        found.facts |= {"target_se": settings.target_se, "target_met": worst <= settings.target_se}
        if worst > settings.target_se:
            found.notes.append(
                f"The largest standard error is {worst:.2g}, above the target of {settings.target_se:g}, "
                "and doubling the chains "
                f"again would pass the cap of {settings.max_iterations:,} iterations. "
                "Raise --max-iterations or --replicates."
            )
    found.facts["seed"] = job.seed
    return analysis.finish(SampleResult, found, seed=job.seed)


def _methods(settings: Compare) -> list[str]:
    names = settings.methods.split(",") if isinstance(settings.methods, str) else list(settings.methods)
    for name in names or [""]:
        if name not in METHODS:
            raise InputError(
                f"--methods has '{name}'.{suggestion(str(name), METHODS)} Choose from {', '.join(METHODS)}."
            )
    return [method for method in METHODS if method in names]


def _truth(analysis: Analysis, settings: Compare) -> Estimates:
    truth = Estimates(analysis.subject)
    if settings.exact is None:
        return truth
    known = analysis.companion("--exact", settings.exact)
    if known.kind != "exact" and not known.facts.get("certified"):
        raise InputError(
            f"--exact needs a result of `exact`, or a certified one of `best`. This one, of `{known.kind}`, "
            "proves nothing."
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


def run_compare(data: Any, settings: Compare, place: Place) -> Result:
    methods, analysis = _methods(settings), Analysis("compare", data, settings, place)
    truth = _truth(analysis, settings)
    job, standing = _job(analysis, settings, methods)
    if settings.dry_run:
        return analysis.dry_run(job, standing)
    replicates = _replicates(analysis, job, standing)
    found = sample_estimates(analysis.subject, replicates.of(methods[0]), job.recipes[0], settings.top)
    add_comparison(found, replicates, methods, settings.top)
    found.arrays |= truth.arrays
    found.facts |= truth.facts | {"seed": job.seed, "top_count": settings.top}
    return analysis.finish(CompareResult, found, seed=job.seed)
