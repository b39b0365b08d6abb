"""The kernel of `best` under a normal likelihood: depth-first branch and bound, after Furnival and Wilson (1974).

A node has terms fixed in and terms still free. It is cut if no model below it can reach the pruning threshold, the
score (log posterior weight) that the top list demands. `fit_limits` turns that into a limit on the RSS ratio Q for each
model size. Two additions do most of the pruning.

The costs of dropping the free terms bound each size separately (see `bounds`), which gives the most terms worth adding.
Once that is two or fewer, every single term and pair is priced exactly from the Schur complement, eight pairs at a
time, and the node is finished. Otherwise the search branches, mostly on the term that costs most to drop.

The matrices only select. A model that they cannot rule out, with a margin for rounding, is fitted from scratch.
`Search` and `node.Frames` give the arrays' shapes.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import largest, load, maximum, splat, store
from mpibvs.compiled.records import Fields
from mpibvs.engines.search.bounds import price, reach
from mpibvs.engines.search.descent import Descent, arrive, branch
from mpibvs.engines.search.fit_limits import Cuts, row_for
from mpibvs.engines.search.node import (
    CLOSING,
    COLLINEAR,
    DEFICIT,
    FIXED_COLUMNS,
    FIXED_RSS,
    FIXED_TERMS,
    FREE_COLUMNS,
    FREE_TERMS,
    FULL_RSS,
    MARGIN,
)
from mpibvs.model.bit_operations import copy, flip
from mpibvs.model.fit import Fitter, gather_columns, log_prior, orthogonal_rss_ratio
from mpibvs.model.heap import Heap, push
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import log_bf

_PAIR_ROUNDING = 1e-13  # relative to Q: a round allowance for the rounding of the test on pairs
_NEVER = -1e300  # fails that test, and unlike infinity gives no NaN when multiplied by zero


class Search(NamedTuple):
    descent: Descent
    cuts: Cuts
    fitter: Fitter
    top: Heap
    counts: Fields  # breaches: fits that fell outside their margin
    floor: float  # no model has a smaller Q
    beyond: np.ndarray  # [n, lane] zero in the first n lanes and minus infinity in the rest
    model: np.ndarray  # scratch: [word] a bit set
    costs: np.ndarray  # scratch: [free column]


@routine
def _offer(space: Space, search: Search, depth: int, first: int, second: int, predicted: float) -> None:
    """Fit the frame's fixed terms with those at up to two free positions, and offer the model to the top list.

    A position of -1 means none. The fit also checks the Q that the matrices predicted.
    """
    model = search.model
    fitter = search.fitter
    copy(search.descent.frames.fixed[depth], model)
    for position in (first, second):
        if position >= 0:
            flip(model, search.descent.owner[search.descent.frames.columns[depth, position]])
    prior = log_prior(space, model)
    k = gather_columns(space.first, model, fitter.columns)
    if prior > -math.inf and k <= space.max_columns:
        rss_ratio = orthogonal_rss_ratio(space.vectors, fitter.columns, k, fitter.basis)
        trusted = search.descent.frames.integers[depth, COLLINEAR] < 0
        if trusted and abs(rss_ratio - predicted) > search.descent.frames.floats[depth, MARGIN]:
            search.counts.breaches += 1
        score = prior + log_bf(space.bayes, k, rss_ratio) if rss_ratio >= 0 else -math.inf
        if score > -math.inf and score >= search.top.threshold.key:
            push(search.top, score, model)


@inline
def _try_pairs(space: Space, search: Search, depth: int, needed: float) -> None:
    """Offer each pair of free columns that lowers Q by `needed` or more.

    With c the cross-products with the response and d the diagonal of the Schur complement a, a pair gains

        (c_i^2 d_j + c_j^2 d_i - 2 c_i c_j a_ij) / (d_i d_j - a_ij^2)

    The test is multiplied out, so a pair whose determinant is lost to rounding passes it, and is fitted.
    """
    frames = search.descent.frames
    m = frames.integers[depth, FREE_COLUMNS]
    rss_ratio = frames.floats[depth, FIXED_RSS]
    schur = frames.schur[depth]
    cross = schur[len(schur) - 1]
    diagonal = frames.scratch_rows[0]  # `_finish` has filled it
    surplus = frames.scratch_rows[1]
    allowance = _PAIR_ROUNDING * rss_ratio
    for i in range(m):
        surplus[i] = cross[i] * cross[i] - (needed - allowance) * diagonal[i]
    for i in range(m, (m + 7) // 8 * 8):
        surplus[i] = _NEVER
        diagonal[i] = 0.0
        cross[i] = 0.0
    for i in range(1, m):
        square = splat(cross[i] * cross[i])
        pivot = splat(diagonal[i])
        twice = splat(2 * cross[i])
        best = splat(-1.0)
        for index in range((i + 7) // 8):
            entries = load(schur[i], index)
            test = square * load(diagonal, index) + pivot * load(surplus, index)
            test = test + entries * (splat(needed) * entries - twice * load(cross, index))
            store(search.costs, index, test)
            best = maximum(best, test + load(search.beyond[min(i - 8 * index, 8)], 0))
        if largest(best) >= 0:
            for j in range(i):
                if search.costs[j] >= 0:
                    separate = cross[i] ** 2 * diagonal[j] + cross[j] ** 2 * diagonal[i]
                    gain = separate - 2 * cross[i] * cross[j] * schur[i, j]
                    determinant = diagonal[i] * diagonal[j] - schur[i, j] ** 2
                    _offer(space, search, depth, i, j, rss_ratio - gain / determinant)


@inline
def _finish(space: Space, search: Search, depth: int, limits: np.ndarray, most: int) -> None:
    """Price the fixed model and every way to add up to `most` one-column terms. `limits` is [model size], on Q."""
    frames = search.descent.frames
    m = frames.integers[depth, FREE_COLUMNS]
    size = frames.integers[depth, FIXED_TERMS]
    schur = frames.schur[depth]
    rss_ratio = frames.floats[depth, FIXED_RSS]
    margin = frames.floats[depth, MARGIN]
    cross = schur[len(schur) - 1]
    diagonal = frames.scratch_rows[0]
    if rss_ratio <= limits[size] + margin:
        _offer(space, search, depth, -1, -1, rss_ratio)
    if most >= 1:
        needed = rss_ratio - limits[size + 1] - margin
        for i in range(m):
            diagonal[i] = schur[i, i]
            if cross[i] * cross[i] >= needed * diagonal[i]:
                _offer(space, search, depth, i, -1, rss_ratio - cross[i] * cross[i] / diagonal[i])
    if most >= 2:
        _try_pairs(space, search, depth, rss_ratio - limits[size + 2] - margin)


@kernel
def explore(space: Space, search: Search, budget: int) -> None:
    """Work on the stack until it is empty or the budget of effort is spent."""
    descent = search.descent
    frames = descent.frames
    counts = descent.counts
    end = descent.counts.effort + budget
    while counts.depth and counts.effort < end:
        if not arrive(space, descent):
            continue
        depth = counts.depth - 1
        integers = frames.integers[depth]
        floats = frames.floats[depth]
        size = integers[FIXED_TERMS]
        n_free = integers[FREE_TERMS]
        m = integers[FREE_COLUMNS]
        has_factors = m != n_free
        extra_columns = integers[FIXED_COLUMNS] - size
        row = row_for(space, search.cuts, extra_columns, floats[DEFICIT], search.top.threshold.key, search.floor)
        limits = search.cuts.limits[row]

        # The most terms that are worth adding, unless the parent has already shown that.
        count = 0
        term = -1
        most = integers[CLOSING]
        if not most:
            if m:
                count, term = price(descent, search.costs)
            most = reach(search.costs, count, n_free, limits, size, floats[FULL_RSS] - floats[MARGIN])
        if most <= 0 or (most <= 2 and not has_factors):
            if most >= 0:
                _finish(space, search, depth, limits, most)
            counts.depth -= 1
            continue
        if most <= 2:  # only factors stand in the way of finishing, so branch on one
            for position in range(m):
                owner = descent.owner[frames.columns[depth, position]]
                if space.first[owner + 1] - space.first[owner] > 1:
                    term = owner
        closing = 2 if most == 3 and not has_factors else 0
        branch(space, descent, term, closing)
