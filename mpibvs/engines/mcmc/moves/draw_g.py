"""Draw g, where the chain keeps it in its state and does not integrate it out (`--draw-g`).

This is an independence Metropolis-Hastings step, as in the appendix of Garcia-Donato and Martinez-Beneito. It proposes
g from its prior, so it accepts by the ratio of the model's Bayes factors at the new g and at the old.

A walker's g is 0 while it has none, as at the start, and the proposal is then always accepted. Under tempering, only
the cold level, whose target is the posterior itself, keeps a g.
"""

import math
from typing import NamedTuple, Self

from mpibvs.compiled.jit import inline
from mpibvs.compiled.scalars import uniform
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.target import (
    log_bf_at_g,
)
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    n_columns,
)
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.model.problem import Space
from mpibvs.priors.mixing import draw_from_prior


@inline
def propose_g(space: Space, walker: Walker) -> float:
    """A draw from the prior of g, which may depend on the current model's number of columns."""
    return draw_from_prior(space.bayes.mixing[n_columns(walker)], walker.random)


class DrawG(NamedTuple):
    applies: bool  # whether this run makes the move

    @classmethod
    def for_run(cls, recipe: Recipe) -> Self:
        return cls(recipe.draw_g)

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        if not turn.temperature.cold:  # hot levels integrate g out
            return
        proposal = propose_g(work.space, walker)
        gain = log_bf_at_g(work.space, walker, proposal) - log_bf_at_g(work.space, walker, walker.g.value)
        is_first = walker.g.value == 0
        if is_first or math.log(uniform(walker.random)) < gain:
            walker.g.value = proposal
            if turn.is_after_burn_in:
                walker.counts.accepted += 1  # of g alone
