"""Vector logarithms, exponentials and table look-ups, of which numba's own build has none.

With AVX-512 both functions reduce their argument by a table of 16 entries, held in two registers and read with one
permutation. Other processors have no such permutation, and take longer polynomials.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from mpibvs.compiled.emit import AVX512, INT32, INT64, INTEGERS, WIDTH, Memory, Vector, call, polynomial, shuffle

SMALLEST_EXPONENT = -800.0  # exp2 goes no lower, so that no later product is subnormal and slow
ONE_BITS = 1023 << 52
_ROUNDER = 1.5 * 2.0**48  # adding it leaves a multiple of 1/16, with the sixteenths in the lowest bits
_WHOLE_ROUNDER = 1.5 * 2.0**52
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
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

# log2 m = s p(s^2), where s = (m - 1) / (m + 1) and m is within a factor sqrt(2) of 1
_ODD_LOG_SERIES = fit_polynomial(lambda s: np.arctanh(s) / s * 2 / math.log(2), 3 - 2 * math.sqrt(2), 14)[::2]
_LOG1P_SERIES = fit_polynomial(lambda s: 2 * np.arctanh(s) / s, 1 / 3, 20)[::2].tolist()
_LONG_EXP_SERIES = fit_polynomial(np.exp2, 1 / 2, 11).tolist()

LOG_CONSTANTS = 10  # registers filled by `log_constants`


def log_constants(factor: float) -> np.ndarray:
    """What `scaled_log2` needs to return `factor * log2(x)`: a table, the factor and seven coefficients."""
    table = factor * (_LOG_SERIES[0] - np.log2(_INVERSES))
    series = _LOG_SERIES[1:] if AVX512 else _ODD_LOG_SERIES
    return np.concatenate([table, np.repeat([factor, *(factor * series)], WIDTH)])


def _look_up(index: Vector, low: Vector, high: Vector) -> Vector:
    """The entries that the lowest four bits of each lane name."""
    builder, name = index.builder, "llvm.x86.avx512.vpermi2var.pd.512"
    return index.map(lambda i, a, b: call(builder, name, a, builder.bitcast(i, INTEGERS), b), low, high)


def _look_up_constant(index: Vector, table: np.ndarray) -> Vector:
    return _look_up(index, index.constant(table[:WIDTH].tolist()), index.constant(table[WIDTH:].tolist()))


def _avx512(x: Vector, name: str, *immediates: int) -> Vector:
    fixed = [INT32(value) for value in immediates]
    full_name = f"llvm.x86.avx512.mask.{name}.pd.512"
    return x.map(lambda a: call(x.builder, full_name, a, *fixed, a, _ALL_LANES, _CURRENT_ROUNDING))


def scaled_log2(x: Vector, constants: Memory, offset: Vector) -> Vector:
    """`offset + factor * log2(x)` for positive x, to about 1e-15 of the factor."""
    if not AVX512:
        raised = x.bitwise("add", ONE_BITS - _ROOT_HALF_BITS)
        exponent = raised.bitwise("lshr", 52).bitwise("or_", 1075 << 52) - (2.0**52 + 1023)
        mantissa = raised.bitwise("and_", 2**52 - 1).bitwise("add", _ROOT_HALF_BITS)
        ratio = ((mantissa - 1.0) / (mantissa + 1.0)).pinned()
        return polynomial(ratio * ratio, constants.at(3).read(7)) * ratio + (exponent * constants[2] + offset)
    exponent, mantissa = _avx512(x, "getexp"), _avx512(x, "getmant", 0)
    index = x.bitwise("lshr", 48)
    remainder = (mantissa * _look_up_constant(index, _INVERSES) - 1.0).pinned()
    coarse = exponent * constants[2] + offset + _look_up(index, constants[0], constants[1])
    return polynomial(remainder, [coarse, *constants.at(3).read(7)])


def log1p(x: Vector) -> Vector:
    """For x from 0 to 1."""
    ratio = (x / (x + 2.0)).pinned()
    return polynomial(ratio * ratio, _LOG1P_SERIES) * ratio


def exp2(x: Vector) -> Vector:
    """2^x for x below 1000, to a relative 5e-15."""
    x = x.at_least(SMALLEST_EXPONENT)
    if not AVX512:
        rounded = x + _WHOLE_ROUNDER
        fraction = polynomial((x - (rounded - _WHOLE_ROUNDER)).pinned(), _LONG_EXP_SERIES)
        return fraction.bitwise("add", rounded.bitwise("shl", 52))
    rounded = x + _ROUNDER
    remainder = (x - (rounded - _ROUNDER)).pinned()
    coarse = _look_up_constant(rounded, _POWERS).bitwise("add", rounded.bitwise("shl", 48))
    return polynomial(remainder, _EXP_SERIES) * coarse


def gather_rows(table: Memory, rows: Sequence[ir.Value]) -> list[Vector]:
    """Read a row of eight doubles for each lane and transpose them: eight loads and 24 shuffles beat eight gathers."""
    builder, width, columns = table.builder, table.width, []
    for start in range(0, WIDTH, width):
        registers = [table.shifted(INT64(start))[row].registers[0] for row in rows]
        for step in (1, 2, 4)[: width.bit_length() - 1]:
            low = [lane + width - step if lane & step else lane for lane in range(width)]
            high = [lane + step for lane in low]
            for first in (index for index in range(width) if not index & step):
                pair = registers[first], registers[first + step]
                registers[first], registers[first + step] = shuffle(builder, *pair, low), shuffle(builder, *pair, high)
        columns += [Vector(builder, register) for register in registers]
    return columns
