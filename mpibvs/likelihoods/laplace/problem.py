"""The `Problem` of a likelihood whose models must be fitted to the rows, one by one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from mpibvs.likelihoods.laplace.fitting import Fitting
from mpibvs.likelihoods.laplace.setup import FitSetup, largest_model
from mpibvs.likelihoods.laplace.shape import Fit
from mpibvs.model.moments import Moments, averaged_moments, symmetric
from mpibvs.model.problem import LEAST_FREEDOM, Problem, Space
from mpibvs.model.refit import Fits, refit, rss_ratios
from mpibvs.priors.coefficients import CoefficientPrior

_REMEMBERED = 2**18  # Bayes factors that an engine keeps, in 4 MB, since a chain returns to its models often


@dataclass(frozen=True)
class SurrogateProblem(Problem):
    """Its vectors are those of a linear surrogate: a weighted least squares problem that is near the true one.

    Engines use the surrogate to order their work and to reject poor models cheaply. Every Bayes factor that they
    report comes from the model's own fit, which they reach through the closure `Space.true_log_bf`.
    """

    setup: FitSetup

    is_surrogate = True

    @classmethod
    def of(cls, linear: Problem, setup: FitSetup) -> Self:
        """A fit sums its moments about zero, so it has no anchor."""
        return cls(**vars(replace(linear, anchor=np.zeros(linear.n_columns))), setup=setup)

    @property
    def forward_model(self) -> np.ndarray:
        """The terms that forward selection takes on the surrogate, as a row of booleans."""
        return np.isin(np.arange(self.n_terms), self.owner[list(self.path)])

    @property
    def freedom(self) -> int:
        """The surrogate estimates a variance, so it gets more degrees of freedom if it would run out."""
        return max(self.n_obs - self.n_fixed, self.max_columns + 1, LEAST_FREEDOM)

    @property
    def column_limit(self) -> int:
        return largest_model(self.prior, self.n_obs, self.n_fixed)

    @property
    def fit_seconds(self) -> float:
        """From timings of logistic fits: a row costs a constant, and then so much a column and a pair of columns."""
        n_columns = self.n_fixed + min(self.max_columns, self.n_columns / 2)
        return 1e-6 + len(self.setup.surrogate.array[0]) * (6e-9 + 6e-10 * n_columns + 4e-11 * n_columns**2)

    @property
    def largest_gain(self) -> float:
        """The most that any model can add to the null model's log likelihood, which is what the saturated one adds."""
        setup = self.setup
        return (setup.saturated - setup.base.log_likelihood) / setup.observed.dispersion

    @property
    def failure(self) -> np.ndarray:
        """Where compiled code records the first fit that fails. Its first entry is zero until then."""
        return self.setup.failure

    def reordered(self, order: np.ndarray) -> Self:
        columns = self.setup.columns[self.column_order(order)]
        return replace(super().reordered(order), setup=replace(self.setup, columns=columns))

    def fitting(
        self,
        most: int | None = None,
        prior: CoefficientPrior | None = None,
        *,
        remember: int = 1,
        light: float = 0.0,
        strict: bool = False,
    ) -> Fitting:
        """A fitter of models with up to `most` candidate columns. `Fitting` describes the other arguments."""
        most = self.max_columns if most is None else most
        return Fitting(self.setup, prior or self.prior, self.models, self.first, most, remember, light, strict)

    def fit_of(self, model: np.ndarray) -> Fit:
        """Of any model, even one that the prior rules out."""
        return self.fitting(int(model @ self.widths), CoefficientPrior("bic")).fit(model)

    def tolerating(self, score: float) -> Self:
        """Engines then pass over a model whose fit fails, if no fit could give it that score."""
        return replace(self, setup=replace(self.setup, tolerated=score))

    def check_fits(self) -> None:
        self.setup.check()

    def space(self) -> Space:
        return super().space()._replace(true_log_bf=self.fitting(remember=_REMEMBERED, strict=True).scoring)


@refit.register
def _refit(problem: SurrogateProblem, models: np.ndarray) -> Fits:
    """The surrogate says which models have independent columns, and those are fitted to the rows."""
    counts = models @ problem.widths
    deviance_ratio = rss_ratios(problem, models)
    valid = np.isfinite(deviance_ratio) & (counts <= problem.max_columns)

    log_bf = np.full(len(models), -np.inf)
    log_bf[valid], log_likelihoods = problem.fitting().scores(models[valid])
    deviance_ratio[valid] = problem.setup.unexplained(log_likelihoods)
    deviance_ratio[log_bf == -np.inf] = np.nan

    rounding = np.full(len(models), problem.setup.rounding)
    return Fits(counts, deviance_ratio, log_bf, log_bf + problem.models.log_weight(models), rounding)


@averaged_moments.register
def _averaged_moments(problem: SurrogateProblem, models: np.ndarray, weights: np.ndarray) -> Moments:
    firsts, lower = problem.fitting().moments(models, weights)
    return Moments(np.array(0.0), firsts[0], symmetric(lower))
