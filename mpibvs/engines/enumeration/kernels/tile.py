"""The innermost kernel. A tile is every choice of the last seven terms, in eight lanes: 1,024 models.

`vector_walk` calls it with a Schur complement of the response and those terms, and gets back a record of weighted sums.
`elimination` has the recurrences, `weighing` turns a fit into a posterior weight, and `layout` names the memory. The
functions here run once, at compile time, and emit straight-line vector code. The order of their statements is the order
of the instructions, and bears on speed.

The first three levels are expanded into eight groups of four terms. One loop then weighs the sixteen leaves of a group
while it eliminates the next, which hides the divisions behind the polynomials. Weights are summed by leaf position and
size, never by term, and no model's weight is stored: the few tiles that hold a top model or a posterior draw are listed
by a second pass.

Each variant is a C function of its own. `tools/check_assembly.py` confirms that they are vectorised.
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
from mpibvs.engines.enumeration.kernels import layout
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

# The bits of a variant.
MOMENTS = 1  # it also sums the moments of the coefficients
TABULATED = 2  # the Bayes factor is read from a table, and is not a power of the fit
LISTING = 4  # it stores each model's weight, and sums nothing

_SIGNATURE = types.void(*[types.CPointer(types.float64)] * 4, types.int64, types.int64, types.float64)
_BATCH = 8  # leaves weighed side by side: enough to cover a multiply-add's latency, few enough to stay in registers
_BATCHES = [range(first, first + _BATCH) for first in range(0, layout.GROUP, _BATCH)]


class _Tile(NamedTuple):
    """The arguments of a tile, while its code is emitted."""

    work: Memory  # the cube's constants and sums
    matrix: Memory  # the Schur complement, as a packed triangle
    record: Memory  # for the result
    scratch: Memory
    size: ir.Value  # terms included above the tile, the lanes' own aside
    odds: Vector  # their log2 prior odds

    def split(self) -> list[list[Step]]:
        """Store each group's matrix. One that excludes a term is the beginning of its parent's."""
        matrices = self.scratch.at(layout.MATRICES)
        steps = []
        for entry in range(layout.GROUP_TRIANGLE):
            matrices[entry] = self.matrix[entry]
        for m in range(layout.TILE_TERMS, layout.GROUP_TERMS, -1):
            apart = 1 << m - layout.GROUP_TERMS
            level = []
            for parent in range(0, layout.GROUPS, apart):
                source = matrices.at(parent, layout.NODE_TRIANGLE) if parent else self.matrix
                level.append(eliminate_into(source, matrices.at(parent + apart // 2, layout.NODE_TRIANGLE), m))
            steps.append(level)
        return steps

    def group(self, index: int | ir.Value) -> list[Vector]:
        """Read a group's matrix."""
        return self.scratch.at(layout.MATRICES).at(index, layout.NODE_TRIANGLE).read(layout.GROUP_TRIANGLE)

    def leaves(self, index: int | ir.Value, weigher: Power) -> list[Vector]:
        """The sixteen fits of a group, in the form that the weigher takes."""
        fit, *others = self.group(index)
        nodes, _ = expand([weigher.leaf(fit), *others], layout.GROUP_TERMS, layout.GROUP_TERMS - 2, pin=True)
        return last_two(nodes)

    def groups(self) -> Iterator[tuple[ir.Value, ir.Value, Vector]]:
        """Emit a loop around what the caller emits: the group's number, and the size and odds above it."""
        builder = self.work.builder
        with cgutils.for_range(builder, INT64(layout.GROUPS)) as loop:
            group = loop.index
            size = builder.add(self.size, builder.ctpop(group))
            odds = self.odds + self.work.at(group)[layout.ODDS + layout.GROUP]
            yield group, size, odds


def _weigh_group(
    tile: _Tile, fits: Memory, weigher: Power, size: ir.Value, odds: Vector, moments: bool
) -> list[Record]:
    """Weigh a group's leaves, and add them to the masses by size. Returns a record for each."""
    records = []
    for leaves in _BATCHES:
        t = Vector.join([fits[leaf] for leaf in leaves])
        weights = weigher.weights(t, leaves, size, odds)
        for leaf, weight in zip(leaves, weights.split(), strict=True):
            tile.work.at(size, layout.GROUP)[layout.BY_SIZE + leaf] += weight
        if moments:
            records += weigher.moments(t, weights)
        else:
            records += [Record([weight], [], [], []) for weight in weights.split()]
    return records


def _join_groups(tile: _Tile, steps: list[list[Step]], shape: Record) -> None:
    """Read back the groups' records, whose parts are as long as those of `shape`, and write the tile's."""
    stored = []
    for index in range(layout.GROUPS):
        values = iter(tile.scratch.at(layout.RECORDS + index * layout.GROUP_RECORD).read(layout.GROUP_RECORD))
        stored.append(Record(*([next(values) for _ in field] for field in shape)))
    root = fold(stored, steps, tile.work.at(layout.JOINT))
    for start, field in zip((layout.MASSES, layout.NOISE, layout.FIRST, layout.SECOND), root, strict=True):
        tile.record.at(start).write(field)


def _sum(tile: _Tile, steps: list[list[Step]], weigher: Power, moments: bool) -> None:
    """Sum a tile that has been split, and whose first group's fits are ready."""
    scratch = tile.scratch
    builder = tile.work.builder
    for group, size, odds in tile.groups():
        following = builder.add(group, INT64(1))
        # Even and odd groups take turns at two buffers.
        fits = scratch.at(layout.LEAVES).at(builder.and_(group, INT64(1)), layout.GROUP)
        next_fits = scratch.at(layout.LEAVES).at(builder.and_(following, INT64(1)), layout.GROUP)
        with builder.if_then(builder.icmp_signed("<", following, INT64(layout.GROUPS))):
            next_fits.write(tile.leaves(following, weigher))
        records = _weigh_group(tile, fits, weigher, size, odds, moments)
        _, group_steps = expand(tile.group(group), layout.GROUP_TERMS, layout.GROUP_TERMS)
        folded = fold(records, group_steps)
        scratch.at(layout.RECORDS).at(group, layout.GROUP_RECORD).write([value for field in folded for value in field])
    _join_groups(tile, steps, folded)


def _sum_power(tile: _Tile, moments: bool) -> None:
    """Sum a tile under a fixed g or BIC: by a polynomial if its range of fits is narrow, and else by logarithms.

    The tile's worst and best fits decide that. Each starts a long chain of dependent instructions, so those are held
    aside and woven among others that do not wait for them.
    """
    worst = tile.matrix[0]
    first = tile.scratch.at(layout.LEAVES)
    aside = Aside(tile.work.builder)
    with aside.holding():
        narrow = Narrow(tile.work, tile.scratch, worst, tile.size, tile.odds)
    with aside.woven():
        steps = tile.split()
    with aside.holding():
        full: Matrix = tile.group(layout.GROUPS - 1)
        for m in range(layout.GROUP_TERMS, 0, -1):
            (full,), _ = eliminate([full], m, pin=True)
    wide = Power(tile.work, tile.scratch)
    with aside.woven():
        first.write(tile.leaves(0, wide))
    gain = (worst - full[0]) * narrow.inverse
    with tile.work.builder.if_else(gain.all_below(tile.work[layout.REACH])) as (if_narrow, otherwise):
        with if_narrow:
            first.write([narrow.leaf(t) for t in first.read(layout.GROUP)])
            _sum(tile, steps, narrow.spanning(gain), moments)
        with otherwise:
            _sum(tile, steps, wide.started(), moments)


def _list(tile: _Tile, weigher: Power) -> None:
    """Store the weight and the log2 weight of every leaf."""
    tile.split()
    for group, size, odds in tile.groups():
        leaves = tile.leaves(group, weigher)
        for batch in _BATCHES:
            log_weights = weigher.log_weights(Vector.join([leaves[leaf] for leaf in batch]), batch, size, odds)
            for start, values in ((layout.LOG_WEIGHTS, log_weights), (layout.WEIGHTS, exp2(log_weights))):
                tile.work.at(group, layout.GROUP).at(start + batch[0]).write(values.split())


def _emit(tile: _Tile, table: Table, variant: int) -> None:
    moments = bool(variant & MOMENTS)
    if variant & LISTING:
        _list(tile, table if variant & TABULATED else Power(tile.work, tile.scratch))
    elif variant & TABULATED:
        steps = tile.split()
        tile.scratch.at(layout.LEAVES).write(tile.leaves(0, table))
        _sum(tile, steps, table.started(), moments)
    else:
        _sum_power(tile, moments)


@primitive
def _body(
    _: Any, variant: Any, work: Any, matrix: Any, record: Any, table: Any, plane: Any, size: Any, odds: Any
) -> Any:
    """The body of one variant. A processor with narrower registers goes through the eight lanes in several turns."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, *pointers, plane, size, scalar_odds = values
        scratch = Memory.on_stack(builder, layout.SCRATCH, NATIVE)
        odds = Vector(builder, broadcast(builder, scalar_odds, NATIVE))
        work, matrix, record, table = (Memory(builder, pointer, NATIVE) for pointer in pointers)
        with cgutils.for_range(builder, INT64(WIDTH // NATIVE)) as loop:
            lane = builder.mul(loop.index, INT64(NATIVE))
            tile = _Tile(work.shifted(lane), matrix.shifted(lane), record.shifted(lane), scratch, size, odds)
            _emit(tile, Table(tile.work, scratch, table, plane), variant.literal_value)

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
    """Call the variant at `address` from compiled code.

    `work`, `matrix` and `record` are [register, lane], and `table` is the prior's, [quantity, k, piece, coefficient].
    `size` and `odds` are the number and the log2 prior odds of the terms that are included above the tile.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        arrays = [context.make_array(signature.args[index])(context, builder, values[index]) for index in range(1, 5)]
        shape = cgutils.unpack_tuple(builder, arrays[3].shape)
        arguments = [*(array.data for array in arrays), builder.mul(shape[1], shape[2]), *values[5:]]
        function = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        builder.call(builder.inttoptr(values[0], function.as_pointer()), arguments)

    return types.void(types.int64, work, matrix, record, table, types.int64, types.float64), emit
