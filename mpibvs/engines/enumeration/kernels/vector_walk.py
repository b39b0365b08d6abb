"""The vector walk over every subset of 10 to 22 free terms.

The first three terms are fixed differently in each of eight lanes, and all lanes then take the same walk. A counter
runs over the middle terms; each of its values is one tile of the last seven. When a bit of the counter turns on, one
elimination gives the matrix below it, and when it turns off, the two subtrees' records join. `elimination` has both
recurrences. A lane that excludes a lane term takes the same step with its factors masked to zero.
"""

import math
from typing import Any

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import largest, load, splat, store, total
from mpibvs.compiled.scalars import U, scramble, unit
from mpibvs.engines.enumeration.accumulators import Accumulators
from mpibvs.engines.enumeration.handover import at
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.kernels.leaves import LOG2_E
from mpibvs.engines.enumeration.kernels.tile import run_tile
from mpibvs.engines.enumeration.workspace import Cube
from mpibvs.model.heap import Heap, copy, flip, push

_ALL_LANES = L.LANE_TERMS
_EMPTY = 1e-200  # a tile of forbidden sizes weighs less


@inline
def _eliminate(source: np.ndarray, target: np.ndarray, steps: np.ndarray, m: int, mask: np.ndarray) -> None:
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
    store(record, m, load(record, 0) * load(mask, 0))
    row = L.JOINT + at(m, 0)
    store(work, row, load(work, row) + without)
    for term in range(1, m):
        store(work, row + term, load(work, row + term) + load(record, term) * load(mask, 0))


@routine
def _extend_moments(record: np.ndarray, steps: np.ndarray, m: int) -> None:
    row, mean = L.SECOND + at(m, 0), splat(0.0)
    for i in range(m):
        factor, entry = load(steps, i), L.SECOND + at(i, 0)
        mean = mean - factor * load(record, L.FIRST + i)
        value = splat(0.0) - factor * load(record, entry + i)
        for j in range(i):
            moment = load(record, entry + j)
            value = value - load(steps, j) * moment
            store(record, row + j, load(record, row + j) - factor * moment)
        store(record, row + i, value)
    corner = load(record, L.NOISE) * load(steps, m)
    for i in range(m):
        corner = corner - load(steps, i) * load(record, row + i)
    store(record, row + m, corner)
    store(record, L.FIRST + m, mean)


@inline
def _add(record: np.ndarray, other: np.ndarray, start: int, count: int) -> None:
    for index in range(start, start + count):
        store(record, index, load(record, index) + load(other, index))


@routine
def _offer(heap: Heap, key: float, trunk_model: np.ndarray, terms: np.ndarray, model: np.ndarray, bits: int) -> None:
    copy(trunk_model, model)
    index = 1
    while bits:
        if bits & 1:
            flip(model, terms[index])
        bits >>= 1
        index += 1
    push(heap, key, model)


@routine
def _harvest(
    cube: Cube, accumulators: Accumulators, model: np.ndarray, m: int, counter: int, scale: float, stream: np.uint64
) -> None:
    """Offer a listed tile's models to the top list, and its arrivals to the draws."""
    work, high_bits, lane_shift = cube.work, counter << L.TILE_TERMS, m - L.LANE_TERMS
    mass = 0.0
    for leaf in range(L.TILE):
        mass += total(load(work, L.WEIGHTS + leaf))
        store(work, L.RUNNING + leaf, splat(mass))
        if scale + largest(load(work, L.LOG_WEIGHTS + leaf)) / LOG2_E >= accumulators.top.threshold.key:
            for lane in range(8):
                key = scale + work[L.LOG_WEIGHTS + leaf, lane] / LOG2_E
                if key >= accumulators.top.threshold.key and key > L.FORBIDDEN / 2:
                    _offer(
                        accumulators.top, key, model, cube.terms, cube.candidate, lane << lane_shift | high_bits | leaf
                    )
    clock = 0.0
    while mass > _EMPTY:
        clock -= math.log1p(-unit(stream))
        key = scale + math.log(mass / clock)
        if not key > accumulators.draws.threshold.key:
            return
        stream = scramble(stream)
        point, leaf, lane = unit(stream) * mass, 0, 7
        while work[L.RUNNING + leaf, 0] < point:
            leaf += 1
        point += work[L.WEIGHTS + leaf, 7]
        while lane and point < work[L.RUNNING + leaf, 0]:
            lane -= 1
            point += work[L.WEIGHTS + leaf, lane]
        _offer(accumulators.draws, key, model, cube.terms, cube.candidate, lane << lane_shift | high_bits | leaf)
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
    """Sum a prepared cube, whose weights are in units of exp(scale). Returns which record holds the root."""
    work, matrices, records, source, slots = cube.work, cube.matrices, cube.records, cube.source, cube.slots
    middle, current = terms - L.LANE_TERMS, L.MAX_TERMS + 1
    for m in range(terms, middle, -1):
        _eliminate(matrices[current], matrices[m - 1], cube.steps[m], m, cube.masks[m - middle - 1])
        current = m - 1
    for m in range(middle + 1):
        source[m] = middle
    size, odds, stale = 0, 0.0, True
    threshold = log_bar = horizon = 0.0
    for counter in range(1 << (middle - L.TILE_TERMS)):
        matrix, record = matrices[source[L.TILE_TERMS]], records[slots[0]]
        run_tile(cube.summing, work, matrix, record, table, size, odds)
        if stale:
            log_bar = (accumulators.top.threshold.key - scale) * LOG2_E - 1e-6
            threshold, horizon = (
                math.exp(log_bar / LOG2_E),
                math.exp(scale - accumulators.draws.threshold.key) * (1 + 1e-6),
            )
        arrival = scramble(stream + U(counter))
        stale = largest(load(record, 0)) >= threshold and largest(load(work, L.PEAK)) >= log_bar
        if stale or unit(arrival) < total(load(record, 0)) * horizon:
            run_tile(cube.listing, work, matrix, record, table, size, odds)
            _harvest(cube, accumulators, model, terms, counter, scale, arrival)
            stale = True
        m = L.TILE_TERMS + 1
        while counter >> (m - L.TILE_TERMS - 1) & 1:
            without = records[slots[m]]
            _extend_masses(record, work, m, cube.masks[_ALL_LANES], load(without, 0))
            _add(record, without, 0, m)
            if accumulators.moments:
                _extend_moments(record, cube.steps[m], m)
                _add(record, without, L.NOISE, m + 1)
                _add(record, without, L.SECOND, at(m, 0))
            size, odds = size - 1, odds - log_odds[cube.terms[m]] * LOG2_E
            m += 1
        if m <= middle:
            slots[0], slots[m] = slots[m], slots[0]
            _eliminate(matrices[source[m]], matrices[m - 1], cube.steps[m], m, cube.masks[_ALL_LANES])
            for below in range(L.TILE_TERMS, m):
                source[below] = m - 1
            size, odds = size + 1, odds + log_odds[cube.terms[m]] * LOG2_E
    for m in range(middle + 1, terms + 1):
        mask = cube.masks[m - middle - 1]
        _extend_masses(records[slots[0]], work, m, mask, load(records[slots[0]], 0) * (splat(1.0) - load(mask, 0)))
        if accumulators.moments:
            _extend_moments(records[slots[0]], cube.steps[m], m)
    return slots[0]
