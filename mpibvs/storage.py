"""Writing files so that a crash or a full disk leaves the old one, and splitting trees into JSON and arrays."""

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

from mpibvs.errors import InputError

_ARRAY = "$array"
_SEAL = b"mpibvs-sha256:"
_SEAL_LENGTH = len(_SEAL) + 64


def _sibling(path: Path) -> Path:
    return path.with_name(f".{path.name[:100]}.{secrets.token_hex(4)}.part")


def remove_leftovers(path: str | os.PathLike[str]) -> None:
    """Delete the temporary files of writers of `path` that were killed."""
    target = Path(path).resolve()
    with contextlib.suppress(OSError):
        for leftover in target.parent.glob(f".{glob.escape(target.name)}.{'[0-9a-f]' * 8}.part"):
            leftover.unlink()


def check_output(path: str | os.PathLike[str], flag: str, inputs: Mapping[str, Any] | None = None) -> None:
    """Fail now, and not after the work, if the file cannot be written or is one of the named `inputs`."""
    target = Path(path).resolve()
    for name, other in (inputs or {}).items():
        if isinstance(other, str | os.PathLike) and Path(other).resolve() == target:
            raise InputError(f"{flag} '{path}' would overwrite {name}. Give it a file of its own.")
    if target.exists() and not target.is_file():
        raise InputError(f"{flag} '{path}' is a folder or a device. Give the name of a file.")
    try:
        probe = _sibling(target)
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise InputError(
            f"Cannot write {flag} '{path}': {error.strerror}. Choose a folder that exists and is writable."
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
    digest = hashlib.sha256()
    file.seek(0)
    while length and (block := file.read(min(length, 2**22))):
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
        return ending == _SEAL + _digest(file, length) if _SEAL in ending else None


def open_netcdf(path: Path) -> Any:
    """For reading. HDF5 takes a lock that some file systems refuse, and that a mapped file does not need."""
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
    return json.loads(text, object_hook=lambda node: array(node[_ARRAY]) if node.keys() == {_ARRAY} else node)
