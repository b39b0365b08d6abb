"""Flip both of two highly correlated terms, which we call twins (`partners.py` finds them).

If one is in the model, they change places. Otherwise both enter or both leave, which a chain needs where it is their
difference that has the effect. The pair is chosen without regard to the model, so the proposal is symmetric. It is
accepted by Barker's rule. The move is our own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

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
from mpibvs.model.bit_operations import has

_PAIRS_AN_OFFER = 32  # a sweep makes one offer for so many pairs, which keeps its cost small. A round guess


class TwinFlips(NamedTuple):
    applies: bool
    offers: int  # in a sweep
    pairs: np.ndarray  # [pair, 2] terms

    @classmethod
    def for_run(cls, context: Context, recipe: Recipe) -> Self:
        pairs = context.twins if recipe.swaps else np.zeros((0, 2), np.int64)
        return cls(len(pairs) > 0, math.ceil(len(pairs) / _PAIRS_AN_OFFER), pairs)

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        for _ in range(self.offers):
            pair = below(walker.random, len(self.pairs))
            first = self.pairs[pair, 0]
            second = self.pairs[pair, 1]
            if not has(walker.model, first):
                first, second = second, first
            offer_pair(work, walker, turn.temperature, first, second)
