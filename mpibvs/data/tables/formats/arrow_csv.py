"""The fast way through a long text file: Arrow parses each block that has one clean row on every line."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import csv

from mpibvs.data.tables.options import ReadOptions, as_words, decimal_mark
from mpibvs.data.tables.spellings import GAPS, NUMERIC_GAPS, decimal_shown
from mpibvs.data.tables.table import Cells, Piece, Words, tidy

RETRIES = 4  # each reads as text one more column that turns out to have words in it

_FAILED_COLUMN = re.compile(r"In CSV column #([0-9]+)")
_COMMENT = re.compile(r"^#(?!N/A)", re.MULTILINE)


class RegularBlocks:
    """Arrow parses a column's numbers only where the start of the file shows them plain and leaves no doubt about
    the decimal mark. Any other column comes back as text, for the rules that apply to every other source.
    """

    def __init__(
        self,
        separator: str,
        sample: Mapping[str, Sequence[str]],
        wanted: Sequence[str],
        verbatim: Collection[str],
        options: ReadOptions,
    ) -> None:
        self.separator, self.names = separator, list(sample)
        given = decimal_mark(options)
        shown = {given} if given else {decimal_shown(cells) for cells in sample.values()} - {None}
        decimal = "," if shown == {","} and separator != "," else "."
        settled = shown == {decimal} or (not shown and separator == ",")
        plain = re.compile(rf"[+-]?[0-9]*[{decimal}]?[0-9]+(?:[eE][+-]?[0-9]+)?" if settled else r"-?[0-9]+")
        gaps = set(GAPS) | set(as_words(options.missing))
        self.types = dict.fromkeys(wanted, pa.string())
        for name in wanted:
            cells = set(sample[name]) - gaps
            words = {cell for cell in cells if not plain.fullmatch(cell)}
            if name not in verbatim and (
                not words or (words < cells and set(map(str.casefold, words)) <= NUMERIC_GAPS)
            ):
                self.types[name] = pa.float64() if settled else pa.int64()
                gaps |= words
        self.convert = csv.ConvertOptions(
            column_types=self.types,
            include_columns=list(wanted),
            null_values=sorted(gaps - set(as_words(options.not_missing))),
            decimal_point=decimal,
        )

    def parse(self, text: str, first_line: int) -> Piece | None:
        """The block's rows, or None if it has anything that calls for a closer look."""
        table = self._table(text)
        if table is None:
            return None
        columns: dict[str, Cells] = {}
        empty = np.ones(table.num_rows, dtype=bool)
        for name, column in zip(self.types, table.columns, strict=True):
            if column.type != pa.string():
                columns[name] = values = np.asarray(column.to_numpy(), dtype=float)
                empty &= np.isnan(values)
                continue
            encoded = column.combine_chunks().dictionary_encode()
            words = Words(encoded.indices.to_numpy(), [tidy(label) for label in encoded.dictionary.to_pylist()])
            if name in words.labels:
                return None  # the header again
            columns[name] = words
            empty &= np.array([not label for label in words.labels])[words.codes]
        return None if empty.any() else Piece(np.arange(first_line, first_line + table.num_rows), columns)

    def _table(self, text: str) -> pa.Table | None:
        if "#" in text and _COMMENT.search(text):
            return None
        if pa.int64() in self.types.values() and ("0x" in text or "0X" in text):
            return None  # Arrow would take a code such as 0x10 for a whole number
        if self.separator == " ":
            if not text.isascii() or ('"' in text and re.search(r"\\|  |\t", text)):
                return None  # closing up the spaces might alter a cell
            text = "".join(" ".join(line.split()) + "\n" for line in text.removesuffix("\n").split("\n"))
        elif '"' in text and ' "' in text:
            return None  # Arrow keeps quotation marks that follow a space
        data = text.encode()
        n_lines = np.count_nonzero(np.frombuffer(data, dtype=np.uint8) == ord("\n"))
        # Small batches keep Arrow's working memory down, but each must hold many whole lines.
        batch_bytes = min(len(data) + 1, max(2**18, 200 * len(data) // max(1, int(n_lines))))
        self.convert.column_types = types = dict(self.types)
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
                if not (failed := _FAILED_COLUMN.match(str(error))):
                    return None
                types[self.names[int(failed[1])]] = pa.string()
                self.convert.column_types = types
            else:
                return table if table.num_rows == n_lines else None
        return None
