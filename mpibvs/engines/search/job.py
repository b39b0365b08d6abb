"""Branch and bound as a job for the driver."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from mpibvs.compiled.lanes import registers
from mpibvs.compiled.records import integers
from mpibvs.engine import Job, Task, Tree
from mpibvs.engines.search.bounds import Bounds, bound_loaded, new_bounds
from mpibvs.engines.search.branch import Search, explore
from mpibvs.engines.search.descent import Descender, root
from mpibvs.engines.search.fit_limits import new_cuts
from mpibvs.engines.search.fitted_branch import FittedSearch, explore_fitted
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bitsets import n_words
from mpibvs.model.fit import new_fitter
from mpibvs.model.heap import Ranking, new_heap, ranking
from mpibvs.model.problem import Problem

_SHORT_LIST = 10_000  # in a longer one the room for ties hardly lowers the heap's own bar
_TIE = 1e-3  # in nats, above any rounding that is certified
_SLICE = 15_000_000  # matrix entries between returns to Python, about 5 ms


@dataclass(frozen=True)
class Findings:
    top: Ranking
    capacity: int
    breaches: int  # fits that fell outside the margin allowed for rounding; any of them voids the proof

    def merge(self, other: "Findings") -> "Findings":
        return Findings(self.top.merge(other.top, self.capacity), self.capacity, self.breaches + other.breaches)

    def to_tree(self) -> Tree:
        return {"top": self.top._asdict(), "capacity": self.capacity, "breaches": self.breaches}


@dataclass(frozen=True)
class BranchAndBound(Job[Findings]):
    problem: Problem
    top: int
    threshold: float  # a score that `top` models are known to reach
    room: int = 0  # for further models that tie with the last
    unit = "nodes"
    useful_when_stopped = True

    @property
    def kernels(self) -> str:
        return "best-fitted" if self.problem.is_surrogate else "best"

    def threshold_from(self, scores: np.ndarray) -> float:
        """The bar that distinct models with these scores set, low enough to keep every tie."""
        return float(np.partition(scores, -self.top)[-self.top]) - _TIE if len(scores) >= self.top else -math.inf

    def warm_up(self) -> None:
        self.engine().step(0)

    def engine(self) -> "Brancher":
        return FittedBrancher(self) if self.problem.is_surrogate else Brancher(self)

    def tasks(self) -> list[Task]:
        return [root(self.problem.n_terms)]

    def outcome_from_tree(self, tree: Tree) -> Findings:
        return Findings(Ranking(**tree["top"]), tree["capacity"], tree["breaches"])

    def total(self) -> None:
        return None

    def rough_seconds(self) -> float:
        return 2 ** min((self.problem.n_terms - 48) / 3, 20) * max(self.problem.fit_seconds * 2e7, 1)

    def ceiling(self, tasks: list[Task]) -> float:
        """No model below these nodes has a higher score."""
        brancher = self.engine()
        return max(map(brancher.ceiling, tasks), default=-math.inf)


class Brancher(Descender[Findings]):
    def __init__(self, job: BranchAndBound) -> None:
        problem, self.job = job.problem, job
        super().__init__(problem, problem.space())
        words, beyond, floor = n_words(problem.n_terms), registers(9), 0.0
        beyond[:] = np.where(np.arange(8) < np.arange(9)[:, None], 0, -math.inf)
        if problem.n_columns < problem.freedom:
            floor = float(np.linalg.qr(problem.vectors.T, mode="r")[problem.n_columns, -1] ** 2 / 2)
        scratch = np.zeros(words, np.uint64), registers(problem.n_columns // 8 + 1).ravel()
        parts = new_cuts(self.space), new_fitter(self.space), new_heap(job.top + job.room, words)
        self.search = Search(self.descent, *parts, integers(breaches=0), floor, beyond, *scratch)
        self.raise_threshold(job.threshold)

    def step(self, budget: int) -> None:
        explore(self.space, self.search, budget)

    @cached_property
    def _bounds(self) -> Bounds:
        return new_bounds(self.space)

    def ceiling(self, task: Task) -> float:
        self.load(task)
        return float(self._bounds.peaks[: bound_loaded(self.space, self.descent, self._bounds)].max(initial=-math.inf))

    def advance(self) -> bool:
        if self.has_work():
            self.step(_SLICE)
            self.done = float(self.descent.counts.nodes)
            self.job.problem.check_fits()
        if self.job.top <= _SHORT_LIST:
            self.raise_threshold(self.job.threshold_from(self._scores()))
        return self.has_work()

    def outcome(self) -> Findings:
        return Findings(ranking(self.search.top), len(self.search.top.keys), int(self.search.counts.breaches))

    def threshold(self) -> float:
        return float(self.search.top.threshold.key)

    def _scores(self) -> np.ndarray:
        return self.search.top.keys[: self.search.top.used.slots]

    def pooled_threshold(self, reduce: Callable[[Any, Callable[[Any, Any], Any]], Any]) -> float:
        """Each rank sees only its share of the best models, so its own bar lags."""
        scores = reduce(self._scores(), lambda left, right: np.sort(np.append(left, right))[-self.job.top :])
        return -math.inf if scores is None else self.job.threshold_from(scores)

    def raise_threshold(self, threshold: float) -> None:
        self.search.top.threshold.key = max(threshold, self.threshold())


class FittedBrancher(Brancher):
    def __init__(self, job: BranchAndBound) -> None:
        super().__init__(job)
        problem, search = job.problem, self.search
        assert isinstance(problem, SurrogateProblem)
        self.fitted = FittedSearch(
            self.descent,
            search.fitter,
            search.top,
            problem.fitting(min(problem.n_columns, problem.freedom - 1), remember=2**12).scoring,
            problem.largest_gain + 1e-5,
            int(problem.fit_seconds * 3e9),
            np.zeros(problem.max_size + 2),
            search.model,
            search.costs,
        )

    def step(self, budget: int) -> None:
        explore_fitted(self.space, self.fitted, budget)

    def ceiling(self, task: Task) -> float:
        self.load(task)
        self.search.top.threshold.key = -math.inf
        return explore_fitted(self.space, self.fitted, 0)
