"""The walk for a response that is not normal, where each model has its own fit to the rows.

Neighbours in the walk differ in their last and weakest terms, so each fit starts close to its answer.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, kernel
from mpibvs.enumeration.accumulation import add_masses
from mpibvs.enumeration.books import Books, offer
from mpibvs.enumeration.single import Single, new_single
from mpibvs.enumeration.trunk import settle
from mpibvs.enumeration.walk import prune, split_node
from mpibvs.model.bitsets import n_words
from mpibvs.model.laplace import Request
from mpibvs.model.nodes import Stack, new_stack
from mpibvs.model.problem import Problem, Space

_UNFELT = 1e-14  # of the weight so far of each of a model's terms; the moments of a lighter one are not computed


class FittedWorkspace(NamedTuple):
    stack: Stack
    single: Single
    free_terms: np.ndarray
    scoring: np.ndarray
    describing: np.ndarray


def new_fitted_workspace(problem: Problem, space: Space) -> FittedWorkspace:
    fitting, stack = problem.fitting(warm=True, strict=True), new_stack(space.max_size + 2, n_words(problem.n_terms))
    terms = np.zeros(problem.n_terms, np.int64)
    return FittedWorkspace(stack, new_single(space, False), terms, fitting.scoring, fitting.describing)


@inline
def _take(space: Space, work: FittedWorkspace, books: Books, model: np.ndarray) -> None:
    trunk, sums = work.single.trunk, books.sums
    prior = space.size_weights[trunk.used.terms] + trunk.log_odds[trunk.used.terms]
    score = prior + invoke(work.scoring, model) if prior > -math.inf else prior
    if score > -math.inf:
        offer(books, score, model)
        weight, lightest = add_masses(sums, trunk, work.single.part, score), 1.0 * (trunk.used.terms > 0) * 1e300
        for term in trunk.terms[: trunk.used.terms]:
            lightest = min(lightest, sums.joint[term, term])
        if books.moments and weight > _UNFELT * lightest:
            invoke(work.describing, Request(model, weight, sums.first, sums.second))
        books.counts.models += 1


@kernel
def fitted_walk(space: Space, work: FittedWorkspace, books: Books, cost: int, budget: int) -> int:
    """As `walk`, with that cost for each node that it finishes."""
    stack, trunk = work.stack, work.single.trunk
    while stack.used.places and budget > 0:
        place = stack.used.places - 1
        fixed, free, room = stack.fixed[place], stack.free[place], stack.room[place]
        if room >= 0 and settle(space, trunk, fixed):
            room = min(room, space.max_size - trunk.used.terms)
            if room and prune(space, fixed, free, room, work.free_terms)[0]:
                split_node(stack, work.free_terms[0])
                continue
            _take(space, work, books, fixed)
        stack.used.places, budget = place, budget - cost
    return budget
