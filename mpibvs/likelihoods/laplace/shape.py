"""The form in which one fitted model's posterior is given. `describing.py` computes it."""

from typing import NamedTuple

import numpy as np


class Shape(NamedTuple):
    """The posterior of a model's coefficients, which is normal given the shrinkage s = g / (1 + g).

    The columns have unit standard deviation but are not centred, so the intercept is at the data's origin. A draw is

        estimate - (1 - s) pull + sum over i of z_i root[i]

    with independent normal z_i, of variance 1 for the directions of the fixed columns, which come first, and s for the
    others. A direction that is `lost` has no information, since some rows are separated, and is left out of the sum.
    """

    estimate: np.ndarray  # [column of the model] by maximum likelihood
    pull: np.ndarray  # [column of the model] what the prior would take from the estimate at s = 0
    root: np.ndarray  # [direction, column of the model]
    lost: np.ndarray  # [direction] whether the estimate runs off along it
    unbounded: np.ndarray  # [column of the model] whether a lost direction moves it, so that it has no finite estimate


class Fit(NamedTuple):
    """One model, as Python gets it."""

    status: int  # `FITTED`, `SEPARATED` or `DIVERGED`
    columns: np.ndarray  # of the design matrix: the fixed ones, and then the model's own
    wald: float  # the Wald statistic of its own
    shape: Shape
