"""Bit patterns, dot products and random numbers for compiled code.

The random generator is xoshiro256++ (Blackman and Vigna 2021). Its `state` is a uint64 array of shape (4,), which each
draw changes in place. So a checkpoint holds it like any other array, and a resumed chain makes the same draws.
"""

import math
from typing import Any

import numpy as np
from numba import types

from mpibvs.compiled.jit import inline, primitive, reduction, routine

U = np.uint64  # numba makes a float of a uint64 with a signed integer, so constants beside one are cast
signed: Any = np.int64  # in compiled code, a cast to the type of an int


@primitive
def bits_of(_: Any, value: Any) -> Any:
    """A double's 64 bits, as an integer."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.int64))

    return types.int64(types.float64), emit


@primitive
def float_of(_: Any, bits: Any) -> Any:
    """The double that has these 64 bits."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.bitcast(values[0], context.get_value_type(types.float64))

    return types.float64(types.int64), emit


@primitive
def lowest_bit(_: Any, word: Any) -> Any:
    """The place of a nonzero word's lowest set bit."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.cttz(values[0], context.get_constant(types.boolean, True))

    return types.int64(types.uint64), emit


@primitive
def count_ones(_: Any, word: Any) -> Any:
    """The number of set bits in a word."""
    return types.int64(word), lambda context, builder, signature, values: builder.ctpop(values[0])


@reduction
def dot(left: np.ndarray, right: np.ndarray, count: int) -> float:
    """The dot product of the first `count` entries of two arrays of shape (n,)."""
    value = 0.0
    for index in range(count):
        value += left[index] * right[index]
    return value


@reduction
def sum_of(values: np.ndarray, count: int) -> float:
    """The sum of the first `count` entries of an array of shape (n,)."""
    value = 0.0
    for index in range(count):
        value += values[index]
    return value


@inline
def least(values: np.ndarray, count: int) -> float:
    """The smallest of the first `count` entries of an array of shape (n,), or infinity if there are none."""
    value = math.inf
    for index in range(count):
        if values[index] < value:
            value = values[index]
    return value


@inline
def scramble(value: np.uint64) -> np.uint64:
    """The SplitMix64 step: consecutive inputs give independent-looking outputs."""
    value += U(0x9E3779B97F4A7C15)
    value = (value ^ (value >> U(30))) * U(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> U(27))) * U(0x94D049BB133111EB)
    return value ^ (value >> U(31))


@inline
def unit(bits: np.uint64) -> float:
    """A number strictly between 0 and 1. The top 52 bits choose one of 2^52 intervals, and this is its middle."""
    return (np.int64(bits >> U(12)) + 0.5) * 2.0**-52


@inline
def _rotate_left(word: np.uint64, places: int) -> np.uint64:
    return (word << U(places)) | (word >> U(64 - places))


@inline
def uniform(state: np.ndarray) -> float:
    """A uniform draw strictly between 0 and 1. The shifts and rotations are those that define xoshiro256++."""
    a, b, c, d = state[0], state[1], state[2], state[3]
    output = _rotate_left(a + d, 23) + a
    c ^= a
    d ^= b
    state[0] = a ^ d
    state[1] = b ^ c
    state[2] = c ^ (b << U(17))
    state[3] = _rotate_left(d, 45)
    return unit(output)


@inline
def below(state: np.ndarray, count: int) -> int:
    """A uniform draw from 0, 1, ..., count - 1."""
    return int(uniform(state) * count)


@routine
def gamma(state: np.ndarray, shape: float) -> float:
    """A Gamma(shape, 1) draw, by the rejection method of Marsaglia and Tsang (2000).

    The proposal is a cubed normal, and the normal is Box and Muller's. The method needs a shape of at least one, so a
    smaller one uses Gamma(shape) = Gamma(shape + 1) U^(1 / shape), for a uniform U.
    """
    boost = 1.0
    if shape < 1:
        boost = uniform(state) ** (1 / shape)
        shape += 1
    centre = shape - 1 / 3
    while True:
        normal = math.sqrt(-2 * math.log(uniform(state))) * math.cos(2 * math.pi * uniform(state))
        cube = (1 + normal / math.sqrt(9 * centre)) ** 3
        if cube > 0 and math.log(uniform(state)) < normal * normal / 2 + centre * (1 - cube + math.log(cube)):
            return centre * cube * boost
