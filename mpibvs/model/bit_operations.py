"""What compiled code does with a model that is held as a bit set.

Every `model` here is a uint64 array of shape (words,). Term j is in it if bit j % 64 of word j // 64 is set, and those
two numbers are written `j & 63` and `j >> 6`. `bitsets.py` converts such words to booleans and back.
"""

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.scalars import U, lowest_bit, scramble


@inline
def has(model: np.ndarray, term: int) -> bool:
    """Whether the term is in the model."""
    return (model[term >> 6] >> U(term & 63)) & U(1) != U(0)


@inline
def flip(model: np.ndarray, term: int) -> None:
    """Add the term if it is absent, and drop it if it is present."""
    model[term >> 6] ^= U(1) << U(term & 63)


@inline
def copy(source: np.ndarray, target: np.ndarray) -> None:
    """Copy an array of shape (n,) to the start of another. numba's own slice assignment may allocate."""
    for index in range(len(source)):
        target[index] = source[index]


@inline
def members(model: np.ndarray, terms: np.ndarray) -> int:
    """List a model's terms in rising order, at the start of `terms`. Returns their count."""
    count = 0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            terms[count] = 64 * word + lowest_bit(bits)
            bits &= bits - U(1)  # clears the lowest set bit
            count += 1
    return count


@inline
def digest(model: np.ndarray, seed: np.uint64) -> np.uint64:
    """A 64-bit hash of the model. Each seed gives another hash function."""
    for word in model:
        seed = scramble(seed ^ word)
    return seed
