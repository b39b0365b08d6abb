"""A node of the search: terms fixed in, terms dropped, and two matrices over the free columns.

`schur` is the Schur complement given the fixed terms, so it prices adding a column. `inverse` is the free block of
(X'X)^-1 in the model with every free term, so it prices dropping one. Including a column updates the first and only
shortens the second; dropping it does the opposite. Free columns sit in positions 0 to m, and a decided one is
overwritten by the last, so that rows stay dense for the vector unit. The response's row is the last of each matrix.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, registers, splat, store
from mpibvs.compiled.scalars import dot
from mpibvs.model.bitsets import n_words
from mpibvs.model.heap import flip, has
from mpibvs.model.problem import DEPENDENT, Space

# A frame's integers: free columns; fixed terms and columns; free terms; the term that was branched on, or -1; the
# column to branch on because the node is ill-conditioned, or -1; whether the matrices must be built afresh; and,
# if it is known that two or fewer terms are worth adding, that number: such a node is finished with no inverse.
FREE, SIZE, COLUMNS, TERMS, BRANCH, AWKWARD, STALE, CLOSING = range(8)
# Its floats: Q of the fixed terms and with all free ones; the bound on the rounding of any Q below; the fixed
# model's Q at the last rebuild; and how far the fixed terms' log odds fall short of the largest possible.
SHARE, FULL, MARGIN, SCALE, DEFICIT = range(5)

_WORST_CONDITION = 1e10
_ROUNDING = 4 * 2.0**-53


class Frames(NamedTuple):
    """One entry for each depth of included terms. A dropped term changes its frame in place."""

    fixed: np.ndarray  # bit sets of terms
    free: np.ndarray
    integers: np.ndarray
    floats: np.ndarray
    columns: np.ndarray  # [depth, position]
    schur: np.ndarray
    inverse: np.ndarray  # its last row holds the coefficients
    residuals: np.ndarray  # scratch, as are the rest
    line: np.ndarray
    lengths: np.ndarray


def new_frames(space: Space) -> Frames:
    depth, (count, rows), words = space.max_size + 2, space.vectors.shape, n_words(len(space.log_odds))
    side = -(-count // 8)
    return Frames(
        np.zeros((depth, words), np.uint64),
        np.zeros((depth, words), np.uint64),
        np.zeros((depth, 8), np.int64),
        np.zeros((depth, 5)),
        np.zeros((depth, count), np.int64),
        registers(depth, count, side).reshape(depth, count, -1),
        registers(depth, count, side).reshape(depth, count, -1),
        np.zeros((count, rows)),
        registers(2, side).reshape(2, -1),
        np.zeros(count),
    )


@inline
def reduce_matrix(
    source: np.ndarray, target: np.ndarray, line: np.ndarray, m: int, position: int, eliminate: bool, in_place: bool
) -> float:
    """Take one position out of a matrix, after eliminating it if asked. Returns the change in Q that this prices."""
    last, response, length = m - 1, len(source) - 1, (m + 7) // 8
    if in_place and not eliminate:
        for index in range(length):
            store(target[position], index, load(source[last], index))
        for row in range(last):
            target[row, position] = source[row, last]
        target[response, position] = source[response, last]
        return 0.0
    for index in range(length):
        store(line, index, load(source[position], index))
    inverse, cross = 1 / source[position, position] if eliminate else 0.0, source[response, position]
    for place in range(m + 1):
        row = response if place == m else place
        if row != position:
            old, new = source[row], target[position if row == last else row]
            factor = (cross if place == m else line[row]) * inverse
            moved = old[last] - factor * line[last]
            for index in range(length):
                store(new, index, load(old, index) - splat(factor) * load(line, index))
            new[position] = moved
    return cross * cross * inverse


@routine
def _orthogonalise(residuals: np.ndarray, pivot: int, count: int, norm: float, factors: np.ndarray) -> None:
    rows = residuals.shape[1]
    for later in range(pivot + 1, count):
        factors[later] = dot(residuals[pivot], residuals[later], rows) / norm
        for row in range(rows):
            residuals[later, row] -= factors[later] * residuals[pivot, row]


@routine
def _invert(frames: Frames, depth: int, k: int, m: int) -> float:
    """Orthogonalise the free columns to get the inverse and the full fit. Returns the sum of variance inflations."""
    residuals, inverse, factors, integers = (
        frames.residuals,
        frames.inverse[depth],
        frames.line[0],
        frames.integers[depth],
    )
    rows, response, slopes = residuals.shape[1], len(inverse) - 1, frames.line[1]
    for pivot in range(m):
        norm = dot(residuals[k + pivot], residuals[k + pivot], rows)
        if norm * _WORST_CONDITION < frames.lengths[pivot] or norm < 100 * DEPENDENT:
            integers[AWKWARD] = pivot
        if norm < 1e-10 * DEPENDENT:  # rounding error alone, so it adds nothing to any fit
            continue
        _orthogonalise(residuals, k + pivot, k + m + 1, norm, factors)
        if integers[AWKWARD] >= 0:
            continue
        # Until its own turn, a later column's row holds its regression on the columns so far.
        for i in range(pivot):
            slopes[i] = inverse[pivot, i]
        for later in range(pivot + 1, m + 1):
            row = inverse[response if later == m else later]
            for i in range(pivot):
                row[i] -= factors[k + later] * slopes[i]
            row[pivot] = factors[k + later]
        for i in range(pivot):
            inverse[pivot, i] = inverse[i, pivot] = -slopes[i] / norm
            for j in range(pivot):
                inverse[i, j] += slopes[i] * slopes[j] / norm
        inverse[pivot, pivot] = 1 / norm
    frames.floats[depth, FULL] = dot(residuals[k + m], residuals[k + m], rows)
    condition = worst = 0.0
    for position in range(m if integers[AWKWARD] < 0 else 0):
        inflation = inverse[position, position] * frames.lengths[position]
        condition += inflation
        if inflation > max(worst, _WORST_CONDITION):
            worst, integers[AWKWARD] = inflation, position
    return condition


@routine
def rebuild(space: Space, frames: Frames, depth: int) -> bool:
    """Compute a frame from its two bit sets, by Gram-Schmidt. False if the fixed columns are dependent."""
    fixed, free, integers, floats = (
        frames.fixed[depth],
        frames.free[depth],
        frames.integers[depth],
        frames.floats[depth],
    )
    residuals, schur, columns, rows = (
        frames.residuals,
        frames.schur[depth],
        frames.columns[depth],
        space.vectors.shape[1],
    )
    n_terms, response, k, m = len(space.log_odds), len(residuals) - 1, 0, 0
    integers[SIZE] = integers[TERMS] = integers[STALE] = 0
    for wanted in (fixed, free):
        k, m = m, 0
        for term in range(n_terms):
            if has(wanted, term):
                integers[SIZE if has(fixed, term) else TERMS] += 1
                for column in range(space.first[term], space.first[term + 1]):
                    columns[m] = column
                    for row in range(rows):
                        residuals[k + m, row] = space.vectors[column, row]
                    m += 1
    for row in range(rows):
        residuals[k + m, row] = space.vectors[response, row]
    inflation = 0.0
    for pivot in range(k):
        norm = dot(residuals[pivot], residuals[pivot], rows)
        if norm <= DEPENDENT or k > space.max_columns:
            return False
        inflation += 1 / norm
        _orthogonalise(residuals, pivot, k + m + 1, norm, frames.line[0])
    integers[FREE], integers[COLUMNS], integers[AWKWARD] = m, k, -1
    for i in range(m):
        schur[response, i] = dot(residuals[k + i], residuals[k + m], rows)
        for j in range(i + 1):
            schur[i, j] = schur[j, i] = dot(residuals[k + i], residuals[k + j], rows)
        frames.lengths[i] = schur[i, i]
    floats[SHARE] = floats[SCALE] = dot(residuals[k + m], residuals[k + m], rows)
    floats[FULL], condition = 0.0, 0.0
    if k + m < space.bayes.freedom:
        condition = _invert(frames, depth, k, m)
    else:
        integers[AWKWARD] = m
    # Gram-Schmidt's own error, which grows as the fixed columns near dependence, and then that of the updates
    # which start from these matrices.
    floats[MARGIN] = (1e-12 + _ROUNDING * math.sqrt(inflation)) * math.sqrt(floats[SCALE])
    floats[MARGIN] += _ROUNDING * (m + 1) * (condition + 1) * floats[SCALE]
    if integers[AWKWARD] >= 0:
        floats[MARGIN] += 1e-3 * floats[FULL]
    return True


@inline
def decide(owner: np.ndarray, frames: Frames, source: int, target: int, term: int, include: bool) -> None:
    """Include or drop a free term. The target frame already has the source's bit sets, integers and floats."""
    integers, floats, columns = frames.integers[target], frames.floats[target], frames.columns[target]
    flip(frames.free[target], term)
    integers[TERMS] -= 1
    if include:
        flip(frames.fixed[target], term)
        integers[SIZE] += 1
    position = integers[FREE] - 1
    while position >= 0 and not integers[STALE]:
        if owner[columns[position]] == term:
            m = integers[FREE]
            if integers[AWKWARD] < 0 and not integers[CLOSING]:
                floats[FULL] += reduce_matrix(
                    frames.inverse[source],
                    frames.inverse[target],
                    frames.line[0],
                    m,
                    position,
                    not include,
                    source == target,
                )
            floats[SHARE] -= reduce_matrix(
                frames.schur[source], frames.schur[target], frames.line[0], m, position, include, source == target
            )
            columns[position], integers[FREE], source = columns[m - 1], m - 1, target
            integers[COLUMNS] += include
        position -= 1
