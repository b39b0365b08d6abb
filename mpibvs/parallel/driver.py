"""Runs a job on a team, in rounds.

Rank 0 broadcasts the job and scatters its tasks. In a round every rank works, rank 0 too, and between slices of a
few milliseconds tests a non-blocking barrier that rank 0 enters after `round_seconds`, or sooner if ranks fall idle.
Rank 0 then gathers a few numbers from each and scatters orders: a shared bar, who gives work to whom, and whether to
save or stop. Work passes directly between ranks, and outcomes are merged by a reduction.
"""

import contextlib
import heapq
import math
import os
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from mpibvs.engine import Engine, Job, Task, Tree
from mpibvs.errors import FailedFit
from mpibvs.parallel import checkpoint, signals
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.team import NAP, Team
from mpibvs.storage import remove_leftovers

_SHORTEST_ROUND = 0.01  # seconds
_IDLE_SHARE = 32  # a round ends early once one rank in so many has run out of work
Listener = Callable[[dict[str, Any]], None]


@dataclass(frozen=True)
class Control:
    """How rank 0 runs a job. None of it changes the answer."""

    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0
    deadline: float = math.inf  # by time.time()


@dataclass(frozen=True)
class Ending:
    outcome: Any
    pending: list[Task]
    stopped: str | None  # the signal or limit that cut the job short
    unsaved: str | None  # why the last checkpoint could not be written
    done: float
    seconds: float  # of work, over all attempts
    ranks: int
    plan: Tree = field(default_factory=dict)
    fault: FailedFit | None = None  # what left the job without an answer


class Status(NamedTuple):
    busy: bool
    told_idle: bool
    spare: float
    done: float
    threshold: float
    signal: str | None
    fault: FailedFit | None = None


class Orders(NamedTuple):
    threshold: float
    collect: bool
    end: bool
    donor: int | None = None
    takers: tuple[int, ...] = ()


def round_seconds(ranks: int) -> float:
    """A barrier takes log2(ranks) steps, and each may wait for a slice to end. Longer rounds keep that share small."""
    return max(1.0, math.log2(ranks) / 2)


def pair_up(statuses: list[Status]) -> dict[int, list[int]]:
    """Each idle rank goes to the donor whose shares would then be largest."""
    donors = [(-status.spare / 2, rank) for rank, status in enumerate(statuses) if status.spare > 0]
    heapq.heapify(donors)
    takers: dict[int, list[int]] = {}
    for rank in (rank for rank, status in enumerate(statuses) if not status.busy and donors):
        donor = donors[0][1]
        takers.setdefault(donor, []).append(rank)
        heapq.heapreplace(donors, (-statuses[donor].spare / (len(takers[donor]) + 2), donor))
    return takers


@contextlib.contextmanager
def compiling(kernels: str, listen: Listener) -> Iterator[bool]:
    """Around the first use of a set of kernels. Yields whether they have yet to be compiled."""
    from mpibvs.compiled import cache

    if cold := not cache.is_warm(kernels):
        listen({"note": "Compiling the kernels that this kind of job needs. Later runs load them from the cache."})
    with cache.compiling(kernels) if cold else contextlib.nullcontext():
        yield cold


def compile_kernels(job: Job[Any], listen: Listener) -> None:
    with compiling(job.kernels, listen) as cold:
        if cold:
            job.warm_up()


def _warm_up(team: Team, job: Job[Any], listen: Listener) -> None:
    """One rank a node compiles, and all load its files before the clock starts, or the first rate would be far off."""
    if team.leads_node():
        compile_kernels(job, listen)
    team.meet()
    job.warm_up()
    team.meet()


def _advance(engine: Engine[Any]) -> bool:
    """A fault of the data waits for the end of the round, so that all ranks stop in order."""
    try:
        return engine.advance()
    except FailedFit as fault:
        engine.fault = fault
        return False


def _status(engine: Engine[Any], busy: bool, told_idle: bool) -> Status:
    return Status(busy, told_idle, engine.spare(), engine.done, engine.threshold(), signals.received(), engine.fault)


def _follow_orders(team: Team, engine: Engine[Any], orders: Orders) -> None:
    engine.raise_threshold(orders.threshold)
    if orders.takers:
        for rank, tasks in zip(orders.takers, engine.donate(len(orders.takers)), strict=True):
            team.give(tasks, rank)
    if orders.donor is not None:
        engine.add(team.take(orders.donor))


def _collect(team: Team, engine: Engine[Any]) -> tuple[Any, list[Task]]:
    def merge(left: tuple[Any, list[Task]], right: tuple[Any, list[Task]]) -> tuple[Any, list[Task]]:
        return left[0].merge(right[0]), left[1] + right[1]

    return team.reduce((engine.outcome(), engine.pending()), merge)


def follow(team: Team, job: Job[Any]) -> None:
    """What every rank but 0 does."""
    _warm_up(team, job, lambda event: None)
    engine = job.engine()
    engine.add(team.deal([]))
    busy = True
    while True:
        ended, told = team.open_gate(), False
        while not ended():
            if not busy:
                time.sleep(NAP)
            elif not (busy := _advance(engine)):
                team.tell_idle()
                told = True
        team.gather(_status(engine, busy, told))
        engine.pooled_threshold(team.reduce)
        orders: Orders = team.scatter([])
        _follow_orders(team, engine, orders)
        busy |= orders.donor is not None
        if orders.collect:
            _collect(team, engine)
        if orders.end:
            return


class _Stage:
    """Rank 0's side of one pass over a list of tasks."""

    def __init__(self, team: Team, job: Job[Any], state: JobState, control: Control, listen: Listener) -> None:
        self.team, self.job, self.state, self.control, self.listen = team, job, state, control, listen
        _warm_up(team, job, listen)
        self.engine = job.engine()
        self.engine.add(state.tasks)
        team.deal([[], *self.engine.donate(team.size - 1)])
        self.began = self.saved = time.monotonic()
        self.busy, self.working = True, team.size

    def _round(self, seconds: float) -> list[Status]:
        team, engine, notices, idle = self.team, self.engine, 0, 0
        end = min(
            time.monotonic() + seconds,
            self.saved + self.control.checkpoint_every if self.control.checkpoint else math.inf,
        )
        enough = min(self.working, max(1, team.size // _IDLE_SHARE))
        while True:
            if not self.busy:
                time.sleep(NAP)
            elif not _advance(engine):
                self.busy, idle = False, 1
            notices += team.count_idle()
            if (
                idle + notices >= enough
                or time.monotonic() > end
                or time.time() > self.control.deadline
                or signals.received()
            ):
                break
        ended = team.open_gate()
        while not ended():
            time.sleep(NAP / 20)
        statuses = team.gather(_status(engine, self.busy, False))
        team.count_idle(sum(status.told_idle for status in statuses) - notices)
        return statuses

    def _save(self, outcome: Any, pending: list[Task], done: float, seconds: float) -> str | None:
        """Returns what went wrong, if anything."""
        if self.control.checkpoint is None:
            return None
        try:
            now = replace(self.state, tasks=pending, finished=outcome.to_tree(), done=done, seconds=seconds)
            checkpoint.save(self.control.checkpoint, now)
        except OSError as error:
            reason = f"Cannot write the checkpoint '{self.control.checkpoint}': {error.strerror or error}."
            self.listen({"note": f"{reason} The previous one, if any, is kept."})
            return reason
        finally:
            self.saved = time.monotonic()
        return None

    def run(self, interrupted: Callable[[], str | None]) -> Ending:
        team, state, length, longest = self.team, self.state, _SHORTEST_ROUND, round_seconds(self.team.size)
        while True:
            statuses = self._round(length)
            fresh, elapsed = sum(status.done for status in statuses), time.monotonic() - self.began
            done, seconds = state.done + fresh, state.seconds + elapsed
            progress = {"done": done, "total": state.total, "rate": fresh / elapsed, "seconds": elapsed}
            self.listen(progress | {"remark": self.job.remark()})
            reasons = [status.signal for status in statuses] + [interrupted()]
            reasons.append("the time limit" if time.time() > self.control.deadline else None)
            stopped = next(filter(None, reasons), None)
            end = stopped is not None or not any(status.busy for status in statuses)
            due = self.control.checkpoint is not None and time.monotonic() >= self.saved + self.control.checkpoint_every
            threshold = max(self.engine.pooled_threshold(team.reduce), *(status.threshold for status in statuses))
            if fault := next((status.fault for status in statuses if status.fault), None):
                team.scatter([Orders(threshold, False, True)] * team.size)
                return Ending(None, state.tasks, None, None, done, seconds, team.size, fault=fault)
            orders = [Orders(threshold, end or due, end)] * team.size
            for donor, takers in ({} if end else pair_up(statuses)).items():
                orders[donor] = orders[donor]._replace(takers=tuple(takers))
                for rank in takers:
                    orders[rank] = orders[rank]._replace(donor=donor)
            _follow_orders(team, self.engine, team.scatter(orders))
            busy = [status.busy or order.donor is not None for status, order in zip(statuses, orders, strict=True)]
            self.busy, self.working = busy[0], sum(busy)
            # While ranks wait for work that cannot be shared yet, ask again soon, and then less and less often.
            length = longest if all(busy) else min(longest, 2 * length if length < longest else _SHORTEST_ROUND)
            if end or due:
                outcome, pending = _collect(team, self.engine)
                if state.finished is not None:
                    outcome = self.job.outcome_from_tree(state.finished).merge(outcome)
                unsaved = self._save(outcome, pending, done, seconds)
                if end:
                    return Ending(outcome, pending, stopped, unsaved, done, seconds, team.size, state.plan)


def _copies_note(repeated_bytes: int) -> str:
    return (
        "Some ranks cannot map the memory of others on their machine, so they hold their own copies of the rows, which "
        f"take {math.ceil(repeated_bytes / 2**20):,} MB more there. The answer is the same. If the ranks are in "
        "separate containers, give those the host's network, or start all of a machine's ranks in one container."
    )


def lead(
    team: Team,
    job: Job[Any],
    state: JobState,
    control: Control,
    listen: Listener,
    interrupted: Callable[[], str | None] = lambda: None,
) -> Ending:
    """Rank 0's side of a job. The other ranks are in `session.serve`."""
    if control.checkpoint is not None:
        remove_leftovers(control.checkpoint)
    with team.all_or_none(), signals.deferred():
        while True:
            team.meet()
            team.broadcast(job)
            if team.repeated_bytes:
                listen({"note": _copies_note(team.repeated_bytes)})
            ending = _Stage(team, job, state, control, listen).run(interrupted)
            more = None if ending.pending else job.extend(ending.outcome)
            plan = None if ending.pending else job.sequel(ending.outcome)
            if more is None and plan is None:
                return ending if ending.pending else replace(ending, stopped=None)
            if ending.stopped and state.tasks:  # a run that resumes between two stages still makes progress
                return ending
            state = replace(state, done=ending.done, seconds=ending.seconds)
            if more is not None:
                outcome, state.tasks, units = more
                state.finished, state.total = outcome.to_tree(), ending.done + units
            else:
                state.plan = state.plan | (plan or {})
                job = job.following(state.plan)
                state.tasks, state.finished, total = job.tasks(), None, job.total()
                state.total = None if total is None else ending.done + total
