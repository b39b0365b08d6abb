"""Whether residuals are alike within groups of rows.

The statistic sums the products of the residuals over the pairs of rows that share a group, as the score test for a
random intercept does. Its variance and skewness are those that it would have if the residuals kept their sizes and got
random signs. Unequal variances, or a response of 0 and 1, then do not pass for clustering.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.checks.residuals import Residuals, standardised, upper_tail

_FEWEST_CONTRASTS = 1.0  # between the groups, that the model's columns leave unexplained
# Clustering matters if the correlation is this large, or if it multiplies the variance of some coefficient by this much
# (Moulton 1986), as a slight correlation does in large groups.
_STRONG = 0.1
_DESIGN_EFFECT = 1.5


class Clustering(NamedTuple):
    z: float
    chance: float  # of as much, if the rows are independent
    correlation: float  # of two rows in a group


_NONE = Clustering(0.0, 1.0, 0.0)


def clustering(residuals: Residuals, groups: np.ndarray) -> Clustering:
    """`groups` numbers the group of each row, from 0 and with none left out."""
    weights = residuals.root_weights**2
    scores = residuals.values * residuals.root_weights
    totals = np.bincount(groups, weights)
    squared = scores**2
    squares = np.bincount(groups, squared)
    products = (np.bincount(groups, scores) ** 2 - squares) / totals

    # Fitting a model makes the residuals of similar rows negatively correlated. This is by how much.
    absorbed = sum(np.bincount(groups, one) ** 2 for one in residuals.basis.T * residuals.root_weights) / totals
    expected = -residuals.variance * (absorbed - np.bincount(groups, weights * residuals.leverages) / totals)

    has_pairs = np.bincount(groups) > 1
    n_contrasts = float((1 - absorbed[has_pairs]).sum())
    unabsorbed = np.where(has_pairs, (1 - absorbed).clip(0), 0)
    fourths = np.bincount(groups, squared**2)
    over_pairs = (squares**2 - fourths).clip(0)
    over_triples = (squares**3 - 3 * squares * fourths + 2 * np.bincount(groups, squared**2 * squared)).clip(0)
    variance = float(unabsorbed @ (2 * over_pairs / totals**2))
    third_moment = float(unabsorbed @ (8 * over_triples / totals**3))
    if n_contrasts < _FEWEST_CONTRASTS or not variance:
        return _NONE

    excess = float((products - expected)[has_pairs].sum())
    z = excess / math.sqrt(variance)
    skewness = third_moment / variance**1.5

    # With a correlation of r, a group's products would exceed their expectation by about r times this.
    partners = (totals - np.bincount(groups, weights**2) / totals) * (1 - absorbed)
    correlation = excess / (residuals.variance * partners[has_pairs].sum())
    return Clustering(z, upper_tail(z, skewness), min(float(correlation), 1.0))


def matters(found: Clustering, groups: np.ndarray, columns: dict[str, np.ndarray]) -> bool:
    """Whether it is strong enough to change an answer about these columns."""
    if found.correlation >= _STRONG:
        return True
    alike = max((float((np.bincount(groups, standardised(one)) ** 2).sum()) for one in columns.values()), default=1.0)
    return 1 + found.correlation * (alike - 1) >= _DESIGN_EFFECT
