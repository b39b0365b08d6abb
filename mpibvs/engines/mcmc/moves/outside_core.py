"""Add, drop or trade a term outside a wide table's core.

The walker knows only the core, which is the part of the candidates whose cross-products are kept. The included terms
outside it are listed apart (`wide/outside_core.py`). This is a birth-and-death Metropolis-Hastings move on that list:

- A birth adds an outside term, drawn mostly by its rough probability of inclusion.
- A death drops one of the listed terms, drawn uniformly.
- In a trade, a term of the core goes the other way at the same time, and is drawn in the same manner.

So the chain's law is the posterior over all the columns, whichever are in the core. The move is our own. It is called
through closures, so that only a wide table's run compiles it.
"""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from mpibvs.compiled.closures import NO_CLOSURE, enclose, invoke, new_closure
from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.scalars import U, below, count_ones, lowest_bit, signed, uniform
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.chain import Runnable, Wrapper
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    move_to,
)
from mpibvs.engines.mcmc.wide.outside_core import (
    OutsideState,
    OutsideTerms,
    WideScorer,
    core_log_bf,
    new_wide_scorer,
    size_of,
    whole_score,
)
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.problem import Problem

# All of these were tuned.
_TRADE_CHANCE = 0.25
_FEWEST_OFFERS = 2  # in a sweep
_OFFERS_A_TERM = 2  # more, for each outside term that a model is expected to have
_MOST_FURTHER_OFFERS = 60


class _Mover(NamedTuple):
    scorer: WideScorer
    core_proposals: np.ndarray  # as in `OutsideTerms`
    proposals: np.ndarray
    offers: int


@routine
def _propose(cumulative: np.ndarray, random: np.ndarray) -> int:
    """Draw a term by bisection of the `cumulative` [term + 1] chances."""
    low = 0
    high = len(cumulative) - 1
    point = uniform(random) * cumulative[high]
    while high - low > 1:
        middle = (low + high) >> 1
        if cumulative[middle] <= point:
            low = middle
        else:
            high = middle
    return low


@inline
def _log_chance(cumulative: np.ndarray, term: int) -> float:
    return math.log(cumulative[term + 1] - cumulative[term])


@inline
def _member(model: np.ndarray, rank: int) -> int:
    """The included term of `model` [word] that has so many before it."""
    word = 0
    while rank >= count_ones(model[word]):
        rank -= count_ones(model[word])
        word += 1
    bits = model[word]
    for _ in range(rank):
        bits &= bits - U(1)
    return 64 * word + lowest_bit(bits)


@routine
def _toggle(state: OutsideState, first: int, term: int) -> bool:
    """Add a term to the list that starts at `state.record[first]`, or take it out. Returns whether it was added."""
    record = state.record
    end = first + state.counts.terms
    place = first
    while place < end and record[place] <= U(term):
        place += 1
    if place < end and record[place] == U(term + 1):
        for index in range(place, end - 1):
            record[index] = record[index + 1]
        record[end - 1] = U(0)
        state.counts.terms -= 1
        return False
    for index in range(end, place, -1):
        record[index] = record[index - 1]
    record[place] = U(term + 1)
    state.counts.terms += 1
    return True


@inline
def _offer_one(mover: _Mover, model: np.ndarray) -> None:
    """Propose one birth or death, and accept or reject it. `model` [word] is the core's, and a trade changes it."""
    state = mover.scorer.state
    random = state.random
    words = len(model)
    n_outside = state.counts.terms
    n_core = size_of(model)
    is_birth = uniform(random) < 0.5
    is_trade = uniform(random) < _TRADE_CHANCE
    if is_birth and words + n_outside == len(state.record):
        state.counts.refused += 1  # the list is full
        return
    if is_birth and is_trade and n_core == 0:
        return
    if not is_birth and n_outside == 0:
        return
    current = whole_score(mover.scorer, model)

    # `log_odds` is that of proposing the death against proposing the birth, whichever of the two this is.
    if is_birth:
        term = _propose(mover.proposals, random)
        n_outside_with_term = n_outside + 1
    else:
        term = signed(state.record[words + below(random, n_outside)]) - 1
        n_outside_with_term = n_outside
    log_odds = -math.log(n_outside_with_term) - _log_chance(mover.proposals, term)
    traded = 0
    if is_trade:
        if is_birth:
            traded = _member(model, below(random, n_core))
            n_core_with_traded = n_core
        else:
            traded = _propose(mover.core_proposals, random)
            n_core_with_traded = n_core + 1
            if has(model, traded):
                return
        log_odds += math.log(n_core_with_traded) + _log_chance(mover.core_proposals, traded)
        flip(model, traded)
    log_hastings = log_odds if is_birth else -log_odds

    was_added = _toggle(state, words, term)
    is_valid = was_added == is_birth  # a birth may have drawn a term that is in already
    if is_valid and math.log(uniform(random)) < whole_score(mover.scorer, model) - current + log_hastings:
        return
    _toggle(state, words, term)
    if is_trade:
        flip(model, traded)


@routine
def _offer_all(mover: _Mover, model: np.ndarray) -> float:
    """Make a sweep's offers, and leave the core's new model in `model` [word]. A closure must return a number."""
    for _ in range(mover.offers):
        _offer_one(mover, model)
    for word in range(len(model)):
        mover.scorer.state.record[word] = model[word]
    return 0.0


@kernel
def _bind(mover: _Mover, scoring: np.ndarray, moving: np.ndarray, example_model: np.ndarray) -> None:
    """Fill the two closures. One kernel does both, so that the scoring is compiled once."""
    enclose(scoring, core_log_bf, mover.scorer, example_model)
    enclose(moving, _offer_all, mover, example_model)


class OutsideCore(NamedTuple):
    applies: bool
    closure: np.ndarray  # of `_offer_all`

    @classmethod
    def not_applying(cls) -> Self:
        return cls(False, NO_CLOSURE)

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        if not turn.temperature.cold:  # hot levels see the core alone
            return
        copy(walker.model, work.origin)
        invoke(self.closure, work.origin)
        move_to(work, walker, work.origin)


class Outside(NamedTuple):
    """One chain's dealings with the terms outside the core."""

    move: OutsideCore
    state: OutsideState
    true_log_bf: np.ndarray  # the closure that scores the core's models together with the listed terms
    n_candidates: int  # in the whole table


def bind_outside_core(table: OutsideTerms, problem: Problem, random: np.ndarray) -> Outside:
    """`problem` is the core's, and `random` [4] is the state of the move's own generator."""
    scorer = new_wide_scorer(table, problem, random)
    offers = _FEWEST_OFFERS + min(math.ceil(_OFFERS_A_TERM * table.expected), _MOST_FURTHER_OFFERS)
    mover = _Mover(scorer, np.array(table.core_proposals), table.proposals.array, offers)
    scoring = new_closure(mover)
    moving = new_closure(mover)
    _bind(mover, scoring, moving, np.zeros(1, U))
    return Outside(OutsideCore(True, moving), scorer.state, scoring, len(table.columns))


class WideChain(Wrapper):
    """A chain that makes this move. It adds the move's state to checkpoints, and reports on it."""

    def __init__(self, inner: Runnable, outside: Outside) -> None:
        super().__init__(inner)
        self.outside = outside

    def state(self) -> dict[str, Any]:
        return self.inner.state() | {"outer": self.outside.state}

    def summary(self, best_models: np.ndarray) -> Tree:
        listed = self.base.trace.draws[:, len(self.base.walker.model) :]
        mean_count = np.count_nonzero(listed) / len(listed)
        # The entropy of the outside terms is at most that of equally probable ones.
        entropy = mean_count * (1 + math.log(self.outside.n_candidates / max(mean_count, 1e-9)))
        outside = {"entropy": entropy, "refused": int(self.outside.state.counts.refused)}
        return self.inner.summary(best_models) | {"outer": outside}
