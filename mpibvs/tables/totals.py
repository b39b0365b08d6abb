"""A last row that holds the sums of the others, known by its numbers whatever its label and the table's format."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

ROUNDING = 2e-3  # a spreadsheet saves what it shows, so a total and its parts are rounded apart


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
