"""Chooses where a job runs: on the ranks given, on ranks started here, or in this process.

Under a launcher, or with a communicator from the caller, the job has its team of ranks already. Otherwise a job that is
long enough starts a rank for each core of this machine (`local.py`). If that fails, it runs in this process with a
note. For `--dry-run`, this also measures how fast one core works on a job.
"""

import time
from typing import Any

from mpibvs.engine import Job, Task
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import driver, environment, launchers, shared_memory
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.team import Team

_WORTH_LAUNCHING = 2.0  # seconds of one core; starting ranks takes about one
_WARM_UP_PARTS = 3  # before a timed run, the engine warms up for a third as long. A round choice


def _within_shared_memory(ranks: int, listen: driver.Listener) -> int:
    """As many of these ranks as /dev/shm has room for."""
    room = shared_memory.free_bytes()
    library = environment.library_name()
    if room is None or library is None:
        return ranks
    fitting = shared_memory.ranks_that_fit(ranks, room, library)
    if fitting < ranks:
        shortage = shared_memory.shortage(ranks, room)
        text = f"{shortage}, so this runs on {fitting}. {shared_memory.cure(ranks)}."
        listen({"note": Note(NoteCode.MACHINE, text)})
    return fitting


def _ranks_worth_starting(job: Job[Any], state: JobState) -> int:
    fraction_left = 1 - state.done / state.total if state.total else 1
    # A process that a launcher started has siblings, which use the other cores.
    cores = 1 if launchers.launch() else environment.allowed_cores()
    if job.rough_seconds() * fraction_left > _WORTH_LAUNCHING:
        return min(cores, job.most_ranks() or cores)
    return 1


def _run_on_new_ranks(
    job: Job[Any], state: JobState, control: driver.Control, listen: driver.Listener, ranks: int
) -> driver.Ending | None:
    """None, after a note that says why, if the ranks cannot be started."""
    from mpibvs.parallel import local

    launcher = environment.local_launcher()
    if environment.library_name() is None:
        reason = "No MPI library was found (the extra [mpich] installs one)"
    elif launcher is None:
        reason = f"No mpiexec that matches {environment.library_name()} is on the PATH"
    else:
        try:
            return local.launch(launcher, ranks, job, state, control, listen)
        except local.LaunchFailed as failure:
            reason = f"{launcher[0]} could not start ranks ({failure})"
    listen({"note": Note(NoteCode.MACHINE, f"{reason}, so this runs in one process.")})
    return None


def run_job(
    job: Job[Any],
    state: JobState,
    control: driver.Control,
    listen: driver.Listener,
    team: Team | None,
    ranks: int | None,
) -> driver.Ending:
    """Run the job on the team, if there is one. Otherwise start so many ranks, or with None as many as pay."""
    if team is not None:
        return driver.lead(team, job, state, control, listen)
    if ranks is None:
        ranks = _ranks_worth_starting(job, state)
    if ranks > 1:
        ranks = _within_shared_memory(ranks, listen)
    if ranks > 1:
        ending = _run_on_new_ranks(job, state, control, listen, ranks)
        if ending is not None:
            return ending
    driver.compile_kernels(job, listen)  # `lead` defers signals, and Ctrl-C must not wait for the compiler
    return driver.lead(Team(), job, state, control, listen)


def _timed_run(job: Job[Any], tasks: list[Task], seconds: float) -> tuple[float, float]:
    """Work on the tasks for about so long. Returns the units done and the seconds that they took."""
    engine = job.engine()
    engine.add(tasks)
    began = time.perf_counter()
    running = True
    # The first slices fill the heaps and tables, which a long run does only once.
    while running and (engine.done < 1 or time.perf_counter() - began < seconds / _WARM_UP_PARTS):
        running = engine.advance()
    if not running:  # those slices were all of the work, so they must count
        return engine.done, time.perf_counter() - began

    skipped = engine.done
    began = time.perf_counter()
    while running and time.perf_counter() - began < seconds:
        running = engine.advance()
    return engine.done - skipped, time.perf_counter() - began


def measure_rate(job: Job[Any], seconds: float = 1.5, places: int = 8) -> float:
    """Units a second on this core, from short runs at several places in the job."""
    job.warm_up()
    whole = job.engine()
    whole.add(job.tasks())
    parts = [tasks for tasks in [*whole.donate(places - 1), whole.pending()] if tasks]
    runs = [_timed_run(job, tasks, seconds / len(parts)) for tasks in parts]
    done = sum(units for units, _ in runs)
    spent = sum(elapsed for _, elapsed in runs)
    return done / spent if spent else 0.0
