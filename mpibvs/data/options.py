"""Settings that settle an ambiguous file. Each field is a command-line flag and a Python keyword."""

from dataclasses import dataclass, field
from typing import Any


def _setting(help_text: str, default: Any = None) -> Any:
    return field(default=default, metadata={"help": help_text})


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is left unset is worked out from the file."""

    separator: str | None = _setting("What separates cells: one character, 'tab' or 'space'.")
    decimal: str | None = _setting("The decimal mark: '.' or ','.")
    thousands: str | None = _setting("The mark between thousands: ',' or '.'.")
    encoding: str | None = _setting("The text encoding, such as utf-8, cp1252 or shift-jis.")
    sheet: str | None = _setting("The sheet of a workbook, the object in an .rda file or the netCDF dimension.")
    header_row: int | None = _setting("The line with the column names, from 1; 0 if there is none.")
    missing: tuple[str, ...] = _setting("Further spellings of a missing value, such as -999.", ())
    not_missing: tuple[str, ...] = _setting("Words such as NA that are levels of a factor, not gaps.", ())
    factors: tuple[str, ...] = _setting("Columns to treat as factors, whatever they hold.", ())


DEFAULT_OPTIONS = ReadOptions()
