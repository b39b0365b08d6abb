"""What a node's two matrices prove about the models below it, for each number j of free terms that they add.

The fit. Such a model must drop one of the j + 1 terms that cost most to drop, so its Q is at least the full model's
plus the (j+1)-th largest cost. Also, with A the inverse, L[i] = A[i,i] times the sum of row i's absolute
correlations makes diag(L) - A positive. So any columns cost at least the sum of b[i]^2 / L[i] to drop, and gain at
most the sum of c[i]^2 L[i] when added, where b are the full model's coefficients and c the cross-products.

The weight. Every log Bayes factor is convex in Q, so across the node it is below a line in Q. A sum over columns
then becomes a product of one factor a term, and the total over all subsets of j terms is the coefficient of x^j in
the product of (out[i] + in[i] x). The mass of each size is the least of the three bounds.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import absolute, get, load, put, registers, splat, total
from mpibvs.engines.search import node as N
from mpibvs.engines.search.descent import Descent, arrive
from mpibvs.engines.search.fit_limits import SLACK
from mpibvs.model.heap import members
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER, log_bf

_GAIN_WEIGHT = 0.1  # in choosing a term to branch on: what it gains when added, beside what it costs to drop
_SMALLEST_FACTOR, _FLOOR = -100.0, 1e-200  # rounding up to these keeps products from underflow


class Bounds(NamedTuple):
    peaks: np.ndarray  # [terms added] no model has a higher score
    masses: np.ndarray  # [terms added] nor do all have a higher log sum of weights
    terms: np.ndarray  # the free ones
    costs: np.ndarray  # scratch, as are the rest
    ordered: np.ndarray
    heights: np.ndarray  # [columns added] the line's value at the best fit
    scales: np.ndarray
    changes: np.ndarray  # [drop or gain, term]
    products: np.ndarray  # [drop or gain, 1 + terms added]
    log_factorials: np.ndarray


def new_bounds(space: Space) -> Bounds:
    n_terms, count = len(space.log_odds), len(space.vectors)
    peaks, masses, costs, ordered, heights, scales = (registers(count // 8 + 2).ravel() for _ in range(6))
    factorials = np.array([math.lgamma(number + 1) for number in range(n_terms + 1)])
    scratch = costs, ordered, heights, scales, np.zeros((2, n_terms)), np.zeros((2, n_terms + 10)), factorials
    return Bounds(peaks, masses, np.zeros(n_terms, np.int64), *scratch)


@inline
def price(descent: Descent, costs: np.ndarray) -> tuple[int, int]:
    """Fill `costs` with a floor on the cost of dropping each free term. Returns their count and the branching term."""
    frames, owner, depth = descent.frames, descent.owner, descent.counts.depth - 1
    m, awkward, columns = frames.integers[depth, N.FREE], frames.integers[depth, N.AWKWARD], frames.columns[depth]
    inverse, schur, chosen, highest = frames.inverse[depth], frames.schur[depth], 0, -1.0
    for i in range(m):
        costs[i] = inverse[-1, i] ** 2 / inverse[i, i] if awkward < 0 else 0.0
        merit = costs[i] + _GAIN_WEIGHT * schur[-1, i] ** 2 / schur[i, i]
        if merit > highest:
            chosen, highest = i, merit
    if awkward >= 0:  # no inverse: branch on the column to blame, or on the largest gain if there are too many
        return 0, owner[columns[awkward if awkward < m else chosen]]
    count = m
    for i in range(m - 1, 0 if frames.integers[depth, N.TERMS] < m else m, -1):
        for j in range(i):  # a factor costs at least as much as its dearest column
            if owner[columns[j]] == owner[columns[i]]:
                costs[j], count = max(costs[j], costs[i]), count - 1
                costs[i] = costs[count]
                break
    return count, owner[columns[chosen]]


@inline
def _count_above(costs: np.ndarray, count: int, level: float) -> int:
    above = 0
    for i in range(count):
        above += costs[i] > level
    return above


@inline
def reach(costs: np.ndarray, count: int, n_free: int, limits: np.ndarray, size: int, full: float) -> int:
    """The most terms that a model within the limits on Q can add, or -1 if there is no such model."""
    for added in range(n_free, -1, -1):
        room = limits[size + added] - full
        if room >= 0 and _count_above(costs, count, room) <= added:
            return added
    return -1


@inline
def _order(costs: np.ndarray, count: int, ordered: np.ndarray, most: int) -> None:
    """From the largest down, and then zeros."""
    for place in range(max(count, most) + 1):
        ordered[place] = -1.0 if place < count else 0.0
    for i in range(count):
        ordered[_count_above(costs, count, costs[i])] = costs[i]
    for place in range(1, count):
        ordered[place] = ordered[place - 1] if ordered[place] < 0 else ordered[place]


@inline
def _line(space: Space, heights: np.ndarray, k: int, widest: int, low: float, high: float) -> tuple[float, float]:
    """Returns its slope, downwards, and the least that one more column lowers it."""
    bayes, fall = space.bayes, math.inf
    slope = max(log_bf(bayes, k + (widest > 0), low) - log_bf(bayes, k + (widest > 0), high), 0.0) / (high - low)
    for extra in range(widest + 1):
        if extra and bayes.kind == POWER:
            heights[extra] = heights[extra - 1] - bayes.penalty
        else:
            heights[extra] = max(log_bf(bayes, k + extra, low), log_bf(bayes, k + extra, high) + slope * (high - low))
        fall = min(fall, heights[extra - 1] - heights[extra]) if extra else fall
    return slope, fall if widest else 0.0


@inline
def _separate(descent: Descent, bounds: Bounds, depth: int) -> None:
    """Each term's least cost and largest gain, in whatever company."""
    frames, scales, changes = descent.frames, bounds.scales, bounds.changes
    m, inverse, cross = frames.integers[depth, N.FREE], frames.inverse[depth], frames.schur[depth, -1]
    doubt = 1.001 + m * frames.floats[depth, N.MARGIN] / frames.floats[depth, N.SCALE]
    for i in range(m):
        scales[i] = 1 / math.sqrt(inverse[i, i])
    put(scales, m, splat(0.0))
    for i in range(m):
        spread = splat(0.0)
        for index in range((m + 7) >> 3):
            spread = spread + absolute(load(inverse[i], index)) * load(scales, index)
        level, term = doubt * total(spread) / scales[i], descent.owner[frames.columns[depth, i]]
        changes[0, term] += inverse[-1, i] ** 2 / level
        changes[1, term] += cross[i] ** 2 * level


@inline
def _multiply(product: np.ndarray, degree: int, out: float, within: float) -> float:
    """By e^out + e^within x, less the larger of the two, which is returned."""
    smaller = math.exp(max(-abs(out - within), _SMALLEST_FACTOR))
    stay, rise = splat(1.0 if out > within else smaller), splat(smaller if out > within else 1.0)
    for start in range(degree & -8, -1, -8):
        put(product, start + 1, stay * get(product, start + 1) + (rise * get(product, start) + splat(_FLOOR)))
    return max(out, within)


@routine
def bound(space: Space, descent: Descent, bounds: Bounds) -> tuple[int, int]:
    """Fill the peaks and masses of the top frame. Returns the most terms that can be added, and a term to branch on."""
    frames, depth, products, changes = descent.frames, descent.counts.depth - 1, bounds.products, bounds.changes
    integers, floats, n_free = frames.integers[depth], frames.floats[depth], members(frames.free[depth], bounds.terms)
    size, k, invertible = integers[N.SIZE], integers[N.COLUMNS], integers[N.AWKWARD] < 0
    most = min(n_free, space.max_size - size, space.max_columns - k)
    count, chosen = price(descent, bounds.costs) if n_free else (0, -1)
    _order(bounds.costs, count, bounds.ordered, most)
    low, own = max(floats[N.FULL] - floats[N.MARGIN], 0.0), floats[N.SHARE] - floats[N.MARGIN]
    high = max(min(floats[N.SHARE] + floats[N.MARGIN], 1.0), low + 1e-13)
    slope, fall = _line(space, bounds.heights, k, min(integers[N.FREE], space.max_columns - k), low, high)
    for term in bounds.terms[:n_free]:
        changes[0, term] = changes[1, term] = 0.0
    if invertible:
        _separate(descent, bounds, depth)
    for place in range(most + 9):
        products[0, place] = products[1, place] = place == 1
    dropping, gaining, best_odds = 0.0, -slope * (own - low) if invertible else 0.0, -math.inf
    for place, term in enumerate(bounds.terms[:n_free]):
        odds = space.log_odds[term] - fall * (space.first[term + 1] - space.first[term] - 1)
        dropping += _multiply(products[0], min(place + 1, most), -slope * changes[0, term], odds)
        gaining += _multiply(products[1], min(place + 1, most), 0.0, odds + slope * changes[1, term])
        best_odds = max(best_odds, odds)
    fixed = size * descent.best_odds - floats[N.DEFICIT] + SLACK
    for added in range(most + 1):
        base, loss = fixed + space.size_weights[size + added] + bounds.heights[added], bounds.ordered[added]
        peak = added * best_odds - slope * loss if added else -slope * (own - low)
        ways = bounds.log_factorials[n_free] - bounds.log_factorials[added] - bounds.log_factorials[n_free - added]
        mass = min(dropping + math.log(products[0, added + 1]), gaining + math.log(products[1, added + 1]))
        bounds.peaks[added], bounds.masses[added] = base + min(peak, mass), base + min(peak + ways, mass)
    return most, chosen


@kernel
def bound_loaded(space: Space, descent: Descent, bounds: Bounds) -> int:
    """For a task that is left unfinished. Returns how many sizes have bounds."""
    if not arrive(space, descent) or descent.frames.integers[0, N.SIZE] > space.max_size:
        return 0
    return bound(space, descent, bounds)[0] + 1
