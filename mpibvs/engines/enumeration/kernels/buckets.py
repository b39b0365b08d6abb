"""Every model of a subtree with factors or a size limit, breadth first, with the models in the lanes.

The steps are those of `elimination`. Models are kept in layers, and ordered so that those made of terms above j come
first: only they need the rows of term j in their Schur complements. Adding term j to all of them is one pass over
adjacent lanes, whose results are adjacent too. A factor is several pivots in turn. Where most sizes are allowed there
is one layer, which doubles with each term. Otherwise each size is a layer, so that no forbidden size is touched: the
largest models keep only their fit, and the next largest only a diagonal.

Each row of each layer is a record of entries that lie `stride` apart. On the way down a pivot's row becomes its
factors f, and on the way back its moments. Each row also carries its e, which grows by |f| times the pivot's.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import (
    absolute,
    add_integers,
    add_to,
    first_lanes,
    get,
    if_above,
    inner,
    load,
    maximum,
    put,
    registers,
    splat,
    store,
    total,
)
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import count_ones, float_of, signed
from mpibvs.engines.enumeration.accumulation import Summary
from mpibvs.engines.enumeration.kernels import leaves as V
from mpibvs.model.heap import flip
from mpibvs.model.problem import DEPENDENT, Space

MOST_MODELS = V.MOST
LARGEST_ROOM = MOST_MODELS.bit_length() - 1
_ERROR, _MASS, _CROSS, _BODY = range(4)  # a record's entries; on the way back z and d z stand for e and the cross
_SCRATCH = V.COLUMNS  # up to END: these rows are spent by the time of the way back
_RECORD = np.dtype([(name, np.int64) for name in ("head", "stride", "body", "low")], align=True)


class Buckets(NamedTuple):
    ways: np.ndarray  # [terms, size] binomial coefficients, capped where no subtree could hold them
    records: Any  # [layer, column] entry j of the row, from `low` on, is at body + j * stride
    starts: np.ndarray  # [layer] the first place among the leaves
    first: np.ndarray  # [term] its first column
    layers: Fields  # how many have children, and the step from a layer to its children's: 0 or 1
    by_size: np.ndarray  # scratch: [quantity, size of a register's first model, lane]


def new_buckets(space: Space) -> Buckets:
    n_terms, sizes = len(space.log_odds), LARGEST_ROOM + 2
    ways = np.zeros((n_terms + 1, sizes), np.int64)
    ways[:, 0] = 1
    for size in range(1, sizes):
        ways[1:, size] = np.minimum(np.cumsum(ways[:-1, size - 1]), 2**40)
    places = np.zeros(sizes, np.int64), np.zeros(n_terms + 2, np.int64)
    records = np.zeros((sizes, len(space.vectors)), _RECORD)
    return Buckets(ways, records, *places, integers(count=0, step=0), registers(2, sizes))


@inline
def _span(buckets: Buckets, above: int, layer: int) -> tuple[int, int]:
    """How many of a layer's models are made of the terms above one, and how far into theirs the children begin."""
    if buckets.layers.step:
        return buckets.ways[above, layer], buckets.ways[above, layer + 1]
    return 1 << above, 1 << above


@routine
def lay_out(space: Space, buckets: Buckets, part: Summary) -> int:
    """Returns the number of places among the leaves, or 0 if the subtree does not fit."""
    m, room, first, starts, end = part.used.terms, part.used.room, buckets.first, buckets.starts, V.END
    layered = m > LARGEST_ROOM or 2 * room <= m
    buckets.layers.count, buckets.layers.step = room if layered else 1, layered
    for size in range(room + 1 if layered else 0):
        if size > LARGEST_ROOM or starts[size] + buckets.ways[m, size] > MOST_MODELS:
            return 0
        starts[size + 1] = starts[size] + buckets.ways[m, size]
    first[1] = 1
    for term in range(1, m + 1):
        first[term + 1] = first[term] + space.first[part.terms[term] + 1] - space.first[part.terms[term]]
    for layer in range(buckets.layers.count):
        for term in range(1, m - layer + 1):
            stride, low = (_span(buckets, m - term, layer)[0] + 14) & -8, first[term] if layer == room - 1 else 1
            for column in range(first[term], first[term + 1]):
                record = buckets.records[layer, column]
                record.head, record.stride, record.body, record.low = end, stride, end + (_BODY - low) * stride, low
                end += (_BODY + column + 1 - low) * stride
                if end > V.STORAGE or (column + 1 - low) * stride > V.END - _SCRATCH:
                    return 0
    return starts[room + 1] if layered else 1 << m


@inline
def _eliminate(cells: np.ndarray, buckets: Buckets, layer: int, term: int, column: int, count: int, shift: int) -> None:
    """One pivot in the first `count` models of a layer, whose children begin `shift` into theirs."""
    parents, children, own = buckets.records[layer], buckets.records[layer + buckets.layers.step], buckets.first[term]
    head, step, body, low = parents[column].head, parents[column].stride, parents[column].body, parents[column].low
    fresh = column + 1 == buckets.first[term + 1]
    child = buckets.starts[layer + buckets.layers.step] + shift
    leaf = buckets.starts[layer] if fresh else child
    inverses, crosses = body + column * step, head + _CROSS * step
    for lane in range(0, count, 8):
        pivot, error, cross = get(cells, inverses + lane), get(cells, head + lane), get(cells, crosses + lane)
        least = maximum(error * error * splat(V.SMALLEST_PIVOT), splat(100 * DEPENDENT))
        inverse = if_above(pivot, least, splat(1.0) / pivot, splat(0.0))
        put(cells, inverses + lane, inverse)
        put(cells, V.FIT + child + lane, get(cells, V.FIT + leaf + lane) - cross * inverse * cross)
        error = get(cells, V.ERROR + leaf + lane) + absolute(cross * inverse) * error
        put(cells, V.ERROR + child + lane, if_above(pivot, least, error, splat(V.UNSAFE)))
    for row in range(column - 1, low - 1, -1):
        target, at = (parents[row], 0) if row >= own else (children[row], shift)
        source, start = (parents[row], 0) if fresh else (target, at)
        across, down, first = source.stride, target.stride, target.low
        old, new, old_body, new_body = source.head + start, target.head + at, source.body + start, target.body + at
        for lane in range(0, count, 8):
            factor = get(cells, body + row * step + lane) * get(cells, inverses + lane)
            put(cells, new + lane, get(cells, old + lane) + absolute(factor) * get(cells, head + lane))
            cross = get(cells, old + _CROSS * across + lane) - factor * get(cells, crosses + lane)
            put(cells, new + _CROSS * down + lane, cross)
            for j in range(first, row + 1):
                entry = get(cells, old_body + j * across + lane) - factor * get(cells, body + j * step + lane)
                put(cells, new_body + j * down + lane, entry)
            put(cells, body + row * step + lane, factor)


@inline
def _add_size_weights(space: Space, buckets: Buckets, cells: np.ndarray, size: int, m: int, room: int) -> None:
    """A forbidden size gets too many columns."""
    step, by_size, zero = buckets.layers.step, buckets.by_size, splat(0.0)
    for added in range(room + 1 if step else m + 1):
        for lane in range(8):
            extra = added + (0 if step else count_ones(lane))
            weight = space.size_weights[size + extra] * V.LOG2_E if extra <= room else -math.inf
            by_size[0, added, lane], by_size[1, added, lane] = (weight, 0.0) if weight > -math.inf else (0.0, V.ABSENT)
    for layer in range(room + 1 if step else 1):
        stop = buckets.starts[layer + 1] if step else 1 << m
        for place in range(buckets.starts[layer], stop, 8):
            added = layer if step else count_ones(place)
            add_to(cells, V.PRIOR + place, first_lanes(stop - place, load(by_size[0], added), zero))
            add_to(cells, V.COLUMNS + place, first_lanes(stop - place, load(by_size[1], added), zero))


@inline
def _sum_sizes(buckets: Buckets, cells: np.ndarray, dimension: np.ndarray, m: int, room: int) -> None:
    step, by_size, zero = buckets.layers.step, buckets.by_size[0], splat(0.0)
    for added in range(room + 1):
        dimension[added] = 0.0
        store(by_size, added, zero)
    for layer in range(room + 1 if step else 1):
        stop = buckets.starts[layer + 1] if step else 1 << m
        for place in range(buckets.starts[layer], stop, 8):
            added = layer if step else count_ones(place)
            add_to(by_size, 8 * added, first_lanes(stop - place, get(cells, V.MASS + place), zero))
    for added in range(room + 1):
        for lane in range(8):
            dimension[added + (0 if step else count_ones(lane))] += by_size[added, lane]


@routine
def descend(
    space: Space, buckets: Buckets, cells: np.ndarray, part: Summary, residuals: np.ndarray, tags: np.ndarray, size: int
) -> None:
    """Fit every model. `size` is the trunk's, whose columns and tag are in the first place of the leaves."""
    m, room, first, starts = part.used.terms, part.used.room, buckets.first, buckets.starts
    cells[V.FIT] = inner(residuals[0], residuals[0])
    cells[V.ERROR], cells[V.PRIOR] = math.sqrt(cells[V.FIT]), 0.0
    for row in range(1, first[m + 1]):
        record = buckets.records[0, row]
        for j in range(record.low, row + 1):
            put(cells, record.body + j * record.stride, splat(inner(residuals[row], residuals[j])))
        put(cells, record.head, splat(math.sqrt(cells[record.body + row * record.stride])))
        put(cells, record.head + _CROSS * record.stride, splat(inner(residuals[row], residuals[0])))
    for layer in range(buckets.layers.count):
        for term in range(m - layer, 0, -1):
            count, shift = _span(buckets, m - term, layer)
            for column in range(first[term + 1] - 1, first[term] - 1, -1):
                _eliminate(cells, buckets, layer, term, column, count, shift)
            odds, width = (
                splat(space.log_odds[part.terms[term]] * V.LOG2_E),
                splat(float(first[term + 1] - first[term])),
            )
            tag, apart = (
                splat(float_of(signed(tags[part.terms[term]]))),
                starts[layer + buckets.layers.step] + shift - starts[layer],
            )
            for old in range(starts[layer], starts[layer] + count, 8):
                put(cells, V.PRIOR + old + apart, get(cells, V.PRIOR + old) + odds)
                put(cells, V.COLUMNS + old + apart, get(cells, V.COLUMNS + old) + width)
                put(cells, V.TAG + old + apart, add_integers(get(cells, V.TAG + old), tag))
    _add_size_weights(space, buckets, cells, size, m, room)


@routine
def decode(buckets: Buckets, part: Summary, place: int, model: np.ndarray) -> int:
    """Flip the terms of the model at this place. Returns the one that was added last."""
    m, size, last = part.used.terms, 0, 0
    while buckets.layers.step and buckets.starts[size + 1] <= place:
        size += 1
    place -= buckets.starts[size]
    for above in range(m - 1, -1, -1):
        passed = buckets.ways[above, size] if buckets.layers.step else 1 << above
        if passed <= place and (size or not buckets.layers.step):
            flip(model, part.terms[m - above])
            place, size, last = place - passed, size - 1, last or m - above
    return last


@inline
def _extend(cells: np.ndarray, buckets: Buckets, layer: int, term: int, column: int, count: int, shift: int) -> None:
    """A pivot's coefficient is f[0] - f.z plus noise, and its moments replace f. The term's last pivot also adds the
    children's moments to their parents'.
    """
    parents, children, own = buckets.records[layer], buckets.records[layer + buckets.layers.step], buckets.first[term]
    head, step, body, low = parents[column].head, parents[column].stride, parents[column].body, parents[column].low
    inverses, crosses, slopes = body + column * step, head + _CROSS * step, _SCRATCH + (column - low) * step
    leaf, built, zero = buckets.starts[layer + buckets.layers.step] + shift, _SCRATCH - low * step, splat(0.0)
    for lane in range(0, count, 8):
        slope, loss = get(cells, crosses + lane) * get(cells, inverses + lane), get(cells, V.LOSS + leaf + lane)
        put(cells, slopes + lane, slope)
        put(cells, head + lane, slope * (get(cells, V.MASS + leaf + lane) - loss))
        put(cells, crosses + lane, slope * (loss - get(cells, V.SQUARED_LOSS + leaf + lane)))
    for row in range(low, column):
        source, at = (parents[row], 0) if row >= own else (children[row], shift)
        across, down, start, old, old_body = (
            source.stride,
            parents[row].stride,
            source.low,
            source.head + at,
            source.body + at,
        )
        new, new_body, folding = (
            parents[row].head,
            parents[row].body,
            row < own and column + 1 == buckets.first[term + 1],
        )
        for lane in range(0, count, 8):
            factor, first = get(cells, body + row * step + lane), get(cells, old + lane)
            cross, corner = get(cells, old + _CROSS * across + lane), get(cells, old_body + row * across + lane)
            put(cells, head + lane, get(cells, head + lane) - factor * first)
            put(cells, crosses + lane, get(cells, crosses + lane) - factor * cross)
            value = get(cells, slopes + lane) * (first - cross) - factor * corner
            if folding:
                add_to(cells, new + lane, first_lanes(count - lane, first, zero))
                add_to(cells, new + _CROSS * down + lane, first_lanes(count - lane, cross, zero))
                add_to(cells, new_body + row * down + lane, first_lanes(count - lane, corner, zero))
            for j in range(start, row):
                moment = get(cells, old_body + j * across + lane)
                value = value - get(cells, body + j * step + lane) * moment
                put(cells, built + j * step + lane, get(cells, built + j * step + lane) - factor * moment)
                if folding:
                    add_to(cells, new_body + j * down + lane, first_lanes(count - lane, moment, zero))
            put(cells, built + row * step + lane, value)
    for lane in range(0, count, 8):
        corner = get(cells, slopes + lane) * (get(cells, head + lane) - get(cells, crosses + lane))
        corner = corner + get(cells, V.NOISE + leaf + lane) * get(cells, inverses + lane)
        for row in range(low, column):
            value = get(cells, built + row * step + lane)
            corner = corner - get(cells, body + row * step + lane) * value
            put(cells, body + row * step + lane, value)
        put(cells, inverses + lane, corner)


@inline
def _fold(cells: np.ndarray, target: int, source: int, count: int) -> Any:
    """Add a stretch of children to their parents. Returns the children's sum, by lane."""
    whole, zero = (count - 1) & -8, splat(0.0)
    mass = first_lanes(count - whole, get(cells, source + whole), zero)
    add_to(cells, target + whole, mass)
    for lane in range(0, whole, 8):
        value = get(cells, source + lane)
        add_to(cells, target + lane, value)
        mass = mass + value
    return mass


@inline
def _mass(cells: np.ndarray, start: int, stop: int) -> float:
    mass = zero = splat(0.0)
    for place in range(V.MASS + start, V.MASS + stop - 7, 8):
        mass = mass + get(cells, place)
    rest = (stop - start) & 7
    return total(mass + first_lanes(rest, get(cells, V.MASS + stop - rest), zero))


@routine
def ascend(buckets: Buckets, cells: np.ndarray, part: Summary, moments: bool) -> None:
    """Sum the weighed models into the summary."""
    m, room, first, starts, records = part.used.terms, part.used.room, buckets.first, buckets.starts, buckets.records
    _sum_sizes(buckets, cells, part.dimension, m, room)
    largest, passed = 0.0, starts[room]  # a model without a term is one of terms above it, with any of those below
    for term in range(m, 0, -1):
        if buckets.layers.step:
            largest += _mass(cells, passed, starts[room] + buckets.ways[m - term, room])
            passed = starts[room] + buckets.ways[m - term, room]
        part.exclusion[term] = largest
        for other in range(1, term if room > 1 else 0):
            part.joint[term, other] = 0.0
    for layer in range(buckets.layers.count - 1, -1, -1):
        below = layer + buckets.layers.step
        for term in range(1, m - layer + 1):
            count, shift = _span(buckets, m - term, layer)
            if moments:
                for column in range(first[term], first[term + 1]):
                    _extend(cells, buckets, layer, term, column, count, shift)
                for row in (V.LOSS, V.SQUARED_LOSS, V.NOISE):
                    _fold(cells, row + starts[layer], row + starts[below] + shift, count)
            own, weights = records[layer, first[term]], V.MASS + starts[below] + shift
            for lane in range(0, count, 8):
                put(cells, own.head + _MASS * own.stride + lane, get(cells, weights + lane))
            part.exclusion[term] += _mass(cells, starts[layer], starts[layer] + count)
            _fold(cells, V.MASS + starts[layer], weights, count)
            for other in range(1, term if below < room else 0):
                parent, child = records[layer, first[other]], records[below, first[other]]
                source = child.head + _MASS * child.stride + shift
                part.joint[term, other] += total(_fold(cells, parent.head + _MASS * parent.stride, source, count))
    part.inclusion[0] = cells[V.MASS]
    for term in range(1, m + 1):
        part.inclusion[term] = cells[records[0, first[term]].head + _MASS * records[0, first[term]].stride]
    if moments:
        part.first[0], part.with_loss[0], part.variances.shrunk = cells[V.LOSS], cells[V.SQUARED_LOSS], cells[V.NOISE]
        for row in range(1, first[m + 1]):
            record = records[0, row]
            part.first[row], part.with_loss[row] = cells[record.head], cells[record.head + _CROSS * record.stride]
            for j in range(record.low, row + 1):
                part.second[row, j] = cells[record.body + j * record.stride]
