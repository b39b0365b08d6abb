"""What was analysed and how, and the headline numbers, as labelled lines for the terminal and the page.

`study` and `run` give the lines above a summary's tables, and `outcome` those below. The words depend on what the
method can claim: the first few functions say whether a result is exact, bounded, estimated or biased. HPM and MPM are
the highest and the median probability model. docs/reference.md describes the `facts`, most of which are keys of the
JSON.
"""

import numpy as np

from mpibvs.engines.samplers import methods
from mpibvs.notes import CAUTIONS, Note, NoteCode, from_facts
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


_MOST_UNMIXED = 12  # terms that a sentence names
_NEARLY_ALL = 0.99  # a larger bound on the skipped probability would be printed as 1, and says nothing
_SHORTEST_TIME = 0.01  # seconds; the last digit that is printed


def unsettled(result: Record) -> list[str]:
    """Why a sampler's estimates are in doubt, if they are."""
    facts = result.facts
    if facts.get("mixed") is False and "unsettled" not in facts:  # format 1 names only the terms
        terms = listing(facts["unmixed"], _MOST_UNMIXED)
        return [f"The chains have not mixed in {terms}. Do not rely on these estimates."]
    return facts.get("unsettled", [])


def top_title(result: Record) -> str:
    if skips(result):
        return "Top models" if result.facts["proven"]["top"] else "Best models seen"
    return qualified(result, "Top models" if is_exact(result) or result.facts.get("certified") else "Best models seen")


def notes(result: Record) -> list[Note]:
    """As they were stored, naming flags. The `notes` of a public result name keywords instead."""
    return from_facts(result.facts)


def lesser_notes(result: Record) -> list[Note]:
    """Those that come after the answer. The cautions and the reasons for being `unsettled` come before it."""
    return [note for note in notes(result) if note.code not in CAUTIONS and note.code != NoteCode.UNSETTLED]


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
        title = "Posterior over models, within proven bounds"
        return title if facts["tolerance_met"] else f"{title}: stopped early"
    return "Comparison of samplers" if result.kind == "compare" else "Exact posterior over models"


def model_terms(result: Record, included: np.ndarray) -> str:
    return listing(result.names(included)) or "no candidate term"


def probability_phrase(result: Record, probability: float, adjective: str = "") -> str:
    """A probability, with what kind of number it is. `adjective` ends in a space, as "total " does."""
    if not probability and "ess" in result.held_arrays:
        return f"{adjective}probability too small to estimate"
    phrase = f"{adjective}probability {significant(probability)}"
    if skips(result):
        return f"{phrase} among the models seen"
    if is_exact(result):
        return phrase
    return f"renormalised (biased) {phrase}" if is_biased(result) else f"estimated {phrase}"


def size_moments(probabilities: np.ndarray) -> tuple[float, float]:
    """The mean and sd of the number of terms, from the probability of each number."""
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
    if facts["thin"] > 1:
        parts.append(f"thinned by {facts['thin']:,}")
    parts.append(f"{facts['start']} start")
    if facts["swaps"]:
        parts.append("swap moves")
    if "tempering" in facts:
        parts.append(f"tempering on {counted(facts['tempering']['rungs'], 'temperature level')}")
    return "; ".join(parts)


def _time(seconds: float) -> str:
    return duration(seconds) if seconds >= _SHORTEST_TIME else f"under {_SHORTEST_TIME} s"


def _effort(result: Record) -> str:
    effort = result.facts["run"]
    text = f"{count(effort['work'])} {effort['unit']} in {_time(effort['seconds'])}"
    text += f" on {counted(effort['ranks'], 'rank')}"
    if "shards" in effort:
        text += f", summed over {counted(effort['shards'], 'shard')}"
    if effort["seconds"] > 0:
        text += f" ({effort['work'] / effort['seconds']:.3g} a second)"
    return text


def _distribution(result: Record) -> str:
    likelihood = result.study.likelihood
    return ", ".join([likelihood.labels.title, *likelihood.details(counted)])


def _data(result: Record) -> str:
    design = result.study.design
    text = f"{design.source}; response {design.response}; {counted(design.n_obs, 'row')}"
    if design.n_dropped:
        text += f" used, {design.n_dropped:,} dropped"
    if design.frequency is not None:
        text += f"; frequency {design.frequency.name}, in {counted(design.n_table_rows, 'row')} of the table"
    if "subset" in result.settings:
        text += f"; subset {result.settings['subset']}"
    if design.weights:
        text += f"; weights {design.weights}"
    return text


def _terms(result: Record) -> str:
    design = result.study.design
    text = counted(design.n_candidates, "candidate")
    if len(design.columns) > len(design.terms):
        text += f" in {len(design.columns):,} columns"
    if result.facts.get("n_models") is not None and result.kind != "shard":
        text += f", {counted(result.facts['n_models'], 'model')}"
    always = listing(["the intercept", *(term.name for term in design.always)])
    return f"{text}; always in: {always}"


def study(result: Record) -> Lines:
    """What was analysed."""
    priors = f"on coefficients: {result.study.prior.label}; on models: {result.study.models.label}"
    return [("Data", _data(result)), ("Terms", _terms(result)), ("Model", f"{_distribution(result)}; priors {priors}")]


def run(result: Record) -> Lines:
    """How it was computed."""
    lines = []
    if "method" in result.facts:
        lines += [("Sampling", _method(result)), ("Seed", str(result.facts["seed"]))]
    if result.facts["run"]:
        lines.append(("Run", _effort(result)))
    return lines


def model_numbers(result: Record, model: Model) -> list[str]:
    """Phrases for whichever of its probability, Bayes factor and fit are known."""
    parts = []
    if model.probability is not None:
        parts.append(probability_phrase(result, model.probability))
    if model.log10_bf is not None:
        parts.append(f"log10 Bayes factor {logarithm(model.log10_bf)}")
    if model.r_squared is not None:
        parts.append(f"{result.study.likelihood.labels.fit} {numerals.probability(model.r_squared)}")
    return parts


def _models(result: Record) -> Lines:
    """The HPM, and the MPM if there is one."""
    arrays = result.held_arrays
    lines = [
        ("HPM" if is_proven(result) else "Best seen", model_terms(result, arrays["top_included"][0])),
        ("", "; ".join(model_numbers(result, result.top_models(1)[0]))),
    ]
    mpm = result.facts.get("mpm")
    if mpm is None:
        return lines
    label = "MPM" if result.facts.get("proven", {}).get("mpm", True) else "MPM seen"
    if mpm["models_above"] == 0:
        return [*lines, (label, "the same model")]
    if mpm["models_above"] is None:
        place = f"not among the top {len(arrays['top_included']):,}"
    else:
        place = f"{counted(mpm['models_above'], 'model')}{'' if is_exact(result) else ' seen'} above it"
    about = "; ".join([*model_numbers(result, median_model(result)), place])
    return [*lines, (label, model_terms(result, arrays["mpm_included"])), ("", about)]


def _evidence(result: Record) -> Lines:
    facts = result.facts
    parts = []
    for key, name in (("log10_evidence", "log10 evidence"), ("log10_sum_bf", "log10 sum of Bayes factors")):
        if key in facts and skips(result):
            low, high = facts[f"{key}_bounds"]
            parts.append(f"{name} from {numerals.lower(low)} to {numerals.upper(high)}")
        elif key in facts:
            parts.append(f"{name} {logarithm(facts[key])}")
    if not parts:
        return []
    if facts["log10_evidence_se"] is not None:
        parts.append(f"standard error {numerals.error(facts['log10_evidence_se'])}")
    return [("Evidence", "; ".join(parts))]


def _chains(result: Record) -> Lines:
    arrays = result.held_arrays
    facts = result.facts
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
    """How much an enumeration with a tolerance left out."""
    facts = result.facts
    if not skips(result):
        return "nothing: every model was weighed"
    mass = facts["skipped_mass"]
    amount = f"at most {numerals.at_most(mass)}" if mass < _NEARLY_ALL else "perhaps all"
    tolerance = f"tolerance {facts['tolerance']:g}"
    if not facts["tolerance_met"]:
        tolerance += ", NOT MET"
    return f"{amount} of the posterior ({tolerance}), with {counted(facts['models_seen'], 'model')} seen"


def proven_parts(result: Record) -> str:
    """What such an enumeration has proven, and what it has not."""
    is_part_proven = result.facts["proven"]
    ranks = result.facts["proven_ranks"]
    names = {"hpm": "the HPM", "top": "the top list", "mpm": "the MPM"}
    if ranks and not is_part_proven["top"]:
        names["top"] += f" beyond rank {ranks:,}"
    proven = ", ".join(name for key, name in names.items() if is_part_proven[key]) or "the bounds alone"
    unproven = ", ".join(name for key, name in names.items() if not is_part_proven[key])
    return f"{proven}; not {unproven}" if unproven else proven


def _forecast(result: Record) -> Lines:
    facts = result.facts
    lines = [("Rate", f"{facts['rate']:.3g} {facts['unit']} a second on one rank" if facts["rate"] else "not measured")]
    if "expected_seconds" not in facts:
        return [*lines, ("Expected", "unknown, since the work shows only as it is done; --time-limit sets a bound")]
    time = f"{_time(facts['expected_seconds'])} on {counted(facts['ranks'], 'rank')}"
    lines.append(("Expected", f"{time} for {count(facts['work'])} {facts['unit']}, start-up aside"))
    return lines


def outcome(result: Record) -> Lines:
    """The headline numbers, and how far they can be trusted."""
    facts = result.facts
    if result.kind == "dry-run":
        return _forecast(result)
    if result.kind == "shard":
        return [
            ("Holds", f"raw sums over {counted(facts['n_models'], 'model')}, which say nothing on their own"),
            ("Next", f"join shards 0 to {facts['shards'] - 1} with `mpibvs merge`"),
        ]
    lines = []
    if result.kind == "compare":
        lines.append(("Pooled", f"these lines come from all {METHODS[facts['method']]} replicates together"))
    lines += _models(result) + _evidence(result)
    if "ess" in result.held_arrays:
        lines += _chains(result)
    if "proven" in facts:
        lines += [("Skipped", skipped(result)), ("Proven", proven_parts(result))]
    if result.kind == "best":
        lines.append(("Proof", proof(result)))
    return lines


def lacks_coefficients(result: Record) -> str:
    """A sentence if the result could have held them and does not, or nothing."""
    if "inclusion" not in result.held_arrays or "coefficient_mean" in result.held_arrays:
        return ""
    why = "as asked" if result.settings.get("coefficients") is False else "to save time"
    return f"Coefficients were left out {why}. Run it again with --coefficients to average them."


def residuals_of(result: Record) -> str:
    """The caption that says which fit the residuals are from, and which rows are kept."""
    design = result.study.design
    labels = result.study.likelihood.labels
    is_averaged = result.study.posterior.is_averaged(result.fitted)
    text = labels.residuals.format(models=labels.averaged if is_averaged else "the best model")
    if design.weights:
        text += ", times the square root of the weight"
    kept = len(result.held_arrays["residual"])
    if kept < design.n_table_rows:
        text += f"; the extremes and a sample, {kept:,} of {design.n_table_rows:,} rows"
    if design.frequency:
        text += "; a point stands for all the copies of its row"
    return text + "."
