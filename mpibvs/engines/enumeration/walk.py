"""The top of the model tree under a normal likelihood: branch until a node's whole subtree suits a vector kernel.

A node has terms fixed in, terms still free, and room for so many of the free ones. The walk is depth first, on a stack
of nodes that the engine can save or share out between calls. At each node it settles the trunk (the QR factorisation of
the fixed terms), drops what heredity, size limits and collinearity rule out, and then either hands the subtree to
`subtrees` or branches on one term. A subtree goes as a cube (all subsets of 10 to 22 terms), as pairs (room for at most
two), or in buckets (the rest, if they fit the workspace).

What the walk does with a node depends on that node alone, so a model has the same value however the work is shared.
"""

import math

import numpy as np

from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.engines.enumeration.accumulation import Summary
from mpibvs.engines.enumeration.accumulators import Accumulators
from mpibvs.engines.enumeration.kernels import layout
from mpibvs.engines.enumeration.kernels.buckets import lay_out
from mpibvs.engines.enumeration.kernels.pairs import MOST_TERMS
from mpibvs.engines.enumeration.single import take_model
from mpibvs.engines.enumeration.subtrees import TAKEN, project, take_buckets, take_cube, take_pairs
from mpibvs.engines.enumeration.trunk import settle
from mpibvs.engines.enumeration.workspace import Workspace
from mpibvs.model.bit_operations import flip, has, members
from mpibvs.model.nodes import Stack, push_node
from mpibvs.model.problem import Space

NODE_COST = 1000  # a node takes about as long as this many models of a cube
_DONE = -1  # in place of a term to branch on
# A cube walks all subsets, allowed or not, so it pays only if enough of them are allowed. These are tuned values.
_LEAST_ROOM = 5
_SMALL_CUBE = 16  # terms
_LEAST_FILL_SMALL = 0.25  # the fraction of a small cube's subsets that must fit the room
_LEAST_FILL_LARGE = 0.45  # and of a larger one's


@inline
def prune(space: Space, fixed: np.ndarray, free: np.ndarray, room: int, terms: np.ndarray) -> tuple[int, int]:
    """Drop the free terms whose parents cannot be had within the room, and list the rest in `terms`, [place].

    `fixed` and `free` are bit sets, [word]. Returns how many are listed, and the first free term that one of them
    needs as a parent. If there is none, that is the number of terms.
    """
    count = 0
    parent = len(space.log_odds)
    n_free = members(free, terms)
    for term in terms[:n_free]:
        needed = 0
        first = parent
        for other in space.parents[space.parent_start[term] : space.parent_start[term + 1]]:
            if not has(fixed, other):
                needed += 1 if has(free, other) else room  # an excluded parent rules the term out
                first = min(first, other)
        if needed < room:
            terms[count] = term
            count += 1
            parent = first
        else:
            flip(free, term)
    return count, parent


@routine
def _list_free_terms(space: Space, summary: Summary, terms: np.ndarray, m: int, room: int, rising: bool) -> None:
    """List the first m of `terms`, and their columns, in the summary.

    The vector kernels decide the last term of the list first, so it is reversed unless `rising` is set.
    """
    place = 1
    for i in range(1, m + 1):
        term = summary.terms[i] = terms[i - 1 if rising else m - i]
        low = place if room == 1 else 1
        for column in range(space.first[term], space.first[term + 1]):
            summary.columns[place] = column
            summary.low[place] = low
            place += 1
    summary.used.terms = m
    summary.used.columns = place - 1
    summary.used.room = room


@inline
def _fills_cube(m: int, room: int) -> bool:
    """Whether enough of the subsets fit the room to make up for walking the others."""
    ways = 0.5**m
    filled = 0.0
    for extra in range(room + 1):
        filled += ways
        ways *= (m - extra) / (extra + 1)
    return filled >= (_LEAST_FILL_SMALL if m <= _SMALL_CUBE else _LEAST_FILL_LARGE)


@inline
def _take(
    space: Space,
    work: Workspace,
    accumulators: Accumulators,
    fixed: np.ndarray,
    free: np.ndarray,
    room: int,
    cubes_from: int,
) -> int:
    """Accumulate a node's subtree and return _DONE, or else return the term to branch on."""
    trunk = work.trunk
    summary = work.summary
    terms = work.free_terms
    if room < 0 or not settle(space, trunk, fixed):
        return _DONE
    size = trunk.used.terms
    room = min(room, space.max_size - size, space.max_columns - trunk.ends[size])
    m, parent = prune(space, fixed, free, room, terms)
    room = min(room, m)
    while room and space.size_weights[size + room] == -math.inf:
        room -= 1
    if not room:
        take_model(space, work.single, accumulators, fixed)
        return _DONE

    # Branch until the subtree could be a cube, where it has the room for one.
    roomy = room >= _LEAST_ROOM and m >= layout.MIN_TERMS
    if roomy and (terms[0] < cubes_from or m > layout.MAX_TERMS):
        return terms[0]
    if parent < len(space.log_odds):  # the kernels know nothing of heredity
        return parent
    one_column_each = True
    for term in terms[:m]:
        one_column_each &= space.first[term + 1] - space.first[term] == 1
    _list_free_terms(space, summary, terms, m, room, one_column_each and room <= 2)
    if one_column_each and room <= 2 and m <= MOST_TERMS:
        take_pairs(space, work, accumulators, fixed)
        return _DONE

    as_cube = one_column_each and roomy and _fills_cube(m, room)
    count = lay_out(space, work.buckets, summary)  # zero if it is too large for buckets
    if not as_cube and not count:
        return terms[0]
    blamed = project(space, work)
    if blamed == TAKEN:
        if as_cube:
            blamed = take_cube(space, work, accumulators, fixed)
        if count and (blamed != TAKEN or not as_cube):  # buckets check each model, so they may take a refused cube
            blamed = take_buckets(space, work, accumulators, fixed, count)
    return _DONE if blamed == TAKEN else summary.terms[blamed]


@inline
def split_node(stack: Stack, term: int) -> None:
    """The top node goes on without the term, and above it comes one with it."""
    place = stack.used.places - 1
    flip(stack.free[place], term)
    push_node(stack, stack.fixed[place], stack.free[place], stack.room[place] - 1)
    flip(stack.fixed[place + 1], term)


@kernel
def walk(space: Space, work: Workspace, accumulators: Accumulators, cubes_from: int, budget: int) -> int:
    """Accumulate the nodes on the stack until none is left or the budget is spent.

    Returns what is left of the budget.

    The budget is in models. No cube has a term before `cubes_from`, so that ranges of indices can be cut there. The
    fields of `Workspace` and `Accumulators` give the arrays' shapes.
    """
    stack = work.stack
    while stack.used.places and budget > 0:
        place = stack.used.places - 1
        seen = accumulators.counts.models
        fixed = stack.fixed[place]
        free = stack.free[place]
        room = stack.room[place]
        term = _take(space, work, accumulators, fixed, free, room, cubes_from)
        budget -= NODE_COST + accumulators.counts.models - seen
        if term == _DONE:
            stack.used.places = place
        else:
            split_node(stack, term)
    return budget
