"""The sampling job that `sample` and `compare` share: from settings to recipes, and from the job to its replicates."""

import secrets
from dataclasses import replace
from typing import Any

from mpibvs import limits
from mpibvs.commands.analysis import Analysis
from mpibvs.engines.mcmc.trace import BATCHES
from mpibvs.engines.samplers.job import VARIED, Replicates, Sampling
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.engines.samplers.surrogate_tuning import coefficients_need_draws, with_surrogate_at_mode
from mpibvs.errors import InputError
from mpibvs.parallel import driver
from mpibvs.parallel.checkpoint import JobState
from mpibvs.priors.coefficients import MIXTURES
from mpibvs.results.estimators.estimates import TIE_ROOM
from mpibvs.settings import ITERATIONS, Compare, Sample, flag

_FEWEST_DRAWS, _FITTED_DRAWS = 10, 4000
_METROPOLIS_STEPS = 10_000
_MOST_BYTES = 16 * 2**30


def _recipe(analysis: Analysis, settings: Sample | Compare, method: str, leading: bool, tempering: bool) -> Recipe:
    """Only the leading method's replicates store draws and coefficients."""
    problem, paper = analysis.study.problem, isinstance(settings, Compare)
    gibbs, iterations = method == "gibbs", settings.iterations or ITERATIONS
    draws = min(100_000 if gibbs else 4000, 5 * 10**7 // problem.n_terms) if settings.draws is None else settings.draws
    if gibbs and coefficients_need_draws(problem) and settings.coefficients is not False:
        draws = max(draws, min(_FITTED_DRAWS, 5 * 10**7 // problem.n_terms), _FEWEST_DRAWS * settings.replicates)
    draws = analysis.source.draws_to_store(
        draws, max(5 * 10**7 // problem.n_terms, _FEWEST_DRAWS * settings.replicates)
    )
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


def _bytes_needed(analysis: Analysis, settings: Sample | Compare, methods: tuple[str, ...]) -> int:
    recipes = [_recipe(analysis, settings, method, method == methods[0], tempering=False) for method in methods]
    sizes = [METHODS[recipe.method].load().bytes_needed(analysis.problem, recipe) for recipe in recipes]
    return max(running for running, _ in sizes) + settings.replicates * sum(kept for _, kept in sizes)


def _check_memory(analysis: Analysis, settings: Sample | Compare, methods: tuple[str, ...]) -> None:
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


def sampling_job(analysis: Analysis, settings: Sample | Compare, methods: tuple[str, ...]) -> tuple[Sampling, JobState]:
    problem, target = analysis.problem, getattr(settings, "target_se", None)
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
    job = analysis.source.sampling(job, analysis.study)
    job = with_surrogate_at_mode(job, analysis.study, lambda job: driver.compile_kernels(job, analysis.say))
    job, state = analysis.resume(job, job.identity())
    if settings.seed not in (None, job.seed):
        raise InputError(
            f"The checkpoint '{settings.checkpoint}' has the seed {job.seed}. It was left as it is. "
            f"Give --seed {job.seed}, or no seed."
        )
    return job, state


def run_replicates(analysis: Analysis, job: Sampling, state: JobState) -> Replicates:
    replicates = analysis.execute(job, state).outcome
    # Progress counts a search that runs out of models as complete; the record of the run counts what it did.
    searches = [run["n_models"] for run in replicates.finished if "n_models" in run]
    analysis.run["work"] -= sum(job.recipes[0].iterations - count for count in searches)
    return replicates
