"""The distribution that a chain targets, and the gain of a change to its model.

A model's score is the log of its Bayes factor times its prior weight. The gain of a change is the score after it less
the score before: the log of the ratio of target densities in a Metropolis-Hastings step. The Bayes factor BF(k, Q)
depends on a model through its number of columns k and its RSS ratio Q, the residual sum of squares over the null
model's.

Where the response is not normal, k and Q are those of a linear surrogate, and so are the gains here. `acceptance.py`
corrects for that. The counts added to `work.spent` are rough costs in nanoseconds, the same in every run.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import U, lowest_bit
from mpibvs.engines.mcmc.swept_matrix import quick_rss_ratio, trial_rss_ratio
from mpibvs.engines.mcmc.walker import Walker, Workspace, current_rss_ratio, may_flip, n_columns
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.problem import Space, has_parents
from mpibvs.priors.bayes_factors import SMALLEST_RSS_RATIO, log_bf
from mpibvs.priors.mixing import log_bf_given_g, log_density


class Temperature(NamedTuple):
    """The target is the prior times BF(k, (Q + noise) / (1 + noise))^power BF(k, 1)^unfit exp(-charge k).

    `ladder.py` chooses the numbers, and says why.
    """

    noise: float
    power: float
    unfit: float
    charge: float
    cold: bool = False  # whether this is the posterior


COLD = Temperature(noise=0.0, power=1.0, unfit=0.0, charge=0.0, cold=True)


@inline
def _explained_ratio(rss_ratio: float) -> float:
    """The explained sum of squares over the residual one."""
    return max(1 / max(rss_ratio, SMALLEST_RSS_RATIO) - 1, 0.0)


@inline
def log_bf_at_g(space: Space, walker: Walker, g: float) -> float:
    """The current model's log Bayes factor if g is fixed at that value."""
    return log_bf_given_g(g, n_columns(walker), space.bayes.freedom, _explained_ratio(current_rss_ratio(walker)))


@routine
def _joint_with_g(mixing: np.ndarray, freedom: float, k: int, rss_ratio: float, g: float) -> float:
    """The log of the Bayes factor at g times the prior density of g. `mixing` is row k of `Bayes.mixing`."""
    return log_bf_given_g(g, k, freedom, _explained_ratio(rss_ratio)) + log_density(mixing, g)


@inline
def tempered_log_bf(work: Workspace, temperature: Temperature, k: int, rss_ratio: float) -> float:
    """The log of what multiplies the prior at that temperature, with g integrated out."""
    noisy_ratio = (rss_ratio + temperature.noise) * (1 / (1 + temperature.noise))
    fit = log_bf(work.space.bayes, k, noisy_ratio)
    return temperature.power * fit + temperature.unfit * work.unfit[k] - temperature.charge * k


@inline
def _fit_score(work: Workspace, temperature: Temperature, k: int, rss_ratio: float, g: float) -> float:
    bayes = work.space.bayes
    if g:  # which a chain draws only when it is cold
        return _joint_with_g(bayes.mixing[k], bayes.freedom, k, rss_ratio, g)
    return tempered_log_bf(work, temperature, k, rss_ratio)


@inline
def fit_score(work: Workspace, walker: Walker, temperature: Temperature) -> float:
    """The log of the target at the current model, without the prior on models."""
    return _fit_score(work, temperature, n_columns(walker), current_rss_ratio(walker), walker.g.value)


@inline
def model_score(space: Space, walker: Walker) -> float:
    """The current model's score in the posterior: by the true Bayes factor, with g integrated out."""
    score = log_bf(space.bayes, n_columns(walker), current_rss_ratio(walker))
    if len(space.true_log_bf):
        score = invoke(space.true_log_bf, walker.model)
    score += space.size_weights[walker.counts.n_terms]
    for index in range(walker.counts.n_terms):
        score += space.log_odds[walker.members[index]]
    return score


@inline
def size_gain(space: Space, walker: Walker, change: int) -> float:
    """The gain in the prior's weight for size, if the number of terms changes by so many."""
    return space.size_weights[walker.counts.n_terms + change] - space.size_weights[walker.counts.n_terms]


@inline
def flip_gain(work: Workspace, walker: Walker, temperature: Temperature, current: float, term: int) -> float:
    """The gain of adding or dropping a term, without its `size_gain`. `current` is the walker's `fit_score`."""
    space = work.space
    sign = -1 if has(walker.model, term) else 1
    width = space.first[term + 1] - space.first[term]
    k = n_columns(walker) + sign * width
    if k > space.max_columns or not may_flip(space, walker, term):
        return -math.inf
    work.scratch.work.spent += 25
    rss_ratio = quick_rss_ratio(walker.swept, space.first[term]) if width == 1 else math.nan
    if not rss_ratio >= 0:  # NaN: it needs the slower way
        copy(walker.model, work.target)
        flip(work.target, term)
        rss_ratio = trial_rss_ratio(space, work.fitter, walker.swept, work.scratch, walker.model, work.target)
    if not rss_ratio >= 0:  # the columns are collinear
        return -math.inf
    return _fit_score(work, temperature, k, rss_ratio, walker.g.value) - current + sign * space.log_odds[term]


@routine
def weigh_flips(work: Workspace, walker: Walker, temperature: Temperature) -> None:
    """Put every term's `flip_gain` in `work.gains`."""
    current = fit_score(work, walker, temperature)
    for term in range(len(work.gains)):
        work.gains[term] = flip_gain(work, walker, temperature, current, term)
    work.scratch.work.spent += 3 * len(work.gains)


@routine
def target_gain(work: Workspace, walker: Walker, temperature: Temperature) -> float:
    """The whole gain of moving to the proposed model `work.target`. It is -inf if that model is not allowed."""
    space = work.space
    target = work.target
    k = n_columns(walker)
    size_change = 0
    prior_gain = 0.0
    for word in range(len(target)):
        bits = target[word] | walker.model[word]
        while bits:
            term = 64 * word + lowest_bit(bits)
            bits &= bits - U(1)
            if has(target, term) and not has_parents(space, target, term):
                return -math.inf
            sign = has(target, term) - has(walker.model, term)
            k += sign * (space.first[term + 1] - space.first[term])
            size_change += sign
            prior_gain += sign * space.log_odds[term]
    prior_gain += size_gain(space, walker, size_change)
    if k > space.max_columns or prior_gain == -math.inf:
        return -math.inf
    rss_ratio = trial_rss_ratio(space, work.fitter, walker.swept, work.scratch, walker.model, target)
    if not rss_ratio >= 0:  # NaN: the columns are collinear
        return -math.inf
    proposed = _fit_score(work, temperature, k, rss_ratio, walker.g.value)
    return proposed - fit_score(work, walker, temperature) + prior_gain
