"""Where the table lies among the rows of a text file or a worksheet: its header, and the rows that are not data.

Files made by hand have titles above the header, comments, repeated headers, and totals or remarks at the foot.
`find_layout` looks at the first records (a record is a line's number and its cells) and finds the header. `Layout.data`
then sifts each block of records. The rules are heuristics, so a note tells of what they skip.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import median_low

from mpibvs.data.tables.spellings import DATE, MISSING_AMONG_NUMBERS, is_number
from mpibvs.data.tables.table import name_columns, tidy
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

Record = tuple[int, list[str]]  # a line's number and its cells

# "Total (n=40)" and "Sum of all" are labels, but "Total Recall" is a name.
_QUALIFIER = r"\.?(\s*[:(\[=*].*|,? (of|for|all|over|n ?=|[-0-9]).*)?"
_SUMMARY = re.compile(
    rf"((grand|overall|column|sub)[ -]?)?(total(s|e|es)?|sums?|summe|gesamt|averages?|avg|means?){_QUALIFIER}", re.I
)
# These are also names and places, so they count only under a row with one of the labels above.
_STATISTIC = re.compile(
    r"(s\.?[de]|sem|st(d|andard)?[. ]*(dev(iation)?|err(or)?)?|var(iance)?|median|(min|max)(imum)?|count|n)"
    + _QUALIFIER,
    re.I,
)
PROSE = re.compile(r"#[^\W\d_]+:? .*[^\W\d_]{2}")  # two words or more, straight after the #

# These are round guesses.
_HEADER_SEARCH = 200  # records among which the header is looked for
_LAST_RECORDS = 5  # those that show whether the table holds numbers
_TYPICAL_ROWS = 20  # rows of data with which a possible comment is compared
_MANY_ROW_NAMES = 30  # more distinct whole numbers than this are row names even if they are out of order
_LONGEST_LABEL = 40  # characters that a note quotes of a footer


def n_filled(cells: Iterable[str]) -> int:
    """The number of cells that are not blank."""
    return sum(map(bool, map(str.strip, cells)))


def is_comment(cells: Sequence[str]) -> bool:
    """Whether a line starts with a # that stands alone or is doubled."""
    return bool(cells) and cells[0].startswith("#") and cells[0][1:2] in ("", " ", "#")


def _n_numbers(cells: Iterable[str]) -> int:
    return sum(is_number(tidy(cell)) for cell in cells)


def _is_word(cell: str) -> bool:
    """Whether a tidied cell is neither a number nor a missing value."""
    return cell.casefold() not in MISSING_AMONG_NUMBERS and not is_number(cell)


def _is_prose(cells: Sequence[str]) -> bool:
    """Whether a line that starts with # and no space may be a comment, and not a row that starts with #N/A or #1."""
    starts = bool(cells) and cells[0].startswith("#") and cells[0].casefold() not in MISSING_AMONG_NUMBERS
    return starts and 2 * _n_numbers(cells[1:]) < max(len(cells) - 1, 1)


def comment_lines(records: Sequence[Record]) -> set[int]:
    """With no space after the #, a line is surely a comment only above the table."""
    leading = list(takewhile(lambda record: is_comment(record[1]) or _is_prose(record[1]), records))
    comments = {line for line, cells in records if is_comment(cells)}
    return comments | {line for line, _ in leading if len(leading) < len(records)}


def usual_width(records: Sequence[Record]) -> int:
    """The commonest number of cells; of equally common ones, the latest, as titles come first."""
    widths = Counter(len(cells) for _, cells in reversed(records))
    return widths.most_common(1)[0][0]


def _find_header(records: Sequence[Record]) -> Record:
    """The first row with the most words, among the wide rows that come before the numbers start.

    A title may be as wide as the header, and then loses to it if an empty line parts them.
    """
    comments = comment_lines(records)
    width = usual_width([record for record in records if record[0] not in comments] or records)
    usual_filled = median_low(n_filled(cells) for _, cells in records[len(records) // 2 :][:_HEADER_SEARCH])
    has_numbers = any(is_number(tidy(cell)) for _, cells in records[-_LAST_RECORDS:] for cell in cells[1:])
    best = None
    best_score = -1.0
    for record in records[:_HEADER_SEARCH]:
        line = record[0]
        cells = list(map(tidy, record[1]))
        filled = n_filled(cells)
        is_sparse = 2 * filled <= usual_filled
        names_one_column = usual_filled == 2 and len(cells) == 2 and not cells[0]  # beside the row names
        if line in comments or (is_sparse and not names_one_column):
            continue
        holds_number = any(map(is_number, cells))
        if best is not None and filled >= usual_filled and holds_number:
            break
        # The first cell does not count: above row names it is empty or absent.
        named = cells if len(cells) == width - 1 else cells[1:width]
        score: float = sum(map(_is_word, named))
        if has_numbers and len(cells) < width:  # a title with a comma in it loses a tie
            score -= 0.5
        set_apart = has_numbers and best is not None and line > best[0] + 1 and not holds_number
        wins_tie = score == best_score and set_apart and records[records.index(record) - 1] is best
        if score > best_score or wins_tie:
            best = record
            best_score = score
    best = best or records[0]
    above = records[: records.index(best)]
    if above and above[-1][0] in comments and _n_numbers(best[1]):
        return _header_in_comment(above[-1], width) or best
    return best


def _header_in_comment(comment: Record, width: int) -> Record | None:
    """The names in a comment that has one for each column, as numpy.savetxt writes them."""
    line, cells = comment
    if len(cells) == width + 1 and cells[0] == "#":
        return line, cells[1:]
    if len(cells) != width:
        return None
    if is_comment(cells):
        return line, [cells[0].lstrip("# ") or "#", *cells[1:]]
    return comment


def _is_data(header: Sequence[str]) -> bool:
    """Whether what should be the names is a row of numbers or dates."""
    cells = [cell for cell in map(tidy, header) if cell.casefold() not in MISSING_AMONG_NUMBERS]
    counting = cells == [str(j) for j in range(len(cells))]  # the names that pandas gives
    return bool(cells) and not counting and all(is_number(cell) or DATE.fullmatch(cell) for cell in cells)


def _has_row_names(header: Sequence[str], body: Sequence[Record]) -> bool:
    """Whether each row starts with a name that has no header above it, as R's write.table leaves it."""
    if not body or any(len(cells) != len(header) + 1 for _, cells in body):
        return False
    firsts = [cells[0].strip() for _, cells in body]
    if len(set(firsts)) < len(firsts) or not any(cells[-1].strip() for _, cells in body):
        return False
    if all(first.isdecimal() for first in firsts):
        return firsts == sorted(firsts, key=lambda first: (len(first), first)) or len(firsts) > _MANY_ROW_NAMES
    return not any(map(is_number, firsts))


@dataclass
class Layout:
    """What the start of a file shows of its table, by which the rest is read."""

    source: str  # the file, as messages call it
    unit: str  # "line" in a text file, and "row" in a worksheet
    header_line: int
    header: list[str]  # as written, to know it when it comes again
    names: list[str]  # distinct, and none empty
    unnamed: frozenset[str]  # the names that were made up
    notes: list[Note]
    keep_empty: bool  # in rows to predict, an empty one keeps its place as a row of missing values
    sample: Sequence[Record]  # the first records under the header

    def data(self, records: Sequence[Record], last: bool) -> list[Record]:
        """The records that hold data, each with one cell a column. `last` says that they end the table."""
        width = len(self.names)
        records = [record for record in records if record[0] > self.header_line]
        if last:
            self._drop_footer(records)
        first_name = self.header[0]
        kept = []
        for line, cells in records:
            start = cells[0].strip() if cells else ""
            if not start and not n_filled(cells):
                if self.keep_empty and (len(cells) >= width or width == 1):
                    kept.append((line, [""] * width))
            elif (start == first_name or not start.isascii()) and self._is_header(cells):
                self.notes.append(
                    Note(
                        NoteCode.READING, f"The header is repeated further down {self.source}; those lines are skipped."
                    )
                )
            elif start[:1] == "#" and self._is_comment(cells):
                self.notes.append(
                    Note(NoteCode.READING, f"Lines of {self.source} that start with # are skipped as comments.")
                )
            else:
                kept.append((line, cells if len(cells) == width else self._fit(line, cells)))
        return kept

    def _is_comment(self, cells: Sequence[str]) -> bool:
        """Whether a line under the header that starts with # is a comment, and not a row."""
        width = len(self.names)
        if PROSE.match(" ".join(cells)) and self._is_unlike_rows(cells):
            return True
        if not is_comment(cells) and not (_is_prose(cells) and width > 1):
            return False
        usual_numbers = median_low([_n_numbers(row) for _, row in self.sample[:_TYPICAL_ROWS]] or [0])
        n_words = sum(tidy(cell).casefold() not in MISSING_AMONG_NUMBERS for cell in cells) - _n_numbers(cells)
        return len(cells) != width or n_filled(cells) == 1 or n_words > width - usual_numbers / 2

    def _is_unlike_rows(self, cells: Sequence[str]) -> bool:
        """Whether a line differs from the rows in its count of numbers, or by a space in its first cell."""
        typical = self.sample[:_TYPICAL_ROWS]
        rows = [row for _, row in typical if row and not row[0].startswith("#")]
        if 2 * len(rows) <= len(typical):  # in this table, rows start with # too
            return False
        if any(tidy(cell).casefold() in MISSING_AMONG_NUMBERS for cell in cells):
            return False
        spaced = " " in cells[0] and not any(" " in row[0].strip() for row in rows)
        return spaced or all(_n_numbers(row[1:]) != _n_numbers(cells[1:]) for row in rows)

    def _is_header(self, cells: Sequence[str]) -> bool:
        return [tidy(cell) for cell in cells] == self.header and not all(map(is_number, self.header))

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        """A record of the wrong width, cut or padded. Only empty cells may go, and only unnamed ones be added."""
        width = len(self.names)
        needed = max((j + 1 for j, name in enumerate(self.names) if name not in self.unnamed), default=width)
        if n_filled(cells[width:]) or len(cells) < needed:
            raise InputError(
                f"{self.unit.capitalize()} {line} of {self.source} has {len(cells)} cells where the header has "
                f"{width}. Mend that {self.unit} (write NA for a missing value, and quote a cell that holds the "
                "separator), or give --separator or --header-row.",
                code=ErrorCode.TABLE,
            )
        return (cells + [""] * width)[:width]

    def _drop_footer(self, records: list[Record]) -> None:
        """Remove the remarks, totals and empty lines from the end of `records`."""
        while records:
            line, cells = records[-1]
            filled = [tidy(cell) for cell in cells if cell.strip()]
            if filled and not self._is_remark(filled, records) and not self._is_summary(records):
                return
            if filled:
                self.notes.append(self._footer_note(line, filled))
            elif self.keep_empty and cells and self.unit == "line":
                return
            records.pop()

    def _footer_note(self, line: int, filled: Sequence[str]) -> Note:
        label = next((cell for cell in filled if not is_number(cell)), filled[0])
        place = f"{self.unit.capitalize()} {line} of {self.source}"
        return Note(NoteCode.READING, f"{place} ('{label[:_LONGEST_LABEL]}') is skipped as a footer.")

    def _is_remark(self, filled: Sequence[str], records: Sequence[Record]) -> bool:
        """Whether the last record, with these filled cells, is a lone piece of text such as a source."""
        if len(self.names) == 1 or len(filled) > 1 or is_number(filled[0]):
            return False
        return len(records[-1][1]) == 1 or (" " in filled[0] and not self.keep_empty)

    def _is_summary(self, records: Sequence[Record]) -> bool:
        """Whether the last record is a total or a mean, or a further statistic under one."""
        if self.keep_empty:
            return False
        for record in reversed(records):
            if self._has_label(record, _SUMMARY, records):
                return True
            if n_filled(record[1]) and not self._has_label(record, _STATISTIC, records):
                break
        return False

    def _has_label(self, record: Record, label: re.Pattern[str], records: Sequence[Record]) -> bool:
        """Whether a row's only words are such a label. A word that other rows hold too is a level of a factor."""
        line, cells = record
        words = [j for j, cell in enumerate(cells) if _is_word(tidy(cell))]
        if not words or not all(label.fullmatch(tidy(cells[j])) for j in words):
            return False
        others = (other for other_line, other in [*records, *self.sample] if other_line != line)
        return not any(other[j : j + 1] == [cells[j]] for other in others for j in words)


def _given_header(records: Sequence[Record], header_row: int, source: str, unit: str) -> Record:
    """The header that --header-row names. For 0 it is made up."""
    if header_row == 0:
        return 0, [f"x{j + 1}" for j in range(usual_width(records))]
    if not isinstance(header_row, int) or header_row < 0:
        raise InputError(
            f"--header-row must be the number of a {unit}, or 0 for none, not {header_row!r}.", code=ErrorCode.SETTING
        )
    header = dict(records).get(header_row, [])
    if not header:
        raise InputError(
            f"--header-row is {header_row}, but {source} has no names on that {unit}.", code=ErrorCode.SETTING
        )
    return header_row, header


def _no_names_error(records: Sequence[Record], line: int, source: str, unit: str) -> InputError:
    has_title = any(number < line and not is_comment(cells) for number, cells in records)
    first = f"Delete the {unit}s above them and give" if has_title else "Give"
    return InputError(
        f"{source} starts with numbers where the column names should be. {first} --header-row 0 to call the "
        f"columns x1, x2 and so on, or --header-row {line} if these are the names.",
        code=ErrorCode.TABLE,
    )


def find_layout(
    records: Sequence[Record], source: str, unit: str, header_row: int | None, notes: list[Note], keep_empty: bool
) -> Layout:
    """The layout of a table from its first records."""
    records = [record for record in records if n_filled(record[1])]
    if not records:
        raise InputError(f"{source} is empty.", code=ErrorCode.TABLE)
    if header_row is None:
        line, header = _find_header(records)
        if _is_data(header):
            raise _no_names_error(records, line, source, unit)
        if line > records[0][0]:
            notes.append(
                Note(
                    NoteCode.READING,
                    f"The column names are taken from {unit} {line} of {source}; what is above is skipped.",
                )
            )
    else:
        line, header = _given_header(records, header_row, source, unit)
    header = [tidy(cell) for cell in header]
    body = [record for record in records if record[0] > line and not is_comment(record[1])]
    has_row_names = unit == "line" and _has_row_names(header, body)
    names, unnamed = name_columns(["", *header] if has_row_names else header, notes)
    return Layout(source, unit, line, header, names, unnamed, notes, keep_empty, body)
