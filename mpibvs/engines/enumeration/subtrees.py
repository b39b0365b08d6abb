"""The three ways to take a whole subtree of models, each of which drives a vector kernel.

    cube      ten or more terms of one column, with room for most of their subsets
    buckets   factors, or a tighter limit on size
    pairs     room for only one or two of many terms of one column

`walk` chooses the way. By then it has settled the trunk (the QR factorisation of the fixed terms) and listed the free
terms in the summary, from index 1. Each way fits and weighs the models, offers the best to the top list and the draws,
sums the rest into the summary, and accumulates that. In all of them `fixed` is the trunk's bit set, [word], and
`Workspace` describes the other arrays.

The kernels work on cross-products. Where those cannot be trusted, a few models go to `single`, or else the subtree is
refused and a term is "blamed", for the walk to branch on.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import inner
from mpibvs.compiled.scalars import float_of, signed
from mpibvs.engines.enumeration import handover
from mpibvs.engines.enumeration.accumulation import Summary, accumulate
from mpibvs.engines.enumeration.accumulators import Accumulators, offer, tag_of
from mpibvs.engines.enumeration.kernels.buckets import ascend, decode, descend
from mpibvs.engines.enumeration.kernels.layout import FORBIDDEN, round_up
from mpibvs.engines.enumeration.kernels.leaves import (
    COLUMNS,
    FIT,
    LOG2_E,
    TAG,
    add_shrinkage,
    find_log_weights,
    find_weights,
    score_of,
    screen,
)
from mpibvs.engines.enumeration.kernels.pairs import (
    BAND,
    fit_row,
    prepare_pairs,
    rescale_rows,
    row_length,
    sum_exclusion,
    sum_row,
)
from mpibvs.engines.enumeration.kernels.vector_walk import walk_cube
from mpibvs.engines.enumeration.single import take_model
from mpibvs.engines.enumeration.trunk import NEARLY_COLLINEAR, project_out
from mpibvs.engines.enumeration.workspace import Workspace
from mpibvs.model.bit_operations import copy, digest, flip
from mpibvs.model.problem import Space

TAKEN = 0  # in place of a term to blame
_HEADROOM = 100.0  # in log2 weight: how far a band may exceed the scale of those before it; a round number
# Buckets are refused if more models must go to `single` than a few, plus one in so many. Both are round guesses.
_FEW_UNSAFE = 8
_MODELS_PER_UNSAFE = 64


@routine
def project(space: Space, work: Workspace) -> int:
    """Project the trunk out of the response and the free columns. Returns a nearly collinear term, or TAKEN."""
    trunk = work.trunk
    summary = work.summary
    place = 0
    k = trunk.ends[trunk.used.terms]
    for i in range(summary.used.terms + 1):
        width = space.first[summary.terms[i] + 1] - space.first[summary.terms[i]] if i else 1  # index 0 is the response
        for _ in range(width):
            residual = work.residuals[place]
            project_out(trunk.basis, k, space.vectors[summary.columns[place]], residual, summary.projections[place])
            if i and inner(residual, residual) < NEARLY_COLLINEAR:
                return i
            place += 1
    return TAKEN


@routine
def take_cube(space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray) -> int:
    """Accumulate every subset of the free terms. Returns TAKEN, or the term to blame if the cube is not safe."""
    trunk = work.trunk
    cube = work.cube
    summary = work.summary
    m = summary.used.terms
    room = summary.used.room
    size = trunk.used.terms
    best, blamed = handover.best_fit(space.bayes, cube, work.residuals, m)
    top = handover.ceiling(space, cube, m, room, size, trunk.ends[size], best) if best else math.inf
    if top == math.inf:
        return blamed
    handover.prepare(space, cube, m, room, size, trunk.ends[size], best, top)
    scale = top + trunk.log_odds[size]
    stream = digest(fixed, accumulators.seed)
    root_index = walk_cube(cube, accumulators, space.bayes.table, space.log_odds, fixed, m, scale, stream)
    root = cube.records[root_index]
    handover.summarise_masses(cube, root, m, summary)
    if accumulators.moments:
        handover.summarise_moments(space.bayes, cube, root, m, summary)
    accumulate(space, accumulators, trunk, summary, scale)
    ways = 1
    for extra in range(room + 1):
        if space.size_weights[size + extra] > -math.inf:
            accumulators.counts.models += ways
        ways = ways * (m - extra) // (extra + 1)
    return TAKEN


@routine
def take_buckets(space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray, count: int) -> int:
    """Accumulate the `count` models that `lay_out` has placed.

    Returns TAKEN, or the term to blame if too many of them are not safe.
    """
    trunk = work.trunk
    summary = work.summary
    leaves = work.leaves
    model = work.single.model
    size = trunk.used.terms
    k = trunk.ends[trunk.used.terms]
    cells = leaves.cells
    cells[COLUMNS] = k
    cells[TAG] = float_of(signed(tag_of(accumulators, fixed)))
    descend(space, work.buckets, cells, summary, work.residuals, accumulators.tags, size)
    unsafe = screen(space, leaves, count, k, cells[FIT])
    if unsafe > _FEW_UNSAFE + count // _MODELS_PER_UNSAFE:
        return decode(work.buckets, summary, leaves.listed[0], model) or summary.used.terms
    for place in leaves.listed[:unsafe]:
        copy(fixed, model)
        decode(work.buckets, summary, place, model)
        take_model(space, work.single, accumulators, model)
    if leaves.state.models:
        added = summary.used.room + summary.used.columns - summary.used.terms
        prior = trunk.log_odds[size]
        widest = min(k + added, space.max_columns)
        scale = find_log_weights(space.bayes, leaves, count, k, widest, accumulators.moments)
        n_offered = find_weights(space.bayes, leaves, accumulators, count, scale, prior)
        for place in leaves.listed[:n_offered]:
            copy(fixed, model)
            decode(work.buckets, summary, place, model)
            offer(accumulators, score_of(leaves, place, prior), model)
        if accumulators.moments:
            summary.variances.plain = add_shrinkage(space.bayes, leaves, count)
        ascend(work.buckets, cells, summary, accumulators.moments)
        accumulate(space, accumulators, trunk, summary, leaves.state.base + prior + scale / LOG2_E)
    return TAKEN


@inline
def _next_row(summary: Summary, i: int, at: int) -> tuple[int, int]:
    """The row of pairs after row i, which begins at place `at`, and its own place.

    Row 1 is empty, and is passed over.
    """
    return max(i + 1, 2), at + round_up(row_length(summary, i))


@routine
def _decode_pair(summary: Summary, i: int, place: int, fixed: np.ndarray, model: np.ndarray) -> None:
    """Set `model` to the one at this place, in a band that begins with row i."""
    while place >= row_length(summary, i):
        i, passed = _next_row(summary, i, 0)
        place -= passed
    copy(fixed, model)
    flip(model, summary.terms[place + 1])
    if i:
        flip(model, summary.terms[i])


@routine
def take_pairs(space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray) -> None:
    """Accumulate the trunk's own model, and those that add one or two free terms. This way is never refused.

    The models come in rows (see `kernels.pairs`), and several rows make a band, which is weighed at once.
    """
    trunk = work.trunk
    summary = work.summary
    leaves = work.leaves
    pairs = work.pairs
    model = work.single.model
    size = trunk.used.terms
    k = trunk.ends[trunk.used.terms]
    cells = leaves.cells
    room = summary.used.room
    take_model(space, work.single, accumulators, fixed)
    rss_ratio = prepare_pairs(space, pairs, trunk, summary, accumulators.tags, accumulators.moments)
    tag = float_of(signed(tag_of(accumulators, fixed)))
    prior = trunk.log_odds[size]
    scale = -math.inf
    rows = summary.used.terms + 1 if room > 1 else 1
    stop = 0
    while stop < rows:
        # The band has the rows from `start` to before `stop`, and takes `count` places.
        start = stop
        count = 0
        while stop < rows and count < BAND:
            added = 2 if stop > 0 else 1
            fit_row(pairs, cells, summary, stop, count, k, rss_ratio, space.size_weights[size + added], tag)
            stop, count = _next_row(summary, stop, count)
        n_unsafe = screen(space, leaves, count, k, rss_ratio)
        for place in leaves.listed[:n_unsafe]:
            _decode_pair(summary, start, place, fixed, model)
            take_model(space, work.single, accumulators, model)
        peak = find_log_weights(space.bayes, leaves, count, k, k + room, accumulators.moments)
        if peak > scale + _HEADROOM:
            rescale_rows(pairs, summary, start, math.exp((scale - peak) / LOG2_E), accumulators.moments)
            scale = peak
        n_offered = find_weights(space.bayes, leaves, accumulators, count, scale, prior)
        for place in leaves.listed[:n_offered]:
            _decode_pair(summary, start, place, fixed, model)
            offer(accumulators, score_of(leaves, place, prior), model)
        if accumulators.moments:
            summary.variances.plain += add_shrinkage(space.bayes, leaves, count)
        at = 0
        while start < stop:
            sum_row(pairs, cells, summary, start, at)
            start, at = _next_row(summary, start, at)
    if accumulators.moments:
        for i in range(1, summary.used.terms + 1):
            summary.second[i, i] = pairs.squares[i]
    if scale > FORBIDDEN / 2:  # some model was allowed and safe
        sum_exclusion(summary, rows)
        accumulate(space, accumulators, trunk, summary, leaves.state.base + prior + scale / LOG2_E)
