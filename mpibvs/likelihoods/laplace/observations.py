"""The rows themselves, for a likelihood that cross-products do not summarise. A node holds them once for its ranks."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from mpibvs import limits
from mpibvs.errors import ErrorCode, InputError
from mpibvs.sharing import NodeArray

TOTAL, TRIALS, OFFSET, ROW_NUMBER = range(-4, 0)  # the places of the last four variables in `Observations.values`
STEP = 32  # rows that a kernel takes at a time


@dataclass(frozen=True)
class Observations:
    """`values` is [variable, row]: ones, the design's columns with mean 0 and sd 1, and then the four above.

    A row of the table is some identical observations: its trials, if it has any, times its frequency. Here `TRIALS` is
    their number and `TOTAL` the sum of their responses.

    Rows of no trials pad it to an odd multiple of `STEP`, so that the variables do not compete for the same cache sets.
    """

    values: NodeArray
    repeats: NodeArray | None = None  # [row] the frequencies, if the table has any
    dispersion: float = 1.0  # the log likelihood is divided by this

    @property
    def totals(self) -> np.ndarray:
        return self.values.array[TOTAL]

    @property
    def trials(self) -> np.ndarray:
        return self.values.array[TRIALS]

    @property
    def offsets(self) -> np.ndarray:
        return self.values.array[OFFSET]

    @property
    def row_numbers(self) -> np.ndarray:
        """By which the user finds the rows, from 1."""
        return self.values.array[ROW_NUMBER]

    @property
    def columns(self) -> np.ndarray:
        """[column, row] the standardised design matrix, whose first column is the intercept's."""
        return self.values.array[:TOTAL]

    @property
    def frequencies(self) -> np.ndarray:
        """How many identical rows each one stands for: 1 for an ordinary row, and 0 for the padding."""
        if self.repeats is not None:
            return self.repeats.array
        return (self.row_numbers > 0).astype(float)

    @cached_property
    def n_trials(self) -> int:
        return int(self.trials.sum())

    @cached_property
    def is_single(self) -> bool:
        """Whether no row has several trials, or stands for several rows."""
        return bool(self.trials.max() <= 1)

    def keeping_columns(self, columns: np.ndarray) -> Self:
        """With the intercept, and only these of the design's other columns, which are counted from 0."""
        return replace(self, values=NodeArray.copy_of(self.values.array[[0, *(1 + columns), *range(TOTAL, 0)]]))


def gather_rows(blocks: Iterable[np.ndarray], n_rows: int, means: np.ndarray, spreads: np.ndarray) -> NodeArray:
    """`Observations.values`, from blocks that have the design's columns in their own units and then the four others."""
    if n_rows * len(means) > limits.MAX_CELLS:
        raise InputError(
            f"This family needs the rows in memory, and {n_rows:,} rows of {len(means):,} columns pass the limit of "
            f"{limits.MAX_CELLS:,} values. Name fewer --columns, or join equal rows and count them with --frequency.",
            code=ErrorCode.TOO_LARGE,
        )
    n_steps = -(-n_rows // STEP) | 1  # rounded up, and then to an odd number
    values = NodeArray.zeros((1 + len(means) - TOTAL, n_steps * STEP))
    start = 0
    for block in blocks:
        part = values.array[:, start : start + block.shape[1]]
        part[0] = 1
        part[1:TOTAL] = (block[:TOTAL] - means[:, None]) / spreads[:, None]
        part[TOTAL:] = block[TOTAL:]
        start += block.shape[1]
    return values
