"""Values that mislead a normal regression: strays far outside a column's range, and a response of few values."""

import functools
import re
from collections.abc import Sequence

import numpy as np

from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import quoted

_KEPT, _MOST_STRAYS = 16, 8  # distinct values at each end of a column
_NAMED = 3  # columns
# A stray lies beyond the other values by so many times their range, and so many times the span of their outer eight,
# which is wide where a column is skewed. A code for a missing value needs only the first, and may be in more rows.
_RANGES, _TAILS, _ROWS, _CODE_ROWS = 2.0, 12.0, 0.05, 0.45
_CODE = re.compile(r"9+|9+[78]|88+|77+")
_LEAST_SHARE = 0.1  # of the column's sum of squares


@functools.lru_cache(maxsize=8)
def _ends(length: int) -> np.ndarray:
    return np.r_[: min(_KEPT, length), max(length - _KEPT, _KEPT) : length]


def _spelt(value: float) -> str:
    """As it was typed, even if it was then stored in single precision."""
    single = 1 < abs(value) < 1e6 and float(np.float32(value)) == value
    return f"{value:.{7 if single else 10}g}"


def _is_code(value: float) -> bool:
    return abs(value) >= 9 and bool(_CODE.fullmatch(_spelt(abs(value)).replace(".", "")))


class Ends:
    """Both ends of a column, in memory that does not grow with its length."""

    def __init__(self) -> None:
        self.values, self.counts = np.zeros(0), np.zeros(0)  # distinct, and rising
        self.table_rows = np.zeros(0)  # as `counts`, with each row counted once whatever its frequency
        self.rows, self.row_values = np.zeros(0, int), np.zeros(0)
        self.n_rows, self.mean, self.squares, self.whole = 0, 0.0, 0.0, True

    def add(self, values: np.ndarray, rows: np.ndarray, repeats: np.ndarray) -> None:
        n_new = int(repeats.sum())
        mean = repeats @ values / n_new
        share = n_new / (self.n_rows + n_new)
        self.squares += repeats @ (values - mean) ** 2 + (mean - self.mean) ** 2 * self.n_rows * share
        self.mean += (mean - self.mean) * share
        self.n_rows += n_new
        self.whole = self.whole and not (values % 1).any()
        if len(self.values) == 2 * _KEPT:
            outer = (values <= self.values[_KEPT - 1]) | (values >= self.values[_KEPT])
            values, rows, repeats = values[outer], rows[outer], repeats[outer]
        distinct, index = np.unique(np.append(self.values, values), return_inverse=True)
        outermost = _ends(len(distinct))
        self.values = distinct[outermost]
        self.counts = np.bincount(index, np.append(self.counts, repeats))[outermost]
        self.table_rows = np.bincount(index, np.append(self.table_rows, np.ones(len(values))))[outermost]
        values, rows = np.append(self.row_values, values), np.append(self.rows, rows)
        kept = np.argsort(values)[_ends(len(values))]
        self.rows, self.row_values = rows[kept], values[kept]

    def _are_strays(self, low: int, high: int) -> bool:
        """Whether the values before `low` and after `high` are."""
        values, strays = self.values, np.r_[:low, high + 1 : len(self.values)]
        count, coded = self.counts[strays].sum(), all(map(_is_code, values[strays]))
        most = _CODE_ROWS if coded and 9 not in values[strays] else _ROWS
        if count > max(most * self.n_rows, 1 + (self.n_rows >= 15)):
            return False
        if coded and values[strays].max() < 0 <= values[low]:
            return True
        ends = [(low, low - 1, min(low + 7, high)), (high, high + 1, max(high - 7, low))]
        for end, beyond, inner in (one for one in ends if 0 <= one[1] < len(values)):
            tail = 0 if coded else _TAILS * abs(values[end] - values[inner])
            if abs(values[beyond] - values[end]) < max(_RANGES * (values[high] - values[low]), tail):
                return False
        return bool(self.counts[strays] @ (values[strays] - self.mean) ** 2 >= _LEAST_SHARE * self.squares)

    def usual_range(self) -> tuple[float, float] | None:
        """That of the other values, if there are strays."""
        values, gaps, last = self.values, np.diff(self.values), len(self.values) - 1
        if values[0] == 0 and values[-1] in (1, 2) and 2 * self.counts[0] > self.n_rows:  # a rare allele, or event
            return None
        below, above = (np.append(np.inf, side[:_MOST_STRAYS]) for side in (gaps, gaps[::-1]))
        if 0 < (negative := int((values < 0).sum())) < len(below):
            below[negative] = np.inf
        ranges = values[::-1][: len(above)] - values[: len(below), None]  # by the number of strays at each end
        for low, top in np.argwhere((ranges > 0) & (np.minimum.outer(below, above) >= _RANGES * ranges))[:0:-1]:
            if self._are_strays(low, last - top):
                return float(values[low]), float(values[last - top])
        return None


def rows_named(table: RawTable, rows: Sequence[int], count: int) -> str:
    """`count` rows, of which these are known."""
    shown = ", ".join(map(str, sorted(rows)[:5]))
    return f"{table.unit}{'s' * (count > 1)} {shown}" + f" and {count - min(len(rows), 5):,} more" * (
        count > len(rows[:5])
    )


class Screen:
    def __init__(self, screened: Sequence[Variable]) -> None:
        self.ends = {variable: Ends() for variable in screened if not variable.factor and columns_in(variable.tree)}

    def add(self, block: Block) -> None:
        for variable, ends in self.ends.items():
            ends.add(variable.values(block.columns, block.locate), block.rows, block.repeats)

    def has_outliers(self, variable: Variable) -> bool:
        return variable in self.ends and bool(self.ends[variable].usual_range())

    def caution(self, table: RawTable, missing: Sequence[str]) -> str:
        ranges = {variable: usual for variable, ends in self.ends.items() if (usual := ends.usual_range())}
        sentences, codes = [], set()
        for variable, (low, high) in list(ranges.items())[:_NAMED]:
            ends = self.ends[variable]
            strays = (ends.values < low) | (ends.values > high)
            rows = ends.rows[(ends.row_values < low) | (ends.row_values > high)].tolist()
            where = rows_named(table, rows, int(ends.table_rows[strays].sum()))
            values = " or ".join(_spelt(value) for value in ends.values[strays][:4]) + " or so" * int(strays.sum() > 4)
            sentences.append(f"'{variable.name}' is {values} in {where}, and otherwise from {low:g} to {high:g}.")
            codes |= {_spelt(value) for value in ends.values[strays] if variable.column and _is_code(value)}
        if not sentences:
            return ""
        if others := [variable.name for variable in ranges][_NAMED:]:
            sentences.append(f"Values as far out are in {listing(others)}.")
        cure = "Check them, or transform a skewed column."
        if codes:
            given = ",".join([*missing, *sorted(codes)])
            cure = f"If they stand for missing values, give --missing {quoted(given)}, which applies to every column."
        return " ".join([*sentences, f"Such values can dominate the fit. {cure}"])
