"""Single-node mode: the calling process starts ranks through the local launcher, and sleeps while they work.

A private temporary folder holds the job, the request to stop, and a lock that tells rank 0 whether the caller is still
alive: launchers differ in what they do with signals and output. Progress and the ending come back through a named
pipe, so that a disk that fills in the meantime cannot lose them.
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
from mpibvs.errors import MpibvsError
from mpibvs.parallel import driver, environment, launchers, session, shared_memory, signals
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.team import team_of

_FOREIGN = ("SLURM_", "SLURMD_", "PMI_", "PMIX_", "PBS_", "LSB_", "OMPI_COMM_", "PALS_")  # these would widen the launch
_GLANCE = 0.02  # seconds


class LaunchFailed(Exception):
    """The ranks never started, so the job can still run in this process."""


def _environment(ranks: int) -> dict[str, str]:
    kept = {name: value for name, value in os.environ.items() if not name.startswith(_FOREIGN)}
    one_thread = dict.fromkeys(environment.THREAD_VARIABLES, "1")
    return kept | one_thread | shared_memory.variables(ranks, shared_memory.free_bytes())


def _last_words(folder: Path) -> str:
    lines = [line.strip("=- \t") for line in (folder / "log").read_text(errors="replace").splitlines()]
    ours = [line.removeprefix("Error: ") for line in lines if line.startswith("Error: ")]
    return ours[0] if ours else " ".join(filter(None, lines))[:300] or "no message"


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
    """It does not wait for the other end, which may never come."""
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


def launch(
    launcher: list[str], ranks: int, job: Job[Any], state: JobState, control: driver.Control, listen: driver.Listener
) -> driver.Ending:
    with contextlib.ExitStack() as stack:
        stack.enter_context(signals.deferred())
        try:
            folder = Path(name := stack.enter_context(tempfile.TemporaryDirectory(prefix="mpibvs-")))
            payload, arrays = sharing.detach((job, state, control))
            (folder / "job").write_bytes(pickle.dumps((payload, [array.publish() for array in arrays])))
            fcntl.flock(stack.enter_context(open(folder / "alive", "w")), fcntl.LOCK_EX)
            os.mkfifo(folder / "pipe")
            pipe = stack.enter_context(_open_pipe(folder, os.O_RDONLY))
            log = stack.enter_context(open(folder / "log", "w"))
        except OSError as error:
            raise LaunchFailed(f"the temporary folder: {error.strerror}") from None
        # Workers must import this very package, wherever the caller found it.
        start = (
            f"import sys; sys.path.insert(0, {str(Path(__file__).parents[2])!r}); import mpibvs; del sys.path[0]; "
            f"import {__name__} as local; local.work({name!r})"
        )
        command = [*launcher, "-n", str(ranks), sys.executable, "-P", "-c", start]
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=log, stderr=log, env=_environment(ranks), start_new_session=True
        )
        try:
            ending, running = None, True
            while running:
                running = process.poll() is None
                message = _receive(pipe)
                if isinstance(message, driver.Ending):
                    ending = message
                elif message is not None:
                    listen(message)
                    running = True  # the ending may lie behind it
                if (reason := signals.received()) and not (folder / "stop").is_symlink():
                    (folder / "stop").symlink_to(reason)
                if reason and control.checkpoint is None and not job.useful_when_stopped:
                    return driver.Ending(None, [], reason, None, 0, 0, ranks)
        finally:
            _end_all(process, folder)
        if ending is not None:
            return ending
        if not (folder / "started").exists():
            raise LaunchFailed(_last_words(folder))
        raise MpibvsError(f"A rank died ({_last_words(folder)}). {_after_a_death(control)}")


def _after_a_death(control: driver.Control) -> str:
    if control.checkpoint is None:
        work = "With --checkpoint FILE, a run that ends early keeps its work."
    elif os.path.exists(control.checkpoint):
        work = "The same command resumes from the checkpoint."
    else:
        work = "No checkpoint was saved yet, so the same command starts again."
    return f"{work} If memory ran out, fewer ranks need less."


def _is_released(path: Path) -> bool:
    try:
        with open(path) as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except FileNotFoundError:
        pass
    return True


def _read_job(folder: Path) -> Any:
    payload, addresses = pickle.loads((folder / "job").read_bytes())
    arrays = [array for array in map(sharing.NodeArray.attach, addresses) if array is not None]
    if len(arrays) < len(addresses):
        raise MpibvsError("the ranks cannot map this process's memory")
    return sharing.rejoin(payload, arrays)


def work(name: str) -> None:
    """The program of each launched rank."""
    folder, started = Path(name), launchers.launch()
    with open(folder / f"rank-{os.getpid()}", "w") as lock, signals.deferred(until_exit=True):
        fcntl.flock(lock, fcntl.LOCK_EX)
        team = team_of(environment.join_world(started) if started else None)
        if team.rank:
            return session.serve(team)

        def interrupted() -> str | None:
            if (folder / "stop").is_symlink():
                return os.readlink(folder / "stop")
            return "the end of the calling process" if _is_released(folder / "alive") else None

        def tell(message: Any) -> None:
            with contextlib.suppress(BrokenPipeError):  # the caller was killed
                pipe.send(message)

        with team.all_or_none(), _open_pipe(folder, os.O_WRONLY) as pipe:
            job, state, control = _read_job(folder)
            (folder / "started").touch()
            tell(driver.lead(team, job, state, control, tell, interrupted))
            if _is_released(folder / "alive"):
                shutil.rmtree(folder, ignore_errors=True)
        session.dismiss(team, None)
