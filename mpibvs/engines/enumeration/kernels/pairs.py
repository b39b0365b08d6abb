"""The kernel for every way to add one or two of many one-column terms, with the lanes across the last term.

The terms are added to the trunk, the fixed terms of a node. With a the cross-products given the trunk, y the response
and t the trunk's RSS ratio, adding term i and then term j is two steps of Gaussian elimination:

    f = a[i,j] / a[i,i]        t' = t - a[i,y]^2 / a[i,i] - (a[j,y] - f a[i,y])^2 / (a[j,j] - f a[i,j])

Each a is the problem's own cross-product less the products of the projections on the trunk, so a pair costs no pass
over the rows of the data.

The models come in rows: row 0 holds the single terms, and row i the pairs of term i with each one before it.
`subtrees.take_pairs` calls `fit_row` until it has a band of rows that stays in the cache, has `leaves` weigh the band,
and then calls `sum_row`. `cells` is the flat array that `leaves` lays out, with a place for each model.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import absolute, add_integers, add_to, first_lanes, get, if_above, inner, put, splat, total
from mpibvs.compiled.scalars import float_of, signed
from mpibvs.engines.enumeration.accumulation import PADDING, Summary
from mpibvs.engines.enumeration.kernels.layout import last_register
from mpibvs.engines.enumeration.kernels.leaves import (
    ABSENT,
    COLUMNS,
    END,
    ERROR,
    FIT,
    LOG2_E,
    LOSS,
    MASS,
    MOST_LEAVES,
    NOISE,
    PITCH,
    PRIOR,
    SMALLEST_PIVOT,
    SQUARED_LOSS,
    TAG,
    UNSAFE,
)
from mpibvs.engines.enumeration.trunk import LITTLE_CANCELLED, Trunk, orthogonalise, project_columns
from mpibvs.model.problem import Space

BAND = 512  # a band ends with the row that takes it to this many models; a round guess
MOST_TERMS = MOST_LEAVES - BAND - 8  # so that such a row always fits
_LEAST_DIFFERENCE = 1e-3  # a difference that is this fraction of its terms has lost three digits

# Three more rows of `cells`, about a model's last term, which are kept for the moments.
_SLOPE = END  # its least-squares coefficient
_FACTOR = END + PITCH  # f
_INVERSE = END + 2 * PITCH  # the reciprocal of its pivot


class Pairs(NamedTuple):
    """Each vector is by free term, from index 1, with room for a register's overhang."""

    gram: np.ndarray  # [column, column] the problem's cross-products, with the response last
    projections: np.ndarray  # [trunk's column, term] on the trunk's orthonormal basis
    diagonal: np.ndarray  # a[i,i]
    cross: np.ndarray  # a[i,y]
    odds: np.ndarray  # log2 prior odds
    tags: np.ndarray  # the bits of the integers that seed the draws
    row: np.ndarray  # scratch: a row of `gram`, gathered where the free columns are not adjacent
    squares: np.ndarray  # the diagonal of the second moments


def new_pairs(space: Space) -> Pairs:
    count = len(space.vectors)
    length = len(space.log_odds) + PADDING
    gram = np.zeros(count * count + 8)[:-8].reshape(count, count)  # a register may be read past its end
    np.matmul(space.vectors, space.vectors.T, out=gram)
    return Pairs(gram, np.zeros((space.max_columns, length)), *(np.zeros(length) for _ in range(6)))


@routine
def prepare_pairs(space: Space, pairs: Pairs, trunk: Trunk, summary: Summary, tags: np.ndarray, moments: bool) -> float:
    """Fill the vectors of `pairs`, and clear the summary. `tags` is [term]. Returns the trunk's own RSS ratio."""
    m = summary.used.terms
    k = trunk.ends[trunk.used.terms]
    rss_ratio = orthogonalise(trunk, k, space.vectors[len(space.anchor)], trunk.residual, summary.projections[0])
    project_columns(space, trunk, pairs.gram, k, summary.columns[1])
    for i in range(1, m + 1):
        column = summary.columns[i]
        diagonal = pairs.gram[summary.columns[i], summary.columns[i]]
        cross = pairs.gram[len(space.anchor), column]
        for b in range(k):
            projection = pairs.projections[b, i] = summary.projections[i, b] = trunk.projections[b, column]
            diagonal = diagonal - projection * projection
            cross = cross - projection * summary.projections[0, b]
        if not rss_ratio > LITTLE_CANCELLED:  # the trunk fits so well that the difference has lost digits
            cross = inner(trunk.residual, space.vectors[column])
        pairs.diagonal[i] = diagonal
        pairs.cross[i] = cross
        pairs.odds[i] = space.log_odds[summary.terms[i]] * LOG2_E
        pairs.tags[i] = float_of(signed(tags[summary.terms[i]]))
    rescale_rows(pairs, summary, 0, 0.0, moments)
    return rss_ratio


@routine
def rescale_rows(pairs: Pairs, summary: Summary, rows: int, factor: float, moments: bool) -> None:
    """Multiply the sums of the first `rows` rows by a factor. Zero clears them, whatever they held."""
    for i in range(summary.used.terms + PADDING):
        for vector in (summary.dimension, summary.inclusion, summary.first, summary.with_loss, pairs.squares):
            if i < len(vector):
                vector[i] = vector[i] * factor if factor else 0.0
        if i < rows:
            for j in range(1, row_length(summary, i) + 1):
                summary.joint[i, j] *= factor
                if moments:
                    summary.second[i, j] *= factor
    summary.variances.plain = summary.variances.plain * factor
    summary.variances.shrunk = summary.variances.shrunk * factor


@inline
def row_length(summary: Summary, i: int) -> int:
    """How many models row i has."""
    return i - 1 if i else summary.used.terms


@inline
def _pivot(pairs: Pairs, i: int) -> tuple[float, float]:
    """The reciprocal of row i's pivot, and its slope. Both are zero for row 0, and where the pivot is too small."""
    inverse = 1 / pairs.diagonal[i] if i and pairs.diagonal[i] > SMALLEST_PIVOT else 0.0
    return inverse, pairs.cross[i] * inverse


@routine
def fit_row(
    pairs: Pairs,
    cells: np.ndarray,
    summary: Summary,
    i: int,
    at: int,
    k: int,
    rss_ratio: float,
    prior: float,
    tag: float,
) -> None:
    """Fit row i's models, and put them in `cells` from place `at` on.

    k, `rss_ratio` and `tag` are the trunk's, and `prior` is the log prior weight of the models' size.
    """
    count = row_length(summary, i)
    inverse, slope = _pivot(pairs, i)
    zero = splat(0.0)
    products = pairs.row
    start = 0
    moments = len(summary.first) > 0
    if i and summary.columns[i] - summary.columns[1] == i - 1:  # the columns are adjacent, so `gram` is read in place
        products = pairs.gram[summary.columns[i]]
        start = summary.columns[1]
    elif i:
        for j in range(count):
            products[j] = pairs.gram[summary.columns[i], summary.columns[j + 1]]
    fit = splat(rss_ratio - slope * pairs.cross[i])
    cross = splat(pairs.cross[i])
    error = splat(math.sqrt(rss_ratio) if inverse or not i else UNSAFE)
    added = 2 if i > 0 else 1
    columns = splat(float(k + added) if prior > -math.inf else ABSENT)
    odds = splat(prior * LOG2_E + pairs.odds[i])
    tags = add_integers(splat(tag), splat(pairs.tags[i]))
    for j in range(0, count, 8):
        product = get(products, start + j)
        for b in range(k):
            product = product - splat(pairs.projections[b, i]) * get(pairs.projections[b], j + 1)
        factor = product * splat(inverse)
        pivot = get(pairs.diagonal, j + 1) - factor * product
        rest = get(pairs.cross, j + 1) - factor * cross
        least = (splat(1.0) + factor * factor) * splat(2 * SMALLEST_PIVOT)
        reciprocal = if_above(pivot, least, splat(1.0) / pivot, zero)
        last = rest * reciprocal
        put(cells, FIT + at + j, fit - last * rest)
        bound = error + absolute(last) + absolute(splat(slope) - factor * last)
        put(cells, ERROR + at + j, if_above(pivot, least, bound, splat(UNSAFE)))
        put(cells, PRIOR + at + j, odds + get(pairs.odds, j + 1))
        put(cells, COLUMNS + at + j, columns)
        put(cells, TAG + at + j, add_integers(tags, get(pairs.tags, j + 1)))
        if moments:
            put(cells, _SLOPE + at + j, last)
            put(cells, _FACTOR + at + j, factor)
            put(cells, _INVERSE + at + j, reciprocal)
    whole = last_register(count)
    put(cells, COLUMNS + at + whole, first_lanes(count - whole, columns, splat(ABSENT)))


@routine
def sum_row(pairs: Pairs, cells: np.ndarray, summary: Summary, i: int, at: int) -> None:
    """Add row i, which has been weighed and begins at place `at`, to the summary."""
    count = row_length(summary, i)
    inverse, slope = _pivot(pairs, i)
    zero = splat(0.0)
    mass = zero
    for j in range(0, count, 8):
        weight = get(cells, MASS + at + j)
        put(summary.joint[i], j + 1, weight)
        add_to(summary.inclusion, j + 1, weight)
        mass = mass + weight
    added = 2 if i > 0 else 1
    summary.dimension[added] += total(mass)
    summary.inclusion[0] += total(mass)
    if i:
        summary.inclusion[i] += total(mass)
    if not len(summary.first):
        return

    # The moments. With d = 1 / (1 + g), `kept` is weight times 1 - d, and `mixed` is weight times d (1 - d). The
    # least-squares coefficients are `own` for term i and `last` for the other.
    losses = squared_losses = noises = first = with_loss = square = zero
    for j in range(0, count, 8):
        loss = get(cells, LOSS + at + j)
        squared = get(cells, SQUARED_LOSS + at + j)
        noise = get(cells, NOISE + at + j)
        last = get(cells, _SLOPE + at + j)
        factor = get(cells, _FACTOR + at + j)
        variance = noise * get(cells, _INVERSE + at + j)
        kept = get(cells, MASS + at + j) - loss
        mixed = loss - squared
        own = splat(slope) - factor * last
        add_to(summary.first, j + 1, kept * last)
        add_to(summary.with_loss, j + 1, mixed * last)
        add_to(pairs.squares, j + 1, (kept - mixed) * last * last + variance)
        put(summary.second[i], j + 1, (kept - mixed) * own * last - factor * variance)
        losses = losses + loss
        squared_losses = squared_losses + squared
        noises = noises + noise
        first = first + kept * own
        with_loss = with_loss + mixed * own
        square = square + (kept - mixed) * own * own + factor * factor * variance
    summary.first[0] += total(losses)
    summary.with_loss[0] += total(squared_losses)
    summary.variances.shrunk += total(noises)
    summary.first[i] += total(first)
    summary.with_loss[i] += total(with_loss)
    pairs.squares[i] += total(square) + total(noises) * inverse


@inline
def _mass_without(summary: Summary, rows: int, term: int) -> float:
    """Sum the weights, which `joint` still holds one by one, of the models that lack a term."""
    sums = zero = splat(0.0)
    for i in range(rows):
        if i != term:
            saved = summary.joint[i, term]
            summary.joint[i, term] = 0.0
            count = row_length(summary, i)
            for j in range(0, count, 8):
                sums = sums + first_lanes(count - j, get(summary.joint[i], j + 1), zero)
            summary.joint[i, term] = saved
    return total(sums)


@routine
def sum_exclusion(summary: Summary, rows: int) -> None:
    """Fill the mass without each term. A difference serves for all but the two, at most, that nearly all mass has."""
    for term in range(1, summary.used.terms + 1):
        mass = summary.inclusion[0] - summary.inclusion[term]
        if mass < _LEAST_DIFFERENCE * summary.inclusion[0]:
            mass = _mass_without(summary, rows, term)
        summary.exclusion[term] = mass
