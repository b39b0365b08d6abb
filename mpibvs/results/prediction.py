"""Predictions for new rows.

The mean and sd follow from the averaged moments of the coefficients, so they are exact where those are. An interval
is a pair of quantiles of a mixture of normals, one for each stored draw of a model, with g and sigma on an even
lattice of their posterior quantiles. That has far less noise than quantiles of simulated responses.

For a binomial or Poisson response all four come from such a mixture for the linear predictor, through the link.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from mpibvs.data.design.new_rows import encode
from mpibvs.data.tables.options import reading_options
from mpibvs.errors import InputError
from mpibvs.likelihoods.glm.prediction import fitted_predictions
from mpibvs.likelihoods.quantiles import mixture_quantile
from mpibvs.likelihoods.study import Study
from mpibvs.results.coefficients import mixture
from mpibvs.results.draws import USUAL_DRAWS, conditionals, how_to_store, stored_models
from mpibvs.results.estimators.estimates import moments_over
from mpibvs.results.record import Record
from mpibvs.settings import checked_level

_COMPONENTS, _ROWS_AT_ONCE = 4000, 128
_COLUMNS = ["mean", "sd", "lower", "upper"]
_BIASED = "These predictions are biased, as are all renormalised estimates."
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1


def _limits(study: Study, models: np.ndarray, centred: np.ndarray, own_noise: np.ndarray, level: float) -> np.ndarray:
    """Lower and upper limits about the response's mean, [2, row]."""
    units, n_always = study.units, len(study.design.always_columns)
    always = centred[:, :n_always]
    rows = (centred[:, n_always:] - always @ units.on_always[:, :-1]) / units.columns
    leverage = own_noise + ((always @ units.always_root) ** 2).sum(axis=1)
    lattice = (np.arange(len(models)) + 0.5) * np.array([[_SILVER], [_GOLDEN]]) % 1
    levels = (lattice.argsort(axis=1).argsort(axis=1) + 0.5) / len(models)
    groups = [(given, np.linalg.inv(given.fits.root)) for given in conditionals(study.problem, models, levels)]
    limits = np.zeros((2, len(rows)))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part, centres, spreads = slice(start, start + _ROWS_AT_ONCE), [], []
        for (fits, kept, variance), inverse in groups:
            values = np.ascontiguousarray(rows[part].T)[fits.columns]
            centres.append(kept[:, None] * np.einsum("mk,mkr->mr", fits.coefficients, values))
            spreads.append(
                np.sqrt(variance[:, None] * (leverage[part] + kept[:, None] * ((inverse.mT @ values) ** 2).sum(axis=1)))
            )
        mixture = np.vstack(centres), np.vstack(spreads), np.full(sum(map(len, centres)), 1 / sum(map(len, centres)))
        limits[:, part] = [mixture_quantile(*mixture, (1 + side * level) / 2) for side in (-1, 1)]
    return always @ units.on_always[:, -1] + limits * units.response


def _averaged_models(result: Record) -> np.ndarray:
    if result.kind == "best":
        raise InputError(
            "`best` gives no posterior to average over. Use --model hpm, or predict from `exact` or `sample`."
        )
    return stored_models(result, min(_COMPONENTS, int(np.prod(result.held_arrays["draw_included"].shape[:2]))))


def _averaged_moments(
    result: Record, models: np.ndarray, note: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray, float]:
    if result.facts.get("exhausted") is False:
        note(_BIASED)
    if "coefficient_mean" in result.held_arrays:
        return (
            result.held_arrays["coefficient_mean"],
            result.held_arrays["coefficient_covariance"],
            result.facts["mean_variance"],
        )
    message = f"The run left out the coefficients, so the mean and sd are estimates from {len(models)} draws of models."
    note(f"{message} Run it again with --coefficients to use every model.")
    return moments_over(result.study, models)


def _mixture_of(result: Record, note: Callable[[str], None]) -> tuple[np.ndarray, np.ndarray]:
    if result.facts.get("exhausted") is False:
        note(_BIASED)
    models, weights = mixture(result)
    if not len(models):
        raise InputError(f"This result stores too few models to average over. {how_to_store(result, USUAL_DRAWS)}")
    return models, weights


def predict(
    result: Record,
    new: Any,
    note: Callable[[str], None],
    level: float,
    interval: str | None,
    model: Any,
    **reading: Any,
) -> pd.DataFrame:
    level, observed = checked_level(level), result.study.design.observed
    if observed and interval == "response":
        raise InputError(f"The interval of this family is for the {observed.family.quantity}. Drop --interval.")
    interval = "response" if interval is None else interval
    if interval not in ("response", "mean"):
        raise InputError(f"--interval is '{interval}'. Choose from response, mean.")
    if "top_included" not in result.held_arrays:
        raise InputError(
            f"A {result.kind} is not a posterior. Predict from a finished result, or from `merge` of all shards."
        )
    result, chosen = result.holding(model)
    design = result.study.design
    study = result.study if chosen is None else result.study.fitting(chosen)
    models = _averaged_models(result) if chosen is None else chosen[None]
    rows = encode(design, new, reading_options(reading))
    for doubt in rows.notes + result.stop_notes():
        note(doubt)
    if observed:
        models, weights = _mixture_of(result, note) if chosen is None else (models, np.ones(1))
        return pd.DataFrame(fitted_predictions(study, models, weights, rows, level, note).T, rows.index, _COLUMNS)
    own_noise = np.full(len(rows.matrix), 1 / design.weight_sum)
    if interval == "response":
        if rows.weights is None and design.weights is not None:
            message = f"The new rows lack the weights '{design.weights}', so each is taken to have weight 1."
            note(message)
        own_noise += 1 if rows.weights is None else 1 / rows.weights
    mean, covariance, variance = (
        _averaged_moments(result, models, note) if chosen is None else moments_over(study, models)
    )
    centred = rows.matrix - design.means[:-1]
    table = np.full((4, len(centred)), np.nan)
    table[0] = centred @ mean[1:]
    table[1] = np.sqrt(variance * own_noise + np.maximum(((centred @ covariance[1:, 1:]) * centred).sum(axis=1), 0))
    if chosen is not None and study.prior.is_power:  # one Student t
        freedom = study.problem.freedom
        table[2:] = table[0] + np.outer([-1, 1], table[1]) * stdtrit(freedom, (1 + level) / 2) * np.sqrt(
            1 - 2 / freedom
        )
    else:
        whole, components = np.isfinite(table[1]), models if chosen is None else models.repeat(_COMPONENTS, axis=0)
        table[2:, whole] = _limits(study, components, centred[whole], own_noise[whole], level)
    table[[0, 2, 3]] += design.means[-1]
    return pd.DataFrame(table.T, rows.index, _COLUMNS)
