"""What the methods share: settings, random streams, saved state and renormalised estimates."""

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
from mpibvs.model.bitsets import unpack
from mpibvs.model.moments import averaged_moments
from mpibvs.model.problem import Problem

_CHUNK_CELLS = 2**22


@dataclass(frozen=True)
class Recipe:
    """How to run each replicate of one method."""

    method: str
    iterations: int
    burn_in: int
    thin: int = 1
    start: str = "null"
    top: int = 1000
    draws: int = 0  # models stored from each replicate
    moments: bool = False
    swaps: bool = False
    draw_g: bool = False
    _: KW_ONLY  # the fields that format 1 lacks
    tempering: bool = False


_STORED_AS = {"threshold": "bar"}  # a field of a state, and its released name in checkpoints


def _arrays(state: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for field, value in (state if isinstance(state, dict) else state._asdict()).items():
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
        self.context, self.recipe = context, recipe
        self.streams = stream.spawn(3)
        self.random = self.streams[0].generate_state(4, np.uint64)
        self.model = context.starting_model(recipe.start, np.random.default_rng(self.streams[1]))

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
    def done(self) -> float: ...

    @abstractmethod
    def run(self, steps: int) -> bool:
        """Take at most this many steps. False once the replicate is finished."""

    @abstractmethod
    def summary(self) -> Tree: ...

    def snapshot(self) -> Tree:
        """The state's arrays without their trailing zeros, which are room not yet used."""
        saved = {}
        for name, array in _arrays(self.state):
            used = array.ravel()[::-1] != 0
            saved[name] = array.ravel()[: array.size - used.argmax() if used.any() else 0].copy()
        return saved

    def restore(self, snapshot: Tree) -> None:
        for name, array in _arrays(self.state):
            flat, count = array.reshape(-1), len(snapshot[name])
            flat[:count] = snapshot[name]
            if flat[count:].any():
                flat[count:] = 0


def renormalised(problem: Problem, models: np.ndarray, scores: np.ndarray, moments: bool, joint: bool = True) -> Tree:
    """Estimates that take these distinct models for the whole space."""
    n_terms, peak = problem.n_terms, scores.max()
    log_sum = float(peak + math.log(np.exp(scores - peak).sum()))
    weights, step = np.exp(scores - log_sum), max(1, _CHUNK_CELLS // n_terms)
    totals: Tree = {}
    for start in range(0, len(scores), step):
        included, weight = unpack(models[start : start + step], n_terms), weights[start : start + step]
        part = {"inclusion": weight @ included, "dimension": np.bincount(included.sum(1), weight, n_terms + 1)}
        if joint:
            part["joint"] = included.T * weight @ included
        if moments:
            part |= averaged_moments(problem, included, weight)._asdict()
        totals = {name: totals.get(name, 0) + value for name, value in part.items()}
    return {"log_sum": log_sum, **{name: np.asarray(value) for name, value in totals.items()}}


class Searcher(Sampler):
    """A method that collects distinct models, and estimates by renormalising over them."""

    catalogue: ModelSet

    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        self.counts = integers(valid=0, warm_up=0, exhausted=0)  # models, steps, and whether no model is left

    @staticmethod
    def capacity(problem: Problem, recipe: Recipe) -> int:
        """Models of probability zero are stored, so as not to be met again, but do not count."""
        return min(2 ** min(problem.n_terms, 62), 2 * recipe.iterations + 65536) + 1

    @staticmethod
    def bytes_needed(problem: Problem, recipe: Recipe) -> tuple[int, int]:
        stored = min(recipe.iterations, 2 ** min(problem.n_terms, 62))
        return stored * (100 + problem.n_terms // 4), 16 * problem.n_columns**2 + (recipe.top + recipe.draws) * 24

    @property
    def done(self) -> int:
        return int(self.counts.valid)

    def summary(self) -> Tree:
        count, recipe = int(self.catalogue.used.entries), self.recipe
        sizes = np.bitwise_count(self.catalogue.models[:count]).sum(axis=1)
        valid = np.isfinite(self.catalogue.scores[:count] + self.context.space.size_weights[sizes])
        models, scores = self.catalogue.models[:count][valid], self.catalogue.scores[:count][valid]
        estimates = renormalised(self.context.problem, models, scores, recipe.moments)
        weights = np.exp(scores - estimates["log_sum"])
        drawn = np.random.default_rng(self.streams[2]).choice(len(scores), recipe.draws, p=weights / weights.sum())
        best = np.argsort(-scores, kind="stable")[: recipe.top]
        return {
            "renormalised": estimates,
            "top_models": models[best],
            "top_scores": scores[best],
            "draws": models[drawn],
            "n_models": len(scores),
            "exhausted": bool(self.counts.exhausted),
        }
