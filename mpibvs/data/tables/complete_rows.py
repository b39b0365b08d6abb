"""The complete cases: the rows with no missing value in a column that is used, in blocks of a fixed size.

This is the last step of reading, and the design is built from these blocks. Incomplete rows are dropped (listwise
deletion) and counted, so that the user can be told which columns cost them. Genotypes are the exception: a missing one
is imputed by its column's mean.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.selection import RowRule
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

BLOCK_ROWS = 4096  # a round choice; sums are taken by block, so another size would change their rounding
MIN_ROWS = 4  # a model of one term then has two residual degrees of freedom
MAX_WEIGHT = 1e50  # weighted sums of squares then stay far from overflow
MANY_DROPPED = 0.2  # the fraction of dropped rows that earns a caution; a round choice

# A pattern is the set of columns that a row lacks. The first two limits bound the memory and time of counting them.
_MOST_PATTERNS = 10_000
_WIDEST_PATTERN = 20
_MOST_ADVISED = 5  # columns that the caution offers to leave out
_MOST_COUNTED = 4  # columns whose missing values the note counts
_JOINT_GAIN = 1.2  # leaving out several is advised if it wins this many times the rows of the best one; a round choice


@dataclass(frozen=True)
class Block:
    """Some rows of a table: their numbers in the source, and their columns by name."""

    table: RawTable
    rows: np.ndarray
    columns: Columns
    frequencies: np.ndarray | None = None  # how many identical rows each one stands for

    def __len__(self) -> int:
        return len(self.rows)

    @property
    def repeats(self) -> np.ndarray:
        """The frequencies, or ones where the table has none."""
        return np.ones(len(self)) if self.frequencies is None else self.frequencies

    def locate(self, position: int) -> str:
        """The words by which the user finds a row of the block in the source."""
        return self.table.place(self.rows[position])

    def weights(self, name: str, values: np.ndarray) -> np.ndarray:
        """The values, if they can serve as weights."""
        bad = (values <= 0) | (values > MAX_WEIGHT)
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"The weights in '{name}' must be positive and below {MAX_WEIGHT:g}, but {self.locate(row)} has "
                f"{values[row]:g}. Correct the weight, or leave it empty to drop the row.",
                code=ErrorCode.VALUE,
            )
        return values

    def select(self, which: slice | np.ndarray) -> "Block":
        columns = {name: values[which] for name, values in self.columns.items()}
        frequencies = None if self.frequencies is None else self.frequencies[which]
        return Block(self.table, self.rows[which], columns, frequencies)

    def join(self, other: "Block") -> "Block":
        columns = {name: np.concatenate([values, other.columns[name]]) for name, values in self.columns.items()}
        frequencies = None if self.frequencies is None else np.concatenate([self.repeats, other.repeats])
        return Block(self.table, np.concatenate([self.rows, other.rows]), columns, frequencies)


def filled(columns: Columns, fills: Mapping[str, float]) -> Columns:
    """The columns, with each missing value of those in `fills` replaced by the number given there."""
    return columns | {name: np.where(np.isnan(columns[name]), value, columns[name]) for name, value in fills.items()}


def filled_note(n_missing: int, n_columns: int, n_cells: int) -> Note:
    """The note that missing values were imputed by the mean."""
    values = "values" if n_missing > 1 else "value"
    columns = "columns" if n_columns > 1 else "column"
    verb = "are" if n_missing > 1 else "is"
    return Note(
        NoteCode.VALUES_FILLED,
        f"{n_missing:,} missing {values} in {n_columns:,} {columns} ({100 * n_missing / n_cells:.2g}% of all) "
        f"{verb} filled with the column's mean.",
    )


class CompleteRows:
    """Each iteration is a pass over the table. A missing genotype costs no row: it gets the mean over those used.

    The blocks do not depend on how the source was cut into pieces, so neither does any rounding: the same numbers
    give the same design to the last bit, and a seed the same chain, in every file format.

    Its counts are of rows times their frequencies. `kinds` must hold the columns of `frequency`. Rows that
    `uninformative` marks are left out as if the table did not have them.
    """

    def __init__(
        self,
        reader: CellReader,
        kinds: Mapping[str, Kind],
        unmet: Callable[[Columns], Columns],
        frequency: RowRule | None = None,
        uninformative: Callable[[Block], np.ndarray] | None = None,
    ) -> None:
        """`unmet` gives, for each column whose missing values cost rows, those rows."""
        self.reader = reader
        self.kinds = kinds
        self.unmet = unmet
        self.frequency = frequency
        self.uninformative = uninformative
        self.n_read = self.n_complete = self.n_uninformative = 0
        self.n_lacking: Counter[str] = Counter()  # for each column, the rows that are dropped for lack of it
        self.patterns: Counter[frozenset[str]] = Counter()  # dropped rows, by the set of columns that they lack
        self.genotypes = {name for name, kind in kinds.items() if kind != "text" and reader.table.is_genotype(name)}

    @cached_property
    def fills(self) -> dict[str, float]:
        """The mean of each genotype over the complete cases. It takes a pass of its own."""
        names = [name for name in self.kinds if name in self.genotypes]
        if not names:
            return {}
        sums = np.zeros(len(names))
        n_missing = np.zeros(len(names))
        for block in self._unfilled():
            values = np.array([block.columns[name] for name in names])
            sums += np.nansum(values * block.repeats, axis=1)
            n_missing += np.isnan(values) @ block.repeats
        if n_missing.any():
            note = filled_note(int(n_missing.sum()), int((n_missing > 0).sum()), len(names) * self.n_complete)
            self.reader.table.notes.append(note)
        means = sums / np.maximum(self.n_complete - n_missing, 1)
        return dict(zip(names, means.tolist(), strict=True))

    def __iter__(self) -> Iterator[Block]:
        fills = self.fills
        return (replace(block, columns=filled(block.columns, fills)) for block in self._unfilled())

    def _unfilled(self) -> Iterator[Block]:
        """One pass, which starts the counts afresh. Genotypes may still be missing."""
        self.n_read = self.n_complete = self.n_uninformative = 0
        self.n_lacking.clear()
        self.patterns.clear()
        waiting: Block | None = None
        for rows, columns in self.reader.typed(self.kinds):
            block = self._informative(self._complete(self._block(rows, columns)))
            waiting = block if waiting is None else waiting.join(block)
            while len(waiting) >= BLOCK_ROWS:
                yield waiting.select(slice(BLOCK_ROWS))
                waiting = waiting.select(slice(BLOCK_ROWS, None))
        if self.n_complete < MIN_ROWS:
            cause = f" {self.dropped_note()} Leave out the columns with most missing values." if self.n_lacking else ""
            raise InputError(
                f"Too few rows: {self.reader.table.name} has {self.n_complete} to use, and at least {MIN_ROWS} are "
                f"needed.{cause}",
                code=ErrorCode.TOO_FEW,
            )
        if waiting:
            yield waiting

    def _block(self, rows: np.ndarray, columns: Columns) -> Block:
        frequencies = None
        if self.frequency is not None:  # a row whose frequency is missing is dropped as one row
            frequencies = np.nan_to_num(self.frequency.values(rows, columns), nan=1.0)
        return Block(self.reader.table, rows, columns, frequencies)

    def _informative(self, block: Block) -> Block:
        if self.uninformative is None:
            return block
        empty = self.uninformative(block)
        if not empty.any():
            return block
        n_empty = int(block.repeats[empty].sum())
        self.n_uninformative += n_empty
        self.n_read -= n_empty
        self.n_complete -= n_empty
        return block.select(~empty)

    def _complete(self, block: Block) -> Block:
        """The block without its incomplete rows, which are counted."""
        missing = {name: rows for name, rows in self.unmet(block.columns).items() if name not in self.genotypes}
        dropped = np.zeros(len(block), dtype=bool)
        repeats = block.repeats
        if missing:
            self.n_lacking.update({name: int(repeats[found].sum()) for name, found in missing.items()})
            by_row = np.column_stack(list(missing.values()))
            dropped |= by_row.any(axis=1)
            narrow = dropped & (by_row.sum(axis=1) <= _WIDEST_PATTERN)
            self._count_patterns(list(missing), by_row[narrow], repeats[narrow])
        self.n_read += int(repeats.sum())
        self.n_complete += int(repeats[~dropped].sum())
        return block.select(~dropped) if dropped.any() else block

    def _count_patterns(self, names: list[str], by_row: np.ndarray, repeats: np.ndarray) -> None:
        """`by_row[row, column]` says whether a row lacks the column with that place in `names`."""
        counts: Counter[bytes] = Counter()
        for bits, repeat in zip(np.packbits(by_row, axis=1), repeats.tolist(), strict=True):
            counts[bytes(bits)] += int(repeat)
        for packed, count in counts.items():
            pattern = frozenset(names[j] for j in np.flatnonzero(np.unpackbits(np.frombuffer(packed, np.uint8))))
            if len(pattern) == 1 or pattern in self.patterns or len(self.patterns) < _MOST_PATTERNS:
                self.patterns[pattern] += count

    def _won_back(self, columns: Set[str]) -> int:
        """The number of rows that would be complete without these columns."""
        return sum(count for pattern, count in self.patterns.items() if pattern <= columns)

    def caution(self, optional: Set[str]) -> str:
        """If many rows are incomplete, a `Note` of what leaving out some `optional` columns would win back. Else ""."""
        n_dropped = self.n_read - self.n_complete
        if n_dropped < MANY_DROPPED * self.n_read:
            return ""
        sentences = [
            f"Missing values leave only {self.n_complete:,} of {self.n_read:,} rows, and the answer holds for those "
            "alone."
        ]
        ranked = sorted(self.patterns.items(), key=lambda item: (-item[1], sorted(item[0])))
        curable = [pattern for pattern, _ in ranked if pattern <= optional]
        needed = max(self.n_lacking.keys() - optional, key=lambda name: (self.n_lacking[name], name), default=None)
        if needed is not None and 2 * self.n_lacking[needed] >= n_dropped:
            sentences.append(f"{self.n_lacking[needed]:,} rows lack '{needed}', which cannot be left out.")
        elif not curable:
            sentences.append("Leaving out a few of the terms would win none back.")
        if curable:
            sentences += self._ways_to_win_back(curable)
        return Note(NoteCode.MISSING_VALUES, " ".join(sentences))

    def _ways_to_win_back(self, curable: list[frozenset[str]]) -> list[str]:
        """Advice on single columns, and on several together. The commonest pattern comes first in `curable`."""
        sentences = []
        alone = [pattern for pattern in curable if len(pattern) == 1][:_MOST_ADVISED]
        if alone:
            gains = ", ".join(f"{self.patterns[pattern]:,} for {listing(pattern)}" for pattern in alone)
            sentences.append(f"Leaving out one column would win back rows: {gains}.")
        if len(curable[0]) > 1:
            together = curable[0]
            which = listing(sorted(together))
        else:
            together = frozenset().union(*alone)
            which = "all of those"
        best_alone = max((self.patterns[pattern] for pattern in alone), default=0)
        if len(together) > 1 and self._won_back(together) > _JOINT_GAIN * best_alone:
            sentences.append(f"Leaving out {which} would win back {self._won_back(together):,}.")
        return sentences

    def dropped_note(self) -> Note:
        """How many rows the last pass dropped, and the columns that cost most."""
        n_dropped = self.n_read - self.n_complete
        worst = sorted(self.n_lacking.items(), key=lambda item: (-item[1], item[0]))
        counts = ", ".join(f"{count:,} in '{name}'" for name, count in worst[:_MOST_COUNTED])
        if len(worst) > _MOST_COUNTED:
            counts += ", ..."
        verb = "has a missing value and is" if n_dropped == 1 else "have a missing value and are"
        return Note(NoteCode.ROWS_LEFT_OUT, f"{n_dropped:,} of {self.n_read:,} rows {verb} dropped ({counts}).")
