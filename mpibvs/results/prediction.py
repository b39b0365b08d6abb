"""Predictions for new rows.

The mean and sd follow from the averaged moments of the coefficients, so they are exact where those are. An interval
is a pair of quantiles of a mixture of normals, one for each stored draw of a model, with g and sigma on an even
lattice of their posterior quantiles. That has far less noise than quantiles of simulated responses.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, stdtrit

from mpibvs.design.new_rows import encode
from mpibvs.errors import InputError
from mpibvs.model.moments import averaged_moments
from mpibvs.model.refit import refit
from mpibvs.results.draws import conditionals, stored_models
from mpibvs.results.estimates import in_data_units
from mpibvs.results.record import Record
from mpibvs.results.subject import Subject
from mpibvs.tables.options import reading_options

_COMPONENTS, _ROWS_AT_ONCE = 4000, 128
_GOLDEN, _SILVER = (5**0.5 - 1) / 2, 2**0.5 - 1


def _mixture_quantile(centres: np.ndarray, spreads: np.ndarray, probability: float) -> np.ndarray:
    """For each column, by Newton's method inside a shrinking bracket."""
    own = centres + ndtri(probability) * spreads
    low, high = own.min(axis=0), own.max(axis=0)
    point = np.clip(
        centres.mean(axis=0) + ndtri(probability) * np.sqrt(centres.var(axis=0) + (spreads**2).mean(axis=0)), low, high
    )
    unsettled = np.arange(len(point))
    for _ in range(100):
        here, scale = point[unsettled], spreads[:, unsettled]
        z = (here - centres[:, unsettled]) / scale
        excess, density = (
            ndtr(z).mean(axis=0) - probability,
            (np.exp(-z * z / 2) / scale).mean(axis=0) / np.sqrt(2 * np.pi),
        )
        low[unsettled], high[unsettled] = (
            np.where(excess < 0, here, low[unsettled]),
            np.where(excess < 0, high[unsettled], here),
        )
        step = here - excess / np.maximum(density, 1e-300)
        inside = (low[unsettled] <= step) & (step <= high[unsettled])
        point[unsettled] = np.where(inside, step, (low[unsettled] + high[unsettled]) / 2)
        unsettled = unsettled[~inside | (np.abs(excess) > 1e-4 * min(probability, 1 - probability))]
        if not len(unsettled):
            break
    return point


def _limits(
    subject: Subject, models: np.ndarray, centred: np.ndarray, own_noise: np.ndarray, level: float
) -> np.ndarray:
    """Lower and upper limits about the response's mean, [2, row]."""
    units, n_always = subject.units, len(subject.design.always_columns)
    always = centred[:, :n_always]
    rows = (centred[:, n_always:] - always @ units.on_always[:, :-1]) / units.columns
    leverage = own_noise + ((always @ units.always_root) ** 2).sum(axis=1)
    lattice = (np.arange(len(models)) + 0.5) * np.array([[_SILVER], [_GOLDEN]]) % 1
    levels = (lattice.argsort(axis=1).argsort(axis=1) + 0.5) / len(models)
    groups = [(given, np.linalg.inv(given.fits.root)) for given in conditionals(subject.problem, models, levels)]
    limits = np.zeros((2, len(rows)))
    for start in range(0, len(rows), _ROWS_AT_ONCE):
        part, centres, spreads = slice(start, start + _ROWS_AT_ONCE), [], []
        for (fits, kept, variance), inverse in groups:
            values = np.ascontiguousarray(rows[part].T)[fits.columns]
            centres.append(kept[:, None] * np.einsum("mk,mkr->mr", fits.coefficients, values))
            spreads.append(
                np.sqrt(variance[:, None] * (leverage[part] + kept[:, None] * ((inverse.mT @ values) ** 2).sum(axis=1)))
            )
        limits[:, part] = [
            _mixture_quantile(np.vstack(centres), np.vstack(spreads), (1 + side * level) / 2) for side in (-1, 1)
        ]
    return always @ units.on_always[:, -1] + limits * units.response


def _chosen_models(result: Record, model: str) -> np.ndarray:
    if "top_included" not in result.arrays:
        raise InputError(
            f"A {result.kind} is not a posterior. Predict from a finished result, or from `merge` of all shards."
        )
    if model == "average" and "draw_included" in result.arrays:
        return stored_models(result, min(_COMPONENTS, int(np.prod(result.arrays["draw_included"].shape[:2]))))
    if model == "average" and result.kind == "best":
        raise InputError(
            "`best` gives no posterior to average over. Use --model hpm, or predict from `exact` or `sample`."
        )
    chosen = result.array("mpm_included")[None] if model == "mpm" else result.array("top_included")[:1]
    if refit(result.subject.problem, chosen).log_bf[0] == -np.inf:
        raise InputError(
            "The median probability model has dependent columns, so it cannot predict. Use --model hpm or average."
        )
    return chosen


def _moments(
    result: Record, model: str, models: np.ndarray, note: Callable[[str], None]
) -> tuple[np.ndarray, np.ndarray, float]:
    if model == "average" and result.facts.get("exhausted") is False:
        note("These predictions are biased, as are all renormalised estimates.")
    if model == "average" and result.facts.get("tolerance_met") is False:
        note("These predictions average the models seen by a run that stopped before it met its tolerance.")
    if model == "average" and "coefficient_mean" in result.arrays:
        return result.arrays["coefficient_mean"], result.arrays["coefficient_covariance"], result.facts["mean_variance"]
    if model == "average":
        message = (
            f"The run left out the coefficients, so the mean and sd are estimates from {len(models)} draws of models."
        )
        note(f"{message} Run it again with --coefficients to use every model.")
    return in_data_units(
        result.subject, averaged_moments(result.subject.problem, models, np.full(len(models), 1 / len(models)))
    )


def predict(
    result: Record, new: Any, note: Callable[[str], None], level: float, interval: str, model: str, **reading: Any
) -> pd.DataFrame:
    if not (isinstance(level, float | np.floating) and 0 < level < 1):
        raise InputError(f"--level is {level}. Give a probability between 0 and 1, such as 0.95.")
    level = float(level)
    for name, value, choices in (
        ("interval", interval, ("response", "mean")),
        ("model", model, ("average", "hpm", "mpm")),
    ):
        if value not in choices:
            raise InputError(f"--{name} is '{value}'. Choose from {', '.join(choices)}.")
    subject, design, models = result.subject, result.subject.design, _chosen_models(result, model)
    rows = encode(design, new, reading_options(reading))
    for doubt in rows.notes:
        note(doubt)
    own_noise = np.full(len(rows.matrix), 1 / design.weight_sum)
    if interval == "response":
        if rows.weights is None and design.weights is not None:
            message = f"The new rows lack the weights '{design.weights}', so each is taken to have weight 1."
            note(message)
        own_noise += 1 if rows.weights is None else 1 / rows.weights
    mean, covariance, variance = _moments(result, model, models, note)
    centred = rows.matrix - design.means[:-1]
    table = np.full((4, len(centred)), np.nan)
    table[0] = centred @ mean[1:]
    table[1] = np.sqrt(variance * own_noise + np.maximum(((centred @ covariance[1:, 1:]) * centred).sum(axis=1), 0))
    if model != "average" and subject.prior.is_power:  # one Student t
        freedom = subject.problem.freedom
        table[2:] = table[0] + np.outer([-1, 1], table[1]) * stdtrit(freedom, (1 + level) / 2) * np.sqrt(
            1 - 2 / freedom
        )
    else:
        whole, components = np.isfinite(table[1]), models if model == "average" else models.repeat(_COMPONENTS, axis=0)
        table[2:, whole] = _limits(subject, components, centred[whole], own_noise[whole], level)
    table[[0, 2, 3]] += design.means[-1]
    return pd.DataFrame(table.T, rows.index, ["mean", "sd", "lower", "upper"])
