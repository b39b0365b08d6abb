"""Non-reversible parallel tempering (Syed, Bouchard-Cote, Deligiannidis and Doucet), around any chain.

`Tempering` wraps the chain's moves, and makes them at each level of a ladder of temperatures. `TemperedChain` wraps the
chain in Python, where it tunes the ladder and reports on it. Level 0 is the posterior, and alone gives draws.
`ladder.py` says what the hot levels target.

A level stores only its model, and one walker serves them all. A pass runs from the hottest level down. It makes the
moves at each, and then offers to exchange its model with the next colder one's. A model keeps its direction until an
exchange is refused, so it crosses the ladder in a number of passes that is linear in the levels. An accepted exchange
leaves the walker where it is needed next. A model that goes from the posterior to the hottest level and back has made a
round trip, and has forgotten its mode.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import uniform
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.acceptance import surrogate_error
from mpibvs.engines.mcmc.chain import Runnable, Wrapper
from mpibvs.engines.mcmc.ladder import FROM_HOTTEST, FROM_POSTERIOR, ROUNDS, Ladder, end_round, temperature_of
from mpibvs.engines.mcmc.moves.draw_g import propose_g
from mpibvs.engines.mcmc.moves.interface import Moves, Turn, offer_each
from mpibvs.engines.mcmc.target import COLD, log_bf_at_g, tempered_log_bf
from mpibvs.engines.mcmc.walker import Walker, Workspace, current_rss_ratio, move_to, n_columns
from mpibvs.engines.samplers.context import Context
from mpibvs.model.bit_operations import copy
from mpibvs.model.bitsets import unpack
from mpibvs.model.refit import rss_ratios

# At the end, new modes are sought from so many of the chain's best models, and as many of its draws. A round guess.
_CLIMBS = 16


@inline
def _leave_at(ladder: Ladder, walker: Walker, level: int) -> None:
    """Store the walker's model as that level's."""
    copy(walker.model, ladder.models[level])
    ladder.columns[level] = n_columns(walker)
    ladder.rss_ratios[level] = current_rss_ratio(walker)


@inline
def _gain_of_g(work: Workspace, walker: Walker, g: float) -> float:
    """The current model's log Bayes factor at that g, less the one with g integrated out."""
    integrated = tempered_log_bf(work, COLD, n_columns(walker), current_rss_ratio(walker))
    return log_bf_at_g(work.space, walker, g) - integrated


@routine
def _begin_pass(work: Workspace, ladder: Ladder, walker: Walker) -> None:
    """Leave the posterior's model at its level, and go to the hottest. Hot levels integrate g out."""
    g = walker.g.value
    ladder.posterior.g = g
    ladder.posterior.gain_of_g = _gain_of_g(work, walker, g) if g else 0.0
    walker.g.value = 0.0
    _leave_at(ladder, walker, 0)
    hottest = ladder.counts.levels - 1
    move_to(work, walker, ladder.models[hottest])
    if ladder.marks[hottest] == FROM_POSTERIOR:
        ladder.marks[hottest] = FROM_HOTTEST
    ladder.counts.passes += 1


@routine
def _descend(work: Workspace, ladder: Ladder, walker: Walker, level: int) -> None:
    """Offer the walker's model, which is that level's, to the next colder one. Then go on with that one's model."""
    colder = level - 1
    reaches_posterior = colder == 0
    gain = 0.0
    for other, sign in ((colder, 1), (level, -1)):
        temperature = temperature_of(ladder, other)
        ours = tempered_log_bf(work, temperature, n_columns(walker), current_rss_ratio(walker))
        theirs = tempered_log_bf(work, temperature, ladder.columns[colder], ladder.rss_ratios[colder])
        gain += sign * (ours - theirs)
    g = 0.0
    if reaches_posterior and ladder.posterior.g:  # the model comes with a g from its prior
        g = propose_g(work.space, walker)
        gain += _gain_of_g(work, walker, g) - ladder.posterior.gain_of_g
    chance = math.exp(min(gain, 0.0))
    ladder.rejections[level] += 1 - chance

    # No placing of the levels would mend a surrogate's error, so the rejections that it causes are not counted.
    if reaches_posterior and len(work.space.true_log_bf):
        gain += surrogate_error(work.space, walker.model, n_columns(walker), current_rss_ratio(walker))
        gain -= surrogate_error(work.space, ladder.models[0], ladder.columns[0], ladder.rss_ratios[0])
        chance = math.exp(min(gain, 0.0))

    if uniform(walker.random) < chance:
        copy(ladder.models[colder], ladder.models[level])
        ladder.columns[level] = ladder.columns[colder]
        ladder.rss_ratios[level] = ladder.rss_ratios[colder]
        ladder.marks[level], ladder.marks[colder] = ladder.marks[colder], ladder.marks[level]
    else:
        _leave_at(ladder, walker, level)
        move_to(work, walker, ladder.models[colder])
        g = ladder.posterior.g
    if reaches_posterior:
        walker.g.value = g
        if ladder.marks[0] == FROM_HOTTEST:
            ladder.counts.trips += 1
        ladder.marks[0] = FROM_POSTERIOR


class Tempering(NamedTuple):
    """The given moves, as one move. With a ladder of one level it makes them once, on the posterior."""

    ladder: Ladder
    moves: Moves
    applies: bool = True

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        ladder = self.ladder
        is_pass_due = walker.counts.sweeps % ladder.counts.every == 0
        hottest = ladder.counts.levels - 1 if is_pass_due else 0
        if hottest:
            _begin_pass(work, ladder, walker)
        # The posterior's level is within the loop so that the moves are compiled in only once.
        for level in range(hottest, -1, -1):
            weight = 0.0
            if level == 0:
                ladder.counts.pass_work += work.scratch.work.spent
                weight = turn.weight
            at_level = Turn(temperature_of(ladder, level), turn.conditional_sums, weight, turn.is_after_burn_in)
            offer_each(self.moves, work, walker, at_level)
            if level > 0:
                _descend(work, ladder, walker, level)


class TemperedChain(Wrapper):
    """A chain whose moves are within a `Tempering` on this ladder. It tunes the ladder in rounds before the burn-in."""

    def __init__(self, inner: Runnable, ladder: Ladder, context: Context) -> None:
        super().__init__(inner)
        self.ladder = ladder
        self.context = context
        self.base.work.unfit[:] = context.unfit
        best_mode = unpack(context.modes.models[:1], context.problem.n_terms)
        self.mode_rss_ratio = float(rss_ratios(context.problem, best_mode).sum())  # zero if there is no mode

    @property
    def is_tuning(self) -> bool:
        return self.ladder.counts.tuned_rounds < len(ROUNDS)

    @property
    def tuning_sweeps(self) -> int:
        return sum(ROUNDS[: self.ladder.counts.tuned_rounds])

    def tune(self, steps: int) -> None:
        chain = self.base
        end = ROUNDS[self.ladder.counts.tuned_rounds]
        self._count(chain.run_unrecorded(min(chain.sweeps + steps, end)))
        if chain.sweeps == end:
            end_round(self.ladder, chain.walker, self.context.problem, self.mode_rss_ratio)
            chain.walker.counts.sweeps = 0

    def run(self, until: int) -> int:
        return self._count(self.inner.run(until))

    def _count(self, work: int) -> int:
        self.ladder.counts.work += work
        return work

    def state(self) -> dict[str, Any]:
        return self.inner.state() | {"ladder": self.ladder}

    def summary(self, best_models: np.ndarray) -> Tree:
        counts = self.ladder.counts
        draws = self.base.trace.draws
        spread_draws = draws[:: math.ceil(len(draws) / _CLIMBS)]
        starts = np.concatenate([best_models[:_CLIMBS], spread_draws])[:, : len(self.base.walker.model)]
        tempering = {
            "rungs": int(counts.levels),
            "most_noise": float(self.ladder.noises[counts.levels - 1]),
            "passes": int(counts.passes),
            "round_trips": int(counts.trips),
            "work": int(counts.work),
            "modes": self.context.search.from_draws(self.context.modes, starts)._asdict(),
        }
        return self.inner.summary(best_models) | {"tempering": tempering}
