"""The map of the top models."""

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mpibvs.report.plots.canvas import BLUE, GREY, INK, ORANGE, Plot, leading
from mpibvs.report.wording import top_title
from mpibvs.results.record import Record

_MODELS, _TERMS = 30, 45
OUT, POSITIVE, NEGATIVE, SEVERAL = range(4)
_CELLS = {  # colour, marker, its colour, meaning
    POSITIVE: (BLUE, "+", "white", "+ Positive coefficient"),
    NEGATIVE: (ORANGE, "_", INK, "\N{MINUS SIGN} Negative coefficient"),
    SEVERAL: (GREY, ".", "white", "\N{BULLET} Several columns"),
}


def signs(result: Record, models: np.ndarray) -> np.ndarray:
    """By model and term. Shrinkage keeps the sign of least squares, so a refit gives that of the posterior mean."""
    problem = result.study.problem
    of_first_columns = result.study.posterior.slopes(models)[:, problem.first[:-1].clip(max=problem.n_columns - 1)]
    cells = np.where(models & (problem.widths > 0), np.where(of_first_columns > 0, POSITIVE, NEGATIVE), OUT)
    cells[models & (problem.widths > 1)] = SEVERAL
    return cells


def model_map(result: Record, plot: Plot) -> None:
    most = 12 if plot.narrow else _MODELS
    models, odds = result.held_arrays["top_included"][:most], 10 ** result.held_arrays["top_log10_odds"][:most]
    used = int(models.any(axis=0).sum())
    rows = leading(np.maximum(odds, 1e-300) @ models, min(max(used, 1), _TERMS))
    cells, ranks = signs(result, models)[:, rows].T, np.arange(1, len(models) + 1)
    plot.fit_rows(len(rows), extra=1.0 + 0.4 * plot.narrow)
    above, axes = plot.subplots(2, sharex=True, height_ratios=(0.8, plot.get_figheight() - 2.2 - 0.9 * plot.narrow))
    above.bar(ranks, odds, color=GREY)
    above.set(ylabel="Relative to\nthe best", ylim=(0, 1), yticks=(0, 0.5, 1))
    above.tick_params(axis="x", length=0)
    palette = ListedColormap(["#F4F4F4", *(colour for colour, *_ in _CELLS.values())])
    edges = np.arange(len(models) + 1) + 0.5, np.arange(len(rows) + 1) - 0.5
    axes.pcolormesh(*edges, cells, cmap=palette, vmin=OUT, vmax=SEVERAL, edgecolors="white", linewidth=0.6)
    for code, (_, marker, colour, _) in _CELLS.items():
        row, place = np.nonzero(cells == code)
        axes.plot(place + 1, row, marker, color=colour, markersize=5)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=(1, 2, 5, 10), min_n_ticks=1))
    shown = f"{len(rows)} of the {used:,} terms that they use" if used > len(rows) else "terms in none are left out"
    axes.set(xlim=(0.5, len(models) + 0.5), xlabel="Rank" + f" ({shown})" * (len(rows) < len(result.terms)))
    axes.spines[:].set_visible(False)
    plot.name_rows(axes, np.array(result.held_terms, object)[rows].tolist())
    key = [Patch(color=colour, label=label) for code, (colour, *_, label) in _CELLS.items() if (cells == code).any()]
    plot.key([*key, Patch(facecolor=palette(OUT), edgecolor=GREY, linewidth=0.5, label="Not in the model")])
    plot.suptitle(top_title(result))
