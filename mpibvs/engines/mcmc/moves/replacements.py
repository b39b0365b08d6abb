"""Put another term in the place of an included one, drawn nearly in proportion to the posterior.

Among hundreds of correlated terms a random swap seldom meets a good proxy. The swept matrix gives the RSS ratio (the
residual sum of squares over the null model's) for every replacement at once. The proposal's weights follow from those,
and are the same from each model that the move joins. So the Metropolis-Hastings correction is just the old term's
weight over the new one's. The move is our own.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import below, least, sum_of, uniform
from mpibvs.engines.mcmc.acceptance import (
    is_delayed,
    true_gain,
)
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.swept_matrix import INCLUDED_BELOW, row_number
from mpibvs.engines.mcmc.target import (
    COLD,
    target_gain,
)
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    move_to,
)
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.fit import DOUBTFUL_PIVOT
from mpibvs.model.moments import is_among

_REPLACED_A_SWEEP = 4  # tuned
_MANY_TERMS = 100  # up to so many, random swaps do well enough. A round guess
_LEAST_WEIGHT = 1e-12  # every term can be proposed, so every move can be reversed
_UNFIT = 2.0  # in place of the RSS ratio of a term that is included or collinear; a true one is at most 1
_SQUARINGS = 5  # exp(-t) is approximated by (1 - t / 32)^32, which is cheap and vectorises
_POWER = 2**_SQUARINGS


@inline
def _weigh_replacements(work: Workspace, walker: Walker, old: int) -> None:
    """Put in `work.gains` [term] the weight with which each term is proposed for the old one, itself included."""
    weights = work.gains
    n_terms = len(weights)
    pivots = walker.swept.diagonal
    cross = walker.swept.cross
    row = walker.swept.rows[row_number(walker.swept, old)]

    # First the RSS ratios: the old term is swept out, and each other one in.
    precision = -1 / pivots[old]
    slope = cross[old]
    without_old = pivots[n_terms] + slope * slope * precision
    for term in range(n_terms):
        lever = row[term] * precision
        pivot = pivots[term] + lever * row[term]
        product = cross[term] + lever * slope
        may_enter = pivots[term] > INCLUDED_BELOW and pivot > DOUBTFUL_PIVOT
        weights[term] = without_old - product * product / pivot if may_enter else _UNFIT
    weights[old] = pivots[n_terms]

    # The log Bayes factor is taken to be linear in the RSS ratio, with its slope at the best one.
    best = least(weights, n_terms)
    bayes = work.space.bayes
    rate = bayes.exponent / _POWER / (max(best, 0.0) + bayes.offset + 1e-12)
    for term in range(n_terms):
        weight = max(1 - rate * (weights[term] - best), 0.0)
        for _ in range(_SQUARINGS):
            weight *= weight
        weights[term] = weight + _LEAST_WEIGHT


@routine
def _replace(work: Workspace, walker: Walker, old: int) -> None:
    _weigh_replacements(work, walker, old)
    weights = work.gains
    n_terms = len(weights)
    point = uniform(walker.random) * sum_of(weights, n_terms)
    new = 0
    while new < n_terms - 1 and point >= weights[new]:
        point -= weights[new]
        new += 1
    work.scratch.work.spent += 100 + 2 * n_terms
    if has(walker.model, new):
        return
    copy(walker.model, work.target)
    flip(work.target, old)
    flip(work.target, new)
    gain = target_gain(work, walker, COLD)
    if gain > -math.inf and is_delayed(work.space, COLD):
        gain = true_gain(work, walker)
    if math.log(uniform(walker.random) * weights[new] / weights[old]) < gain:
        move_to(work, walker, work.target)


class Replacements(NamedTuple):
    """Each term must be one column, with no parents."""

    applies: bool
    picks: np.ndarray  # [pick] scratch, for the distinct included terms that a sweep replaces

    @classmethod
    def for_run(cls, context: Context, recipe: Recipe) -> Self:
        problem = context.problem
        applies = recipe.tempering and recipe.swaps and problem.is_plain and problem.n_terms > _MANY_TERMS
        return cls(applies, np.zeros(_REPLACED_A_SWEEP, np.int64))

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        if not turn.temperature.cold:
            return
        picks = self.picks
        size = walker.counts.n_terms
        count = 0
        while count < min(len(picks), size):
            picks[count] = walker.members[below(walker.random, size)]
            if not is_among(picks[count], picks, count):
                count += 1
        for index in range(count):
            _replace(work, walker, picks[index])
