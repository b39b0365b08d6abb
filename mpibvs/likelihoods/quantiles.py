"""Quantiles of mixtures of normal or Student t distributions.

The posterior of a coefficient or a prediction is such a mixture, over the models and the values of g, so its intervals
come from here. `freedom` is the components' degrees of freedom, which are infinite for normal ones.
"""

import math

import numpy as np
import scipy

_MOST_STEPS = 100  # more than bisection alone needs to exhaust a double's digits
_TOLERANCE = 1e-4  # of the smaller tail's probability. A last step of Newton's then about squares the error


def distribution(z: np.ndarray, freedom: float) -> np.ndarray:
    """The distribution function of the standard normal or t."""
    if freedom == math.inf:
        return scipy.special.ndtr(z)
    return scipy.special.stdtr(freedom, z)


def _density(z: np.ndarray, freedom: float) -> np.ndarray:
    if freedom == math.inf:
        return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    gamma_ratio = scipy.special.poch(freedom / 2, 0.5)
    return np.exp(-(freedom + 1) / 2 * np.log1p(z * z / freedom)) * gamma_ratio / math.sqrt(freedom * math.pi)


def _quantile(probability: float, freedom: float) -> float:
    if freedom == math.inf:
        return scipy.special.ndtri(probability)
    return scipy.special.stdtrit(freedom, probability)


def mixture_quantile(
    centres: np.ndarray, spreads: np.ndarray, weights: np.ndarray, probability: float, freedom: float = math.inf
) -> np.ndarray:
    """The quantile of each of several mixtures, by Newton's method inside a shrinking bracket.

    `centres` and `spreads` are [component, mixture]. `weights` are [component], and sum to one.
    """
    standard = _quantile(probability, freedom)

    # It lies between its components' own quantiles. The start is that of one distribution with about the same moments.
    of_components = centres + standard * spreads
    low = of_components.min(axis=0)
    high = of_components.max(axis=0)
    mean = weights @ centres
    spread = np.sqrt(weights @ ((centres - mean) ** 2 + spreads**2))
    point = np.clip(mean + standard * spread, low, high)

    tolerance = _TOLERANCE * min(probability, 1 - probability)
    active = np.arange(len(point))  # the mixtures that have not converged
    for _ in range(_MOST_STEPS):
        here = point[active]
        scale = spreads[:, active]
        z = (here - centres[:, active]) / scale
        excess = weights @ distribution(z, freedom) - probability
        density = weights @ (_density(z, freedom) / scale)
        low[active] = np.where(excess < 0, here, low[active])
        high[active] = np.where(excess < 0, high[active], here)

        by_newton = here - excess / np.maximum(density, 1e-300)
        is_inside = (low[active] <= by_newton) & (by_newton <= high[active])
        point[active] = np.where(is_inside, by_newton, (low[active] + high[active]) / 2)
        active = active[~is_inside | (np.abs(excess) > tolerance)]
        if not len(active):
            break
    return point
