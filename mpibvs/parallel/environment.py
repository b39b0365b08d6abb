"""Which MPI library is here, and whether it belongs with the launcher that started this process."""

import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from mpibvs.errors import InputError
from mpibvs.parallel import containers, shared_memory
from mpibvs.parallel.launchers import OPEN_MPI, SRUN, Launch, fewest_ranks, ranks_here, stale_variables

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")


def _library() -> Any:
    """mpi4py's MPI module, not yet initialised, or None if no MPI library loads."""
    try:
        import mpi4py

        mpi4py.rc.initialize, mpi4py.rc.finalize = False, True
        from mpi4py import MPI
    except (ImportError, RuntimeError, OSError):
        return None
    return MPI


@functools.cache
def library_name() -> str | None:
    """Asked of a child process, since importing mpi4py here would decide for the caller whether MPI starts."""
    probe = "import mpi4py; mpi4py.rc.initialize = False; from mpi4py import MPI; n, v = MPI.get_vendor(); print(n, *v)"
    found = subprocess.run(
        [sys.executable, "-P", "-c", probe], capture_output=True, text=True, stdin=subprocess.DEVNULL
    )
    if found.returncode:
        return None
    name, *version = found.stdout.strip().rsplit(" ", 3)
    return f"{name} {'.'.join(version)}"


def _mismatch(started: Launch) -> InputError:
    name, ranks = library_name(), f"{started.size or 'several'} processes"
    if name is None:
        cure = "Install the extra [mpich], or load your cluster's MPI module."
        return InputError(f"{started.launcher} started {ranks}, but no MPI library loads. {cure}")
    option = "pmix" if name.startswith(OPEN_MPI) else "pmi2"
    own = local_launcher()
    return InputError(
        f"The launcher does not match the MPI library: {started.launcher} started {ranks} that "
        f"{name} cannot join, so each would run the whole job. Use {own[0] if own else 'the mpiexec of that library'}, "
        f"or srun --mpi={option}; or set MPI4PY_LIBMPI to the launcher's own library. `mpibvs doctor` shows both."
    )


class NoRoom(InputError):
    """A fault of this machine alone, which rank 0 may not share."""


def _make_room(library: str) -> None:
    """This goes by the whole size of /dev/shm. Its free room changes while ranks start, and all must decide alike."""
    ranks = ranks_here()
    room = shared_memory.total_bytes()
    if room is not None and shared_memory.ranks_that_fit(ranks, room, library) < ranks:
        raise NoRoom(f"{shared_memory.shortage(ranks, room)}. {shared_memory.cure(ranks)}, or start fewer ranks.")
    os.environ.update(shared_memory.variables(ranks, room))


def join_world(started: Launch) -> Any:
    """The communicator of all launched ranks, or None for a lone one, which needs no MPI.

    Some mismatches crash MPI's start-up, so those are caught before it.
    """
    if started.size == 1:
        return None
    for name in stale_variables(os.environ):
        del os.environ[name]
    mpi = _library()
    if mpi is None:
        raise _mismatch(started)
    is_open_mpi, has_pmix = mpi.get_vendor()[0] == OPEN_MPI, "PMIX_RANK" in os.environ
    if started.launcher.startswith(OPEN_MPI) and not is_open_mpi:
        raise _mismatch(started)
    if is_open_mpi and not has_pmix and not (started.launcher != SRUN and "SLURM_STEP_ID" in os.environ):
        raise _mismatch(started)
    # MPICH speaks PMIx only if it was built to, and most builds list their options.
    build = mpi.Get_library_version().lower()
    if (
        has_pmix
        and not {"PMI_RANK", "PMI_PORT"} & os.environ.keys()
        and "mpich configure:" in build
        and "pmix" not in build
    ):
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
        if (program := shutil.which(str(candidate))) is None:
            continue
        try:
            banner = subprocess.run([program, "--version"], capture_output=True, text=True, timeout=20).stdout
        except (OSError, subprocess.SubprocessError):
            continue
        if name.startswith(OPEN_MPI) and ("OpenRTE" in banner or OPEN_MPI in banner):
            return [program, "--oversubscribe", "--bind-to", "none", *["--allow-run-as-root"] * (os.geteuid() == 0)]
        if not name.startswith(OPEN_MPI) and ("HYDRA" in banner or "Intel" in banner):
            return [program, "-launcher", "fork", "-hosts", "localhost"]
    return None
