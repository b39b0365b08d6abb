"""Residuals against fitted values, beside their normal quantiles or a calibration plot."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from mpibvs.report.plots.canvas import BLUE, GREY, INK, Plot
from mpibvs.report.wording import residuals_of
from mpibvs.results.record import Record


def _calibration(result: Record, axes: Axes, is_share: bool) -> None:
    fitted, observed, error = (result.held_arrays[f"calibration_{name}"] for name in ("fitted", "observed", "se"))
    ends = np.clip([observed - 2 * error, observed + 2 * error], 0, 1 if is_share else None)
    axes.errorbar(fitted, observed, np.abs(ends - observed), fmt="o", color=BLUE, ms=4, lw=1.2, clip_on=False)
    top = min(1.05 * max(ends.max(), fitted.max()), 1 if is_share else np.inf)
    axes.plot((0, top), (0, top), color=INK, linewidth=0.8)
    axes.set(
        xlim=(0, top),
        ylim=(0, top),
        xlabel=f"Fitted {'probability' if is_share else 'count'}, in {len(fitted)} bins of rows",
        ylabel=f"Observed {'share' if is_share else 'mean'}, ± 2 SE",
    )


def residuals(result: Record, plot: Plot) -> None:
    observed = result.study.design.observed
    arrays, (band, beside) = result.held_arrays, plot.panels(2, 3.4, sharey=observed is None)
    values, scores = arrays["residual"], arrays["residual_normal_score"]
    look: dict[str, Any] = {"s": 11, "color": BLUE, "alpha": 0.6, "linewidths": 0, "rasterized": len(values) > 400}
    band.scatter(arrays["residual_fitted"], values, **look)
    band.axhline(0, color=INK, linewidth=0.8)
    if observed is None:
        band.set(xlabel="Fitted value", ylabel="Residual")
        beside.scatter(scores, values, **look)
        low, high = np.interp((-0.6745, 0.6745), np.sort(scores), np.sort(values))  # through the quartiles
        beside.axline((-0.6745, low), (0.6745, high), color=INK, linewidth=0.8)
        beside.set(xlabel="Normal quantile", ylabel="Residual" * plot.narrow)
    else:
        band.set(xlabel=f"Fitted {'probability' if observed.family.has_trials else 'count'}", ylabel="Residual")
        _calibration(result, beside, observed.family.has_trials)
    for axes in (band, beside):
        axes.grid()
    plot.supxlabel(residuals_of(result), size=9, color=GREY)
    plot.suptitle("Residuals" if observed is None else "Residuals and calibration")
