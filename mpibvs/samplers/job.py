"""Independent replicates of one or more methods, as a job for the driver. A new method is one entry of `METHODS`."""

import time
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.model.problem import Problem
from mpibvs.samplers.bas import AdaptiveSampler
from mpibvs.samplers.base import Context, Recipe, Sampler
from mpibvs.samplers.catalogue import new_catalogue, replace_content
from mpibvs.samplers.diagnostics import batch_error
from mpibvs.samplers.gibbs import Gibbs
from mpibvs.samplers.ssbm import StochasticSearch

METHODS: dict[str, type[Sampler]] = {"gibbs": Gibbs, "bas": AdaptiveSampler, "ssbm": StochasticSearch}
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


def batch_sums(chains: list[Tree], name: str) -> np.ndarray:
    return np.stack([chain["batches"][name] for chain in chains])


@dataclass(frozen=True)
class Sampling(Job[Replicates]):
    problem: Problem
    recipes: tuple[Recipe, ...]
    replicates: int
    seed: int
    target_se: float | None = None
    max_iterations: int = 0
    unit = "iterations"

    @property
    def kernels(self) -> str:
        return "-".join(recipe.method for recipe in self.recipes)

    def sampler(self, context: Context, task: Task) -> Sampler:
        """A replicate's stream depends on its number and method, never on the rank that runs it."""
        method = task["method"]
        (recipe,) = (recipe for recipe in self.recipes if recipe.method == method)
        stream = np.random.SeedSequence(self.seed, spawn_key=(task["replicate"], list(METHODS).index(method)))
        sampler = METHODS[method](context, recipe, stream)
        if "state" in task:
            sampler.restore(task["state"])
        if task.get("double") and isinstance(sampler, Gibbs):
            sampler.double()
        return sampler

    def warm_up(self) -> None:
        context = Context(self.problem)
        for recipe in self.recipes:
            self.sampler(context, {"method": recipe.method, "replicate": 0}).run(0)
        empty = new_catalogue(1, 1)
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
        return self.replicates * sum(METHODS[recipe.method].units(recipe) for recipe in self.recipes)

    def rough_seconds(self) -> float:
        columns = self.problem.n_columns
        stages = 1.0 if self.target_se is None else max(1.0, 0.25 / self.target_se**2 / self.total())
        return stages * self.total() * 3e-8 * columns * (1 + (columns / 300) ** 2)

    def most_ranks(self) -> int:
        return len(self.recipes) * self.replicates

    def plan(self) -> Tree:
        return {"seed": self.seed}

    def following(self, plan: Tree) -> Self:
        return replace(self, seed=plan["seed"])

    def extend(self, outcome: Replicates) -> tuple[Replicates, list[Task], float] | None:
        """Double every chain while some inclusion probability is less precise than the target."""
        if self.target_se is None:
            return None
        chains = outcome.of("gibbs")
        sizes = batch_sums(chains, "sizes")
        iterations = int(sizes[0].sum()) * self.recipes[0].thin
        if (
            batch_error(batch_sums(chains, "conditional"), sizes).max() <= self.target_se
            or 2 * iterations > self.max_iterations
        ):
            return None
        tasks = [
            {"method": "gibbs", "replicate": chain["replicate"], "state": chain["state"], "double": True}
            for chain in chains
        ]
        return Replicates(), tasks, iterations * len(chains)


class Replicator(Engine[Replicates]):
    """Runs its first task, and can give away the others."""

    def __init__(self, job: Sampling) -> None:
        self.job, self.context = job, Context(job.problem)
        self.queue: list[Task] = []
        self.sampler: Sampler | None = None
        self.finished: list[Tree] = []
        self.steps = 1

    def add(self, tasks: list[Task]) -> None:
        self.queue += tasks

    def _name(self) -> Task:
        return {key: self.queue[0][key] for key in ("method", "replicate")}

    def advance(self) -> bool:
        if not self.queue:
            return False
        if self.sampler is None:
            self.sampler, self.steps = self.job.sampler(self.context, self.queue[0]), 8
        sampler, before, began = self.sampler, self.sampler.done, time.perf_counter()
        running = sampler.run(self.steps)
        speed_up = min(_SLICE_SECONDS / max(time.perf_counter() - began, 1e-6), 8.0)
        self.steps = min(max(1, int(self.steps * speed_up)), 200_000)
        self.done += sampler.done - before
        if not running:
            self.done += max(sampler.units(sampler.recipe) - sampler.done, 0)
            summary = self._name() | sampler.summary()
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
        return [self._name() | {"state": self.sampler.snapshot()}, *self.queue[1:]]

    def outcome(self) -> Replicates:
        return Replicates(tuple(self.finished))
