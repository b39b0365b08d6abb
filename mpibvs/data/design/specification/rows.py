"""Which rows are used: those in the subset, with a frequency above 0, and with no missing value that matters.

The first two are rules that the reader applies from then on. Each column's `Profile`, the summary by which it is judged
to be numbers, a factor or unfit, is of the rows that they leave. The complete cases depend on the terms, so they are
chosen last.
"""

from mpibvs.data.design.request import Request
from mpibvs.data.design.specification.candidates import Draft
from mpibvs.data.design.specification.empty_rows import EmptyRows
from mpibvs.data.design.specification.frequencies import frequency_rule
from mpibvs.data.design.specification.subset import parse_subset, subset_rule
from mpibvs.data.formulas.missing import Needs
from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.formulas.variables import variables_in
from mpibvs.data.tables.cells import Kind
from mpibvs.data.tables.complete_rows import CompleteRows
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.survey import Profile, profile_columns, survey
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode


def select_and_profile(draft: Draft, request: Request, reader: SelectingReader) -> dict[str, Profile]:
    """Set the reader's rules, and profile the draft's columns in the rows that they leave."""
    table = reader.table
    wanted = draft.columns
    as_levels = {variable.column for variable in variables_in(draft.products) if variable.factor and variable.column}
    factors = {*draft.factors, *as_levels}
    numeric = _numeric_columns(draft, request.response_reader.takes_labels)
    condition = None if request.subset is None else parse_subset(request.subset, table)
    in_condition = columns_in(condition.tree) if condition else []

    # A row of totals shows only in the whole table.
    of_all_rows = survey(reader, list(dict.fromkeys([*wanted, *in_condition])), factors, numeric)
    profiles = of_all_rows
    if condition is not None:
        reader.subset = subset_rule(condition, reader)
        profiles = profile_columns(reader, wanted, factors, numeric)
    frequency = draft.quantities.get("frequency")
    if frequency is not None:
        reader.frequency = frequency_rule(frequency, profiles, reader)
        profiles = profile_columns(reader, wanted, factors, numeric)
        if not any(profile.n_rows for profile in profiles.values()):
            raise InputError(
                f"The frequency '{frequency.name}' is 0 in every row, so there are no rows to use.",
                code=ErrorCode.TOO_FEW,
            )
    for name, profile in profiles.items():
        profile.counts_rows |= of_all_rows[name].counts_rows  # row numbers are still that where rows are skipped

    response = draft.response.column
    if table.loci and response in table.side and request.response_reader.may_be_case_control:
        profiles |= _as_case_control(profiles[response], reader)
    return profiles


def complete_cases(
    draft: Draft, profiles: dict[str, Profile], reader: SelectingReader, empty: EmptyRows
) -> CompleteRows:
    """The selected rows in which every variable of the draft has a value."""
    kinds: dict[str, Kind] = {name: profiles[name].kind for name in draft.columns}
    needs = Needs(variables_in(draft.products))
    needs.check(reader.table)
    return CompleteRows(reader, kinds, needs.unmet, reader.frequency, empty.without_exposure)


def _numeric_columns(draft: Draft, response_takes_labels: bool) -> set[str]:
    """The columns whose numbers are needed, even if the file gives those numbers labels."""
    measured = list(draft.quantities.values())
    if not response_takes_labels:
        measured.append(draft.response)
    variables = [one for one in variables_in(draft.products) if one.column is None or one in measured]
    return {name for variable in variables for name in columns_in(variable.tree, levels=False)}


def _as_case_control(profile: Profile, reader: SelectingReader) -> dict[str, Profile]:
    """PLINK writes 1 for a control, 2 for a case and 0 for neither. Returns the new profile, if that is the coding."""
    if profile.values != {0, 1, 2} or "0" in reader.not_missing:
        return {}
    reader.zero_is_missing.add(profile.name)
    text = f"As in PLINK, 0 in '{profile.name}' is a missing value. If it is a real value, give --not-missing 0."
    reader.table.notes.append(Note(NoteCode.CODING, text))
    return profile_columns(reader, [profile.name], ())
