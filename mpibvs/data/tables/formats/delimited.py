"""CSV, TSV and whitespace tables.

The file comes from `decoding` in blocks of whole lines. The first block shows the separator and, through `layout`, the
header. Python's csv module reads the first and last blocks and any irregular one into records (a line's number and its
cells), so it settles every doubt and knows every line number. The regular blocks of a long file go to Arrow, which is
many times as fast.
"""

import csv
import re
from collections.abc import Callable, Collection, Generator, Iterator, Sequence
from contextlib import closing
from operator import itemgetter

import numpy as np

from mpibvs.data.tables.decoding import text_blocks
from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.layout import PROSE, Record, comment_lines, find_layout, n_filled, usual_width
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.spellings import is_number
from mpibvs.data.tables.table import Cells, Piece, RawTable, Tile, Words
from mpibvs.errors import ErrorCode, InputError
from mpibvs.limits import MAX_COLUMNS
from mpibvs.notes import Note, NoteCode

_SEPARATORS = ["\t", ";", "|", ",", " "]  # the rarer in ordinary text, the earlier
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", "comma": ",", "semicolon": ";"}
_DECLARED = re.compile(r'"?sep=(.)"?[,;]*\n')
_SPACED_CELL = re.compile(r'"((?:[^"\\]|\\.|"")*)"(?![^ \t])|([^ \t]+)')
_END = "\x1e"  # ASCII's record separator, which no table is expected to hold
_LINES_TRIED = 300  # with each separator; a round choice


def _split(text: str, separator: str, first_line: int, name: str, partial: bool = False) -> list[Record]:
    """The records of a block. With `partial`, the text may end within a quotation."""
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
        raise InputError(
            f"Line {line} of {name} opens a quotation mark that is never closed, or has a huge cell.",
            code=ErrorCode.TABLE,
        )
    return records


def _multiline_rows(records: Sequence[Record], separator: str, name: str) -> list[str]:
    """Where a quoted cell spans several lines. It is an error if two lone quotation marks have swallowed rows."""
    places = []
    for line, cells in records:
        n_ends = sum(cell.count("\n") for cell in cells)
        if not n_ends:
            continue
        # The lines as they would be read if the marks round such a cell were ordinary characters.
        unquoted = separator.join(cell if "\n" in cell else cell.replace(separator, "") for cell in cells)
        parts = (part.split(separator) for part in unquoted.split("\n"))
        rows = [row for row in parts if len(row) == len(cells)]
        place = f"lines {line} to {line + n_ends} of {name}"
        if any(sum(is_number(cell.strip()) for cell in column) > 1 for column in zip(*rows, strict=True)):
            raise InputError(
                f"Quotation marks make one row of {place}, which look like separate rows. Remove the marks on those "
                "two lines. If it is one row, take the line ends out of its cell, or save the table as xlsx.",
                code=ErrorCode.TABLE,
            )
        places.append(place)
    return places


def _split_spaced(line: str) -> list[str]:
    if '"' not in line and line.isascii():
        return line.split()
    return [bare or quoted.replace('\\"', '"').replace('""', '"') for quoted, bare in _SPACED_CELL.findall(line)]


def _regularity(lines: str, separator: str) -> float:
    """The fraction of lines that the separator cuts into the usual number of cells."""
    records = [record for record in _split(lines, separator, 1, "", partial=True) if n_filled(record[1])]
    comments = comment_lines(records)
    records = [record for record in records if record[0] not in comments]
    width = usual_width(records) if records else 0
    if width < 2:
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
    """The separator that is given, or that Excel's sep= line declares, or that cuts the lines most evenly."""
    if options.separator is not None:
        separator = _NAMED.get(str(options.separator).lower(), str(options.separator))
        if len(separator) != 1 or separator in '"\r\n':
            raise InputError(
                f"--separator must be one character, 'tab' or 'space', not '{options.separator}'.",
                code=ErrorCode.SETTING,
            )
        return separator
    if declared := _DECLARED.match(head):
        return declared[1]
    skipped = max(0, options.header_row - 1) if isinstance(options.header_row, int) else 0
    start = head.split("\n")[skipped : skipped + _LINES_TRIED]
    without_prose = [line for line in start if not PROSE.match(line)]
    lines = "\n".join(without_prose if any(without_prose) else start)
    scores = {separator: _regularity(lines, separator) for separator in _SEPARATORS if separator in lines}
    best = max(scores, key=scores.__getitem__, default="\t")
    return best if scores.get(best) else "\t"


def _line_numbers(records: Sequence[Record]) -> np.ndarray:
    return np.array([line for line, _ in records], dtype=np.intp)


class _TextFile:
    """The first block is read once and kept. The others are read again on each pass."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self.notes: list[Note] = []
        self.has_multiline_cell = False
        with closing(self._texts()) as texts:
            head, self.is_one_block = next(texts)
        self.separator = _find_separator(head, source.options)
        records = self._records(head, first_line=1)
        if _DECLARED.match(head):
            records = records[1:]
        header_row = source.options.header_row
        self.layout = find_layout(records, source.name, "line", header_row, self.notes, source.keep_empty)
        self.first_rows = self.layout.data(records, self.is_one_block)
        self.position = {column: j for j, column in enumerate(self.layout.names)}
        self.sample = {
            column: [cells[j].strip() for _, cells in self.first_rows]
            for j, column in enumerate(self.layout.names[:MAX_COLUMNS])
        }

    def _texts(self) -> Generator[tuple[str, bool], None, None]:
        return text_blocks(self.source.path, self.source.name, self.source.options.encoding, self.notes)

    def _records(self, text: str, first_line: int) -> list[Record]:
        """The records of a block. The file's first cell of several lines gets a note."""
        records = _split(text, self.separator, first_line, self.source.name)
        if '"' not in text or len(records) == text.removesuffix("\n").count("\n") + 1:
            return records
        places = _multiline_rows(records, self.separator, self.source.name)
        if places and not self.has_multiline_cell:
            self.has_multiline_cell = True
            self.notes.append(
                Note(NoteCode.READING, f"A quoted cell spans {places[0]}. Such lines are read as one row.")
            )
        return records

    def _blocks(self, fast_parse: Callable[[str, int], Piece | None] | None) -> Iterator[Piece | list[Record]]:
        """Each block's data: a piece where `fast_parse` gives one, and otherwise records."""
        yield self.first_rows
        if self.is_one_block:
            return
        texts = self._texts()
        head, _ = next(texts)
        line = 1 + head.count("\n")
        for text, is_last in texts:
            piece = None if is_last or fast_parse is None else fast_parse(text, line)
            if piece is None:
                yield self.layout.data(self._records(text, line), is_last)
                line += text.count("\n")
            else:
                yield piece
                line += len(piece.rows)

    def _piece(self, records: Sequence[Record], wanted: Sequence[str]) -> Piece:
        rows = [cells for _, cells in records]
        columns: dict[str, Cells] = {name: Words.of(map(itemgetter(self.position[name]), rows)) for name in wanted}
        return Piece(_line_numbers(records), columns)

    def pieces(self, wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        fast_parse = None
        is_wide = len(self.layout.names) > MAX_COLUMNS
        if wanted and not self.is_one_block and not is_wide:
            from mpibvs.data.tables.formats.arrow_csv import RegularBlocks

            fast_parse = RegularBlocks(self.separator, self.sample, wanted, verbatim, self.source.options).parse
        for block in self._blocks(fast_parse):
            yield block if isinstance(block, Piece) else self._piece(block, wanted)

    def tiles(self, places: np.ndarray) -> Iterator[Tile]:
        are_neighbours = len(places) == places[-1] - places[0] + 1
        take = itemgetter(slice(places[0], places[-1] + 1)) if are_neighbours else itemgetter(*places.tolist())
        for records in self._blocks(None):
            assert not isinstance(records, Piece)
            yield Tile(0, _line_numbers(records), [take(cells) for _, cells in records])


def read(source: Source) -> RawTable:
    file = _TextFile(source)
    return RawTable(
        source.name,
        file.layout.names,
        file.pieces,
        unit="line",
        typed=False,
        separator=file.separator,
        sample=file.sample,
        unnamed=file.layout.unnamed,
        notes=file.notes,
        tiles=file.tiles,
    )
