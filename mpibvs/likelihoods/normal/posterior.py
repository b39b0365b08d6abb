"""The posterior of the coefficients of a linear regression under a g-prior.

Given a model and g, the slopes are Student t about their least squares estimates b, shrunk by s = g / (1 + g). The
engines work in a `Problem` with no units, and `units.py` carries their sums back to those of the data.

Moments are summed about the problem's *anchor*, which is b for a term that is certain and zero otherwise. A tiny
variance then survives beside a large mean.
"""

import math
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from mpibvs.data.design.design import Rows
from mpibvs.likelihoods.normal import prediction
from mpibvs.likelihoods.normal.conditionals import conditionals
from mpibvs.likelihoods.normal.rows import NormalRowSampler, residual_blocks
from mpibvs.likelihoods.normal.units import noise_root, to_data_units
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
    lattice_of_g,
    rounded_to_zero,
)
from mpibvs.model.moments import Moments, averaged_moments
from mpibvs.model.refit import batches, rss_ratios
from mpibvs.notes import Note, NoteCode
from mpibvs.priors.bayes_factors import evaluate

if TYPE_CHECKING:
    from mpibvs.data.design.new_rows import NewRows

_LEAST_SHRINKAGE = 1e-30  # eb-local's g may be zero, and a component must keep some spread
_SUM_ROUNDING = 1e-15  # the relative error of a sum in double precision
_NOTICEABLE = 1e-6  # a relative error of an sd that shows in the digits that we print

# With less inclusion than these, a conditional moment is rounding over rounding. One that is summed about an anchor is
# a difference, and loses its digits far sooner than one whose square merely underflows.
_LEAST_INCLUSION = 1e-150
_LEAST_ANCHORED_INCLUSION = 1e-6
_LEAST_EXCLUSION = 1e-13  # a smaller 1 - inclusion is the rounding of 1


class NormalPosterior(Posterior):
    def averaged(self, moments: Moments, intercept_square: float | None = None) -> Averaged:
        study = self.study
        offset, matrix = to_data_units(study)
        error_variance = float(moments.variance) * study.units.response**2

        covariance = matrix @ moments.covariance @ matrix.T
        if intercept_square is not None:
            intercept_shift = study.problem.centre @ moments.first
            covariance[0, 0] = (intercept_square - intercept_shift**2) * study.units.response**2
        noise = noise_root(study)
        covariance[: len(noise), : len(noise)] += error_variance * noise @ noise.T
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
        return Averaged(offset + matrix @ (study.problem.anchor + moments.first), covariance, error_variance)

    def given_inclusion(
        self, moments: Moments, averaged: Averaged, inclusion: np.ndarray, is_intercept_exact: bool
    ) -> GivenInclusion:
        problem, units = self.study.problem, self.study.units
        inclusion = inclusion[problem.owner]
        least = np.where(problem.anchor, _LEAST_ANCHORED_INCLUSION, _LEAST_INCLUSION)
        inclusion = np.where(inclusion > least, inclusion, np.nan)

        # About the anchor, an absent column counts as minus its anchor. That part is taken out before dividing.
        exclusion = np.where(1 - inclusion > _LEAST_EXCLUSION, 1 - inclusion, 0)
        shift = (moments.first + exclusion * problem.anchor) / inclusion
        square = (np.diag(moments.second) - exclusion * problem.anchor**2) / inclusion
        spread = np.sqrt(np.maximum(square - shift**2, 0))

        scale = units.response / units.columns
        return GivenInclusion(
            np.append(averaged.mean[: problem.n_fixed], (problem.anchor + shift) * scale),
            np.append(np.sqrt(np.diag(averaged.covariance)[: problem.n_fixed]), spread * scale),
            _cancellation_notes(moments, is_intercept_exact),
        )

    def moments_by_model(self, models: np.ndarray, weights: np.ndarray) -> tuple[Moments, np.ndarray]:
        problem = self.study.problem
        bayes = problem.bayes()
        slopes = np.zeros((len(models), problem.n_columns))
        for fits in batches(problem, models):
            loss = evaluate(bayes, np.full(len(fits.rows), fits.columns.shape[1]), fits.rss_ratio)[1]  # 1 / (1 + g)
            slopes[fits.rows[:, None], fits.columns] = (1 - loss)[:, None] * fits.coefficients

        matrix = to_data_units(self.study).matrix
        means = np.hstack([slopes @ matrix[: problem.n_fixed].T, slopes * np.diag(matrix[problem.n_fixed :])])
        return averaged_moments(problem, models, weights), means

    def error_from_batches(self, deviations: np.ndarray, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """An unusual draw is taken to move each of the problem's coefficients by one residual standard deviation."""
        study = self.study
        matrix = to_data_units(study).matrix
        one_draw = np.linalg.norm(matrix, axis=1) * math.sqrt(float(moments.variance))
        sigma = math.sqrt(float(moments.variance) * study.units.response**2)
        noise = np.linalg.norm(noise_root(study), axis=1) * sigma
        one_draw[: len(noise)] += noise
        return deviations @ matrix.T, one_draw

    @property
    def freedom(self) -> float:
        return self.study.problem.freedom

    def components(self, models: np.ndarray, weights: np.ndarray) -> Iterator[Components]:
        study, problem = self.study, self.study.problem
        offset, matrix = to_data_units(study)
        bayes = problem.bayes()
        n_fixed = problem.n_fixed
        fixed_noise = (noise_root(study) ** 2).sum(axis=1) * study.units.response**2

        for fits in batches(problem, models):
            n_models, n_columns = fits.columns.shape

            # By model, for its fixed and then its own columns: least squares, and its variance over sigma^2.
            inverse_root = np.linalg.inv(fits.root)
            to_fixed = matrix[:n_fixed, fits.columns].transpose(1, 0, 2)
            scales = matrix[n_fixed + fits.columns, fits.columns]
            estimates = np.hstack([np.einsum("mfk,mk->mf", to_fixed, fits.coefficients), scales * fits.coefficients])
            of_fixed = ((to_fixed @ inverse_root) ** 2).sum(axis=2)
            variances = np.hstack([of_fixed, scales**2 * (inverse_root**2).sum(axis=2)])
            places = np.hstack([np.broadcast_to(np.arange(n_fixed), (n_models, n_fixed)), n_fixed + fits.columns])

            # By node of g.
            weight = weights[fits.rows]
            n_nodes, model, levels = lattice_of_g(problem, weight, fits.rows)
            loss = evaluate(bayes, np.full(len(model), n_columns), fits.rss_ratio[model], levels)[1][:, None]
            shrinkage = np.maximum(1 - loss, _LEAST_SHRINKAGE)
            sigma_squared = (loss + shrinkage * fits.rss_ratio[model, None]) / problem.freedom
            noise = np.append(fixed_noise, np.zeros(n_columns))
            yield Components(
                places[model],
                offset[places[model]] + shrinkage * estimates[model],
                np.sqrt(sigma_squared * (shrinkage * variances[model] + noise)),
                (weight / n_nodes)[model].repeat(n_fixed + n_columns),
            )

    def draw(self, models: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        study = self.study
        slopes = np.zeros((len(models), study.problem.n_columns))
        sigma = np.zeros(len(models))
        levels = generator.uniform(LOWEST_LEVEL, 1, (2, len(models)))
        for fits, shrinkage, variance in conditionals(study.problem, models, levels):
            noise = np.linalg.solve(fits.root, generator.standard_normal((*fits.columns.shape, 1)))[..., 0]
            centre = shrinkage[:, None] * fits.coefficients
            slopes[fits.rows[:, None], fits.columns] = centre + np.sqrt(shrinkage * variance)[:, None] * noise
            sigma[fits.rows] = np.sqrt(variance) * study.units.response

        offset, matrix = to_data_units(study)
        root = noise_root(study)
        coefficients = offset + slopes @ matrix.T
        coefficients[:, : len(root)] += sigma[:, None] * generator.standard_normal((len(models), len(root))) @ root.T
        return coefficients, sigma

    def slopes(self, models: np.ndarray) -> np.ndarray:
        slopes = np.zeros((len(models), self.study.problem.n_columns))
        for fits in batches(self.study.problem, models):
            slopes[fits.rows[:, None], fits.columns] = fits.coefficients
        return slopes

    def unexplained(self, models: np.ndarray) -> np.ndarray:
        return rss_ratios(self.study.problem, models)

    def r_squared(self, unexplained: np.ndarray) -> np.ndarray:
        study = self.study
        left_by_always = study.units.response / np.hypot.reduce(study.design.root[:, -1])
        return rounded_to_zero(1 - unexplained * left_by_always**2)

    @property
    def effect_unit(self) -> tuple[float, str]:
        return self.study.design.spreads[-1], "In sds of the response"

    def interval_kind(self, asked: str | None) -> str:
        return asked or "response"

    def predict(
        self, average: ModelAverage, rows: "NewRows", level: float | None, interval: str, tell: Tell
    ) -> np.ndarray:
        return prediction.predict(self.study, average, rows, level, interval, tell)

    def is_averaged(self, fitted: Fitted) -> bool:
        return fitted.coefficients is not None

    def residuals(self, fitted: Fitted, blocks: Iterable[Rows] | None) -> Residuals | None:
        if blocks is None:
            return None
        coefficients = fitted.coefficients
        if coefficients is None:
            problem = self.study.problem
            offset, matrix = to_data_units(self.study)
            moments = averaged_moments(problem, fitted.best[None], np.ones(1))
            coefficients = offset + matrix @ (problem.anchor + moments.first)
        return Residuals(residual_blocks(self.study.design, coefficients[1:], blocks), {})

    def row_sampler(self, reference: np.ndarray, blocks: Iterable[Rows]) -> NormalRowSampler:
        return NormalRowSampler(self.study, reference, blocks)


def _cancellation_notes(moments: Moments, is_intercept_exact: bool) -> list[Note]:
    """The variance of a fitted value is a sum over the covariance matrix, in which those of near copies cancel."""
    error = _SUM_ROUNDING * np.trace(moments.covariance) / max(float(moments.variance), 1e-300)
    if not error > _NOTICEABLE:
        return []
    affected = "predictions" if is_intercept_exact else "the intercept and of predictions"
    text = (
        f"Nearly dependent columns have huge variances that cancel, so the sd of {affected} may be off by up "
        f"to {error:.0e} of itself. Dropping one of them helps."
    )
    return [Note(NoteCode.PRECISION, text)]
