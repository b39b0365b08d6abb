"""The order in which the enumeration decides terms.

Any order gives the same answer; a good one keeps the kernel fast.

The fastest kernel takes all subsets of the last 10 to 22 terms at once (a cube). What it cannot take goes first:
parents, factors and nearly collinear columns. The rest follow from the strongest to the weakest. Models that differ
only in the last terms then have similar fits, which keeps cross-products accurate and lets a short polynomial weigh
them. Strengths are rounded, so that processors which differ in the last digit still agree on the order.
"""

import numpy as np

from mpibvs.model.problem import Problem, parents_first

_TRIALS = 128  # random models over which a column's strength is averaged; a round guess
_WORST_CONDITION = 2e7  # the sum of variance inflation factors: a fifth of that at which `handover` refuses a cube
_MOST_COLUMNS = 150  # beyond this only a small largest size can be enumerated, and no cubes arise
_NEARLY_WORST = 0.6  # of the largest inflation. The first column above it is taken, so rounding breaks no tie.
_LEVELS_PER_NAT = 4  # to which a log strength is rounded
# Small round numbers that keep inverses and logarithms finite for collinear or useless columns.
_INFLATION_RIDGE = 1e-11
_STRENGTH_RIDGE = 1e-10
_LEAST_STRENGTH = 1e-30


def _collinear_columns(gram: np.ndarray, freedom: int) -> list[int]:
    """Columns to take out, one by one, until the rest are well conditioned."""
    rest = list(range(len(gram)))
    collinear = []
    while 0 < len(rest) < freedom:
        inflation = np.diag(np.linalg.inv(gram[np.ix_(rest, rest)] + _INFLATION_RIDGE * np.eye(len(rest))))
        if inflation.sum() < _WORST_CONDITION:
            break
        worst = int(np.argmax(inflation > _NEARLY_WORST * inflation.max()))
        collinear.append(rest.pop(worst))
    return collinear


def _strengths(gram: np.ndarray, freedom: int) -> np.ndarray:
    """How much each column changes the log RSS in typical models, which hold about half of the columns.

    `gram` holds the cross-products of the columns and, last, the response.
    """
    n_columns = len(gram) - 1
    squares = np.zeros(len(gram) - 1)
    ridged = gram + _STRENGTH_RIDGE * np.eye(len(gram))
    for keys in np.random.PCG64(0).random_raw((_TRIALS, n_columns)):
        chosen = np.argsort(keys)[: min(n_columns, freedom) // 2]
        inverse = np.linalg.inv(ridged[np.ix_(chosen, chosen)])
        slopes = inverse @ ridged[chosen]
        rest = ridged - ridged[:, chosen] @ slopes
        changes = rest[-1, :-1] ** 2 / np.maximum(np.diag(rest)[:-1], _STRENGTH_RIDGE)  # by adding a column
        changes[chosen] = slopes[:, -1] ** 2 / np.diag(inverse)  # by dropping one
        squares += np.log1p(changes / max(rest[-1, -1], _STRENGTH_RIDGE)) ** 2
    return np.round(_LEVELS_PER_NAT * np.log(squares + _LEAST_STRENGTH))


def walk_order(problem: Problem) -> np.ndarray:
    """The terms, in the order in which they are decided."""
    strength = np.zeros(problem.n_terms)
    collinear = np.zeros(problem.n_terms, bool)
    if problem.n_columns <= _MOST_COLUMNS:
        gram = problem.vectors @ problem.vectors.T
        strength = np.maximum.reduceat(_strengths(gram, problem.freedom), problem.first[:-1])
        collinear[problem.owner[_collinear_columns(gram[:-1, :-1], problem.freedom)]] = True
    # The last key counts most. Terms with prior odds of their own go early, since the polynomial needs equal odds.
    order = np.lexsort((-strength, problem.models.log_odds == 0, ~collinear, plain_terms(problem)))
    return np.array(parents_first(order.tolist(), problem.models.parents))


def plain_terms(problem: Problem) -> np.ndarray:
    """Which terms have one column and no children."""
    plain = problem.widths == 1
    plain[[parent for needs in problem.models.parents for parent in needs]] = False
    return plain
