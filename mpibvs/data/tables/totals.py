"""Rows that hold the sums of those above, known by their numbers whatever their labels and the table's format.

A spreadsheet's row of totals would enter a regression as a huge outlier. The first pass over a table keeps a `Tally` of
each column to test its last row, and searches its first rows for subtotals. The thresholds are round guesses.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

ROUNDING = 2e-3  # a spreadsheet saves what it shows, so a total and its parts are rounded apart
_CLOSE = 1e-9  # the relative tolerance for a total that does not stand out from its parts
_SUMMABLE = 1e290  # a sum of larger values may overflow
_FEWEST_PARTS = 3  # nonzero values above a total
_SEARCHED_ROWS = 20_000  # for subtotals, which bounds the time
_SEARCHED_COLUMNS = 50
_FEWEST_MATCHES = 4  # cells that hold a subtotal, in all; fewer may be chance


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
        above = above[np.abs(above) < _SUMMABLE]  # which NaN is not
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
        if self.n_nonzero < _FEWEST_PARTS or (self.last.is_integer() and abs(self.last) <= self.largest):
            return False
        return math.isclose(self.last, self.total, rel_tol=ROUNDING if abs(self.last) > self.largest else _CLOSE)


def summed_columns(tallies: Mapping[str, Tally]) -> tuple[list[str], bool]:
    """The columns that end in their sum, and whether that leaves no doubt that the last row is one of totals."""
    summed = [name for name, tally in tallies.items() if tally.is_surely_sum]
    agreed = all(math.isnan(tally.last) or tally.is_sum_or_mean for tally in tallies.values())
    if not agreed:  # among many columns of few digits some match by chance, but then they do not stand out
        summed = [name for name in summed if abs(tallies[name].last) > tallies[name].largest]
    return summed, agreed and len(summed) > 1


def _n_running_sums(table: np.ndarray) -> np.ndarray:
    """For each row from the third on, the number of columns in which it holds the sum of all the rows above."""
    here = table[2:]
    sum_above = np.cumsum(table, axis=0)[1:-1]
    largest_above = np.maximum.accumulate(np.abs(table))[1:-1]
    # As in `is_surely_sum`, a number that does not stand out must have decimals, and match closely.
    strict = np.where(here % 1 == 0, 0, _CLOSE)
    tolerance = np.where(np.abs(here) > largest_above, ROUNDING, strict)
    return (np.abs(here - sum_above) < tolerance * np.abs(here)).sum(axis=1)


def subtotal_rows(columns: Sequence[np.ndarray], most: int = 5) -> list[int]:
    """The first rows that, in most columns, hold the sum of the rows since the last such one."""
    table = np.array([column[:_SEARCHED_ROWS] for column in columns[:_SEARCHED_COLUMNS]]).T
    table = np.where(np.abs(table) < _SUMMABLE, table, 0)
    found: list[int] = []
    n_matches = 0
    start = 0
    while len(found) < most and len(table) - start > 2:
        counts = _n_running_sums(table[start:])
        matching = np.flatnonzero(counts >= max(2, table.shape[1] / 2))
        if not len(matching):
            break
        found.append(start + 2 + int(matching[0]))
        n_matches += int(counts[matching[0]])
        start = found[-1] + 1
    return found if n_matches >= _FEWEST_MATCHES else []
