"""Whether a column can serve for what it is asked to do."""

from collections.abc import Mapping, Sequence

from mpibvs.data.formulas.transforms import columns_in, level_number, walk
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.spellings import number_label
from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import InputError, suggestion


def check_column(profile: Profile, reader: CellReader, factors: Sequence[str] = ()) -> None:
    if not profile.n_present:
        raise InputError(f"Column '{profile.name}' of {reader.table.name} is empty. Leave it out.")
    profile.check(reader, factors)


def _may_be_among_numbers(label: str, profile: Profile) -> bool:
    """A column of text may have numbers too, as in 1, 2 and 3+."""
    number = level_number(label)
    return number is not None and (profile.kind != "text" or label in map(number_label, profile.values))


def check_numeric(
    variable: Variable, role: str, profiles: Mapping[str, Profile], table: RawTable, cure: str = ""
) -> None:
    if variable.factor or variable.degree:
        raise InputError(f"{role} must be one column of numbers, not '{variable.name}'.")
    for _, name, label in (node for node in walk(variable.tree) if node[0] == "level"):
        words = [*profiles[name].words, *profiles[name].missing_words]
        if label not in words and not _may_be_among_numbers(label, profiles[name]):
            hint = suggestion(label, words) or (f" Its levels are {listing(words, 10)}." if words else "")
            raise InputError(f"In '{variable.name}', column '{name}' is never '{label}'.{hint}")
    for name in columns_in(variable.tree, levels=False):
        if profiles[name].kind == "text":
            row, word = profiles[name].first_word
            found = f"holds text, such as '{word[:60]}' in {table.place(row)}" if word else "is a factor"
            raise InputError(f"{role} must be numeric, but column '{name}' {found}.{cure}")
