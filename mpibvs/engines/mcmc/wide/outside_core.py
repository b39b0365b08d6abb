"""The terms of a wide table outside its core: which of them are in a chain's model, and the score of the whole model.

The core is the part of the candidates whose cross-products are kept. A chain runs on it as on any table, with those
cross-products as its linear surrogate. The included terms outside the core are listed here, and every true score counts
them. `moves/outside_core.py` changes the list.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, count_ones, lowest_bit, signed
from mpibvs.data.wide.table import Columns
from mpibvs.engines.mcmc.wide.column_cache import CacheContents, ColumnCache, new_column_cache, score_terms
from mpibvs.engines.mcmc.wide.projection import Projection
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bit_operations import digest, has
from mpibvs.model.bitsets import n_words
from mpibvs.model.problem import Problem
from mpibvs.sharing import NodeArray

_EVEN = 0.25  # the part of the proposals that is uniform, so that a term whose rough probability is wrong is still met
_REMEMBERED = 2**12  # scores; a power of two, since a key's last bits give its place
_HASH_MULTIPLIER = U(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
# The list has room for so many terms, and so many more for each that is expected. Round guesses; a run says if
# the list fills.
_LEAST_ROOM = 14
_ROOM_A_TERM = 4


@dataclass(frozen=True)
class OutsideTerms:
    """What all chains know of a wide table, beyond its core's `Problem`."""

    columns: Columns
    projection: Projection
    core: np.ndarray  # [core term] its place among all terms, rising
    core_proposals: np.ndarray  # [core term + 1] the cumulative chances to propose each, from 0
    proposals: NodeArray  # [term + 1] the same for all terms, in which those of the core have none
    expected: float  # terms outside the core in a model, roughly

    @property
    def room(self) -> int:
        """The most terms outside the core that a model may have."""
        return _LEAST_ROOM + int(_ROOM_A_TERM * self.expected)


def _cumulative_proposals(chances: np.ndarray, allowed: np.ndarray) -> np.ndarray:
    chances = np.where(allowed, chances + 1e-300, 0)  # their sum must not be zero
    mixed = (1 - _EVEN) * chances / chances.sum() + _EVEN * allowed / allowed.sum()
    return np.append(0, np.cumsum(mixed))


def new_outside_terms(
    columns: Columns, projection: Projection, core: np.ndarray, chances: np.ndarray, most: int
) -> OutsideTerms:
    """`chances` [term] are rough probabilities of inclusion, and a model has at `most` so many terms."""
    is_outside = np.ones(len(chances), bool)
    is_outside[core] = False
    return OutsideTerms(
        columns,
        projection,
        core,
        core_proposals=_cumulative_proposals(chances[core], np.ones(len(core), bool)),
        proposals=NodeArray.copy_of(_cumulative_proposals(chances, is_outside)),
        expected=min(float(chances @ is_outside), most / _ROOM_A_TERM),
    )


class OutsideState(NamedTuple):
    """One chain's. Checkpoints hold it."""

    record: np.ndarray  # the words of the core's model as of the last move; then each listed term plus one, rising
    counts: Fields  # terms in the list, and the births that were refused for lack of room
    keys: np.ndarray  # [entry] hashes of the models whose scores are remembered
    scores: np.ndarray  # [entry]
    cached: CacheContents  # what the cache of columns holds, which bears on rounding
    random: np.ndarray  # [4]


class WideScorer(NamedTuple):
    cache: ColumnCache
    state: OutsideState
    core: np.ndarray  # as in `OutsideTerms`
    terms: np.ndarray  # scratch, for all the terms of a model
    failure: np.ndarray  # the core's record of a failed fit: its status, a count, and so many columns. Or else empty


def new_wide_scorer(table: OutsideTerms, problem: Problem, random: np.ndarray) -> WideScorer:
    """`problem` is the core's. The list starts empty."""
    cache = new_column_cache(table.columns, table.projection, problem)
    state = OutsideState(
        np.zeros(n_words(problem.n_terms) + table.room, U),
        integers(terms=0, refused=0),
        np.zeros(_REMEMBERED, np.int64),
        np.zeros(_REMEMBERED),
        cache.contents,
        random,
    )
    failure = problem.failure if isinstance(problem, SurrogateProblem) else np.zeros(0, np.int64)
    terms = np.zeros(problem.n_terms + table.room, np.int64)
    return WideScorer(cache, state, np.array(table.core, np.int64), terms, failure)


@inline
def _name_failure(scorer: WideScorer, model: np.ndarray) -> None:
    """A failed fit is reported by its columns of the design matrix, and only the core's have names there."""
    n_fixed = len(scorer.cache.projection.fixed)
    count = 0
    for term in range(len(scorer.core)):
        if has(model, term):
            scorer.failure[2 + count] = n_fixed + term
            count += 1
    scorer.failure[1] = count


@routine
def whole_score(scorer: WideScorer, model: np.ndarray) -> float:
    """The log of Bayes factor times prior weight, of the core's `model` [word] together with the listed terms."""
    state = scorer.state
    terms = scorer.terms
    count = 0
    list_hash = U(0)
    for index in range(state.counts.terms):
        entry = state.record[len(model) + index]
        terms[count] = signed(entry) - 1
        list_hash = (list_hash + entry) * _HASH_MULTIPLIER
        count += 1
    key = signed(digest(model, list_hash) >> U(1)) + 1  # zero marks an empty entry
    place = key & (_REMEMBERED - 1)
    if state.keys[place] == key:
        return state.scores[place]

    for word in range(len(model)):
        bits = model[word]
        while bits:
            terms[count] = scorer.core[64 * word + lowest_bit(bits)]
            bits &= bits - U(1)
            count += 1
    none_had_failed = len(scorer.failure) > 0 and scorer.failure[0] == 0
    state.keys[place] = key
    state.scores[place] = score_terms(scorer.cache, terms, count)
    if none_had_failed and scorer.failure[0]:
        _name_failure(scorer, model)
    return state.scores[place]


@inline
def size_of(model: np.ndarray) -> int:
    """The number of terms in `model` [word]."""
    size = 0
    for word in range(len(model)):
        size += count_ones(model[word])
    return size


@routine
def core_log_bf(scorer: WideScorer, model: np.ndarray) -> float:
    """What stands for the Bayes factor of `model` [word] in the core's chain, which adds the prior for its own size."""
    size = size_of(model)
    if size > scorer.cache.space.max_size:
        return -math.inf
    return whole_score(scorer, model) - scorer.cache.space.size_weights[size]
