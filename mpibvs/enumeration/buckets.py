"""Every model of a subtree with factors or a size limit, breadth first: one size at a time, with models in the lanes.

The steps are those of `elimination`. The models of one size are ordered so that those made of terms above j come
first, C(m - j, size) of them, and only they need the rows of term j in their Schur complements. Adding term j to
all of them is one pass over adjacent lanes, whose results are adjacent too. A factor is several pivots in turn. No
forbidden size is touched: the largest models keep only their fit, and the next largest only a diagonal.

Each row of each size is a record of entries that lie `stride` apart. On the way down a pivot's row becomes its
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
    maximum,
    put,
    splat,
    total,
)
from mpibvs.compiled.scalars import float_of, signed
from mpibvs.enumeration import leaves as V
from mpibvs.enumeration.accumulation import Summary
from mpibvs.model.heap import flip
from mpibvs.model.problem import DEPENDENT, Space

MOST_MODELS = 2**13
LARGEST_ROOM = MOST_MODELS.bit_length() - 1
_ERROR, _MASS, _CROSS, _BODY = range(4)  # a record's entries; on the way back z and d z stand for e and the cross
_RECORD = np.dtype([(name, np.int64) for name in ("head", "stride", "body", "low")], align=True)


class Buckets(NamedTuple):
    ways: np.ndarray  # [terms, size] binomial coefficients, capped where no subtree could hold them
    records: Any  # [size, column] entry j of the row, from `low` on, is at body + j * stride
    starts: np.ndarray  # [size] the first place among the leaves
    first: np.ndarray  # [term] its first column


def new_buckets(space: Space) -> Buckets:
    n_terms, sizes = len(space.log_odds), LARGEST_ROOM + 2
    ways = np.zeros((n_terms + 1, sizes), np.int64)
    ways[:, 0] = 1
    for size in range(1, sizes):
        ways[1:, size] = np.minimum(np.cumsum(ways[:-1, size - 1]), 2**40)
    records = np.zeros((sizes, len(space.vectors)), _RECORD)
    return Buckets(ways, records, np.zeros(sizes, np.int64), np.zeros(n_terms + 2, np.int64))


@routine
def lay_out(space: Space, buckets: Buckets, part: Summary) -> int:
    """Returns the number of models, or 0 if they do not fit."""
    m, room, first, starts, end = part.used.terms, part.used.room, buckets.first, buckets.starts, V.END
    for size in range(room + 1):
        if size > LARGEST_ROOM or starts[size] + buckets.ways[m, size] > MOST_MODELS:
            return 0
        starts[size + 1] = starts[size] + buckets.ways[m, size]
    first[1] = 1
    for term in range(1, m + 1):
        first[term + 1] = first[term] + space.first[part.terms[term] + 1] - space.first[part.terms[term]]
    for size in range(room):
        for term in range(1, m - size + 1):
            stride, low = (buckets.ways[m - term, size] + 14) & -8, first[term] if size == room - 1 else 1
            for column in range(first[term], first[term + 1]):
                record = buckets.records[size, column]
                record.head, record.stride, record.body, record.low = end, stride, end + (_BODY - low) * stride, low
                end += (_BODY + column + 1 - low) * stride
    return starts[room + 1] if end <= V.STORAGE else 0


@inline
def _eliminate(cells: np.ndarray, buckets: Buckets, size: int, term: int, column: int, count: int, shift: int) -> None:
    """One pivot in the first `count` models of this size, whose children begin `shift` into the next."""
    parents, children, own = buckets.records[size], buckets.records[size + 1], buckets.first[term]
    head, step, body, low = parents[column].head, parents[column].stride, parents[column].body, parents[column].low
    fresh = column + 1 == buckets.first[term + 1]
    child = buckets.starts[size + 1] + shift
    leaf = buckets.starts[size] if fresh else child
    for lane in range(0, count, 8):
        pivot, error = get(cells, body + column * step + lane), get(cells, head + lane)
        least = maximum(error * error * splat(V.SMALLEST_PIVOT), splat(100 * DEPENDENT))
        inverse = if_above(pivot, least, splat(1.0) / pivot, splat(0.0))
        cross = get(cells, head + _CROSS * step + lane)
        for row in range(column - 1, low - 1, -1):
            target, at = (parents[row], lane) if row >= own else (children[row], lane + shift)
            source, start = (parents[row], lane) if fresh else (target, at)
            factor, across, down = get(cells, body + row * step + lane) * inverse, source.stride, target.stride
            old, new = source.head + start, target.head + at
            put(cells, new, get(cells, old) + absolute(factor) * error)
            put(cells, new + _CROSS * down, get(cells, old + _CROSS * across) - factor * cross)
            old, new = source.body + start, target.body + at
            for j in range(target.low, row + 1):
                put(cells, new + j * down, get(cells, old + j * across) - factor * get(cells, body + j * step + lane))
            put(cells, body + row * step + lane, factor)
        factor = cross * inverse
        put(cells, head + _CROSS * step + lane, factor)
        put(cells, body + column * step + lane, inverse)
        put(cells, V.FIT + child + lane, get(cells, V.FIT + leaf + lane) - factor * cross)
        error = get(cells, V.ERROR + leaf + lane) + absolute(factor) * error
        put(cells, V.ERROR + child + lane, if_above(pivot, least, error, splat(V.UNSAFE)))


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
    included = 0.0
    for added in range(room):
        weight = space.size_weights[size + added + 1]
        step, included = (weight - included, weight) if weight > -math.inf else (0.0, included)
        if not added and space.size_weights[size] > -math.inf:
            cells[V.PRIOR] = space.size_weights[size] * V.LOG2_E
            step -= space.size_weights[size]
        for term in range(m - added, 0, -1):
            count, shift = buckets.ways[m - term, added], buckets.ways[m - term, added + 1]
            for column in range(first[term + 1] - 1, first[term] - 1, -1):
                _eliminate(cells, buckets, added, term, column, count, shift)
            odds = splat((space.log_odds[part.terms[term]] + step) * V.LOG2_E)
            width, tag = splat(float(first[term + 1] - first[term])), splat(float_of(signed(tags[part.terms[term]])))
            for old in range(starts[added], starts[added] + count, 8):
                new = old - starts[added] + starts[added + 1] + shift
                put(cells, V.PRIOR + new, get(cells, V.PRIOR + old) + odds)
                put(cells, V.COLUMNS + new, get(cells, V.COLUMNS + old) + width)
                put(cells, V.TAG + new, add_integers(get(cells, V.TAG + old), tag))
    for added in range(room):
        for place in range(starts[added], starts[added + 1] if space.size_weights[size + added] == -math.inf else 0):
            cells[V.COLUMNS + place] = V.ABSENT


@routine
def decode(buckets: Buckets, part: Summary, place: int, model: np.ndarray) -> int:
    """Flip the terms of the model at this place. Returns the one that was added last."""
    size, above, last = 0, part.used.terms - 1, 0
    while buckets.starts[size + 1] <= place:
        size += 1
    place -= buckets.starts[size]
    for left in range(size, 0, -1):
        while buckets.ways[above, left] > place:
            above -= 1
        place -= buckets.ways[above, left]
        flip(model, part.terms[part.used.terms - above])
        last = last or part.used.terms - above
    return last


@inline
def _extend(cells: np.ndarray, buckets: Buckets, size: int, term: int, column: int, count: int, shift: int) -> None:
    """A pivot's coefficient is f[0] - f.z plus noise. Its moments are built among the spent tags, then replace f."""
    parents, children, own = buckets.records[size], buckets.records[size + 1], buckets.first[term]
    head, step, body, low = parents[column].head, parents[column].stride, parents[column].body, parents[column].low
    for lane in range(0, count, 8):
        leaf, slope = buckets.starts[size + 1] + shift + lane, get(cells, head + _CROSS * step + lane)
        loss = get(cells, V.LOSS + leaf)
        mean = slope * (get(cells, V.MASS + leaf) - loss)
        with_loss = slope * (loss - get(cells, V.SQUARED_LOSS + leaf))
        for row in range(low, column):
            source, at = (parents[row], lane) if row >= own else (children[row], lane + shift)
            factor, down, old = get(cells, body + row * step + lane), source.stride, source.body + at
            first, cross = get(cells, source.head + at), get(cells, source.head + _CROSS * down + at)
            mean, with_loss = mean - factor * first, with_loss - factor * cross
            value = slope * (first - cross) - factor * get(cells, old + row * down)
            for j in range(source.low, row):
                moment = get(cells, old + j * down)
                value = value - get(cells, body + j * step + lane) * moment
                put(cells, V.TAG + 8 * (j - low), get(cells, V.TAG + 8 * (j - low)) - factor * moment)
            put(cells, V.TAG + 8 * (row - low), value)
        corner = slope * (mean - with_loss) + get(cells, V.NOISE + leaf) * get(cells, body + column * step + lane)
        for row in range(low, column):
            value = get(cells, V.TAG + 8 * (row - low))
            corner = corner - get(cells, body + row * step + lane) * value
            put(cells, body + row * step + lane, value)
        put(cells, body + column * step + lane, corner)
        put(cells, head + lane, mean)
        put(cells, head + _CROSS * step + lane, with_loss)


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
def _fold_moments(cells: np.ndarray, buckets: Buckets, size: int, term: int, count: int, shift: int) -> None:
    for column in range(buckets.first[term], buckets.first[term + 1]):
        _extend(cells, buckets, size, term, column, count, shift)
    for row in range(buckets.records[size, buckets.first[term]].low, buckets.first[term]):
        parent, child = buckets.records[size, row], buckets.records[size + 1, row]
        for entry in (_ERROR, _CROSS):
            _fold(cells, parent.head + entry * parent.stride, child.head + entry * child.stride + shift, count)
        for j in range(child.low, row + 1):
            _fold(cells, parent.body + j * parent.stride, child.body + j * child.stride + shift, count)
    for row in (V.LOSS, V.SQUARED_LOSS, V.NOISE):
        _fold(cells, row + buckets.starts[size], row + buckets.starts[size + 1] + shift, count)


@routine
def ascend(buckets: Buckets, cells: np.ndarray, part: Summary, moments: bool) -> None:
    """Sum the weighed models into the summary."""
    m, room, first, starts, records = part.used.terms, part.used.room, buckets.first, buckets.starts, buckets.records
    for size in range(room + 1):
        mass = splat(0.0)
        for place in range(starts[size], starts[size + 1], 8):
            mass = mass + first_lanes(starts[size + 1] - place, get(cells, V.MASS + place), splat(0.0))
        part.dimension[size] = total(mass)
    for term in range(1, m + 1):
        for other in range(1, term if room > 1 else 0):
            part.joint[term, other] = 0.0
    for size in range(room - 1, -1, -1):
        for term in range(1, m - size + 1):
            count, shift = buckets.ways[m - term, size], buckets.ways[m - term, size + 1]
            if moments:
                _fold_moments(cells, buckets, size, term, count, shift)
            own, weights = records[size, first[term]], V.MASS + starts[size + 1] + shift
            for lane in range(0, count, 8):
                put(cells, own.head + _MASS * own.stride + lane, get(cells, weights + lane))
            _fold(cells, V.MASS + starts[size], weights, count)
            for other in range(1, term if size + 1 < room else 0):
                parent, child = records[size, first[other]], records[size + 1, first[other]]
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
