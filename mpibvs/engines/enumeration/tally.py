"""The outcome of an enumeration: everything that it keeps of the models it has seen.

A model's weight is its Bayes factor times its prior probability. A `Tally` holds sums of weights, the top models and
the posterior draws, from which `results.estimators.from_tally` makes the answer. One `merge` serves ranks, checkpoints
and shards.

The field names of `Sums` are stored in checkpoints and shards, so they cannot change.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpibvs.model.heap import Ranking

# The entries of `Sums.intercept`.
COVERED = 0  # the weight for which the next was summed, which leaves out work that was stored in format 1
SQUARE = 1  # the square of centre . (coefficients - anchor), from which the intercept's variance follows


class Sums(NamedTuple):
    """Sums of weight times a quantity, in units of exp(log_scale)."""

    log_scale: np.ndarray  # one float
    dimension: np.ndarray  # [model size] the weight alone
    joint: np.ndarray  # [term, term] the weight with both, as a lower triangle with inclusion on the diagonal
    variance: np.ndarray  # one float: sigma^2
    first: np.ndarray  # [column] coefficients less the problem's anchor; empty without coefficients
    second: np.ndarray  # [column, column] their products, as a lower triangle
    intercept: np.ndarray  # [COVERED or SQUARE]
    # [term] the weight without it, summed on its own. One more entry is the weight of the work stored in format 1,
    # for which these are mere differences.
    exclusion: np.ndarray

    @staticmethod
    def zeros(n_terms: int, n_columns: int) -> "Sums":
        return Sums(
            log_scale=np.full(1, -math.inf),
            dimension=np.zeros(n_terms + 1),
            joint=np.zeros((n_terms, n_terms)),
            variance=np.zeros(1),
            first=np.zeros(n_columns),
            second=np.zeros((n_columns, n_columns)),
            intercept=np.zeros(2),
            exclusion=np.zeros(n_terms + 1),
        )

    def merge(self, other: "Sums") -> "Sums":
        """Add the two, on the larger of their scales."""
        high, low = (self, other) if self.log_scale[0] >= other.log_scale[0] else (other, self)
        factor = math.exp(low.log_scale[0] - high.log_scale[0]) if low.log_scale[0] > -math.inf else 0.0
        return Sums(high.log_scale.copy(), *(a + factor * b for a, b in zip(high[1:], low[1:], strict=True)))

    @property
    def log_total(self) -> float:
        mass = self.dimension.sum()
        return float(self.log_scale[0] + math.log(mass)) if mass else -math.inf


@dataclass(frozen=True)
class Tally:
    """Terms and columns are in the order of the walk.

    `draws` are the first arrivals of a Poisson process in which each model arrives at the rate of its weight, keyed
    by minus the log of the time. They are independent draws from the posterior, and merge as a top list does.
    """

    n_models: int
    sums: Sums
    top: Ranking
    draws: Ranking
    capacities: tuple[int, int]  # of `top` and of `draws`

    def merge(self, other: "Tally") -> "Tally":
        return Tally(
            self.n_models + other.n_models,
            self.sums.merge(other.sums),
            self.top.merge(other.top, self.capacities[0]),
            self.draws.merge(other.draws, self.capacities[1]),
            self.capacities,
        )

    def to_tree(self) -> dict[str, Any]:
        parts = {"sums": self.sums._asdict(), "top": self.top._asdict(), "draws": self.draws._asdict()}
        return {"n_models": self.n_models, "capacities": list(self.capacities), **parts}

    @staticmethod
    def from_tree(tree: dict[str, Any]) -> "Tally":
        total = tree["sums"]["dimension"].sum()
        joint = tree["sums"]["joint"]
        # Format 1 lacks these two sums. Where they are stored, they replace these values.
        exclusion = np.append(np.maximum(total - np.diag(joint), 0), total)
        sums = {"intercept": np.zeros(2), "exclusion": exclusion} | tree["sums"]
        top = Ranking(**tree["top"])
        draws = Ranking(**tree["draws"])
        return Tally(tree["n_models"], Sums(**sums), top, draws, tuple(tree["capacities"]))
