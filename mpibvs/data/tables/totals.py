"""Rows that hold the sums of those above, known by their numbers whatever their labels and the table's format."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

ROUNDING = 2e-3  # a spreadsheet saves what it shows, so a total and its parts are rounded apart
_SEARCHED = 20_000  # rows, for subtotals


@dataclass
class Tally:
    """A column's last value, and a summary of those above it."""

    last: float = math.nan
    total: float = 0.0
    largest: float = 0.0
    n_values: int = 0
    n_nonzero: int = 0

    def add(self, values: np.ndarray) -> None:
        above = np.append(self.last, values[:-1])
        above = above[np.abs(above) < 1e290]  # neither gaps nor values whose sum overflows
        self.last = float(values[-1])
        self.total += float(above.sum())
        self.largest = max(self.largest, float(np.abs(above).max(initial=0)))
        self.n_values += len(above)
        self.n_nonzero += int(np.count_nonzero(above))

    @property
    def is_sum_or_mean(self) -> bool:
        return any(math.isclose(self.last * n, self.total, rel_tol=ROUNDING) for n in (1, self.n_values))

    @property
    def is_surely_sum(self) -> bool:
        """Small whole numbers, such as codes of 1 and -1, often add up to the last by chance."""
        if self.n_nonzero < 3 or (self.last.is_integer() and abs(self.last) <= self.largest):
            return False
        return math.isclose(self.last, self.total, rel_tol=ROUNDING if abs(self.last) > self.largest else 1e-9)


def summed_columns(tallies: Mapping[str, Tally]) -> tuple[list[str], bool]:
    """The columns that end in their sum, and whether that leaves no doubt that the last row is one of totals."""
    summed = [name for name, tally in tallies.items() if tally.is_surely_sum]
    agreed = all(math.isnan(tally.last) or tally.is_sum_or_mean for tally in tallies.values())
    if not agreed:  # among many columns of few digits some match by chance, but then they do not stand out
        summed = [name for name in summed if abs(tallies[name].last) > tallies[name].largest]
    return summed, agreed and len(summed) > 1


def subtotal_rows(columns: Sequence[np.ndarray], most: int = 5) -> list[int]:
    """The first rows that, in most columns, hold the sum of the rows since the last such one."""
    table = np.array([column[:_SEARCHED] for column in columns[:50]]).T
    table = np.where(np.abs(table) < 1e290, table, 0)
    found, matches = [-1], 0
    while len(found) <= most and len(rest := table[found[-1] + 1 :]) > 2:
        above, largest, here = np.cumsum(rest, axis=0)[1:-1], np.maximum.accumulate(np.abs(rest))[1:-1], rest[2:]
        # As in `is_surely_sum`, a number that does not stand out must have decimals, and match closely.
        tolerance = np.where(np.abs(here) > largest, ROUNDING, np.where(here % 1 == 0, -1, 1e-9))
        counts = (np.abs(here - above) < tolerance * np.abs(here)).sum(axis=1)
        if not len(rows := np.flatnonzero(counts >= max(2, table.shape[1] / 2))):
            break
        found.append(found[-1] + 3 + int(rows[0]))
        matches += int(counts[rows[0]])
    return found[1:] if matches > 3 else []
