"""What was analysed and how, and the headline numbers, as labelled lines for the terminal and the page."""

import numpy as np

from mpibvs.engines.samplers import methods
from mpibvs.report import numerals
from mpibvs.report.numerals import count, counted, logarithm, significant
from mpibvs.report.progress import duration
from mpibvs.report.text import listing
from mpibvs.results.as_json import median_model
from mpibvs.results.record import Model, Record

Lines = list[tuple[str, str]]  # a line with no label carries on the one before

METHODS = {name: method.title for name, method in methods.METHODS.items()}


def is_biased(result: Record) -> bool:
    """Whether the posterior is renormalised over only some of the models."""
    return result.facts.get("exhausted") is False


def skips(result: Record) -> bool:
    """Whether an enumeration left models out."""
    return bool(result.facts.get("skipped_mass"))


def is_exact(result: Record) -> bool:
    return (result.kind == "exact" and not skips(result)) or bool(result.facts.get("exhausted"))


def is_proven(result: Record) -> bool:
    """Whether no model can beat the first of the top list."""
    return is_exact(result) or bool(result.facts.get("certified") or result.facts.get("proven_ranks"))


def qualified(result: Record, title: str) -> str:
    """A title that carries the doubt with it, since a table or a figure may be passed on alone."""
    if is_biased(result):
        return f"{title} (renormalised, biased)"
    if skips(result):
        return f"{title} (over the models seen)"
    return f"{title} (chains not mixed)" if result.facts.get("mixed") is False else title


def unsettled(result: Record) -> list[str]:
    """Why a sampler's estimates are in doubt, if they are."""
    facts = result.facts
    if facts.get("mixed") is False and "unsettled" not in facts:  # format 1 names only the terms
        return [f"The chains have not mixed in {listing(facts['unmixed'], 12)}. Do not rely on these estimates."]
    return facts.get("unsettled", [])


def top_title(result: Record) -> str:
    if skips(result):
        return "Top models" if result.facts["proven"]["top"] else "Best models seen"
    return qualified(result, "Top models" if is_exact(result) or result.facts.get("certified") else "Best models seen")


def headline(result: Record) -> str:
    facts = result.facts
    if result.kind == "shard":
        return f"Shard {facts['shard']}/{facts['shards']} of an enumeration: not a posterior"
    if result.kind == "dry-run":
        return f"Dry run of `{facts['command']}`: nothing was analysed"
    if result.kind == "best":
        return "Top models, certified" if facts["certified"] else "Best models found, not certified"
    if result.kind == "sample":
        return qualified(result, f"Posterior over models by {METHODS[facts['method']]} sampling")
    if skips(result):
        return "Posterior over models, within proven bounds" + ": stopped early" * (not facts["tolerance_met"])
    return "Comparison of samplers" if result.kind == "compare" else "Exact posterior over models"


def model_terms(result: Record, included: np.ndarray) -> str:
    return listing(result.names(included)) or "no candidate term"


def probability_phrase(result: Record, chance: float, adjective: str = "") -> str:
    if not chance and "ess" in result.held_arrays:
        return f"{adjective}probability too small to estimate"
    if skips(result):
        return f"{adjective}probability {significant(chance)} among the models seen"
    kind = "" if is_exact(result) else "renormalised (biased) " if is_biased(result) else "estimated "
    return f"{kind}{adjective}probability {significant(chance)}"


def size_moments(probabilities: np.ndarray) -> tuple[float, float]:
    sizes = np.arange(len(probabilities))
    mean = float(probabilities @ sizes)
    return mean, float(np.sqrt(probabilities @ (sizes - mean) ** 2))


def _method(result: Record) -> str:
    facts = result.facts
    runs = counted(facts["replicates"], "replicate")
    if result.kind == "compare":
        runs += " each of " + ", ".join(METHODS[method] for method in facts["methods"])
    if facts["method"] != "gibbs":
        return f"{runs}; {counted(facts['iterations'], 'distinct model')} in each"
    parts = [runs, f"{counted(facts['iterations'], 'sweep')} in each", f"burn-in {count(facts['burn_in'])}"]
    parts += [f"thinned by {facts['thin']:,}"] * (facts["thin"] > 1) + [f"{facts['start']} start"]
    parts += ["swap moves"] * facts["swaps"]
    if "tempering" in facts:
        parts.append(f"tempering on {facts['tempering']['rungs']} rungs")
    return "; ".join(parts)


def _time(seconds: float) -> str:
    return duration(seconds) if seconds >= 0.01 else "under 0.01 s"


def _effort(result: Record) -> str:
    run = result.facts["run"]
    where = counted(run["ranks"], "rank") + (
        f", summed over {counted(run['shards'], 'shard')}" if "shards" in run else ""
    )
    rate = f" ({run['work'] / run['seconds']:.3g} a second)" if run["seconds"] > 0 else ""
    return f"{count(run['work'])} {run['unit']} in {_time(run['seconds'])} on {where}{rate}"


def _distribution(result: Record) -> str:
    likelihood = result.study.likelihood
    return ", ".join([likelihood.labels.title, *likelihood.details(counted)])


def setup(result: Record) -> Lines:
    design, facts = result.study.design, result.facts
    data = f"{design.source}; response {design.response}; {counted(design.n_obs, 'row')}"
    data += f" used, {design.n_dropped:,} dropped" if design.n_dropped else ""
    if design.frequency is not None:
        data += f"; frequency {design.frequency.name}, in {counted(design.n_table_rows, 'row')} of the table"
    if "subset" in result.settings:
        data += f"; subset {result.settings['subset']}"
    data += f"; weights {design.weights}" if design.weights else ""
    terms = counted(design.n_candidates, "candidate")
    terms += f" in {len(design.columns):,} columns" if len(design.columns) > len(design.terms) else ""
    if facts.get("n_models") is not None and result.kind != "shard":
        terms += f", {counted(facts['n_models'], 'model')}"
    always = listing(["the intercept", *(term.name for term in design.always)])
    priors = f"on coefficients: {result.study.prior.label}; on models: {result.study.models.label}"
    lines = [
        ("Data", data),
        ("Terms", f"{terms}; always in: {always}"),
        ("Model", f"{_distribution(result)}; priors {priors}"),
    ]
    lines += [("Sampling", _method(result)), ("Seed", str(facts["seed"]))] if "method" in facts else []
    return lines + ([("Run", _effort(result))] if facts["run"] else [])


def model_numbers(result: Record, model: Model) -> list[str]:
    parts = [] if model.probability is None else [probability_phrase(result, model.probability)]
    parts += [] if model.log10_bf is None else [f"log10 Bayes factor {logarithm(model.log10_bf)}"]
    fit = result.study.likelihood.labels.fit
    return parts + ([] if model.r_squared is None else [f"{fit} {numerals.probability(model.r_squared)}"])


def _models(result: Record) -> Lines:
    arrays, mpm = result.held_arrays, result.facts.get("mpm")
    lines = [
        ("HPM" if is_proven(result) else "Best seen", model_terms(result, arrays["top_included"][0])),
        ("", "; ".join(model_numbers(result, result.top_models(1)[0]))),
    ]
    if mpm is None:
        return lines
    label = "MPM" if result.facts.get("proven", {}).get("mpm", True) else "MPM seen"
    if mpm["models_above"] == 0:
        return [*lines, (label, "the same model")]
    place = f"not among the top {len(arrays['top_included']):,}"
    if mpm["models_above"] is not None:
        place = f"{counted(mpm['models_above'], 'model')}{'' if is_exact(result) else ' seen'} above it"
    about = "; ".join([*model_numbers(result, median_model(result)), place])
    return [*lines, (label, model_terms(result, arrays["mpm_included"])), ("", about)]


def _evidence(result: Record) -> Lines:
    facts, names = result.facts, {"log10_evidence": "log10 evidence", "log10_sum_bf": "log10 sum of Bayes factors"}
    parts = [f"{name} {logarithm(facts[key])}" for key, name in names.items() if key in facts]
    if skips(result):
        spans = {name: facts[f"{key}_bounds"] for key, name in names.items() if key in facts}
        parts = [f"{name} from {numerals.lower(low)} to {numerals.upper(high)}" for name, (low, high) in spans.items()]
    if parts and facts["log10_evidence_se"] is not None:
        parts.append(f"standard error {numerals.error(facts['log10_evidence_se'])}")
    return [("Evidence", "; ".join(parts))] if parts else []


def _chains(result: Record) -> Lines:
    arrays, facts = result.held_arrays, result.facts
    mixing = (
        f"{'mixed' if facts['mixed'] else 'NOT MIXED'}: largest R-hat {arrays['r_hat'].max():.3f}, smallest ESS "
        f"{count(arrays['ess'].min())}, largest standard error {numerals.error(result.array('inclusion_se').max())}"
    )
    if "target_se" in facts:
        mixing += f" (target {facts['target_se']:g} {'met' if facts['target_met'] else 'missed'})"
    trips = facts.get("tempering", {}).get("round_trips")
    mixing += ", no tempering" if trips is None else f", {counted(trips, 'round trip')}"
    if "g" not in facts:
        return [("Chains", mixing)]
    lower, median, upper = (significant(facts["g"][key]) for key in ("lower", "median", "upper"))
    posterior = f"posterior median {median}, 95% interval {lower} to {upper}"
    return [("Chains", mixing), ("g", f"{posterior}; acceptance rate {facts['g']['acceptance_rate']:.1%}")]


def proof(result: Record) -> str:
    facts = result.facts
    if facts["certified"]:
        return "complete: no model outside the top list is more probable than one in it"
    if "log10_unseen_odds" not in facts:
        return "not claimed, because rounding on these data is too large"
    if facts["proven_ranks"]:
        return f"unfinished: only the first {counted(facts['proven_ranks'], 'place')} in the list can be relied on"
    return (
        f"unfinished: an unseen model could be up to 10^{facts['log10_unseen_odds']:.2f} times as probable as the best"
    )


def skipped(result: Record) -> str:
    facts = result.facts
    if not skips(result):
        return "nothing: every model was weighed"
    share = f"at most {numerals.at_most(facts['skipped_mass'])}" if facts["skipped_mass"] < 0.99 else "perhaps all"
    return (
        f"{share} of the posterior (tolerance {facts['tolerance']:g}"
        f"{'' if facts['tolerance_met'] else ', NOT MET'}), with {counted(facts['models_seen'], 'model')} seen"
    )


def proven_parts(result: Record) -> str:
    proven, ranks = result.facts["proven"], result.facts["proven_ranks"]
    names = {"hpm": "the HPM", "top": "the top list", "mpm": "the MPM"}
    if ranks and not proven["top"]:
        names["top"] += f" beyond rank {ranks:,}"
    yes, no = (", ".join(name for key, name in names.items() if proven[key] == verdict) for verdict in (True, False))
    return (yes or "the bounds alone") + f"; not {no}" * bool(no)


def _forecast(result: Record) -> Lines:
    facts = result.facts
    lines = [("Rate", f"{facts['rate']:.3g} {facts['unit']} a second on one rank" if facts["rate"] else "not measured")]
    if "expected_seconds" not in facts:
        return [*lines, ("Expected", "unknown, since the work shows only as it is done; --time-limit sets a bound")]
    time = f"{_time(facts['expected_seconds'])} on {counted(facts['ranks'], 'rank')}"
    lines.append(("Expected", f"{time} for {count(facts['work'])} {facts['unit']}, start-up aside"))
    return lines


def outcome(result: Record) -> Lines:
    facts = result.facts
    if result.kind == "dry-run":
        return _forecast(result)
    if result.kind == "shard":
        return [
            ("Holds", f"raw sums over {counted(facts['n_models'], 'model')}, which say nothing on their own"),
            ("Next", f"join shards 0 to {facts['shards'] - 1} with `mpibvs merge`"),
        ]
    lines = _models(result) + _evidence(result) + (_chains(result) if "ess" in result.held_arrays else [])
    if result.kind == "compare":
        lines.insert(0, ("Pooled", f"these lines come from all {METHODS[facts['method']]} replicates together"))
    if "proven" in facts:
        lines += [("Skipped", skipped(result)), ("Proven", proven_parts(result))]
    return lines + ([("Proof", proof(result))] if result.kind == "best" else [])


def lacks_coefficients(result: Record) -> str:
    """A sentence if the result could have held them and does not, or nothing."""
    if "inclusion" not in result.held_arrays or "coefficient_mean" in result.held_arrays:
        return ""
    why = "as asked" if result.settings.get("coefficients") is False else "to save time"
    return f"Coefficients were left out {why}. Run it again with --coefficients to average them."


def residuals_of(result: Record) -> str:
    labels = result.study.likelihood.labels
    is_averaged = result.study.posterior.is_averaged(result.fitted)
    text = labels.residuals.format(models=labels.averaged if is_averaged else "the best model")
    text += ", times the square root of the weight" * bool(result.study.design.weights)
    kept = len(result.held_arrays["residual"])
    n_rows = result.study.design.n_table_rows
    if kept < n_rows:
        text += f"; the extremes and a sample, {kept:,} of {n_rows:,} rows"
    if result.study.design.frequency:
        text += "; a point stands for all the copies of its row"
    return text + "."
