"""Depth-first branch and bound (after Furnival and Wilson 1974), with two additions that do most of the pruning.

A model that adds j of a node's free terms must drop one of the j + 1 that cost most to drop, so its Q is at least the
full model's plus the (j+1)-th largest cost. That bounds each size separately, and gives the most terms worth adding.
Once that is two or fewer, every single term and pair is priced exactly from the Schur complement, eight pairs at a
time, and the node is finished. Otherwise the search branches on the term that costs most to drop.

The matrices only select. A model that they cannot rule out, with a margin for rounding, is fitted from scratch.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import largest, load, maximum, splat, store
from mpibvs.compiled.records import Fields
from mpibvs.model.bayes_factors import log_bf
from mpibvs.model.fit import Fitter, gather_columns, log_prior, orthogonal_share
from mpibvs.model.heap import Heap, copy, flip, has, push
from mpibvs.model.problem import Space
from mpibvs.search import node as N
from mpibvs.search.fit_limits import Cuts, row_for
from mpibvs.search.node import Frames, decide, rebuild


class Search(NamedTuple):
    frames: Frames
    cuts: Cuts
    fitter: Fitter
    top: Heap
    owner: np.ndarray
    counts: Fields  # the stack's depth, the nodes seen, and breaches: fits that fell outside their margin
    floor: float  # no model has a smaller Q
    beyond: np.ndarray  # [n] zero in the first n lanes and minus infinity in the rest
    model: np.ndarray  # scratch, as is the next
    costs: np.ndarray


@routine
def _offer(space: Space, search: Search, depth: int, first: int, second: int, predicted: float) -> None:
    """Fit the frame's fixed terms with up to two more, and check the prediction that led here."""
    model, fitter = search.model, search.fitter
    copy(search.frames.fixed[depth], model)
    for position in (first, second):
        if position >= 0:
            flip(model, search.owner[search.frames.columns[depth, position]])
    prior, k = log_prior(space, model), gather_columns(space.first, model, fitter.columns)
    if prior > -math.inf and k <= space.max_columns:
        share = orthogonal_share(space.vectors, fitter.columns, k, fitter.basis)
        trusted = search.frames.integers[depth, N.AWKWARD] < 0
        search.counts.breaches += trusted and abs(share - predicted) > search.frames.floats[depth, N.MARGIN]
        score = prior + log_bf(space.bayes, k, share) if share >= 0 else -math.inf
        if score > -math.inf and score >= search.top.bar.key:
            push(search.top, score, model)


@inline
def _finish(space: Space, search: Search, depth: int, limits: np.ndarray, reach: int) -> None:
    """Price the fixed model and every way to add up to `reach` one-column terms."""
    frames = search.frames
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
    for i in range(m if reach else 0):
        diagonal[i] = schur[i, i]
        if cross[i] * cross[i] >= needed * diagonal[i]:
            _offer(space, search, depth, i, -1, share - cross[i] * cross[i] / diagonal[i])
    if reach < 2:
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


@inline
def _price(search: Search, depth: int) -> tuple[int, int]:
    """Fill `costs` with a floor on the cost of dropping each free term. Returns their count and the branching term."""
    frames, costs = search.frames, search.costs
    m, awkward, columns = frames.integers[depth, N.FREE], frames.integers[depth, N.AWKWARD], frames.columns[depth]
    matrix = frames.inverse[depth] if awkward < 0 else frames.schur[depth]
    chosen, highest = 0, -1.0
    for i in range(m):
        costs[i] = matrix[len(matrix) - 1, i] ** 2 / matrix[i, i]
        if costs[i] > highest:
            chosen, highest = i, costs[i]
    if awkward >= 0:  # no inverse: branch on the column to blame, or on the largest gain if there are too many
        return 0, search.owner[columns[awkward if awkward < m else chosen]]
    count = m
    for i in range(m - 1, 0 if frames.integers[depth, N.TERMS] < m else m, -1):
        for j in range(i):  # a factor costs at least as much as its dearest column
            if search.owner[columns[j]] == search.owner[columns[i]]:
                costs[j], count = max(costs[j], costs[i]), count - 1
                costs[i] = costs[count]
                break
    return count, search.owner[columns[chosen]]


@inline
def _reach(costs: np.ndarray, count: int, n_free: int, limits: np.ndarray, size: int, full: float) -> int:
    """The most terms that can be added to advantage, or -1 if no model here reaches the bar."""
    for added in range(n_free, -1, -1):
        room = limits[size + added] - full
        if room >= 0:
            indispensable = 0
            for i in range(count):
                indispensable += costs[i] > room
            if indispensable <= added:
                return added
    return -1


@inline
def _free_ancestor(space: Space, free: np.ndarray, term: int) -> int:
    index = space.parent_start[term]
    while index < space.parent_start[term + 1]:
        if has(free, space.parents[index]):
            term = space.parents[index]
            index = space.parent_start[term]
        else:
            index += 1
    return term


@inline
def _orphan(space: Space, frames: Frames, depth: int) -> int:
    """A free term that has lost a parent, or -1."""
    for term in range(len(space.log_odds) if len(space.parents) else 0):
        if has(frames.free[depth], term):
            for index in range(space.parent_start[term], space.parent_start[term + 1]):
                if not (
                    has(frames.free[depth], space.parents[index]) or has(frames.fixed[depth], space.parents[index])
                ):
                    return term
    return -1


@inline
def _needs_rebuild(space: Space, frames: Frames, depth: int) -> bool:
    """Whether the margin has begun to cost pruning, and a fresh start at this better fit would shrink it."""
    floats = frames.floats[depth]
    costly = floats[N.MARGIN] * space.bayes.exponent > 0.01 * (floats[N.FULL] + space.bayes.offset)
    return frames.integers[depth, N.STALE] != 0 or (costly and floats[N.SHARE] < 0.1 * floats[N.SCALE])


@kernel
def explore(space: Space, search: Search, budget: int) -> None:
    """Work on the stack until it is empty or the budget of matrix entries is spent.

    A frame whose BRANCH is set stands for its subtree without that term; the frame above it has the term in.
    """
    frames, counts = search.frames, search.counts
    while counts.depth and budget > 0:
        depth = counts.depth - 1
        integers, floats = frames.integers[depth], frames.floats[depth]
        term, source, include = integers[N.BRANCH], depth, False
        budget -= 200 + integers[N.FREE] ** 2
        if term < 0:
            term = _orphan(space, frames, depth)
        if term < 0:
            if _needs_rebuild(space, frames, depth):
                budget -= 4 * space.vectors.shape[1] * len(space.vectors) ** 2
                if not rebuild(space, frames, depth):
                    counts.depth -= 1
                    continue
            counts.nodes += 1
            size, n_free, m = integers[N.SIZE], integers[N.TERMS], integers[N.FREE]
            row = row_for(
                space, search.cuts, integers[N.COLUMNS] - size, floats[N.DEFICIT], search.top.bar.key, search.floor
            )
            limits, count, term, reach = search.cuts.limits[row], 0, -1, integers[N.CLOSING]
            if not reach:
                if m:
                    count, term = _price(search, depth)
                reach = _reach(search.costs, count, n_free, limits, size, floats[N.FULL] - floats[N.MARGIN])
            if reach <= 0 or (reach <= 2 and m == n_free):
                if reach >= 0:
                    _finish(space, search, depth, limits, reach)
                counts.depth -= 1
                continue
            for position in range(m if reach <= 2 else 0):  # only factors stand in the way of finishing
                owner = search.owner[frames.columns[depth, position]]
                if space.first[owner + 1] - space.first[owner] > 1:
                    term = owner
            term = integers[N.BRANCH] = _free_ancestor(space, frames.free[depth], term)
            depth, include = depth + 1, True
            counts.depth += 1
            for bits in (frames.fixed, frames.free):
                copy(bits[source], bits[depth])
            copy(integers, frames.integers[depth])
            copy(floats, frames.floats[depth])
            copy(frames.columns[source, :m], frames.columns[depth])
            frames.floats[depth, N.DEFICIT] += search.cuts.best_odds - space.log_odds[term]
            frames.integers[depth, N.CLOSING] = 2 * (reach == 3 and m == n_free)
        integers = frames.integers[depth]
        integers[N.BRANCH] = -1
        # With more columns than rows no inverse exists, and a dropped term leaves the Schur complement as it is.
        saturated = (
            integers[N.COLUMNS] + integers[N.FREE] - space.first[term + 1] + space.first[term] >= space.bayes.freedom
        )
        integers[N.STALE] |= integers[N.AWKWARD] >= 0 and (include or not saturated)
        decide(search.owner, frames, source, depth, term, include)


@kernel
def ceiling(space: Space, search: Search) -> float:
    """A bound on every score below the bottom frame, whose bit sets are given."""
    frames, costs = search.frames, search.costs
    if not rebuild(space, frames, 0):
        return -math.inf
    integers, floats, highest = frames.integers[0], frames.floats[0], -math.inf
    count = _price(search, 0)[0] if integers[N.FREE] else 0
    for added in range(min(integers[N.TERMS], space.max_size - integers[N.SIZE]) + 1):
        dearest = 0
        for i in range(count):
            dearest = i if costs[i] > costs[dearest] else dearest
        share = floats[N.FULL] + (costs[dearest] if added < count else 0.0) if added else floats[N.SHARE]
        costs[dearest], size, k = -1.0, integers[N.SIZE] + added, integers[N.COLUMNS] + added
        prior = space.size_weights[size] + size * search.cuts.best_odds - floats[N.DEFICIT]
        for columns in (k, min(size + search.cuts.spare_columns, space.max_columns)):
            if k <= space.max_columns:
                highest = max(highest, prior + log_bf(space.bayes, columns, min(share - floats[N.MARGIN], 1.0)))
    return highest
