"""Independent replicates of one or more methods, as a job for the driver.

A task is one replicate: its `method` and `replicate` number, and perhaps a saved `state`. Ranks take whole replicates,
and each has its own random stream, so the answer does not depend on the ranks.

When all have finished, `Sampling.extend` may ask for more of Gibbs. Chains that have not mixed start again, `scale`
times as long and with the `modes` found so far. Mixed chains that miss `--target-se` go on, to `double` their length.
"""

import math
import time
from dataclasses import asdict, dataclass, fields, replace
from typing import Self

import numpy as np

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.engines.mcmc.gibbs import Gibbs
from mpibvs.engines.mcmc.moves.outside_core import bind_outside_core
from mpibvs.engines.mcmc.verdict import batch_sums, judge, pooled_modes, probability_error
from mpibvs.engines.mcmc.wide.outside_core import OutsideTerms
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

# Bounds and steps of a run that goes on by itself. They are round guesses.
_LONGEST_SCALE = 64  # times its first length
_CHAIN_WORK = 10e9  # operations a chain, or roughly ten seconds
_UNMIXED_GROWTH = 4  # chains that have not mixed start again so many times as long
_GROWTH_MARGIN = 1.5  # on the length that a standard error calls for, since that error is itself noisy

# A sampler runs in slices, between which the driver answers messages and signals. These too are round guesses.
_SLICE_SECONDS = 0.01
_FIRST_STEPS = 8
_MOST_SPEED_UP = 8.0  # from one slice's steps to the next's
_MOST_STEPS = 200_000

# Round figures for the time of a sweep. They need only tell whether more ranks are worth starting.
_FLIP_SECONDS = 3e-8  # to weigh one term
_COLUMNS_OF_COSTLY_UPDATES = 300  # from here on, the updates after accepted flips take longer than the weighing
_TEMPERED_SWEEPS = 4  # a tempered iteration costs so many plain ones, and then the ladder's own time
_LADDER_SECONDS = 2e-5
_MOST_TEMPERED_SWEEPS = 20  # but never more than so many
_SQUARED_COLUMNS_A_FIT = 200  # the fits to the rows in a sweep grow as the square of the columns
_COLUMNS_OF_MOST_FITS = 100  # up to this many
_WIDE_SWEEP_SECONDS = 2e-4
_WIDE_FITS_SECONDS_A_ROW = 3e-7


@dataclass(frozen=True)
class Replicates:
    """Summaries of finished replicates, each with its `method` and `replicate` number."""

    finished: tuple[Tree, ...] = ()

    def merge(self, other: "Replicates") -> "Replicates":
        return Replicates(self.finished + other.finished)

    def to_tree(self) -> Tree:
        return {"finished": list(self.finished)}

    def of(self, method: str) -> list[Tree]:
        """That method's summaries, in the order of their numbers."""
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
    outside: OutsideTerms | None = None  # of a wide table, whose core is the problem
    unit = "iterations"

    @property
    def kernels(self) -> str:
        names = [recipe.method for recipe in self.recipes]
        if self.outside is not None:
            names.append("wide")
        return "-".join(names)

    @property
    def precision(self) -> float:
        """The standard error at which an open-ended run stops."""
        return self.target_se or _DEFAULT_SE

    def identity(self) -> Tree:
        """What a checkpoint must agree on. Fields that checkpoints of format 1 lack count only where they are set."""
        later = [field.name for field in fields(Recipe) if field.kw_only]
        identity = {
            f"{name.replace('_', '-')} of {recipe.method}": value
            for recipe in self.recipes
            for name, value in asdict(recipe).items()
            if value or name not in later
        }
        if self.outside is not None:
            identity["form"] = "wide"
        # A resumed run may have another target, but not gain or lose one.
        return identity | {"replicates": self.replicates, "target-se": "set" if self.target_se else self.target_se}

    def context(self) -> Context:
        return Context(self.problem, self.seed, self.outside)

    def sampler(self, context: Context, task: Task) -> Sampler:
        """A replicate's stream depends on its number, method and length, never on the rank that runs it."""
        method = task["method"]
        scale = task.get("scale", 1)
        (recipe,) = (recipe for recipe in self.recipes if recipe.method == method)
        start = _UNLIKE_STARTS[task["replicate"] % len(_UNLIKE_STARTS)] if recipe.start == VARIED else recipe.start
        recipe = replace(recipe, iterations=scale * recipe.iterations, burn_in=scale * recipe.burn_in, start=start)
        key = [task["replicate"], list(METHODS).index(method)]
        if scale > 1:
            key.append(scale)
        if "modes" in task:
            context.modes = Ranking(**task["modes"])
        sampler = METHODS[method].load()(context, recipe, np.random.SeedSequence(self.seed, spawn_key=tuple(key)))
        if "state" in task:
            sampler.restore(task["state"])
        if task.get("double") and isinstance(sampler, Gibbs):
            sampler.double()
        return sampler

    def warm_up(self) -> None:
        """Compile the kernels on a problem of one term, since they are the same for all."""
        models = ModelPrior("", np.zeros(2), np.zeros(1), ((),))
        zero = np.zeros(1)
        context = Context(Problem(np.eye(2, 8), np.arange(2), 10, 1, self.problem.prior, models, zero, zero, ()))
        for recipe in self.recipes:
            small = Recipe(recipe.method, 10, 0, tempering=recipe.method == "gibbs")
            METHODS[recipe.method].load()(context, small, np.random.SeedSequence(0)).run(0)
        if self.outside is not None:
            bind_outside_core(self.outside, self.problem, np.ones(4, np.uint64))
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
        growth = 1.0
        if self.target_se is not None:
            draws_needed = 0.25 / self.target_se**2  # independent ones, for a probability of a half
            growth = max(1.0, draws_needed / self.total())
        return growth * self.total() * self._iteration_seconds()

    def _iteration_seconds(self) -> float:
        """A rough rule for the time of one sweep. It bears on plans and notes, never on a result."""
        problem = self.problem
        if self.outside is not None:
            fits = _WIDE_FITS_SECONDS_A_ROW * problem.n_obs if problem.is_surrogate else 0.0
            return _WIDE_SWEEP_SECONDS + fits
        sweep = _FLIP_SECONDS * problem.n_columns * (1 + (problem.n_columns / _COLUMNS_OF_COSTLY_UPDATES) ** 2)
        if self.recipes[0].tempering:
            sweep = min(_TEMPERED_SWEEPS * sweep + _LADDER_SECONDS, _MOST_TEMPERED_SWEEPS * sweep)
        fits = problem.fit_seconds * min(problem.n_columns, _COLUMNS_OF_MOST_FITS) ** 2 / _SQUARED_COLUMNS_A_FIT
        return sweep + fits

    def most_ranks(self) -> int:
        return len(self.recipes) * self.replicates

    def plan(self) -> Tree:
        if self.outside is None:
            return {"seed": self.seed}
        return {"seed": self.seed, "core": self.outside.core}

    def following(self, plan: Tree) -> Self:
        return replace(self, seed=plan["seed"])

    def _again(self, chains: list[Tree], growth: int) -> tuple[Replicates, list[Task], float] | None:
        """New chains, up to that many times as long, that know every mode found so far. None past the bounds."""
        recipe = self.recipes[0]
        draws = int(chains[0]["batches"]["sizes"].sum())
        scale = math.ceil(draws / (recipe.iterations // recipe.thin))
        work = max(chain["tempering"]["work"] for chain in chains)
        longest = min(_LONGEST_SCALE, self.max_iterations // recipe.iterations, int(scale * _CHAIN_WORK / work))
        if longest < 2 * scale:
            return None
        scale = min(growth * scale, longest)
        modes = pooled_modes(chains)._asdict()
        tasks = [task | {"scale": scale, "modes": modes} for task in self.tasks()]
        return Replicates(), tasks, scale * self.total()

    def extend(self, outcome: Replicates) -> tuple[Replicates, list[Task], float] | None:
        """Start again while the chains are unsettled, and double them while they are less precise than a target."""
        if self.target_se is None and not self.open_ended:
            return None
        chains = outcome.of("gibbs")
        sizes = batch_sums(chains, "sizes")
        worst = probability_error(batch_sums(chains, "conditional"), sizes).max()
        if self.open_ended:
            if not judge(chains, pooled_modes(chains)).mixed:
                more = self._again(chains, _UNMIXED_GROWTH)
                if more is not None:
                    return more
            elif self.target_se is None and worst > self.precision:
                return self._again(chains, math.ceil(_GROWTH_MARGIN * (worst / self.precision) ** 2))
        iterations = int(sizes[0].sum()) * self.recipes[0].thin
        if self.target_se is None or worst <= self.target_se or 2 * iterations > self.max_iterations:
            return None
        tasks = [_set_up_of(chain) | {"state": chain["state"], "double": True} for chain in chains]
        return Replicates(), tasks, iterations * len(chains)


def _set_up_of(task: Task) -> Task:
    """What sets up a replicate's sampler, of a task or a summary."""
    return {key: task[key] for key in ("method", "replicate", "scale", "modes") if key in task}


class Replicator(Engine[Replicates]):
    """Runs its first task, and can give away the others."""

    def __init__(self, job: Sampling) -> None:
        self.job = job
        self.context = job.context()
        self.queue: list[Task] = []
        self.sampler: Sampler | None = None
        self.finished: list[Tree] = []
        self.steps = 1  # in the next slice

    def add(self, tasks: list[Task]) -> None:
        self.queue += tasks

    def advance(self) -> bool:
        if not self.queue:
            return False
        if self.sampler is None:
            self.sampler = self.job.sampler(self.context, self.queue[0])
            self.steps = _FIRST_STEPS
        sampler = self.sampler
        before = sampler.done
        began = time.perf_counter()
        running = sampler.run(self.steps)
        self.job.problem.check_fits()
        speed_up = min(_SLICE_SECONDS / max(time.perf_counter() - began, 1e-6), _MOST_SPEED_UP)
        self.steps = min(max(1, int(self.steps * speed_up)), _MOST_STEPS)
        self.done += sampler.done - before
        if not running:
            self._finish(sampler)
        return bool(self.queue)

    def _finish(self, sampler: Sampler) -> None:
        self.done += max(sampler.units(sampler.recipe) - sampler.done, 0)  # a search may run out of models early
        summary = _set_up_of(self.queue[0]) | sampler.summary()
        if self.job.target_se is not None:  # the chain may have to go on
            summary["state"] = sampler.snapshot()
        self.finished.append(summary)
        self.queue = self.queue[1:]
        self.sampler = None

    def spare(self) -> float:
        return max(len(self.queue) - 1, 0)

    def donate(self, parts: int) -> list[list[Task]]:
        self.queue, *gifts = (self.queue[part :: parts + 1] for part in range(parts + 1))
        return gifts

    def pending(self) -> list[Task]:
        if self.sampler is None:
            return list(self.queue)
        return [_set_up_of(self.queue[0]) | {"state": self.sampler.snapshot()}, *self.queue[1:]]

    def outcome(self) -> Replicates:
        return Replicates(tuple(self.finished))
