"""Terms that belong together, found from the candidates alone.

Columns can stand in for each other, or matter only together, just where they are nearly dependent. So the sets worth
flipping as one show in the cross-products, whatever the response is.
"""

import math

import numpy as np

from mpibvs.compiled.jit import kernel
from mpibvs.model.bitsets import pack
from mpibvs.model.fit import DOUBTFUL_PIVOT
from mpibvs.model.problem import Problem, parents_first

_THOROUGH, _LONGEST = 600, 48  # up to so many columns, forward selection goes on for this many steps whatever it finds


def twins_of(problem: Problem, gram: np.ndarray) -> np.ndarray:
    """Pairs of terms so alike that one may stand in for the other: each term with its two most correlated."""
    first, count, pairs = problem.first, problem.n_columns, set()
    for term in range(problem.n_terms):
        likeness = np.abs(gram[first[term] : first[term + 1], :count]).max(axis=0)
        likeness = (likeness if count == problem.n_terms else np.maximum.reduceat(likeness, first[:-1])).round(9)
        likeness[term] = 0
        close = np.flatnonzero(likeness > 0.9)
        closest = close[np.argsort(-likeness[close], kind="stable")[:2]]
        pairs |= {(min(term, other), max(term, other)) for other in closest}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


@kernel
def _regress_each(gram: np.ndarray, freedom: float, patience: int, partners: np.ndarray, rows: np.ndarray) -> None:
    """Explain each column by forward selection of the others, until `patience` steps have not lowered an extended BIC.

    `rows` holds the Cholesky factor's rows, then each column's squared residual and its product with the target's.
    """
    (count, most), norms, products = partners.shape, rows[-2], rows[-1]
    for column in range(count):
        for other in range(count):
            norms[other], products[other] = 1.0, gram[column, other]
        share, lowest, kept, norms[column] = 1.0, 0.0, 0, 0.0
        for taken in range(most):
            best, gain = -1, 0.0
            for other in range(count):
                if products[other] * products[other] > gain * norms[other] and norms[other] > DOUBTFUL_PIVOT:
                    best, gain = other, products[other] * products[other] / norms[other]
            if best < 0 or taken >= kept + patience or share < DOUBTFUL_PIVOT:
                break
            row, scale = rows[taken], 1 / math.sqrt(norms[best])
            for other in range(count):
                row[other] = scale * gram[best, other]
            for earlier in range(taken):
                factor = scale * rows[earlier, best]
                for other in range(count):
                    row[other] -= factor * rows[earlier, other]
            along = products[best] * scale
            for other in range(count):
                norms[other] -= row[other] * row[other]
                products[other] -= along * row[other]
            share, partners[column, taken] = max(share - gain, 1e-16), best
            criterion = (freedom - taken) * math.log(share) + (taken + 1) * 2 * math.log(count)
            if criterion < lowest:
                lowest, kept = criterion, taken + 1


def _pruned(gram: np.ndarray, freedom: float, partners: np.ndarray) -> np.ndarray:
    """Forward selection takes wrong turns. Put each column's partners in order of their t, and keep what the BIC does.

    -1 stands for no partner, here and in the result.
    """
    (count, most), own = partners.shape, np.arange(len(partners))[:, None]

    def blocks(columns: np.ndarray) -> np.ndarray:
        present = (columns >= 0)[:, :, None] & (columns >= 0)[:, None, :]
        return np.where(present, gram[columns[:, :, None], columns[:, None, :]], 0) + np.where(
            present, 1e-12, 1
        ) * np.eye(columns.shape[1])

    inverse = np.linalg.inv(blocks(partners))
    slopes = np.einsum("cij,cj->ci", inverse, gram[own, partners] * (partners >= 0))
    partners = np.take_along_axis(partners, np.argsort(-(slopes**2) / np.einsum("cii->ci", inverse), axis=1), axis=1)
    along = np.linalg.cholesky(blocks(np.hstack([partners, own])))[:, -1, :-1]
    shares, taken = np.maximum(1 - np.cumsum(along**2, axis=1), 1e-10), np.arange(1, most + 1)
    criterion = np.pad((freedom - taken) * np.log(shares) + taken * 2 * math.log(count), ((0, 0), (1, 0)))
    return np.where(taken <= criterion.argmin(axis=1)[:, None], partners, -1)


def groups_of(problem: Problem, gram: np.ndarray) -> np.ndarray:
    """Models of two or more terms: each term with the ancestors that it needs, and with the terms that explain it."""
    count, freedom, owner = problem.n_columns, float(problem.freedom), problem.owner
    patience, most = (_LONGEST, _LONGEST) if count <= _THOROUGH else (4, 16)
    partners = np.full((count, min(most, count, 2 * problem.freedom // 3)), -1)
    _regress_each(gram, freedom, patience, partners, np.zeros((partners.shape[1] + 2, count)))
    partners = _pruned(gram, freedom, partners)
    sets = [[term] for term in range(problem.n_terms)]
    sets += [[term, *owner[row[row >= 0]].tolist()] for term, row in zip(owner.tolist(), partners, strict=True)]
    closed = sorted({tuple(sorted(parents_first(terms, problem.models.parents))) for terms in sets})
    groups = np.zeros((len(closed), problem.n_terms), bool)
    for group, terms in zip(groups, closed, strict=True):
        group[list(terms)] = True
    return pack(groups[groups.sum(axis=1) > 1])
