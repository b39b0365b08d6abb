"""One model by itself, in orthogonal arithmetic: the way for those that cross-products cannot be trusted with."""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import routine
from mpibvs.engines.enumeration.accumulation import Summary, accumulate, new_summary
from mpibvs.engines.enumeration.accumulators import Accumulators, offer
from mpibvs.engines.enumeration.trunk import Trunk, new_trunk, orthogonalise, settle
from mpibvs.model.bitsets import n_words
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import log_bf, shrinkage, variance_factors


class Single(NamedTuple):
    """It has a trunk of its own, so it can serve in the middle of a subtree."""

    model: np.ndarray
    trunk: Trunk
    part: Summary


def new_single(space: Space, moments: bool) -> Single:
    part = new_summary(space, 0, 0, moments)
    part.dimension[0] = part.inclusion[0] = 1
    return Single(np.zeros(n_words(len(space.log_odds)), np.uint64), new_trunk(space, moments), part)


@routine
def take_model(space: Space, single: Single, accumulators: Accumulators, model: np.ndarray) -> None:
    trunk, part, bayes = single.trunk, single.part, space.bayes
    if not settle(space, trunk, model) or space.size_weights[trunk.used.terms] == -math.inf:
        return
    size, k = trunk.used.terms, trunk.ends[trunk.used.terms]
    share = orthogonalise(trunk, k, space.vectors[len(space.anchor)], trunk.residual, part.projections[0])
    score = log_bf(bayes, k, share) + space.size_weights[size] + trunk.log_odds[size]
    offer(accumulators, score, model)
    if accumulators.moments:
        part.first[0], part.with_loss[0] = shrinkage(bayes, k, share)
        variance, noise = variance_factors(part.first[0], part.with_loss[0], share)
        part.variances.plain, part.variances.shrunk = variance / (bayes.freedom - 2), noise / (bayes.freedom - 2)
    accumulate(space, accumulators, trunk, part, score)
    accumulators.counts.models += 1
