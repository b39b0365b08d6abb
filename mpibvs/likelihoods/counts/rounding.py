"""Counts that were saved as rounded proportions or rates: 0.474 of 38 trials is 18 successes, not 18.012."""

from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.expression_text import exposure_of, operand
from mpibvs.data.formulas.transforms import Tree, columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import Columns
from mpibvs.data.tables.complete_rows import Block, CompleteRows
from mpibvs.errors import InputError
from mpibvs.notes import Note, NoteCode

WHOLE = 1e-6  # a calculated count may be this far from a whole number
PER = (1, 100, 1000, 10_000, 100_000, 1_000_000)  # the units of exposure that a rate is given for
_SINGLE = 1.2e-7  # the relative precision of a number that was stored in four bytes, as Stata does
_HALF = (
    0.55  # of a unit in the last decimal. It is over a half since a number may be rounded twice: 0.4549, 0.455, 0.46
)
_MOST_DECIMALS = 15
_CHANCE = 1e-4  # at most this chance that numbers which are no counts all look like counts
_SAME_EXPOSURE = 0.01  # the offset may be a column of rounded logarithms


def is_fractional(values: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > WHOLE


def rounding_errors(values: np.ndarray) -> np.ndarray:
    """The most that rounding can have changed each value."""
    errors = np.zeros(len(values))
    slack = _SINGLE * np.abs(values)
    for decimals in range(_MOST_DECIMALS, -1, -1):
        with np.errstate(all="ignore"):
            errors[np.abs(np.round(values, decimals) - values) <= slack] = _HALF * 10.0**-decimals
    return errors * _common_tens(values) + slack


def _common_tens(values: np.ndarray) -> float:
    """The largest power of ten that divides them all, as 100 does for incomes that are given to the nearest 100."""
    known = values[np.isfinite(values) & (values != 0)]
    dividing = (10.0**power for power in range(_MOST_DECIMALS, 0, -1) if not (known % 10.0**power).any())
    return next(dividing, 1.0) if len(known) and not (known % 10).any() else 1.0


class Rounded(NamedTuple):
    """Numbers that may be counts, and how far rounding can have moved each."""

    values: np.ndarray
    errors: np.ndarray

    @property
    def unexplained(self) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return np.abs(self.values - np.rint(self.values)) > self.errors

    @property
    def log_chance(self) -> float:
        """That numbers which are no counts would all be this close to whole ones."""
        telling = (self.values > 0) & np.isfinite(self.values) & np.isfinite(self.errors)
        _, firsts = np.unique(self.values[telling], return_index=True)  # a repeated value is no further evidence
        return float(np.log(np.minimum(2 * self.errors[telling][firsts], 1)).sum())

    @property
    def are_counts(self) -> bool:
        under_one = (self.values > 0) & (self.values < 0.5)  # a positive rate has at least one event
        return not (self.unexplained | under_one).any() and self.log_chance < np.log(_CHANCE)

    def over(self, divisor: float) -> "Rounded":
        return Rounded(self.values / divisor, WHOLE + self.errors / divisor)


def _move(tree: Tree, columns: Columns, name: str, error: np.ndarray) -> np.ndarray:
    """How far an error in one column moves the expression."""
    with np.errstate(invalid="ignore"):
        return np.abs(evaluate(tree, columns | {name: columns[name] + error}) - evaluate(tree, columns))


def _rounded(tree: Tree, columns: Columns, denominators: Collection[str]) -> Rounded:
    """Any column in the expression may have been rounded, except a denominator of whole numbers."""
    values = np.atleast_1d(evaluate(tree, columns))
    errors = np.full(len(values), WHOLE)
    for name in columns_in(tree, levels=False):
        if name not in denominators or is_fractional(columns[name]).any():
            errors += _move(tree, columns, name, rounding_errors(columns[name]))
    return Rounded(values, errors)


def product_of(share: Variable, denominator: Variable, columns: Columns) -> Rounded:
    """A proportion or a rate, times its trials or its exposure."""
    return _rounded(("*", share.tree, denominator.tree), columns, columns_in(denominator.tree))


def unit_of(product: Rounded) -> int | None:
    """The number of units that a rate is given for, if dividing by that plainly leaves counts."""
    return next((per for per in reversed(PER) if product.over(per).are_counts), None)


def count_behind(rate: Variable, exposure: Variable, columns: Columns) -> str | None:
    """A response such as I(rate * t) or I(rate * t / 1000), if these rows show that it gives whole counts."""
    if is_learnt(rate.tree) or is_learnt(exposure.tree):
        return None
    per = unit_of(product_of(rate, exposure, columns))
    if per is None:
        return None
    return f"I({operand(rate)} * {operand(exposure)}{f' / {per}' if per > 1 else ''})"


def _is_share(name: str, response: Variable, denominator: np.ndarray, columns: Columns, of_trials: bool) -> bool:
    """Whether the response is this column times the denominator, but for its unit, or is the complement of that."""

    def at(share: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            ratios = evaluate(response.tree, columns | {name: np.full(len(denominator), share)}) / denominator
        return ratios[denominator > 0]

    start, slope = at(0.0), at(1.0) - at(0.0)
    if not (len(slope) and np.isfinite(slope).all() and np.allclose(at(2.0), start + 2 * slope)):
        return False
    if not of_trials:
        return not start.any() and np.allclose(slope, slope[0], rtol=_SAME_EXPOSURE, atol=0)
    lines = [line for per in PER[:3] for line in ((0, 1 / per), (1, -1 / per))]
    return any(np.allclose(start, first) and np.allclose(slope, second) for first, second in lines)


def _share_in(response: Variable, denominator: Variable, block: Block, of_trials: bool) -> str | None:
    """The column p in a response such as I(p * n)."""
    if response.column is not None or is_learnt(response.tree) or is_learnt(denominator.tree):
        return None
    sizes = evaluate(denominator.tree, block.columns) + np.zeros(len(block))
    names = [name for name in columns_in(response.tree, levels=False) if name not in columns_in(denominator.tree)]
    return next((name for name in names if _is_share(name, response, sizes, block.columns, of_trials)), None)


def as_counts(response: Variable, trials: Variable | None, offset: Variable | None, rows: CompleteRows) -> Variable:
    """The response, rounded if it is whole but for the rounding of a proportion or a rate."""
    denominator = trials or (exposure_of(offset) if offset else None)
    if denominator is None or response.column is not None:
        return response
    first = next(iter(rows))
    share = _share_in(response, denominator, first, of_trials=trials is not None)
    if share is None:
        return response
    others = [name for name in columns_in(response.tree) if name != share]
    n_rounded = n_doubtful = 0
    log_chance = 0.0
    for block in rows:
        counts = _rounded(response.tree, block.columns, others)
        _require_explained(response, share, counts, block)
        n_rounded += int(block.repeats[is_fractional(counts.values)].sum())
        log_chance += counts.log_chance
        # 0.4 in a column of three decimals is 0.400, so the doubt is judged by the column's finest value.
        finest = rounding_errors(block.columns[share]).min() / _HALF / 2
        n_doubtful += int(block.repeats[_move(response.tree, block.columns, share, finest) > 0.5].sum())
    if not n_rounded:
        return response
    if trials is None:
        is_vouched_for = not n_doubtful or log_chance < np.log(_CHANCE)
        _require_unit(response, share, unit_of(_rounded(response.tree, first.columns, others)), is_vouched_for)
    note = f"'{response.name}' is whole but for the rounding of '{share}', so it is taken as the nearest count."
    if n_doubtful:
        note += f" In {n_doubtful:,} of the rows '{share}' has too few digits to settle the count."
    rows.reader.table.notes.append(Note(NoteCode.CODING, note))
    return Variable(response.name, ("round", response.tree, ("number", 0.0)))


def _require_explained(response: Variable, share: str, counts: Rounded, block: Block) -> None:
    if counts.unexplained.any():
        row = int(counts.unexplained.argmax())
        raise InputError(
            f"The count '{response.name}' is not whole in {block.locate(row)}, where it is {counts.values[row]:.10g}, "
            f"and the rounding of '{share}' cannot explain that. Check the row, and what '{share}' is multiplied by. "
            "If it does not come from counts, this family does not suit it."
        )


def _require_unit(response: Variable, share: str, per: int | None, is_vouched_for: bool) -> None:
    """Trials bound their successes, but nothing shows a count that is 1000 times too large unless its digits do."""
    if per is not None and per > 1:
        raise InputError(
            f"'{response.name}' is {per:,} times a whole number in every row, so '{share}' looks like a rate per "
            f"{per:,}. Use the response I({operand(response)} / {per})."
        )
    if not is_vouched_for:
        raise InputError(
            f"The count '{response.name}' is not whole, and '{share}' has too few digits to show whether it is right. "
            "Check that it is the number of events, since a rate per 1000 must be divided by 1000. Then use the "
            f"response round({operand(response)})."
        )
