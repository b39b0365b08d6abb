"""Fitted values and residuals, from one more pass over the rows. A bounded number of them is kept."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mpibvs.data.design.design import Rows
from mpibvs.likelihoods.posterior import ResidualBlock
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.record import fitted_from

MOST_POINTS = 2000
TAIL = 100  # of those: the most extreme at each end, whose ranks are then known
_POINT = np.dtype(
    [(name, float) for name in ("residual", "fitted", "response", "lot")] + [("row", np.int64), ("frequency", np.int64)]
)


def _thinned(points: np.ndarray) -> np.ndarray:
    """In rising order: both tails, and those of the rest that drew the lowest lots."""
    points = points[np.argsort(points["residual"], kind="stable")]
    if len(points) <= MOST_POINTS:
        return points
    lots = points["lot"].copy()
    lots[:TAIL] = lots[-TAIL:] = -1
    return points[np.sort(np.argpartition(lots, MOST_POINTS)[:MOST_POINTS])]


def _normal_scores(frequencies: np.ndarray, n_rows: int) -> np.ndarray:
    """Of points in rising order, each at the middle rank of its copies. Between the tails they are a sample."""
    ranks = np.cumsum(frequencies) - frequencies / 2
    kept = frequencies.sum()
    if kept < n_rows:
        lower = frequencies[:TAIL].sum()
        upper = frequencies[-TAIL:].sum()
        ranks = np.interp(ranks, (0, lower, kept - upper, kept), (0, lower, n_rows - upper, n_rows))
    return ndtri(ranks / n_rows)


class KeptResiduals(NamedTuple):
    points: np.ndarray  # records of a residual, its fitted value, response, row and frequency
    sum_of_squares: float  # over all the rows


def _add_points(found: Estimates, blocks: Iterable[ResidualBlock]) -> KeptResiduals:
    points, squares, lots, n_rows = np.zeros(0, _POINT), 0.0, np.random.default_rng(0), 0
    for block in blocks:
        new = np.zeros(len(block[0]), _POINT)
        new["residual"], new["fitted"], new["response"], new["row"], new["frequency"] = block
        new["lot"] = lots.random(len(new))
        n_rows += int(new["frequency"].sum())
        squares += new["frequency"] @ new["residual"] ** 2
        points = _thinned(np.append(points, new))
    order = np.argsort(points["row"])
    found.arrays |= {
        "residual": points["residual"][order],
        "residual_fitted": points["fitted"][order],
        "residual_row": points["row"][order],
        "residual_normal_score": _normal_scores(points["frequency"], n_rows)[order],
    }
    if found.study.design.frequency:
        found.arrays["residual_frequency"] = points["frequency"][order]
    return KeptResiduals(points, squares)


def add_residuals(found: Estimates, blocks: Iterable[Rows] | None) -> KeptResiduals | None:
    """`blocks` are one more pass over the table, if that can be had. None if there are no residuals to give."""
    if "top_included" not in found.arrays:
        return None
    residuals = found.study.posterior.residuals(fitted_from(found.arrays), blocks)
    if residuals is None:
        return None
    kept = _add_points(found, residuals.blocks)
    found.arrays |= residuals.arrays
    return kept
