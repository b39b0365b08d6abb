"""What the parallel driver needs of a computation. Engines know nothing of MPI, files or pandas.

A `Job` is a whole computation, such as an enumeration or a set of chains, and lists its work as tasks. Each rank makes
an `Engine` of it, and `parallel/driver.py` calls that for one short slice of work at a time. Between slices the driver
may move tasks to an idle rank or save them, so a task holds all that is needed to go on. An engine's finished work is
its outcome, and the outcomes of all ranks merge into the answer.

A stage is one pass over a list of tasks. When it is finished, the job may ask for another.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, Protocol, Self, TypeVar

from mpibvs.errors import FailedFit

Tree = dict[str, Any]  # JSON values, NumPy arrays, and lists and dicts of them
Task = dict[str, Any]  # a piece of unfinished work, as a tree


class Mergeable(Protocol):
    """An outcome: the finished part of a job."""

    def merge(self, other: Self) -> Self:
        """The outcome of both parts of the work."""

    def to_tree(self) -> Tree:
        """The outcome as a checkpoint stores it."""


Outcome = TypeVar("Outcome", bound=Mergeable)


class Engine(ABC, Generic[Outcome]):
    """One rank's share of a job."""

    done: float = 0.0  # units of work finished here
    fault: FailedFit | None = None  # the driver keeps here one that `advance` raised, until all ranks can stop

    @abstractmethod
    def add(self, tasks: list[Task]) -> None:
        """Take on more work."""

    @abstractmethod
    def advance(self) -> bool:
        """Work for a few milliseconds. False once nothing is left."""

    @abstractmethod
    def spare(self) -> float:
        """How much work could be shared, on any scale on which more is more; zero if none."""

    @abstractmethod
    def donate(self, parts: int) -> list[list[Task]]:
        """Give up work for that many idle ranks, keeping a like share. Some lists may be empty."""

    @abstractmethod
    def pending(self) -> list[Task]:
        """The unfinished work, which stays here."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """The finished work."""

    def threshold(self) -> float:
        """The pruning threshold: a score (a log posterior weight) below which no model matters.

        Ranks share the highest through `raise_threshold`.
        """
        return float("-inf")

    def pooled_threshold(self, reduce: Callable[[Any, Callable[[Any, Any], Any]], Any]) -> float:
        """A higher threshold from all ranks' findings together, if that is worth a reduction.

        All ranks call this together. `reduce(value, combine)` combines their values, and only rank 0's result is used.
        """
        return float("-inf")

    def raise_threshold(self, threshold: float) -> None:
        """Take the highest threshold of all ranks."""


class Job(ABC, Generic[Outcome]):
    """A whole computation, small enough to broadcast."""

    unit: str  # what `Engine.done` counts
    useful_when_stopped = False  # whether an unfinished outcome is worth reporting

    @property
    @abstractmethod
    def kernels(self) -> str:
        """A name for the set of kernels (compiled functions) that `warm_up` compiles."""

    @abstractmethod
    def warm_up(self) -> None:
        """Compile or load the kernels."""

    @abstractmethod
    def engine(self) -> Engine[Outcome]:
        """A new engine, with no tasks yet."""

    @abstractmethod
    def tasks(self) -> list[Task]:
        """All the work of a fresh start."""

    @abstractmethod
    def outcome_from_tree(self, tree: Tree) -> Outcome:
        """The inverse of the outcome's `to_tree`."""

    @abstractmethod
    def total(self) -> float | None:
        """The units of work in all, if that is known."""

    @abstractmethod
    def rough_seconds(self) -> float:
        """A guess at one core's time, good enough to tell whether more ranks are worth starting."""

    def most_ranks(self) -> int | None:
        """How many ranks the job can keep busy, if that is limited."""
        return None

    def plan(self) -> Tree:
        """Choices made in advance on which the tasks depend. A resumed job takes them from its checkpoint."""
        return {}

    def following(self, plan: Tree) -> Self:
        """This job under that plan."""
        return self

    def extend(self, outcome: Outcome) -> tuple[Outcome, list[Task], float] | None:
        """More work that a finished stage calls for: what stays finished, new tasks, and their units."""
        return None

    def sequel(self, outcome: Outcome) -> Tree | None:
        """The plan of a fresh start, if a finished stage calls for that and not for `extend`."""
        return None

    def remark(self) -> str:
        """For the end of a line of progress."""
        return ""
