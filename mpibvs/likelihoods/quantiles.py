"""Quantiles of mixtures of normal or Student t distributions."""

import math

import numpy as np
import scipy


def distribution(z: np.ndarray, freedom: float) -> np.ndarray:
    return scipy.special.ndtr(z) if freedom == math.inf else scipy.special.stdtr(freedom, z)


def _density(z: np.ndarray, freedom: float) -> np.ndarray:
    if freedom == math.inf:
        return np.exp(-z * z / 2) / math.sqrt(2 * math.pi)
    return (
        np.exp(-(freedom + 1) / 2 * np.log1p(z * z / freedom))
        * scipy.special.poch(freedom / 2, 0.5)
        / math.sqrt(freedom * math.pi)
    )


def mixture_quantile(
    centres: np.ndarray, spreads: np.ndarray, weights: np.ndarray, probability: float, freedom: float = math.inf
) -> np.ndarray:
    """For each column, by Newton's method inside a shrinking bracket. The rows' weights sum to one."""
    standard = scipy.special.ndtri(probability) if freedom == math.inf else scipy.special.stdtrit(freedom, probability)
    own, mean = centres + standard * spreads, weights @ centres
    low, high = own.min(axis=0), own.max(axis=0)
    point = np.clip(mean + standard * np.sqrt(weights @ ((centres - mean) ** 2 + spreads**2)), low, high)
    unsettled = np.arange(len(point))
    for _ in range(100):
        here, scale = point[unsettled], spreads[:, unsettled]
        z = (here - centres[:, unsettled]) / scale
        excess, density = weights @ distribution(z, freedom) - probability, weights @ (_density(z, freedom) / scale)
        low[unsettled], high[unsettled] = (
            np.where(excess < 0, here, low[unsettled]),
            np.where(excess < 0, high[unsettled], here),
        )
        step = here - excess / np.maximum(density, 1e-300)
        inside = (low[unsettled] <= step) & (step <= high[unsettled])
        point[unsettled] = np.where(inside, step, (low[unsettled] + high[unsettled]) / 2)
        unsettled = unsettled[~inside | (np.abs(excess) > 1e-4 * min(probability, 1 - probability))]
        if not len(unsettled):
            break
    return point
