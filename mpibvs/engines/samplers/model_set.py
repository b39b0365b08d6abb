"""Distinct models with their scores, behind a hash index with linear probing.

A Gibbs chain keeps its best models in one, and BAS and SSBM all the models that they meet.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, signed
from mpibvs.model.bit_operations import copy, digest


class ModelSet(NamedTuple):
    models: np.ndarray  # [entry, word]
    scores: np.ndarray  # [entry] the log of Bayes factor times prior weight
    buckets: np.ndarray  # [a power of two] an entry's number plus one, or zero if the bucket is empty
    used: Fields  # entries


def new_model_set(capacity: int, words: int, indexed: bool = True) -> ModelSet:
    """A set that is not `indexed` is only a list."""
    n_buckets = 1 << (capacity + capacity // 2).bit_length() if indexed else 1  # at most two thirds are ever full
    buckets = np.zeros(n_buckets, np.int32)
    return ModelSet(np.zeros((capacity, words), U), np.zeros(capacity), buckets, integers(entries=0))


@inline
def find(catalogue: ModelSet, model: np.ndarray) -> int:
    """The bucket that holds `model` [word], or the empty one where it belongs."""
    mask = len(catalogue.buckets) - 1
    bucket = signed(digest(model, U(0)) >> U(1)) & mask
    while catalogue.buckets[bucket]:
        difference = U(0)
        for word in range(len(model)):
            difference |= model[word] ^ catalogue.models[catalogue.buckets[bucket] - 1, word]
        if not difference:
            break
        bucket = (bucket + 1) & mask
    return bucket


@inline
def append(catalogue: ModelSet, model: np.ndarray, score: float) -> int:
    """Store `model` [word], and return its entry. The caller puts that in its bucket."""
    entry = catalogue.used.entries
    copy(model, catalogue.models[entry])
    catalogue.scores[entry] = score
    catalogue.used.entries = entry + 1
    return entry


@kernel
def _index(catalogue: ModelSet) -> None:
    """Put every entry in its bucket. All buckets must be empty."""
    for entry in range(catalogue.used.entries):
        catalogue.buckets[find(catalogue, catalogue.models[entry])] = entry + 1


def replace_content(catalogue: ModelSet, models: np.ndarray, scores: np.ndarray) -> None:
    """Make the set hold just these distinct models, in this order."""
    count = len(scores)
    catalogue.used.entries = count
    catalogue.models[:count] = models
    catalogue.scores[:count] = scores
    catalogue.buckets.fill(0)
    _index(catalogue)
