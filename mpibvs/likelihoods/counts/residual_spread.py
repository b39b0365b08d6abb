"""How far the counts of a fitted model spread, beside the variance that their family gives them.

Pearson's statistic estimates a dispersion. It is a poor test where expected counts are small, since one event in a row
that expects 0.001 adds 1,000 to it. So the test is a score test, which counts only pairs of events within a row.
"""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpibvs.likelihoods.glm.surrogate import linear_predictor
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.laplace.setup import DIVERGED, FitSetup
from mpibvs.likelihoods.laplace.shape import Fit
from mpibvs.model.collinearity import independent_columns

if TYPE_CHECKING:
    from mpibvs.likelihoods.counts.likelihood import Counts

_VANISHED = 1e-7  # in a fit that has run off, a row with a smaller variance is taken to be separated. A round guess
_BLOCK_CELLS = 2**20  # of the design matrix at a time, which is 8 MB
_NO_VARIANCE = 1e-12  # of the test's statistic, as where no row can have a pair of events. There is then no test
_LEAST_SCALE = 1e-3  # of its chi-squared law. Rows of two even trials have no skew, and this makes it all but normal
_LEAST_KEPT = 1e-9  # 1 - leverage, which keeps a divisor positive
_ROUNDS = 3  # of reweighting the regression of the squared residuals. A round guess


class CountResiduals(NamedTuple):
    """Of the rows that have trials and are not separated. Values are those of one copy of a row."""

    fit: Fit
    rows: np.ndarray  # their places. The other arrays have an entry for each
    frequencies: np.ndarray
    counts: np.ndarray
    values: np.ndarray  # the count less its mean
    variances: np.ndarray  # as the family has them, with no dispersion
    inverse_trials: np.ndarray  # zero for a Poisson count, which is the limit of many trials
    freedom: int  # the residual degrees of freedom

    @property
    def pearson_ratio(self) -> float:
        """Pearson's statistic over its degrees of freedom."""
        return float(self.frequencies @ (self.values**2 / self.variances)) / self.freedom


def residuals_of(counts: "Counts", problem: SurrogateProblem, model: np.ndarray) -> CountResiduals | None:
    """None if the model leaves no degrees of freedom, or has no fit."""
    fit = problem.fit_of(model)
    if fit.status == DIVERGED:
        return None
    observed = counts.observed
    eta = linear_predictor(problem.setup, fit.columns, fit.shape.estimate)
    variances = np.maximum(counts.variances(eta), 1e-300)
    separated = (variances < _VANISHED) & fit.shape.lost.any()
    rows = np.flatnonzero((observed.trials > 0) & ~separated)
    frequencies = observed.frequencies[rows]
    n_columns = len(independent_columns(problem)[0]) if model.all() else int(model @ problem.widths)
    rank = problem.n_fixed + n_columns - int(fit.shape.lost.sum())
    freedom = int(frequencies.sum()) - rank
    if freedom < 1:
        return None
    return CountResiduals(
        fit,
        rows,
        frequencies,
        observed.totals[rows] / frequencies,
        counts.residuals(eta)[rows] / frequencies,
        variances[rows] / frequencies,
        frequencies / observed.trials[rows] if counts.is_proportion else np.zeros(len(rows)),
        freedom,
    )


def _whitened(setup: FitSetup, residuals: CountResiduals) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of rows, as [direction, row], in the coordinates in which the estimate has unit variance."""
    columns = residuals.fit.columns
    shape = residuals.fit.shape
    root = shape.root[~shape.lost] / math.sqrt(setup.observed.dispersion)
    step = max(_BLOCK_CELLS // len(columns), 1)
    for start in range(0, len(residuals.rows), step):
        part = slice(start, start + step)
        centred = setup.observed.values.array[np.ix_(columns, residuals.rows[part])]
        yield part, root @ (centred + setup.centre[columns, None])


def leverages_of(setup: FitSetup, residuals: CountResiduals) -> np.ndarray:
    """The diagonal of the hat matrix."""
    squares = np.concatenate([(block**2).sum(axis=0) for _, block in _whitened(setup, residuals)])
    return np.minimum(squares * residuals.variances, 1.0)


def _excesses(residuals: CountResiduals, leverages: np.ndarray) -> np.ndarray:
    """Each row's squared residual, less an estimate of its variance that is exact for a row of one trial.

    The mean is zero in the family, and also for the times to an event. The leverage restores what fitting took away.
    """
    means = residuals.counts - residuals.values
    skews = 1 - 2 * means * residuals.inverse_trials
    plain = residuals.values**2 - residuals.variances - skews * residuals.values
    return plain + leverages * residuals.variances * (1 - residuals.inverse_trials)


def overdispersion_p_value(residuals: CountResiduals, leverages: np.ndarray) -> float:
    """The one-sided p-value of the score test.

    Each excess is divided by 1 + its variance, which gives Pearson's test for large counts, and bounds the influence of
    a row. Their sum is referred to the shifted chi-squared distribution with its first three moments.
    """
    from scipy.special import chdtrc

    variances = residuals.variances
    inverse = residuals.inverse_trials
    weights = 1 / (1 + variances)
    statistic = residuals.frequencies @ (weights * _excesses(residuals, leverages))

    # The sum's second and third central moments.
    pairs = residuals.frequencies * (1 - leverages) * (1 - inverse) * variances**2
    second = 2 * pairs @ weights**2
    squared_skews = 1 - 4 * variances * inverse
    third = (pairs * (4 * squared_skews + 8 * variances * (1 - 2 * inverse))) @ weights**3
    if not second > _NO_VARIANCE:
        return 1.0
    scale = max(third / (4 * second), _LEAST_SCALE)
    freedom = second / (2 * scale**2)
    return float(chdtrc(freedom, max(freedom + statistic / scale, 0.0)))


def _fitted_dispersions(residuals: CountResiduals, leverages: np.ndarray) -> np.ndarray:
    """Each row's own dispersion, as a + b v, where v is the family's variance. It is at least 1.

    So b = 0 is a constant dispersion, and a = 1 is the negative binomial. That straight line, fitted by weighted least
    squares, is far steadier than the squared residuals themselves.
    """
    variances = residuals.variances
    freedoms = residuals.frequencies * (1 - leverages)
    squared_residuals = residuals.values**2 / variances / np.maximum(1 - leverages, _LEAST_KEPT)
    design = np.column_stack([np.ones(len(variances)), variances / variances.mean()])
    fitted = np.full(len(variances), residuals.pearson_ratio)
    for _ in range(_ROUNDS):
        # A squared residual varies as its mean does, and more still where counts are small.
        root_weights = np.sqrt(freedoms / (2 + fitted / variances)) / fitted
        coefficients = np.linalg.lstsq(design * root_weights[:, None], squared_residuals * root_weights)[0]
        fitted = np.maximum(design @ coefficients, 1.0)
    return fitted


def largest_variance_ratio(setup: FitSetup, residuals: CountResiduals, leverages: np.ndarray, n_fixed: int) -> float:
    """The most by which the family understates the variance of a candidate's coefficient, by the sandwich formula."""
    dispersions = _fitted_dispersions(residuals, leverages)
    shape = residuals.fit.shape
    is_reported = ~shape.unbounded & (np.arange(len(shape.lost)) >= n_fixed)
    root = shape.root[~shape.lost][:, is_reported]
    nominal, actual = np.zeros((2, root.shape[1]))
    for part, block in _whitened(setup, residuals):
        squared_influences = (root.T @ block) ** 2 * (residuals.frequencies * residuals.variances)[part]
        nominal += squared_influences.sum(axis=1)
        actual += squared_influences @ dispersions[part]
    return float(np.max(actual / nominal, initial=0.0))
