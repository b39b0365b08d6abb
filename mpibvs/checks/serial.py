"""Whether residuals follow the order of the rows."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mpibvs.checks.clusters import clustering, matters
from mpibvs.checks.residuals import Residuals, regress, standardised
from mpibvs.checks.table_columns import TableColumn
from mpibvs.likelihoods.row_sample import RowSample

# The false alarms that each test may give.
_CHANCE_OF_NEIGHBOURS = 0.008
_CHANCE_OF_STRETCHES = 0.002
_CHANCE_IN_PANEL = 0.002
_STRONG = 0.1  # a weaker autocorrelation changes a coefficient's variance by a fifth at most
_SHORTEST_RUNS = 4  # rows, on average. A response often rises all through shorter runs by chance
_MANY_VALUES = 20  # of a sorted response. Fewer are too coarse for a smooth curve


class Autocorrelation(NamedTuple):
    correlation: float  # of a row's residual with the next row's
    chance: float  # of as much, of either sign, if the rows are independent

    @property
    def is_plain(self) -> bool:
        return self.chance < _CHANCE_OF_NEIGHBOURS and abs(self.correlation) >= _STRONG


def _of_products(products: np.ndarray, expected: np.ndarray, variance: float) -> Autocorrelation:
    """The statistic's variance comes from the products themselves, so that unequal variances do no harm."""
    if not products.any():
        return Autocorrelation(0.0, 1.0)
    excess = float((products - expected).sum())
    z = excess / math.sqrt(products @ products)
    return Autocorrelation(float(np.clip(excess / (len(products) * variance), -1, 1)), 2 * float(ndtr(-abs(z))))


def autocorrelation(residuals: Residuals) -> Autocorrelation:
    # Fitting a model correlates the residuals of rows i and j by minus the hat matrix's entry for them.
    hat_entries = np.einsum("ij,ij->i", residuals.basis[:-1], residuals.basis[1:])
    products = residuals.values[:-1] * residuals.values[1:]
    return _of_products(products, -residuals.variance * hat_entries, residuals.variance)


def autocorrelation_within(residuals: Residuals, groups: np.ndarray) -> Autocorrelation:
    """What is left once each group has an intercept."""
    sizes = np.bincount(groups)[groups]
    deviations = residuals.values - np.bincount(groups, residuals.values)[groups] / sizes
    variance = float(deviations @ deviations) / max(len(groups) - groups.max() - 1, 1)
    shared = groups[:-1] == groups[1:]
    products = deviations[:-1] * deviations[1:]
    return _of_products(products[shared], -variance / sizes[1:][shared], variance)


def _drifts(residuals: Residuals, sample: RowSample) -> bool:
    """A slow drift shows in the means of long stretches of rows, though it hardly correlates neighbours."""
    n_rows = len(residuals.values)
    stretches = np.arange(n_rows) // math.isqrt(n_rows)
    found = clustering(residuals, stretches)
    return found.chance < _CHANCE_OF_STRETCHES and matters(found, stretches, sample.columns)


def _in_a_panel(residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]) -> Autocorrelation | None:
    """Series that are interleaved, as countries are when sorted by year. The model has a factor that names them."""
    factors = [one for one in columns if one.is_used and one.could_be_labels and one.name not in sample.columns]
    for factor in factors:
        found = autocorrelation(residuals.in_order(np.argsort(factor.groups, kind="stable")))
        if found.chance < _CHANCE_IN_PANEL / len(factors) and found.correlation >= _STRONG:
            return found
    return None


def _is_monotone(steps: np.ndarray) -> bool:
    return bool((steps >= 0).all() or (steps <= 0).all())


def _runs(columns: Sequence[TableColumn]) -> Iterator[np.ndarray]:
    """For each likely first key of a sort: whether each row has the same key as the next."""
    ties = [np.diff(column.groups) == 0 for column in columns]
    yield from ties
    # The key may also be several columns, as in a table of the cells of a design.
    if ties_of_factors := [tied for tied in ties if _has_long_runs(tied)]:
        yield np.all(ties_of_factors, axis=0)


def _has_long_runs(inside_a_run: np.ndarray) -> bool:
    n_runs = 1 + int((~inside_a_run).sum())
    return n_runs * _SHORTEST_RUNS <= len(inside_a_run) + 1


def _is_sorted_within(steps: np.ndarray, inside_a_run: np.ndarray) -> bool:
    return _has_long_runs(inside_a_run) and steps[inside_a_run].any() and _is_monotone(steps[inside_a_run])


def _fit_given_response(residuals: Residuals, response: np.ndarray) -> Residuals:
    """The fitted values, less a smooth function of a response that is in order."""
    scores = ndtri((np.arange(len(response)) + 0.5) / len(response))
    level = standardised(response)
    smooth = np.array([level, level**2, level**3, scores, scores**2, scores**3])
    return regress(residuals.fitted, smooth, np.ones(len(response)))


def serial_dependence(
    residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]
) -> Autocorrelation | None:
    """None if there is no sign of it.

    Sorting independent rows by their response does no harm, but it correlates their residuals. Such a table differs
    from a series that only rises in this: given the response, the predictors of neighbouring rows are unrelated.
    """
    if sample.log_times is not None and _is_monotone(np.diff(sample.log_times)):
        return None
    steps = np.diff(sample.response)
    if _is_monotone(steps):
        has_fit = residuals.basis.shape[1] > 1
        if not has_fit or np.count_nonzero(steps) < _MANY_VALUES:
            return None
        of_predictors = autocorrelation(_fit_given_response(residuals, sample.response))
        return autocorrelation(residuals) if of_predictors.is_plain else None
    if any(_is_sorted_within(steps, inside_a_run) for inside_a_run in _runs(columns)):
        return None
    found = autocorrelation(residuals)
    if found.is_plain or _drifts(residuals, sample):
        return found
    return _in_a_panel(residuals, sample, columns)
