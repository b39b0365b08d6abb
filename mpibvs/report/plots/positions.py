"""Every term's inclusion probability, along the columns or along the genome, with the credible sets ringed.

A credible set is a group of correlated terms, at least one of which is very probably in the model.
"""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from mpibvs.report.plots.canvas import BLUE, GREY, INK, ORANGE, Plot
from mpibvs.report.wording import qualified
from mpibvs.results.credible_sets import credible_sets
from mpibvs.results.record import Record

_VISIBLE = 1e-3  # a smaller probability would not rise from the axis, so it is not drawn
_RING = {"marker": "o", "markersize": 6, "markerfacecolor": "none", "color": ORANGE, "linestyle": ""}


_MOST_NUMBERED = 30  # credible sets; these two were chosen by eye
_MOST_LABELS = 12  # of chromosomes
_PADDING = 0.02  # after each chromosome, as a fraction of the longest
_BASE_PAIR = 1e-6  # in Mb


def _end_to_end(axes: Axes, names: list[str], chromosomes: np.ndarray, megabases: np.ndarray) -> np.ndarray:
    """Each term's place when the chromosomes lie in a row, in the file's order. Every other one is shaded."""
    lows = np.full(len(names), np.inf)
    highs = np.full(len(names), -np.inf)
    np.minimum.at(lows, chromosomes, megabases)
    np.maximum.at(highs, chromosomes, megabases)
    widths = highs - lows + _PADDING * max((highs - lows).max(), _BASE_PAIR)
    starts = np.cumsum(widths) - widths
    for start, width in zip(starts[1::2], widths[1::2], strict=True):
        axes.axvspan(start, start + width, color="#F0F0F0", linewidth=0, zorder=0)
    step = math.ceil(len(names) / _MOST_LABELS)
    axes.set_xticks((starts + widths / 2)[::step], names[::step], parse_math=False)
    axes.set_xlabel("Chromosome")
    return megabases - lows[chromosomes] + starts[chromosomes]


def _places(axes: Axes, result: Record, n_terms: int) -> np.ndarray:
    """Label the horizontal axis, and return each term's place on it."""
    axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    if "chromosomes" not in result.facts or not np.ptp(result.array("position")):
        axes.set_xlabel(f"All {n_terms:,} terms, in the order given")
        return np.arange(1.0, n_terms + 1)
    names = result.facts["chromosomes"]
    megabases = result.array("position") / 1e6
    if len(names) > 1:
        return _end_to_end(axes, names, result.array("chromosome"), megabases)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:,.9g}"))
    axes.set_xlabel(f"Position on chromosome {names[0]} (Mb)", parse_math=False)
    return megabases


def along(axes: Axes, result: Record, numbered: bool = False) -> bool:
    """Draw every term on these axes, with the sets `numbered` if asked. Returns whether there is any set."""
    probabilities = result.array("inclusion")
    sets = credible_sets(result)
    places = _places(axes, result, len(probabilities))
    shown = probabilities > _VISIBLE
    axes.plot([places.min(), places.max()], [0, 0], color=BLUE, linewidth=1.5, clip_on=False)
    axes.vlines(places[shown], 0, probabilities[shown], color=BLUE, linewidth=0.6, rasterized=True)
    axes.plot(places[shown], probabilities[shown], ".", color=BLUE, markersize=3, rasterized=True, clip_on=False)
    wanted = {name for one in sets for name in one.terms}
    index = {name: place for place, name in enumerate(result.terms) if name in wanted}
    for number, one in enumerate(sets, 1):
        members = [index[name] for name in one.terms]
        axes.plot(places[members], probabilities[members], clip_on=False, **_RING)  # type: ignore[arg-type]
        if numbered and number <= _MOST_NUMBERED:
            peak = places[members[0]], probabilities[members[0]]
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
