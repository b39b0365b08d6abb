"""A node of the search: terms fixed in, terms dropped, and two matrices over the columns that are still free.

A frame is a node's place on the stack of `descent`. Q is a model's RSS ratio, and the full model has every free term.
As in Furnival and Wilson (1974), both matrices are updated by one step of Gaussian elimination:

    schur     the cross-products given the fixed terms; adding column i lowers Q by schur[y,i]^2 / schur[i,i]
    inverse   the free block of the full model's (X'X)^-1; dropping column i raises its Q by b[i]^2 / inverse[i,i]

Here y is the response and b the full model's coefficients, which are the last row of each. Including a column updates
the first matrix and only shortens the second; dropping it does the opposite. The m free columns sit in the first m
positions, and a decided one is overwritten by the last, so that rows stay dense for the vector unit.

Updates lose digits, so a frame carries a margin for rounding, and can be rebuilt from the data by Gram-Schmidt. A node
whose free columns are nearly collinear, or outnumber the rows, has no inverse.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, registers, splat, store
from mpibvs.compiled.scalars import dot
from mpibvs.model.bit_operations import flip, has
from mpibvs.model.bitsets import n_words
from mpibvs.model.problem import COLLINEAR_RESIDUAL, Space

# A frame's integers.
FREE_COLUMNS = 0  # how many columns are free
FIXED_TERMS = 1  # how many terms are fixed in
FIXED_COLUMNS = 2  # and their columns
FREE_TERMS = 3  # how many terms are free
BRANCH = 4  # the term that was branched on, or -1
COLLINEAR = 5  # -1 if the inverse exists; else the position to branch on, or m if there are too many columns
STALE = 6  # whether the matrices must be built afresh
CLOSING = 7  # 2 if no more terms than that are worth adding, so that the node is finished with no inverse; else 0
_N_INTEGERS = 8

# Its floats.
FIXED_RSS = 0  # Q of the fixed terms
FULL_RSS = 1  # Q of the full model
MARGIN = 2  # the bound on the rounding of any Q below the node
REBUILT_RSS = 3  # Q of the fixed terms at the last rebuild
DEFICIT = 4  # how far the fixed terms' log prior odds fall short of the largest possible
_N_FLOATS = 5

_WORST_INFLATION = 1e10  # an inverse with a larger variance inflation factor would keep under six digits
_NEARLY_COLLINEAR = (
    100 * COLLINEAR_RESIDUAL
)  # a round factor away, so that Gram-Schmidt alone decides what is collinear
_ONLY_ROUNDING = (
    1e-10 * COLLINEAR_RESIDUAL
)  # a squared residual this small is rounding error, and adds nothing to any fit
# The parts of the margin are round allowances. `best` checks them against each model that it fits.
_ROUNDING = 4 * 2.0**-53  # of one operation
_LEAST_MARGIN = 1e-12  # relative to the length of the residual
_COLLINEAR_MARGIN = 1e-3  # relative to the full model's Q, where there is no inverse


class Frames(NamedTuple):
    """One entry for each depth of included terms. A dropped term changes its frame in place."""

    fixed: np.ndarray  # [depth, word] a bit set of terms
    free: np.ndarray  # [depth, word]
    integers: np.ndarray  # [depth, one of the names above]
    floats: np.ndarray  # the same
    columns: np.ndarray  # [depth, position] the problem's column
    schur: np.ndarray  # [depth, position or response, position], in rows of whole registers
    inverse: np.ndarray  # the same; its last row holds the coefficients
    residuals: np.ndarray  # scratch: [fixed column, free column or response; row]
    scratch_rows: np.ndarray  # [2, position]
    lengths: np.ndarray  # scratch: [position] squared, given the fixed terms


def new_frames(space: Space) -> Frames:
    depth = space.max_size + 2
    count, rows = space.vectors.shape
    words = n_words(len(space.log_odds))
    side = (count + 7) // 8
    return Frames(
        fixed=np.zeros((depth, words), np.uint64),
        free=np.zeros((depth, words), np.uint64),
        integers=np.zeros((depth, _N_INTEGERS), np.int64),
        floats=np.zeros((depth, _N_FLOATS)),
        columns=np.zeros((depth, count), np.int64),
        schur=registers(depth, count, side).reshape(depth, count, -1),
        inverse=registers(depth, count, side).reshape(depth, count, -1),
        residuals=np.zeros((count, rows)),
        scratch_rows=registers(2, side).reshape(2, -1),
        lengths=np.zeros(count),
    )


@inline
def reduce_matrix(
    source: np.ndarray,
    target: np.ndarray,
    pivot_row: np.ndarray,
    m: int,
    position: int,
    eliminate: bool,
    in_place: bool,
) -> float:
    """Take one of m positions out of a matrix, after eliminating it if asked.

    Returns the change in Q that this prices.

    `source` and `target` are one depth of `Frames.schur` or `Frames.inverse`, and `pivot_row` is scratch, [position].
    """
    last = m - 1
    response = len(source) - 1
    length = (m + 7) // 8
    if in_place and not eliminate:
        for index in range(length):
            store(target[position], index, load(source[last], index))
        for row in range(last):
            target[row, position] = source[row, last]
        target[response, position] = source[response, last]
        return 0.0
    for index in range(length):
        store(pivot_row, index, load(source[position], index))
    inverse = 1 / source[position, position] if eliminate else 0.0
    cross = source[response, position]
    for place in range(m + 1):
        row = response if place == m else place
        if row != position:
            old = source[row]
            new = target[position if row == last else row]
            factor = (cross if place == m else pivot_row[row]) * inverse
            moved = old[last] - factor * pivot_row[last]
            for index in range(length):
                store(new, index, load(old, index) - splat(factor) * load(pivot_row, index))
            new[position] = moved
    return cross * cross * inverse


@routine
def _orthogonalise(residuals: np.ndarray, pivot: int, count: int, norm: float, factors: np.ndarray) -> None:
    """One step of modified Gram-Schmidt: project residual `pivot`, of squared length `norm`, out of the later ones.

    `residuals` is [column, row], and `factors`, [column], gets the regression coefficients.
    """
    rows = residuals.shape[1]
    for later in range(pivot + 1, count):
        factors[later] = dot(residuals[pivot], residuals[later], rows) / norm
        for row in range(rows):
            residuals[later, row] -= factors[later] * residuals[pivot, row]


@routine
def _invert(frames: Frames, depth: int, k: int, m: int) -> float:
    """Compute the inverse and the full fit, from the m free columns that follow k fixed ones in `frames.residuals`.

    The inverse is bordered by one column at a time. Returns the sum of the variance inflation factors.
    """
    residuals = frames.residuals
    inverse = frames.inverse[depth]
    factors = frames.scratch_rows[0]
    integers = frames.integers[depth]
    rows = residuals.shape[1]
    response = len(inverse) - 1
    slopes = frames.scratch_rows[1]
    for pivot in range(m):
        norm = dot(residuals[k + pivot], residuals[k + pivot], rows)
        if norm * _WORST_INFLATION < frames.lengths[pivot] or norm < _NEARLY_COLLINEAR:
            integers[COLLINEAR] = pivot
        if norm < _ONLY_ROUNDING:
            continue
        _orthogonalise(residuals, k + pivot, k + m + 1, norm, factors)
        if integers[COLLINEAR] >= 0:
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
    frames.floats[depth, FULL_RSS] = dot(residuals[k + m], residuals[k + m], rows)
    if integers[COLLINEAR] >= 0:
        return 0.0
    condition = worst = 0.0
    for position in range(m):
        inflation = inverse[position, position] * frames.lengths[position]
        condition += inflation
        if inflation > max(worst, _WORST_INFLATION):
            worst = inflation
            integers[COLLINEAR] = position
    return condition


@inline
def _gather(space: Space, frames: Frames, depth: int, terms: np.ndarray, start: int) -> tuple[int, int]:
    """Copy the columns of a bit set of terms to `frames.residuals`, from `start` on, and list them in the frame.

    Returns how many terms and columns there are.
    """
    n_terms = 0
    n_columns = 0
    for term in range(len(space.log_odds)):
        if has(terms, term):
            n_terms += 1
            for column in range(space.first[term], space.first[term + 1]):
                frames.columns[depth, n_columns] = column
                for row in range(space.vectors.shape[1]):
                    frames.residuals[start + n_columns, row] = space.vectors[column, row]
                n_columns += 1
    return n_terms, n_columns


@routine
def rebuild(space: Space, frames: Frames, depth: int) -> bool:
    """Compute a frame from its two bit sets, by Gram-Schmidt. False if the fixed columns are collinear or too many."""
    integers = frames.integers[depth]
    floats = frames.floats[depth]
    residuals = frames.residuals
    schur = frames.schur[depth]
    rows = space.vectors.shape[1]
    response = len(residuals) - 1
    integers[STALE] = 0
    integers[FIXED_TERMS], k = _gather(space, frames, depth, frames.fixed[depth], 0)
    integers[FREE_TERMS], m = _gather(
        space, frames, depth, frames.free[depth], k
    )  # its list of columns is the one kept
    for row in range(rows):
        residuals[k + m, row] = space.vectors[response, row]
    inflation = 0.0
    for pivot in range(k):
        norm = dot(residuals[pivot], residuals[pivot], rows)
        if norm <= COLLINEAR_RESIDUAL or k > space.max_columns:
            return False
        inflation += 1 / norm
        _orthogonalise(residuals, pivot, k + m + 1, norm, frames.scratch_rows[0])
    integers[FREE_COLUMNS] = m
    integers[FIXED_COLUMNS] = k
    integers[COLLINEAR] = -1
    for i in range(m):
        schur[response, i] = dot(residuals[k + i], residuals[k + m], rows)
        for j in range(i + 1):
            schur[i, j] = schur[j, i] = dot(residuals[k + i], residuals[k + j], rows)
        frames.lengths[i] = schur[i, i]
    floats[FIXED_RSS] = floats[REBUILT_RSS] = dot(residuals[k + m], residuals[k + m], rows)
    floats[FULL_RSS] = 0.0
    condition = 0.0
    if k + m < space.bayes.freedom:
        condition = _invert(frames, depth, k, m)
    else:
        integers[COLLINEAR] = m
    # Gram-Schmidt's own error, which grows as the fixed columns near collinearity, and then that of the updates
    # which start from these matrices.
    floats[MARGIN] = (_LEAST_MARGIN + _ROUNDING * math.sqrt(inflation)) * math.sqrt(floats[REBUILT_RSS])
    floats[MARGIN] += _ROUNDING * (m + 1) * (condition + 1) * floats[REBUILT_RSS]
    if integers[COLLINEAR] >= 0:
        floats[MARGIN] += _COLLINEAR_MARGIN * floats[FULL_RSS]
    return True


@inline
def decide(owner: np.ndarray, frames: Frames, source: int, target: int, term: int, include: bool) -> None:
    """Include or drop a free term. The target frame already has the source's bit sets, integers and floats."""
    integers = frames.integers[target]
    floats = frames.floats[target]
    columns = frames.columns[target]
    flip(frames.free[target], term)
    integers[FREE_TERMS] -= 1
    if include:
        flip(frames.fixed[target], term)
        integers[FIXED_TERMS] += 1
    position = integers[FREE_COLUMNS] - 1
    while position >= 0 and not integers[STALE]:
        if owner[columns[position]] == term:
            m = integers[FREE_COLUMNS]
            in_place = source == target
            scratch = frames.scratch_rows[0]
            if integers[COLLINEAR] < 0 and not integers[CLOSING]:
                old = frames.inverse[source]
                new = frames.inverse[target]
                floats[FULL_RSS] += reduce_matrix(old, new, scratch, m, position, not include, in_place)
            old = frames.schur[source]
            new = frames.schur[target]
            floats[FIXED_RSS] -= reduce_matrix(old, new, scratch, m, position, include, in_place)
            columns[position] = columns[m - 1]
            integers[FREE_COLUMNS] = m - 1
            source = target  # for a factor's further columns
            if include:
                integers[FIXED_COLUMNS] += 1
        position -= 1
