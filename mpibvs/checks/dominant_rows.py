"""The caution `residuals`: a few rows hold much of the residual sum of squares, and so inflate the error variance."""

import numpy as np
from scipy.special import stdtrit

from mpibvs.data.checks.outliers import rows_named
from mpibvs.data.tables.table import RawTable
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.residuals import TAIL, KeptResiduals

# Rows dominate if so few hold this share of the sum of squares, and normal errors would give such a one so rarely.
_SHARE = 1 / 3
_CHANCE = 1e-4


def _dominant(points: np.ndarray, squares: float, n_rows: int, freedom: float) -> np.ndarray:
    """The most rows that are all far out when the others give the scale. A row comes once for each copy."""
    most = min(TAIL, int(freedom) // 5)
    largest = points[np.argsort(-np.abs(points["residual"]))[:most]]
    largest = np.repeat(largest, np.minimum(largest["frequency"], TAIL))[:most]
    held, left = np.cumsum(largest["residual"] ** 2), freedom - 1 - np.arange(len(largest))
    far = largest["residual"] ** 2 * left > stdtrit(left, _CHANCE / (2 * n_rows)) ** 2 * (squares - held)
    return largest[: np.flatnonzero(far & (held > _SHARE * squares)).max(initial=-1) + 1]


def dominant_rows_caution(found: Estimates, kept: KeptResiduals, table: RawTable) -> str:
    if not found.study.likelihood.has_error_variance:
        return ""
    design, problem = found.study.design, found.study.problem
    points, squares = kept
    size = found.arrays.get("inclusion", found.arrays["top_included"][0]) @ problem.widths
    rows = np.sort(_dominant(points, squares, design.n_obs, problem.freedom - size), order="row")
    if not len(rows):
        return ""
    share = rows["residual"] @ rows["residual"] / squares
    at_least = " at least" if len(rows) == TAIL else ""
    rows = rows[np.unique(rows["row"], return_index=True)[1]]
    where = rows_named(table, rows["row"].tolist(), len(rows)) + at_least
    values, fits = (", ".join(f"{value:.4g}" for value in rows[name][:5]) for name in ("response", "fitted"))
    return (
        f"'{design.response}' is {values} in {where}, where the fit is "
        f"{fits}. That makes {share:.0%} of the residual sum of squares, and "
        f"can hide real terms. Check {'those rows' if rows[1:].size else 'that row'}, or transform the response."
    )
