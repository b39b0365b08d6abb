"""Estimates of the posterior from the replicates of one method, and the paper's comparison of methods."""

import math

import numpy as np

from mpibvs.engine import Tree
from mpibvs.model.bitsets import unpack
from mpibvs.model.moments import Moments
from mpibvs.model.reduction import listed
from mpibvs.model.refit import best_first, refit
from mpibvs.results.estimates import LN10, TIE_ROOM, Estimates, Top, slopes_map
from mpibvs.results.subject import Subject
from mpibvs.samplers.base import Recipe, twins_of
from mpibvs.samplers.diagnostics import batch_error, indicator_r_hat
from mpibvs.samplers.job import Replicates, batch_sums

_WORST_R_HAT, _FEWEST_EFFECTIVE, _DECIDING_ERRORS, _FEWEST_HITS = 1.05, 100, 3, 30


def _mean(runs: list[Tree], name: str) -> np.ndarray:
    return np.asarray(sum(run[name] for run in runs) / len(runs))


def _paper_error(frequency: np.ndarray, n_draws: float) -> np.ndarray:
    """The paper's unbiased variance, for draws of zero or one."""
    return np.sqrt(frequency * (1 - frequency) / (n_draws - 1))


def _pool_top(found: Estimates, runs: list[Tree], masses: list[np.ndarray], count: int) -> Top:
    """The best models of all runs. Each gets the mean over runs of its mass there."""
    models, scores = (np.concatenate([run[name] for run in runs]) for name in ("top_models", "top_scores"))
    distinct, first, index = np.unique(models, axis=0, return_index=True, return_inverse=True)
    leading = np.argsort(-scores[first], kind="stable")[: count + TIE_ROOM]
    top = found.add_top(unpack(distinct[leading], found.subject.problem.n_terms), scores[first][leading], count)
    found.arrays["top_probability"] = np.bincount(index.ravel(), np.concatenate(masses))[leading][top.chosen] / len(
        runs
    )
    found.facts["top_mass"] = min(float(found.arrays["top_probability"].sum()), 1.0)
    found.arrays["draw_included"] = unpack(np.stack([run["draws"] for run in runs]), found.subject.problem.n_terms)
    return top


def _add_normalising_constant(found: Estimates, chains: list[Tree], sizes: np.ndarray) -> None:
    """A set fixed early in a chain is visited later at the rate of its known mass over the unknown total."""
    if any(chain["reference_log_sum"] is None for chain in chains):
        return
    late = np.cumsum(sizes[0]) - sizes[0] >= chains[0]["reference_from"]
    hits, log_sums = batch_sums(chains, "hits")[:, late], np.array([chain["reference_log_sum"] for chain in chains])
    if hits.sum() < _FEWEST_HITS or np.ptp(log_sums) > 20 or late.sum() < 8:
        found.notes.append(
            "The chains seldom return to their best models, so the normalising constant is not estimated."
        )
        return
    scaled = (hits * np.exp(log_sums.max() - log_sums)[:, None])[..., None]
    rate = scaled.sum() / sizes[:, late].sum()
    found.add_evidence(float(log_sums.max() - math.log(rate)), float(batch_error(scaled, sizes[:, late])[0] / rate))


def _trapped_twins(found: Estimates, best_score: float) -> list[int]:
    """Terms never drawn that would do about as well in the best model as a twin that is in it."""
    problem, best = found.subject.problem, found.arrays["top_included"][0]
    pairs = [pair for twins in twins_of(problem) for pair in (twins, twins[::-1])]
    pairs = [pair for pair in pairs if best[pair[0]] and found.arrays["frequency"][pair[1]] < 1e-4]
    swapped = np.tile(best, (len(pairs), 1))
    parents = problem.models.parents
    for model, (leaving, entering) in zip(swapped, pairs, strict=True):
        model[[leaving, entering]] = False, True
        for child, twin in pairs:  # under heredity a term's children must change along with it
            if model[child] and leaving in parents[child] and entering in parents[twin]:
                model[[child, twin]] = False, True
    close = refit(problem, swapped).score > best_score - 4
    return [term for pair, near in zip(pairs, close, strict=True) if near for term in pair]


def _add_verdict(found: Estimates, recipe: Recipe, best_score: float) -> None:
    arrays, names = found.arrays, np.array(found.subject.design.term_names, object)
    poor = (arrays["r_hat"] > _WORST_R_HAT) | (arrays["ess"] < _FEWEST_EFFECTIVE)
    poor[_trapped_twins(found, best_score) if arrays["ess"].max() > 1000 else []] = True
    undecided = np.abs(arrays["inclusion"] - 0.5) < _DECIDING_ERRORS * arrays["inclusion_se"]
    found.facts |= {"mixed": not poor.any(), "unmixed": names[poor].tolist(), "undecided": names[undecided].tolist()}
    if poor.any():
        found.notes.append(
            f"The chains have not mixed in {listed(names[poor])} (largest R-hat {arrays['r_hat'].max():.2f}, smallest "
            f"effective sample size {arrays['ess'].min():.0f}), so do not trust these estimates. Raise --iterations"
            + (", or drop one of any two copies." if recipe.swaps else ", and add --swaps.")
        )
    if undecided.any():
        found.notes.append(
            "It is undecided on which side of 0.5 these lie, "
            f"and so whether the MPM has them: {listed(names[undecided], 20)}. "
            "More --iterations or a --target-se may settle it."
        )


def _gibbs(found: Estimates, chains: list[Tree], recipe: Recipe, count: int) -> None:
    sizes = batch_sums(chains, "sizes")
    total = sizes.sum()
    conditional, included, dimension = (batch_sums(chains, name) for name in ("conditional", "included", "dimension"))
    frequency, error = included.sum(axis=(0, 1)) / total, batch_error(included, sizes)
    top = _pool_top(found, chains, [chain["visits"] / sizes[0].sum() for chain in chains], count)
    joint = _mean(chains, "joint")
    found.add_marginals(conditional.sum(axis=(0, 1)) / total, joint, dimension.sum(axis=(0, 1)) / total)
    values = np.stack([chain["draw_values"] for chain in chains])
    found.arrays |= {
        "inclusion_se": batch_error(conditional, sizes),
        "dimension_se": batch_error(dimension, sizes),
        "top_probability_se": _paper_error(found.arrays["top_probability"].clip(0, 1), total),
        "chain_inclusion": conditional.sum(axis=1) / sizes[0].sum(),
        "frequency": frequency,
        "frequency_se": _paper_error(frequency, total),
        "frequency_mcse": error,
        "ess": np.divide(frequency * (1 - frequency), error**2, out=np.full(len(error), total), where=error > 0),
        "r_hat": indicator_r_hat(included, sizes),
        "draw_log10_score": values[..., 0] / LN10,
    }
    found.facts |= {
        "estimator": "Rao-Blackwellised",
        "iterations": int(sizes[0].sum()) * recipe.thin,
        "stride": chains[0]["stride"],
    }
    found.facts |= {"burn_in": recipe.burn_in, "thin": recipe.thin, "start": recipe.start, "swaps": recipe.swaps}
    found.add_mpm()
    if found.facts["mpm"]["probability"] is None:
        found.facts["mpm"]["probability"] = float(
            (found.arrays["draw_included"] == found.arrays["mpm_included"]).all(axis=2).mean()
        )
    _add_normalising_constant(found, chains, sizes)
    _add_verdict(found, recipe, top.fits.score[0])
    if recipe.draw_g:
        found.arrays["draw_g"] = values[..., 1]
        quantiles = dict(
            zip(("lower", "median", "upper"), np.quantile(values[..., 1], (0.025, 0.5, 0.975)).tolist(), strict=True)
        )
        found.facts["g"] = {"acceptance_rate": float(np.mean([chain["acceptance"] for chain in chains])), **quantiles}
        if found.facts["g"]["acceptance_rate"] < 0.01:
            found.notes.append(
                "Under 1% of the proposals for g were accepted, so g mixes slowly. Drop --draw-g to integrate it out."
            )
    if recipe.moments:
        deviations = batch_sums(chains, "deviations")
        variance, second = _mean(chains, "variance"), _mean(chains, "second")
        found.add_coefficients(Moments(variance, deviations.sum(axis=(0, 1)) / total, second))
        found.arrays["coefficient_se"] = batch_error(deviations @ slopes_map(found.subject)[1].T, sizes)


def _renormalised(found: Estimates, runs: list[Tree], recipe: Recipe, count: int) -> None:
    parts = [run["renormalised"] for run in runs]
    mean = {name: _mean(parts, name) for name in parts[0]}
    _pool_top(found, runs, [np.exp(run["top_scores"] - run["renormalised"]["log_sum"]) for run in runs], count)
    found.add_marginals(mean["inclusion"], mean["joint"], mean["dimension"])
    found.arrays["chain_inclusion"] = np.stack([part["inclusion"] for part in parts])
    exhausted = all(run["exhausted"] or run["n_models"] == found.subject.n_models for run in runs)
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


def sample_estimates(subject: Subject, runs: list[Tree], recipe: Recipe, count: int) -> Estimates:
    found = Estimates(subject, facts={"method": recipe.method, "replicates": len(runs), "n_models": subject.n_models})
    (_gibbs if recipe.method == "gibbs" else _renormalised)(found, runs, recipe, count)
    found.arrays["renormalised_inclusion"] = np.mean([run["renormalised"]["inclusion"] for run in runs], axis=0).clip(
        0, 1
    )
    return found


def _one_replicate(subject: Subject, run: Tree, count: int) -> dict[str, np.ndarray]:
    n_terms = subject.problem.n_terms
    models = unpack(run["top_models"][: count + TIE_ROOM], n_terms)
    leaders = models[:TIE_ROOM]
    fits = refit(subject.problem, leaders)
    best = best_first(leaders, fits)[0]
    log_bfs = run["top_scores"][:count] - subject.models.log_weight(models[:count])
    inclusion, error = run["renormalised"]["inclusion"].clip(0, 1), np.full(n_terms, np.nan)
    if "batches" in run:
        inclusion = run["batches"]["included"].sum(axis=0) / run["batches"]["sizes"].sum()
        error = _paper_error(inclusion, run["batches"]["sizes"].sum())
    sums = {"hpm_log10_bf": fits.log_bf[best] / LN10, "log10_top_sum_bf": np.logaddexp.reduce(log_bfs) / LN10}
    return {"inclusion": inclusion, "se": error, "hpm": leaders[best], **sums}


def add_comparison(found: Estimates, replicates: Replicates, methods: list[str], count: int) -> None:
    rows = [[_one_replicate(found.subject, run, count) for run in replicates.of(method)] for method in methods]
    found.arrays |= {f"replicate_{name}": np.array([[run[name] for run in row] for row in rows]) for name in rows[0][0]}
    leaders = found.arrays["replicate_hpm"].reshape(-1, found.subject.problem.n_terms)
    found.arrays["best_seen"] = leaders[best_first(leaders, refit(found.subject.problem, leaders))[0]]
    found.facts["methods"] = methods
