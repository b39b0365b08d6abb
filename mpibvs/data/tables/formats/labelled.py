"""What Stata, SPSS and SAS files share: ReadStat reads them, and a number may have a label.

A label never changes a number. A column is a factor only if each of its values has one.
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

_PIECES_A_READ = 8  # each read of a compressed file starts from its beginning


def _levels(labels: dict[Any, str]) -> dict[float, str]:
    """By code. Codes that share a label stay apart."""
    named = {float(code): tidy(str(label)) for code, label in labels.items() if not isinstance(code, str)}
    uses = Counter(named.values())
    return {
        code: label if uses[label] == 1 else f"{label} ({number_label(code)})"
        for code, label in sorted(named.items())
        if label
    }


def _factor(values: np.ndarray, levels: dict[float, str]) -> Words:
    codes = np.union1d(list(levels), values[~np.isnan(values)])
    labels = [levels.get(code) or number_label(code) for code in codes.tolist()]
    return Words(np.searchsorted(codes, values), [*labels, ""], True, np.append(codes, np.nan))


class _File:
    """pyreadstat refuses a whole file for one odd byte or date. Its readers give a declared missing value as NaN."""

    def __init__(self, source: Source, read: Callable[..., tuple[pd.DataFrame, Any]]) -> None:
        self.source, self.reader, self.encoding = source, read, source.options.encoding
        self.notes: list[str] = []

    def read(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        try:
            return self.reader(str(self.source.path), encoding=self.encoding, **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if self.encoding or not (isinstance(error, UnicodeDecodeError) or "encoding" in str(error)):
                raise
        self.encoding = "cp1252"
        self.notes.append(f"{self.source.name} is read as cp1252. If its words look wrong, give --encoding.")
        return self.read(**options)

    def rows(self, names: Sequence[str], start: int, count: int) -> pd.DataFrame:
        part = {"usecols": list(names), "row_offset": start, "row_limit": count}
        try:
            return self.read(**part)[0]
        except (OverflowError, ValueError):
            if names[1:]:
                return pd.concat([self.rows([name], start, count) for name in names], axis=1)
        self.notes.append(f"Column '{names[0]}' is marked as dates, but holds impossible ones. It is read as numbers.")
        return self.read(**part, disable_datetime_conversion=True)[0]


def read_labelled(source: Source, read: Callable[..., tuple[pd.DataFrame, Any]]) -> RawTable:
    file = _File(source, read)
    about, missing = file.read(metadataonly=True)[1], set(as_words(source.options.missing))
    labels = {name: _levels(found) for name, found in about.variable_value_labels.items()}
    gaps = {
        name: [code for code, label in found.items() if {str(label), str(code).removesuffix(".0")} & missing]
        for name, found in about.variable_value_labels.items()
    }
    is_factor: dict[str, bool] = {}

    def chunks(wanted: Sequence[str]) -> Iterator[dict[str, Cells]]:
        step, start = _PIECES_A_READ * piece_rows(len(wanted)), 0
        while wanted and start != about.number_rows:
            frame = file.rows(wanted, start, step)
            if len(frame):
                yield {name: series_cells(frame[name].mask(frame[name].isin(gaps.get(name, ())))) for name in wanted}
            if len(frame) < step:
                return
            start += step

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        unknown = dict.fromkeys((name for name in wanted if labels.get(name) and name not in is_factor), True)
        for columns in chunks(list(unknown)):
            for name, cells in columns.items():
                unknown[name] &= not isinstance(cells, Words) and set(cells[~np.isnan(cells)]) <= labels[name].keys()
        is_factor.update(unknown)
        start = 1
        for columns in chunks(wanted):
            for name, cells in columns.items():
                length = len(cells.codes if isinstance(cells, Words) else cells)
                if labels.get(name) and not isinstance(cells, Words) and (is_factor[name] or name in verbatim):
                    columns[name] = _factor(cells, labels[name])
            yield Piece(np.arange(start, start + length), columns)
            start += length

    return RawTable(source.name, list(about.column_names), pieces, notes=file.notes)
