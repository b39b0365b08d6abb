"""Monte Carlo errors and convergence of several chains (Geyer 1992; Vehtari et al. 2021, without the ranks).

A series is an array [chain, draw, quantity]. Sums by batch are [chain, batch, quantity], and come with the batches'
sizes [chain, batch]. Each chain is split in two, so a chain that drifts disagrees with itself.
"""

import numpy as np

_BLOCK_CELLS = 2**21  # of a series that are transformed at a time, to bound the memory


def _split(series: np.ndarray) -> np.ndarray:
    """Twice as many chains, half as long. An odd draw in the middle is left out."""
    half = series.shape[1] // 2
    return np.concatenate([series[:, :half], series[:, series.shape[1] - half :]])


def _autocorrelation_time(correlation: np.ndarray) -> np.ndarray:
    """Geyer's initial monotone sequence estimate, from `correlation` [lag, quantity].

    Sums of neighbouring lags are positive and falling in a reversible chain, so noise begins where they are not.
    """
    n_lags, n_quantities = correlation.shape
    pairs = correlation[: (n_lags - 1) // 2 * 2].reshape(-1, 2, n_quantities)
    falling = np.minimum.accumulate(pairs.sum(axis=1))
    n_kept = np.minimum((falling > 0).sum(axis=0), len(pairs) - 1)
    is_kept = np.arange(len(pairs))[:, None] < n_kept
    next_even_lag = np.maximum(pairs[n_kept, 0, np.arange(n_quantities)], 0)
    return 2 * np.where(is_kept, falling, 0).sum(axis=0) - 1 + next_even_lag


def effective_size(series: np.ndarray) -> np.ndarray:
    """The effective sample size of each quantity.

    Autocorrelations are measured against the pooled variance, so chains that disagree count for little.
    """
    halves = _split(series)
    n_chains, length, _ = halves.shape
    means = halves.mean(axis=1)
    power = np.abs(np.fft.rfft(halves - means[:, None], 2 * length, axis=1)) ** 2
    autocovariance = np.fft.irfft(power.mean(axis=0), axis=0)[:length] / length
    within = autocovariance[0] * length / (length - 1)
    pooled = autocovariance[0] + means.var(axis=0, ddof=1)
    correlation = 1 - (within - autocovariance) / np.where(pooled > 0, pooled, 1)
    correlation[0] = 1
    total = n_chains * length
    time = np.maximum(_autocorrelation_time(correlation), 1 / np.log10(total))  # noise could take it to zero or below
    return np.where(pooled > 0, total / time, total)


def standard_error(series: np.ndarray) -> np.ndarray:
    """The standard error of each quantity's mean. The series may be draws, or the means of consecutive batches."""
    n_blocks = max(1, min(series.size // _BLOCK_CELLS, series.shape[2]))
    blocks = np.array_split(series, n_blocks, axis=2)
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
    within = (means * (1 - means) * lengths / (lengths - 1)).mean(axis=0)
    between = means.var(axis=0, ddof=1)
    # Where no half chain ever moves, one move in all of them takes the place of the variance, which keeps R-hat finite.
    ratio = np.sqrt((length - 1) / length + between / np.where(within > 0, within, 1 / lengths.sum()))
    return np.where(within + between > 0, ratio, 1.0)
