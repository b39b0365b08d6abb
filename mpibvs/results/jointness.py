"""Whether two terms tend to be in the model together."""

from collections.abc import Callable

import numpy as np

from mpibvs.errors import InputError


def jointness(both: np.ndarray, measure: str) -> np.ndarray:
    """From the probability of each pair. The diagonal is NaN."""
    own = np.diag(both)
    row_only = np.maximum(own[:, None] - both, 0)
    apart, split = row_only + row_only.T, row_only * row_only.T
    agree, spread = both * np.maximum(1 - both - apart, 0), np.sqrt(own * np.maximum(1 - own, 0))
    measures: dict[str, Callable[[], np.ndarray]] = {
        "ley-steel": lambda: both / (both + apart),
        "ley-steel-odds": lambda: both / apart,
        "doppelhofer-weeks": lambda: np.log(agree / split),
        "yule-q": lambda: (agree - split) / (agree + split),
        "correlation": lambda: (agree - split) / np.outer(spread, spread),
    }
    if measure not in measures:
        raise InputError(f"There is no measure of jointness '{measure}'. Choose from {', '.join(measures)}.")
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.eye(len(both), dtype=bool), np.nan, measures[measure]())
