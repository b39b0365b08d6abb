"""A short search for the posterior's modes: models that no flip of one term improves.

A tempered chain jumps between the modes, and the verdict on mixing checks that the chains have met them.

The search is hill climbing. A climb takes the best flip, or else adds the best group of terms that belong together
(`partners.py`). It starts from the empty model, from large ones, and from each good mode with one of its terms barred
or one group forced in. Its length is counted in operations and not in seconds, so a seed gives one answer.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.engines.mcmc.partners import groups_of
from mpibvs.engines.mcmc.target import COLD, fit_score, flip_gain, model_score, size_gain, target_gain, weigh_flips
from mpibvs.engines.mcmc.walker import Walker, Workspace, move_to, new_walker, new_workspace, step
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.fit import Fitter, new_fitter
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import Problem, has_parents

_FORBIDDEN = 1e9  # nats for each term by which a size is away from an allowed one: more than any fit can gain
_LEAST_RISE = 1e-5  # a smaller gain may be rounding
_SCORE_DIGITS = 6  # modes are ranked by so many decimals, so that rounding does not order those that tie

# These were tuned.
MOST_MODES = 96
_LARGEST_START = 160  # columns
_RANDOM_STARTS = 24
_FORCED_GROUPS = 64  # around each mode that is explored
_MOST_EXPLORED = 12  # modes
_WORTH_EXPLORING = 8.0  # nats below the best mode
_CLUSTERED = 4  # so many of the best modes are broken into clusters
_FIRM = 3.0  # nats that a term must be worth to count as firmly in a mode
_WORK = 300_000_000  # operations of about a nanosecond, for a whole search
_BATCH_WORK = _WORK // 4  # for one batch of its climbs
_SMALL_WORK = _WORK // 20  # for each of the later, smaller searches


class Climbs(NamedTuple):
    models: np.ndarray  # [climb, word] the wanted starts, which become the modes reached
    pinned: np.ndarray  # [climb, word] terms that keep their state until the others have settled
    scores: np.ndarray  # [climb] the log of Bayes factor times prior weight, of the mode reached
    release: bool  # whether the pinned terms are then set free


@inline
def _start(work: Workspace, walker: Walker, order: np.ndarray, wanted: np.ndarray) -> None:
    """Go to the `wanted` [word] terms, as far as they make a valid model. `order` [term] has parents first."""
    space = work.space
    copy(walker.model, work.origin)
    for term in order:
        if has(work.origin, term) and not (has(wanted, term) and has_parents(space, work.origin, term)):
            flip(work.origin, term)
    move_to(work, walker, work.origin)
    for term in order:
        if has(wanted, term) and not has(walker.model, term) and walker.counts.n_terms < space.max_size:
            if flip_gain(work, walker, COLD, fit_score(work, walker, COLD), term) > -math.inf:
                step(work, walker, term)


@inline
def _best_flip(work: Workspace, walker: Walker, pinned: np.ndarray) -> int:
    """The term that is not `pinned` [word] and whose flip gains most, or -1 if none gains."""
    weigh_flips(work, walker, COLD)
    best = -1
    highest = _LEAST_RISE
    for term in range(len(work.gains)):
        gain = work.gains[term] + size_gain(work.space, walker, -1 if has(walker.model, term) else 1)
        if gain > highest and not has(pinned, term):
            best = term
            highest = gain
    return best


@routine
def _add_best_group(work: Workspace, walker: Walker, groups: np.ndarray, pinned: np.ndarray, gains: np.ndarray) -> bool:
    """Put the gain of adding each of `groups` [group, word] in `gains` [group]. Add the best, if any gains."""
    best = -1
    highest = _LEAST_RISE
    for group in range(len(groups)):
        barred = False
        for word in range(len(pinned)):
            work.target[word] = walker.model[word] | groups[group, word]
            barred |= groups[group, word] & pinned[word] & ~walker.model[word] != 0
        gains[group] = -math.inf if barred else target_gain(work, walker, COLD)
        if gains[group] > highest:
            best = group
            highest = gains[group]
    if best >= 0:
        for word in range(len(pinned)):
            work.target[word] = walker.model[word] | groups[best, word]
        move_to(work, walker, work.target)
    return best >= 0


@kernel
def _climb(
    work: Workspace,
    walker: Walker,
    order: np.ndarray,
    groups: np.ndarray,
    gains: np.ndarray,
    climbs: Climbs,
    limit: int,
) -> None:
    """Run the climbs until the work reaches `limit`. Once a climb's pinned terms are released, it only flips.

    `order` is [term] and `groups` is [group, word]. `gains` [group] is left as at the last look at the groups.
    """
    most_steps = 4 * len(order) + 8  # generous; rounding could otherwise make a cycle
    for climb in range(len(climbs.scores)):
        if work.scratch.work.spent > limit:
            break
        pinned = climbs.pinned[climb]
        has_settled = False
        _start(work, walker, order, climbs.models[climb])
        for _ in range(most_steps):
            term = _best_flip(work, walker, pinned)
            if term >= 0:
                step(work, walker, term)
            elif has_settled:
                break
            elif not _add_best_group(work, walker, groups, pinned, gains):
                has_settled = True
                if climbs.release:
                    for word in range(len(pinned)):
                        pinned[word] = 0
        copy(walker.model, climbs.models[climb])
        climbs.scores[climb] = model_score(work.space, walker)


def _relaxed(problem: Problem) -> Problem:
    """The search may pass through the sizes that the prior rules out, and is driven to the nearest allowed one."""
    weights = problem.models.size_weights
    nearest = problem.nearest_sizes()
    relaxed = weights[nearest] - _FORBIDDEN * np.abs(np.arange(len(weights)) - nearest)
    relaxed[problem.max_size + _LARGEST_START :] = -math.inf
    return problem.with_size_weights(relaxed)


def best_distinct(*rankings: Ranking) -> Ranking:
    """The best `MOST_MODES` of all their models, each once, and best first."""
    scores, models = (np.concatenate(parts) for parts in zip(*rankings, strict=True))
    models, first = np.unique(models, axis=0, return_index=True)
    order = np.argsort(-scores[first].round(_SCORE_DIGITS), kind="stable")[:MOST_MODES]
    return Ranking(scores[first][order], models[order])


class ModeSearch:
    def __init__(self, problem: Problem, fitter: Fitter, order: np.ndarray) -> None:
        """`order` has every term after its parents."""
        self.problem = problem
        self.space = _relaxed(problem).space()
        self.fitter = new_fitter(self.space, fitter.gram)
        self.order = order
        self.groups = groups_of(problem, fitter.gram)
        self.gains = np.zeros(len(self.groups))

    def _reset(self, toll: float = 0.0) -> None:
        """Start from the empty model, with no work spent. Each included term costs `toll` nats more."""
        self.work = new_workspace(self.space._replace(log_odds=self.space.log_odds - toll), self.fitter)
        self.walker = new_walker(self.space, np.zeros_like(self.work.target), np.zeros(4, np.uint64))

    def _climb(self, starts: np.ndarray, pinned: np.ndarray | None, budget: int, release: bool = True) -> Ranking:
        """The allowed modes above the starts, as far as the budget of work goes. The first is always climbed."""
        pinned = np.zeros_like(starts) if pinned is None else pinned.copy()
        climbs = Climbs(starts.copy(), pinned, np.full(len(starts), -math.inf), release)
        limit = int(self.work.scratch.work.spent) + budget
        _climb(self.work, self.walker, self.order, self.groups, self.gains, climbs, limit)
        allowed = climbs.scores > -_FORBIDDEN / 2
        return Ranking(climbs.scores[allowed], climbs.models[allowed])

    def _each_term(self, model: np.ndarray) -> np.ndarray:
        """For each term of the model, the model that has it alone."""
        n_terms = self.problem.n_terms
        return pack(np.arange(n_terms) == np.flatnonzero(unpack(model, n_terms))[:, None])

    def _around(self, mode: np.ndarray) -> Ranking:
        """The modes that are reached from this one with a group forced in, or a term barred."""
        itself = self._climb(mode[None], None, 0)  # which also weighs the groups
        # A group that would pass the largest size ranks by its fit, since the climb makes room for it.
        gains = self.gains - _FORBIDDEN * np.nan_to_num(np.round(self.gains / _FORBIDDEN), neginf=0.0)
        useful = np.isfinite(gains) & (self.groups & ~mode).any(axis=1)
        forced = self.groups[useful][np.argsort(-gains[useful], kind="stable")[:_FORCED_GROUPS]]
        barred = self._each_term(mode)
        with_group = self._climb(mode | forced, forced, _BATCH_WORK)
        without_term = self._climb(mode ^ barred, barred, _BATCH_WORK)
        return best_distinct(itself, with_group, without_term)

    def _explore(self, modes: Ranking, explored: set[bytes], budget: int) -> Ranking:
        """Look around the best unexplored mode, again and again."""
        for _ in range(_MOST_EXPLORED):
            fresh = [rank for rank, mode in enumerate(modes.models) if mode.tobytes() not in explored]
            if not fresh:
                break
            rank = fresh[0]
            if modes.keys[rank] < modes.keys[0] - _WORTH_EXPLORING:
                break
            allowed_work = 2 * budget if rank == 0 else budget  # the very best mode is worth more
            if self.work.scratch.work.spent > allowed_work:
                break
            explored.add(modes.models[rank].tobytes())
            modes = best_distinct(modes, self._around(modes.models[rank]))
        return modes

    def from_scratch(self, generator: np.random.Generator) -> Ranking:
        """The best modes, best first."""
        self._reset()
        problem = self.problem
        largest = _LARGEST_START
        # Among very many columns a large start holds few of them, and is slow to come down to a small --max-size.
        if problem.n_columns > 3 * _LARGEST_START:
            largest = min(_LARGEST_START, 8 * problem.max_size)
        top_chance = min(largest, problem.freedom - 2) / problem.n_columns
        chances = np.concatenate([[0, top_chance], generator.uniform(0, min(top_chance, 1), _RANDOM_STARTS)])
        starts = pack(generator.random((len(chances), problem.n_terms)) < chances[:, None])
        return self._explore(best_distinct(self._climb(starts, None, _BATCH_WORK)), set(), _WORK)

    def from_draws(self, known: Ranking, draws: np.ndarray) -> Ranking:
        """The known modes, and those that lie above a chain's draws [draw, word]."""
        self._reset()
        modes = best_distinct(known, self._climb(draws, None, _SMALL_WORK))
        return self._explore(modes, {mode.tobytes() for mode in known.models}, _SMALL_WORK)

    def clusters(self, modes: np.ndarray) -> np.ndarray:
        """Sets [cluster, word] of the best modes' firm terms that fall together when one of them is barred."""
        self._reset(_FIRM)
        leading = modes[:_CLUSTERED]
        firm_parts = self._climb(leading, ~leading, _SMALL_WORK, release=False).models  # terms may only leave
        found = [modes[:0]]
        for firm in np.unique(firm_parts, axis=0):
            barred = self._each_term(firm)
            remaining = self._climb(firm ^ barred, ~firm | barred, _SMALL_WORK, release=False).models
            found.append(firm ^ remaining)
        masks = np.unique(np.concatenate(found), axis=0)
        return masks[np.bitwise_count(masks).sum(axis=1) > 1]
