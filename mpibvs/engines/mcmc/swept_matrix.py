"""A model's cross-products, under the sweep operator of stepwise regression.

This is how a chain knows its model's fit, and that of every neighbour, without refitting. All columns and the response
have unit length, so the residual sum of squares is the RSS ratio Q. The response comes after the candidates' columns.

With V = (X'X)^-1 over the included columns, the row of an included column holds V X'x for every excluded column x
and the response, and -V at the included ones. `diagonal` and `cross` are the diagonal and the response's row, so

    Q after flipping column j = Q - cross[j]^2 / diagonal[j]

whether j is in or out. A conditional is O(1) and an accepted flip is one rank-one update in vector registers.
Up to 128 columns every row is kept. Beyond that only the k included rows are, and an entering column's row is worked
out from the cross-products: O(kp) in place of O(p^2), but errors feed back, so each such row is checked against
the diagonal. The state is rebuilt by Gram-Schmidt when that check fails or a running bound on rounding grows large.

Rows are padded to blocks of eight numbers, which `load` and `store` move as one. `gram` is always the unswept matrix
[column, padded column]. The counts added to `work.spent` are rough costs in nanoseconds.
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

MOST_FULL = 128  # columns, up to which every row is kept. Tuned
INCLUDED_BELOW = -0.5  # an included column's diagonal is at most -1, and an excluded one's at least 0
_MOST_DRIFT = 1e7  # the sum of reciprocal pivots between rebuilds; times 1e-16, it bounds the error of an entry
_MOST_MISMATCH = 1e-8  # relative, between a worked-out row and the diagonal: about half of the digits
_LARGEST_BLOCK = 128  # columns flipped in one trial; more are fitted from scratch. A round guess


class Swept(NamedTuple):
    rows: np.ndarray  # [row, padded column]
    diagonal: np.ndarray  # [padded column] its entry for the response is Q
    cross: np.ndarray  # [padded column]
    columns: np.ndarray  # [place] the included ones
    row_of: np.ndarray  # [column] its place among them, or -1
    used: Fields  # columns: how many are included
    wear: Fields  # drift and largest_rss_ratio, since the last rebuild
    full: bool  # whether rows are indexed by column, and not by place


class Scratch(NamedTuple):
    pivot_row: np.ndarray  # [padded column]
    residuals: np.ndarray  # as `Space.vectors`
    block: np.ndarray  # [member, member]
    members: np.ndarray  # the columns of the block
    work: Fields  # spent: a count of operations, in about nanoseconds, that is the same in every run


def new_swept(space: Space) -> Swept:
    """It starts worn, so that it is built before its first use."""
    count = len(space.vectors)
    full = count <= MOST_FULL + 1
    n_rows = count if full else space.max_columns + 1
    n_blocks = math.ceil(count / 8)
    return Swept(
        rows=registers(n_rows, n_blocks).reshape(n_rows, -1),
        diagonal=registers(n_blocks).ravel(),
        cross=registers(n_blocks).ravel(),
        columns=np.zeros(n_rows, np.int64),
        row_of=np.zeros(count, np.int64),
        used=integers(columns=0),
        wear=floats(drift=math.inf, largest_rss_ratio=1),
        full=full,
    )


def new_scratch(space: Space) -> Scratch:
    widest_term = int(np.diff(space.first).max())
    side = max(2 * widest_term, _LARGEST_BLOCK) + 1
    return Scratch(
        pivot_row=registers(math.ceil(len(space.vectors) / 8)).ravel(),
        residuals=np.zeros_like(space.vectors),
        block=np.zeros((side, side)),
        members=np.zeros(len(space.vectors), np.int64),
        work=integers(spent=0),
    )


@inline
def row_number(swept: Swept, column: int) -> int:
    """Where an included column's row is in `rows`."""
    return column if swept.full else swept.row_of[column]


@inline
def _pivot(swept: Swept, pivot_row: np.ndarray, column: int) -> None:
    """Sweep one column in or out, given its whole row [padded column] of the swept matrix."""
    response = len(swept.row_of) - 1
    n_blocks = len(pivot_row) // 8
    place = swept.row_of[column]
    enters = place < 0
    sign = 1.0 if enters else -1.0
    pivot = swept.diagonal[column]
    inverse = 1 / pivot
    cross = swept.cross[column]

    k = swept.used.columns  # from here on, the included columns other than this one
    if not enters:  # the last of them takes its place
        k -= 1
        if not swept.full:
            for block in range(n_blocks):
                store(swept.rows[place], block, load(swept.rows[k], block))
        swept.columns[place] = swept.columns[k]
        swept.row_of[swept.columns[place]] = place

    # The other rows.
    pivot_row[column] = 0.0
    pivot_row[response] = cross
    if swept.full:
        for block in range(n_blocks):
            scaled = load(pivot_row, block) * splat(inverse)
            for other in range(response):
                index = other * n_blocks + block
                store(swept.rows, index, load(swept.rows, index) - splat(pivot_row[other]) * scaled)
        for other in range(response):
            swept.rows[other, column] = sign * inverse * pivot_row[other]
    else:
        for other in range(k):
            row = swept.rows[other]
            factor = pivot_row[swept.columns[other]] * inverse
            for block in range(n_blocks):
                store(row, block, load(row, block) - splat(factor) * load(pivot_row, block))
            row[column] = sign * factor

    # The diagonal, the response's row and its own.
    own = swept.rows[column if swept.full else k]
    for block in range(n_blocks):
        entries = load(pivot_row, block)
        scaled = entries * splat(inverse)
        store(swept.diagonal, block, load(swept.diagonal, block) - entries * scaled)
        store(swept.cross, block, load(swept.cross, block) - splat(cross) * scaled)
        store(own, block, splat(sign) * scaled)
    swept.diagonal[column] = -inverse
    swept.cross[column] = sign * cross * inverse
    own[column] = -inverse

    swept.columns[k] = column
    swept.row_of[column] = k if enters else -1
    swept.used.columns = k + 1 if enters else k
    swept.wear.drift += max(inverse, -pivot)
    swept.wear.largest_rss_ratio = max(swept.wear.largest_rss_ratio, swept.diagonal[response])


@inline
def _flip_column(swept: Swept, gram: np.ndarray, pivot_row: np.ndarray, column: int) -> None:
    """Put the column's row in the scratch `pivot_row` [padded column], and sweep on it."""
    n_blocks = len(pivot_row) // 8
    is_kept = swept.full or swept.row_of[column] >= 0
    source = swept.rows[row_number(swept, column)] if is_kept else gram[column]
    for block in range(n_blocks):
        store(pivot_row, block, load(source, block))
    if not is_kept:
        for other in range(swept.used.columns):
            factor = splat(source[swept.columns[other]])
            known = swept.rows[other]
            for block in range(n_blocks):
                store(pivot_row, block, load(pivot_row, block) - factor * load(known, block))
        for other in range(swept.used.columns):
            pivot_row[swept.columns[other]] = swept.rows[other, column]
        if not abs(pivot_row[column] - swept.diagonal[column]) < _MOST_MISMATCH * swept.diagonal[column]:
            swept.wear.drift = math.inf
    _pivot(swept, pivot_row, column)


@routine
def rebuild(space: Space, swept: Swept, scratch: Scratch, model: np.ndarray, members: np.ndarray) -> None:
    """Compute the swept matrix of `model` [word] by modified Gram-Schmidt. `members` [column] is scratch."""
    residuals = scratch.residuals
    pivot_row = scratch.pivot_row
    count, n_rows = space.vectors.shape
    response = count - 1
    swept.used.columns = 0
    for column in range(len(pivot_row)):
        pivot_row[column] = swept.diagonal[column] = swept.cross[column] = 0.0
    for column in range(count):
        swept.row_of[column] = -1
        for row in range(n_rows):
            residuals[column, row] = space.vectors[column, row]

    # Each included column is swept in with a row that comes from the residuals, and so is accurate.
    for index in range(gather_columns(space.first, model, members)):
        column = members[index]
        pivot = residuals[column]
        norm = swept.diagonal[column] = dot(pivot, pivot, n_rows)
        for other in range(count):
            if swept.row_of[other] >= 0:
                pivot_row[other] = swept.rows[row_number(swept, other), column]
            elif other != column:
                pivot_row[other] = dot(pivot, residuals[other], n_rows)
                factor = pivot_row[other] / norm
                for row in range(n_rows):
                    residuals[other, row] -= factor * pivot[row]
        swept.cross[column] = pivot_row[response]
        _pivot(swept, pivot_row, column)

    # Among the excluded columns, the entries are the products of their residuals.
    for column in range(count):
        if swept.row_of[column] < 0:
            swept.diagonal[column] = dot(residuals[column], residuals[column], n_rows)
            swept.cross[column] = dot(residuals[column], residuals[response], n_rows)
            if swept.full:
                for other in range(column + 1):
                    if swept.row_of[other] < 0:
                        product = dot(residuals[column], residuals[other], n_rows)
                        swept.rows[column, other] = swept.rows[other, column] = product

    swept.wear.drift = 0.0
    swept.wear.largest_rss_ratio = swept.diagonal[response]
    passes = swept.used.columns + 2 + (count // 4 if swept.full else 0)
    scratch.work.spent += passes * count * (10 + n_rows // 3)


@inline
def is_worn(swept: Swept) -> bool:
    """Whether rounding may have built up, or Q has fallen so far that it has lost digits. A NaN counts as worn."""
    rss_ratio = swept.diagonal[len(swept.row_of) - 1]
    return not (swept.wear.drift <= _MOST_DRIFT and rss_ratio >= DOUBTFUL_RSS_RATIO * swept.wear.largest_rss_ratio)


@inline
def flip_term(first: np.ndarray, swept: Swept, gram: np.ndarray, scratch: Scratch, term: int) -> None:
    """Sweep a term's columns, `first[term]` up to `first[term + 1]`, in or out."""
    for column in range(first[term], first[term + 1]):
        if swept.row_of[column] < 0 and not swept.diagonal[column] > DOUBTFUL_PIVOT:
            swept.wear.drift = math.inf
        if swept.wear.drift <= _MOST_DRIFT:  # otherwise a rebuild follows
            _flip_column(swept, gram, scratch.pivot_row, column)
            rows = len(swept.row_of) if swept.full else 2 * swept.used.columns + 8
            scratch.work.spent += 50 + rows * len(scratch.pivot_row) // 8


@inline
def quick_rss_ratio(swept: Swept, column: int) -> float:
    """Q after flipping one column, or NaN where cross-products cannot be trusted to give it."""
    before = swept.diagonal[len(swept.row_of) - 1]
    pivot = swept.diagonal[column]
    after = before - swept.cross[column] * swept.cross[column] / pivot
    # One comparison for two: the column is included, or it is excluded and not nearly collinear with the model.
    is_sound = abs(pivot - INCLUDED_BELOW / 2) > DOUBTFUL_PIVOT - INCLUDED_BELOW / 2
    return after if is_sound and after > DOUBTFUL_RSS_RATIO * before else math.nan


@inline
def _entry(swept: Swept, gram: np.ndarray, i: int, j: int) -> float:
    """The swept matrix at columns i and j. If one of them is included, j must be."""
    if i == j:
        return swept.diagonal[i]
    if i == len(swept.row_of) - 1:
        return swept.cross[j]
    if swept.full or swept.row_of[j] >= 0:
        return swept.rows[row_number(swept, j), i]
    value = gram[i, j]
    for row in range(swept.used.columns):
        value -= gram[i, swept.columns[row]] * swept.rows[row, j]
    return value


@inline
def _block_rss_ratio(swept: Swept, gram: np.ndarray, scratch: Scratch, n: int) -> float:
    """Q after sweeping the first n of `scratch.members`, or NaN where cross-products cannot be trusted to give it.

    It is Gaussian elimination on the lower triangle of their block, with the response last.
    """
    block = scratch.block
    members = scratch.members
    members[n] = len(swept.row_of) - 1
    trusted = True
    for i in range(n + 1):
        for j in range(i + 1):
            block[i, j] = _entry(swept, gram, members[i], members[j])
        trusted &= n == 1 or block[i, i] > -1 / DOUBTFUL_PIVOT
    highest = block[n, n]
    for pivot in range(n):
        if swept.row_of[members[pivot]] >= 0:
            trusted &= block[pivot, pivot] < INCLUDED_BELOW
        else:
            trusted &= block[pivot, pivot] > DOUBTFUL_PIVOT
        for i in range(pivot + 1, n + 1):
            factor = block[i, pivot] / block[pivot, pivot]
            for j in range(pivot + 1, i + 1):
                block[i, j] -= factor * block[j, pivot]
        highest = max(highest, block[n, n])
    scratch.work.spent += 100 + n * n * (n // 6 + 3 + (0 if swept.full else swept.used.columns))
    return block[n, n] if trusted and block[n, n] > DOUBTFUL_RSS_RATIO * highest else math.nan


@routine
def trial_rss_ratio(
    space: Space, fitter: Fitter, swept: Swept, scratch: Scratch, model: np.ndarray, target: np.ndarray
) -> float:
    """Q of `target` [word], from the swept matrix of `model` [word]. It is NaN if the columns are collinear."""
    n = 0
    for side in (model, target):  # the columns that leave, then those that enter
        for word in range(len(model)):
            bits = (model[word] ^ target[word]) & side[word]
            while bits:
                term = 64 * word + lowest_bit(bits)
                bits &= bits - U(1)
                for column in range(space.first[term], space.first[term + 1]):
                    scratch.members[n] = column
                    n += 1
    if n < len(scratch.block):
        rss_ratio = _block_rss_ratio(swept, fitter.gram, scratch, n)
        if rss_ratio >= 0:
            return rss_ratio
    k = gather_columns(space.first, target, fitter.columns)
    scratch.work.spent += (k + 2) * (k + 2) * (10 + space.vectors.shape[1] // 6)
    return orthogonal_rss_ratio(space.vectors, fitter.columns, k, fitter.basis)
