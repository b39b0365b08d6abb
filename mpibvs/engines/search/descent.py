"""The depth-first descent that `best` and `exact --tolerance` share. A task is a node: its fixed and its free terms.

A frame whose BRANCH is set stands for its subtree without that term; the frame above it has the term in.
"""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, integers
from mpibvs.engine import Engine, Outcome, Task
from mpibvs.engines.search import node as N
from mpibvs.engines.search.node import Frames, decide, rebuild
from mpibvs.model.bitsets import pack, unpack
from mpibvs.model.heap import copy, has
from mpibvs.model.problem import Problem, Space


class Descent(NamedTuple):
    frames: Frames
    owner: np.ndarray
    best_odds: float
    counts: Fields  # the stack's depth, the nodes seen, and the effort: matrix entries, roughly


@inline
def _free_ancestor(space: Space, free: np.ndarray, term: int) -> int:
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
    costly = floats[N.MARGIN] * space.bayes.exponent > 0.01 * (floats[N.FULL] + space.bayes.offset)
    return frames.integers[depth, N.STALE] != 0 or (costly and floats[N.SHARE] < 0.1 * floats[N.SCALE])


@inline
def _decide(space: Space, descent: Descent, source: int, depth: int, term: int) -> None:
    integers, include = descent.frames.integers[depth], depth > source
    integers[N.BRANCH] = -1
    descent.counts.effort += 200 + integers[N.FREE] ** 2
    # With more columns than rows no inverse exists, and a dropped term leaves the Schur complement as it is.
    left = integers[N.COLUMNS] + integers[N.FREE] - space.first[term + 1] + space.first[term]
    integers[N.STALE] |= integers[N.AWKWARD] >= 0 and (include or left < space.bayes.freedom)
    decide(descent.owner, descent.frames, source, depth, term, include)


@inline
def _drop_orphans(space: Space, descent: Descent, depth: int) -> None:
    fixed, free, term = descent.frames.fixed[depth], descent.frames.free[depth], 0
    while len(space.parents) and term < len(space.log_odds):
        orphan = False
        for parent in space.parents[space.parent_start[term] : space.parent_start[term + 1]]:
            orphan |= has(free, term) and not (has(free, parent) or has(fixed, parent))
        if orphan:
            _decide(space, descent, depth, depth, term)
        term = 0 if orphan else term + 1


@inline
def arrive(space: Space, descent: Descent) -> bool:
    """Make the top frame a node that can be bounded. If it holds no model, it is left and the answer is False."""
    frames, counts, depth = descent.frames, descent.counts, descent.counts.depth - 1
    if frames.integers[depth, N.BRANCH] >= 0:
        _decide(space, descent, depth, depth, frames.integers[depth, N.BRANCH])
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
    """Go on with the term in, or with a free ancestor that it needs."""
    frames, depth = descent.frames, descent.counts.depth
    source, descent.counts.depth = depth - 1, depth + 1
    term = frames.integers[source, N.BRANCH] = _free_ancestor(space, frames.free[source], term)
    for bits in (frames.fixed, frames.free):
        copy(bits[source], bits[depth])
    copy(frames.integers[source], frames.integers[depth])
    copy(frames.floats[source], frames.floats[depth])
    copy(frames.columns[source, : frames.integers[source, N.FREE]], frames.columns[depth])
    frames.floats[depth, N.DEFICIT] += descent.best_odds - space.log_odds[term]
    frames.integers[depth, N.CLOSING] = closing
    _decide(space, descent, source, depth, term)


def root(n_terms: int) -> Task:
    return {"fixed": pack(np.zeros(n_terms, bool)).tolist(), "free": pack(np.ones(n_terms, bool)).tolist()}


def _size(task: Task) -> int:
    return sum(word.bit_count() for word in task["fixed"])


class Descender(Engine[Outcome]):
    def __init__(self, problem: Problem, space: Space) -> None:
        self.space = space
        self.queue: list[Task] = []
        counts = integers(depth=0, nodes=0, effort=0)
        self.descent = Descent(N.new_frames(space), problem.owner, float(space.log_odds.max()), counts)

    def add(self, tasks: list[Task]) -> None:
        self.queue += tasks

    def load(self, task: Task) -> None:
        frames = self.descent.frames
        frames.fixed[0], frames.free[0] = task["fixed"], task["free"]
        frames.integers[0], frames.integers[0, [N.BRANCH, N.STALE]] = 0, (-1, 1)
        odds = self.space.log_odds
        frames.floats[0, N.DEFICIT] = (odds.max() - odds)[unpack(frames.fixed[0], len(odds))].sum()
        self.descent.counts.depth = 1

    def has_work(self) -> bool:
        """If so, some of it is on the stack."""
        if self.queue and not self.descent.counts.depth:
            self.load(self.queue.pop())
        return bool(self.descent.counts.depth)

    def _node(self, depth: int) -> Task:
        frames = self.descent.frames
        free, term = frames.free[depth].tolist(), int(frames.integers[depth, N.BRANCH])
        if term >= 0:
            free[term >> 6] ^= 1 << (term & 63)
        return {"fixed": frames.fixed[depth].tolist(), "free": free}

    def pending(self) -> list[Task]:
        """The largest subtrees come first."""
        return self.queue + [self._node(depth) for depth in range(self.descent.counts.depth)]

    def spare(self) -> float:
        """Subtrees shrink several times over with each term that is fixed."""
        return sum(0.3 ** min(_size(task), 500) for task in self.pending()[:-1])

    def donate(self, parts: int) -> list[list[Task]]:
        if not parts:
            return []
        tasks = sorted(self.pending(), key=_size)
        self.descent.counts.depth = 0
        self.queue, *gifts = (tasks[part :: parts + 1] for part in range(parts + 1))
        return gifts
