"""Emits the three ways from a leaf's SSE t to its posterior weight. The cost of none depends on N.

Power:  2^(base[size] - exponent * log2 t), with a vector logarithm and exponential.
Table:  2^(base[size] + log B), where each lane reads its own polynomial piece of the prior's table.
Narrow: a power whose tile spans a small range of t, as most do since the weakest terms come last. Relative to the
        tile's worst fit t0, the weight is p(t / t0 - 1)^16, where the polynomial p has the lowest degree that is
        accurate over the tile's range. That is a third of the work.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
from llvmlite import ir

from mpibvs.compiled.emit import INT64, Memory, Vector, polynomial
from mpibvs.compiled.vector_math import ONE_BITS, exp2, gather_rows, scaled_log2
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.kernels.elimination import Record
from mpibvs.priors.bayes_factors import PIECE_CENTRE, PIECE_SHIFT

NARROW_ERROR = 1e-12  # the largest relative error of a narrow weight
_WIDEST = 24.0  # in nats, to first order: the range of a narrow tile's weights
LARGEST_STEP = 20.0  # in log2 weight between neighbouring sizes, so that seven steps cannot leave a double's range


@functools.lru_cache(maxsize=4)
def narrow_series(exponent: float) -> tuple[np.ndarray, np.ndarray]:
    """For each degree, p(x) = (1 + x)^(-exponent / 16) on [-reach, 0], and the largest reach that is accurate."""
    series, reaches = np.zeros((len(L.DEGREES), L.COEFFICIENTS)), np.zeros(len(L.DEGREES))
    reach, grid = min(0.5, _WIDEST / exponent), np.linspace(-1, 0, 129)

    def root(x: np.ndarray) -> np.ndarray:
        return np.expm1(np.log1p(x * reach) * (-exponent / 2**L.SQUARINGS))

    for index, degree in reversed(list(enumerate(L.DEGREES))):
        nodes = np.cos(np.pi * (np.arange(degree + 1) + 0.5) / (degree + 1)) / 2 - 0.5
        while True:
            scaled = np.linalg.solve(np.vander(nodes), root(nodes))
            if np.abs(np.polyval(scaled, grid) - root(grid)).max() * 2**L.SQUARINGS < NARROW_ERROR:
                break
            reach *= 0.96
        series[index, : degree + 1], reaches[index] = scaled[::-1] / reach ** np.arange(degree + 1), reach
    series[:, 0] += 1
    return series, reaches


class Power:
    """Weighs some leaves of a group, which has `size` terms above it and their log2 prior odds `odds`."""

    def __init__(self, work: Memory, scratch: Memory) -> None:
        self.work, self.scratch = work, scratch

    def started(self) -> "Power":
        self.work[L.PEAK] = self.work[L.PEAK].constant(-math.inf)
        return self

    def leaf(self, t: Vector) -> Vector:
        """What `weights` takes in place of t. The change is a shift, so it is made once a group."""
        return t

    def _offsets(self, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        bases = [self.work.at(size)[L.BASE + extra] + odds for extra in range(L.GROUP_TERMS + 1)]
        return Vector.join([bases[leaf.bit_count()] + self.work[L.ODDS + leaf] for leaf in leaves])

    def log_weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        return scaled_log2(t, self.work.at(L.CONSTANTS), self._offsets(leaves, size, odds))

    def weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        log_weights = self.log_weights(t, leaves, size, odds)
        peak = self.work[L.PEAK]
        for log_weight in log_weights.split():
            peak = peak.at_least(log_weight)
        self.work[L.PEAK] = peak
        return exp2(log_weights)

    def moments(self, t: Vector, weights: Vector) -> list[Record]:
        """s is constant, so it is applied at the root, and the first moments are a row of the second."""
        noise = weights * self._variance(t)
        return [Record([w], [c], [], [w]) for w, c in zip(weights.split(), noise.split(), strict=True)]

    def _variance(self, t: Vector) -> Vector:
        return t * self.work[L.NOISE_UNIT]


class Narrow(Power):
    """It needs equal prior odds within the tile."""

    def __init__(self, work: Memory, scratch: Memory, worst: Vector, size: ir.Value, odds: Vector) -> None:
        super().__init__(work, scratch)
        self.worst, self.tile_size, self.inverse = worst, size, worst.reciprocal()
        anchor = scaled_log2(worst, work.at(L.CONSTANTS), work.at(size)[L.FILLED] + odds)
        work[L.PEAK] = anchor + (L.TILE_TERMS * LARGEST_STEP + 2 * _WIDEST)
        factor = exp2(anchor)
        for extra in range(L.TILE_TERMS + 1):
            scratch[L.FACTORS + extra] = factor * work.at(size)[L.ALLOWED + extra]
            factor = factor * work.at(size)[L.STEP + extra]

    def spanning(self, gain: Vector) -> "Narrow":
        """Choose the polynomial, given the share of t0 that the tile's best fit gains."""
        builder, index = self.work.builder, INT64(0)
        for reach in self.work.at(L.REACHES).read(len(L.DEGREES) - 1):
            index = builder.add(index, builder.zext(builder.not_(gain.all_below(reach)), INT64))
        self.higher, series = index, self.work.at(L.SERIES).at(index, L.COEFFICIENTS)

        def scale(degree: ir.Value, power: Vector) -> Vector:
            self.scratch.at(L.SCALED_SERIES)[degree] = series[degree] * power
            return power * self.inverse

        gain.constant(1.0).iterated(builder.add(index, INT64(L.DEGREES[0] + 1)), scale)
        return self

    def leaf(self, t: Vector) -> Vector:
        return t - self.worst

    def weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        lower = self.scratch.at(L.SCALED_SERIES)
        top = lower.at(self.higher).at(L.DEGREES[0])
        value = (t * top[0] + top[-1]).pinned()
        value = value.iterated(self.higher, lambda step, value: (value * t + top.at(step, -1)[-2]).pinned())
        value = polynomial(t, [*lower.read(L.DEGREES[0] - 1), value])
        for _ in range(L.SQUARINGS):
            value = (value * value).pinned()
        factors = self.scratch.at(L.FACTORS).at(self.work.builder.sub(size, self.tile_size))
        return (value * Vector.join([factors[leaf.bit_count()] for leaf in leaves])).pinned()

    def _variance(self, t: Vector) -> Vector:
        unit = self.work[L.NOISE_UNIT]
        return t * unit + self.worst * unit


class Pieces:
    """Each lane's piece of the prior's table, at the variable v of `bayes_factors`. `rows` is scratch."""

    def __init__(self, table: Memory, plane: ir.Value, rows: Memory, v: Vector, first_rows: Vector) -> None:
        self.table, self.plane, self.rows = table, plane, rows
        x = v.bitwise("and_", (1 << PIECE_SHIFT) - 1).bitwise("or_", ONE_BITS) - PIECE_CENTRE
        # Through memory, since the load ports extract lanes faster than the shuffle units do.
        rows.write(v.bitwise("lshr", PIECE_SHIFT).bitwise("add", first_rows).split())
        self.x = x.pinned().split()

    def read(self, quantity: int) -> Vector:
        plane = self.table.at(self.plane, quantity)
        return Vector.join(
            [polynomial(x, gather_rows(plane, self.rows.at(index).integers())) for index, x in enumerate(self.x)]
        )


class Table(Power):
    def __init__(self, work: Memory, scratch: Memory, table: Memory, plane: ir.Value) -> None:
        super().__init__(work, scratch)
        self.table, self.plane = table, plane

    def log_weights(self, t: Vector, leaves: Sequence[int], size: ir.Value, odds: Vector) -> Vector:
        work, sizes = self.work, self.work.at(size)
        kinks, first_rows = (
            Vector.join([sizes[part + leaf.bit_count()] for leaf in leaves]) for part in (L.KINK, L.ROW)
        )
        v = (work[L.INVERSE_SHARE] / t - kinks).at_least(0.0) + work[L.TABLE_FLOOR]
        self.pieces = Pieces(self.table, self.plane, self.scratch.at(L.ROWS), v, first_rows)
        return self.pieces.read(0) * (1 / math.log(2)) + self._offsets(leaves, size, odds)

    def moments(self, t: Vector, weights: Vector) -> list[Record]:
        work = self.work
        share, first, second = t * work[L.BEST_SHARE], weights * self.pieces.read(1), weights * self.pieces.read(2)
        kept = weights - first
        kept_twice = kept - (first - second)
        for slot, sums in ((L.LOSS, first), (L.SQUARED_LOSS, second), (L.VARIANCE, first + kept * share)):
            work[slot] = sum(sums.split(), work[slot])
        parts = (weights, (first - second + kept_twice * share) * work[L.NOISE_UNIT], -kept, kept_twice)
        return [Record([w], [c], [h], [g]) for w, c, h, g in zip(*(part.split() for part in parts), strict=True)]
