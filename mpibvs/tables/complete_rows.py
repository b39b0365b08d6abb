"""The rows that have no gap in a used column, in blocks of a fixed size."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from mpibvs.errors import InputError
from mpibvs.tables.cells import CellReader, Columns, Kind, gaps
from mpibvs.tables.table import RawTable

BLOCK_ROWS = 4096
MIN_ROWS = 4
MAX_WEIGHT = 1e50


@dataclass(frozen=True)
class Block:
    table: RawTable
    rows: np.ndarray
    columns: Columns

    def __len__(self) -> int:
        return len(self.rows)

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
        return Block(self.table, self.rows[which], {name: values[which] for name, values in self.columns.items()})

    def join(self, other: "Block") -> "Block":
        columns = {name: np.concatenate([values, other.columns[name]]) for name, values in self.columns.items()}
        return Block(self.table, np.concatenate([self.rows, other.rows]), columns)


class CompleteRows:
    """Each iteration is a pass over the table.

    The blocks do not depend on how the source was cut into pieces, so neither does any rounding: the same numbers
    give the same design to the last bit, and a seed the same chain, in every file format.
    """

    def __init__(self, reader: CellReader, kinds: Mapping[str, Kind]) -> None:
        self.reader, self.kinds = reader, kinds
        self.n_read = self.n_complete = 0
        self.gaps: Counter[str] = Counter()

    def __iter__(self) -> Iterator[Block]:
        self.n_read = self.n_complete = 0
        self.gaps.clear()
        waiting: Block | None = None
        for rows, columns in self.reader.typed(self.kinds):
            block = self._complete(Block(self.reader.table, rows, columns))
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

    def _complete(self, block: Block) -> Block:
        dropped = np.zeros(len(block), dtype=bool)
        for name, values in block.columns.items():
            missing = gaps(values)
            if missing.any():
                self.gaps[name] += int(missing.sum())
                dropped |= missing
        self.n_read += len(block)
        self.n_complete += len(block) - int(dropped.sum())
        return block.select(~dropped) if dropped.any() else block

    def dropped_note(self) -> str:
        n_dropped = self.n_read - self.n_complete
        worst = sorted(self.gaps.items(), key=lambda item: (-item[1], item[0]))
        counts = ", ".join(f"{count:,} in '{name}'" for name, count in worst[:4]) + (", ..." if worst[4:] else "")
        verb = "has a gap and is" if n_dropped == 1 else "have a gap and are"
        return f"{n_dropped:,} of {self.n_read:,} rows {verb} dropped ({counts})."
