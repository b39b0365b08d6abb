"""Vector logarithms, exponentials and table look-ups, of which numba's own build has none.

Both functions reduce their argument with a table of 16 entries, which AVX-512 holds in two registers and reads with
one permutation. Other processors load the entries one by one.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from mpibvs.compiled.emit import (
    AVX512,
    DOUBLE,
    DOUBLES,
    INT32,
    INTEGERS,
    WIDTH,
    Memory,
    Vector,
    call,
    polynomial,
    shuffle,
)

SMALLEST_EXPONENT = -800.0  # exp2 goes no lower, so that no later product is subnormal and slow
ONE_BITS = 1023 << 52
_ROUNDER = 1.5 * 2.0**48  # adding it leaves a multiple of 1/16, with the sixteenths in the lowest bits
_ALL_LANES, _CURRENT_ROUNDING = ir.IntType(8)(-1), INT32(4)


def fit_polynomial(function: Callable[[np.ndarray], np.ndarray], radius: float, count: int) -> np.ndarray:
    """Coefficients of the polynomial that meets `function` at Chebyshev points of (-radius, radius)."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return np.linalg.solve(np.vander(nodes, increasing=True), function(radius * nodes)) / radius ** np.arange(count)


_INVERSES = 1 / (1 + (np.arange(16) + 0.5) / 16)
_LOG_SERIES = fit_polynomial(lambda r: np.log1p(r) / math.log(2), 1 / 33, 8)
_EXP_SERIES = fit_polynomial(np.exp2, 1 / 32, 6).tolist()
# The table holds 2^(j/16) less the j that shifting the rounded argument into the exponent field adds back.
_POWERS = (np.exp2(np.arange(16) / 16).view(np.int64) - (np.arange(16) << 48)).view(np.float64)

LOG_CONSTANTS = 10  # registers filled by `log_constants`


def log_constants(factor: float) -> np.ndarray:
    """What `scaled_log2` needs to return `factor * log2(x)`: a table, the factor and seven coefficients."""
    table = factor * (_LOG_SERIES[0] - np.log2(_INVERSES))
    return np.concatenate([table, np.repeat([factor, *(factor * _LOG_SERIES[1:])], WIDTH)])


def _look_up(index: Vector, low: Vector, high: Vector) -> Vector:
    """The entries that the lowest four bits of each lane name."""
    builder = index.builder
    if AVX512:
        name = "llvm.x86.avx512.vpermi2var.pd.512"
        return index.map(lambda i, a, b: call(builder, name, a, builder.bitcast(i, INTEGERS), b), low, high)
    with builder.goto_entry_block():
        table = Memory(builder, builder.alloca(DOUBLE, 2 * WIDTH))
    table.write([low, high])
    found = []
    for part in index.bitwise("and_", 15).split():
        register = ir.Constant(DOUBLES, ir.Undefined)
        for lane, entry in enumerate(part.lanes()):
            register = builder.insert_element(register, builder.load(builder.gep(table.pointer, [entry])), INT32(lane))
        found.append(register)
    return Vector(builder, *found)


def _look_up_constant(index: Vector, table: np.ndarray) -> Vector:
    return _look_up(index, index.constant(table[:WIDTH].tolist()), index.constant(table[WIDTH:].tolist()))


def _avx512(x: Vector, name: str, *immediates: int) -> Vector:
    fixed = [INT32(value) for value in immediates]
    full_name = f"llvm.x86.avx512.mask.{name}.pd.512"
    return x.map(lambda a: call(x.builder, full_name, a, *fixed, a, _ALL_LANES, _CURRENT_ROUNDING))


def scaled_log2(x: Vector, constants: Memory, offset: Vector) -> Vector:
    """`offset + factor * log2(x)` for positive x, to about 1e-15 of the factor."""
    if AVX512:
        exponent, mantissa = _avx512(x, "getexp"), _avx512(x, "getmant", 0)
    else:
        exponent = x.bitwise("lshr", 52).bitwise("or_", 1075 << 52) - (2.0**52 + 1023)
        mantissa = x.bitwise("and_", 2**52 - 1).bitwise("or_", ONE_BITS)
    index = x.bitwise("lshr", 48)
    remainder = (mantissa * _look_up_constant(index, _INVERSES) - 1.0).pinned()
    coarse = exponent * constants[2] + offset + _look_up(index, constants[0], constants[1])
    return polynomial(remainder, [coarse, *constants.at(3).read(7)])


def exp2(x: Vector) -> Vector:
    """2^x for x below 1000, to a relative 5e-15."""
    x = x.at_least(SMALLEST_EXPONENT)
    rounded = x + _ROUNDER
    remainder = (x - (rounded - _ROUNDER)).pinned()
    coarse = _look_up_constant(rounded, _POWERS).bitwise("add", rounded.bitwise("shl", 48))
    return polynomial(remainder, _EXP_SERIES) * coarse


def gather_rows(table: Memory, rows: Sequence[ir.Value], stride: int = 1) -> list[Vector]:
    """Read one register a lane and transpose them: eight loads and 24 shuffles beat eight gathers."""
    builder = table.builder
    registers = [table.at(row, stride)[0].registers[0] for row in rows]
    for step in (1, 2, 4):
        low = [lane + WIDTH - step if lane & step else lane for lane in range(WIDTH)]
        high = [lane + step for lane in low]
        for first in (index for index in range(WIDTH) if not index & step):
            pair = registers[first], registers[first + step]
            registers[first], registers[first + step] = shuffle(builder, *pair, low), shuffle(builder, *pair, high)
    return [Vector(builder, register) for register in registers]
