"""Regression splines, with the bases and the knots of R's bs() and ns()."""

from dataclasses import dataclass, replace

import numpy as np

from mpibvs.data.formulas.quantiles import repeated_quantiles
from mpibvs.errors import InputError


@dataclass(frozen=True)
class Spline:
    natural: bool  # cubic, and straight beyond the boundary
    degree: int
    n_knots: int  # inside the boundary
    knots: tuple[float, ...] = ()  # empty until learnt, as is the next, unless the formula gives them
    boundary: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        return self.n_knots + (1 if self.natural else self.degree)

    @property
    def is_sound(self) -> bool:
        ordered = (*self.boundary[:1], *self.knots, *self.boundary[1:])
        complete = len(self.boundary) == 2 and len(self.knots) == self.n_knots
        return complete and bool(np.isfinite(ordered).all() and (np.diff(ordered) > 0).all())

    def learnt(self, values: np.ndarray, name: str, frequencies: np.ndarray | None = None) -> "Spline":
        """The boundary is the values' range, and the knots are their quantiles within it."""
        low, high = self.boundary or (float(values.min()), float(values.max()))
        inside = (low <= values) & (values <= high)
        levels = np.arange(1, self.n_knots + 1) / (self.n_knots + 1)
        knots = self.knots
        if not knots and inside.any():
            repeats = None if frequencies is None else frequencies[inside]
            knots = tuple(repeated_quantiles(values[inside], repeats, levels).tolist())
        spline = replace(self, knots=knots, boundary=(low, high))
        if not spline.is_sound:
            raise InputError(
                f"The knots of '{name}' must be distinct and lie between {low:g} and {high:g}, but are "
                f"{', '.join(f'{knot:g}' for knot in knots) or 'none'}. Lower df, or give other knots."
            )
        return spline

    def columns(self, values: np.ndarray) -> np.ndarray:
        """One in each row of the result."""
        from scipy.interpolate import BSpline

        (low, high), order = self.boundary, self.degree + 1
        curves = BSpline(
            [*[low] * order, *self.knots, *[high] * order], np.eye(self.n_knots + order)[:, 1:], self.degree
        )
        if not self.natural:
            return curves(values).T
        nearest = values.clip(low, high)
        straightened = curves(nearest) + curves(nearest, 1) * (values - nearest)[:, None]
        return (straightened @ np.linalg.qr(curves([low, high], 2).T, mode="complete")[0][:, 2:]).T
