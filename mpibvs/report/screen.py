"""Labelled lines and tables laid out as plain text, in what the output's encoding can show.

`terminal.py` chooses what a summary says, and this module fits it into `WIDTH` character cells. A table's column
becomes a *strip*, which is its cells as text. A column with bars gets a second strip for those.
"""

from collections.abc import Callable
from itertools import groupby, zip_longest
from typing import NamedTuple

from mpibvs.report.progress import printable
from mpibvs.report.tables.table import MPM, Column, Table
from mpibvs.report.text import labels, width, wrap

WIDTH = 100
_EIGHTHS = " ▏▎▍▌▋▊▉█"
_SPACE = "  "

# In character cells, chosen by eye.
_LONG_BAR = 20


class _Strip(NamedTuple):
    """A column as text."""

    group: str
    cells: list[str]  # the heading first
    right: bool = False

    @property
    def width(self) -> int:
        return max(map(width, self.cells))


def _pad(text: str, room: int, right: bool) -> str:
    filling = " " * (room - width(text))
    return filling + text if right else text + filling


def _span(strips: list[_Strip]) -> int:
    """Their width, with the space after each."""
    return sum(strip.width + len(_SPACE) for strip in strips)


def _group_headings(strips: list[_Strip]) -> str:
    """The line of upper headings, each ruled across its strips."""
    headings = []
    for group, members in groupby(strips, lambda strip: strip.group):
        span = _span(list(members)) - len(_SPACE)
        headings.append(f" {group} ".center(span, "-") if group else " " * span)
    return _SPACE.join(headings)


_MEDIUM_BAR = 10
_SHORT_BAR = 8
_SHORTEST_LABEL = 14
_LONGEST_LABEL = 48


class Screen:
    """Sentences go through `reword`. Where the encoding lacks a dagger or block characters, ASCII ones stand in."""

    def __init__(self, encoding: str, reword: Callable[[str], str]) -> None:
        self.encoding = encoding
        self.reword = reword
        self.dagger = MPM if self._shows(MPM) else "+"
        self.has_blocks = self._shows(_EIGHTHS)

    def _shows(self, text: str) -> bool:
        return text.encode(self.encoding, "replace").decode(self.encoding) == text

    def clean(self, text: str) -> str:
        return printable(text).encode(self.encoding, "backslashreplace").decode(self.encoding)

    def paragraph(self, text: str, lead: str = "") -> list[str]:
        """Wrapped lines. The first starts with `lead`, and the others are indented as far."""
        lines = wrap(self.clean(self.reword(text)), WIDTH - len(lead))
        return [start + line for start, line in zip_longest([lead], lines, fillvalue=" " * len(lead))]

    def _bar(self, fraction: float, length: int) -> str:
        if not self.has_blocks:
            return ("#" * round(fraction * length)).ljust(length)
        whole, eighths = divmod(round(fraction * length * 8), 8)
        return (_EIGHTHS[-1] * whole + _EIGHTHS[eighths])[:length].ljust(length)

    def _strips(self, column: Column, rows: list[int], room: int = 0, bar: int = 0) -> list[_Strip]:
        """A column's strip, and that of its bars, which are `bar` long. Text is shortened to any `room` given."""
        cells = [self.clean(column.cell(row)) for row in rows]
        if column.numeral is None and room:
            cells = labels(cells, room)
        signs = [column.signs(row).replace(MPM, self.dagger) for row in rows]
        signs_width = max(map(len, signs), default=0)
        cells = [cell + sign.ljust(signs_width) for cell, sign in zip(cells, signs, strict=True)]

        # The heading ends over the numbers and not over their signs, as far as that does not widen the strip.
        heading = str(column.heading)
        slack = max(0, max(map(len, cells), default=0) - len(heading))
        heading += " " * min(signs_width, slack)
        strips = [_Strip(column.group, [heading, *cells], right=column.numeral is not None)]
        if column.bar:
            strips.append(_Strip("", ["", *(self._bar(column.values[row] / column.bar, bar) for row in rows)]))
        return strips

    def _fitted(self, table: Table) -> list[_Strip]:
        """Strips that fit the screen. Bars give way first, then spare columns, and then the labels of the rows."""
        first, *others = table.shown
        rows = table.rows
        needed = [column for column in others if not column.spare]
        labels_width = self._strips(first, rows, room=_LONGEST_LABEL)[0].width
        for bar, columns in ((_LONG_BAR, others), (_MEDIUM_BAR, others), (_SHORT_BAR, others), (_SHORT_BAR, needed)):
            strips = [strip for column in columns for strip in self._strips(column, rows, bar=bar)]
            room = WIDTH - _span(strips) - len(first.marks)
            if labels_width <= room:
                break
        ends_in_text = others[-1].numeral is None  # which wraps, and so takes no room from the labels
        room = _LONGEST_LABEL if ends_in_text else min(max(room, _SHORTEST_LABEL), _LONGEST_LABEL)
        return self._strips(first, rows, room=room) + strips

    def table(self, table: Table) -> list[str]:
        """The lines of its title, headings, rows and caption."""
        strips = self._fitted(table)
        lines = [table.title]
        if any(strip.group for strip in strips):
            lines.append(_group_headings(strips))
        widths = [strip.width for strip in strips]
        indent = _span(strips[:-1])
        for cells in zip(*(strip.cells for strip in strips), strict=True):
            padded = [_pad(cell, room, strip.right) for cell, room, strip in zip(cells, widths, strips, strict=True)]
            if table.shown[-1].numeral is None:  # text in the last column runs on below
                padded[-1] = ("\n" + " " * indent).join(wrap(cells[-1], max(WIDTH - indent, _SHORTEST_LABEL)))
            lines.append(_SPACE.join(padded))
        return [line.rstrip() for line in lines] + self.paragraph(table.caption.replace(MPM, self.dagger))
