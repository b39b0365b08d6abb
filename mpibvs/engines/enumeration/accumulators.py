"""What a rank keeps of the models that it has seen, and how one model enters the top list and the draws.

The walks write here, and the engine turns it into a `Tally`. A model's score is the log of its posterior weight.

The draws are exact and independent, though the total weight is not known until the end. Each model "arrives" as a
Poisson process whose rate is its weight, and the first arrivals over all models are draws from the posterior. An
arrival's key is minus the log of its time, so the first ones are kept in a heap just as the top models are.

A model's random numbers come from its tag: the seed plus a random integer for each of its terms. A sum is cheap for
vector code to carry down the tree, and does not depend on the rank or the order in which the model is met.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, lowest_bit, scramble, unit
from mpibvs.engines.enumeration.tally import Sums
from mpibvs.model.bitsets import n_words
from mpibvs.model.heap import Heap, new_heap, push

# The multiplier that hashes a tag. It has 32 bits, since most processors multiply no wider ones in vector registers.
MIXER = 0x9E3779B1
_LOG_EARLIEST_ARRIVAL = -37  # at rate 1: a uniform number has 53 bits, and 2^-53 is above e^-37


class Accumulators(NamedTuple):
    sums: Sums
    top: Heap  # keyed by score
    draws: Heap  # keyed by minus the log of the arrival time
    counts: Fields  # models seen
    seed: np.uint64
    tags: np.ndarray  # [term] what it adds to a model's tag
    moments: bool  # whether coefficients are averaged


def new_accumulators(sums: Sums, top: int, draws: int, seed: int, moments: bool) -> Accumulators:
    """Start from these empty sums, with room for so many top models and draws."""
    n_terms = len(sums.joint)
    random = np.random.SeedSequence(seed).generate_state(n_terms + 1, np.uint64)
    return Accumulators(
        sums=sums,
        top=new_heap(top, n_words(n_terms)),
        draws=new_heap(draws, n_words(n_terms)),
        counts=integers(models=0),
        seed=random[0],
        tags=random[1:],
        moments=moments,
    )


@inline
def tag_of(accumulators: Accumulators, model: np.ndarray) -> np.uint64:
    """The tag of a model, which is a bit set of terms, [word]."""
    tag = accumulators.seed
    for word in range(len(model)):
        bits = model[word]
        while bits:
            tag += accumulators.tags[64 * word + lowest_bit(bits)]
            bits = bits & (bits - U(1))
    return tag


@routine
def offer(accumulators: Accumulators, score: float, model: np.ndarray) -> None:
    """Offer a model, a bit set [word], to the top list, and each of its arrivals to the draws."""
    if score >= accumulators.top.threshold.key:
        push(accumulators.top, score, model)
    tag = tag_of(accumulators, model)
    arrival_time = 0.0
    # The high half decides the first arrival. `kernels.leaves` computes the same bits, to pass over most models.
    high_half = (tag ^ (tag >> U(32))) * U(MIXER) << U(32)
    stream = high_half | scramble(tag) >> U(32)
    while score > accumulators.draws.threshold.key + _LOG_EARLIEST_ARRIVAL:
        arrival_time -= math.log1p(-unit(stream))
        key = score - math.log(arrival_time)
        if not key > accumulators.draws.threshold.key:
            break
        push(accumulators.draws, key, model)
        stream = scramble(stream)
