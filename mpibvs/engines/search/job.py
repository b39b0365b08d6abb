"""`best`, the search for the proven top models, as a job for the driver.

`BranchAndBound` describes the work, and is the same on every rank. Each rank makes an engine from it, which descends
the model tree in short slices: `Brancher` where least squares gives the Bayes factors, and `FittedBrancher` where each
model must be fitted to the rows.

A model's score is the log of its Bayes factor times its prior probability. The pruning threshold is a score that enough
models are known to reach, so that a subtree whose bound is lower can be cut. It only rises, and the ranks pool it
between slices.
"""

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
from mpibvs.engines.search.fitted_branch import FIT_MARGIN, FittedSearch, explore_fitted
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bitsets import n_words
from mpibvs.model.fit import new_fitter
from mpibvs.model.heap import Ranking, new_heap, ranking
from mpibvs.model.problem import Problem

_SHORT_LIST = 10_000  # in a longer one the room for ties hardly lowers the heap's own threshold
_TIE = 1e-3  # in nats, above any rounding that is certified
_SLICE = 15_000_000  # matrix entries between returns to Python, about 5 ms
_EFFORT_PER_SECOND = 3e9  # at that rate
_REMEMBERED_FITS = 2**12  # a child that includes a term has its parent's full model, and need not fit it again

# A very rough forecast: a second at 48 terms, doubling with every three more, and longer if models must be fitted.
_ONE_SECOND_TERMS = 48
_DOUBLING_TERMS = 3
_MOST_DOUBLINGS = 20
_NODES_PER_SECOND = 2e7


@dataclass(frozen=True)
class Findings:
    """The outcome of a search: the best models so far."""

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
    top: int  # how many models are wanted
    threshold: float  # for pruning: a score that `top` models are known to reach
    room: int = 0  # for further models that tie with the last
    unit = "nodes"
    useful_when_stopped = True

    @property
    def _engine_class(self) -> "type[Brancher]":
        return FittedBrancher if self.problem.is_surrogate else Brancher

    @property
    def kernels(self) -> str:
        return self._engine_class.kernels

    def threshold_from(self, scores: np.ndarray) -> float:
        """The pruning threshold that distinct models with these scores set, low enough to keep every tie."""
        if len(scores) < self.top:
            return -math.inf
        return float(np.partition(scores, -self.top)[-self.top]) - _TIE

    def warm_up(self) -> None:
        self.engine().step(0)

    def engine(self) -> "Brancher":
        return self._engine_class(self)

    def tasks(self) -> list[Task]:
        return [root(self.problem.n_terms)]

    def outcome_from_tree(self, tree: Tree) -> Findings:
        return Findings(Ranking(**tree["top"]), tree["capacity"], tree["breaches"])

    def total(self) -> None:
        return None

    def rough_seconds(self) -> float:
        doublings = min((self.problem.n_terms - _ONE_SECOND_TERMS) / _DOUBLING_TERMS, _MOST_DOUBLINGS)
        slowdown = max(self.problem.fit_seconds * _NODES_PER_SECOND, 1)
        return 2**doublings * slowdown

    def ceiling(self, tasks: list[Task]) -> float:
        """No model below these nodes has a higher score."""
        brancher = self.engine()
        return max(map(brancher.ceiling, tasks), default=-math.inf)


def _least_rss_ratio(problem: Problem) -> float:
    """No model's RSS ratio is below this: half that of the model with every term, which allows for rounding."""
    if problem.n_columns >= problem.freedom:
        return 0.0
    triangle = np.linalg.qr(problem.vectors.T, mode="r")
    return float(triangle[problem.n_columns, -1] ** 2 / 2)


class Brancher(Descender[Findings]):
    """One rank's part of a search by least squares."""

    kernels = "best"

    def __init__(self, job: BranchAndBound) -> None:
        problem = job.problem
        self.job = job
        super().__init__(problem, problem.space())
        words = n_words(problem.n_terms)
        beyond = registers(9)
        beyond[:] = np.where(np.arange(8) < np.arange(9)[:, None], 0, -math.inf)
        self.search = Search(
            descent=self.descent,
            cuts=new_cuts(self.space),
            fitter=new_fitter(self.space),
            top=new_heap(job.top + job.room, words),
            counts=integers(breaches=0),
            floor=_least_rss_ratio(problem),
            beyond=beyond,
            model=np.zeros(words, np.uint64),
            costs=registers(problem.n_columns // 8 + 1).ravel(),
        )
        self.raise_threshold(job.threshold)

    def step(self, budget: int) -> None:
        explore(self.space, self.search, budget)

    @cached_property
    def _bounds(self) -> Bounds:
        return new_bounds(self.space)

    def ceiling(self, task: Task) -> float:
        """No model below this node has a higher score."""
        self.load(task)
        sizes = bound_loaded(self.space, self.descent, self._bounds)
        return float(self._bounds.peaks[:sizes].max(initial=-math.inf))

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
        return self.search.top.keys[: self.search.top.used.entries]

    def pooled_threshold(self, reduce: Callable[[Any, Callable[[Any, Any], Any]], Any]) -> float:
        """Each rank sees only some of the best models, so its own pruning threshold lags."""
        scores = reduce(self._scores(), lambda left, right: np.sort(np.append(left, right))[-self.job.top :])
        return -math.inf if scores is None else self.job.threshold_from(scores)

    def raise_threshold(self, threshold: float) -> None:
        self.search.top.threshold.key = max(threshold, self.threshold())


class FittedBrancher(Brancher):
    """One rank's part of a search in which each bound and each model is fitted to the rows."""

    kernels = "best-fitted"

    def __init__(self, job: BranchAndBound) -> None:
        super().__init__(job)
        problem = job.problem
        search = self.search
        assert isinstance(problem, SurrogateProblem)
        most_columns = min(problem.n_columns, problem.freedom - 1)
        self.fitted = FittedSearch(
            descent=self.descent,
            fitter=search.fitter,
            top=search.top,
            bounding=problem.fitting(most_columns, remember=_REMEMBERED_FITS).scoring,
            saturated=problem.largest_gain + FIT_MARGIN,
            cost=int(problem.fit_seconds * _EFFORT_PER_SECOND),
            gains=np.zeros(problem.max_size + 2),
            model=search.model,
            costs=search.costs,
        )

    def step(self, budget: int) -> None:
        explore_fitted(self.space, self.fitted, budget)

    def ceiling(self, task: Task) -> float:
        self.load(task)
        self.search.top.threshold.key = -math.inf
        return explore_fitted(self.space, self.fitted, 0)
