"""A table before it becomes text, HTML, LaTeX or a data frame. It needs no pandas, so a summary prints at once.

One `Table` serves two audiences. Readers get the columns that have a `heading`, rounded, and perhaps only some rows.
A data frame gets the columns that have a `key`, whole and at full precision.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

# The signs for a term of the highest and of the median probability model.
HPM = "*"


class Mark(NamedTuple):
    """A sign after a cell for a reader, and a column of booleans in a data frame."""

    key: str
    sign: str
    where: np.ndarray


MPM = "\N{DAGGER}"


@dataclass(frozen=True)
class Column:
    key: str | None  # its name in a data frame; None if it is only for readers
    heading: str | None  # None if it is only for a data frame
    values: Any  # anything indexed by row
    numeral: Callable[[Any], str] | None = None  # None for text
    group: str = ""  # a heading over neighbouring columns
    marks: tuple[Mark, ...] = ()
    bar: float = 0.0  # the value that fills a bar; zero for no bar
    prefixes: Any = None  # text before each number, indexed by row
    spare: bool = False  # a terminal drops it sooner than shorten the labels
    late: bool = False  # in a data frame it comes last, so that the columns of earlier releases keep their places

    def cell(self, row: int) -> str:
        """As a reader sees it. An unknown number is empty."""
        value = self.values[row]
        if self.numeral is None:
            return str(value)
        if math.isnan(value):
            return ""
        prefix = self.prefixes[row] if self.prefixes else ""
        return prefix + self.numeral(value)

    def signs(self, row: int) -> str:
        return "".join(mark.sign for mark in self.marks if mark.where[row])


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    columns: list[Column]  # the first labels the rows
    weight: np.ndarray | None = None  # decides which rows stay when not all fit; without it the first do
    chosen: list[int] | None = None  # the rows that readers get, if not all

    @property
    def length(self) -> int:
        return len(self.columns[0].values)

    @property
    def rows(self) -> list[int]:
        return list(range(self.length)) if self.chosen is None else self.chosen

    @property
    def shown(self) -> list[Column]:
        return [column for column in self.columns if column.heading is not None]

    @property
    def groups(self) -> list[tuple[str, int]]:
        """Each upper heading and the number of columns under it, if there is any."""
        names = [column.group for column in self.shown]
        return [(name, len(list(run))) for name, run in groupby(names)] if any(names) else []

    def limited(self, most: int, in_order: bool = False) -> "Table":
        """At most that many rows, weightiest first unless they stay `in_order`. The caption tells of the cut."""
        if self.length <= most:
            return self
        if self.weight is None:
            which = "first"
            rows = list(range(most))
        else:
            which = "leading"
            rows = np.argsort(-self.weight, kind="stable")[:most].tolist()
        caption = f"{self.caption} The {which} {most:,} of {self.length:,} rows are shown.".strip()
        return replace(self, caption=caption, chosen=sorted(rows) if in_order else rows)
