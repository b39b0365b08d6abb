"""From a `Design` to the `Problem` that the engines work on, and the `Units` that lead back to the data's own.

Every model has the *fixed* columns: the intercept and those of --always. By the Frisch-Waugh-Lovell theorem they can
be projected out of the candidates and the response once, which changes no model's residuals or candidate coefficients.
What is left of each is then scaled to unit length, so a model's residual sum of squares is its *RSS ratio*, that over
the null model's.

All this works on `Design.root`, a triangular R with R'R the centred cross-products, so no row is read. Its columns are
those of --always, the candidates' and then the response. `collinearity.py` has the checks that follow.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.design import Design
from mpibvs.errors import ErrorCode, InputError
from mpibvs.model.collinearity import NEARLY_COLLINEAR, collinear_always, least_squares
from mpibvs.model.problem import COLLINEAR_RESIDUAL, LEAST_FREEDOM, Problem
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior

_LANES = 8  # the vectors are padded with zeros to a multiple of this, which the kernels take at a time
_NOTHING_LEFT = 1e-12  # of the response's length. A smaller residual is a few thousand roundings of a double
_PERFECT_FIT = 1e-28  # an RSS ratio that is rounding alone, after which forward selection has nothing to go by
_LONGEST_PATH = 100  # columns that forward selection takes at most. A round guess, to bound its time
_CERTAIN_T = 100.0  # a coefficient this many standard errors from zero anchors the sums of moments. A round guess


class Units(NamedTuple):
    """What the reduction takes away."""

    response: float  # the square root of the null model's residual sum of squares
    columns: np.ndarray  # [candidate column] its length once the fixed columns are projected out
    on_always: np.ndarray  # [always column, candidate column or response] regression coefficients
    always_root: np.ndarray  # times its transpose, (X0'X0)^-1 of the centred --always columns


def _require_rows(design: Design, least_freedom: int) -> None:
    n_always = len(design.always_columns)
    needed = 1 + n_always + least_freedom
    if design.n_obs < needed:
        raise InputError(
            f"{design.n_obs} rows are too few for the intercept and {n_always} columns in every model. "
            f"At least {needed} are needed; add rows or shorten --always.",
            code=ErrorCode.TOO_FEW,
        )


def _lengths(root: np.ndarray) -> np.ndarray:
    """The length of each column, or 1 for one of zeros. Each is scaled first, so that no square overflows."""
    peaks = np.abs(root).max(axis=0)
    peaks[peaks == 0] = 1
    return peaks * np.maximum(np.linalg.norm(root / peaks, axis=0), 1)


def _project(design: Design) -> tuple[np.ndarray, Units]:
    """Unit vectors, one a row, of the candidates and the response. One that the fixed columns explain is zero."""
    n_always = len(design.always_columns)
    lengths = _lengths(design.root)
    root = np.linalg.qr(design.root / lengths, mode="r")

    of_always = root[:n_always, :n_always]
    collinear = np.flatnonzero(np.diag(of_always) ** 2 <= COLLINEAR_RESIDUAL)
    if collinear.size:
        raise collinear_always(design, of_always, int(collinear[0]))

    residuals = root[n_always:, n_always:].T
    norms = np.linalg.norm(residuals, axis=1)
    if norms[-1] < _NOTHING_LEFT:
        raise InputError(
            f"The --always terms fit '{design.response}' exactly, so nothing is left to explain. Drop one.",
            code=ErrorCode.EXACT_FIT,
        )
    is_explained = np.append(norms[:-1] ** 2 <= COLLINEAR_RESIDUAL, False)
    norms[is_explained] = 1
    width = residuals.shape[1]
    vectors = np.zeros((len(residuals), math.ceil(width / _LANES) * _LANES))
    vectors[~is_explained, :width] = (residuals / norms[:, None])[~is_explained]

    inverse = np.linalg.inv(of_always) / lengths[:n_always, None]
    scales = norms * lengths[n_always:]
    on_always = inverse @ root[:n_always, n_always:] * lengths[n_always:]
    return vectors, Units(float(scales[-1]), scales[:-1], on_always, inverse)


def _forward_path(vectors: np.ndarray, n_obs: int, most: int, among: int) -> list[int]:
    """Forward selection of up to `most` columns, while it improves a BIC that allows for a choice `among` so many.

    A column must lower N log(RSS) by log(N among).
    """
    residuals = vectors.copy()
    candidates = residuals[:-1]
    response = residuals[-1]
    rss_ratio = 1.0
    chosen: list[int] = []
    while len(chosen) < most and rss_ratio > _PERFECT_FIT:
        squares = np.einsum("ij,ij->i", candidates, candidates)
        gains = np.where(squares > NEARLY_COLLINEAR, (candidates @ response) ** 2, 0) / (squares + 1e-300)
        best = int(gains.argmax())
        least_gain = rss_ratio * -math.expm1(-math.log(n_obs * among) / n_obs)
        if gains[best] < least_gain:
            break
        chosen.append(best)
        residuals -= np.outer(residuals @ residuals[best] / squares[best], residuals[best])
        rss_ratio = float(response @ response)
    return chosen


def _anchor(vectors: np.ndarray, path: list[int], freedom: int) -> np.ndarray:
    """For each column, the value about which its coefficient's moments are summed.

    It is zero, unless the coefficient is so large beside its standard error that its variance would be lost in its mean
    square.
    """
    anchor = np.zeros(len(vectors) - 1)
    if path:
        coefficients, variances, rss_ratio = least_squares(vectors, path)
        is_certain = coefficients**2 * freedom > _CERTAIN_T**2 * variances * rss_ratio
        anchor[path] = np.where(is_certain, coefficients, 0)
    return anchor


def reduce(
    design: Design, prior: CoefficientPrior, models: ModelPrior, least_freedom: int = LEAST_FREEDOM
) -> tuple[Problem, Units]:
    """Project out the fixed columns. The null model must keep `least_freedom` residual degrees of freedom."""
    _require_rows(design, least_freedom)
    vectors, units = _project(design)
    n_always = len(design.always_columns)
    n_fixed = 1 + n_always
    freedom = design.n_obs - n_fixed

    n_choices = max(len(vectors) - 1, design.n_candidates)  # a wide table has more candidates than this design holds
    path = _forward_path(vectors, design.n_obs, min(freedom // 2, _LONGEST_PATH), n_choices)
    anchor = _anchor(vectors, path, freedom)

    first = np.cumsum([0, *(len(term.columns) for term in design.terms)])
    centre = (design.means[n_always:-1] - design.means[:n_always] @ units.on_always[:, :-1]) / units.columns
    return Problem(vectors, first, design.n_obs, n_fixed, prior, models, anchor, centre, tuple(path)), units
