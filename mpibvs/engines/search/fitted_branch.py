"""The kernel of `best` for a likelihood that is not normal: branch and bound under BIC.

A node has terms fixed in and terms still free. No model below it has a higher likelihood than the one with all its free
terms, which is fitted to the rows. So a model of k columns there has

    log Bayes factor <= that model's gain in log likelihood over the null - k * penalty

and the node is cut if, with the prior, no size reaches the pruning threshold: the score that the top list demands.

The descent is depth first, and a *frame* is a node's place on its stack.

The matrices of the linear surrogate (see `node`) only choose the term to branch on. The mixtures of g-priors have no
such bound, since their Laplace approximation may fall as terms are added.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.search.bounds import price
from mpibvs.engines.search.descent import Descent, arrive, branch
from mpibvs.engines.search.node import BRANCH, DEFICIT, FIXED_COLUMNS, FIXED_TERMS, FREE_COLUMNS, FREE_TERMS, STALE
from mpibvs.model.fit import Fitter, score
from mpibvs.model.heap import Heap, push
from mpibvs.model.problem import Space

FIT_MARGIN = 1e-5  # nats, far above what a converged fit may fall short by


class FittedSearch(NamedTuple):
    descent: Descent
    fitter: Fitter
    top: Heap
    bounding: np.ndarray  # a closure from a model of any size to its log Bayes factor
    saturated: float  # the most that any model can gain
    cost: int  # of a fit, in the descent's units of effort
    gains: np.ndarray  # [depth] the most that a model below the frame gains in log likelihood
    model: np.ndarray  # scratch: [word] a bit set
    costs: np.ndarray  # scratch: [free column]


@inline
def _tighten(space: Space, search: FittedSearch, depth: int) -> None:
    """Fit the model with all free terms for the frame's bound. If that fails, the bound of its parent stands."""
    frames = search.descent.frames
    for word in range(len(search.model)):
        search.model[word] = frames.fixed[depth, word] | frames.free[depth, word]
    value = invoke(search.bounding, search.model)
    if value > -math.inf:
        columns = frames.integers[depth, FIXED_COLUMNS] + frames.integers[depth, FREE_COLUMNS]
        search.gains[depth] = value + columns * space.bayes.penalty + FIT_MARGIN


@inline
def _peak(space: Space, search: FittedSearch, depth: int, added: int) -> float:
    """A bound on the score of the frame's models that add so many terms."""
    descent = search.descent
    integers = search.descent.frames.integers[depth]
    size = integers[FIXED_TERMS] + added
    # Each term is given the largest log prior odds of any. DEFICIT is how far the fixed terms fall short of that.
    prior = space.size_weights[size] + size * descent.best_odds - descent.frames.floats[depth, DEFICIT]
    return search.gains[depth] - (integers[FIXED_COLUMNS] + added) * space.bayes.penalty + prior


@inline
def _reach(space: Space, search: FittedSearch, depth: int) -> int:
    """The most terms that a model above the pruning threshold can add, or -1."""
    for added in range(search.descent.frames.integers[depth, FREE_TERMS], -1, -1):
        peak = _peak(space, search, depth, added)
        if peak > -math.inf and peak >= search.top.threshold.key:
            return added
    return -1


@kernel
def explore_fitted(space: Space, search: FittedSearch, budget: int) -> float:
    """Work on the stack until it is empty or the budget of effort is spent.

    With no budget, it only returns the highest score that the loaded node may hold. `FittedSearch` and `node.Frames`
    give the arrays' shapes.
    """
    descent = search.descent
    highest = -math.inf
    frames = descent.frames
    counts = descent.counts
    end = descent.counts.effort + budget
    while counts.depth and counts.effort <= end:
        if frames.integers[0, STALE] and frames.integers[0, BRANCH] < 0:  # just loaded
            search.gains[0] = search.saturated
        if not arrive(space, descent):
            continue
        depth = counts.depth - 1
        counts.effort = counts.effort + search.cost
        if _reach(space, search, depth) > 1 or not budget:  # single terms are quicker fitted than bounded
            _tighten(space, search, depth)
        most = _reach(space, search, depth)
        if not budget:
            for added in range(most + 1):
                highest = max(highest, _peak(space, search, depth, added))
            break
        if most > 0:
            _, term = price(descent, search.costs)  # only its choice of a term is used, and not the costs
            branch(space, descent, term, 0)  # push a frame with it in. The 0 keeps its inverse up to date
            search.gains[depth + 1] = search.gains[depth]
            continue
        if most == 0:
            value = score(space, search.fitter, frames.fixed[depth])
            if value > -math.inf and value >= search.top.threshold.key:
                push(search.top, value, frames.fixed[depth])
        counts.depth -= 1
    return highest
