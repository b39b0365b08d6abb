"""--frequency: each row stands for so many identical rows.

The answer is that of the table with its rows repeated, so the sample size is the sum of the frequencies. This module
checks them, and makes the rule by which the reader finds them in each piece of the table.
"""

from collections.abc import Mapping

import numpy as np

from mpibvs.data.checks.columns import check_column, check_numeric
from mpibvs.data.checks.weights import NO_SURVEY_WEIGHTS
from mpibvs.data.checks.whole_numbers import is_fractional
from mpibvs.data.formulas.missing import has_value
from mpibvs.data.formulas.transforms import columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader, Columns
from mpibvs.data.tables.selection import RowRule
from mpibvs.data.tables.survey import Profile
from mpibvs.errors import ErrorCode, InputError

MAX_FREQUENCY = 1e12  # as for a count; thousands of these still add up exactly


def frequency_rule(frequency: Variable, profiles: Mapping[str, Profile], reader: CellReader) -> RowRule:
    """The rule that gives each row's frequency, or NaN where it is missing. It refuses any other that is no count."""
    table = reader.table
    names = columns_in(frequency.tree)
    for name in names:
        check_column(profiles[name], reader)
    check_numeric(frequency, "The frequency", profiles, table)
    if is_learnt(frequency.tree):
        raise InputError(
            f"--frequency counts rows, so it cannot be '{frequency.name}'. Give a column of counts.",
            code=ErrorCode.COLUMN,
        )

    def values(rows: np.ndarray, columns: Columns) -> np.ndarray:
        known = has_value(frequency.tree, columns) if names else np.ones(len(rows), bool)
        given = np.where(known, evaluate(frequency.tree, columns), np.nan)
        for fault, faulty, cure in _faults(given, known):
            if faulty.any():
                row = int(faulty.argmax())
                raise InputError(
                    f"The frequency '{frequency.name}' is {fault} in {table.place(rows[row])}, where it is "
                    f"{given[row]:.10g}. {cure}",
                    code=ErrorCode.VALUE,
                )
        return np.rint(given)

    return RowRule({name: profiles[name].kind for name in names}, values)


def _faults(given: np.ndarray, known: np.ndarray) -> list[tuple[str, np.ndarray, str]]:
    """Each way in which a number is no count of rows: its name, the rows that have it, and its cure."""
    correct = "It must count identical rows. Correct it, or name it with --missing if it marks a missing value."
    survey = f"It must count identical rows. If these are survey weights: {NO_SURVEY_WEIGHTS}"
    return [
        ("undefined", known & np.isnan(given), correct),
        ("negative", given < 0, correct),
        ("too large", given > MAX_FREQUENCY, correct),
        ("not whole", is_fractional(given), survey),
    ]
