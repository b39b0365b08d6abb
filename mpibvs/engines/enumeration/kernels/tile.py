"""The innermost kernel: every choice of the last seven terms, in eight lanes, as straight-line vector code.

The first three levels are expanded into eight groups of four terms. One loop then weighs the sixteen leaves of a
group while it eliminates the next, which hides the divisions behind the polynomials. Masses are summed by leaf
position and size, never by term, and no model's weight is stored: the few tiles that hold a top model or a posterior
draw are listed by a second pass.
"""

import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

from llvmlite import ir
from numba import types
from numba.core import cgutils

from mpibvs.compiled.emit import INT64, NATIVE, WIDTH, Aside, Memory, Vector, broadcast
from mpibvs.compiled.jit import c_function, primitive
from mpibvs.compiled.vector_math import exp2
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.kernels.elimination import (
    Matrix,
    Record,
    Step,
    eliminate,
    eliminate_into,
    expand,
    fold,
    last_two,
)
from mpibvs.engines.enumeration.kernels.weighing import Narrow, Power, Table

MOMENTS, TABULATED, LISTING = 1, 2, 4  # the bits of a variant
_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4, types.int64, types.int64, types.float64)
_BATCH = 8  # leaves weighed side by side: enough to cover a multiply-add's latency, few enough to stay in registers
_BATCHES = [range(first, first + _BATCH) for first in range(0, L.GROUP, _BATCH)]


class _Tile(NamedTuple):
    work: Memory
    matrix: Memory
    record: Memory
    scratch: Memory
    size: ir.Value  # terms included above the tile, the lanes' own aside
    odds: Vector  # their log2 prior odds

    def split(self) -> list[list[Step]]:
        """Store each group's matrix. One that excludes a term is the beginning of its parent's."""
        matrices, steps = self.scratch.at(L.MATRICES), []
        for entry in range(L.GROUP_TRIANGLE):
            matrices[entry] = self.matrix[entry]
        for m in range(L.TILE_TERMS, L.GROUP_TERMS, -1):
            apart = 1 << m - L.GROUP_TERMS
            level = []
            for parent in range(0, L.GROUPS, apart):
                source = matrices.at(parent, L.NODE_TRIANGLE) if parent else self.matrix
                level.append(eliminate_into(source, matrices.at(parent + apart // 2, L.NODE_TRIANGLE), m))
            steps.append(level)
        return steps

    def group(self, index: int | ir.Value) -> list[Vector]:
        return self.scratch.at(L.MATRICES).at(index, L.NODE_TRIANGLE).read(L.GROUP_TRIANGLE)

    def leaves(self, index: int | ir.Value, weigher: Power) -> list[Vector]:
        fit, *others = self.group(index)
        return last_two(expand([weigher.leaf(fit), *others], L.GROUP_TERMS, L.GROUP_TERMS - 2, pin=True)[0])

    def groups(self) -> Iterator[tuple[ir.Value, ir.Value, Vector]]:
        """Emit a loop around what the caller emits: the group's number, and the size and odds above it."""
        builder = self.work.builder
        with cgutils.for_range(builder, INT64(L.GROUPS)) as loop:
            group = loop.index
            yield group, builder.add(self.size, builder.ctpop(group)), self.odds + self.work.at(group)[L.ODDS + L.GROUP]


def _sum(tile: _Tile, steps: list[list[Step]], weigher: Power, moments: bool) -> None:
    """The first group's leaves are ready."""
    work, scratch = tile.work, tile.scratch
    builder = work.builder
    for group, size, odds in tile.groups():
        following, records = builder.add(group, INT64(1)), []
        now, then = (scratch.at(L.LEAVES).at(builder.and_(index, INT64(1)), L.GROUP) for index in (group, following))
        with builder.if_then(builder.icmp_signed("<", following, INT64(L.GROUPS))):
            then.write(tile.leaves(following, weigher))
        for leaves in _BATCHES:
            t = Vector.join([now[leaf] for leaf in leaves])
            weights = weigher.weights(t, leaves, size, odds)
            for leaf, weight in zip(leaves, weights.split(), strict=True):
                work.at(size, L.GROUP)[L.BY_SIZE + leaf] += weight
            records += weigher.moments(t, weights) if moments else [Record([w], [], [], []) for w in weights.split()]
        folded = fold(records, expand(tile.group(group), L.GROUP_TERMS, L.GROUP_TERMS)[1])
        scratch.at(L.RECORDS).at(group, L.GROUP_RECORD).write([value for part in folded for value in part])
    stored = []
    for index in range(L.GROUPS):
        values = iter(scratch.at(L.RECORDS + index * L.GROUP_RECORD).read(L.GROUP_RECORD))
        stored.append(Record(*([next(values) for _ in part] for part in folded)))
    for start, part in zip((L.MASSES, L.NOISE, L.FIRST, L.SECOND), fold(stored, steps, work.at(L.JOINT)), strict=True):
        tile.record.at(start).write(part)


def _sum_power(tile: _Tile, moments: bool) -> None:
    worst, first, aside = tile.matrix[0], tile.scratch.at(L.LEAVES), Aside(tile.work.builder)
    with aside.holding():
        narrow = Narrow(tile.work, tile.scratch, worst, tile.size, tile.odds)
    with aside.woven():
        steps = tile.split()
    with aside.holding():
        full: Matrix = tile.group(L.GROUPS - 1)
        for m in range(L.GROUP_TERMS, 0, -1):
            (full,), _ = eliminate([full], m, pin=True)
    wide = Power(tile.work, tile.scratch)
    with aside.woven():
        first.write(tile.leaves(0, wide))
    gain = (worst - full[0]) * narrow.inverse
    with tile.work.builder.if_else(gain.all_below(tile.work[L.REACH])) as (if_narrow, otherwise):
        with if_narrow:
            first.write([narrow.leaf(t) for t in first.read(L.GROUP)])
            _sum(tile, steps, narrow.spanning(gain), moments)
        with otherwise:
            _sum(tile, steps, wide.started(), moments)


def _list(tile: _Tile, weigher: Power) -> None:
    tile.split()
    for group, size, odds in tile.groups():
        leaves = tile.leaves(group, weigher)
        for batch in _BATCHES:
            log_weights = weigher.log_weights(Vector.join([leaves[leaf] for leaf in batch]), batch, size, odds)
            for start, values in ((L.LOG_WEIGHTS, log_weights), (L.WEIGHTS, exp2(log_weights))):
                tile.work.at(group, L.GROUP).at(start + batch[0]).write(values.split())


def _emit(tile: _Tile, table: Table, variant: int) -> None:
    moments = bool(variant & MOMENTS)
    if variant & LISTING:
        _list(tile, table if variant & TABULATED else Power(tile.work, tile.scratch))
    elif variant & TABULATED:
        steps = tile.split()
        tile.scratch.at(L.LEAVES).write(tile.leaves(0, table))
        _sum(tile, steps, table.started(), moments)
    else:
        _sum_power(tile, moments)


@primitive
def _body(
    _: Any, variant: Any, work: Any, matrix: Any, record: Any, table: Any, plane: Any, size: Any, odds: Any
) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        scratch, odds = (
            Memory.on_stack(builder, L.SCRATCH, NATIVE),
            Vector(builder, broadcast(builder, values[7], NATIVE)),
        )
        work, matrix, record, table = (Memory(builder, pointer, NATIVE) for pointer in values[1:5])
        with cgutils.for_range(builder, INT64(WIDTH // NATIVE)) as loop:
            lane = builder.mul(loop.index, INT64(NATIVE))
            tile = _Tile(work.shifted(lane), matrix.shifted(lane), record.shifted(lane), scratch, values[6], odds)
            _emit(tile, Table(tile.work, scratch, table, values[5]), variant.literal_value)

    return types.void(variant, *_SIGNATURE.args), emit


@functools.cache
def compiled(variant: int) -> Any:
    """One variant as a C function. Called by address, it is compiled once and only when a run needs it."""

    def tile(work: Any, matrix: Any, record: Any, table: Any, plane: int, size: int, odds: float) -> None:
        _body(variant, work, matrix, record, table, plane, size, odds)

    tile.__qualname__ = f"tile_{variant}"  # names its files in the cache
    return c_function(tile, _SIGNATURE)


@primitive
def run_tile(_: Any, address: Any, work: Any, matrix: Any, record: Any, table: Any, size: Any, odds: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = [context.make_array(signature.args[index])(context, builder, values[index]) for index in range(1, 5)]
        shape = cgutils.unpack_tuple(builder, arrays[3].shape)
        arguments = [*(array.data for array in arrays), builder.mul(shape[1], shape[2]), *values[5:]]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

    return types.void(types.int64, work, matrix, record, table, types.int64, types.float64), emit
