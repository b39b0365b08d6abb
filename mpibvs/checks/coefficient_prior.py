"""The caution `prior`: a fixed g expects effects of about sqrt(g) standard errors, and misleads if they are far larger.

It shrinks each coefficient by the fraction 1 / (1 + g). With a normal response, that fraction of the explained sum of
squares is also counted as error.
"""

import math

import numpy as np

from mpibvs.checks.reference import least_squares
from mpibvs.likelihoods.study import Study

# An error variance that is too large by this factor lowers the log Bayes factor of a borderline term by about 0.6,
# and its inclusion probability by 0.15.
_INFLATED = 1.25
_SHRUNK = 1.0  # posterior standard deviations. A 95% interval that is off by so much covers 83%


def prior_caution(study: Study, reference: np.ndarray, g_was_given: bool) -> str:
    g = study.prior.g
    fit = least_squares(study.problem, reference)
    if math.isinf(g) or not len(fit.columns):
        return ""

    freedom = study.problem.freedom
    residual_freedom = max(freedom - len(fit.columns), 1)
    if study.likelihood.has_error_variance:
        error_variance = (fit.unexplained + (1 - fit.unexplained) / (1 + g)) / freedom
        inflation = error_variance / (fit.unexplained / residual_freedom)
    else:
        inflation = 1.0
        error_variance = study.units.response**-2  # it is 1 in the surrogate's own units
    deviations = np.sqrt(error_variance * fit.variances * g / (1 + g))
    shrinkage = np.abs(fit.coefficients) / (1 + g) / deviations

    # In a small table, least squares may be off by more than that: this is two of its standard errors.
    by_chance = 1 + 2 * math.sqrt(2 / residual_freedom)
    if inflation >= max(_INFLATED, by_chance):
        fault = (
            f"it makes the error's standard deviation {math.sqrt(inflation):,.3g} times that of least squares, "
            "which hides real terms and widens the intervals"
        )
    elif shrinkage.max() >= _SHRUNK:
        name = study.design.columns[fit.columns[shrinkage.argmax()]]
        fault = (
            f"it shrinks the coefficient of '{name}' by {shrinkage.max():,.1f} standard deviations, "
            "so intervals can miss the truth"
        )
    else:
        return ""
    cure = "Drop --g, and give --prior robust" if g_was_given else "Give --prior robust"
    return f"The effects are too strong for the prior with g = {g:.10g}: {fault}. {cure}, which adapts to their size."
