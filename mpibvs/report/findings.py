"""What a result says, in the plain sentences that open the HTML page and a notebook's display.

They tell the probable terms, the credible sets, the best model, the model's size, and how far all that can be trusted.
Cautions come first, and a doubt about the probabilities precedes those probabilities. A sentence that repeats one of
the result's notes is a `Note`, which is a string with a code.

`result.array` covers all the candidates. `result.held_arrays` covers those in the design, which for a wide table are
only some.
"""

import numpy as np

from mpibvs.data.tables.complete_rows import MANY_DROPPED
from mpibvs.notes import Note, NoteCode
from mpibvs.report import numerals, wording
from mpibvs.report.numerals import counted, logarithm, significant
from mpibvs.report.text import listing
from mpibvs.results import as_json
from mpibvs.results.credible_sets import credible_sets
from mpibvs.results.record import Record

# How many names a sentence can carry, by eye.
_NAMED = 12
_NAMED_SETS = 4
_NAMED_IN_A_SET = 4

# The customary inclusion probabilities for strong evidence, for a term and against it.
_STRONG = 0.95
_FAINT = 0.05


def _have(number: int) -> str:
    if number == 0:
        return "no term has"
    return "one term has" if number == 1 else f"{number:,} terms have"


def _terms(result: Record) -> list[str]:
    inclusion = result.array("inclusion")
    n_probable = int(result.held_arrays["mpm_included"].sum())
    leading = np.argsort(-inclusion, kind="stable")[: max(n_probable, 1)]
    terms = result.terms
    named = [f"{listing([terms[term]])} ({numerals.probability(inclusion[term])})" for term in leading]
    opening = f"Of {counted(len(inclusion), 'candidate term')} for {listing([result.study.design.response])}"
    if not n_probable:
        return [f"{opening}, none is more likely in the model than out of it. The most probable is {named[0]}."]
    rest = f" and {n_probable - _NAMED:,} more" if n_probable > _NAMED else ""
    n_strong = int((inclusion >= _STRONG).sum())
    n_faint = int((inclusion <= _FAINT).sum())
    return [
        f"{opening}, {n_probable:,} {'is' if n_probable == 1 else 'are'} more likely in the model than out of it: "
        f"{', '.join(named[:_NAMED])}{rest}.",
        f"{_have(n_strong).capitalize()} a probability of {_STRONG} or more, and {_have(n_faint)} {_FAINT} or less.",
    ]


def _sets(result: Record) -> list[str]:
    groups = [one for one in credible_sets(result) if len(one.terms) > 1]
    if not groups:
        return []
    told = [
        f"{listing(one.terms, _NAMED_IN_A_SET)} ({numerals.probability(one.coverage)})" for one in groups[:_NAMED_SETS]
    ]
    rest = f"; and {len(groups) - _NAMED_SETS:,} more such sets" if len(groups) > _NAMED_SETS else ""
    which = "each of these credible sets" if len(groups) > 1 else "this credible set"
    return [
        f"Among correlated terms, at least one of {which} is almost surely needed, though the data do not tell which: "
        f"{'; '.join(told)}{rest}."
    ]


def _bounded_terms(result: Record) -> list[str]:
    """For an enumeration that stopped early, of which only the bounds can be trusted."""
    lower, upper = result.held_arrays["inclusion_bounds"].T
    probable = result.names(lower > 0.5)
    named = f" ({listing(probable, _NAMED)})" if probable else ""
    n_improbable = int((upper < 0.5).sum())
    return [
        f"Of {counted(len(lower), 'candidate term')}, the bounds show {len(probable):,} to be more likely in the model "
        f"than out of it{named}, and {n_improbable:,} less. The rest are open."
    ]


def _best_model(result: Record) -> list[str]:
    arrays = result.held_arrays
    which = "most probable model" if wording.is_proven(result) else "best model seen"
    names = result.names(arrays["top_included"][0])
    terms = f"{counted(len(names), 'term')}: {listing(names)}" if names else "no candidate term"
    sentences = [f"The {which} has {terms}."]
    if "top_probability" in arrays:
        probability = arrays["top_probability"][0]
        advice = ", so conclusions are safer averaged over models than drawn from this one" if probability < 0.5 else ""
        sentences.append(f"It has {wording.probability_phrase(result, probability)}{advice}.")
    if len(arrays["top_included"]) > 1:
        sentences.append(f"It is {numerals.factor(-arrays['top_log10_odds'][1])} times as probable as the next.")
    return [" ".join(sentences)]


def _size(result: Record) -> list[str]:
    dimension = result.held_arrays["dimension"]
    low, high = np.searchsorted(np.cumsum(dimension), (0.025, 0.975))
    span = f"{low:,}" if low == high else f"{low:,} to {high:,}"
    mean = wording.size_moments(dimension)[0]
    return [f"The number of terms in the model is {mean:,.1f} on average, and {span} with probability 0.95 or more."]


def _trust(result: Record) -> list[str]:
    """How far the method's numbers can be relied on."""
    facts = result.facts
    if result.kind == "best":
        return [f"The proof is {wording.proof(result)}."]
    if wording.is_exact(result):
        design = result.study.design
        if result.cautions or design.n_dropped >= MANY_DROPPED * (design.n_dropped + design.n_obs):
            return []  # the data may mislead, so reassurance would too
        return ["Every model was weighed, so these probabilities have no sampling error."]
    if wording.skips(result):
        return [f"The enumeration skipped {wording.skipped(result)}. Proven: {wording.proven_parts(result)}."]
    if wording.is_biased(result):
        return ["These probabilities are renormalised over the models met, and so are biased towards the best of them."]
    if doubts := wording.unsettled(result):
        return [Note(NoteCode.UNSETTLED, doubt) for doubt in doubts]
    signs = "The chains agree" if facts["replicates"] > 1 else "The two halves of the chain agree"
    if "tempering" in facts:
        signs += f", made {counted(facts['tempering']['round_trips'], 'round trip')} of the tempering ladder,"
    signs += " and met the probable models that a search found." if "unsettled" in facts else "."
    return [f"{signs} The largest standard error of inclusion is {numerals.error(result.array('inclusion_se').max())}."]


def _methods(result: Record) -> list[str]:
    """A sentence for each method that `compare` ran.

    HPM and MPM are the highest and the median probability model. The top sum is that of the top models' Bayes factors.
    """
    runs = counted(result.facts["replicates"], "replicate")
    if "exact_hpm" in result.held_arrays:
        targets = {"hpm": "the true HPM", "mpm": "the true MPM"}
    else:
        targets = {"best_seen": "the experiment's best model"}
    sentences = []
    for method, summary in as_json.methods(result).items():
        hits = [f"{what} in {summary[f'{key}_found']}" for key, what in targets.items() if f"{key}_found" in summary]
        sentence = f"Of {runs}, {wording.METHODS[method]} found {' and '.join(hits)}. Its log10 top sum averages "
        sentence += logarithm(summary["log10_top_sum_bf"]["mean"])
        if "exact_log10_top_sum_bf" in result.facts:
            sentence += f", where the exact one is {logarithm(result.facts['exact_log10_top_sum_bf'])}"
        if "bias" in summary:
            sentence += f", and its largest bias in inclusion is {significant(max(summary['bias'].values(), key=abs))}"
        sentences.append(sentence + ".")
    return [*sentences, f"What follows pools the replicates of {wording.METHODS[result.facts['method']]}."]


def findings(result: Record) -> list[str]:
    """The cautions, and then the conclusions."""
    cautions = [Note(NoteCode(code), text) for code, text in result.facts.get("cautions", {}).items()]
    return [*cautions, *_conclusions(result)]


def _conclusions(result: Record) -> list[str]:
    if result.kind == "shard":
        return ["This is one part of an enumeration. It supports no conclusion until it is merged with the others."]
    if result.kind == "dry-run":
        return ["This run only measured the speed. Run it again without --dry-run for an answer."]
    if result.kind == "best":
        return _best_model(result) + _trust(result)
    if result.facts.get("tolerance_met") is False:
        return _trust(result) + _bounded_terms(result) + _best_model(result)
    sentences = _terms(result) + _sets(result) + _best_model(result) + _size(result)
    doubtful = wording.is_biased(result) or wording.unsettled(result)
    sentences = _trust(result) + sentences if doubtful else sentences + _trust(result)
    return _methods(result) + sentences if result.kind == "compare" else sentences
