"""Counts, with the log link."""

import math

import numpy as np

from mpibvs.compiled.emit import Vector
from mpibvs.compiled.vector_math import exp2
from mpibvs.likelihoods import Family

_HIGHEST = 300.0  # so that sums of squared rates stay finite


def _rate(eta: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(eta, _HIGHEST))


def _in_registers(eta: Vector) -> tuple[Vector, Vector, Vector, None]:
    rate = exp2(eta.if_above(_HIGHEST, _HIGHEST, eta) * math.log2(math.e))
    return rate, rate, rate, None


FAMILY = Family(
    title="Poisson with the log link",
    ratio="rate ratio",
    quantity="rate",
    has_trials=False,
    link=np.log,
    mean=_rate,
    variance=_rate,
    cumulant=_rate,
    in_registers=_in_registers,
)
