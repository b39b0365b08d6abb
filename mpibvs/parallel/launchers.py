"""Which launcher started this process, and as which rank, as its environment tells.

A launcher, such as mpiexec or SLURM's srun, starts the ranks of an MPI run. This must be known before MPI starts,
since a process that was started plainly needs no MPI at all. PMI and PMIx are the protocols between a launcher and its
ranks, and each sets variables of its own.

In SLURM a step is one call of srun, and a task is one of the processes that it starts. SLURM hands a step's variables
on to all that the step starts: commands typed into `srun --pty bash`, further steps, and batch jobs. So those variables
count only if the step's own task is no shell that merely waits for such commands.
"""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

OPEN_MPI = "Open MPI"  # as mpi4py names that library
OPEN_MPI_LAUNCHER = "Open MPI's mpirun"
SRUN = "srun"
_PMI = "a PMI launcher (MPICH's mpiexec, or srun --mpi=pmi2)"
_OF_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_COMM_", "PALS_", "MPI_LOCAL")  # how their variables begin
_TERMINAL_FIELD = 4  # of /proc/PID/stat, counted from after the program's name
# A launcher, and its variables for the rank and, if it has one, the size. The first that is set counts.
_LAUNCHERS = (
    (OPEN_MPI_LAUNCHER, "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MPICH's mpiexec -pmi-port", "PMI_ID", None),
    (_PMI, "PMI_RANK", "PMI_SIZE"),
    ("Cray PALS", "PALS_RANKID", None),
    (_PMI, "PMI_RANK", None),
    (SRUN, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("a PMIx launcher", "PMIX_RANK", None),
)


class Launch(NamedTuple):
    """How this process was started."""

    launcher: str
    rank: int
    size: int  # 0 if the launcher does not say


def _is_shell(task: Path, environment: Mapping[str, str]) -> bool:
    """Whether SLURM's task, given by its folder in /proc, is a batch script or the shell of a `--pty` step."""
    output = os.readlink(task / "fd/1")
    has_terminal = (task / "stat").read_text().rpartition(")")[2].split()[_TERMINAL_FIELD] != "0"
    # Only the first task of a --pty step gets the terminal. What the others print is thrown away.
    is_silenced = output == os.devnull and environment.get("SLURM_PROCID") != "0"
    if "SLURM_PTY_PORT" in environment and (has_terminal or is_silenced):
        return True
    return b"/slurm_script\0" in (task / "cmdline").read_bytes()


def _environment_of(process: Path) -> dict[str, str]:
    entries = os.fsdecode((process / "environ").read_bytes()).split("\0")
    return dict(entry.split("=", 1) for entry in entries if "=" in entry)


def _has_terminal() -> bool:
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _waiting_shell(environment: Mapping[str, str]) -> Mapping[str, str] | None:
    """The environment of SLURM's task, if this process is a command of a batch script or of a `--pty` step."""
    task_id = environment.get("SLURM_TASK_PID", "")
    if task_id == str(os.getpid()):
        return None
    with contextlib.suppress(OSError):
        task = Path("/proc", task_id or "absent")
        return _environment_of(task) if _is_shell(task, environment) else None
    # There is no task, or it is out of sight, as from a container.
    if "SLURM_PTY_PORT" in environment and _has_terminal():
        return {}
    return None


def stale_variables(environment: Mapping[str, str]) -> list[str]:
    """The variables that an earlier step's launcher set. They would lead MPI to a server that is not this step's."""
    step = f"{environment.get('SLURM_JOB_ID')}.{environment.get('SLURM_STEP_ID')}"
    stale = []
    for prefix, variable in (("PMI_", "PMI_JOBID"), ("PMIX_", "PMIX_NAMESPACE")):
        if prefix == "PMI_" and "MPI_LOCALNRANKS" in environment:  # MPICH's mpiexec has set them anew
            continue
        named_step = re.fullmatch(r"(?:slurm\.pmix\.)?([0-9]+\.[0-9]+)", environment.get(variable, ""))
        if named_step and named_step[1] != step:
            stale += [name for name in environment if name.startswith(prefix)]
    return stale


def _first_launcher(environment: Mapping[str, str], ignored: list[str]) -> Launch | None:
    """The first of `_LAUNCHERS` whose variables are all set."""
    numbers = {name: int(value) for name, value in environment.items() if value.isdecimal() and name not in ignored}
    for launcher, rank, size in _LAUNCHERS:
        if rank not in numbers or (rank == "PMI_ID" and "PMI_PORT" not in environment):
            continue
        if size is None:
            return Launch(launcher, numbers[rank], 0)
        if size in numbers:
            return Launch(launcher, numbers[rank], numbers[size])
    return None


def launch(environment: Mapping[str, str] = os.environ) -> Launch | None:
    """How this process was launched.

    None if it was started plainly, which includes the commands of a batch script or of `srun --pty bash`.
    """
    ignored = stale_variables(environment)
    shell = _waiting_shell(environment)
    if shell is not None:
        of_launchers = {name: value for name, value in environment.items() if name.startswith(_OF_LAUNCHERS)}
        if of_launchers.items() <= shell.items():  # all were inherited, so no launcher came in between
            return None
        ignored.append("SLURM_PROCID")
    found = _first_launcher(environment, ignored)
    if found is not None and found.launcher == SRUN and found.size == 1:  # a lone task may start ranks of its own
        return None
    return found


def ranks_here() -> int:
    """The ranks that were started on this machine, or one if the launcher does not say."""
    names = ("MPI_LOCALNRANKS", "OMPI_COMM_WORLD_LOCAL_SIZE", "PALS_LOCAL_SIZE", "PMI_LOCAL_SIZE")
    counts = [os.environ.get(name, "") for name in names]
    return max((int(count) for count in counts if count.isdecimal()), default=1)


def is_first_here() -> bool:
    """Whether the launcher says that this is the first rank on its machine."""
    return any(os.environ.get(name) == "0" for name in ("MPI_LOCALRANKID", "PALS_LOCAL_RANKID", "PMI_LOCAL_RANK"))


def fewest_ranks(started: Launch) -> int:
    """As many as this process knows to have been started."""
    return started.size or ranks_here()
