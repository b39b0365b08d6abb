"""The tables of coefficients: averaged over models, and of one model."""

from dataclasses import replace

import numpy as np

from mpibvs.report import numerals, wording
from mpibvs.report.tables.table import Column, Table
from mpibvs.results.record import Record

_UNBOUNDED = " An empty row has no finite estimate."


def _estimates(result: Record, model: np.ndarray | None, group: str = "") -> list[Column]:
    from mpibvs.results import coefficients  # with SciPy

    names, found = coefficients.shown(result, model)
    rows = found.inclusion >= (model is not None)
    interval = f"{numerals.percentage(result.level)} interval"
    return [
        Column("coefficient", "Coefficient", np.array(names, object)[rows]),
        Column("inclusion", "Inclusion", found.inclusion[rows], numerals.probability, late=True),
        Column("mean", "Mean", found.mean[rows], numerals.coefficient, group),
        Column("sd", "SD", found.sd[rows], numerals.coefficient, group),
        Column("lower", "Lower", found.lower[rows], numerals.coefficient, interval, late=True),
        Column("upper", "Upper", found.upper[rows], numerals.coefficient, interval, late=True),
        *(
            Column(name, None, values[rows], numerals.coefficient, "" if name == "ratio" else interval, late=True)
            for name, values in (found.ratios() if result.study.likelihood.labels.ratio else {}).items()
        ),
    ]


def _headed(ratios: list[Column], group: str = "") -> list[Column]:
    pairs = zip(ratios, ("Ratio", "Lower", "Upper"), strict=True)
    return [replace(column, heading=heading, group=group or column.group) for column, heading in pairs]


def averaged(result: Record) -> Table:
    arrays, columns = result.held_arrays, _estimates(result, None, "Averaged")
    if "coefficient_se" in arrays:
        columns.insert(4, Column("se", "SE", result.listed("coefficient_se"), "{:.2g}".format, "Averaged"))
    columns += [
        Column(
            "conditional_mean",
            "Mean",
            result.listed("conditional_mean"),
            numerals.coefficient,
            "If included",
            spare=True,
        ),
        Column(
            "conditional_sd", "SD", result.listed("conditional_sd"), numerals.coefficient, "If included", spare=True
        ),
    ]
    caption = "In the data's units. The average and the interval count a term as zero in the models without it."
    caption += " SE is the Monte Carlo error of the mean." if "coefficient_se" in arrays else ""
    known = np.isfinite(result.listed("coefficient_mean"))
    caption += _UNBOUNDED * (not known.all())
    if any(np.isnan(column.values[known]).any() for column in columns if column.key == "lower"):
        caption += " An empty interval needs more --draws."
    if "ess" in arrays and not result.listed("frequency").all():
        caption += " A term that no draw included has zeros."
    caption += " Improbable terms that no stored model has are left out." * (not result.lists_all)
    return Table(wording.qualified(result, "Coefficients"), caption, columns, _weight(result, columns[1].values))


def _weight(result: Record, inclusion: np.ndarray) -> np.ndarray:
    return inclusion + (np.arange(len(inclusion)) < result.study.problem.n_fixed)


def ratios(result: Record) -> Table:
    names, inclusion, *estimates = _estimates(result, None)
    columns = [replace(column, values=column.values[1:]) for column in (names, inclusion, *estimates[-3:])]
    title = f"{result.study.likelihood.labels.ratio}s".capitalize()
    caption = "For one unit of the column: the exponentials of the averaged coefficient and of its interval."
    caption += _UNBOUNDED * bool(np.isnan(result.held_arrays["coefficient_mean"][1:]).any())
    return Table(
        wording.qualified(result, title),
        caption,
        columns[:2] + _headed(columns[2:]),
        _weight(result, inclusion.values)[1:],
    )


def one_model(result: Record) -> Table:
    """The one that was named, or else the best."""
    included = result.held_arrays["top_included"][0] if result.named_model is None else result.named_model
    model, (names, _, *columns) = result.describe(included), _estimates(result, included)
    about = "; ".join(wording.model_numbers(result, model))
    caption = f"The model: {wording.model_terms(result, included)}; {about}. The table takes it to be the true one."
    if (ratio := result.study.likelihood.labels.ratio) is not None:
        columns[-3:] = _headed(columns[-3:], ratio.capitalize())
    return Table(
        "Coefficients of one model", caption + _UNBOUNDED * bool(np.isnan(columns[0].values).any()), [names, *columns]
    )
