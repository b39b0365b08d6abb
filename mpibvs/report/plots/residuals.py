"""Residuals against fitted values, and against normal quantiles."""

from typing import Any

import numpy as np

from mpibvs.report.plots.canvas import BLUE, GREY, INK, Plot
from mpibvs.report.wording import residuals_of
from mpibvs.results.record import Record


def residuals(result: Record, plot: Plot) -> None:
    arrays, (band, quantiles) = result.arrays, plot.panels(2, 3.4, sharey=True)
    values, scores = arrays["residual"], arrays["residual_normal_score"]
    look: dict[str, Any] = {"s": 11, "color": BLUE, "alpha": 0.6, "linewidths": 0, "rasterized": len(values) > 400}
    band.scatter(arrays["residual_fitted"], values, **look)
    band.axhline(0, color=INK, linewidth=0.8)
    band.set(xlabel="Fitted value", ylabel="Residual")
    quantiles.scatter(scores, values, **look)
    low, high = np.interp((-0.6745, 0.6745), np.sort(scores), np.sort(values))  # through the quartiles
    quantiles.axline((-0.6745, low), (0.6745, high), color=INK, linewidth=0.8)
    quantiles.set(xlabel="Normal quantile", ylabel="Residual" * plot.narrow)
    for axes in (band, quantiles):
        axes.grid()
    plot.supxlabel(residuals_of(result), size=9, color=GREY)
    plot.suptitle("Residuals")
