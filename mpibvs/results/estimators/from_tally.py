"""The exact posterior, from the tally of a whole enumeration.

A *tally* has the sums over all models of Bayes factor times prior weight: by pair of terms, by model size, and times
the coefficients' moments. It also has the top models and some independent draws. Each probability is a sum over the
total.
"""

import math

import numpy as np

from mpibvs.engines.enumeration.tally import Tally
from mpibvs.engines.enumeration.tally_moments import moments_of
from mpibvs.likelihoods.study import Study
from mpibvs.model.bitsets import unpack
from mpibvs.model.moments import symmetric
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.inclusion_factors import DIFFERENCE_ROUNDING, UNDERFLOW


def exact_estimates(study: Study, tally: Tally, order: list[int], top: int) -> Estimates:
    """The tally has the terms in the enumeration's own `order`. `top` models are kept."""
    found = Estimates(study)
    n_terms = study.problem.n_terms
    place = np.argsort(order)  # of each term in the tally
    best = found.add_top(unpack(tally.top.models, n_terms)[:, place], tally.top.keys, top)

    sums = tally.sums
    total = sums.dimension.sum()
    joint = symmetric(sums.joint)[np.ix_(place, place)] / total
    joint[joint < UNDERFLOW] = 0
    dimension = sums.dimension / total
    dimension[dimension < UNDERFLOW] = 0
    found.add_marginals(np.diag(joint), joint, dimension)
    found.arrays["exclusion"] = (sums.exclusion[place] / total).clip(0, 1)
    found.facts["exclusion_floor"] = max(UNDERFLOW, DIFFERENCE_ROUNDING * sums.exclusion[-1] / total)
    found.add_evidence(sums.log_total)

    found.arrays["top_probability"] = np.exp(best.fits.score - sums.log_total).clip(0, 1)
    mpm_score = found.add_mpm()
    found.facts["mpm"]["probability"] = min(math.exp(mpm_score - sums.log_total), 1.0)
    found.facts["n_models"] = tally.n_models
    found.facts["top_mass"] = min(float(found.arrays["top_probability"].sum()), 1.0)
    found.arrays["draw_included"] = np.ascontiguousarray(unpack(tally.draws.models, n_terms)[None, :, place])
    if len(sums.first):  # the coefficients were summed too
        found.add_coefficients(*moments_of(tally, study.problem, order))
    return found
