"""The figures of inclusion, model size, joint inclusion and coefficients.

Each public function draws the one of its name in `figures.py` on an empty `Plot`. A figure adds the prior, standard
errors or proven bounds if the result has them. Lengths are in inches, and all sizes were chosen by eye.

The *held* terms are those that a result describes in full: all of them, unless the table is wide. A result `skips` if
its enumeration left models out, and then has proven bounds. A `qualified` title names any such doubt.
"""

from typing import Any

import numpy as np
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from mpibvs.report.numerals import percentage
from mpibvs.report.plots.canvas import BLUE, GREY, INK, ORANGE, SKY, Plot, leading, say_cut
from mpibvs.report.plots.positions import along
from mpibvs.report.wording import qualified, skips
from mpibvs.results.coefficients import averaged
from mpibvs.results.record import Record

_PRIOR: dict[str, Any] = {"color": ORANGE, "mec": INK, "mew": 0.5, "ms": 4.5, "clip_on": False, "label": "Prior"}
_ERRORS: dict[str, Any] = {"fmt": "none", "color": INK, "elinewidth": 1, "capsize": 2, "label": "± 2 standard errors"}
_BOUNDS: dict[str, Any] = _ERRORS | {"label": "Proven bounds"}

_ALL_ROWS = 70  # up to so many terms, columns or sizes are all drawn
_LEADING_ROWS = 30  # of more terms or columns, only so many of the most probable are
_JOINT_ROWS = 35  # the most terms in the map of joint inclusion
_NARROW_JOINT_ROWS = 12
_VISIBLE_SIZE = 1e-4  # of the most probable size's probability
_SIZE_MARGIN = 3  # sizes on each side of the visible ones
_DARK_CELL = 0.6  # a probability whose colour needs white text
_OFFSET = 0.17  # of a row, between a coefficient's two estimates


def _bounded(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """[below or above, value]: the lengths of error bars that reach these bounds."""
    return np.abs(bounds.T - values)


def _rows(weights: np.ndarray) -> np.ndarray:
    return leading(weights, _ALL_ROWS if len(weights) <= _ALL_ROWS else _LEADING_ROWS)


def _bar_key(in_mpm: np.ndarray) -> list[object]:
    """The key to the colours of those bars that are drawn."""
    if not in_mpm.any():
        return [Patch(color=SKY, label="Posterior")]
    key: list[object] = [Patch(color=BLUE, label="In the median probability model")]
    if not in_mpm.all():
        key.append(Patch(color=SKY, label="Not in it"))
    return key


def inclusion(result: Record, plot: Plot) -> None:
    """A bar for each leading term. If some are left out, a panel below has them all."""
    arrays = result.held_arrays
    probabilities = arrays["inclusion"]
    rows = _rows(probabilities)
    places = np.arange(len(rows))
    extra_height = 0.3 if plot.narrow else 0.0
    if len(rows) < len(probabilities) and plot.has_room:
        plot.fit_rows(len(rows), extra=1.7 + extra_height)
        axes, overview = plot.subplots(2, height_ratios=(5, 1))
        along(overview, result)
    else:
        plot.fit_rows(len(rows), extra=extra_height)
        axes = plot.subplots()

    shown = probabilities[rows]
    in_mpm = arrays["mpm_included"][rows]
    axes.barh(places, shown, height=0.72, color=[BLUE if is_in else SKY for is_in in in_mpm])
    key = _bar_key(in_mpm)
    if "prior_inclusion" in arrays:
        key += axes.plot(arrays["prior_inclusion"][rows], places, "D", zorder=3, **_PRIOR)
    if "inclusion_se" in arrays:
        key.append(axes.errorbar(shown, places, xerr=2 * arrays["inclusion_se"][rows], zorder=4, **_ERRORS))
    if skips(result):
        spans = _bounded(probabilities, arrays["inclusion_bounds"])[:, rows]
        key.append(axes.errorbar(shown, places, xerr=spans, zorder=4, **_BOUNDS))

    ticks = np.linspace(0, 1, 3 if plot.narrow else 5)
    axes.set(xlim=(0, 1), xticks=ticks, xlabel="Probability that the term is in the model")
    axes.grid(axis="x")
    plot.name_rows(axes, np.array(result.held_terms, object)[rows].tolist())
    say_cut(axes, len(rows), result.study.design.n_candidates, "terms")
    plot.key(key)
    plot.suptitle(qualified(result, "Posterior inclusion probabilities"))


def dimension(result: Record, plot: Plot) -> None:
    """A bar for the posterior probability of each model size."""
    arrays = result.held_arrays
    posterior = result.held_arrays["dimension"]
    sizes = np.arange(len(posterior))
    if len(sizes) > _ALL_ROWS:  # the posterior would be a sliver of the whole range
        likely = np.flatnonzero(posterior > _VISIBLE_SIZE * posterior.max())
        sizes = sizes[max(likely[0] - _SIZE_MARGIN, 0) : likely[-1] + _SIZE_MARGIN + 1]
    plot.fit_height(3.2)
    axes = plot.subplots()
    key: list[object] = [axes.bar(sizes, posterior[sizes], color=SKY, label="Posterior")]
    if "prior_dimension" in arrays:
        key += axes.plot(sizes, arrays["prior_dimension"][sizes], "D-", linewidth=1, **_PRIOR)
    if "dimension_se" in arrays:
        key.append(axes.errorbar(sizes, posterior[sizes], yerr=2 * arrays["dimension_se"][sizes], **_ERRORS))
    if skips(result):
        spans = _bounded(posterior, arrays["dimension_bounds"])[:, sizes]
        key.append(axes.errorbar(sizes, posterior[sizes], yerr=spans, **_BOUNDS))
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.set(
        xlabel=f"Candidate terms in the model, out of {result.study.design.n_candidates:,}",
        ylabel="Probability",
        ylim=(0, None),
    )
    axes.grid(axis="y")
    plot.key(key)
    plot.suptitle(qualified(result, "Model size"))


def _fit_square(plot: Plot, names: list[str]) -> None:
    """Size the figure for a square map with these names beside and below it."""
    margin = 0.07 * min(max(map(len, names)), plot.longest_name)  # what the names take
    room = plot.width - (0.3 if plot.narrow else 1.3) - margin  # a wide figure has its colour bar beside the map
    comfortable = 1.8 + 0.25 * len(names)
    legible = 0.13 * len(names)
    side = max(min(comfortable, room), legible)
    height = side + margin + 0.8
    if plot.narrow:
        plot.set_size_inches(plot.width, height + 1)
    else:
        plot.set_size_inches(max(side + margin + 1.4, 5), height)


def joint(result: Record, plot: Plot) -> None:
    """A map of the probability that both terms of a pair are in, with the numbers if they fit."""
    rows = leading(result.held_arrays["inclusion"], _NARROW_JOINT_ROWS if plot.narrow else _JOINT_ROWS)
    both = result.held_arrays["joint_inclusion"][np.ix_(rows, rows)]
    names = np.array(result.held_terms, object)[rows].tolist()
    _fit_square(plot, names)
    axes = plot.subplots()
    image = axes.imshow(both, cmap="Blues", vmin=0, vmax=1, interpolation="none", aspect="auto")
    numbers_fit = len(rows) <= (5 if plot.narrow else 10)
    if numbers_fit:
        for (row, column), value in np.ndenumerate(both):
            colour = "white" if value > _DARK_CELL else INK
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color=colour)
    names_fit_across = max(map(len, names)) * len(names) <= 3 * plot.width
    plot.name_ticks(axes.yaxis, names, fontsize=8)
    plot.name_ticks(axes.xaxis, names, fontsize=8, rotation=0 if names_fit_across else 90)
    axes.spines[:].set_visible(False)
    plot.colorbar(image, label="Probability that both are in", location="bottom" if plot.narrow else "right")
    say_cut(axes, len(rows), result.study.design.n_candidates, "terms")
    plot.suptitle(qualified(result, "Joint inclusion"))


def _standardising(result: Record) -> np.ndarray:
    """What turns each candidate column's coefficient into its effect for one sd, in the likelihood's unit."""
    design = result.study.design
    return design.spreads[len(design.always_columns) : -1] / result.study.posterior.effect_unit[0]


def coefficients(result: Record, plot: Plot) -> None:
    """Each leading column's standardised effect: averaged over models, and given that its term is in."""
    arrays = result.held_arrays
    design = result.study.design
    rows = _rows(np.repeat(arrays["inclusion"], [len(term.columns) for term in design.terms]))
    scale = _standardising(result)[rows]
    plot.fit_rows(len(rows), extra=0.03 * len(rows))
    axes = plot.subplots()
    places = np.arange(len(rows))

    def standardised(by_coefficient: np.ndarray) -> np.ndarray:
        return by_coefficient[rows + 1 + len(design.always_columns)] * scale

    found = averaged(result)
    mean = standardised(found.mean)
    axes.hlines(places - _OFFSET, standardised(found.lower), standardised(found.upper), BLUE, linewidth=1.2)
    label = f"Averaged, with {percentage(result.level)} interval"
    key: list[object] = [axes.errorbar(mean, places - _OFFSET, fmt="o", color=BLUE, ms=3.5, label=label)]

    conditional_mean = standardised(arrays["conditional_mean"])
    two_sd = standardised(2 * arrays["conditional_sd"])
    look: dict[str, Any] = {"fmt": "s", "color": ORANGE, "mfc": "white", "ms": 3.5, "lw": 1.2}
    key.append(axes.errorbar(conditional_mean, places + _OFFSET, xerr=two_sd, label="If included, ± 2 sd", **look))

    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    for place in np.flatnonzero(np.isnan(mean)).tolist():
        axes.text(0.02, place, "no finite estimate", transform=axes.get_yaxis_transform(), va="center", color=GREY)
    _, unit = result.study.posterior.effect_unit
    axes.set_xlabel(f"{unit} for one sd of the column")
    axes.grid(axis="x")
    names = design.columns
    plot.name_rows(axes, [names[row] for row in rows])
    say_cut(axes, len(rows), max(len(names), design.n_candidates), "columns")
    plot.key(key)
    plot.suptitle(qualified(result, "Standardised coefficients"))
