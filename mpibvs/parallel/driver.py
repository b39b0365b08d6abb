"""Runs a job on a team of ranks, in rounds. One process is a team of one, and runs the same code.

A job (see `engine.py`) gives a list of tasks, and makes an engine for each rank to work on them. Rank 0 runs `lead`,
which broadcasts the job and deals out its tasks. The other ranks run `follow`. Then each round goes like this:

1. Every rank works, rank 0 too, in slices of a few milliseconds. Between slices the others test a barrier that does not
   block. Rank 0 enters it after `round_seconds`, or sooner if ranks fall idle.
2. Rank 0 gathers a `Status` from each.
3. It scatters `Orders`: the shared pruning threshold, below which no model's score matters; who gives work to whom; and
   whether to save or stop.
4. Work passes directly from busy ranks, the donors, to idle ones, the takers. For a checkpoint and at the end, the
   ranks' outcomes are merged by a reduction.

A stage is all the rounds of one list of tasks. A job may then ask for another, as a sampler does that needs longer
chains. A listener gets events: either `{"note": Note}`, or the numbers of a line of progress.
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
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import checkpoint, signals
from mpibvs.parallel.checkpoint import JobState
from mpibvs.parallel.team import NAP, Team
from mpibvs.storage import remove_leftovers

# Round choices. They decide how soon idle ranks get work, and never the answer.
_SHORTEST_ROUND = 0.01  # seconds, about one slice
_RANKS_FOR_ONE_IDLE = 32  # a round ends early once one rank in so many has run out of work
_BARRIER_NAP = NAP / 20  # seconds. Rank 0 sleeps little in the barrier, since all ranks then wait for its orders

Listener = Callable[[dict[str, Any]], None]


@dataclass(frozen=True)
class Control:
    """How rank 0 runs a job. None of it changes the answer."""

    checkpoint: str | os.PathLike[str] | None = None
    checkpoint_every: float = 60.0  # seconds
    deadline: float = math.inf  # by time.time()


@dataclass(frozen=True)
class Ending:
    """How a job ended, whether finished, stopped or failed."""

    outcome: Any  # the finished work of all ranks
    pending: list[Task]  # the unfinished work
    stopped: str | None  # the signal or limit that cut the job short
    unsaved: str | None  # why the last checkpoint could not be written
    done: float  # units of work, over all attempts
    seconds: float  # of work, over all attempts
    ranks: int
    plan: Tree = field(default_factory=dict)  # that of the last stage
    fault: FailedFit | None = None  # what left the job without an answer


class Status(NamedTuple):
    """What a rank reports at the end of a round."""

    busy: bool  # whether it still has work
    told_idle: bool  # whether it sent rank 0 a notice in this round, which rank 0 must receive
    spare: float  # how much work it could give away
    done: float  # its units of work in this stage
    threshold: float  # its own pruning threshold
    signal: str | None  # one that it has received
    fault: FailedFit | None = None


class Orders(NamedTuple):
    """What a rank is to do before the next round."""

    threshold: float  # the highest pruning threshold of all
    collect: bool  # whether to merge the outcomes
    end: bool
    donor: int | None = None  # the rank that it takes work from
    takers: tuple[int, ...] = ()  # the ranks that it gives work to


def round_seconds(ranks: int) -> float:
    """The length of a round in which all ranks are busy.

    A barrier takes log2(ranks) steps, and each may wait for a slice to end. Longer rounds keep that cost small.
    """
    return max(1.0, math.log2(ranks) / 2)


def pair_up(statuses: list[Status]) -> dict[int, list[int]]:
    """The takers of each donor. Each idle rank in turn goes to the donor from which it would get most.

    A donor splits its spare work evenly between itself and its takers.
    """
    # What one more taker would get. It is negated, since the heap gives its least entry first.
    offers = [(-status.spare / 2, rank) for rank, status in enumerate(statuses) if status.spare > 0]
    if not offers:
        return {}
    heapq.heapify(offers)
    takers: dict[int, list[int]] = {}
    for rank, status in enumerate(statuses):
        if not status.busy:
            _, donor = offers[0]
            takers.setdefault(donor, []).append(rank)
            parts = len(takers[donor]) + 2  # with the donor and the next taker
            heapq.heapreplace(offers, (-statuses[donor].spare / parts, donor))
    return takers


def _with_transfers(orders: Orders, statuses: list[Status]) -> list[Orders]:
    """The orders of each rank: these, and who gives work to whom unless the stage ends."""
    by_rank = [orders] * len(statuses)
    if not orders.end:
        for donor, takers in pair_up(statuses).items():
            by_rank[donor] = by_rank[donor]._replace(takers=tuple(takers))
            for rank in takers:
                by_rank[rank] = by_rank[rank]._replace(donor=donor)
    return by_rank


def _next_length(length: float, longest: float, all_busy: bool) -> float:
    """While ranks wait for work that cannot be shared yet, ask again soon, and then less and less often."""
    if all_busy:
        return longest
    if length < longest:
        return min(longest, 2 * length)
    return _SHORTEST_ROUND


@contextlib.contextmanager
def compiling(kernels: str, listen: Listener) -> Iterator[bool]:
    """Around the first use of a set of kernels. Yields whether they have yet to be compiled."""
    from mpibvs.compiled import cache

    if cache.is_warm(kernels):
        yield False
        return
    text = "Compiling the kernels that this kind of job needs. Later runs load them from the cache."
    listen({"note": Note(NoteCode.COST, text)})
    with cache.compiling(kernels):
        yield True


def compile_kernels(job: Job[Any], listen: Listener) -> None:
    """Put the job's kernels in the cache, unless they are there."""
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
    """Work for one slice, and say whether work is left.

    A fault of the data waits for the end of the round, so that all ranks stop in order.
    """
    try:
        return engine.advance()
    except FailedFit as fault:
        engine.fault = fault
        return False


def _status(engine: Engine[Any], busy: bool, told_idle: bool) -> Status:
    return Status(busy, told_idle, engine.spare(), engine.done, engine.threshold(), signals.received(), engine.fault)


def _follow_orders(team: Team, engine: Engine[Any], orders: Orders) -> None:
    """Take the shared threshold, and give or take work."""
    engine.raise_threshold(orders.threshold)
    if orders.takers:
        for rank, tasks in zip(orders.takers, engine.donate(len(orders.takers)), strict=True):
            team.give(tasks, rank)
    if orders.donor is not None:
        engine.add(team.take(orders.donor))


def _collect(team: Team, engine: Engine[Any]) -> tuple[Any, list[Task]]:
    """The merged outcomes and the unfinished tasks of all ranks. Only rank 0 gets the whole."""

    def merge(left: tuple[Any, list[Task]], right: tuple[Any, list[Task]]) -> tuple[Any, list[Task]]:
        return left[0].merge(right[0]), left[1] + right[1]

    return team.reduce((engine.outcome(), engine.pending()), merge)


def follow(team: Team, job: Job[Any]) -> None:
    """One stage, on every rank but 0."""
    _warm_up(team, job, lambda event: None)
    engine = job.engine()
    engine.add(team.deal([]))
    busy = True
    while True:
        round_is_over = team.open_gate()
        told_idle = False
        while not round_is_over():
            if not busy:
                time.sleep(NAP)
                continue
            busy = _advance(engine)
            if not busy:
                team.tell_idle()
                told_idle = True

        team.gather(_status(engine, busy, told_idle))
        engine.pooled_threshold(team.reduce)
        orders: Orders = team.scatter([])
        _follow_orders(team, engine, orders)
        if orders.donor is not None:
            busy = True
        if orders.collect:
            _collect(team, engine)
        if orders.end:
            return


class _Stage:
    """Rank 0's side of one stage. Its calls to the team must match those of `follow`, one for one."""

    def __init__(self, team: Team, job: Job[Any], state: JobState, control: Control, listen: Listener) -> None:
        self.team = team
        self.job = job
        self.state = state  # as the stage began
        self.control = control
        self.listen = listen

        _warm_up(team, job, listen)
        self.engine = job.engine()
        self.engine.add(state.tasks)
        team.deal([[], *self.engine.donate(team.size - 1)])

        self.began = time.monotonic()
        self.last_saved = self.began
        self.busy = True  # of rank 0 itself
        self.n_busy = team.size

    def _checkpoint_time(self) -> float:
        """When the next checkpoint is due, by time.monotonic()."""
        if self.control.checkpoint is None:
            return math.inf
        return self.last_saved + self.control.checkpoint_every

    def _is_past_deadline(self) -> bool:
        return time.time() > self.control.deadline

    def _work(self, seconds: float) -> int:
        """Work for at least one slice, until the round should end. Returns how many notices came from idle ranks."""
        end = min(time.monotonic() + seconds, self._checkpoint_time())
        enough_idle = min(self.n_busy, max(1, self.team.size // _RANKS_FOR_ONE_IDLE))
        was_busy = self.busy
        notices = 0
        while True:
            if self.busy:
                self.busy = _advance(self.engine)
            else:
                time.sleep(NAP)
            notices += self.team.count_idle()
            newly_idle = notices + 1 if was_busy and not self.busy else notices
            if newly_idle >= enough_idle or time.monotonic() > end or self._is_past_deadline() or signals.received():
                return notices

    def _round(self, seconds: float) -> list[Status]:
        """Work for about so long, and then gather every rank's status."""
        notices = self._work(seconds)
        all_have_come = self.team.open_gate()
        while not all_have_come():
            time.sleep(_BARRIER_NAP)
        statuses = self.team.gather(_status(self.engine, self.busy, told_idle=False))
        # A notice that is still on its way must not count in the next round.
        self.team.count_idle(at_least=sum(status.told_idle for status in statuses) - notices)
        return statuses

    def _report_progress(self, statuses: list[Status]) -> tuple[float, float]:
        """Returns the units done and the seconds spent, with those of earlier stages and attempts."""
        done_here = sum(status.done for status in statuses)
        elapsed = time.monotonic() - self.began
        done = self.state.done + done_here
        progress = {"done": done, "total": self.state.total, "rate": done_here / elapsed, "seconds": elapsed}
        self.listen(progress | {"remark": self.job.remark()})
        return done, self.state.seconds + elapsed

    def _reason_to_stop(self, statuses: list[Status], interrupted: Callable[[], str | None]) -> str | None:
        for status in statuses:
            if status.signal:
                return status.signal
        if reason := interrupted():
            return reason
        return "the time limit" if self._is_past_deadline() else None

    def _give_orders(self, orders: Orders, statuses: list[Status]) -> None:
        by_rank = _with_transfers(orders, statuses)
        _follow_orders(self.team, self.engine, self.team.scatter(by_rank))
        busy = [status.busy or order.donor is not None for status, order in zip(statuses, by_rank, strict=True)]
        self.busy = busy[0]
        self.n_busy = sum(busy)

    def _collect_all(self) -> tuple[Any, list[Task]]:
        """The outcome, with what was finished before this stage, and the unfinished tasks."""
        outcome, pending = _collect(self.team, self.engine)
        if self.state.finished is not None:
            outcome = self.job.outcome_from_tree(self.state.finished).merge(outcome)
        return outcome, pending

    def _save(self, outcome: Any, pending: list[Task], done: float, seconds: float) -> str | None:
        """Write the checkpoint, if the job has one. Returns what went wrong, if anything."""
        if self.control.checkpoint is None:
            return None
        try:
            now = replace(self.state, tasks=pending, finished=outcome.to_tree(), done=done, seconds=seconds)
            checkpoint.save(self.control.checkpoint, now)
        except OSError as error:
            reason = f"Cannot write the checkpoint '{self.control.checkpoint}': {error.strerror or error}."
            self.listen({"note": Note(NoteCode.MACHINE, f"{reason} The previous one, if any, is kept.")})
            return reason
        finally:
            self.last_saved = time.monotonic()
        return None

    def run(self, interrupted: Callable[[], str | None]) -> Ending:
        """Run rounds until no rank has work, or something stops the job."""
        team, state = self.team, self.state
        longest = round_seconds(team.size)
        length = _SHORTEST_ROUND
        while True:
            statuses = self._round(length)
            done, seconds = self._report_progress(statuses)
            stopped = self._reason_to_stop(statuses, interrupted)
            end = stopped is not None or not any(status.busy for status in statuses)
            collect = end or time.monotonic() >= self._checkpoint_time()
            threshold = max(self.engine.pooled_threshold(team.reduce), *(status.threshold for status in statuses))

            faults = [status.fault for status in statuses if status.fault is not None]
            if faults:
                team.scatter([Orders(threshold, collect=False, end=True)] * team.size)
                return Ending(None, state.tasks, None, None, done, seconds, team.size, fault=faults[0])

            self._give_orders(Orders(threshold, collect, end), statuses)
            length = _next_length(length, longest, all_busy=self.n_busy == team.size)
            if collect:
                outcome, pending = self._collect_all()
                unsaved = self._save(outcome, pending, done, seconds)
                if end:
                    return Ending(outcome, pending, stopped, unsaved, done, seconds, team.size, state.plan)


def _copies_note(repeated_bytes: int) -> Note:
    return Note(
        NoteCode.MACHINE,
        "Some ranks cannot map the memory of others on their machine, so they hold their own copies of the rows, which "
        f"take {math.ceil(repeated_bytes / 2**20):,} MB more there. The answer is the same. If the ranks are in "
        "separate containers, give those the host's network, or start all of a machine's ranks in one container.",
    )


def lead(
    team: Team,
    job: Job[Any],
    state: JobState,
    control: Control,
    listen: Listener,
    interrupted: Callable[[], str | None] = lambda: None,
) -> Ending:
    """Rank 0's side of a job, through all its stages. The other ranks are in `session.serve`.

    `interrupted` is asked after each round, and may give a reason to stop.
    """
    if control.checkpoint is not None:
        remove_leftovers(control.checkpoint)
    with team.all_or_none(), signals.deferred():
        while True:
            team.meet()
            team.broadcast(job)
            if team.repeated_bytes:
                listen({"note": _copies_note(team.repeated_bytes)})
            ending = _Stage(team, job, state, control, listen).run(interrupted)
            if ending.pending:
                return ending

            more = job.extend(ending.outcome)
            plan = job.sequel(ending.outcome)
            if more is None and plan is None:
                return replace(ending, stopped=None)  # the work was finished, so a late signal stopped nothing
            if ending.stopped and state.tasks:  # a run that resumes between two stages still makes progress
                return ending

            state = replace(state, done=ending.done, seconds=ending.seconds)
            if more is not None:  # the next stage builds on this one
                outcome, tasks, units = more
                state = replace(state, tasks=tasks, finished=outcome.to_tree(), total=ending.done + units)
            else:  # it starts afresh, under a new plan
                state = replace(state, plan=state.plan | (plan or {}), finished=None)
                job = job.following(state.plan)
                state.tasks = job.tasks()
                total = job.total()
                state.total = None if total is None else ending.done + total
