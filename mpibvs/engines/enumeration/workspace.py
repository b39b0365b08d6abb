"""Every array that one rank's walk needs under a normal likelihood. Compiled code cannot allocate its own.

Its size depends on the terms, and never on the number of models or on the rows of the data. A register is eight
doubles, one in each lane. A cube is a subtree that `kernels.vector_walk` takes whole, and a tile is its last seven
terms. The other parts are described in the modules that define them.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.lanes import registers
from mpibvs.compiled.vector_math import log_constants
from mpibvs.engines.enumeration.accumulation import Summary, new_summary
from mpibvs.engines.enumeration.kernels import layout, tile
from mpibvs.engines.enumeration.kernels.buckets import Buckets, new_buckets
from mpibvs.engines.enumeration.kernels.leaves import Leaves, new_leaves
from mpibvs.engines.enumeration.kernels.pairs import Pairs, new_pairs
from mpibvs.engines.enumeration.kernels.weighing import narrow_series
from mpibvs.engines.enumeration.single import Single, new_single
from mpibvs.engines.enumeration.trunk import Trunk, new_trunk
from mpibvs.model.bitsets import n_words
from mpibvs.model.nodes import Stack, new_stack
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER


class Cube(NamedTuple):
    """Free one-column terms, all of whose subsets the vector kernel takes. Index 0 is the response, as term p."""

    terms: np.ndarray  # [index] the summary's
    gram: np.ndarray  # [index, index] cross-products given the fixed terms, as a lower triangle
    swept: np.ndarray  # [index, index] the same, swept on every term
    lengths: np.ndarray  # [index] by which the columns were scaled
    work: np.ndarray  # [register, lane] laid out by `layout`
    matrices: np.ndarray  # [undecided terms, entry of a packed triangle, lane] Schur complements
    steps: np.ndarray  # [m, index, lane] the factors f of term m's elimination, then its pivot's reciprocal
    records: np.ndarray  # [record, register, lane] the sums of subtrees, laid out by `layout`
    source: np.ndarray  # [m] which matrix is in force when term m is decided
    record_of: np.ndarray  # [m] which record holds the subtree without term m; entry 0 is the one being filled
    masks: np.ndarray  # [lane term, lane] one if the lane includes it; then a row of ones
    candidate: np.ndarray  # [word] scratch for a model's bit set
    reach: float  # the largest relative range of fits that a tile can weigh by a polynomial
    summing: int  # the address of the tile kernel that sums weights
    listing: int  # and of the one that stores each weight


class Workspace(NamedTuple):
    stack: Stack
    trunk: Trunk
    summary: Summary
    single: Single
    cube: Cube
    buckets: Buckets
    pairs: Pairs
    leaves: Leaves
    residuals: np.ndarray  # scratch: [summary's column, row] what is left once the fixed terms are projected out
    free_terms: np.ndarray  # scratch: [place]


def _new_cube(space: Space, terms: np.ndarray, moments: bool) -> Cube:
    side = layout.MAX_TERMS + 1
    work = registers(layout.WORKSPACE)
    series, reaches = narrow_series(space.bayes.exponent)
    work[layout.CONSTANTS : layout.SERIES] = log_constants(-space.bayes.exponent).reshape(-1, 8)
    work[layout.SERIES : layout.REACH] = np.append(series, reaches)[:, None]
    masks = registers(layout.LANE_TERMS + 1)
    masks[:-1] = np.arange(8) >> np.arange(layout.LANE_TERMS)[:, None] & 1
    masks[-1] = 1
    prior_bit = 0 if space.bayes.kind == POWER else tile.TABULATED
    moments_bit = tile.MOMENTS if moments else 0
    return Cube(
        terms=terms,
        gram=np.zeros((side, side)),
        swept=np.zeros((side, side)),
        lengths=np.zeros(side),
        work=work,
        matrices=registers(side + 1, layout.TRIANGLE),
        steps=registers(side, side),
        records=registers(side, layout.RECORD),
        source=np.zeros(side, np.int64),
        record_of=np.arange(side),
        masks=masks,
        candidate=np.zeros(n_words(len(space.log_odds)), np.uint64),
        reach=float(reaches[-1]),
        summing=tile.compiled(prior_bit | moments_bit).address,
        listing=tile.compiled(prior_bit | tile.LISTING).address,
    )


def new_workspace(space: Space, moments: bool, waiting: int) -> Workspace:
    """The stack has room for that many nodes, and for the branching of the last."""
    n_terms = len(space.log_odds)
    count, rows = space.vectors.shape
    summary = new_summary(space, n_terms, count, moments)
    return Workspace(
        new_stack(waiting + space.max_size + 1, n_words(n_terms)),
        new_trunk(space, moments),
        summary,
        new_single(space, moments),
        _new_cube(space, summary.terms, moments),
        new_buckets(space),
        new_pairs(space),
        new_leaves(space.bayes),
        registers(count, rows // 8).reshape(count, rows),
        np.zeros(n_terms, np.int64),
    )
