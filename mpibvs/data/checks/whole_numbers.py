"""Whether numbers are whole, allowing for the rounding of a calculation such as 0.07 * 100."""

import numpy as np

WHOLE = 1e-6  # a calculated count may be this far from a whole number; a round choice, well above such rounding


def is_fractional(values: np.ndarray) -> np.ndarray:
    """Which values are not whole. A missing or infinite value is not counted as fractional."""
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > WHOLE
