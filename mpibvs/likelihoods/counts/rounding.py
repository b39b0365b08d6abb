"""Whether numbers are counts that were saved as rounded proportions or rates: 0.474 of 38 trials is 18, not 18.012.

A value's decimals bound its rounding error. Multiplied by its trials or its exposure, the *denominator*, it must lie
within that error of a whole number. Where the errors are large that can happen by chance, so the chance is worked out
too. The readers of a response use this to take such counts, and to word their advice.
"""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mpibvs.data.checks.whole_numbers import WHOLE, is_fractional
from mpibvs.data.design.expression_text import operand
from mpibvs.data.formulas.transforms import Tree, columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import Columns

PER = (1, 100, 1000, 10_000, 100_000, 1_000_000)  # the units of exposure that a rate is given for
CHANCE = 1e-4  # at most this chance that numbers which are no counts all look like counts. A round guess
HALF_A_UNIT = 0.55  # of the last decimal. It is over a half since a number may be rounded twice: 0.4549, 0.455, 0.46
_SINGLE_PRECISION = 1.2e-7  # relative, of a number that was stored in four bytes, as Stata does
_MOST_DECIMALS = 15  # the digits that a double is sure to keep


def _common_tens(values: np.ndarray) -> float:
    """The largest power of ten that divides them all, as 100 does for incomes that are given to the nearest 100."""
    known = values[np.isfinite(values) & (values != 0)]
    if not len(known) or (known % 10).any():
        return 1.0
    for power in range(_MOST_DECIMALS, 0, -1):
        if not (known % 10.0**power).any():
            return 10.0**power
    return 1.0


def rounding_errors(values: np.ndarray) -> np.ndarray:
    """The most that rounding can have changed each value, judged by the fewest decimals that can write it."""
    errors = np.zeros(len(values))
    of_storage = _SINGLE_PRECISION * np.abs(values)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        with np.errstate(all="ignore"):
            has_no_more = np.abs(np.round(values, decimals) - values) <= of_storage
        errors[has_no_more] = HALF_A_UNIT * 10.0**-decimals
    return errors * _common_tens(values) + of_storage


class Rounded(NamedTuple):
    """Numbers that may be counts, and how far rounding can have moved each."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def unexplained(self) -> np.ndarray:
        """For each, whether it is further from a whole number than rounding can explain."""
        with np.errstate(invalid="ignore"):
            return np.abs(self.values - np.rint(self.values)) > self.errors

    @property
    def log_chance(self) -> float:
        """The log of the chance that numbers which are no counts would all be this close to whole ones."""
        is_evidence = (self.values > 0) & np.isfinite(self.values) & np.isfinite(self.errors)
        _, firsts = np.unique(self.values[is_evidence], return_index=True)  # a repeated value is no further evidence
        return float(np.log(np.minimum(2 * self.errors[is_evidence][firsts], 1)).sum())

    @property
    def are_counts(self) -> bool:
        """Whether all could be counts, and that is beyond chance."""
        rounds_to_none = (self.values > 0) & (self.values < 0.5)  # a positive rate has at least one event
        return not (self.unexplained | rounds_to_none).any() and self.log_chance < np.log(CHANCE)

    def over(self, divisor: float) -> "Rounded":
        return Rounded(self.values / divisor, WHOLE + self.errors / divisor)


def effect_of_error(tree: Tree, columns: Columns, name: str, error: np.ndarray) -> np.ndarray:
    """How far an error in one column moves an expression, in each row."""
    with np.errstate(invalid="ignore"):
        return np.abs(evaluate(tree, columns | {name: columns[name] + error}) - evaluate(tree, columns))


def rounded_expression(tree: Tree, columns: Columns, denominators: Collection[str]) -> Rounded:
    """An expression's values. Any column in it may have been rounded, except a denominator of whole numbers."""
    values = np.atleast_1d(evaluate(tree, columns))
    errors = np.full(len(values), WHOLE)
    for name in columns_in(tree, levels=False):
        if name not in denominators or is_fractional(columns[name]).any():
            errors += effect_of_error(tree, columns, name, rounding_errors(columns[name]))
    return Rounded(values, errors)


def product_of(ratio: Variable, denominator: Variable, columns: Columns) -> Rounded:
    """A proportion or a rate, times its trials or its exposure."""
    return rounded_expression(("*", ratio.tree, denominator.tree), columns, columns_in(denominator.tree))


def unit_of(product: Rounded) -> int | None:
    """The number of units that a rate is given for, if dividing by that plainly leaves counts."""
    return next((per for per in reversed(PER) if product.over(per).are_counts), None)


def count_behind(rate: Variable, exposure: Variable, columns: Columns) -> str | None:
    """A response such as I(rate * t) or I(rate * t / 1000), if these rows show that it gives whole counts."""
    if is_learnt(rate.tree) or is_learnt(exposure.tree):  # such as scale(t), which has no values yet
        return None
    per = unit_of(product_of(rate, exposure, columns))
    if per is None:
        return None
    divisor = f" / {per}" if per > 1 else ""
    return f"I({operand(rate)} * {operand(exposure)}{divisor})"
