"""Bayesian adaptive sampling, started by MCMC (Clyde, Ghosh and Littman 2011, "MCMC+BAS").

A Metropolis run gives the first models and sampling probabilities. Models are then drawn without replacement from
independent Bernoullis, on a binary tree from which each drawn model's mass is removed. The tree has a node only
where two drawn models part, so it takes one node a model and not p. Each edge holds the part of its subtree's mass that
is still open, built from sums of positive terms: it is exactly zero when the subtree is used up.

A level of the tree decides one term. A node's side 0 leaves that term out, and side 1 takes it. An edge runs from a
node's side down to the next node or leaf, over levels at which all the models below it agree. It is numbered
2 * node + side. A model is always an array [word] of bits.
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
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.fit import Fitter, score
from mpibvs.model.problem import Space, has_parents

_UPDATE_EVERY = 500  # models between reviews of the sampling probabilities, since a change recomputes the whole tree
_FLOOR = 0.025  # they stay this far from 0 and 1, so that every model can still be drawn
_LEAST_CHANGE = 0.025  # root mean square; a review that would change them less leaves them as they are
_LEVEL, _SIZE, _CHILD = range(3)  # the columns of `nodes`; the child on side 1 comes after that on side 0


class Rules(NamedTuple):
    """The chance of each term, by its level in the tree. It is zero where a constraint forbids the term."""

    chances: np.ndarray  # [term]
    order: np.ndarray  # [level] its term; parents come first
    parent_start: np.ndarray  # this and the next two are those of `Space`
    parents: np.ndarray
    max_size: int


class State(NamedTuple):
    """Node j is made with model j, which lies below it. A child ~j is the leaf of model j. Node 0 is above the root."""

    catalogue: ModelSet
    nodes: np.ndarray  # [node, 4] its level, the terms included above it, and its two children
    open: np.ndarray  # [node, side]
    rules: Rules
    running: np.ndarray  # the sums of `running_inclusion.py`
    counts: Fields  # those of `Searcher`
    random: np.ndarray  # [4]
    model: np.ndarray  # [word] the Metropolis chain's
    current: Fields  # score: the Metropolis chain's
    visits: np.ndarray  # [term] the Metropolis steps in which it was included
    path: np.ndarray  # [2 * term + 4] scratch, for edges
    proposal: np.ndarray  # [word] scratch


@inline
def _chance(rules: Rules, model: np.ndarray, level: int, size: int) -> float:
    """The chance to take the term of that level, where the model has `size` terms above it."""
    term = rules.order[level]
    return rules.chances[term] if size < rules.max_size and has_parents(rules, model, term) else 0.0


@inline
def _node_open(state: State, node: int) -> float:
    """The part of the mass below a node that is still open."""
    chance = _chance(state.rules, state.catalogue.models[node], state.nodes[node, _LEVEL], state.nodes[node, _SIZE])
    return (1 - chance) * state.open[node, 0] + chance * state.open[node, 1]


@inline
def _edge(state: State, node: int, side: int) -> tuple[int, np.ndarray, int]:
    """The child on that side, a model below it, and the level at which the edge ends."""
    child = signed(state.nodes[node, _CHILD + side])
    is_leaf = child < 0
    entry = ~child if is_leaf else child
    end = len(state.rules.order) if is_leaf else state.nodes[child, _LEVEL]
    return child, state.catalogue.models[entry], end


@inline
def _refresh(state: State, node: int, side: int) -> None:
    """Recompute an edge's open part: the chance to leave it on the way, and to find an open model below its end."""
    child, model, end = _edge(state, node, side)
    size = state.nodes[node, _SIZE] + side
    along = 1.0  # the chance to follow the edge this far
    leaving = 0.0
    for level in range(state.nodes[node, _LEVEL] + 1, end):
        chance = _chance(state.rules, model, level, size)
        inside = has(model, state.rules.order[level])
        leaving += along * (1 - chance if inside else chance)
        along *= chance if inside else 1 - chance
        size += inside
    state.open[node, side] = leaving + (0.0 if child < 0 else along * _node_open(state, child))


@routine
def _refresh_all(state: State) -> None:
    """Recompute every edge, each after those below it."""
    path = state.path  # a stack of edges. One is replaced by its complement once the edges below it are under way
    path[0] = 0
    depth = 1
    while depth:
        edge = path[depth - 1]
        child = state.nodes[edge >> 1, _CHILD + (edge & 1)] if edge >= 0 else -1
        if child >= 0:
            path[depth - 1] = ~edge
            path[depth] = 2 * child
            path[depth + 1] = 2 * child + 1
            depth += 2
        else:
            edge = max(edge, ~edge)
            _refresh(state, edge >> 1, edge & 1)
            depth -= 1


@routine
def _insert(state: State, model: np.ndarray, value: float) -> None:
    """Add a model with that score, unless it is there already."""
    nodes = state.nodes
    order = state.rules.order
    node = side = depth = 0
    fresh = state.catalogue.used.entries  # the number of the new model, and of its node
    while fresh:  # follow the model down, noting the edges, until it parts from those in the tree
        state.path[depth] = 2 * node + side
        depth += 1
        child, other, end = _edge(state, node, side)
        level = nodes[node, _LEVEL] + 1
        size = nodes[node, _SIZE] + side
        while level < end and has(model, order[level]) == has(other, order[level]):
            size += has(model, order[level])
            level += 1
        if level == len(order):
            return
        inside = signed(has(model, order[level]))
        if level < end:  # the new node splits this edge
            nodes[fresh, _LEVEL] = level
            nodes[fresh, _SIZE] = size
            nodes[node, _CHILD + side] = fresh
            nodes[fresh, _CHILD + inside] = ~fresh
            nodes[fresh, _CHILD + 1 - inside] = child
            state.path[depth] = 2 * fresh
            state.path[depth + 1] = 2 * fresh + 1
            depth += 2
            break
        node = child
        side = inside
    if not fresh:  # the first model hangs from node 0
        nodes[0, _LEVEL] = -1
        nodes[0, _CHILD] = ~0
        state.path[0] = 0
        depth = 1
    append(state.catalogue, model, value)
    for index in range(depth - 1, -1, -1):
        _refresh(state, state.path[index] >> 1, state.path[index] & 1)
    state.counts.exhausted = state.open[0, 0] == 0
    if value > -math.inf:
        state.counts.valid += 1
        add_model(state.running, model, value)


@inline
def _draw(state: State, model: np.ndarray) -> None:
    """Put in `model` one that has not been drawn. Go down the tree until the draw leaves an edge, and then freely."""
    rules = state.rules
    node = side = 0
    while True:
        child, other, end = _edge(state, node, side)
        point = uniform(state.random) * state.open[node, side]
        size = state.nodes[node, _SIZE] + side
        along = 1.0
        exit_level = exit_size = -1  # the last level at which the edge could be left, even if rounding passes it by
        for level in range(state.nodes[node, _LEVEL] + 1, end):
            chance = _chance(rules, other, level, size)
            inside = has(other, rules.order[level])
            if chance:
                exit_level = level
                exit_size = size
            point -= along * (1 - chance if inside else chance)
            along *= chance if inside else 1 - chance
            size += inside
            if point < 0:
                break
        remaining = 0.0 if point < 0 or child < 0 else _node_open(state, child)
        if not remaining:
            break
        chance = _chance(rules, other, end, size)
        node = child
        side = signed(uniform(state.random) * remaining < chance * state.open[child, 1])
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
    n_terms = len(state.visits)
    model = state.proposal
    size = 0
    copy(state.model, model)
    for term in range(n_terms):
        size += has(model, term)
    if uniform(state.random) < 0.5:
        flip(model, below(state.random, n_terms))
    elif 0 < size < n_terms:
        # Each counts down the terms of its kind that come before the chosen one.
        leaving = below(state.random, size)
        entering = below(state.random, n_terms - size)
        for term in range(n_terms):
            if has(model, term):
                is_chosen = leaving == 0
                leaving -= 1
            else:
                is_chosen = entering == 0
                entering -= 1
            if is_chosen:
                flip(model, term)


@routine
def _adapt(state: State, masses: np.ndarray, total: float, threshold: float) -> None:
    """Make `masses` [term] over `total` the sampling probabilities, if that changes them by more than `threshold`."""
    chances = state.rules.chances
    change = 0.0
    for term in range(len(chances)):
        change += (min(max(masses[term] / total, _FLOOR), 1 - _FLOOR) - chances[term]) ** 2
    if math.sqrt(change / len(chances)) > threshold:
        for term in range(len(chances)):
            chances[term] = min(max(masses[term] / total, _FLOOR), 1 - _FLOOR)
        _refresh_all(state)


@inline
def _metropolis_step(state: State, value: float) -> None:
    """Accept or reject the proposal, which has that score. The first is the starting model."""
    if not state.counts.warm_up or math.log(uniform(state.random)) < value - state.current.score:
        copy(state.proposal, state.model)
        state.current.score = value
        _insert(state, state.model, value)
    for term in range(len(state.visits)):
        state.visits[term] += has(state.model, term)
    state.counts.warm_up += 1


@kernel
def _run(space: Space, fitter: Fitter, state: State, warm_up: int, wanted: int, steps: int) -> bool:
    """Take so many steps, of which the first `warm_up` in all are Metropolis's. False once the search is over."""
    counts = state.counts
    catalogue = state.catalogue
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
            _metropolis_step(state, value)
            if counts.warm_up == warm_up:
                _adapt(state, state.visits, float(warm_up), 0.0)
        else:
            _insert(state, state.proposal, value)
            if catalogue.used.entries % _UPDATE_EVERY == 0:
                _adapt(state, state.running, state.running[TOTAL], _LEAST_CHANGE)
    return True


class AdaptiveSampler(Searcher):
    """One replicate of BAS. The recipe's burn-in is the length of the Metropolis run."""

    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        space = context.space
        n_terms = context.problem.n_terms
        capacity = self.capacity(context.problem, recipe)
        self.catalogue = new_model_set(capacity, len(self.start.model), indexed=False)
        self.state = State(
            catalogue=self.catalogue,
            nodes=np.zeros((capacity, 4), np.int32),
            open=np.zeros((capacity, 2)),
            rules=Rules(np.full(n_terms, 0.5), context.order, space.parent_start, space.parents, space.max_size),
            running=new_running(n_terms),
            counts=self.counts,
            random=self.start.random,
            model=self.start.model,
            current=floats(score=0),
            visits=np.zeros(n_terms),
            path=np.zeros(2 * n_terms + 4, np.int64),
            proposal=np.zeros_like(self.start.model),
        )

    def run(self, steps: int) -> bool:
        context = self.context
        recipe = self.recipe
        return _run(context.space, context.fitter, self.state, recipe.burn_in, recipe.iterations, steps)
