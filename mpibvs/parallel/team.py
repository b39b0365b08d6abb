"""The ranks of a job, and the few ways in which they talk.

`Team` is the interface, and also the team of one process, which needs no MPI. `MpiTeam` is that of several ranks.
Rank 0 is the root of every collective call, and every rank must make those calls in the same order.
"""

import contextlib
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

from mpibvs.parallel import broadcasting

Value = TypeVar("Value")
NAP = 0.002  # seconds that an idle rank sleeps. MPI spins while it waits, which steals a shared core from a busy one

# The tags of messages from one rank to another.
_IDLE = 1  # to rank 0: the sender has run out of work
_GIFT = 2  # tasks
_PART = 3  # a partial result of a reduction

# A rank in `meet` sleeps longer the longer it has waited. So a short wait ends soon, and a long one is cheap.
_SHORTEST_SLEEP = NAP / 10
_LONGEST_SLEEP = 0.05  # seconds. All three are round choices
_WAIT_FOR_A_SLEEP = 50  # each sleep adds one part in so many of the wait so far

_SECONDS_TO_FLUSH = 1  # launchers drop output that is in flight when a job aborts


class Team:
    """A team of one. `gather` and `scatter` are for a few numbers. The other ways to talk take values of any size."""

    rank = 0
    size = 1
    repeated_bytes = 0  # on the worst machine, in further copies of the last broadcast's shared arrays

    def close(self) -> None:
        """Release the communicator."""

    def broadcast(self, value: Value) -> Value:
        """Rank 0's value, on every rank. Large `NodeArray`s in it go once to each machine."""
        return value

    def gather(self, value: Value) -> list[Value]:
        """On rank 0, every rank's value in order. The others get an empty list."""
        return [value]

    def scatter(self, values: list[Value]) -> Value:
        """This rank's entry of rank 0's list."""
        return values[0]

    def deal(self, values: list[Value]) -> Value:
        """`scatter`, for values of any size."""
        return values[0]

    def reduce(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        """On rank 0, all ranks' values merged in the order of the ranks. The others get only a part."""
        return value

    def meet(self) -> None:
        """A barrier that sleeps, for waits that may be long."""

    def leads_node(self) -> bool:
        """Whether this is the first rank on its host. Every rank must ask."""
        return True

    def open_gate(self) -> Callable[[], bool]:
        """Enter a barrier without waiting. The function returned tells whether every rank has."""
        return lambda: True

    def tell_idle(self) -> None:
        """Send rank 0 a notice that this rank has run out of work, without waiting for it to be taken."""
        raise NotImplementedError

    def count_idle(self, at_least: int = 0) -> int:
        """On rank 0, take the notices that have come, waiting until there are that many."""
        return 0

    def give(self, value: Any, rank: int) -> None:
        """Send a value to one rank, which must `take` it."""
        raise NotImplementedError

    def take(self, rank: int) -> Any:
        """Wait for the value that that rank gives."""
        raise NotImplementedError

    def all_or_none(self) -> contextlib.AbstractContextManager[None]:
        """Within this, an exception on one rank ends every rank."""
        return contextlib.nullcontext()


class MpiTeam(Team):
    """The ranks of an mpi4py communicator."""

    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self.status = MPI.Status()
        self.comm = communicator.Dup()  # so that no message meets one of the caller's
        self.bulk = pkl5.Intracomm(self.comm)  # sends arrays without a copy, and beyond 2 GB
        self.rank = self.comm.rank
        self.size = self.comm.size
        self.notice: Any = None  # the request of an idle notice that may still be on its way

    def close(self) -> None:
        self.comm.Free()

    def broadcast(self, value: Value) -> Value:
        value, self.repeated_bytes = broadcasting.broadcast(self.comm, value)
        return value

    def gather(self, value: Value) -> list[Value]:
        return self.comm.gather(value) or []

    def scatter(self, values: list[Value]) -> Value:
        return self.comm.scatter(values if self.rank == 0 else None)

    def deal(self, values: list[Value]) -> Value:
        if self.rank:
            return self.take(0)
        for rank in range(1, self.size):
            self.give(values[rank], rank)
        return values[0]

    def reduce(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        """A binomial tree, so rank 0 takes log2(ranks) messages, one at a time, and ends with the whole."""
        step = 1
        while step < self.size:
            if self.rank & step:
                self.bulk.send(value, self.rank - step, _PART)
                break
            if self.rank + step < self.size:
                value = merge(value, self.bulk.recv(source=self.rank + step, tag=_PART))
            step *= 2
        return value

    def meet(self) -> None:
        passed = self.open_gate()
        began = time.monotonic()
        while not passed():
            waited = time.monotonic() - began
            time.sleep(min(_LONGEST_SLEEP, _SHORTEST_SLEEP + waited / _WAIT_FOR_A_SLEEP))

    def leads_node(self) -> bool:
        hosts = self.gather(socket.gethostname())
        first = broadcasting.first_ranks(hosts)
        return self.scatter([first[host] == rank for rank, host in enumerate(hosts)])

    def open_gate(self) -> Callable[[], bool]:
        request = self.comm.Ibarrier()
        # One test may complete only one step of the barrier's schedule.
        return lambda: any(request.Test() for _ in range(self.size.bit_length() + 1))

    def tell_idle(self) -> None:
        if self.notice is not None:
            self.notice.Wait()
        self.notice = self.comm.Isend(b"", 0, _IDLE)
        if self.notice.Test():
            self.notice = None

    def count_idle(self, at_least: int = 0) -> int:
        count = 0
        while True:
            # The first probe may only make the library look at its network.
            if self.comm.Iprobe(tag=_IDLE, status=self.status) or self.comm.Iprobe(tag=_IDLE, status=self.status):
                # MPICH 5.0 over UCX can hang in a receive from any source when the sender is on another host.
                self.comm.Recv(bytearray(), self.status.source, _IDLE)
                count += 1
            elif count >= at_least:
                return count

    def give(self, value: Any, rank: int) -> None:
        self.bulk.send(value, rank, _GIFT)

    def take(self, rank: int) -> Any:
        return self.bulk.recv(source=rank, tag=_GIFT)

    @contextlib.contextmanager
    def all_or_none(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{last.filename.rpartition('/')[2]}, line {last.lineno}"
            print(f"Error: rank {self.rank} failed, so the job ends: {error!r} ({place}).", file=sys.stderr, flush=True)
            time.sleep(_SECONDS_TO_FLUSH)
            self.comm.Abort(1)


def team_of(communicator: Any) -> Team:
    """The team of a communicator's ranks, or of this process alone if there is none."""
    return Team() if communicator is None or communicator.size == 1 else MpiTeam(communicator)
