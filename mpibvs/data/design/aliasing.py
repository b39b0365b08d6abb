"""Columns of a term that say nothing new, as where two factors have an empty cell, or a group has every dummy."""

from collections.abc import Sequence

import numpy as np

from mpibvs.data.formulas.heredity import find_parents
from mpibvs.data.formulas.recipe import Alias
from mpibvs.data.formulas.variables import Product, term_width

_DEPENDENT = 1e-14  # a unit column with a smaller squared residual depends on the others


def find_aliases(terms: Sequence[Product], root: np.ndarray, means: np.ndarray, groups: Sequence[range]) -> list[Alias]:
    """The columns that follow from the term's margins and its earlier columns. A term keeps all if none would stay."""
    crossed = [place for place, term in enumerate(terms) if len(term) > 1 and any(part.factor for part in term)]
    first, parents = np.cumsum([0, *map(term_width, terms)]), find_parents(terms) if crossed else []
    lengths, aliases = np.hypot.reduce(root, axis=0), list[Alias]()
    for places, above in [(range(j, j + 1), parents[j]) for j in crossed] + [(group, ()) for group in groups]:
        gone = {alias.column for alias in aliases} if len(places) > 1 else set()
        own = [column for column in range(first[places.start], first[places.stop]) if column not in gone]
        margins = [column for parent in above for column in range(first[parent], first[parent + 1])]
        span, dependent = np.zeros((len(margins) + len(own), len(root))), []
        basis: list[int] = []
        for column in [*margins, *own]:
            vector, known = root[:, column] / (lengths[column] or 1), span[: len(basis)]
            for _ in range(2):
                vector = vector - known @ vector @ known
            if (norm := vector @ vector) > _DEPENDENT:
                span[len(basis)] = vector / np.sqrt(norm)
                basis.append(column)
            elif column in own:
                dependent.append(column)
        if 0 < len(dependent) < len(own):
            slopes = np.linalg.lstsq(root[:, basis] / lengths[basis], root[:, dependent])[0].T / lengths[basis]
            for column, row in zip(dependent, slopes, strict=True):
                aliases.append(Alias(column, float(means[column] - row @ means[basis]), basis, row.tolist()))
    return aliases
