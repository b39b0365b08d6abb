"""What the sampling methods share: their settings, their saved state, and renormalised estimates.

A replicate is one independent run of a method, and a `Sampler` is the object that makes it. A renormalised estimate
weighs the distinct models that were met by their scores, as if there were no others. A model's score is the log of its
Bayes factor times its prior weight.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from mpibvs.compiled.records import as_array, integers
from mpibvs.engine import Tree
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.model_set import ModelSet
from mpibvs.limits import count_of_subsets
from mpibvs.model.bitsets import unpack
from mpibvs.model.moments import averaged_moments
from mpibvs.model.problem import Problem

_CHUNK_CELLS = 2**22  # models times terms that are unpacked at a time, to bound the memory
_SPARE_ENTRIES = 65536  # for models of probability zero, even in a short search. A round guess


@dataclass(frozen=True)
class Recipe:
    """How to run each replicate of one method."""

    method: str
    iterations: int
    burn_in: int
    thin: int = 1
    start: str = "null"
    top: int = 1000  # best models kept
    draws: int = 0  # models stored from each replicate
    moments: bool = False  # whether those of the coefficients are wanted
    swaps: bool = False
    draw_g: bool = False
    _: KW_ONLY  # the fields that checkpoints of format 1 lack
    tempering: bool = False


# Fields of the samplers' states, and their released names in checkpoints.
_STORED_AS = {
    "buckets": "slots",
    "cached": "held",
    "posterior": "held",
    "rss_ratios": "shares",
    "temperatures": "heats",
    "thresholds": "bars",
}


def _arrays(state: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    """Every array in a dictionary or a `NamedTuple`, however deep, with its name in a checkpoint."""
    fields: dict[str, Any] = state if isinstance(state, dict) else state._asdict()
    for field, value in fields.items():
        name = _STORED_AS.get(field, field)
        if isinstance(value, np.ndarray):
            yield prefix + name, value
        elif isinstance(value, np.record):
            yield prefix + name, as_array(value)
        elif isinstance(value, tuple):
            yield from _arrays(value, f"{prefix}{name}_")


class Sampler(ABC):
    """One replicate. All that changes is in the arrays of `state`, so a snapshot resumes it exactly."""

    state: Any

    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        self.context = context
        self.recipe = recipe
        self.start = context.start(recipe.start, stream)

    @staticmethod
    def units(recipe: Recipe) -> int:
        """What `done` reaches."""
        return recipe.iterations

    @staticmethod
    @abstractmethod
    def bytes_needed(problem: Problem, recipe: Recipe) -> tuple[int, int]:
        """Roughly, for one replicate: while it runs, and in its summary."""

    @property
    @abstractmethod
    def done(self) -> float:
        """The iterations made so far."""

    @abstractmethod
    def run(self, steps: int) -> bool:
        """Take at most this many steps. False once the replicate is finished."""

    @abstractmethod
    def summary(self) -> Tree:
        """What the estimates need from the finished replicate."""

    def snapshot(self) -> Tree:
        """The state's arrays without their trailing zeros, which are room not yet used."""
        saved = {}
        for name, array in _arrays(self.state):
            flat = array.ravel()
            nonzero_from_end = flat[::-1] != 0
            length = len(flat) - nonzero_from_end.argmax() if nonzero_from_end.any() else 0
            saved[name] = flat[:length].copy()
        return saved

    def restore(self, snapshot: Tree) -> None:
        """Go on from a snapshot of a sampler that was set up in the same way."""
        for name, array in _arrays(self.state):
            flat = array.reshape(-1)
            count = len(snapshot[name])
            flat[:count] = snapshot[name]
            if flat[count:].any():  # writing zeros over untouched room would make it take up memory
                flat[count:] = 0


def renormalised(problem: Problem, models: np.ndarray, scores: np.ndarray, moments: bool, joint: bool = True) -> Tree:
    """Estimates that take these distinct models [model, word] for the whole space."""
    n_terms = problem.n_terms
    peak = scores.max()
    log_sum = float(peak + math.log(np.exp(scores - peak).sum()))
    weights = np.exp(scores - log_sum)
    step = max(1, _CHUNK_CELLS // n_terms)
    totals: Tree = {}
    for start in range(0, len(scores), step):
        included = unpack(models[start : start + step], n_terms)
        weight = weights[start : start + step]
        part = {"inclusion": weight @ included, "dimension": np.bincount(included.sum(1), weight, n_terms + 1)}
        if joint:
            part["joint"] = included.T * weight @ included
        if moments:
            part |= averaged_moments(problem, included, weight)._asdict()
        totals = {name: totals.get(name, 0) + value for name, value in part.items()}
    return {"log_sum": log_sum, **{name: np.asarray(value) for name, value in totals.items()}}


def _n_models(problem: Problem) -> int:
    """How many models there are, or a number that no search will reach."""
    return count_of_subsets(problem.n_terms)


class Searcher(Sampler):
    """A method that collects distinct models, and estimates by renormalising over them."""

    catalogue: ModelSet

    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        self.counts = integers(valid=0, warm_up=0, exhausted=0)  # models, steps, and whether no model is left

    @staticmethod
    def capacity(problem: Problem, recipe: Recipe) -> int:
        """Models of probability zero are stored, so as not to be met again, but do not count."""
        return min(_n_models(problem), 2 * recipe.iterations + _SPARE_ENTRIES) + 1

    @staticmethod
    def bytes_needed(problem: Problem, recipe: Recipe) -> tuple[int, int]:
        stored = min(recipe.iterations, _n_models(problem))
        running = stored * (100 + problem.n_terms // 4)
        kept = 16 * problem.n_columns**2 + (recipe.top + recipe.draws) * 24
        return running, kept

    @property
    def done(self) -> int:
        return int(self.counts.valid)

    def summary(self) -> Tree:
        recipe = self.recipe
        count = int(self.catalogue.used.entries)
        sizes = np.bitwise_count(self.catalogue.models[:count]).sum(axis=1)
        valid = np.isfinite(self.catalogue.scores[:count] + self.context.space.size_weights[sizes])
        models = self.catalogue.models[:count][valid]
        scores = self.catalogue.scores[:count][valid]
        estimates = renormalised(self.context.problem, models, scores, recipe.moments)
        weights = np.exp(scores - estimates["log_sum"])
        drawn = np.random.default_rng(self.start.spare).choice(len(scores), recipe.draws, p=weights / weights.sum())
        best = np.argsort(-scores, kind="stable")[: recipe.top]
        return {
            "renormalised": estimates,
            "top_models": models[best],
            "top_scores": scores[best],
            "draws": models[drawn],
            "n_models": len(scores),
            "exhausted": bool(self.counts.exhausted),
        }
