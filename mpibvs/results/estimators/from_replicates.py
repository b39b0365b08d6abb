"""Estimates of the posterior from a sampler's replicates, which are its independent runs.

Gibbs chains give unbiased estimates. Inclusion is Rao-Blackwellised: it averages each term's conditional probability,
and not its indicator. Standard errors come from the means of batches of sweeps. The samplers BAS and SSBM instead
renormalise the posterior over the models that they met, which is biased unless they met all.

`add_comparison` keeps each replicate's own estimates, for `compare`. "The paper" is García-Donato and Martínez-Beneito
(2011), whose comparison that command repeats. A *score* is the log of Bayes factor times prior weight, and a
*mode* is a locally best model that a search found. A run is a `Tree`, the nested dictionary that its engine returns.
"""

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
from mpibvs.likelihoods.study import Study
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.heap import Ranking
from mpibvs.model.moments import Moments
from mpibvs.model.refit import best_first, refit
from mpibvs.notes import Note, NoteCode
from mpibvs.results.estimators.estimates import LN10, TIE_ROOM, Estimates
from mpibvs.results.estimators.mixing import add_verdict

# Where coefficients come from the stored draws, these round numbers bound the distinct models that are fitted.
_FITTING_SECONDS = 1.0


_MOST_CELLS = 5e6  # models times columns
_FEWEST_FITS = 1000
_MOST_FITS = 1e6
_BATCHES = 64  # of each chain's stored draws, for the coefficients' standard errors

_LOW_ACCEPTANCE = 0.01  # of the proposals for g


class Marginals(NamedTuple):
    """What Gibbs chains say of the terms."""

    inclusion: np.ndarray  # [term]
    by_chain: np.ndarray  # [chain, term]
    joint: np.ndarray  # [term, term]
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
    """Add the best models of all runs, the modes that beat one of them, and the stored draws.

    `masses` are each run's estimates for its own top models. A model's probability is their mean over the runs.
    """
    n_terms = found.study.problem.n_terms
    models = np.concatenate([run["top_models"] for run in runs])
    scores = np.concatenate([run["top_scores"] for run in runs])
    if modes is not None:
        good = modes.keys > scores.min()
        models = np.concatenate([models, modes.models[good]])
        scores = np.append(scores, modes.keys[good])
        masses = [*masses, np.zeros(good.sum())]
    distinct, first, index = np.unique(models, axis=0, return_index=True, return_inverse=True)
    leading = np.argsort(-scores[first], kind="stable")[: count + TIE_ROOM]
    top = found.add_top(unpack(distinct[leading], n_terms), scores[first][leading], count)

    summed_masses = np.bincount(index.ravel(), np.concatenate(masses))
    found.arrays["top_probability"] = summed_masses[leading][top.chosen] / len(runs)
    found.facts["top_mass"] = min(float(found.arrays["top_probability"].sum()), 1.0)
    found.arrays["draw_included"] = unpack(np.stack([run["draws"] for run in runs]), n_terms)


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


def _distinct_draws(found: Estimates) -> tuple[np.ndarray, np.ndarray]:
    """The distinct models among the draws, and which each draw is, [chain, draw]. Too many are thinned by halves."""
    problem = found.study.problem
    affordable = _FITTING_SECONDS / (found.study.fit_seconds + 1e-9)  # the time may be zero
    most = np.clip(min(affordable, _MOST_CELLS / problem.n_columns), _FEWEST_FITS, _MOST_FITS)
    draws = found.arrays["draw_included"]
    while True:
        n_chains, n_draws, _ = draws.shape
        distinct, index = np.unique(pack(draws).reshape(n_chains * n_draws, -1), return_inverse=True, axis=0)
        if len(distinct) <= most or n_draws == 1:
            return unpack(distinct, problem.n_terms), index.reshape(n_chains, n_draws)
        draws = draws[:, ::2]


def _coefficients_from_draws(found: Estimates) -> None:
    """Each distinct model among the stored draws is fitted once."""
    models, drawn = _distinct_draws(found)
    weights = np.bincount(drawn.ravel()) / drawn.size
    moments, means = found.study.posterior.moments_by_model(models, weights)
    found.add_coefficients(moments, inclusion=weights @ models)

    n_chains, n_draws = drawn.shape
    batches = np.array_split(drawn, min(_BATCHES, n_draws), axis=1)
    sums = np.stack([means[batch].sum(axis=1) for batch in batches], axis=1)
    sizes = np.tile([float(batch.shape[1]) for batch in batches], (n_chains, 1))
    sd = np.sqrt(np.diag(found.arrays["coefficient_covariance"]))
    one_draw = np.where(sd == 0, unseen_effects(found, found.study.design), sd)  # no error is less than its effect
    found.arrays["coefficient_se"] = np.maximum(batch_error(sums, sizes), one_draw / sizes.sum())


def _coefficients_from_sums(found: Estimates, chains: list[Tree]) -> None:
    """The chains have summed the coefficients' moments at every sweep."""
    sizes = batch_sums(chains, "sizes")
    deviations = batch_sums(chains, "deviations")
    moments = Moments(_mean(chains, "variance"), deviations.sum(axis=(0, 1)) / sizes.sum(), _mean(chains, "second"))
    found.add_coefficients(moments)
    sums, one_draw = found.study.posterior.error_from_batches(deviations, moments)
    found.arrays["coefficient_se"] = np.maximum(batch_error(sums, sizes), one_draw / sizes.sum())


def _marginals(chains: list[Tree], job: Sampling) -> Marginals:
    sums = batch_sums(chains, "conditional")  # [chain, batch, term]
    sizes = batch_sums(chains, "sizes")  # [chain, batch]
    modes = pooled_modes(chains) if job.recipes[0].tempering else job.context().modes
    inclusion = sums.sum(axis=(0, 1)) / sizes.sum()
    by_chain = sums.sum(axis=1) / sizes[0].sum()
    return Marginals(inclusion, by_chain, _mean(chains, "joint"), judge(chains, modes), modes)


def _add_probabilities(found: Estimates, chains: list[Tree], marginals: Marginals) -> None:
    """Those of terms and of model sizes, with their errors and diagnostics."""
    sizes = batch_sums(chains, "sizes")
    n_draws = sizes.sum()
    dimension = batch_sums(chains, "dimension")
    unreached = (0, len(marginals.inclusion) + 1 - dimension.shape[2])  # model sizes that the chains do not count
    found.add_marginals(marginals.inclusion, marginals.joint, np.pad(dimension.sum(axis=(0, 1)) / n_draws, unreached))
    verdict = marginals.verdict
    found.arrays |= {
        "inclusion_se": verdict.inclusion_error,
        "dimension_se": np.pad(probability_error(dimension, sizes), unreached, constant_values=1 / n_draws),
        "top_probability_se": paper_error(found.arrays["top_probability"].clip(0, 1), n_draws),
        "chain_inclusion": marginals.by_chain,
        "frequency": verdict.frequency,
        "frequency_se": paper_error(verdict.frequency, n_draws),
        "frequency_mcse": verdict.frequency_error,
        "ess": verdict.ess,
        "r_hat": verdict.r_hat,
    }


def _add_mpm_and_evidence(found: Estimates, chains: list[Tree]) -> None:
    """A median probability model outside the top list gets its frequency among the stored draws."""
    found.add_mpm()
    if found.facts["mpm"]["probability"] is None:
        is_mpm = (found.arrays["draw_included"] == found.arrays["mpm_included"]).all(axis=2)
        found.facts["mpm"]["probability"] = float(is_mpm.mean())
    if (constant := normalising_constant(chains)) is not None:
        found.add_evidence(*constant)
    elif chains[0]["reference_log_sum"] is not None:
        text = "The chains seldom return to their best models, so the normalising constant is not estimated."
        found.notes.append(Note(NoteCode.UNAVAILABLE, text))


def _add_g(found: Estimates, chains: list[Tree], draws: np.ndarray) -> None:
    """The posterior of the g-prior's g, where the chains drew it."""
    found.arrays["draw_g"] = draws
    lower, median, upper = np.quantile(draws, (0.025, 0.5, 0.975)).tolist()
    acceptance = float(np.mean([chain["acceptance"] for chain in chains]))
    found.facts["g"] = {"acceptance_rate": acceptance, "lower": lower, "median": median, "upper": upper}
    if acceptance < _LOW_ACCEPTANCE:
        text = (
            f"Under {_LOW_ACCEPTANCE:.0%} of the proposals for g were accepted, so g mixes slowly. "
            "Drop --draw-g to integrate it out."
        )
        found.notes.append(Note(NoteCode.MIXING, text))


def _gibbs(found: Estimates, chains: list[Tree], job: Sampling, count: int, marginals: Marginals) -> None:
    recipe = job.recipes[0]
    chain_length = batch_sums(chains, "sizes")[0].sum()
    frequencies = [chain["visits"] / chain_length for chain in chains]
    _pool_top(found, chains, frequencies, count, marginals.modes if recipe.tempering else None)
    _add_probabilities(found, chains, marginals)
    traces = np.stack([chain["draw_values"] for chain in chains])
    found.arrays["draw_log10_score"] = traces[..., SCORE] / LN10
    found.facts |= {
        "estimator": "Rao-Blackwellised",
        "iterations": int(chain_length) * recipe.thin,
        "stride": chains[0]["stride"],
        "burn_in": chains[0].get("burn_in", recipe.burn_in),
        "thin": recipe.thin,
        "start": recipe.start,
        "swaps": recipe.swaps,
    }
    if recipe.tempering:
        _add_tempering(found, [chain["tempering"] for chain in chains], len(marginals.modes.keys))
    _add_mpm_and_evidence(found, chains)
    add_verdict(found, marginals.verdict, recipe)
    if recipe.draw_g:
        _add_g(found, chains, traces[..., G])
    if recipe.moments and chains[0]["second"].size:
        _coefficients_from_sums(found, chains)
    elif recipe.moments:  # the chains could not sum them
        _coefficients_from_draws(found)


def _renormalised(found: Estimates, runs: list[Tree], job: Sampling, count: int) -> None:
    """The mean over the runs of each one's posterior among the models that it met."""
    recipe = job.recipes[0]
    parts = [run["renormalised"] for run in runs]
    mean = {name: _mean(parts, name) for name in parts[0]}
    _pool_top(found, runs, [np.exp(run["top_scores"] - run["renormalised"]["log_sum"]) for run in runs], count)
    found.add_marginals(mean["inclusion"], mean["joint"], mean["dimension"])
    found.arrays["chain_inclusion"] = np.stack([part["inclusion"] for part in parts])
    exhausted = all(run["exhausted"] or run["n_models"] == found.study.n_models for run in runs)
    found.facts |= {
        "estimator": "exact: every model was visited" if exhausted else "renormalised (biased)",
        "exhausted": exhausted,
        "iterations": min(run["n_models"] for run in runs),
        "start": recipe.start,
    }
    mpm_score = found.add_mpm()
    if exhausted:
        found.add_evidence(float(mean["log_sum"]))
        found.facts["mpm"]["probability"] = min(math.exp(mpm_score - mean["log_sum"]), 1.0)
    else:
        text = (
            f"{recipe.method.upper()} renormalises over the models it met, which biases its estimates towards the best "
            "of them, and has no standard error. Gibbs is unbiased."
        )
        found.notes.append(Note(NoteCode.BIASED, text))
    if recipe.moments:
        found.add_coefficients(Moments(mean["variance"], mean["first"], mean["second"]))


def sample_estimates(
    study: Study, runs: list[Tree], job: Sampling, count: int, marginals: Marginals | None = None
) -> Estimates:
    """Pool the runs of the job's first method, and keep `count` top models. A source may give its own `marginals`."""
    recipe = job.recipes[0]
    found = Estimates(study, facts={"method": recipe.method, "replicates": len(runs), "n_models": study.n_models})
    if recipe.method == "gibbs":
        _gibbs(found, runs, job, count, marginals or _marginals(runs, job))
    else:
        _renormalised(found, runs, job, count)
    renormalised = np.mean([run["renormalised"]["inclusion"] for run in runs], axis=0)
    found.arrays["renormalised_inclusion"] = renormalised.clip(0, 1)
    return found


def _one_replicate(study: Study, run: Tree, count: int) -> dict[str, np.ndarray]:
    """The paper's estimates from one run: frequencies for Gibbs, and renormalised ones for the others."""
    n_terms = study.problem.n_terms
    models = unpack(run["top_models"][: count + TIE_ROOM], n_terms)
    leaders = models[:TIE_ROOM]
    fits = refit(study.problem, leaders)
    best = best_first(leaders, fits)[0]
    log_bfs = run["top_scores"][:count] - study.models.log_weight(models[:count])
    if "batches" in run:
        n_draws = run["batches"]["sizes"].sum()
        inclusion = run["batches"]["included"].sum(axis=0) / n_draws
        error = paper_error(inclusion, n_draws)
    else:
        inclusion = run["renormalised"]["inclusion"].clip(0, 1)
        error = np.full(n_terms, np.nan)
    return {
        "inclusion": inclusion,
        "se": error,
        "hpm": leaders[best],
        "hpm_log10_bf": fits.log_bf[best] / LN10,
        "log10_top_sum_bf": np.logaddexp.reduce(log_bfs) / LN10,
    }


def add_comparison(found: Estimates, replicates: Replicates, methods: list[str], count: int) -> None:
    """Add each replicate's own estimates, [method, replicate, ...], and the best model that any of them met."""
    by_method = [[_one_replicate(found.study, run, count) for run in replicates.of(method)] for method in methods]
    for name in by_method[0][0]:
        found.arrays[f"replicate_{name}"] = np.array([[run[name] for run in runs] for runs in by_method])
    leaders = found.arrays["replicate_hpm"].reshape(-1, found.study.problem.n_terms)
    found.arrays["best_seen"] = leaders[best_first(leaders, refit(found.study.problem, leaders))[0]]
    found.facts["methods"] = methods
