"""Pairs of a wide table's columns that explain the response only together, as two with a telling difference do.

A scan of single columns misses those. They must be highly correlated, so only such pairs are scored. With unit residual
vectors that have the correlation r, and the products a and b with the response, a pair lowers the residual sum of
squares by b^2 + (a - r b)^2 / (1 - r^2).

All pairs are tried if that is affordable. Otherwise only neighbours are: in the table's own order, and in orders by the
signs of random projections, which tend to bring correlated columns together wherever they lie. The outcome only helps
to choose the columns that the chains work on most, so single precision will do.
"""

from collections.abc import Iterator

import numpy as np

from mpibvs.data.tables.matrix import chunks
from mpibvs.data.wide.table import Columns

_CORRELATED = 0.5  # a pair that is less correlated shows in its terms' own odds. A round guess

# Single precision has seven digits, so it cannot tell these from zero with confidence.
_LEAST_RESIDUAL = 1e-3  # the part of a column's sum of squares that the model leaves
_LEAST_APART = 1e-4  # 1 - r^2

# Trying all pairs.
_ALL_PAIRS = 1.5e11  # rows times squared columns, up to which that is done. A round guess
_BLOCK_CELLS = 2**23  # of a block of columns, which is 32 MB
_LEAST_HEIGHT = 4096  # rows that a block is reckoned to have, which bounds the matrix of two blocks' correlations too

# Trying neighbours. These are round guesses.
_REACH = 32  # columns this close in an order are always paired
_BLOCK = 64  # columns from the start of one block to that of the next
_ORDERS = 3  # by random projections
_SIGNS = 24  # projections for each order


class _Residuals:
    """Columns as unit vectors, weighted, once the rows of an orthonormal `basis` are projected out."""

    def __init__(self, columns: Columns, roots: np.ndarray, basis: np.ndarray) -> None:
        self.columns = columns
        self.basis = basis.astype(np.float32)

        # The weights and each column are scaled to at most 1, so that single precision holds their squares.
        self.roots = (roots / roots.max()).astype(np.float32)
        self.scales = np.zeros(len(columns))
        for part in chunks(len(columns), len(roots)):
            self.scales[part] = 1 / np.abs(columns.centred(part)).max(axis=1).clip(1e-300)

    def of(self, terms: np.ndarray) -> np.ndarray:
        """Return [term, row]. A column that the basis nearly explains gives zeros."""
        values = (self.columns.centred(terms) * self.scales[terms, None]).astype(np.float32) * self.roots
        squares_before = np.einsum("ij,ij->i", values, values)
        values -= values @ self.basis.T @ self.basis
        squares_left = np.einsum("ij,ij->i", values, values)
        values /= np.sqrt(np.where(squares_left > _LEAST_RESIDUAL * squares_before, squares_left, np.inf))[:, None]
        return values


def _orders_by_signs(residuals: _Residuals, terms: np.ndarray) -> Iterator[np.ndarray]:
    """Sort the terms by the signs of their random projections, read as a binary number."""
    n_rows = len(residuals.roots)
    directions = np.random.default_rng(0).standard_normal((n_rows, _ORDERS * _SIGNS), np.float32)
    all_signs = np.vstack([residuals.of(terms[part]) @ directions > 0 for part in chunks(len(terms), n_rows)])
    place_values = 2 ** np.arange(_SIGNS)[::-1]
    for signs in np.split(all_signs, _ORDERS, axis=1):
        relative = signs ^ signs[:, :1]  # so that a column and its negative come together
        yield np.argsort(relative @ place_values, kind="stable")


def _blocks(residuals: _Residuals) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield two sets of terms at a time, of which each in the one is to be paired with each in the other."""
    terms = np.arange(len(residuals.columns))
    n_rows = len(residuals.roots)
    if n_rows * len(terms) ** 2 <= _ALL_PAIRS:
        blocks = [terms[part] for part in chunks(len(terms), max(n_rows, _LEAST_HEIGHT), _BLOCK_CELLS)]
        for place, one in enumerate(blocks):
            for other in blocks[place:]:
                yield one, other
        return
    for order in (terms, *_orders_by_signs(residuals, terms)):
        for start in range(0, len(terms), _BLOCK):
            neighbours = order[start : start + _BLOCK + _REACH]
            yield neighbours, neighbours


def pair_gains(columns: Columns, roots: np.ndarray, basis: np.ndarray, response: np.ndarray) -> np.ndarray:
    """For each column, the most that it and a partner lower a model's residual sum of squares.

    That is zero unless some pair does more than the sum of its two alone. `roots` [row] are the square roots of the
    weights, `basis` [column, row] is an orthonormal one of the model, and it and the `response` [row] are weighted.
    """
    residuals = _Residuals(columns, roots, basis)
    response = (response - residuals.basis @ response @ residuals.basis).astype(np.float32)
    gains = np.zeros(len(columns))
    for ones, others in _blocks(residuals):
        left = residuals.of(ones)
        right = left if others is ones else residuals.of(others)
        correlations = left @ right.T
        i, j = np.nonzero(np.abs(correlations) > _CORRELATED)

        r = correlations[i, j]
        a = (left @ response)[i]
        b = (right @ response)[j]
        apart = np.where(1 - r**2 > _LEAST_APART, 1 - r**2, np.inf)
        gain = b**2 + (a - r * b) ** 2 / apart

        is_joint = gain > a**2 + b**2
        for terms in (ones[i[is_joint]], others[j[is_joint]]):
            np.maximum.at(gains, terms, gain[is_joint])
    return gains
