"""The table's own columns in the sampled rows, whether or not the analysis uses them."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpibvs.data.checks.whole_numbers import is_fractional
from mpibvs.data.design.build import Reading
from mpibvs.data.design.design import Design
from mpibvs.data.formulas.variables import columns_used
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.table import Piece, RawTable
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.row_sample import RowSample

_MOST_READ = 100  # columns. Those that name a site, a subject or a copy come first or last in a table


@dataclass(frozen=True)
class TableColumn:
    name: str
    values: np.ndarray  # floats with NaN where one is missing, or else text with ""
    is_used: bool  # by some term

    @property
    def is_text(self) -> bool:
        return self.values.dtype.kind != "f"

    @cached_property
    def is_known(self) -> np.ndarray:
        return self.values != "" if self.is_text else np.isfinite(self.values)

    @cached_property
    def groups(self) -> np.ndarray:
        """A number from 0 for each distinct value, in their order. Each missing value is then a group of its own."""
        groups = np.zeros(len(self.values), np.int64)
        distinct, groups[self.is_known] = np.unique(self.values[self.is_known], return_inverse=True)
        groups[~self.is_known] = len(distinct) + np.arange((~self.is_known).sum())
        return groups

    @cached_property
    def n_values(self) -> int:
        return int(self.groups[self.is_known].max(initial=-1)) + 1

    @cached_property
    def could_be_labels(self) -> bool:
        if self.is_text:
            return True
        return not is_fractional(self.values[self.is_known]).any()

    @property
    def is_unused_label(self) -> bool:
        return self.could_be_labels and not self.is_used


def _cells(reader: CellReader, name: str, piece: Piece) -> np.ndarray:
    try:
        numbers, has_word = reader.numbers(name, piece)
    except InputError:  # such as a doubt about the decimal mark, in a column that nobody asked for
        return reader.text(piece.columns[name])
    return numbers if has_word is None else reader.text(piece.columns[name])


def _read(table: RawTable, options: ReadOptions, names: list[str], rows: np.ndarray) -> dict[str, np.ndarray]:
    """In these rows, which are distinct and rising."""
    reader = CellReader(table, options)
    parts = defaultdict(list)
    for piece in table.pieces(names, ()):
        if (kept := np.isin(piece.rows, rows)).any():
            for name in names:
                parts[name].append(_cells(reader, name, piece)[kept])
    if sum(map(len, parts[names[0]])) != len(rows):
        raise InputError(f"{table.name} has changed since it was first read.", code=ErrorCode.FILE)
    columns = {}
    for name, pieces in parts.items():
        is_text = any(piece.dtype == object for piece in pieces)
        columns[name] = np.concatenate([piece.astype(str if is_text else float) for piece in pieces])
    return columns


def table_columns(design: Design, reading: Reading, options: ReadOptions, sample: RowSample) -> list[TableColumn]:
    """All but those that describe the response. Those that the sample lacks take one more pass."""
    table = reading.table
    names = [name for name in table.names if not table.is_genotype(name)]
    if len(names) > _MOST_READ:
        names = names[: _MOST_READ // 2] + names[-_MOST_READ // 2 :]
    names = [name for name in names if name not in reading.response_columns]

    columns = [TableColumn(name, sample.columns[name], True) for name in names if name in sample.columns]
    if unread := [name for name in names if name not in sample.columns]:
        used = {*columns_used(design.load_recipe().terms), *design.candidate_names}
        rows, copies = np.unique(sample.rows, return_inverse=True)
        read = _read(table, options, unread, rows)
        columns += [TableColumn(name, values[copies], name in used) for name, values in read.items()]
    return columns
