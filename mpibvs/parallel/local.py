"""Single-node mode: the calling process starts MPI ranks through the local launcher, and sleeps while they work.

So a plain command, or a call from a notebook, uses all the cores. `launch` runs in the caller, and `work` in each rank.
Launchers differ in what they do with signals and output, so the two sides talk through a private temporary folder:

    job        The pickled job, which rank 0 reads.
    started    Made by rank 0 once it has the job. Without it, the caller can still run the job itself.
    alive      Locked by the caller. Rank 0 stops if that lock is released.
    rank-PID   Locked by each rank while it lives.
    stop       The caller's request to stop: a symbolic link, whose target is the reason.
    pipe       A named pipe, for progress and the ending. A disk that fills in the meantime cannot lose them.
    log        What the launcher and the ranks print.
"""

import contextlib
import fcntl
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from mpibvs import sharing
from mpibvs.engine import Job
from mpibvs.errors import ErrorCode, MpibvsError
from mpibvs.parallel import driver, environment, launchers, session, shared_memory, signals
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.team import team_of

# How the variables of batch systems and other launchers begin. They would spread our ranks beyond this machine.
_FOREIGN = ("SLURM_", "SLURMD_", "PMI_", "PMIX_", "PBS_", "LSB_", "OMPI_COMM_", "PALS_")
_GLANCE = 0.02  # seconds between the caller's looks for a signal, too short for a person to notice
_MOST_QUOTED = 300  # characters of the log in a message, which is a few lines


class LaunchFailed(Exception):
    """The ranks never started, so the job can still run in this process."""


def _environment(ranks: int) -> dict[str, str]:
    """The ranks' environment variables."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_FOREIGN)}
    one_thread = dict.fromkeys(environment.THREAD_VARIABLES, "1")
    return kept | one_thread | shared_memory.variables(ranks, shared_memory.free_bytes())


def _last_words(folder: Path) -> str:
    """Why the ranks ended, from their log: our own error if there is one, or else the start of what was printed."""
    lines = [line.strip("=- \t") for line in (folder / "log").read_text(errors="replace").splitlines()]
    ours = [line.removeprefix("Error: ") for line in lines if line.startswith("Error: ")]
    if ours:
        return ours[0]
    return " ".join(filter(None, lines))[:_MOST_QUOTED] or "no message"


def _end_all(process: subprocess.Popen[bytes], folder: Path) -> None:
    """Ranks defer signals and may be in groups of their own, so each one that still holds its lock is killed."""
    for path in folder.glob("rank-*"):
        if not _is_released(path):
            with contextlib.suppress(ProcessLookupError):
                os.kill(int(path.name.removeprefix("rank-")), signal.SIGKILL)
    if process.poll() is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _open_pipe(folder: Path, direction: int) -> Connection:
    """Open one end of the pipe. It does not wait for the other end, which may never come."""
    descriptor = os.open(folder / "pipe", direction | os.O_NONBLOCK)
    os.set_blocking(descriptor, True)
    return Connection(descriptor)


def _receive(pipe: Connection) -> Any:
    """The next message, or None after a short wait."""
    try:
        return pipe.recv() if pipe.poll(_GLANCE) else None
    except (EOFError, OSError):  # rank 0 has left, perhaps in the middle of a message
        time.sleep(_GLANCE)
        return None


def _rank_program(folder: Path) -> list[str]:
    """The command of one rank. It must import this very package, wherever the caller found it."""
    source = (
        f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}); import mpibvs; del sys.path[0]; "
        f"import {__name__} as local; local.work({str(folder)!r})"
    )
    return [sys.executable, "-P", "-c", source]


def _relay(
    process: subprocess.Popen[bytes], folder: Path, pipe: Connection, listen: driver.Listener, waits_on_signal: bool
) -> driver.Ending | None:
    """Pass rank 0's events to the listener, and a signal to rank 0, until the launcher exits.

    Returns rank 0's ending, if one came. Unless `waits_on_signal`, a signal makes it return None at once.
    """
    ending = None
    running = True
    while running:
        running = process.poll() is None
        message = _receive(pipe)
        if isinstance(message, driver.Ending):
            ending = message
        elif message is not None:
            listen(message)
            running = True  # the ending may lie behind it
        reason = signals.received()
        if reason and not (folder / "stop").is_symlink():
            (folder / "stop").symlink_to(reason)
        if reason and not waits_on_signal:
            return None
    return ending


def launch(
    launcher: list[str], ranks: int, job: Job[Any], state: JobState, control: driver.Control, listen: driver.Listener
) -> driver.Ending:
    """Run the job on so many new ranks. None of them outlives this call."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(signals.deferred())
        try:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mpibvs-")))
            payload, arrays = sharing.detach((job, state, control))
            (folder / "job").write_bytes(pickle.dumps((payload, [array.publish() for array in arrays])))
            fcntl.flock(stack.enter_context(open(folder / "alive", "w")), fcntl.LOCK_EX)
            os.mkfifo(folder / "pipe")
            pipe = stack.enter_context(_open_pipe(folder, os.O_RDONLY))
            log = stack.enter_context(open(folder / "log", "w"))
        except OSError as error:
            raise LaunchFailed(f"the temporary folder: {error.strerror}") from None

        command = [*launcher, "-n", str(ranks), *_rank_program(folder)]
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=_environment(ranks), start_new_session=True
        )
        keeps_stopped_work = control.checkpoint is not None or job.useful_when_stopped
        try:
            ending = _relay(process, folder, pipe, listen, waits_on_signal=keeps_stopped_work)
        finally:
            _end_all(process, folder)

        if ending is not None:
            return ending
        if signals.received() and not keeps_stopped_work:
            return driver.Ending(None, [], stopped=signals.received(), unsaved=None, done=0, seconds=0, ranks=ranks)
        if not (folder / "started").exists():
            raise LaunchFailed(_last_words(folder))
        raise MpibvsError(f"A rank died ({_last_words(folder)}). {_after_a_death(control)}", code=ErrorCode.MACHINE)


def _after_a_death(control: driver.Control) -> str:
    """What to advise once a rank has died."""
    if control.checkpoint is None:
        work = "With --checkpoint FILE, a run that ends early keeps its work."
    elif os.path.exists(control.checkpoint):
        work = "The same command resumes from the checkpoint."
    else:
        work = "No checkpoint was saved yet, so the same command starts again."
    return f"{work} If memory ran out, fewer ranks need less."


def _is_released(path: Path) -> bool:
    """Whether no process holds this file's lock. The system releases a lock when its holder dies."""
    try:
        with open(path) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except FileNotFoundError:
        pass
    return True


def _read_job(folder: Path) -> Any:
    """The job, its state and its control. Its large arrays are mapped from the caller's memory."""
    payload, addresses = pickle.loads((folder / "job").read_bytes())
    arrays = [array for array in map(sharing.NodeArray.attach, addresses) if array is not None]
    if len(arrays) < len(addresses):
        raise MpibvsError("the ranks cannot map this process's memory", code=ErrorCode.MACHINE)
    return sharing.rejoin(payload, arrays)


def work(name: str) -> None:
    """The program of each launched rank."""
    folder = Path(name)
    started = launchers.launch()
    with open(folder / f"rank-{os.getpid()}", "w") as lock, signals.deferred(until_exit=True):
        fcntl.flock(lock, fcntl.LOCK_EX)
        team = team_of(environment.join_world(started) if started else None)
        if team.rank:
            return session.serve(team)

        def interrupted() -> str | None:
            if (folder / "stop").is_symlink():
                return os.readlink(folder / "stop")
            if _is_released(folder / "alive"):
                return "the end of the calling process"
            return None

        def tell(message: Any) -> None:
            with contextlib.suppress(BrokenPipeError):  # the caller was killed
                pipe.send(message)

        with team.all_or_none(), _open_pipe(folder, os.O_WRONLY) as pipe:
            job, state, control = _read_job(folder)
            (folder / "started").touch()
            tell(driver.lead(team, job, state, control, tell, interrupted))
            if _is_released(folder / "alive"):  # the caller was killed, and cannot clear up
                shutil.rmtree(folder, ignore_errors=True)
        session.dismiss(team, None)
