"""The walk for a response that is not normal, where each model has its own fit to the rows.

Neighbours in the walk differ in one term, and mostly a weak one, so each fit starts close to its answer.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.enumeration.accumulation import add_masses
from mpibvs.engines.enumeration.accumulators import Accumulators, offer
from mpibvs.engines.enumeration.single import Single, new_single
from mpibvs.engines.enumeration.trunk import settle
from mpibvs.engines.enumeration.walk import prune, split_node
from mpibvs.likelihoods.laplace.fitting import Request
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bitsets import n_words
from mpibvs.model.heap import copy, flip, has
from mpibvs.model.nodes import Stack, new_stack
from mpibvs.model.problem import Problem, Space

# A light model is one of which all together cannot hold this share of the posterior. Its variances may be rough, and
# one that is far lighter still adds no moments.
_LIGHT, _ROUGH, _UNFELT = 0.01, 0.1, 1e-5


class FittedWorkspace(NamedTuple):
    stack: Stack
    single: Single
    free_terms: np.ndarray
    scoring: np.ndarray
    describing: np.ndarray
    light: float


def new_fitted_workspace(problem: Problem, space: Space, n_models: int) -> FittedWorkspace:
    light = _LIGHT / min(n_models, 10**100)
    assert isinstance(problem, SurrogateProblem)
    fitting, stack = problem.fitting(light=light, strict=True), new_stack(problem.n_terms + 2, n_words(problem.n_terms))
    terms = np.zeros(problem.n_terms, np.int64)
    single = new_single(space, False)
    single.model[:] = ~single.model  # the last model seen: the walk starts from strong ones
    return FittedWorkspace(stack, single, terms, fitting.scoring, fitting.describing, light)


@inline
def _take(space: Space, work: FittedWorkspace, accumulators: Accumulators, model: np.ndarray) -> None:
    trunk, sums = work.single.trunk, accumulators.sums
    prior = space.size_weights[trunk.used.terms] + trunk.log_odds[trunk.used.terms]
    score = prior + invoke(work.scoring, model) if prior > -math.inf else prior
    if score > -math.inf:
        offer(accumulators, score, model)
        weight, light = add_masses(sums, trunk, work.single.part, score), 0.0
        for place in range(trunk.used.terms):  # beside each of its terms, for the moments given inclusion
            own = work.light * sums.joint[trunk.terms[place], trunk.terms[place]]
            light = own if own < light or not place else light
        if accumulators.moments and weight > _UNFELT * light:
            invoke(work.describing, Request(model, weight, sums.first, sums.second, (_ROUGH * light / weight) ** 2))
        accumulators.counts.models += 1


@kernel
def fitted_walk(space: Space, work: FittedWorkspace, accumulators: Accumulators, cost: int, budget: int) -> int:
    """As `walk`, with that cost for each node that it finishes."""
    stack, trunk = work.stack, work.single.trunk
    while stack.used.places and budget > 0:
        place = stack.used.places - 1
        fixed, free, room = stack.fixed[place], stack.free[place], stack.room[place]
        if room >= 0 and settle(space, trunk, fixed):
            room = min(room, space.max_size - trunk.used.terms)
            if room and prune(space, fixed, free, room, work.free_terms)[0]:
                term = work.free_terms[0]
                split_node(stack, term)
                if not has(work.single.model, term):  # that half first, as in a Gray code
                    for half in (place, place + 1):
                        flip(stack.fixed[half], term)
                    stack.room[place], stack.room[place + 1] = stack.room[place + 1], stack.room[place]
                continue
            _take(space, work, accumulators, fixed)
            copy(fixed, work.single.model)
        stack.used.places, budget = place, budget - cost
    return budget
