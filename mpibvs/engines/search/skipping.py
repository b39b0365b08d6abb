"""`exact --tolerance` as a job: passes over the tree at ever lower thresholds, until little enough is skipped.

The first pass takes the best score so far for its threshold, and so finds the best model. Each later threshold is
extrapolated from the passes before it. The work grows so fast that the last pass takes most of the time. If the
passes come to cost a good part of a whole enumeration, they are given up for one.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibvs.engine import Job, Task, Tree
from mpibvs.engines.enumeration.job import Enumeration, Enumerator
from mpibvs.engines.enumeration.tally import Tally
from mpibvs.engines.search.bounds import bound_loaded, new_bounds
from mpibvs.engines.search.descent import Descender, root
from mpibvs.engines.search.sifting import WAITING, sift, skip
from mpibvs.engines.search.skipped import Partial, Skipped
from mpibvs.model.bitsets import n_words
from mpibvs.model.nodes import Node, start_at
from mpibvs.model.problem import parents_first
from mpibvs.model.refit import refit

_SLICE = 15_000_000  # of the descent's effort between returns to Python, about 10 ms
_EFFORT_SECONDS = 2.5e-10
_LEAF = 14_000  # models
_SHARE_OF_WHOLE, _LEAST_SECONDS = 0.1, 0.05  # what the passes may cost
_STEP = 6.0  # in nats: how far the threshold falls, where the tolerance is still out of sight
_PATH = 200  # forward steps that are tried for a first threshold


@dataclass(frozen=True)
class Skipping(Job[Partial]):
    whole: Enumeration  # what runs if little can be skipped
    tolerance: float
    moments: bool
    threshold: float | None = None  # none in the first pass
    spent: float = 0.0  # by the earlier passes
    earlier: tuple[float, float] | None = None  # the last one's threshold and log ratio
    unit = "models"
    useful_when_stopped = True

    @property
    def leaves(self) -> Enumeration:
        return dataclasses.replace(self.whole, moments=self.moments)

    @property
    def allowance(self) -> float:
        """The effort at which this pass is given up."""
        return max(_SHARE_OF_WHOLE * self.whole.rough_seconds(), _LEAST_SECONDS) - self.spent

    @property
    def kernels(self) -> str:
        return f"{self.leaves.kernels}-skipping"

    def warm_up(self) -> None:
        self.engine().step(0)

    def engine(self) -> "Skipper":
        return Skipper(self)

    def tasks(self) -> list[Task]:
        return [root(self.whole.problem.n_terms)]

    def outcome_from_tree(self, tree: Tree) -> Partial:
        return Partial.from_tree(tree)

    def total(self) -> None:
        return None

    def rough_seconds(self) -> float:
        return self.whole.rough_seconds()

    def remark(self) -> str:
        if self.earlier is None or self.earlier[1] > 0:
            return ""
        return f"; skipped mass so far at most {1 / (1 + math.exp(-self.earlier[1])):.2g}"

    def plan(self) -> Tree:
        return self.whole.plan() | {"threshold": self.threshold, "spent": self.spent, "earlier": self.earlier}

    def following(self, plan: Tree) -> Any:
        whole = self.whole.following(plan)
        if plan["spent"] == math.inf:
            return dataclasses.replace(whole, useful_when_stopped=True)
        return dataclasses.replace(self, whole=whole, **{key: plan[key] for key in ("threshold", "spent", "earlier")})

    def _next_threshold(self, outcome: Partial, excess: float) -> float:
        """Rounded, so that the order of sums on the ranks does not change it."""
        if self.threshold is None:
            return math.floor(outcome.tally.top.keys.max(initial=outcome.skipped.log_scale[0]) - 3)
        slope = (
            0.7 if self.earlier is None else (self.earlier[1] - outcome.log_ratio) / (self.earlier[0] - self.threshold)
        )
        step = min(excess, 1e3) / min(max(slope, 0.4), 0.9) + 0.3
        if step > _STEP + 2:  # the odd step goes first, where it is cheap
            step = (step - 2) % _STEP + 2
        return self.threshold - math.ceil(4 * step) / 4

    def sequel(self, outcome: Partial) -> Tree | None:
        plan = self.plan() | {"spent": self.spent + outcome.effort}
        if outcome.effort == math.inf:
            return plan
        excess = outcome.log_ratio - math.log(0.99 * self.tolerance / (1 - self.tolerance))
        if not outcome.skipped.by_size.any() or (self.threshold is not None and excess <= 0):
            return None
        if outcome.effort > self.allowance:
            return plan | {"spent": math.inf, "best": outcome.to_tree()}
        earlier = None if self.threshold is None else (self.threshold, outcome.log_ratio)
        return plan | {
            "threshold": self._next_threshold(outcome, excess),
            "earlier": earlier,
            "best": outcome.to_tree(),
        }

    def tightest(self, outcome: Partial | Tally, pending: list[Task], plan: Tree) -> Partial:
        """What is proven at the end of a run, which may have stopped in the middle of a pass."""
        if isinstance(outcome, Tally):
            outcome = Partial(outcome, Skipped.nothing(self.whole.problem.n_terms), 0.0)
        if outcome.effort == math.inf:
            outcome = self.engine().outcome()
        elif pending:
            outcome = dataclasses.replace(outcome, skipped=outcome.skipped.merge(self.engine().unseen(pending)))
        earlier = [Partial.from_tree(plan["best"])] if "best" in plan else []
        if pending and not earlier:  # the first pass may not have come to any good model
            guess = self.engine().around_first_guess()
            if guess.tally.sums.log_total > outcome.tally.sums.log_total:
                return guess
        return min([outcome, *earlier], key=lambda one: one.log_ratio)


class Skipper(Descender[Partial]):
    def __init__(self, job: Skipping) -> None:
        self.job, self.enumerator = job, Enumerator(job.leaves, WAITING)
        problem = self.enumerator.job.ordered
        super().__init__(problem, self.enumerator.space)
        self.bounds, self.skipped = new_bounds(self.space), Skipped.nothing(problem.n_terms)
        self.leaf, self.effort = float(max(min(job.whole.n_models // 64, _LEAF), 8)), 0.0
        self.allowance, self.each = job.allowance, 3 * self.enumerator.job.model_seconds
        if job.threshold is not None:
            self.skipped.log_scale[0] = job.threshold
            return
        self.skipped.log_scale[0] = max(self.first_guess()[1], -1e100)

    def first_guess(self) -> tuple[int, float]:
        """The best model on the path of forward selection, as bits, and its score."""
        problem = self.enumerator.job.ordered
        path = parents_first(problem.owner[list(problem.path)].tolist(), problem.models.parents)[:_PATH]
        models = np.zeros((len(path) + 1, problem.n_terms), bool)
        models[:, path] = np.tri(len(path) + 1, len(path), -1)
        scores = refit(problem, models).score
        return sum(1 << term for term in path[: scores.argmax()]), float(scores.max())

    def around_first_guess(self) -> Partial:
        """That model and those with one more term, with bounds on all."""
        n_terms, fixed = len(self.space.log_odds), self.first_guess()[0]
        start_at(self.enumerator.workspace.stack, Node(fixed, (1 << n_terms) - 1 - fixed, 1))
        self.enumerator.finish_stack()
        return Partial(self.enumerator.outcome(), self.unseen([root(n_terms)]), 0.0)

    def step(self, budget: int) -> None:
        counts, enumerator = self.descent.counts, self.enumerator
        before = counts.effort
        sift(self.space, self.descent, self.bounds, self.skipped, enumerator.workspace.stack, self.leaf, budget)
        self.effort += enumerator.finish_stack() * self.each + (counts.effort - before) * _EFFORT_SECONDS
        self.done = enumerator.done

    def advance(self) -> bool:
        if self.has_work():
            self.step(_SLICE)
        if self.job.threshold is None:
            top = self.enumerator.accumulators.top
            self.raise_threshold(top.keys[: top.used.slots].max(initial=-math.inf))
        if self.effort > self.allowance:
            self.raise_threshold(math.inf)
        return self.has_work()

    def threshold(self) -> float:
        """The threshold. An infinite one gives the pass up."""
        return float(self.skipped.log_scale[0])

    def pooled_threshold(self, reduce: Callable[[Any, Callable[[Any, Any], Any]], Any]) -> float:
        return math.inf if (reduce(self.effort, float.__add__) or 0) > self.allowance else -math.inf

    def raise_threshold(self, threshold: float) -> None:
        if threshold == math.inf and self.has_work():
            self.queue, self.descent.counts.depth, self.effort = [], 0, math.inf
        elif self.threshold() < threshold < math.inf:
            self.skipped = self.skipped.in_units(threshold)

    def outcome(self) -> Partial:
        return Partial(self.enumerator.outcome(), self.skipped.in_units(self.threshold()), self.effort)

    def unseen(self, tasks: list[Task]) -> Skipped:
        """Bounds on unfinished nodes, ours or those of a whole enumeration."""
        n_terms = len(self.space.log_odds)
        unseen = Skipped.nothing(n_terms)
        for task in tasks:
            if "room" in task:
                sets = (bits.to_bytes(8 * n_words(n_terms), "little") for bits in Node.from_task(task)[:2])
                task = dict(zip(("fixed", "free"), (np.frombuffer(bits, np.uint64) for bits in sets), strict=True))
            self.load(task)
            sizes = bound_loaded(self.space, self.descent, self.bounds)
            if (highest := self.bounds.masses[:sizes].max(initial=-math.inf)) > -math.inf:
                unseen = unseen.in_units(max(highest, unseen.log_scale[0]))
                skip(self.descent, self.bounds, unseen, 0, sizes)
        return unseen
