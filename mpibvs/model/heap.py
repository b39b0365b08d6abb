"""Keeps the K best models of all that an engine meets.

A model is a bit set, an array of uint64 words, and its key is any score on which more is better. The heap is a binary
min-heap: entry i is no better than its children 2i + 1 and 2i + 2. So the worst model that is kept lies at the root,
and a newcomer need only beat that one.

Equal keys are ordered by the models' bits, so the same models survive in whatever order they arrive.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U
from mpibvs.model.bit_operations import copy


class Heap(NamedTuple):
    """The best models so far, for compiled code."""

    keys: np.ndarray  # [entry]
    models: np.ndarray  # [entry, word]
    used: Fields  # entries: how many are filled
    threshold: Fields  # key: a model with a lower one cannot be among the best


class Ranking(NamedTuple):
    """A heap's content, best first."""

    keys: np.ndarray  # [model]
    models: np.ndarray  # [model, word]

    def merge(self, other: "Ranking", capacity: int) -> "Ranking":
        """The best `capacity` models of both, with ties broken as in the heap."""
        keys = np.concatenate([self.keys, other.keys])
        models = np.concatenate([self.models, other.models])
        order = np.lexsort((*models.T[::-1], -keys))[:capacity]
        return Ranking(keys[order], models[order])


def new_heap(capacity: int, words: int) -> Heap:
    """An empty heap. One with no capacity has a threshold that no model reaches."""
    threshold = floats(key=-math.inf if capacity else math.inf)
    return Heap(np.zeros(capacity), np.zeros((capacity, words), U), integers(entries=0), threshold)


def ranking(heap: Heap) -> Ranking:
    """A sorted copy of the heap's content."""
    count = int(heap.used.entries)
    unsorted = Ranking(heap.keys[:count], heap.models[:count])
    empty = Ranking(heap.keys[:0], heap.models[:0])
    return unsorted.merge(empty, count)


@inline
def _worse(key: float, model: np.ndarray, other_key: float, other: np.ndarray) -> bool:
    """Whether the first model ranks below the other. Both have shape (words,)."""
    if key != other_key:
        return key < other_key
    for word in range(len(model)):
        if model[word] != other[word]:
            return model[word] > other[word]
    return False


@routine
def push(heap: Heap, key: float, model: np.ndarray) -> None:
    """Offer a model, of shape (words,), whose key has reached the threshold. A full heap then raises its threshold."""
    keys, models = heap.keys, heap.models
    count = heap.used.entries
    if count < len(keys):
        # There is room. The model starts at the end, and rises past better parents.
        entry = count
        count += 1
        heap.used.entries = count
        while entry and _worse(key, model, keys[(entry - 1) // 2], models[(entry - 1) // 2]):
            keys[entry] = keys[(entry - 1) // 2]
            copy(models[(entry - 1) // 2], models[entry])
            entry = (entry - 1) // 2
    elif count and _worse(keys[0], models[0], key, model):
        # The model takes the worst one's place at the root, and sinks past worse children.
        entry = 0
        while 2 * entry + 1 < count:
            child = 2 * entry + 1
            if child + 1 < count and _worse(keys[child + 1], models[child + 1], keys[child], models[child]):
                child += 1
            if not _worse(keys[child], models[child], key, model):
                break
            keys[entry] = keys[child]
            copy(models[child], models[entry])
            entry = child
    else:
        return
    keys[entry] = key
    copy(model, models[entry])
    if count == len(keys):
        heap.threshold.key = max(heap.threshold.key, keys[0])
