"""How people write numbers, missing values, truth values and dates in a cell.

Everything here looks at text alone. `cells.CellReader` decides, for a whole column, which convention holds.
"""

import functools
import re
from collections.abc import Iterable

MISSING_WORDS = frozenset(
    ["", "NA", "N/A", "n/a", "N/a", "NaN", "nan", "NAN", "NULL", "null", "Null", "#N/A", "<NA>", "NaT", ".", "?", "\\N"]
)
# Among numbers these are missing too. Among words they may well be levels: "None" of the treatments, "Na" for sodium.
MISSING_AMONG_NUMBERS = frozenset(
    {word.casefold() for word in MISSING_WORDS}
    | {"none", "nil", "missing", "n.a.", "n.a", "#na", "#n/a n/a", "#null!", "#nv", "..", "...", "(blank)"}
    | {"-nan", "-nan(ind)", "nan(ind)"}
    | {"-", "--", "---", "\N{EN DASH}", "\N{EM DASH}"}
)
TRUTH = {
    **dict.fromkeys(["true", "t", "yes", "y", "wahr", "vrai", "verdadero"], 1.0),
    **dict.fromkeys(["false", "f", "no", "n", "falsch", "faux", "falso"], 0.0),
}

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_TIME = r"\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?\s?(?:[ap]m)?\s?(?:z|utc|[+-]\d\d(?::?\d\d)?)?"
_DAY = (
    r"\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d\d(?:\d\d)?|\d{4}-[01]\d"
    rf"|\d\d?[-. ]*{_MONTH}[-, ]*(?:\d\d|\d{{4}})?|{_MONTH}[- ]\d\d?(?:,? \d{{4}})?|{_MONTH}[- ]\d{{4}}"
)
DATE = re.compile(rf"(?:{_DAY})(?:[t ,]+{_TIME})?|{_TIME}", re.IGNORECASE)

_SPACERS = " '\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}\N{THIN SPACE}\N{RIGHT SINGLE QUOTATION MARK}"
_FULL_WIDTH = {code + 0xFEE0: chr(code) for code in b"0123456789+-.,%"}
_SIGNS = {**_FULL_WIDTH, ord("\N{MINUS SIGN}"): "-", ord("\N{EN DASH}"): "-"}
_CURRENCY = re.compile(r"^([+-]?)[$€£¥₹]\s?|\s?[$€£¥₹]$")
_INFINITY = re.compile(r"[+-]?inf(?:inity)?", re.IGNORECASE)
_FORTRAN_EXPONENT = re.compile(r"(?<=[0-9.])[dD](?=[+-][0-9]{2,3}$)")  # in full, since 1d3 may well be a code
_EITHER_WAY = re.compile(r"\D*[1-9][0-9]{0,2}([.,])[0-9]{3}\D*")
_DECISIVE_LEAD = 5  # of cells for one decimal mark over the other, after which no more are looked at; a round choice
_LARGEST_IN_FULL = 1e16  # from here on Python itself writes a float with an exponent


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    """A number under one convention. Its groups are the sign, the whole part, the fraction and the exponent."""
    grouped = rf"[1-9][0-9]{{0,2}}(?:[{thousands}{_SPACERS}][0-9]{{3}})+"
    lakhs = rf"[1-9][0-9]?(?:[{thousands}][0-9]{{2}})+[{thousands}][0-9]{{3}}"
    whole = rf"[0-9]+|{grouped}|{lakhs}" if decimal == "." else rf"[0-9]+|{grouped}"
    return re.compile(rf"([+-]?)(?=[{decimal}]?[0-9])({whole})?(?:[{decimal}]([0-9]*))?(?:[eE]([+-]?[0-9]{{1,4}}))?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def parse_number(cell: str, decimal: str) -> float | None:
    """The correctly rounded value of a cell such as 1,234.5, $12, (3.5) or 45%, or None if it is no number."""
    grammar = _GRAMMARS[decimal]
    shift = 0
    match = grammar.fullmatch(cell)
    if match is None:
        cell = cell.translate(_SIGNS)
        if "." in cell:
            cell = _FORTRAN_EXPONENT.sub("e", cell)
        if _INFINITY.fullmatch(cell):
            return float(cell)
        if cell.startswith("(") and cell.endswith(")"):
            cell = "-" + cell[1:-1]
        if cell.endswith("%"):
            cell = cell[:-1].rstrip()
            shift = -2  # moving the exponent rounds once, where dividing by 100 would round twice
        match = grammar.fullmatch(_CURRENCY.sub(r"\1", cell, count=1))
        if match is None:
            return None
    sign, whole, fraction, exponent = match.groups("")
    digits = whole if whole.isdigit() else "".join(filter(str.isdigit, whole))
    return float(f"{sign}{digits}.{fraction}e{int(exponent or 0) + shift}")


@functools.lru_cache(maxsize=1024)
def is_number(cell: str) -> bool:
    """Whether a cell is a number under either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def doubtful_mark(cell: str) -> str | None:
    """The mark in a number such as 1,234 or 1.234, which may part decimals or thousands."""
    match = _EITHER_WAY.fullmatch(cell)
    return match[1] if match and is_number(cell) else None


def decimal_shown(cells: Iterable[str]) -> str | None:
    """The decimal mark that most of the telling cells call for, or None if no cell tells."""
    lead = 0  # of the point over the comma
    telling = 0
    for cell in cells:
        if "." in cell or "," in cell:
            vote = (parse_number(cell, ".") is not None) - (parse_number(cell, ",") is not None)
            lead += vote
            telling += abs(vote)
            if abs(lead) >= _DECISIVE_LEAD:
                break
    if not telling:
        return None
    return "." if lead >= 0 else ","


def number_label(value: float) -> str:
    """A number as the name of a level: the same for 2, 2.0 and 02."""
    return str(int(value)) if value.is_integer() and abs(value) < _LARGEST_IN_FULL else repr(value)
