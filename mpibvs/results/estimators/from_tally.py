"""The exact posterior, from the tally of a whole enumeration."""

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
    found, problem, sums, place = Estimates(study), study.problem, tally.sums, np.argsort(order)
    best = found.add_top(unpack(tally.top.models, problem.n_terms)[:, place], tally.top.keys, top)
    total = sums.dimension.sum()
    joint, dimension = symmetric(sums.joint)[np.ix_(place, place)] / total, sums.dimension / total
    joint[joint < UNDERFLOW], dimension[dimension < UNDERFLOW] = 0, 0
    found.add_marginals(np.diag(joint), joint, dimension)
    floor = max(UNDERFLOW, DIFFERENCE_ROUNDING * sums.exclusion[-1] / total)
    found.arrays["exclusion"], found.facts["exclusion_floor"] = (sums.exclusion[place] / total).clip(0, 1), floor
    found.add_evidence(sums.log_total)
    found.arrays["top_probability"] = np.exp(best.fits.score - sums.log_total).clip(0, 1)
    mpm_score = found.add_mpm()
    found.facts["mpm"]["probability"] = min(math.exp(mpm_score - sums.log_total), 1.0)
    found.facts |= {"n_models": tally.n_models, "top_mass": min(float(found.arrays["top_probability"].sum()), 1.0)}
    found.arrays["draw_included"] = np.ascontiguousarray(unpack(tally.draws.models, problem.n_terms)[None, :, place])
    if len(sums.first):
        found.add_coefficients(*moments_of(tally, problem, order))
    return found
