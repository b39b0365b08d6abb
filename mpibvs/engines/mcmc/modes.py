"""A short search for the posterior's modes: models that no flip of one term improves.

It climbs by the best flip, or else by adding the best group of partners. It starts from the empty model, from large
ones, and from each good mode with one of its terms barred or one group forced in. Its length is counted in work and not
in seconds, so a seed gives one answer.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.engines.mcmc.partners import groups_of
from mpibvs.engines.mcmc.walker import (
    COLD,
    Walker,
    Workspace,
    fit_score,
    flip_gain,
    model_score,
    move_to,
    new_walker,
    new_workspace,
    size_gain,
    step,
    target_gain,
    weigh_flips,
)
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.fit import Fitter, new_fitter
from mpibvs.model.heap import Ranking, copy, flip, has
from mpibvs.model.problem import Problem, has_parents

MOST_MODES = 96
_FORBIDDEN = 1e9  # the cost of each term by which a size is away from an allowed one
_RISE = 1e-5  # a smaller gain may be rounding
_LARGEST_START, _RANDOM_STARTS, _FORCED_GROUPS, _EXPLORED = 160, 24, 64, 12
_WORTH_EXPLORING = 8.0  # nats below the best mode
_CLUSTERED, _FIRM = 4, 3.0  # modes; and nats that a term must be worth to count as firmly in one
_WORK = 300_000_000


class Climbs(NamedTuple):
    models: np.ndarray  # the wanted starts, which become the modes reached
    pinned: np.ndarray  # [climb, word] terms that keep their state until the others have settled
    scores: np.ndarray
    release: bool  # whether the pinned terms are then set free


@inline
def _start(work: Workspace, walker: Walker, order: np.ndarray, wanted: np.ndarray) -> None:
    """Go to the wanted terms, as far as they make a valid model."""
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
    weigh_flips(work, walker, COLD)
    best, highest = -1, _RISE
    for term in range(len(work.gains)):
        gain = work.gains[term] + size_gain(work.space, walker, -1 if has(walker.model, term) else 1)
        if gain > highest and not has(pinned, term):
            best, highest = term, gain
    return best


@routine
def _add_best_group(work: Workspace, walker: Walker, groups: np.ndarray, pinned: np.ndarray, gains: np.ndarray) -> bool:
    best, highest = -1, _RISE
    for group in range(len(groups)):
        barred = False
        for word in range(len(pinned)):
            work.target[word] = walker.model[word] | groups[group, word]
            barred |= groups[group, word] & pinned[word] & ~walker.model[word] != 0
        gains[group] = -math.inf if barred else target_gain(work, walker, COLD)
        if gains[group] > highest:
            best, highest = group, gains[group]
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
    """Run the climbs until the work reaches `limit`. `gains` is left with each group's, at the last look at them."""
    for climb in range(len(climbs.scores)):
        if work.scratch.work.spent > limit:
            break
        pinned, released = climbs.pinned[climb], False
        _start(work, walker, order, climbs.models[climb])
        for _ in range(4 * len(order) + 8):  # rounding could otherwise make a cycle
            term = _best_flip(work, walker, pinned)
            if term >= 0:
                step(work, walker, term)
            elif released:
                break
            elif not _add_best_group(work, walker, groups, pinned, gains):
                released = True
                for word in range(len(pinned) * climbs.release):
                    pinned[word] = 0
        copy(walker.model, climbs.models[climb])
        climbs.scores[climb] = model_score(work.space, walker)


def _relaxed(problem: Problem) -> Problem:
    """The search may pass through the sizes that the prior rules out, and is driven to the nearest allowed one."""
    weights = problem.models.size_weights
    sizes, nearest = np.arange(len(weights)), problem.nearest_sizes()
    relaxed = weights[nearest] - _FORBIDDEN * np.abs(sizes - nearest)
    relaxed[problem.max_size + _LARGEST_START :] = -math.inf
    return problem.with_size_weights(relaxed)


def best_distinct(*rankings: Ranking) -> Ranking:
    scores, models = (np.concatenate(parts) for parts in zip(*rankings, strict=True))
    models, first = np.unique(models, axis=0, return_index=True)
    order = np.argsort(-scores[first].round(6), kind="stable")[:MOST_MODES]
    return Ranking(scores[first][order], models[order])


class ModeSearch:
    def __init__(self, problem: Problem, fitter: Fitter, order: np.ndarray) -> None:
        """`order` has every term after its parents."""
        self.problem, self.space = problem, _relaxed(problem).space()
        self.fitter = new_fitter(self.space, fitter.gram)
        self.order = order
        self.groups = groups_of(problem, fitter.gram)
        self.gains = np.zeros(len(self.groups))

    def _reset(self, toll: float = 0.0) -> None:
        self.work = new_workspace(self.space._replace(log_odds=self.space.log_odds - toll), self.fitter)
        self.walker = new_walker(self.space, self.work.target.copy(), np.zeros(4, np.uint64))

    def _climb(self, starts: np.ndarray, pinned: np.ndarray | None, budget: int, release: bool = True) -> Ranking:
        pinned = np.zeros_like(starts) if pinned is None else pinned.copy()
        climbs = Climbs(starts.copy(), pinned, np.full(len(starts), -math.inf), release)
        limit = int(self.work.scratch.work.spent) + budget
        _climb(self.work, self.walker, self.order, self.groups, self.gains, climbs, limit)
        allowed = climbs.scores > -_FORBIDDEN / 2
        return Ranking(climbs.scores[allowed], climbs.models[allowed])

    def _each_term(self, model: np.ndarray) -> np.ndarray:
        n_terms = self.problem.n_terms
        return pack(np.arange(n_terms) == np.flatnonzero(unpack(model, n_terms))[:, None])

    def _around(self, mode: np.ndarray) -> Ranking:
        itself = self._climb(mode[None], None, 0)
        # A group that would pass the largest size ranks by its fit, since the climb makes room for it.
        gains = self.gains - _FORBIDDEN * np.nan_to_num(np.round(self.gains / _FORBIDDEN), neginf=0.0)
        useful = np.isfinite(gains) & (self.groups & ~mode).any(axis=1)
        forced = self.groups[useful][np.argsort(-gains[useful], kind="stable")[:_FORCED_GROUPS]]
        barred = self._each_term(mode)
        return best_distinct(
            itself, self._climb(mode | forced, forced, _WORK // 4), self._climb(mode ^ barred, barred, _WORK // 4)
        )

    def _explore(self, modes: Ranking, explored: set[bytes], budget: int) -> Ranking:
        for _ in range(_EXPLORED):
            fresh = [rank for rank, mode in enumerate(modes.models) if mode.tobytes() not in explored]
            if not fresh or modes.keys[fresh[0]] < modes.keys[0] - _WORTH_EXPLORING:
                break
            if self.work.scratch.work.spent > budget * (2 if fresh[0] == 0 else 1):
                break
            explored.add(modes.models[fresh[0]].tobytes())
            modes = best_distinct(modes, self._around(modes.models[fresh[0]]))
        return modes

    def from_scratch(self, generator: np.random.Generator) -> Ranking:
        """The best modes, best first."""
        self._reset()
        problem = self.problem
        # Among very many columns a large start holds few of them, and is slow to come down to a small --max-size.
        largest = (
            _LARGEST_START if problem.n_columns <= 3 * _LARGEST_START else min(_LARGEST_START, 8 * problem.max_size)
        )
        most = min(largest, problem.freedom - 2) / problem.n_columns
        chances = np.concatenate([[0, most], generator.uniform(0, min(most, 1), _RANDOM_STARTS)])
        starts = pack(generator.random((len(chances), problem.n_terms)) < chances[:, None])
        return self._explore(best_distinct(self._climb(starts, None, _WORK // 4)), set(), _WORK)

    def from_draws(self, known: Ranking, draws: np.ndarray) -> Ranking:
        """The known modes, and those that lie above a chain's draws."""
        self._reset()
        modes = best_distinct(known, self._climb(draws, None, _WORK // 20))
        return self._explore(modes, {mode.tobytes() for mode in known.models}, _WORK // 20)

    def clusters(self, modes: np.ndarray) -> np.ndarray:
        """Sets of the best modes' firm terms that fall together when one of them is barred."""
        self._reset(_FIRM)
        found, leading = [modes[:0]], modes[:_CLUSTERED]
        for core in np.unique(self._climb(leading, ~leading, _WORK // 20, release=False).models, axis=0):
            barred = self._each_term(core)
            found.append(core ^ self._climb(core ^ barred, ~core | barred, _WORK // 20, release=False).models)
        masks = np.unique(np.concatenate(found), axis=0)
        return masks[np.bitwise_count(masks).sum(axis=1) > 1]
