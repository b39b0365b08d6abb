"""Rows that say nothing: those with no exposure and no count, and those with no trials."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.expression_text import exposure_of, operand
from mpibvs.data.formulas.transforms import evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.complete_rows import Block
from mpibvs.errors import InputError, quoted

_DEPENDENT = 1e-7  # a smaller singular value of unit columns counts as zero


def _equals(variable: Variable | None, value: float, block: Block) -> np.ndarray:
    if variable is None or is_learnt(variable.tree):
        return np.zeros(len(block), bool)
    return np.broadcast_to(evaluate(variable.tree, block.columns) == value, len(block))


@dataclass(frozen=True)
class EmptyRows:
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
                f"leave out such rows, and their events, with --subset {quoted(condition)}."
            )
        return unexposed

    def without_trials(self, block: Block) -> np.ndarray:
        return _equals(self.trials, 0, block) & _equals(self.response, 0, block)

    def without_either(self, block: Block) -> np.ndarray:
        return self.without_exposure(block) | self.without_trials(block)

    def note(self, n_rows: int) -> str:
        lacks = [what for what, given in (("no trials", self.trials), ("no exposure", self.offset)) if given]
        if n_rows == 1:
            return f"1 row has {' or '.join(lacks)} and a count of 0, so it says nothing."
        return f"{n_rows:,} rows have {' or '.join(lacks)} and a count of 0, so they say nothing."

    def hide_a_dependence(
        self, blocks: Iterable[Block], columns: Callable[[Block], np.ndarray], root: np.ndarray
    ) -> bool:
        """Whether the columns have a lower rank without the rows of no trials, as where those are all of a level.

        `root` is that of the columns in all the rows.
        """
        with_trials = RootAccumulator(root.shape[1])
        for block in blocks:
            if len(kept := block.select(~self.without_trials(block))):
                with_trials.add(columns(kept))
        if not with_trials.n_rows:
            return False
        return _rank(with_trials.root) < _rank(root)


def _rank(root: np.ndarray) -> int:
    lengths = np.hypot.reduce(root, axis=0)
    return int(np.linalg.matrix_rank(root / np.where(lengths > 0, lengths, 1), _DEPENDENT)) if len(root) else 0
