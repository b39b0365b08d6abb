"""The tables of coefficients: averaged over models, as odds or rate ratios, and of one model.

`results/coefficients.py` computes the numbers. A ratio is the exponential of a coefficient, where the likelihood gives
that a meaning. A column has a key for data frames and a heading for readers, and None leaves it out for one of them.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpibvs.report import numerals, wording
from mpibvs.report.tables.table import Column, Table
from mpibvs.results.record import Record

_UNBOUNDED = " An empty row has no finite estimate."


class _Columns(NamedTuple):
    """What these tables are made of. Each has a row for each coefficient."""

    names: Column
    inclusion: Column
    mean: Column
    sd: Column
    lower: Column
    upper: Column
    ratios: list[Column]  # the ratio and its two limits, without headings; or none


def _estimates(result: Record, model: np.ndarray | None, group: str = "") -> _Columns:
    """Averaged over models, or for the coefficients of this one. `group` heads the mean and sd."""
    from mpibvs.results import coefficients  # with SciPy

    names, found = coefficients.shown(result, model)
    rows = found.inclusion >= (0 if model is None else 1)
    interval = f"{numerals.percentage(result.level)} interval"
    ratios = found.ratios() if result.study.likelihood.has_ratios else {}
    return _Columns(
        Column("coefficient", "Coefficient", np.array(names, object)[rows]),
        Column("inclusion", "Inclusion", found.inclusion[rows], numerals.probability, late=True),
        Column("mean", "Mean", found.mean[rows], numerals.coefficient, group),
        Column("sd", "SD", found.sd[rows], numerals.coefficient, group),
        Column("lower", "Lower", found.lower[rows], numerals.coefficient, interval, late=True),
        Column("upper", "Upper", found.upper[rows], numerals.coefficient, interval, late=True),
        [
            Column(name, None, values[rows], numerals.coefficient, "" if name == "ratio" else interval, late=True)
            for name, values in ratios.items()
        ],
    )


def _headed(ratios: list[Column], group: str = "") -> list[Column]:
    """The columns of ratios, with the headings that show them to readers."""
    pairs = zip(ratios, ("Ratio", "Lower", "Upper"), strict=True)
    return [replace(column, heading=heading, group=group or column.group) for column, heading in pairs]


def _averaged_caption(result: Record, lower_limits: np.ndarray) -> str:
    caption = "In the data's units. The average and the interval count a term as zero in the models without it."
    if "coefficient_se" in result.held_arrays:
        caption += " SE is the Monte Carlo error of the mean."
    known = np.isfinite(result.listed("coefficient_mean"))
    if not known.all():
        caption += _UNBOUNDED
    if np.isnan(lower_limits[known]).any():
        caption += " An empty interval needs more --draws."
    if "ess" in result.held_arrays and not result.listed("frequency").all():
        caption += " A term that no draw included has zeros."
    if not result.lists_all:
        caption += " Improbable terms that no stored model has are left out."
    return caption


def averaged(result: Record) -> Table:
    found = _estimates(result, None, "Averaged")
    columns = [found.names, found.inclusion, found.mean, found.sd]
    if "coefficient_se" in result.held_arrays:
        columns.append(Column("se", "SE", result.listed("coefficient_se"), "{:.2g}".format, "Averaged"))
    columns += [found.lower, found.upper, *found.ratios]
    for key, heading in (("conditional_mean", "Mean"), ("conditional_sd", "SD")):
        columns.append(Column(key, heading, result.listed(key), numerals.coefficient, "If included", spare=True))
    caption = _averaged_caption(result, found.lower.values)
    return Table(wording.qualified(result, "Coefficients"), caption, columns, _weight(result, found.inclusion.values))


def _weight(result: Record, inclusion: np.ndarray) -> np.ndarray:
    """A table that is cut short keeps the coefficients that are in every model, and then the most probable."""
    is_fixed = np.arange(len(inclusion)) < result.study.problem.n_fixed
    return inclusion + is_fixed


def ratios(result: Record) -> Table:
    """The intercept, which is the first coefficient, has no row."""
    found = _estimates(result, None)
    columns = [found.names, found.inclusion, *_headed(found.ratios)]
    columns = [replace(column, values=column.values[1:]) for column in columns]
    title = f"{result.study.likelihood.labels.ratio}s".capitalize()
    caption = "For one unit of the column: the exponentials of the averaged coefficient and of its interval."
    if np.isnan(result.held_arrays["coefficient_mean"][1:]).any():
        caption += _UNBOUNDED
    return Table(wording.qualified(result, title), caption, columns, _weight(result, found.inclusion.values)[1:])


def one_model(result: Record) -> Table:
    """The one that was named, or else the best."""
    included = result.named_model
    if included is None:
        included = result.held_arrays["top_included"][0]
    about = "; ".join(wording.model_numbers(result, result.describe(included)))
    found = _estimates(result, included)
    columns = [found.names, found.mean, found.sd, found.lower, found.upper]
    if result.study.likelihood.has_ratios:
        ratio = str(result.study.likelihood.labels.ratio)
        columns += _headed(found.ratios, ratio.capitalize())
    caption = f"The model: {wording.model_terms(result, included)}; {about}. The table takes it to be the true one."
    if np.isnan(found.mean.values).any():
        caption += _UNBOUNDED
    return Table("Coefficients of one model", caption, columns)
