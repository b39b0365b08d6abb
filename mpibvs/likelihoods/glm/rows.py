"""The residuals of a generalised linear model, its calibration, and a sample of its rows. The rows are in memory."""

from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np

from mpibvs.data.design.design import Rows
from mpibvs.data.formulas.quantiles import repeated_quantiles
from mpibvs.likelihoods.glm.mixture import mixture_of
from mpibvs.likelihoods.glm.surrogate import linear_predictor
from mpibvs.likelihoods.laplace.setup import DIVERGED
from mpibvs.likelihoods.posterior import Fitted, ResidualBlock, Residuals
from mpibvs.likelihoods.row_sample import RowSample, RowSampler

if TYPE_CHECKING:
    from mpibvs.likelihoods.glm.likelihood import Glm
    from mpibvs.likelihoods.glm.posterior import GlmPosterior

_MOST_DRAWS = 200  # that give the fitted values. Each costs a fit, and a plot needs no more
_BINS = 10  # of calibration: deciles of the fitted value, as is usual
_LEAST_INFORMATION = 1e-8  # a row with less is fitted perfectly, and has no residual to speak of


def _fitted_means(posterior: "GlmPosterior", fitted: Fitted) -> np.ndarray:
    """Averaged over some of the draws, or else of the best model."""
    models = fitted.best[None]
    if len(fitted.draws):
        models = fitted.draws[:: -(-len(fitted.draws) // _MOST_DRAWS)]
    models, repeats = np.unique(models, axis=0, return_counts=True)

    means = np.zeros(len(posterior.glm.observed.trials))
    for fit, weights, losses in mixture_of(posterior.problem, models, repeats / repeats.sum()):
        coefficients = fit.shape.estimate - weights @ losses / weights.sum() * fit.shape.pull
        eta = linear_predictor(posterior.problem.setup, fit.columns, coefficients)
        means += weights.sum() * posterior.glm.mean(eta)
    return means


def _calibration(glm: "Glm", means: np.ndarray, eta: np.ndarray, used: np.ndarray) -> dict[str, np.ndarray]:
    """The fitted and the observed mean, in bins of the fitted one."""
    observed = glm.observed
    means = means[used]
    trials = observed.trials[used]
    frequencies = observed.frequencies[used]
    levels = np.linspace(0, 1, min(_BINS, int(frequencies.sum())) + 1)[1:-1]
    edges = repeated_quantiles(means, None if observed.repeats is None else frequencies, levels)
    bins = np.unique(np.searchsorted(edges, means), return_inverse=True)[1]
    sizes = np.bincount(bins, trials)
    return {
        "calibration_fitted": np.bincount(bins, means * trials) / sizes,
        "calibration_observed": np.bincount(bins, observed.totals[used]) / sizes,
        "calibration_se": np.sqrt(np.bincount(bins, glm.variances(eta)[used]) * observed.dispersion) / sizes,
    }


def deviance_residuals(posterior: "GlmPosterior", fitted: Fitted) -> Residuals:
    """A row with a frequency gets the residual of one of its copies."""
    glm = posterior.glm
    observed = glm.observed
    means = _fitted_means(posterior, fitted)
    lowest, highest = glm.mean_range
    eta = glm.link(means.clip(lowest + 1e-300, np.nextafter(highest, 0)))  # at an end of the range the link is infinite
    deviances = 2 * (glm.saturated() - glm.log_likelihoods(eta)).clip(0) / observed.dispersion

    used = np.flatnonzero(observed.trials)
    frequencies = observed.frequencies[used]
    block = ResidualBlock(
        residual=np.copysign(np.sqrt(deviances), glm.residuals(eta))[used] / np.sqrt(frequencies),
        fitted=means[used],
        response=observed.totals[used] / frequencies,
        row=observed.row_numbers[used],
        frequency=frequencies,
    )
    return Residuals([block], _calibration(glm, means, eta, used))


class GlmRowSampler(RowSampler):
    """Its regression is the last step of the reference model's fit: the working response, with the working weights."""

    def __init__(self, posterior: "GlmPosterior", reference: np.ndarray, blocks: Iterable[Rows]) -> None:
        super().__init__(posterior.study, reference, blocks)
        self._posterior = posterior
        self._reference = reference

    def sample(self) -> RowSample | None:
        glm = self._posterior.glm
        problem = self._posterior.problem
        design = self._posterior.study.design
        fit = problem.fit_of(self._reference)
        if fit.status == DIVERGED:
            return None
        observed = glm.observed
        eta = linear_predictor(problem.setup, fit.columns, fit.shape.estimate)
        informations = glm.informations(eta)

        kept = self.places[informations[self.places] > _LEAST_INFORMATION]
        kept = kept[self.copies(observed.frequencies[kept])]
        offsets = observed.offsets[kept]
        is_time_to_event = "offset" in glm.named and observed.totals.max() <= 1

        def in_own_units(columns: np.ndarray) -> np.ndarray:
            standardised = observed.columns[np.ix_(1 + columns, kept)]
            return design.means[columns, None] + design.spreads[columns, None] * standardised

        return RowSample(
            rows=observed.row_numbers[kept].astype(np.int64),
            response=observed.totals[kept] / observed.trials[kept] * np.exp(-offsets),
            working_response=eta[kept] - offsets + glm.scores(eta)[kept] / informations[kept],
            weights=informations[kept] / observed.frequencies[kept],
            model_columns=in_own_units(self.model_columns),
            n_always=self.n_always,
            columns=dict(zip(self.names, in_own_units(self.named_columns), strict=True)),
            log_times=offsets if is_time_to_event else None,
        )
