"""Models as bit sets: term j is bit j % 64 of word j // 64, so any number of terms fits.

The engines hold a model as an array of uint64 words, and results hold it as a row of booleans. This converts between
the two, with NumPy alone. Compiled code works on the words with `bit_operations.py`.
"""

import numpy as np


def n_words(n_terms: int) -> int:
    """How many words a model of so many candidate terms takes."""
    return (n_terms + 63) // 64


def pack(included: np.ndarray) -> np.ndarray:
    """From booleans of shape (..., terms) to words of shape (..., words)."""
    padded = np.zeros((*included.shape[:-1], 64 * n_words(included.shape[-1])), np.bool_)
    padded[..., : included.shape[-1]] = included
    return np.packbits(padded, axis=-1, bitorder="little").view("<u8")


def unpack(words: np.ndarray, n_terms: int) -> np.ndarray:
    """From words of shape (..., words) to booleans of shape (..., terms)."""
    octets = np.ascontiguousarray(words, "<u8").view(np.uint8)
    return np.unpackbits(octets, axis=-1, count=n_terms, bitorder="little").view(np.bool_)
