"""The sampling job that `sample` and `compare` share: from settings to recipes, and from the job to its replicates.

A *replicate* is one independent run of a sampler, and a `Recipe` says how to run each replicate of one method. The
methods are Gibbs sampling, and two that store each distinct model that they meet: Bayesian adaptive sampling (BAS) and
SSBM. This file chooses what the user left open. The defaults of `compare` repeat the experiment of García-Donato and
Martínez-Beneito (2011), "the paper": plain Gibbs chains from the null model, with no burn-in. Those of `sample` aim at
good mixing: a burn-in, swap moves, tempering, and starts that differ.
"""

import secrets
from dataclasses import replace
from typing import Any

from mpibvs import limits
from mpibvs.commands.analysis import Analysis
from mpibvs.commands.plan import FEWEST_DRAWS
from mpibvs.engines.mcmc.trace import BATCHES
from mpibvs.engines.samplers.job import VARIED, Replicates, Sampling
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.engines.samplers.surrogate_tuning import coefficients_need_draws, with_surrogate_at_mode
from mpibvs.errors import ErrorCode, InputError
from mpibvs.parallel import driver
from mpibvs.parallel.checkpoint import JobState
from mpibvs.results.estimators.estimates import TIE_ROOM
from mpibvs.settings import ITERATIONS, Compare, Sample, flag

Settings = Sample | Compare

# All of these are round choices, and none is derived.
_GIBBS_DRAWS = 100_000  # models stored by default, from all chains together
_OTHER_DRAWS = 4000  # the same for BAS and SSBM
_FITTED_DRAWS = 4000  # the least to store where coefficients are averaged by fitting the stored draws
_MOST_DRAW_CELLS = 5 * 10**7  # draws times terms that are stored by default: 50 MB of booleans
_CHEAP_AVERAGE = 3 * 10**6  # models times design columns, up to which BAS and SSBM average coefficients by default
_BURN_IN_DIVISOR = 10  # the default burn-in is a tenth of the iterations
_LONGEST_BURN_IN = 1000  # sweeps, by default
_METROPOLIS_STEPS = 10_000  # from which BAS takes its first inclusion probabilities
_GIGABYTE = 2**30
_MOST_BYTES = 16 * _GIGABYTE  # that a job may be expected to need
_SEED_BITS = 32  # of a seed that is drawn for the user, who may have to type it


def _draws_to_store(analysis: Analysis, settings: Settings, method: str) -> int:
    """The number of models to store as posterior draws, from all replicates together."""
    problem = analysis.study.problem
    affordable = _MOST_DRAW_CELLS // problem.n_terms
    fewest = FEWEST_DRAWS * settings.replicates

    draws = settings.draws
    if draws is None:
        usual = _GIBBS_DRAWS if method == "gibbs" else _OTHER_DRAWS
        draws = min(usual, affordable)
    if method == "gibbs" and coefficients_need_draws(problem) and settings.coefficients is not False:
        draws = max(draws, min(_FITTED_DRAWS, affordable), fewest)
    draws = analysis.source.draws_to_store(draws, max(affordable, fewest))
    analysis.check_table("draws", draws)
    return draws


def _averages_coefficients(analysis: Analysis, settings: Settings, method: str, iterations: int) -> bool:
    """Unless the user has chosen, they are averaged wherever that is cheap."""
    if settings.coefficients is not None:
        return settings.coefficients
    if method == "gibbs":
        return True
    problem = analysis.study.problem
    n_models = min(iterations, limits.count_of_subsets(problem.n_terms)) * settings.replicates
    return n_models * problem.n_columns <= _CHEAP_AVERAGE


def _for_distinct_models(recipe: Recipe, analysis: Analysis, settings: Settings) -> Recipe:
    """Complete the recipe of BAS or SSBM."""
    n_stored = min(recipe.iterations, analysis.study.n_models or recipe.iterations)
    if n_stored > limits.MAX_DISTINCT:
        raise InputError(
            f"{recipe.method.upper()} stores every model, so --iterations can be at most {limits.MAX_DISTINCT:,}. "
            "Gibbs has no such limit.",
            code=ErrorCode.TOO_LARGE,
        )
    if recipe.method != "bas":
        return recipe
    if isinstance(settings, Compare) or settings.burn_in is None:  # in `compare`, --burn-in is that of Gibbs
        return replace(recipe, burn_in=_METROPOLIS_STEPS)
    return replace(recipe, burn_in=settings.burn_in)


def _for_gibbs(recipe: Recipe, settings: Settings, tempering: bool) -> Recipe:
    """Complete the recipe of Gibbs sampling."""
    if isinstance(settings, Compare):
        usual_burn_in = 0
        usual_start = "null"
        usual_swaps = False
    else:
        usual_burn_in = min(recipe.iterations // _BURN_IN_DIVISOR, _LONGEST_BURN_IN)
        usual_start = VARIED if tempering else "random"
        usual_swaps = True
    return replace(
        recipe,
        burn_in=usual_burn_in if settings.burn_in is None else settings.burn_in,
        thin=settings.thin,
        start=settings.start or usual_start,
        swaps=usual_swaps if settings.swaps is None else settings.swaps,
        draw_g=settings.draw_g,
        tempering=tempering,
    )


def _recipes(analysis: Analysis, settings: Settings, methods: tuple[str, ...], tempering: bool) -> list[Recipe]:
    """One for each method. The result's posterior is the first method's, so it alone stores draws and coefficients."""
    iterations = settings.iterations or ITERATIONS
    recipes = []
    for method in methods:
        draws = _draws_to_store(analysis, settings, method)
        recipe = Recipe(method, iterations, burn_in=0, start=settings.start or "null", top=settings.top + TIE_ROOM)
        if method == methods[0]:
            draws_each = (draws + settings.replicates - 1) // settings.replicates  # rounded up
            moments = _averages_coefficients(analysis, settings, method, iterations)
            recipe = replace(recipe, draws=draws_each, moments=moments)

        if method == "gibbs":
            recipes.append(_for_gibbs(recipe, settings, tempering))
        else:
            recipes.append(_for_distinct_models(recipe, analysis, settings))
    return recipes


def _bytes_needed(analysis: Analysis, settings: Settings, methods: tuple[str, ...]) -> int:
    """The memory of the largest running replicate, and of what is kept of all the finished ones."""
    most_running = 0
    all_kept = 0
    for recipe in _recipes(analysis, settings, methods, tempering=False):
        running, kept = METHODS[recipe.method].load().bytes_needed(analysis.problem, recipe)
        most_running = max(most_running, running)
        all_kept += settings.replicates * kept
    return most_running + all_kept


def _check_memory(analysis: Analysis, settings: Settings, methods: tuple[str, ...]) -> None:
    """Refuse a job that needs too much. The refusal names each change that is enough by itself."""
    needed = _bytes_needed(analysis, settings, methods)
    if needed <= _MOST_BYTES:
        return

    def fits(**change: Any) -> bool:
        return _bytes_needed(analysis, replace(settings, **change), methods) <= _MOST_BYTES

    cures = []
    least_useful = {"replicates": 2, "iterations": FEWEST_DRAWS * settings.thin, "top": 1}
    for name, least in least_useful.items():
        value = (getattr(settings, name) or ITERATIONS) // 2  # only the iterations can be unset
        while value >= least and not fits(**{name: value}):
            value //= 2
        if value >= least:
            cures.append(f"{flag(name)} {value}")
    if fits(coefficients=False):
        cures.append("--no-coefficients")
    cure = f"Give {' or '.join(cures)}." if cures else "Lower --replicates, --iterations and --top together."
    raise InputError(f"This would need about {needed / _GIGABYTE:.0f} GB. {cure}", code=ErrorCode.TOO_LARGE)


def _is_tempered(settings: Settings, saved: JobState | None) -> bool:
    """By default only in `sample`, where chains in a checkpoint go on in the way that they began."""
    if settings.tempering is not None:
        return settings.tempering
    if isinstance(settings, Compare):
        return False
    if saved is None:
        return True
    return saved.identity.get("tempering of gibbs", False)


def _check_cap(settings: Sample, first_length: int, open_ended: bool) -> None:
    """Refuse a --max-iterations that has nothing to cap, or that the first stage would already pass."""
    sets_own_length = open_ended or settings.target_se is not None
    if not sets_own_length and settings.max_iterations != Sample.max_iterations:
        raise InputError(
            "--max-iterations caps a Gibbs run that sets its own length, as with --target-se. "
            "This run has a fixed length, so drop --max-iterations and set --iterations.",
            code=ErrorCode.UNSUPPORTED,
        )
    if sets_own_length and settings.max_iterations < first_length:
        what = "The run" if settings.target_se is None else "--target-se"
        raise InputError(
            f"{what} starts at {first_length:,} iterations. Give --max-iterations {first_length} or more.",
            code=ErrorCode.SETTING,
        )


def _with_stopping_rule(job: Sampling, settings: Sample) -> Sampling:
    """The job of `sample`, whose chains may go on past their first length until they are precise enough."""
    (recipe,) = job.recipes
    has_target = settings.target_se is not None
    if has_target:  # doubling a chain merges whole batches of it, so each batch needs a draw
        recipe = replace(recipe, iterations=max(recipe.iterations, BATCHES * settings.thin))
    open_ended = recipe.tempering and (has_target or settings.iterations is None)
    _check_cap(settings, recipe.iterations, open_ended)
    return replace(
        job,
        recipes=(recipe,),
        target_se=settings.target_se,
        max_iterations=settings.max_iterations,
        open_ended=open_ended,
    )


def sampling_job(analysis: Analysis, settings: Settings, methods: tuple[str, ...]) -> tuple[Sampling, JobState]:
    """The job, and where it starts: at the beginning, or at its checkpoint."""
    recipes = _recipes(analysis, settings, methods, _is_tempered(settings, analysis.saved))
    _check_memory(analysis, settings, methods)
    seed = secrets.randbits(_SEED_BITS) if settings.seed is None else settings.seed
    job = Sampling(analysis.problem, tuple(recipes), settings.replicates, seed)
    if isinstance(settings, Sample):
        job = _with_stopping_rule(job, settings)
    job = analysis.source.sampling(job, analysis.study)
    job = with_surrogate_at_mode(job, analysis.study, lambda job: driver.compile_kernels(job, analysis.say))

    job, state = analysis.resume(job, job.identity())  # a resumed job has its checkpoint's seed
    if settings.seed not in (None, job.seed):
        raise InputError(
            f"The checkpoint '{settings.checkpoint}' has the seed {job.seed}. It was left as it is. "
            f"Give --seed {job.seed}, or no seed.",
            code=ErrorCode.MISMATCH,
        )
    return job, state


def run_replicates(analysis: Analysis, job: Sampling, state: JobState) -> Replicates:
    """Run the job to its end, and give a summary of each replicate."""
    replicates = analysis.execute(job, state).outcome
    # BAS and SSBM may run out of models. Progress counts such a replicate as complete; the record counts what it did.
    models_met = [run["n_models"] for run in replicates.finished if "n_models" in run]
    analysis.run["work"] -= sum(job.recipes[0].iterations - count for count in models_met)
    return replicates
