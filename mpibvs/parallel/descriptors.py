"""Passes an open file to other processes of a machine, where they may not open it through /proc.

That is so for ranks in rootless containers, each of which has a user namespace of its own. They do share the host's
network, and so its abstract Unix sockets, which can carry an open file and leave nothing in any folder.

The file is the memory of a shared array. A rank that lacks it opens a `mailbox`, and tells the others its `Recipient`
through MPI. A rank that has the file then `send`s its descriptor.
"""

import contextlib
import os
import secrets
import socket
from collections.abc import Iterator
from typing import NamedTuple

_NAME_BYTES = 12  # random, so that no two mailboxes meet
_PASSWORD_BYTES = 16  # too many to guess


class Recipient(NamedTuple):
    """What a sender must know of a mailbox."""

    name: str  # of the socket, which any process can list
    password: bytes  # known to the ranks alone, so that no other process can pass for the sender


class Mailbox:
    """A socket that receives one open file."""

    def __init__(self, listener: socket.socket) -> None:
        self.listener = listener
        name = f"\0mpibvs-{secrets.token_hex(_NAME_BYTES)}"  # the leading zero byte makes it abstract
        self.recipient = Recipient(name, secrets.token_bytes(_PASSWORD_BYTES))
        listener.bind(self.recipient.name)
        listener.setblocking(False)

    def collect(self) -> int | None:
        """The descriptor that `send` has left here, if any. It does not wait."""
        with contextlib.suppress(OSError):
            while True:
                password, descriptors, _, _ = socket.recv_fds(self.listener, len(self.recipient.password), 1)
                if descriptors and password == self.recipient.password:
                    return descriptors[0]
                for descriptor in descriptors:
                    os.close(descriptor)
        return None


@contextlib.contextmanager
def mailbox() -> Iterator[Mailbox | None]:
    """An open mailbox, or None on a system that has no abstract sockets."""
    with contextlib.ExitStack() as stack:
        try:
            opened = Mailbox(stack.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM)))
        except OSError:
            opened = None
        yield opened


def send(descriptor: int, recipient: Recipient) -> None:
    """Leave the open file in a mailbox. One that is out of reach, as in another network namespace, stays empty."""
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as sender:
        sender.setblocking(False)
        sender.connect(recipient.name)
        socket.send_fds(sender, [recipient.password], [descriptor])
