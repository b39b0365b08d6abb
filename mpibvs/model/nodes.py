"""A node of the model tree: terms fixed in, terms still free, and room for so many of the free ones."""

from typing import Any, NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, integers
from mpibvs.model.heap import copy


class Node(NamedTuple):
    """For Python. Term j is bit j."""

    fixed: int
    free: int
    room: int

    def to_task(self) -> dict[str, Any]:
        return {"fixed": hex(self.fixed), "free": hex(self.free), "room": self.room}

    @staticmethod
    def from_task(task: dict[str, Any]) -> "Node":
        return Node(int(task["fixed"], 16), int(task["free"], 16), task["room"])

    def halves(self) -> "tuple[Node, Node]":
        """Without and with the first free term."""
        first = self.free & -self.free
        return Node(self.fixed, self.free ^ first, self.room), Node(
            self.fixed | first, self.free ^ first, self.room - 1
        )


class Stack(NamedTuple):
    """For compiled code."""

    fixed: np.ndarray  # [place, word]
    free: np.ndarray
    room: np.ndarray
    used: Fields  # places


def new_stack(capacity: int, words: int) -> Stack:
    fixed, free = (np.zeros((capacity, words), np.uint64) for _ in range(2))
    return Stack(fixed, free, np.zeros(capacity, np.int64), integers(places=0))


def nodes_of(stack: Stack) -> list[Node]:
    places = range(stack.used.places)
    fixed, free = ([int.from_bytes(bits[place].tobytes(), "little") for place in places] for bits in stack[:2])
    return list(map(Node, fixed, free, stack.room.tolist()))


def start_at(stack: Stack, node: Node) -> None:
    for bits, value in ((stack.fixed, node.fixed), (stack.free, node.free)):
        bits[0] = np.frombuffer(value.to_bytes(bits[0].nbytes, "little"), np.uint64)
    stack.room[0], stack.used.places = node.room, 1


@inline
def push_node(stack: Stack, fixed: np.ndarray, free: np.ndarray, room: int) -> None:
    place = stack.used.places
    copy(fixed, stack.fixed[place])
    copy(free, stack.free[place])
    stack.room[place], stack.used.places = room, place + 1
