"""Labelled lines and tables laid out as plain text, in what the output's encoding can show."""

from collections.abc import Callable
from itertools import groupby, zip_longest
from typing import NamedTuple

from mpibvs.report.progress import printable
from mpibvs.report.tables.table import MPM, Column, Table
from mpibvs.report.text import labels, width, wrap

WIDTH = 100
_EIGHTHS = " ▏▎▍▌▋▊▉█"
_SPACE = "  "
_LONG_BAR, _SHORT_BAR, _SHORTEST_LABEL, _LONGEST_LABEL = 20, 8, 14, 48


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
    return sum(strip.width + len(_SPACE) for strip in strips)


class Screen:
    def __init__(self, encoding: str, reword: Callable[[str], str]) -> None:
        self.encoding, self.reword = encoding, reword
        self.dagger = MPM if self._shows(MPM) else "+"
        self.blocks = self._shows(_EIGHTHS)

    def _shows(self, text: str) -> bool:
        return text.encode(self.encoding, "replace").decode(self.encoding) == text

    def clean(self, text: str) -> str:
        return printable(text).encode(self.encoding, "backslashreplace").decode(self.encoding)

    def paragraph(self, text: str, lead: str = "") -> list[str]:
        lines = wrap(self.clean(self.reword(text)), WIDTH - len(lead))
        return [start + line for start, line in zip_longest([lead], lines, fillvalue=" " * len(lead))]

    def _bar(self, share: float, length: int) -> str:
        if not self.blocks:
            return ("#" * round(share * length)).ljust(length)
        whole, part = divmod(round(share * length * 8), 8)
        return (_EIGHTHS[-1] * whole + _EIGHTHS[part])[:length].ljust(length)

    def _strips(self, column: Column, rows: list[int], room: int, bar: int) -> list[_Strip]:
        cells = [self.clean(column.cell(row)) for row in rows]
        if column.numeral is None and room:
            cells = labels(cells, room)
        signs = [column.signs(row).replace(MPM, self.dagger) for row in rows]
        signed = max(map(len, signs), default=0)
        cells = [cell + sign.ljust(signed) for cell, sign in zip(cells, signs, strict=True)]
        heading = str(column.heading)
        heading += " " * min(signed, max(0, max(map(len, cells), default=0) - len(heading)))
        strips = [_Strip(column.group, [heading, *cells], column.numeral is not None)]
        if column.bar:
            strips.append(_Strip("", ["", *(self._bar(column.values[row] / column.bar, bar) for row in rows)]))
        return strips

    def _fitted(self, sheet: Table) -> list[_Strip]:
        """Bars give way first, then spare columns, and then the labels of the rows."""
        (first, *others), rows = sheet.shown, sheet.rows
        needed = [column for column in others if not column.spare]
        for bar, columns in ((_LONG_BAR, others), (_LONG_BAR // 2, others), (_SHORT_BAR, others), (_SHORT_BAR, needed)):
            strips = [strip for column in columns for strip in self._strips(column, rows, 0, bar)]
            room = WIDTH - _span(strips) - len(first.marks)
            if self._strips(first, rows, _LONGEST_LABEL, 0)[0].width <= room:
                break
        room = _LONGEST_LABEL if others[-1].numeral is None else min(max(room, _SHORTEST_LABEL), _LONGEST_LABEL)
        return self._strips(first, rows, room, 0) + strips

    def table(self, sheet: Table) -> list[str]:
        strips, lines = self._fitted(sheet), [sheet.title]
        if any(strip.group for strip in strips):
            spans = [(group, _span(list(part)) - len(_SPACE)) for group, part in groupby(strips, lambda s: s.group)]
            lines.append(_SPACE.join(f" {group} ".center(span, "-") if group else " " * span for group, span in spans))
        widths, indent = [strip.width for strip in strips], _span(strips[:-1])
        for cells in zip(*(strip.cells for strip in strips), strict=True):
            padded = [_pad(cell, room, strip.right) for cell, room, strip in zip(cells, widths, strips, strict=True)]
            if sheet.shown[-1].numeral is None:  # text in the last column runs on below
                padded[-1] = ("\n" + " " * indent).join(wrap(cells[-1], max(WIDTH - indent, _SHORTEST_LABEL)))
            lines.append(_SPACE.join(padded))
        return [line.rstrip() for line in lines] + self.paragraph(sheet.caption.replace(MPM, self.dagger))
