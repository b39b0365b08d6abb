"""Whether two terms tend to be in the model together (complements) or in place of each other (substitutes).

Each measure is a function of a pair's 2 by 2 table of posterior probabilities: both in, only one or the other, and
neither. Those of Ley and Steel compare both with only one. That of Doppelhofer and Weeks is the table's log odds ratio.
"""

from collections.abc import Callable

import numpy as np

from mpibvs.errors import ErrorCode, InputError


def jointness(both: np.ndarray, measure: str) -> np.ndarray:
    """[term, term], from the joint inclusion probabilities. The diagonal is NaN."""
    inclusion = np.diag(both)
    row_only = np.maximum(inclusion[:, None] - both, 0)
    only_one = row_only + row_only.T
    neither = np.maximum(1 - both - only_one, 0)
    concordant = both * neither
    discordant = row_only * row_only.T
    sd = np.sqrt(inclusion * np.maximum(1 - inclusion, 0))
    measures: dict[str, Callable[[], np.ndarray]] = {
        "ley-steel": lambda: both / (both + only_one),
        "ley-steel-odds": lambda: both / only_one,
        "doppelhofer-weeks": lambda: np.log(concordant / discordant),
        "yule-q": lambda: (concordant - discordant) / (concordant + discordant),
        "correlation": lambda: (concordant - discordant) / np.outer(sd, sd),
    }
    if measure not in measures:
        raise InputError(
            f"There is no measure of jointness '{measure}'. Choose from {', '.join(measures)}.", code=ErrorCode.SETTING
        )
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(np.eye(len(both), dtype=bool), np.nan, measures[measure]())
