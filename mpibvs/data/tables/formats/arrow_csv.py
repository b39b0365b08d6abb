"""The fast way through a long text file: Arrow parses each block that has one clean row on every line.

`delimited` offers each block of lines from the middle of a file to `RegularBlocks.parse`. Wherever Arrow might read it
otherwise than Python's csv module and our own rules would, the answer is None and the block is read the slow way. So
the result never depends on which of the two read a line.
"""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from mpibvs.data.tables.options import ReadOptions, as_words, decimal_mark
from mpibvs.data.tables.spellings import MISSING_AMONG_NUMBERS, MISSING_WORDS, decimal_shown
from mpibvs.data.tables.table import Cells, Piece, Words, tidy

RETRIES = 4  # each reads as text one more column that turns out to have words in it
# Small batches keep Arrow's working memory down, but each must hold many whole lines. Both are round choices.
_SMALLEST_BATCH_BYTES = 2**18
_LINES_A_BATCH = 200

_FAILED_COLUMN = re.compile(r"In CSV column #([0-9]+)")
_COMMENT = re.compile(r"^#(?!N/A)", re.MULTILINE)


class RegularBlocks:
    """A parser of the wanted columns, set up from `sample`, each column's cells at the start of the file.

    Arrow parses a column's numbers only where those cells are plain and leave no doubt about the decimal mark. Any
    other column comes back as text, for the rules that apply to every other source.
    """

    def __init__(
        self,
        separator: str,
        sample: Mapping[str, Sequence[str]],
        wanted: Sequence[str],
        verbatim: Collection[str],
        options: ReadOptions,
    ) -> None:
        self.separator = separator
        self.names = list(sample)
        given = decimal_mark(options)
        shown = {given} if given else {decimal_shown(cells) for cells in sample.values()} - {None}
        decimal = "," if shown == {","} and separator != "," else "."
        mark_is_settled = shown == {decimal} or (not shown and separator == ",")
        if mark_is_settled:
            plain = re.compile(rf"[+-]?[0-9]*[{decimal}]?[0-9]+(?:[eE][+-]?[0-9]+)?")
            number_type = pa.float64()
        else:  # a later cell with a mark then fails, and its column is read as text
            plain = re.compile(r"-?[0-9]+")
            number_type = pa.int64()
        missing = set(MISSING_WORDS) | set(as_words(options.missing))
        self.types = dict.fromkeys(wanted, pa.string())
        for name in wanted:
            if name in verbatim:
                continue
            cells = set(sample[name]) - missing
            words = {cell for cell in cells if not plain.fullmatch(cell)}
            words_are_missing = words < cells and set(map(str.casefold, words)) <= MISSING_AMONG_NUMBERS
            if not words or words_are_missing:
                self.types[name] = number_type
                missing |= words
        self.convert = csv.ConvertOptions(
            column_types=self.types,
            include_columns=list(wanted),
            null_values=sorted(missing - set(as_words(options.not_missing))),
            decimal_point=decimal,
        )

    def parse(self, text: str, first_line: int) -> Piece | None:
        """The block's rows, or None if it has anything that calls for a closer look."""
        prepared = self._prepared(text)
        table = None if prepared is None else self._table(prepared)
        if table is None:
            return None
        columns: dict[str, Cells] = {}
        empty = np.ones(table.num_rows, dtype=bool)
        for name, column in zip(self.types, table.columns, strict=True):
            if column.type != pa.string():
                values = np.asarray(column.to_numpy(), dtype=float)
                columns[name] = values
                empty &= np.isnan(values)
                continue
            encoded = column.combine_chunks().dictionary_encode()
            words = Words(encoded.indices.to_numpy(), [tidy(label) for label in encoded.dictionary.to_pylist()])
            if name in words.labels:
                return None  # the header again
            columns[name] = words
            empty &= np.array([not label for label in words.labels])[words.codes]
        if empty.any():
            return None  # it may be a blank line, which is no row
        return Piece(np.arange(first_line, first_line + table.num_rows), columns)

    def _prepared(self, text: str) -> str | None:
        """The block as Arrow can take it, or None if Arrow might misread it."""
        if "#" in text and _COMMENT.search(text):
            return None
        if pa.int64() in self.types.values() and ("0x" in text or "0X" in text):
            return None  # Arrow would take a code such as 0x10 for a whole number
        if self.separator == " ":
            if not text.isascii() or ('"' in text and re.search(r"\\|  |\t", text)):
                return None  # closing up the spaces might alter a cell
            return "".join(" ".join(line.split()) + "\n" for line in text.removesuffix("\n").split("\n"))
        if '"' in text and ' "' in text:
            return None  # Arrow keeps quotation marks that follow a space
        return text

    def _table(self, text: str) -> pa.Table | None:
        """Arrow's table, if it has one row for each line."""
        data = text.encode()
        n_lines = np.count_nonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n"))
        batch_bytes = max(_SMALLEST_BATCH_BYTES, _LINES_A_BATCH * len(data) // max(1, int(n_lines)))
        batch_bytes = min(len(data) + 1, batch_bytes)
        types = dict(self.types)
        self.convert.column_types = types
        for _ in range(RETRIES):
            try:
                table = csv.read_csv(
                    pa.py_buffer(data),
                    csv.ReadOptions(column_names=self.names, use_threads=False, block_size=batch_bytes),
                    csv.ParseOptions(
                        delimiter=self.separator, ignore_empty_lines=False, newlines_in_values='"' in text
                    ),
                    self.convert,
                )
            except ValueError as error:
                failed = _FAILED_COLUMN.match(str(error))
                if not failed:
                    return None
                types[self.names[int(failed[1])]] = pa.string()
                self.convert.column_types = types
            else:
                return table if table.num_rows == n_lines else None
        return None
