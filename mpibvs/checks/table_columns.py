"""The table's own columns in the sampled rows, whether or not the analysis uses them."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mpibvs.checks.row_sample import RowSample
from mpibvs.design.design import Design
from mpibvs.errors import InputError
from mpibvs.tables.cells import CellReader
from mpibvs.tables.options import ReadOptions
from mpibvs.tables.table import Piece, RawTable

_MOST_READ = 100  # columns. Those that name a site, a subject or a copy come first or last in a table
_WHOLE = 1e-6  # how far from a whole number rounding may have moved one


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
        known = self.values[self.is_known]
        return bool((np.abs(known - known.round()) < _WHOLE).all())

    @property
    def is_unused_label(self) -> bool:
        return self.could_be_labels and not self.is_used

    @property
    def in_formula(self) -> str:
        """Its name, as a formula must write it."""
        return self.name if self.name.isidentifier() else f"`{self.name}`"


def is_named_in(name: str, expression: str) -> bool:
    return re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", expression) is not None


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
    columns = {}
    for name, pieces in parts.items():
        is_text = any(piece.dtype == object for piece in pieces)
        columns[name] = np.concatenate([piece.astype(str if is_text else float) for piece in pieces])
    return columns


def _describing_response(design: Design) -> list[str]:
    """Its own expression, and those of its frequencies, trials and offset."""
    expressions: list[str | None] = [design.response]
    if design.frequency:
        expressions.append(design.frequency.name)
    if design.observed:
        expressions += [design.observed.trials, design.observed.offset]
    return [expression for expression in expressions if expression]


def table_columns(design: Design, table: RawTable, options: ReadOptions, sample: RowSample) -> list[TableColumn]:
    """All but those that describe the response. Those that the sample lacks take one more pass."""
    apart = _describing_response(design)
    terms = " ".join(term.name for term in (*design.always, *design.terms))
    names = [name for name in table.names if not table.is_genotype(name)]
    if len(names) > _MOST_READ:
        names = names[: _MOST_READ // 2] + names[-_MOST_READ // 2 :]
    names = [name for name in names if not any(is_named_in(name, expression) for expression in apart)]

    columns = [TableColumn(name, sample.columns[name], True) for name in names if name in sample.columns]
    if unread := [name for name in names if name not in sample.columns]:
        rows, copies = np.unique(sample.rows, return_inverse=True)
        read = _read(table, options, unread, rows)
        columns += [TableColumn(name, values[copies], is_named_in(name, terms)) for name, values in read.items()]
    return columns
