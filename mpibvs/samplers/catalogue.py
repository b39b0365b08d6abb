"""Distinct models with their scores, behind a hash index."""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel
from mpibvs.compiled.scalars import U, signed
from mpibvs.model.heap import copy, digest


class Catalogue(NamedTuple):
    models: np.ndarray
    scores: np.ndarray
    slots: np.ndarray  # open addressing: an entry's number plus one, or zero
    used: np.ndarray  # one integer


def new_catalogue(capacity: int, words: int, indexed: bool = True) -> Catalogue:
    slots = np.zeros(1 << (capacity + capacity // 2).bit_length() if indexed else 1, np.int32)
    return Catalogue(np.zeros((capacity, words), U), np.zeros(capacity), slots, np.zeros(1, np.int64))


@inline
def find(catalogue: Catalogue, model: np.ndarray) -> int:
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
def append(catalogue: Catalogue, model: np.ndarray, score: float) -> int:
    entry = catalogue.used[0]
    copy(model, catalogue.models[entry])
    catalogue.scores[entry], catalogue.used[0] = score, entry + 1
    return entry


@kernel
def _index(catalogue: Catalogue) -> None:
    for entry in range(catalogue.used[0]):
        catalogue.slots[find(catalogue, catalogue.models[entry])] = entry + 1


def replace_content(catalogue: Catalogue, models: np.ndarray, scores: np.ndarray) -> None:
    count = catalogue.used[0] = len(scores)
    catalogue.models[:count], catalogue.scores[:count] = models, scores
    catalogue.slots.fill(0)
    _index(catalogue)
