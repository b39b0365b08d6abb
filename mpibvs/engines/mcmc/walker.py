"""A current model that moves: the odds of a change to it, and making the change.

Every move of the Gibbs sampler, and the search for modes, is written against these few functions.

Where the problem's vectors are only a guide, gains are the guide's and hot rungs follow it alone. The posterior's own
moves are screened by the guide and then decided by true fits, in `move_chance`.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U, lowest_bit, uniform
from mpibvs.engines.mcmc.swept_matrix import (
    Scratch,
    Swept,
    flip_term,
    is_worn,
    new_scratch,
    new_swept,
    quick_share,
    rebuild,
    trial_share,
)
from mpibvs.model.bitsets import unpack
from mpibvs.model.fit import Fitter, log_prior
from mpibvs.model.heap import copy, flip, has
from mpibvs.model.problem import Space, has_parents
from mpibvs.priors.bayes_factors import SMALLEST_RSS_RATIO, log_bf
from mpibvs.priors.mixing import log_bf_given_g, log_density


class Walker(NamedTuple):
    model: np.ndarray
    members: np.ndarray  # a permutation of the terms with the included ones first
    place: np.ndarray  # its inverse
    needed: np.ndarray  # [term] how many of its children are in
    counts: Fields  # sweeps, n_terms in the model, accepted proposals of g, and flips since the last rebuild
    g: Fields  # value: zero while g is integrated out
    random: np.ndarray
    swept: Swept


class Workspace(NamedTuple):
    """What a walker needs and a checkpoint does not."""

    space: Space
    fitter: Fitter
    scratch: Scratch
    target: np.ndarray  # a proposed model
    origin: np.ndarray  # a model to return to
    gains: np.ndarray  # [term]
    unfit: np.ndarray  # [k] log BF(k, 1), where a `Heat` needs it


class Heat(NamedTuple):
    """The walker follows the prior times BF(k, (Q + noise) / (1 + noise))^power BF(k, 1)^unfit exp(-charge k)."""

    noise: float
    power: float
    unfit: float
    charge: float
    cold: bool = False  # whether this is the posterior


COLD = Heat(0.0, 1.0, 0.0, 0.0, True)
_SCREEN, _UNLIKELY_FITS = 2.0, 0.5  # a move is fitted at this many times the guide's chance; and so many more a sweep
_FIT_WORK = 1000  # far below its time, so that chains may grow about as long as linear ones


def new_walker(space: Space, model: np.ndarray, random: np.ndarray) -> Walker:
    included = unpack(model, len(space.log_odds))
    members = np.argsort(~included, kind="stable")
    needed = np.bincount(space.parents[included.repeat(np.diff(space.parent_start))], minlength=len(included))
    counts = integers(sweeps=0, n_terms=included.sum(), accepted=0, flips=0)
    return Walker(model, members, np.argsort(members), needed, counts, floats(value=0), random, new_swept(space))


def new_workspace(space: Space, fitter: Fitter) -> Workspace:
    n_terms = len(space.log_odds)
    target = np.zeros(-(-n_terms // 64), U)
    unfit = np.zeros(space.max_columns + 1)
    return Workspace(space, fitter, new_scratch(space), target, target.copy(), np.zeros(n_terms), unfit)


@inline
def n_columns(walker: Walker) -> int:
    return walker.swept.used.columns


@inline
def residual_share(walker: Walker) -> float:
    return walker.swept.diagonal[len(walker.swept.row_of) - 1]


def fit_of(walker: Walker) -> tuple[int, float]:
    """The two above, for Python."""
    return n_columns.py_func(walker), residual_share.py_func(walker)  # type: ignore[attr-defined]


@inline
def explained_ratio(share: float) -> float:
    return max(1 / max(share, SMALLEST_RSS_RATIO) - 1, 0.0)


@routine
def _given_g(row: np.ndarray, freedom: float, k: int, share: float, g: float) -> float:
    return log_bf_given_g(g, k, freedom, explained_ratio(share)) + log_density(row, g)


@inline
def heated_score(work: Workspace, heat: Heat, k: int, share: float) -> float:
    fit = log_bf(work.space.bayes, k, (share + heat.noise) * (1 / (1 + heat.noise)))
    return heat.power * fit + heat.unfit * work.unfit[k] - heat.charge * k


@inline
def _fit_score(work: Workspace, heat: Heat, k: int, share: float, g: float) -> float:
    bayes = work.space.bayes
    return _given_g(bayes.mixing[k], bayes.freedom, k, share, g) if g else heated_score(work, heat, k, share)


@inline
def fit_score(work: Workspace, walker: Walker, heat: Heat) -> float:
    """The log of what the walker follows, less the prior. The gains below take it as `current`."""
    return _fit_score(work, heat, n_columns(walker), residual_share(walker), walker.g.value)


@inline
def model_score(space: Space, walker: Walker) -> float:
    """The log of Bayes factor times prior weight."""
    score = log_bf(space.bayes, n_columns(walker), residual_share(walker))
    if len(space.true_log_bf):
        score = invoke(space.true_log_bf, walker.model)
    score += space.size_weights[walker.counts.n_terms]
    for index in range(walker.counts.n_terms):
        score += space.log_odds[walker.members[index]]
    return score


@inline
def size_gain(space: Space, walker: Walker, change: int) -> float:
    return space.size_weights[walker.counts.n_terms + change] - space.size_weights[walker.counts.n_terms]


@inline
def may_flip(space: Space, walker: Walker, term: int) -> bool:
    return not walker.needed[term] and has_parents(space, walker.model, term)


@inline
def flip_gain(work: Workspace, walker: Walker, heat: Heat, current: float, term: int) -> float:
    """The log odds of flipping a term, but for the prior's weights by size."""
    space, sign = work.space, -1 if has(walker.model, term) else 1
    width = space.first[term + 1] - space.first[term]
    k = n_columns(walker) + sign * width
    if k > space.max_columns or not may_flip(space, walker, term):
        return -math.inf
    work.scratch.work.spent += 25
    share = quick_share(walker.swept, space.first[term]) if width == 1 else math.nan
    if not share >= 0:
        copy(walker.model, work.target)
        flip(work.target, term)
        share = trial_share(space, work.fitter, walker.swept, work.scratch, walker.model, work.target)
    if not share >= 0:
        return -math.inf
    return _fit_score(work, heat, k, share, walker.g.value) - current + sign * space.log_odds[term]


@routine
def weigh_flips(work: Workspace, walker: Walker, heat: Heat) -> None:
    """Put every term's `flip_gain` in `work.gains`."""
    current = fit_score(work, walker, heat)
    for term in range(len(work.gains)):
        work.gains[term] = flip_gain(work, walker, heat, current, term)
    work.scratch.work.spent += 3 * len(work.gains)


@routine
def target_gain(work: Workspace, walker: Walker, heat: Heat) -> float:
    """The log odds of `work.target` against the current model."""
    space, target, k, change, prior = work.space, work.target, n_columns(walker), 0, 0.0
    for word in range(len(target)):
        bits = target[word] | walker.model[word]
        while bits:
            term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
            if has(target, term) and not has_parents(space, target, term):
                return -math.inf
            sign = has(target, term) - has(walker.model, term)
            k += sign * (space.first[term + 1] - space.first[term])
            change, prior = change + sign, prior + sign * space.log_odds[term]
    prior += size_gain(space, walker, change)
    if k > space.max_columns or prior == -math.inf:
        return -math.inf
    share = trial_share(space, work.fitter, walker.swept, work.scratch, walker.model, target)
    if not share >= 0:
        return -math.inf
    return _fit_score(work, heat, k, share, walker.g.value) - fit_score(work, walker, heat) + prior


@inline
def barker(gain: float) -> float:
    """The chance to accept a symmetric move. Metropolis's rule would swap exact copies every time, in a cycle."""
    return 0.0 if gain == -math.inf else 1 / (1 + math.exp(min(-gain, 700.0)))


@inline
def is_guided(space: Space, heat: Heat) -> bool:
    return heat.cold and len(space.true_log_bf) > 0


@inline
def misguidance(space: Space, model: np.ndarray, k: int, share: float) -> float:
    """A model's true log Bayes factor less the guide's."""
    return invoke(space.true_log_bf, model) - log_bf(space.bayes, k, share)


@inline
def screen_of(guessed: float, least: float) -> float:
    """The chance that a move is fitted, from the guide's chance to accept it."""
    return min(max(_SCREEN * guessed, least), 1.0)


@routine
def true_gain(work: Workspace, walker: Walker) -> float:
    """As `target_gain`, by true fits. The guide must allow the target."""
    space, target = work.space, work.target
    work.scratch.work.spent += _FIT_WORK
    gain = invoke(space.true_log_bf, target) - invoke(space.true_log_bf, walker.model)
    return gain + log_prior(space, target) - log_prior(space, walker.model)


@routine
def fitted_chance(work: Workspace, walker: Walker, gain: float, least: float) -> tuple[float, float]:
    """The chance to accept `work.target` once it has passed the screen, and what its fit adds to the guide's estimate.

    `gain` is the guide's. The screen is passed with a chance r, and r' is that of the reverse move. With the true gain
    t the move is made with a chance of min(barker(t), r, r' e^t) in all, which is Barker's rule if the guide is fair.
    """
    if gain == -math.inf:
        return 0.0, 0.0
    true, guessed = true_gain(work, walker), barker(gain)
    screen = screen_of(guessed, least)
    chance = min(barker(true), screen, screen_of(1 - guessed, least) * math.exp(min(true, 700.0)))
    return chance / screen, (barker(true) - guessed) / screen


@inline
def least_screen(space: Space) -> float:
    return _UNLIKELY_FITS / len(space.log_odds)


@routine
def move_chance(work: Workspace, walker: Walker, heat: Heat, gain: float, least: float) -> float:
    """To accept the symmetric move to `work.target`."""
    guessed = barker(gain)
    if not is_guided(work.space, heat):
        return guessed
    passes = gain > -math.inf and uniform(walker.random) < screen_of(guessed, least)
    return fitted_chance(work, walker, gain, least)[0] if passes else 0.0


@inline
def apply_flip(work: Workspace, walker: Walker, term: int) -> None:
    """Call `refresh` before the next question."""
    space, change = work.space, -1 if has(walker.model, term) else 1
    flip(walker.model, term)
    flip_term(space.first, walker.swept, work.fitter.gram, work.scratch, term)
    for index in range(space.parent_start[term], space.parent_start[term + 1]):
        walker.needed[space.parents[index]] += change
    border, place = walker.counts.n_terms - (change < 0), walker.place[term]
    other = walker.members[place] = walker.members[border]
    walker.members[border], walker.place[other], walker.place[term] = term, place, border
    walker.counts.n_terms += change
    walker.counts.flips += 1


@inline
def refresh(work: Workspace, walker: Walker) -> None:
    if is_worn(walker.swept) or walker.counts.flips > 1000 + 20 * work.space.vectors.shape[1]:
        rebuild(work.space, walker.swept, work.scratch, walker.model, work.fitter.columns)
        walker.counts.flips = 0


@routine
def move_to(work: Workspace, walker: Walker, target: np.ndarray) -> None:
    """Make a model with independent columns the current one. Terms leave first, so the way there is valid too."""
    for side in (walker.model, target):
        for word in range(len(target)):
            bits = (walker.model[word] ^ target[word]) & side[word]
            while bits:
                term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
                apply_flip(work, walker, term)
    refresh(work, walker)


@inline
def step(work: Workspace, walker: Walker, term: int) -> None:
    """Flip one term, where speed matters less than the size of the code."""
    copy(walker.model, work.target)
    flip(work.target, term)
    move_to(work, walker, work.target)
