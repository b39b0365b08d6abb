"""Excel workbooks, by the values that their cells store rather than by how they are shown.

One worksheet is read, row by row. Its rows become records (a row's number and its cells as text), so that `layout`
finds the header and the footer as it does in a text file. A true number is a `NumberText`, which loses no digits.
"""

import itertools
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
import openpyxl

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.layout import Record, find_layout, n_filled
from mpibvs.data.tables.spellings import is_number
from mpibvs.data.tables.table import Cells, NumberText, Piece, RawTable, Words, choose, listing, piece_rows
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

HEAD_ROWS = 500  # those from which the layout is worked out; a round choice, as are the others
TAIL_ROWS = 20  # held back for the last piece, where a footer is looked for
_FEWEST_TABLE_ROWS = 4  # a worksheet with fewer rows of numbers is taken for a title page
_CELL_COST = 4  # a cell held as text counts as this many numbers towards the size of a piece


def _text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return NumberText.of(value)
    return "" if value is None else str(value)


def _records(sheet: Any) -> Iterator[Record]:
    """The rows of a worksheet, without the empty cells at their ends."""
    sheet.reset_dimensions()  # some programs write a wrong size, which would cut the table short
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells = [_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        yield number, cells


def _head(sheet: Any) -> list[Record]:
    return list(itertools.islice(_records(sheet), HEAD_ROWS))


def _holds_table(sheet: Any) -> bool:
    return sum(n_filled(cells) > 1 and any(map(is_number, cells)) for _, cells in _head(sheet)) >= _FEWEST_TABLE_ROWS


def _choose_sheet(book: Any, name: str, given: str | int | None, notes: list[Note]) -> Any:
    """The worksheet that --sheet names or numbers, or else the first visible one that holds a table."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if given is not None:
        if str(given) not in sheets and str(given).isdecimal() and 1 <= int(given) <= len(sheets):
            return book.worksheets[int(given) - 1]
        return sheets[choose(list(sheets), given, "sheet", name)]
    shown = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    filled = [sheet for sheet in shown if any(cells for _, cells in _head(sheet))]
    if not filled:
        raise InputError(f"{name} is empty.", code=ErrorCode.TABLE)
    if len(filled) == 1:
        return filled[0]
    chosen = next(filter(_holds_table, filled), filled[0])
    others = listing(sheet.title for sheet in filled if sheet is not chosen)
    notes.append(
        Note(NoteCode.READING, f"The sheet '{chosen.title}' of {name} is read. Give --sheet for another: {others}.")
    )
    return chosen


def _cells(texts: Sequence[str]) -> Cells:
    """A column as floats if Excel stores all of it as numbers, or else as words."""
    if all(isinstance(text, NumberText) or not text for text in texts):
        return np.array([float(text or "nan") for text in texts])
    return Words.of(texts)


def read(source: Source) -> RawTable:
    name = source.name
    options = source.options
    keep_empty = source.keep_empty
    file = source.stack.enter_context(source.path.open("rb"))
    book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
    source.stack.callback(book.close)
    notes: list[Note] = []
    sheet = _choose_sheet(book, name, options.sheet, notes)
    head = _head(sheet)
    width = max((len(cells) for _, cells in head), default=0)

    def padded(record: Record) -> Record:
        number, cells = record
        return number, cells + [""] * (width - len(cells))

    layout = find_layout([padded(record) for record in head], name, "row", options.header_row, notes, keep_empty)
    position = {column: j for j, column in enumerate(layout.names)}

    def piece(records: Sequence[Record], last: bool, wanted: Sequence[str]) -> Piece:
        # A cell to the right of every column seen so far has no name, and cannot have been asked for.
        rows = layout.data([padded((number, cells[:width])) for number, cells in records], last)
        columns = {column: _cells([cells[position[column]] for _, cells in rows]) for column in wanted}
        return Piece(np.array([number for number, _ in rows], dtype=np.intp), columns)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        size = piece_rows(_CELL_COST * width) + TAIL_ROWS
        waiting: list[Record] = []
        for record in _records(sheet):
            has_cells = bool(record[1])
            if has_cells or keep_empty:
                waiting.append(record)
            if has_cells and len(waiting) >= size:
                yield piece(waiting[:-TAIL_ROWS], False, wanted)
                waiting = waiting[-TAIL_ROWS:]
        yield piece(waiting, True, wanted)

    body = [padded(record)[1] for record in head if record[0] > layout.header_line]
    # Only what Excel stores as text can show a decimal comma, and so a NumberText is left out.
    sample = {column: [cells[j].strip() for cells in body if type(cells[j]) is str] for column, j in position.items()}
    return RawTable(name, layout.names, pieces, sample=sample, unnamed=layout.unnamed, notes=notes)
