"""The steps that all four analyses share on rank 0: read the data, check them, run with checkpoints, and wrap up.

A command gets a `Plan`, which is its checked settings, and makes an `Analysis` of it. That reads the table into a
*study*: the design, the likelihood and the priors. The study's *problem* is the plain numbers that an engine needs. The
command builds a `Job` on the problem, and `parallel/` runs it on the ranks. The outcome becomes `Estimates`, and
`finish` makes those into the result, with the notes that were told on the way.

A checkpoint stores an *identity*: the data, priors and settings that a run must share with it in order to resume.
"""

import math
import os
import time
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, TypeVar

from mpibvs import limits
from mpibvs.checks.model_prior import noise_from_prior
from mpibvs.commands.assumptions import as_cautions, check_result
from mpibvs.commands.plan import Plan
from mpibvs.data.design.build import open_design
from mpibvs.engine import Job
from mpibvs.errors import ErrorCode, FailedFit, InputError, Interrupted, MpibvsError, Stopped
from mpibvs.likelihoods.study import require_same
from mpibvs.model.problem import Problem
from mpibvs.notes import Note, NoteCode, as_facts
from mpibvs.parallel import checkpoint, driver, environment
from mpibvs.parallel.placement import measure_rate, run_job
from mpibvs.parallel.team import Team
from mpibvs.report.progress import LONG, Voice
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.record import Absent, Record
from mpibvs.results.stored.files import load
from mpibvs.sources.interface import DataSource, Opening

SomeJob = TypeVar("SomeJob", bound=Job[Any])
_MOST_CELLS = 2 * 10**9  # of a table of models by terms: 2 GB of booleans, a round limit


def is_small_enough_to_search(problem: Problem) -> bool:
    """Whether branch and bound has room for its matrices, which it keeps for each size of model."""
    return problem.n_columns**2 * problem.max_size <= limits.MAX_SEARCH_CELLS


def _speed_up(ranks: int, n_pieces: int | None) -> float:
    """Over one rank. Work that comes in whole pieces, such as chains, takes as long as the rank with the most."""
    if n_pieces is None:
        return ranks
    return n_pieces / math.ceil(n_pieces / ranks)


@dataclass
class Place:
    """Where a command runs, and who listens."""

    voice: Voice
    opened: ExitStack  # the table stays open, for the residuals
    team: Team | None = None  # the ranks given; without them the command may start its own
    began: float = field(default_factory=time.time)  # --time-limit counts from here


class Analysis:
    """One command on one table. Making it reads the data and makes every check that comes before the work.

    The command then builds its job from `problem`, and calls `resume`, `execute` and `finish` in turn.
    """

    def __init__(self, plan: Plan[Any], place: Place) -> None:
        self.command = plan.command
        self.settings = plan.settings
        self.place = place
        self.notes: list[Note] = []
        self.run: dict[str, Any] = {}  # the ranks, seconds and work of the job
        self.stopped = False

        self.reading = place.opened.enter_context(open_design(plan.settings.data, plan.request))
        self.source = self._open_source(plan)
        self.study = self.source.study
        self.check_table("top", min(self.settings.top, limits.count_of_subsets(len(self.study.design.terms))))
        place.opened.push(self._explain_failed_fit)
        self.problem = self._check_study()  # as the engines get it
        self._check_model_prior()

    def _open_source(self, plan: Plan[Any]) -> DataSource:
        """The first of the plan's sources that takes these data."""
        likelihood = plan.likelihood.observe(self.reading, plan.response_options)
        resumed = None if self.saved is None else self.saved.plan
        opening = Opening(self.reading, likelihood, plan.settings, resumed, self.tell, self.compiling)
        attempts = (kind.open(opening) for kind in plan.sources)
        return next(source for source in attempts if source is not None)

    def _check_study(self) -> Problem:
        """Let the likelihood finish the study, check its columns and models, and tell what was found."""
        likelihood = self.study.likelihood
        with self.compiling(likelihood.kernels):
            self.study, cautions, later_notes = likelihood.settle(self.study)
        study = self.study
        # A misspelt term in --model is refused now. The highest and median probability models are absent as yet.
        with suppress(Absent):
            Record(study, {}, {"settings": {}}).showing(model=self.settings.model)
        of_columns = self.source.check_columns(study)
        self.tell([*study.design.cautions.values(), *cautions, *study.design.notes, *of_columns])

        problem, of_models = study.likelihood.check_models(study, visits_all=self.command != "sample")
        self.tell(later_notes + of_models)
        return problem

    def _check_model_prior(self) -> None:
        if self.settings.heredity and not any(self.study.models.parents):
            text = "--heredity changes nothing here: no candidate is a product or square of other candidates."
            self.tell([Note(NoteCode.SETTING, text)])
        noise = noise_from_prior(self.study)
        self.tell(as_cautions({"model_prior": noise.caution}))
        if noise.is_slow:  # the user should not wait hours for the summary to learn why
            self.place.voice.release_notes()

    @cached_property
    def saved(self) -> checkpoint.JobState | None:
        """What the checkpoint holds, if there is one."""
        return None if self.settings.checkpoint is None else checkpoint.load(self.settings.checkpoint)

    def say(self, event: dict[str, Any]) -> None:
        """A listener for the driver's events while no job runs."""
        self.place.voice.say(event["note"])

    def compiling(self, kernels: str) -> AbstractContextManager[Any]:
        """Goes around the first use of a set of kernels, if one is named."""
        return driver.compiling(kernels, self.say) if kernels else nullcontext()

    def _explain_failed_fit(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        """Called as the command ends. An engine knows a failed model only by number, and the likelihood names it."""
        if isinstance(error, FailedFit):
            raise self.study.likelihood.explain(error, self.study) from None

    def check_table(self, flag: str, rows: int) -> None:
        """Refuse a flag that asks to store too many models, each of which is a row with a cell for every term."""
        n_terms = len(self.study.design.terms)
        if rows * n_terms > _MOST_CELLS:
            raise InputError(
                f"--{flag} {rows:,} is too many for {n_terms:,} terms. Give at most {_MOST_CELLS // n_terms:,}.",
                code=ErrorCode.TOO_LARGE,
            )

    def check_search(self, otherwise: str) -> None:
        """Refuse a problem that is too large for branch and bound. `otherwise` is the last cure in the message."""
        problem = self.study.problem
        if not is_small_enough_to_search(problem):
            most = limits.MAX_SEARCH_CELLS // problem.n_columns**2
            raise InputError(
                f"Models of up to {problem.max_size} of {problem.n_columns} columns are beyond a proof. Set --max-size "
                f"to {max(most, 1)} or less, name fewer --columns, or {otherwise}.",
                code=ErrorCode.TOO_LARGE,
            )

    def tell(self, notes: list[Note]) -> None:
        """Give the user each note once, and keep it for the result."""
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                self.place.voice.note(note)

    def companion(self, flag: str, given: Any) -> Record:
        """Another result, or its file, which must be about the same data and priors."""
        if not isinstance(given, Record | str | os.PathLike):
            raise InputError(
                f"{flag} needs a result or the name of its file, and got a {type(given).__name__}.",
                code=ErrorCode.SETTING,
            )
        other = given if isinstance(given, Record) else load(given)
        what = f"The result given to {flag}"
        if not isinstance(given, Record):
            what += f", '{given}',"
        require_same(self.study.identity(), other.study.identity(), what, "Run both with the same data and priors.")
        return other

    @property
    def deadline(self) -> float:
        """When --time-limit ends the run, on the scale of `time.time`."""
        return math.inf if self.settings.time_limit is None else self.place.began + self.settings.time_limit

    def saturated_models(self) -> dict[str, str]:
        """An entry of the identity, if some models have as many columns as there are rows.

        Stored work without this entry left those models out, so it must not be joined to work that counts them.
        """
        problem = self.problem
        if problem.n_fixed + problem.max_columns == problem.n_obs:
            return {"saturated models": "counted"}
        return {}

    def resume(self, job: SomeJob, identity: dict[str, Any]) -> tuple[SomeJob, checkpoint.JobState]:
        """Where to start: at the beginning, or where a checkpoint of this very job left off."""
        path = self.settings.checkpoint
        identity = {"command": self.command, **self.study.identity(), **self.settings.identity(), **identity}
        state = self.saved
        if state is None:
            return job, checkpoint.JobState(job.tasks(), job.plan(), job.total(), identity=identity)
        cure = "It was left as it is. Repeat the command that made it, or give another --checkpoint."
        require_same(identity, state.identity, f"The checkpoint '{path}'", cure)
        progress = f", {min(state.done / state.total, 1):.1%} done" if state.total else ""
        self.place.voice.say(f"Resuming from '{path}'{progress}.")
        return job.following(state.plan), state

    def execute(self, job: Job[Any], state: checkpoint.JobState, cure: str = "") -> driver.Ending:
        """Run the job on the ranks until it ends or is stopped. `cure` is advice if it turns out to be long."""
        settings = self.settings
        control = driver.Control(settings.checkpoint, settings.checkpoint_every, self.deadline)
        with self.place.voice.following(job.unit, settings.checkpoint is not None, cure) as listen:
            ending = run_job(job, state, control, listen, self.place.team, settings.ranks)
        if ending.fault is not None:
            raise ending.fault
        self.run = {"ranks": ending.ranks, "seconds": ending.seconds, "work": ending.done, "unit": job.unit}
        self.stopped = bool(ending.stopped)
        if ending.stopped and not job.useful_when_stopped:
            raise self.stop_error(ending, state.total)
        return ending

    def stop_error(self, ending: driver.Ending, total: float | None) -> MpibvsError:
        """What to raise for a run that was stopped. It says whether the work is saved."""
        how = f"Stopped by {ending.stopped}"
        if total and ending.done:
            how += f" at {min(ending.done / total, 1):.1%}"
        if self.settings.checkpoint is None:
            return Interrupted(f"{how}. Nothing was saved; with --checkpoint PATH a run can resume.")
        if ending.unsaved:
            return MpibvsError(
                f"{how}. {ending.unsaved} Make room, and the same command resumes from the previous one.",
                code=ErrorCode.FILE,
            )
        return Stopped(f"{how}. Progress is saved in '{self.settings.checkpoint}'; the same command resumes.")

    def finish(self, kind: str, found: Estimates, **settled: Any) -> Record:
        """Check the assumptions and make the result. `settled` are settings that the run chose for itself."""
        found.add_unbounded()
        found.add_loci(self.reading.table)
        self.tell(found.notes)
        self.tell(check_result(found, self.reading, self.source.rows(found.study), self.settings, self.stopped))

        settings = self.settings.record() | settled
        has_mpm = (found.facts.get("mpm") or {}).get("log10_bf") is not None
        wants_mpm = str(settings.get("model")).lower() == "mpm"
        if wants_mpm and not has_mpm:
            text = f"This run of `{kind}` gives no median probability model that can be fitted, so none is shown."
            self.tell([Note(NoteCode.UNAVAILABLE, text)])
            del settings["model"]
        return found.record(kind, {"settings": settings, **as_facts(self.notes), "run": self.run})

    def finish_early(self, kind: str, found: Estimates, ending: driver.Ending) -> Record:
        """For a job that is useful when stopped. With a checkpoint the stop is still raised, and has the result."""
        result = self.finish(kind, found)
        if ending.stopped and self.settings.checkpoint is not None:
            error = self.stop_error(ending, None)
            if isinstance(error, Stopped):
                error.result = result
            raise error
        return result

    def dry_run(self, job: Job[Any], state: checkpoint.JobState, cure: str = "") -> Record:
        """Measure the job's rate on one rank, and forecast its time. `cure` is advice if that is long."""
        rate = measure_rate(job)
        team = self.place.team
        available = environment.allowed_cores() if team is None else team.size
        ranks = self.settings.ranks or available
        facts = {
            "command": self.command,
            "n_models": self.study.n_models,
            "unit": job.unit,
            "rate": rate,
            "ranks": ranks,
        }
        if state.total is not None and rate:
            left = max(state.total - state.done, 0)
            seconds = left / rate / _speed_up(ranks, job.most_ranks())
            facts |= {"work": left, "expected_seconds": seconds}
            if seconds > LONG and cure:
                self.tell([Note(NoteCode.COST, cure)])
        return self.finish("dry-run", Estimates(self.study, facts=facts))
