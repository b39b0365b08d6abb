"""What every file format is turned into: named columns of numbers or text, a piece of rows at a time.

A `RawTable` holds no data. It knows its columns' names, and reads the source anew on each pass, so memory does not grow
with the rows. A `Piece` is a run of rows, in which each column is an array of floats or `Words`. A `Tile` is a
rectangle of cells, by which the very many columns of a wide table are read faster; it has nothing to do with the tiles
of an enumeration. The cells are still raw: `cells.CellReader` decides what their text means.
"""

import unicodedata
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mpibvs.data.tables.spellings import number_label
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.limits import MAX_COLUMNS, MAX_WIDE
from mpibvs.notes import Note, NoteCode

PIECE_CELLS = 1_000_000  # 8 MB of doubles; a round bound on memory
MAX_TABLE_COLUMNS = MAX_WIDE + MAX_COLUMNS  # the candidates of a wide table, and other columns beside them
_MANY_COLUMNS = 2500  # beyond this, a piece grows with its columns; a round choice
_FEWEST_COLUMNS = 8  # a narrower piece has no more rows than one of this width
_LONGEST_NAME = 60  # characters that a message quotes of a name
_NAMES_OFFERED = 12  # in a message that asks the user to choose one
_ROWS_NEAR_HEADER = 5  # rows in which an unknown name suggests that the header was missed

_INVISIBLE = dict.fromkeys(map(ord, "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"))


def tidy(text: str) -> str:
    """Text without the differences that cannot be seen."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE).replace("\N{NO-BREAK SPACE}", " "))
    return text.strip()


class NumberText(str):
    """A true number among cells of text. Its point is a decimal point, however the text around it is written."""

    @classmethod
    def of(cls, value: float) -> "NumberText":
        return cls(number_label(float(value)))


@dataclass(frozen=True)
class Words:
    """A column of text: row i holds `labels[codes[i]]`. An empty label is a missing value."""

    codes: np.ndarray
    labels: Sequence[str]
    declared: bool = False  # the source calls it a factor, and `labels` are its levels in order
    numbers: np.ndarray | None = None  # [code] the value that has this label, where the source has both

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Words":
        seen: dict[str, int] = {}
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells], dtype=np.intp)
        return cls(codes, [label if isinstance(label, NumberText) else tidy(label) for label in seen])


Cells = np.ndarray | Words  # an array holds floats, with NaN for a missing value


@dataclass(frozen=True)
class Piece:
    """A run of rows of the wanted columns."""

    rows: np.ndarray  # the number by which the user finds each row in the source
    columns: dict[str, Cells]

    def without_last(self) -> "Piece":
        columns: dict[str, Cells] = {
            name: replace(cells, codes=cells.codes[:-1]) if isinstance(cells, Words) else cells[:-1]
            for name, cells in self.columns.items()
        }
        return Piece(self.rows[:-1], columns)


class Tile(NamedTuple):
    """Some rows of neighbouring columns, among those that are wanted."""

    first: int  # the place of its first column among those
    rows: np.ndarray
    values: np.ndarray | list[Sequence[str]]  # [column, row], infinite for what is no number; or the text of each row


class Loci(NamedTuple):
    """What a file of genotypes says of its first columns, and then of its rows."""

    chromosomes: np.ndarray
    positions: np.ndarray
    counted: np.ndarray  # the allele that a genotype counts
    other: np.ndarray
    families: np.ndarray
    samples: np.ndarray


@dataclass
class RawTable:
    """A table that can be read more than once.

    `pieces(wanted, verbatim)` yields the wanted columns. Those also in `verbatim` keep their text, if the source
    has any, even where it looks like numbers.
    """

    name: str  # as messages call it
    names: list[str]
    pieces: Callable[[Sequence[str], Collection[str]], Iterator[Piece]]
    unit: str = "row"  # what `Piece.rows` counts
    typed: bool = True  # whether the source itself tells numbers from text
    separator: str | None = None  # of a text file
    sample: Mapping[str, Sequence[str]] = field(default_factory=dict)  # some text of each column, to find decimal marks
    unnamed: frozenset[str] = frozenset()  # columns whose names were made up
    notes: list[Note] = field(default_factory=list)
    index: frozenset[str] = frozenset()  # columns that name the rows, and are used only if asked for
    unreadable: frozenset[str] = frozenset()  # columns that are in the source and not among `names`
    tiles: Callable[[np.ndarray], Iterator[Tile]] | None = None  # a quicker way to the columns in many places
    side: frozenset[str] = frozenset()  # phenotypes, which are used only if asked for
    loci: Loci | None = None

    def is_genotype(self, name: str) -> bool:
        return self.loci is not None and name not in self.side

    def places(self, names: Collection[str]) -> dict[str, int]:
        """The position of each of these columns, in the table's order."""
        return {name: place for place, name in enumerate(self.names) if name in names}

    def alleles(self, names: Collection[str]) -> dict[str, tuple[str, str]]:
        """The counted one and the other, of those that are genotypes."""
        loci = self.loci
        if loci is None:
            return {}
        places = self.places(set(names) - self.side)
        return {name: (str(loci.counted[place]), str(loci.other[place])) for name, place in places.items()}

    def place(self, row: int) -> str:
        """The words by which the user finds a row in the source."""
        return f"{self.unit} {row} of {self.name}"

    def require(self, names: Iterable[str]) -> None:
        """Refuse a name that is not a column's."""
        known = set(self.names)
        for name in names:
            if name in self.unreadable or name not in known:
                raise self.unknown_column(name)

    def unknown_column(self, name: str) -> InputError:
        """The error for a name that is not among `names`, with what the user may have meant."""
        if name in self.unreadable:
            return InputError(
                f"Column '{name}' of {self.name} holds neither numbers nor text. Convert it first.",
                code=ErrorCode.COLUMN,
            )
        hint = suggestion(name, self.names) or f" Its columns are {listing(self.names, _NAMES_OFFERED)}."
        if any(name in cells[:_ROWS_NEAR_HEADER] for cells in self.sample.values()):
            hint += f" '{name}' is in a cell further down: if the names are there, give --header-row."
        return InputError(f"There is no column '{name}' in {self.name}.{hint}", code=ErrorCode.COLUMN)


def listing(names: Iterable[str], most: int = 6) -> str:
    """Quoted names for a message, cut short if there are many."""
    names = list(names)
    text = ", ".join(f"'{_shortened(name)}'" for name in names[:most])
    if len(names) > most:
        text += f" and {len(names) - most:,} more"
    return text


def _shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 3] + "..."


def choose(parts: Sequence[str], given: str | int | None, what: str, source: str) -> str:
    """The part of a file that --sheet names, or its only one."""
    if given is None and len(parts) == 1:
        return parts[0]
    if given in parts:
        return str(given)
    if not parts:
        raise InputError(f"{source} has no {what}.", code=ErrorCode.TABLE)
    fault = f"has more than one {what}" if given is None else f"has no {what} called '{given}'"
    raise InputError(
        f"{source} {fault}. Give --sheet with one of {listing(parts, _NAMES_OFFERED)}.", code=ErrorCode.TABLE
    )


def check_width(n_columns: int) -> None:
    if n_columns > MAX_TABLE_COLUMNS:
        raise InputError(
            f"The table has {n_columns:,} columns, and the limit is {MAX_WIDE:,} candidates. Observations go in rows, "
            "and variables in columns. If they do, take fewer at a time, such as one chromosome.",
            code=ErrorCode.TOO_LARGE,
        )


def name_columns(header: Sequence[str], notes: list[Note]) -> tuple[list[str], frozenset[str]]:
    """A distinct name for each column, and the names made up for columns that had none."""
    check_width(len(header))
    given = [tidy(cell).replace("\n", " ") for cell in header]
    reserved = set(given)
    if len(reserved) == len(given) and "" not in reserved:
        return given, frozenset()
    names: dict[str, None] = {}
    copies: dict[str, int] = {}
    unnamed = set()
    renamed = []
    for position, cell in enumerate(given, 1):
        stem = cell or f"column{position}"
        name = stem
        while name in names or (name != cell and name in reserved):
            copies[stem] = copies.get(stem, 0) + 1
            name = f"{stem}.{copies[stem]}"
        names[name] = None
        if not cell:
            unnamed.add(name)
        elif name != cell:
            renamed.append(name)
    if renamed:
        notes.append(
            Note(
                NoteCode.READING,
                f"Some column names are repeated. The first keeps its name; the others are {listing(renamed)}.",
            )
        )
    return list(names), frozenset(unnamed)


def room(n_columns: int) -> float:
    """A factor for limits on cells. Each column of a piece has a fixed cost, so thousands of them get more."""
    return min(max(n_columns, _MANY_COLUMNS), MAX_COLUMNS) / _MANY_COLUMNS


def piece_rows(n_columns: int) -> int:
    """The number of rows in a piece of so many columns."""
    return max(1, int(PIECE_CELLS * room(n_columns)) // max(n_columns, _FEWEST_COLUMNS))
