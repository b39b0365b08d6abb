"""`exact --tolerance` as a job: passes over the model tree, each skipping less, until little enough is skipped.

In a pass, `sifting` bounds subtrees and skips those of little posterior weight, and the enumeration takes the rest. The
tolerance T is met when U / (Z + U) <= T, for the weight seen Z and the bound U on the weight skipped.

The skip threshold is the log weight that one subtree may skip. It is not the top list's pruning threshold, which the
enumerator keeps to itself. The first pass takes the best score so far for its skip threshold, and so finds the best
model. Each later one is extrapolated from the passes before it, since log(U / Z) is roughly linear in it. The work
grows so fast that the last pass takes most of the time. If the passes come to cost a good part of a whole enumeration,
they are given up for one.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibvs.engine import Job, Task, Tree
from mpibvs.engines.enumeration.job import Enumeration, Enumerator
from mpibvs.engines.enumeration.strategies import SLOWDOWN_OUTSIDE_CUBES, cube_model_seconds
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
_EFFORT_SECONDS = 2.5e-10  # roughly, for a unit of that effort
_PATH = 200  # forward steps that are tried for a first skip threshold
_LOWEST_SCORE = -1e100  # keeps that finite if the prior rules out every one of them
_SAFETY = 0.99  # the passes aim a little inside the tolerance

# The rest are tuned values. They bear on time and on what is skipped, but never on whether the bounds hold.
_BATCH = 14_000  # models that are enumerated sooner than bounded further
_LEAST_BATCH = 8
_LEAST_BATCHES = 64  # in the whole space, so that a small one is sifted too
_FRACTION_OF_WHOLE = 0.1  # what the passes may cost, beside a whole enumeration
_LEAST_SECONDS = 0.05  # and what they may cost in any case

# How log(U / Z) falls with the skip threshold: before two passes have measured it, and the range that is believed.
_FIRST_SLOPE = 0.7
_LEAST_SLOPE = 0.4
_STEEPEST_SLOPE = 0.9

# The steps of the skip threshold, in nats.
_FIRST_STEP = 3  # below the best score
_STEP = 6.0  # where the tolerance is still out of sight
_SHORTEST_STEP = 2  # of those
_OVERSHOOT = 0.3  # since a pass that just misses the tolerance is wasted
_LARGEST_EXCESS = 1e3  # keeps a step finite
_STEPS_PER_NAT = 4  # to which a step is rounded


@dataclass(frozen=True)
class Skipping(Job[Partial]):
    """One pass. The driver asks `sequel` for the plan of the next, and `following` for its job."""

    whole: Enumeration  # what runs if little can be skipped
    tolerance: float
    moments: bool
    skip_threshold: float | None = None  # none in the first pass
    spent: float = 0.0  # rough seconds, by the earlier passes; infinite once they are given up
    earlier: tuple[float, float] | None = None  # the last one's skip threshold and log(U / Z)
    unit = "models"
    useful_when_stopped = True

    @property
    def enumeration(self) -> Enumeration:
        """The job that takes what is not skipped."""
        return dataclasses.replace(self.whole, moments=self.moments)

    @property
    def allowance(self) -> float:
        """The effort at which this pass is given up."""
        return max(_FRACTION_OF_WHOLE * self.whole.rough_seconds(), _LEAST_SECONDS) - self.spent

    @property
    def kernels(self) -> str:
        return f"{self.enumeration.kernels}-skipping"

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
        """Checkpoints store these keys."""
        return self.whole.plan() | {"threshold": self.skip_threshold, "spent": self.spent, "earlier": self.earlier}

    def following(self, plan: Tree) -> Any:
        whole = self.whole.following(plan)
        if plan["spent"] == math.inf:
            return dataclasses.replace(whole, useful_when_stopped=True)
        return dataclasses.replace(
            self, whole=whole, skip_threshold=plan["threshold"], spent=plan["spent"], earlier=plan["earlier"]
        )

    def _next_skip_threshold(self, outcome: Partial, excess: float) -> float:
        """Aim to lower log(U / Z) by `excess`. It is rounded, so that the order of sums on the ranks cannot matter."""
        if self.skip_threshold is None:
            best_score = outcome.tally.top.keys.max(initial=outcome.skipped.log_scale[0])
            return math.floor(best_score - _FIRST_STEP)
        slope = _FIRST_SLOPE
        if self.earlier is not None:
            earlier_threshold, earlier_log_ratio = self.earlier
            slope = (earlier_log_ratio - outcome.log_ratio) / (earlier_threshold - self.skip_threshold)
        slope = min(max(slope, _LEAST_SLOPE), _STEEPEST_SLOPE)
        step = min(excess, _LARGEST_EXCESS) / slope + _OVERSHOOT
        if step > _STEP + _SHORTEST_STEP:  # the odd step goes first, where it is cheap
            step = (step - _SHORTEST_STEP) % _STEP + _SHORTEST_STEP
        return self.skip_threshold - math.ceil(_STEPS_PER_NAT * step) / _STEPS_PER_NAT

    def sequel(self, outcome: Partial) -> Tree | None:
        """The plan of the next pass, or None if this was the last. Its "best" is this outcome, in case of a stop."""
        plan = self.plan() | {"spent": self.spent + outcome.effort}
        if outcome.effort == math.inf:
            return plan
        is_first = self.skip_threshold is None
        excess = outcome.log_ratio - math.log(_SAFETY * self.tolerance / (1 - self.tolerance))
        if not outcome.skipped.by_size.any():
            return None
        if excess <= 0 and not is_first:  # the first pass depends on the order in which ranks find good models
            return None
        if outcome.effort > self.allowance:
            return plan | {"spent": math.inf, "best": outcome.to_tree()}
        return plan | {
            "threshold": self._next_skip_threshold(outcome, excess),
            "earlier": None if is_first else (self.skip_threshold, outcome.log_ratio),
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


def _for_descent(task: Task, n_terms: int) -> Task:
    """A task as the descent loads it, with bit sets as words. One of an enumeration has integers, and a room."""
    if "room" not in task:
        return task

    def words(bits: int) -> np.ndarray:
        return np.frombuffer(bits.to_bytes(8 * n_words(n_terms), "little"), np.uint64)

    node = Node.from_task(task)
    return {"fixed": words(node.fixed), "free": words(node.free)}


class Skipper(Descender[Partial]):
    """One rank's part of a pass. It keeps the skip threshold as the scale of its skipped weight."""

    def __init__(self, job: Skipping) -> None:
        self.job = job
        self.enumerator = Enumerator(job.enumeration, WAITING)
        problem = self.enumerator.job.ordered
        super().__init__(problem, self.enumerator.space)
        self.bounds = new_bounds(self.space)
        self.skipped = Skipped.nothing(problem.n_terms)
        self.batch = float(max(min(job.whole.n_models // _LEAST_BATCHES, _BATCH), _LEAST_BATCH))
        self.effort = 0.0  # in rough seconds, counted from the work and never from a clock
        self.allowance = job.allowance
        self.model_seconds = SLOWDOWN_OUTSIDE_CUBES * cube_model_seconds(problem, job.moments)
        if job.skip_threshold is None:
            _, score = self.first_guess()
            self.skipped.log_scale[0] = max(score, _LOWEST_SCORE)
        else:
            self.skipped.log_scale[0] = job.skip_threshold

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
        n_terms = len(self.space.log_odds)
        fixed = self.first_guess()[0]
        start_at(self.enumerator.workspace.stack, Node(fixed, (1 << n_terms) - 1 - fixed, 1))
        self.enumerator.finish_stack()
        return Partial(self.enumerator.outcome(), self.unseen([root(n_terms)]), 0.0)

    def step(self, budget: int) -> None:
        """Sift for this much effort, and enumerate the nodes that this hands over."""
        counts = self.descent.counts
        enumerator = self.enumerator
        before = counts.effort
        sift(self.space, self.descent, self.bounds, self.skipped, enumerator.workspace.stack, self.batch, budget)
        self.effort += enumerator.finish_stack() * self.model_seconds + (counts.effort - before) * _EFFORT_SECONDS
        self.done = enumerator.done

    def advance(self) -> bool:
        if self.has_work():
            self.step(_SLICE)
        if self.job.skip_threshold is None:
            top = self.enumerator.accumulators.top
            self.raise_threshold(top.keys[: top.used.entries].max(initial=-math.inf))
        if self.effort > self.allowance:
            self.raise_threshold(math.inf)
        return self.has_work()

    def threshold(self) -> float:
        """The skip threshold, under the name by which the driver shares it.

        Raising it to infinity gives the pass up.
        """
        return float(self.skipped.log_scale[0])

    def pooled_threshold(self, reduce: Callable[[Any, Callable[[Any, Any], Any]], Any]) -> float:
        """Give the pass up if all ranks together have spent its allowance."""
        effort = reduce(self.effort, float.__add__) or 0
        return math.inf if effort > self.allowance else -math.inf

    def raise_threshold(self, threshold: float) -> None:
        if threshold == math.inf and self.has_work():
            self.queue = []
            self.descent.counts.depth = 0
            self.effort = math.inf
        elif self.threshold() < threshold < math.inf:
            self.skipped = self.skipped.in_units(threshold)

    def outcome(self) -> Partial:
        return Partial(self.enumerator.outcome(), self.skipped.in_units(self.threshold()), self.effort)

    def unseen(self, tasks: list[Task]) -> Skipped:
        """Bounds on unfinished nodes, ours or those of a whole enumeration."""
        n_terms = len(self.space.log_odds)
        unseen = Skipped.nothing(n_terms)
        for task in tasks:
            self.load(_for_descent(task, n_terms))
            sizes = bound_loaded(self.space, self.descent, self.bounds)
            highest = self.bounds.masses[:sizes].max(initial=-math.inf)
            if highest > -math.inf:
                unseen = unseen.in_units(max(highest, unseen.log_scale[0]))
                skip(self.descent, self.bounds, unseen, 0, sizes)
        return unseen
