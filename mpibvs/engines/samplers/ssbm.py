"""SSBM: the stochastic search of Berger and Molina (2005).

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
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.fit import Fitter, score
from mpibvs.model.problem import Space, has_parents

_C = 0.01  # the C of the odds above, which keeps every term's within about 1/100 to 100
_LARGEST_EXPONENT = 600.0  # so that a sum of exponentials does not overflow
# The tree's unit is chosen again when its total leaves this range, well before it would underflow or overflow.
_LEAST_TOTAL = 1e-200
_MOST_TOTAL = 1e200


class State(NamedTuple):
    catalogue: ModelSet
    tried: np.ndarray  # [model, word] the terms whose flip is known to lead to a seen model
    untried: np.ndarray  # [model] the chance of any other move
    tree: np.ndarray  # [node] sums of weight times `untried`. Node i sums 2i and 2i + 1; the later half are the models
    log_unit: Fields  # value: the log of the unit of the tree's weights
    running: np.ndarray  # the sums of `running_inclusion.py`
    counts: Fields  # those of `Searcher`
    random: np.ndarray  # [4]
    model: np.ndarray  # [word] the start, and then the model last proposed
    moves: np.ndarray  # scratch: [term] the chance of its flip


@routine
def _rescale(state: State) -> None:
    """Measure the tree against the best model that still has a move."""
    tree = state.tree
    scores = state.catalogue.scores
    half = len(tree) // 2
    best = -math.inf
    for entry in range(state.catalogue.used.entries):
        if state.untried[entry] > 0:
            best = max(best, scores[entry])
    state.log_unit.value = best
    state.counts.exhausted = best == -math.inf
    for entry in range(state.catalogue.used.entries):
        tree[half + entry] = state.untried[entry] * math.exp(scores[entry] - best) if state.untried[entry] else 0.0
    low = half
    high = half + state.catalogue.used.entries - 1
    while low > 1:
        low //= 2
        high //= 2
        for node in range(low, high + 1):
            tree[node] = tree[2 * node] + tree[2 * node + 1]


@inline
def _set_untried(state: State, entry: int, chance: float) -> None:
    """Set a model's chance of an untried move, and update the sums above it."""
    tree = state.tree
    node = len(tree) // 2 + entry
    excess = state.catalogue.scores[entry] - state.log_unit.value
    state.untried[entry] = chance
    tree[node] = chance * math.exp(min(excess, _LARGEST_EXPONENT))
    while node > 1:
        node //= 2
        tree[node] = tree[2 * node] + tree[2 * node + 1]
    if not _LEAST_TOTAL < tree[1] < _MOST_TOTAL:
        _rescale(state)


@inline
def _pick(state: State) -> int:
    """Draw the entry of a seen model, by its weight in the tree."""
    tree = state.tree
    node = 1
    point = uniform(state.random) * tree[1]
    while 2 * node < len(tree):
        node *= 2
        if point >= tree[node] and tree[node + 1] > 0:
            point -= tree[node]
            node += 1
    return node - len(tree) // 2


@inline
def _weigh_moves(space: Space, state: State, entry: int) -> float:
    """Fill `moves` for the untried flips that stay among the allowed models, and return their total chance.

    Whether a term is in is as good as random, so a branch on it would often be mispredicted. These loops multiply by
    zero or one instead, which makes the search about a fifth faster.
    """
    model = state.catalogue.models[entry]
    moves = state.moves
    n_terms = len(moves)
    total = state.running[TOTAL]
    size = 0
    for term in range(n_terms):
        inside = has(model, term)
        towards = state.running[term] + _C * total
        against = (1 + _C) * total - state.running[term]
        numerator = against if inside else towards
        denominator = towards if inside else against
        moves[term] = numerator / denominator
        size += inside

    # Heredity bars dropping a parent of an included term, and adding a term without its parents.
    for term in range(n_terms):
        if has(model, term):
            for index in range(space.parent_start[term], space.parent_start[term + 1]):
                moves[space.parents[index]] = 0.0
        elif not has_parents(space, model, term):
            moves[term] = 0.0

    # The coin gives half of the chance to each kind of flip.
    adding = dropping = 0.0
    for term in range(n_terms):
        dropping += moves[term] * has(model, term)
        adding += moves[term] * (not has(model, term))
    drop = 0.5 / dropping if dropping and space.size_weights[size - 1] > -math.inf else 0.0
    add = 0.5 / adding if adding and size < space.max_size else 0.0
    chance = 0.0
    for term in range(n_terms):
        scale = drop if has(model, term) else add
        moves[term] *= scale * (not has(state.tried[entry], term))
        chance += moves[term]
    return chance


@inline
def _choose_move(moves: np.ndarray, point: float) -> tuple[int, float]:
    """The term at that point of the cumulative `moves` [term], or -1 if there is none; and the others' total chance."""
    chosen = -1
    others = 0.0  # summed, and not found by subtraction, so that it is exactly zero after the last move
    for term in range(len(moves)):
        if moves[term] and point >= 0:
            if chosen >= 0:
                others += moves[chosen]
            chosen = term
            point -= moves[term]
        else:
            others += moves[term]
    return chosen, others


@kernel
def _run(space: Space, fitter: Fitter, allowed: np.ndarray, state: State, wanted: int, steps: int) -> bool:
    """Take so many steps. False once the search is over. `allowed` [size] says which models count."""
    counts = state.counts
    catalogue = state.catalogue
    model = state.model
    for _ in range(steps):
        if counts.valid >= wanted or counts.exhausted or catalogue.used.entries == len(catalogue.scores):
            return False
        origin = -1  # the first step only scores the starting model
        left = 0.0
        if catalogue.used.entries:
            origin = _pick(state)
            point = uniform(state.random) * _weigh_moves(space, state, origin)
            chosen, left = _choose_move(state.moves, point)
            copy(catalogue.models[origin], model)
            if chosen >= 0:
                flip(model, chosen)
                flip(state.tried[origin], chosen)
        bucket = find(catalogue, model)
        if not catalogue.buckets[bucket]:
            value = score(space, fitter, model)
            entry = append(catalogue, model, value)
            catalogue.buckets[bucket] = entry + 1
            if value > -math.inf:
                size = 0
                for term in range(len(state.moves)):
                    size += has(model, term)
                if allowed[size]:
                    counts.valid += 1
                add_model(state.running, model, value)
                _set_untried(state, entry, 1.0)
        if origin >= 0:
            _set_untried(state, origin, left)
    return True


class StochasticSearch(Searcher):
    """One replicate of SSBM."""

    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        problem = context.problem
        n_terms = problem.n_terms
        capacity = self.capacity(problem, recipe)
        self.catalogue = new_model_set(capacity, len(self.start.model))
        weights = context.space.size_weights
        self.allowed = np.isfinite(weights)
        self.space = context.space
        if problem.has_size_gaps:
            bridged = np.where(np.arange(n_terms + 1) <= problem.max_size, weights[problem.nearest_sizes()], -math.inf)
            self.space = context.space._replace(size_weights=bridged)
        self.state = State(
            catalogue=self.catalogue,
            tried=np.zeros((capacity, len(self.start.model)), np.uint64),
            untried=np.zeros(capacity),
            tree=np.zeros(2 << capacity.bit_length()),
            log_unit=floats(value=0),
            running=new_running(n_terms),
            counts=self.counts,
            random=self.start.random,
            model=self.start.model,
            moves=np.zeros(n_terms),
        )

    def run(self, steps: int) -> bool:
        return _run(self.space, self.context.fitter, self.allowed, self.state, self.recipe.iterations, steps)
