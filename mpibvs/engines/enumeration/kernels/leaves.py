"""Weighs a list of fitted models, of any sizes and widths, 32 at a time.

Each quantity has a row of `cells`, with one entry a model. With its fit t comes a number e such that rounding has
changed t by about 2^-53 e^2 at most. `screen` lists the models for which that is too much, for `single` to take.
"""

import functools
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
    minimum,
    put,
    registers,
    splat,
    store,
    total,
)
from mpibvs.compiled.records import Fields, floats
from mpibvs.compiled.scalars import U, count_ones, lowest_bit
from mpibvs.compiled.vector_math import LOG_CONSTANTS, exp2, log_constants, scaled_log2
from mpibvs.engines.enumeration.accumulators import MIXER, Accumulators
from mpibvs.engines.enumeration.kernels.layout import FORBIDDEN, Offsets
from mpibvs.engines.enumeration.kernels.weighing import Pieces
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import LOCAL, PIECE_SHIFT, POWER, SMALLEST_RSS_RATIO, Bayes, ready_table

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
_OFFSET, _PENALTY, _FLOOR, _PIECES, _ROW, _FREEDOM, _UNIT, _PEAK, _SCALE, _HORIZON = (_work.take() for _ in range(10))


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
        self.work[_PEAK] = functools.reduce(Vector.at_least, values.split()).at_least(self.work[_PEAK])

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
    """Returns a bit for each model whose first arrival may be among the draws. `offer` has the same random bits."""
    work, builder = block.work, block.work.builder
    weights, tags = exp2(block.read(PRIOR) - work[_SCALE]), block.read(TAG)
    block.write(MASS, weights)
    mixed = tags.bitwise("xor", tags.bitwise("lshr", 32)).bitwise("and_", 2**32 - 1).bitwise("mul", MIXER)
    uniform = mixed.bitwise("and_", 2**32 - 1).bitwise("or_", 1043 << 52)  # plus 2^20
    margins = weights * work[_HORIZON] - uniform
    level, bits = margins.constant(-(2.0**20) - 2.0**-31), cgutils.alloca_once_value(builder, INT64(0))
    widest = functools.reduce(Vector.at_least, margins.split())
    with builder.if_then(builder.not_(widest.all_below(level)), likely=False):
        builder.store(margins.lanes_above(level), bits)
    return builder.load(bits)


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
    cells, found, zero, worst = leaves.cells, 0, splat(0.0), max(worst, SMALLEST_RSS_RATIO)
    for start in range(count, count + _BLOCK, 8):
        put(cells, COLUMNS + start, splat(ABSENT))
    allowed, widest = splat(4 * allowed_cancellation(space.bayes)), splat(space.max_columns + 0.5)
    slack, best, models = (
        allowed * splat(space.bayes.offset - 4 * SMALLEST_RSS_RATIO),
        splat(worst),
        (count + _BLOCK - 1) & -_BLOCK,
    )
    for start in range(0, models, 8):
        t, error, columns = get(cells, FIT + start), get(cells, ERROR + start), get(cells, COLUMNS + start)
        margin = minimum(widest - columns, t * allowed + slack - error * error)
        safe = lanes_above(margin, zero)
        if safe != U(255):
            found = _note(leaves, found, start, lanes_above(widest, columns) & ~safe)
            models -= 8 - count_ones(safe)
            t = if_above(margin, zero, t, splat(worst))
            put(cells, FIT + start, t)
            put(cells, COLUMNS + start, if_above(margin, zero, columns, splat(float(k))))
            put(cells, PRIOR + start, if_above(margin, zero, get(cells, PRIOR + start), splat(FORBIDDEN)))
        best = minimum(t, best)
    leaves.state.worst, leaves.state.best, leaves.state.models = worst, -largest(zero - best), models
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
def find_weights(
    bayes: Bayes, leaves: Leaves, accumulators: Accumulators, count: int, scale: float, prior: float
) -> int:
    """In units of 2^scale. `prior` is the trunk's log prior. Returns how many models are listed for `offer`."""
    work, base, found = leaves.work, leaves.state.base + prior, 0
    store(work, _SCALE, splat(scale))
    store(
        work,
        _HORIZON,
        splat(math.exp(min(base + scale / LOG2_E - accumulators.draws.threshold.key, 700.0)) * (1 + 1e-6)),
    )
    threshold = max((accumulators.top.threshold.key - base) * LOG2_E - 1e-6, FORBIDDEN / 2)
    reached = largest(load(work, _PEAK)) > threshold
    for start in range(0, count, _BLOCK):
        bits = _exponentiate(leaves.cells, work, bayes.table, start)
        if bits or reached:
            for lane in range(0, _BLOCK, 8):
                log_weights = get(leaves.cells, PRIOR + start + lane)
                arrived = (bits >> U(lane)) & lanes_above(log_weights, splat(FORBIDDEN / 2))
                found = _note(leaves, found, start + lane, arrived | lanes_above(log_weights, splat(threshold)))
    accumulators.counts.models += int(leaves.state.models)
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
