"""Terms that belong together, found from the candidates alone.

Columns can be proxies for each other, or matter only together, just where they are nearly collinear. So the sets worth
flipping as one show in the cross-products, whatever the response is. Twins are two highly correlated terms, which
`moves/twin_flips.py` flips together. A column's partners are the other columns that explain it, and make a group with
it, which `modes.py` adds as one. `gram` is always the candidates' correlation matrix [column, padded column].
"""

import math

import numpy as np

from mpibvs.compiled.jit import kernel
from mpibvs.model.bitsets import pack
from mpibvs.model.fit import DOUBTFUL_PIVOT
from mpibvs.model.problem import Problem, parents_first

# These were tuned.
_TWIN_CORRELATION = 0.9
_TWINS_A_TERM = 2
_FEW_COLUMNS = 600  # up to so many, forward selection takes all of its steps whatever it finds
_THOROUGH_STEPS = 48
_QUICK_STEPS = 16  # among more columns
_QUICK_PATIENCE = 4

_CORRELATION_DIGITS = 9  # so that rounding does not order copies
_RIDGE = 1e-12  # lets the cross-products of collinear partners be factored


def twins_of(problem: Problem, gram: np.ndarray) -> np.ndarray:
    """Pairs [pair, 2] of terms so alike that one may be a proxy for the other.

    Each term is paired with its two most correlated, if those are above `_TWIN_CORRELATION` in absolute value.
    """
    first = problem.first
    pairs = set()
    for term in range(problem.n_terms):
        likeness = np.abs(gram[first[term] : first[term + 1], : problem.n_columns]).max(axis=0)
        if problem.n_columns != problem.n_terms:  # between terms of several columns, the most correlated pair counts
            likeness = np.maximum.reduceat(likeness, first[:-1])
        likeness = likeness.round(_CORRELATION_DIGITS)
        likeness[term] = 0
        close = np.flatnonzero(likeness > _TWIN_CORRELATION)
        closest = close[np.argsort(-likeness[close], kind="stable")[:_TWINS_A_TERM]]
        pairs |= {(min(term, other), max(term, other)) for other in closest}
    return np.array(sorted(pairs), np.int64).reshape(-1, 2)


@kernel
def _regress_each(gram: np.ndarray, freedom: float, patience: int, partners: np.ndarray, rows: np.ndarray) -> None:
    """Explain each column by forward selection of the others, until `patience` steps have not lowered an extended BIC.

    `partners` [column, step] gets the columns taken. `rows` [step + 2, column] is scratch: the Cholesky factor's rows,
    then each column's squared residual, and its product with the residual of the column that is being explained.
    """
    count, most_steps = partners.shape
    norms = rows[-2]
    products = rows[-1]
    for column in range(count):
        for other in range(count):
            norms[other] = 1.0
            products[other] = gram[column, other]
        norms[column] = 0.0
        rss_ratio = 1.0
        lowest_criterion = 0.0
        best_length = 0
        for taken in range(most_steps):
            best = -1
            gain = 0.0
            for other in range(count):
                if products[other] * products[other] > gain * norms[other] and norms[other] > DOUBTFUL_PIVOT:
                    best = other
                    gain = products[other] * products[other] / norms[other]
            if best < 0 or taken >= best_length + patience or rss_ratio < DOUBTFUL_PIVOT:
                break

            row = rows[taken]
            scale = 1 / math.sqrt(norms[best])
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

            partners[column, taken] = best
            rss_ratio = max(rss_ratio - gain, 1e-16)  # it must have a logarithm
            criterion = (freedom - taken) * math.log(rss_ratio) + (taken + 1) * 2 * math.log(count)
            if criterion < lowest_criterion:
                lowest_criterion = criterion
                best_length = taken + 1


def _blocks(gram: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """The cross-products [set, place, place] of `columns` [set, place]. A -1 is a column orthogonal to all."""
    present = (columns >= 0)[:, :, None] & (columns >= 0)[:, None, :]
    products = np.where(present, gram[columns[:, :, None], columns[:, None, :]], 0)
    return products + np.where(present, _RIDGE, 1) * np.eye(columns.shape[1])


def _pruned(gram: np.ndarray, freedom: float, partners: np.ndarray) -> np.ndarray:
    """Forward selection takes wrong turns. Put each column's partners in order of their t, and keep what the BIC does.

    In `partners` [column, step] and in the result, -1 stands for no partner.
    """
    count, most_steps = partners.shape
    own = np.arange(count)[:, None]
    inverse = np.linalg.inv(_blocks(gram, partners))
    slopes = np.einsum("cij,cj->ci", inverse, np.where(partners >= 0, gram[own, partners], 0))
    squared_t = slopes**2 / np.einsum("cii->ci", inverse)  # up to a factor for each column
    partners = np.take_along_axis(partners, np.argsort(-squared_t, axis=1), axis=1)

    along = np.linalg.cholesky(_blocks(gram, np.hstack([partners, own])))[:, -1, :-1]
    rss_ratios = np.maximum(1 - np.cumsum(along**2, axis=1), 1e-10)  # below that, the ridge and rounding decide
    taken = np.arange(1, most_steps + 1)
    criterion = (freedom - taken) * np.log(rss_ratios) + taken * 2 * math.log(count)
    best_lengths = np.pad(criterion, ((0, 0), (1, 0))).argmin(axis=1)  # with no partner the criterion is 0
    return np.where(taken <= best_lengths[:, None], partners, -1)


def _partners(problem: Problem, gram: np.ndarray) -> np.ndarray:
    """For each column, the others [column, step] that explain it, padded with -1."""
    count = problem.n_columns
    if count <= _FEW_COLUMNS:
        patience = most_steps = _THOROUGH_STEPS
    else:
        patience = _QUICK_PATIENCE
        most_steps = _QUICK_STEPS
    most_steps = min(most_steps, count, 2 * problem.freedom // 3)  # columns that nearly fill the rows explain anything
    partners = np.full((count, most_steps), -1)
    _regress_each(gram, float(problem.freedom), patience, partners, np.zeros((most_steps + 2, count)))
    return _pruned(gram, float(problem.freedom), partners)


def groups_of(problem: Problem, gram: np.ndarray) -> np.ndarray:
    """Models [group, word] of two or more terms: each term with its ancestors, and with the terms that explain it."""
    owner = problem.owner
    sets = [[term] for term in range(problem.n_terms)]
    for term, partners in zip(owner.tolist(), _partners(problem, gram), strict=True):
        sets.append([term, *owner[partners[partners >= 0]].tolist()])
    with_ancestors = sorted({tuple(sorted(parents_first(terms, problem.models.parents))) for terms in sets})
    groups = np.zeros((len(with_ancestors), problem.n_terms), bool)
    for group, terms in zip(groups, with_ancestors, strict=True):
        group[list(terms)] = True
    return pack(groups[groups.sum(axis=1) > 1])
