"""The kernel of `exact --tolerance`: it parts the model tree into what is skipped and small nodes to be enumerated.

It descends as branch and bound does. At each node, `bounds` limits the total posterior weight of the models that add
each number of free terms. A node is finished once it has a number r, its room, such that its models with more than r
free terms weigh little, and those with up to r are few:

    weight above r / exp(skip threshold) + models up to r / batch + overhead <= 1

The first are added to the skipped weight, and the second go on the enumeration's stack. Otherwise the search branches.
The skip threshold is the log weight that one node may skip, and `skipping` lowers it from pass to pass. The batch is
about the most models that are enumerated sooner than bounded further.

`Bounds`, `Skipped` and `node.Frames` give the arrays' shapes.
"""

import math

from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.search.bounds import Bounds, bound
from mpibvs.engines.search.descent import Descent, arrive, branch
from mpibvs.engines.search.node import FIXED_TERMS, FREE_TERMS
from mpibvs.engines.search.skipped import SMALLEST, WITH, WITHOUT, Skipped
from mpibvs.model.bit_operations import has
from mpibvs.model.nodes import Stack, push_node
from mpibvs.model.problem import Space

WAITING = 256  # nodes handed over at a time
_SKIP_ALL = -1  # in place of a room
_UNFINISHED = -2
_NEGLIGIBLE = 20  # nats below the skip threshold, where a weight no longer bears on the choice of room
_MOST_WAYS = 1e100  # keeps a binomial coefficient finite

# Rough, tuned costs. They bear on time and on what is skipped, but never on whether the bounds hold.
_OVERHEAD = 0.07  # of a batch: what the smallest node costs the enumeration
_TERM_EFFORT = 200  # of bounding a node, for each free term
_MODEL_EFFORT = 10  # of enumerating one model
# Bounding takes the square of the free terms, so beyond 50 of them the batch grows in that proportion.
_BATCH_GROWTH = 0.4
_BATCH_SQUARED_TERMS = 1000


@inline
def _weight(log_weight: float) -> float:
    """The exponential, rounded up so that it is zero only for no model at all."""
    return math.exp(max(log_weight, SMALLEST)) if log_weight > -math.inf else 0.0


@kernel
def skip(descent: Descent, bounds: Bounds, skipped: Skipped, start: int, stop: int) -> None:
    """Count as skipped the top frame's models that add from `start` to before `stop` terms."""
    frames = descent.frames
    depth = descent.counts.depth - 1
    mass = 0.0
    for added in range(start, stop):
        weight = _weight(bounds.masses[added] - skipped.log_scale[0])
        skipped.by_size[frames.integers[depth, FIXED_TERMS] + added] += weight
        mass += weight
        skipped.peak[0] = max(skipped.peak[0], bounds.peaks[added])
    for term in range(skipped.by_term.shape[1]):
        fixed = has(frames.fixed[depth], term)
        may_have = fixed | has(frames.free[depth], term)
        skipped.by_term[WITHOUT, term] += 0.0 if fixed else mass
        skipped.by_term[WITH, term] += mass if may_have else 0.0


@inline
def _room(bounds: Bounds, most: int, n_free: int, skip_threshold: float, batch: float) -> tuple[int, float]:
    """The room with the least left side in the module's inequality, and how many models it leaves to enumerate.

    It may be _SKIP_ALL, or _UNFINISHED if no room meets the inequality.
    """
    counts = bounds.ordered
    models = 0.0
    ways = 1.0
    for added in range(most + 1):
        models += ways
        ways = min(ways * (n_free - added) / (added + 1), _MOST_WAYS)
        counts[added] = models
    tail = 0.0
    best = 1.0
    room = _UNFINISHED
    for added in range(most, -1, -1):
        cost = _OVERHEAD + counts[added] / batch
        if tail + cost <= best:
            best = tail + cost
            room = added
        if bounds.masses[added] > skip_threshold - _NEGLIGIBLE:
            tail += math.exp(min(bounds.masses[added] - skip_threshold, 1.0))
        if tail > best:
            return room, counts[max(room, 0)]
    return _SKIP_ALL, 0.0


@kernel
def sift(
    space: Space, descent: Descent, bounds: Bounds, skipped: Skipped, stack: Stack, batch: float, budget: int
) -> None:
    """Work until the descent's stack is empty, or the budget is spent on it and on the models handed over.

    The skip threshold is the scale of `skipped`.
    """
    frames = descent.frames
    counts = descent.counts
    end = descent.counts.effort + budget
    while counts.depth and counts.effort < end and stack.used.places < WAITING:
        if not arrive(space, descent):
            continue
        depth = counts.depth - 1
        most, term = bound(space, descent, bounds)
        n_free = frames.integers[depth, FREE_TERMS]
        counts.effort += _TERM_EFFORT * n_free + n_free**2
        own_batch = max(batch, _BATCH_GROWTH * batch * n_free**2 / _BATCH_SQUARED_TERMS)
        room, models = _room(bounds, most, n_free, skipped.log_scale[0], own_batch)
        if room == _UNFINISHED:
            branch(space, descent, term, 0)
            continue
        skip(descent, bounds, skipped, room + 1, most + 1)
        if room != _SKIP_ALL:
            push_node(stack, frames.fixed[depth], frames.free[depth], room)
            end -= int(_MODEL_EFFORT * models)
        counts.depth -= 1
