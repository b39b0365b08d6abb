"""The caution `variance`: a normal response is taken to have one error variance, up to the weights.

The sizes of the residuals are replaced by normal scores of their ranks, as in the test of Fligner and Killeen (1976),
so heavy tails and skewness do not pass for a changing spread. The scores are then correlated with each thing that the
spread might follow.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mpibvs.checks.residuals import Residuals, regress, standardised, upper_tail
from mpibvs.data.design.design import Design
from mpibvs.likelihoods.row_sample import RowSample

# The chances of a false alarm: shared among the few trends of a whole row, and among those of single columns.
_CHANCE_OF_ROWS = 0.006
_CHANCE_OF_COLUMNS = 0.006
_UNEQUAL = 1.5  # the ratio of standard deviations between the two outer quarters of a trend
_FARTHEST = 3.0  # standard deviations, beyond which a skewed column counts no more
_MOST_LEVERAGE = 0.9  # a row with more has next to no residual, whatever its error
_MOST_ROWS = 5000  # they show a ratio of 1.15


class Trend(NamedTuple):
    """Something that the spread might follow."""

    values: np.ndarray
    where_high: str
    where_low: str


class Spread(NamedTuple):
    z: float
    ratio: float
    where_high: str
    where_low: str


def _tamed(values: np.ndarray) -> np.ndarray:
    """With mean 0 and standard deviation 1, and then no further out than `_FARTHEST`."""
    return (standardised(values) * math.sqrt(len(values))).clip(-_FARTHEST, _FARTHEST)


def _trends_of(values: np.ndarray, name: str) -> Iterator[Trend]:
    level = _tamed(values)
    yield Trend(level, f"where {name} is high", "where it is low")
    distance = np.abs(level - np.median(level))
    if ((level > level.min()) & (level < level.max())).any():
        yield Trend(distance, f"where {name} is extreme", "where it is typical")


def _trends_of_rows(residuals: Residuals, sample: RowSample) -> Iterator[Trend]:
    if residuals.basis.shape[1] > 1:
        yield from _trends_of(residuals.fitted, "the fitted value")
    if np.ptp(sample.weights):
        yield Trend(_tamed(np.log(sample.weights)), "where the weights are high", "where they are low")
    sizes = np.mean([_tamed(values) ** 2 for values in sample.columns.values()], axis=0)
    yield Trend(_tamed(np.sqrt(sizes)), "in rows whose predictors are extreme", "in the most typical")


def _trends_of_columns(sample: RowSample) -> Iterator[Trend]:
    for name, values in sample.columns.items():
        yield from _trends_of(values, f"'{name}'")


def _outer_quarters(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which rows are lowest and highest. Where one value fills a quarter, all its rows are."""
    low, high = np.quantile(values, [0.25, 0.75])
    lowest = values < low if values.min() < low else values <= low
    highest = values > high if values.max() > high else values >= high
    return lowest, highest


def _spread_along(trend: Trend, errors: np.ndarray, scores: np.ndarray, chance: float) -> Spread | None:
    """None unless it changes by much, and by more than `chance` explains. `scores` has mean 0 and length 1."""
    direction = standardised(trend.values)
    n_rows = len(scores)
    z = float(direction @ scores) * math.sqrt(n_rows - 1)
    skewness = float((direction**2 @ direction) * (scores**2 @ scores)) * math.sqrt(n_rows)
    if 2 * upper_tail(abs(z), math.copysign(1, z) * skewness) >= chance:
        return None
    lowest, highest = _outer_quarters(trend.values)
    spreads = [math.sqrt(np.mean(errors[rows] ** 2)) for rows in (lowest, highest)]
    smaller, larger = spreads if z > 0 else spreads[::-1]
    if larger < _UNEQUAL * smaller:
        return None
    ratio = larger / smaller if smaller else math.inf
    return Spread(z, ratio, trend.where_high, trend.where_low)


def _unequal_spread(residuals: Residuals, sample: RowSample) -> Spread | None:
    rows = np.flatnonzero(residuals.leverages < _MOST_LEVERAGE)
    rows = rows[:: -(-len(rows) // _MOST_ROWS)]
    errors = residuals.values[rows] / np.sqrt(1 - residuals.leverages[rows])
    # Ties are broken at random, since the order of the rows may follow a column.
    ranks = np.lexsort([np.random.default_rng(0).random(len(rows)), np.abs(errors - np.median(errors))]).argsort()
    scores = standardised(ndtri(0.5 + (ranks + 1) / (2 * (len(rows) + 1))))

    spreads = []
    families = (
        (list(_trends_of_rows(residuals, sample)), _CHANCE_OF_ROWS),
        (list(_trends_of_columns(sample)), _CHANCE_OF_COLUMNS),
    )
    for trends, chance in families:
        for trend in trends:
            spreads.append(
                _spread_along(trend._replace(values=trend.values[rows]), errors, scores, chance / len(trends))
            )
    return max(filter(None, spreads), key=lambda spread: abs(spread.z), default=None)


def _logarithm_cures(design: Design, sample: RowSample) -> bool:
    if sample.response.min() <= 0 or not design.response.isidentifier():
        return False
    logarithm = np.log(sample.response)
    residuals = regress(logarithm, sample.model_columns, sample.weights)
    return _unequal_spread(residuals, replace(sample, response=logarithm)) is None


def _is_even_without_weights(sample: RowSample) -> bool:
    """The weights stay as something that the spread might follow."""
    residuals = regress(sample.response, sample.model_columns, np.ones(len(sample.rows)))
    return _unequal_spread(residuals, sample) is None


def variance_caution(design: Design, residuals: Residuals, sample: RowSample) -> str:
    spread = _unequal_spread(residuals, sample)
    if spread is None:
        return ""
    factor = max(spread.ratio, _UNEQUAL)
    size = f"{factor:.2g}" if factor < 100 else "over 100"
    comparison = f"{size} times {'larger' if spread.z > 0 else 'smaller'}"
    if design.weights and _is_even_without_weights(sample):
        cure = (
            "Without --weights it looks even. They must be in proportion to 1 / variance, and survey weights are not."
        )
    elif _logarithm_cures(design, sample):
        cure = f"With log({design.response}) as the response the spread looks even, and effects are then ratios."
    elif design.weights:
        cure = "The weights should be in proportion to 1 / variance. If no such are known, no flag cures this."
    else:
        cure = "If the rows' variances are known, give their inverses as --weights. If not, no flag cures this."
    return (
        f"The spread of the residuals is {comparison} {spread.where_high} than {spread.where_low}. It is taken "
        f"as constant, so probabilities and intervals may be wrong. {cure}"
    )
