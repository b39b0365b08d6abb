"""The posterior of model size where columns outnumber rows, and the bias that fills any valley in it.

Such a posterior may have a second peak among models that nearly fill the rows. No single model there is probable, so
no jump leads to it, and noise destroys it at once, so the ladder does not either. Umbrella sampling finds it. A chain
is held near each size in turn by a spring, whose mean pull is the slope of the log posterior.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpibvs.model.problem import Problem

MOST_ROWS, _MOST_WORK = 256, 3e9
_SPRING, _STEP, _OVERSHOOT = 0.5, 2, 10  # nats for a squared term; terms between centres, and past either end
_LONGEST_STEP = 3 * _STEP  # a chain that moves further has slid over sizes that the spring could not hold
_SHALLOW, _NEGLIGIBLE = 2.5, 20.0  # nats: a valley that chains cross by themselves, and a peak that need not be met


class SizeProfile(NamedTuple):
    bias: np.ndarray | None  # [size], up to the largest. None where there is no valley that matters
    complete: bool  # whether every size was examined


def size_profile(problem: Problem, hold: Callable[[np.ndarray], tuple[float, int]]) -> SizeProfile:
    """`hold` goes on with a chain under a bias by size, and returns its mean size and the work."""
    if problem.has_gaps or any(problem.models.parents) or not problem.max_size == problem.freedom - 1 <= MOST_ROWS:
        return SizeProfile(None, False)
    if problem.is_surrogate:  # models that nearly fill the rows separate the outcomes
        return SizeProfile(None, False)
    sizes, means, pulls, spent = np.arange(problem.max_size + 1), [], [], 0
    prior = problem.log_mass_by_size()  # known, so it is taken out of what is measured
    for centre in range(-_OVERSHOOT, problem.max_size + _OVERSHOOT, _STEP):
        if spent > _MOST_WORK:
            break
        mean, work = hold(-_SPRING / 2 * (sizes - centre) ** 2 - np.where(np.isfinite(prior), prior, 0))
        means.append(mean)
        pulls.append(_SPRING * (mean - centre))
        spent += work
    places, slopes = np.maximum.accumulate(means), np.array(pulls)
    heights = np.interp(sizes, places, np.append(0, np.cumsum(np.diff(places) * (slopes[1:] + slopes[:-1]) / 2)))
    heights = np.where((sizes > places[0] - 1) & (sizes < places[-1] + 1), heights + prior, -np.inf)
    level = np.minimum(np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1])
    bias = np.subtract(level, heights, out=np.zeros(len(sizes)), where=level > heights.max() - _NEGLIGIBLE)
    complete = spent <= _MOST_WORK and np.diff(places).max() < _LONGEST_STEP
    return SizeProfile(bias if bias.max() > _SHALLOW else None, bool(complete))
