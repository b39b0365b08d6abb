"""Fits the MPI library into a small /dev/shm, such as Docker's of 64 MB.

Ranks on one machine talk through files in that folder, and the system kills a rank that touches a page for which it has
no room. System V shared memory serves as well and is not counted there, so a library is told to prefer it. UCX
is the layer through which MPICH sends its messages.
"""

import os
import shutil

from mpibvs.parallel.launchers import OPEN_MPI

_FOLDER = "/dev/shm"
_MB = 2**20
_USUAL_NEED = 8 * _MB  # for each rank, with a margin: MPICH 4.3 and 5.0 take 5.2 MB, and Open MPI 4.1 up to 4 MB
_RESERVE = 16 * _MB  # a rank that finds less free gives up UCX's files, and then crashes beside those that did not
_LEAST_NEED = 1.05 * _MB  # for each rank: MPICH's own queues of 1.01 MB, which cannot be moved
_THROUGH_SYSTEM_V = {"UCX_TLS": "^posix", "OMPI_MCA_shmem": "sysv"}  # "^posix" is any transport but those files


def total_bytes() -> int | None:
    """The size of /dev/shm, or None if there is no such folder or it has no limit."""
    try:
        return shutil.disk_usage(_FOLDER).total or None
    except OSError:
        return None


def free_bytes() -> int | None:
    """Its free room, or None likewise."""
    return None if total_bytes() is None else shutil.disk_usage(_FOLDER).free


def _ample_bytes(ranks: int) -> int:
    """The room in which so many ranks run with the library's usual settings."""
    return _RESERVE + ranks * _USUAL_NEED


def variables(ranks: int, room: int | None) -> dict[str, str]:
    """What to add to the environment of so many ranks, if `room` bytes are too few. The user's own choices stand."""
    if room is None or _ample_bytes(ranks) <= room:
        return {}
    return {name: value for name, value in _THROUGH_SYSTEM_V.items() if name not in os.environ}


def ranks_that_fit(ranks: int, room: int | None, library: str) -> int:
    """All of them, or as many as have room once `variables` are set. A lone rank, or Open MPI, then needs none."""
    if room is None or library.startswith(OPEN_MPI):
        return ranks
    return max(1, min(ranks, int(room / _LEAST_NEED)))


def shortage(ranks: int, room: int) -> str:
    """The fault, as the start of a sentence."""
    return f"{_FOLDER} has room for {room // _MB} MB, too little for MPI to join {ranks} ranks on this machine"


def cure(ranks: int) -> str:
    """The advice, as a sentence without its end."""
    return f"Give it more room, as with `docker run --shm-size={_ample_bytes(ranks) // _MB}m`"
