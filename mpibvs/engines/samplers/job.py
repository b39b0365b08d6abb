"""Independent replicates of one or more methods, as a job for the driver."""

import math
import time
from dataclasses import asdict, dataclass, fields, replace
from typing import Self

import numpy as np

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.engines.mcmc.gibbs import Gibbs
from mpibvs.engines.mcmc.verdict import batch_sums, judge, pooled_modes, probability_error
from mpibvs.engines.mcmc.wide.outside_core import Outer, outer_chain
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.engines.samplers.model_set import new_model_set, replace_content
from mpibvs.engines.samplers.sampler import Recipe, Sampler
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import Problem
from mpibvs.priors.models import ModelPrior

VARIED = "varied"  # a start: the replicates take these in turn
_UNLIKE_STARTS = ("random", "null", "large", "mode")
_DEFAULT_SE = 0.007  # a run of no set length goes on until it is this precise, which puts 0.03 at four errors
_LONGEST_SCALE, _CHAIN_WORK = 64, 10e9  # by itself a chain grows to at most this many times its length, and this work
_SLICE_SECONDS = 0.01


@dataclass(frozen=True)
class Replicates:
    """Summaries of finished replicates, each with its `method` and `replicate` number."""

    finished: tuple[Tree, ...] = ()

    def merge(self, other: "Replicates") -> "Replicates":
        return Replicates(self.finished + other.finished)

    def to_tree(self) -> Tree:
        return {"finished": list(self.finished)}

    def of(self, method: str) -> list[Tree]:
        return sorted((one for one in self.finished if one["method"] == method), key=lambda one: one["replicate"])


@dataclass(frozen=True)
class Sampling(Job[Replicates]):
    problem: Problem
    recipes: tuple[Recipe, ...]
    replicates: int
    seed: int
    target_se: float | None = None
    max_iterations: int = 0
    open_ended: bool = False  # whether tempered chains that are unsettled run again, longer
    outer: Outer | None = None  # of a wide table, whose core is the problem
    unit = "iterations"

    @property
    def kernels(self) -> str:
        return "-".join(recipe.method for recipe in self.recipes) + "-wide" * (self.outer is not None)

    @property
    def precision(self) -> float:
        """The standard error at which an open-ended run stops."""
        return self.target_se or _DEFAULT_SE

    def identity(self) -> Tree:
        """What a checkpoint must agree on. Fields that format 1 lacks count only where they are set."""
        later = [field.name for field in fields(Recipe) if field.kw_only]
        identity = {
            f"{name.replace('_', '-')} of {recipe.method}": value
            for recipe in self.recipes
            for name, value in asdict(recipe).items()
            if value or name not in later
        }
        identity |= {} if self.outer is None else {"form": "wide"}
        return identity | {"replicates": self.replicates, "target-se": self.target_se and "set"}

    def context(self) -> Context:
        return Context(self.problem, self.seed, self.outer)

    def sampler(self, context: Context, task: Task) -> Sampler:
        """A replicate's stream depends on its number, method and length, never on the rank that runs it."""
        method, scale = task["method"], task.get("scale", 1)
        (recipe,) = (recipe for recipe in self.recipes if recipe.method == method)
        start = _UNLIKE_STARTS[task["replicate"] % len(_UNLIKE_STARTS)] if recipe.start == VARIED else recipe.start
        recipe = replace(recipe, iterations=scale * recipe.iterations, burn_in=scale * recipe.burn_in, start=start)
        key = (task["replicate"], list(METHODS).index(method), *[scale] * (scale > 1))
        if "modes" in task:
            context.modes = Ranking(**task["modes"])
        sampler = METHODS[method].load()(context, recipe, np.random.SeedSequence(self.seed, spawn_key=key))
        if "state" in task:
            sampler.restore(task["state"])
        if task.get("double") and isinstance(sampler, Gibbs):
            sampler.double()
        return sampler

    def warm_up(self) -> None:
        """On a problem of one term, since the kernels are the same for all."""
        models, zero = ModelPrior("", np.zeros(2), np.zeros(1), ((),)), np.zeros(1)
        context = Context(Problem(np.eye(2, 8), np.arange(2), 10, 1, self.problem.prior, models, zero, zero, ()))
        for recipe in self.recipes:
            small = Recipe(recipe.method, 10, 0, tempering=recipe.method == "gibbs")
            METHODS[recipe.method].load()(context, small, np.random.SeedSequence(0)).run(0)
        if self.outer is not None:
            outer_chain(self.outer, self.problem, np.ones(4, np.uint64))
        empty = new_model_set(1, 1)
        replace_content(empty, empty.models, empty.scores)

    def engine(self) -> "Replicator":
        return Replicator(self)

    def tasks(self) -> list[Task]:
        return [
            {"method": recipe.method, "replicate": index} for recipe in self.recipes for index in range(self.replicates)
        ]

    def outcome_from_tree(self, tree: Tree) -> Replicates:
        return Replicates(tuple(tree["finished"]))

    def total(self) -> float:
        return self.replicates * sum(METHODS[recipe.method].load().units(recipe) for recipe in self.recipes)

    def rough_seconds(self) -> float:
        columns = self.problem.n_columns
        stages = 1.0 if self.target_se is None else max(1.0, 0.25 / self.target_se**2 / self.total())
        if self.outer is not None:
            return stages * self.total() * (2e-4 + 3e-7 * self.problem.n_obs * (self.problem.is_surrogate))
        sweep = 3e-8 * columns * (1 + (columns / 300) ** 2)
        sweep = min(4 * sweep + 2e-5, 20 * sweep) if self.recipes[0].tempering else sweep
        return stages * self.total() * (sweep + self.problem.fit_seconds * min(columns, 100) ** 2 / 200)

    def most_ranks(self) -> int:
        return len(self.recipes) * self.replicates

    def plan(self) -> Tree:
        return {"seed": self.seed} | ({} if self.outer is None else {"core": self.outer.core})

    def following(self, plan: Tree) -> Self:
        return replace(self, seed=plan["seed"])

    def _again(self, chains: list[Tree], growth: int) -> tuple[Replicates, list[Task], float] | None:
        """New chains, up to that many times as long, that know every mode found so far. None past the bounds."""
        recipe, draws = self.recipes[0], int(chains[0]["batches"]["sizes"].sum())
        scale = math.ceil(draws / (recipe.iterations // recipe.thin))
        work = max(chain["tempering"]["work"] for chain in chains)
        longest = min(_LONGEST_SCALE, self.max_iterations // recipe.iterations, int(scale * _CHAIN_WORK / work))
        if longest < 2 * scale:
            return None
        scale, modes = min(growth * scale, longest), pooled_modes(chains)._asdict()
        return Replicates(), [task | {"scale": scale, "modes": modes} for task in self.tasks()], scale * self.total()

    def extend(self, outcome: Replicates) -> tuple[Replicates, list[Task], float] | None:
        """Start again while the chains are unsettled, and double them while they are less precise than a target."""
        if self.target_se is None and not self.open_ended:
            return None
        chains = outcome.of("gibbs")
        sizes = batch_sums(chains, "sizes")
        worst = probability_error(batch_sums(chains, "conditional"), sizes).max()
        if self.open_ended:
            if not judge(chains, pooled_modes(chains)).mixed:
                if (more := self._again(chains, 4)) is not None:
                    return more
            elif self.target_se is None and worst > self.precision:
                return self._again(chains, math.ceil(1.5 * (worst / self.precision) ** 2))
        iterations = int(sizes[0].sum()) * self.recipes[0].thin
        if self.target_se is None or worst <= self.target_se or 2 * iterations > self.max_iterations:
            return None
        tasks = [_name(chain) | {"state": chain["state"], "double": True} for chain in chains]
        return Replicates(), tasks, iterations * len(chains)


def _name(task: Task) -> Task:
    """What sets up a replicate's sampler, of a task or a summary."""
    return {key: task[key] for key in ("method", "replicate", "scale", "modes") if key in task}


class Replicator(Engine[Replicates]):
    """Runs its first task, and can give away the others."""

    def __init__(self, job: Sampling) -> None:
        self.job, self.context = job, job.context()
        self.queue: list[Task] = []
        self.sampler: Sampler | None = None
        self.finished: list[Tree] = []
        self.steps = 1

    def add(self, tasks: list[Task]) -> None:
        self.queue += tasks

    def advance(self) -> bool:
        if not self.queue:
            return False
        if self.sampler is None:
            self.sampler, self.steps = self.job.sampler(self.context, self.queue[0]), 8
        sampler, before, began = self.sampler, self.sampler.done, time.perf_counter()
        running = sampler.run(self.steps)
        self.job.problem.check_fits()
        speed_up = min(_SLICE_SECONDS / max(time.perf_counter() - began, 1e-6), 8.0)
        self.steps = min(max(1, int(self.steps * speed_up)), 200_000)
        self.done += sampler.done - before
        if not running:
            self.done += max(sampler.units(sampler.recipe) - sampler.done, 0)
            summary = _name(self.queue[0]) | sampler.summary()
            self.finished.append(summary if self.job.target_se is None else summary | {"state": sampler.snapshot()})
            self.queue, self.sampler = self.queue[1:], None
        return bool(self.queue)

    def spare(self) -> float:
        return max(len(self.queue) - 1, 0)

    def donate(self, parts: int) -> list[list[Task]]:
        self.queue, *gifts = (self.queue[part :: parts + 1] for part in range(parts + 1))
        return gifts

    def pending(self) -> list[Task]:
        if self.sampler is None:
            return list(self.queue)
        return [_name(self.queue[0]) | {"state": self.sampler.snapshot()}, *self.queue[1:]]

    def outcome(self) -> Replicates:
        return Replicates(tuple(self.finished))
