"""Rows of counts that say nothing: those with no exposure and no count, and those with no trials.

Either has probability 1 under every model. A Poisson row with no exposure has the offset log(0), so it is left out as
the table is read. A binomial row with no trials does no harm to a fit, and stays. But if a column differs from the
others only in such rows, it would seem to be estimable and is not. Then they go too.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.expression_text import exposure_of, operand
from mpibvs.data.formulas.transforms import evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.complete_rows import Block
from mpibvs.errors import ErrorCode, InputError, quoted
from mpibvs.notes import Note, NoteCode

_COLLINEAR = 1e-7  # a smaller singular value of unit columns counts as zero; R's lm() has the same tolerance


def _equals(variable: Variable | None, value: float, block: Block) -> np.ndarray:
    """The rows in which it has this value. One that uses center() or scale() has no values yet, and so gives none."""
    if variable is None or is_learnt(variable.tree):
        return np.zeros(len(block), bool)
    return np.broadcast_to(evaluate(variable.tree, block.columns) == value, len(block))


@dataclass(frozen=True)
class EmptyRows:
    """Finds such rows. Each method that takes a block marks some of its rows."""

    response: Variable
    trials: Variable | None
    offset: Variable | None
    subset: str | None  # the user's, which any advice must keep

    def without_exposure(self, block: Block) -> np.ndarray:
        """Refuses a count where there is no exposure, which has probability zero under every model."""
        unexposed = _equals(self.offset, -np.inf, block)
        impossible = unexposed & ~_equals(self.response, 0, block)
        if self.offset is not None and impossible.any():
            condition = f"{operand(exposure_of(self.offset))} > 0"
            if self.subset is not None:
                condition = f"({self.subset}) & {condition}"
            raise InputError(
                f"The offset '{self.offset.name}' gives no exposure in {block.locate(int(impossible.argmax()))}, but "
                f"'{self.response.name}' is not 0 there. Correct the exposure, which may have been rounded to 0. Or "
                f"leave out such rows, and their events, with --subset {quoted(condition)}.",
                code=ErrorCode.VALUE,
            )
        return unexposed

    def without_trials(self, block: Block) -> np.ndarray:
        return _equals(self.trials, 0, block) & _equals(self.response, 0, block)

    def without_either(self, block: Block) -> np.ndarray:
        return self.without_exposure(block) | self.without_trials(block)

    def note(self, n_rows: int) -> Note:
        """The note that there are so many."""
        lacks = " or ".join(what for what, given in (("no trials", self.trials), ("no exposure", self.offset)) if given)
        if n_rows == 1:
            return Note(NoteCode.ROWS_LEFT_OUT, f"1 row has {lacks} and a count of 0, so it says nothing.")
        return Note(NoteCode.ROWS_LEFT_OUT, f"{n_rows:,} rows have {lacks} and a count of 0, so they say nothing.")

    def hide_collinearity(
        self, blocks: Iterable[Block], columns: Callable[[Block], np.ndarray], root: np.ndarray
    ) -> bool:
        """Whether the columns have a lower rank without the rows of no trials, as where those are all of a level.

        `columns` encodes a block. `root` is a square root of their centred cross-products in all the rows.
        """
        with_trials = RootAccumulator(root.shape[1])
        for block in blocks:
            kept = block.select(~self.without_trials(block))
            if len(kept):
                with_trials.add(columns(kept))
        if not with_trials.n_rows:
            return False
        return _rank(with_trials.root) < _rank(root)


def _rank(root: np.ndarray) -> int:
    if not len(root):
        return 0
    lengths = np.hypot.reduce(root, axis=0)
    return int(np.linalg.matrix_rank(root / np.where(lengths > 0, lengths, 1), _COLLINEAR))
