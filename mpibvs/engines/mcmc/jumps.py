"""Moves that cross a valley in one step: between two known modes, and over a gap in the prior's sizes."""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import U, below, lowest_bit, uniform
from mpibvs.engines.mcmc.walker import (
    Heat,
    Walker,
    Workspace,
    barker,
    is_guided,
    misguidance,
    move_chance,
    move_to,
    n_columns,
    residual_share,
    size_gain,
    step,
    target_gain,
    weigh_flips,
)
from mpibvs.model.bitsets import unpack
from mpibvs.model.heap import copy, flip, has
from mpibvs.model.problem import Problem

_LINKED = 6  # the best modes are joined to each other, and the rest to the best
_ALWAYS_OFFERED = 12  # jumps; a later one is offered less often, in proportion to its rank
_HOT_OFFERS, _LARGE_SET = 3, 6
_CHEAP = 16  # columns in a jump; a larger one is offered less often, in proportion to its cost


class Jumps(NamedTuple):
    """A jump flips the terms in which two modes differ, if the model agrees with either mode in all of them.

    That condition holds after the jump just when it held before, so the move is symmetric. No other term changes.
    """

    ends: np.ndarray  # [jump, word] one of the modes
    masks: np.ndarray  # [jump, word] the terms
    rates: np.ndarray  # [jump] the chance that a sweep offers it
    hot_share: float  # of that chance, on a hot rung
    sets: np.ndarray  # [set, word] the masks of the large jumps between all of their terms and none


def jumps_between(problem: Problem, modes: np.ndarray, clusters: np.ndarray) -> Jumps:
    """The modes come best first. Each cluster is a jump too, between all of its terms and none."""
    pairs = [(better, mode) for mode in range(len(modes)) for better in range(mode if mode < _LINKED else 1)]
    ends, others = (modes[[pair[side] for pair in pairs]] for side in (0, 1))
    place = min(len(pairs), _ALWAYS_OFFERED // 2)
    ends, others = np.insert(ends, place, clusters, axis=0), np.insert(others, place, 0 * clusters, axis=0)
    masks = ends ^ others
    # Where the posterior has independent parts, many pairs of modes make the same jump.
    distinct = np.sort(np.unique(np.hstack([masks, np.minimum(ends & masks, others & masks)]), True, axis=0)[1])
    columns = unpack(masks[distinct], problem.n_terms) @ problem.widths
    cheapest = max(0.05, 1 / max(len(distinct), 1))
    rates = np.minimum(_ALWAYS_OFFERED / (1 + np.arange(len(distinct))), 1) * np.clip(
        (_CHEAP / columns) ** 2, cheapest, 1
    )
    ends, masks = ends[distinct], masks[distinct]
    whole = ~(ends & masks).any(axis=1) | ~(~ends & masks).any(axis=1)
    sets = masks[whole & (np.bitwise_count(masks).sum(axis=1) >= _LARGE_SET)][:_HOT_OFFERS]
    return Jumps(ends, masks, rates, float(np.clip(_HOT_OFFERS / max(rates.sum(), 1), 0.25, 1)), sets)


@routine
def offer_set(work: Workspace, jumps: Jumps, walker: Walker, heat: Heat) -> None:
    """Between a whole set and a random part of it, since a hot model is seldom free of all of a large set's terms."""
    terms, chance = jumps.sets[below(walker.random, len(jumps.sets))], uniform(walker.random) / 2
    whole, log_chance = True, 0.0
    for word in range(len(terms)):
        whole &= walker.model[word] & terms[word] == terms[word]
        work.target[word] = walker.model[word] | terms[word]
    for word in range(len(terms)):
        bits = terms[word]
        while bits:
            term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
            in_part = uniform(walker.random) < chance if whole else has(walker.model, term)
            log_chance += math.log(chance if in_part else 1 - chance)
            if whole and not in_part:
                flip(work.target, term)
    if uniform(walker.random) < barker(target_gain(work, walker, heat) + (-log_chance if whole else log_chance)):
        move_to(work, walker, work.target)


@inline
def offer_jumps(work: Workspace, jumps: Jumps, walker: Walker, heat: Heat, share: float) -> None:
    """Each jump is offered at that share of its rate."""
    model = walker.model
    for jump in range(len(jumps.rates)):
        if uniform(walker.random) < share * jumps.rates[jump]:
            unlike, alike = U(0), U(0)
            for word in range(len(model)):
                mask, difference = jumps.masks[jump, word], model[word] ^ jumps.ends[jump, word]
                unlike, alike = unlike | (mask & difference), alike | (mask & ~difference)
                work.target[word] = model[word] ^ mask
            if not (unlike and alike):
                chance = move_chance(work, walker, heat, target_gain(work, walker, heat), 1.0)
                if uniform(walker.random) < chance:
                    move_to(work, walker, work.target)
    work.scratch.work.spent += 3 * len(jumps.rates)


@routine
def _pick_flip(gains: np.ndarray, model: np.ndarray, dropping: bool, random: np.ndarray) -> tuple[int, float]:
    """A term to drop or add, drawn by the odds of doing so, or -1; and the log of the sum of those odds."""
    peak, total, chosen = -math.inf, 0.0, -1
    for term in range(len(gains)):
        if has(model, term) == dropping and gains[term] > -math.inf:
            if gains[term] > peak:
                peak, total = gains[term], total * math.exp(peak - gains[term])
            odds = math.exp(gains[term] - peak)
            total += odds
            if uniform(random) * total < odds:
                chosen = term
    return chosen, peak + math.log(total)


@routine
def offer_resize(work: Workspace, walker: Walker, heat: Heat) -> None:
    """Walk to the next allowed size on one side, picking each flip by its odds, and accept by Metropolis-Hastings."""
    weights, dropping = work.space.size_weights, uniform(walker.random) < 0.5
    sign = change = -1 if dropping else 1
    while 0 <= walker.counts.n_terms + change < len(weights) and weights[walker.counts.n_terms + change] == -math.inf:
        change += sign
    if change == sign or not 0 <= walker.counts.n_terms + change < len(weights):
        return
    ratio = size_gain(work.space, walker, change)
    if is_guided(work.space, heat):
        ratio -= misguidance(work.space, walker.model, n_columns(walker), residual_share(walker))
    copy(walker.model, work.origin)
    for taken in range(abs(change) + 1):
        weigh_flips(work, walker, heat)
        if taken:
            ratio -= _pick_flip(work.gains, walker.model, not dropping, walker.random)[1]
        if taken < abs(change):
            term, log_total = _pick_flip(work.gains, walker.model, dropping, walker.random)
            if term < 0:
                ratio = -math.inf
                break
            ratio += log_total - work.gains[term]
            step(work, walker, term)
    if is_guided(work.space, heat) and ratio > -math.inf:
        ratio += misguidance(work.space, walker.model, n_columns(walker), residual_share(walker))
    if not math.log(uniform(walker.random)) < ratio:
        move_to(work, walker, work.origin)
