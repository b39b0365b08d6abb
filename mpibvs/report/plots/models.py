"""The map of the top models: a column for each model and a row for each term, under bars of the models' odds.

A cell shows whether the term is in that model, and the sign of its coefficient there. Sizes were chosen by eye.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mpibvs.report.plots.canvas import BLUE, GREY, INK, ORANGE, Plot, leading
from mpibvs.report.wording import top_title
from mpibvs.results.record import Record

_MODELS = 30
OUT, POSITIVE, NEGATIVE, SEVERAL = range(4)
_NARROW_MODELS = 12
_TERMS = 45
_LEAST_ODDS = 1e-300  # so that a term of a model whose odds underflow still ranks above one in no model


class _Look(NamedTuple):
    colour: str
    marker: str  # so that colour is not needed
    marker_colour: str
    meaning: str


_CELLS = {
    POSITIVE: _Look(BLUE, "+", "white", "+ Positive coefficient"),
    NEGATIVE: _Look(ORANGE, "_", INK, "\N{MINUS SIGN} Negative coefficient"),
    SEVERAL: _Look(GREY, ".", "white", "\N{BULLET} Several columns"),
}


def signs(result: Record, models: np.ndarray) -> np.ndarray:
    """[model, term]. Shrinkage keeps the sign of least squares, so a refit gives that of the posterior mean."""
    problem = result.study.problem
    first_columns = problem.first[:-1].clip(max=problem.n_columns - 1)
    slopes = result.study.posterior.slopes(models)[:, first_columns]
    cells = np.where(models & (problem.widths > 0), np.where(slopes > 0, POSITIVE, NEGATIVE), OUT)
    cells[models & (problem.widths > 1)] = SEVERAL
    return cells


def _draw_cells(axes: Axes, cells: np.ndarray) -> list[Patch]:
    """`cells` is [term, model]. Returns the key."""
    n_terms, n_models = cells.shape
    palette = ListedColormap(["#F4F4F4", *(look.colour for look in _CELLS.values())])
    across = np.arange(n_models + 1) + 0.5
    down = np.arange(n_terms + 1) - 0.5
    axes.pcolormesh(across, down, cells, cmap=palette, vmin=OUT, vmax=SEVERAL, edgecolors="white", linewidth=0.6)
    key = []
    for code, look in _CELLS.items():
        rows, models = np.nonzero(cells == code)
        axes.plot(models + 1, rows, look.marker, color=look.marker_colour, markersize=5)
        if len(rows):
            key.append(Patch(color=look.colour, label=look.meaning))
    return [*key, Patch(facecolor=palette(OUT), edgecolor=GREY, linewidth=0.5, label="Not in the model")]


def _rank_label(n_shown: int, n_used: int, n_candidates: int) -> str:
    if n_shown == n_candidates:
        return "Rank"
    if n_shown < n_used:
        return f"Rank ({n_shown} of the {n_used:,} terms that they use)"
    return "Rank (terms in none are left out)"


def model_map(result: Record, plot: Plot) -> None:
    most = _NARROW_MODELS if plot.narrow else _MODELS
    models = result.held_arrays["top_included"][:most]
    odds = 10 ** result.held_arrays["top_log10_odds"][:most]
    n_used = int(models.any(axis=0).sum())
    rows = leading(np.maximum(odds, _LEAST_ODDS) @ models, min(max(n_used, 1), _TERMS))

    plot.fit_rows(len(rows), extra=1.4 if plot.narrow else 1.0)
    map_height = plot.get_figheight() - 2.2
    if plot.narrow:
        map_height -= 0.9
    above, axes = plot.subplots(2, sharex=True, height_ratios=(0.8, map_height))
    above.bar(np.arange(1, len(models) + 1), odds, color=GREY)
    above.set(ylabel="Relative to\nthe best", ylim=(0, 1), yticks=(0, 0.5, 1))
    above.tick_params(axis="x", length=0)

    key = _draw_cells(axes, signs(result, models)[:, rows].T)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, steps=(1, 2, 5, 10), min_n_ticks=1))
    axes.set(xlim=(0.5, len(models) + 0.5), xlabel=_rank_label(len(rows), n_used, len(result.terms)))
    axes.spines[:].set_visible(False)
    plot.name_rows(axes, np.array(result.held_terms, object)[rows].tolist())
    plot.key(key)
    plot.suptitle(top_title(result))
