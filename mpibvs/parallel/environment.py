"""Finds the MPI library, checks that it belongs with the launcher that started this process, and starts MPI.

A launcher, such as mpiexec or srun, starts the ranks and tells them of each other through a protocol: PMI, or its
successor PMIx. If the library does not speak the launcher's, each rank believes that it is alone and runs the whole
job, or MPI crashes as it starts. Both become one error here, which says what to use instead.

This also finds the cores and the launcher with which `local.py` can start ranks itself.
"""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from mpibvs.errors import ErrorCode, InputError
from mpibvs.parallel import containers, shared_memory
from mpibvs.parallel.launchers import (
    OPEN_MPI,
    OPEN_MPI_LAUNCHER,
    SRUN,
    Launch,
    fewest_ranks,
    ranks_here,
    stale_variables,
)

# They limit the threads of the linear algebra libraries. A rank should have one, since the ranks fill the cores.
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_VERSION_TIMEOUT = 20  # seconds for a launcher to print its version; it only guards against a hang


def _library() -> Any:
    """mpi4py's MPI module, not yet initialised, or None if no MPI library loads."""
    try:
        import mpi4py

        mpi4py.rc.initialize = False
        mpi4py.rc.finalize = True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


@functools.cache
def library_name() -> str | None:
    """The MPI library's name and version, or None if none loads.

    A child process is asked, since importing mpi4py here would decide for the caller whether MPI starts.
    """
    probe = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; n, v = MPI.get_vendor(); print(n, *v)"
    found = subprocess.run(
        [sys.executable, "-P", "-c", probe], capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if found.returncode:
        return None
    name, *version = found.stdout.strip().rsplit(" ", 3)
    return f"{name} {'.'.join(version)}"


def _mismatch(started: Launch) -> InputError:
    """The error for ranks that were launched but cannot join each other."""
    name = library_name()
    ranks = f"{started.size or 'several'} processes"
    if name is None:
        cure = "Install the extra [mpich], or load your cluster's MPI module."
        return InputError(
            f"{started.launcher} started {ranks}, but no MPI library loads. {cure}", code=ErrorCode.MACHINE
        )
    option = "pmix" if name.startswith(OPEN_MPI) else "pmi2"
    own = local_launcher()
    return InputError(
        f"The launcher does not match the MPI library: {started.launcher} started {ranks} that "
        f"{name} cannot join, so each would run the whole job. Use {own[0] if own else 'the mpiexec of that library'}, "
        f"or srun --mpi={option}; or set MPI4PY_LIBMPI to the launcher's own library. `mpibvs doctor` shows both.",
        code=ErrorCode.MACHINE,
    )


class NoRoom(InputError):
    """A fault of this machine alone, which rank 0 may not share."""

    code = ErrorCode.MACHINE


def _make_room(library: str) -> None:
    """Fit MPI into /dev/shm, or refuse to start it.

    This goes by the folder's whole size. Its free room changes while ranks start, and all must decide alike.
    """
    ranks = ranks_here()
    room = shared_memory.total_bytes()
    if room is not None and shared_memory.ranks_that_fit(ranks, room, library) < ranks:
        raise NoRoom(f"{shared_memory.shortage(ranks, room)}. {shared_memory.cure(ranks)}, or start fewer ranks.")
    os.environ.update(shared_memory.variables(ranks, room))


def _cannot_join(mpi: Any, started: Launch) -> bool:
    """Whether the library is known not to speak this launcher's protocol."""
    has_pmix = "PMIX_RANK" in os.environ
    if mpi.get_vendor()[0] == OPEN_MPI:
        # It needs PMIx, but within a SLURM step it may also use the PMI that srun offers.
        has_slurms_pmi = started.launcher != SRUN and "SLURM_STEP_ID" in os.environ
        return not (has_pmix or has_slurms_pmi)
    if started.launcher == OPEN_MPI_LAUNCHER:
        return True
    # MPICH speaks PMIx only if it was built to, and most builds list their options.
    has_pmi = "PMI_RANK" in os.environ or "PMI_PORT" in os.environ
    build = mpi.Get_library_version().lower()
    built_without_pmix = "mpich configure:" in build and "pmix" not in build
    return has_pmix and not has_pmi and built_without_pmix


def join_world(started: Launch) -> Any:
    """The communicator of all launched ranks, or None for a lone one, which needs no MPI.

    Some mismatches crash MPI's start-up, so those are caught before it.
    """
    if started.size == 1:
        return None
    for name in stale_variables(os.environ):
        del os.environ[name]
    mpi = _library()
    if mpi is None or _cannot_join(mpi, started):
        raise _mismatch(started)
    if not mpi.Is_initialized():
        _make_room(mpi.get_vendor()[0])
        os.environ.update(containers.variables())
        mpi.Init()
    if mpi.COMM_WORLD.size < max(fewest_ranks(started), started.rank + 1):
        raise _mismatch(started)
    return mpi.COMM_WORLD


def allowed_cores() -> int:
    """The cores of the affinity mask, and no more than a container's quota."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, round(int(quota) / int(period))))
    except (OSError, ValueError):
        return cores


def local_launcher() -> list[str] | None:
    """The command that starts ranks of our MPI library on this machine alone, whatever batch system is around."""
    name = library_name()
    if name is None:
        return None
    beside = [Path(sys.executable).with_name("mpiexec"), Path(sys.prefix, "bin", "mpiexec")]
    for candidate in (*beside, "mpiexec", "mpiexec.openmpi", "mpiexec.mpich", "mpiexec.hydra"):
        program = shutil.which(str(candidate))
        if program is None:
            continue
        try:
            banner = subprocess.run(
                [program, "--version"], capture_output=True, text=True, timeout=_VERSION_TIMEOUT
            ).stdout
        except (OSError, subprocess.SubprocessError):
            continue
        if name.startswith(OPEN_MPI) and ("OpenRTE" in banner or OPEN_MPI in banner):
            command = [program, "--oversubscribe", "--bind-to", "none"]
            if os.geteuid() == 0:
                command.append("--allow-run-as-root")
            return command
        if not name.startswith(OPEN_MPI) and ("HYDRA" in banner or "Intel" in banner):
            return [program, "-launcher", "fork", "-hosts", "localhost"]
    return None
