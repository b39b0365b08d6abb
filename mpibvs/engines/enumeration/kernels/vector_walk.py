"""The cube kernel: a vector walk over every subset of 10 to 22 free terms of one column each.

`handover` has checked and prepared the cube. Its first three terms are fixed differently in each of a register's eight
lanes, and all lanes then take the same walk. A binary counter runs over the middle terms; each of its values is one
tile, the unrolled code for the last seven. When a bit of the counter turns on, one step of Gaussian elimination gives
the matrix below it. When it turns off, the records (weighted sums) of the subtrees with and without that term are
joined. `elimination` has both recurrences. A lane that excludes a lane term takes the same step with its factors masked
to zero.

Terms are numbered from 1, and the highest is decided first. `Cube` gives the shapes of the arrays. One matrix, record
or set of steps is [register, lane], and `layout` names the registers.

Posterior draws are the first arrivals of a Poisson process (see `accumulators`). Here a whole tile arrives at the rate
of its total weight, and each arrival then picks one of its models in proportion to weight.
"""

import math
from typing import Any

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import largest, load, splat, store, total
from mpibvs.compiled.scalars import U, scramble, unit
from mpibvs.engines.enumeration.accumulators import Accumulators
from mpibvs.engines.enumeration.handover import at
from mpibvs.engines.enumeration.kernels import layout
from mpibvs.engines.enumeration.kernels.leaves import LOG2_E, THRESHOLD_SLACK
from mpibvs.engines.enumeration.kernels.tile import run_tile
from mpibvs.engines.enumeration.workspace import Cube
from mpibvs.model.bit_operations import copy, flip
from mpibvs.model.heap import Heap, push

_ALL_LANES = layout.LANE_TERMS  # the row of `Cube.masks` that is all ones
_EMPTY = 1e-200  # a tile of forbidden sizes weighs less


@inline
def _eliminate(source: np.ndarray, target: np.ndarray, steps: np.ndarray, m: int, mask: np.ndarray) -> None:
    """Include term m in the lanes of `mask`. Its factors and its pivot's reciprocal go to `steps`, for the way back."""
    pivot_row = at(m, 0)
    inverse = load(mask, 0) / load(source, pivot_row + m)
    store(steps, m, inverse)
    entry = 0
    for i in range(m):
        factor = load(source, pivot_row + i) * inverse
        store(steps, i, factor)
        for j in range(i + 1):
            store(target, entry + j, load(source, entry + j) - factor * load(source, pivot_row + j))
        entry += i + 1


@inline
def _extend_masses(record: np.ndarray, work: np.ndarray, m: int, mask: np.ndarray, without: Any) -> None:
    """Give term m its mass in the record of the subtree that has it, and add to the cube's joint masses.

    `without` is the mass, by lane, of the subtree that lacks it.
    """
    store(record, m, load(record, 0) * load(mask, 0))
    row = layout.JOINT + at(m, 0)
    store(work, row, load(work, row) + without)
    for term in range(1, m):
        store(work, row + term, load(work, row + term) + load(record, term) * load(mask, 0))


@routine
def _extend_moments(record: np.ndarray, steps: np.ndarray, m: int) -> None:
    """Add to a record the moments of term m's coefficient, which is -f.z plus noise."""
    row = layout.SECOND + at(m, 0)
    mean = splat(0.0)
    for i in range(m):
        factor = load(steps, i)
        entry = layout.SECOND + at(i, 0)
        mean = mean - factor * load(record, layout.FIRST + i)
        value = splat(0.0) - factor * load(record, entry + i)
        for j in range(i):
            moment = load(record, entry + j)
            value = value - load(steps, j) * moment
            store(record, row + j, load(record, row + j) - factor * moment)
        store(record, row + i, value)
    corner = load(record, layout.NOISE) * load(steps, m)
    for i in range(m):
        corner = corner - load(steps, i) * load(record, row + i)
    store(record, row + m, corner)
    store(record, layout.FIRST + m, mean)


@inline
def _add(record: np.ndarray, other: np.ndarray, start: int, count: int) -> None:
    """Add `count` registers of another record, from `start` on."""
    for index in range(start, start + count):
        store(record, index, load(record, index) + load(other, index))


@routine
def _offer(heap: Heap, key: float, trunk_model: np.ndarray, terms: np.ndarray, model: np.ndarray, bits: int) -> None:
    """Push the fixed model plus the cube's terms in `bits`, whose lowest is term 1. `model` is scratch, [word]."""
    copy(trunk_model, model)
    index = 1
    while bits:
        if bits & 1:
            flip(model, terms[index])
        bits >>= 1
        index += 1
    push(heap, key, model)


@inline
def _pick(work: np.ndarray, point: float) -> tuple[int, int]:
    """The leaf and the lane at which a listed tile's cumulative weight passes `point`."""
    leaf = 0
    while work[layout.RUNNING + leaf, 0] < point:
        leaf += 1
    lane = 7
    point += work[layout.WEIGHTS + leaf, lane]
    while lane and point < work[layout.RUNNING + leaf, 0]:
        lane -= 1
        point += work[layout.WEIGHTS + leaf, lane]
    return leaf, lane


@routine
def _harvest(
    cube: Cube, accumulators: Accumulators, model: np.ndarray, m: int, counter: int, scale: float, stream: np.uint64
) -> None:
    """Offer a listed tile's models to the top list, and its arrivals to the draws."""
    work = cube.work
    middle_bits = counter << layout.TILE_TERMS
    lane_shift = m - layout.LANE_TERMS
    mass = 0.0
    for leaf in range(layout.TILE):
        mass += total(load(work, layout.WEIGHTS + leaf))
        store(work, layout.RUNNING + leaf, splat(mass))
        if scale + largest(load(work, layout.LOG_WEIGHTS + leaf)) / LOG2_E >= accumulators.top.threshold.key:
            for lane in range(8):
                key = scale + work[layout.LOG_WEIGHTS + leaf, lane] / LOG2_E
                if key >= accumulators.top.threshold.key and key > layout.FORBIDDEN / 2:
                    bits = lane << lane_shift | middle_bits | leaf
                    _offer(accumulators.top, key, model, cube.terms, cube.candidate, bits)
    arrival_time = 0.0
    while mass > _EMPTY:
        arrival_time -= math.log1p(-unit(stream))
        key = scale + math.log(mass / arrival_time)
        if not key > accumulators.draws.threshold.key:
            return
        stream = scramble(stream)
        leaf, lane = _pick(work, unit(stream) * mass)
        bits = lane << lane_shift | middle_bits | leaf
        _offer(accumulators.draws, key, model, cube.terms, cube.candidate, bits)
        stream = scramble(stream)


@routine
def walk_cube(
    cube: Cube,
    accumulators: Accumulators,
    table: np.ndarray,
    log_odds: np.ndarray,
    model: np.ndarray,
    terms: int,
    scale: float,
    stream: np.uint64,
) -> int:
    """Sum a prepared cube of so many terms, whose weights are in units of exp(scale).

    Returns which record holds the root.

    `table` is the prior's, `log_odds` is [term of the problem], `model` is the bit set of the fixed terms, [word], and
    `stream` seeds the draws.
    """
    work = cube.work
    matrices = cube.matrices
    records = cube.records
    source = cube.source
    record_of = cube.record_of
    middle = terms - layout.LANE_TERMS
    current = layout.MAX_TERMS + 1

    # Down through the lane terms.
    for m in range(terms, middle, -1):
        _eliminate(matrices[current], matrices[m - 1], cube.steps[m], m, cube.masks[m - middle - 1])
        current = m - 1
    for m in range(middle + 1):
        source[m] = middle

    size = 0  # how many middle terms are in
    odds = 0.0  # their log2 prior odds
    stale = True  # whether the heaps' thresholds may have risen since they were put in the cube's units
    threshold = log_threshold = horizon = 0.0
    for counter in range(1 << (middle - layout.TILE_TERMS)):
        matrix = matrices[source[layout.TILE_TERMS]]
        record = records[record_of[0]]
        run_tile(cube.summing, work, matrix, record, table, size, odds)
        if stale:
            log_threshold = (accumulators.top.threshold.key - scale) * LOG2_E - THRESHOLD_SLACK
            threshold = math.exp(log_threshold / LOG2_E)
            horizon = math.exp(scale - accumulators.draws.threshold.key) * (1 + THRESHOLD_SLACK)
        arrival = scramble(stream + U(counter))
        may_be_top = largest(load(record, 0)) >= threshold and largest(load(work, layout.PEAK)) >= log_threshold
        stale = may_be_top or unit(arrival) < total(load(record, 0)) * horizon
        if stale:
            run_tile(cube.listing, work, matrix, record, table, size, odds)
            _harvest(cube, accumulators, model, terms, counter, scale, arrival)

        # The counter's trailing ones turn off: both subtrees of each of those terms are done.
        m = layout.TILE_TERMS + 1
        while counter >> (m - layout.TILE_TERMS - 1) & 1:
            without = records[record_of[m]]
            _extend_masses(record, work, m, cube.masks[_ALL_LANES], load(without, 0))
            _add(record, without, 0, m)
            if accumulators.moments:
                _extend_moments(record, cube.steps[m], m)
                _add(record, without, layout.NOISE, m + 1)
                _add(record, without, layout.SECOND, at(m, 0))
            size -= 1
            odds -= log_odds[cube.terms[m]] * LOG2_E
            m += 1

        # The next bit turns on: the record so far is that of the subtree without term m.
        if m <= middle:
            record_of[0], record_of[m] = record_of[m], record_of[0]
            _eliminate(matrices[source[m]], matrices[m - 1], cube.steps[m], m, cube.masks[_ALL_LANES])
            for below in range(layout.TILE_TERMS, m):
                source[below] = m - 1
            size += 1
            odds += log_odds[cube.terms[m]] * LOG2_E

    # Back up through the lane terms.
    for m in range(middle + 1, terms + 1):
        mask = cube.masks[m - middle - 1]
        _extend_masses(
            records[record_of[0]], work, m, mask, load(records[record_of[0]], 0) * (splat(1.0) - load(mask, 0))
        )
        if accumulators.moments:
            _extend_moments(records[record_of[0]], cube.steps[m], m)
    return record_of[0]
