"""The factorisation A = L D L' of an information matrix, and the solution of A x = b from it.

This is Cholesky's method without square roots. L has a unit diagonal, and the entries
of D are the *pivots*. A pivot is the information on one coefficient when the earlier ones are free and the later ones
are fixed. Separated rows drive some pivots to zero, so a singular matrix is factorised too.
"""

import numpy as np

from mpibvs.compiled.jit import routine

_PIVOT_FLOOR = 1e-14  # relative to its diagonal entry. A smaller pivot is only some dozens of roundings of a double
_TINY = 1e-300  # keeps the floor of a column of zeros positive


@routine
def factorise(matrix: np.ndarray, count: int, scratch: np.ndarray) -> bool:
    """Overwrite the lower triangle of `matrix[:count, :count]` with L, and its diagonal with D.

    `scratch` has at least `count` entries, for the pivots' reciprocals. Returns whether a pivot is at the floor. Such a
    column is not eliminated from the later ones. That would divide rounding errors by the floor, and after a few such
    columns they would swamp sound pivots.
    """
    floored = False
    for i in range(count):
        row = matrix[i]
        floor = _PIVOT_FLOOR * matrix[i, i] + _TINY

        for j in range(i):  # row i of L D
            value = row[j]
            other = matrix[j]
            for m in range(j):
                value -= row[m] * other[m]
            row[j] = value

        pivot = row[i]
        for j in range(i):  # row i of L
            ratio = row[j] * scratch[j]
            pivot -= ratio * row[j]
            row[j] = ratio

        if pivot > floor:
            row[i] = pivot
            scratch[i] = 1 / pivot
        else:
            row[i] = floor
            scratch[i] = 0.0
            floored = True
    return floored


@routine
def solve(factor: np.ndarray, count: int, right: np.ndarray, out: np.ndarray) -> float:
    """Put the solution of A x = `right` in `out`, and return x' A x.

    `factor` is as `factorise` leaves it. `right` and `out` have at least `count` entries.
    """
    for i in range(count):  # L z = right
        value = right[i]
        for j in range(i):
            value -= factor[i, j] * out[j]
        out[i] = value

    square = 0.0
    for i in range(count):  # D y = z
        scaled = out[i] / factor[i, i]
        square += scaled * out[i]
        out[i] = scaled

    for i in range(count - 1, 0, -1):  # L' x = y
        for j in range(i):
            out[j] -= factor[i, j] * out[i]
    return square
