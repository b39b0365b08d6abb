"""Weighs a list of fitted models, of any sizes and widths, 32 at a time.

Each quantity has a row of `cells`, with one entry a model. With its fit t comes a number e such that rounding has
changed t by about 2^-53 e^2 at most. `screen` lists the models for which that is too much, for `single` to take.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from mpibvs.compiled.emit import INT64, NATIVE, Memory, Vector
from mpibvs.compiled.jit import inline, primitive, routine
from mpibvs.compiled.lanes import (
    get,
    if_above,
    lanes_above,
    largest,
    load,
    maximum,
    put,
    registers,
    splat,
    store,
    total,
)
from mpibvs.compiled.records import Fields, floats
from mpibvs.compiled.scalars import U, lowest_bit
from mpibvs.compiled.vector_math import LOG_CONSTANTS, ONE_BITS, exp2, log_constants, scaled_log2
from mpibvs.enumeration.books import MIXER, Books
from mpibvs.enumeration.layout import FORBIDDEN, Offsets
from mpibvs.enumeration.weighing import Pieces
from mpibvs.model.bayes_factors import LOCAL, PIECE_SHIFT, POWER, SMALLEST_SHARE, Bayes, ready_table
from mpibvs.model.problem import Space

LOG2_E = 1 / math.log(2)
MOST = 2**14  # models at a time
PITCH = MOST + 72  # not a power of two, which would put the rows in one set of the cache
ERROR, MASS, FIT, PRIOR, COLUMNS, TAG, END = range(0, 7 * PITCH, PITCH)  # e, the weight, t, and the log2 prior
LOSS, SQUARED_LOSS, NOISE = ERROR, FIT, PRIOR  # `add_shrinkage` leaves the weight times d, d^2 and (1 - d) sigma^2
STORAGE = 2**19  # doubles, with those beyond END that belong to the caller
UNSAFE, ABSENT = 1e100, 1e9  # an e that no screen passes, and the columns of an entry that is no model
SMALLEST_PIVOT = 1e-8  # of the square of its column's e

_BLOCK, _ROUNDER, _LOG_WEIGHT_ERROR = 32, 1.5 * 2.0**52, 1e-9
_work = Offsets()
_CONSTANTS = _work.take(LOG_CONSTANTS)
_OFFSET, _PENALTY, _FLOOR, _PIECES, _ROW, _FREEDOM, _UNIT, _PEAK, _SCALE, _BAR, _HORIZON = (
    _work.take() for _ in range(11)
)


class Leaves(NamedTuple):
    cells: np.ndarray
    work: np.ndarray
    listed: np.ndarray  # places in the rows
    state: Fields  # the worst and best t; how many safe models there are; and the log that their weights leave out


def new_leaves(bayes: Bayes) -> Leaves:
    work = registers(_work.size)
    work[:LOG_CONSTANTS] = log_constants(-bayes.exponent).reshape(-1, 8)
    work[_OFFSET], work[_PENALTY], work[_FLOOR] = bayes.offset, bayes.penalty * LOG2_E, bayes.floor
    work[_PIECES], work[_FREEDOM] = bayes.ready.shape[1], bayes.freedom if bayes.kind == LOCAL else 1e150
    work[_ROW] = _ROUNDER - (int(np.float64(bayes.floor).view(np.int64)) >> PIECE_SHIFT)
    state = floats(worst=0, best=0, models=0, base=0)
    return Leaves(registers(STORAGE // 8).ravel(), work, np.zeros(PITCH, np.int64), state)


class _Block(NamedTuple):
    cells: Memory
    work: Memory
    table: Memory
    plane: ir.Value

    def read(self, row: int) -> Vector:
        return Vector.join(self.cells.shifted(INT64(row)).read(_BLOCK // NATIVE))

    def write(self, row: int, values: Vector) -> None:
        self.cells.shifted(INT64(row)).write(values.split())

    def write_log_weights(self, values: Vector) -> None:
        self.write(PRIOR, values)
        peak = self.work[_PEAK]
        for value in values.split():
            peak = peak.at_least(value)
        self.work[_PEAK] = peak

    def look_up(self) -> Pieces:
        work, columns = self.work, self.read(COLUMNS)
        t, rest = self.read(FIT), work[_FREEDOM] - columns  # 1 / t - 1 - kink, with one division
        v = ((rest - t * work[_FREEDOM]) / (t * rest)).at_least(0.0) + work[_FLOOR]
        rows = (columns * work[_PIECES] + work[_ROW]).bitwise("add", -int(np.float64(_ROUNDER).view(np.int64)))
        pieces = Pieces(self.table, self.plane, Memory.on_stack(work.builder, _BLOCK // NATIVE, NATIVE), v, rows)
        self.write_log_weights(pieces.read(0) * LOG2_E + self.read(PRIOR))
        return pieces


def _on_block(body: Callable[[_Block], ir.Value | None]) -> Any:
    @primitive
    def step(_: Any, cells: Any, work: Any, table: Any, start: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            arrays = [context.make_array(signature.args[index])(context, builder, values[index]) for index in range(3)]
            shape = cgutils.unpack_tuple(builder, arrays[2].shape)
            block = Memory(builder, arrays[0].data, NATIVE, NATIVE).shifted(values[3])
            constants, pieces = (Memory(builder, array.data, NATIVE) for array in arrays[1:])
            return body(_Block(block, constants, pieces, builder.mul(shape[1], shape[2]))) or INT64(0)

        return types.uint64(cells, work, table, types.int64), emit

    return step


@_on_block
def _power(block: _Block) -> None:
    work = block.work
    offsets = block.read(PRIOR) - block.read(COLUMNS) * work[_PENALTY]
    block.write_log_weights(scaled_log2((block.read(FIT) + work[_OFFSET]) * work[_UNIT], work.at(_CONSTANTS), offsets))


@_on_block
def _tabulated(block: _Block) -> None:
    block.look_up()


@_on_block
def _tabulated_with_shrinkage(block: _Block) -> None:
    pieces = block.look_up()
    block.write(ERROR, pieces.read(1))
    block.write(COLUMNS, pieces.read(2))


@_on_block
def _exponentiate(block: _Block) -> ir.Value:
    """Returns a bit for each model that may reach the top list, or whose first arrival may be among the draws."""
    work = block.work
    weights = exp2(block.read(PRIOR) - work[_SCALE])
    block.write(MASS, block.read(PRIOR).if_above(FORBIDDEN / 2, weights, 0.0))
    tags = block.read(TAG)
    mixed = tags.bitwise("xor", tags.bitwise("lshr", 32)).bitwise("mul", MIXER)
    uniform = mixed.bitwise("lshr", 12).bitwise("or_", ONE_BITS) - 1.0
    arrived = (block.read(MASS) * work[_HORIZON]).lanes_above(uniform)
    return work.builder.or_(arrived, block.read(PRIOR).lanes_above(work[_BAR]))


@inline
def allowed_cancellation(bayes: Bayes) -> float:
    """The factor by which the terms of a fit's sum may exceed the fit."""
    return max(_LOG_WEIGHT_ERROR / (bayes.exponent * 2.0**-53), 100.0)


@inline
def _note(leaves: Leaves, found: int, start: int, bits: np.uint64) -> int:
    while bits:
        leaves.listed[found], bits = start + lowest_bit(bits), bits & (bits - U(1))
        found += 1
    return found


@routine
def screen(space: Space, leaves: Leaves, count: int, k: int, worst: float) -> int:
    """Pass over what is no model or not safe, given the trunk's columns and fit. Returns how many unsafe are listed."""
    cells, found, zero, worst = leaves.cells, 0, splat(0.0), max(worst, SMALLEST_SHARE)
    for start in range(count, count + _BLOCK, 8):
        put(cells, COLUMNS + start, splat(ABSENT))
    allowed, widest = splat(4 * allowed_cancellation(space.bayes)), splat(space.max_columns + 0.5)
    offset, best, models = splat(space.bayes.offset), splat(-worst), zero
    for start in range(0, (count + _BLOCK - 1) & -_BLOCK, 8):
        t, error, columns = get(cells, FIT + start), get(cells, ERROR + start), get(cells, COLUMNS + start)
        live = if_above(widest, columns, splat(1.0), zero)
        safe = if_above(t, splat(4 * SMALLEST_SHARE), if_above((t + offset) * allowed, error * error, live, zero), zero)
        if lanes_above(splat(1.0), safe):
            found = _note(leaves, found, start, lanes_above(live, safe))
            t = if_above(safe, zero, t, splat(worst))
            put(cells, FIT + start, t)
            put(cells, COLUMNS + start, if_above(safe, zero, columns, splat(float(k))))
            put(cells, PRIOR + start, if_above(safe, zero, get(cells, PRIOR + start), splat(FORBIDDEN)))
        best, models = maximum(best, zero - t), models + safe
    leaves.state.worst, leaves.state.best, leaves.state.models = worst, -largest(best), total(models)
    return found


@routine
def find_log_weights(bayes: Bayes, leaves: Leaves, count: int, narrowest: int, widest: int, moments: bool) -> float:
    """Turn the log2 priors into log2 weights, less the state's base. Returns the largest."""
    cells, work, state = leaves.cells, leaves.work, leaves.state
    store(work, _PEAK, splat(FORBIDDEN))
    if bayes.kind == POWER:
        store(work, _UNIT, splat(1 / (state.worst + bayes.offset)))
        state.base = bayes.intercept - bayes.exponent * math.log(state.worst + bayes.offset)
        for start in range(0, count, _BLOCK):
            _power(cells, work, bayes.table, start)
    else:
        for k in range(narrowest, widest + 1):
            ready_table(bayes, k, state.worst, state.best)
        for start in range(0, count, _BLOCK):
            if moments:
                _tabulated_with_shrinkage(cells, work, bayes.table, start)
            else:
                _tabulated(cells, work, bayes.table, start)
    return largest(load(work, _PEAK))


@routine
def find_weights(bayes: Bayes, leaves: Leaves, books: Books, count: int, scale: float, prior: float) -> int:
    """In units of 2^scale. `prior` is the trunk's log prior. Returns how many models are listed for `offer`."""
    work, base, found = leaves.work, leaves.state.base + prior, 0
    store(work, _SCALE, splat(scale))
    store(work, _BAR, splat(max((books.top.bar.key - base) * LOG2_E - 1e-6, FORBIDDEN / 2)))
    store(work, _HORIZON, splat(math.exp(base + scale / LOG2_E - books.draws.bar.key) * (1 + 1e-6)))
    for start in range(0, count, _BLOCK):
        found = _note(leaves, found, start, _exponentiate(leaves.cells, work, bayes.table, start))
    books.counts.models += int(leaves.state.models)
    return found


@inline
def score_of(leaves: Leaves, place: int, prior: float) -> float:
    return leaves.state.base + prior + leaves.cells[PRIOR + place] / LOG2_E


@routine
def add_shrinkage(bayes: Bayes, leaves: Leaves, count: int) -> float:
    """Fill the rows of moments. Returns the sum of weight times sigma^2."""
    cells, unit, variance = leaves.cells, splat(1 / (bayes.freedom - 2)), splat(0.0)
    first = splat(bayes.offset / (1 + bayes.offset))
    second = first * first
    for start in range(0, count, 8):
        if bayes.kind != POWER:
            first, second = get(cells, ERROR + start), get(cells, COLUMNS + start)
        weight, t, kept = get(cells, MASS + start), get(cells, FIT + start), splat(1.0) - first
        variance = variance + weight * (first + kept * t)
        put(cells, LOSS + start, weight * first)
        put(cells, SQUARED_LOSS + start, weight * second)
        put(cells, NOISE + start, weight * unit * (first - second + (kept - (first - second)) * t))
    return total(variance * unit)
