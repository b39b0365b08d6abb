"""Exact enumeration as a job for the driver."""

import dataclasses
import heapq
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.engines.enumeration.accumulators import Accumulators, new_accumulators
from mpibvs.engines.enumeration.fitted_walk import FittedWorkspace, fitted_walk, new_fitted_workspace
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.ordering import plain_terms
from mpibvs.engines.enumeration.ranges import Indexing, subsets
from mpibvs.engines.enumeration.tally import Sums, Tally
from mpibvs.engines.enumeration.walk import walk
from mpibvs.engines.enumeration.workspace import new_workspace
from mpibvs.model.heap import ranking
from mpibvs.model.nodes import Node, nodes_of, start_at
from mpibvs.model.problem import Problem, parents_first

MOST_AVERAGED = 500  # columns, for coefficients by default
_SLICE = 2**22  # models between returns to Python, about 10 ms
_PIECES = 8  # to a share of the work, where nodes can be split that far
_SLICES_A_SUBTOTAL = 500  # sums go through a subtotal, so that rounding does not grow with the length of the run


def _size(node: Node) -> int:
    """Its models, heredity aside."""
    return subsets(node.free.bit_count(), node.room)


@dataclass(frozen=True)
class Enumeration(Job[Tally]):
    problem: Problem
    order: tuple[int, ...]  # the terms, as the walk decides them
    n_models: int  # in the whole space, for progress alone
    top: int
    draws: int
    moments: bool
    seed: int = 0
    shard: tuple[int, int] = (0, 1)
    useful_when_stopped: bool = False
    unit = "models"

    @cached_property
    def ordered(self) -> Problem:
        return self.problem.reordered(np.array(self.order))

    @property
    def indexing(self) -> Indexing:
        n_terms = self.problem.n_terms
        cube = 0 if self.problem.is_surrogate else min(max(n_terms - 6, L.MIN_TERMS + 2), L.MAX_TERMS, n_terms)
        return Indexing(n_terms, self.problem.max_size, cube)

    @property
    def line(self) -> int:
        """The terms before this one are never in a cube."""
        return self.problem.n_terms - self.indexing.block_bits

    @property
    def kernels(self) -> str:
        return "exact-fitted" if self.problem.is_surrogate else f"exact-{self.problem.prior.is_power}-{self.moments}"

    def warm_up(self) -> None:
        Enumerator(self)

    def engine(self) -> "Enumerator":
        return Enumerator(self)

    def tasks(self) -> list[Task]:
        part, parts = self.shard
        start, stop = (self.indexing.cut(0, 1 << self.problem.n_terms, edge, parts) for edge in (part, part + 1))
        return [{"start": hex(start), "stop": hex(stop)}] if start < stop else []

    def outcome_from_tree(self, tree: Tree) -> Tally:
        return Tally.from_tree(tree)

    def total(self) -> float:
        return self.n_models / self.shard[1]

    def _cube_terms(self) -> int:
        """How many terms a typical cube has; none if most models are not in cubes."""
        problem = self.problem
        after_awkward = int(np.max(np.flatnonzero(~plain_terms(self.ordered)) + 1, initial=0))
        free = problem.n_terms - max(after_awkward, self.line)
        return free if free >= L.MIN_TERMS and 2 * problem.max_size >= problem.n_terms + free else 0

    @property
    def model_seconds(self) -> float:
        """In a large cube, roughly."""
        return (6e-10 if self.problem.prior.is_power else 1.5e-9) * (2 if self.moments else 1)

    def rough_seconds(self) -> float:
        """For the whole space."""
        each = self.problem.fit_seconds or self.model_seconds * (1 if self._cube_terms() >= 14 else 3)
        return min(self.n_models, 1e300) * each + 0.1 * (not self.problem.prior.is_power)

    def coefficients_are_cheap(self) -> bool:
        """The default. A checkpoint or shard resumes only under the same one, so this rule cannot change."""
        problem = self.problem
        if problem.is_surrogate:
            return problem.n_columns <= MOST_AVERAGED
        typical = min(problem.max_columns, problem.n_columns / 2)
        each = 1.3 * (6e-10 if problem.prior.is_power else 1.5e-9) if self._cube_terms() else typical**2 * 2e-9
        return self.n_models <= 5 / each and problem.n_columns <= MOST_AVERAGED

    def plan(self) -> Tree:
        return {"order": list(self.order)}

    def following(self, plan: Tree) -> Self:
        return dataclasses.replace(self, order=tuple(plan["order"]))


class Enumerator(Engine[Tally]):
    def __init__(self, job: Enumeration, waiting: int = 0) -> None:
        """With room for `waiting` nodes, the caller fills the stack, and the job's own tasks are not run."""
        self.job, self.line = job, 0 if waiting else job.line
        self.space = job.ordered.space()
        self.workspace = (
            new_fitted_workspace(job.ordered, self.space, job.n_models)
            if job.problem.is_surrogate
            else new_workspace(self.space, job.moments, waiting + 1)
        )
        self.queue: list[Node] = []
        self.slices = 0
        self.subtotal: Sums | None = None
        self.accumulators = new_accumulators(job.ordered, job.top, job.draws, job.seed, job.moments)
        if waiting:
            self.finish_stack()  # loads the kernel
        else:
            self._set_bars()

    def _walk(self, accumulators: Accumulators, budget: int) -> int:
        if isinstance(self.workspace, FittedWorkspace):
            return fitted_walk(
                self.space, self.workspace, accumulators, int(self.job.problem.fit_seconds * 4e8), budget
            )
        return walk(self.space, self.workspace, accumulators, self.line, budget)

    def _set_bars(self) -> None:
        """From a small subtree around a good model, so that poor models never enter the heaps."""
        job, problem = self.job, self.job.ordered
        trial = new_accumulators(job.ordered, job.top, 0, 0, job.moments)
        good = parents_first(problem.owner[list(problem.path)].tolist(), problem.models.parents)[: problem.max_size]
        decided = max(problem.n_terms - job.top.bit_length() - 4, 0)
        fixed = sum(1 << term for term in good if term < decided)
        start_at(self.workspace.stack, Node(fixed, (1 << problem.n_terms) - (1 << decided), problem.max_size))
        self._walk(trial, _SLICE)
        self.workspace.stack.used.places = 0
        self.raise_threshold(trial.top.threshold.key - 1e-3)
        # By this time the subtree alone has had enough arrivals, but for a chance far below 1e-20.
        time = job.draws + 12 * math.sqrt(job.draws) + 60
        self.accumulators.draws.threshold.key = max(
            self.accumulators.draws.threshold.key, trial.sums.log_total - math.log(time)
        )

    def add(self, tasks: list[Task]) -> None:
        """A task is a range of indices or a node."""
        for task in tasks:
            if "start" in task:
                self.queue += self.job.indexing.nodes(int(task["start"], 16), int(task["stop"], 16))
            else:
                self.queue.append(Node.from_task(task))

    def advance(self) -> bool:
        stack, budget = self.workspace.stack, _SLICE
        while budget > 0 and (self.queue or stack.used.places):
            if not stack.used.places:
                start_at(stack, self.queue.pop())
            budget = self._walk(self.accumulators, budget) - _SLICE // 100
        self.job.problem.check_fits()
        self._end_slice()
        return bool(self.queue or stack.used.places)

    def finish_stack(self) -> int:
        """Returns what that cost, in models."""
        cost = 2**62 - self._walk(self.accumulators, 2**62)
        self._end_slice()
        return cost

    def _end_slice(self) -> None:
        self.done = float(self.accumulators.counts.models)
        self.slices += 1
        if self.slices % _SLICES_A_SUBTOTAL == 0:
            self.subtotal = self._sums()
            for array in self.accumulators.sums[1:]:
                array.fill(0)

    def _nodes(self) -> list[Node]:
        return self.queue + nodes_of(self.workspace.stack)

    def _divisible(self, node: Node) -> bool:
        """Whether halving it leaves every cube whole, and is worth it: pairs are far quicker taken together."""
        above_cubes = node.free & (1 << self.job.line) - 1 or node.free.bit_count() > L.MAX_TERMS
        return bool(above_cubes) and node.room > (0 if self.job.problem.is_surrogate else 2)

    def spare(self) -> float:
        nodes = self._nodes()
        return (
            float(min(sum(map(_size, nodes)), 10**300)) if len(nodes) > 1 or any(map(self._divisible, nodes)) else 0.0
        )

    def donate(self, parts: int) -> list[list[Task]]:
        """Halve the large nodes, and deal them out from the largest down, each to the share that has least."""
        if not parts:
            return []
        nodes, pieces = self._nodes(), []
        largest = sum(map(_size, nodes)) // (_PIECES * (parts + 1))
        while nodes:
            node = nodes.pop()
            if _size(node) > largest and self._divisible(node):
                nodes += node.halves()
            else:
                pieces.append(node)
        shares: list[list[Node]] = [[] for _ in range(parts + 1)]
        loads = [(0, share) for share in range(parts + 1)]
        for node in sorted(pieces, key=_size, reverse=True):
            load, share = loads[0]
            shares[share].append(node)
            heapq.heapreplace(loads, (load + _size(node), share))
        self.queue, self.workspace.stack.used.places = shares[0][::-1], 0
        return [[node.to_task() for node in reversed(share)] for share in shares[1:]]

    def pending(self) -> list[Task]:
        return [node.to_task() for node in self._nodes()]

    def _sums(self) -> Sums:
        sums = self.accumulators.sums
        return Sums(*(array.copy() for array in sums)) if self.subtotal is None else self.subtotal.merge(sums)

    def outcome(self) -> Tally:
        accumulators = self.accumulators
        capacities = (self.job.top, self.job.draws)
        return Tally(
            int(accumulators.counts.models),
            self._sums(),
            ranking(accumulators.top),
            ranking(accumulators.draws),
            capacities,
        )

    def threshold(self) -> float:
        return float(self.accumulators.top.threshold.key)

    def raise_threshold(self, threshold: float) -> None:
        self.accumulators.top.threshold.key = max(threshold, self.threshold())
