"""The K models with the largest keys, as a binary heap, and the bit-set operations of compiled code.

Equal keys are ordered by the models' bits, so the same models survive in whatever order they arrive.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U, lowest_bit, scramble


class Heap(NamedTuple):
    keys: np.ndarray
    models: np.ndarray  # [slot, word]
    used: Fields  # slots
    threshold: Fields  # key: one below it cannot be among the best


class Ranking(NamedTuple):
    """A heap's content, best first."""

    keys: np.ndarray
    models: np.ndarray

    def merge(self, other: "Ranking", capacity: int) -> "Ranking":
        keys, models = np.concatenate([self.keys, other.keys]), np.concatenate([self.models, other.models])
        order = np.lexsort((*models.T[::-1], -keys))[:capacity]
        return Ranking(keys[order], models[order])


def new_heap(capacity: int, words: int) -> Heap:
    threshold = floats(key=-math.inf if capacity else math.inf)
    return Heap(np.zeros(capacity), np.zeros((capacity, words), U), integers(slots=0), threshold)


def ranking(heap: Heap) -> Ranking:
    count = int(heap.used.slots)
    return Ranking(heap.keys[:count], heap.models[:count]).merge(Ranking(heap.keys[:0], heap.models[:0]), count)


@inline
def has(model: np.ndarray, term: int) -> bool:
    return (model[term >> 6] >> U(term & 63)) & U(1) != U(0)


@inline
def flip(model: np.ndarray, term: int) -> None:
    model[term >> 6] ^= U(1) << U(term & 63)


@inline
def copy(source: np.ndarray, target: np.ndarray) -> None:
    for index in range(len(source)):
        target[index] = source[index]


@inline
def members(model: np.ndarray, terms: np.ndarray) -> int:
    """List a model's terms in rising order. Returns their count."""
    count = 0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            terms[count], bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
            count += 1
    return count


@inline
def digest(model: np.ndarray, seed: np.uint64) -> np.uint64:
    for word in model:
        seed = scramble(seed ^ word)
    return seed


@inline
def _worse(key: float, model: np.ndarray, other_key: float, other: np.ndarray) -> bool:
    if key != other_key:
        return key < other_key
    for word in range(len(model)):
        if model[word] != other[word]:
            return model[word] > other[word]
    return False


@routine
def push(heap: Heap, key: float, model: np.ndarray) -> None:
    """Offer a model whose key has reached the bar."""
    keys, models, count = heap.keys, heap.models, heap.used.slots
    if count < len(keys):
        slot = count
        count = heap.used.slots = count + 1
        while slot and _worse(key, model, keys[(slot - 1) // 2], models[(slot - 1) // 2]):
            keys[slot] = keys[(slot - 1) // 2]
            copy(models[(slot - 1) // 2], models[slot])
            slot = (slot - 1) // 2
    elif count and _worse(keys[0], models[0], key, model):
        slot = 0
        while 2 * slot + 1 < count:
            child = 2 * slot + 1
            if child + 1 < count and _worse(keys[child + 1], models[child + 1], keys[child], models[child]):
                child += 1
            if not _worse(keys[child], models[child], key, model):
                break
            keys[slot] = keys[child]
            copy(models[child], models[slot])
            slot = child
    else:
        return
    keys[slot] = key
    copy(model, models[slot])
    if count == len(keys):
        heap.threshold.key = max(heap.threshold.key, keys[0])
