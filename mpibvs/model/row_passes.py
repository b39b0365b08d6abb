"""One pass over the rows at given coefficients: the log likelihood, its gradient, and some of the information.

The lanes hold rows. Rows are taken in blocks whose columns stay in the first-level cache, so a pass reads the table
once and needs no memory of its length.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import types

from mpibvs import families
from mpibvs.compiled.emit import INT64, NATIVE, Memory, Vector
from mpibvs.compiled.jit import inline, primitive, routine
from mpibvs.compiled.lanes import get, load, memory, put, registers, splat, store, total
from mpibvs.design.observations import COUNT, OFFSET, STEP, TRIALS

_BLOCK = 320  # rows, at most
_CHAINS = 4  # registers that a family's arithmetic takes at a time, to hide its latency
# The lines of a block: the linear predictor, the candidates' part of it, and so on.
_ETA, _FREE, _RESIDUAL, _WEIGHT, _LOG_LIKELIHOOD, _WEIGHTED = range(0, 6 * _BLOCK, _BLOCK)


class Pass(NamedTuple):
    family: int  # its place among `families.FITTED`
    lines: np.ndarray  # of `Observations`
    n_fixed: int
    columns: np.ndarray  # the model's lines, the fixed ones first
    estimate: np.ndarray
    gradient: np.ndarray
    information: np.ndarray  # a lower triangle
    margins: np.ndarray  # the same for the fixed columns, and then the candidates' part of the linear predictor
    block: np.ndarray


def new_pass(family: str, lines: np.ndarray, n_fixed: int, most: int) -> Pass:
    """For up to that many candidate columns. Rows have room for the overhang of `_add_products`."""
    count = n_fixed + most
    vectors = np.arange(count), np.zeros(count), np.zeros(count + 3)
    matrices = np.zeros((count, count + 3)), np.zeros((n_fixed + 1, n_fixed + 4))
    return Pass(families.FITTED.index(family), lines, n_fixed, *vectors, *matrices, registers(6 * _BLOCK // 8).ravel())


@primitive
def _respond(_: Any, family: Any, block: Any, place: Any, lines: Any, count_at: Any, trials_at: Any) -> Any:
    """From the linear predictors of `_CHAINS` registers to their residuals, weights and log likelihoods."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        def chains(kind: Any, array: Any, start: Any) -> Memory:
            return Memory(builder, memory(context, builder, kind, array).shifted(start).pointer, NATIVE, NATIVE)

        own = chains(block, values[1], values[2])
        eta = Vector.join(own.read(_CHAINS))
        for place, name in enumerate(families.FITTED):
            with builder.if_then(builder.icmp_signed("==", values[0], INT64(place))):
                mean, variance, cumulant = families.family(name).in_registers(eta)
                count, trials = (Vector.join(chains(lines, values[3], at).read(_CHAINS)) for at in values[4:])
                found = count - trials * mean, trials * variance, count * eta - trials * cumulant
                for line, value in zip((_RESIDUAL, _WEIGHT, _LOG_LIKELIHOOD), found, strict=True):
                    own.shifted(INT64(line)).write(value.split())

    return types.void(types.int64, block, types.int64, lines, types.int64, types.int64), emit


@inline
def _predict(work: Pass, count: int, start: int, length: int) -> None:
    lines, block, (n_lines, stride) = work.lines, work.block, work.lines.shape
    for row in range(0, length, STEP):
        a = b = c = d = splat(0.0)
        for i in range(count - 1, -1, -1):
            if i == work.n_fixed - 1:
                for part, value in enumerate((a, b, c, d)):
                    put(block, _FREE + row + 8 * part, value)
            at, slope = work.columns[i] * stride + start + row, splat(work.estimate[i])
            a, b = a + slope * get(lines, at), b + slope * get(lines, at + 8)
            c, d = c + slope * get(lines, at + 16), d + slope * get(lines, at + 24)
        at = (n_lines + OFFSET) * stride + start + row
        for part, value in enumerate((a, b, c, d)):
            put(block, _ETA + row + 8 * part, value + get(lines, at + 8 * part))


@inline
def _add_products(work: Pass, count: int, start: int, length: int, line: int, sums: np.ndarray) -> None:
    """Of a line of the block with each of the first `count` columns, four at a time."""
    lines, columns, stride, last = work.lines, work.columns, work.lines.shape[1], count - 1
    for j in range(0, count, 4):
        at_a, at_b = columns[j] * stride + start, columns[min(j + 1, last)] * stride + start
        at_c, at_d = columns[min(j + 2, last)] * stride + start, columns[min(j + 3, last)] * stride + start
        a = b = c = d = splat(0.0)
        for row in range(0, length, 8):
            value = get(work.block, line + row)
            a, b = a + value * get(lines, at_a + row), b + value * get(lines, at_b + row)
            c, d = c + value * get(lines, at_c + row), d + value * get(lines, at_d + row)
        sums[j] += total(a)
        sums[j + 1] += total(b)
        sums[j + 2] += total(c)
        sums[j + 3] += total(d)


@inline
def _weigh(block: np.ndarray, source: np.ndarray, at: int, length: int) -> None:
    for index in range(length >> 3):
        store(block, (_WEIGHTED >> 3) + index, load(block, (_WEIGHT >> 3) + index) * get(source, at + 8 * index))


@routine
def take_pass(work: Pass, count: int, whole: bool) -> float:
    """Fill the gradient, and the `whole` information or else the margins. Returns the log likelihood."""
    lines, block, n_fixed, (n_lines, stride) = work.lines, work.block, work.n_fixed, work.lines.shape
    matrix, side = (work.information, count) if whole else (work.margins, n_fixed + 1)
    for i in range(count):
        work.gradient[i] = 0.0
    for i in range(side):
        for j in range(i + 1):
            matrix[i, j] = 0.0
    n_blocks, log_likelihood, squares = -(-stride // _BLOCK), 0.0, splat(0.0)
    step = -(-stride // (n_blocks * STEP)) * STEP
    for start in range(0, stride, step):
        length, part = min(step, stride - start), splat(0.0)
        _predict(work, count, start, length)
        for row in range(0, length, _CHAINS * NATIVE):
            at = n_lines * stride + start + row
            _respond(work.family, block, row, lines, at + COUNT * stride, at + TRIALS * stride)
        for row in range(0, length, 8):
            part = part + get(block, _LOG_LIKELIHOOD + row)
        log_likelihood += total(part)
        _add_products(work, count, start, length, _RESIDUAL, work.gradient)
        for i in range(count if whole else n_fixed):
            _weigh(block, lines, work.columns[i] * stride + start, length)
            _add_products(work, i + 1, start, length, _WEIGHTED, matrix[i])
        if not whole:
            _weigh(block, block, _FREE, length)
            _add_products(work, n_fixed, start, length, _WEIGHTED, matrix[n_fixed])
            for row in range(0, length, 8):
                squares = squares + get(block, _WEIGHTED + row) * get(block, _FREE + row)
    work.margins[n_fixed, n_fixed] = total(squares)
    return log_likelihood
