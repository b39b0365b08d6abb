"""Put another term in the place of an included one, drawn nearly in proportion to the posterior.

Among hundreds of correlated terms a random swap seldom meets a good stand-in. The swept matrix gives Q for all of them
at once, and their weights are the same from each model that the move joins, so the correction is simple.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import below, least, sum_of, uniform
from mpibvs.engines.mcmc.swept_matrix import row_number
from mpibvs.engines.mcmc.walker import COLD, Walker, Workspace, is_guided, move_to, target_gain, true_gain
from mpibvs.model.fit import DOUBTFUL_PIVOT
from mpibvs.model.heap import copy, flip
from mpibvs.model.moments import is_among

_FLOOR = 1e-12


@routine
def _replace(work: Workspace, walker: Walker, old: int) -> None:
    swept, weights, bayes, n_terms = walker.swept, work.gains, work.space.bayes, len(work.gains)
    row, pivots, cross = swept.rows[row_number(swept, old)], swept.diagonal, swept.cross
    precision, slope = -1 / pivots[old], cross[old]
    without = pivots[n_terms] + slope * slope * precision
    for term in range(n_terms):
        lever = row[term] * precision
        pivot, product = pivots[term] + lever * row[term], cross[term] + lever * slope
        weights[term] = without - product * product / pivot if pivots[term] > -0.5 and pivot > DOUBTFUL_PIVOT else 2.0
    weights[old] = pivots[n_terms]
    best = least(weights, n_terms)
    rate = bayes.exponent / 32 / (max(best, 0.0) + bayes.offset + 1e-12)
    for term in range(n_terms):  # (1 - t / 32)^32 for exp(-t)
        weight = max(1 - rate * (weights[term] - best), 0.0)
        for _ in range(5):
            weight *= weight
        weights[term] = weight + _FLOOR
    new, point = 0, uniform(walker.random) * sum_of(weights, n_terms)
    while new < n_terms - 1 and point >= weights[new]:
        new, point = new + 1, point - weights[new]
    work.scratch.work.spent += 100 + 2 * n_terms
    if swept.row_of[new] < 0:
        copy(walker.model, work.target)
        flip(work.target, old)
        flip(work.target, new)
        gain = target_gain(work, walker, COLD)
        if gain > -math.inf and is_guided(work.space, COLD):
            gain = true_gain(work, walker)
        if math.log(uniform(walker.random) * weights[new] / weights[old]) < gain:
            move_to(work, walker, work.target)


@inline
def offer_replacements(work: Workspace, walker: Walker, picks: np.ndarray) -> None:
    """Of as many distinct included terms as `picks` has room for. Each term must be one column."""
    count, size = 0, walker.counts.n_terms
    while count < min(len(picks), size):
        picks[count] = walker.members[below(walker.random, size)]
        count += not is_among(picks[count], picks, count)
    for index in range(count):
        _replace(work, walker, picks[index])
