"""Estimates of the posterior from the replicates of one method, and the paper's comparison of methods."""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.design import Design
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.diagnostics import batch_error
from mpibvs.engines.mcmc.trace import SCORE, G
from mpibvs.engines.mcmc.verdict import (
    Verdict,
    batch_sums,
    judge,
    normalising_constant,
    pooled_modes,
    probability_error,
)
from mpibvs.engines.samplers.job import Replicates, Sampling
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.likelihoods.study import Study
from mpibvs.limits import MAX_SWEEPS
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.heap import Ranking
from mpibvs.model.moments import Moments
from mpibvs.model.reduction import listed
from mpibvs.model.refit import best_first, refit
from mpibvs.results.estimators.estimates import LN10, TIE_ROOM, Estimates

_LONGER = 10  # times the length, for chains that have not mixed
_DECIDING_ERRORS, _BATCHES = 3, 64
_FITTING_SECONDS, _MOST_CELLS = 1.0, 5e6  # for the coefficients of stored draws


class Marginals(NamedTuple):
    """What Gibbs chains say of the terms."""

    inclusion: np.ndarray
    by_chain: np.ndarray
    joint: np.ndarray
    verdict: Verdict
    modes: Ranking


def _mean(runs: list[Tree], name: str) -> np.ndarray:
    return np.asarray(sum(run[name] for run in runs) / len(runs))


def paper_error(frequency: np.ndarray, n_draws: float) -> np.ndarray:
    """The paper's unbiased variance, for draws of zero or one. Draws that are all alike count as if one differed."""
    return np.maximum(np.sqrt(frequency * (1 - frequency) / (n_draws - 1)), 1 / n_draws)


def _pool_top(
    found: Estimates, runs: list[Tree], masses: list[np.ndarray], count: int, modes: Ranking | None = None
) -> None:
    """The best models of all runs, and the modes that beat one of them. Each gets its mean mass over the runs."""
    models, scores = (np.concatenate([run[name] for run in runs]) for name in ("top_models", "top_scores"))
    if modes is not None:
        good = modes.keys > scores.min()
        models, scores = np.concatenate([models, modes.models[good]]), np.append(scores, modes.keys[good])
        masses = [*masses, np.zeros(good.sum())]
    distinct, first, index = np.unique(models, axis=0, return_index=True, return_inverse=True)
    leading = np.argsort(-scores[first], kind="stable")[: count + TIE_ROOM]
    top = found.add_top(unpack(distinct[leading], found.study.problem.n_terms), scores[first][leading], count)
    found.arrays["top_probability"] = np.bincount(index.ravel(), np.concatenate(masses))[leading][top.chosen] / len(
        runs
    )
    found.facts["top_mass"] = min(float(found.arrays["top_probability"].sum()), 1.0)
    found.arrays["draw_included"] = unpack(np.stack([run["draws"] for run in runs]), found.study.problem.n_terms)


def _doubts(verdict: Verdict, names: np.ndarray) -> list[str]:
    doubts = []
    if verdict.disagreeing.any():
        doubts.append(
            f"The chains have not mixed in {listed(names[verdict.disagreeing])} (largest R-hat "
            f"{verdict.r_hat.max():.2f}, smallest effective sample size {verdict.ess.min():.0f})."
        )
    if verdict.missed.any():
        doubts.append(
            "The chains have missed a probable model that a search found. It differs from their best in "
            f"{listed(names[verdict.missed])}."
        )
    if verdict.lacks_trips and (trips := verdict.round_trips):
        doubts.append(
            f"The chains made too few round trips of the tempering ladder ({sum(trips)} in all, and none in "
            f"{trips.count(0)} of {len(trips)}) to show that they can pass between modes."
        )
    return doubts


def _cure_of_mixing(recipe: Recipe, iterations: int) -> str:
    """Longer chains seldom leave a mode that holds them, so the moves that do leave one come first."""
    longer = f"--iterations {min(_LONGER * iterations, MAX_SWEEPS)}"
    if recipe.tempering and recipe.swaps:
        return f"Give {longer} or more."
    moves = [flag for flag, is_on in (("--swaps", recipe.swaps), ("--tempering", recipe.tempering)) if not is_on]
    return f"Add {' and '.join(moves)}. If that is not enough, give {longer} or more."


def _add_verdict(found: Estimates, verdict: Verdict, recipe: Recipe) -> None:
    arrays, names = found.arrays, np.array(found.study.design.term_names, object)
    undecided = np.abs(arrays["inclusion"] - 0.5) < _DECIDING_ERRORS * arrays["inclusion_se"]
    found.facts |= {
        "mixed": verdict.mixed,
        "unmixed": names[verdict.disagreeing | verdict.missed].tolist(),
        "unsettled": [],
        "undecided": names[undecided].tolist(),
    }
    if not verdict.mixed:
        cure = _cure_of_mixing(recipe, found.facts["iterations"])
        found.unsettle(" ".join([*_doubts(verdict, names), "Do not rely on these estimates.", cure]))
    if undecided.any():
        found.notes.append(
            "It is undecided on which side of 0.5 these lie, "
            f"and so whether the MPM has them: {listed(names[undecided], 20)}. "
            "More --iterations may settle it, or with `sample` a --target-se."
        )


def _add_tempering(found: Estimates, ladders: list[Tree], n_modes: int) -> None:
    found.facts["tempering"] = {
        "rungs": max(ladder["rungs"] for ladder in ladders),
        "most_noise": float(f"{min(ladder['most_noise'] for ladder in ladders):.3g}"),
        "round_trips": sum(ladder["round_trips"] for ladder in ladders),
        "modes": n_modes,
    }


def unseen_effects(found: Estimates, design: Design) -> np.ndarray:
    """For coefficients that no draw has: one residual sd, or one unit of the link, for each sd of the column."""
    return np.append(0, math.sqrt(found.facts["mean_variance"] or 1) / design.spreads[:-1])


def _coefficients_from_draws(found: Estimates) -> None:
    """Each distinct model among the stored draws is fitted once."""
    problem, draws = found.study.problem, found.arrays["draw_included"]
    seconds = found.study.fit_seconds
    most = np.clip(min(_FITTING_SECONDS / (seconds + 1e-9), _MOST_CELLS / problem.n_columns), 1000, 1e6)
    for stride in 2 ** np.arange(30):
        kept = draws[:, ::stride]
        distinct, index = np.unique(pack(kept).reshape(len(kept) * kept.shape[1], -1), return_inverse=True, axis=0)
        if len(distinct) <= most:
            break
    weights = np.bincount(index := index.ravel()) / len(index)
    models = unpack(distinct, problem.n_terms)
    moments, means = found.study.posterior.moments_by_model(models, weights)
    found.add_coefficients(moments, inclusion=weights @ models)
    parts = np.array_split(index.reshape(kept.shape[:2]), min(_BATCHES, kept.shape[1]), axis=1)
    sums = np.stack([means[part].sum(axis=1) for part in parts], axis=1)
    sizes = np.tile([float(part.shape[1]) for part in parts], (len(kept), 1))
    spread = np.sqrt(np.diag(found.arrays["coefficient_covariance"]))
    least = np.where(spread == 0, unseen_effects(found, found.study.design), spread) / sizes.sum()
    found.arrays["coefficient_se"] = np.maximum(batch_error(sums, sizes), least)


def _marginals(chains: list[Tree], job: Sampling) -> Marginals:
    sums, sizes = batch_sums(chains, "conditional"), batch_sums(chains, "sizes")
    modes = pooled_modes(chains) if job.recipes[0].tempering else job.context().modes
    means = sums.sum(axis=(0, 1)) / sizes.sum(), sums.sum(axis=1) / sizes[0].sum()
    return Marginals(*means, _mean(chains, "joint"), judge(chains, modes), modes)


def _gibbs(found: Estimates, chains: list[Tree], job: Sampling, count: int, marginals: Marginals) -> None:
    recipe, sizes, dimension = job.recipes[0], batch_sums(chains, "sizes"), batch_sums(chains, "dimension")
    total, (inclusion, by_chain, joint, verdict, modes) = sizes.sum(), marginals
    unreached = (0, len(inclusion) + 1 - dimension.shape[2])
    _pool_top(
        found,
        chains,
        [chain["visits"] / sizes[0].sum() for chain in chains],
        count,
        modes if recipe.tempering else None,
    )
    found.add_marginals(inclusion, joint, np.pad(dimension.sum(axis=(0, 1)) / total, unreached))
    values = np.stack([chain["draw_values"] for chain in chains])
    found.arrays |= {
        "inclusion_se": verdict.inclusion_error,
        "dimension_se": np.pad(probability_error(dimension, sizes), unreached, constant_values=1 / total),
        "top_probability_se": paper_error(found.arrays["top_probability"].clip(0, 1), total),
        "chain_inclusion": by_chain,
        "frequency": verdict.frequency,
        "frequency_se": paper_error(verdict.frequency, total),
        "frequency_mcse": verdict.frequency_error,
        "ess": verdict.ess,
        "r_hat": verdict.r_hat,
        "draw_log10_score": values[..., SCORE] / LN10,
    }
    found.facts |= {
        "estimator": "Rao-Blackwellised",
        "iterations": int(sizes[0].sum()) * recipe.thin,
        "stride": chains[0]["stride"],
        "burn_in": chains[0].get("burn_in", recipe.burn_in),
        "thin": recipe.thin,
        "start": recipe.start,
        "swaps": recipe.swaps,
    }
    if recipe.tempering:
        _add_tempering(found, [chain["tempering"] for chain in chains], len(modes.keys))
    found.add_mpm()
    if found.facts["mpm"]["probability"] is None:
        found.facts["mpm"]["probability"] = float(
            (found.arrays["draw_included"] == found.arrays["mpm_included"]).all(axis=2).mean()
        )
    if (constant := normalising_constant(chains)) is not None:
        found.add_evidence(*constant)
    elif chains[0]["reference_log_sum"] is not None:
        found.notes.append(
            "The chains seldom return to their best models, so the normalising constant is not estimated."
        )
    _add_verdict(found, verdict, recipe)
    if recipe.draw_g:
        found.arrays["draw_g"] = values[..., G]
        quantiles = dict(
            zip(("lower", "median", "upper"), np.quantile(values[..., G], (0.025, 0.5, 0.975)).tolist(), strict=True)
        )
        found.facts["g"] = {"acceptance_rate": float(np.mean([chain["acceptance"] for chain in chains])), **quantiles}
        if found.facts["g"]["acceptance_rate"] < 0.01:
            found.notes.append(
                "Under 1% of the proposals for g were accepted, so g mixes slowly. Drop --draw-g to integrate it out."
            )
    if recipe.moments and not chains[0]["second"].size:  # the chains could not sum them
        _coefficients_from_draws(found)
    elif recipe.moments:
        deviations = batch_sums(chains, "deviations")
        variance, second = _mean(chains, "variance"), _mean(chains, "second")
        moments = Moments(variance, deviations.sum(axis=(0, 1)) / total, second)
        found.add_coefficients(moments)
        sums, one_draw = found.study.posterior.error_from_batches(deviations, moments)
        found.arrays["coefficient_se"] = np.maximum(batch_error(sums, sizes), one_draw / total)


def _renormalised(found: Estimates, runs: list[Tree], job: Sampling, count: int) -> None:
    recipe = job.recipes[0]
    parts = [run["renormalised"] for run in runs]
    mean = {name: _mean(parts, name) for name in parts[0]}
    _pool_top(found, runs, [np.exp(run["top_scores"] - run["renormalised"]["log_sum"]) for run in runs], count)
    found.add_marginals(mean["inclusion"], mean["joint"], mean["dimension"])
    found.arrays["chain_inclusion"] = np.stack([part["inclusion"] for part in parts])
    exhausted = all(run["exhausted"] or run["n_models"] == found.study.n_models for run in runs)
    estimator = "exact: every model was visited" if exhausted else "renormalised (biased)"
    found.facts |= {
        "estimator": estimator,
        "exhausted": exhausted,
        "iterations": min(run["n_models"] for run in runs),
        "start": recipe.start,
    }
    score = found.add_mpm()
    if exhausted:
        found.add_evidence(float(mean["log_sum"]))
        found.facts["mpm"]["probability"] = min(math.exp(score - mean["log_sum"]), 1.0)
    else:
        found.notes.append(
            f"{recipe.method.upper()} renormalises over the models it met, which biases its estimates towards the best "
            "of them, and has no standard error. Gibbs is unbiased."
        )
    if recipe.moments:
        found.add_coefficients(Moments(mean["variance"], mean["first"], mean["second"]))


def sample_estimates(
    study: Study, runs: list[Tree], job: Sampling, count: int, marginals: Marginals | None = None
) -> Estimates:
    recipe = job.recipes[0]
    found = Estimates(study, facts={"method": recipe.method, "replicates": len(runs), "n_models": study.n_models})
    if recipe.method == "gibbs":
        _gibbs(found, runs, job, count, marginals or _marginals(runs, job))
    else:
        _renormalised(found, runs, job, count)
    found.arrays["renormalised_inclusion"] = np.mean([run["renormalised"]["inclusion"] for run in runs], axis=0).clip(
        0, 1
    )
    return found


def _one_replicate(study: Study, run: Tree, count: int) -> dict[str, np.ndarray]:
    n_terms = study.problem.n_terms
    models = unpack(run["top_models"][: count + TIE_ROOM], n_terms)
    leaders = models[:TIE_ROOM]
    fits = refit(study.problem, leaders)
    best = best_first(leaders, fits)[0]
    log_bfs = run["top_scores"][:count] - study.models.log_weight(models[:count])
    inclusion, error = run["renormalised"]["inclusion"].clip(0, 1), np.full(n_terms, np.nan)
    if "batches" in run:
        inclusion = run["batches"]["included"].sum(axis=0) / run["batches"]["sizes"].sum()
        error = paper_error(inclusion, run["batches"]["sizes"].sum())
    sums = {"hpm_log10_bf": fits.log_bf[best] / LN10, "log10_top_sum_bf": np.logaddexp.reduce(log_bfs) / LN10}
    return {"inclusion": inclusion, "se": error, "hpm": leaders[best], **sums}


def add_comparison(found: Estimates, replicates: Replicates, methods: list[str], count: int) -> None:
    rows = [[_one_replicate(found.study, run, count) for run in replicates.of(method)] for method in methods]
    found.arrays |= {f"replicate_{name}": np.array([[run[name] for run in row] for row in rows]) for name in rows[0][0]}
    leaders = found.arrays["replicate_hpm"].reshape(-1, found.study.problem.n_terms)
    found.arrays["best_seen"] = leaders[best_first(leaders, refit(found.study.problem, leaders))[0]]
    found.facts["methods"] = methods
