"""Inclusion along the columns or along the genome, with the credible sets marked."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from mpibvs.report.plots.canvas import BLUE, GREY, INK, ORANGE, Plot
from mpibvs.report.wording import qualified
from mpibvs.results.credible_sets import credible_sets
from mpibvs.results.record import Record

_VISIBLE, _MOST_NUMBERED, _MOST_LABELS = 1e-3, 30, 12
_RING = {"marker": "o", "markersize": 6, "markerfacecolor": "none", "color": ORANGE, "linestyle": ""}


def _places(axes: Axes, result: Record, n_terms: int) -> np.ndarray:
    """Chromosomes lie end to end, in the file's order."""
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if "chromosomes" not in result.facts or not np.ptp(result.array("position")):
        axes.set_xlabel(f"All {n_terms:,} terms, in the order given")
        return np.arange(1.0, n_terms + 1)
    names, codes, places = result.facts["chromosomes"], result.array("chromosome"), result.array("position") / 1e6
    if len(names) == 1:
        axes.xaxis.set_major_locator(MaxNLocator(5))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.9g}"))
        axes.set_xlabel(f"Position on chromosome {names[0]} (Mb)", parse_math=False)
        return places
    lows, highs = np.full(len(names), np.inf), np.full(len(names), -np.inf)
    np.minimum.at(lows, codes, places)
    np.maximum.at(highs, codes, places)
    widths = highs - lows + 0.02 * max((highs - lows).max(), 1e-6)
    starts, step = np.cumsum(widths) - widths, -(-len(names) // _MOST_LABELS)
    for start, width in zip(starts[1::2], widths[1::2], strict=True):
        axes.axvspan(start, start + width, color="#F0F0F0", linewidth=0, zorder=0)
    axes.set_xticks((starts + widths / 2)[::step], names[::step], parse_math=False)
    axes.set_xlabel("Chromosome")
    return places - lows[codes] + starts[codes]


def along(axes: Axes, result: Record, numbered: bool = False) -> bool:
    """Returns whether any set is marked."""
    chances, sets = result.array("inclusion"), credible_sets(result)
    places, shown = _places(axes, result, len(chances)), chances > _VISIBLE
    axes.plot([places.min(), places.max()], [0, 0], color=BLUE, linewidth=1.5, clip_on=False)
    axes.vlines(places[shown], 0, chances[shown], color=BLUE, linewidth=0.6, rasterized=True)
    axes.plot(places[shown], chances[shown], ".", color=BLUE, markersize=3, rasterized=True, clip_on=False)
    wanted = {name for one in sets for name in one.terms}
    index = {name: place for place, name in enumerate(result.terms) if name in wanted}
    for number, one in enumerate(sets, 1):
        members = [index[name] for name in one.terms]
        axes.plot(places[members], chances[members], clip_on=False, **_RING)  # type: ignore[arg-type]
        if numbered and number <= _MOST_NUMBERED:
            peak = places[members[0]], chances[members[0]]
            axes.annotate(str(number), peak, (0, 6), textcoords="offset points", ha="center", color=INK, fontsize=8)
    axes.set(ylabel="Inclusion", ylim=(0, 1.1 if numbered else 1), yticks=(0, 0.5, 1))
    return bool(sets)


def sets(result: Record, plot: Plot) -> None:
    plot.fit_height(3.2)
    axes = plot.subplots()
    if along(axes, result, numbered=True):
        plot.key([Line2D([], [], label="In the credible set of that number", **_RING)])  # type: ignore[arg-type]
    else:
        axes.set_title("There is no credible set", color=GREY)
    plot.suptitle(qualified(result, "Inclusion and credible sets"))
