"""The ranks of a job, and the few ways in which they talk. One process is a team of one, with no MPI."""

import contextlib
import io
import socket
import sys
import time
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mpibvs.parallel import descriptors

Value = TypeVar("Value")
_IDLE, _GIFT, _PART = 1, 2, 3
NAP = 0.002  # MPI spins while it waits, which steals a shared core from a rank that has work
_MESSAGE_BYTES = 2**28  # before MPI 4, no message may reach 2 GiB


def _first_of(hosts: Sequence[str | None]) -> dict[str, int]:
    return {host: rank for rank, host in reversed(list(enumerate(hosts))) if host is not None}


def machine() -> str:
    """The same for all processes under one running kernel, even in containers that have host names of their own."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return socket.gethostname()


def _broadcast_bytes(communicator: Any, buffer: Any) -> None:
    """Fill each rank's buffer from rank 0's, whatever its length."""
    octets = memoryview(buffer)
    for start in range(0, len(octets), _MESSAGE_BYTES):
        communicator.Bcast(octets[start : start + _MESSAGE_BYTES])


class Team:
    """`gather` and `scatter` are for a few numbers. The other ways to talk take values of any size."""

    rank, size = 0, 1
    repeated_bytes = 0  # on the worst machine, in further copies of the last broadcast's node arrays

    def close(self) -> None:
        pass

    def broadcast(self, value: Value) -> Value:
        return value

    def gather(self, value: Value) -> list[Value]:
        return [value]

    def scatter(self, values: list[Value]) -> Value:
        return values[0]

    def deal(self, values: list[Value]) -> Value:
        """`scatter`, for values of any size."""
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
        length, addresses = self.comm.bcast((len(payload), [array.publish() for array in arrays]))
        if self.rank == 0:
            _broadcast_bytes(self.comm, payload)
        else:
            received = io.BytesIO(bytes(length))  # which, unlike a bytearray, becomes bytes without a copy
            _broadcast_bytes(self.comm, received.getbuffer())
            payload = received.getvalue()
        repeated: Counter[str] = Counter()
        shared = [self._share(address, repeated) for address in addresses]
        self.repeated_bytes = max(repeated.values(), default=0)
        return value if self.rank == 0 else sharing.rejoin(payload, shared)

    def _share(self, address: Any, repeated: Counter[str]) -> Any:
        """On each machine, one of the ranks that cannot map the array gets a copy, which the others then map.

        Ranks that cannot map that either take further copies, whose bytes are added to `repeated` for their machine.
        """
        from mpibvs.sharing import NodeArray

        found = NodeArray.attach(address)
        machines = self.comm.allgather(machine())
        here = machines[self.rank]
        holders = {machines[0]: 0}
        supplied = set(holders)
        while True:
            found = self._hand_over(found, address, holders.get(here))
            holders = _first_of(self.comm.allgather(None if found else here))
            if not holders:
                return found
            taking = holders.get(here) == self.rank
            if taking:
                found = NodeArray.zeros(address.shape, address.dtype, address.token)
            self._copy_from_rank_0(found if taking or self.rank == 0 else None)
            copies = self.comm.allgather(found.publish() if found and taking else None)
            found = found or NodeArray.attach(copies[holders[here]])
            repeated.update(dict.fromkeys(supplied & holders.keys(), address.nbytes))
            supplied.update(holders)

    def _copy_from_rank_0(self, array: Any) -> None:
        """Ranks that want no copy pass None."""
        from mpi4py import MPI

        part = self.comm.Split(MPI.UNDEFINED if array is None else 0)
        if array is not None:
            _broadcast_bytes(part, array.array.reshape(-1).view("u1"))
            part.Free()

    def _hand_over(self, found: Any, address: Any, holder: int | None) -> Any:
        """Ranks that have not found the array ask `holder`, a rank of their machine that has it, for its open file."""
        from mpibvs.sharing import NodeArray

        asking = found is None and holder is not None
        with descriptors.mailbox() if asking else contextlib.nullcontext() as mailbox:
            requests = list(filter(None, self.comm.allgather((holder, mailbox.recipient) if mailbox else None)))
            if not requests:
                return found
            for asked, recipient in requests:
                if asked == self.rank and found.descriptor is not None:
                    descriptors.send(found.descriptor, recipient)
            self.comm.Barrier()
            descriptor = mailbox.collect() if mailbox else None
        return found if descriptor is None else NodeArray.in_file(open(descriptor, "r+b"), address)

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
            time.sleep(1)  # launchers drop output that is in flight when a job aborts
            self.comm.Abort(1)


def team_of(communicator: Any) -> Team:
    return Team() if communicator is None or communicator.size == 1 else MpiTeam(communicator)
