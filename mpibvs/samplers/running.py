"""Renormalised inclusion estimates, kept up to date as BAS and SSBM find models."""

import math

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.model.heap import has


def new_running(n_terms: int) -> np.ndarray:
    """Each term's mass, then the total mass, then the log of their unit."""
    return np.append(np.zeros(n_terms + 1), -1e300)


@inline
def add_model(running: np.ndarray, model: np.ndarray, score: float) -> None:
    n_terms = len(running) - 2
    if score > running[n_terms + 1]:
        fall = math.exp(running[n_terms + 1] - score)
        for index in range(n_terms + 1):
            running[index] *= fall
        running[n_terms + 1] = score
    weight = math.exp(score - running[n_terms + 1])
    running[n_terms] += weight
    for term in range(n_terms):
        running[term] += weight * has(model, term)
