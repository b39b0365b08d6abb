"""Which tables and figures a result offers. Each is listed with the array it needs, the main one first."""

from collections.abc import Callable, Mapping
from typing import Any

from mpibvs.errors import InputError, suggestion
from mpibvs.report.tables import coefficients as coefficient_sheets
from mpibvs.report.tables import comparison as comparison_sheets
from mpibvs.report.tables import posterior as posterior_sheets
from mpibvs.report.tables.table import Table
from mpibvs.report.wording import lacks_coefficients
from mpibvs.results.credible_sets import has_groups
from mpibvs.results.record import Record

Catalogue = Mapping[str, tuple[str, Callable[..., Any]]]

SHEETS: Catalogue = {
    "comparison": ("replicate_inclusion", comparison_sheets.comparison),
    "counts": ("replicate_inclusion", comparison_sheets.counts),
    "methods": ("replicate_inclusion", comparison_sheets.methods),
    "accuracy": ("exact_inclusion", comparison_sheets.accuracy),
    "inclusion": ("inclusion", posterior_sheets.inclusion),
    "sets": ("joint_inclusion", posterior_sheets.sets),
    "top": ("top_included", posterior_sheets.top),
    "dimension": ("dimension", posterior_sheets.dimension),
    "joint": ("joint_inclusion", posterior_sheets.joint),
    "coefficients": ("coefficient_mean", coefficient_sheets.averaged),
    "ratios": ("coefficient_mean", coefficient_sheets.ratios),
    "model": ("top_included", coefficient_sheets.one_model),
    "residuals": ("residual", posterior_sheets.residuals),
    "diagnostics": ("ess", posterior_sheets.diagnostics),
}
_RESIDUALS = 5
_MANY_TERMS = 500
_EMPTY = {
    "shard": "A shard is not a posterior, and has no {}s. Join all the shards with `mpibvs merge` first.",
    "dry-run": "A dry run has no {}s. Run it again without --dry-run.",
}


def offered(result: Record, catalogue: Catalogue) -> list[str]:
    if result.kind in _EMPTY:  # a shard's raw sums may bear the names of a posterior's arrays
        return []
    names = [
        name for name, (array, _) in catalogue.items() if array in result.held_arrays and result.held_arrays[array].size
    ]
    return [name for name in names if name != "ratios" or result.study.likelihood.labels.ratio]


def choose(result: Record, catalogue: Catalogue, noun: str, name: str | None) -> Callable[..., Any]:
    names = offered(result, catalogue)
    if not names:
        raise InputError(_EMPTY[result.kind].format(noun))
    if name is not None and name not in names:
        hint = suggestion(str(name), names)
        if name == "coefficients" and lacks_coefficients(result):
            hint = f" {lacks_coefficients(result)}"
        if name == "residuals":
            hint = " They need the rows, which a merged, a stopped or an older result has not read again."
        raise InputError(
            f"This result of `{result.kind}` has no {noun} '{name}'.{hint} Choose from {', '.join(names)}."
        )
    return catalogue[names[0] if name is None else name][1]


def sheet(result: Record, name: str | None = None) -> Table:
    if name is None and result.kind == "compare" and "exact_inclusion" not in result.held_arrays:
        name = "counts"
    return choose(result, SHEETS, "table", name)(result)


def is_brief(result: Record) -> bool:
    """Whether the terms are so many that a summary has only the leading ones and the sets."""
    return (
        result.study.design.n_candidates > _MANY_TERMS
        and "sets" in offered(result, SHEETS)
        and result.kind != "compare"
    )


def shows_sets(result: Record) -> bool:
    return is_brief(result) or ("sets" in offered(result, SHEETS) and has_groups(result))


def summary(result: Record, rows: int, terms: int) -> list[Table]:
    """The tables of a short account, with that many top models, and that many terms if they are far more."""
    names = offered(result, SHEETS)
    wanted = ["inclusion", *["sets"] * shows_sets(result), "top", "dimension", "coefficients", "ratios"]
    if is_brief(result):
        wanted, terms = wanted[:2], rows
    if result.kind == "compare":
        wanted = ["comparison", "accuracy", "methods"] if "accuracy" in names else ["counts", "methods"]
    wanted += ["model"] * (result.named_model is not None)
    return [abridged(result, name, rows, terms) for name in wanted if name in names]


def abridged(result: Record, name: str, rows: int, terms: int) -> Table:
    whole = sheet(result, name)
    if name == "dimension":
        likely = int((result.held_arrays["dimension"] >= 0.005).sum())
        return whole if whole.length <= 8 else whole.limited(min(max(likely, 3), terms), in_order=True)
    if name == "residuals":
        return whole.limited(_RESIDUALS)
    if name in ("top", "sets"):
        return whole.limited(rows)
    return whole if whole.length <= 2 * terms else whole.limited(terms)
