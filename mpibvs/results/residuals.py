"""Fitted values and residuals, from one more pass over the rows. A bounded number of them is kept."""

from collections.abc import Iterable

import numpy as np
from scipy.special import ndtri, stdtrit

from mpibvs.design.design import Rows
from mpibvs.design.screening import rows_named
from mpibvs.model.moments import averaged_moments
from mpibvs.results.estimates import Estimates, slopes_map
from mpibvs.tables.table import RawTable

MOST_POINTS = 2000
_TAIL = 100  # of those: the most extreme at each end, whose ranks are then known
_POINT = np.dtype([(name, float) for name in ("residual", "fitted", "response", "lot")] + [("row", np.int64)])
# Rows dominate if so few hold this share of the sum of squares, and normal errors would give such a one so rarely.
_SHARE, _CHANCE = 1 / 3, 1e-4


def _slopes(found: Estimates) -> np.ndarray:
    if "coefficient_mean" in found.arrays:
        return found.arrays["coefficient_mean"][1:]
    problem, (offset, matrix) = found.subject.problem, slopes_map(found.subject)
    moments = averaged_moments(problem, found.arrays["top_included"][:1], np.ones(1))
    return (offset + matrix @ (problem.anchor + moments.first))[1:]


def _thinned(points: np.ndarray) -> np.ndarray:
    """In rising order: both tails, and those of the rest that drew the lowest lots."""
    points = points[np.argsort(points["residual"], kind="stable")]
    if len(points) <= MOST_POINTS:
        return points
    lots = points["lot"].copy()
    lots[:_TAIL] = lots[-_TAIL:] = -1
    return points[np.sort(np.argpartition(lots, MOST_POINTS)[:MOST_POINTS])]


def _normal_scores(kept: int, n_rows: int) -> np.ndarray:
    ranks = np.arange(kept) + 0.5
    return ndtri(
        np.interp(ranks, (0, _TAIL, kept - _TAIL, kept), (0, _TAIL, n_rows - _TAIL, n_rows)) / n_rows
        if kept < n_rows
        else ranks / kept
    )


def _dominant(points: np.ndarray, squares: float, n_rows: int, freedom: float) -> np.ndarray:
    """The most rows that are all far out when the others give the scale."""
    largest = points[np.argsort(-np.abs(points["residual"]))[: min(_TAIL, int(freedom) // 5)]]
    held, left = np.cumsum(largest["residual"] ** 2), freedom - 1 - np.arange(len(largest))
    far = largest["residual"] ** 2 * left > stdtrit(left, _CHANCE / (2 * n_rows)) ** 2 * (squares - held)
    return largest[: np.flatnonzero(far & (held > _SHARE * squares)).max(initial=-1) + 1]


def add_residuals(found: Estimates, blocks: Iterable[Rows], table: RawTable) -> str:
    """Of the averaged coefficients, or else of the best model. Returns a caution, or nothing."""
    design, slopes, lots = found.subject.design, _slopes(found), np.random.default_rng(0)
    points, squares = np.zeros(0, _POINT), 0.0
    for block in blocks:
        new, centred = np.zeros(len(block.rows), _POINT), block.values - design.means[:, None]
        fitted = slopes @ centred[:-1]
        new["residual"] = (centred[-1] - fitted) * (1 if block.weights is None else np.sqrt(block.weights))
        new["fitted"], new["response"], new["row"] = fitted + design.means[-1], block.values[-1], block.rows
        new["lot"] = lots.random(len(new))
        points, squares = _thinned(np.append(points, new)), squares + new["residual"] @ new["residual"]
    order = np.argsort(points["row"])
    found.arrays |= {
        "residual": points["residual"][order],
        "residual_fitted": points["fitted"][order],
        "residual_row": points["row"][order],
        "residual_normal_score": _normal_scores(len(points), design.n_obs)[order],
    }
    problem = found.subject.problem
    size = found.arrays.get("inclusion", found.arrays["top_included"][0]) @ problem.widths
    rows = np.sort(_dominant(points, squares, design.n_obs, problem.freedom - size), order="row")
    if not len(rows):
        return ""
    where = rows_named(table, rows["row"].tolist(), len(rows)) + " at least" * (len(rows) == _TAIL)
    values, fits = (", ".join(f"{value:.4g}" for value in rows[name][:5]) for name in ("response", "fitted"))
    return (
        f"'{design.response}' is {values} in {where}, where the fit is "
        f"{fits}. That makes {rows['residual'] @ rows['residual'] / squares:.0%} of the residual sum of squares, and "
        f"can hide real terms. Check {'those rows' if rows[1:].size else 'that row'}, or transform the response."
    )
