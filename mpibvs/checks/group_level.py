"""Residuals in which clusters show, even where the candidates outnumber the groups.

Selection then finds noise that fits the groups' means, and leaves residuals that hardly cluster. So here the model
keeps only the columns that would be significant if the groups did differ.
"""

import math

import numpy as np
from scipy.special import stdtrit

from mpibvs.checks.residuals import Residuals, regress, standardised
from mpibvs.likelihoods.row_sample import RowSample

_PLAIN_WITHIN = 2.0  # standard errors. Noise that was selected for its groups' means seldom has so many
_CHANCE = 0.05  # that some candidate of noise is significant between the groups
_CONSTANT = 1e-9  # the share of a column's spread that rounding may leave within groups


def _means(sample: RowSample, groups: np.ndarray, values: np.ndarray) -> np.ndarray:
    return np.bincount(groups, sample.weights * values) / np.bincount(groups, sample.weights)


def _significant_within(sample: RowSample, groups: np.ndarray) -> np.ndarray:
    """For each of the model's columns, once each group has an intercept."""

    def within(values: np.ndarray) -> np.ndarray:
        values = standardised(values)
        return (values - _means(sample, groups, values)[groups]) * np.sqrt(sample.weights / sample.weights.mean())

    columns = np.array([within(column) for column in sample.model_columns])
    columns[np.linalg.norm(columns, axis=1) < _CONSTANT] = 0
    response = within(sample.working_response)
    inverse = np.linalg.pinv(columns.T, rcond=_CONSTANT)
    coefficients = inverse @ response
    residuals = response - coefficients @ columns
    freedom = max(len(groups) - (groups.max() + 1) - len(columns), 1)
    errors = np.linalg.norm(inverse, axis=1) * math.sqrt(residuals @ residuals / freedom)
    return np.abs(coefficients) > _PLAIN_WITHIN * errors


def residuals_given_groups(sample: RowSample, groups: np.ndarray, n_candidates: int) -> Residuals:
    """Of the columns that are always in, those that are significant within the groups, and those that are between."""
    kept = _significant_within(sample, groups)
    kept[: sample.n_always] = True
    column_means = np.array([standardised(_means(sample, groups, column)) for column in sample.model_columns])
    freedom = int(groups.max()) - 1
    while True:
        residuals = regress(sample.working_response, sample.model_columns[kept], sample.weights)
        if kept.all() or freedom < 1:
            return residuals
        residual_means = standardised(_means(sample, groups, residuals.values / residuals.root_weights))
        correlations = np.where(kept, 0, np.abs(column_means @ residual_means))
        least_t = -stdtrit(freedom, _CHANCE / (2 * n_candidates))
        if correlations.max() < least_t / math.sqrt(least_t**2 + freedom):
            return residuals
        kept[correlations.argmax()] = True
        freedom -= 1
