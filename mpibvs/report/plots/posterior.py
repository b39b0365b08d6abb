"""Inclusion, model size, joint inclusion and coefficients."""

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

_ALL_ROWS, _LEADING_ROWS, _JOINT_ROWS = 70, 30, 35
_PRIOR: dict[str, Any] = {"color": ORANGE, "mec": INK, "mew": 0.5, "ms": 4.5, "clip_on": False, "label": "Prior"}
_ERRORS: dict[str, Any] = {"fmt": "none", "color": INK, "elinewidth": 1, "capsize": 2, "label": "± 2 standard errors"}
_BOUNDS: dict[str, Any] = _ERRORS | {"label": "Proven bounds"}


def _bounded(values: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    return np.abs(bounds.T - values)


def _rows(weights: np.ndarray) -> np.ndarray:
    return leading(weights, _ALL_ROWS if len(weights) <= _ALL_ROWS else _LEADING_ROWS)


def inclusion(result: Record, plot: Plot) -> None:
    arrays, chances = result.held_arrays, result.held_arrays["inclusion"]
    rows = _rows(chances)
    places, cut = np.arange(len(rows)), len(rows) < len(chances) and plot.has_room
    plot.fit_rows(len(rows), extra=1.7 * cut + 0.3 * plot.narrow)
    if cut:
        axes, overview = plot.subplots(2, height_ratios=(5, 1))
        along(overview, result)
    else:
        axes = plot.subplots()
    inside = arrays["mpm_included"][rows]
    axes.barh(places, chances[rows], height=0.72, color=[BLUE if one else SKY for one in inside])
    key: list[object] = [Patch(color=BLUE, label="In the median probability model")] * bool(inside.any())
    key += [Patch(color=SKY, label="Not in it" if inside.any() else "Posterior")] * (not inside.all())
    if "prior_inclusion" in arrays:
        key += axes.plot(arrays["prior_inclusion"][rows], places, "D", zorder=3, **_PRIOR)
    if "inclusion_se" in arrays:
        key.append(axes.errorbar(chances[rows], places, xerr=2 * arrays["inclusion_se"][rows], zorder=4, **_ERRORS))
    if skips(result):
        spans = _bounded(chances, arrays["inclusion_bounds"])[:, rows]
        key.append(axes.errorbar(chances[rows], places, xerr=spans, zorder=4, **_BOUNDS))
    axes.set(
        xlim=(0, 1),
        xticks=np.linspace(0, 1, 3 if plot.narrow else 5),
        xlabel="Probability that the term is in the model",
    )
    axes.grid(axis="x")
    plot.name_rows(axes, np.array(result.held_terms, object)[rows].tolist())
    say_cut(axes, len(rows), result.study.design.n_candidates, "terms")
    plot.key(key)
    plot.suptitle(qualified(result, "Posterior inclusion probabilities"))


def dimension(result: Record, plot: Plot) -> None:
    arrays, posterior = result.held_arrays, result.held_arrays["dimension"]
    sizes = np.arange(len(posterior))
    if len(sizes) > _ALL_ROWS:  # the posterior would be a sliver of the whole range
        likely = np.flatnonzero(posterior > 1e-4 * posterior.max())
        sizes = sizes[max(likely[0] - 3, 0) : likely[-1] + 4]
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


def joint(result: Record, plot: Plot) -> None:
    rows = leading(result.held_arrays["inclusion"], 12 if plot.narrow else _JOINT_ROWS)
    both, names = (
        result.held_arrays["joint_inclusion"][np.ix_(rows, rows)],
        np.array(result.held_terms, object)[rows].tolist(),
    )
    margin = 0.07 * min(max(map(len, names)), plot.longest_name)  # inches that the names take beside and below the map
    side = max(min(1.8 + 0.25 * len(rows), plot.width - (0.3 if plot.narrow else 1.3) - margin), 0.13 * len(rows))
    plot.set_size_inches(plot.width if plot.narrow else max(side + margin + 1.4, 5), side + margin + 0.8 + plot.narrow)
    axes = plot.subplots()
    image = axes.imshow(both, cmap="Blues", vmin=0, vmax=1, interpolation="none", aspect="auto")
    if len(rows) <= (5 if plot.narrow else 10):
        for (row, column), value in np.ndenumerate(both):
            axes.text(column, row, f"{value:.2f}", ha="center", va="center", color="white" if value > 0.6 else INK)
    plot.name_ticks(axes.yaxis, names, fontsize=8)
    plot.name_ticks(
        axes.xaxis, names, fontsize=8, rotation=90 if max(map(len, names)) * len(names) > 3 * plot.width else 0
    )
    axes.spines[:].set_visible(False)
    plot.colorbar(image, label="Probability that both are in", location="bottom" if plot.narrow else "right")
    say_cut(axes, len(rows), result.study.design.n_candidates, "terms")
    plot.suptitle(qualified(result, "Joint inclusion"))


def _standardising(result: Record) -> np.ndarray:
    """What turns each candidate column's coefficient into its effect for one sd, in the likelihood's unit."""
    design = result.study.design
    return design.spreads[len(design.always_columns) : -1] / result.study.posterior.effect_unit[0]


def coefficients(result: Record, plot: Plot) -> None:
    arrays, design = result.held_arrays, result.study.design
    rows = _rows(np.repeat(arrays["inclusion"], [len(term.columns) for term in design.terms]))
    scale, held = _standardising(result)[rows], rows + 1 + len(design.always_columns)
    plot.fit_rows(len(rows), extra=0.03 * len(rows))
    axes, places = plot.subplots(), np.arange(len(rows))

    found, conditional = averaged(result), (arrays["conditional_mean"], 2 * arrays["conditional_sd"])
    mean, lower, upper, centre, reach = (part[held] * scale for part in (found.mean, *found[3:], *conditional))
    axes.hlines(places - 0.17, lower, upper, BLUE, linewidth=1.2)
    label = f"Averaged, with {percentage(result.level)} interval"
    key: list[object] = [axes.errorbar(mean, places - 0.17, fmt="o", color=BLUE, ms=3.5, label=label)]
    look: dict[str, Any] = {"fmt": "s", "color": ORANGE, "mfc": "white", "ms": 3.5, "lw": 1.2}
    key.append(axes.errorbar(centre, places + 0.17, xerr=reach, label="If included, ± 2 sd", **look))
    axes.axvline(0, color=GREY, linewidth=0.8, zorder=1)
    for place in np.flatnonzero(np.isnan(mean)).tolist():
        axes.text(0.02, place, "no finite estimate", transform=axes.get_yaxis_transform(), va="center", color=GREY)
    unit = result.study.posterior.effect_unit[1]
    axes.set_xlabel(f"{unit} for one sd of the column")
    axes.grid(axis="x")
    names = design.columns
    plot.name_rows(axes, [names[row] for row in rows])
    say_cut(axes, len(rows), max(len(names), design.n_candidates), "columns")
    plot.key(key)
    plot.suptitle(qualified(result, "Standardised coefficients"))
