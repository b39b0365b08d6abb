"""Which tables and figures a result offers, and which tables go in its summary.

A *catalogue* maps each name that `--table` or `--figure` takes to the array that it needs and the function that makes
it. A result offers those whose arrays it holds, and the first of them is its default. That of figures is in
`figures.py`.
"""

from collections.abc import Callable, Mapping
from typing import Any

from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.report.tables import coefficients, comparison, posterior
from mpibvs.report.tables.table import Table
from mpibvs.report.wording import lacks_coefficients
from mpibvs.results.credible_sets import has_groups
from mpibvs.results.record import Record

Catalogue = Mapping[str, tuple[str, Callable[..., Any]]]


TABLES: Catalogue = {
    "comparison": ("replicate_inclusion", comparison.comparison),
    "counts": ("replicate_inclusion", comparison.counts),
    "methods": ("replicate_inclusion", comparison.methods),
    "accuracy": ("exact_inclusion", comparison.accuracy),
    "inclusion": ("inclusion", posterior.inclusion),
    "sets": ("joint_inclusion", posterior.sets),
    "top": ("top_included", posterior.top),
    "dimension": ("dimension", posterior.dimension),
    "joint": ("joint_inclusion", posterior.joint),
    "coefficients": ("coefficient_mean", coefficients.averaged),
    "ratios": ("coefficient_mean", coefficients.ratios),
    "model": ("top_included", coefficients.one_model),
    "residuals": ("residual", posterior.residuals),
    "diagnostics": ("ess", posterior.diagnostics),
}

# How much a short account shows. These were chosen by eye.
_RESIDUALS = 5  # the largest ones

_MANY_TERMS = 500  # past this, a summary has only the leading terms and the credible sets
_EMPTY = {
    "shard": "A shard is not a posterior, and has no {}s. Join all the shards with `mpibvs merge` first.",
    "dry-run": "A dry run has no {}s. Run it again without --dry-run.",
}


_ALL_SIZES = 8  # a table of up to so many model sizes is shown whole
_FEWEST_SIZES = 3
_LIKELY_SIZE = 0.005  # a longer table keeps the sizes that have this probability


def offered(result: Record, catalogue: Catalogue) -> list[str]:
    if result.kind in _EMPTY:  # a shard's raw sums may bear the names of a posterior's arrays
        return []
    arrays = result.held_arrays
    names = [name for name, (array, _) in catalogue.items() if array in arrays and arrays[array].size]
    return [name for name in names if name != "ratios" or result.study.likelihood.has_ratios]


def choose(result: Record, catalogue: Catalogue, noun: str, name: str | None) -> Callable[..., Any]:
    """The function that makes this table or figure, or the default one. `noun` says which of the two it is."""
    names = offered(result, catalogue)
    if not names:
        raise InputError(_EMPTY[result.kind].format(noun), code=ErrorCode.ABSENT)
    if name is not None and name not in names:
        hint = suggestion(str(name), names)
        if name == "coefficients" and lacks_coefficients(result):
            hint = f" {lacks_coefficients(result)}"
        if name == "residuals":
            hint = " They need the rows, which a merged, a stopped or an older result has not read again."
        raise InputError(
            f"This result of `{result.kind}` has no {noun} '{name}'.{hint} Choose from {', '.join(names)}.",
            code=ErrorCode.ABSENT if str(name) in catalogue else ErrorCode.SETTING,
        )
    _, make = catalogue[names[0] if name is None else name]
    return make


def is_brief(result: Record) -> bool:
    """Whether the terms are so many that a summary has only the leading ones and the sets."""
    return (
        result.study.design.n_candidates > _MANY_TERMS
        and "sets" in offered(result, TABLES)
        and result.kind != "compare"
    )


def shows_sets(result: Record) -> bool:
    return is_brief(result) or ("sets" in offered(result, TABLES) and has_groups(result))


def table(result: Record, name: str | None = None) -> Table:
    """The whole table of this name, or the result's main one."""
    if name is None and result.kind == "compare" and "exact_inclusion" not in result.held_arrays:
        name = "counts"
    return choose(result, TABLES, "table", name)(result)


def _summary_names(result: Record) -> list[str]:
    if result.kind == "compare":
        has_exact = "accuracy" in offered(result, TABLES)
        return ["comparison", "accuracy", "methods"] if has_exact else ["counts", "methods"]
    names = ["inclusion"]
    if shows_sets(result):
        names.append("sets")
    if not is_brief(result):
        names += ["top", "dimension", "coefficients", "ratios"]
    return names


def summary(result: Record, rows: int, terms: int) -> list[Table]:
    """The tables of a short account, with that many top models, and that many terms if they are far more."""
    wanted = _summary_names(result)
    if result.named_model is not None:
        wanted.append("model")
    if is_brief(result):
        terms = rows
    available = offered(result, TABLES)
    return [abridged(result, name, rows, terms) for name in wanted if name in available]


def abridged(result: Record, name: str, rows: int, terms: int) -> Table:
    """A table cut to `rows` models or sets, or to `terms` terms unless that would save less than half."""
    whole = table(result, name)
    if name == "dimension":
        if whole.length <= _ALL_SIZES:
            return whole
        n_likely = int((result.held_arrays["dimension"] >= _LIKELY_SIZE).sum())
        return whole.limited(min(max(n_likely, _FEWEST_SIZES), terms), in_order=True)
    if name == "residuals":
        return whole.limited(_RESIDUALS)
    if name in ("top", "sets"):
        return whole.limited(rows)
    return whole if whole.length <= 2 * terms else whole.limited(terms)
