"""Regression splines, with the bases and the knots of R's bs() and ns().

The basis is that of the B-splines on the knots, without the first, whose place the intercept takes. A natural spline
keeps the combinations of them whose second derivative is zero at both boundary knots, and goes on straight beyond
those. Knots that the formula does not give are learnt from the rows that are fitted, and kept for new rows.
"""

from dataclasses import dataclass, replace

import numpy as np

from mpibvs.data.formulas.quantiles import repeated_quantiles
from mpibvs.errors import ErrorCode, InputError


@dataclass(frozen=True)
class Spline:
    """The basis of one spline. The fields' names are stored in recipes."""

    natural: bool  # cubic, and straight beyond the boundary
    degree: int
    n_knots: int  # inside the boundary
    knots: tuple[float, ...] = ()  # empty until learnt, as is the next, unless the formula gives them
    boundary: tuple[float, ...] = ()

    @property
    def width(self) -> int:
        """The number of its columns, which R calls df."""
        return self.n_knots + (1 if self.natural else self.degree)

    @property
    def is_sound(self) -> bool:
        """Whether all its knots are known, finite and in strictly rising order."""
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
                f"{', '.join(f'{knot:g}' for knot in knots) or 'none'}. Lower df, or give other knots.",
                code=ErrorCode.FORMULA,
            )
        return spline

    def columns(self, values: np.ndarray) -> np.ndarray:
        """The basis at these values, as [column, row]."""
        from scipy.interpolate import BSpline

        low, high = self.boundary
        order = self.degree + 1
        all_knots = [low] * order + list(self.knots) + [high] * order
        all_but_first = np.eye(self.n_knots + order)[:, 1:]
        curves = BSpline(all_knots, all_but_first, self.degree)
        if not self.natural:
            return curves(values).T
        nearest = values.clip(low, high)
        straightened = curves(nearest) + curves(nearest, nu=1) * (values - nearest)[:, None]
        curvature_at_ends = curves([low, high], nu=2)
        # After the first two, the columns of Q span the combinations with no curvature there.
        null_space = np.linalg.qr(curvature_at_ends.T, mode="complete")[0][:, 2:]
        return (straightened @ null_space).T
