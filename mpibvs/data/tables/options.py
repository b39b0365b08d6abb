"""Settings that settle an ambiguous file. Each field is a command-line flag and a Python keyword."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from mpibvs.errors import ErrorCode, InputError, suggestion

Entries = str | float | Iterable[str | float]  # several, or one, or a string with commas


def _setting(help_text: str, default: Any = None, whole: bool = False) -> Any:
    """A field with what the command line needs: its help, and whether it takes a whole number or a list."""
    return field(default=default, metadata={"help": help_text, "whole": whole, "listed": default == ()})


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """Whatever is left unset is worked out from the file."""

    separator: str | None = _setting("What separates cells: one character, 'tab' or 'space'.")
    decimal: str | None = _setting("The decimal mark: '.' or ','.")
    thousands: str | None = _setting("The mark between thousands: ',' or '.'.")
    encoding: str | None = _setting("The text encoding, such as utf-8, cp1252 or shift-jis.")
    sheet: str | int | None = _setting("The sheet of a workbook, the object in an .rda file or the netCDF dimension.")
    header_row: int | None = _setting("The line with the column names, from 1; 0 if there is none.", whole=True)
    missing: Entries = _setting("Further spellings of a missing value, such as -999.", ())
    not_missing: Entries = _setting("Words such as NA that are levels of a factor, not missing values.", ())
    factors: Entries = _setting("Columns to treat as factors, whatever they hold.", ())
    phenotype: Any = _setting("The response and covariates for a PLINK file, matched by sample; or for an array.")


DEFAULT_OPTIONS = ReadOptions()


def as_words(option: Any) -> tuple[str, ...]:
    """The entries of a list, which a caller may well give as one bare value."""
    if option is None:
        return ()
    entries = option if isinstance(option, Iterable) and not isinstance(option, str) else [option]
    return tuple(str(entry).strip() for entry in entries)


def require_known(given: Iterable[str], known: Collection[str], owner: str) -> None:
    """Refuse an unknown keyword. `owner` opens the message, as "There is" does."""
    for name in given:
        if name not in known:
            raise InputError(f"{owner} no setting '{name}'.{suggestion(name, known)}", code=ErrorCode.SETTING)


def reading_options(given: Mapping[str, Any]) -> ReadOptions:
    """The options from keywords. None leaves one unset, and a list may be one string with commas."""
    known = {part.name: part for part in fields(ReadOptions)}
    require_known(given, known, "There is")
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if known[name].metadata["listed"]:
            values[name] = as_words(value.split(",") if isinstance(value, str) else value)
    return ReadOptions(**values)


def decimal_mark(options: ReadOptions) -> str | None:
    """The decimal mark that the options name or imply."""
    if options.decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not '{options.decimal}'.", code=ErrorCode.SETTING)
    if options.thousands not in (None, ".", ",", " ", "'"):
        raise InputError(
            f"--thousands must be ',' or '.', not '{options.thousands}'. Spaces need no flag.", code=ErrorCode.SETTING
        )
    if options.decimal is not None and options.decimal == options.thousands:
        raise InputError("--decimal and --thousands must differ.", code=ErrorCode.SETTING)
    return options.decimal or {",": ".", ".": ","}.get(options.thousands or "")
