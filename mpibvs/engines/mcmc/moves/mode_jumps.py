"""Jump between two known modes of the posterior (`modes.py` finds them), over the valley that lies between.

A jump flips all the terms in which two modes differ, if the model agrees with either mode in all of them. No other term
changes. That condition holds after the jump just when it held before, so the proposal is symmetric. It is accepted by
Barker's rule. The move is our own.
"""

from typing import NamedTuple, Self

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.scalars import U, uniform
from mpibvs.engines.mcmc.acceptance import (
    acceptance_chance,
)
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.target import (
    target_gain,
)
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    move_to,
)
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.model.bitsets import n_words, unpack
from mpibvs.model.problem import Problem

# All of these were tuned.
_FULLY_LINKED = 6  # so many of the best modes are joined to each other, and the rest only to the best
_ALWAYS_OFFERED = 12  # jumps; a later one is offered less often, in inverse proportion to its rank
_CHEAP_COLUMNS = 16  # a jump that flips more is offered less often, in inverse proportion to its cost
_LEAST_COST_FACTOR = 0.05  # but its rate falls no further than by this factor
_HOT_OFFERS = 3  # the rates at a hot level are scaled down towards so many offers a sweep
_LEAST_HOT_FACTOR = 0.25  # but no further than by this factor


def _ends_of_jumps(modes: np.ndarray, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two models [jump, word] that each jump joins, with the most useful jumps first."""
    better, worse = [], []
    for rank in range(1, len(modes)):
        for partner in range(rank if rank < _FULLY_LINKED else 1):
            better.append(partner)
            worse.append(rank)
    place = min(len(better), _ALWAYS_OFFERED // 2)  # of the clusters
    ends = np.insert(modes[better], place, clusters, axis=0)
    other_ends = np.insert(modes[worse], place, np.zeros_like(clusters), axis=0)
    return ends, other_ends


def _rates(n_columns: np.ndarray) -> np.ndarray:
    """The chance that a sweep offers each jump, from its rank and the number of columns that it flips."""
    by_rank = np.minimum(_ALWAYS_OFFERED / (1 + np.arange(len(n_columns))), 1)
    least_factor = max(_LEAST_COST_FACTOR, 1 / max(len(n_columns), 1))
    return by_rank * np.clip((_CHEAP_COLUMNS / n_columns) ** 2, least_factor, 1)


class ModeJumps(NamedTuple):
    applies: bool
    ends: np.ndarray  # [jump, word] one of the two modes
    masks: np.ndarray  # [jump, word] the terms that flip
    rates: np.ndarray  # [jump] the chance that a sweep offers it
    hot_factor: float  # on that chance, at a hot temperature level

    @classmethod
    def for_run(cls, context: Context, recipe: Recipe) -> Self:
        modes = clusters = np.zeros((0, n_words(context.problem.n_terms)), np.uint64)
        if recipe.tempering and len(context.modes.models):
            modes = context.modes.models
            clusters = context.search.clusters(modes)
        return cls.between(context.problem, modes, clusters)

    @classmethod
    def between(cls, problem: Problem, modes: np.ndarray, clusters: np.ndarray) -> Self:
        """The modes [mode, word] come best first.

        A cluster [cluster, word] is a set of terms that stand or fall together. It gives a jump between all and none.
        """
        ends, other_ends = _ends_of_jumps(modes, clusters)
        masks = ends ^ other_ends
        # Where the posterior has independent parts, many pairs of modes make the same jump.
        identities = np.hstack([masks, np.minimum(ends & masks, other_ends & masks)])
        distinct = np.sort(np.unique(identities, return_index=True, axis=0)[1])
        rates = _rates(unpack(masks[distinct], problem.n_terms) @ problem.widths)
        hot_factor = float(np.clip(_HOT_OFFERS / max(rates.sum(), 1), _LEAST_HOT_FACTOR, 1))
        return cls(len(rates) > 0, ends[distinct], masks[distinct], rates, hot_factor)

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        model = walker.model
        factor = 1.0 if turn.temperature.cold else self.hot_factor
        for jump in range(len(self.rates)):
            if uniform(walker.random) < factor * self.rates[jump]:
                unlike_end = unlike_other_end = U(0)
                for word in range(len(model)):
                    mask = self.masks[jump, word]
                    difference = model[word] ^ self.ends[jump, word]
                    unlike_end |= mask & difference
                    unlike_other_end |= mask & ~difference
                    work.target[word] = model[word] ^ mask
                if not (unlike_end and unlike_other_end):
                    gain = target_gain(work, walker, turn.temperature)
                    chance = acceptance_chance(work, walker, turn.temperature, gain, 1.0)  # a jump is always fitted
                    if uniform(walker.random) < chance:
                        move_to(work, walker, work.target)
        work.scratch.work.spent += 3 * len(self.rates)
