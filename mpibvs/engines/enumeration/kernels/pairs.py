"""Every way to add one or two of many one-column terms, with the lanes across the last term.

Row 0 holds the single terms, and row i the pairs of term i with each one before it. A row's cross-products are the
problem's own less the products of the projections on the trunk, so a node costs no pass over the rows of the data
for each pair. Rows are weighed in bands that stay in the cache.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import absolute, add_integers, add_to, first_lanes, get, if_above, inner, put, splat, total
from mpibvs.compiled.scalars import float_of, signed
from mpibvs.engines.enumeration.accumulation import Summary
from mpibvs.engines.enumeration.kernels import leaves as V
from mpibvs.engines.enumeration.trunk import Trunk, orthogonalise, shade
from mpibvs.model.problem import Space

BAND = 512
MOST_TERMS = V.MOST - BAND - 8
_SLOPE, _FACTOR, _INVERSE = range(V.END, V.END + 3 * V.PITCH, V.PITCH)  # of the last term; kept for the moments


class Pairs(NamedTuple):
    """Each vector is by free term, from index 1."""

    gram: np.ndarray  # the problem's
    shadows: np.ndarray  # [trunk's column, term]
    diagonal: np.ndarray
    cross: np.ndarray
    odds: np.ndarray
    tags: np.ndarray
    row: np.ndarray
    squares: np.ndarray  # the diagonal of the second moments


def new_pairs(space: Space) -> Pairs:
    count, length = len(space.vectors), len(space.log_odds) + 9
    gram = np.zeros(count * count + 8)[:-8].reshape(count, count)
    np.matmul(space.vectors, space.vectors.T, out=gram)
    return Pairs(gram, np.zeros((space.max_columns, length)), *(np.zeros(length) for _ in range(6)))


@routine
def prepare(space: Space, pairs: Pairs, trunk: Trunk, part: Summary, tags: np.ndarray, moments: bool) -> float:
    """Returns the trunk's own fit."""
    m, k = part.used.terms, trunk.ends[trunk.used.terms]
    share = orthogonalise(trunk, k, space.vectors[len(space.anchor)], trunk.residual, part.projections[0])
    shade(space, trunk, pairs.gram, k, part.columns[1])
    for i in range(1, m + 1):
        column, diagonal = part.columns[i], pairs.gram[part.columns[i], part.columns[i]]
        cross = pairs.gram[len(space.anchor), column]
        for b in range(k):
            shadow = pairs.shadows[b, i] = part.projections[i, b] = trunk.shadows[b, column]
            diagonal, cross = diagonal - shadow * shadow, cross - shadow * part.projections[0, b]
        pairs.diagonal[i], pairs.cross[i] = (
            diagonal,
            cross if share > 0.1 else inner(trunk.residual, space.vectors[column]),
        )
        pairs.odds[i], pairs.tags[i] = space.log_odds[part.terms[i]] * V.LOG2_E, float_of(signed(tags[part.terms[i]]))
    rescale(pairs, part, 0, 0.0, moments)
    return share


@routine
def rescale(pairs: Pairs, part: Summary, rows: int, factor: float, moments: bool) -> None:
    """Multiply the sums of the rows so far."""
    for i in range(part.used.terms + 9):
        for vector in (part.dimension, part.inclusion, part.first, part.with_loss, pairs.squares):
            if i < len(vector):
                vector[i] = vector[i] * factor if factor else 0.0
        for j in range(1, row_length(part, i) + 1 if i < rows else 0):
            part.joint[i, j] *= factor
            if moments:
                part.second[i, j] *= factor
    part.variances.plain, part.variances.shrunk = part.variances.plain * factor, part.variances.shrunk * factor


@inline
def row_length(part: Summary, i: int) -> int:
    return i - 1 if i else part.used.terms


@inline
def _pivot(pairs: Pairs, i: int) -> tuple[float, float]:
    """The reciprocal of row i's pivot, and its slope. Both are zero for row 0, and where the pivot is too small."""
    inverse = 1 / pairs.diagonal[i] if i and pairs.diagonal[i] > V.SMALLEST_PIVOT else 0.0
    return inverse, pairs.cross[i] * inverse


@routine
def fit_row(
    pairs: Pairs, cells: np.ndarray, part: Summary, i: int, at: int, k: int, share: float, prior: float, tag: float
) -> None:
    """Put a row's models among the leaves, from place `at` on."""
    count, (inverse, slope), zero = row_length(part, i), _pivot(pairs, i), splat(0.0)
    products, start, moments = pairs.row, 0, len(part.first) > 0
    if i and part.columns[i] - part.columns[1] == i - 1:
        products, start = pairs.gram[part.columns[i]], part.columns[1]
    elif i:
        for j in range(count):
            products[j] = pairs.gram[part.columns[i], part.columns[j + 1]]
    fit, cross = splat(share - slope * pairs.cross[i]), splat(pairs.cross[i])
    error = splat(math.sqrt(share) if inverse or not i else V.UNSAFE)
    columns = splat(k + 1.0 + (i > 0) if prior > -math.inf else V.ABSENT)
    odds, tags = splat(prior * V.LOG2_E + pairs.odds[i]), add_integers(splat(tag), splat(pairs.tags[i]))
    for j in range(0, count, 8):
        product = get(products, start + j)
        for b in range(k):
            product = product - splat(pairs.shadows[b, i]) * get(pairs.shadows[b], j + 1)
        factor = product * splat(inverse)
        pivot, rest = get(pairs.diagonal, j + 1) - factor * product, get(pairs.cross, j + 1) - factor * cross
        least = (splat(1.0) + factor * factor) * splat(2 * V.SMALLEST_PIVOT)
        reciprocal = if_above(pivot, least, splat(1.0) / pivot, zero)
        last = rest * reciprocal
        put(cells, V.FIT + at + j, fit - last * rest)
        bound = error + absolute(last) + absolute(splat(slope) - factor * last)
        put(cells, V.ERROR + at + j, if_above(pivot, least, bound, splat(V.UNSAFE)))
        put(cells, V.PRIOR + at + j, odds + get(pairs.odds, j + 1))
        put(cells, V.COLUMNS + at + j, columns)
        put(cells, V.TAG + at + j, add_integers(tags, get(pairs.tags, j + 1)))
        if moments:
            put(cells, _SLOPE + at + j, last)
            put(cells, _FACTOR + at + j, factor)
            put(cells, _INVERSE + at + j, reciprocal)
    whole = (count - 1) & -8
    put(cells, V.COLUMNS + at + whole, first_lanes(count - whole, columns, splat(V.ABSENT)))


@routine
def sum_row(pairs: Pairs, cells: np.ndarray, part: Summary, i: int, at: int) -> None:
    """Add a weighed row to the summary."""
    count, (inverse, slope), zero = row_length(part, i), _pivot(pairs, i), splat(0.0)
    mass = zero
    for j in range(0, count, 8):
        weight = get(cells, V.MASS + at + j)
        put(part.joint[i], j + 1, weight)
        add_to(part.inclusion, j + 1, weight)
        mass = mass + weight
    part.dimension[1 + (i > 0)] += total(mass)
    part.inclusion[0] += total(mass)
    part.inclusion[i] += total(mass) if i else 0.0
    if not len(part.first):
        return
    losses = squared_losses = noises = first = with_loss = square = zero
    for j in range(0, count, 8):
        loss, squared, noise = (
            get(cells, V.LOSS + at + j),
            get(cells, V.SQUARED_LOSS + at + j),
            get(cells, V.NOISE + at + j),
        )
        last, factor, variance = (
            get(cells, _SLOPE + at + j),
            get(cells, _FACTOR + at + j),
            noise * get(cells, _INVERSE + at + j),
        )
        kept, mixed, own = get(cells, V.MASS + at + j) - loss, loss - squared, splat(slope) - factor * last
        add_to(part.first, j + 1, kept * last)
        add_to(part.with_loss, j + 1, mixed * last)
        add_to(pairs.squares, j + 1, (kept - mixed) * last * last + variance)
        put(part.second[i], j + 1, (kept - mixed) * own * last - factor * variance)
        losses, squared_losses, noises = losses + loss, squared_losses + squared, noises + noise
        first, with_loss = first + kept * own, with_loss + mixed * own
        square = square + (kept - mixed) * own * own + factor * factor * variance
    part.first[0] += total(losses)
    part.with_loss[0] += total(squared_losses)
    part.variances.shrunk += total(noises)
    part.first[i] += total(first)
    part.with_loss[i] += total(with_loss)
    pairs.squares[i] += total(square) + total(noises) * inverse


@routine
def sum_exclusion(part: Summary, rows: int) -> None:
    """A difference serves for all but the two terms, at most, that nearly every model has."""
    for term in range(1, part.used.terms + 1):
        mass = part.inclusion[0] - part.inclusion[term]
        if mass < 1e-3 * part.inclusion[0]:
            sums = zero = splat(0.0)
            for i in range(rows):
                held, part.joint[i, term], count = part.joint[i, term], 0.0, row_length(part, i) * (i != term)
                for j in range(0, count, 8):
                    sums = sums + first_lanes(count - j, get(part.joint[i], j + 1), zero)
                part.joint[i, term] = held
            mass = total(sums)
        part.exclusion[term] = mass
