"""Predictions for new rows from a finished result, averaged over models or from one of them.

This module picks the models and encodes the rows as the fitted table was encoded. The likelihood's `Posterior` then
gives each row's mean, sd and interval. It gets the models as a `ModelAverage`, which offers them in three forms:
equally weighted draws, distinct models with weights, or the coefficients' mean and covariance over them.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mpibvs.data.design.new_rows import encode
from mpibvs.data.tables.options import reading_options
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.posterior import Averaged, ModelAverage, Tell
from mpibvs.likelihoods.study import Study
from mpibvs.notes import Note, NoteCode
from mpibvs.results.coefficients import mixture
from mpibvs.results.draws import USUAL_DRAWS, how_to_store, stored_models
from mpibvs.results.record import Record
from mpibvs.settings import checked_level

_COLUMNS = ["mean", "sd", "lower", "upper"]


@dataclass
class OneModel:
    """A `ModelAverage` that takes one model to be the true one."""

    study: Study
    draws: np.ndarray  # [1, term]
    is_one_model: bool = True

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        return self.draws, np.ones(1)

    def coefficients(self) -> Averaged:
        return self.study.posterior.averaged_over(self.draws)


class OverModels:
    """The `ModelAverage` of a result's whole posterior."""

    is_one_model = False

    def __init__(self, result: Record, tell: Tell) -> None:
        if result.kind == "best":
            raise InputError(
                "`best` gives no posterior to average over. Use --model hpm, or predict from `exact` or `sample`.",
                code=ErrorCode.ABSENT,
            )
        self.result = result
        self.tell = tell
        self.draws = stored_models(result, min(USUAL_DRAWS, len(result.fitted.draws)))

    def _tell_of_bias(self) -> None:
        if self.result.facts.get("exhausted") is False:
            self.tell(Note(NoteCode.BIASED, "These predictions are biased, as are all renormalised estimates."))

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        self._tell_of_bias()
        models, weights = mixture(self.result)
        if not len(models):
            cure = how_to_store(self.result, USUAL_DRAWS)
            raise InputError(f"This result stores too few models to average over. {cure}", code=ErrorCode.ABSENT)
        return models, weights

    def coefficients(self) -> Averaged:
        self._tell_of_bias()
        arrays = self.result.held_arrays
        if "coefficient_mean" in arrays:
            return Averaged(
                arrays["coefficient_mean"], arrays["coefficient_covariance"], self.result.facts["mean_variance"]
            )
        text = (
            f"The run left out the coefficients, so the mean and sd are estimates from {len(self.draws)} draws of "
            "models. Run it again with --coefficients to use every model."
        )
        self.tell(Note(NoteCode.PREDICTION, text))
        return self.result.study.posterior.averaged_over(self.draws)


def model_average(result: Record, model: Any, tell: Tell) -> tuple[Study, ModelAverage]:
    """For "average", "hpm", "mpm" or some terms; with the study that holds those models."""
    result, chosen = result.holding(model)
    if chosen is None:
        return result.study, OverModels(result, tell)
    study = result.study.fitting(chosen)
    return study, OneModel(study, chosen[None])


def predict(
    result: Record, new: Any, note: Tell, level: float, interval: str | None, model: Any, **reading: Any
) -> pd.DataFrame:
    """`note` takes each note about the rows or the predictions. `reading` are the keywords that settle a file."""
    level = checked_level(level)
    if interval not in (None, "response", "mean"):
        raise InputError(f"--interval is '{interval}'. Choose from response, mean.", code=ErrorCode.SETTING)
    interval = result.study.posterior.interval_kind(interval)
    if "top_included" not in result.held_arrays:
        raise InputError(
            f"A {result.kind} is not a posterior. Predict from a finished result, or from `merge` of all shards.",
            code=ErrorCode.ABSENT,
        )
    study, average = model_average(result, model, note)
    rows = encode(study.design, new, reading_options(reading))
    for doubt in rows.notes + result.stop_notes():
        note(doubt)
    return pd.DataFrame(study.posterior.predict(average, rows, level, interval, note).T, rows.index, _COLUMNS)
