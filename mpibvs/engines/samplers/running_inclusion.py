"""Renormalised inclusion estimates, kept up to date as BAS and SSBM find models.

A term's estimate is the mass of the models found that include it, over the mass of all that were found. Masses are kept
in units of the best model's, so that they do not overflow. The sums are one array [term + 2].
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.model.bit_operations import has

TOTAL = -2
_LOG_UNIT = -1
_BELOW_ANY_SCORE = -1e300


def new_running(n_terms: int) -> np.ndarray:
    """Each term's mass, then the total mass, then the log of their unit."""
    return np.append(np.zeros(n_terms + 1), _BELOW_ANY_SCORE)


@inline
def add_model(running: np.ndarray, model: np.ndarray, score: float) -> None:
    """Count a new `model` [word], whose score is the log of its mass."""
    n_terms = len(running) - 2
    if score > running[_LOG_UNIT]:
        fall = math.exp(running[_LOG_UNIT] - score)
        for index in range(n_terms + 1):
            running[index] *= fall
        running[_LOG_UNIT] = score
    weight = math.exp(score - running[_LOG_UNIT])
    running[TOTAL] += weight
    for term in range(n_terms):
        running[term] += weight if has(model, term) else 0.0
