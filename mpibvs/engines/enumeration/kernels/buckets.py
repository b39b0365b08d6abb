"""The kernel for a subtree with factors or a size limit: every model, breadth first, with the models in the lanes.

`subtrees.take_buckets` calls `lay_out`, then `descend` to fit the models. `leaves` weighs them, and `ascend` sums them
into the subtree's `Summary`. The free terms are numbered 1 to m, and term m is decided first.

The method is Gaussian elimination on the cross-products a, as in `elimination`. Adding column c to a model gives

    f[i] = a[c,i] / a[c,c]        a'[i,j] = a[i,j] - f[i] a[c,j]

and lowers its fit t, the RSS ratio, by a[c,y]^2 / a[c,c], where y is the response. A factor is several such pivots in
turn. On the way back, the moments of z = (d, coefficients), with d = 1 / (1 + g), grow by one row for each pivot.

Models are kept in layers, and ordered so that those made of terms above j come first. That stretch is term j's bucket:
only its models need the rows of term j in their Schur complements. Adding term j to all of them is one pass over
adjacent lanes, whose results (their children) are adjacent too. Where most sizes are allowed there is one layer, which
doubles with each term. Otherwise each size is a layer, so that no forbidden size is touched: the largest models keep
only their fit, and the next largest only a diagonal.

All of it lives in one flat array, `cells`. It begins with the rows that `leaves` defines, each with a place for every
model. After them, each matrix row of each layer is a record, whose entries lie `stride` apart with the models side by
side. On the way down a pivot's row becomes its factors f, and on the way back its moments. Each row also carries a
bound e on its rounding (see `leaves`), which grows by |f| times the pivot's.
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
from mpibvs.engines.enumeration.kernels.layout import last_register, round_up
from mpibvs.engines.enumeration.kernels.leaves import (
    ABSENT,
    COLUMNS,
    END,
    ERROR,
    FIT,
    LOG2_E,
    LOSS,
    MASS,
    MOST_LEAVES,
    NOISE,
    PRIOR,
    SMALLEST_PIVOT,
    SQUARED_LOSS,
    STORAGE,
    TAG,
    UNSAFE,
)
from mpibvs.engines.enumeration.trunk import NEARLY_COLLINEAR
from mpibvs.model.bit_operations import flip
from mpibvs.model.problem import Space

MOST_MODELS = MOST_LEAVES
LARGEST_ROOM = MOST_MODELS.bit_length() - 1
_MOST_WAYS = 2**40  # caps a binomial coefficient far above MOST_MODELS, and far below overflow

# The entries of a record.
_ERROR = 0  # its e; on the way back, the weighted coefficient
_MASS = 1  # on the way back, the weight of the models that have the row's term
_CROSS = 2  # its cross-product with the response; on the way back, d times the weighted coefficient
_BODY = 3  # the first of its cross-products with the columns; on the way back, second moments

_SCRATCH = COLUMNS  # up to END: these rows are spent by the time of the way back
_RECORD = np.dtype([(name, np.int64) for name in ("head", "stride", "body", "low")], align=True)


class Buckets(NamedTuple):
    ways: np.ndarray  # [terms, size] binomial coefficients, capped where no subtree could hold them
    # [layer, column] where its row is in `cells`. Entry i of the record is at head + i * stride, and the cross-product
    # with column j, from `low` on, is at body + j * stride.
    records: Any
    starts: np.ndarray  # [layer] the first place among the leaves
    first: np.ndarray  # [term] its first column
    layers: Fields  # how many have children, and the step from a layer to its children's: 0 or 1
    by_size: np.ndarray  # scratch: [quantity, size of a register's first model, lane]


def new_buckets(space: Space) -> Buckets:
    n_terms = len(space.log_odds)
    sizes = LARGEST_ROOM + 2
    ways = np.zeros((n_terms + 1, sizes), np.int64)
    ways[:, 0] = 1
    for size in range(1, sizes):
        ways[1:, size] = np.minimum(np.cumsum(ways[:-1, size - 1]), _MOST_WAYS)
    records = np.zeros((sizes, len(space.vectors)), _RECORD)
    starts = np.zeros(sizes, np.int64)
    first = np.zeros(n_terms + 2, np.int64)
    return Buckets(ways, records, starts, first, integers(count=0, step=0), registers(2, sizes))


@inline
def _span(buckets: Buckets, above: int, layer: int) -> tuple[int, int]:
    """How many of a layer's models are made of the terms above one, and how far into theirs the children begin."""
    if buckets.layers.step:
        return buckets.ways[above, layer], buckets.ways[above, layer + 1]
    return 1 << above, 1 << above


@routine
def lay_out(space: Space, buckets: Buckets, summary: Summary) -> int:
    """Give each layer and record its place in `cells`.

    Returns the number of models, or 0 if the subtree does not fit.
    """
    m = summary.used.terms
    room = summary.used.room
    first = buckets.first
    starts = buckets.starts
    end = END
    layered = m > LARGEST_ROOM or 2 * room <= m
    buckets.layers.count = room if layered else 1
    buckets.layers.step = layered
    if layered:
        for size in range(room + 1):
            if size > LARGEST_ROOM or starts[size] + buckets.ways[m, size] > MOST_MODELS:
                return 0
            starts[size + 1] = starts[size] + buckets.ways[m, size]
    first[1] = 1
    for term in range(1, m + 1):
        first[term + 1] = first[term] + space.first[summary.terms[term] + 1] - space.first[summary.terms[term]]
    for layer in range(buckets.layers.count):
        for term in range(1, m - layer + 1):
            count = _span(buckets, m - term, layer)[0]
            stride = round_up(count + 7)  # a register that is written at the last model overhangs by seven
            low = first[term] if layer == room - 1 else 1  # the last term of a model needs only its own block
            for column in range(first[term], first[term + 1]):
                record = buckets.records[layer, column]
                record.head = end
                record.stride = stride
                record.body = end + (_BODY - low) * stride
                record.low = low
                end += (_BODY + column + 1 - low) * stride
                if end > STORAGE or (column + 1 - low) * stride > END - _SCRATCH:
                    return 0
    return starts[room + 1] if layered else 1 << m


@inline
def _eliminate(cells: np.ndarray, buckets: Buckets, layer: int, term: int, column: int, count: int, shift: int) -> None:
    """Add one column to the first `count` models of a layer. Their children begin `shift` places into theirs.

    A model whose pivot is too small is marked as unsafe, for Gram-Schmidt to take.
    """
    parents = buckets.records[layer]
    children = buckets.records[layer + buckets.layers.step]
    own = buckets.first[term]
    head = parents[column].head
    step = parents[column].stride
    body = parents[column].body
    low = parents[column].low
    # A term's first pivot reads the parents. Any further ones, of a factor, update the children in place.
    fresh = column + 1 == buckets.first[term + 1]
    child = buckets.starts[layer + buckets.layers.step] + shift
    leaf = buckets.starts[layer] if fresh else child
    inverses = body + column * step
    crosses = head + _CROSS * step
    for lane in range(0, count, 8):
        pivot = get(cells, inverses + lane)
        error = get(cells, head + lane)
        cross = get(cells, crosses + lane)
        least = maximum(error * error * splat(SMALLEST_PIVOT), splat(NEARLY_COLLINEAR))
        inverse = if_above(pivot, least, splat(1.0) / pivot, splat(0.0))
        put(cells, inverses + lane, inverse)
        put(cells, FIT + child + lane, get(cells, FIT + leaf + lane) - cross * inverse * cross)
        error = get(cells, ERROR + leaf + lane) + absolute(cross * inverse) * error
        put(cells, ERROR + child + lane, if_above(pivot, least, error, splat(UNSAFE)))
    for row in range(column - 1, low - 1, -1):
        # The rows of the term's other columns stay with the parents, since no child needs them.
        target, at = (parents[row], 0) if row >= own else (children[row], shift)
        source, start = (parents[row], 0) if fresh else (target, at)
        across = source.stride
        down = target.stride
        first = target.low
        old = source.head + start
        new = target.head + at
        old_body = source.body + start
        new_body = target.body + at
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
    """Add the prior on size to each model's log2 prior. A model of a forbidden size is marked ABSENT.

    In a single layer, a model's place is the bit set of its terms, so its size is the number of ones in that.
    """
    step = buckets.layers.step
    by_size = buckets.by_size
    zero = splat(0.0)
    for added in range(room + 1 if step else m + 1):
        for lane in range(8):
            extra = added + (0 if step else count_ones(lane))
            weight = space.size_weights[size + extra] * LOG2_E if extra <= room else -math.inf
            allowed = weight > -math.inf
            by_size[0, added, lane] = weight if allowed else 0.0
            by_size[1, added, lane] = 0.0 if allowed else ABSENT
    for layer in range(room + 1 if step else 1):
        stop = buckets.starts[layer + 1] if step else 1 << m
        for place in range(buckets.starts[layer], stop, 8):
            added = layer if step else count_ones(place)
            add_to(cells, PRIOR + place, first_lanes(stop - place, load(by_size[0], added), zero))
            add_to(cells, COLUMNS + place, first_lanes(stop - place, load(by_size[1], added), zero))


@inline
def _sum_sizes(buckets: Buckets, cells: np.ndarray, dimension: np.ndarray, m: int, room: int) -> None:
    """Fill `dimension`, [number of free terms included], with the models' weights."""
    step = buckets.layers.step
    by_size = buckets.by_size[0]
    zero = splat(0.0)
    for added in range(room + 1):
        dimension[added] = 0.0
        store(by_size, added, zero)
    for layer in range(room + 1 if step else 1):
        stop = buckets.starts[layer + 1] if step else 1 << m
        for place in range(buckets.starts[layer], stop, 8):
            added = layer if step else count_ones(place)
            add_to(by_size, 8 * added, first_lanes(stop - place, get(cells, MASS + place), zero))
    for added in range(room + 1):
        for lane in range(8):
            dimension[added + (0 if step else count_ones(lane))] += by_size[added, lane]


@routine
def descend(
    space: Space,
    buckets: Buckets,
    cells: np.ndarray,
    summary: Summary,
    residuals: np.ndarray,
    tags: np.ndarray,
    size: int,
) -> None:
    """Fit every model, filling the rows FIT, ERROR, PRIOR, COLUMNS and TAG of `cells`.

    `size` is the number of fixed terms, whose own columns and tag are already at place 0. `residuals` is [response or
    free column, row], with those terms projected out, and `tags` is [term].
    """
    m = summary.used.terms
    room = summary.used.room
    first = buckets.first
    starts = buckets.starts
    cells[FIT] = inner(residuals[0], residuals[0])
    cells[ERROR] = math.sqrt(cells[FIT])
    cells[PRIOR] = 0.0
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
            odds = splat(space.log_odds[summary.terms[term]] * LOG2_E)
            width = splat(float(first[term + 1] - first[term]))
            tag = splat(float_of(signed(tags[summary.terms[term]])))
            apart = starts[layer + buckets.layers.step] + shift - starts[layer]  # from a parent to its child
            for old in range(starts[layer], starts[layer] + count, 8):
                put(cells, PRIOR + old + apart, get(cells, PRIOR + old) + odds)
                put(cells, COLUMNS + old + apart, get(cells, COLUMNS + old) + width)
                put(cells, TAG + old + apart, add_integers(get(cells, TAG + old), tag))
    _add_size_weights(space, buckets, cells, size, m, room)


@routine
def decode(buckets: Buckets, summary: Summary, place: int, model: np.ndarray) -> int:
    """Flip, in the bit set `model`, [word], the terms of the model at this place.

    Returns the one that was added last.
    """
    m = summary.used.terms
    size = 0
    last = 0
    while buckets.layers.step and buckets.starts[size + 1] <= place:
        size += 1
    place -= buckets.starts[size]
    for above in range(m - 1, -1, -1):
        passed = buckets.ways[above, size] if buckets.layers.step else 1 << above
        if passed <= place and (size or not buckets.layers.step):
            flip(model, summary.terms[m - above])
            place -= passed
            size -= 1
            if not last:
                last = m - above
    return last


@inline
def _extend(cells: np.ndarray, buckets: Buckets, layer: int, term: int, column: int, count: int, shift: int) -> None:
    """Undo one `_eliminate` on the way back, by extending the children's moments to the pivot's coefficient.

    That coefficient is slope * (1 - d) - f . coefficients, plus noise of variance (1 - d) sigma^2 / a[c,c]. Its moments
    replace the factors f. The term's last pivot also adds the children's moments to their parents'.
    """
    parents = buckets.records[layer]
    children = buckets.records[layer + buckets.layers.step]
    own = buckets.first[term]
    head = parents[column].head
    step = parents[column].stride
    body = parents[column].body
    low = parents[column].low
    inverses = body + column * step
    crosses = head + _CROSS * step
    slopes = _SCRATCH + (column - low) * step
    leaf = buckets.starts[layer + buckets.layers.step] + shift
    built = _SCRATCH - low * step
    zero = splat(0.0)
    for lane in range(0, count, 8):
        slope = get(cells, crosses + lane) * get(cells, inverses + lane)
        loss = get(cells, LOSS + leaf + lane)
        put(cells, slopes + lane, slope)
        put(cells, head + lane, slope * (get(cells, MASS + leaf + lane) - loss))
        put(cells, crosses + lane, slope * (loss - get(cells, SQUARED_LOSS + leaf + lane)))
    # Its moments with the earlier columns are built in scratch, since f is needed until the last of them.
    for row in range(low, column):
        source, at = (parents[row], 0) if row >= own else (children[row], shift)
        across = source.stride
        down = parents[row].stride
        start = source.low
        old = source.head + at
        old_body = source.body + at
        new = parents[row].head
        new_body = parents[row].body
        folding = row < own and column + 1 == buckets.first[term + 1]
        for lane in range(0, count, 8):
            factor = get(cells, body + row * step + lane)
            first = get(cells, old + lane)
            cross = get(cells, old + _CROSS * across + lane)
            corner = get(cells, old_body + row * across + lane)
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
    # Its own square.
    for lane in range(0, count, 8):
        corner = get(cells, slopes + lane) * (get(cells, head + lane) - get(cells, crosses + lane))
        corner = corner + get(cells, NOISE + leaf + lane) * get(cells, inverses + lane)
        for row in range(low, column):
            value = get(cells, built + row * step + lane)
            corner = corner - get(cells, body + row * step + lane) * value
            put(cells, body + row * step + lane, value)
        put(cells, inverses + lane, corner)


@inline
def _fold(cells: np.ndarray, target: int, source: int, count: int) -> Any:
    """Add a stretch of children to their parents. Returns the children's sum, by lane."""
    whole = last_register(count)
    zero = splat(0.0)
    mass = first_lanes(count - whole, get(cells, source + whole), zero)
    add_to(cells, target + whole, mass)
    for lane in range(0, whole, 8):
        value = get(cells, source + lane)
        add_to(cells, target + lane, value)
        mass = mass + value
    return mass


@inline
def _mass(cells: np.ndarray, start: int, stop: int) -> float:
    """The sum of the weights from place `start` to before `stop`."""
    mass = zero = splat(0.0)
    for place in range(MASS + start, MASS + stop - 7, 8):
        mass = mass + get(cells, place)
    rest = (stop - start) & 7
    return total(mass + first_lanes(rest, get(cells, MASS + stop - rest), zero))


@inline
def _start_masses(buckets: Buckets, cells: np.ndarray, summary: Summary) -> None:
    """Clear the joint masses, and start the mass without each term with that of the largest models.

    A model without a term is one of terms above it, with any of those below. The largest have no children, so
    `_fold_masses` does not meet them.
    """
    m = summary.used.terms
    room = summary.used.room
    largest = 0.0
    passed = buckets.starts[room]
    for term in range(m, 0, -1):
        if buckets.layers.step:
            stop = buckets.starts[room] + buckets.ways[m - term, room]
            largest += _mass(cells, passed, stop)
            passed = stop
        summary.exclusion[term] = largest
        if room > 1:
            for other in range(1, term):
                summary.joint[term, other] = 0.0


@inline
def _fold_masses(buckets: Buckets, cells: np.ndarray, summary: Summary, layer: int, term: int) -> None:
    """Add to the models of a term's bucket the masses of their children, which have the term."""
    count, shift = _span(buckets, summary.used.terms - term, layer)
    below = layer + buckets.layers.step
    start = buckets.starts[layer]
    own = buckets.records[layer, buckets.first[term]]
    weights = MASS + buckets.starts[below] + shift
    for lane in range(0, count, 8):
        put(cells, own.head + _MASS * own.stride + lane, get(cells, weights + lane))
    summary.exclusion[term] += _mass(cells, start, start + count)
    _fold(cells, MASS + start, weights, count)
    if below < summary.used.room:
        for other in range(1, term):
            parent = buckets.records[layer, buckets.first[other]]
            child = buckets.records[below, buckets.first[other]]
            target = parent.head + _MASS * parent.stride
            source = child.head + _MASS * child.stride + shift
            summary.joint[term, other] += total(_fold(cells, target, source, count))


@inline
def _copy_root(buckets: Buckets, cells: np.ndarray, summary: Summary, moments: bool) -> None:
    """Copy to the summary the sums of the first model of layer 0, whose subtree is the whole."""
    m = summary.used.terms
    summary.inclusion[0] = cells[MASS]
    for term in range(1, m + 1):
        record = buckets.records[0, buckets.first[term]]
        summary.inclusion[term] = cells[record.head + _MASS * record.stride]
    if moments:
        summary.first[0] = cells[LOSS]
        summary.with_loss[0] = cells[SQUARED_LOSS]
        summary.variances.shrunk = cells[NOISE]
        for row in range(1, buckets.first[m + 1]):
            record = buckets.records[0, row]
            summary.first[row] = cells[record.head]
            summary.with_loss[row] = cells[record.head + _CROSS * record.stride]
            for j in range(record.low, row + 1):
                summary.second[row, j] = cells[record.body + j * record.stride]


@routine
def ascend(buckets: Buckets, cells: np.ndarray, summary: Summary, moments: bool) -> None:
    """Sum the weighed models into the summary.

    Children are added to their parents, in the reverse order of `descend`. A model's MASS thereby becomes that of its
    whole subtree, and place 0 ends with the total.
    """
    m = summary.used.terms
    starts = buckets.starts
    _sum_sizes(buckets, cells, summary.dimension, m, summary.used.room)
    _start_masses(buckets, cells, summary)
    for layer in range(buckets.layers.count - 1, -1, -1):
        below = layer + buckets.layers.step
        for term in range(1, m - layer + 1):
            if moments:
                count, shift = _span(buckets, m - term, layer)
                for column in range(buckets.first[term], buckets.first[term + 1]):
                    _extend(cells, buckets, layer, term, column, count, shift)
                for row in (LOSS, SQUARED_LOSS, NOISE):
                    _fold(cells, row + starts[layer], row + starts[below] + shift, count)
            _fold_masses(buckets, cells, summary, layer, term)
    _copy_root(buckets, cells, summary, moments)
