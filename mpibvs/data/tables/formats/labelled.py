"""What Stata, SPSS and SAS files share: ReadStat reads them, and a number may have a value label.

A label never changes a number. A column is a factor only if each of its values has one, or the user calls it a factor.
So an income with the one label 99 = "refused" stays numeric. Finding that out takes a pass of its own.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyreadstat

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.frames import series_cells
from mpibvs.data.tables.options import as_words
from mpibvs.data.tables.spellings import number_label
from mpibvs.data.tables.table import Cells, Piece, RawTable, Words, piece_rows, tidy
from mpibvs.notes import Note, NoteCode

_PIECES_A_READ = 8  # each read of a compressed file starts from its beginning


def _levels(labels: dict[Any, str]) -> dict[float, str]:
    """A column's value labels, by code. Codes that share a label stay apart."""
    named = {float(code): tidy(str(label)) for code, label in labels.items() if not isinstance(code, str)}
    uses = Counter(named.values())
    return {
        code: label if uses[label] == 1 else f"{label} ({number_label(code)})"
        for code, label in sorted(named.items())
        if label
    }


def _factor(values: np.ndarray, levels: dict[float, str]) -> Words:
    """A labelled column as a factor that keeps its numbers. NaN sorts last, and so gets the empty label."""
    codes = np.union1d(list(levels), values[~np.isnan(values)])
    labels = [levels.get(code) or number_label(code) for code in codes.tolist()]
    return Words(np.searchsorted(codes, values), [*labels, ""], True, np.append(codes, np.nan))


class _File:
    """A file that pyreadstat reads, with a second try where it would refuse all of it for one odd byte or date.

    Its readers give a declared missing value as NaN.
    """

    def __init__(self, source: Source, read: Callable[..., tuple[pd.DataFrame, Any]]) -> None:
        self.source = source
        self.reader = read
        self.encoding = source.options.encoding
        self.notes: list[Note] = []

    def read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        try:
            return self.reader(str(self.source.path), encoding=self.encoding, **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if self.encoding or not (isinstance(error, UnicodeDecodeError) or "encoding" in str(error)):
                raise
        self.encoding = "cp1252"
        self.notes.append(
            Note(NoteCode.READING, f"{self.source.name} is read as cp1252. If its words look wrong, give --encoding.")
        )
        return self.read(**options)

    def rows(self, names: Sequence[str], start: int, count: int) -> pd.DataFrame:
        """`count` rows from `start`. If some date is impossible, the columns are read one by one to find it."""
        part = {"usecols": list(names), "row_offset": start, "row_limit": count}
        try:
            return self.read(**part)[0]
        except (OverflowError, ValueError):
            if len(names) > 1:
                return pd.concat([self.rows([name], start, count) for name in names], axis=1)
        self.notes.append(
            Note(
                NoteCode.CODING,
                f"Column '{names[0]}' is marked as dates, but holds impossible ones. It is read as numbers.",
            )
        )
        return self.read(**part, disable_datetime_conversion=True)[0]


class _LabelledColumns:
    """The columns of a file, with those that are labelled throughout as factors."""

    def __init__(self, file: _File) -> None:
        self.file = file
        self.metadata = file.read(metadataonly=True)[1]
        missing = set(as_words(file.source.options.missing))
        value_labels = self.metadata.variable_value_labels
        self.labels = {name: _levels(found) for name, found in value_labels.items()}
        self.missing_codes = {  # --missing may name a code or its label
            name: [code for code, label in found.items() if {str(label), str(code).removesuffix(".0")} & missing]
            for name, found in value_labels.items()
        }
        self.is_factor: dict[str, bool] = {}

    def _cells(self, frame: pd.DataFrame, name: str) -> Cells:
        is_missing = frame[name].isin(self.missing_codes.get(name, ()))
        return series_cells(frame[name].mask(is_missing))

    def _runs(self, wanted: Sequence[str]) -> Iterator[tuple[np.ndarray, dict[str, Cells]]]:
        """One pass: the numbers of some rows, and their cells without labels."""
        step = _PIECES_A_READ * piece_rows(len(wanted))
        start = 0
        while wanted and start != self.metadata.number_rows:
            frame = self.file.rows(wanted, start, step)
            if len(frame):
                rows = np.arange(start + 1, start + 1 + len(frame))
                yield rows, {name: self._cells(frame, name) for name in wanted}
            if len(frame) < step:
                return
            start += step

    def _find_factors(self, wanted: Sequence[str]) -> None:
        untried = [name for name in wanted if self.labels.get(name) and name not in self.is_factor]
        all_labelled = dict.fromkeys(untried, True)
        for _, columns in self._runs(list(all_labelled)):
            for name, cells in columns.items():
                if isinstance(cells, Words) or not set(cells[~np.isnan(cells)]) <= self.labels[name].keys():
                    all_labelled[name] = False
        self.is_factor.update(all_labelled)

    def pieces(self, wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        self._find_factors(wanted)
        for rows, columns in self._runs(wanted):
            for name, cells in columns.items():
                if isinstance(cells, Words) or not self.labels.get(name):
                    continue
                if self.is_factor[name] or name in verbatim:
                    columns[name] = _factor(cells, self.labels[name])
            yield Piece(rows, columns)


def read_labelled(source: Source, read: Callable[..., tuple[pd.DataFrame, Any]]) -> RawTable:
    """The table in a file, by pyreadstat's function for its format."""
    file = _File(source, read)
    columns = _LabelledColumns(file)
    return RawTable(source.name, list(columns.metadata.column_names), columns.pieces, notes=file.notes)
