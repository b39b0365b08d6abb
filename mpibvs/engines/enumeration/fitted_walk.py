"""The enumeration for a likelihood that is not normal, where each model is fitted to the rows.

It takes the place of `walk`, and uses the same stack of nodes: terms fixed in, terms still free, and room for so many
of the free ones. No vector kernel applies, so it branches down to single models. The trunk, a Gram-Schmidt basis of the
fixed terms, only serves to rule out collinear models and to hold the prior odds.

The models come in the order of a Gray code. Neighbours then differ in one term, and mostly a weak one, so each Newton
fit starts close to its answer.

A model is "light" if it is so far below the total that even all such models together hold under 1% of the posterior.
Light models are fitted less precisely.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.enumeration.accumulation import add_masses
from mpibvs.engines.enumeration.accumulators import Accumulators, offer
from mpibvs.engines.enumeration.single import Single, new_single
from mpibvs.engines.enumeration.tally import Sums
from mpibvs.engines.enumeration.trunk import settle
from mpibvs.engines.enumeration.walk import prune, split_node
from mpibvs.likelihoods.laplace.describing import Request
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bit_operations import copy, flip, has
from mpibvs.model.bitsets import n_words
from mpibvs.model.nodes import Stack, new_stack
from mpibvs.model.problem import Space

# These three are round numbers that trade time against the accuracy of the coefficients.
_LIGHT_MASS = 0.01  # the most of the posterior that all light models can hold
_ROUGHNESS = 0.1  # scales how stale the information matrix behind a light model's variances may be
_NEGLIGIBLE = 1e-5  # a model with this fraction of a light one's weight adds no moments
_MOST_MODELS = 10**100  # keeps the count within a double's range


class FittedWorkspace(NamedTuple):
    stack: Stack
    single: Single
    free_terms: np.ndarray  # [term] scratch
    scoring: np.ndarray  # a closure from a model to its log Bayes factor
    describing: np.ndarray  # a closure that adds a model's moments to the sums
    light: float  # a model with less than this fraction of the weight is light


def new_fitted_workspace(problem: SurrogateProblem, space: Space, n_models: int) -> FittedWorkspace:
    light = _LIGHT_MASS / min(n_models, _MOST_MODELS)
    fitting = problem.fitting(light=light, strict=True)
    stack = new_stack(problem.n_terms + 2, n_words(problem.n_terms))
    terms = np.zeros(problem.n_terms, np.int64)
    single = new_single(space, False)
    single.model[:] = ~single.model  # the last model seen; starting from the full one meets strong models first
    return FittedWorkspace(stack, single, terms, fitting.scoring, fitting.describing, light)


@inline
def _light_weight(work: FittedWorkspace, sums: Sums) -> float:
    """The weight below which the trunk's model is light.

    It is judged beside the mass of its rarest term, since moments given inclusion are reported too.
    """
    trunk = work.single.trunk
    least = 0.0
    for place in range(trunk.used.terms):
        own = work.light * sums.joint[trunk.terms[place], trunk.terms[place]]
        if place == 0 or own < least:
            least = own
    return least


@inline
def _take(space: Space, work: FittedWorkspace, accumulators: Accumulators, model: np.ndarray) -> None:
    """Fit and accumulate the trunk's model, whose bit set is `model`, [word]."""
    trunk = work.single.trunk
    sums = accumulators.sums
    prior = space.size_weights[trunk.used.terms] + trunk.log_odds[trunk.used.terms]
    score = prior + invoke(work.scoring, model) if prior > -math.inf else prior
    if score > -math.inf:
        offer(accumulators, score, model)
        weight = add_masses(sums, trunk, work.single.summary, score)
        light = _light_weight(work, sums)
        if accumulators.moments and weight > _NEGLIGIBLE * light:
            staleness = (_ROUGHNESS * light / weight) ** 2
            invoke(work.describing, Request(model, weight, sums.first, sums.second, staleness))
        accumulators.counts.models += 1


@kernel
def fitted_walk(space: Space, work: FittedWorkspace, accumulators: Accumulators, cost: int, budget: int) -> int:
    """Accumulate the nodes on the stack until none is left or the budget is spent.

    Returns what is left of the budget.

    Each node that is finished uses `cost` of it.
    """
    stack = work.stack
    trunk = work.single.trunk
    while stack.used.places and budget > 0:
        place = stack.used.places - 1
        fixed = stack.fixed[place]
        free = stack.free[place]
        room = stack.room[place]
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
        stack.used.places = place
        budget -= cost
    return budget
