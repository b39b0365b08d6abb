"""The terms of a wide table outside its core.

A chain runs on the core as on any table, with the core's cross-products as its guide. The outer terms that are in the
model are held here, and every true score counts them. Between sweeps they are born, die, or trade places with a term of
the core, by Metropolis-Hastings. So the chain's law is the posterior over all the columns, whichever are in the core.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import NO_CLOSURE, enclose, new_closure
from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, below, count_ones, lowest_bit, signed, uniform
from mpibvs.data.wide.table import Columns
from mpibvs.engines.mcmc.wide.column_cache import Held, Slots, new_slots, score_terms
from mpibvs.engines.mcmc.wide.projection import Projection
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.heap import digest, flip, has
from mpibvs.model.problem import Problem
from mpibvs.sharing import NodeArray

_EVEN, _TRADES = 0.25, 0.25  # the shares of proposals that are uniform, and that are trades
_REMEMBERED = 2**12


@dataclass(frozen=True)
class Outer:
    columns: Columns
    projection: Projection
    core: np.ndarray  # the rising places of its terms
    core_proposals: np.ndarray  # the running sum of the chances to propose each, from 0
    proposals: NodeArray  # the same for all terms, in which those of the core have none
    expected: float  # outer terms in a model, roughly

    @property
    def room(self) -> int:
        """For outer terms in a model."""
        return 14 + int(4 * self.expected)


def _running(chances: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    chances = (chances + 1e-300) * allowed
    return np.append(0, np.cumsum((1 - _EVEN) * chances / chances.sum() + _EVEN * allowed / allowed.sum()))


def new_outer(columns: Columns, projection: Projection, core: np.ndarray, chances: np.ndarray, most: int) -> Outer:
    """`chances` are rough probabilities of inclusion, and a model has at `most` so many terms."""
    outside = np.ones(len(chances), bool)
    outside[core] = False
    proposals = _running(chances[core], ~outside[core]), NodeArray.copy_of(_running(chances, outside))
    return Outer(columns, projection, core, *proposals, min(float(chances @ outside), most / 4))


class OuterState(NamedTuple):
    record: np.ndarray  # the core's model as of the last move; then each outer term plus one, rising, and zeros
    counts: Fields  # terms, and the moves that found no room
    keys: np.ndarray  # of the models whose scores are remembered
    scores: np.ndarray
    held: Held
    random: np.ndarray


class Hook(NamedTuple):
    """What the loop of a chain knows of all this."""

    move: np.ndarray  # a closure, which leaves the core's new model in its argument and returns the outer terms' count
    record: np.ndarray


NO_HOOK = Hook(NO_CLOSURE, np.zeros(0, U))


class _Mover(NamedTuple):
    slots: Slots
    state: OuterState
    core: np.ndarray
    core_proposals: np.ndarray
    proposals: np.ndarray
    terms: np.ndarray  # scratch
    offers: int
    failure: np.ndarray  # of the core's `Likelihood`


@inline
def _name_failure(mover: _Mover, model: np.ndarray) -> None:
    """A failed fit is reported by its lines, and only the core's have names there."""
    failure, count = mover.failure, 0
    for term in range(len(mover.core)):
        if has(model, term):
            failure[2 + count] = len(mover.slots.projection.fixed) + term
            count += 1
    failure[1] = count


@routine
def _score(mover: _Mover, model: np.ndarray) -> float:
    """Of the core's model together with the outer terms."""
    state, terms, count, mixed = mover.state, mover.terms, 0, U(0)
    for index in range(state.counts.terms):
        terms[count] = signed(state.record[len(model) + index]) - 1
        mixed, count = (mixed + state.record[len(model) + index]) * U(0x9E3779B97F4A7C15), count + 1
    key = signed(digest(model, mixed) >> U(1)) + 1
    place = key & (_REMEMBERED - 1)
    if state.keys[place] != key:
        for word in range(len(model)):
            bits = model[word]
            while bits:
                terms[count], bits, count = mover.core[64 * word + lowest_bit(bits)], bits & (bits - U(1)), count + 1
        sound = len(mover.failure) > 0 and mover.failure[0] == 0
        state.keys[place], state.scores[place] = key, score_terms(mover.slots, terms, count)
        if sound and mover.failure[0]:
            _name_failure(mover, model)
    return state.scores[place]


@inline
def _size(model: np.ndarray) -> int:
    size = 0
    for word in range(len(model)):
        size += count_ones(model[word])
    return size


@routine
def _log_bf(mover: _Mover, model: np.ndarray) -> float:
    """What stands for the Bayes factor in the core's chain, which adds the prior's weight for its own size."""
    size = _size(model)
    if size > mover.slots.space.max_size:
        return -math.inf
    return _score(mover, model) - mover.slots.space.size_weights[size]


@routine
def _propose(running: np.ndarray, random: np.ndarray) -> int:
    low, high, point = 0, len(running) - 1, uniform(random) * running[len(running) - 1]
    while high - low > 1:
        middle = (low + high) >> 1
        low, high = (middle, high) if running[middle] <= point else (low, middle)
    return low


@inline
def _log_chance(running: np.ndarray, term: int) -> float:
    return math.log(running[term + 1] - running[term])


@inline
def _member(model: np.ndarray, rank: int) -> int:
    word = 0
    while rank >= count_ones(model[word]):
        rank, word = rank - count_ones(model[word]), word + 1
    bits = model[word]
    for _ in range(rank):
        bits &= bits - U(1)
    return 64 * word + lowest_bit(bits)


@routine
def _toggle(state: OuterState, first: int, term: int) -> int:
    """Add an outer term, or take it out. Returns the change in their count."""
    record, place, end = state.record, first, first + state.counts.terms
    while place < end and record[place] <= U(term):
        place += 1
    change = -1 if place < end and record[place] == U(term + 1) else 1
    if change < 0:
        for index in range(place, end):
            record[index] = record[index + 1] if index + 1 < end else U(0)
    else:
        for index in range(end, place, -1):
            record[index] = record[index - 1]
        record[place] = U(term + 1)
    state.counts.terms += change
    return change


@routine
def _move(mover: _Mover, model: np.ndarray) -> float:
    state, random, words = mover.state, mover.state.random, len(model)
    for _ in range(mover.offers):
        grows, trades, count, size = uniform(random) < 0.5, uniform(random) < _TRADES, state.counts.terms, _size(model)
        if grows and words + count == len(state.record):
            state.counts.refused += 1
            continue
        if (trades and not size) if grows else not count:
            continue
        current, inner = _score(mover, model), 0
        # The odds of proposing the death against the birth; in a trade a term of the core goes the other way.
        term = _propose(mover.proposals, random) if grows else signed(state.record[words + below(random, count)]) - 1
        odds = -math.log(count + grows) - _log_chance(mover.proposals, term)
        if trades:
            inner = _member(model, below(random, size)) if grows else _propose(mover.core_proposals, random)
            odds += math.log(size + 1 - grows) + _log_chance(mover.core_proposals, inner)
            if has(model, inner) != grows:
                continue
            flip(model, inner)
        valid = (_toggle(state, words, term) > 0) == grows
        if not (valid and math.log(uniform(random)) < _score(mover, model) - current + (odds if grows else -odds)):
            _toggle(state, words, term)
            if trades:
                flip(model, inner)
    for word in range(words):
        state.record[word] = model[word]
    return float(state.counts.terms)


@kernel
def _bind(mover: _Mover, scoring: np.ndarray, moving: np.ndarray, example: np.ndarray) -> None:
    enclose(scoring, _log_bf, mover, example)
    enclose(moving, _move, mover, example)


def outer_chain(outer: Outer, problem: Problem, random: np.ndarray) -> tuple[OuterState, np.ndarray, Hook]:
    """One chain's state, the closure of its true scores, and its hook."""
    slots, words = new_slots(outer.columns, outer.projection, problem), -(-problem.n_terms // 64)
    memory = np.zeros(_REMEMBERED, np.int64), np.zeros(_REMEMBERED)
    state = OuterState(np.zeros(words + outer.room, U), integers(terms=0, refused=0), *memory, slots.held, random)
    mover = _Mover(
        slots,
        state,
        np.array(outer.core, np.int64),
        np.array(outer.core_proposals),
        outer.proposals.array,
        np.zeros(problem.n_terms + outer.room, np.int64),
        2 + min(math.ceil(2 * outer.expected), 60),
        problem.failure if isinstance(problem, SurrogateProblem) else np.zeros(0, np.int64),
    )
    scoring, moving = new_closure(mover), new_closure(mover)
    _bind(mover, scoring, moving, np.zeros(1, U))
    return state, scoring, Hook(moving, state.record)
