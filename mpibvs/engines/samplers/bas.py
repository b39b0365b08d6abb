"""Bayesian adaptive sampling, started by MCMC (Clyde, Ghosh and Littman 2011, "MCMC+BAS").

A Metropolis run gives the first models and sampling probabilities. Models are then drawn without replacement from
independent Bernoullis, on a binary tree from which each drawn model's mass is removed. The tree has a node only
where two drawn models part, so it takes one node a model and not p. Each edge holds the share of its subtree that is
still open, built from sums of positive terms: it is exactly zero when the subtree is used up.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.records import Fields, floats
from mpibvs.compiled.scalars import below, signed, uniform
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.model_set import ModelSet, append, new_model_set
from mpibvs.engines.samplers.running_inclusion import TOTAL, add_model, new_running
from mpibvs.engines.samplers.sampler import Recipe, Searcher
from mpibvs.model.fit import Fitter, score
from mpibvs.model.heap import copy, flip, has
from mpibvs.model.problem import Space, has_parents

_UPDATE_EVERY, _FLOOR, _MOVED = 500, 0.025, 0.025
_LEVEL, _SIZE, _CHILD = 0, 1, 2


class Rules(NamedTuple):
    """The chance of each term, by its level in the tree. It is zero where a constraint forbids the term."""

    chances: np.ndarray
    order: np.ndarray
    parent_start: np.ndarray
    parents: np.ndarray
    max_size: int


class State(NamedTuple):
    """Node j is made with model j, which lies below it. A child ~j is the leaf of model j. Node 0 is above the root."""

    catalogue: ModelSet
    nodes: np.ndarray  # [node] its level, the terms included above it, and its two children
    open: np.ndarray  # [node, side]
    rules: Rules
    running: np.ndarray
    counts: Fields
    random: np.ndarray
    model: np.ndarray
    current: Fields  # score: the Metropolis chain's
    visits: np.ndarray
    path: np.ndarray  # scratch, as is the next
    proposal: np.ndarray


@inline
def _chance(rules: Rules, model: np.ndarray, level: int, size: int) -> float:
    term = rules.order[level]
    return rules.chances[term] if size < rules.max_size and has_parents(rules, model, term) else 0.0


@inline
def _node_open(state: State, node: int) -> float:
    chance = _chance(state.rules, state.catalogue.models[node], state.nodes[node, _LEVEL], state.nodes[node, _SIZE])
    return (1 - chance) * state.open[node, 0] + chance * state.open[node, 1]


@inline
def _edge(state: State, node: int, side: int) -> tuple[int, np.ndarray, int]:
    """The child on that side, a model below it, and the level at which the edge ends."""
    child = signed(state.nodes[node, _CHILD + side])
    end = len(state.rules.order) if child < 0 else state.nodes[child, _LEVEL]
    return child, state.catalogue.models[~child if child < 0 else child], end


@inline
def _refresh(state: State, node: int, side: int) -> None:
    child, model, end = _edge(state, node, side)
    size, along, leaving = state.nodes[node, _SIZE] + side, 1.0, 0.0
    for level in range(state.nodes[node, _LEVEL] + 1, end):
        chance, inside = _chance(state.rules, model, level, size), has(model, state.rules.order[level])
        leaving += along * (1 - chance if inside else chance)
        along *= chance if inside else 1 - chance
        size += inside
    state.open[node, side] = leaving + (0.0 if child < 0 else along * _node_open(state, child))


@routine
def _refresh_all(state: State) -> None:
    depth, path = 1, state.path
    path[0] = 0  # an edge is 2 * node + side, and its complement once the edges below it are under way
    while depth:
        edge = path[depth - 1]
        child = state.nodes[edge >> 1, _CHILD + (edge & 1)] if edge >= 0 else -1
        if child >= 0:
            path[depth - 1], path[depth], path[depth + 1] = ~edge, 2 * child, 2 * child + 1
            depth += 2
        else:
            edge = max(edge, ~edge)
            _refresh(state, edge >> 1, edge & 1)
            depth -= 1


@routine
def _insert(state: State, model: np.ndarray, value: float) -> None:
    """Add a model unless it is there."""
    nodes, order, node, side, depth = state.nodes, state.rules.order, 0, 0, 0
    fresh = state.catalogue.used.entries
    while fresh:
        state.path[depth] = 2 * node + side
        depth += 1
        child, other, end = _edge(state, node, side)
        level, size = nodes[node, _LEVEL] + 1, nodes[node, _SIZE] + side
        while level < end and has(model, order[level]) == has(other, order[level]):
            size += has(model, order[level])
            level += 1
        if level == len(order):
            return
        inside = signed(has(model, order[level]))
        if level < end:
            nodes[fresh, _LEVEL], nodes[fresh, _SIZE], nodes[node, _CHILD + side] = level, size, fresh
            nodes[fresh, _CHILD + inside], nodes[fresh, _CHILD + 1 - inside] = ~fresh, child
            state.path[depth], state.path[depth + 1] = 2 * fresh, 2 * fresh + 1
            depth += 2
            break
        node, side = child, inside
    if not fresh:
        nodes[0, _LEVEL], nodes[0, _CHILD], state.path[0], depth = -1, ~0, 0, 1
    append(state.catalogue, model, value)
    for index in range(depth - 1, -1, -1):
        _refresh(state, state.path[index] >> 1, state.path[index] & 1)
    state.counts.exhausted = state.open[0, 0] == 0
    if value > -math.inf:
        state.counts.valid += 1
        add_model(state.running, model, value)


@inline
def _draw(state: State, model: np.ndarray) -> None:
    rules, node, side = state.rules, 0, 0
    while True:
        child, other, end = _edge(state, node, side)
        point, size, along = uniform(state.random) * state.open[node, side], state.nodes[node, _SIZE] + side, 1.0
        exit_level = exit_size = -1
        for level in range(state.nodes[node, _LEVEL] + 1, end):
            chance, inside = _chance(rules, other, level, size), has(other, rules.order[level])
            if chance:
                exit_level, exit_size = level, size
            point -= along * (1 - chance if inside else chance)
            along *= chance if inside else 1 - chance
            size += inside
            if point < 0:
                break
        remaining = 0.0 if point < 0 or child < 0 else _node_open(state, child)
        if not remaining:
            break
        chance = _chance(rules, other, end, size)
        node, side = child, signed(uniform(state.random) * remaining < chance * state.open[child, 1])
    copy(other, model)
    flip(model, rules.order[exit_level])
    size = exit_size + has(model, rules.order[exit_level])
    for level in range(exit_level + 1, len(rules.order)):
        inside = uniform(state.random) < _chance(rules, model, level, size)
        size += inside
        if inside != has(model, rules.order[level]):
            flip(model, rules.order[level])


@inline
def _propose(state: State) -> None:
    """Flip one term, or swap an included with an excluded one. Both moves are symmetric."""
    n_terms, model, size = len(state.visits), state.proposal, 0
    copy(state.model, model)
    for term in range(n_terms):
        size += has(model, term)
    if uniform(state.random) < 0.5:
        flip(model, below(state.random, n_terms))
    elif 0 < size < n_terms:
        leaving, entering = below(state.random, size), below(state.random, n_terms - size)
        for term in range(n_terms):
            inside = has(model, term)
            leaving, entering = leaving - inside, entering - (not inside)
            if (leaving if inside else entering) == -1:
                flip(model, term)


@routine
def _adapt(state: State, masses: np.ndarray, total: float, threshold: float) -> None:
    chances, change = state.rules.chances, 0.0
    for term in range(len(chances)):
        change += (min(max(masses[term] / total, _FLOOR), 1 - _FLOOR) - chances[term]) ** 2
    if math.sqrt(change / len(chances)) > threshold:
        for term in range(len(chances)):
            chances[term] = min(max(masses[term] / total, _FLOOR), 1 - _FLOOR)
        _refresh_all(state)


@kernel
def _run(space: Space, fitter: Fitter, state: State, warm_up: int, wanted: int, steps: int) -> bool:
    counts, catalogue = state.counts, state.catalogue
    for _ in range(steps):
        if counts.valid >= wanted or counts.exhausted or catalogue.used.entries == len(catalogue.scores):
            return False
        if not catalogue.used.entries:
            copy(state.model, state.proposal)
        elif counts.warm_up < warm_up:
            _propose(state)
        else:
            _draw(state, state.proposal)
        value = score(space, fitter, state.proposal)
        if counts.warm_up < warm_up:
            if not counts.warm_up or math.log(uniform(state.random)) < value - state.current.score:
                copy(state.proposal, state.model)
                state.current.score = value
                _insert(state, state.model, value)
            for term in range(len(state.visits)):
                state.visits[term] += has(state.model, term)
            counts.warm_up += 1
            if counts.warm_up == warm_up:
                _adapt(state, state.visits, float(warm_up), 0.0)
        else:
            _insert(state, state.proposal, value)
            if catalogue.used.entries % _UPDATE_EVERY == 0:
                _adapt(state, state.running, state.running[TOTAL], _MOVED)
    return True


class AdaptiveSampler(Searcher):
    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        space, n_terms, capacity = context.space, context.problem.n_terms, self.capacity(context.problem, recipe)
        self.catalogue = new_model_set(capacity, len(self.model), indexed=False)
        self.state = State(
            self.catalogue,
            np.zeros((capacity, 4), np.int32),
            np.zeros((capacity, 2)),
            Rules(np.full(n_terms, 0.5), context.order, space.parent_start, space.parents, space.max_size),
            new_running(n_terms),
            self.counts,
            self.random,
            self.model,
            floats(score=0),
            np.zeros(n_terms),
            np.zeros(2 * n_terms + 4, np.int64),
            np.zeros_like(self.model),
        )

    def run(self, steps: int) -> bool:
        context, recipe = self.context, self.recipe
        return _run(context.space, context.fitter, self.state, recipe.burn_in, recipe.iterations, steps)
