"""Weighs one model by itself, by Gram-Schmidt.

This is the slow and plain twin of the vector kernels. The walk uses it for a node with no free terms, and for the
models that are too ill-conditioned for cross-products. All of the model's terms are in the trunk, the QR factorisation
of a node's fixed terms, so its subtree is one model of relative weight 1.
"""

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
    """A workspace with a trunk of its own, so that it can serve in the middle of a subtree."""

    model: np.ndarray  # [word] a bit set, as scratch for callers
    trunk: Trunk
    summary: Summary


def new_single(space: Space, moments: bool) -> Single:
    summary = new_summary(space, 0, 0, moments)
    summary.dimension[0] = summary.inclusion[0] = 1
    return Single(np.zeros(n_words(len(space.log_odds)), np.uint64), new_trunk(space, moments), summary)


@routine
def take_model(space: Space, single: Single, accumulators: Accumulators, model: np.ndarray) -> None:
    """Accumulate `model`, a bit set [word], unless it is collinear or the prior rules it out."""
    trunk = single.trunk
    summary = single.summary
    bayes = space.bayes
    if not settle(space, trunk, model) or space.size_weights[trunk.used.terms] == -math.inf:
        return
    size = trunk.used.terms
    k = trunk.ends[trunk.used.terms]
    rss_ratio = orthogonalise(trunk, k, space.vectors[len(space.anchor)], trunk.residual, summary.projections[0])
    score = log_bf(bayes, k, rss_ratio) + space.size_weights[size] + trunk.log_odds[size]
    offer(accumulators, score, model)
    if accumulators.moments:
        summary.first[0], summary.with_loss[0] = shrinkage(bayes, k, rss_ratio)
        variance, noise = variance_factors(summary.first[0], summary.with_loss[0], rss_ratio)
        summary.variances.plain = variance / (bayes.freedom - 2)
        summary.variances.shrunk = noise / (bayes.freedom - 2)
    accumulate(space, accumulators, trunk, summary, score)
    accumulators.counts.models += 1
