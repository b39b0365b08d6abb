"""What a rank keeps of the models that it has seen, and how one model enters the top list and the draws."""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, lowest_bit, scramble, unit
from mpibvs.engines.enumeration.tally import Sums
from mpibvs.model.bitsets import n_words
from mpibvs.model.heap import Heap, new_heap, push
from mpibvs.model.problem import Problem

MIXER = 0x9E3779B1  # of 32 bits, since most processors multiply no wider integers in vector registers


class Accumulators(NamedTuple):
    sums: Sums
    top: Heap
    draws: Heap
    counts: Fields  # models
    seed: np.uint64
    tags: np.ndarray  # [term] random. A model's tag is the seed plus those of its terms, so vector code can keep it.
    moments: bool


def new_accumulators(problem: Problem, top: int, draws: int, seed: int, moments: bool) -> Accumulators:
    n_terms, fitted = problem.n_terms, problem.is_surrogate
    sums = Sums.zeros(n_terms, (problem.n_columns + problem.n_fixed * fitted) * moments)
    if fitted:
        sums = sums._replace(first=np.zeros(3 * len(sums.first)))
    heaps = new_heap(top, n_words(n_terms)), new_heap(draws, n_words(n_terms))
    random = np.random.SeedSequence(seed).generate_state(n_terms + 1, np.uint64)
    return Accumulators(sums, *heaps, integers(models=0), random[0], random[1:], moments)


@inline
def tag_of(accumulators: Accumulators, model: np.ndarray) -> np.uint64:
    tag = accumulators.seed
    for word in range(len(model)):
        bits = model[word]
        while bits:
            tag, bits = tag + accumulators.tags[64 * word + lowest_bit(bits)], bits & (bits - U(1))
    return tag


@routine
def offer(accumulators: Accumulators, score: float, model: np.ndarray) -> None:
    """A model's arrivals depend on its tag alone, and so not on the subtree in which it is met."""
    if score >= accumulators.top.threshold.key:
        push(accumulators.top, score, model)
    tag, clock = tag_of(accumulators, model), 0.0
    stream = (tag ^ (tag >> U(32))) * U(MIXER) << U(32) | scramble(tag) >> U(32)
    while score > accumulators.draws.threshold.key - 37:  # no clock is below e^-37
        clock -= math.log1p(-unit(stream))
        if not score - math.log(clock) > accumulators.draws.threshold.key:
            break
        push(accumulators.draws, score - math.log(clock), model)
        stream = scramble(stream)
