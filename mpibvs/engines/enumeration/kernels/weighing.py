"""Emits the three ways in which `tile` turns a model's fit t into its posterior weight.

None of them reads the N rows of the data, though with a larger N fewer tiles are narrow.

t is the model's RSS ratio Q, plus 1 / g if g is fixed, scaled so that the cube's best is 1. base[size] is the part of
its log2 weight that does not depend on the fit, and the exponent is about N / 2.

A cube is the models that one call of the enumeration's kernel weighs. Within it, a tile is the models that differ in
the last seven terms, and a group those that differ in the last four. A leaf is one choice of those four, numbered by
its bits. Each of a vector's eight lanes holds a different model for that leaf.

    Power    2^(base[size] - exponent * log2 t), for a fixed g or BIC, with a vector logarithm and exponential.
    Table    2^(base[size] + log2 B), where each lane reads its own polynomial piece of the prior's table.
    Narrow   A power whose tile spans a small range of t, as most do since the weakest terms come last. Relative
             to the tile's worst fit t0, the weight is p(t / t0 - 1)^16, where the polynomial p has the lowest
             degree that is accurate over the tile's range. That is a third of the work.

The methods run once, at compile time: arithmetic on a `Vector` appends an instruction, in the order written, and one
that is `pinned` keeps its place. `layout` names the registers of `work` and `scratch`, and `elimination` defines the
moments in a `Record`.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from mpibvs.compiled.emit import INT64, Memory, Vector, polynomial
from mpibvs.compiled.vector_math import ONE_BITS, exp2, gather_rows, scaled_log2
from mpibvs.engines.enumeration.kernels import layout
from mpibvs.engines.enumeration.kernels.elimination import Record
from mpibvs.priors.bayes_factors import PIECE_CENTRE, PIECE_SHIFT

NARROW_ERROR = 1e-12  # the largest relative error of a narrow weight
_WIDEST = 24.0  # in nats, to first order: the range of a narrow tile's weights
LARGEST_STEP = 20.0  # in log2 weight between neighbouring sizes, so that seven steps cannot leave a double's range
_LONGEST_REACH = 0.5  # keeps the polynomials' interval well away from the pole at t = 0
_REACH_SHRINKAGE = 0.96  # a step of the search for the longest accurate reach
_CHECKED_POINTS = 129  # at which a polynomial's error is measured


@functools.lru_cache(maxsize=4)
def narrow_series(exponent: float) -> tuple[np.ndarray, np.ndarray]:
    """For each degree, p(x) = (1 + x)^(-exponent / 16) on [-reach, 0], and the largest reach that is accurate.

    Each p interpolates at Chebyshev nodes. Returns the coefficients, [degree, power of x], and the reaches, [degree].
    """
    series = np.zeros((len(layout.DEGREES), layout.COEFFICIENTS))
    reaches = np.zeros(len(layout.DEGREES))
    reach = min(_LONGEST_REACH, _WIDEST / exponent)
    grid = np.linspace(-1, 0, _CHECKED_POINTS)

    def root(x: np.ndarray) -> np.ndarray:
        """p(x * reach) - 1."""
        return np.expm1(np.log1p(x * reach) * (-exponent / 2**layout.SQUARINGS))

    for index, degree in reversed(list(enumerate(layout.DEGREES))):
        nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)) / 2 - 0.5
        while True:
            scaled = np.linalg.solve(np.vander(nodes), root(nodes))
            if np.abs(np.polyval(scaled, grid) - root(grid)).max() * 2**layout.SQUARINGS < NARROW_ERROR:
                break
            reach *= _REACH_SHRINKAGE
        series[index, : degree + 1] = scaled[::-1] / reach ** np.arange(degree + 1)
        reaches[index] = reach
    series[:, 0] += 1
    return series, reaches


class Power:
    """Weighs some leaves of a group, which has `size` terms above it and their log2 prior odds `odds`."""

    def __init__(self, work: Memory, scratch: Memory) -> None:
        self.work = work
        self.scratch = scratch

    def started(self) -> "Power":
        """Begin a tile, by forgetting the last one's largest log weight."""
        self.work[layout.PEAK] = self.work[layout.PEAK].constant(-math.inf)
        return self

    def leaf(self, t: Vector) -> Vector:
        """What `weights` takes in place of t. `Narrow` shifts it, which need be done only once a group."""
        return t

    def _offsets(self, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        """The part of each leaf's log2 weight that does not depend on its fit."""
        bases = [self.work.at(size)[layout.BASE + extra] + odds for extra in range(layout.GROUP_TERMS + 1)]
        return Vector.join([bases[leaf.bit_count()] + self.work[layout.ODDS + leaf] for leaf in leaves])

    def log_weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        return scaled_log2(t, self.work.at(layout.CONSTANTS), self._offsets(leaves, size, odds))

    def weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        log_weights = self.log_weights(t, leaves, size, odds)
        peak = self.work[layout.PEAK]
        for log_weight in log_weights.split():
            peak = peak.at_least(log_weight)
        self.work[layout.PEAK] = peak
        return exp2(log_weights)

    def moments(self, t: Vector, weights: Vector) -> list[Record]:
        """A record for each leaf.

        s = g / (1 + g) is constant, so it is applied at the root, and the first moments are a row of the second.
        """
        noise = weights * self._variance(t)
        return [Record([w], [c], [], [w]) for w, c in zip(weights.split(), noise.split(), strict=True)]

    def _variance(self, t: Vector) -> Vector:
        return t * self.work[layout.NOISE_UNIT]


class Narrow(Power):
    """Weighs by a polynomial.

    It needs equal prior odds within the tile, so that a leaf's factor depends on its size.
    """

    def __init__(self, work: Memory, scratch: Memory, worst: Vector, size: ir.Value, odds: Vector) -> None:
        super().__init__(work, scratch)
        self.worst = worst
        self.tile_size = size
        self.inverse = worst.reciprocal()
        anchor = scaled_log2(worst, work.at(layout.CONSTANTS), work.at(size)[layout.FILLED] + odds)
        # A bound on the log2 weights. The fit adds at most 2 * _WIDEST, since -log2(1 - x) <= 2 x up to x = 1 / 2.
        work[layout.PEAK] = anchor + (layout.TILE_TERMS * LARGEST_STEP + 2 * _WIDEST)
        factor = exp2(anchor)
        for extra in range(layout.TILE_TERMS + 1):
            scratch[layout.FACTORS + extra] = factor * work.at(size)[layout.ALLOWED + extra]
            factor = factor * work.at(size)[layout.STEP + extra]

    def spanning(self, gain: Vector) -> "Narrow":
        """Choose the polynomial, given the fraction of t0 that the tile's best fit gains."""
        builder = self.work.builder
        index = INT64(0)
        for reach in self.work.at(layout.REACHES).read(len(layout.DEGREES) - 1):
            index = builder.add(index, builder.zext(builder.not_(gain.all_below(reach)), INT64))
        self.higher = index
        series = self.work.at(layout.SERIES).at(index, layout.COEFFICIENTS)

        def scale(degree: ir.Value, power: Vector) -> Vector:
            self.scratch.at(layout.SCALED_SERIES)[degree] = series[degree] * power
            return power * self.inverse

        gain.constant(1.0).iterated(builder.add(index, INT64(layout.DEGREES[0] + 1)), scale)
        return self

    def leaf(self, t: Vector) -> Vector:
        return t - self.worst

    def weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        # Horner's rule: a loop over the degrees above the lowest, and then straight-line code.
        lower = self.scratch.at(layout.SCALED_SERIES)
        top = lower.at(self.higher).at(layout.DEGREES[0])
        value = (t * top[0] + top[-1]).pinned()
        value = value.iterated(self.higher, lambda step, value: (value * t + top.at(step, -1)[-2]).pinned())
        value = polynomial(t, [*lower.read(layout.DEGREES[0] - 1), value])
        for _ in range(layout.SQUARINGS):
            value = (value * value).pinned()
        factors = self.scratch.at(layout.FACTORS).at(self.work.builder.sub(size, self.tile_size))
        return (value * Vector.join([factors[leaf.bit_count()] for leaf in leaves])).pinned()

    def _variance(self, t: Vector) -> Vector:
        unit = self.work[layout.NOISE_UNIT]
        return t * unit + self.worst * unit


class Pieces:
    """Each lane's piece of the prior's table, at v = max(1 / Q - 1 - kink, 0) + floor, as in `bayes_factors`.

    The top bits of v number the piece, and the others give the place x within it. `rows` is scratch.
    """

    def __init__(self, table: Memory, plane: ir.Value, rows: Memory, v: Vector, first_rows: Vector) -> None:
        self.table = table
        self.plane = plane
        self.rows = rows
        x = v.bitwise("and_", (1 << PIECE_SHIFT) - 1).bitwise("or_", ONE_BITS) - PIECE_CENTRE
        # Through memory, since the load ports extract lanes faster than the shuffle units do.
        rows.write(v.bitwise("lshr", PIECE_SHIFT).bitwise("add", first_rows).split())
        self.x = x.pinned().split()

    def read(self, quantity: int) -> Vector:
        """Evaluate quantity 0, 1 or 2: log B, E[d] or E[d^2], where d = 1 / (1 + g)."""
        plane = self.table.at(self.plane, quantity)
        return Vector.join(
            [polynomial(x, gather_rows(plane, self.rows.at(index).integers())) for index, x in enumerate(self.x)]
        )


class Table(Power):
    """Weighs under a prior whose Bayes factors are tabulated. `plane` is how many pieces each quantity has."""

    def __init__(self, work: Memory, scratch: Memory, table: Memory, plane: ir.Value) -> None:
        super().__init__(work, scratch)
        self.table = table
        self.plane = plane

    def log_weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        work = self.work
        sizes = self.work.at(size)
        kinks, first_rows = (
            Vector.join([sizes[part + leaf.bit_count()] for leaf in leaves]) for part in (layout.KINK, layout.ROW)
        )
        v = (work[layout.INVERSE_BEST_RATIO] / t - kinks).at_least(0.0) + work[layout.TABLE_FLOOR]
        self.pieces = Pieces(self.table, self.plane, self.scratch.at(layout.ROWS), v, first_rows)
        return self.pieces.read(0) * (1 / math.log(2)) + self._offsets(leaves, size, odds)

    def moments(self, t: Vector, weights: Vector) -> list[Record]:
        """A record for each leaf that was last weighed.

        The moments of d = 1 / (1 + g) go straight to the cube's sums. With s = 1 - d, the error variance is
        proportional to d + s Q, and a record holds the weight times 1, E[s (d + s Q)], -E[s] and E[s^2].
        """
        work = self.work
        rss_ratio = t * work[layout.BEST_RATIO]
        first = weights * self.pieces.read(1)
        second = weights * self.pieces.read(2)
        kept = weights - first
        kept_twice = kept - (first - second)
        for register, sums in (
            (layout.LOSS, first),
            (layout.SQUARED_LOSS, second),
            (layout.VARIANCE, first + kept * rss_ratio),
        ):
            work[register] = sum(sums.split(), work[register])
        noise = (first - second + kept_twice * rss_ratio) * work[layout.NOISE_UNIT]
        by_field = [values.split() for values in (weights, noise, -kept, kept_twice)]
        return [Record(*([value] for value in leaf)) for leaf in zip(*by_field, strict=True)]
