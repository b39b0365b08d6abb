"""The caution `residuals`: a few rows hold much of the residual sum of squares, and so inflate the error variance."""

import numpy as np
from scipy.special import stdtrit

from mpibvs.data.checks.outliers import rows_named
from mpibvs.data.tables.table import RawTable
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.residuals import TAIL, KeptResiduals

# When a few rows dominate. These are round guesses.
_SHARE = 1 / 3  # of the sum of squares, that they hold
_CHANCE = 1e-4  # that normal errors would put any row as far out as the least of them
_FREEDOM_A_ROW = 5  # residual degrees of freedom for each, so that the other rows can give the scale
_MOST_SHOWN = 5  # values in the message


def _dominant(points: np.ndarray, squares: float, n_rows: int, freedom: float) -> np.ndarray:
    """The most rows that are all outliers when the others give the scale. A row comes once for each copy.

    Each is judged by its studentised residual without itself and the larger ones, with Bonferroni's correction.
    """
    most = min(TAIL, int(freedom) // _FREEDOM_A_ROW)
    largest = points[np.argsort(-np.abs(points["residual"]))[:most]]
    largest = np.repeat(largest, np.minimum(largest["frequency"], TAIL))[:most]
    their_squares = np.cumsum(largest["residual"] ** 2)
    freedom_left = freedom - 1 - np.arange(len(largest))
    critical_t = stdtrit(freedom_left, _CHANCE / (2 * n_rows))
    is_outlier = largest["residual"] ** 2 * freedom_left > critical_t**2 * (squares - their_squares)
    dominate = is_outlier & (their_squares > _SHARE * squares)
    return largest[: np.flatnonzero(dominate).max(initial=-1) + 1]


def dominant_rows_caution(found: Estimates, kept: KeptResiduals, table: RawTable) -> str:
    if not found.study.likelihood.has_error_variance:
        return ""
    design = found.study.design
    problem = found.study.problem
    points, squares = kept
    size = found.arrays.get("inclusion", found.arrays["top_included"][0]) @ problem.widths
    rows = np.sort(_dominant(points, squares, design.n_obs, problem.freedom - size), order="row")
    if not len(rows):
        return ""
    share = rows["residual"] @ rows["residual"] / squares
    at_least = " at least" if len(rows) == TAIL else ""
    rows = rows[np.unique(rows["row"], return_index=True)[1]]
    where = rows_named(table, rows["row"].tolist(), len(rows)) + at_least
    values, fits = (", ".join(f"{value:.4g}" for value in rows[name][:_MOST_SHOWN]) for name in ("response", "fitted"))
    return (
        f"'{design.response}' is {values} in {where}, where the fit is "
        f"{fits}. That makes {share:.0%} of the residual sum of squares, and "
        f"can hide real terms. Check {'those rows' if len(rows) > 1 else 'that row'}, or transform the response."
    )
