"""Large arrays that the processes of a node hold once, in memory that each of them maps.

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

_SMALL = 2**18  # bytes; a smaller array is copied to each process
_MEMFD_CLOEXEC = 1  # the flag that keeps the file from programs that this one starts
_MEMFD_SYSTEM_CALLS = {"x86_64": 319, "aarch64": 279, "ppc64le": 360}  # for a C library older than glibc 2.27
_mapped: "weakref.WeakValueDictionary[str, NodeArray]" = weakref.WeakValueDictionary()


class Address(NamedTuple):
    token: str  # the same for every node's copy
    path: str
    shape: tuple[int, ...]
    dtype: str

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * np.dtype(self.dtype).itemsize


def _view(descriptor: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    length = max(math.prod(shape) * np.dtype(dtype).itemsize, 1)
    return np.frombuffer(mmap.mmap(descriptor, length), dtype, math.prod(shape)).reshape(shape)


def writable(array: np.ndarray) -> np.ndarray:
    """A view that numba takes for an ordinary array. It would compile again for one that is read-only."""
    if array.flags.writeable:
        return array
    memory = type("View", (ctypes.c_char * array.nbytes,), {"of": array}).from_address(array.ctypes.data)  # type: ignore[attr-defined]
    return np.frombuffer(memory, array.dtype).reshape(array.shape)


def _memfd_create(name: str) -> int:
    """conda's Python is built against a C library too old to have this call, though the system that runs it has."""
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
    """And the path by which other processes open it."""
    if sys.platform != "linux":
        named = tempfile.NamedTemporaryFile(prefix=token)
        return named, named.name
    file = open(_memfd_create(token), "r+b")
    return file, f"/proc/{os.getpid()}/fd/{file.fileno()}"


class NodeArray:
    """Nothing may change `array` once it has been shared. An ordinary pickle copies it."""

    def __init__(self, array: np.ndarray, address: Address | None = None) -> None:
        self.array, self.address = array, address
        self.descriptor: int | None = None  # of the file that holds the array, if one does
        if address is not None:
            _mapped[address.token] = self

    @staticmethod
    def in_file(file: IO[bytes], address: Address) -> "NodeArray":
        """The file stays open for as long as the array lives."""
        made = NodeArray(_view(file.fileno(), address.shape, address.dtype), address)
        made.descriptor = file.fileno()
        weakref.finalize(made, file.close)
        return made

    @staticmethod
    def zeros(shape: tuple[int, ...], dtype: Any = float, token: str = "") -> "NodeArray":
        length, token = math.prod(shape) * np.dtype(dtype).itemsize, token or f"mpibvs-{secrets.token_hex(12)}"
        with contextlib.suppress(OSError):  # as under a limit on the size of files; each process then gets a copy
            if length >= _SMALL:
                file, path = _new_file(token)
                file.truncate(length)
                return NodeArray.in_file(file, Address(token, path, shape, np.dtype(dtype).str))
        return NodeArray(_view(-1, shape, dtype), Address(token, "", shape, np.dtype(dtype).str))

    @staticmethod
    def copy_of(array: np.ndarray) -> "NodeArray":
        made = NodeArray.zeros(array.shape, array.dtype)
        made.array[...] = array
        return made

    @staticmethod
    def attach(address: Address) -> "NodeArray | None":
        """None if this process cannot see that memory, as from another node."""
        if (known := _mapped.get(address.token)) is not None:
            return known
        with contextlib.suppress(OSError):
            if address.token in os.path.realpath(address.path):
                return NodeArray.in_file(open(address.path, "r+b"), address)
        return None

    def publish(self) -> Address:
        """An array of the caller's own is first copied."""
        if self.address is None:
            self._copy = NodeArray.copy_of(self.array)
            self.array, self.address = self._copy.array, self._copy.address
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
            arrays.extend([part] * (part not in arrays))
            return arrays.index(part)

    Pickler(file := io.BytesIO(), pickle.HIGHEST_PROTOCOL).dump(value)
    return file.getvalue(), arrays


def rejoin(payload: bytes, arrays: list[NodeArray]) -> Any:
    class Unpickler(pickle.Unpickler):
        def persistent_load(self, place: int) -> NodeArray:
            return arrays[place]

    return Unpickler(io.BytesIO(payload)).load()
