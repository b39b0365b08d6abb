"""The outcome of `exact --tolerance`: the tally of the models seen, and upper bounds on the weight of the others.

A model's weight is its Bayes factor times its prior probability, and its score is the log of that. With Z the weight
seen and U the bound on the rest, at most U / (Z + U) of the posterior was skipped. `sifting` fills the bounds, and
`results.estimators.from_skipping` turns them into proven intervals.

The field names of `Skipped` are stored in checkpoints, so they cannot change.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibvs.engine import Tree
from mpibvs.engines.enumeration.tally import Tally

SMALLEST = -600.0  # a log weight is rounded up to this, so that a skipped model never counts as none

# The rows of `Skipped.by_term`. A skipped subtree in which a term is free counts in both.
WITHOUT = 0
WITH = 1


class Skipped(NamedTuple):
    """Upper bounds on skipped weight, in units of exp(log_scale)."""

    log_scale: np.ndarray  # one float
    peak: np.ndarray  # one float: no skipped model has a higher score
    by_size: np.ndarray  # [model size]
    by_term: np.ndarray  # [without or with, term]

    @staticmethod
    def nothing(n_terms: int) -> "Skipped":
        return Skipped(np.full(1, -math.inf), np.full(1, -math.inf), np.zeros(n_terms + 1), np.zeros((2, n_terms)))

    def in_units(self, log_scale: float) -> "Skipped":
        """A copy on a scale that is no smaller. What was positive stays so."""
        factor = math.exp(max(self.log_scale[0] - log_scale, SMALLEST)) if self.by_size.any() else 0.0
        parts = (np.where(part > 0, np.maximum(factor * part, math.exp(SMALLEST)), 0) for part in self[2:])
        return Skipped(np.full(1, log_scale), self.peak.copy(), *parts)

    def merge(self, other: "Skipped") -> "Skipped":
        log_scale = max(self.log_scale[0], other.log_scale[0])
        a = self.in_units(log_scale)
        b = other.in_units(log_scale)
        return Skipped(a.log_scale, np.maximum(a.peak, b.peak), a.by_size + b.by_size, a.by_term + b.by_term)

    @property
    def log_total(self) -> float:
        return float(self.log_scale[0] + math.log(self.by_size.sum())) if self.by_size.any() else -math.inf


@dataclass(frozen=True)
class Partial:
    """The outcome of one pass over the model tree."""

    tally: Tally
    skipped: Skipped
    effort: float  # in rough seconds; infinite if the pass was given up, and so is incomplete

    @property
    def log_ratio(self) -> float:
        """The log of U / Z, the skipped weight over that seen."""
        return self.skipped.log_total - self.tally.sums.log_total if self.tally.n_models else math.inf

    def merge(self, other: "Partial") -> "Partial":
        return Partial(self.tally.merge(other.tally), self.skipped.merge(other.skipped), self.effort + other.effort)

    def to_tree(self) -> Tree:
        return {"tally": self.tally.to_tree(), "skipped": self.skipped._asdict(), "effort": self.effort}

    @staticmethod
    def from_tree(tree: Tree) -> "Partial":
        return Partial(Tally.from_tree(tree["tally"]), Skipped(**tree["skipped"]), tree["effort"])
