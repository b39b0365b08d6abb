"""A number as a factor of intervals, with the breaks and the labels of R's cut().

A formula gives either the breaks or only the number of intervals. In the second case the breaks are learnt from the
rows that are fitted, and kept, so that new rows are cut alike.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

FARTHEST = 1e300  # stands for infinity, which JSON lacks
_RANGE_TO_MARGIN = 1000  # R moves the outer breaks out by a thousandth of the range
_FEWEST_DIGITS = 3  # of a break in a label, as in R
_MOST_DIGITS = 17  # these tell any two doubles apart


@dataclass(frozen=True)
class Intervals:
    """Adjacent intervals. The fields' names are stored in recipes."""

    count: int
    right: bool  # whether an interval holds its right end, and not its left
    closed: bool  # whether the outermost end that this leaves open is held too
    breaks: tuple[float, ...] = ()  # empty until learnt, unless the formula gives them

    def learnt(self, values: np.ndarray) -> "Intervals":
        """With breaks at equal steps over the values' range, slightly widened, unless it has breaks already."""
        if self.breaks:
            return self
        low = float(values.min())
        high = float(values.max())
        if low < high:
            margin = (high - low) / _RANGE_TO_MARGIN
            breaks = np.linspace(low, high, self.count + 1)
        else:
            margin = (abs(low) or 1) / _RANGE_TO_MARGIN
            breaks = np.linspace(low - margin, high + margin, self.count + 1)
        return replace(self, breaks=(low - margin, *breaks[1:-1].tolist(), high + margin))

    def places(self, values: np.ndarray) -> np.ndarray:
        """Each value's interval, or NaN outside them all."""
        places = np.searchsorted(self.breaks, values, "left" if self.right else "right") - 1.0
        if self.closed and self.right:
            places[values == self.breaks[0]] = 0
        elif self.closed:
            places[values == self.breaks[-1]] = self.count - 1
        return np.where((places >= 0) & (places < self.count), places, np.nan)

    def labels(self) -> tuple[str, ...]:
        """Such as (0,18], with as few digits as keep the breaks apart."""
        for digits in range(_FEWEST_DIGITS, _MOST_DIGITS + 1):
            ends = [f"{end:.{digits}g}".replace(f"{FARTHEST:g}", "Inf") for end in self.breaks]
            if len(set(ends)) == len(ends):
                break
        return tuple(self._label(place, low, high) for place, (low, high) in enumerate(pairwise(ends)))

    def _label(self, place: int, low: str, high: str) -> str:
        holds_low = not self.right or (self.closed and place == 0)
        holds_high = self.right or (self.closed and place == self.count - 1)
        opening = "[" if holds_low else "("
        closing = "]" if holds_high else ")"
        return f"{opening}{low},{high}{closing}"
