"""One Gibbs sweep: each term in turn is drawn from its conditional, and optional swaps then flip two at once.

Swaps let a chain pass between near copies of a strong term, and add both copies where their difference has the effect.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import below, uniform
from mpibvs.engines.mcmc.scan import Scanner, scan, set_power
from mpibvs.engines.mcmc.walker import (
    COLD,
    Heat,
    Walker,
    Workspace,
    apply_flip,
    barker,
    explained_ratio,
    fit_score,
    fitted_chance,
    flip_gain,
    is_guided,
    least_screen,
    may_flip,
    move_chance,
    n_columns,
    refresh,
    residual_share,
    screen_of,
    size_gain,
    step,
    target_gain,
)
from mpibvs.model.heap import copy, flip, has
from mpibvs.model.problem import Space, has_parents
from mpibvs.priors.mixing import draw_from_prior, log_bf_given_g


class Swaps(NamedTuple):
    at_random: int  # how many a sweep offers of an included term for an excluded one
    of_twins: int
    twins: np.ndarray  # [pair, 2]


@inline
def given_g(space: Space, walker: Walker, g: float) -> float:
    """The current model's log Bayes factor at that g."""
    return log_bf_given_g(g, n_columns(walker), space.bayes.freedom, explained_ratio(residual_share(walker)))


@inline
def propose_g(space: Space, walker: Walker) -> float:
    return draw_from_prior(space.bayes.mixing[n_columns(walker)], walker.random)


@inline
def update_g(space: Space, walker: Walker) -> bool:
    """Propose g from its prior, as in the appendix of Garcia-Donato and Martinez-Beneito."""
    proposal = propose_g(space, walker)
    gain = given_g(space, walker, proposal) - given_g(space, walker, walker.g.value)
    accepted = not walker.g.value or math.log(uniform(walker.random)) < gain
    if accepted:
        walker.g.value = proposal
    return accepted


@inline
def _gain(work: Workspace, walker: Walker, heat: Heat, current: float, term: int) -> float:
    gain = size_gain(work.space, walker, -1 if has(walker.model, term) else 1)
    return gain + flip_gain(work, walker, heat, current, term) if gain > -math.inf else gain


@inline
def _draw_terms(
    work: Workspace, walker: Walker, heat: Heat, start: int, stop: int, sums: np.ndarray, weight: float, least: float
) -> tuple[int, bool]:
    """As `scan`, one term at a time and for any problem."""
    current = fit_score(work, walker, heat)
    for term in range(start, stop):
        chance = barker(_gain(work, walker, heat, current, term))
        sums[term] += weight * (1 - chance if has(walker.model, term) else chance)
        if uniform(walker.random) < (screen_of(chance, least) if least else chance):
            return term, True
    return stop, False


@routine
def _confirm(work: Workspace, walker: Walker, term: int, sums: np.ndarray, weight: float) -> bool:
    """Whether a flip that has passed the screen is made."""
    gain = _gain(work, walker, COLD, fit_score(work, walker, COLD), term)
    copy(walker.model, work.target)
    flip(work.target, term)
    chance, correction = fitted_chance(work, walker, gain, least_screen(work.space))
    sums[term] += weight * (-correction if has(walker.model, term) else correction)
    return uniform(walker.random) < chance


@inline
def sweep(work: Workspace, scanner: Scanner, walker: Walker, heat: Heat, sums: np.ndarray, weight: float) -> None:
    """Adds `weight` times each term's conditional probability of inclusion to `sums`."""
    space, term, n_terms = work.space, 0, len(sums)
    set_power(scanner, heat.power)
    penalty = (heat.power + heat.unfit) * space.bayes.penalty + heat.charge
    offset = space.bayes.offset * (1 + heat.noise) + heat.noise
    scans, least = scanner.applies, least_screen(space) if is_guided(space, heat) else 0.0
    while term < n_terms:
        flips = False
        if scans:
            term, flips = scan(space, scanner, walker.swept, walker.random, penalty, offset, term, sums, weight, least)
        if not flips and term < n_terms:
            term, flips = _draw_terms(work, walker, heat, term, term + 1 if scans else n_terms, sums, weight, least)
        if flips:
            if not least or _confirm(work, walker, term, sums, weight):
                apply_flip(work, walker, term)
                refresh(work, walker)
            term += 1
    work.scratch.work.spent += 100 + 5 * n_terms


@inline
def _pair(walker: Walker, swaps: Swaps, offer: int) -> tuple[int, int]:
    """Two terms to flip, an included one first, or -1 where there are none."""
    size, n_terms, random = walker.counts.n_terms, len(walker.members), walker.random
    if offer >= swaps.at_random:
        pair = swaps.twins[below(random, len(swaps.twins))]
        return (pair[0], pair[1]) if has(walker.model, pair[0]) else (pair[1], pair[0])
    if 0 < size < n_terms:
        return walker.members[below(random, size)], walker.members[size + below(random, n_terms - size)]
    return -1, -1


@inline
def offer_swaps(work: Workspace, swaps: Swaps, walker: Walker, heat: Heat) -> None:
    space, target = work.space, work.target
    for offer in range(swaps.at_random + swaps.of_twins):
        (first, second), gain = _pair(walker, swaps, offer), -math.inf
        if first >= 0 and may_flip(space, walker, first) and may_flip(space, walker, second):
            copy(walker.model, target)
            flip(target, first)
            flip(target, second)
            # The reverse move is barred where one term is the other's parent, so this one must be too.
            if has_parents(space, target, first) and has_parents(space, target, second):
                gain = target_gain(work, walker, heat)
        if uniform(walker.random) < move_chance(work, walker, heat, gain, 0.05):
            step(work, walker, first)
            step(work, walker, second)
