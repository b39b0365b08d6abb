"""The posterior of model size where columns outnumber rows, and the bias that fills any valley in it.

Such a posterior may have a second peak among models that nearly fill the rows. No single model there is probable, so
no jump leads to it, and noise destroys it at once, so tempering does not either. Umbrella sampling finds it. A chain
is held near each size in turn by a spring, whose mean pull is the slope of the log posterior. Integrating the slopes
gives the profile. `moves/size_exchange.py` then uses the bias.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mpibvs.model.problem import Problem

# These two bound the time that a profile takes. They and the rest were tuned.
MOST_ROWS = 256
_MOST_WORK = 3e9  # operations, of about a nanosecond
_SPRING = 0.5  # nats for a squared term
_STEP = 2  # terms between the spring's centres
_OVERSHOOT = 10  # terms past either end, so that the spring can pull a chain right to it
_LONGEST_STEP = 3 * _STEP  # a chain that moves further has slid over sizes that the spring could not hold
_SHALLOW = 2.5  # nats: chains cross such a valley by themselves
_NEGLIGIBLE = 20.0  # nats below the top: such a peak need not be met


class SizeProfile(NamedTuple):
    bias: np.ndarray | None  # [size], up to the largest. None where there is no valley that matters
    complete: bool  # whether every size was examined


NO_PROFILE = SizeProfile(None, False)


def _needs_profile(problem: Problem) -> bool:
    """Whether models can fill the rows, and a profile can be measured."""
    if problem.has_size_gaps or any(problem.models.parents):
        return False
    if problem.is_surrogate:  # models that nearly fill the rows separate the outcomes
        return False
    return problem.max_size == problem.freedom - 1 and problem.max_size <= MOST_ROWS


def _filling(heights: np.ndarray) -> np.ndarray:
    """What raises each valley to the lower of the peaks on its two sides, unless that one is negligible."""
    highest_before = np.maximum.accumulate(heights)
    highest_after = np.maximum.accumulate(heights[::-1])[::-1]
    level = np.minimum(highest_before, highest_after)
    return np.subtract(level, heights, out=np.zeros(len(heights)), where=level > heights.max() - _NEGLIGIBLE)


def size_profile(problem: Problem, run_biased: Callable[[np.ndarray], tuple[float, int]]) -> SizeProfile:
    """`run_biased` goes on with a chain under a bias [size], and returns its mean size and the work."""
    if not _needs_profile(problem):
        return NO_PROFILE
    sizes = np.arange(problem.max_size + 1)
    prior = problem.log_mass_by_size()  # known, so it is taken out of what is measured
    means, pulls = [], []
    spent = 0
    for centre in range(-_OVERSHOOT, problem.max_size + _OVERSHOOT, _STEP):
        if spent > _MOST_WORK:
            break
        spring = -_SPRING / 2 * (sizes - centre) ** 2
        mean, work = run_biased(spring - np.where(np.isfinite(prior), prior, 0))
        means.append(mean)
        pulls.append(_SPRING * (mean - centre))
        spent += work

    places = np.maximum.accumulate(means)
    slopes = np.array(pulls)
    trapezoids = np.diff(places) * (slopes[1:] + slopes[:-1]) / 2
    heights = np.interp(sizes, places, np.append(0, np.cumsum(trapezoids)))
    was_reached = (sizes > places[0] - 1) & (sizes < places[-1] + 1)
    bias = _filling(np.where(was_reached, heights + prior, -np.inf))
    complete = spent <= _MOST_WORK and np.diff(places).max() < _LONGEST_STEP
    return SizeProfile(bias if bias.max() > _SHALLOW else None, bool(complete))
