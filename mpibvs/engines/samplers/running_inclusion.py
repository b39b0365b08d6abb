"""Renormalised inclusion estimates, kept up to date as BAS and SSBM find models."""

import math

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.model.heap import has

TOTAL, _LOG_UNIT = -2, -1


def new_running(n_terms: int) -> np.ndarray:
    """Each term's mass, then the total mass, then the log of their unit."""
    return np.append(np.zeros(n_terms + 1), -1e300)


@inline
def add_model(running: np.ndarray, model: np.ndarray, score: float) -> None:
    n_terms = len(running) - 2
    if score > running[_LOG_UNIT]:
        fall = math.exp(running[_LOG_UNIT] - score)
        for index in range(n_terms + 1):
            running[index] *= fall
        running[_LOG_UNIT] = score
    weight = math.exp(score - running[_LOG_UNIT])
    running[TOTAL] += weight
    for term in range(n_terms):
        running[term] += weight * has(model, term)
