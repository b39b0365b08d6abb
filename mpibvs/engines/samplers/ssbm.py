"""The stochastic search of Berger and Molina (2005).

Pick a model already seen in proportion to its probability, toss a coin to add or drop, and pick the term by its
renormalised inclusion odds (q + C) / (1 - q + C) or their inverse. If the result was seen, start again.

Taken literally, that spends ever more tries on the best models, whose neighbours are all known. So each model
remembers the moves it has tried, and is picked in proportion to its probability times the chance of an untried move,
as of its last visit. This is the same law given a new model, but for the drift of q since that visit. No move is
tried twice, so the search ends when the space does.

Where the prior has gaps in its sizes, the search passes through them as if they had the nearest allowed size's weight.
Those models do not count, and are left out of the estimates.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.records import Fields, floats
from mpibvs.compiled.scalars import uniform
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.model_set import ModelSet, append, find, new_model_set
from mpibvs.engines.samplers.running_inclusion import TOTAL, add_model, new_running
from mpibvs.engines.samplers.sampler import Recipe, Searcher
from mpibvs.model.fit import Fitter, score
from mpibvs.model.heap import copy, flip, has
from mpibvs.model.problem import Space, has_parents

_C = 0.01


class State(NamedTuple):
    catalogue: ModelSet
    tried: np.ndarray  # [model] the terms whose flip is known to lead to a seen model
    untried: np.ndarray  # [model] the chance of any other move
    tree: np.ndarray  # partial sums of weight times `untried`: node i has children 2i and 2i + 1
    log_unit: Fields  # value: that of the tree
    running: np.ndarray
    counts: Fields
    random: np.ndarray
    model: np.ndarray
    moves: np.ndarray  # scratch: [term] the chance of its flip


@routine
def _rescale(state: State) -> None:
    """Measure the tree against the best model that still has a move."""
    tree, scores, half, best = state.tree, state.catalogue.scores, len(state.tree) // 2, -math.inf
    for entry in range(state.catalogue.used.entries):
        if state.untried[entry] > 0:
            best = max(best, scores[entry])
    state.log_unit.value, state.counts.exhausted = best, best == -math.inf
    for entry in range(state.catalogue.used.entries):
        tree[half + entry] = state.untried[entry] * math.exp(scores[entry] - best) if state.untried[entry] else 0.0
    low, high = half, half + state.catalogue.used.entries - 1
    while low > 1:
        low, high = low // 2, high // 2
        for node in range(low, high + 1):
            tree[node] = tree[2 * node] + tree[2 * node + 1]


@inline
def _set_untried(state: State, entry: int, chance: float) -> None:
    tree, node, excess = state.tree, len(state.tree) // 2 + entry, state.catalogue.scores[entry] - state.log_unit.value
    state.untried[entry] = chance
    tree[node] = chance * math.exp(min(excess, 600.0))
    while node > 1:
        node //= 2
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    if not 1e-200 < tree[1] < 1e200:
        _rescale(state)


@inline
def _pick(state: State) -> int:
    tree, node, point = state.tree, 1, uniform(state.random) * state.tree[1]
    while 2 * node < len(tree):
        node *= 2
        if point >= tree[node] and tree[node + 1] > 0:
            point -= tree[node]
            node += 1
    return node - len(tree) // 2


@inline
def _weigh_moves(space: Space, state: State, entry: int) -> float:
    """Fill `moves` for the untried flips that stay among the allowed models, and return their total chance."""
    model, moves, n_terms = state.catalogue.models[entry], state.moves, len(state.moves)
    total, size, adding, dropping = state.running[TOTAL], 0, 0.0, 0.0
    for term in range(n_terms):
        inside, towards, against = (
            has(model, term),
            state.running[term] + _C * total,
            (1 + _C) * total - state.running[term],
        )
        moves[term] = (against if inside else towards) / (towards if inside else against)
        size += inside
    for term in range(n_terms):
        if has(model, term):
            for index in range(space.parent_start[term], space.parent_start[term + 1]):
                moves[space.parents[index]] = 0.0
        elif not has_parents(space, model, term):
            moves[term] = 0.0
    for term in range(n_terms):
        dropping += moves[term] * has(model, term)
        adding += moves[term] * (not has(model, term))
    drop = 0.5 / dropping if dropping and space.size_weights[size - 1] > -math.inf else 0.0
    add, chance = 0.5 / adding if adding and size < space.max_size else 0.0, 0.0
    for term in range(n_terms):
        moves[term] *= (drop if has(model, term) else add) * (not has(state.tried[entry], term))
        chance += moves[term]
    return chance


@kernel
def _run(space: Space, fitter: Fitter, allowed: np.ndarray, state: State, wanted: int, steps: int) -> bool:
    counts, catalogue, model = state.counts, state.catalogue, state.model
    for _ in range(steps):
        if counts.valid >= wanted or counts.exhausted or catalogue.used.entries == len(catalogue.scores):
            return False
        origin, chosen, left = -1, -1, 0.0
        if catalogue.used.entries:
            origin = _pick(state)
            point = uniform(state.random) * _weigh_moves(space, state, origin)
            for term in range(len(state.moves)):
                if state.moves[term] and point >= 0:
                    left += state.moves[chosen] if chosen >= 0 else 0.0
                    chosen, point = term, point - state.moves[term]
                else:
                    left += state.moves[term]
            copy(catalogue.models[origin], model)
            if chosen >= 0:
                flip(model, chosen)
                flip(state.tried[origin], chosen)
        slot = find(catalogue, model)
        if not catalogue.slots[slot]:
            value = score(space, fitter, model)
            entry = append(catalogue, model, value)
            catalogue.slots[slot] = entry + 1
            if value > -math.inf:
                size = 0
                for term in range(len(state.moves)):
                    size += has(model, term)
                counts.valid += allowed[size]
                add_model(state.running, model, value)
                _set_untried(state, entry, 1.0)
        if origin >= 0:
            _set_untried(state, origin, left)
    return True


class StochasticSearch(Searcher):
    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        n_terms, capacity = context.problem.n_terms, self.capacity(context.problem, recipe)
        self.catalogue = new_model_set(capacity, len(self.model))
        problem, weights = context.problem, context.space.size_weights
        self.allowed, self.space = np.isfinite(weights), context.space
        if problem.has_gaps:
            bridged = np.where(np.arange(n_terms + 1) <= problem.max_size, weights[problem.nearest_sizes()], -math.inf)
            self.space = context.space._replace(size_weights=bridged)
        self.state = State(
            self.catalogue,
            np.zeros((capacity, len(self.model)), np.uint64),
            np.zeros(capacity),
            np.zeros(2 << capacity.bit_length()),
            floats(value=0),
            new_running(n_terms),
            self.counts,
            self.random,
            self.model,
            np.zeros(n_terms),
        )

    def run(self, steps: int) -> bool:
        return _run(self.space, self.context.fitter, self.allowed, self.state, self.recipe.iterations, steps)
