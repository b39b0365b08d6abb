"""Where the table lies among the rows of a text file or a sheet: its header, and the rows that are not data."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import takewhile
from statistics import median_low

from mpibvs.data.tables.spellings import DATE, NUMERIC_GAPS, is_number
from mpibvs.data.tables.table import name_columns, tidy
from mpibvs.errors import InputError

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
_HEADER_SEARCH = 200


def n_filled(cells: Iterable[str]) -> int:
    return sum(map(bool, map(str.strip, cells)))


def is_comment(cells: Sequence[str]) -> bool:
    return bool(cells) and cells[0].startswith("#") and cells[0][1:2] in ("", " ", "#")


def _n_numbers(cells: Iterable[str]) -> int:
    return sum(is_number(tidy(cell)) for cell in cells)


def _is_prose(cells: Sequence[str]) -> bool:
    """Whether a line that starts with # and no space may be a comment, and not a row that starts with #N/A or #1."""
    starts = bool(cells) and cells[0].startswith("#") and cells[0].casefold() not in NUMERIC_GAPS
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
    usual = median_low(n_filled(cells) for _, cells in records[len(records) // 2 :][:_HEADER_SEARCH])
    numeric = any(is_number(tidy(cell)) for _, cells in records[-5:] for cell in cells[1:])
    best, most = None, -1.0
    for record in records[:_HEADER_SEARCH]:
        cells = list(map(tidy, record[1]))
        filled = n_filled(cells)
        if 2 * filled <= usual and not (usual == 2 and len(cells) == 2 and not cells[0]):
            continue
        if record[0] in comments:
            continue
        if best is not None and filled >= usual and any(map(is_number, cells)):
            break
        # The first cell does not count: above row names it is empty or absent.
        named = cells if len(cells) == width - 1 else cells[1:width]
        words = sum(cell.casefold() not in NUMERIC_GAPS and not is_number(cell) for cell in named)
        score = words - 0.5 * (numeric and len(cells) < width)  # a title with a comma in it loses a tie
        set_apart = numeric and best is not None and record[0] > best[0] + 1 and not any(map(is_number, cells))
        if score > most or (score == most and set_apart and records[records.index(record) - 1] is best):
            best, most = record, score
    best = best or records[0]
    above = records[: records.index(best)]
    if above and above[-1][0] in comments and _n_numbers(best[1]):
        cells = above[-1][1]
        # numpy.savetxt writes the names as a comment.
        if len(cells) == width + 1 and cells[0] == "#":
            return above[-1][0], cells[1:]
        if len(cells) == width:
            return above[-1][0], [cells[0].lstrip("# ") or "#", *cells[1:]] if is_comment(cells) else cells
    return best


def _is_data(header: Sequence[str]) -> bool:
    cells = [cell for cell in map(tidy, header) if cell.casefold() not in NUMERIC_GAPS]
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
        return firsts == sorted(firsts, key=lambda first: (len(first), first)) or len(firsts) > 30
    return not any(map(is_number, firsts))


@dataclass
class Layout:
    source: str
    unit: str
    header_line: int
    header: list[str]  # as written, to know it when it comes again
    names: list[str]
    unnamed: frozenset[str]
    notes: list[str]
    keep_empty: bool  # in new rows an empty one is a gap that keeps its place
    sample: Sequence[Record]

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
                self.notes.append(f"The header is repeated further down {self.source}; those lines are skipped.")
            elif start[:1] == "#" and self._is_comment(cells):
                self.notes.append(f"Lines of {self.source} that start with # are skipped as comments.")
            else:
                kept.append((line, cells if len(cells) == width else self._fit(line, cells)))
        return kept

    def _is_comment(self, cells: Sequence[str]) -> bool:
        width = len(self.names)
        if PROSE.match(" ".join(cells)) and self._is_unlike_rows(cells):
            return True
        if not is_comment(cells) and not (_is_prose(cells) and width > 1):
            return False
        usual = median_low([_n_numbers(row) for _, row in self.sample[:20]] or [0])
        wordy = sum(tidy(cell).casefold() not in NUMERIC_GAPS for cell in cells) - _n_numbers(cells)
        return len(cells) != width or n_filled(cells) == 1 or wordy > width - usual / 2

    def _is_unlike_rows(self, cells: Sequence[str]) -> bool:
        """In the numbers after its first cell, or in having a space within that cell."""
        rows = [row for _, row in self.sample[:20] if row and not row[0].startswith("#")]
        if 2 * len(rows) <= len(self.sample[:20]) or any(tidy(cell).casefold() in NUMERIC_GAPS for cell in cells):
            return False
        spaced = " " in cells[0] and not any(" " in row[0].strip() for row in rows)
        return spaced or all(_n_numbers(row[1:]) != _n_numbers(cells[1:]) for row in rows)

    def _is_header(self, cells: Sequence[str]) -> bool:
        return [tidy(cell) for cell in cells] == self.header and not all(map(is_number, self.header))

    def _fit(self, line: int, cells: list[str]) -> list[str]:
        width = len(self.names)
        needed = max((j + 1 for j, name in enumerate(self.names) if name not in self.unnamed), default=width)
        if n_filled(cells[width:]) or len(cells) < needed:
            raise InputError(
                f"{self.unit.capitalize()} {line} of {self.source} has {len(cells)} cells where the header has "
                f"{width}. Mend that {self.unit} (write NA for a gap, and quote a cell that holds the separator), "
                "or give --separator or --header-row."
            )
        return (cells + [""] * width)[:width]

    def _drop_footer(self, records: list[Record]) -> None:
        while records:
            line, cells = records[-1]
            filled = [tidy(cell) for cell in cells if cell.strip()]
            if filled and not self._is_remark(filled, records) and not self._is_summary(records):
                return
            if filled:
                label = next((cell for cell in filled if not is_number(cell)), filled[0])
                self.notes.append(
                    f"{self.unit.capitalize()} {line} of {self.source} ('{label[:40]}') is skipped as a footer."
                )
            elif self.keep_empty and cells and self.unit == "line":
                return
            records.pop()

    def _is_remark(self, filled: Sequence[str], records: Sequence[Record]) -> bool:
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
        words = [
            j for j, cell in enumerate(map(tidy, cells)) if cell.casefold() not in NUMERIC_GAPS and not is_number(cell)
        ]
        if not words or not all(label.fullmatch(tidy(cells[j])) for j in words):
            return False
        return not any(
            n != line and other[j : j + 1] == [cells[j]] for n, other in [*records, *self.sample] for j in words
        )


def find_layout(
    records: Sequence[Record], source: str, unit: str, header_row: int | None, notes: list[str], keep_empty: bool
) -> Layout:
    """The layout of a table from its first records."""
    records = [record for record in records if n_filled(record[1])]
    if not records:
        raise InputError(f"{source} is empty.")
    if header_row == 0:
        line, header = 0, [f"x{j + 1}" for j in range(usual_width(records))]
    elif header_row is not None:
        if not isinstance(header_row, int) or header_row < 0:
            raise InputError(f"--header-row must be the number of a {unit}, or 0 for none, not {header_row!r}.")
        line, header = header_row, dict(records).get(header_row, [])
        if not header:
            raise InputError(f"--header-row is {header_row}, but {source} has no names on that {unit}.")
    else:
        line, header = _find_header(records)
        if _is_data(header):
            has_title = any(number < line and not is_comment(cells) for number, cells in records)
            first = f"Delete the {unit}s above them and give" if has_title else "Give"
            raise InputError(
                f"{source} starts with numbers where the column names should be. {first} --header-row 0 to call the "
                f"columns x1, x2 and so on, or --header-row {line} if these are the names."
            )
        if line > records[0][0]:
            notes.append(f"The column names are taken from {unit} {line} of {source}; what is above is skipped.")
    header = [tidy(cell) for cell in header]
    body = [record for record in records if record[0] > line and not is_comment(record[1])]
    row_names = unit == "line" and _has_row_names(header, body)
    names, unnamed = name_columns([""] * row_names + header, notes)
    return Layout(source, unit, line, header, names, unnamed, notes, keep_empty, body)
