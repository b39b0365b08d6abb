"""Upper bounds on the models below a node of the search, for each number j of free terms that they add.

A node has terms fixed in and terms still free, and `node` keeps two matrices over its free columns. Its full model has
all the free terms. Q is a model's RSS ratio, a term's cost is the rise in Q when it is dropped from the full model, and
a weight is a Bayes factor times a prior probability. `best` uses the bound on fit, which extends that of Furnival and
Wilson (1974), and `exact --tolerance` uses the bound on weight too.

The fit. Such a model must drop one of the j + 1 terms that cost most to drop, so its Q is at least the full model's
plus the (j+1)-th largest cost. Also, let A be the free block of (X'X)^-1, and L[i] be A[i,i] times the sum of row i's
absolute correlations. Then diag(L) - A is positive semidefinite. So any columns cost at least the sum of b[i]^2 / L[i]
to drop, and gain at most the sum of c[i]^2 L[i] when added, where b are the full model's coefficients and c the
cross-products with the response.

The weight. Every log Bayes factor is convex in Q, so across the node it is below a chord. A sum over columns then
becomes a product of one factor a term, and the total over all subsets of j terms is the coefficient of x^j in the
product of (out[i] + in[i] x). The bound on each size's total weight, its mass, is the least of three: by costs, by
gains, and by the number of models times the bound on the best.

`Bounds` and `node.Frames` give the arrays' shapes.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.lanes import absolute, get, load, put, registers, splat, total
from mpibvs.engines.search.descent import Descent, arrive
from mpibvs.engines.search.fit_limits import SLACK
from mpibvs.engines.search.node import (
    COLLINEAR,
    DEFICIT,
    FIXED_COLUMNS,
    FIXED_RSS,
    FIXED_TERMS,
    FREE_COLUMNS,
    FREE_TERMS,
    FULL_RSS,
    MARGIN,
    REBUILT_RSS,
)
from mpibvs.model.bit_operations import members
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER, log_bf

_GAIN_WEIGHT = 0.1  # in choosing a term to branch on: what it gains when added, beside its cost; a tuned value
# Rounding up to these two keeps products from underflow, and leaves them upper bounds.
_SMALLEST_LOG_FACTOR = -100.0
_SMALLEST_PRODUCT = 1e-200
_INFLATION = 1.001  # of L, for rounding, beside what the node's own margin adds; a round guess
_SHORTEST_CHORD = 1e-13  # in Q, so that its slope is defined

# The two ways to bound a product.
_BY_COSTS = 0
_BY_GAINS = 1


class Bounds(NamedTuple):
    peaks: np.ndarray  # [terms added] no model has a higher score, which is its log weight
    masses: np.ndarray  # [terms added] nor do all have a higher log sum of weights
    terms: np.ndarray  # [place] the free ones; this is scratch, as are the rest
    costs: np.ndarray  # [free term]
    ordered: np.ndarray  # [rank] the costs, from the largest down
    heights: np.ndarray  # [columns added] the chord's value at the best fit
    scales: np.ndarray  # [free column] 1 / sqrt(A[i,i])
    changes: np.ndarray  # [by costs or gains, term]
    products: np.ndarray  # [by costs or gains, 1 + terms added]
    log_factorials: np.ndarray  # [number]


def new_bounds(space: Space) -> Bounds:
    n_terms = len(space.log_odds)

    def by_column() -> np.ndarray:
        return registers(len(space.vectors) // 8 + 2).ravel()

    return Bounds(
        peaks=by_column(),
        masses=by_column(),
        terms=np.zeros(n_terms, np.int64),
        costs=by_column(),
        ordered=by_column(),
        heights=by_column(),
        scales=by_column(),
        changes=np.zeros((2, n_terms)),
        products=np.zeros((2, n_terms + 10)),  # with room for a register's overhang
        log_factorials=np.array([math.lgamma(number + 1) for number in range(n_terms + 1)]),
    )


@inline
def price(descent: Descent, costs: np.ndarray) -> tuple[int, int]:
    """Fill `costs`, [free term], with a floor on the cost of dropping each free term of the top frame.

    Returns how many costs there are, and the term to branch on.
    """
    frames = descent.frames
    owner = descent.owner
    depth = descent.counts.depth - 1
    m = frames.integers[depth, FREE_COLUMNS]
    awkward = frames.integers[depth, COLLINEAR]
    columns = frames.columns[depth]
    inverse = frames.inverse[depth]
    schur = frames.schur[depth]
    chosen = 0
    highest = -1.0
    for i in range(m):
        costs[i] = inverse[-1, i] ** 2 / inverse[i, i] if awkward < 0 else 0.0
        merit = costs[i] + _GAIN_WEIGHT * schur[-1, i] ** 2 / schur[i, i]
        if merit > highest:
            chosen = i
            highest = merit
    if awkward >= 0:  # no inverse: branch on the column to blame, or on the largest gain if there are too many
        return 0, owner[columns[awkward if awkward < m else chosen]]
    count = m
    has_factors = frames.integers[depth, FREE_TERMS] < m
    if has_factors:  # a factor costs at least as much as its dearest column
        for i in range(m - 1, 0, -1):
            for j in range(i):
                if owner[columns[j]] == owner[columns[i]]:
                    costs[j] = max(costs[j], costs[i])
                    count -= 1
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
    """The most terms that a model within the limits on Q can add, or -1 if there is no such model.

    `costs` and `count` come from `price`, and `limits` is [model size]. The node has `size` fixed terms, and `full` is
    the Q of its full model.
    """
    for added in range(n_free, -1, -1):
        allowance = limits[size + added] - full
        if allowance >= 0 and _count_above(costs, count, allowance) <= added:
            return added
    return -1


@inline
def _order(costs: np.ndarray, count: int, ordered: np.ndarray, most: int) -> None:
    """Sort the costs into `ordered`, from the largest down, with zeros after them. Counting ranks needs no branches."""
    for place in range(max(count, most) + 1):
        ordered[place] = -1.0 if place < count else 0.0
    for i in range(count):
        ordered[_count_above(costs, count, costs[i])] = costs[i]
    for place in range(1, count):
        ordered[place] = ordered[place - 1] if ordered[place] < 0 else ordered[place]  # a place that a tie left empty


@inline
def _chord(space: Space, heights: np.ndarray, k: int, widest: int, low: float, high: float) -> tuple[float, float]:
    """Find parallel lines above the log Bayes factors of k to k + `widest` columns, for Q from `low` to `high`.

    Their values at `low` go to `heights`. Returns their slope, downwards, and the least that one more column lowers
    them.
    """
    bayes = space.bayes
    fall = math.inf
    typical = k + 1 if widest > 0 else k
    slope = max(log_bf(bayes, typical, low) - log_bf(bayes, typical, high), 0.0) / (high - low)
    for extra in range(widest + 1):
        if extra and bayes.kind == POWER:
            heights[extra] = heights[extra - 1] - bayes.penalty
        else:
            heights[extra] = max(log_bf(bayes, k + extra, low), log_bf(bayes, k + extra, high) + slope * (high - low))
        if extra:
            fall = min(fall, heights[extra - 1] - heights[extra])
    return slope, fall if widest else 0.0


@inline
def _separate(descent: Descent, bounds: Bounds, depth: int) -> None:
    """Add to `bounds.changes` each term's least cost and largest gain, in whatever company: b^2 / L and c^2 L."""
    frames = descent.frames
    scales = bounds.scales
    changes = bounds.changes
    m = frames.integers[depth, FREE_COLUMNS]
    inverse = frames.inverse[depth]
    cross = frames.schur[depth, -1]
    doubt = _INFLATION + m * frames.floats[depth, MARGIN] / frames.floats[depth, REBUILT_RSS]
    for i in range(m):
        scales[i] = 1 / math.sqrt(inverse[i, i])
    put(scales, m, splat(0.0))
    for i in range(m):
        spread = splat(0.0)
        for index in range((m + 7) >> 3):
            spread = spread + absolute(load(inverse[i], index)) * load(scales, index)
        level = doubt * total(spread) / scales[i]
        term = descent.owner[frames.columns[depth, i]]
        changes[_BY_COSTS, term] += inverse[-1, i] ** 2 / level
        changes[_BY_GAINS, term] += cross[i] ** 2 * level


@inline
def _multiply(product: np.ndarray, degree: int, out: float, within: float) -> float:
    """Multiply a polynomial by e^out + e^within x, over the larger of the two, whose log is returned.

    The coefficient of x^j is at product[j + 1], and is kept up to `degree`.
    """
    smaller = math.exp(max(-abs(out - within), _SMALLEST_LOG_FACTOR))
    stay = splat(1.0 if out > within else smaller)
    rise = splat(smaller if out > within else 1.0)
    for start in range(degree & -8, -1, -8):
        put(
            product, start + 1, stay * get(product, start + 1) + (rise * get(product, start) + splat(_SMALLEST_PRODUCT))
        )
    return max(out, within)


@routine
def bound(space: Space, descent: Descent, bounds: Bounds) -> tuple[int, int]:
    """Fill the peaks and masses of the top frame. Returns the most terms that can be added, and a term to branch on."""
    frames = descent.frames
    depth = descent.counts.depth - 1
    products = bounds.products
    changes = bounds.changes
    integers = frames.integers[depth]
    floats = frames.floats[depth]
    n_free = members(frames.free[depth], bounds.terms)
    size = integers[FIXED_TERMS]
    k = integers[FIXED_COLUMNS]
    invertible = integers[COLLINEAR] < 0
    most = min(n_free, space.max_size - size, space.max_columns - k)
    count, chosen = price(descent, bounds.costs) if n_free else (0, -1)
    _order(bounds.costs, count, bounds.ordered, most)

    # The range of Q across the node, widened for rounding. `own` is that of the fixed terms alone.
    low = max(floats[FULL_RSS] - floats[MARGIN], 0.0)
    own = floats[FIXED_RSS] - floats[MARGIN]
    high = max(min(floats[FIXED_RSS] + floats[MARGIN], 1.0), low + _SHORTEST_CHORD)
    slope, fall = _chord(space, bounds.heights, k, min(integers[FREE_COLUMNS], space.max_columns - k), low, high)
    for term in bounds.terms[:n_free]:
        changes[_BY_COSTS, term] = changes[_BY_GAINS, term] = 0.0
    if invertible:
        _separate(descent, bounds, depth)

    # The two products start at 1, and their log scales are `dropping` and `gaining`.
    for place in range(most + 9):
        products[_BY_COSTS, place] = products[_BY_GAINS, place] = 1.0 if place == 1 else 0.0
    dropping = 0.0
    gaining = -slope * (own - low) if invertible else 0.0
    best_odds = -math.inf
    for place, term in enumerate(bounds.terms[:n_free]):
        odds = space.log_odds[term] - fall * (space.first[term + 1] - space.first[term] - 1)
        degree = min(place + 1, most)
        dropping += _multiply(products[_BY_COSTS], degree, -slope * changes[_BY_COSTS, term], odds)
        gaining += _multiply(products[_BY_GAINS], degree, 0.0, odds + slope * changes[_BY_GAINS, term])
        best_odds = max(best_odds, odds)

    fixed = size * descent.best_odds - floats[DEFICIT] + SLACK
    for added in range(most + 1):
        base = fixed + space.size_weights[size + added] + bounds.heights[added]
        loss = bounds.ordered[added]
        peak = added * best_odds - slope * loss if added else -slope * (own - low)
        ways = bounds.log_factorials[n_free] - bounds.log_factorials[added] - bounds.log_factorials[n_free - added]
        by_costs = dropping + math.log(products[_BY_COSTS, added + 1])
        by_gains = gaining + math.log(products[_BY_GAINS, added + 1])
        mass = min(by_costs, by_gains)
        bounds.peaks[added] = base + min(peak, mass)
        bounds.masses[added] = base + min(peak + ways, mass)
    return most, chosen


@kernel
def bound_loaded(space: Space, descent: Descent, bounds: Bounds) -> int:
    """Bound the node that has just been loaded, for a task that is left unfinished.

    Returns how many sizes have bounds.
    """
    if not arrive(space, descent) or descent.frames.integers[0, FIXED_TERMS] > space.max_size:
        return 0
    return bound(space, descent, bounds)[0] + 1
