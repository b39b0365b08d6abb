"""Predictions of a normal response for new rows.

The mean and sd follow from the averaged moments of the coefficients, so they are exact where those are. An interval is
a pair of quantiles of a mixture of normals, one for each stored draw of a model, with g and sigma on an even lattice of
their posterior quantiles. That has far less noise than quantiles of simulated responses.
"""

from typing import TYPE_CHECKING

import numpy as np
import scipy

from mpibvs.likelihoods.normal.conditionals import conditionals
from mpibvs.likelihoods.posterior import GOLDEN, ModelAverage, Tell
from mpibvs.likelihoods.quantiles import mixture_quantile
from mpibvs.likelihoods.study import Study
from mpibvs.notes import Note, NoteCode

if TYPE_CHECKING:
    from mpibvs.data.design.new_rows import NewRows

_COMPONENTS = 4000  # for one model whose g is random: as many as an average over stored draws has
_ROWS_AT_ONCE = 128  # which bounds the memory of components times columns times rows
_SILVER = 2**0.5 - 1  # with the golden ratio, its multiples fill the unit square evenly


def _lattice(n_points: int) -> np.ndarray:
    """[2, point] levels for g and sigma. Each row is an even grid on (0, 1), and the two are nearly independent."""
    points = (np.arange(n_points) + 0.5) * np.array([[_SILVER], [GOLDEN]]) % 1
    ranks = points.argsort(axis=1).argsort(axis=1)
    return (ranks + 0.5) / n_points


def _limits(study: Study, models: np.ndarray, centred: np.ndarray, own_noise: np.ndarray, level: float) -> np.ndarray:
    """[2, row] the lower and upper limits, about the response's mean."""
    units = study.units
    n_always = len(study.design.always_columns)
    always = centred[:, :n_always]
    candidates = (centred[:, n_always:] - always @ units.on_always[:, :-1]) / units.columns
    fixed_leverage = own_noise + ((always @ units.always_root) ** 2).sum(axis=1)

    groups = list(conditionals(study.problem, models, _lattice(len(models))))
    inverse_roots = [np.linalg.inv(group.fits.root) for group in groups]
    n_components = sum(len(group.fits.rows) for group in groups)
    weights = np.full(n_components, 1 / n_components)

    limits = np.zeros((2, len(centred)))
    for start in range(0, len(centred), _ROWS_AT_ONCE):
        part = slice(start, start + _ROWS_AT_ONCE)
        centres = []
        spreads = []
        for (fits, shrinkage, variance), inverse_root in zip(groups, inverse_roots, strict=True):
            values = np.ascontiguousarray(candidates[part].T)[fits.columns]  # [model, column, row]
            leverage = ((inverse_root.mT @ values) ** 2).sum(axis=1)
            centres.append(shrinkage[:, None] * np.einsum("mk,mkr->mr", fits.coefficients, values))
            spreads.append(np.sqrt(variance[:, None] * (fixed_leverage[part] + shrinkage[:, None] * leverage)))
        mixture = np.vstack(centres), np.vstack(spreads), weights
        limits[0, part] = mixture_quantile(*mixture, (1 - level) / 2)
        limits[1, part] = mixture_quantile(*mixture, (1 + level) / 2)
    return always @ units.on_always[:, -1] + limits * units.response


def _own_noise(study: Study, rows: "NewRows", interval: str, tell: Tell) -> np.ndarray:
    """In units of sigma^2: the variance of the response's mean, and for a new response that of its own error."""
    design = study.design
    noise = np.full(len(rows.matrix), 1 / design.weight_sum)
    if interval != "response":
        return noise
    if rows.weights is not None:
        return noise + 1 / rows.weights
    if design.weights is not None:
        text = f"The new rows lack the weights '{design.weights}', so each is taken to have weight 1."
        tell(Note(NoteCode.PREDICTION, text))
    return noise + 1


def predict(
    study: Study, average: ModelAverage, rows: "NewRows", level: float | None, interval: str, tell: Tell
) -> np.ndarray:
    """[4, row]: the mean, the sd, and the lower and upper limits. A row with a missing value has NaN."""
    design = study.design
    own_noise = _own_noise(study, rows, interval, tell)
    coefficients = average.coefficients()
    centred = rows.matrix - design.means[:-1]
    from_slopes = np.maximum(((centred @ coefficients.covariance[1:, 1:]) * centred).sum(axis=1), 0)
    mean = centred @ coefficients.mean[1:]
    sd = np.sqrt(coefficients.error_variance * own_noise + from_slopes)

    limits = np.full((2, len(centred)), np.nan)
    if level is not None and average.is_one_model and study.prior.is_power:  # with g fixed it is one Student t
        freedom = study.problem.freedom
        quantile = scipy.special.stdtrit(freedom, (1 + level) / 2)
        limits = mean + np.outer([-1, 1], sd) * quantile * np.sqrt(1 - 2 / freedom)
    elif level is not None:
        models = average.draws.repeat(_COMPONENTS, axis=0) if average.is_one_model else average.draws
        complete = np.isfinite(sd)
        limits[:, complete] = _limits(study, models, centred[complete], own_noise[complete], level)
    return np.vstack([mean + design.means[-1], sd, limits + design.means[-1]])
