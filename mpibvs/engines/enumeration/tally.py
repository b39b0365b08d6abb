"""Everything that an enumeration keeps of the models it has seen. One `merge` serves ranks, checkpoints and shards."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpibvs.model.heap import Ranking

COVERED, SQUARE = range(2)


class Sums(NamedTuple):
    """Sums of weight times a quantity, in units of exp(log_scale)."""

    log_scale: np.ndarray  # one float
    dimension: np.ndarray
    joint: np.ndarray  # the lower triangle, with inclusion on the diagonal
    variance: np.ndarray  # one float: sigma^2
    first: np.ndarray  # coefficients less the problem's anchor; empty without coefficients
    second: np.ndarray  # their products, as a lower triangle
    intercept: np.ndarray  # the weight COVERED, which leaves out format 1's work, and centre.deviations SQUAREd
    exclusion: np.ndarray  # without each term, summed on its own; last, the weight for which it is a mere difference

    @staticmethod
    def zeros(n_terms: int, n_columns: int) -> "Sums":
        shapes = (n_terms + 1, (n_terms, n_terms), 1, n_columns, (n_columns, n_columns), 2, n_terms + 1)
        return Sums(np.full(1, -math.inf), *(np.zeros(shape) for shape in shapes))

    def merge(self, other: "Sums") -> "Sums":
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
    capacities: tuple[int, int]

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
        rankings = Ranking(**tree["top"]), Ranking(**tree["draws"])
        total, joint = tree["sums"]["dimension"].sum(), tree["sums"]["joint"]
        format_1 = {"intercept": np.zeros(2), "exclusion": np.append(np.maximum(total - np.diag(joint), 0), total)}
        return Tally(tree["n_models"], Sums(**format_1 | tree["sums"]), *rankings, tuple(tree["capacities"]))
