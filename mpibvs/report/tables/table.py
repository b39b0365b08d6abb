"""A table before it becomes text, HTML, LaTeX or a data frame. It needs no pandas, so a summary prints at once."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np

HPM, MPM = "*", "\N{DAGGER}"


class Mark(NamedTuple):
    """A sign after a cell for a reader, and a column of booleans in a data frame."""

    key: str
    sign: str
    where: np.ndarray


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
        value = self.values[row]
        if self.numeral is None:
            return str(value)
        return "" if math.isnan(value) else (self.prefixes[row] if self.prefixes else "") + self.numeral(value)

    def signs(self, row: int) -> str:
        return "".join(mark.sign for mark in self.marks if mark.where[row])


@dataclass(frozen=True)
class Table:
    title: str
    caption: str
    columns: list[Column]  # the first labels the rows
    weight: np.ndarray | None = None  # decides which rows stay when not all fit; without it the first do
    chosen: list[int] | None = None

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
        ranked = list(range(most)) if self.weight is None else np.argsort(-self.weight, kind="stable")[:most].tolist()
        cut = f"The {'first' if self.weight is None else 'leading'} {most:,} of {self.length:,} rows are shown."
        return replace(self, caption=f"{self.caption} {cut}".strip(), chosen=sorted(ranked) if in_order else ranked)
