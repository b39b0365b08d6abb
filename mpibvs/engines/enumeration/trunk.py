"""The trunk: the terms that are fixed in at a node of the model tree, kept as a QR factorisation of their columns.

The walk "settles" the trunk at each node, and then projects it out of the response and the free columns. The method is
classical Gram-Schmidt, with a second pass where the first cancels, so it loses no more digits than the data force. The
problem's columns have unit length, and a "row" is a row of its reduced matrix, padded to whole registers of eight.

Columns enter in rising order whatever order the walk chose them in, so a model's value does not depend on the path to
it. Neighbouring nodes share most of their terms, and the basis of the common beginning is kept.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import inner, load, registers, splat, store
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import dot
from mpibvs.model.bit_operations import members
from mpibvs.model.problem import COLLINEAR_RESIDUAL, Space, has_parents

# The vector kernels keep this far, a round factor, from the squared residual at which a column counts as collinear.
# So Gram-Schmidt alone decides which models are collinear.
COLLINEARITY_MARGIN = 100
NEARLY_COLLINEAR = COLLINEARITY_MARGIN * COLLINEAR_RESIDUAL
LITTLE_CANCELLED = 0.1  # a unit vector that keeps this squared length has lost under one digit to cancellation
_LEAST_VOLUME = 0.3  # the product of R's diagonal, down to which the trunk counts as nearly orthogonal; a round guess


class Trunk(NamedTuple):
    used: Fields  # terms
    terms: np.ndarray  # [place] rising
    ends: np.ndarray  # [size] how many columns the first terms have
    log_odds: np.ndarray  # [size] and their prior odds
    columns: np.ndarray  # [basis vector] the problem's column that it came from
    basis: np.ndarray  # [basis vector, row] orthonormal
    solver: np.ndarray  # the upper triangle R^-1, from projections on the basis to coefficients; empty without moments
    levers: np.ndarray  # [basis vector] the problem's centre times R^-1, for the intercept
    projections: np.ndarray  # [basis vector, column] computed when they are asked for
    known_from: np.ndarray  # [basis vector] from which column on they are known
    wanted: np.ndarray  # scratch: [place] the terms being settled
    factors: np.ndarray  # scratch: [pass, basis vector]
    residual: np.ndarray  # scratch: [row]


def new_trunk(space: Space, moments: bool) -> Trunk:
    """An empty trunk. `moments` is whether the posterior moments of the coefficients are wanted, which need R^-1."""
    count, rows = space.vectors.shape
    k = space.max_columns + 1
    return Trunk(
        used=integers(terms=0),
        terms=np.zeros(k, np.int64),
        ends=np.zeros(k, np.int64),
        log_odds=np.zeros(k),
        columns=np.zeros(k, np.int64),
        basis=registers(k, rows // 8).reshape(k, rows),
        solver=np.zeros((k if moments else 0, k)),
        levers=np.zeros(k),
        projections=np.zeros((k, count)),
        known_from=np.zeros(k, np.int64),
        wanted=np.zeros(count, np.int64),
        factors=np.zeros((2, k)),
        residual=np.zeros(rows),
    )


@inline
def project_out(basis: np.ndarray, k: int, vector: np.ndarray, residual: np.ndarray, factors: np.ndarray) -> None:
    """One pass of Gram-Schmidt against the first k vectors of `basis`, [basis vector, row].

    It fills `residual`, [row], with what is left of `vector`, [row], and `factors`, [basis vector], with its
    projections.
    """
    for b in range(k):
        factors[b] = inner(basis[b], vector)
    for index in range(len(vector) >> 3):
        value = load(vector, index)
        for b in range(k):
            value = value - splat(factors[b]) * load(basis[b], index)
        store(residual, index, value)


@routine
def orthogonalise(trunk: Trunk, k: int, vector: np.ndarray, residual: np.ndarray, factors: np.ndarray) -> float:
    """As `project_out`, with a second pass if cancellation may have left something along the basis.

    Returns the residual's squared length.
    """
    project_out(trunk.basis, k, vector, residual, factors)
    norm = inner(residual, residual)
    if norm > LITTLE_CANCELLED:
        return norm
    project_out(trunk.basis, k, residual, residual, trunk.factors[1])
    for b in range(k):
        factors[b] += trunk.factors[1, b]
    return inner(residual, residual)


@inline
def _include(space: Space, trunk: Trunk, k: int, column: int) -> bool:
    """Make a column basis vector k, and extend R^-1. False if it is collinear with those before it."""
    vector = trunk.basis[k]
    factors = trunk.factors[0]
    norm = orthogonalise(trunk, k, space.vectors[column], vector, factors)
    if norm <= COLLINEAR_RESIDUAL:
        return False
    scale = 1 / math.sqrt(norm)
    for index in range(len(vector) >> 3):
        store(vector, index, load(vector, index) * splat(scale))
    trunk.columns[k] = column
    trunk.known_from[k] = len(space.anchor)  # the number of candidate columns, so no projection is known
    if len(trunk.solver):
        for a in range(k):
            trunk.solver[a, k] = -scale * dot(trunk.solver[a, a:], factors[a:], k - a)
        trunk.solver[k, k] = scale
        trunk.levers[k] = scale * (space.centre[column] - dot(trunk.levers, factors, k))
    return True


@routine
def settle(space: Space, trunk: Trunk, model: np.ndarray) -> bool:
    """Make the trunk that of `model`, a bit set [word].

    False if it is too large, lacks a parent or is collinear. Every model below the node is then ruled out too.
    """
    size = members(model, trunk.wanted)
    kept = 0
    if size > space.max_size:
        return False
    while kept < min(size, trunk.used.terms) and trunk.terms[kept] == trunk.wanted[kept]:
        kept += 1
    trunk.used.terms = kept
    for place in range(kept, size):
        term = trunk.wanted[place]
        k = trunk.ends[place]
        if k + space.first[term + 1] - space.first[term] > space.max_columns or not has_parents(space, model, term):
            return False
        for column in range(space.first[term], space.first[term + 1]):
            if not _include(space, trunk, k, column):
                return False
            k += 1
        trunk.terms[place] = term
        trunk.ends[place + 1] = k
        trunk.used.terms = place + 1
        trunk.log_odds[place + 1] = trunk.log_odds[place] + space.log_odds[term]
    return True


@routine
def project_columns(space: Space, trunk: Trunk, gram: np.ndarray, k: int, start: int) -> None:
    """Fill `trunk.projections` for the first k basis vectors and the columns from `start` on.

    On a nearly orthogonal trunk they follow from `gram`, [column, column], by forward substitution, which needs no pass
    over the rows.
    """
    volume = 1.0
    for b in range(k):
        own = space.vectors[trunk.columns[b]]
        missing = trunk.projections[b, start : trunk.known_from[b]]
        length = inner(trunk.basis[b], own)
        volume = volume * length
        trunk.known_from[b] = min(start, trunk.known_from[b])
        if volume < _LEAST_VOLUME:
            for j in range(len(missing)):
                missing[j] = inner(trunk.basis[b], space.vectors[start + j])
        elif len(missing):
            for j in range(len(missing)):
                missing[j] = gram[trunk.columns[b], start + j] / length
            for a in range(b):
                factor = inner(trunk.basis[a], own) / length
                earlier = trunk.projections[a, start:]
                for j in range(len(missing)):
                    missing[j] -= factor * earlier[j]
