"""The rows themselves, for a response that cross-products do not summarise. A node holds them once."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpibvs import limits
from mpibvs.errors import InputError
from mpibvs.likelihoods import Family, family
from mpibvs.sharing import NodeArray

COUNT, TRIALS, OFFSET, NUMBER = range(-4, 0)  # the last lines of `values`
STEP = 32  # rows that a kernel takes at a time


@dataclass(frozen=True)
class Observations:
    """`values` is [line, row]: ones, the design's columns with mean 0 and sd 1, and then the four lines above.

    Rows of no trials pad it to an odd multiple of `STEP`, so that the lines do not compete for the same cache sets.

    A row's counts and trials are multiplied by its frequency, which gives the log likelihood of that many copies.
    """

    family_name: str
    event: str | None
    trials: str | None
    offset: str | None
    dispersion: float
    values: NodeArray
    repeats: NodeArray | None = None  # [row] the frequencies, if the table has any

    @property
    def frequencies(self) -> np.ndarray:
        """How many identical rows each one stands for: 1 for an ordinary row, and 0 for the padding."""
        if self.repeats is not None:
            return self.repeats.array
        return (self.line(NUMBER) > 0).astype(float)

    @property
    def family(self) -> Family:
        return family(self.family_name)

    def line(self, place: int) -> np.ndarray:
        return self.values.array[place]

    @cached_property
    def n_trials(self) -> int:
        return int(self.line(TRIALS).sum())

    @cached_property
    def is_single(self) -> bool:
        """Whether no row has several trials, or stands for several rows."""
        return bool(self.line(TRIALS).max() <= 1)

    def log_likelihood(self, eta: np.ndarray) -> np.ndarray:
        """Of each row, without the dispersion or a constant."""
        return self.line(COUNT) * eta - self.line(TRIALS) * self.family.cumulant(eta)

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.line(COUNT) - self.line(TRIALS) * self.family.mean(eta)

    def variances(self, eta: np.ndarray) -> np.ndarray:
        return self.line(TRIALS) * self.family.variance(eta)

    def saturated(self) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return self.log_likelihood(self.family.link(self.line(COUNT) / self.line(TRIALS).clip(1)).clip(-700, 700))

    def describe(self) -> dict[str, Any]:
        parts = {"family": self.family_name, "event": self.event, "trials": self.trials, "offset": self.offset}
        return {key: value for key, value in parts.items() if value is not None} | {"dispersion": self.dispersion}


def gather_rows(blocks: Iterable[np.ndarray], n_rows: int, means: np.ndarray, spreads: np.ndarray) -> NodeArray:
    """A block has the design's columns and then the four lines."""
    if n_rows * len(means) > limits.MAX_CELLS:
        raise InputError(
            f"This family needs the rows in memory, and {n_rows:,} rows of {len(means):,} columns pass the limit of "
            f"{limits.MAX_CELLS:,} values. Name fewer --columns, or join equal rows and count them with --frequency."
        )
    values, start = NodeArray.zeros((len(means) + 5, (-(-n_rows // STEP) | 1) * STEP)), 0
    for block in blocks:
        part, start = values.array[:, start : start + block.shape[1]], start + block.shape[1]
        part[0], part[1:COUNT], part[COUNT:] = 1, (block[:COUNT] - means[:, None]) / spreads[:, None], block[COUNT:]
    return values
