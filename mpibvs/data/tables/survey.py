"""A first pass over a table, to learn what each column holds and whether it can be a candidate.

`survey` reads the table once, a piece (a run of rows) at a time, and keeps a `Profile` of each column. The profile says
whether the column is numeric, logical or a factor; whether it is numbers spoilt by a few words, which is an error; and
whether it is an identifier, a date or a constant, which is left out unless the user names it. A word here is any cell
that is neither a number nor a missing value. The rules are heuristics, and their thresholds are round guesses.
"""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpibvs.data.tables.cells import CellReader, Kind
from mpibvs.data.tables.selection import frequencies_of
from mpibvs.data.tables.spellings import DATE, TRUTH
from mpibvs.data.tables.table import Piece, RawTable, Words, listing
from mpibvs.data.tables.totals import Tally, subtotal_rows, summed_columns
from mpibvs.errors import ErrorCode, InputError, quoted
from mpibvs.limits import MAX_LEVELS
from mpibvs.notes import Note, NoteCode

FEW = 12  # distinct numbers that may still be codes, as in 1, 2, 3+
_ENDS = 30  # columns at each end of a wide table, where identifiers and covariates usually stand
_LABELS_TRIED = 100  # in each piece, to tell whether numbers are stored as text
_RARE_WORDS = 10  # with over this many numbers to each word, the words are taken for mistakes
_EARLIEST_SERIAL_DATE = 20_000  # a spreadsheet counts days from 1900; 20240131 and Unix times are larger still

_ID = re.compile(r"(?i:(.*[ _.-])?id|id[ _.-].*)|.*[a-z]I[Dd]|#?[FI]ID")
_ROW_NUMBER = re.compile(r"(?i:#|index|obs|row([ _.]?(names?|num(ber)?))?|unnamed: 0|__index_level_0__|\.\.\.1)")
_DATE_NAME = re.compile(r"(?i:(.*[ _.-])?(date|datum|fecha|datetime|timestamp))")
_SUBTOTAL = re.compile(r"(?i:sub[ -]?totals?\b.*|zwischensumme.*|.+ total:?|total(:| (of|for) .+))")
_WITH_UNIT = re.compile(r"[<>~≤≥]?\s?[+-]?[0-9][0-9.,]*\s?[^\s0-9]{0,8}")


def factors_flag(names: Sequence[str]) -> str:
    """The flag to type. It must repeat the names that were given, since only the last --factors counts."""
    return "--factors " + quoted(",".join(f"`{name}`" if "," in name else name for name in names))


@dataclass
class Profile:
    """What is known of one column, in memory that does not grow with its length.

    Rows are counted by their frequencies. Row numbers are still told by the table's own rows, since they number those.
    """

    name: str
    forced: bool  # the user calls it a factor
    numeric: bool = False  # a calculation needs its numbers, whatever labels they have
    n_rows: int = 0
    n_numbers: int = 0
    n_words: int = 0
    values: set[float] = field(default_factory=set)  # complete only up to FEW
    words: Counter[str] = field(default_factory=Counter)  # complete only up to MAX_LEVELS
    missing_words: set[str] = field(default_factory=set)  # missing values among numbers, but levels among words
    n_missing_words: int = 0
    starts_with_word: bool = False
    first_word: tuple[int, str] = (0, "")  # its row, and the word
    declared: dict[str, None] = field(default_factory=dict)  # the levels of a factor in the source's own order
    distinct_integers: bool = True
    counts_rows: bool = True  # its numbers are 0, 1, 2, ... or 1, 2, 3, ...
    last: float | None = None  # the latest number, while they count the rows
    from_text: bool = False  # the source holds some of its numbers as text
    tally: Tally = field(default_factory=Tally)

    def add(self, reader: CellReader, piece: Piece) -> None:
        """Take in this column's cells in the next piece."""
        cells = piece.columns[self.name]
        frequencies = frequencies_of(piece)
        if frequencies is None:
            frequencies = np.ones(len(piece.rows))
        is_first_piece = not self.n_rows
        self.n_rows += int(frequencies.sum())
        if self.numeric and isinstance(cells, Words) and cells.numbers is not None:
            cells = cells.numbers[cells.codes]
        if isinstance(cells, Words):
            self.from_text |= any(type(label) is str and label[-1:].isdigit() for label in cells.labels[:_LABELS_TRIED])
            if cells.declared and len(self.declared) <= MAX_LEVELS:
                self.declared |= dict.fromkeys(cells.labels)
            if cells.declared or (len(self.words) > MAX_LEVELS and not self.n_numbers):
                labels = reader.levels(cells)
                labelled = np.array([bool(label) for label in labels])[cells.codes]
                self._add_words(labels, cells.codes[labelled], frequencies[labelled])
                self.tally = Tally()
                return
        values, words = reader.numbers(self.name, piece)
        self.tally.add(values)
        present = ~np.isnan(values)
        self.n_numbers += int(frequencies.sum(where=present))
        self._add_numbers(values if present.all() else values[present])
        if not isinstance(cells, Words):
            return
        if words is not None:
            if not self.n_words:
                first = int(np.argmax(words))
                self.first_word = (int(piece.rows[first]), cells.labels[cells.codes[first]])
                self.starts_with_word = first == 0 and is_first_piece
            self._add_words(cells.labels, cells.codes[words], frequencies[words])
            present |= words
        if not present.all():
            self._add_missing_words(reader.levels(cells), cells.codes[~present], frequencies[~present])

    def _add_missing_words(self, levels: Sequence[str], codes: np.ndarray, frequencies: np.ndarray) -> None:
        """Of the cells that are missing as numbers, count those such as "None" that would be levels of a factor."""
        is_level = np.array([bool(level) for level in levels])[codes]
        self.missing_words.update(levels[code] for code in codes[is_level].tolist())
        self.n_missing_words += int(frequencies[is_level].sum())

    def _add_words(self, labels: Sequence[str], codes: np.ndarray, frequencies: np.ndarray) -> None:
        self.n_words += int(frequencies.sum())
        if len(self.words) <= MAX_LEVELS:
            for label, count in zip(labels, np.bincount(codes, frequencies).tolist(), strict=False):
                if count:
                    self.words[label] += int(count)

    def _add_numbers(self, values: np.ndarray) -> None:
        if not len(values):
            return
        if len(self.values) <= FEW:  # the first values usually settle it, with no need to sort them all
            self.values.update(values[: 2 * FEW].tolist())
        if len(self.values) <= FEW:
            self.values.update(np.unique(values)[: FEW + 1].tolist())
        if self.distinct_integers:
            self.distinct_integers = bool((values == np.rint(values)).all()) and len(np.unique(values)) == len(values)
        if self.counts_rows:
            if self.last is None and values[0] in (0, 1):
                start = values[0]
            else:
                start = (self.last or 0) + 1
            self.counts_rows = self.distinct_integers and np.array_equal(values, start + np.arange(len(values)))
            self.last = float(values[-1])

    @property
    def kind(self) -> Kind:
        if self.declared:
            return "text"
        if self._is_logical:
            return "logical"
        return "text" if self.words else "number"

    @property
    def _is_logical(self) -> bool:
        """Whether it holds only 0, 1 and words for true and false."""
        if self.words and (self.forced or self._none_is_a_level):
            return False
        if not self.values <= {0, 1} or not all(word.casefold() in TRUTH for word in self.words):
            return False
        # N and Y are truth values, but N and F or T and Y are more likely the initials of levels.
        initials = {word.casefold() for word in self.words if len(word) == 1}
        return initials <= {"t", "f"} or initials <= {"y", "n"}

    @property
    def _none_is_a_level(self) -> bool:
        return any(word.casefold() == "none" for word in self.missing_words)

    @property
    def n_present(self) -> int:
        """The number of rows in which it is not missing."""
        return self.n_numbers + self.n_words + (self.n_missing_words if self.kind == "text" else 0)

    @property
    def is_date(self) -> bool:
        dates = sum(count for word, count in self.words.items() if DATE.fullmatch(word))
        return not self.declared and 2 * dates > self.words.total() and self.n_words > self.n_numbers

    @property
    def is_constant(self) -> bool:
        if self.kind == "text":
            return len(self.values) + len(self.words) + len(self.missing_words) == 1
        return len(self.values | {TRUTH[word.casefold()] for word in self.words}) == 1

    @property
    def has_words_among_numbers(self) -> bool:
        """Whether it is a column of numbers with something wrong, rather than codes such as 1, 2, 3+."""
        if self.forced or self.declared or self.kind != "text" or not self.n_numbers:
            return False
        if len(self.values) > FEW:
            return len(self.words) <= FEW or self.n_numbers >= self.n_words
        words_are_rare = _RARE_WORDS * self.n_words < self.n_numbers or min(self.words.values()) == 1
        return self.n_numbers > self.n_words and words_are_rare

    @property
    def has_units(self) -> bool:
        """Whether its many words are all numbers with text attached, such as 12 kg."""
        if self.forced or self.declared or len(self.words) <= FEW:
            return False
        return all(_WITH_UNIT.fullmatch(word) and not DATE.fullmatch(word) for word in self.words)

    @property
    def is_label(self) -> bool:
        """Whether its words name rows rather than groups of rows."""
        if self.kind != "text":
            return False
        return (
            len(self.words) > MAX_LEVELS
            or len(self.words) == self.n_present > 2
            or len(self.words) > max(FEW, self.n_present // 2)
        )

    def check(self, reader: CellReader, factors: Sequence[str] = ()) -> None:
        """Refuse a column that would silently turn into a factor. `factors` are those that the user has named."""
        advice = f" If the column is a factor, give {factors_flag([*factors, self.name])}."
        if self.has_words_among_numbers:
            if self.starts_with_word and self.n_words == 1:
                advice = (
                    f" If that {reader.table.unit} holds units, delete it; if it holds the names, give --header-row."
                )
            raise InputError(reader.word_message(self.name, *self.first_word) + advice, code=ErrorCode.VALUE)
        if self.has_units:
            row, word = self.first_word
            raise InputError(
                f"Column '{self.name}' holds numbers with text attached, such as '{word}' in "
                f"{reader.table.place(row)}. Remove the text.{advice}",
                code=ErrorCode.VALUE,
            )

    def objection(self, unnamed: bool) -> str | None:
        """Why the column makes no candidate unless the user names it, as a key that picks the note; or None."""
        if not self.n_present:
            return "empty"
        if self.forced:
            return None
        if self.is_date:
            return "dates"
        if 2 * self.n_present < self.n_rows:
            return "mostly empty"
        if self.is_constant:
            return "constant"
        if len(self.words) > MAX_LEVELS and not self.n_numbers and max(self.words.values()) > 2:
            return "levels"
        if self._is_identifier(unnamed):
            return "identifier"
        if self.kind == "number" and min(self.values) > _EARLIEST_SERIAL_DATE and _DATE_NAME.fullmatch(self.name):
            return "dates"
        return None

    def _is_identifier(self, unnamed: bool) -> bool:
        called_id = _ID.fullmatch(self.name) is not None
        if self.has_words_among_numbers or self.has_units:
            return called_id or unnamed
        if self.kind != "number":
            return self.is_label
        if self.distinct_integers and (called_id or unnamed or _ROW_NUMBER.fullmatch(self.name)):
            return True
        if self.name == "X":
            return self.counts_rows  # what R's read.csv calls row names
        return called_id and len(self.values) > FEW and all(value.is_integer() for value in self.values)


def doubtful_columns(table: RawTable) -> list[str]:
    """Those of a wide table that may well be no candidates: at either end, or with the name of an identifier."""
    if table.loci:
        return []
    ends = [*table.names[:_ENDS], *table.names[-_ENDS:]]
    named = [name for name in table.names if "id" in name.casefold() and _ID.fullmatch(name)][:_ENDS]
    return list(dict.fromkeys([*ends, *named]))


def _note_subtotals(table: RawTable, profiles: dict[str, Profile], rows: list[int]) -> None:
    labels = [word for profile in profiles.values() for word in profile.words if _SUBTOTAL.fullmatch(word)]
    if rows:
        found = f"{table.unit}s {', '.join(map(str, rows))} hold the sums of those above"
    elif labels:
        found = f"some rows are labelled {listing(labels)}"
    else:
        return
    table.notes.append(
        Note(NoteCode.READING, f"In {table.name}, {found}. They are used as data: delete them if they are subtotals.")
    )


def profile_columns(
    reader: CellReader, wanted: Sequence[str], factors: Collection[str], numeric: Collection[str] = ()
) -> dict[str, Profile]:
    """As `survey`, without the search for rows of totals, which only the whole table can show."""
    profiles = {name: Profile(name, name in factors, name in numeric) for name in wanted}
    for piece in reader.pieces(wanted, [name for name in wanted if name in factors]):
        for profile in profiles.values():
            profile.add(reader, piece)
    return profiles


def survey(
    reader: CellReader, wanted: Sequence[str], factors: Collection[str], numeric: Collection[str] = ()
) -> dict[str, Profile]:
    """The profile of each wanted column. If the last row is surely one of totals, the reader skips it from now on.

    `factors` are the columns that the user calls factors, and `numeric` those whose numbers a calculation needs.
    """
    profiles = {name: Profile(name, name in factors, name in numeric) for name in wanted}
    last_row = 0
    subtotals = []
    for piece in reader.pieces(wanted, [name for name in wanted if name in factors]):
        for profile in profiles.values():
            profile.add(reader, piece)
        if not last_row:
            columns = [reader.numbers(name, piece)[0] for name, profile in profiles.items() if profile.n_numbers]
            subtotals = piece.rows[subtotal_rows(columns)].tolist()
        last_row = int(piece.rows[-1])
    if not any(profile.n_rows for profile in profiles.values()):
        raise InputError(f"There are no rows of data in {reader.table.name}.", code=ErrorCode.TOO_FEW)
    summed, certain = summed_columns({name: profile.tally for name, profile in profiles.items()})
    if summed and reader.totals_row is None:
        finding = f"In {listing(summed)}, {reader.table.place(last_row)} holds the sum of the rows above."
        if certain:
            reader.table.notes.append(Note(NoteCode.READING, f"{finding} It is skipped as a row of totals."))
            reader.totals_row = last_row
            return survey(reader, wanted, factors, numeric)
        reader.table.notes.append(
            Note(NoteCode.READING, f"{finding} It is used as data: delete it if it is a row of totals.")
        )
    _note_subtotals(reader.table, profiles, [row for row in subtotals if row != last_row])
    return profiles
