"""Exchange models with a second chain, in which a valley in the posterior of model size is filled in.

The second chain targets the posterior times exp(bias[size]), with the bias that `size_profile.py` measures by umbrella
sampling. So it crosses the valley freely. The exchange is that of parallel tempering. All but the biases cancel in its
ratio, exp(bias[our size] - bias[its size]), and it is accepted by Barker's rule.

The move is rare and exchanges whole walkers, so it is made in Python, by a wrapper around the chain.
"""

from typing import Any

import numpy as np

from mpibvs.engines.mcmc.chain import Chain, Runnable, Wrapper
from mpibvs.engines.mcmc.walker import (
    Workspace,
    new_workspace,
)
from mpibvs.engines.samplers.context import Context

# Between exchanges the two chains make so many sweeps. Both were tuned.
_OUR_SWEEPS = 16
_BIASED_SWEEPS = 32


def biased_workspace(context: Context, bias: np.ndarray) -> Workspace:
    """A workspace in which `bias` [size] is added to the prior's log weights."""
    weights = context.space.size_weights.copy()
    weights[: len(bias)] += bias
    return new_workspace(context.space._replace(size_weights=weights), context.fitter)


class SizeExchange(Wrapper):
    def __init__(self, inner: Runnable, biased: Chain, bias: np.ndarray) -> None:
        super().__init__(inner)
        self.biased = biased
        self.bias = bias

    def run(self, until: int) -> int:
        work = 0
        while self.base.sweeps < until:
            next_exchange = (self.base.sweeps // _OUR_SWEEPS + 1) * _OUR_SWEEPS
            work += self.inner.run(min(until, next_exchange))
            if self.base.sweeps == next_exchange:
                self.biased.walker.counts.sweeps = 0
                work += self.biased.run_unrecorded(_BIASED_SWEEPS)
                self.offer()
        return work

    def offer(self) -> None:
        ours = self.base.walker
        theirs = self.biased.walker
        gain = self.bias[ours.counts.n_terms] - self.bias[theirs.counts.n_terms]
        if np.random.default_rng(theirs.random).logistic() < gain:
            # These two counts belong to the chain, and not to its model.
            theirs.counts.sweeps = ours.counts.sweeps
            theirs.counts.accepted = ours.counts.accepted
            self.base.walker = theirs
            self.biased.walker = ours

    def state(self) -> dict[str, Any]:
        return self.inner.state() | {"other": self.biased.walker}
