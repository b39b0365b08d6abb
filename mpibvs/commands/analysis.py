"""The steps that all commands share on rank 0: read, check, run with checkpoints, and wrap up."""

import math
import os
import time
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np

from mpibvs import limits
from mpibvs.checks.intercepts import intercepts_caution
from mpibvs.checks.model_prior import noise_from_prior
from mpibvs.commands.assumptions import check_result, with_cautions
from mpibvs.commands.families import explain, finish_fits
from mpibvs.commands.reading import open_reading
from mpibvs.data.design.copies import copies_note
from mpibvs.data.design.design import Design
from mpibvs.data.formulas.term_lists import split_terms
from mpibvs.engine import Job
from mpibvs.errors import FailedFit, InputError, Interrupted, MpibvsError, Stopped
from mpibvs.likelihoods.counts.dispersion import with_dispersion
from mpibvs.likelihoods.glm.separation import check_separation, unbounded_note
from mpibvs.likelihoods.study import Study, require_same
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import examine, listed
from mpibvs.parallel import checkpoint, driver, environment
from mpibvs.parallel.placement import measure_rate, run_job
from mpibvs.parallel.team import Team
from mpibvs.priors.coefficients import coefficient_prior
from mpibvs.priors.models import ModelPrior, model_prior, term_probabilities
from mpibvs.report import output
from mpibvs.report.progress import LONG, Voice
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.held import over_all
from mpibvs.results.record import Absent, Record
from mpibvs.results.stored.files import load
from mpibvs.settings import Common
from mpibvs.sources.wide.source import Wide, wide_form, wide_refusal
from mpibvs.storage import check_output

SomeJob = TypeVar("SomeJob", bound=Job[Any])
_MOST_CELLS = 2 * 10**9  # of a table of models by terms


def is_small_enough_to_search(problem: Problem) -> bool:
    return problem.n_columns**2 * problem.max_size <= limits.MAX_SEARCH_CELLS


@dataclass
class Place:
    """Where a command runs, and who listens."""

    voice: Voice
    opened: ExitStack  # the table stays open, for the residuals
    team: Team | None = None  # the ranks given; without them the command may start its own
    began: float = field(default_factory=time.time)


class Analysis:
    def __init__(self, command: str, settings: Common, place: Place) -> None:
        self.command, self.settings, self.place = command, settings, place
        self._check_usage()
        refusal = wide_refusal(command, settings)
        self.reading = place.opened.enter_context(open_reading(command, settings, refusal))
        design = self.reading.design
        n_obs = design.observed.n_trials if design.observed else design.n_obs
        n_columns = len(self.reading.wide.names if self.reading.wide else design.columns)
        prior = coefficient_prior(settings.prior, settings.g, n_obs, n_columns)
        self.notes: list[str] = []
        self.wide = wide_form(self.reading, settings, prior, not refusal and self._began_wide())
        self.study = self._core(self.wide) if self.wide else Study(design, prior, self._model_prior(design))
        design = self.study.design
        self.run: dict[str, Any] = {}
        self.check_table("top", min(settings.top, 2 ** min(len(design.terms), 62)))
        self.cautions, self.stopped = dict(design.cautions), False
        place.opened.push(self._explain)
        notes = self._check_fits() if design.observed else []
        self.problem = problem = self.study.problem  # as the engines get it
        with suppress(Absent):  # the HPM and the MPM come later
            Record(self.study, {}, {"settings": {}}).showing(model=settings.model)
        found = examine(design, problem, self.study.units)
        self.tell([*self.cautions.values(), *design.notes, *([] if self.wide else found)])
        if design.observed:
            self.problem, separation = check_separation(problem, design, visits_all=command != "sample")
            self.tell(notes + separation)
        if settings.heredity and not any(problem.models.parents):
            self.tell(["--heredity changes nothing here: no candidate is a product or square of other candidates."])
        noise = noise_from_prior(self.study)
        self.caution({"dependence": intercepts_caution(design), "model_prior": noise.caution})
        if noise.is_slow:
            place.voice.release_notes()

    def _model_prior(self, design: Design) -> ModelPrior:
        settings = self.settings
        if settings.heredity and (term := next((term for term in design.always if term.parents), None)):
            needed = listed(design.terms[parent].name for parent in term.parents)
            raise InputError(f"Under --heredity the --always term '{term.name}' needs {needed}. Add them to --always.")
        circle = [term.name for place, term in enumerate(design.terms) if place in term.parents]
        if settings.heredity and circle:
            raise InputError(f"Under --heredity the terms {listed(circle)} need each other. Make them one --group.")
        parents = [term.parents for term in design.terms] if settings.heredity else None
        spec, by_term = (
            "uniform" if settings.model_prior is None else settings.model_prior,
            term_probabilities(settings.term_prior),
        )
        return model_prior(spec, design.term_names, parents, settings.max_size, by_term)

    @cached_property
    def saved(self) -> checkpoint.JobState | None:
        return None if self.settings.checkpoint is None else checkpoint.load(self.settings.checkpoint)

    def _began_wide(self) -> bool:
        """Chains in a checkpoint go on in the form that they began in."""
        return self.saved is None or "core" in self.saved.plan

    def _core(self, wide: Wide) -> Study:
        names, copies, model = wide.table.names, wide.table.copies, self.settings.model or ()
        self.tell(wide.notes + ([copies_note(copies, names)] if (copies != np.arange(len(copies))).any() else []))
        kernels = "core" + "-fit" * bool(wide.table.head.observed)
        with driver.compiling(kernels, lambda event: self.place.voice.say(event["note"])):
            core, self.chances = wide.choose_core(split_terms(model, set(names)) if isinstance(model, str) else model)
        # Another processor may rank the last few otherwise.
        saved = self.saved.plan.get("core", core) if self.saved else core
        return wide.study(saved if saved[-1] < len(names) else core)

    def hold(self, study: Study) -> None:
        """Make the result about these terms of a wide table."""
        assert self.wide is not None and study.design.candidates is not None
        blocks = partial(self.wide.table.blocks, study.design.candidates.held)
        self.study, self.reading = study, self.reading._replace(design=study.design, blocks=blocks)

    def _explain(self, kind: Any, error: BaseException | None, traceback: Any) -> None:
        if isinstance(error, FailedFit):
            raise explain(error, self.study) from None

    def _check_fits(self) -> list[str]:
        """Settle the dispersion. Returns notes."""
        with driver.compiling("fit", lambda event: self.place.voice.say(event["note"])):
            self.study, caution, note = with_dispersion(self.study, self.settings.dispersion)
            unbounded = np.array(self.study.coefficient_names)[self.study.unbounded_alone].tolist()
        self.cautions |= {"dispersion": caution} if caution else {}
        notes = [note] if note else []
        return [*notes, unbounded_note(unbounded)] if unbounded else notes

    def _check_usage(self) -> None:
        settings, team = self.settings, self.place.team
        answers_early = self.command == "best" or getattr(settings, "tolerance", None) is not None
        if settings.time_limit is not None and settings.checkpoint is None and not answers_early:
            raise InputError(
                "--time-limit would throw the work away. Add --checkpoint PATH, so that the same command resumes."
            )
        if team is not None and settings.ranks not in (None, team.size) and not settings.dry_run:
            raise InputError(
                f"--ranks is {settings.ranks}, but this already runs on {team.size}. Drop --ranks, or the launcher."
            )
        inputs = {
            "the data": settings.data,
            "--phenotype": settings.phenotype,
            **{f"--{name}": getattr(settings, name, None) for name in ("exact", "gibbs")},
        }
        if settings.checkpoint is not None:
            check_output(settings.checkpoint, "--checkpoint", inputs)
        if settings.out is not None:
            shard = getattr(settings, "shard", None) is not None
            output.check(settings.out, "--out", inputs | {"--checkpoint": settings.checkpoint}, shard)

    def check_table(self, flag: str, rows: int) -> None:
        n_terms = len(self.study.design.terms)
        if rows * n_terms > _MOST_CELLS:
            raise InputError(
                f"--{flag} {rows:,} is too many for {n_terms:,} terms. Give at most {_MOST_CELLS // n_terms:,}."
            )

    def check_search(self, otherwise: str) -> None:
        problem = self.study.problem
        if not is_small_enough_to_search(problem):
            most = limits.MAX_SEARCH_CELLS // problem.n_columns**2
            raise InputError(
                f"Models of up to {problem.max_size} of {problem.n_columns} columns are beyond a proof. Set --max-size "
                f"to {max(most, 1)} or less, name fewer --columns, or {otherwise}."
            )

    def tell(self, notes: list[str]) -> None:
        for note in notes:
            if note not in self.notes:
                self.notes.append(note)
                self.place.voice.note(note)

    def caution(self, cautions: dict[str, str]) -> None:
        self.cautions = with_cautions(self.cautions, cautions)
        self.tell([text for text in cautions.values() if text])

    def companion(self, flag: str, given: Any) -> Record:
        """Another result, or its file, which must be about the same data and priors."""
        if not isinstance(given, Record | str | os.PathLike):
            raise InputError(f"{flag} needs a result or the name of its file, and got a {type(given).__name__}.")
        other = given if isinstance(given, Record) else load(given)
        what = f"The result given to {flag}" + ("" if other is given else f", '{given}',")
        require_same(self.study.identity(), other.study.identity(), what, "Run both with the same data and priors.")
        return other

    @property
    def deadline(self) -> float:
        return math.inf if self.settings.time_limit is None else self.place.began + self.settings.time_limit

    def saturated_models(self) -> dict[str, str]:
        """For the identity of a job that has some. Stored work without this key left them out, so it is not joined."""
        problem = self.problem
        return {"saturated models": "counted"} if problem.n_fixed + problem.max_columns == problem.n_obs else {}

    def resume(self, job: SomeJob, identity: dict[str, Any]) -> tuple[SomeJob, checkpoint.JobState]:
        """Where to start: at the beginning, or where a checkpoint of this very job left off."""
        path = self.settings.checkpoint
        identity = {"command": self.command, **self.study.identity(), **self.settings.identity(), **identity}
        if (state := self.saved) is None:
            return job, checkpoint.JobState(job.tasks(), job.plan(), job.total(), identity=identity)
        cure = "It was left as it is. Repeat the command that made it, or give another --checkpoint."
        require_same(identity, state.identity, f"The checkpoint '{path}'", cure)
        share = f", {min(state.done / state.total, 1):.1%} done" if state.total else ""
        self.place.voice.say(f"Resuming from '{path}'{share}.")
        return job.following(state.plan), state

    def execute(self, job: Job[Any], state: checkpoint.JobState, cure: str = "") -> driver.Ending:
        """`cure` is advice for a job that turns out to be long."""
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
        how = f"Stopped by {ending.stopped}" + (
            f" at {min(ending.done / total, 1):.1%}" if total and ending.done else ""
        )
        if self.settings.checkpoint is None:
            return Interrupted(f"{how}. Nothing was saved; with --checkpoint PATH a run can resume.")
        if ending.unsaved:
            return MpibvsError(
                f"{how}. {ending.unsaved} Make room, and the same command resumes from the previous one."
            )
        return Stopped(f"{how}. Progress is saved in '{self.settings.checkpoint}'; the same command resumes.")

    def finish(self, kind: str, found: Estimates, **settled: Any) -> Record:
        """`settled` are settings that the run chose for itself."""
        if "top_included" in found.arrays and self.study.design.observed:
            finish_fits(found)
        self.tell(found.notes)
        found.add_loci(self.reading.table)
        findings = check_result(found, self.reading, self.settings, self.stopped)
        self.tell(findings.notes)
        self.caution(findings.cautions)
        settings = self.settings.record() | settled
        if str(settings.get("model")).lower() == "mpm" and (found.facts.get("mpm") or {}).get("log10_bf") is None:
            self.tell([f"This run of `{kind}` gives no median probability model that can be fitted, so none is shown."])
            del settings["model"]
        facts = {"settings": settings, "notes": self.notes, "cautions": self.cautions, "run": self.run}
        arrays = over_all(self.study.design, found.arrays) if self.study.design.whole else found.arrays
        return Record(self.study, arrays, found.facts | facts, kind=kind)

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
        """`cure` is advice for a job that would be long."""
        team, rate = self.place.team, measure_rate(job)
        ranks = self.settings.ranks or (environment.allowed_cores() if team is None else team.size)
        facts = {
            "command": self.command,
            "n_models": self.study.n_models,
            "unit": job.unit,
            "rate": rate,
            "ranks": ranks,
        }
        if state.total is not None and rate:
            pieces = job.most_ranks()
            speed_up = ranks if pieces is None else pieces / math.ceil(pieces / ranks)
            left = max(state.total - state.done, 0)
            seconds = left / rate / speed_up
            facts |= {"work": left, "expected_seconds": seconds}
            if seconds > LONG and cure:
                self.tell([cure])
        return self.finish("dry-run", Estimates(self.study, facts=facts))
