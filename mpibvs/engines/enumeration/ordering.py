"""The order in which the walk decides terms. Any order gives the same answer; a good one keeps the kernel fast.

What the vector kernel cannot take goes first: parents, factors and nearly dependent columns. The rest follow from
the strongest to the weakest, which makes cubes safe and tiles narrow. Strengths are rounded, so that processors
which differ in the last digit still agree on the order.
"""

import numpy as np

from mpibvs.model.problem import Problem, parents_first

_TRIALS = 128
_CONDITION = 2e7
_MOST_COLUMNS = 150  # beyond this only a small largest size can be enumerated, and no cubes arise


def _awkward_columns(gram: np.ndarray, freedom: int) -> list[int]:
    """Columns to take out, one by one, until the rest are well conditioned."""
    rest, awkward = list(range(len(gram))), []
    while 0 < len(rest) < freedom:
        inflation = np.diag(np.linalg.inv(gram[np.ix_(rest, rest)] + 1e-11 * np.eye(len(rest))))
        if inflation.sum() < _CONDITION:
            break
        awkward.append(rest.pop(int(np.argmax(inflation > 0.6 * inflation.max()))))
    return awkward


def _strengths(gram: np.ndarray, freedom: int) -> np.ndarray:
    """How much each column changes log SSE in typical models, which hold about half of the columns."""
    n_columns, squares = len(gram) - 1, np.zeros(len(gram) - 1)
    inner = gram + 1e-10 * np.eye(len(gram))
    for keys in np.random.PCG64(0).random_raw((_TRIALS, n_columns)):
        chosen = np.argsort(keys)[: min(n_columns, freedom) // 2]
        inverse = np.linalg.inv(inner[np.ix_(chosen, chosen)])
        slopes = inverse @ inner[chosen]
        rest = inner - inner[:, chosen] @ slopes
        changes = rest[-1, :-1] ** 2 / np.maximum(np.diag(rest)[:-1], 1e-10)
        changes[chosen] = slopes[:, -1] ** 2 / np.diag(inverse)
        squares += np.log1p(changes / max(rest[-1, -1], 1e-10)) ** 2
    return np.round(4 * np.log(squares + 1e-30))


def walk_order(problem: Problem) -> np.ndarray:
    strength, awkward = np.zeros(problem.n_terms), np.zeros(problem.n_terms, bool)
    if problem.n_columns <= _MOST_COLUMNS:
        gram = problem.vectors @ problem.vectors.T
        strength = np.maximum.reduceat(_strengths(gram, problem.freedom), problem.first[:-1])
        awkward[problem.owner[_awkward_columns(gram[:-1, :-1], problem.freedom)]] = True
    order = np.lexsort((-strength, problem.models.log_odds == 0, ~awkward, plain_terms(problem)))
    return np.array(parents_first(order.tolist(), problem.models.parents))


def plain_terms(problem: Problem) -> np.ndarray:
    """Which terms have one column and no children."""
    plain = problem.widths == 1
    plain[[parent for needs in problem.models.parents for parent in needs]] = False
    return plain
