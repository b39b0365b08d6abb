"""Large arrays that the processes of a node, which is one machine, hold once, in memory that each of them maps.

A job wraps each large array, such as the rows of the data, in a `NodeArray`. `detach` pickles the job without those.
Another process gets that pickle and the arrays' addresses, maps each with `NodeArray.attach`, and calls `rejoin`.

On Linux the memory is a file with no name in any folder, so it needs no disk and nothing is left of it after a crash.
An MPI window would not reach the process that starts the ranks in single-node mode.
"""

import contextlib
import ctypes
import io
import math
import mmap
import os
import pickle
import platform
import secrets
import sys
import tempfile
import weakref
from typing import IO, Any, NamedTuple

import numpy as np

_SMALL = 2**18  # bytes, a round choice. A smaller array is not worth an open file, and is copied to each process
_TOKEN_BYTES = 12  # random, so that no two arrays have the same token
_NO_FILE = -1  # the descriptor with which mmap gives anonymous memory
_MEMFD_CLOEXEC = 1  # the flag that keeps the file from programs that this one starts
_MEMFD_SYSTEM_CALLS = {"x86_64": 319, "aarch64": 279, "ppc64le": 360}  # for a C library older than glibc 2.27
# The arrays that this process has, by token.
_mapped: "weakref.WeakValueDictionary[str, NodeArray]" = weakref.WeakValueDictionary()


class Address(NamedTuple):
    """What another process needs to find an array."""

    token: str  # the same for every node's copy
    path: str  # by which other processes open its file; empty if it has none
    shape: tuple[int, ...]
    dtype: str

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def _view(descriptor: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """The file's memory as an array. It maps at least one byte, as mmap must."""
    length = max(math.prod(shape) * np.dtype(dtype).itemsize, 1)
    return np.frombuffer(mmap.mmap(descriptor, length), dtype, math.prod(shape)).reshape(shape)


def writable(array: np.ndarray) -> np.ndarray:
    """A view that numba takes for an ordinary array. It would compile again for one that is read-only."""
    if array.flags.writeable:
        return array
    # The class holds the array, so that its memory lives as long as the view.
    memory = type("View", (ctypes.c_char * array.nbytes,), {"of": array}).from_address(array.ctypes.data)  # type: ignore[attr-defined]
    return np.frombuffer(memory, array.dtype).reshape(array.shape)


def _memfd_create(name: str) -> int:
    """Open a file in memory.

    conda's Python is built against a C library too old to have this call, though the system that runs it has.
    """
    if hasattr(os, "memfd_create"):
        return os.memfd_create(name)
    library = ctypes.CDLL(None, use_errno=True)
    if hasattr(library, "memfd_create"):
        descriptor = library.memfd_create(name.encode(), _MEMFD_CLOEXEC)
    elif number := _MEMFD_SYSTEM_CALLS.get(platform.machine()):
        descriptor = library.syscall(ctypes.c_long(number), name.encode(), ctypes.c_long(_MEMFD_CLOEXEC))
    else:
        raise OSError("memfd_create is not available")
    if descriptor < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return descriptor


def _new_file(token: str) -> tuple[IO[bytes], str]:
    """An empty file, and the path by which other processes open it."""
    if sys.platform != "linux":
        named = tempfile.NamedTemporaryFile(prefix=token)
        return named, named.name
    file = open(_memfd_create(token), "r+b")
    return file, f"/proc/{os.getpid()}/fd/{file.fileno()}"


class NodeArray:
    """An array for a node's processes. Nothing may change it once it is shared. A plain pickle copies it."""

    def __init__(self, array: np.ndarray, address: Address | None = None) -> None:
        self.array = array
        self.address = address
        self.descriptor: int | None = None  # of the file that holds the array, if one does
        if address is not None:
            _mapped[address.token] = self

    @staticmethod
    def in_file(file: IO[bytes], address: Address) -> "NodeArray":
        """The array that this file holds. The file stays open for as long as the array lives."""
        made = NodeArray(_view(file.fileno(), address.shape, address.dtype), address)
        made.descriptor = file.fileno()
        weakref.finalize(made, file.close)
        return made

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: Any = float, token: str = "") -> "NodeArray":
        """A new array, in a file if it is large. A copy of another node's array takes that one's token."""
        length = math.prod(shape) * np.dtype(dtype).itemsize
        token = token or f"mpibvs-{secrets.token_hex(_TOKEN_BYTES)}"
        with contextlib.suppress(OSError):  # as under a limit on the size of files; each process then gets a copy
            if length >= _SMALL:
                file, path = _new_file(token)
                file.truncate(length)
                return NodeArray.in_file(file, Address(token, path, shape, np.dtype(dtype).str))
        return NodeArray(_view(_NO_FILE, shape, dtype), Address(token, "", shape, np.dtype(dtype).str))

    @staticmethod
    def copy_of(array: np.ndarray) -> "NodeArray":
        made = NodeArray.zeros(array.shape, array.dtype)
        made.array[...] = array
        return made

    @staticmethod
    def attach(address: Address) -> "NodeArray | None":
        """The array at that address, or None if this process cannot see that memory, as from another node."""
        known = _mapped.get(address.token)
        if known is not None:
            return known
        with contextlib.suppress(OSError):
            # On another node the same path may lead to some other file, whose name lacks the token.
            if address.token in os.path.realpath(address.path):
                return NodeArray.in_file(open(address.path, "r+b"), address)
        return None

    def publish(self) -> Address:
        """The address for other processes. An array that lies in ordinary memory is first copied."""
        if self.address is None:
            self._copy = NodeArray.copy_of(self.array)  # kept, since its file closes with it
            self.array = self._copy.array
            self.address = self._copy.address
            self.descriptor = self._copy.descriptor
        assert self.address is not None
        return self.address

    def __reduce__(self) -> tuple[Any, ...]:
        return NodeArray.copy_of, (self.array,)


def detach(value: Any) -> tuple[bytes, list[NodeArray]]:
    """A pickle without the large node arrays, and those."""
    arrays: list[NodeArray] = []

    class Pickler(pickle.Pickler):
        def persistent_id(self, part: Any) -> int | None:
            if not isinstance(part, NodeArray) or part.array.nbytes < _SMALL:
                return None
            if part not in arrays:
                arrays.append(part)
            return arrays.index(part)

    file = io.BytesIO()
    Pickler(file, pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue(), arrays


def rejoin(payload: bytes, arrays: list[NodeArray]) -> Any:
    """The value that `detach` took apart."""

    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> NodeArray:
            return arrays[place]

    return Unpickler(io.BytesIO(payload)).load()
