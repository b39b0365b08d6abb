"""The workspace of one rank's enumeration. Its size depends on the terms and never on the models or the rows."""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.lanes import registers
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.vector_math import log_constants
from mpibvs.enumeration import layout as L
from mpibvs.enumeration import tile
from mpibvs.enumeration.tally import Sums
from mpibvs.enumeration.weighing import narrow_series
from mpibvs.model.bayes_factors import POWER
from mpibvs.model.bitsets import n_words
from mpibvs.model.heap import Heap, new_heap
from mpibvs.model.problem import Space


class Trunk(NamedTuple):
    """The included terms on the way from the root. Entry `size` of each stack is the state after that many."""

    model: np.ndarray
    terms: np.ndarray
    columns: np.ndarray
    n_columns: np.ndarray
    log_odds: np.ndarray
    residuals: np.ndarray  # [size, column, row] what the included columns leave of a later column or the response
    slopes: np.ndarray  # [size, column, included column] the coefficients of that regression
    inverse: np.ndarray  # [size] (X'X)^-1 of the included columns, as a lower triangle
    leverage: np.ndarray  # [size] c'(X'X)^-1 c for the problem's centre c, summed one pivot at a time


class Cube(NamedTuple):
    """Free one-column terms, all of whose subsets the vector kernel takes. Index 0 is the response, as term p."""

    terms: np.ndarray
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


class Summary(NamedTuple):
    """The posterior within a cube or a single model: of its free terms, and of z = (-s, their coefficients)."""

    dimension: np.ndarray
    joint: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray
    variances: Fields  # plain, E[sigma^2], and shrunk, E[s sigma^2]
    product: np.ndarray  # scratch: the trunk's slopes times the covariance
    columns: np.ndarray  # scratch: those of the trunk, then the free ones
    deviation: np.ndarray  # scratch: their mean coefficients less their anchors
    levers: np.ndarray  # scratch: the intercept as a linear function of z


class Books(NamedTuple):
    """What is kept."""

    sums: Sums
    top: Heap
    draws: Heap
    counts: Fields  # models
    seed: np.uint64
    moments: bool


class Workspace(NamedTuple):
    trunk: Trunk
    cube: Cube
    summary: Summary


def new_workspace(space: Space, moments: bool) -> Workspace:
    (n_vectors, n_rows), depth = space.vectors.shape, space.max_size + 2
    words, widest = n_words(len(space.log_odds)), space.max_columns + 1 if moments else 0
    trunk = Trunk(
        np.zeros(words, np.uint64),
        np.zeros(depth, np.int64),
        np.zeros(n_vectors, np.int64),
        np.zeros(depth, np.int64),
        np.zeros(depth),
        registers(depth, n_vectors, n_rows // 8).reshape(depth, n_vectors, n_rows),
        np.zeros((depth, n_vectors, widest)),
        np.zeros((depth, widest, widest)),
        np.zeros(depth),
    )
    trunk.residuals[0] = space.vectors
    side, work = L.MAX_TERMS + 1, registers(L.WORKSPACE)
    series, reach = narrow_series(space.bayes.exponent)
    work[L.CONSTANTS : L.SERIES] = log_constants(-space.bayes.exponent).reshape(-1, 8)
    work[L.SERIES : L.REACH] = series[:, None]
    masks = registers(L.LANE_TERMS + 1)
    masks[:-1], masks[-1] = np.arange(8) >> np.arange(L.LANE_TERMS)[:, None] & 1, 1
    variant = tile.TABULATED * (space.bayes.kind != POWER)
    squares = [np.zeros((side, side)) for _ in range(4)]
    cube = Cube(
        np.full(side, len(space.log_odds)),
        squares[0],
        squares[1],
        np.zeros(side),
        work,
        registers(side + 1, L.TRIANGLE),
        registers(side, side),
        registers(side, L.RECORD),
        np.zeros(side, np.int64),
        np.arange(side),
        masks,
        np.zeros(words, np.uint64),
        reach,
        tile.compiled(variant | tile.MOMENTS * moments).address,
        tile.compiled(variant | tile.LISTING).address,
    )
    scratch = np.zeros((widest, side)), np.zeros(widest + side, np.int64), np.zeros(widest + side), np.zeros(side)
    summary = Summary(np.zeros(side), squares[2], np.zeros(side), squares[3], floats(plain=0, shrunk=0), *scratch)
    return Workspace(trunk, cube, summary)


def new_books(space: Space, top: int, draws: int, seed: int, moments: bool) -> Books:
    n_terms = len(space.log_odds)
    sums = Sums.zeros(n_terms, len(space.anchor) if moments else 0)
    heaps = new_heap(top, n_words(n_terms)), new_heap(draws, n_words(n_terms))
    return Books(
        sums, *heaps, integers(models=0), np.random.SeedSequence(seed).generate_state(1, np.uint64)[0], moments
    )
