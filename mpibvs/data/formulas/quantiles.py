"""Quantiles of values that are each repeated some number of times, as rows with a --frequency are.

They are NumPy's default and R's type 7: among n sorted values, numbered from 0, the quantile at level p lies at the
place p (n - 1), by linear interpolation between its neighbours.
"""

import numpy as np


def repeated_quantiles(values: np.ndarray, frequencies: np.ndarray | None, levels: np.ndarray) -> np.ndarray:
    """What `np.quantile(np.repeat(values, frequencies), levels)` gives, without making the copies."""
    if frequencies is None:
        return np.quantile(values, levels)
    order = np.argsort(values)
    ordered = values[order]
    ends = np.cumsum(frequencies[order])  # one past the place of each value's last copy
    places = levels * (ends[-1] - 1)
    before = np.floor(places)
    after = np.minimum(before + 1, ends[-1] - 1)
    lower = ordered[np.searchsorted(ends, before, side="right")]
    upper = ordered[np.searchsorted(ends, after, side="right")]
    return lower + (places - before) * (upper - lower)
