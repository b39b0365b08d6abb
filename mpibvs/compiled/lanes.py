"""A register of eight doubles as a numba value, for vector loops whose lengths are known only at run time.

The eight doubles are the register's lanes. In compiled code such values take +, -, * and /, lane by lane:

    for index in range(len(x) // 8):
        store(y, index, load(y, index) + splat(a) * load(x, index))    # y += a x

Every array here is contiguous float64, of any shape, and is read as if flat. No bounds are checked, so arrays are
padded to whole registers. Code that must be unrolled as it compiles uses `emit.py` instead.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import models, overload, register_model

from mpibvs.compiled.emit import DOUBLES, INT32, WIDTH, Memory, Vector, broadcast, shuffle
from mpibvs.compiled.jit import inline, primitive


class Lanes(types.Type):
    """numba's type for one register."""

    def __init__(self) -> None:
        super().__init__(name="Lanes")


LANES = Lanes()
_CACHE_LINE = 64  # bytes
_ALL_BUT_SIGN = 2**63 - 1


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    """Tells numba that a `Lanes` value is an LLVM vector of eight doubles."""

    def __init__(self, manager: Any, numba_type: Lanes) -> None:
        super().__init__(manager, numba_type, DOUBLES)


def registers(*shape: int) -> np.ndarray:
    """Zeros of shape (*shape, 8) that start on a cache line, so that no load straddles two."""
    count = int(np.prod(shape)) * WIDTH
    block = np.zeros(count + WIDTH)
    skip = -block.ctypes.data % _CACHE_LINE // block.itemsize
    return block[skip : skip + count].reshape(*shape, WIDTH)


def memory(context: Any, builder: Any, array_type: types.Array, array: Any) -> Memory:
    """For a primitive: the data of an array that it was given."""
    return Memory(builder, context.make_array(array_type)(context, builder, array).data)


@primitive
def load(_: Any, array: Any, index: Any) -> Any:
    """Register number `index` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return memory(context, builder, array, values[0])[values[1]].registers[0]

    return LANES(array, types.int64), emit


@primitive
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write register number `index` of a contiguous array."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        memory(context, builder, array, values[0])[values[1]] = Vector(builder, values[2])

    return types.void(array, types.int64, LANES), emit


@primitive
def get(_: Any, array: Any, start: Any) -> Any:
    """Eight doubles of a contiguous array, from any element on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return memory(context, builder, array, values[0]).shifted(values[1])[0].registers[0]

    return LANES(array, types.int64), emit


@primitive
def put(_: Any, array: Any, start: Any, value: Any) -> Any:
    """Write eight doubles of a contiguous array, from any element on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        memory(context, builder, array, values[0]).shifted(values[1])[0] = Vector(builder, values[2])

    return types.void(array, types.int64, LANES), emit


@primitive
def if_above(_: Any, value: Any, bound: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if the value is above the bound, and else `otherwise`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return Vector.if_above(*(Vector(builder, value) for value in values)).registers[0]

    return LANES(*[LANES] * 4), emit


@primitive
def lanes_above(_: Any, value: Any, bound: Any) -> Any:
    """An integer whose bit j is set if lane j is above its bound."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return Vector(builder, values[0]).lanes_above(Vector(builder, values[1]))

    return types.uint64(LANES, LANES), emit


@primitive
def lane_numbers(_: Any) -> Any:
    """The register 0, 1, ..., 7."""
    return LANES(), lambda context, builder, signature, values: DOUBLES([float(lane) for lane in range(WIDTH)])


@primitive
def absolute(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return Vector(builder, values[0]).bitwise("and_", _ALL_BUT_SIGN).registers[0]

    return LANES(LANES), emit


@primitive
def splat(_: Any, scalar: Any) -> Any:
    """A register with the scalar in every lane."""
    return LANES(types.float64), lambda context, builder, signature, values: broadcast(builder, values[0])


def _across(combine: Callable[[Vector, Vector], Vector]) -> Any:
    """A primitive that combines a register's eight lanes into one float, by halving three times."""

    @primitive
    def across(_: Any, value: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            (register,) = values
            for step in (4, 2, 1):
                other = shuffle(builder, register, register, [lane ^ step for lane in range(WIDTH)])
                (register,) = combine(Vector(builder, register), Vector(builder, other)).registers
            return builder.extract_element(register, INT32(0))

        return types.float64(LANES), emit

    return across


def _lanewise(combine: Callable[[Vector, Vector], Vector]) -> Any:
    """A primitive that combines two registers lane by lane."""

    @primitive
    def lanewise(_: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return combine(Vector(builder, values[0]), Vector(builder, values[1])).registers[0]

        return LANES(LANES, LANES), emit

    return lanewise


def _overload_operator(symbol: Callable[[Any, Any], Any]) -> None:
    """Let compiled code apply this arithmetic operator to two registers."""
    apply = _lanewise(symbol)

    @overload(symbol, jit_options={"forceinline": True})
    def choose(left, right):  # type: ignore[no-untyped-def]  # numba compares this signature with the lambda's
        return (lambda left, right: apply(left, right)) if left == LANES and right == LANES else None


# From a register to a float.
total = _across(operator.add)
largest = _across(Vector.at_least)

# From two registers to one.
maximum = _lanewise(Vector.at_least)
minimum = _lanewise(lambda left, right: right.if_above(left, left, right))  # the right one, if either is NaN
add_integers = _lanewise(lambda left, right: left.bitwise("add", right))  # of the bit patterns

for _symbol in (operator.add, operator.sub, operator.mul, operator.truediv):
    _overload_operator(_symbol)


@inline
def first_lanes(count: int, value: Any, otherwise: Any) -> Any:
    """The first `count` lanes of `value`, and the rest of `otherwise`."""
    return if_above(splat(float(count)), lane_numbers(), value, otherwise)


@inline
def add_to(array: np.ndarray, start: int, value: Any) -> None:
    """Add a register to `array[start : start + 8]`."""
    put(array, start, get(array, start) + value)


@inline
def inner(left: np.ndarray, right: np.ndarray) -> float:
    """The dot product of two arrays of shape (n,), where n is a multiple of eight."""
    value = splat(0.0)
    for index in range(len(left) >> 3):
        value = value + load(left, index) * load(right, index)
    return total(value)
