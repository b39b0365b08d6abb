"""Events among trials, with the logit link."""

import math

import numpy as np

from mpibvs.compiled.emit import Vector
from mpibvs.compiled.vector_math import exp2
from mpibvs.likelihoods import Family


def _in_registers(eta: Vector) -> tuple[Vector, Vector, Vector, Vector]:
    odds = exp2(eta.bitwise("and_", 2**63 - 1) * -math.log2(math.e))  # of the less likely outcome
    likelier = (odds + 1.0).reciprocal()
    rarer = odds * likelier
    return eta.if_above(0.0, likelier, rarer), likelier * rarer, eta.at_least(0.0), odds


FAMILY = Family(
    title="binomial with the logit link",
    ratio="odds ratio",
    quantity="probability",
    has_trials=True,
    link=lambda mean: np.log(mean) - np.log1p(-mean),
    mean=lambda eta: 1 / (1 + np.exp(np.minimum(-eta, 700))),
    variance=lambda eta: (2 * np.cosh(np.clip(eta / 2, -350, 350))) ** -2.0,
    cumulant=lambda eta: np.logaddexp(0, eta),
    in_registers=_in_registers,
)
