"""Gibbs sampling of models (George and McCulloch 1997): "Freq" in Garcia-Donato and Martinez-Beneito.

An iteration draws each term in turn from its conditional, and the state after the sweep is the draw. Optional swap
moves then flip two terms at once. They let a chain pass between near copies of a strong term, and add both copies
where their difference has the effect. With `draw_g` the chain also holds g, and proposes it from its prior as in
that paper's appendix.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.scalars import below, uniform
from mpibvs.engine import Tree
from mpibvs.model.bayes import SMALLEST_SHARE, Bayes, log_bf, shrinkage
from mpibvs.model.bitsets import unpack
from mpibvs.model.fit import Fitter
from mpibvs.model.heap import Ranking, flip, has
from mpibvs.model.mixing import draw_from_prior, log_bf_given_g, log_density
from mpibvs.model.problem import Problem, Space
from mpibvs.samplers import trace as traces
from mpibvs.samplers.base import Context, Recipe, Sampler, renormalised
from mpibvs.samplers.scan import Scanner, new_scanner, scan
from mpibvs.samplers.swept import (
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
from mpibvs.samplers.trace import Trace, record_model, record_moments, record_terms

_SWEEPS, _SIZE, _ACCEPTED, _FLIPS = range(4)


class Options(NamedTuple):
    burn_in: int
    thin: int
    moments: bool
    draw_g: bool
    n_moves: int  # of a sweep: one for each term, then the swaps
    twins: np.ndarray
    scanner: Scanner


class State(NamedTuple):
    model: np.ndarray
    members: np.ndarray  # a permutation of the terms with the included ones first
    place: np.ndarray  # its inverse
    needed: np.ndarray  # [term] how many of its children are in
    counts: np.ndarray
    g: np.ndarray  # one float; zero while g is integrated out
    random: np.ndarray
    swept: Swept
    trace: Trace


@routine
def _given_g(row: np.ndarray, freedom: float, k: int, share: float, g: float) -> float:
    return log_bf_given_g(g, k, freedom, max(1 / max(share, SMALLEST_SHARE) - 1, 0.0)) + log_density(row, g)


@inline
def _fit_score(bayes: Bayes, k: int, share: float, g: float) -> float:
    return _given_g(bayes.mixing[k], bayes.freedom, k, share, g) if g else log_bf(bayes, k, share)


@inline
def _width(space: Space, term: int) -> int:
    return space.first[term + 1] - space.first[term]


@inline
def _apply(space: Space, fitter: Fitter, state: State, scratch: Scratch, term: int) -> None:
    change = -1 if has(state.model, term) else 1
    flip(state.model, term)
    flip_term(space.first, state.swept, fitter.gram, scratch.pivot_row, term)
    for index in range(space.parent_start[term], space.parent_start[term + 1]):
        state.needed[space.parents[index]] += change
    border, place = state.counts[_SIZE] - (change < 0), state.place[term]
    other = state.members[place] = state.members[border]
    state.members[border], state.place[other], state.place[term] = term, place, border
    state.counts[_SIZE] += change
    state.counts[_FLIPS] += 1


@inline
def _pair(state: State, options: Options, move: int) -> tuple[int, int]:
    """Two terms to flip, an included one first: at move 0 one in and one out, if there are such; later, twins."""
    size, n_terms, random = state.counts[_SIZE], len(state.members), state.random
    if move:
        pair = options.twins[below(random, len(options.twins))]
        return (pair[0], pair[1]) if has(state.model, pair[0]) else (pair[1], pair[0])
    if 0 < size < n_terms:
        return state.members[below(random, size)], state.members[size + below(random, n_terms - size)]
    return -1, -1


@inline
def _may_flip(space: Space, state: State, term: int, other: int) -> bool:
    """Heredity, judged without the other term of a pair, so that a move is allowed just when its reverse is."""
    for index in range(space.parent_start[term], space.parent_start[term + 1]):
        if space.parents[index] == other or not has(state.model, space.parents[index]):
            return False
    return not state.needed[term]


@inline
def _update_g(bayes: Bayes, state: State, k: int, share: float) -> bool:
    proposal, ratio = draw_from_prior(bayes.mixing[k], state.random), max(1 / max(share, SMALLEST_SHARE) - 1, 0.0)
    gain = log_bf_given_g(proposal, k, bayes.freedom, ratio) - log_bf_given_g(state.g[0], k, bayes.freedom, ratio)
    accepted = not state.g[0] or math.log(uniform(state.random)) < gain
    if accepted:
        state.g[0] = proposal
    return accepted


@inline
def _decide(
    space: Space,
    fitter: Fitter,
    scratch: Scratch,
    options: Options,
    state: State,
    start: int,
    sums: np.ndarray,
    weight: float,
) -> tuple[int, int, int]:
    """Draw moves from `start` on until one is accepted. Returns the next move, and the terms to flip, or -1."""
    bayes, swept, model, n_terms, size = space.bayes, state.swept, state.model, len(sums), state.counts[_SIZE]
    current = _fit_score(bayes, swept.used[0], swept.diagonal[len(space.anchor)], state.g[0])
    stop = start + 1 if options.scanner.applies and start < n_terms else options.n_moves
    for move in range(start, stop):
        first, second = (move, -1) if move < n_terms else _pair(state, options, move - n_terms)
        k, new_size, prior, allowed = swept.used[0], size, 0.0, first >= 0
        for term, other in ((first, second), (second, first)):
            if term >= 0:
                sign = -1 if has(model, term) else 1
                k, new_size, prior = (
                    k + sign * _width(space, term),
                    new_size + sign,
                    prior + sign * space.log_odds[term],
                )
                allowed &= _may_flip(space, state, term, other)
        prior += space.size_weights[new_size] - space.size_weights[size]
        single, gain = move < n_terms and _width(space, move) == 1, -math.inf
        share = quick_share(swept, space.first[move]) if single else math.nan
        if allowed and prior > -math.inf and k <= space.max_columns:
            if not share >= 0:
                share = trial_share(space, fitter, swept, scratch, model, first, second)
            if share >= 0:
                gain = _fit_score(bayes, k, share, state.g[0]) - current + prior
        # Swaps take this chance too (Barker's rule): Metropolis's would swap exact copies every time, in a cycle.
        chance = 0.0 if gain == -math.inf else 1 / (1 + math.exp(min(-gain, 700.0)))
        if move < n_terms:
            sums[move] += weight * abs(has(model, move) - chance)
        if uniform(state.random) < chance:
            return move + 1, first, second
    return stop, -1, -1


@inline
def _record(space: Space, options: Options, state: State, draw: int, batch: int) -> None:
    swept, size, g = state.swept, state.counts[_SIZE], state.g[0]
    k, share = swept.used[0], swept.diagonal[len(space.anchor)]
    score = log_bf(space.bayes, k, share) + space.size_weights[size]
    for index in range(size):
        score += space.log_odds[state.members[index]]
    record_model(state.trace, draw, batch, state.model, score, g)
    record_terms(state.trace, batch, state.members, size)
    if options.moments:
        loss, squared_loss = (1 / (1 + g), 1 / ((1 + g) * (1 + g))) if g else shrinkage(space.bayes, k, share)
        record_moments(space, state.trace, batch, swept, loss, squared_loss)


@kernel
def _run(space: Space, fitter: Fitter, scratch: Scratch, options: Options, state: State, until: int) -> None:
    """Sweep until that many are done in all, or the catalogue of best models is full."""
    swept, trace, counts, n_terms = state.swept, state.trace, state.counts, len(state.members)
    while counts[_SWEEPS] < until and trace.best.used[0] < len(trace.visits):
        counts[_SWEEPS] += 1
        after_burn_in = counts[_SWEEPS] - options.burn_in
        kept, draw = after_burn_in > 0 and after_burn_in % options.thin == 0, after_burn_in // options.thin - 1
        batch, move = max(draw, 0) * len(trace.sizes) // trace.plan[0], 0
        sums, weight = trace.conditional[batch], 1.0 * kept
        while True:
            if is_worn(swept) or counts[_FLIPS] > 1000 + 20 * space.vectors.shape[1]:
                rebuild(space, swept, scratch, state.model, fitter.columns)
                counts[_FLIPS] = 0
            if options.draw_g and move == 0:
                accepted = _update_g(space.bayes, state, swept.used[0], swept.diagonal[len(space.anchor)])
                counts[_ACCEPTED] += accepted and after_burn_in > 0
            first, second, flips = -1, -1, False
            if options.scanner.applies and move < n_terms:
                move, flips = scan(space, options.scanner, swept, state.random, move, sums, weight)
            if flips:
                move, first = move + 1, move
            elif move < options.n_moves:
                move, first, second = _decide(space, fitter, scratch, options, state, move, sums, weight)
            else:
                break
            for term in (first, second):
                if term >= 0:
                    _apply(space, fitter, state, scratch, term)
        if kept:
            _record(space, options, state, draw, batch)


def _both_sides(halves: np.ndarray) -> np.ndarray:
    return halves + halves.T - np.diag(np.diag(halves))


class Gibbs(Sampler):
    state: State

    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        space, included = context.space, unpack(self.model, context.problem.n_terms)
        members, needed = np.argsort(~included, kind="stable"), np.zeros(len(included), np.int64)
        for term in np.flatnonzero(included):
            needed[list(context.problem.models.parents[term])] += 1
        n_draws = recipe.iterations // recipe.thin
        trace = traces.new_trace(space, len(self.model), n_draws, recipe.draws, recipe.top, recipe.moments)
        counts = np.array([0, included.sum(), 0, 0], np.int64)
        self.state = State(
            self.model, members, np.argsort(members), needed, counts, np.zeros(1), self.random, new_swept(space), trace
        )
        twins = context.twins if recipe.swaps else np.zeros((0, 2), np.int64)
        n_moves = len(included) + recipe.swaps * (1 + (len(twins) + 31) // 32)
        self.options = Options(
            recipe.burn_in, recipe.thin, recipe.moments, recipe.draw_g, n_moves, twins, new_scanner(space)
        )
        self.scratch = new_scratch(space)

    @staticmethod
    def units(recipe: Recipe) -> int:
        return recipe.burn_in + recipe.iterations // recipe.thin * recipe.thin

    @staticmethod
    def bytes_needed(problem: Problem, recipe: Recipe) -> tuple[int, int]:
        pairs = 8 * (problem.n_terms**2 + recipe.moments * problem.n_columns**2)
        kept = (
            pairs + 32 * traces.BATCHES * problem.n_columns + (recipe.draws + recipe.top) * (24 + problem.n_terms // 8)
        )
        return kept + 8 * problem.n_columns**2, kept

    @property
    def done(self) -> int:
        return int(self.state.counts[_SWEEPS])

    def run(self, steps: int) -> bool:
        trace, recipe = self.state.trace, self.recipe
        end, fixing = (recipe.burn_in + int(draws) * recipe.thin for draws in trace.plan[::2])
        until = min(self.done + steps, fixing if self.done < fixing else end)
        _run(self.context.space, self.context.fitter, self.scratch, self.options, self.state, until)
        if trace.best.used[0] == len(trace.visits):
            traces.keep_best(trace)
        if self.done == fixing and trace.plan[2] and not trace.reference.used[0]:
            traces.fix_reference(trace)
        return self.done < end

    def double(self) -> None:
        """Let a finished chain run as long again."""
        traces.double(self.state.trace)

    def best(self) -> Ranking:
        """The best distinct models so far."""
        best, count = self.state.trace.best, traces.keep_best(self.state.trace)
        return Ranking(best.scores[:count].copy(), best.models[:count].copy())

    def summary(self) -> Tree:
        trace, recipe = self.state.trace, self.recipe
        (scores, models), n_draws = self.best(), int(trace.plan[0])
        reference = trace.reference.scores[: trace.reference.used[0]]
        batches = {
            name: getattr(trace, name).copy()
            for name in ("sizes", "conditional", "included", "dimension", "deviations", "hits")
        }
        return {
            "batches": batches,
            "joint": (_both_sides(trace.joint) + np.diag(trace.included.sum(axis=0))) / n_draws,
            "second": _both_sides(trace.second) / n_draws,
            "variance": float(trace.variance[0]) / n_draws,
            "draws": trace.draws.copy(),
            "draw_values": trace.draw_values.copy(),
            "stride": int(trace.plan[1]) * recipe.thin,
            "top_models": models,
            "top_scores": scores,
            "visits": trace.visits[: len(scores)].copy(),
            "reference_from": int(trace.plan[2]),
            "reference_log_sum": float(np.logaddexp.reduce(reference)) if len(reference) else None,
            "acceptance": int(self.state.counts[_ACCEPTED]) / (n_draws * recipe.thin),
            "renormalised": renormalised(self.context.problem, models, scores, moments=False, joint=False),
        }
