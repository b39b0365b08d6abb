"""Excel workbooks, by the values that their cells store rather than by how they are shown."""

import itertools
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from typing import Any

import numpy as np
import openpyxl

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.layout import Record, find_layout, n_filled
from mpibvs.data.tables.spellings import is_number
from mpibvs.data.tables.table import Cells, NumberText, Piece, RawTable, Words, choose, listing, piece_rows
from mpibvs.errors import InputError

HEAD_ROWS = 500
TAIL_ROWS = 20  # held back for the last piece, where a footer is looked for


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return NumberText.of(value)
    return "" if value is None else str(value)


def _records(sheet: Any) -> Iterator[Record]:
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _head(sheet: Any) -> list[Record]:
    return list(itertools.islice(_records(sheet), HEAD_ROWS))


def _holds_table(sheet: Any) -> bool:
    return sum(n_filled(cells) > 1 and any(map(is_number, cells)) for _, cells in _head(sheet)) > 3


def _choose_sheet(book: Any, name: str, given: str | int | None, notes: list[str]) -> Any:
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if given is not None:
        if str(given) not in sheets and str(given).isdecimal() and 1 <= int(given) <= len(sheets):
            return book.worksheets[int(given) - 1]
        return sheets[choose(list(sheets), given, "sheet", name)]
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in shown if any(cells for _, cells in _head(sheet))]
    if not filled:
        raise InputError(f"{name} is empty.")
    if len(filled) == 1:
        return filled[0]
    chosen = next(filter(_holds_table, filled), filled[0])
    others = listing(sheet.title for sheet in filled if sheet is not chosen)
    notes.append(f"The sheet '{chosen.title}' of {name} is read. Give --sheet for another: {others}.")
    return chosen


def _cells(texts: Sequence[str]) -> Cells:
    if all(isinstance(text, NumberText) or not text for text in texts):
        return np.array([float(text or "nan") for text in texts])
    return Words.of(texts)


def read(source: Source) -> RawTable:
    path, name, options, keep_empty, stack, _ = source
    file = stack.enter_context(path.open("rb"))
    book = stack.enter_context(closing(openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)))
    notes: list[str] = []
    sheet = _choose_sheet(book, name, options.sheet, notes)
    head = _head(sheet)
    width = max((len(cells) for _, cells in head), default=0)

    def padded(record: Record) -> Record:
        return record[0], record[1] + [""] * (width - len(record[1]))

    layout = find_layout([padded(record) for record in head], name, "row", options.header_row, notes, keep_empty)
    position = {column: j for j, column in enumerate(layout.names)}

    def piece(records: Sequence[Record], last: bool, wanted: Sequence[str]) -> Piece:
        # A cell to the right of every column seen so far has no name, and cannot have been asked for.
        rows = layout.data([padded((number, cells[:width])) for number, cells in records], last)
        columns = {column: _cells([cells[position[column]] for _, cells in rows]) for column in wanted}
        return Piece(np.array([number for number, _ in rows], dtype=np.intp), columns)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        size = piece_rows(4 * width) + TAIL_ROWS
        waiting: list[Record] = []
        for record in _records(sheet):
            if record[1] or keep_empty:
                waiting.append(record)
            if record[1] and len(waiting) >= size:
                yield piece(waiting[:-TAIL_ROWS], False, wanted)
                waiting = waiting[-TAIL_ROWS:]
        yield piece(waiting, True, wanted)

    body = [padded(record)[1] for record in head if record[0] > layout.header_line]
    sample = {column: [cells[j].strip() for cells in body if type(cells[j]) is str] for column, j in position.items()}
    return RawTable(name, layout.names, pieces, sample=sample, unnamed=layout.unnamed, notes=notes)
