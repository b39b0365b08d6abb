"""The tables of `compare`, which runs replicates of several samplers and sets them side by side.

They follow those for Ozone35 and Ozone65 in García-Donato and Martínez-Beneito (2011). The arrays `replicate_*`
are [method, replicate, term], and `exact_*` are there if the user gave an exact result. HPM and MPM are the highest and
the median probability model. A replicate's *top sum* adds the Bayes factors of the best models that it met.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from mpibvs.report import numerals
from mpibvs.report.tables.table import HPM, MPM, Column, Mark, Table
from mpibvs.report.wording import METHODS
from mpibvs.results import as_json
from mpibvs.results.record import Record

_ESTIMATORS = "Gibbs gives frequencies; BAS and SSBM give renormalised estimates, which are biased."


def _summaries(result: Record) -> Iterator[tuple[int, str, dict[str, Any]]]:
    """The figures of `--json`, so that the two cannot disagree."""
    for index, (method, summary) in enumerate(as_json.methods(result).items()):
        yield index, method, summary


def _by_term(figures: dict[str, float]) -> np.ndarray:
    return np.array(list(figures.values()))


def _first_run(result: Record, index: int, rows: Any, marks: tuple[Mark, ...] = ()) -> list[Column]:
    """The estimates of inclusion from the first replicate of the method at this index, for these terms."""
    method = result.facts["methods"][index]
    estimate = result.held_arrays["replicate_inclusion"][index, 0, rows]
    error = result.held_arrays["replicate_se"][index, 0, rows]
    columns = [Column(f"{method}_estimate", "Estimate", estimate, numerals.probability, METHODS[method], marks)]
    if np.isfinite(error).all():
        columns.append(Column(f"{method}_estimated_sd", "Est. sd", error, numerals.error, METHODS[method]))
    return columns


def _marks(owner: str, hpm: np.ndarray, mpm: np.ndarray) -> tuple[Mark, Mark]:
    return Mark(f"{owner}_hpm", HPM, hpm), Mark(f"{owner}_mpm", MPM, mpm)


def comparison(result: Record) -> Table:
    arrays = result.held_arrays
    columns = [Column("term", "Term", result.terms)]
    if "exact_inclusion" in arrays:
        marks = _marks("exact", arrays["exact_hpm"], arrays["exact_mpm"])
        columns.append(Column("exact", "Exact", arrays["exact_inclusion"], numerals.probability, marks=marks))
    for index, method, summary in _summaries(result):
        marks = _marks(method, arrays["replicate_hpm"][index, 0], arrays["replicate_inclusion"][index, 0] > 0.5)
        columns += _first_run(result, index, slice(None), marks)
        if "observed_sd" in summary:
            observed = _by_term(summary["observed_sd"])
            columns.append(Column(f"{method}_observed_sd", "Obs. sd", observed, numerals.error, METHODS[method]))
    caption = (
        f"Estimates are those of the first replicate: {HPM} in its HPM, {MPM} in its MPM. Its estimated sd takes the "
        f"draws for independent; the observed sd is over all replicates. {_ESTIMATORS}"
    )
    return Table("Inclusion probabilities by method", caption, columns, arrays["inclusion"])


def accuracy(result: Record) -> Table:
    columns = [Column("term", "Term", result.terms)]
    for _, method, summary in _summaries(result):
        columns += [
            Column(f"{method}_bias", "Bias", _by_term(summary["bias"]), numerals.signed, METHODS[method]),
            Column(f"{method}_rmse", "RMSE", _by_term(summary["rmse"]), numerals.error, METHODS[method]),
        ]
    caption = "The mean and the root mean square, over all replicates, of the estimate less the exact value."
    return Table("Errors in inclusion probabilities", caption, columns, result.held_arrays["exact_inclusion"])


def _times_chosen(result: Record) -> dict[str, np.ndarray]:
    """By method and term."""
    arrays = result.held_arrays
    return {"hpm": arrays["replicate_hpm"].sum(axis=1), "mpm": (arrays["replicate_inclusion"] > 0.5).sum(axis=1)}


def counts(result: Record) -> Table:
    """How many replicates had each term in their HPM and in their MPM."""
    has_exact = "exact_hpm" in result.held_arrays
    best_name = "exact_hpm" if has_exact else "best_seen"
    best = result.held_arrays[best_name]
    times = _times_chosen(result)
    total = (times["hpm"] + times["mpm"]).sum(axis=0)
    rows = np.flatnonzero(total + best)
    terms = result.terms
    columns = [Column("term", "Term", [terms[row] for row in rows], marks=(Mark(best_name, HPM, best[rows]),))]
    for model, by_method in times.items():
        group = f"In the {model.upper()}"
        for method, by_term in zip(result.facts["methods"], by_method, strict=True):
            columns.append(Column(f"{method}_{model}", METHODS[method], by_term[rows], numerals.tally, group))
    caption = (
        f"Out of {numerals.counted(result.facts['replicates'], 'replicate')} of each method; terms never chosen are "
        f"left out. {HPM} in the {'true HPM' if has_exact else 'best model of the whole experiment'}. The estimate of "
        f"inclusion is that of the first replicate. {_ESTIMATORS}"
    )
    return Table("How often each term was chosen", caption, columns + _first_run(result, 0, rows), total[rows])


def methods(result: Record) -> Table:
    """A row for each method."""
    facts = result.facts
    summaries = [summary for *_, summary in _summaries(result)]
    columns = [Column("method", None, facts["methods"]), Column(None, "Method", [METHODS[m] for m in facts["methods"]])]

    def add(key: str, heading: str, group: str, numeral: Callable[[Any], str], values: list[Any]) -> None:
        """A column, unless some method lacks its value."""
        if None not in values:
            columns.append(Column(key, heading, np.array(values), numeral, group))

    found = {"hpm": "HPM", "mpm": "MPM"} if "exact_hpm" in result.held_arrays else {"best_seen": "Best seen"}
    for model, heading in found.items():
        hits = [summary.get(f"{model}_found") for summary in summaries]
        add(f"{model}_found", heading, "Found", f"{{}}/{facts['replicates']}".format, hits)
    sums = [summary["log10_top_sum_bf"] | {"exact": facts.get("exact_log10_top_sum_bf")} for summary in summaries]
    for part, heading in {"mean": "Mean", "sd": "SD", "exact": "Exact"}.items():
        add(f"log10_top_sum_bf_{part}", heading, "log10 top sum", numerals.logarithm, [one.get(part) for one in sums])
    for model, table in _times_chosen(result).items():
        add(f"{model}_different_terms", model.upper(), "Terms in", numerals.count, (table > 0).sum(axis=1).tolist())
    caption = (
        f"The top sum adds the Bayes factors of a replicate's best {numerals.counted(facts['top_count'], 'model')}. "
        "The terms in their HPMs and MPMs are counted once each."
    )
    if "exact_inclusion" in result.held_arrays:
        biases = [_by_term(summary["bias"]) for summary in summaries]
        errors = [_by_term(summary["rmse"]) for summary in summaries]
        add("mean_absolute_bias", "Bias", "Inclusion", numerals.error, [np.abs(bias).mean() for bias in biases])
        add("rmse", "RMSE", "Inclusion", numerals.error, [np.sqrt((error**2).mean()) for error in errors])
        caption += " Bias is the mean absolute bias, and RMSE the root mean square error, over all terms."
    return Table("The methods side by side", caption, columns)
