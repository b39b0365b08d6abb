"""Where compiled kernels are kept between runs. A kernel is a compiled function that Python calls.

numba's own cache sits beside the sources, ignores changes to the functions that a kernel calls, and mixes the code
of different processors in one index, which races on a shared file system. Here each combination of installed sources,
Python, numba and processor has a folder of its own, so every writer of a file writes the same kernel.

Each kind of job names the set of kernels that it needs. A set is warm once it has been compiled into the folder, which
an empty file `NAME.ready` records. The part of the name before its first hyphen is the set's family.
"""

import contextlib
import fcntl
import functools
import hashlib
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

# The packages that hold compiled code. An edit to any of their files starts a new cache folder.
_KERNEL_PACKAGES = ("compiled", "priors", "model", "likelihoods", "engines")
_LEAST_FREE_BYTES = 32 * 2**20  # several times what all kernels take
_PROBE_BYTES = 4096  # a usual disk block. A full quota shows only when something is written
_WRITABLE_BY_OTHERS = 0o022


def _host_features() -> str:
    try:
        from numba.core.codegen import get_host_cpu_features
    except ImportError:  # a private part of numba. Claiming no features selects the code that runs on any processor.
        return ""
    return get_host_cpu_features()


def cpu_features() -> set[str]:
    """The instruction sets that numba compiles for."""
    from numba import config

    features = _host_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    return {feature[1:] for feature in features.split(",") if feature.startswith("+")}


@functools.cache
def vector_bits() -> int:
    """The width of the vector registers that the kernels use."""
    features = cpu_features()
    if {"avx512f", "avx512dq"} <= features:
        return 512
    if "avx" in features:
        return 256
    return 128


def _build_key() -> str:
    """The name of the folder for these sources, this Python and numba, and this processor.

    numba also tells kernels apart by the path and date of their source, so `is_warm` would err without those.
    """
    import llvmlite.binding
    import numba

    cpu = numba.config.CPU_NAME or llvmlite.binding.get_host_cpu_name()
    root = Path(__file__).parents[1]
    build = (str(root), sys.version, numba.__version__, sorted(cpu_features()), bool(numba.config.BOUNDSCHECK))
    digest = hashlib.sha256(repr(build).encode())
    for package in _KERNEL_PACKAGES:
        for path in sorted((root / package).rglob("*.py")):
            digest.update(path.read_bytes() + str(path.stat().st_mtime).encode())
    return f"{cpu}-{digest.hexdigest()[:16]}"


def _candidates() -> Iterator[Path]:
    """The places where the cache may go, in order of preference."""
    if chosen := os.environ.get("MPIBVS_CACHE_DIR"):
        yield Path(chosen)
    yield Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "mpibvs")
    # Cached kernels are code, so a folder in the shared temporary directory must be this user's alone.
    private = Path(tempfile.gettempdir(), f"mpibvs-{os.getuid()}")
    with contextlib.suppress(OSError):
        private.mkdir(mode=0o700, exist_ok=True)
        if private.lstat().st_uid == os.getuid() and not private.lstat().st_mode & _WRITABLE_BY_OTHERS:
            yield private


@functools.cache
def folder() -> Path | None:
    """The first cache folder that is writable and has room, or None where kernels must be compiled on every run."""
    key = _build_key()
    for base in _candidates():
        with contextlib.suppress(OSError):
            (base / key).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=base / key, buffering=0) as probe:
                probe.write(bytes(_PROBE_BYTES))
            if shutil.disk_usage(base / key).free >= _LEAST_FREE_BYTES:
                return base / key
    return None


def is_warm(kernels: str) -> bool:
    """Whether the named set of kernels can be loaded without compiling."""
    place = folder()
    return place is not None and (place / f"{kernels}.ready").exists()


@contextlib.contextmanager
def compiling(kernels: str) -> Iterator[None]:
    """Hold a lock while a set compiles, so that other nodes and jobs wait and load it. Then mark the set as warm."""
    place = folder()
    with contextlib.ExitStack() as stack:
        # Some parallel file systems have no locks. Each node then compiles, and writes its files atomically.
        with contextlib.suppress(OSError):
            if place is not None:
                family = kernels.partition("-")[0]  # sets of other families share little, and may compile meanwhile
                fcntl.flock(stack.enter_context(open(place / f"{family}.lock", "w")), fcntl.LOCK_EX)
        yield
        with contextlib.suppress(OSError):
            if place is not None:
                (place / f"{kernels}.ready").touch()
