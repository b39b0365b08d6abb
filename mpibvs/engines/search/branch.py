"""Depth-first branch and bound (after Furnival and Wilson 1974), with two additions that do most of the pruning.

The costs of dropping the free terms bound each size separately (see `bounds`), which gives the most terms worth
adding. Once that is two or fewer, every single term and pair is priced exactly from the Schur complement, eight pairs
at a time, and the node is finished. Otherwise the search branches, mostly on the term that costs most to drop.

The matrices only select. A model that they cannot rule out, with a margin for rounding, is fitted from scratch.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import largest, load, maximum, splat, store
from mpibvs.compiled.records import Fields
from mpibvs.engines.search import node as N
from mpibvs.engines.search.bounds import price, reach
from mpibvs.engines.search.descent import Descent, arrive, branch
from mpibvs.engines.search.fit_limits import Cuts, row_for
from mpibvs.model.fit import Fitter, gather_columns, log_prior, orthogonal_rss_ratio
from mpibvs.model.heap import Heap, copy, flip, push
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import log_bf


class Search(NamedTuple):
    descent: Descent
    cuts: Cuts
    fitter: Fitter
    top: Heap
    counts: Fields  # breaches: fits that fell outside their margin
    floor: float  # no model has a smaller Q
    beyond: np.ndarray  # [n] zero in the first n lanes and minus infinity in the rest
    model: np.ndarray  # scratch, as is the next
    costs: np.ndarray


@routine
def _offer(space: Space, search: Search, depth: int, first: int, second: int, predicted: float) -> None:
    """Fit the frame's fixed terms with up to two more, and check the prediction that led here."""
    model, fitter = search.model, search.fitter
    copy(search.descent.frames.fixed[depth], model)
    for position in (first, second):
        if position >= 0:
            flip(model, search.descent.owner[search.descent.frames.columns[depth, position]])
    prior, k = log_prior(space, model), gather_columns(space.first, model, fitter.columns)
    if prior > -math.inf and k <= space.max_columns:
        share = orthogonal_rss_ratio(space.vectors, fitter.columns, k, fitter.basis)
        trusted = search.descent.frames.integers[depth, N.AWKWARD] < 0
        search.counts.breaches += trusted and abs(share - predicted) > search.descent.frames.floats[depth, N.MARGIN]
        score = prior + log_bf(space.bayes, k, share) if share >= 0 else -math.inf
        if score > -math.inf and score >= search.top.threshold.key:
            push(search.top, score, model)


@inline
def _finish(space: Space, search: Search, depth: int, limits: np.ndarray, most: int) -> None:
    """Price the fixed model and every way to add up to `most` one-column terms."""
    frames = search.descent.frames
    m, size, schur = frames.integers[depth, N.FREE], frames.integers[depth, N.SIZE], frames.schur[depth]
    share, margin, cross, diagonal = (
        frames.floats[depth, N.SHARE],
        frames.floats[depth, N.MARGIN],
        schur[len(schur) - 1],
        frames.line[0],
    )
    if share <= limits[size] + margin:
        _offer(space, search, depth, -1, -1, share)
    needed = share - limits[size + 1] - margin
    for i in range(m if most else 0):
        diagonal[i] = schur[i, i]
        if cross[i] * cross[i] >= needed * diagonal[i]:
            _offer(space, search, depth, i, -1, share - cross[i] * cross[i] / diagonal[i])
    if most < 2:
        return
    # A pair gains (c_i^2 d_j + c_j^2 d_i - 2 c_i c_j a_ij) / (d_i d_j - a_ij^2). Multiplied out, a pair whose
    # determinant is lost to rounding passes the test, and is fitted.
    needed, allowance, surplus = share - limits[size + 2] - margin, 1e-13 * share, frames.line[1]
    for i in range(m):
        surplus[i] = cross[i] * cross[i] - (needed - allowance) * diagonal[i]
    for i in range(m, (m + 7) // 8 * 8):
        surplus[i], diagonal[i], cross[i] = -1e300, 0.0, 0.0
    for i in range(1, m):
        square, pivot, twice, best = splat(cross[i] * cross[i]), splat(diagonal[i]), splat(2 * cross[i]), splat(-1.0)
        for index in range((i + 7) // 8):
            entries = load(schur[i], index)
            test = square * load(diagonal, index) + pivot * load(surplus, index)
            test = test + entries * (splat(needed) * entries - twice * load(cross, index))
            store(search.costs, index, test)
            best = maximum(best, test + load(search.beyond[min(i - 8 * index, 8)], 0))
        if largest(best) >= 0:
            for j in range(i):
                if search.costs[j] >= 0:
                    gain = (
                        cross[i] ** 2 * diagonal[j]
                        + cross[j] ** 2 * diagonal[i]
                        - 2 * cross[i] * cross[j] * schur[i, j]
                    )
                    _offer(space, search, depth, i, j, share - gain / (diagonal[i] * diagonal[j] - schur[i, j] ** 2))


@kernel
def explore(space: Space, search: Search, budget: int) -> None:
    """Work on the stack until it is empty or the budget of effort is spent."""
    descent = search.descent
    frames, counts, end = descent.frames, descent.counts, descent.counts.effort + budget
    while counts.depth and counts.effort < end:
        if not arrive(space, descent):
            continue
        depth = counts.depth - 1
        integers, floats = frames.integers[depth], frames.floats[depth]
        size, n_free, m = integers[N.SIZE], integers[N.TERMS], integers[N.FREE]
        row = row_for(
            space, search.cuts, integers[N.COLUMNS] - size, floats[N.DEFICIT], search.top.threshold.key, search.floor
        )
        limits, count, term, most = search.cuts.limits[row], 0, -1, integers[N.CLOSING]
        if not most:
            if m:
                count, term = price(descent, search.costs)
            most = reach(search.costs, count, n_free, limits, size, floats[N.FULL] - floats[N.MARGIN])
        if most <= 0 or (most <= 2 and m == n_free):
            if most >= 0:
                _finish(space, search, depth, limits, most)
            counts.depth -= 1
            continue
        for position in range(m if most <= 2 else 0):  # only factors stand in the way of finishing
            owner = descent.owner[frames.columns[depth, position]]
            if space.first[owner + 1] - space.first[owner] > 1:
                term = owner
        branch(space, descent, term, 2 * (most == 3 and m == n_free))
