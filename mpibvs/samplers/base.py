"""What the three methods share: settings, random streams, starting models and saved state."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpibvs.engine import Tree
from mpibvs.errors import InputError
from mpibvs.model.bayes import evaluate
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.fit import new_fitter
from mpibvs.model.heap import Ranking
from mpibvs.model.moments import averaged_moments
from mpibvs.model.problem import DEPENDENT, Problem, parents_first
from mpibvs.samplers.catalogue import Catalogue
from mpibvs.samplers.modes import ModeSearch
from mpibvs.samplers.partners import twins_of
from mpibvs.samplers.swept import MOST_FULL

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
    tempering: bool = False


class Context:
    """One rank's view of the problem, which its replicates use in turn."""

    def __init__(self, problem: Problem, seed: int = 0) -> None:
        self.problem, self.space, self.seed = problem, problem.space(), seed
        self.fitter = new_fitter(self.space)
        self.order = np.array(parents_first(list(range(problem.n_terms)), problem.models.parents), np.int64)

    @cached_property
    def twins(self) -> np.ndarray:
        return twins_of(self.problem, self.fitter.gram)

    @cached_property
    def unfit(self) -> np.ndarray:
        """The log Bayes factor of each number of columns, if they explain nothing."""
        counts = np.arange(self.problem.max_columns + 1)
        return evaluate(self.space.bayes, counts, np.ones(len(counts)))[0]

    @cached_property
    def search(self) -> ModeSearch:
        return ModeSearch(self.problem, self.fitter)

    @cached_property
    def modes(self) -> Ranking:
        return self.search.from_scratch(np.random.default_rng(self.seed))

    def starting_model(self, start: str, generator: np.random.Generator) -> np.ndarray:
        """The wanted terms as far as they make a valid model, and more or fewer if the prior demands it."""
        problem = self.problem
        if start == "mode" and len(self.modes.keys):
            return self.modes.models[0].copy()
        chances = {"null": 0.0, "full": 1.0, "large": MOST_FULL / problem.n_columns}
        chance = chances.get(start, min(0.5, min(problem.freedom / 4, 50) / problem.n_columns))
        wanted = generator.random(problem.n_terms) < chance
        shuffled = np.arange(problem.n_terms) if start in ("null", "full") else generator.permutation(problem.n_terms)
        order = parents_first(shuffled.tolist(), problem.models.parents)
        allowed = np.flatnonzero(np.isfinite(problem.models.size_weights))
        model, span = np.zeros(problem.n_terms, bool), np.zeros((0, problem.vectors.shape[1]))
        added: list[int] = []
        for candidates, most in (([term for term in order if wanted[term]], problem.max_size), (order, allowed[0])):
            for term in candidates:
                if len(added) < most and not model[term] and model[list(problem.models.parents[term])].all():
                    block = problem.vectors[problem.first[term] : problem.first[term + 1]]
                    if len(span) + len(block) <= problem.max_columns:
                        basis, root = np.linalg.qr((block - block @ span.T @ span).T)
                        if (np.diag(root) ** 2 > 1e4 * DEPENDENT).all():
                            model[term], span = True, np.vstack([span, basis.T])
                            added.append(term)
        if len(added) < allowed[0]:
            raise InputError(
                f"Found no model of {allowed[0]} independent terms to start from. Give smaller sizes weight."
            )
        model[added[allowed[allowed <= len(added)][-1] :]] = False
        return pack(model)


def _arrays(state: Any, prefix: str = "") -> Iterator[tuple[str, np.ndarray]]:
    for name, value in (state if isinstance(state, dict) else state._asdict()).items():
        if isinstance(value, np.ndarray):
            yield prefix + name, value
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

    catalogue: Catalogue
    counts: np.ndarray  # valid models, steps of the warm-up, and whether the space is exhausted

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
        return int(self.counts[0])

    def summary(self) -> Tree:
        count, recipe = int(self.catalogue.used[0]), self.recipe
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
            "exhausted": bool(self.counts[2]),
        }
