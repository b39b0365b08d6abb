"""The workspace of one rank's enumeration. Its size depends on the terms and never on the models or the rows."""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.lanes import registers
from mpibvs.compiled.vector_math import log_constants
from mpibvs.engines.enumeration.accumulation import Summary, new_summary
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.kernels import tile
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

    terms: np.ndarray  # the summary's
    gram: np.ndarray
    swept: np.ndarray
    lengths: np.ndarray
    work: np.ndarray  # laid out by `layout`
    matrices: np.ndarray  # [undecided terms]
    steps: np.ndarray  # [m] the factors f, then the pivot's reciprocal
    records: np.ndarray
    source: np.ndarray  # [m] which matrix is in force
    slots: np.ndarray  # [m] which record holds the subtree without term m
    masks: np.ndarray  # which lanes include each of the three lane terms; then all lanes
    candidate: np.ndarray
    reach: float
    summing: int  # the addresses of the two tile kernels
    listing: int


class Workspace(NamedTuple):
    stack: Stack
    trunk: Trunk
    summary: Summary
    single: Single
    cube: Cube
    buckets: Buckets
    pairs: Pairs
    leaves: Leaves
    residuals: np.ndarray  # scratch: what the trunk leaves of the summary's columns
    free_terms: np.ndarray  # scratch


def _new_cube(space: Space, terms: np.ndarray, moments: bool) -> Cube:
    side, work = L.MAX_TERMS + 1, registers(L.WORKSPACE)
    series, reaches = narrow_series(space.bayes.exponent)
    work[L.CONSTANTS : L.SERIES] = log_constants(-space.bayes.exponent).reshape(-1, 8)
    work[L.SERIES : L.REACH] = np.append(series, reaches)[:, None]
    masks = registers(L.LANE_TERMS + 1)
    masks[:-1], masks[-1] = np.arange(8) >> np.arange(L.LANE_TERMS)[:, None] & 1, 1
    variant = tile.TABULATED * (space.bayes.kind != POWER)
    return Cube(
        terms,
        np.zeros((side, side)),
        np.zeros((side, side)),
        np.zeros(side),
        work,
        registers(side + 1, L.TRIANGLE),
        registers(side, side),
        registers(side, L.RECORD),
        np.zeros(side, np.int64),
        np.arange(side),
        masks,
        np.zeros(n_words(len(space.log_odds)), np.uint64),
        float(reaches[-1]),
        tile.compiled(variant | tile.MOMENTS * moments).address,
        tile.compiled(variant | tile.LISTING).address,
    )


def new_workspace(space: Space, moments: bool, waiting: int) -> Workspace:
    """The stack has room for that many nodes, and for the branching of the last."""
    n_terms, (count, rows) = len(space.log_odds), space.vectors.shape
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
