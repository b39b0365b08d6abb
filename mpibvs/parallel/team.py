"""The ranks of a job, and the few ways in which they talk. One process is a team of one, with no MPI."""

import contextlib
import socket
import sys
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Value = TypeVar("Value")
_IDLE, _GIFT, _PART = 1, 2, 3
NAP = 0.002  # MPI spins while it waits, which steals a shared core from a rank that has work
_MESSAGE_BYTES = 2**28


def _first_of(hosts: Sequence[str | None]) -> dict[str, int]:
    return {host: rank for rank, host in reversed(list(enumerate(hosts))) if host is not None}


class Team:
    rank, size = 0, 1

    def close(self) -> None:
        pass

    def broadcast(self, value: Value) -> Value:
        return value

    def gather(self, value: Value) -> list[Value]:
        return [value]

    def scatter(self, values: list[Value]) -> Value:
        return values[0]

    def reduce(self, value: Value, merge: Callable[[Value, Value], Value]) -> Value:
        return value

    def meet(self) -> None:
        """A barrier that sleeps, for waits that may be long."""

    def leads_node(self) -> bool:
        return True

    def open_gate(self) -> Callable[[], bool]:
        """Enter a barrier without waiting. The function returned tells whether every rank has."""
        return lambda: True

    def tell_idle(self) -> None:
        raise NotImplementedError

    def count_idle(self, at_least: int = 0) -> int:
        """On rank 0, take the notices that have come, waiting until there are that many."""
        return 0

    def give(self, value: Any, rank: int) -> None:
        raise NotImplementedError

    def take(self, rank: int) -> Any:
        raise NotImplementedError

    def all_or_none(self) -> contextlib.AbstractContextManager[None]:
        """Within this, an exception on one rank ends every rank."""
        return contextlib.nullcontext()


class MpiTeam(Team):
    def __init__(self, communicator: Any) -> None:
        from mpi4py import MPI
        from mpi4py.util import pkl5

        self.status = MPI.Status()
        self.comm = communicator.Dup()  # so that no message meets one of the caller's
        self.bulk = pkl5.Intracomm(self.comm)  # sends arrays without a copy, and beyond 2 GB
        self.rank, self.size = self.comm.rank, self.comm.size
        self.notice: Any = None

    def close(self) -> None:
        self.comm.Free()

    def broadcast(self, value: Value) -> Value:
        """Large `NodeArray`s in it go once to each node."""
        from mpibvs import sharing

        payload, arrays = sharing.detach(value) if self.rank == 0 else (b"", [])
        payload, addresses = self.comm.bcast((payload, [array.publish() for array in arrays]))
        shared = [self._share(address) for address in addresses]
        return value if self.rank == 0 else sharing.rejoin(payload, shared)

    def _share(self, address: Any) -> Any:
        """On each host, one of the ranks that cannot map the array gets a copy, which the others then map."""
        from mpi4py import MPI

        from mpibvs.sharing import NodeArray

        found, host = NodeArray.attach(address), socket.gethostname()
        while takers := _first_of(self.comm.allgather(None if found else host)):
            taking = self.rank in takers.values()
            found = NodeArray.zeros(address.shape, address.dtype, address.token) if taking else found
            part = self.comm.Split(0 if taking or self.rank == 0 else MPI.UNDEFINED)
            if found and part != MPI.COMM_NULL:
                octets = found.array.reshape(-1).view("u1")
                for start in range(0, len(octets), _MESSAGE_BYTES):
                    part.Bcast(octets[start : start + _MESSAGE_BYTES])
                part.Free()
            copies = self.comm.allgather(found.publish() if found and taking else None)
            found = found or NodeArray.attach(copies[takers[host]])
        return found

    def gather(self, value: Value) -> list[Value]:
        return self.comm.gather(value) or []

    def scatter(self, values: list[Value]) -> Value:
        return self.comm.scatter(values if self.rank == 0 else None)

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
        passed, began = self.open_gate(), time.monotonic()
        while not passed():
            time.sleep(min(0.05, NAP / 10 + (time.monotonic() - began) / 50))

    def leads_node(self) -> bool:
        hosts = self.gather(socket.gethostname())
        first = _first_of(hosts)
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
        self.comm.send(value, rank, _GIFT)

    def take(self, rank: int) -> Any:
        return self.comm.recv(source=rank, tag=_GIFT)

    @contextlib.contextmanager
    def all_or_none(self) -> Iterator[None]:
        try:
            yield
        except BaseException as error:
            last = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{last.filename.rpartition('/')[2]}, line {last.lineno}"
            print(f"Error: rank {self.rank} failed, so the job ends: {error!r} ({place}).", file=sys.stderr, flush=True)
            time.sleep(1)  # launchers drop output that is in flight when a job aborts
            self.comm.Abort(1)


def team_of(communicator: Any) -> Team:
    return Team() if communicator is None or communicator.size == 1 else MpiTeam(communicator)
