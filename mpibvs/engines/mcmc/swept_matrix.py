"""A model's cross-products, swept on its columns.

With V = (X'X)^-1 over the included columns, the row of an included column holds V X'x for every excluded column x
and the response, and -V at the included ones. `diagonal` and `cross` are the diagonal and the response's row, so

    Q after flipping column j = Q - cross[j]^2 / diagonal[j]

whether j is in or out. A conditional is O(1) and an accepted flip is one rank-one update in vector registers.
Up to 128 columns every row is kept. Beyond that only the k included rows are, and an entering column's row is worked
out from the cross-products: O(kp) in place of O(p^2), but errors feed back, so each such row is checked against
the diagonal. The state is rebuilt by Gram-Schmidt when that check fails or a running bound on rounding grows large.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, registers, splat, store
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U, dot, lowest_bit
from mpibvs.model.fit import DOUBTFUL_PIVOT, DOUBTFUL_RSS_RATIO, Fitter, gather_columns, orthogonal_rss_ratio
from mpibvs.model.problem import Space

_DRIFT = 1e7  # the sum of reciprocal pivots between rebuilds; times 1e-16, it bounds the error of an entry
MOST_FULL = 128
_LARGEST_BLOCK = 128  # columns flipped in one trial; more are fitted from scratch
_MISMATCH = 1e-8


class Swept(NamedTuple):
    rows: np.ndarray
    diagonal: np.ndarray  # its entry for the response is Q
    cross: np.ndarray
    columns: np.ndarray  # the included ones
    row_of: np.ndarray  # [column] its place among them, or -1
    used: Fields  # columns
    wear: Fields  # drift and largest_share, since the last rebuild
    full: bool  # whether rows are indexed by column, and not by place


class Scratch(NamedTuple):
    pivot_row: np.ndarray
    residuals: np.ndarray
    block: np.ndarray
    members: np.ndarray
    work: Fields  # spent: a count of operations, in about nanoseconds, that is the same in every run


def new_swept(space: Space) -> Swept:
    count = len(space.vectors)
    full = count <= MOST_FULL + 1
    most = count if full else space.max_columns + 1
    padded = -(-count // 8)
    lines = registers(most, padded).reshape(most, -1), registers(padded).ravel(), registers(padded).ravel()
    return Swept(
        *lines,
        np.zeros(most, np.int64),
        np.zeros(count, np.int64),
        integers(columns=0),
        floats(drift=math.inf, largest_share=1),
        full,
    )


def new_scratch(space: Space) -> Scratch:
    side = max(2 * int(np.diff(space.first).max()), _LARGEST_BLOCK) + 1
    return Scratch(
        registers(-(-len(space.vectors) // 8)).ravel(),
        np.zeros_like(space.vectors),
        np.zeros((side, side)),
        np.zeros(len(space.vectors), np.int64),
        integers(spent=0),
    )


@inline
def row_number(swept: Swept, column: int) -> int:
    return column if swept.full else swept.row_of[column]


@inline
def _pivot(swept: Swept, line: np.ndarray, column: int) -> None:
    """Sweep one column in or out, given its whole row of the swept matrix."""
    response, length, k = len(swept.row_of) - 1, len(line) // 8, swept.used.columns
    row, pivot, cross = swept.row_of[column], swept.diagonal[column], swept.cross[column]
    inverse, sign = 1 / pivot, 1.0 if row < 0 else -1.0
    if row >= 0:
        k -= 1
        for index in range(0 if swept.full else length):
            store(swept.rows[row], index, load(swept.rows[k], index))
        swept.columns[row] = swept.columns[k]
        swept.row_of[swept.columns[row]] = row
    line[column], line[response] = 0.0, cross
    if swept.full:
        for index in range(length):
            scaled = load(line, index) * splat(inverse)
            for other in range(response):
                place = other * length + index
                store(swept.rows, place, load(swept.rows, place) - splat(line[other]) * scaled)
        for other in range(response):
            swept.rows[other, column] = sign * inverse * line[other]
    else:
        for other in range(k):
            target, factor = swept.rows[other], line[swept.columns[other]] * inverse
            for index in range(length):
                store(target, index, load(target, index) - splat(factor) * load(line, index))
            target[column] = sign * factor
    own = swept.rows[column if swept.full else k]
    for index in range(length):
        entries = load(line, index)
        scaled = entries * splat(inverse)
        store(swept.diagonal, index, load(swept.diagonal, index) - entries * scaled)
        store(swept.cross, index, load(swept.cross, index) - splat(cross) * scaled)
        store(own, index, splat(sign) * scaled)
    swept.diagonal[column], swept.cross[column] = -inverse, sign * cross * inverse
    own[column], swept.columns[k] = -inverse, column
    swept.row_of[column], swept.used.columns = k if row < 0 else -1, k + (row < 0)
    swept.wear.drift += max(inverse, -pivot)
    swept.wear.largest_share = max(swept.wear.largest_share, swept.diagonal[response])


@inline
def _flip_column(swept: Swept, gram: np.ndarray, line: np.ndarray, column: int) -> None:
    length, kept = len(line) // 8, swept.full or swept.row_of[column] >= 0
    source = swept.rows[row_number(swept, column)] if kept else gram[column]
    for index in range(length):
        store(line, index, load(source, index))
    if not kept:
        for other in range(swept.used.columns):
            factor, known = splat(source[swept.columns[other]]), swept.rows[other]
            for index in range(length):
                store(line, index, load(line, index) - factor * load(known, index))
        for other in range(swept.used.columns):
            line[swept.columns[other]] = swept.rows[other, column]
        if not abs(line[column] - swept.diagonal[column]) < _MISMATCH * swept.diagonal[column]:
            swept.wear.drift = math.inf
    _pivot(swept, line, column)


@routine
def rebuild(space: Space, swept: Swept, scratch: Scratch, model: np.ndarray, members: np.ndarray) -> None:
    residuals, line, (count, n_rows) = scratch.residuals, scratch.pivot_row, space.vectors.shape
    swept.used.columns = 0
    for column in range(len(line)):
        line[column] = swept.diagonal[column] = swept.cross[column] = 0.0
    for column in range(count):
        swept.row_of[column] = -1
        for row in range(n_rows):
            residuals[column, row] = space.vectors[column, row]
    for index in range(gather_columns(space.first, model, members)):
        column = members[index]
        pivot = residuals[column]
        norm = swept.diagonal[column] = dot(pivot, pivot, n_rows)
        for other in range(count):
            if swept.row_of[other] >= 0:
                line[other] = swept.rows[row_number(swept, other), column]
            elif other != column:
                line[other] = dot(pivot, residuals[other], n_rows)
                factor = line[other] / norm
                for row in range(n_rows):
                    residuals[other, row] -= factor * pivot[row]
        swept.cross[column] = line[count - 1]
        _pivot(swept, line, column)
    for column in range(count):
        if swept.row_of[column] < 0:
            swept.diagonal[column] = dot(residuals[column], residuals[column], n_rows)
            swept.cross[column] = dot(residuals[column], residuals[count - 1], n_rows)
            for other in range(column + 1 if swept.full else 0):
                if swept.row_of[other] < 0:
                    swept.rows[column, other] = swept.rows[other, column] = dot(
                        residuals[column], residuals[other], n_rows
                    )
    swept.wear.drift, swept.wear.largest_share = 0.0, swept.diagonal[count - 1]
    scratch.work.spent += (swept.used.columns + 2 + swept.full * count // 4) * count * (10 + n_rows // 3)


@inline
def is_worn(swept: Swept) -> bool:
    return not (
        swept.wear.drift <= _DRIFT
        and swept.diagonal[len(swept.row_of) - 1] >= DOUBTFUL_RSS_RATIO * swept.wear.largest_share
    )


@inline
def flip_term(first: np.ndarray, swept: Swept, gram: np.ndarray, scratch: Scratch, term: int) -> None:
    for column in range(first[term], first[term + 1]):
        if swept.row_of[column] < 0 and not swept.diagonal[column] > DOUBTFUL_PIVOT:
            swept.wear.drift = math.inf
        if swept.wear.drift <= _DRIFT:  # otherwise a rebuild follows
            _flip_column(swept, gram, scratch.pivot_row, column)
            rows = len(swept.row_of) if swept.full else 2 * swept.used.columns + 8
            scratch.work.spent += 50 + rows * len(scratch.pivot_row) // 8


@inline
def quick_share(swept: Swept, column: int) -> float:
    """Q after flipping one column, or NaN where cross-products cannot be trusted to give it."""
    share, pivot = swept.diagonal[len(swept.row_of) - 1], swept.diagonal[column]
    after = share - swept.cross[column] * swept.cross[column] / pivot
    return after if abs(pivot + 0.25) > 0.25 + DOUBTFUL_PIVOT and after > DOUBTFUL_RSS_RATIO * share else math.nan


@inline
def _entry(swept: Swept, gram: np.ndarray, i: int, j: int) -> float:
    if i == j:
        return swept.diagonal[i]
    if i == len(swept.row_of) - 1:
        return swept.cross[j]
    if swept.full or swept.row_of[j] >= 0:  # included columns come first in a block, so this covers i too
        return swept.rows[row_number(swept, j), i]
    value = gram[i, j]
    for row in range(swept.used.columns):
        value -= gram[i, swept.columns[row]] * swept.rows[row, j]
    return value


@inline
def _block_share(swept: Swept, gram: np.ndarray, scratch: Scratch, n: int) -> float:
    """Q after sweeping the first n of `scratch.members`, or NaN where cross-products cannot be trusted to give it."""
    block, members, trusted = scratch.block, scratch.members, True
    members[n] = len(swept.row_of) - 1
    for i in range(n + 1):
        for j in range(i + 1):
            block[i, j] = _entry(swept, gram, members[i], members[j])
        trusted &= n == 1 or block[i, i] > -1 / DOUBTFUL_PIVOT
    highest = block[n, n]
    for pivot in range(n):
        trusted &= (
            block[pivot, pivot] < -0.5 if swept.row_of[members[pivot]] >= 0 else block[pivot, pivot] > DOUBTFUL_PIVOT
        )
        for i in range(pivot + 1, n + 1):
            factor = block[i, pivot] / block[pivot, pivot]
            for j in range(pivot + 1, i + 1):
                block[i, j] -= factor * block[j, pivot]
        highest = max(highest, block[n, n])
    scratch.work.spent += 100 + n * n * (n // 6 + 3 + (0 if swept.full else swept.used.columns))
    return block[n, n] if trusted and block[n, n] > DOUBTFUL_RSS_RATIO * highest else math.nan


@routine
def trial_share(
    space: Space, fitter: Fitter, swept: Swept, scratch: Scratch, model: np.ndarray, target: np.ndarray
) -> float:
    """Q of the target, from the swept state of the model. NaN if its columns are dependent."""
    n = 0
    for side in (model, target):  # the columns that leave, then those that enter
        for word in range(len(model)):
            bits = (model[word] ^ target[word]) & side[word]
            while bits:
                term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
                for column in range(space.first[term], space.first[term + 1]):
                    scratch.members[n] = column
                    n += 1
    share = _block_share(swept, fitter.gram, scratch, n) if n < len(scratch.block) else math.nan
    if share >= 0:
        return share
    k = gather_columns(space.first, target, fitter.columns)
    scratch.work.spent += (k + 2) * (k + 2) * (10 + space.vectors.shape[1] // 6)
    return orthogonal_rss_ratio(space.vectors, fitter.columns, k, fitter.basis)
