"""Turns a list of fitted models, of any sizes and widths, into posterior weights, 32 models at a time.

`buckets` and `pairs` fit the models (the leaves of a subtree) and leave them in `cells`, a flat array in which each
quantity has a row, and each model a place in every row. `subtrees` then calls, in turn:

    screen             sets aside the models that rounding may have spoilt
    find_log_weights   adds each log Bayes factor to the log prior
    find_weights       exponentiates, and lists the models that may enter the top list or the draws
    add_shrinkage      prepares the moments of d = 1 / (1 + g), if coefficients are wanted

A model's fit t is its RSS ratio. With it comes a number e such that rounding has changed t by about 2^-53 e^2 at most.
A model is unsafe if that is too much, and `single` then fits it by Gram-Schmidt.

The Bayes factor is either a power of t (a fixed g or BIC) or read from a table: see `priors.bayes_factors`. The
functions marked `_on_block` do not compute it but emit its vector instructions, in the order written.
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
MOST_LEAVES = 2**14  # models at a time; a round number
PITCH = MOST_LEAVES + 72  # from row to row: not a power of two, which would put the rows in one set of the cache
STORAGE = 2**19  # doubles in `cells`, with those beyond END that belong to the caller

# Where each row of `cells` begins.
ERROR = 0  # e
MASS = PITCH  # the weight
FIT = 2 * PITCH  # t
PRIOR = 3 * PITCH  # the log2 prior, and then the log2 weight
COLUMNS = 4 * PITCH  # how many columns the model has
TAG = 5 * PITCH  # the bits of an integer that seeds its draws: see `accumulators`
END = 6 * PITCH
# `add_shrinkage` reuses three rows, for the weight times:
LOSS = ERROR  # d
SQUARED_LOSS = FIT  # d^2
NOISE = PRIOR  # (1 - d) sigma^2

UNSAFE = 1e100  # an e that no screen passes
ABSENT = 1e9  # the columns of a place that holds no model
SMALLEST_PIVOT = 1e-8  # relative to the square of its column's e; such a pivot keeps about half of its digits
# Vector code passes on whatever comes within this of a heap's threshold, so that its own rounding loses no model.
THRESHOLD_SLACK = 1e-6

_BLOCK = 32  # models whose instructions are interleaved
_LOG_WEIGHT_ERROR = 1e-9  # the most that rounding may change a log weight by
_LEAST_CANCELLATION = 100.0  # is allowed however many rows there are; a round guess
_ROUNDER = 1.5 * 2.0**52  # adding this to a whole number leaves it in the low bits of the double
_NO_KINK = 1e150  # degrees of freedom that make the kink vanish, for the priors that have none
_LARGEST_LOG = 700.0  # its exponential is still a double
_LOW_HALF = 2**32 - 1
_BITS_OF_2_TO_20 = 1043 << 52  # with 32 random bits below them, a double is 2^20 plus a uniform number
_ALL_LANES = 255

# The registers of `Leaves.work`.
_work = Offsets()
_CONSTANTS = _work.take(LOG_CONSTANTS)  # of the vector logarithm
_OFFSET = _work.take()  # this and the next two are the prior's
_PENALTY = _work.take()
_FLOOR = _work.take()
_PIECES = _work.take()  # in a row of the prior's table
_ROW = _work.take()  # _ROUNDER less the number of the table's first piece
_FREEDOM = _work.take()
_UNIT = _work.take()  # 1 / (the worst t + offset)
_PEAK = _work.take()  # the largest log2 weight so far, by lane
_SCALE = _work.take()  # the log2 of the weights' unit
_HORIZON = _work.take()  # the latest time at which an arrival is still a draw, in that unit


class Leaves(NamedTuple):
    cells: np.ndarray  # [STORAGE]
    work: np.ndarray  # [register, lane]
    listed: np.ndarray  # [PITCH] the places that `screen` or `find_weights` has picked out
    state: Fields  # the worst and best t; how many safe models there are; and the log that their weights leave out


def new_leaves(bayes: Bayes) -> Leaves:
    work = registers(_work.size)
    work[:LOG_CONSTANTS] = log_constants(-bayes.exponent).reshape(-1, 8)
    work[_OFFSET] = bayes.offset
    work[_PENALTY] = bayes.penalty * LOG2_E
    work[_FLOOR] = bayes.floor
    work[_PIECES] = bayes.ready.shape[1]
    work[_FREEDOM] = bayes.freedom if bayes.kind == LOCAL else _NO_KINK
    work[_ROW] = _ROUNDER - (int(np.float64(bayes.floor).view(np.int64)) >> PIECE_SHIFT)
    state = floats(worst=0, best=0, models=0, base=0)
    return Leaves(registers(STORAGE // 8).ravel(), work, np.zeros(PITCH, np.int64), state)


class _Block(NamedTuple):
    """The memory of 32 adjacent models, while their code is emitted."""

    cells: Memory
    work: Memory
    table: Memory
    plane: ir.Value  # how many pieces the table has for each quantity

    def read(self, row: int) -> Vector:
        return Vector.join(self.cells.shifted(INT64(row)).read(_BLOCK // NATIVE))

    def write(self, row: int, values: Vector) -> None:
        self.cells.shifted(INT64(row)).write(values.split())

    def write_log_weights(self, values: Vector) -> None:
        self.write(PRIOR, values)
        self.work[_PEAK] = functools.reduce(Vector.at_least, values.split()).at_least(self.work[_PEAK])

    def look_up(self) -> Pieces:
        """Write the log2 weights under a tabulated prior. Returns the models' pieces of the table."""
        work = self.work
        columns = self.read(COLUMNS)
        t = self.read(FIT)
        rest = work[_FREEDOM] - columns
        # The table's variable: 1 / t - 1 - kink, with one division.
        v = ((rest - t * work[_FREEDOM]) / (t * rest)).at_least(0.0) + work[_FLOOR]
        rows = (columns * work[_PIECES] + work[_ROW]).bitwise("add", -int(np.float64(_ROUNDER).view(np.int64)))
        pieces = Pieces(self.table, self.plane, Memory.on_stack(work.builder, _BLOCK // NATIVE, NATIVE), v, rows)
        self.write_log_weights(pieces.read(0) * LOG2_E + self.read(PRIOR))
        return pieces


def _on_block(body: Callable[[_Block], ir.Value | None]) -> Any:
    """Turn an emitter into a function that compiled code calls as `step(cells, work, table, start)`."""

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
    """Write the log2 weights under a fixed g or BIC."""
    work = block.work
    offsets = block.read(PRIOR) - block.read(COLUMNS) * work[_PENALTY]
    block.write_log_weights(scaled_log2((block.read(FIT) + work[_OFFSET]) * work[_UNIT], work.at(_CONSTANTS), offsets))


@_on_block
def _tabulated(block: _Block) -> None:
    block.look_up()


@_on_block
def _tabulated_with_shrinkage(block: _Block) -> None:
    """Also leave E[d] and E[d^2] in two rows that are spent, for `add_shrinkage`."""
    pieces = block.look_up()
    block.write(ERROR, pieces.read(1))
    block.write(COLUMNS, pieces.read(2))


@_on_block
def _exponentiate(block: _Block) -> ir.Value:
    """Write the weights. Returns a bit for each model whose first arrival may be among the draws.

    That arrival is at -log(1 - u) / weight, which is later than u / weight, so weight * horizon > u is a safe test.
    `accumulators.offer` computes the same uniform number u, to more digits.
    """
    work = block.work
    builder = block.work.builder
    weights = exp2(block.read(PRIOR) - work[_SCALE])
    tags = block.read(TAG)
    block.write(MASS, weights)
    folded = tags.bitwise("xor", tags.bitwise("lshr", 32))
    mixed = folded.bitwise("and_", _LOW_HALF).bitwise("mul", MIXER)
    uniform = mixed.bitwise("and_", _LOW_HALF).bitwise("or_", _BITS_OF_2_TO_20)
    margins = weights * work[_HORIZON] - uniform
    level = margins.constant(-(2.0**20) - 2.0**-31)  # zero, less the 2^20 in `uniform` and two of its last places
    bits = cgutils.alloca_once_value(builder, INT64(0))
    widest = functools.reduce(Vector.at_least, margins.split())
    with builder.if_then(builder.not_(widest.all_below(level)), likely=False):
        builder.store(margins.lanes_above(level), bits)
    return builder.load(bits)


@inline
def allowed_cancellation(bayes: Bayes) -> float:
    """The factor by which the terms of a fit's sum may exceed the fit."""
    return max(_LOG_WEIGHT_ERROR / (bayes.exponent * 2.0**-53), _LEAST_CANCELLATION)


@inline
def _list_places(leaves: Leaves, found: int, start: int, bits: np.uint64) -> int:
    """List start + i for each bit i that is set, after the `found` places so far. Returns their new number."""
    while bits:
        leaves.listed[found] = start + lowest_bit(bits)
        bits = bits & (bits - U(1))
        found += 1
    return found


@routine
def screen(space: Space, leaves: Leaves, count: int, k: int, worst: float) -> int:
    """Give no weight to those of the first `count` places that hold no model or an unsafe one.

    k and `worst` are the columns and fit of the fixed terms alone, which are put at such places so that the arithmetic
    stays finite. Returns how many unsafe models are listed.
    """
    cells = leaves.cells
    found = 0
    zero = splat(0.0)
    worst = max(worst, SMALLEST_RSS_RATIO)
    for start in range(count, count + _BLOCK, 8):
        put(cells, COLUMNS + start, splat(ABSENT))
    allowed = splat(4 * allowed_cancellation(space.bayes))
    widest = splat(space.max_columns + 0.5)
    slack = allowed * splat(space.bayes.offset - 4 * SMALLEST_RSS_RATIO)
    best = splat(worst)
    models = (count + _BLOCK - 1) & -_BLOCK  # in whole blocks, until the empty places are taken off
    for start in range(0, models, 8):
        t = get(cells, FIT + start)
        error = get(cells, ERROR + start)
        columns = get(cells, COLUMNS + start)
        margin = minimum(widest - columns, t * allowed + slack - error * error)
        safe = lanes_above(margin, zero)
        if safe != U(_ALL_LANES):
            found = _list_places(leaves, found, start, lanes_above(widest, columns) & ~safe)
            models -= 8 - count_ones(safe)
            t = if_above(margin, zero, t, splat(worst))
            put(cells, FIT + start, t)
            put(cells, COLUMNS + start, if_above(margin, zero, columns, splat(float(k))))
            put(cells, PRIOR + start, if_above(margin, zero, get(cells, PRIOR + start), splat(FORBIDDEN)))
        best = minimum(t, best)
    leaves.state.worst = worst
    leaves.state.best = -largest(zero - best)
    leaves.state.models = models
    return found


@routine
def find_log_weights(bayes: Bayes, leaves: Leaves, count: int, narrowest: int, widest: int, moments: bool) -> float:
    """Turn the first `count` log2 priors into log2 weights, less the state's base. Returns the largest.

    The models have from `narrowest` to `widest` columns.
    """
    cells = leaves.cells
    work = leaves.work
    state = leaves.state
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
    """Fill the first `count` weights, in units of 2^scale. `prior` is the log prior odds of the fixed terms.

    Returns how many models are listed, as ones that may enter the top list or the draws.
    """
    work = leaves.work
    base = leaves.state.base + prior
    found = 0
    store(work, _SCALE, splat(scale))
    log_horizon = min(base + scale / LOG2_E - accumulators.draws.threshold.key, _LARGEST_LOG)
    store(work, _HORIZON, splat(math.exp(log_horizon) * (1 + THRESHOLD_SLACK)))
    threshold = max((accumulators.top.threshold.key - base) * LOG2_E - THRESHOLD_SLACK, FORBIDDEN / 2)
    reached = largest(load(work, _PEAK)) > threshold
    for start in range(0, count, _BLOCK):
        bits = _exponentiate(leaves.cells, work, bayes.table, start)
        if bits or reached:
            for lane in range(0, _BLOCK, 8):
                log_weights = get(leaves.cells, PRIOR + start + lane)
                arrived = (bits >> U(lane)) & lanes_above(log_weights, splat(FORBIDDEN / 2))
                found = _list_places(leaves, found, start + lane, arrived | lanes_above(log_weights, splat(threshold)))
    accumulators.counts.models += int(leaves.state.models)
    return found


@inline
def score_of(leaves: Leaves, place: int, prior: float) -> float:
    """The natural log of a model's whole weight."""
    return leaves.state.base + prior + leaves.cells[PRIOR + place] / LOG2_E


@routine
def add_shrinkage(bayes: Bayes, leaves: Leaves, count: int) -> float:
    """Fill the first `count` places of LOSS, SQUARED_LOSS and NOISE. Returns the sum of weight times sigma^2."""
    cells = leaves.cells
    unit = splat(1 / (bayes.freedom - 2))
    variance = splat(0.0)
    loss = splat(bayes.offset / (1 + bayes.offset))
    squared_loss = loss * loss
    for start in range(0, count, 8):
        if bayes.kind != POWER:
            loss = get(cells, ERROR + start)
            squared_loss = get(cells, COLUMNS + start)
        weight = get(cells, MASS + start)
        t = get(cells, FIT + start)
        kept = splat(1.0) - loss
        variance = variance + weight * (loss + kept * t)
        put(cells, LOSS + start, weight * loss)
        put(cells, SQUARED_LOSS + start, weight * squared_loss)
        put(cells, NOISE + start, weight * unit * (loss - squared_loss + (kept - (loss - squared_loss)) * t))
    return total(variance * unit)
