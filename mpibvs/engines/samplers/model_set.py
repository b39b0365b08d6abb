"""Distinct models with their scores, behind a hash index."""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, signed
from mpibvs.model.heap import copy, digest


class ModelSet(NamedTuple):
    models: np.ndarray
    scores: np.ndarray
    slots: np.ndarray  # open addressing: an entry's number plus one, or zero
    used: Fields  # entries


def new_model_set(capacity: int, words: int, indexed: bool = True) -> ModelSet:
    slots = np.zeros(1 << (capacity + capacity // 2).bit_length() if indexed else 1, np.int32)
    return ModelSet(np.zeros((capacity, words), U), np.zeros(capacity), slots, integers(entries=0))


@inline
def find(catalogue: ModelSet, model: np.ndarray) -> int:
    """The slot that holds the model, or the empty one where it belongs."""
    mask = len(catalogue.slots) - 1
    slot = signed(digest(model, U(0)) >> U(1)) & mask
    while catalogue.slots[slot]:
        difference = U(0)
        for word in range(len(model)):
            difference |= model[word] ^ catalogue.models[catalogue.slots[slot] - 1, word]
        if not difference:
            break
        slot = (slot + 1) & mask
    return slot


@inline
def append(catalogue: ModelSet, model: np.ndarray, score: float) -> int:
    entry = catalogue.used.entries
    copy(model, catalogue.models[entry])
    catalogue.scores[entry], catalogue.used.entries = score, entry + 1
    return entry


@kernel
def _index(catalogue: ModelSet) -> None:
    for entry in range(catalogue.used.entries):
        catalogue.slots[find(catalogue, catalogue.models[entry])] = entry + 1


def replace_content(catalogue: ModelSet, models: np.ndarray, scores: np.ndarray) -> None:
    count = catalogue.used.entries = len(scores)
    catalogue.models[:count], catalogue.scores[:count] = models, scores
    catalogue.slots.fill(0)
    _index(catalogue)
