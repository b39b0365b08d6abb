"""Exact enumeration as a job for the driver.

`Enumeration` describes the work, and is the same on every rank. Each rank makes an `Enumerator` from it, which walks
nodes of the model tree in short slices, so that between slices the driver can save a checkpoint or move work to an idle
rank. A node has terms fixed in, terms still free, and room for so many of the free ones. All that depends on the
likelihood is in the job's `strategy`.
"""

import dataclasses
import heapq
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.engines.enumeration.accumulators import Accumulators, new_accumulators
from mpibvs.engines.enumeration.ranges import Indexing, subsets
from mpibvs.engines.enumeration.strategies import Strategy, strategy_for
from mpibvs.engines.enumeration.tally import Sums, Tally
from mpibvs.model.heap import ranking
from mpibvs.model.nodes import Node, nodes_of, start_at
from mpibvs.model.problem import Problem, parents_first

MOST_AVERAGED = 500  # columns, for coefficients by default: their covariance matrix grows as the square
_SLICE = 2**22  # models between returns to Python, about 10 ms
_CALL_COST = _SLICE // 100  # charged for each call of the walk, so that a slice of tiny nodes ends too
_UNLIMITED = 2**62  # a budget
_PIECES = 8  # nodes to a rank's portion of the work, where they can be split that far; a round guess
_SLICES_A_SUBTOTAL = 500  # sums go through a subtotal, so that rounding does not grow with the length of the run
_MOST_MODELS = 10**300  # keeps a count within a double's range
_TABLE_SECONDS = 0.1  # roughly, to tabulate a mixture prior's Bayes factors
_TRIAL_SPARE_TERMS = 4  # the trial subtree has at least 2^4 times as many models as the top list
_TIE = 1e-3  # in nats: how far below the trial's last top score the list starts, for rounding


def _size(node: Node) -> int:
    """Its models, heredity aside."""
    return subsets(node.free.bit_count(), node.room)


def _enough_arrivals(draws: int) -> float:
    """A Poisson mean at which the chance of fewer arrivals than `draws` is far below 1e-20."""
    return draws + 12 * math.sqrt(draws) + 60


@dataclass(frozen=True)
class Enumeration(Job[Tally]):
    problem: Problem
    order: tuple[int, ...]  # the terms, as the walk decides them
    n_models: int  # in the whole space, for progress alone
    top: int  # how many of the best models are kept
    draws: int  # and how many draws from the posterior
    moments: bool  # whether coefficients are averaged
    seed: int = 0
    shard: tuple[int, int] = (0, 1)  # which part of how many
    useful_when_stopped: bool = False
    unit = "models"

    @cached_property
    def ordered(self) -> Problem:
        return self.problem.reordered(np.array(self.order))

    @cached_property
    def strategy(self) -> Strategy:
        return strategy_for(self.ordered, self.moments, self.n_models)

    @property
    def indexing(self) -> Indexing:
        return Indexing(self.problem.n_terms, self.problem.max_size, self.strategy.block_bits)

    @property
    def kernels(self) -> str:
        return self.strategy.kernels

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

    def rough_seconds(self) -> float:
        """For the whole space."""
        setup = 0.0 if self.problem.prior.is_power else _TABLE_SECONDS
        return min(self.n_models, float(_MOST_MODELS)) * self.strategy.model_seconds() + setup

    def coefficients_are_cheap(self) -> bool:
        """The default. A checkpoint or shard resumes only under the same one, so this rule cannot change."""
        return self.strategy.coefficients_are_cheap() and self.problem.n_columns <= MOST_AVERAGED

    def plan(self) -> Tree:
        return {"order": list(self.order)}

    def following(self, plan: Tree) -> Self:
        return dataclasses.replace(self, order=tuple(plan["order"]))


class Enumerator(Engine[Tally]):
    """One rank's part of an enumeration. Its work is a queue of nodes, and the stack of the one that it is walking."""

    def __init__(self, job: Enumeration, waiting: int = 0) -> None:
        """With room for `waiting` nodes, the caller fills the stack, and the job's own tasks are not run."""
        self.job = job
        self.strategy = job.strategy
        self.space = job.ordered.space()
        self.workspace = self.strategy.new_workspace(self.space, waiting)
        self.cubes_from = 0 if waiting else self.strategy.cubes_from
        self.queue: list[Node] = []
        self.slices = 0
        self.subtotal: Sums | None = None
        self.accumulators = new_accumulators(self.strategy.new_sums(), job.top, job.draws, job.seed, job.moments)
        if waiting:
            self.finish_stack()  # loads the kernel
        else:
            self._set_first_thresholds()

    def _walk(self, accumulators: Accumulators, budget: int) -> int:
        return self.strategy.walk(self.space, self.workspace, accumulators, self.cubes_from, budget)

    def _trial_node(self) -> Node:
        """A small subtree around the model that forward selection finds."""
        problem = self.job.ordered
        path = parents_first(problem.owner[list(problem.path)].tolist(), problem.models.parents)
        decided = max(problem.n_terms - self.job.top.bit_length() - _TRIAL_SPARE_TERMS, 0)
        fixed = sum(1 << term for term in path[: problem.max_size] if term < decided)
        free = (1 << problem.n_terms) - (1 << decided)
        return Node(fixed, free, problem.max_size)

    def _set_first_thresholds(self) -> None:
        """Walk a trial subtree for the heaps' thresholds alone, so that poor models never enter them."""
        job = self.job
        trial = new_accumulators(self.strategy.new_sums(), job.top, 0, 0, job.moments)
        start_at(self.workspace.stack, self._trial_node())
        self._walk(trial, _SLICE)
        self.workspace.stack.used.places = 0
        self.raise_threshold(trial.top.threshold.key - _TIE)
        draws = self.accumulators.draws
        latest_key = trial.sums.log_total - math.log(_enough_arrivals(job.draws))
        draws.threshold.key = max(draws.threshold.key, latest_key)

    def add(self, tasks: list[Task]) -> None:
        """A task is a range of indices or a node."""
        for task in tasks:
            if "start" in task:
                self.queue += self.job.indexing.nodes(int(task["start"], 16), int(task["stop"], 16))
            else:
                self.queue.append(Node.from_task(task))

    def advance(self) -> bool:
        stack = self.workspace.stack
        budget = _SLICE
        while budget > 0 and (self.queue or stack.used.places):
            if not stack.used.places:
                start_at(stack, self.queue.pop())
            budget = self._walk(self.accumulators, budget) - _CALL_COST
        self.job.problem.check_fits()
        self._end_slice()
        return bool(self.queue or stack.used.places)

    def finish_stack(self) -> int:
        """Walk all that is on the stack. Returns what that cost, in models."""
        cost = _UNLIMITED - self._walk(self.accumulators, _UNLIMITED)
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

    def spare(self) -> float:
        nodes = self._nodes()
        if len(nodes) > 1 or any(map(self.strategy.is_divisible, nodes)):
            return float(min(sum(map(_size, nodes)), _MOST_MODELS))
        return 0.0

    def _pieces(self, n_portions: int) -> list[Node]:
        """The remaining nodes, with the large ones halved until they can be dealt out evenly."""
        nodes = self._nodes()
        pieces = []
        largest = sum(map(_size, nodes)) // (_PIECES * n_portions)
        while nodes:
            node = nodes.pop()
            if _size(node) > largest and self.strategy.is_divisible(node):
                nodes += node.halves()
            else:
                pieces.append(node)
        return pieces

    def donate(self, parts: int) -> list[list[Task]]:
        """Deal out the pieces from the largest down, each to the portion that has least, and keep the first portion."""
        if not parts:
            return []
        portions: list[list[Node]] = [[] for _ in range(parts + 1)]
        loads = [(0, index) for index in range(parts + 1)]
        for node in sorted(self._pieces(parts + 1), key=_size, reverse=True):
            load, index = loads[0]
            portions[index].append(node)
            heapq.heapreplace(loads, (load + _size(node), index))
        self.queue = portions[0][::-1]
        self.workspace.stack.used.places = 0
        return [[node.to_task() for node in reversed(portion)] for portion in portions[1:]]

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
        """The score that a model needs to enter the top list."""
        return float(self.accumulators.top.threshold.key)

    def raise_threshold(self, threshold: float) -> None:
        self.accumulators.top.threshold.key = max(threshold, self.threshold())
