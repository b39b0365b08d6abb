"""Counts that were saved as rounded proportions or rates: 0.474 of 38 trials is 18 successes, not 18.012."""

from collections.abc import Collection

import numpy as np

from mpibvs.design.expression_text import operand
from mpibvs.errors import InputError
from mpibvs.formulas.transforms import Tree, columns_in, evaluate, is_learnt
from mpibvs.formulas.variables import Variable
from mpibvs.tables.cells import Columns
from mpibvs.tables.complete_rows import CompleteRows

WHOLE = 1e-6  # a calculated count may be this far from a whole number
_SINGLE = 1.2e-7  # the relative precision of a number that was stored in four bytes, as Stata does
_MOST_DECIMALS = 15
_PER = (1_000_000, 100_000, 10_000, 1000, 100, 1)  # the units of exposure that a rate is given for
_CHANCE = 1e-4  # at most this chance that numbers which are no counts all look like counts


def is_fractional(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > WHOLE


def rounding_errors(values: np.ndarray) -> np.ndarray:
    """The most that rounding can have changed each value: half a unit in its last decimal."""
    errors = np.zeros(len(values))
    slack = _SINGLE * np.abs(values)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        with np.errstate(all="ignore"):
            errors[np.abs(np.round(values, decimals) - values) <= slack] = 0.5 * 10.0**-decimals
    return errors + slack


def _input_errors(tree: Tree, columns: Columns, denominators: Collection[str]) -> Columns:
    """A denominator of whole numbers is exact."""
    names = columns_in(tree, levels=False)
    rounded = [name for name in names if name not in denominators or is_fractional(columns[name]).any()]
    return {name: rounding_errors(columns[name]) for name in rounded}


def _propagated(tree: Tree, columns: Columns, errors: Columns) -> np.ndarray:
    """How far those errors of its inputs can move the expression."""
    values = evaluate(tree, columns)
    moves = [np.abs(evaluate(tree, columns | {name: columns[name] + error}) - values) for name, error in errors.items()]
    return WHOLE + np.sum(moves, axis=0)


def _share_in(response: Variable, denominator: Variable) -> str | None:
    """The column p in a response such as I(p * n), which multiplies it by the trials or the exposure."""
    used = columns_in(response.tree, levels=False)
    parts = columns_in(denominator.tree)
    others = [name for name in used if name not in parts]
    if response.column is not None or is_learnt(response.tree) or len(others) != 1:
        return None
    return others[0] if len(used) > 1 or not parts else None


def as_counts(response: Variable, denominator: Variable, rows: CompleteRows) -> Variable:
    """The response, rounded if it is whole but for the rounding of a proportion or rate.

    `denominator` is the trials, or the offset.
    """
    share = _share_in(response, denominator)
    if share is None:
        return response
    n_rounded = 0
    n_doubtful = 0
    for block in rows:
        values = response.values(block.columns, block.locate)
        errors = _input_errors(response.tree, block.columns, columns_in(denominator.tree))
        unexplained = np.abs(values - np.rint(values)) > _propagated(response.tree, block.columns, errors)
        if unexplained.any():
            row = int(unexplained.argmax())
            raise InputError(
                f"The count '{response.name}' is not whole in {block.locate(row)}, where it is {values[row]:.10g}, and "
                f"the rounding of '{share}' cannot explain that. Check the row, and what '{share}' is multiplied by. "
                "If it does not come from counts, this family does not suit it."
            )
        n_rounded += int(block.repeats[is_fractional(values)].sum())
        # 0.4 in a column of three decimals is 0.400, so the doubt is judged by the column's finest value.
        finest = {share: np.full(len(block), errors[share].min())}
        n_doubtful += int(block.repeats[_propagated(response.tree, block.columns, finest) > 0.5].sum())
    if not n_rounded:
        return response
    note = f"'{response.name}' is whole but for the rounding of '{share}', so it is taken as the nearest count."
    if n_doubtful:
        note += f" In {n_doubtful:,} of the rows '{share}' has too few digits to settle the count."
    rows.reader.table.notes.append(note)
    return Variable(response.name, ("round", response.tree, ("number", 0.0)))


def _looks_like_counts(tree: Tree, columns: Columns, denominators: Collection[str]) -> bool:
    values = evaluate(tree, columns)
    tolerances = _propagated(tree, columns, _input_errors(tree, columns, denominators))
    known = np.isfinite(values) & np.isfinite(tolerances)
    if (np.abs(values - np.rint(values))[known] > tolerances[known]).any():
        return False
    chances = np.minimum(2 * tolerances[known & (values > 0)], 1)
    return bool(np.log(chances).sum() < np.log(_CHANCE))


def count_behind(rate: Variable, exposure: Variable, columns: Columns) -> str | None:
    """A response such as I(rate * t) or I(rate * t / 1000), if these rows show that it gives whole counts."""
    product = ("*", rate.tree, exposure.tree)
    if is_learnt(product):
        return None
    for per in _PER:
        if _looks_like_counts(("/", product, ("number", float(per))), columns, columns_in(exposure.tree)):
            divisor = f" / {per}" if per > 1 else ""
            return f"I({operand(rate)} * {operand(exposure)}{divisor})"
    return None


def rate_advice(rate: Variable, exposure: Variable, columns: Columns) -> str:
    """The response to use in place of a rate."""
    if count := count_behind(rate, exposure, columns):
        return f"use the response {count}"
    return f"use the response I({operand(rate)} * {operand(exposure)}), divided by 1000 for a rate per 1000"
