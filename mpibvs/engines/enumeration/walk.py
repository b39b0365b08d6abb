"""The top of the model tree: branch until a node's whole subtree suits one of the vector kernels.

The walk knows heredity, sizes and dependent columns, and drops what they rule out. What it does with a node depends
on that node alone, so a model has the same value however the work is shared.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.engines.enumeration.accumulation import Summary
from mpibvs.engines.enumeration.accumulators import Accumulators
from mpibvs.engines.enumeration.kernels import layout as L
from mpibvs.engines.enumeration.kernels.buckets import lay_out
from mpibvs.engines.enumeration.kernels.pairs import MOST_TERMS
from mpibvs.engines.enumeration.single import take_model
from mpibvs.engines.enumeration.subtrees import TAKEN, project, take_buckets, take_cube, take_pairs
from mpibvs.engines.enumeration.trunk import settle
from mpibvs.engines.enumeration.workspace import Workspace
from mpibvs.model.heap import flip, has, members
from mpibvs.model.nodes import Stack, push_node
from mpibvs.model.problem import Space

NODE_COST = 1000  # a node takes about as long as this many models of a cube
_DONE = -1  # in place of a term to branch on
_LEAST_ROOM = 5  # of a cube
_SMALL_CUBE = 16  # terms


@inline
def prune(space: Space, fixed: np.ndarray, free: np.ndarray, room: int, terms: np.ndarray) -> tuple[int, int]:
    """Drop the free terms whose parents cannot be had, and list the rest. Returns their count and a free parent."""
    count, parent = 0, len(space.log_odds)
    for term in terms[: members(free, terms)]:
        needed, first = 0, parent
        for other in space.parents[space.parent_start[term] : space.parent_start[term + 1]]:
            if not has(fixed, other):
                needed, first = needed + (1 if has(free, other) else room), min(first, other)
        if needed < room:
            terms[count], count, parent = term, count + 1, first
        else:
            flip(free, term)
    return count, parent


@routine
def _list(space: Space, part: Summary, terms: np.ndarray, m: int, room: int, rising: bool) -> None:
    """The vector kernels decide the last term of the list first."""
    place = 1
    for i in range(1, m + 1):
        term = part.terms[i] = terms[i - 1 if rising else m - i]
        low = place if room == 1 else 1
        for column in range(space.first[term], space.first[term + 1]):
            part.columns[place], part.low[place] = column, low
            place += 1
    part.used.terms, part.used.columns, part.used.room = m, place - 1, room


@inline
def _fills_cube(m: int, room: int) -> bool:
    """Whether enough of the subsets fit the room to make up for walking the others."""
    ways, share = 0.5**m, 0.0
    for extra in range(room + 1):
        share += ways
        ways *= (m - extra) / (extra + 1)
    return share >= (0.25 if m <= _SMALL_CUBE else 0.45)


@inline
def _take(
    space: Space, work: Workspace, accumulators: Accumulators, fixed: np.ndarray, free: np.ndarray, room: int, line: int
) -> int:
    """Tally a node, or return the term to branch on."""
    trunk, part, terms = work.trunk, work.summary, work.free_terms
    if room < 0 or not settle(space, trunk, fixed):
        return _DONE
    size = trunk.used.terms
    room = min(room, space.max_size - size, space.max_columns - trunk.ends[size])
    m, parent = prune(space, fixed, free, room, terms)
    room, plain = min(room, m), True
    while room and space.size_weights[size + room] == -math.inf:
        room -= 1
    if not room:
        take_model(space, work.single, accumulators, fixed)
        return _DONE
    roomy = room >= _LEAST_ROOM and m >= L.MIN_TERMS
    if roomy and (terms[0] < line or m > L.MAX_TERMS):
        return terms[0]
    if parent < len(space.log_odds):
        return parent
    for term in terms[:m]:
        plain &= space.first[term + 1] - space.first[term] == 1
    _list(space, part, terms, m, room, plain and room <= 2)
    if plain and room <= 2 and m <= MOST_TERMS:
        take_pairs(space, work, accumulators, fixed)
        return _DONE
    as_cube, count = plain and roomy and _fills_cube(m, room), lay_out(space, work.buckets, part)
    if not as_cube and not count:
        return terms[0]
    blamed = project(space, work)
    if blamed == TAKEN:
        if as_cube:
            blamed = take_cube(space, work, accumulators, fixed)
        if count and (blamed != TAKEN or not as_cube):
            blamed = take_buckets(space, work, accumulators, fixed, count)
    return _DONE if blamed == TAKEN else part.terms[blamed]


@inline
def split_node(stack: Stack, term: int) -> None:
    """The top node goes on without the term, and above it comes one with it."""
    place = stack.used.places - 1
    flip(stack.free[place], term)
    push_node(stack, stack.fixed[place], stack.free[place], stack.room[place] - 1)
    flip(stack.fixed[place + 1], term)


@kernel
def walk(space: Space, work: Workspace, accumulators: Accumulators, line: int, budget: int) -> int:
    """Tally the nodes on the stack until none is left or the budget is spent. Returns what is left of the budget.

    No cube has a term before `line`, so that ranges of indices can be cut there.
    """
    stack = work.stack
    while stack.used.places and budget > 0:
        place, seen = stack.used.places - 1, accumulators.counts.models
        fixed, free, room = stack.fixed[place], stack.free[place], stack.room[place]
        term = _take(space, work, accumulators, fixed, free, room, line)
        budget -= NODE_COST + accumulators.counts.models - seen
        if term == _DONE:
            stack.used.places = place
        else:
            split_node(stack, term)
    return budget
