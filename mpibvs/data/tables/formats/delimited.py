"""CSV, TSV and whitespace tables.

Python's csv module reads the first and last blocks and any irregular one, so it settles every doubt and knows every
line number. The regular blocks of a long file go to Arrow, which is many times as fast.
"""

import csv
import re
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import closing
from operator import itemgetter

import numpy as np

from mpibvs.data.tables.decoding import text_blocks
from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.layout import PROSE, Record, comment_lines, find_layout, n_filled, usual_width
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.spellings import is_number
from mpibvs.data.tables.table import Piece, RawTable, Tile, Words
from mpibvs.errors import InputError
from mpibvs.limits import MAX_COLUMNS

_SEPARATORS = ["\t", ";", "|", ",", " "]  # the rarer in ordinary text, the earlier
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;]*\n')
_SPACED_CELL = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_END = "\x1e"
_SPANS = "A quoted cell spans"


def _split(text: str, separator: str, first_line: int, name: str, partial: bool = False) -> list[Record]:
    lines = text.removesuffix("\n").split("\n") if text else []
    if separator == " ":
        return [(number, _split_spaced(line)) for number, line in enumerate(lines, first_line)]
    # A mark after the last line is swallowed by a quotation that never closes, which gives that away.
    reader = csv.reader([*(line + "\n" for line in lines), _END], delimiter=separator, skipinitialspace=True)
    records: list[Record] = []
    line = first_line
    try:
        for cells in reader:
            records.append((line, cells))
            line = first_line + reader.line_num
        line, cells = records.pop()
    except csv.Error:
        cells = []
    if cells != [_END] and not partial:
        raise InputError(f"Line {line} of {name} opens a quotation mark that is never closed, or has a huge cell.")
    return records


def _checked_records(text: str, separator: str, first_line: int, name: str, notes: list[str]) -> list[Record]:
    """The records, unless two stray quotation marks have made one cell of all the rows between them."""
    records = _split(text, separator, first_line, name)
    if '"' not in text or len(records) == text.removesuffix("\n").count("\n") + 1:
        return records
    for line, cells in records:
        if not (n_ends := sum(cell.count("\n") for cell in cells)):
            continue
        # The lines as they would be read if the marks round such a cell were ordinary characters.
        unquoted = separator.join(cell if "\n" in cell else cell.replace(separator, "") for cell in cells)
        rows = [row for part in unquoted.split("\n") if len(row := part.split(separator)) == len(cells)]
        place = f"lines {line} to {line + n_ends} of {name}"
        if any(sum(is_number(cell.strip()) for cell in column) > 1 for column in zip(*rows, strict=True)):
            raise InputError(
                f"Quotation marks make one row of {place}, which look like separate rows. Remove the marks on those "
                "two lines. If it is one row, take the line ends out of its cell, or save the table as xlsx."
            )
        if not any(note.startswith(_SPANS) for note in notes):
            notes.append(f"{_SPANS} {place}. Such lines are read as one row.")
    return records


def _split_spaced(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    return [bare or quoted.replace('\\"', '"').replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]


def _regularity(lines: str, separator: str) -> float:
    """The share of lines that the separator cuts into the usual number of cells."""
    records = [record for record in _split(lines, separator, 1, "", partial=True) if n_filled(record[1])]
    comments = comment_lines(records)
    records = [record for record in records if record[0] not in comments]
    if not records or (width := usual_width(records)) < 2:
        return 0
    widths = [len(cells) for _, cells in records]
    header = records[max(0, widths.index(width) - 1)][1]
    if separator == " " and any(re.search("[,;|]", cell) for cell in header):
        return 0
    if widths[0] == 1 and width == 2 and not any(re.search(r"[^\W\d]", cell) for cell in records[widths.index(2)][1]):
        return 0  # one column of numbers with decimal commas
    if widths[0] == 1 and separator == " " and not any(re.search(r"\d", cell) for cell in records[-1][1]):
        return 0  # one column of words with spaces in them
    return widths.count(width) / len(widths)


def _find_separator(head: str, options: ReadOptions) -> str:
    if options.separator is not None:
        separator = _NAMED.get(str(options.separator).lower(), str(options.separator))
        if len(separator) != 1 or separator in '"\r\n':
            raise InputError(f"--separator must be one character, 'tab' or 'space', not '{options.separator}'.")
        return separator
    if declared := _DECLARED.match(head):
        return declared[1]
    skipped = max(0, options.header_row - 1) if isinstance(options.header_row, int) else 0
    start = head.split("\n")[skipped : skipped + 300]
    lines = "\n".join(rest if any(rest := [line for line in start if not PROSE.match(line)]) else start)
    scores = {separator: _regularity(lines, separator) for separator in _SEPARATORS if separator in lines}
    best = max(scores, key=scores.__getitem__, default="\t")
    return best if scores.get(best) else "\t"


def read(source: Source) -> RawTable:
    path, name, options, keep_empty, *_ = source
    notes: list[str] = []
    with closing(text_blocks(path, name, options.encoding, notes)) as start:
        head, whole = next(start)
    separator = _find_separator(head, options)
    records = _checked_records(head, separator, 1, name, notes)[1 if _DECLARED.match(head) else 0 :]
    layout = find_layout(records, name, "line", options.header_row, notes, keep_empty)
    first = layout.data(records, whole)
    is_wide = len(layout.names) > MAX_COLUMNS
    sample = {column: [cells[j].strip() for _, cells in first] for j, column in enumerate(layout.names[:MAX_COLUMNS])}
    position = {column: j for j, column in enumerate(layout.names)}

    def lines(rows: Sequence[Record]) -> np.ndarray:
        return np.array([line for line, _ in rows], dtype=np.intp)

    def piece(rows: Sequence[Record], wanted: Sequence[str]) -> Piece:
        cells = [cells for _, cells in rows]
        return Piece(lines(rows), {column: Words.of(map(itemgetter(position[column]), cells)) for column in wanted})

    def blocks(parse: Callable[[str, int], Piece | None] | None) -> Iterator[Piece | list[Record]]:
        yield first
        if whole:
            return
        texts = text_blocks(path, name, options.encoding, notes)
        line = 1 + next(texts)[0].count("\n")
        for text, last in texts:
            regular = None if last or parse is None else parse(text, line)
            yield regular or layout.data(_checked_records(text, separator, line, name, notes), last)
            line += len(regular.rows) if regular else text.count("\n")

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        parse = None
        if wanted and not (whole or is_wide):
            from mpibvs.data.tables.formats.arrow_csv import RegularBlocks

            parse = RegularBlocks(separator, sample, wanted, verbatim, options).parse
        return (block if isinstance(block, Piece) else piece(block, wanted) for block in blocks(parse))

    def tiles(places: np.ndarray) -> Iterator[Tile]:
        run = len(places) == places[-1] - places[0] + 1
        take = itemgetter(slice(places[0], places[-1] + 1)) if run else itemgetter(*places.tolist())
        for rows in blocks(None):
            assert not isinstance(rows, Piece)
            yield Tile(0, lines(rows), [take(cells) for _, cells in rows])

    return RawTable(name, layout.names, pieces, "line", False, separator, sample, layout.unnamed, notes, tiles=tiles)
