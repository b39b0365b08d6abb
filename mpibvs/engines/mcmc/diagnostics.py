"""Monte Carlo errors and convergence of several chains (Geyer 1992; Vehtari et al. 2021, without the ranks).

Arrays are [chain, draw, quantity]. Each chain is split in two, so a chain that drifts disagrees with itself.
"""

import numpy as np


def _split(series: np.ndarray) -> np.ndarray:
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, series.shape[1] - half :]])


def effective_size(series: np.ndarray) -> np.ndarray:
    """Autocorrelations are measured against the pooled variance, so chains that disagree count for little."""
    halves = _split(series)
    n_chains, length, _ = halves.shape
    means = halves.mean(axis=1)
    power = np.abs(np.fft.rfft(halves - means[:, None], 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), axis=0)[:length] / length
    pooled = autocovariance[0] + means.var(axis=0, ddof=1)
    correlation = 1 - (autocovariance[0] * length / (length - 1) - autocovariance) / np.where(pooled > 0, pooled, 1)
    correlation[0] = 1
    # Sums of neighbouring lags are positive and falling in a reversible chain, so noise begins where they are not.
    pairs = correlation[: (length - 1) // 2 * 2].reshape(-1, 2, series.shape[2])
    falling = np.minimum.accumulate(pairs.sum(axis=1))
    cut = np.minimum((falling > 0).sum(axis=0), len(pairs) - 1)
    last = np.maximum(pairs[cut, 0, np.arange(len(cut))], 0)
    time = 2 * (falling * (np.arange(len(pairs))[:, None] < cut)).sum(axis=0) - 1 + last
    total = n_chains * length
    return np.where(pooled > 0, total / np.maximum(time, 1 / np.log10(total)), total)


def standard_error(series: np.ndarray) -> np.ndarray:
    """Of the mean. The series may be draws, or the means of consecutive batches of them."""
    blocks = np.array_split(series, max(1, min(series.size // 2**21, series.shape[2])), axis=2)
    return np.concatenate([block.std(axis=(0, 1), ddof=1) / np.sqrt(effective_size(block)) for block in blocks])


def batch_error(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """The standard error of an overall mean, from each batch's sum and number of draws."""
    mean = sums.sum(axis=(0, 1)) / sizes.sum()
    return standard_error((sums - mean * sizes[..., None]) / sizes.mean())


def indicator_r_hat(sums: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Split R-hat of zero-one draws, whose variance in each half chain follows from their mean there."""
    lengths = _split(sizes).sum(axis=1)[:, None]
    means = _split(sums).sum(axis=1) / lengths
    length = lengths.mean()
    within, between = (means * (1 - means) * lengths / (lengths - 1)).mean(axis=0), means.var(axis=0, ddof=1)
    # Where no half chain ever moves, one move in all of them stands in for the variance, which keeps R-hat finite.
    ratio = np.sqrt((length - 1) / length + between / np.where(within > 0, within, 1 / lengths.sum()))
    return np.where(within + between > 0, ratio, 1.0)
