"""The posterior of a linear model's coefficients given g and sigma, which is normal (Zellner's g-prior)."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from mpibvs.model.problem import Problem
from mpibvs.model.refit import Batch, batches
from mpibvs.priors.bayes_factors import evaluate


class Conditional(NamedTuple):
    """For a batch of models with least squares estimates b: the mean is s b, and the variance s sigma^2 (X'X)^-1."""

    fits: Batch
    shrinkage: np.ndarray  # [model] s = g / (1 + g)
    variance: np.ndarray  # [model] sigma^2, over the null model's residual sum of squares


def conditionals(problem: Problem, models: np.ndarray, levels: np.ndarray) -> Iterator[Conditional]:
    """`levels` is [2, model]. Each model's g is put at the first posterior quantile, and its sigma at the second."""
    bayes = problem.bayes()
    for fits in batches(problem, models):
        n_columns = np.full(len(fits.rows), fits.columns.shape[1])
        loss = evaluate(bayes, n_columns, fits.rss_ratio, levels[0, fits.rows])[1]  # 1 / (1 + g)
        chi_squared = scipy.special.chdtri(problem.freedom, levels[1, fits.rows])
        yield Conditional(fits, 1 - loss, (loss + (1 - loss) * fits.rss_ratio) / chi_squared)
