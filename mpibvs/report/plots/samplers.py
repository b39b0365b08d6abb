"""Traces and diagnostics of Gibbs chains, and the samplers' estimates against the truth.

Each public function draws the figure of its name in `figures.py` on an empty `Plot`. A *replicate* is one independent
run of a sampler, and for Gibbs that is a chain. Lengths are in inches, and all sizes were chosen by eye.
"""

import itertools
import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from mpibvs.engines.mcmc.verdict import MOST_R_HAT
from mpibvs.report.plots.canvas import BLUE, GREEN, GREY, INK, ORANGE, PURPLE, VERMILION, Plot
from mpibvs.report.wording import METHODS, qualified
from mpibvs.results.record import Record

_CHAINS = (BLUE, ORANGE, GREEN, PURPLE)
_METHOD_LOOKS = dict(zip(METHODS, itertools.cycle(zip(_CHAINS, "os^D", strict=True))))

# Round numbers that keep a figure legible and its file small.
_POINTS = 500  # of one trace


def traces(result: Record, plot: Plot) -> None:
    """A column for each chain, on shared scales, so that colour is not needed to tell them apart."""
    arrays = result.held_arrays
    total, length = arrays["draw_log10_score"].shape
    draws = np.arange(0, length, math.ceil(length / _POINTS))
    chains = min(total, 2 if plot.narrow else len(_CHAINS))
    series = {
        "log10 posterior\n(unnormalised)": arrays["draw_log10_score"][:chains, draws],
        "Model size": arrays["draw_included"][:chains, draws].sum(axis=2),
    }
    if "draw_g" in arrays:
        series["log10 g"] = np.log10(arrays["draw_g"][:chains, draws])
    plot.fit_height(0.9 + 1.4 * len(series))
    grid = plot.subplots(len(series), chains, sharex=True, sharey="row", squeeze=False)
    for row, (label, values) in zip(grid, series.items(), strict=True):
        row[0].set_ylabel(label)
        for axes, chain, colour in zip(row, values, _CHAINS, strict=False):
            axes.plot(draws + 1, chain, color=colour, linewidth=0.6, marker="." if len(draws) < _FEW_DRAWS else "")
    grid[1, 0].yaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    grid[0, 0].xaxis.set_major_locator(MaxNLocator(3, integer=True))
    for chain, axes in enumerate(grid[0], 1):
        axes.set_title(f"Chain {chain} of {total:,}")
    plot.supxlabel(f"Stored draw (one in {draws[1]:,} is shown)" if len(draws) < length else "Stored draw", size=9)
    plot.suptitle(qualified(result, "Gibbs traces"))


_REPLICATES = 50
_MOST_VECTOR_POINTS = 1000  # more are drawn as an image
_FEW_DRAWS = 20  # a shorter trace marks each draw


def diagnostics(result: Record, plot: Plot) -> None:
    """Each term's effective sample size and R-hat, against its inclusion probability."""
    arrays = result.held_arrays
    unmixed = np.isin(result.held_terms, result.facts["unmixed"])
    groups = ((~unmixed, "o", BLUE, "A term that has mixed"), (unmixed, "X", VERMILION, "A term that has not"))

    def draw(axes: Axes, values: np.ndarray, label: str) -> list[object]:
        key: list[object] = []
        for rows, marker, colour, meaning in groups:
            if rows.any():
                inclusion = arrays["inclusion"][rows]
                key.append(axes.scatter(inclusion, values[rows], 18, colour, marker=marker, alpha=0.75, label=meaning))
        axes.set(xlabel="Inclusion probability", ylabel=label, xlim=(-0.03, 1.03))
        axes.ticklabel_format(useOffset=False)
        axes.grid()
        return key

    ess_axes, r_hat_axes = plot.panels(2, 3.2)
    draw(ess_axes, arrays["ess"], "Effective sample size")
    ess_axes.set_ylim(0, 1.08 * arrays["ess"].max())
    key = draw(r_hat_axes, arrays["r_hat"], "R-hat")
    # The axis reaches the limit, so that noise about 1 looks as small as it is.
    r_hat = arrays["r_hat"][np.isfinite(arrays["r_hat"])]
    r_hat_axes.set_ylim(r_hat.min(initial=1) - 0.005, 1 + 1.15 * (r_hat.max(initial=MOST_R_HAT) - 1))
    plot.key([*key, r_hat_axes.axhline(MOST_R_HAT, color=INK, linestyle="--", linewidth=1, label="The limit")])
    plot.suptitle(qualified(result, "Mixing of each term"))


def _against(axes: Axes, truth: np.ndarray, estimates: np.ndarray, method: str) -> None:
    """A point for each of `estimates`, [replicate, term], over the diagonal on which they would be right."""
    colour, marker = _METHOD_LOOKS[method]
    across, up = np.broadcast_arrays(truth, estimates[:_REPLICATES])
    axes.plot((0, 1), (0, 1), color=GREY, linewidth=0.8, zorder=1)
    is_dense = up.size > _MOST_VECTOR_POINTS
    axes.scatter(across, up, 12, colour, marker=marker, alpha=0.55, linewidths=0, rasterized=is_dense, clip_on=False)
    axes.set(xlim=(0, 1), ylim=(0, 1), aspect="equal", xticks=(0, 0.5, 1), yticks=(0, 0.5, 1))
    axes.grid()


def replicates(result: Record, plot: Plot) -> None:
    plot.fit_height(3.6)
    axes = plot.subplots()
    _against(axes, result.held_arrays["inclusion"], result.held_arrays["chain_inclusion"], result.facts["method"])
    axes.set(xlabel="Inclusion from all replicates", ylabel="Inclusion from one replicate")
    plot.suptitle(qualified(result, "Agreement between replicates"))


def comparison(result: Record, plot: Plot) -> None:
    arrays = result.held_arrays
    methods = result.facts["methods"]
    exact = "exact_inclusion" in result.held_arrays
    panels = plot.panels(len(methods), 3.4, sharey=True)
    for axes, method, estimates in zip(panels, methods, arrays["replicate_inclusion"], strict=True):
        _against(axes, arrays["exact_inclusion" if exact else "inclusion"], estimates, method)
        axes.set_title(f"{METHODS[method]} ({'frequencies' if method == 'gibbs' else 'renormalised'})")
        axes.set_xlabel("Exact" if exact else f"All {METHODS[methods[0]]} replicates")
    for axes in panels if plot.narrow else panels[:1]:
        axes.set_ylabel("Estimate from one replicate")
    plot.suptitle("Estimates of inclusion against " + ("the exact values" if exact else "the pooled estimate"))


def top_sums(result: Record, plot: Plot) -> None:
    """A point for each replicate, at the sum of the Bayes factors of the best models that it met."""
    facts = result.facts
    plot.fit_rows(len(facts["methods"]), extra=0.5)
    axes = plot.subplots()
    for row, method in enumerate(facts["methods"]):
        sums = result.held_arrays["replicate_log10_top_sum_bf"][row]
        spread = np.linspace(-0.25, 0.25, len(sums) + 2)[1:-1]  # equal sums stay apart
        colour, marker = _METHOD_LOOKS[method]
        axes.scatter(sums, row + spread, 22, colour, marker=marker, alpha=0.75, linewidths=0)
    if "exact_log10_top_sum_bf" in facts:
        plot.key([axes.axvline(facts["exact_log10_top_sum_bf"], color=INK, linestyle="--", linewidth=1, label="Exact")])
    axes.set_xlabel(f"log10 sum of the Bayes factors of a replicate's top {facts['top_count']:,} models")
    axes.ticklabel_format(axis="x", useOffset=False)
    axes.locator_params(axis="x", nbins=int(plot.width))
    axes.grid(axis="x")
    plot.name_rows(axes, [METHODS[method] for method in facts["methods"]])
    plot.suptitle("How good the models found are")
