"""One pass over the rows at given coefficients: the log likelihood, its gradient, and some of the information.

This is where a fit by `newton.py` spends its time. With X the model's columns, and r and w each row's score and
information (its residual and its variance, under a canonical link), the gradient is X'r and the information X'WX.

The whole information costs a product for each pair of columns. A pass can instead take only its *margins*: the same
matrix for the fixed columns and one more, the candidates' part of the linear predictor. That is all that a Bayes factor
needs of it.

Rows are taken in *blocks* whose columns stay in the first-level cache, so a pass reads the table once and needs no
memory of its length. `start` is a block's first row, and `length` its number of rows. A *buffer* holds a number for
each of them, and is named by its place in `Pass.block`. Each lane of a vector register holds one row; `get` and `put`
move eight rows, at a place in the flattened array. A function marked `primitive` emits LLVM code for its caller.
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

_BLOCK = 320  # rows, at most. The buffers then take 18 kB, which leaves a first-level cache room for some columns
_TILE = 6  # the most columns whose running sums with two buffers fit in the registers
_CHAINS = STEP // NATIVE  # registers that a family's arithmetic takes at a time, to hide its latency

# The buffers.
_ETA = 0  # the linear predictor
_CANDIDATES = _BLOCK  # the candidates' part of it
_RESIDUAL = 2 * _BLOCK  # r
_WEIGHT = 3 * _BLOCK  # w
_SUMS = 4 * _BLOCK  # by lane, and not by row: the log likelihood, and then a product whose logarithm it still lacks
_WEIGHTED = 5 * _BLOCK  # two buffers, each for w times a column
_N_BUFFERS = 7


class Pass(NamedTuple):
    """What a pass reads and writes. A [column] is one of the model's, and there is room for the largest model."""

    variant: int  # as in `RowTerms`: which code gives a row's log likelihood
    addresses: np.ndarray  # [3] of its functions, if it is called by address
    variables: np.ndarray  # [variable, row] `Observations.values`: the design matrix, the response and the offset
    n_fixed: int  # columns that every model has, which come first
    columns: np.ndarray  # [column] its place in `variables`
    estimate: np.ndarray  # [column]
    gradient: np.ndarray  # [column + 1], since it is also scratch for factorising the margins
    information: np.ndarray  # [column, column] a lower triangle. What is above it has no meaning
    margins: np.ndarray  # [n_fixed + 1, n_fixed + 1] likewise
    block: np.ndarray  # the buffers, one after another


def new_pass(observed: Observations, row_terms: RowTerms, n_fixed: int, most: int) -> Pass:
    """Make room for models of up to `most` candidate columns."""
    count = n_fixed + most
    return Pass(
        variant=row_terms.variant,
        addresses=row_terms.addresses(),
        variables=observed.values.array,
        n_fixed=n_fixed,
        columns=np.arange(count),
        estimate=np.zeros(count),
        gradient=np.zeros(count + 1),
        information=np.zeros((count, count)),
        margins=np.zeros((n_fixed + 1, n_fixed + 1)),
        block=registers(_N_BUFFERS * _BLOCK // 8).ravel(),
    )


def _rows(context: Any, builder: Any, kind: Any, array: Any, start: Any) -> Memory:
    """The array from place `start` on, as the machine's own registers."""
    return Memory(builder, memory(context, builder, kind, array).shifted(start).pointer, NATIVE, NATIVE)


def _emit_response(code: VectorCode, own: Memory, sums: Memory, count: Memory, trials: Memory) -> None:
    """Emit `_respond` for one family. y events in n trials add y eta - n b(eta), for its cumulant function b."""
    eta = Vector.join(own.read(_CHAINS))
    mean, variance, cumulant, odds = code.cumulant(eta)
    counts = Vector.join(count.read(_CHAINS))
    sizes = Vector.join(trials.read(_CHAINS))
    own.shifted(INT64(_RESIDUAL)).write((counts - sizes * mean).split())
    own.shifted(INT64(_WEIGHT)).write((sizes * variance).split())
    if odds is not None and code.is_single:  # one logarithm then serves a whole block
        sums[1] = sums[1] * functools.reduce(operator.mul, (sizes * odds + 1.0).split())
    elif odds is not None:
        cumulant = cumulant + log1p(odds)
    sums[0] = sum((counts * eta - sizes * cumulant).split(), sums[0])


@primitive
def _respond(_: Any, variant: Any, block: Any, place: Any, variables: Any, count_at: Any, trials_at: Any) -> Any:
    """From the linear predictors of `STEP` rows, fill their residuals and weights and add their log likelihood.

    The rows begin at `place` in each buffer. Their counts and trials begin at the other two places in `variables`.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        chosen, buffers, first_row, table, first_count, first_trials = values
        rows = functools.partial(_rows, context, builder)
        own = rows(block, buffers, first_row)
        sums = rows(block, buffers, INT64(_SUMS))
        count = rows(variables, table, first_count)
        trials = rows(variables, table, first_trials)
        for number, code in enumerate(VECTOR_CODES):
            with builder.if_then(builder.icmp_signed("==", chosen, INT64(number))):
                _emit_response(code, own, Memory(builder, sums.pointer, NATIVE), count, trials)

    return types.void(types.int64, block, types.int64, variables, types.int64, types.int64), emit


@inline
def _predict(work: Pass, count: int, start: int, length: int) -> None:
    """Fill the linear predictor and the candidates' part of it. `a` to `d` each hold eight of the `STEP` rows."""
    variables = work.variables
    block = work.block
    n_variables, stride = variables.shape
    for row in range(0, length, STEP):
        a = b = c = d = splat(0.0)
        for i in range(count - 1, -1, -1):  # backwards, so that the candidates' part is complete on the way
            if i == work.n_fixed - 1:
                for part, value in enumerate((a, b, c, d)):
                    put(block, _CANDIDATES + row + 8 * part, value)
            at = work.columns[i] * stride + start + row
            slope = splat(work.estimate[i])
            a = a + slope * get(variables, at)
            b = b + slope * get(variables, at + 8)
            c = c + slope * get(variables, at + 16)
            d = d + slope * get(variables, at + 24)
        at = (n_variables + OFFSET) * stride + start + row
        for part, value in enumerate((a, b, c, d)):
            put(block, _ETA + row + 8 * part, value + get(variables, at + 8 * part))


@primitive
def _add_tile(
    _: Any,
    block: Any,
    left: Any,
    variables: Any,
    columns: Any,
    first: Any,
    count: Any,
    span: Any,
    sums: Any,
    pitch: Any,
) -> Any:
    """Add to `sums` [column] the products of one or two buffers with a *tile*: `count` columns from number `first`.

    `left` has the buffers' places, and `span` the stride, start and length of the rows. The second buffer's sums lie
    `pitch` further on. Each number of columns up to `_TILE` has its own loop, so no product is wasted.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        buffers, buffer_places, table, all_columns, first_column, n_columns, row_span, all_sums, distance = values
        rows = functools.partial(_rows, context, builder)
        stride, start, length = cgutils.unpack_tuple(builder, row_span)
        lefts = [rows(block, buffers, place) for place in cgutils.unpack_tuple(builder, buffer_places)]
        numbers = builder.gep(context.make_array(columns)(context, builder, all_columns).data, [first_column])
        out = builder.gep(context.make_array(sums)(context, builder, all_sums).data, [first_column])
        for width in range(1, _TILE + 1):
            with builder.if_then(builder.icmp_signed("==", n_columns, INT64(width))):
                places = (builder.load(builder.gep(numbers, [INT64(j)])) for j in range(width))
                rights = [rows(variables, table, builder.add(builder.mul(one, stride), start)) for one in places]
                n_registers = builder.ashr(length, INT64(NATIVE.bit_length() - 1))
                for place, value in enumerate(_products(lefts, rights, n_registers)):
                    buffer, column = divmod(place, width)
                    cell = builder.gep(out, [builder.add(builder.mul(distance, INT64(buffer)), INT64(column))])
                    builder.store(builder.fadd(builder.load(cell), value), cell)

    integer = types.int64
    return types.void(block, types.unliteral(left), variables, columns, integer, integer, span, sums, integer), emit


def _n_partial_sums(n_products: int) -> int:
    """Into how many parts each sum is split, so that enough multiply-adds are under way to hide their latency.

    About eight do that, and more than twelve would not fit in the registers.
    """
    if n_products <= 2:
        return 4
    if n_products <= 6:
        return 2
    return 1


def _sum_of_lanes(builder: Any, register: Any) -> Any:
    """Emit the sum of a register's lanes, by adding its halves until one lane is left."""
    for half in (4, 2, 1) if NATIVE >= 8 else (2, 1):
        low = shuffle(builder, register, register, range(half))
        high = shuffle(builder, register, register, range(half, 2 * half))
        register = builder.fadd(low, high)
    return builder.extract_element(register, INT32(0))


def _products(lefts: list[Memory], rights: list[Memory], n_registers: Any) -> list[Any]:
    """Emit the inner product of each left with each right, and return them with the right changing fastest."""
    builder = lefts[0].builder
    n_products = len(lefts) * len(rights)
    n_parts = _n_partial_sums(n_products)
    zeros = Vector(builder, *[ir.VectorType(DOUBLE, NATIVE)([0.0] * NATIVE)] * (n_products * n_parts))

    def step(index: Any, sums: Vector) -> Vector:
        parts = []
        for part in range(n_parts):
            at = builder.add(builder.mul(index, INT64(n_parts)), INT64(part))
            others = Vector.join([right[at] for right in rights])
            parts += [left[at] * others for left in lefts]
        return sums + Vector.join(parts)

    n_steps = builder.ashr(n_registers, INT64(n_parts.bit_length() - 1))
    sums = zeros.iterated(n_steps, step).split()
    totals = []
    for place in range(n_products):
        first_part, *other_parts = sums[place::n_products]
        (register,) = sum(other_parts, first_part).registers
        totals.append(_sum_of_lanes(builder, register))
    return totals


@inline
def _add_products(work: Pass, left: Any, count: int, start: int, length: int, sums: np.ndarray, pitch: int) -> None:
    """Add the products of one or two buffers with each of the first `count` columns, in tiles of about equal width."""
    span = (work.variables.shape[1], start, length)
    first = 0
    for tiles_left in range(-(-count // _TILE), 0, -1):
        width = (count - first) // tiles_left
        _add_tile(work.block, left, work.variables, work.columns, first, width, span, sums, pitch)
        first += width


@inline
def _weigh(block: np.ndarray, source: np.ndarray, at: int, length: int, buffer: int) -> None:
    """Fill a buffer with the weights times the rows that begin at place `at` in `source`."""
    for row in range(0, length, 8):
        put(block, buffer + row, get(block, _WEIGHT + row) * get(source, at + row))


@routine
def _add_buffer(work: Pass, buffer: int, count: int, start: int, length: int, sums: np.ndarray) -> None:
    """Add to `sums` [column] the products of one buffer with each of the first `count` columns."""
    _add_products(work, (buffer,), count, start, length, sums, 0)


@routine
def _add_triangle(work: Pass, matrix: np.ndarray, count: int, start: int, length: int) -> None:
    """Add X'WX of the first `count` columns to the lower triangle of `matrix`, two of its rows at a time."""
    block = work.block
    stride = work.variables.shape[1]
    if count % 2:  # the intercept goes alone, and its weighted column is the weights
        _add_buffer(work, _WEIGHT, 1, start, length, matrix[0])
    for i in range(count % 2, count, 2):
        _weigh(block, work.variables, work.columns[i] * stride + start, length, _WEIGHTED)
        _weigh(block, work.variables, work.columns[i + 1] * stride + start, length, _WEIGHTED + _BLOCK)
        _add_products(work, (_WEIGHTED, _WEIGHTED + _BLOCK), i + 2, start, length, matrix[i], matrix.shape[1])


@inline
def _add_margins(work: Pass, start: int, length: int) -> None:
    """Add a block's part of `Pass.margins`. Where the intercept is the only fixed column, three sums give it all."""
    block = work.block
    margins = work.margins
    n_fixed = work.n_fixed
    weights = firsts = squares = splat(0.0)
    for row in range(0, length, 8):
        weight = get(block, _WEIGHT + row)
        predictor = get(block, _CANDIDATES + row)
        weights = weights + weight
        firsts = firsts + weight * predictor
        squares = squares + weight * predictor * predictor
    margins[n_fixed, n_fixed] += total(squares)
    if n_fixed == 1:
        margins[0, 0] += total(weights)
        margins[1, 0] += total(firsts)
    else:
        _add_triangle(work, margins, n_fixed, start, length)
        _weigh(block, block, _CANDIDATES, length, _WEIGHTED)
        _add_buffer(work, _WEIGHTED, n_fixed, start, length, margins[n_fixed])


@routine
def _terms_by_address(work: Pass, start: int, length: int) -> float:
    """Put the scores and informations of a block's rows in place, one row at a time. Returns their log likelihood."""
    block = work.block
    log_density, score, information = work.addresses[0], work.addresses[1], work.addresses[2]
    log_likelihood = 0.0
    for row in range(length):
        trials = work.variables[TRIALS, start + row]
        block[_RESIDUAL + row] = 0.0
        block[_WEIGHT + row] = 0.0
        if trials > 0:
            response = work.variables[TOTAL, start + row] / trials
            eta = block[_ETA + row]
            log_likelihood += trials * call_row_function(log_density, response, eta)
            block[_RESIDUAL + row] = trials * call_row_function(score, response, eta)
            block[_WEIGHT + row] = trials * call_row_function(information, response, eta)
    return log_likelihood


@inline
def _terms_in_registers(work: Pass, start: int, length: int) -> float:
    """Do as `_terms_by_address` does, but `STEP` rows at a time, for a family that has vector code."""
    block = work.block
    n_variables, stride = work.variables.shape
    put(block, _SUMS, splat(0.0))
    put(block, _SUMS + 8, splat(1.0))
    for row in range(0, length, STEP):
        at = n_variables * stride + start + row
        _respond(work.variant, block, row, work.variables, at + TOTAL * stride, at + TRIALS * stride)
    product = 1.0
    for lane in range(NATIVE):
        product *= block[_SUMS + 8 + lane]
    return total(get(block, _SUMS)) - math.log(product)


@routine
def take_pass(work: Pass, count: int, whole: bool) -> float:
    """Fill the gradient of a model of `count` columns, and the `whole` information or else the margins.

    Returns the log likelihood. `Pass` gives the arrays' shapes.
    """
    n_fixed = work.n_fixed
    stride = work.variables.shape[1]
    matrix = work.information if whole else work.margins
    side = count if whole else n_fixed + 1
    for i in range(count):
        work.gradient[i] = 0.0
    for i in range(side):
        for j in range(i + 1):
            matrix[i, j] = 0.0

    n_blocks = -(-stride // _BLOCK)
    step = -(-stride // (n_blocks * STEP)) * STEP  # blocks of about equal length, each a multiple of `STEP`
    log_likelihood = 0.0
    for start in range(0, stride, step):
        length = min(step, stride - start)
        _predict(work, count, start, length)
        if work.variant == BY_ADDRESS:
            log_likelihood += _terms_by_address(work, start, length)
        else:
            log_likelihood += _terms_in_registers(work, start, length)
        _add_buffer(work, _RESIDUAL, count, start, length, work.gradient)
        if whole:
            _add_triangle(work, matrix, count, start, length)
        else:
            _add_margins(work, start, length)
    return log_likelihood
