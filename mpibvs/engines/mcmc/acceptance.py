"""Whether a proposed model is accepted: Barker's rule, and delayed acceptance where a fit is dear.

A gain is the log of the target's density at the proposed model over that at the current one. Barker's rule accepts a
symmetric proposal with the chance 1 / (1 + exp(-gain)).

Where the response is not normal, or the table is wide, the swept matrix is only a linear surrogate for the true Bayes
factor. Hot temperature levels target the surrogate itself. The posterior's own moves use delayed acceptance: in a first
stage the surrogate rejects most proposals cheaply, and only the rest are fitted and decided by their true gain.
"""

import math

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import uniform
from mpibvs.engines.mcmc.target import Temperature, target_gain
from mpibvs.engines.mcmc.walker import Walker, Workspace, may_flip, step
from mpibvs.model.bit_operations import copy, flip
from mpibvs.model.fit import log_prior
from mpibvs.model.problem import Space, has_parents
from mpibvs.priors.bayes_factors import log_bf

# A proposal is fitted at this many times the surrogate's chance to accept it, which leaves room for its error. Tuned.
_FIT_MARGIN = 2.0
# Proposals that the surrogate all but rules out are still fitted now and then, in case it is wrong. Both are tuned.
_UNLIKELY_FLIPS_FITTED = 0.5  # in a sweep
_LEAST_PAIR_CHANCE = 0.05
_FIT_WORK = 1000  # the work counted for a fit: far below its time, so that chains may grow about as long as linear ones
_LARGEST_EXPONENT = 700.0  # exp overflows a little above this


@inline
def barker(gain: float) -> float:
    """The chance to accept a symmetric proposal. Metropolis's rule would swap exact copies every time, in a cycle."""
    if gain == -math.inf:
        return 0.0
    return 1 / (1 + math.exp(min(-gain, _LARGEST_EXPONENT)))


@inline
def is_delayed(space: Space, temperature: Temperature) -> bool:
    """Whether gains from the swept matrix must be corrected by true fits."""
    return temperature.cold and len(space.true_log_bf) > 0


@inline
def surrogate_error(space: Space, model: np.ndarray, k: int, rss_ratio: float) -> float:
    """The true log Bayes factor of `model` [word], less the surrogate's."""
    return invoke(space.true_log_bf, model) - log_bf(space.bayes, k, rss_ratio)


@inline
def first_stage_chance(surrogate_chance: float, least: float) -> float:
    """The chance that a proposal is fitted, from the surrogate's chance to accept it. It is at least `least`."""
    return min(max(_FIT_MARGIN * surrogate_chance, least), 1.0)


@inline
def least_flip_chance(space: Space) -> float:
    """The least first-stage chance for the flip of one term."""
    return _UNLIKELY_FLIPS_FITTED / len(space.log_odds)


@routine
def true_gain(work: Workspace, walker: Walker) -> float:
    """The gain of moving to `work.target`, by true fits. The surrogate must allow that model."""
    space = work.space
    work.scratch.work.spent += _FIT_WORK
    gain = invoke(space.true_log_bf, work.target) - invoke(space.true_log_bf, walker.model)
    return gain + log_prior(space, work.target) - log_prior(space, walker.model)


@routine
def second_stage(work: Workspace, walker: Walker, surrogate_gain: float, least: float) -> tuple[float, float]:
    """The chance to accept `work.target` after the first stage, and a correction to the surrogate's chance.

    The first stage is passed with a chance r, and r' is that of the reverse move. With the true gain t, the move is
    made with a chance of min(barker(t), r, r' e^t) in all, which is Barker's rule if the surrogate is fair. The
    correction is weighted by 1 / r, so on average it turns the surrogate's chance into barker(t).
    """
    if surrogate_gain == -math.inf:
        return 0.0, 0.0
    gain = true_gain(work, walker)
    surrogate_chance = barker(surrogate_gain)
    forward = first_stage_chance(surrogate_chance, least)
    reverse = first_stage_chance(1 - surrogate_chance, least)
    overall = min(barker(gain), forward, reverse * math.exp(min(gain, _LARGEST_EXPONENT)))
    return overall / forward, (barker(gain) - surrogate_chance) / forward


@routine
def acceptance_chance(work: Workspace, walker: Walker, temperature: Temperature, gain: float, least: float) -> float:
    """The chance to accept the symmetric proposal `work.target`, whose `target_gain` is given.

    Under delayed acceptance this draws the first stage, which is passed with a chance of at least `least`.
    """
    chance = barker(gain)
    if not is_delayed(work.space, temperature):
        return chance
    if gain > -math.inf and uniform(walker.random) < first_stage_chance(chance, least):
        return second_stage(work, walker, gain, least)[0]
    return 0.0


@inline
def offer_pair(work: Workspace, walker: Walker, temperature: Temperature, first: int, second: int) -> None:
    """Accept or reject a symmetric proposal to flip two terms. If one of them is in the model, `first` must be.

    A `first` of -1 stands for a proposal that could not be made, and is rejected.
    """
    space = work.space
    gain = -math.inf
    if first >= 0 and may_flip(space, walker, first) and may_flip(space, walker, second):
        copy(walker.model, work.target)
        flip(work.target, first)
        flip(work.target, second)
        # The reverse move is barred where one term is the other's parent, so this one must be too.
        if has_parents(space, work.target, first) and has_parents(space, work.target, second):
            gain = target_gain(work, walker, temperature)
    if uniform(walker.random) < acceptance_chance(work, walker, temperature, gain, _LEAST_PAIR_CHANCE):
        step(work, walker, first)
        step(work, walker, second)
