"""Swap an included term for an excluded one, both chosen at random.

This lets a chain pass between near copies of a strong term, where a model with both or with neither is improbable. The
size stays the same, so the proposal is symmetric. It is the usual swap of model-space samplers, as in the Metropolis
run of Clyde, Ghosh and Littman (2011), but is accepted by Barker's rule.
"""

from typing import NamedTuple, Self

from mpibvs.compiled.jit import inline
from mpibvs.compiled.scalars import below
from mpibvs.engines.mcmc.acceptance import (
    offer_pair,
)
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
)
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe


class Swaps(NamedTuple):
    applies: bool
    offers: int  # in a sweep

    @classmethod
    def for_run(cls, context: Context, recipe: Recipe) -> Self:
        # Between gaps in the allowed sizes no single term can flip, so swaps do that work.
        if context.problem.has_size_gaps:
            return cls(True, context.problem.n_terms)
        return cls(recipe.swaps, 1)

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        n_terms = len(walker.members)
        for _ in range(self.offers):
            size = walker.counts.n_terms
            leaving = entering = -1
            if 0 < size < n_terms:
                leaving = walker.members[below(walker.random, size)]
                entering = walker.members[size + below(walker.random, n_terms - size)]
            offer_pair(work, walker, turn.temperature, leaving, entering)
