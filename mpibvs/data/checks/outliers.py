"""Outliers: a few values far outside the rest of their column, such as a slip in typing, or 999 for "not known".

They can dominate a least-squares fit, so they earn a caution. The screen runs during the main pass over the table, and
keeps only each variable's `Ends`: its few smallest and largest distinct values, with its mean and sum of squares.

The values beyond some point at either end are outliers if they are few, lie far from the rest, and hold a good part of
the sum of squares. Less is asked of a code, which is a value such as 99, -999 or 888 that often marks a missing one.
The rule is a heuristic of our own and no formal test. Its thresholds are round choices.
"""

import functools
import re
from collections.abc import Sequence

import numpy as np

from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import quoted
from mpibvs.notes import Note, NoteCode

_MOST_OUTLIERS = 8  # distinct values at each end of a column
_TAIL = 8  # the next distinct values. Their span is wide where a column is skewed, and far values are then no surprise
_KEPT = _MOST_OUTLIERS + _TAIL

_RANGES = 2.0  # an outlier lies beyond the other values by this many times their range
_TAIL_SPANS = 12.0  # and, unless it is a code, by this many times the span of their tail
_LEAST_OF_SQUARES = 0.1  # the outliers' fraction of the column's sum of squares. With less they cannot dominate
_MOST_ROWS = 0.05  # the fraction of the rows that may be outliers
_MOST_CODED_ROWS = 0.45  # or codes, since many values may be missing. The rest must still be the majority
_ROWS_FOR_TWO = 15  # whatever the fraction, one row may be an outlier, and two in a table of this many

_CODE = re.compile(r"9+|9+[78]|88+|77+")  # its digits
_SMALLEST_CODE = 9  # it is also a plausible value, so it may be in no more rows than other outliers
_LARGEST_TYPED = 1e6  # below this, the seven digits of single precision include a decimal

# How many of each the caution lists.
_COLUMNS_LISTED = 3
_VALUES_LISTED = 4
_ROWS_LISTED = 5


@functools.lru_cache(maxsize=8)
def _outermost(length: int) -> np.ndarray:
    """The places of the first and the last `_KEPT` of so many, each once."""
    return np.r_[: min(_KEPT, length), max(length - _KEPT, _KEPT) : length]


def _spelt(value: float) -> str:
    """As it was typed, even if it was then stored in single precision."""
    was_single = 1 < abs(value) < _LARGEST_TYPED and float(np.float32(value)) == value
    return f"{value:.7g}" if was_single else f"{value:.10g}"


def _is_code(value: float) -> bool:
    digits = _spelt(abs(value)).replace(".", "")
    return abs(value) >= _SMALLEST_CODE and bool(_CODE.fullmatch(digits))


class Ends:
    """Both ends of a column, in memory that does not grow with its length. Rows count by their frequencies."""

    def __init__(self) -> None:
        # The outermost distinct values.
        self.values = np.zeros(0)  # rising
        self.counts = np.zeros(0)
        self.table_rows = np.zeros(0)  # as `counts`, with each row counted once whatever its frequency

        # The outermost rows, so that the user can be told where to look.
        self.rows = np.zeros(0, int)
        self.row_values = np.zeros(0)

        # The whole column.
        self.n_rows = 0
        self.mean = 0.0
        self.squares = 0.0  # about the mean
        self.whole = True  # whether all its values are whole numbers

    def add(self, values: np.ndarray, rows: np.ndarray, repeats: np.ndarray) -> None:
        """Take in a block: its values, the numbers of its rows, and their frequencies."""
        self._add_moments(values, repeats)
        self.whole = self.whole and not (values % 1).any()
        if len(self.values) == 2 * _KEPT:  # values between the two ends can change neither, so they need no sorting
            at_ends = (values <= self.values[_KEPT - 1]) | (values >= self.values[_KEPT])
            values, rows, repeats = values[at_ends], rows[at_ends], repeats[at_ends]
        self._add_values(values, repeats)
        self._add_rows(values, rows)

    def _add_moments(self, values: np.ndarray, repeats: np.ndarray) -> None:
        """The sum of squares of two sets together is that within each, and that between their means."""
        n_new = int(repeats.sum())
        mean = repeats @ values / n_new
        fraction_new = n_new / (self.n_rows + n_new)
        self.squares += repeats @ (values - mean) ** 2 + (mean - self.mean) ** 2 * self.n_rows * fraction_new
        self.mean += (mean - self.mean) * fraction_new
        self.n_rows += n_new

    def _add_values(self, values: np.ndarray, repeats: np.ndarray) -> None:
        distinct, index = np.unique(np.append(self.values, values), return_inverse=True)
        kept = _outermost(len(distinct))
        self.values = distinct[kept]
        self.counts = np.bincount(index, np.append(self.counts, repeats))[kept]
        self.table_rows = np.bincount(index, np.append(self.table_rows, np.ones(len(values))))[kept]

    def _add_rows(self, values: np.ndarray, rows: np.ndarray) -> None:
        values = np.append(self.row_values, values)
        kept = np.argsort(values)[_outermost(len(values))]
        self.row_values = values[kept]
        self.rows = np.append(self.rows, rows)[kept]

    def usual_range(self) -> tuple[float, float] | None:
        """The range of the other values, if there are outliers."""
        values = self.values
        is_rare_allele_or_event = values[0] == 0 and values[-1] in (1, 2) and 2 * self.counts[0] > self.n_rows
        if is_rare_allele_or_event:
            return None
        for n_below, n_above in self._possible_cuts():
            high = len(values) - 1 - n_above
            if self._are_outliers(n_below, high):
                return float(values[n_below]), float(values[high])
        return None

    def _possible_cuts(self) -> np.ndarray:
        """Pairs of how many values might be cut from the bottom and from the top, with the deepest cuts first."""
        values = self.values
        steps = np.diff(values)

        # How far the rest would be from what is cut off, by the number cut. Cutting none needs no distance.
        below = np.append(np.inf, steps[:_MOST_OUTLIERS])
        above = np.append(np.inf, steps[::-1][:_MOST_OUTLIERS])
        n_negative = int((values < 0).sum())
        if n_negative < len(below):  # nor does cutting the negative values, which may be codes
            below[n_negative] = np.inf
        ranges = values[::-1][: len(above)] - values[: len(below), None]  # of the rest, by the two numbers
        cuts = np.argwhere((ranges > 0) & (np.minimum.outer(below, above) >= _RANGES * ranges))
        return cuts[1:][::-1]  # the first cuts nothing

    def _are_outliers(self, low: int, high: int) -> bool:
        """Whether the values before the place `low` and after the place `high` are."""
        values = self.values
        beyond = np.r_[:low, high + 1 : len(values)]
        are_codes = all(map(_is_code, values[beyond]))
        fraction = _MOST_CODED_ROWS if are_codes and _SMALLEST_CODE not in values[beyond] else _MOST_ROWS
        always_allowed = 2 if self.n_rows >= _ROWS_FOR_TWO else 1
        if self.counts[beyond].sum() > max(fraction * self.n_rows, always_allowed):
            return False
        if are_codes and values[beyond].max() < 0 <= values[low]:  # such as -9, where all else is positive or zero
            return True

        def is_far(outlier: int, end: int, start_of_tail: int) -> bool:
            least = _RANGES * (values[high] - values[low])
            if not are_codes:
                least = max(least, _TAIL_SPANS * abs(values[end] - values[start_of_tail]))
            return bool(abs(values[outlier] - values[end]) >= least)

        if low > 0 and not is_far(low - 1, low, min(low + _TAIL - 1, high)):
            return False
        if high + 1 < len(values) and not is_far(high + 1, high, max(high - _TAIL + 1, low)):
            return False
        return bool(self.counts[beyond] @ (values[beyond] - self.mean) ** 2 >= _LEAST_OF_SQUARES * self.squares)

    def outside(self, low: float, high: float) -> np.ndarray:
        """Which of `values` lie outside this range."""
        return (self.values < low) | (self.values > high)


def rows_named(table: RawTable, rows: Sequence[int], count: int) -> str:
    """Words such as "lines 3, 8 and 4 more" for `count` rows, of which these are known."""
    shown = sorted(rows)[:_ROWS_LISTED]
    unit = f"{table.unit}s" if count > 1 else table.unit
    text = f"{unit} {', '.join(map(str, shown))}"
    if count > len(shown):
        text += f" and {count - len(shown):,} more"
    return text


class OutlierScreen:
    """Keeps the `Ends` of each numeric variable while the blocks of rows go by."""

    def __init__(self, screened: Sequence[Variable]) -> None:
        self.ends = {variable: Ends() for variable in screened if not variable.factor and columns_in(variable.tree)}

    def add(self, block: Block) -> None:
        for variable, ends in self.ends.items():
            ends.add(variable.values(block.columns, block.locate), block.rows, block.repeats)

    def has_outliers(self, variable: Variable) -> bool:
        return variable in self.ends and bool(self.ends[variable].usual_range())

    def caution(self, table: RawTable, missing: Sequence[str]) -> Note | None:
        """The caution, if any variable has outliers. Its advice keeps what the user has given to --missing."""
        ranges = {variable: ends.usual_range() for variable, ends in self.ends.items()}
        found = [(variable, usual) for variable, usual in ranges.items() if usual]
        if not found:
            return None
        sentences = []
        codes: set[str] = set()
        for variable, (low, high) in found[:_COLUMNS_LISTED]:
            ends = self.ends[variable]
            sentences.append(_finding(variable.name, ends, low, high, table))
            if variable.column:  # --missing acts on cells, and not on what is calculated from them
                codes.update(_spelt(value) for value in ends.values[ends.outside(low, high)] if _is_code(value))
        others = [variable.name for variable, _ in found[_COLUMNS_LISTED:]]
        if others:
            sentences.append(f"Values as far out are in {listing(others)}.")
        sentences.append("Such values can dominate the fit.")
        if codes:
            given = quoted(",".join([*missing, *sorted(codes)]))
            sentences.append(
                f"If they stand for missing values, give --missing {given}, which applies to every column."
            )
        else:
            sentences.append("Check them, or transform a skewed column.")
        return Note(NoteCode.OUTLIERS, " ".join(sentences))


def _finding(name: str, ends: Ends, low: float, high: float, table: RawTable) -> str:
    """A sentence on the values of one variable that lie outside its usual range."""
    is_outlier = ends.outside(low, high)
    rows = ends.rows[(ends.row_values < low) | (ends.row_values > high)].tolist()
    where = rows_named(table, rows, int(ends.table_rows[is_outlier].sum()))
    values = " or ".join(_spelt(value) for value in ends.values[is_outlier][:_VALUES_LISTED])
    if is_outlier.sum() > _VALUES_LISTED:
        values += " or so"
    return f"'{name}' is {values} in {where}, and otherwise from {low:g} to {high:g}."
