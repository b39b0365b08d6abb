"""A reader that shows only some rows of a table, and says how many identical rows each one stands for.

It serves --subset and --frequency. Each becomes a `RowRule`, which is applied to every piece (a run of rows) as it is
read. The rules are set after a first pass over all the rows, and the columns are then profiled again.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.table import Cells, Piece, RawTable, Words


class RowRule(NamedTuple):
    """A number for each row, from some of its columns. It is NaN where missing values leave it unknown."""

    kinds: Mapping[str, Kind]
    values: Callable[[np.ndarray, Columns], np.ndarray]  # from the row numbers and those columns


@dataclass(frozen=True)
class CountedPiece(Piece):
    frequencies: np.ndarray  # positive whole numbers; 1 if missing, for a row that is later dropped as incomplete


def frequencies_of(piece: Piece) -> np.ndarray | None:
    """How many rows each one stands for, or None if each stands for itself."""
    return piece.frequencies if isinstance(piece, CountedPiece) else None


def _some_cells(cells: Cells, kept: np.ndarray) -> Cells:
    return replace(cells, codes=cells.codes[kept]) if isinstance(cells, Words) else cells[kept]


def _some_rows(piece: Piece, kept: np.ndarray) -> Piece:
    if kept.all():
        return piece
    return Piece(piece.rows[kept], {name: _some_cells(cells, kept) for name, cells in piece.columns.items()})


class SelectingReader(CellReader):
    """Once its rules are set, it leaves out the rows where `subset` is not 1, and those whose `frequency` is 0.

    Whatever is then learnt of a column, such as its levels, is learnt as if the table had no other rows.
    """

    def __init__(self, table: RawTable, options: ReadOptions) -> None:
        super().__init__(table, options)
        self.subset: RowRule | None = None
        self.frequency: RowRule | None = None

    def pieces(self, wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        """One pass over the wanted columns, and those that the rules need. Those in `verbatim` keep their text."""
        kinds = [pair for rule in (self.subset, self.frequency) if rule for pair in rule.kinds.items()]
        names = list(dict.fromkeys([*wanted, *(name for name, _ in kinds)]))
        texts = {*verbatim, *(name for name, kind in kinds if kind == "text")}
        for piece in super().pieces(names, texts):
            if self.subset is not None:
                piece = _some_rows(piece, self._apply(self.subset, piece) == 1)
            if self.frequency is not None and len(piece.rows):
                piece = self._counted(self.frequency, piece)
            if len(piece.rows):
                yield piece

    def _counted(self, rule: RowRule, piece: Piece) -> CountedPiece:
        frequencies = np.nan_to_num(self._apply(rule, piece), nan=1.0)
        present = frequencies > 0
        piece = _some_rows(piece, present)
        return CountedPiece(piece.rows, piece.columns, frequencies[present])

    def _apply(self, rule: RowRule, piece: Piece) -> np.ndarray:
        return rule.values(piece.rows, self._typed_columns(rule.kinds, piece))
