"""What results and checkpoints share in how they are stored.

A file is written beside its place and then renamed, so a crash or a full disk leaves the old one. It ends with a seal,
the SHA-256 digest of all before it, which shows any later damage. Its content is a tree: JSON values and NumPy arrays,
nested in lists and dicts. `flatten` splits a tree into JSON and arrays, so that no file needs a pickle.
"""

import contextlib
import glob
import hashlib
import json
import mmap
import os
import secrets
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mpibvs.errors import ErrorCode, InputError

_ARRAY = "$array"  # the key of a reference to an array
_SEAL = b"mpibvs-sha256:"
_SEAL_LENGTH = len(_SEAL) + 64  # with the digest's hexadecimal digits
_BLOCK_BYTES = 2**22  # read at a time, so that a large file needs little memory
_MOST_OF_NAME = 100  # characters kept in a temporary name, as most file systems allow only 255 bytes
_RANDOM_BYTES = 4  # in a temporary name, so that two writers do not meet


def _sibling(path: Path) -> Path:
    """A hidden temporary name in the same folder, from which a rename is atomic."""
    return path.with_name(f".{path.name[:_MOST_OF_NAME]}.{secrets.token_hex(_RANDOM_BYTES)}.part")


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the temporary files of writers of `path` that were killed."""
    target = Path(path).resolve()
    random_part = "[0-9a-f]" * (2 * _RANDOM_BYTES)
    with contextlib.suppress(OSError):
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.{random_part}.part"):
            leftover.unlink()


def check_output(path: str | os.PathLike[str], flag: str, inputs: Mapping[str, Any] | None = None) -> None:
    """Fail now, and not after the work, if the file cannot be written or is one of the named `inputs`."""
    target = Path(path).resolve()
    for name, other in (inputs or {}).items():
        if isinstance(other, str | os.PathLike) and Path(other).resolve() == target:
            raise InputError(f"{flag} '{path}' would overwrite {name}. Give it a file of its own.", code=ErrorCode.FILE)
    if target.exists() and not target.is_file():
        raise InputError(f"{flag} '{path}' is a folder or a device. Give the name of a file.", code=ErrorCode.FILE)
    try:
        probe = _sibling(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {flag} '{path}': {error.strerror}. Choose a folder that exists and is writable.",
            code=ErrorCode.FILE,
        ) from None


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary path, which takes the place of `path` once it is whole and on the disk."""
    target = Path(path).resolve()
    temporary = _sibling(target)
    try:
        yield temporary
        with open(temporary, "rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _digest(file: BinaryIO, length: int) -> bytes:
    """The digest of the file's first `length` bytes."""
    digest = hashlib.sha256()
    file.seek(0)
    while block := file.read(min(length, _BLOCK_BYTES)):
        digest.update(block)
        length -= len(block)
    return digest.hexdigest().encode()


def seal(path: Path) -> None:
    """Append the file's digest. Readers of zip and HDF5 ignore what follows their data."""
    with open(path, "rb+") as file:
        digest = _digest(file, path.stat().st_size)
        file.seek(0, os.SEEK_END)
        file.write(_SEAL + digest)


def is_intact(path: Path) -> bool | None:
    """Whether the file matches its seal, or None if it has none."""
    with open(path, "rb") as file:
        length = file.seek(max(path.stat().st_size - _SEAL_LENGTH, 0))
        ending = file.read()
        if _SEAL not in ending:
            return None
        return ending == _SEAL + _digest(file, length)


def open_netcdf(path: Path) -> Any:
    """Open a file to read. HDF5 takes a lock that some file systems refuse, and that a mapped file does not need."""
    import netCDF4

    try:
        return netCDF4.Dataset(path)
    except OSError:
        with open(path, "rb") as file:
            return netCDF4.Dataset("mapped", memory=mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ))


def flatten(tree: Any) -> tuple[str, dict[str, np.ndarray]]:
    """JSON with a reference in place of each array, and the arrays, named by their place in the tree."""
    arrays: dict[str, np.ndarray] = {}

    def visit(node: Any, name: str) -> Any:
        if isinstance(node, np.ndarray):
            arrays[name] = node
            return {_ARRAY: name}
        if isinstance(node, dict):
            return {key: visit(value, f"{name}.{key}".lstrip(".")) for key, value in node.items()}
        if isinstance(node, list | tuple):
            return [visit(value, f"{name}.{index}") for index, value in enumerate(node)]
        return node.item() if isinstance(node, np.generic) else node

    return json.dumps(visit(tree, "")), arrays


def unflatten(text: str, array: Callable[[str], np.ndarray]) -> Any:
    """The tree that `flatten` split. `array` reads an array by its name."""

    def resolve(node: dict[str, Any]) -> Any:
        return array(node[_ARRAY]) if node.keys() == {_ARRAY} else node

    return json.loads(text, object_hook=resolve)
