"""Parts the model tree into what is skipped and small nodes for the enumeration to take.

A node is finished once it has a number r such that its models with more than r free terms weigh little, and those
with up to r are few: the first as a share of the threshold, plus the second as a share of a leaf, is at most one.
"""

import math

from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.search import node as N
from mpibvs.engines.search.bounds import Bounds, bound
from mpibvs.engines.search.descent import Descent, arrive, branch
from mpibvs.engines.search.skipped import SMALLEST, Skipped
from mpibvs.model.heap import has
from mpibvs.model.nodes import Stack, push_node
from mpibvs.model.problem import Space

WAITING = 256  # nodes handed over at a time
_OVERHEAD = 0.07  # of a leaf: what the smallest node costs the enumeration


@inline
def _weight(log_weight: float) -> float:
    return math.exp(max(log_weight, SMALLEST)) if log_weight > -math.inf else 0.0


@kernel
def skip(descent: Descent, bounds: Bounds, skipped: Skipped, start: int, stop: int) -> None:
    """Count as skipped the top frame's models that add from `start` to before `stop` terms."""
    frames, depth, mass = descent.frames, descent.counts.depth - 1, 0.0
    for added in range(start, stop):
        weight = _weight(bounds.masses[added] - skipped.log_scale[0])
        skipped.by_size[frames.integers[depth, N.SIZE] + added] += weight
        mass, skipped.peak[0] = mass + weight, max(skipped.peak[0], bounds.peaks[added])
    for term in range(skipped.by_term.shape[1]):
        fixed = has(frames.fixed[depth], term)
        skipped.by_term[0, term] += mass * (not fixed)
        skipped.by_term[1, term] += mass * (fixed | has(frames.free[depth], term))


@inline
def _room(bounds: Bounds, most: int, n_free: int, threshold: float, leaf: float) -> tuple[int, float]:
    """The best r, which is -1 to skip all, and its count of models. It is -2 if the node is not yet finished."""
    counts, models, ways = bounds.ordered, 0.0, 1.0
    for added in range(most + 1):
        models, ways = models + ways, min(ways * (n_free - added) / (added + 1), 1e100)
        counts[added] = models
    tail, best, room = 0.0, 1.0, -2
    for added in range(most, -1, -1):
        cost = _OVERHEAD + counts[added] / leaf
        if tail + cost <= best:
            best, room = tail + cost, added
        if bounds.masses[added] > threshold - 20:
            tail += math.exp(min(bounds.masses[added] - threshold, 1.0))
        if tail > best:
            return room, counts[max(room, 0)]
    return -1, 0.0


@kernel
def sift(
    space: Space, descent: Descent, bounds: Bounds, skipped: Skipped, stack: Stack, leaf: float, budget: int
) -> None:
    """Work until the descent's stack is empty, or the budget is spent on it and on the models handed over.

    The threshold is the scale of `skipped`.
    """
    frames, counts, end = descent.frames, descent.counts, descent.counts.effort + budget
    while counts.depth and counts.effort < end and stack.used.places < WAITING:
        if not arrive(space, descent):
            continue
        depth = counts.depth - 1
        most, term = bound(space, descent, bounds)
        n_free = frames.integers[depth, N.TERMS]
        counts.effort += 200 * n_free + n_free**2
        room, models = _room(bounds, most, n_free, skipped.log_scale[0], max(leaf, 0.4 * leaf * n_free**2 / 1000))
        if room < -1:
            branch(space, descent, term, 0)
            continue
        skip(descent, bounds, skipped, room + 1, most + 1)
        if room >= 0:
            push_node(stack, frames.fixed[depth], frames.free[depth], room)
            end -= int(10 * models)
        counts.depth -= 1
