"""Chooses where a job runs: on the ranks given, on ranks started here, or in this process."""

import time
from typing import Any

from mpibvs.engine import Job
from mpibvs.parallel import driver, environment, launchers, shared_memory
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.team import Team

_WORTH_LAUNCHING = 2.0  # seconds of one core; starting ranks takes about one


def _within_shared_memory(ranks: int, listen: driver.Listener) -> int:
    room = shared_memory.free_bytes()
    library = environment.library_name()
    if room is None or library is None:
        return ranks
    fitting = shared_memory.ranks_that_fit(ranks, room, library)
    if fitting < ranks:
        shortage = shared_memory.shortage(ranks, room)
        listen({"note": f"{shortage}, so this runs on {fitting}. {shared_memory.cure(ranks)}."})
    return fitting


def run_job(
    job: Job[Any],
    state: JobState,
    control: driver.Control,
    listen: driver.Listener,
    team: Team | None,
    ranks: int | None,
) -> driver.Ending:
    if team is None:
        if ranks is None:
            left = 1 - state.done / state.total if state.total else 1
            # A process that a launcher started has siblings, which use the other cores.
            cores = 1 if launchers.launch() else environment.allowed_cores()
            ranks = min(cores, job.most_ranks() or cores) if job.rough_seconds() * left > _WORTH_LAUNCHING else 1
        if ranks > 1:
            ranks = _within_shared_memory(ranks, listen)
        if ranks > 1:
            from mpibvs.parallel import local

            if environment.library_name() is None:
                reason = "No MPI library was found (the extra [mpich] installs one)"
            elif (launcher := environment.local_launcher()) is None:
                reason = f"No mpiexec that matches {environment.library_name()} is on the PATH"
            else:
                try:
                    return local.launch(launcher, ranks, job, state, control, listen)
                except local.LaunchFailed as failure:
                    reason = f"{launcher[0]} could not start ranks ({failure})"
            listen({"note": f"{reason}, so this runs in one process."})
        team = Team()
        driver.compile_kernels(job, listen)  # `lead` defers signals, and Ctrl-C must not wait for the compiler
    return driver.lead(team, job, state, control, listen)


def measure_rate(job: Job[Any], seconds: float = 1.5, places: int = 8) -> float:
    """Units a second on this core, from short runs at several places in the job."""
    job.warm_up()
    whole = job.engine()
    whole.add(job.tasks())
    shares = [share for share in [*whole.donate(places - 1), whole.pending()] if share]
    done = spent = 0.0
    for share in shares:
        engine = job.engine()
        engine.add(share)
        # The first slices fill the heaps and tables, which a long run does only once.
        began, running = time.perf_counter(), True
        while running and (engine.done < 1 or time.perf_counter() - began < seconds / len(shares) / 3):
            running = engine.advance()
        skipped, began = (engine.done, time.perf_counter()) if running else (0.0, began)
        while running and time.perf_counter() - began < seconds / len(shares):
            running = engine.advance()
        done, spent = done + engine.done - skipped, spent + time.perf_counter() - began
    return done / spent if spent else 0.0
