"""The rows that have no gap in a used column, in blocks of a fixed size."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.selection import RowRule
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import InputError

BLOCK_ROWS = 4096
MIN_ROWS = 4
MAX_WEIGHT = 1e50
MANY_DROPPED = 0.2  # of the rows
_MOST_PATTERNS, _WIDEST_PATTERN, _NAMED = 10_000, 20, 5


@dataclass(frozen=True)
class Block:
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
        return self.table.place(self.rows[position])

    def weights(self, name: str, values: np.ndarray) -> np.ndarray:
        """The values, if they can serve as weights."""
        bad = (values <= 0) | (values > MAX_WEIGHT)
        if bad.any():
            row = int(np.argmax(bad))
            raise InputError(
                f"The weights in '{name}' must be positive and below {MAX_WEIGHT:g}, but {self.locate(row)} has "
                f"{values[row]:g}. Correct the weight, or leave it empty to drop the row."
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
    return columns | {name: np.where(np.isnan(columns[name]), value, columns[name]) for name, value in fills.items()}


def filled_note(n_gaps: int, n_columns: int, n_cells: int) -> str:
    return (
        f"{n_gaps:,} missing value{'s' * (n_gaps > 1)} in {n_columns:,} column{'s' * (n_columns > 1)} "
        f"({100 * n_gaps / n_cells:.2g}% of all) {'are' if n_gaps > 1 else 'is'} filled with the column's mean."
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
        self.gaps: Counter[str] = Counter()
        self.patterns: Counter[frozenset[str]] = Counter()  # rows by the columns of their gaps; of several, not all
        self.genotypes = {name for name, kind in kinds.items() if kind != "text" and reader.table.is_genotype(name)}

    @cached_property
    def fills(self) -> dict[str, float]:
        if not (names := [name for name in self.kinds if name in self.genotypes]):
            return {}
        sums, gaps = np.zeros((2, len(names)))
        for block in self._unfilled():
            values = np.array([block.columns[name] for name in names])
            sums += np.nansum(values * block.repeats, axis=1)
            gaps += np.isnan(values) @ block.repeats
        if gaps.any():
            note = filled_note(int(gaps.sum()), int((gaps > 0).sum()), len(names) * self.n_complete)
            self.reader.table.notes.append(note)
        return dict(zip(names, (sums / np.maximum(self.n_complete - gaps, 1)).tolist(), strict=True))

    def __iter__(self) -> Iterator[Block]:
        fills = self.fills
        return (replace(block, columns=filled(block.columns, fills)) for block in self._unfilled())

    def _unfilled(self) -> Iterator[Block]:
        self.n_read = self.n_complete = self.n_uninformative = 0
        self.gaps.clear()
        self.patterns.clear()
        waiting: Block | None = None
        for rows, columns in self.reader.typed(self.kinds):
            block = self._informative(self._complete(self._block(rows, columns)))
            waiting = block if waiting is None else waiting.join(block)
            while len(waiting) >= BLOCK_ROWS:
                yield waiting.select(slice(BLOCK_ROWS))
                waiting = waiting.select(slice(BLOCK_ROWS, None))
        if self.n_complete < MIN_ROWS:
            cause = f" {self.dropped_note()} Leave out the columns with most gaps." if self.gaps else ""
            raise InputError(
                f"Too few rows: {self.reader.table.name} has {self.n_complete} to use, and at least {MIN_ROWS} are "
                f"needed.{cause}"
            )
        if waiting:
            yield waiting

    def _block(self, rows: np.ndarray, columns: Columns) -> Block:
        frequencies = None
        if self.frequency is not None:  # a row whose frequency is missing is dropped as one row
            frequencies = np.nan_to_num(self.frequency.values(rows, columns), nan=1.0)
        return Block(self.reader.table, rows, columns, frequencies)

    def _informative(self, block: Block) -> Block:
        if self.uninformative is None or not (empty := self.uninformative(block)).any():
            return block
        n_empty = int(block.repeats[empty].sum())
        self.n_uninformative += n_empty
        self.n_read -= n_empty
        self.n_complete -= n_empty
        return block.select(~empty)

    def _complete(self, block: Block) -> Block:
        missing = {name: rows for name, rows in self.unmet(block.columns).items() if name not in self.genotypes}
        dropped = np.zeros(len(block), dtype=bool)
        repeats = block.repeats
        if missing:
            self.gaps.update({name: int(repeats[found].sum()) for name, found in missing.items()})
            by_row = np.column_stack(list(missing.values()))
            dropped |= by_row.any(axis=1)
            narrow = dropped & (by_row.sum(axis=1) <= _WIDEST_PATTERN)
            self._count_patterns(list(missing), by_row[narrow], repeats[narrow])
        self.n_read += int(repeats.sum())
        self.n_complete += int(repeats[~dropped].sum())
        return block.select(~dropped) if dropped.any() else block

    def _count_patterns(self, names: list[str], by_row: np.ndarray, repeats: np.ndarray) -> None:
        counts: Counter[bytes] = Counter()
        for bits, repeat in zip(np.packbits(by_row, axis=1), repeats.tolist(), strict=True):
            counts[bytes(bits)] += int(repeat)
        for packed, count in counts.items():
            pattern = frozenset(names[j] for j in np.flatnonzero(np.unpackbits(np.frombuffer(packed, np.uint8))))
            if len(pattern) == 1 or pattern in self.patterns or len(self.patterns) < _MOST_PATTERNS:
                self.patterns[pattern] += count

    def _won_back(self, columns: Set[str]) -> int:
        return sum(count for pattern, count in self.patterns.items() if pattern <= columns)

    def caution(self, optional: Set[str]) -> str:
        """If gaps cost many rows, what leaving out some of the `optional` columns would win back."""
        if self.n_read - self.n_complete < MANY_DROPPED * self.n_read:
            return ""
        sentences = [
            f"Gaps leave only {self.n_complete:,} of {self.n_read:,} rows, and the answer holds for those alone."
        ]
        ranked = sorted(self.patterns.items(), key=lambda item: (-item[1], sorted(item[0])))
        curable = [pattern for pattern, _ in ranked if pattern <= optional]
        alone = [pattern for pattern in curable if len(pattern) == 1][:_NAMED]
        if alone:
            gains = ", ".join(f"{self.patterns[pattern]:,} for {listing(pattern)}" for pattern in alone)
            sentences.append(f"Leaving out one column would win back rows: {gains}.")
        together = curable[0] if curable and len(curable[0]) > 1 else frozenset().union(*alone)
        if len(together) > 1 and self._won_back(together) > 1.2 * max(map(self.patterns.__getitem__, alone), default=0):
            which = listing(sorted(together)) if len(curable[0]) > 1 else "all of those"
            sentences.append(f"Leaving out {which} would win back {self._won_back(together):,}.")
        needed = max(self.gaps.keys() - optional, key=lambda name: (self.gaps[name], name), default=None)
        if needed is not None and 2 * self.gaps[needed] >= self.n_read - self.n_complete:
            sentences.insert(1, f"{self.gaps[needed]:,} rows lack '{needed}', which cannot be left out.")
        elif not curable:
            sentences.append("Leaving out a few of the terms would win none back.")
        return " ".join(sentences)

    def dropped_note(self) -> str:
        n_dropped = self.n_read - self.n_complete
        worst = sorted(self.gaps.items(), key=lambda item: (-item[1], item[0]))
        counts = ", ".join(f"{count:,} in '{name}'" for name, count in worst[:4]) + (", ..." if worst[4:] else "")
        verb = "has a gap and is" if n_dropped == 1 else "have a gap and are"
        return f"{n_dropped:,} of {self.n_read:,} rows {verb} dropped ({counts})."
