"""Lets MPI join ranks that are each in a rootless container, as under `mpiexec apptainer exec`.

Such ranks may neither read each other's memory nor open each other's /proc entries. MPI libraries use both for speed,
and abort or complain when they are refused. Our messages are few, so we lose nothing by doing without.
"""

import os
from pathlib import Path

_ALL_USERS = ["0", "0", str(2**32 - 1)]  # the map of user IDs outside any user namespace
# These turn off that access in MPICH, in its network layer UCX, and in Open MPI.
_WITHOUT_ACCESS = {
    "MPIR_CVAR_CH4_CMA_ENABLE": "0",
    "UCX_POSIX_USE_PROC_LINK": "n",
    "OMPI_MCA_btl_vader_single_copy_mechanism": "none",
}


def is_rootless() -> bool:
    """Whether this process is in a user namespace, as every rootless container is."""
    try:
        return Path("/proc/self/uid_map").read_text().split() != _ALL_USERS
    except OSError:
        return False


def variables() -> dict[str, str]:
    """What to add to this rank's environment before MPI starts. The user's own choices stand."""
    if not is_rootless():
        return {}
    return {name: value for name, value in _WITHOUT_ACCESS.items() if name not in os.environ}
