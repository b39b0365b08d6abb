"""The walk over a range of model indices: the general, scalar top of the tree.

A model's index has one binary digit a term, the first term's being the highest, so a contiguous range is a few
subtrees. The trunk knows factors, heredity, sizes and dependent columns, and skips a subtree that they rule out. It
includes a column by Gram-Schmidt on the problem's vectors, which loses no more digits than the data force. Excluding
is free. As soon as the rest of a subtree is plain and safe, the vector kernel takes it.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import load, total
from mpibvs.compiled.scalars import dot, scramble, unit
from mpibvs.enumeration import handover
from mpibvs.enumeration import layout as L
from mpibvs.enumeration.accumulation import add_masses, add_moments
from mpibvs.enumeration.vector_walk import walk_cube
from mpibvs.enumeration.workspace import Books, Trunk, Workspace
from mpibvs.model.bayes_factors import log_bf, shrinkage, variance_factors
from mpibvs.model.heap import digest, flip, push
from mpibvs.model.problem import DEPENDENT, Space, has_parents

STEP_COST = 200  # a scalar step takes about as long as this many models of the vector kernel


@inline
def _include(space: Space, trunk: Trunk, size: int, term: int, moments: bool) -> bool:
    """Fill entry size + 1 of the stacks. False if no model below has a g-prior."""
    start, stop, k = space.first[term], space.first[term + 1], trunk.n_columns[size]
    if size == space.max_size or k + stop - start > space.max_columns or not has_parents(space, trunk.model, term):
        return False
    response, rows = space.vectors.shape[0] - 1, space.vectors.shape[1]
    resume = response if size + 1 == space.max_size else stop  # in a largest model no later term is needed
    level = size
    for column in range(start, stop):
        pivot, slopes = trunk.residuals[level, column], trunk.slopes[level, column]
        norm = dot(pivot, pivot, rows)
        if norm <= DEPENDENT:
            return False
        later = column + 1 if column + 1 < stop else resume
        while later <= response:
            vector, target = trunk.residuals[level, later], trunk.residuals[size + 1, later]
            factor = dot(pivot, vector, rows) / norm
            for row in range(rows):
                target[row] = vector[row] - factor * pivot[row]
            if moments:
                for a in range(k):
                    trunk.slopes[size + 1, later, a] = trunk.slopes[level, later, a] - factor * slopes[a]
                trunk.slopes[size + 1, later, k] = factor
            later = resume if later + 1 == stop else later + 1
        if moments:
            old, new = trunk.inverse[level], trunk.inverse[size + 1]
            for a in range(k):
                new[k, a] = -slopes[a] / norm
                for b in range(a + 1):
                    new[a, b] = old[a, b] - new[k, a] * slopes[b]
            new[k, k], lever = 1 / norm, space.centre[column]
            for a in range(k):
                lever -= slopes[a] * space.centre[trunk.columns[a]]
            trunk.leverage[size + 1] = trunk.leverage[level] + lever * lever / norm
        trunk.columns[k] = column
        k, level = k + 1, size + 1
    trunk.terms[size], trunk.n_columns[size + 1] = term, k
    trunk.log_odds[size + 1] = trunk.log_odds[size] + space.log_odds[term]
    flip(trunk.model, term)
    return True


@inline
def _take_model(space: Space, work: Workspace, books: Books, size: int) -> float:
    """The log weight of the trunk's own model, whose summary is left in the workspace."""
    trunk, part, bayes = work.trunk, work.summary, space.bayes
    residual, k = trunk.residuals[size, len(space.vectors) - 1], trunk.n_columns[size]
    share = dot(residual, residual, len(residual))
    score = log_bf(bayes, k, share) + space.size_weights[size] + trunk.log_odds[size]
    if score >= books.top.bar.key:
        push(books.top, score, trunk.model)
    stream, clock = digest(trunk.model, books.seed), 0.0
    while score > books.draws.bar.key - 37:  # no clock is below e^-37
        clock -= math.log1p(-unit(stream))
        if not score - math.log(clock) > books.draws.bar.key:
            break
        push(books.draws, score - math.log(clock), trunk.model)
        stream = scramble(stream)
    part.dimension[0] = 1.0
    if books.moments:
        first, second = shrinkage(bayes, k, share)
        part.mean[0], part.covariance[0, 0] = first - 1, second - first * first
        variance, noise = variance_factors(first, second, share)
        part.variances.plain, part.variances.shrunk = variance / (bayes.freedom - 2), noise / (bayes.freedom - 2)
    return score


@routine
def _take_cube(space: Space, work: Workspace, books: Books, depth: int, size: int) -> tuple[int, float]:
    """The number of free terms below this depth and their subtree's log mass; no terms if it is not a safe cube."""
    trunk, cube, m = work.trunk, work.cube, 0
    for term in range(len(space.log_odds) - 1, depth - 1, -1):
        if has_parents(space, trunk.model, term):
            m += 1
            cube.terms[m] = term
    k = trunk.n_columns[size]
    if m < L.MIN_TERMS or size + m > space.max_size or k + m > space.max_columns:
        return 0, 0.0
    best = handover.best_fit(space, cube, trunk.residuals[size], m)
    top = handover.ceiling(space, cube, m, size, k, best) if best else math.inf
    if top == math.inf:
        return 0, 0.0
    handover.prepare(space, cube, m, size, k, best, top)
    scale, stream = top + trunk.log_odds[size], digest(trunk.model, books.seed)
    root = cube.records[walk_cube(cube, books, space.bayes.table, space.log_odds, trunk.model, m, scale, stream)]
    handover.summarise_masses(cube, root, m, work.summary)
    if books.moments:
        handover.summarise_moments(space.bayes, cube, root, m, work.summary)
    return m, scale + math.log(total(load(root, 0)))


@kernel
def walk(
    space: Space, work: Workspace, books: Books, digits: np.ndarray, last: np.ndarray, cube_depth: int, budget: int
) -> bool:
    """Tally the models from index `digits` to `last`. False if the budget ran out; `digits` is then the next index.

    Terms from `cube_depth` on must have one column and no children.
    """
    trunk, n_terms = work.trunk, len(digits)
    for word in range(len(trunk.model)):
        trunk.model[word] = 0
    zeros_from = ones_from = n_terms  # the subtree at a depth beyond both of these starts and ends inside the range
    while zeros_from and not digits[zeros_from - 1]:
        zeros_from -= 1
    while ones_from and last[ones_from - 1]:
        ones_from -= 1
    smallest = 0
    while space.size_weights[smallest] == -math.inf:
        smallest += 1
    depth = size = agreed = 0  # `agreed` counts the leading digits that equal those of `last`
    while True:
        while agreed < n_terms and digits[agreed] == last[agreed]:
            agreed += 1
        m, log_mass = 0, -math.inf
        while size + n_terms - depth >= smallest:
            if depth >= zeros_from and depth >= min(agreed + 1, ones_from):
                if depth == n_terms or size == space.max_size:
                    if space.size_weights[size] > -math.inf:
                        log_mass = _take_model(space, work, books, size)
                    break
                if cube_depth <= depth <= n_terms - L.MIN_TERMS and size + L.MIN_TERMS <= space.max_size:
                    m, cube_mass = _take_cube(space, work, books, depth, size)
                    budget -= 10 * STEP_COST
                    if m:
                        log_mass = cube_mass
                        break
            depth += 1
            if digits[depth - 1]:
                if not _include(space, trunk, size, depth - 1, books.moments):
                    break
                size += 1
        if log_mass > -math.inf:
            free, part = work.cube.terms, work.summary
            weight = add_masses(books.sums, trunk.terms, size, free, m, part, log_mass)
            if books.moments and weight:
                add_moments(space, books.sums, trunk, size, free, m, part, weight)
            books.counts.models += 1 << m
        budget -= STEP_COST + (1 << m)
        if depth <= agreed:  # the subtree just finished holds the last index
            return True
        for place in range(depth, zeros_from):
            digits[place] = False
        depth -= 1
        while digits[depth]:
            digits[depth] = False
            depth -= 1
        digits[depth], zeros_from = True, depth + 1
        while size and trunk.terms[size - 1] >= depth:
            size -= 1
            flip(trunk.model, trunk.terms[size])
        if budget <= 0:
            return False
