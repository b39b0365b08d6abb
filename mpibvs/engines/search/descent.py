"""The depth-first descent of the model tree that `best` and `exact --tolerance` share.

A node has terms fixed in and terms still free, and a task is those two bit sets. The descent keeps a stack of frames,
one a node, with the matrices that `node` describes. A kernel calls `arrive` to make the top frame ready, bounds it, and
then either pops it or calls `branch`. Heredity is kept here: a term is never branched on before its parents, and is
dropped with them.

A frame whose BRANCH is set stands for its subtree without that term; the frame above it has the term in.

`Descender` is the Python side, which loads tasks and turns the stack back into tasks, to save or share them.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, integers
from mpibvs.engine import Engine, Outcome, Task
from mpibvs.engines.search.node import (
    BRANCH,
    CLOSING,
    COLLINEAR,
    DEFICIT,
    FIXED_COLUMNS,
    FIXED_RSS,
    FREE_COLUMNS,
    FULL_RSS,
    MARGIN,
    REBUILT_RSS,
    STALE,
    Frames,
    decide,
    new_frames,
    rebuild,
)
from mpibvs.model.bit_operations import copy, has
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.problem import Problem, Space

# A frame is rebuilt when both of these hold. They are round guesses, and bear only on time.
_COSTLY_MARGIN = 0.01  # nats by which the margin for rounding loosens a bound on the log Bayes factor
_BETTER_FIT = 0.1  # the RSS ratio, relative to that at the last rebuild, to which the margin is proportional

_UPDATE_EFFORT = 200  # roughly what an update costs beside its matrix entries
_SUBTREE_SHRINKAGE = 0.3  # a rough guess at the part of a subtree's work that is left when one more term is fixed
_DEEPEST = 500  # fixed terms: keeps the power of that above zero


class Descent(NamedTuple):
    frames: Frames
    owner: np.ndarray  # [column] its term
    best_odds: float  # the largest log prior odds of any term
    counts: Fields  # the stack's depth, the nodes seen, and the effort: matrix entries, roughly


@inline
def _free_ancestor(space: Space, free: np.ndarray, term: int) -> int:
    """The term itself, or if it has a parent in the bit set `free`, an ancestor that has none there."""
    index = space.parent_start[term]
    while index < space.parent_start[term + 1]:
        if has(free, space.parents[index]):
            term = space.parents[index]
            index = space.parent_start[term]
        else:
            index += 1
    return term


@inline
def _needs_rebuild(space: Space, frames: Frames, depth: int) -> bool:
    """Whether the margin has begun to cost pruning, and a fresh start at this better fit would shrink it."""
    floats = frames.floats[depth]
    costly = floats[MARGIN] * space.bayes.exponent > _COSTLY_MARGIN * (floats[FULL_RSS] + space.bayes.offset)
    return frames.integers[depth, STALE] != 0 or (costly and floats[FIXED_RSS] < _BETTER_FIT * floats[REBUILT_RSS])


@inline
def _decide(space: Space, descent: Descent, source: int, depth: int, term: int) -> None:
    """Decide a term of frame `source`. It is included if `depth` is the frame above, and dropped if it is the same."""
    integers = descent.frames.integers[depth]
    include = depth > source
    integers[BRANCH] = -1
    descent.counts.effort += _UPDATE_EFFORT + integers[FREE_COLUMNS] ** 2
    # With more columns than rows no inverse exists, and a dropped term leaves the Schur complement as it is.
    left = integers[FIXED_COLUMNS] + integers[FREE_COLUMNS] - space.first[term + 1] + space.first[term]
    if integers[COLLINEAR] >= 0 and (include or left < space.bayes.freedom):
        integers[STALE] = 1
    decide(descent.owner, descent.frames, source, depth, term, include)


@inline
def _drop_orphans(space: Space, descent: Descent, depth: int) -> None:
    """Drop each free term that has lost a parent. That may orphan another, so the scan then starts again."""
    fixed = descent.frames.fixed[depth]
    free = descent.frames.free[depth]
    term = 0
    while len(space.parents) and term < len(space.log_odds):
        orphan = False
        for parent in space.parents[space.parent_start[term] : space.parent_start[term + 1]]:
            orphan |= has(free, term) and not (has(free, parent) or has(fixed, parent))
        if orphan:
            _decide(space, descent, depth, depth, term)
            term = 0
        else:
            term += 1


@inline
def arrive(space: Space, descent: Descent) -> bool:
    """Make the top frame a node that can be bounded. If it holds no model, it is left and the answer is False."""
    frames = descent.frames
    counts = descent.counts
    depth = descent.counts.depth - 1
    if frames.integers[depth, BRANCH] >= 0:
        _decide(space, descent, depth, depth, frames.integers[depth, BRANCH])
    _drop_orphans(space, descent, depth)
    if _needs_rebuild(space, frames, depth):
        counts.effort += 4 * space.vectors.shape[1] * len(space.vectors) ** 2
        if not rebuild(space, frames, depth):
            counts.depth -= 1
            return False
    counts.nodes += 1
    return True


@inline
def branch(space: Space, descent: Descent, term: int, closing: int) -> None:
    """Push a frame with the term in, or with a free ancestor that it needs. `closing` is the new frame's CLOSING."""
    frames = descent.frames
    depth = descent.counts.depth
    source = depth - 1
    descent.counts.depth = depth + 1
    term = frames.integers[source, BRANCH] = _free_ancestor(space, frames.free[source], term)
    for bits in (frames.fixed, frames.free):
        copy(bits[source], bits[depth])
    copy(frames.integers[source], frames.integers[depth])
    copy(frames.floats[source], frames.floats[depth])
    copy(frames.columns[source, : frames.integers[source, FREE_COLUMNS]], frames.columns[depth])
    frames.floats[depth, DEFICIT] += descent.best_odds - space.log_odds[term]
    frames.integers[depth, CLOSING] = closing
    _decide(space, descent, source, depth, term)


def root(n_terms: int) -> Task:
    """The task of the whole tree."""
    return {"fixed": pack(np.zeros(n_terms, bool)).tolist(), "free": pack(np.ones(n_terms, bool)).tolist()}


def _size(task: Task) -> int:
    """How many terms are fixed in."""
    return sum(word.bit_count() for word in task["fixed"])


class Descender(Engine[Outcome]):
    """An engine whose work is a queue of nodes, and the stack of the one that it is descending."""

    def __init__(self, problem: Problem, space: Space) -> None:
        self.space = space
        self.queue: list[Task] = []
        counts = integers(depth=0, nodes=0, effort=0)
        self.descent = Descent(new_frames(space), problem.owner, float(space.log_odds.max()), counts)

    def add(self, tasks: list[Task]) -> None:
        self.queue += tasks

    def load(self, task: Task) -> None:
        """Make a task the only frame. Its matrices are built on arrival."""
        frames = self.descent.frames
        frames.fixed[0] = task["fixed"]
        frames.free[0] = task["free"]
        frames.integers[0] = 0
        frames.integers[0, BRANCH] = -1
        frames.integers[0, STALE] = 1
        odds = self.space.log_odds
        frames.floats[0, DEFICIT] = (odds.max() - odds)[unpack(frames.fixed[0], len(odds))].sum()
        self.descent.counts.depth = 1

    def has_work(self) -> bool:
        """Whether any work is left. If so, this makes sure that some of it is on the stack."""
        if self.queue and not self.descent.counts.depth:
            self.load(self.queue.pop())
        return bool(self.descent.counts.depth)

    def _node(self, depth: int) -> Task:
        frames = self.descent.frames
        free = frames.free[depth].tolist()
        term = int(frames.integers[depth, BRANCH])
        if term >= 0:
            free[term >> 6] ^= 1 << (term & 63)
        return {"fixed": frames.fixed[depth].tolist(), "free": free}

    def pending(self) -> list[Task]:
        """The largest subtrees come first."""
        return self.queue + [self._node(depth) for depth in range(self.descent.counts.depth)]

    def spare(self) -> float:
        """Subtrees shrink several times over with each term that is fixed."""
        return sum(_SUBTREE_SHRINKAGE ** min(_size(task), _DEEPEST) for task in self.pending()[:-1])

    def donate(self, parts: int) -> list[list[Task]]:
        """Deal the nodes out in turn, from the largest down, and keep the first hand."""
        if not parts:
            return []
        tasks = sorted(self.pending(), key=_size)
        self.descent.counts.depth = 0
        self.queue, *gifts = (tasks[part :: parts + 1] for part in range(parts + 1))
        return gifts
