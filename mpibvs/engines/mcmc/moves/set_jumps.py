"""At a hot temperature level, jump between a whole set of terms and a random part of it.

Some terms matter only all together. A jump between modes adds such a set only to a model that has none of it, and a
hot model is seldom free of all of a large set's terms. So this move completes the set from any part. Its reverse keeps
each term with one chance, drawn uniformly below a half. The Hastings ratio is the probability of drawing that part, and
the move is accepted by Barker's rule. It is our own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import U, below, lowest_bit, uniform
from mpibvs.engines.mcmc.acceptance import (
    barker,
)
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.moves.mode_jumps import ModeJumps
from mpibvs.engines.mcmc.target import (
    Temperature,
    target_gain,
)
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    move_to,
)
from mpibvs.model.bit_operations import flip, has

# Both were tuned.
_FEWEST_TERMS = 6  # a hot model is often enough free of a smaller set
_MOST_SETS = 3


@routine
def _offer_set(work: Workspace, walker: Walker, temperature: Temperature, terms: np.ndarray) -> None:
    """`terms` [word] is the set."""
    keep_chance = uniform(walker.random) / 2
    is_whole = True
    for word in range(len(terms)):
        is_whole &= walker.model[word] & terms[word] == terms[word]
        work.target[word] = walker.model[word] | terms[word]

    log_chance = 0.0  # of the part: the one that is drawn now, or else the one that the model has
    for word in range(len(terms)):
        bits = terms[word]
        while bits:
            term = 64 * word + lowest_bit(bits)
            bits &= bits - U(1)
            in_part = uniform(walker.random) < keep_chance if is_whole else has(walker.model, term)
            log_chance += math.log(keep_chance if in_part else 1 - keep_chance)
            if is_whole and not in_part:
                flip(work.target, term)

    log_hastings = -log_chance if is_whole else log_chance
    if uniform(walker.random) < barker(target_gain(work, walker, temperature) + log_hastings):
        move_to(work, walker, work.target)


class SetJumps(NamedTuple):
    applies: bool
    sets: np.ndarray  # [set, word]

    @classmethod
    def among(cls, jumps: ModeJumps) -> Self:
        """The sets are those of the large jumps that go between all of their terms and none."""
        end_has_none = ~(jumps.ends & jumps.masks).any(axis=1)
        end_has_all = ~(~jumps.ends & jumps.masks).any(axis=1)
        is_large = np.bitwise_count(jumps.masks).sum(axis=1) >= _FEWEST_TERMS
        sets = jumps.masks[(end_has_none | end_has_all) & is_large][:_MOST_SETS]
        return cls(len(sets) > 0, sets)

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        if not turn.temperature.cold:
            _offer_set(work, walker, turn.temperature, self.sets[below(walker.random, len(self.sets))])
