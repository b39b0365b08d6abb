"""Fitted values and residuals for the result, from one more pass over the rows after the engine has finished.

The likelihood computes them, a block of rows at a time. A long table keeps only some of these *points*: the most
extreme at each end, and a uniform sample of the rest. For that sample each row draws a random *lot*, and the lowest
lots stay.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mpibvs.data.design.design import Rows
from mpibvs.likelihoods.posterior import ResidualBlock
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.record import fitted_from

MOST_POINTS = 2000  # enough for a plot, and it keeps the result small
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
    lots[:TAIL] = lots[-TAIL:] = -1  # below any that was drawn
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
    generator = np.random.default_rng(0)  # the same table always keeps the same rows
    points = np.zeros(0, _POINT)
    squares = 0.0
    n_rows = 0
    for block in blocks:
        new = np.zeros(len(block.residual), _POINT)
        for name, values in block._asdict().items():
            new[name] = values
        new["lot"] = generator.random(len(new))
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
