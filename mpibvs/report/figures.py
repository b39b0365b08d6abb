"""A result's figures, as matplotlib objects and as files. Nothing here touches pyplot or leaves rcParams changed.

`FIGURES` maps each name to the array that the figure needs and to its function in `plots/`, which draws on an empty
`Plot`. This module makes that plot, applies the shared style, and renders it.
"""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from mpibvs.errors import ErrorCode, InputError
from mpibvs.report import catalogue, files
from mpibvs.report.plots import canvas, models, positions, posterior, residuals, samplers
from mpibvs.results.record import Record

FIGURES: catalogue.Catalogue = {
    "comparison": ("replicate_inclusion", samplers.comparison),
    "top-sums": ("replicate_log10_top_sum_bf", samplers.top_sums),
    "inclusion": ("inclusion", posterior.inclusion),
    "sets": ("joint_inclusion", positions.sets),
    "top": ("top_included", models.model_map),
    "dimension": ("dimension", posterior.dimension),
    "joint": ("joint_inclusion", posterior.joint),
    "coefficients": ("coefficient_mean", posterior.coefficients),
    "residuals": ("residual", residuals.residuals),
    "traces": ("draw_log10_score", samplers.traces),
    "diagnostics": ("ess", samplers.diagnostics),
    "replicates": ("chain_inclusion", samplers.replicates),
}
WIDTHS = canvas.WIDE, canvas.NARROW
_DOTS_PER_INCH = 150

# By format, the metadata that leaves out the date, so that the same result gives the same file.
_UNDATED = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}


@contextmanager
def _drawn(result: Record, name: str | None, for_browser: bool = False, width: float = canvas.WIDE) -> Iterator[Figure]:
    """Matplotlib makes ticks only as it renders, so the style must last until then."""
    draw = catalogue.choose(result, FIGURES, "figure", name)
    with matplotlib.style.context(["default", canvas.style(), {"svg.fonttype": "none" if for_browser else "path"}]):
        plot = canvas.Plot(layout="constrained")
        FigureCanvasAgg(plot)
        plot.for_browser = for_browser
        plot.width = width
        draw(result, plot)
        plot.pin_ticks()
        plot.wrap_labels()
        yield plot


def figure(result: Record, name: str | None = None, width: float = canvas.WIDE) -> Figure:
    with _drawn(result, name, width=width) as plot:
        plot.draw_without_rendering()
        return plot


def draw_on(axes: Axes, result: Record, name: str | None) -> Figure:
    if not isinstance(axes, Axes):
        raise InputError(f"ax= must be one matplotlib Axes, and is a {type(axes).__name__}.", code=ErrorCode.SETTING)
    catalogue.choose(result, FIGURES, "figure", name)(result, canvas.Panel(axes))
    return axes.figure.figure  # above a subfigure, the whole


def image(
    result: Record, name: str | None, ending: str, for_browser: bool = False, width: float = canvas.WIDE
) -> bytes:
    """An SVG `for_browser` keeps its text as text, for the browser's fonts to draw."""
    with _drawn(result, name, for_browser, width) as plot, warnings.catch_warnings(), io.BytesIO() as content:
        if for_browser:
            warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        plot.savefig(content, format=ending, dpi=_DOTS_PER_INCH, metadata=_UNDATED[ending])
        return content.getvalue()


def write(result: Record, name: str | None, path: str | os.PathLike[str]) -> None:
    files.write(path, list(_UNDATED), lambda ending: image(result, name, ending))
