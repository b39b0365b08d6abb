"""Tables as CSV and LaTeX files, for `export` and for --out.

A CSV file is often opened in a spreadsheet, which would run a name such as =A1 as a formula, and turn one such as 1-2
into a date. Names come from the user's data, so those are guarded.
"""

import os
import re
from typing import Any

import pandas as pd

from mpibvs.report import catalogue, files
from mpibvs.report.progress import printable
from mpibvs.report.tables import frames, latex
from mpibvs.results.record import Record

# Where a formula could begin: a spreadsheet set up for decimal commas also starts a cell after a semicolon.
_FORMULA = re.compile(r'(^|;)(?=[ "]*[=+\-@])')
_NUMBER_OR_DATE = re.compile(r"[ (.$]*\d[\d .,:/%)\-]*(e[+\-]?\d+)?|true|false", re.IGNORECASE)


def _as_text(cell: Any) -> Any:
    """An apostrophe stops a spreadsheet from computing or converting a name."""
    if not isinstance(cell, str):
        return cell
    return f"'{cell}" if _NUMBER_OR_DATE.fullmatch(cell) else _FORMULA.sub(r"\1'", printable(cell))


def as_csv(frame: pd.DataFrame) -> str:
    safe = frame.rename(index=_as_text, columns=_as_text).rename_axis(index=_as_text(frame.index.name))
    for place, kind in enumerate(safe.dtypes):
        if not pd.api.types.is_numeric_dtype(kind):
            safe.isetitem(place, safe.iloc[:, place].map(_as_text))
    return safe.to_csv(lineterminator="\n")


def write(result: Record, table: str | None, path: str | os.PathLike[str]) -> None:
    """The table of this name, or the result's main one, in the format that the path's ending names."""

    def make(ending: str) -> bytes:
        if ending == "tex":
            return latex.as_latex(catalogue.table(result, table)).encode()
        text = as_csv(frames.table(result, table))
        return text.encode("ascii" if text.isascii() else "utf-8-sig")  # Excel knows UTF-8 only by that mark

    files.write(path, ("csv", "tex"), make)
