"""Exact enumeration as a job for the driver."""

import dataclasses
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.enumeration import layout as L
from mpibvs.enumeration.ordering import plain_terms
from mpibvs.enumeration.ranges import Indexing
from mpibvs.enumeration.scalar_walk import STEP_COST, walk
from mpibvs.enumeration.tally import Sums, Tally
from mpibvs.enumeration.workspace import Books, new_books, new_workspace
from mpibvs.model.heap import ranking
from mpibvs.model.problem import Problem, parents_first

_SLICE = 2**24  # models between returns to Python, about 10 ms
_SLICES_A_SUBTOTAL = 500  # sums go through a subtotal, so that rounding does not grow with the length of the run


def _task(start: int, stop: int) -> Task:
    return {"start": hex(start), "stop": hex(stop)}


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
    unit = "models"

    @cached_property
    def ordered(self) -> Problem:
        return self.problem.reordered(np.array(self.order))

    @property
    def indexing(self) -> Indexing:
        n_terms = self.problem.n_terms
        return Indexing(n_terms, self.problem.max_size, min(max(n_terms - 6, L.MIN_TERMS + 2), L.MAX_TERMS, n_terms))

    @cached_property
    def cube_depth(self) -> int:
        after_awkward = np.max(np.flatnonzero(~plain_terms(self.ordered)) + 1, initial=0)
        return max(int(after_awkward), self.problem.n_terms - self.indexing.block_bits)

    @property
    def kernels(self) -> str:
        return f"exact-{self.problem.prior.is_power}-{self.moments}"

    def warm_up(self) -> None:
        Enumerator(self)

    def engine(self) -> "Enumerator":
        return Enumerator(self)

    def tasks(self) -> list[Task]:
        part, parts = self.shard
        start, stop = (self.indexing.cut(0, 1 << self.problem.n_terms, edge, parts) for edge in (part, part + 1))
        return [_task(start, stop)] if start < stop else []

    def outcome_from_tree(self, tree: Tree) -> Tally:
        return Tally.from_tree(tree)

    def total(self) -> float:
        return self.n_models / self.shard[1]

    def rough_seconds(self) -> float:
        """For the whole space. It counts operations and reads no clock, since it also decides a default."""
        problem = self.problem
        free = min(problem.n_terms - self.cube_depth, L.MAX_TERMS)
        if free >= L.MIN_TERMS and 2 * problem.max_size >= problem.n_terms + free:
            tabulated = not problem.prior.is_power
            each = (1.5e-9 if tabulated else 6e-10) * (2.3 if self.moments else 1) + 1e-5 / 2**free
            return self.n_models * each + tabulated * 0.1
        typical = min(problem.max_columns, problem.n_columns / 2)
        return self.n_models * (STEP_COST * 6e-10 + self.moments * typical**2 * 2e-9)

    def plan(self) -> Tree:
        return {"order": list(self.order)}

    def following(self, plan: Tree) -> Self:
        return dataclasses.replace(self, order=tuple(plan["order"]))


class Enumerator(Engine[Tally]):
    def __init__(self, job: Enumeration) -> None:
        self.job, self.indexing = job, job.indexing
        self.space = job.ordered.space()
        self.workspace = new_workspace(self.space, job.moments)
        self.ranges: list[tuple[int, int]] = []
        self.slices = 0
        self.subtotal: Sums | None = None
        self.books = new_books(self.space, job.top, job.draws, job.seed, job.moments)
        self._set_bars()

    def _walk(self, books: Books, start: int, stop: int, budget: int) -> int:
        """Returns the next index."""
        digits, last = self.indexing.digits(start), self.indexing.digits(stop - 1)
        finished = walk(self.space, self.workspace, books, digits, last, self.job.cube_depth, budget)
        return stop if finished else self.indexing.number(digits)

    def _set_bars(self) -> None:
        """From a small subtree around a good model, so that poor models never enter the heaps."""
        job, problem, trial = self.job, self.job.ordered, new_books(self.space, self.job.top, 0, 0, False)
        good = parents_first(problem.owner[list(problem.path)].tolist(), problem.models.parents)[: problem.max_size]
        bits = min(problem.n_terms, job.top.bit_length() + 4)
        start = sum(1 << problem.n_terms - 1 - term for term in good) >> bits << bits
        self._walk(trial, start, start + (1 << bits), _SLICE)
        self.raise_bar(trial.top.bar.key - 1e-3)
        # By this time the subtree alone has had enough arrivals, but for a chance far below 1e-20.
        time = job.draws + 12 * math.sqrt(job.draws) + 60
        self.books.draws.bar.key = max(self.books.draws.bar.key, trial.sums.log_total - math.log(time))

    def add(self, tasks: list[Task]) -> None:
        self.ranges += [(int(task["start"], 16), int(task["stop"], 16)) for task in tasks]

    def advance(self) -> bool:
        if self.ranges:
            start, stop = self.ranges[0]
            start = self._walk(self.books, start, stop, _SLICE)
            self.ranges[:1] = [(start, stop)] if start < stop else []
            self.done = float(self.books.counts.models)
            self.slices += 1
            if self.slices % _SLICES_A_SUBTOTAL == 0:
                self.subtotal = self._sums()
                for array in self.books.sums[1:]:
                    array.fill(0)
        return bool(self.ranges)

    def _size(self, span: tuple[int, int]) -> int:
        return self.indexing.before(span[1]) - self.indexing.before(span[0])

    def spare(self) -> float:
        divisible = len(self.ranges) > 1 or any(
            (stop - start) >> self.indexing.block_bits > 1 for start, stop in self.ranges
        )
        return float(min(sum(map(self._size, self.ranges)), 10**300)) if divisible else 0.0

    def donate(self, parts: int) -> list[list[Task]]:
        """Cut the ranges, laid end to end, into equal lengths."""
        shares: list[list[tuple[int, int]]] = [[] for _ in range(parts + 1)]
        total, passed = sum(map(self._size, self.ranges)), 0
        for start, stop in self.ranges:
            size, low = max(self._size((start, stop)), 1), start
            for share in range(min(passed * (parts + 1) // max(total, 1), parts), parts + 1):
                reach = size if share == parts else total * (share + 1) // (parts + 1) - passed
                high = self.indexing.cut(start, stop, min(max(reach, 0), size), size)
                shares[share] += [(low, high)] if low < high else []
                if (low := max(low, high)) == stop:
                    break
            passed += size
        self.ranges = shares[0]
        return [[_task(*span) for span in share] for share in shares[1:]]

    def pending(self) -> list[Task]:
        return [_task(*span) for span in self.ranges]

    def _sums(self) -> Sums:
        sums = self.books.sums
        return Sums(*(array.copy() for array in sums)) if self.subtotal is None else self.subtotal.merge(sums)

    def outcome(self) -> Tally:
        books = self.books
        capacities = (self.job.top, self.job.draws)
        return Tally(int(books.counts.models), self._sums(), ranking(books.top), ranking(books.draws), capacities)

    def bar(self) -> float:
        return float(self.books.top.bar.key)

    def raise_bar(self, bar: float) -> None:
        self.books.top.bar.key = max(bar, self.bar())
