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
from mpibvs.model.reduction import independent_columns

if TYPE_CHECKING:
    from mpibvs.likelihoods.counts.likelihood import Counts

_VANISHED = 1e-7  # the variance of a separated row
_BLOCK_CELLS = 2**20


class CountResiduals(NamedTuple):
    """Of the rows that have trials and are not separated. Values are those of one copy of a row."""

    fit: Fit
    rows: np.ndarray  # their places
    frequencies: np.ndarray
    counts: np.ndarray
    values: np.ndarray  # the count less its mean
    variances: np.ndarray
    inverse_trials: np.ndarray  # zero for a Poisson count, which is the limit of many trials
    freedom: int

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
    lines, shape = residuals.fit.columns, residuals.fit.shape
    root = shape.root[~shape.lost] / math.sqrt(setup.observed.dispersion)
    step = max(_BLOCK_CELLS // len(lines), 1)
    for start in range(0, len(residuals.rows), step):
        part = slice(start, start + step)
        columns = setup.observed.values.array[np.ix_(lines, residuals.rows[part])]
        yield part, root @ (columns + setup.centre[lines, None])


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
    """The excesses are summed over 1 + variance, which gives Pearson's test for large counts, and bounds a row's say.

    The sum is referred to the shifted chi-squared distribution with its first three moments.
    """
    from scipy.special import chdtrc

    variances, inverse = residuals.variances, residuals.inverse_trials
    weights = 1 / (1 + variances)
    statistic = residuals.frequencies @ (weights * _excesses(residuals, leverages))
    pairs = residuals.frequencies * (1 - leverages) * (1 - inverse) * variances**2
    second = 2 * pairs @ weights**2
    squared_skews = 1 - 4 * variances * inverse
    third = (pairs * (4 * squared_skews + 8 * variances * (1 - 2 * inverse))) @ weights**3
    if not second > 1e-12:
        return 1.0
    scale = max(third / (4 * second), 1e-3)  # rows of two even trials have no skew, and the limit is then normal
    freedom = second / (2 * scale**2)
    return float(chdtrc(freedom, max(freedom + statistic / scale, 0.0)))


def largest_variance_ratio(setup: FitSetup, residuals: CountResiduals, leverages: np.ndarray, n_fixed: int) -> float:
    """The most by which the family understates the variance of a candidate's coefficient, by the sandwich formula.

    A row's variance is taken as v (a + b v), where v is the family's. So b = 0 is a constant dispersion, and a = 1 is
    the negative binomial. That line is far steadier than the squared residuals themselves.
    """
    variances, kept = residuals.variances, residuals.frequencies * (1 - leverages)
    ratios = residuals.values**2 / variances / np.maximum(1 - leverages, 1e-9)
    design = np.column_stack([np.ones(len(variances)), variances / variances.mean()])
    # A squared residual varies as its mean does, which the first line gives, and more still where counts are small.
    fitted = np.full(len(variances), residuals.pearson_ratio)
    for _ in range(3):
        roots = np.sqrt(kept / (2 + fitted / variances)) / fitted
        line = np.linalg.lstsq(design * roots[:, None], ratios * roots)[0]
        fitted = np.maximum(design @ line, 1.0)
    shape = residuals.fit.shape
    reported = ~shape.unbounded & (np.arange(len(shape.lost)) >= n_fixed)
    root = shape.root[~shape.lost][:, reported]
    nominal, actual = np.zeros((2, root.shape[1]))
    for part, block in _whitened(setup, residuals):
        squared_influences = (root.T @ block) ** 2 * (residuals.frequencies * variances)[part]
        nominal += squared_influences.sum(axis=1)
        actual += squared_influences @ fitted[part]
    return float(np.max(actual / nominal, initial=0.0))
