"""--frequency: each row stands for so many identical rows."""

from collections.abc import Mapping

import numpy as np

from mpibvs.design.column_checks import check_column, check_numeric
from mpibvs.errors import InputError
from mpibvs.formulas.transforms import STATEFUL, columns_in, evaluate, walk
from mpibvs.formulas.variables import Variable
from mpibvs.tables.cells import CellReader, Columns, gaps
from mpibvs.tables.selection import RowRule
from mpibvs.tables.survey import Profile

MAX_FREQUENCY = 1e12  # as for a count; thousands of these still add up exactly
_ROUNDING = 1e-6  # a calculated frequency may be this far from a whole number

NO_SURVEY_WEIGHTS = "mpibvs has no survey weights, and no flag stands in for them."


def frequency_rule(frequency: Variable, profiles: Mapping[str, Profile], reader: CellReader) -> RowRule:
    table = reader.table
    names = columns_in(frequency.tree)
    for name in names:
        check_column(profiles[name], reader)
    check_numeric(frequency, "The frequency", profiles, table)
    if any(node[0] in STATEFUL for node in walk(frequency.tree)):
        raise InputError(f"--frequency counts rows, so it cannot be '{frequency.name}'. Give a column of counts.")

    def values(rows: np.ndarray, columns: Columns) -> np.ndarray:
        known = np.ones(len(rows), bool)
        for name in names:
            known &= ~gaps(columns[name])
        given = np.where(known, evaluate(frequency.tree, columns), np.nan)
        for fault, faulty, cure in _faults(given, known):
            if faulty.any():
                row = int(faulty.argmax())
                raise InputError(
                    f"The frequency '{frequency.name}' is {fault} in {table.place(rows[row])}, where it is "
                    f"{given[row]:.10g}. {cure}"
                )
        return np.rint(given)

    return RowRule({name: profiles[name].kind for name in names}, values)


def _faults(given: np.ndarray, known: np.ndarray) -> list[tuple[str, np.ndarray, str]]:
    """Each way in which a number is no count of rows: its name, the rows that have it, and its cure."""
    correct = "It must count identical rows. Correct it, or name it with --missing if it marks a missing value."
    survey = f"It must count identical rows. Fractions are probably survey weights: {NO_SURVEY_WEIGHTS}"
    with np.errstate(invalid="ignore"):
        fractional = np.abs(given - np.rint(given)) > _ROUNDING
    return [
        ("undefined", known & np.isnan(given), correct),
        ("negative", given < 0, correct),
        ("too large", given > MAX_FREQUENCY, correct),
        ("not whole", fractional, survey),
    ]
