"""The look that all figures share, and axes labelled with column names.

Each function in this folder draws on a `Plot`, which is a matplotlib figure that knows its width: wide for a page or a
file, or narrow for a phone. A `Panel` takes its place where the user gives their own axes. Lengths are in inches, and
all sizes and margins were chosen by eye.
"""

import io
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

from mpibvs.errors import ErrorCode, InputError
from mpibvs.report.text import labels

BLUE = "#0072B2"  # these six are from the palette of Okabe and Ito, which holds under common colour blindness
SKY = "#56B4E9"
ORANGE = "#E69F00"
VERMILION = "#D55E00"
GREEN = "#009E73"
PURPLE = "#CC79A7"

INK = "#222222"
GREY = "#777777"
FAINT = "#E6E6E6"

WIDE = 8.0
NARROW = 3.7  # a phone shows this at full size

_ROW = 0.18  # the height of one named row
_OTHER_SCRIPTS = ("Noto Sans CJK JP", "Noto Sans", "Arial Unicode MS", "Hiragino Sans", "Microsoft YaHei")


@cache
def _families() -> list[str]:
    installed = font_manager.get_font_names()
    return ["DejaVu Sans", *(family for family in _OTHER_SCRIPTS if family in installed)]


@cache
def _glyphs() -> frozenset[int]:
    fonts = (font_manager.get_font(font_manager.findfont(family)) for family in _families())
    return frozenset(code for font in fonts for code in font.get_charmap())


def style() -> dict[str, Any]:
    return {
        "font.family": [*_families(), "sans-serif"],
        "font.size": 9,
        "figure.titlesize": 11,
        "figure.titleweight": "bold",
        "axes.titlesize": 9,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.edgecolor": GREY,
        "axes.axisbelow": True,
        "grid.color": FAINT,
        "legend.frameon": False,
        "pdf.fonttype": 42,
        "svg.hashsalt": "mpibvs",  # the same result gives the same file
    }


_FRAME = 1.35  # that of the title, the axis and the key together

# Characters that fit across a narrow figure.
_NARROW_TITLE = 34
_NARROW_LABEL = 28
_NARROW_HALF_KEY = 19


class Plot(Figure):
    """A figure that a notebook shows even though pyplot does not know of it."""

    for_browser = False  # a browser has fonts of its own for any script
    has_room = True  # for more than one panel
    width = WIDE

    @property
    def narrow(self) -> bool:
        return self.width < WIDE

    @property
    def longest_name(self) -> int:
        return 22 if self.narrow else 38

    def fit_height(self, height: float) -> None:
        if self.narrow:
            height += 0.5  # its key and labels take more lines
        self.set_size_inches(self.width, height)

    def panels(self, count: int, height: float, **options: Any) -> np.ndarray:
        """Side by side, or one above another where the figure is narrow."""
        is_stacked = self.narrow and count > 1
        self.fit_height(0.75 * height * count if is_stacked else height)
        grid = (count, 1) if is_stacked else (1, count)
        return self.subplots(*grid, squeeze=False, **options).ravel()

    def wrap_labels(self) -> None:
        if not self.narrow:
            return
        for title in self.texts:
            title.set_text(textwrap.fill(title.get_text(), _NARROW_TITLE))
        for axes in self.axes:
            for label in (axes.xaxis.label, axes.title):
                label.set_text(textwrap.fill(label.get_text(), _NARROW_LABEL))

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()

    def fit_rows(self, rows: int, extra: float = 0.0) -> None:
        """Make room for so many named rows. The first few get more, so that a short figure is not cramped."""
        self.fit_height(_FRAME + extra + _ROW * rows + 0.1 * min(rows, 6))

    def name_ticks(self, axis: Axis, names: Sequence[str], **look: Any) -> None:
        """Label the places 0, 1, ... with these names, which are never read as mathematics."""
        if not self.for_browser:
            names = [_drawable(name) for name in names]
        axis.set_ticks(range(len(names)), labels(names, self.longest_name), parse_math=False, usetex=False, **look)
        axis.set_tick_params(length=0)

    def name_rows(self, axes: Axes, names: Sequence[str]) -> None:
        self.name_ticks(axes.yaxis, names)
        axes.set_ylim(max(len(names), 1) - 0.4, -0.6)

    def pin_ticks(self) -> None:
        """The number of ticks follows the size of their labels, which is otherwise read from rcParams at each draw."""
        for axes in self.axes:
            for axis in (axes.xaxis, axes.yaxis):
                axis.set_tick_params(labelsize=axis.majorTicks[0].label1.get_fontsize())

    def _key_columns(self, handles: Sequence[Any]) -> int:
        if not self.narrow:
            return 4
        longest = max(len(handle.get_label()) for handle in handles)
        return 2 if longest <= _NARROW_HALF_KEY else 1

    def key(self, handles: Sequence[Any]) -> None:
        self.legend(handles=handles, loc="outside lower center", ncols=min(len(handles), self._key_columns(handles)))


class Panel(Plot):
    """Stands in for the figure where a drawing goes on the user's own axes, whose size and layout are the user's."""

    has_room = False

    def __init__(self, target: Axes) -> None:
        super().__init__()
        self.target = target

    def subplots(self, *grid: Any, **options: Any) -> Any:
        if grid:
            raise InputError(
                "This figure has several panels, so it cannot be drawn on one. Leave out ax=.",
                code=ErrorCode.UNSUPPORTED,
            )
        return self.target

    def suptitle(self, t: str, **look: Any) -> Any:
        return self.target.set_title(f"{t}\n{self.target.get_title()}".strip())

    def colorbar(self, mappable: Any, *others: Any, **look: Any) -> Any:
        return self.target.figure.colorbar(mappable, ax=self.target, **look)

    def key(self, handles: Sequence[Any]) -> None:
        self.target.legend(handles=handles, fontsize="small")


def _drawable(name: str) -> str:
    """A character that no font has becomes its code, since a row of empty boxes names nothing."""
    return "".join(character if ord(character) in _glyphs() else ascii(character)[1:-1] for character in name)


def leading(weights: np.ndarray, most: int) -> np.ndarray:
    """The places of the largest weights, the largest first."""
    return np.argsort(-weights, kind="stable")[:most]


def say_cut(axes: Axes, shown: int, total: int, noun: str) -> None:
    if shown < total:
        axes.set_title(f"The {shown} most probable of {total:,} {noun}", color=GREY)
