"""Refusals of a column that cannot serve for what it is asked to do.

They go by its `Profile`, which is what a first pass over the table found in it. A word is any cell that is neither a
number nor a missing value. A variable's `tree` is its expression as nested tuples, where ("level", "f", "a") stands for
the comparison f == "a".
"""

from collections.abc import Mapping, Sequence

from mpibvs.data.formulas.transforms import columns_in, level_number, walk
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.spellings import number_label
from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import ErrorCode, InputError, suggestion

LONGEST_QUOTE = 60  # characters of a cell, in a message
_LEVELS_LISTED = 10  # in a message


def check_column(profile: Profile, reader: CellReader, factors: Sequence[str] = ()) -> None:
    """Refuse a column that is empty, or is numbers spoilt by words. The advice keeps the user's `factors`."""
    if not profile.n_present:
        raise InputError(
            f"Column '{profile.name}' of {reader.table.name} is empty. Leave it out.", code=ErrorCode.COLUMN
        )
    profile.check(reader, factors)


def _may_be_among_numbers(label: str, profile: Profile) -> bool:
    """A column of text may have numbers too, as in 1, 2 and 3+."""
    number = level_number(label)
    return number is not None and (profile.kind != "text" or label in map(number_label, profile.values))


def check_numeric(
    variable: Variable, role: str, profiles: Mapping[str, Profile], table: RawTable, cure: str = ""
) -> None:
    """Refuse a variable that does not give one number a row. The message opens with `role`, and may end with `cure`."""
    if variable.factor or variable.degree:
        raise InputError(f"{role} must be one column of numbers, not '{variable.name}'.", code=ErrorCode.COLUMN)
    for node in walk(variable.tree):
        if node[0] == "level":
            _, name, label = node
            _check_label(label, profiles[name], variable)
    for name in columns_in(variable.tree, levels=False):
        if profiles[name].kind == "text":
            row, word = profiles[name].first_word
            found = f"holds text, such as '{word[:LONGEST_QUOTE]}' in {table.place(row)}" if word else "is a factor"
            raise InputError(f"{role} must be numeric, but column '{name}' {found}.{cure}", code=ErrorCode.COLUMN)


def _check_label(label: str, profile: Profile, variable: Variable) -> None:
    """Refuse a comparison with a label that the column never has, which is most likely misspelt."""
    words = [*profile.words, *profile.missing_words]
    if label in words or _may_be_among_numbers(label, profile):
        return
    hint = suggestion(label, words)
    if words and not hint:
        hint = f" Its levels are {listing(words, _LEVELS_LISTED)}."
    raise InputError(f"In '{variable.name}', column '{profile.name}' is never '{label}'.{hint}", code=ErrorCode.COLUMN)
