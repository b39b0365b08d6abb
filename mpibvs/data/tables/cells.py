"""Raw cells to numbers or levels, under the conventions of their file.

A file format gives a `RawTable`, whose pieces (runs of rows) hold each column as floats or as `Words`: distinct labels,
and a code for each row. `CellReader` settles what the labels mean: which of them spell a missing value, and whether the
decimal mark is a point or a comma. It refuses to guess where a wrong guess would change a number a thousandfold. Every
later pass over the table goes through it.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Literal

import numpy as np

from mpibvs.data.tables.options import ReadOptions, as_words, decimal_mark
from mpibvs.data.tables.spellings import (
    MISSING_AMONG_NUMBERS,
    MISSING_WORDS,
    TRUTH,
    decimal_shown,
    doubtful_mark,
    is_number,
    number_label,
    parse_number,
)
from mpibvs.data.tables.table import Cells, NumberText, Piece, RawTable, Words, room
from mpibvs.errors import ErrorCode, InputError, quoted
from mpibvs.notes import Note, NoteCode

Kind = Literal["number", "logical", "text"]
Columns = dict[str, np.ndarray]  # floats with NaN for a missing value; or, for text, objects with "" for one

CACHE_CELLS = 4_000_000  # a table this small is parsed once, however many passes it takes
_TEXT_CELL_COST = 8  # a cell of text takes about this many times the memory of a number
_LARGEST_SINGLE_CODE = 1e6  # beyond about this, single precision keeps hardly any fraction
_LONGEST_WORD = 60  # characters that a message quotes of a cell

_PLAIN = re.compile(r"[0-9eE+\-.]*")
_CENSORED = re.compile(r"[<>\N{LESS-THAN OR EQUAL TO}\N{GREATER-THAN OR EQUAL TO}]=? *(-?[.,]?[0-9]|L?LO[DQ])")


def is_missing(values: np.ndarray) -> np.ndarray:
    """Which entries of one of the `Columns` are missing values."""
    return values == "" if values.dtype == object else np.isnan(values)


def _missing_numbers(words: Collection[str], decimal: str | None) -> list[float]:
    """The numbers among the user's spellings of a missing value, such as -999."""
    parsed = (parse_number(word, decimal or decimal_shown([word]) or ".") for word in words)
    numbers = [number for number in parsed if number is not None]
    # Stata and Parquet often hold -999.9 in single precision.
    singles = [float(np.float32(number)) for number in numbers if number % 1 and abs(number) < _LARGEST_SINGLE_CODE]
    return numbers + singles


class CellReader:
    """Reads the columns of one table, and adds what it had to assume to the table's notes."""

    def __init__(self, table: RawTable, options: ReadOptions) -> None:
        self.table = table
        self.given_decimal = decimal_mark(options)
        self.given_missing = as_words(options.missing)
        self.not_missing = set(as_words(options.not_missing))
        self.missing_words = (MISSING_WORDS | set(self.given_missing)) - (self.not_missing - {""})
        self.missing_numbers = _missing_numbers(self.given_missing, self.given_decimal)
        self.zero_is_missing: set[str] = set()  # columns in which 0 is a missing value, as in PLINK's phenotypes
        self._shown = {name: decimal_shown(cells) for name, cells in table.sample.items()}  # each one's decimal mark
        self._marks_shown = set(self._shown.values()) - {None}
        self._cache: list[Piece] | None = None
        self.totals_row: int | None = None  # the last row, once it is known to be no data

    def pieces(self, wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        """One pass over the wanted columns, without a row of totals. Those in `verbatim` keep their text."""
        for piece in self._all_pieces(wanted, verbatim):
            if piece.rows[-1] != self.totals_row:
                yield piece
            elif len(piece.rows) > 1:
                yield piece.without_last()

    def _all_pieces(self, wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        if self._cache is not None and all(self._serves(piece, wanted, verbatim) for piece in self._cache):
            yield from self._cache
            return
        kept: list[Piece] = []
        n_cells = 0
        most = CACHE_CELLS * room(len(wanted))
        for piece in self.table.pieces(wanted, verbatim):
            if len(piece.rows):
                n_labels = sum(len(cells.labels) for cells in piece.columns.values() if isinstance(cells, Words))
                n_cells += len(piece.rows) * len(wanted) + _TEXT_CELL_COST * n_labels
                kept = [*kept, piece] if n_cells <= most else []
                yield piece
        self._cache = kept if n_cells <= most else None

    def _serves(self, piece: Piece, wanted: Sequence[str], verbatim: Collection[str]) -> bool:
        """Whether a cached piece has the wanted columns, with their text where that is asked for."""
        if not all(name in piece.columns for name in wanted):
            return False
        return self.table.typed or all(isinstance(piece.columns[name], Words) for name in verbatim)

    def typed(self, kinds: Mapping[str, Kind]) -> Iterator[tuple[np.ndarray, Columns]]:
        """The row numbers and the columns of each piece. A word in a column of numbers is an error."""
        for piece in self.pieces(list(kinds), {name for name, kind in kinds.items() if kind == "text"}):
            yield piece.rows, self._typed_columns(kinds, piece)

    def _typed_columns(self, kinds: Mapping[str, Kind], piece: Piece) -> Columns:
        return {
            name: self.text(piece.columns[name]) if kind == "text" else self._only_numbers(name, kind, piece)
            for name, kind in kinds.items()
        }

    def text(self, cells: Cells) -> np.ndarray:
        """Each row's level, with "" for a missing value."""
        if isinstance(cells, Words):
            return np.array(self.levels(cells), dtype=object)[cells.codes]
        values, codes = np.unique(self._without_missing_numbers(cells), return_inverse=True)
        return np.array(["" if np.isnan(v) else number_label(v) for v in values.tolist()], dtype=object)[codes]

    def levels(self, cells: Words) -> list[str]:
        """The labels, with "" for each that spells a missing value."""
        missing_words = self.missing_words - MISSING_WORDS if cells.declared else self.missing_words
        return ["" if label in missing_words else label for label in cells.labels]

    def numbers(self, name: str, piece: Piece) -> tuple[np.ndarray, np.ndarray | None]:
        """The column's numbers, NaN elsewhere, and which rows hold a word, if any does."""
        values, words = self._numbers(name, piece)
        if name in self.zero_is_missing:
            values = np.where(values == 0, np.nan, values)
        return values, words

    def _numbers(self, name: str, piece: Piece) -> tuple[np.ndarray, np.ndarray | None]:
        cells = piece.columns[name]
        if not isinstance(cells, Words):
            if self.table.is_genotype(name):  # --missing is meant for the phenotypes
                return cells, None
            return self._without_missing_numbers(cells), None
        if cells.numbers is not None:
            return self._without_missing_numbers(cells.numbers[cells.codes]), None
        labels = ["" if label in self.missing_words else label for label in cells.labels]
        written = labels
        if self.table.typed:  # a true number says nothing of how the text around it is written
            written = ["" if isinstance(label, NumberText) else label for label in labels]
        decimal = self._decimal(name, written, cells, piece)
        joined = "".join(labels)
        if "%" in joined and any(label.endswith("%") and is_number(label) for label in labels):
            self.table.notes.append(
                Note(NoteCode.CODING, f"Percentages in '{name}' are read as fractions: 5% is 0.05.")
            )
        if _PLAIN.fullmatch(joined) and (decimal == "." or "." not in joined):
            try:
                return self._without_missing_numbers(np.array([float(x or "nan") for x in labels]))[cells.codes], None
            except ValueError:
                pass  # such as the date 2024-01-31
        parsed = [self._parse(label, decimal) for label in labels]
        words = np.array([value is None for value in parsed])[cells.codes]
        values = self._without_missing_numbers(np.array(parsed, dtype=float))[cells.codes]
        return values, words if words.any() else None

    @property
    def usual_decimal(self) -> str:
        """The decimal mark of the table as a whole."""
        return self.given_decimal or ("," if self._marks_shown == {","} else ".")

    def plain_number(self, cell: str) -> float:
        """A cell's number: NaN if it is missing, and infinity if it needs a look at its whole column."""
        cell = cell.strip()
        decimal = self.usual_decimal
        if cell in self.missing_words or (cell.casefold() in MISSING_AMONG_NUMBERS and cell not in self.not_missing):
            return np.nan
        is_plain = _PLAIN.fullmatch(cell.replace(decimal, "")) and (decimal == "." or "." not in cell)
        value = parse_number(cell, decimal) if is_plain else None
        return np.inf if value is None else value

    def _parse(self, label: str, decimal: str) -> float | None:
        if label.casefold() in MISSING_AMONG_NUMBERS and label not in self.not_missing:
            return np.nan
        return float(label) if isinstance(label, NumberText) else parse_number(label, decimal)

    def _without_missing_numbers(self, values: np.ndarray) -> np.ndarray:
        return np.where(np.isin(values, self.missing_numbers), np.nan, values) if self.missing_numbers else values

    def _decimal(self, name: str, labels: Sequence[str], cells: Words, piece: Piece) -> str:
        """The decimal mark that the user gives, or that the column shows, or that the other columns agree on."""
        if self.given_decimal:
            return self.given_decimal
        shown = self._shown.get(name) or decimal_shown(labels)
        self._shown[name] = shown
        if shown is None and len(self._marks_shown) == 1:
            (shown,) = self._marks_shown
        text = "".join(labels)
        if shown == "," and "," in text and self.table.separator in (",", None):
            self.table.notes.append(
                Note(NoteCode.READING, f"Commas in the numbers of {self.table.name} are read as decimal marks.")
            )
        # Only a mark that might part thousands needs thought.
        for mark in {".": ",", ",": ".", None: ",."}[shown]:
            if mark not in text:
                continue
            label = next((label for label in labels if doubtful_mark(label) == mark), None)
            if label is None:
                continue
            if shown is not None and self._marks_shown <= {shown}:
                self.table.notes.append(
                    Note(
                        NoteCode.READING, f"'{mark}' in the numbers of {self.table.name} is read as parting thousands."
                    )
                )
            elif shown is None and mark == "." and not self._points_may_group(labels):
                self._shown[name] = "."
            else:
                row = piece.rows[np.argmax(cells.codes == labels.index(label))]
                raise self._doubtful_mark_error(name, row, label, mark)
        return shown or "."

    def _doubtful_mark_error(self, name: str, row: int, label: str, mark: str) -> InputError:
        cure = f"Give --decimal '{mark}' or --thousands '{mark}'."
        if len(self._marks_shown) > 1:  # either flag would spoil the columns that have the other mark
            cure = "Its columns use both marks, so no flag settles it. Write every number with the same one."
        return InputError(
            f"'{label}' in column '{name}', {self.table.place(row)}, may have a decimal mark or a thousands "
            f"separator, and the table does not tell which. {cure}",
            code=ErrorCode.TABLE,
        )

    def _points_may_group(self, labels: Sequence[str]) -> bool:
        """Whether 1.234 is in doubt. A writer that pads 5.480 with a zero would not write 850 without decimals."""
        if self.table.separator == ";" or "," in self._marks_shown:
            return True
        padded = any("." in label and label.endswith("0") for label in labels)
        return padded and any(label.isdecimal() and len(label) == 3 for label in labels)

    def _only_numbers(self, name: str, kind: Kind, piece: Piece) -> np.ndarray:
        """A column that may hold no words, except those for true and false if it is logical."""
        values, words = self.numbers(name, piece)
        cells = piece.columns[name]
        if words is None or not isinstance(cells, Words):
            return values
        if kind == "logical":
            truths = np.array([TRUTH.get(label.casefold(), np.nan) for label in cells.labels])[cells.codes]
            values = np.where(words, truths, values)
            words = words & np.isnan(truths)
        if words.any():
            first = np.argmax(words)
            raise InputError(
                self.word_message(name, piece.rows[first], cells.labels[cells.codes[first]]), code=ErrorCode.VALUE
            )
        return values

    def word_message(self, name: str, row: int, word: str) -> str:
        """What to say of a word in a column of numbers, with the cure that suits the word."""
        place = f"Column '{name}' holds numbers, but {self.table.place(row)} has '{word[:_LONGEST_WORD]}'."
        if decimal_shown([word]):
            return f"{place} Write every number with the same decimal mark, and name it with --decimal."
        if _CENSORED.match(word):
            return (
                f"{place} That is a limit, and no flag reads it as one. Write a number for it, since dropping the "
                "rows beyond a limit can bias the answer."
            )
        # --missing parts its list at commas, and a leading hyphen would make a flag of it.
        if "," in word or word.startswith("-") or len(word) > _LONGEST_WORD or not word.isprintable():
            return f"{place} Correct the cell, or empty it if it marks a missing value."
        words = ",".join([*self.given_missing, word])
        return f"{place} Correct the cell, or give --missing {quoted(words)} if it marks a missing value."
