"""Branch and bound under BIC for a response that is not normal.

No model below a node has a higher likelihood than the one with all its free terms, which is fitted to the rows. The
guide's matrices only choose the term to branch on. The mixtures have no such bound, since their Laplace approximation
may fall as terms are added.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.search import node as N
from mpibvs.engines.search.bounds import price
from mpibvs.engines.search.descent import Descent, arrive, branch
from mpibvs.model.fit import Fitter, score
from mpibvs.model.heap import Heap, push
from mpibvs.model.problem import Space

_MARGIN = 1e-5  # nats, far above what a converged fit may fall short by


class FittedSearch(NamedTuple):
    descent: Descent
    fitter: Fitter
    top: Heap
    bounding: np.ndarray  # a closure for models of any size
    saturated: float  # the most that any model can gain
    cost: int  # of a fit
    gains: np.ndarray  # [depth] the most that a model below the frame gains in log likelihood
    model: np.ndarray  # scratch, as is the next
    costs: np.ndarray


@inline
def _tighten(space: Space, search: FittedSearch, depth: int) -> None:
    frames = search.descent.frames
    for word in range(len(search.model)):
        search.model[word] = frames.fixed[depth, word] | frames.free[depth, word]
    value = invoke(search.bounding, search.model)
    if value > -math.inf:
        columns = frames.integers[depth, N.COLUMNS] + frames.integers[depth, N.FREE]
        search.gains[depth] = value + columns * space.bayes.penalty + _MARGIN


@inline
def _peak(space: Space, search: FittedSearch, depth: int, added: int) -> float:
    descent, integers = search.descent, search.descent.frames.integers[depth]
    size = integers[N.SIZE] + added
    prior = space.size_weights[size] + size * descent.best_odds - descent.frames.floats[depth, N.DEFICIT]
    return search.gains[depth] - (integers[N.COLUMNS] + added) * space.bayes.penalty + prior


@inline
def _reach(space: Space, search: FittedSearch, depth: int) -> int:
    """The most terms that a model above the bar can add, or -1."""
    for added in range(search.descent.frames.integers[depth, N.TERMS], -1, -1):
        if -math.inf < _peak(space, search, depth, added) >= search.top.threshold.key:
            return added
    return -1


@kernel
def explore_fitted(space: Space, search: FittedSearch, budget: int) -> float:
    """As `explore`. With no budget, it returns the highest score that the loaded node may hold."""
    descent, highest = search.descent, -math.inf
    frames, counts, end = descent.frames, descent.counts, descent.counts.effort + budget
    while counts.depth and counts.effort <= end:
        if frames.integers[0, N.STALE] and frames.integers[0, N.BRANCH] < 0:  # just loaded
            search.gains[0] = search.saturated
        if not arrive(space, descent):
            continue
        depth, counts.effort = counts.depth - 1, counts.effort + search.cost
        if _reach(space, search, depth) > 1 or not budget:  # single terms are quicker fitted than bounded
            _tighten(space, search, depth)
        most = _reach(space, search, depth)
        if not budget:
            for added in range(most + 1):
                highest = max(highest, _peak(space, search, depth, added))
            break
        if most > 0:
            branch(space, descent, price(descent, search.costs)[1], 0)
            search.gains[depth + 1] = search.gains[depth]
            continue
        value = score(space, search.fitter, frames.fixed[depth]) if most == 0 else -math.inf
        if -math.inf < value >= search.top.threshold.key:
            push(search.top, value, frames.fixed[depth])
        counts.depth -= 1
    return highest
