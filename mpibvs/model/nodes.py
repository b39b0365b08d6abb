"""Nodes of the model tree, which are the units of work in enumeration and search.

The tree decides for each term in turn whether it is in. A node stands for all the models below it: those that have its
fixed terms, at most `room` of its free terms, and no others. Python holds a `Node`, which can be split, sent to another
rank or saved as a task. Compiled code walks the tree with a `Stack` of the nodes that it has yet to visit.
"""

from typing import Any, NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, integers
from mpibvs.model.bit_operations import copy


class Node(NamedTuple):
    """A node for Python. Its sets of terms are integers, in which term j is bit j."""

    fixed: int
    free: int
    room: int  # how many of the free terms a model may have

    def to_task(self) -> dict[str, Any]:
        """The node as a checkpoint stores it."""
        return {"fixed": hex(self.fixed), "free": hex(self.free), "room": self.room}

    @staticmethod
    def from_task(task: dict[str, Any]) -> "Node":
        return Node(int(task["fixed"], 16), int(task["free"], 16), task["room"])

    def halves(self) -> "tuple[Node, Node]":
        """The two children: without and with the first free term."""
        first = self.free & -self.free  # its lowest set bit
        rest = self.free ^ first
        return Node(self.fixed, rest, self.room), Node(self.fixed | first, rest, self.room - 1)


class Stack(NamedTuple):
    """Nodes for compiled code, with their sets of terms as uint64 words. The last one is visited next."""

    fixed: np.ndarray  # [place, word]
    free: np.ndarray  # [place, word]
    room: np.ndarray  # [place]
    used: Fields  # places: how many nodes it holds


def new_stack(capacity: int, words: int) -> Stack:
    return Stack(
        fixed=np.zeros((capacity, words), np.uint64),
        free=np.zeros((capacity, words), np.uint64),
        room=np.zeros(capacity, np.int64),
        used=integers(places=0),
    )


def _as_integer(words: np.ndarray) -> int:
    return int.from_bytes(words.tobytes(), "little")


def _set_words(words: np.ndarray, terms: int) -> None:
    words[:] = np.frombuffer(terms.to_bytes(words.nbytes, "little"), np.uint64)


def nodes_of(stack: Stack) -> list[Node]:
    """The nodes that the stack holds, from its bottom up."""
    return [
        Node(_as_integer(stack.fixed[place]), _as_integer(stack.free[place]), int(stack.room[place]))
        for place in range(stack.used.places)
    ]


def start_at(stack: Stack, node: Node) -> None:
    """Make this the only node on the stack."""
    _set_words(stack.fixed[0], node.fixed)
    _set_words(stack.free[0], node.free)
    stack.room[0] = node.room
    stack.used.places = 1


@inline
def push_node(stack: Stack, fixed: np.ndarray, free: np.ndarray, room: int) -> None:
    """Put a node on the stack, which must have a place for it. `fixed` and `free` have shape (words,)."""
    place = stack.used.places
    copy(fixed, stack.fixed[place])
    copy(free, stack.free[place])
    stack.room[place] = room
    stack.used.places = place + 1
