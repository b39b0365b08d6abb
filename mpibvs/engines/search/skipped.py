"""The outcome of an enumeration that skips: the models seen, and bounds on the weight of the others."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibvs.engine import Tree
from mpibvs.engines.enumeration.tally import Tally

SMALLEST = -600.0  # a log weight is rounded up to this, so that a skipped model never counts as none


class Skipped(NamedTuple):
    """In units of exp(log_scale)."""

    log_scale: np.ndarray  # one float
    peak: np.ndarray  # one float: no skipped model has a higher score
    by_size: np.ndarray
    by_term: np.ndarray  # [without or with, term]

    @staticmethod
    def nothing(n_terms: int) -> "Skipped":
        return Skipped(np.full(1, -math.inf), np.full(1, -math.inf), np.zeros(n_terms + 1), np.zeros((2, n_terms)))

    def in_units(self, log_scale: float) -> "Skipped":
        """Of a larger scale."""
        factor = math.exp(max(self.log_scale[0] - log_scale, SMALLEST)) if self.by_size.any() else 0.0
        parts = (np.where(part > 0, np.maximum(factor * part, math.exp(SMALLEST)), 0) for part in self[2:])
        return Skipped(np.full(1, log_scale), self.peak.copy(), *parts)

    def merge(self, other: "Skipped") -> "Skipped":
        a, b = (one.in_units(max(self.log_scale[0], other.log_scale[0])) for one in (self, other))
        return Skipped(a.log_scale, np.maximum(a.peak, b.peak), a.by_size + b.by_size, a.by_term + b.by_term)

    @property
    def log_total(self) -> float:
        return float(self.log_scale[0] + math.log(self.by_size.sum())) if self.by_size.any() else -math.inf


@dataclass(frozen=True)
class Partial:
    tally: Tally
    skipped: Skipped
    effort: float  # in rough seconds; infinite if the pass was given up, and so is incomplete

    @property
    def log_ratio(self) -> float:
        """Of the skipped weight to that seen."""
        return self.skipped.log_total - self.tally.sums.log_total if self.tally.n_models else math.inf

    def merge(self, other: "Partial") -> "Partial":
        return Partial(self.tally.merge(other.tally), self.skipped.merge(other.skipped), self.effort + other.effort)

    def to_tree(self) -> Tree:
        return {"tally": self.tally.to_tree(), "skipped": self.skipped._asdict(), "effort": self.effort}

    @staticmethod
    def from_tree(tree: Tree) -> "Partial":
        return Partial(Tally.from_tree(tree["tally"]), Skipped(**tree["skipped"]), tree["effort"])
