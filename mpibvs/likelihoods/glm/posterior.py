"""The posterior of the coefficients of a generalised linear model, which given a model and g is taken as normal.

Fits work with columns of unit sd, so a coefficient only needs its `scales` to be in the data's units. The engines'
`Moments.first` has three parts, each by coefficient: its mean, its probability of being in the model, and its
probability of being in with no finite estimate.
"""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from mpibvs.data.design.design import Rows
from mpibvs.errors import ErrorCode, InputError, listed
from mpibvs.likelihoods.glm import prediction, separation
from mpibvs.likelihoods.glm.mixture import fits_and_losses, means_and_sds, mixture_of
from mpibvs.likelihoods.glm.rows import GlmRowSampler, deviance_residuals
from mpibvs.likelihoods.glm.surrogate import surrogate_of
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.posterior import (
    LOWEST_LEVEL,
    Averaged,
    Components,
    Fitted,
    GivenInclusion,
    ModelAverage,
    Posterior,
    Residuals,
    Tell,
    Unbounded,
    rounded_to_zero,
)
from mpibvs.likelihoods.study import INTERCEPT, Study
from mpibvs.model.moments import Moments, symmetric
from mpibvs.model.refit import refit
from mpibvs.notes import Note, NoteCode

if TYPE_CHECKING:
    from mpibvs.data.design.new_rows import NewRows
    from mpibvs.likelihoods.glm.likelihood import Glm

_UNBOUNDED = 1e-6  # a coefficient is left empty if this share of the models that have it give it no finite estimate
_LEAST_INCLUSION = 1e-150  # the square of a smaller probability underflows
_LEADING = 20  # top models that are searched for such coefficients, where none were averaged. Each costs a fit


class GlmPosterior(Posterior):
    def __init__(self, study: Study, glm: "Glm") -> None:
        super().__init__(study)
        self.glm = glm

    @property
    def problem(self) -> SurrogateProblem:
        return surrogate_of(self.study)

    @cached_property
    def scales(self) -> np.ndarray:
        return np.append(1.0, 1 / self.study.design.spreads[:-1])

    @cached_property
    def unbounded_alone(self) -> np.ndarray:
        return separation.unbounded_alone(self.problem)

    def averaged(self, moments: Moments, intercept_square: float | None = None) -> Averaged:
        mean, inclusion, unbounded = moments.first.reshape(3, -1)
        is_never_in = ~(inclusion > 0)
        is_empty = (unbounded > _UNBOUNDED * inclusion) | (self.unbounded_alone & is_never_in)
        scales = np.where(is_empty, np.nan, self.scales)

        covariance = moments.second - np.outer(mean, mean)
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
        return Averaged(mean * scales, covariance * np.outer(scales, scales), 0.0)

    def given_inclusion(
        self, moments: Moments, averaged: Averaged, inclusion: np.ndarray, is_intercept_exact: bool
    ) -> GivenInclusion:
        first, included, _ = moments.first.reshape(3, -1)
        included = np.where((included > _LEAST_INCLUSION) & np.isfinite(averaged.mean), included, np.nan)
        spread = np.sqrt(np.maximum(np.diag(moments.second) / included - (first / included) ** 2, 0))
        return GivenInclusion(averaged.mean / included, spread * self.scales, [])

    def moments_by_model(self, models: np.ndarray, weights: np.ndarray) -> tuple[Moments, np.ndarray]:
        firsts, lower = self.problem.fitting().moments(models, weights, apart=True)
        means = firsts[:, : len(lower)] / weights[:, None] * self.scales
        return Moments(np.array(0.0), firsts.sum(axis=0), symmetric(lower)), means

    @property
    def freedom(self) -> float:
        return math.inf

    def components(self, models: np.ndarray, weights: np.ndarray) -> Iterator[Components]:
        for fit, node_weights, losses in mixture_of(self.problem, models, weights):
            is_finite = ~fit.shape.unbounded
            in_data_units = np.diag(self.scales[fit.columns])[is_finite]
            means, sds = means_and_sds(fit.shape, self.problem.n_fixed, losses, in_data_units)
            places = np.broadcast_to(fit.columns[is_finite], means.shape)
            yield Components(places, means, sds, node_weights.repeat(means.shape[1]))

    def draw(self, models: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        distinct, which = np.unique(models, axis=0, return_inverse=True)
        which = which.ravel()
        fits, losses = fits_and_losses(self.problem, distinct, which, generator.uniform(LOWEST_LEVEL, 1, len(models)))

        drawn = np.zeros((len(models), len(self.scales)))
        for row, place, loss in zip(drawn, which, losses, strict=True):
            columns = fits[place].columns
            shape = fits[place].shape
            noise = generator.standard_normal(len(columns))
            noise[shape.lost] = 0
            noise[self.problem.n_fixed :] *= np.sqrt(1 - loss)
            row[columns] = np.where(shape.unbounded, np.nan, shape.estimate - loss * shape.pull + noise @ shape.root)
        return drawn * self.scales, np.full(len(models), self.glm.observed.dispersion**0.5)

    def slopes(self, models: np.ndarray) -> np.ndarray:
        n_fixed = self.problem.n_fixed
        fitting = self.problem.fitting()
        slopes = np.zeros((len(models), self.problem.n_columns))
        for row, model in zip(slopes, models, strict=True):
            fit = fitting.fit(model)
            row[fit.columns[n_fixed:] - n_fixed] = fit.shape.estimate[n_fixed:]
        return slopes

    def unexplained(self, models: np.ndarray) -> np.ndarray:
        return refit(self.problem, models).rss_ratio

    def r_squared(self, unexplained: np.ndarray) -> np.ndarray:
        return rounded_to_zero(1 - unexplained)

    @property
    def effect_unit(self) -> tuple[float, str]:
        ratio = self.glm.labels.ratio
        return 1.0, f"Log {ratio}" if ratio else "Change in the linear predictor"

    def unbounded(self, models: np.ndarray, coefficients: np.ndarray | None) -> Unbounded:
        alone = self.unbounded_alone
        if coefficients is None:
            is_unbounded = alone | separation.unbounded_in(self.problem, models[:_LEADING], self.problem.max_columns)
        else:
            is_unbounded = np.isnan(coefficients)

        # Those that are unbounded alone had their note before the work, and they take the intercept with them.
        names = np.array(self.study.coefficient_names, object)
        was_told = alone | ((names == INTERCEPT) & alone.any())
        further = names[is_unbounded & ~was_told].tolist()
        notes = []
        if further and alone.any():
            text = f"Larger models separate more rows, and give no finite estimate of {listed(further)} either."
            notes.append(Note(NoteCode.SEPARATION, text))
        elif further:
            notes.append(separation.unbounded_note(further))
        return Unbounded(names[is_unbounded].tolist(), notes)

    def interval_kind(self, asked: str | None) -> str:
        if asked == "response":
            raise InputError(
                f"The interval of this family is for the {self.glm.labels.mean}. Drop --interval.",
                code=ErrorCode.UNSUPPORTED,
            )
        return "mean"

    def predict(
        self, average: ModelAverage, rows: "NewRows", level: float | None, interval: str, tell: Tell
    ) -> np.ndarray:
        return prediction.predict(self, *average.weighted(), rows, level, tell)

    def is_averaged(self, fitted: Fitted) -> bool:
        return len(fitted.draws) > 0

    def residuals(self, fitted: Fitted, blocks: Iterable[Rows] | None) -> Residuals:
        return deviance_residuals(self, fitted)

    def row_sampler(self, reference: np.ndarray, blocks: Iterable[Rows]) -> GlmRowSampler:
        return GlmRowSampler(self, reference, blocks)
