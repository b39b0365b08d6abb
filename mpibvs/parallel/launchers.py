"""Which launcher started this process, as its environment tells.

SLURM hands a step's variables on to all that the step starts: commands typed into `srun --pty bash`, further steps, and
batch jobs. So those variables count only if the step's own task is no shell that merely waits for such commands.
"""

import contextlib
import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

OPEN_MPI, SRUN = "Open MPI", "srun"
_PMI = "a PMI launcher (MPICH's mpiexec, or srun --mpi=pmi2)"
_OF_LAUNCHERS = ("PMI_", "PMIX_", "OMPI_COMM_", "PALS_", "MPI_LOCAL")
# A launcher, and its variables for the rank and, if it has one, the size. The first that is set counts.
_LAUNCHERS = (
    (f"{OPEN_MPI}'s mpirun", "OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"),
    ("MPICH's mpiexec -pmi-port", "PMI_ID", None),
    (_PMI, "PMI_RANK", "PMI_SIZE"),
    ("Cray PALS", "PALS_RANKID", None),
    (_PMI, "PMI_RANK", None),
    (SRUN, "SLURM_PROCID", "SLURM_STEP_NUM_TASKS"),
    ("a PMIx launcher", "PMIX_RANK", None),
)


class Launch(NamedTuple):
    launcher: str
    rank: int
    size: int  # 0 if the launcher does not say


def _waiting_shell(environment: Mapping[str, str]) -> Mapping[str, str] | None:
    """The environment of SLURM's task, if this process is a command of a batch script or of a `--pty` step."""
    task, in_pty = environment.get("SLURM_TASK_PID", ""), "SLURM_PTY_PORT" in environment
    if task == str(os.getpid()):
        return None
    with contextlib.suppress(OSError):
        folder = Path("/proc", task or "absent")
        output = os.readlink(folder / "fd/1")
        has_terminal = (folder / "stat").read_text().rpartition(")")[2].split()[4] != "0"
        # Only the first task of a --pty step gets the terminal. What the others print is thrown away.
        interactive = in_pty and (has_terminal or (output == os.devnull and environment.get("SLURM_PROCID") != "0"))
        if not interactive and b"/slurm_script\0" not in (folder / "cmdline").read_bytes():
            return None
        entries = os.fsdecode((folder / "environ").read_bytes()).split("\0")
        return dict(entry.split("=", 1) for entry in entries if "=" in entry)
    with contextlib.suppress(OSError):  # the task is out of sight, as from a container
        os.close(os.open("/dev/tty", os.O_RDONLY))
        return {} if in_pty else None
    return None


def stale_variables(environment: Mapping[str, str]) -> list[str]:
    """Those that an earlier step's launcher set. They would lead MPI to a server that is not this step's."""
    step, stale = f"{environment.get('SLURM_JOB_ID')}.{environment.get('SLURM_STEP_ID')}", []
    for prefix, variable in (("PMI_", "PMI_JOBID"), ("PMIX_", "PMIX_NAMESPACE")):
        named = re.fullmatch(r"(?:slurm\.pmix\.)?([0-9]+\.[0-9]+)", environment.get(variable, ""))
        if named and named[1] != step and not (prefix == "PMI_" and "MPI_LOCALNRANKS" in environment):
            stale += [name for name in environment if name.startswith(prefix)]
    return stale


def launch(environment: Mapping[str, str] = os.environ) -> Launch | None:
    """None for a process started plainly, which includes the commands of a batch script or of `srun --pty bash`."""
    shell, ignored = _waiting_shell(environment), stale_variables(environment)
    if shell is not None:
        if all(shell.get(name) == value for name, value in environment.items() if name.startswith(_OF_LAUNCHERS)):
            return None
        ignored.append("SLURM_PROCID")
    numbers = {name: int(value) for name, value in environment.items() if value.isdecimal() and name not in ignored}
    for launcher, rank, size in _LAUNCHERS:
        if rank in numbers and (size is None or size in numbers) and (rank != "PMI_ID" or "PMI_PORT" in environment):
            found = Launch(launcher, numbers[rank], numbers.get(size or "", 0))
            return None if launcher == SRUN and found.size == 1 else found
    return None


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
