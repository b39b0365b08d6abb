"""Broadcasts a job from rank 0, so that each machine holds its large arrays once.

Most of a job goes to every rank as a pickle. Its large `NodeArray`s, such as the rows of the data, are left out of that
(see `sharing.py`). A rank gets each of them in the first of three ways that works:

1. It maps the memory of a rank on its machine, which it finds through /proc.
2. That rank hands it the open file, as between rootless containers (see `descriptors.py`).
3. It gets a copy from rank 0 through MPI. The other ranks of its machine then try the first two ways with that copy.

`comm` is an mpi4py communicator, and all its ranks must call each function that takes it.
"""

from __future__ import annotations

import contextlib
import io
import socket
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mpibvs.parallel import descriptors

if TYPE_CHECKING:  # it imports NumPy, for which the command line's help must not wait
    from mpibvs.sharing import Address, NodeArray

_MESSAGE_BYTES = 2**28  # a round size well under 2 GiB, which no message may reach before MPI 4


def first_ranks(hosts: Sequence[str | None]) -> dict[str, int]:
    """The lowest rank on each host, from the host of each rank. A rank with None is passed over."""
    first: dict[str, int] = {}
    for rank, host in enumerate(hosts):
        if host is not None:
            first.setdefault(host, rank)
    return first


def machine() -> str:
    """A name that all processes under one running kernel share, even in containers with host names of their own."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text()
    except OSError:
        return socket.gethostname()


def _broadcast_bytes(comm: Any, buffer: Any) -> None:
    """Fill each rank's buffer from rank 0's, whatever its length."""
    octets = memoryview(buffer)
    for start in range(0, len(octets), _MESSAGE_BYTES):
        comm.Bcast(octets[start : start + _MESSAGE_BYTES])


def _copy_from_rank_0(comm: Any, array: NodeArray | None) -> None:
    """Fill the array from rank 0's. Ranks that want no copy pass None."""
    from mpi4py import MPI

    part = comm.Split(MPI.UNDEFINED if array is None else 0)
    if array is not None:
        _broadcast_bytes(part, array.array.reshape(-1).view("u1"))
        part.Free()


def _hand_over(comm: Any, found: NodeArray | None, address: Address, holder: int | None) -> NodeArray | None:
    """Ranks that have not found the array ask `holder`, a rank of their machine that has it, for its open file."""
    from mpibvs.sharing import NodeArray

    asking = found is None and holder is not None
    with descriptors.mailbox() if asking else contextlib.nullcontext() as mailbox:
        own_request = (holder, mailbox.recipient) if mailbox else None
        requests = [request for request in comm.allgather(own_request) if request is not None]
        if not requests:
            return found
        for asked, recipient in requests:
            if asked == comm.rank and found is not None and found.descriptor is not None:
                descriptors.send(found.descriptor, recipient)
        comm.Barrier()
        descriptor = mailbox.collect() if mailbox else None
    if descriptor is None:
        return found
    return NodeArray.in_file(open(descriptor, "r+b"), address)


def _share(comm: Any, address: Address, repeated: Counter[str]) -> NodeArray:
    """Rank 0's array, on every rank. The bytes of a machine's copies beyond its first are added to `repeated`."""
    from mpibvs.sharing import NodeArray

    found = NodeArray.attach(address)
    machines = comm.allgather(machine())
    here = machines[comm.rank]
    holders = {machines[0]: 0}  # the rank that has each machine's newest copy
    supplied = set(holders)  # the machines that have a copy
    while True:
        found = _hand_over(comm, found, address, holders.get(here))

        # On each machine, the first rank that still lacks the array takes a new copy.
        holders = first_ranks(comm.allgather(here if found is None else None))
        if not holders:
            assert found is not None
            return found
        taking = holders.get(here) == comm.rank
        if taking:
            found = NodeArray.zeros(address.shape, address.dtype, address.token)
        _copy_from_rank_0(comm, found if taking or comm.rank == 0 else None)

        copies = comm.allgather(found.publish() if found and taking else None)
        if found is None:
            found = NodeArray.attach(copies[holders[here]])
        for name in supplied & holders.keys():
            repeated[name] += address.nbytes
        supplied.update(holders)


def broadcast(comm: Any, value: Any) -> tuple[Any, int]:
    """Rank 0's value, and the most bytes that any machine spends on further copies of its arrays."""
    from mpibvs import sharing

    payload, arrays = sharing.detach(value) if comm.rank == 0 else (b"", [])
    length, addresses = comm.bcast((len(payload), [array.publish() for array in arrays]))
    if comm.rank == 0:
        _broadcast_bytes(comm, payload)
    else:
        received = io.BytesIO(bytes(length))  # which, unlike a bytearray, becomes bytes without a copy
        _broadcast_bytes(comm, received.getbuffer())
        payload = received.getvalue()

    repeated: Counter[str] = Counter()
    shared = [_share(comm, address, repeated) for address in addresses]
    if comm.rank != 0:
        value = sharing.rejoin(payload, shared)
    return value, max(repeated.values(), default=0)
