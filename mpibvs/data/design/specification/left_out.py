"""Columns that make no candidate unless the user names them, and the notes that say why.

A column is unfit if its `Profile`, which is what a first pass found in it, shows it to be empty, constant, a date or an
identifier. A column restates the response if the one can be calculated from the other, as a rate can from its count.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence, Set

from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.formulas.variables import Product, columns_used
from mpibvs.data.tables.cells import CellReader, Kind
from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.limits import MAX_LEVELS
from mpibvs.notes import Note, NoteCode

# By reason. `Profile.objection` gives all the reasons but "text", which only a wide table has.
_NOTES = {
    "empty": "Left out as empty: {}.",
    "constant": "Left out as constant: {}.",
    "mostly empty": "Left out as more than half empty: {}.",
    "dates": "Left out as dates or times: {}. Turn a date into a number to use it.",
    "identifier": "Left out as identifiers of rows: {}.",
    "text": "Left out since they are not numbers, as the candidates of so wide a table must be: {}. "
    "--always takes such a column.",
    "levels": f"Left out as factors with more levels than the limit of {MAX_LEVELS:,}: {{}}.",
}


def left_out_note(reason: str, names: Iterable[str], *, is_wide: bool = False) -> Note:
    """The note that these columns or terms are left out. In a wide table, naming one does not bring it back."""
    text = _NOTES[reason].format(listing(names))
    if reason == "mostly empty" and not is_wide:
        text += " Name a column among the candidates to use it."
    return Note(NoteCode.COLUMNS_LEFT_OUT, text)


def without_unfit(
    candidates: Sequence[Product], named: Set[str], profiles: Mapping[str, Profile], table: RawTable
) -> list[Product]:
    """The candidates but for those with an unfit column that is not `named`."""
    unfit = defaultdict(list)
    for name, profile in profiles.items():
        reason = None if name in named else profile.objection(name in table.unnamed)
        if reason:
            unfit[reason].append(name)
    for reason, names in unfit.items():
        # A column with neither a name nor a value usually comes from a delimiter at the end of each line.
        shown = [name for name in names if reason != "empty" or name not in table.unnamed]
        if shown:
            table.notes.append(left_out_note(reason, shown))
    return without_columns(candidates, {name for names in unfit.values() for name in names})


def restating_columns(
    candidates: Sequence[Product],
    response: Response,
    response_reader: ResponseReader,
    profiles: Mapping[str, Profile],
    reader: CellReader,
) -> dict[str, str]:
    """The candidates' columns that restate the response, each with a description of how."""
    kinds: dict[str, Kind] = {name: profile.kind for name, profile in profiles.items()}
    numbers = [name for name in columns_used(candidates) if kinds[name] == "number"]
    numbers = [name for name in numbers if not reader.table.is_genotype(name)]
    return response_reader.restating_columns(response, numbers, kinds, reader)


def without_restating(
    candidates: Sequence[Product], named: Set[str], restating: Mapping[str, str], table: RawTable
) -> list[Product]:
    """A column that restates the response stays only if the user names it. Either way it gets a note."""
    for name, description in restating.items():
        if name in named:
            text = f"'{name}' holds {description}, so it gives the response away. Remove it from the terms."
            table.notes.append(Note(NoteCode.CODING, text))
        else:
            text = f"Left out since it holds {description}, and so gives the response away: '{name}'."
            table.notes.append(Note(NoteCode.COLUMNS_LEFT_OUT, text))
    return without_columns(candidates, restating.keys() - named)


def without_columns(terms: Sequence[Product], columns: Collection[str]) -> list[Product]:
    """The terms that have none of these columns as a variable."""
    return [term for term in terms if not any(variable.column in columns for variable in term)]
