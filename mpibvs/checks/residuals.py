"""The residuals of a weighted regression, and the tail probability that the tests on them share."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import chdtrc, ndtr

_INDEPENDENT = 1e-7  # the least singular value that counts, for columns of unit length
_FARTHEST = 4.0  # standard deviations. A few outliers, which have their own caution, must not decide a test
_LEAST_SKEWNESS = 0.01  # below this a chi-squared law is as good as normal


@dataclass(frozen=True)
class Residuals:
    """Everything but `fitted` is multiplied by the root of the row's weight, so the errors have equal variances."""

    values: np.ndarray
    fitted: np.ndarray
    root_weights: np.ndarray
    basis: np.ndarray  # [row, column] orthonormal, with the span of the model's columns and the intercept

    @property
    def freedom(self) -> int:
        return len(self.values) - self.basis.shape[1]

    @cached_property
    def variance(self) -> float:
        return float(self.values @ self.values) / max(self.freedom, 1)

    @cached_property
    def leverages(self) -> np.ndarray:
        return np.einsum("ij,ij->i", self.basis, self.basis)

    def without_outliers(self) -> "Residuals":
        """With the farthest pulled in."""
        limit = _FARTHEST * math.sqrt(self.variance)
        values = self.values.clip(-limit, limit)
        return replace(self, values=values - self.basis @ (values @ self.basis))

    def in_order(self, rows: np.ndarray) -> "Residuals":
        return Residuals(self.values[rows], self.fitted[rows], self.root_weights[rows], self.basis[rows])

    def given(self, columns: np.ndarray) -> "Residuals":
        """Of the model that also has these columns, which are [column, row]."""
        columns = _of_unit_length(columns * self.root_weights).T
        more = _orthonormal(columns - self.basis @ (self.basis.T @ columns))
        return replace(self, values=self.values - more @ (self.values @ more), basis=np.hstack([self.basis, more]))


def _of_unit_length(columns: np.ndarray) -> np.ndarray:
    lengths = np.linalg.norm(columns, axis=1, keepdims=True)
    return columns / np.where(lengths > 0, lengths, 1)


def _orthonormal(columns: np.ndarray) -> np.ndarray:
    directions, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return directions[:, sizes > _INDEPENDENT]


def regress(response: np.ndarray, columns: np.ndarray, weights: np.ndarray) -> Residuals:
    """On an intercept and on `columns`, which are [column, row]."""
    shares = weights / weights.sum()
    root_weights = np.sqrt(weights / weights.mean())
    centred = np.vstack([np.ones(len(response)), columns - (columns @ shares)[:, None]])
    basis = _orthonormal(_of_unit_length(centred * root_weights).T)

    deviations = (response - response @ shares) * root_weights
    values = deviations - basis @ (deviations @ basis)
    fitted = response - values / root_weights
    # No test depends on the units, and extreme ones would overflow in the fourth powers that the tests take.
    return Residuals(_of_unit_length(values[None])[0], fitted, root_weights, basis)


def standardised(values: np.ndarray) -> np.ndarray:
    """With mean 0 and length 1, or all 0."""
    return _of_unit_length((values - values.mean())[None])[0]


def upper_tail(z: float, skewness: float) -> float:
    """The chance of exceeding z, for a statistic of mean 0 and variance 1, by the chi-squared law of its skewness."""
    if skewness < _LEAST_SKEWNESS:
        return float(ndtr(-z))
    freedom = 8 / skewness**2
    return float(chdtrc(freedom, max(freedom + z * math.sqrt(2 * freedom), 0)))
