"""Arrays over the terms that a result holds, laid out over more terms.

A result *holds* a term if it has all its details. It holds every candidate, unless the table is wide. It then holds the
probable terms and those in a stored model, and the others get a filler: mostly zero, since no stored model has them.
"""

from typing import Any, NamedTuple

import numpy as np

from mpibvs.data.design.design import Design

Arrays = dict[str, np.ndarray]

# These have no value for a term that is not held.
_UNKNOWN = (
    "frequency",
    "frequency_se",
    "frequency_mcse",
    "ess",
    "r_hat",
    "chain_inclusion",
    "conditional_mean",
    "conditional_sd",
    "coefficient_se",
)


def filler(name: str, array: np.ndarray) -> Any:
    """The value of this variable for a term that is not held."""
    if name == "prior_inclusion":  # the prior of a wide table treats all terms alike
        return array[0]
    return np.nan if name in _UNKNOWN else 0


class Embedding(NamedTuple):
    """Where some terms lie among more. Unless they are all of those, each term is one column."""

    places: np.ndarray
    n_terms: int
    n_fixed: int  # coefficients that come before those of the terms

    @staticmethod
    def among_candidates(design: Design) -> "Embedding":
        return Embedding(design.held, design.n_candidates, 1 + len(design.always_columns))

    @property
    def is_identity(self) -> bool:
        return len(self.places) == self.n_terms

    def _along(self, axis: str, length: int) -> tuple[np.ndarray, int]:
        """The places of the few along an axis of an array, and its length over the many."""
        axis = axis.removeprefix("other_")
        if axis == "term":
            return self.places, self.n_terms
        if axis == "coefficient":
            return np.append(np.arange(self.n_fixed), self.n_fixed + self.places), self.n_fixed + self.n_terms
        if axis == "size":
            return np.arange(len(self.places) + 1), self.n_terms + 1
        return np.arange(length), length

    def spread(self, array: np.ndarray, axes: tuple[str, ...], fill: Any = 0) -> np.ndarray:
        """From the few terms to the many."""
        if self.is_identity:
            return array
        places, shape = zip(*map(self._along, axes, array.shape), strict=True)
        spread = np.full(shape, fill, array.dtype)
        spread[np.ix_(*places)] = array
        return spread

    def pick(self, array: np.ndarray, axes: tuple[str, ...]) -> np.ndarray:
        """From the many terms to the few."""
        places, _ = zip(*map(self._along, axes, array.shape), strict=True)
        return array[np.ix_(*places)]
