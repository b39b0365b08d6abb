"""Residuals against fitted values, beside their normal quantiles or a calibration plot.

The likelihood decides which: a result has the arrays `calibration_*` if its residuals need not look normal. That plot
bins the rows by fitted value, and sets each bin's observed mean against its fitted one. The line among the normal
quantiles passes through the quartiles.
"""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpibvs.report.plots.canvas import BLUE, GREY, INK, Plot
from mpibvs.report.wording import residuals_of
from mpibvs.results.record import Record

_QUARTILE = 0.6745  # of the standard normal
_MOST_VECTOR_POINTS = 400  # more are drawn as an image, which keeps the file small


def _calibration(result: Record, axes: Axes) -> None:
    likelihood = result.study.likelihood
    lowest, highest = likelihood.mean_range
    fitted, observed, error = (result.held_arrays[f"calibration_{name}"] for name in ("fitted", "observed", "se"))
    ends = np.clip([observed - 2 * error, observed + 2 * error], lowest, highest)
    axes.errorbar(fitted, observed, np.abs(ends - observed), fmt="o", color=BLUE, ms=4, lw=1.2, clip_on=False)
    bottom = lowest if np.isfinite(lowest) else min(ends.min(), fitted.min())
    top = min(bottom + 1.05 * (max(ends.max(), fitted.max()) - bottom), highest)
    axes.plot((bottom, top), (bottom, top), color=INK, linewidth=0.8)
    axes.set(
        xlim=(bottom, top),
        ylim=(bottom, top),
        xlabel=f"Fitted {likelihood.labels.fitted}, in {len(fitted)} bins of rows",
        ylabel=f"Observed {likelihood.labels.observed}, ± 2 SE",
    )


def _normal_quantiles(result: Record, axes: Axes, look: dict[str, Any]) -> None:
    values, scores = result.held_arrays["residual"], result.held_arrays["residual_normal_score"]
    axes.scatter(scores, values, **look)
    low, high = np.interp((-_QUARTILE, _QUARTILE), np.sort(scores), np.sort(values))
    axes.axline((-_QUARTILE, low), (_QUARTILE, high), color=INK, linewidth=0.8)
    axes.set_xlabel("Normal quantile")


def residuals(result: Record, plot: Plot) -> None:
    arrays = result.held_arrays
    has_calibration = result.study.likelihood.has_calibration
    band, beside = plot.panels(2, 3.4, sharey=not has_calibration)
    is_dense = len(arrays["residual"]) > _MOST_VECTOR_POINTS
    look: dict[str, Any] = {"s": 11, "color": BLUE, "alpha": 0.6, "linewidths": 0, "rasterized": is_dense}
    band.scatter(arrays["residual_fitted"], arrays["residual"], **look)
    band.axhline(0, color=INK, linewidth=0.8)
    band.set(xlabel=f"Fitted {result.study.likelihood.labels.fitted}", ylabel="Residual")

    if has_calibration:
        _calibration(result, beside)
    else:
        _normal_quantiles(result, beside, look)
        beside.set_ylabel("Residual" if plot.narrow else "")
    for axes in (band, beside):
        axes.grid()
    plot.supxlabel(residuals_of(result), size=9, color=GREY)
    plot.suptitle("Residuals and calibration" if has_calibration else "Residuals")
