"""A response for any registered likelihood, so that a new one is tested with no edit here."""

import numpy as np


def possible_response(likelihood, eta, random):
    """One that rises with eta: the first of some usual kinds that the likelihood accepts."""
    kinds = (
        eta + random.normal(size=len(eta)),
        random.poisson(np.exp(eta / 2)),
        random.exponential(np.exp(eta)),
        random.random(len(eta)) < 1 / (1 + np.exp(-eta)),
        random.beta(np.exp(eta / 2), np.exp(-eta / 2)).clip(1e-6, 1 - 1e-6),
    )
    is_possible = getattr(likelihood, "is_possible", np.isfinite)
    return next(y.astype(float) for y in kinds if np.all(is_possible(y.astype(float))))
