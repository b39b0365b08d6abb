"""The three ways to take a whole subtree: as a cube, in buckets, or as pairs. The summary lists its free terms."""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import inner
from mpibvs.compiled.scalars import float_of, signed
from mpibvs.engines.enumeration import handover
from mpibvs.engines.enumeration.accumulation import Summary, accumulate
from mpibvs.engines.enumeration.accumulators import Accumulators, offer, tag_of
from mpibvs.engines.enumeration.kernels import buckets as B
from mpibvs.engines.enumeration.kernels import leaves as V
from mpibvs.engines.enumeration.kernels import pairs as P
from mpibvs.engines.enumeration.kernels.layout import FORBIDDEN
from mpibvs.engines.enumeration.kernels.vector_walk import walk_cube
from mpibvs.engines.enumeration.single import take_model
from mpibvs.engines.enumeration.trunk import project_out
from mpibvs.engines.enumeration.workspace import Workspace
from mpibvs.model.heap import copy, digest, flip
from mpibvs.model.problem import DEPENDENT, Space

TAKEN = 0  # in place of a term to blame
_HEADROOM = 100.0  # in log2 weight: how far a band may exceed the scale of those before it


@routine
def project(space: Space, work: Workspace) -> int:
    """Take the trunk out of the response and the free columns. Returns a term that has too little left, if any."""
    trunk, part, place = work.trunk, work.summary, 0
    k = trunk.ends[trunk.used.terms]
    for i in range(part.used.terms + 1):
        for _ in range(space.first[part.terms[i] + 1] - space.first[part.terms[i]] if i else 1):
            residual = work.residuals[place]
            project_out(trunk.basis, k, space.vectors[part.columns[place]], residual, part.projections[place])
            if i and inner(residual, residual) < 100 * DEPENDENT:
                return i
            place += 1
    return TAKEN


@routine
def take_cube(space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray) -> int:
    """Returns the term to blame if the cube is not safe."""
    trunk, cube, part = work.trunk, work.cube, work.summary
    m, room, size = part.used.terms, part.used.room, trunk.used.terms
    best, blamed = handover.best_fit(space.bayes, cube, work.residuals, m)
    top = handover.ceiling(space, cube, m, room, size, trunk.ends[size], best) if best else math.inf
    if top == math.inf:
        return blamed
    handover.prepare(space, cube, m, room, size, trunk.ends[size], best, top)
    scale, stream = top + trunk.log_odds[size], digest(fixed, accumulators.seed)
    root = cube.records[walk_cube(cube, accumulators, space.bayes.table, space.log_odds, fixed, m, scale, stream)]
    handover.summarise_masses(cube, root, m, part)
    if accumulators.moments:
        handover.summarise_moments(space.bayes, cube, root, m, part)
    accumulate(space, accumulators, trunk, part, scale)
    ways = 1
    for extra in range(room + 1):
        accumulators.counts.models += ways * (space.size_weights[size + extra] > -math.inf)
        ways = ways * (m - extra) // (extra + 1)
    return TAKEN


@routine
def take_buckets(space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray, count: int) -> int:
    """Returns the term to blame if too many of the models are not safe."""
    trunk, part, leaves, model = work.trunk, work.summary, work.leaves, work.single.model
    size, k, cells = trunk.used.terms, trunk.ends[trunk.used.terms], leaves.cells
    cells[V.COLUMNS], cells[V.TAG] = k, float_of(signed(tag_of(accumulators, fixed)))
    B.descend(space, work.buckets, cells, part, work.residuals, accumulators.tags, size)
    unsafe = V.screen(space, leaves, count, k, cells[V.FIT])
    if unsafe > 8 + count // 64:
        return B.decode(work.buckets, part, leaves.listed[0], model) or part.used.terms
    for place in leaves.listed[:unsafe]:
        copy(fixed, model)
        B.decode(work.buckets, part, place, model)
        take_model(space, work.single, accumulators, model)
    if leaves.state.models:
        added = part.used.room + part.used.columns - part.used.terms
        prior, widest = trunk.log_odds[size], min(k + added, space.max_columns)
        scale = V.find_log_weights(space.bayes, leaves, count, k, widest, accumulators.moments)
        for place in leaves.listed[: V.find_weights(space.bayes, leaves, accumulators, count, scale, prior)]:
            copy(fixed, model)
            B.decode(work.buckets, part, place, model)
            offer(accumulators, V.score_of(leaves, place, prior), model)
        if accumulators.moments:
            part.variances.plain = V.add_shrinkage(space.bayes, leaves, count)
        B.ascend(work.buckets, cells, part, accumulators.moments)
        accumulate(space, accumulators, trunk, part, leaves.state.base + prior + scale / V.LOG2_E)
    return TAKEN


@inline
def _next_row(part: Summary, i: int, at: int) -> tuple[int, int]:
    return max(i + 1, 2), at + ((P.row_length(part, i) + 7) & -8)


@routine
def _decode_pair(part: Summary, i: int, place: int, fixed: np.ndarray, model: np.ndarray) -> None:
    """The band begins with row i."""
    while place >= P.row_length(part, i):
        i, passed = _next_row(part, i, 0)
        place -= passed
    copy(fixed, model)
    flip(model, part.terms[place + 1])
    if i:
        flip(model, part.terms[i])


@routine
def take_pairs(space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray) -> None:
    trunk, part, leaves, pairs, model = work.trunk, work.summary, work.leaves, work.pairs, work.single.model
    size, k, cells, room = trunk.used.terms, trunk.ends[trunk.used.terms], leaves.cells, part.used.room
    take_model(space, work.single, accumulators, fixed)
    share, tag = (
        P.prepare(space, pairs, trunk, part, accumulators.tags, accumulators.moments),
        float_of(signed(tag_of(accumulators, fixed))),
    )
    prior, scale, rows, stop = trunk.log_odds[size], -math.inf, part.used.terms + 1 if room > 1 else 1, 0
    while stop < rows:
        start, count = stop, 0
        while stop < rows and count < P.BAND:
            P.fit_row(pairs, cells, part, stop, count, k, share, space.size_weights[size + 1 + (stop > 0)], tag)
            stop, count = _next_row(part, stop, count)
        for place in leaves.listed[: V.screen(space, leaves, count, k, share)]:
            _decode_pair(part, start, place, fixed, model)
            take_model(space, work.single, accumulators, model)
        peak = V.find_log_weights(space.bayes, leaves, count, k, k + room, accumulators.moments)
        if peak > scale + _HEADROOM:
            P.rescale(pairs, part, start, math.exp((scale - peak) / V.LOG2_E), accumulators.moments)
            scale = peak
        for place in leaves.listed[: V.find_weights(space.bayes, leaves, accumulators, count, scale, prior)]:
            _decode_pair(part, start, place, fixed, model)
            offer(accumulators, V.score_of(leaves, place, prior), model)
        if accumulators.moments:
            part.variances.plain += V.add_shrinkage(space.bayes, leaves, count)
        at = 0
        while start < stop:
            P.sum_row(pairs, cells, part, start, at)
            start, at = _next_row(part, start, at)
    for i in range(1, part.used.terms + 1 if accumulators.moments else 0):
        part.second[i, i] = pairs.squares[i]
    if scale > FORBIDDEN / 2:
        P.sum_exclusion(part, rows)
        accumulate(space, accumulators, trunk, part, leaves.state.base + prior + scale / V.LOG2_E)
