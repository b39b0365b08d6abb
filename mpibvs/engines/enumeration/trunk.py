"""A node's fixed terms, as an orthonormal basis. Gram-Schmidt loses no more digits than the data force.

Columns enter in rising order whatever order the walk chose them in, so a model's value does not depend on the path
to it. Neighbouring nodes share most of their terms, and the basis of the common beginning is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import inner, load, registers, splat, store
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import dot
from mpibvs.model.heap import members
from mpibvs.model.problem import DEPENDENT, Space, has_parents


class Trunk(NamedTuple):
    used: Fields  # terms
    terms: np.ndarray
    ends: np.ndarray  # [size] how many columns the first terms have
    log_odds: np.ndarray  # [size] and their prior odds
    columns: np.ndarray
    basis: np.ndarray
    solver: np.ndarray  # the upper triangle R^-1, which turns projections on the basis into coefficients
    levers: np.ndarray  # the problem's centre times that
    shadows: np.ndarray  # [basis vector, column] projections, computed when they are asked for
    shaded: np.ndarray  # [basis vector] from which column on they are known
    wanted: np.ndarray  # scratch, as are the rest
    factors: np.ndarray
    residual: np.ndarray


def new_trunk(space: Space, moments: bool) -> Trunk:
    (count, rows), k = space.vectors.shape, space.max_columns + 1
    return Trunk(
        integers(terms=0),
        np.zeros(k, np.int64),
        np.zeros(k, np.int64),
        np.zeros(k),
        np.zeros(k, np.int64),
        registers(k, rows // 8).reshape(k, rows),
        np.zeros((k * moments, k)),
        np.zeros(k),
        np.zeros((k, count)),
        np.zeros(k, np.int64),
        np.zeros(count, np.int64),
        np.zeros((2, k)),
        np.zeros(rows),
    )


@inline
def project_out(basis: np.ndarray, k: int, vector: np.ndarray, residual: np.ndarray, factors: np.ndarray) -> None:
    for b in range(k):
        factors[b] = inner(basis[b], vector)
    for index in range(len(vector) >> 3):
        value = load(vector, index)
        for b in range(k):
            value = value - splat(factors[b]) * load(basis[b], index)
        store(residual, index, value)


@routine
def orthogonalise(trunk: Trunk, k: int, vector: np.ndarray, residual: np.ndarray, factors: np.ndarray) -> float:
    """Returns the residual's squared length. A second pass removes what cancellation leaves along the basis."""
    project_out(trunk.basis, k, vector, residual, factors)
    norm = inner(residual, residual)
    if norm > 0.1:
        return norm
    project_out(trunk.basis, k, residual, residual, trunk.factors[1])
    for b in range(k):
        factors[b] += trunk.factors[1, b]
    return inner(residual, residual)


@inline
def _include(space: Space, trunk: Trunk, k: int, column: int) -> bool:
    vector, factors = trunk.basis[k], trunk.factors[0]
    norm = orthogonalise(trunk, k, space.vectors[column], vector, factors)
    if norm <= DEPENDENT:
        return False
    scale = 1 / math.sqrt(norm)
    for index in range(len(vector) >> 3):
        store(vector, index, load(vector, index) * splat(scale))
    trunk.columns[k], trunk.shaded[k] = column, len(space.anchor)
    if len(trunk.solver):
        for a in range(k):
            trunk.solver[a, k] = -scale * dot(trunk.solver[a, a:], factors[a:], k - a)
        trunk.solver[k, k], trunk.levers[k] = scale, scale * (space.centre[column] - dot(trunk.levers, factors, k))
    return True


@routine
def settle(space: Space, trunk: Trunk, model: np.ndarray) -> bool:
    """Make the trunk that of this model. False if neither it nor any larger model is allowed and has a g-prior."""
    size, kept = members(model, trunk.wanted), 0
    if size > space.max_size:
        return False
    while kept < min(size, trunk.used.terms) and trunk.terms[kept] == trunk.wanted[kept]:
        kept += 1
    trunk.used.terms = kept
    for place in range(kept, size):
        term, k = trunk.wanted[place], trunk.ends[place]
        if k + space.first[term + 1] - space.first[term] > space.max_columns or not has_parents(space, model, term):
            return False
        for column in range(space.first[term], space.first[term + 1]):
            if not _include(space, trunk, k, column):
                return False
            k += 1
        trunk.terms[place], trunk.ends[place + 1], trunk.used.terms = term, k, place + 1
        trunk.log_odds[place + 1] = trunk.log_odds[place] + space.log_odds[term]
    return True


@routine
def shade(space: Space, trunk: Trunk, gram: np.ndarray, k: int, start: int) -> None:
    """Know the projections of the columns from `start` on. Those on a nearly orthogonal trunk follow from `gram`."""
    volume = 1.0
    for b in range(k):
        own, shadows = space.vectors[trunk.columns[b]], trunk.shadows[b, start : trunk.shaded[b]]
        length = inner(trunk.basis[b], own)
        volume, trunk.shaded[b] = volume * length, min(start, trunk.shaded[b])
        if volume < 0.3:
            for j in range(len(shadows)):
                shadows[j] = inner(trunk.basis[b], space.vectors[start + j])
        elif len(shadows):
            for j in range(len(shadows)):
                shadows[j] = gram[trunk.columns[b], start + j] / length
            for a in range(b):
                factor, earlier = inner(trunk.basis[a], own) / length, trunk.shadows[a, start:]
                for j in range(len(shadows)):
                    shadows[j] -= factor * earlier[j]
