"""A number as a factor of intervals, with the breaks and the labels of R's cut()."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

FARTHEST = 1e300  # stands for infinity, which JSON lacks


@dataclass(frozen=True)
class Intervals:
    count: int
    right: bool  # whether an interval holds its right end, and not its left
    closed: bool  # whether the outermost end that this leaves open is held too
    breaks: tuple[float, ...] = ()  # empty until learnt, unless the formula gives them

    def learnt(self, values: np.ndarray) -> "Intervals":
        """Equal lengths over the values' range, which is widened by a thousandth."""
        low, high = float(values.min()), float(values.max())
        breaks, margin = np.linspace(low, high, self.count + 1), (high - low or abs(low) or 1) / 1000
        if low == high:
            breaks = np.linspace(low - margin, high + margin, self.count + 1)
        return replace(self, breaks=self.breaks or (low - margin, *breaks[1:-1].tolist(), high + margin))

    def places(self, values: np.ndarray) -> np.ndarray:
        """Each value's interval, or NaN outside them all."""
        places = np.searchsorted(self.breaks, values, "left" if self.right else "right") - 1.0
        if self.closed:
            places[values == self.breaks[0 if self.right else -1]] = 0 if self.right else self.count - 1
        return np.where((places >= 0) & (places < self.count), places, np.nan)

    def labels(self) -> tuple[str, ...]:
        for digits in range(3, 18):
            ends = [f"{end:.{digits}g}".replace("1e+300", "Inf") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        return tuple(
            ("(" if self.right and not (self.closed and place == 0) else "[")
            + f"{low},{high}"
            + ("]" if self.right or (self.closed and place == self.count - 1) else ")")
            for place, (low, high) in enumerate(pairwise(ends))
        )
