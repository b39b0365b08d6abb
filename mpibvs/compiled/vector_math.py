"""Vector logarithms, exponentials and table look-ups, of which numba's own build has none.

The vector kernels need a logarithm and an exponential for each model's weight. The functions here that take a `Vector`
run while numba compiles, and emit the instructions (see `emit.py`).

`scaled_log2` splits a double into its exponent and its mantissa, x = 2^e m, and `exp2` splits its argument into a whole
part and a fraction. Each takes a polynomial over the small range that is left. With AVX-512 they narrow that range by a
table of 16 entries, held in two registers and read with one permutation. Other processors have no such permutation, and
take longer polynomials.

A lane is one of the doubles in a register. `pinned()` changes no value: it only fixes the order of the instructions.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir

from mpibvs.compiled.emit import AVX512, INT32, INT64, INTEGERS, WIDTH, Memory, Vector, call, polynomial, shuffle

SMALLEST_EXPONENT = -800.0  # exp2 goes no lower, so that no later product is subnormal and slow

# A double is a sign, an exponent plus a bias, and the bits of a mantissa from 1 to 2.
_MANTISSA_BITS = 52
_BIAS = 1023
ONE_BITS = _BIAS << _MANTISSA_BITS
_TWO_TO_52_BITS = (_BIAS + 52) << _MANTISSA_BITS  # an integer in the low bits of 2^52 is added to it
_ROOT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))
_TABLE_SHIFT = _MANTISSA_BITS - 4  # the mantissa's top four bits choose among a table's 16 entries

_ROUNDER = 1.5 * 2.0**48  # adding it leaves a multiple of 1/16, with the sixteenths in the lowest bits
_WHOLE_ROUNDER = 1.5 * 2.0**52  # adding it leaves an integer, in the lowest bits

# Arguments of AVX-512's masked instructions.
_ALL_LANES = ir.IntType(8)(-1)
_CURRENT_ROUNDING = INT32(4)


def fit_polynomial(function: Callable[[np.ndarray], np.ndarray], radius: float, count: int) -> np.ndarray:
    """Coefficients of the polynomial that meets `function` at Chebyshev points of (-radius, radius)."""
    nodes = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    return np.linalg.solve(np.vander(nodes, increasing=True), function(radius * nodes)) / radius ** np.arange(count)


# With AVX-512. A mantissa times the inverse of the middle of its sixteenth is 1 + r, where |r| is at most 1/33.
_INVERSES = 1 / (1 + (np.arange(16) + 0.5) / 16)
_LOG_SERIES = fit_polynomial(lambda r: np.log1p(r) / math.log(2), 1 / 33, 8)
_EXP_SERIES = fit_polynomial(np.exp2, 1 / 32, 6).tolist()
# The table holds 2^(j/16) less the j that shifting the rounded argument into the exponent field adds back.
_POWERS = (np.exp2(np.arange(16) / 16).view(np.int64) - (np.arange(16) << _TABLE_SHIFT)).view(np.float64)

# Without tables. log2 m = s p(s^2), where s = (m - 1) / (m + 1) and m is within a factor sqrt(2) of 1
_ODD_LOG_SERIES = fit_polynomial(lambda s: np.arctanh(s) / s * 2 / math.log(2), 3 - 2 * math.sqrt(2), 14)[::2]
_LOG1P_SERIES = fit_polynomial(lambda s: 2 * np.arctanh(s) / s, 1 / 3, 20)[::2].tolist()
_LONG_EXP_SERIES = fit_polynomial(np.exp2, 1 / 2, 11).tolist()

# The registers that `log_constants` fills. The first two hold the table.
_FACTOR = 2
_SERIES = 3
_SERIES_LENGTH = 7
LOG_CONSTANTS = _SERIES + _SERIES_LENGTH


def log_constants(factor: float) -> np.ndarray:
    """What `scaled_log2` needs to return `factor * log2(x)`: a table, the factor and seven coefficients."""
    table = factor * (_LOG_SERIES[0] - np.log2(_INVERSES))
    series = _LOG_SERIES[1:] if AVX512 else _ODD_LOG_SERIES
    return np.concatenate([table, np.repeat([factor, *(factor * series)], WIDTH)])


def _look_up(index: Vector, low: Vector, high: Vector) -> Vector:
    """The entries that the lowest four bits of each lane name."""
    builder = index.builder
    name = "llvm.x86.avx512.vpermi2var.pd.512"
    return index.map(lambda i, a, b: call(builder, name, a, builder.bitcast(i, INTEGERS), b), low, high)


def _look_up_constant(index: Vector, table: np.ndarray) -> Vector:
    return _look_up(index, index.constant(table[:WIDTH].tolist()), index.constant(table[WIDTH:].tolist()))


def _avx512(x: Vector, name: str, *immediates: int) -> Vector:
    """Apply a masked AVX-512 instruction to all lanes."""
    fixed = [INT32(value) for value in immediates]
    full_name = f"llvm.x86.avx512.mask.{name}.pd.512"
    return x.map(lambda a: call(x.builder, full_name, a, *fixed, a, _ALL_LANES, _CURRENT_ROUNDING))


def _scaled_log2_by_table(x: Vector, constants: Memory, offset: Vector) -> Vector:
    exponent = _avx512(x, "getexp")
    mantissa = _avx512(x, "getmant", 0)
    index = x.bitwise("lshr", _TABLE_SHIFT)
    remainder = (mantissa * _look_up_constant(index, _INVERSES) - 1.0).pinned()
    coarse = exponent * constants[_FACTOR] + offset + _look_up(index, constants[0], constants[1])
    return polynomial(remainder, [coarse, *constants.at(_SERIES).read(_SERIES_LENGTH)])


def _scaled_log2_by_series(x: Vector, constants: Memory, offset: Vector) -> Vector:
    # The exponent is made to step at sqrt(2), so that the mantissa lies around 1.
    raised = x.bitwise("add", ONE_BITS - _ROOT_HALF_BITS)
    exponent = raised.bitwise("lshr", _MANTISSA_BITS).bitwise("or_", _TWO_TO_52_BITS) - (2.0**52 + _BIAS)
    mantissa = raised.bitwise("and_", 2**_MANTISSA_BITS - 1).bitwise("add", _ROOT_HALF_BITS)
    ratio = ((mantissa - 1.0) / (mantissa + 1.0)).pinned()
    of_mantissa = polynomial(ratio * ratio, constants.at(_SERIES).read(_SERIES_LENGTH)) * ratio
    return of_mantissa + (exponent * constants[_FACTOR] + offset)


def scaled_log2(x: Vector, constants: Memory, offset: Vector) -> Vector:
    """`offset + factor * log2(x)` for positive x, to about 1e-15 of the factor. `log_constants` makes the constants."""
    if AVX512:
        return _scaled_log2_by_table(x, constants, offset)
    return _scaled_log2_by_series(x, constants, offset)


def log1p(x: Vector) -> Vector:
    """log(1 + x) for x from 0 to 1, as 2 arctanh(x / (x + 2))."""
    ratio = (x / (x + 2.0)).pinned()
    return polynomial(ratio * ratio, _LOG1P_SERIES) * ratio


def exp2(x: Vector) -> Vector:
    """2^x for x below 1000, to a relative 5e-15. The whole part of x goes straight into the exponent's bits."""
    x = x.at_least(SMALLEST_EXPONENT)
    if not AVX512:
        rounded = x + _WHOLE_ROUNDER
        fraction = polynomial((x - (rounded - _WHOLE_ROUNDER)).pinned(), _LONG_EXP_SERIES)
        return fraction.bitwise("add", rounded.bitwise("shl", _MANTISSA_BITS))
    rounded = x + _ROUNDER
    remainder = (x - (rounded - _ROUNDER)).pinned()
    coarse = _look_up_constant(rounded, _POWERS).bitwise("add", rounded.bitwise("shl", _TABLE_SHIFT))
    return polynomial(remainder, _EXP_SERIES) * coarse


def _transposed(builder: ir.IRBuilder, rows: list[ir.Value], width: int) -> list[ir.Value]:
    """Transpose a square of registers, by exchanging its off-diagonal blocks of side 1, then 2, then 4."""
    registers = list(rows)
    for stage in range(width.bit_length() - 1):
        step = 2**stage
        low = [lane + width - step if lane & step else lane for lane in range(width)]
        high = [lane + step for lane in low]
        for first in range(width):
            if not first & step:
                pair = registers[first], registers[first + step]
                registers[first] = shuffle(builder, *pair, low)
                registers[first + step] = shuffle(builder, *pair, high)
    return registers


def gather_rows(table: Memory, rows: Sequence[ir.Value]) -> list[Vector]:
    """Eight vectors, of which number j holds `table[rows[lane], j]` in each lane. The table has shape (n, 8).

    It reads a row for each lane and transposes them: with AVX-512, eight loads and 24 shuffles beat eight gathers.
    Narrower registers have only `table.width` lanes, so the table is then read in squares of that side.
    """
    columns = []
    for start in range(0, WIDTH, table.width):
        square = [table.shifted(INT64(start))[row].registers[0] for row in rows]
        columns += [Vector(table.builder, register) for register in _transposed(table.builder, square, table.width)]
    return columns
