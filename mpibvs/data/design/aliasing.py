"""Aliased columns: those of a term that are collinear with its other columns and its margins.

An interaction of factors has some where a combination of levels has no rows. A --group has one where it holds the
indicator of every level. Left in, they would make every model with the term singular. As in R's lm(), the later columns
are the ones to go. They are found by Gram-Schmidt orthogonalisation of the columns of `root`, a matrix with the same
cross-products as the centred design matrix. Collinearity between different terms is dealt with later, by the model.
"""

from collections.abc import Sequence

import numpy as np

from mpibvs.data.formulas.heredity import find_parents
from mpibvs.data.formulas.recipe import Alias
from mpibvs.data.formulas.variables import Product, term_width

# A column of unit length is collinear with others if its squared residual on them is no larger. The residual's length
# is then 1e-7, which is also the tolerance of R's lm().
_COLLINEAR = 1e-14


def find_aliases(terms: Sequence[Product], root: np.ndarray, means: np.ndarray, groups: Sequence[range]) -> list[Alias]:
    """The aliased columns, each as a linear function of others. A term keeps all its columns if none would stay.

    `root` is [any, column] and `means` is [column], with the terms' columns in order. Each of `groups` has the places
    of terms that count as one.
    """
    starts = np.cumsum([0, *map(term_width, terms)])
    lengths = np.hypot.reduce(root, axis=0)

    def columns_of(first_term: int, stop_term: int) -> list[int]:
        return list(range(starts[first_term], starts[stop_term]))

    aliases: list[Alias] = []
    interactions = [place for place, term in enumerate(terms) if len(term) > 1 and any(part.factor for part in term)]
    parents = find_parents(terms) if interactions else []
    for place in interactions:
        margins = [column for parent in parents[place] for column in columns_of(parent, parent + 1)]
        aliases += _aliases_among(columns_of(place, place + 1), margins, root, lengths, means)
    for group in groups:
        gone = {alias.column for alias in aliases}
        own = [column for column in columns_of(group.start, group.stop) if column not in gone]
        aliases += _aliases_among(own, [], root, lengths, means)
    return aliases


def _aliases_among(
    own: list[int], margins: list[int], root: np.ndarray, lengths: np.ndarray, means: np.ndarray
) -> list[Alias]:
    """Those of one term's `own` columns that follow from the margins and from its earlier columns."""
    basis = _independent([*margins, *own], root, lengths)
    collinear = [column for column in own if column not in basis]
    if not 0 < len(collinear) < len(own):
        return []
    unit_slopes = np.linalg.lstsq(root[:, basis] / lengths[basis], root[:, collinear])[0]
    slopes = unit_slopes.T / lengths[basis]
    return [
        Alias(column, float(means[column] - row @ means[basis]), basis, row.tolist())
        for column, row in zip(collinear, slopes, strict=True)
    ]


def _independent(columns: list[int], root: np.ndarray, lengths: np.ndarray) -> list[int]:
    """The columns that are not collinear with earlier ones of this list."""
    orthonormal = np.zeros((len(columns), len(root)))
    basis: list[int] = []
    for column in columns:
        residual = root[:, column] / (lengths[column] or 1)
        known = orthonormal[: len(basis)]
        for _ in range(2):  # the second projection removes the rounding error of the first
            residual = residual - known @ residual @ known
        squared_length = residual @ residual
        if squared_length > _COLLINEAR:
            orthonormal[len(basis)] = residual / np.sqrt(squared_length)
            basis.append(column)
    return basis
