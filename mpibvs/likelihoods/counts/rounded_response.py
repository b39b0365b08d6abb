"""A response such as I(p * n), which is a count but for the rounding of the proportion or the rate p.

It is taken as the nearest count, with a note, if that rounding explains every row. Otherwise it is refused. Here p is
called the *ratio*, and n, the trials or the exposure, the *denominator*. `rounding.py` has the bounds on rounding.
"""

import numpy as np

from mpibvs.data.checks.whole_numbers import is_fractional
from mpibvs.data.design.expression_text import exposure_of, operand
from mpibvs.data.formulas.transforms import columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import Columns
from mpibvs.data.tables.complete_rows import Block, CompleteRows
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.counts.rounding import (
    CHANCE,
    HALF_A_UNIT,
    Rounded,
    effect_of_error,
    rounded_expression,
    rounding_errors,
    unit_of,
)
from mpibvs.notes import Note, NoteCode

_SAME_EXPOSURE = 0.01  # the relative difference that is allowed, since the offset may be a column of rounded logarithms
_PROPORTION_UNITS = (1, 100, 1000)  # a proportion, a percentage, or so many per thousand


def _is_ratio(name: str, response: Variable, denominator: np.ndarray, columns: Columns, of_trials: bool) -> bool:
    """Whether the response is this column times the denominator, but for its unit, or is the complement of that."""

    def response_per_unit(ratio: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            values = evaluate(response.tree, columns | {name: np.full(len(denominator), ratio)}) / denominator
        return values[denominator > 0]

    intercept = response_per_unit(0.0)
    slope = response_per_unit(1.0) - intercept
    if not len(slope) or not np.isfinite(slope).all():
        return False
    if not np.allclose(response_per_unit(2.0), intercept + 2 * slope):  # it is not linear in the column
        return False

    if not of_trials:
        return not intercept.any() and np.allclose(slope, slope[0], rtol=_SAME_EXPOSURE, atol=0)
    for per in _PROPORTION_UNITS:
        is_of_successes = np.allclose(intercept, 0) and np.allclose(slope, 1 / per)
        is_of_failures = np.allclose(intercept, 1) and np.allclose(slope, -1 / per)
        if is_of_successes or is_of_failures:
            return True
    return False


def _ratio_in(response: Variable, denominator: Variable, block: Block, of_trials: bool) -> str | None:
    """The name of the ratio's column, if the response has one."""
    if is_learnt(response.tree) or is_learnt(denominator.tree):
        return None
    sizes = evaluate(denominator.tree, block.columns) + np.zeros(len(block))
    for name in columns_in(response.tree, levels=False):
        if name not in columns_in(denominator.tree) and _is_ratio(name, response, sizes, block.columns, of_trials):
            return name
    return None


def _is_unsettled(response: Variable, ratio: str, block: Block) -> np.ndarray:
    """For each row, whether the ratio has too few digits to tell its count from the next."""
    # 0.4 in a column of three decimals is 0.400, so this is judged by the column's finest value.
    last_decimal = rounding_errors(block.columns[ratio]).min() / HALF_A_UNIT
    return effect_of_error(response.tree, block.columns, ratio, last_decimal / 2) > 0.5


def _require_explained(response: Variable, ratio: str, counts: Rounded, block: Block) -> None:
    if counts.unexplained.any():
        row = int(counts.unexplained.argmax())
        raise InputError(
            f"The count '{response.name}' is not whole in {block.locate(row)}, where it is {counts.values[row]:.10g}, "
            f"and the rounding of '{ratio}' cannot explain that. Check the row, and what '{ratio}' is multiplied by. "
            "If it does not come from counts, this family does not suit it.",
            code=ErrorCode.RESPONSE,
        )


def _require_unit(response: Variable, rate: str, per: int | None, has_enough_digits: bool) -> None:
    """Trials bound their successes, but nothing shows a count that is 1000 times too large unless its digits do."""
    if per is not None and per > 1:
        raise InputError(
            f"'{response.name}' is {per:,} times a whole number in every row, so '{rate}' looks like a rate per "
            f"{per:,}. Use the response I({operand(response)} / {per}).",
            code=ErrorCode.RESPONSE,
        )
    if not has_enough_digits:
        raise InputError(
            f"The count '{response.name}' is not whole, and '{rate}' has too few digits to show whether it is right. "
            "Check that it is the number of events, since a rate per 1000 must be divided by 1000. Then use the "
            f"response round({operand(response)}).",
            code=ErrorCode.RESPONSE,
        )


def as_counts(response: Variable, trials: Variable | None, offset: Variable | None, rows: CompleteRows) -> Variable:
    """The response, rounded if it is whole but for the rounding of a proportion or a rate."""
    denominator = trials or (exposure_of(offset) if offset else None)
    if denominator is None or response.column is not None:
        return response
    first_block = next(iter(rows))
    ratio = _ratio_in(response, denominator, first_block, of_trials=trials is not None)
    if ratio is None:
        return response

    others = [name for name in columns_in(response.tree) if name != ratio]
    n_fractional = 0
    n_unsettled = 0
    log_chance = 0.0
    for block in rows:
        counts = rounded_expression(response.tree, block.columns, others)
        _require_explained(response, ratio, counts, block)
        n_fractional += int(block.repeats[is_fractional(counts.values)].sum())
        n_unsettled += int(block.repeats[_is_unsettled(response, ratio, block)].sum())
        log_chance += counts.log_chance
    if not n_fractional:
        return response

    if trials is None:
        per = unit_of(rounded_expression(response.tree, first_block.columns, others))
        _require_unit(response, ratio, per, has_enough_digits=not n_unsettled or log_chance < np.log(CHANCE))
    text = f"'{response.name}' is whole but for the rounding of '{ratio}', so it is taken as the nearest count."
    if n_unsettled:
        text += f" In {n_unsettled:,} of the rows '{ratio}' has too few digits to settle the count."
    rows.reader.table.notes.append(Note(NoteCode.CODING, text))
    return Variable(response.name, ("round", response.tree, ("number", 0.0)))
