"""One pass over the rows at given coefficients: the log likelihood, its gradient, and some of the information.

The lanes hold rows. Rows are taken in blocks whose columns stay in the first-level cache, so a pass reads the table
once and needs no memory of its length.
"""

import functools
import math
import operator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mpibvs.compiled.emit import DOUBLE, INT32, INT64, NATIVE, Memory, Vector, shuffle
from mpibvs.compiled.jit import inline, primitive, routine
from mpibvs.compiled.lanes import get, memory, put, registers, splat, total
from mpibvs.compiled.vector_math import log1p
from mpibvs.likelihoods.laplace.observations import OFFSET, STEP, TOTAL, TRIALS, Observations
from mpibvs.likelihoods.laplace.row_terms import BY_ADDRESS, VECTOR_CODES, RowTerms, VectorCode, call_row_function

_BLOCK = 320  # rows, at most
_TILE = 6  # columns whose sums with two lines fit in the registers
_CHAINS = STEP // NATIVE  # registers that a family's arithmetic takes at a time, to hide its latency
# The lines of a block: the linear predictor, the candidates' part of it, and so on.
_ETA, _FREE, _RESIDUAL, _WEIGHT, _SUMS, _WEIGHTED = range(0, 6 * _BLOCK, _BLOCK)


class Pass(NamedTuple):
    variant: int  # of `RowTerms`
    addresses: np.ndarray  # of its functions
    lines: np.ndarray  # of `Observations`
    n_fixed: int
    columns: np.ndarray  # the model's lines, the fixed ones first
    estimate: np.ndarray
    gradient: np.ndarray  # one longer, since it is also scratch for the margins
    information: np.ndarray  # a lower triangle, with litter above it
    margins: np.ndarray  # the same for the fixed columns, and then the candidates' part of the linear predictor
    block: np.ndarray


def new_pass(observed: Observations, row_terms: RowTerms, n_fixed: int, most: int) -> Pass:
    """For up to that many candidate columns."""
    count = n_fixed + most
    vectors = np.arange(count), np.zeros(count), np.zeros(count + 1)
    matrices = np.zeros((count, count)), np.zeros((n_fixed + 1, n_fixed + 1))
    return Pass(
        row_terms.variant,
        row_terms.addresses(),
        observed.values.array,
        n_fixed,
        *vectors,
        *matrices,
        registers(7 * _BLOCK // 8).ravel(),
    )


def _rows(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Memory:
    return Memory(builder, memory(context, builder, kind, array).shifted(start).pointer, NATIVE, NATIVE)


def _emit_response(code: VectorCode, own: Memory, sums: Memory, count: Memory, trials: Memory) -> None:
    eta = Vector.join(own.read(_CHAINS))
    mean, variance, cumulant, odds = code.cumulant(eta)
    counts, sizes = Vector.join(count.read(_CHAINS)), Vector.join(trials.read(_CHAINS))
    own.shifted(INT64(_RESIDUAL)).write((counts - sizes * mean).split())
    own.shifted(INT64(_WEIGHT)).write((sizes * variance).split())
    if odds is not None and code.is_single:  # one logarithm then serves a whole block
        sums[1] = sums[1] * functools.reduce(operator.mul, (sizes * odds + 1.0).split())
    elif odds is not None:
        cumulant = cumulant + log1p(odds)
    sums[0] = sum((counts * eta - sizes * cumulant).split(), sums[0])


@primitive
def _respond(_: Any, variant: Any, block: Any, place: Any, lines: Any, count_at: Any, trials_at: Any) -> Any:
    """From the linear predictors of `STEP` rows to their residuals, weights and log likelihood."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        own, sums = (_rows(context, builder, block, values[1], at) for at in (values[2], INT64(_SUMS)))
        count, trials = (_rows(context, builder, lines, values[3], at) for at in values[4:])
        for number, code in enumerate(VECTOR_CODES):
            with builder.if_then(builder.icmp_signed("==", values[0], INT64(number))):
                _emit_response(code, own, Memory(builder, sums.pointer, NATIVE), count, trials)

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


@primitive
def _add_tile(
    _: Any, block: Any, left: Any, lines: Any, columns: Any, first: Any, count: Any, span: Any, sums: Any, pitch: Any
) -> Any:
    """Add to `sums` the products of one or two lines of the block with up to `_TILE` columns, from number `first`.

    `left` has the lines' places, and `span` the stride, start and length of the rows. The second line's sums lie
    `pitch` further on. Each number of columns has its own loop, so no product is wasted.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        rows = functools.partial(_rows, context, builder)
        stride, start, length = cgutils.unpack_tuple(builder, values[6])
        lefts = [rows(block, values[0], place) for place in cgutils.unpack_tuple(builder, values[1])]
        numbers = builder.gep(context.make_array(columns)(context, builder, values[3]).data, [values[4]])
        out = builder.gep(context.make_array(sums)(context, builder, values[7]).data, [values[4]])
        for width in range(1, _TILE + 1):
            with builder.if_then(builder.icmp_signed("==", values[5], INT64(width))):
                places = (builder.load(builder.gep(numbers, [INT64(j)])) for j in range(width))
                rights = [rows(lines, values[2], builder.add(builder.mul(one, stride), start)) for one in places]
                totals = _products(lefts, rights, builder.ashr(length, INT64(NATIVE.bit_length() - 1)))
                for place, value in enumerate(totals):
                    at = builder.add(builder.mul(values[8], INT64(place // width)), INT64(place % width))
                    builder.store(builder.fadd(builder.load(cell := builder.gep(out, [at])), value), cell)

    whole = types.int64
    return types.void(block, types.unliteral(left), lines, columns, whole, whole, span, sums, whole), emit


def _products(lefts: list[Memory], rights: list[Memory], count: Any) -> list[Any]:
    """Emit the sums over so many registers, with enough of them apart to hide the latency of a multiply-add."""
    builder, n_sums = lefts[0].builder, len(lefts) * len(rights)
    apart = 4 if n_sums <= 2 else 2 if n_sums <= 6 else 1
    zeros = Vector(builder, *[ir.VectorType(DOUBLE, NATIVE)([0.0] * NATIVE)] * (n_sums * apart))

    def step(index: Any, sums: Vector) -> Vector:
        parts = []
        for part in range(apart):
            at = builder.add(builder.mul(index, INT64(apart)), INT64(part))
            others = Vector.join([right[at] for right in rights])
            parts += [left[at] * others for left in lefts]
        return sums + Vector.join(parts)

    sums, totals = zeros.iterated(builder.ashr(count, INT64(apart.bit_length() - 1)), step).split(), []
    for place in range(n_sums):
        (register,) = sum(sums[place + n_sums :: n_sums], sums[place]).registers
        for half in (4, 2, 1)[NATIVE < 8 :]:
            register = builder.fadd(*(shuffle(builder, register, register, range(at, at + half)) for at in (0, half)))
        totals.append(builder.extract_element(register, INT32(0)))
    return totals


@inline
def _add_products(work: Pass, left: Any, count: int, start: int, length: int, sums: np.ndarray, pitch: int) -> None:
    """Of one or two lines of the block with each of the first `count` columns."""
    first, span = 0, (work.lines.shape[1], start, length)
    for tiles in range(-(-count // _TILE), 0, -1):
        width = (count - first) // tiles
        _add_tile(work.block, left, work.lines, work.columns, first, width, span, sums, pitch)
        first += width


@inline
def _weigh(block: np.ndarray, source: np.ndarray, at: int, length: int, line: int) -> None:
    for row in range(0, length, 8):
        put(block, line + row, get(block, _WEIGHT + row) * get(source, at + row))


@routine
def _add_line(work: Pass, line: int, count: int, start: int, length: int, sums: np.ndarray) -> None:
    _add_products(work, (line,), count, start, length, sums, 0)


@routine
def _add_triangle(work: Pass, matrix: np.ndarray, count: int, start: int, length: int) -> None:
    """Two rows at a time. The first is the intercept's, whose weighted column is the weights."""
    block, stride = work.block, work.lines.shape[1]
    if count % 2:
        _add_line(work, _WEIGHT, 1, start, length, matrix[0])
    for i in range(count % 2, count, 2):
        _weigh(block, work.lines, work.columns[i] * stride + start, length, _WEIGHTED)
        _weigh(block, work.lines, work.columns[i + 1] * stride + start, length, _WEIGHTED + _BLOCK)
        _add_products(work, (_WEIGHTED, _WEIGHTED + _BLOCK), i + 2, start, length, matrix[i], matrix.shape[1])


@inline
def _add_margins(work: Pass, start: int, length: int) -> None:
    block, margins, n_fixed = work.block, work.margins, work.n_fixed
    weights = firsts = squares = splat(0.0)
    for row in range(0, length, 8):
        weight, free = get(block, _WEIGHT + row), get(block, _FREE + row)
        weights, firsts, squares = weights + weight, firsts + weight * free, squares + weight * free * free
    margins[n_fixed, n_fixed] += total(squares)
    if n_fixed == 1:
        margins[0, 0] += total(weights)
        margins[1, 0] += total(firsts)
    else:
        _add_triangle(work, margins, n_fixed, start, length)
        _weigh(block, block, _FREE, length, _WEIGHTED)
        _add_line(work, _WEIGHTED, n_fixed, start, length, margins[n_fixed])


@routine
def _terms_by_address(work: Pass, start: int, length: int) -> float:
    """Put the scores and informations of a block's rows in place, one row at a time. Returns their log likelihood."""
    block = work.block
    log_density, score, information = work.addresses[0], work.addresses[1], work.addresses[2]
    log_likelihood = 0.0
    for row in range(length):
        trials = work.lines[TRIALS, start + row]
        block[_RESIDUAL + row] = 0.0
        block[_WEIGHT + row] = 0.0
        if trials > 0:
            response = work.lines[TOTAL, start + row] / trials
            eta = block[_ETA + row]
            log_likelihood += trials * call_row_function(log_density, response, eta)
            block[_RESIDUAL + row] = trials * call_row_function(score, response, eta)
            block[_WEIGHT + row] = trials * call_row_function(information, response, eta)
    return log_likelihood


@inline
def _terms_in_registers(work: Pass, start: int, length: int) -> float:
    """The same, `STEP` rows at a time."""
    block = work.block
    n_lines, stride = work.lines.shape
    put(block, _SUMS, splat(0.0))
    put(block, _SUMS + 8, splat(1.0))
    for row in range(0, length, STEP):
        at = n_lines * stride + start + row
        _respond(work.variant, block, row, work.lines, at + TOTAL * stride, at + TRIALS * stride)
    product = 1.0
    for lane in range(NATIVE):
        product *= block[_SUMS + 8 + lane]
    return total(get(block, _SUMS)) - math.log(product)


@routine
def take_pass(work: Pass, count: int, whole: bool) -> float:
    """Fill the gradient, and the `whole` information or else the margins. Returns the log likelihood."""
    n_fixed = work.n_fixed
    stride = work.lines.shape[1]
    matrix, side = (work.information, count) if whole else (work.margins, n_fixed + 1)
    for i in range(count):
        work.gradient[i] = 0.0
    for i in range(side):
        for j in range(i + 1):
            matrix[i, j] = 0.0
    n_blocks, log_likelihood = -(-stride // _BLOCK), 0.0
    step = -(-stride // (n_blocks * STEP)) * STEP
    for start in range(0, stride, step):
        length = min(step, stride - start)
        _predict(work, count, start, length)
        if work.variant == BY_ADDRESS:
            log_likelihood += _terms_by_address(work, start, length)
        else:
            log_likelihood += _terms_in_registers(work, start, length)
        _add_line(work, _RESIDUAL, count, start, length, work.gradient)
        if whole:
            _add_triangle(work, matrix, count, start, length)
        else:
            _add_margins(work, start, length)
    return log_likelihood
