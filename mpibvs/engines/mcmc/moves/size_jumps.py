"""Jump over a gap in the model sizes that the prior allows, which no flip of one term can cross.

The move walks to the next allowed size, up or down, and picks each flip in proportion to its odds. The whole walk is
accepted by Metropolis-Hastings, against the chance of the same walk backwards. The move is our own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import uniform
from mpibvs.engines.mcmc.acceptance import (
    is_delayed,
    surrogate_error,
)
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.target import (
    Temperature,
    size_gain,
    weigh_flips,
)
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    current_rss_ratio,
    move_to,
    n_columns,
    step,
)
from mpibvs.engines.samplers.context import Context
from mpibvs.model.bit_operations import copy, has


@routine
def _pick_flip(gains: np.ndarray, model: np.ndarray, dropping: bool, random: np.ndarray) -> tuple[int, float]:
    """A term to drop or add, drawn by the odds of doing so, or -1; and the log of the sum of those odds.

    `gains` [term] are the log odds, and `model` is [word].
    """
    peak = -math.inf  # the sum is kept in units of exp(peak)
    total = 0.0
    chosen = -1
    for term in range(len(gains)):
        if has(model, term) == dropping and gains[term] > -math.inf:
            if gains[term] > peak:
                total *= math.exp(peak - gains[term])
                peak = gains[term]
            odds = math.exp(gains[term] - peak)
            total += odds
            if uniform(random) * total < odds:
                chosen = term
    return chosen, peak + math.log(total)


@inline
def _steps_over_gap(size_weights: np.ndarray, size: int, sign: int) -> int:
    """The flips to the next allowed size in that direction, or 0 if there is none. `size_weights` is [size]."""
    reached = size + sign
    while 0 <= reached < len(size_weights):
        if size_weights[reached] > -math.inf:
            return abs(reached - size)
        reached += sign
    return 0


@routine
def _offer_walk(work: Workspace, walker: Walker, temperature: Temperature) -> None:
    space = work.space
    dropping = uniform(walker.random) < 0.5
    sign = -1 if dropping else 1
    n_steps = _steps_over_gap(space.size_weights, walker.counts.n_terms, sign)
    if n_steps < 2:  # there is no gap on this side
        return
    log_ratio = size_gain(space, walker, sign * n_steps)
    if is_delayed(space, temperature):
        log_ratio -= surrogate_error(space, walker.model, n_columns(walker), current_rss_ratio(walker))
    copy(walker.model, work.origin)
    for taken in range(n_steps + 1):
        weigh_flips(work, walker, temperature)
        if taken > 0:  # the reverse walk would step back from here
            log_ratio -= _pick_flip(work.gains, walker.model, not dropping, walker.random)[1]
        if taken < n_steps:
            term, log_total = _pick_flip(work.gains, walker.model, dropping, walker.random)
            if term < 0:
                log_ratio = -math.inf
                break
            log_ratio += log_total - work.gains[term]
            step(work, walker, term)
    if is_delayed(space, temperature) and log_ratio > -math.inf:
        log_ratio += surrogate_error(space, walker.model, n_columns(walker), current_rss_ratio(walker))
    if not math.log(uniform(walker.random)) < log_ratio:
        move_to(work, walker, work.origin)


class SizeJumps(NamedTuple):
    applies: bool

    @classmethod
    def for_run(cls, context: Context) -> Self:
        return cls(bool(context.problem.has_size_gaps))

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        _offer_walk(work, walker, turn.temperature)
