"""What each command does, on rank 0.

`entry.py` calls one public function of this file, with the parsed flags and the `Team` of MPI ranks, if there is one.
`analyse` serves `exact`, `sample`, `compare` and `best`, and each other command has the function of its own name.
Answers go to standard output, and progress to standard error. Each function imports what it needs, to start quickly.
"""

from __future__ import annotations

import contextlib
import json
import os
import stat
import sys
from collections.abc import Collection
from typing import TYPE_CHECKING, Any, NamedTuple

from mpibvs.errors import ErrorCode, InputError
from mpibvs.parallel import signals
from mpibvs.parallel.team import Team
from mpibvs.report.progress import SummaryVoice, Voice
from mpibvs.storage import check_output

if TYPE_CHECKING:
    from mpibvs.results.record import Record

Options = dict[str, Any]  # the parsed flags, by their keywords. An analysis's setting is absent unless given


class _Display(NamedTuple):
    """How a result is printed."""

    as_json: bool
    rows: int  # of top models in the summary


def _load(options: Options) -> Record:
    """Take the saved result out of the options and open it, once it is sure that --out would not replace it."""
    from mpibvs.results.stored.files import load

    if options.get("out"):
        check_output(options["out"], "--out", {"the result": options["result"]})
    return load(options.pop("result"))


def _shown(result: Record, options: Options) -> Record:
    """The result as --level and --model ask to see it."""
    return result.showing(level=options["level"], model=options.get("model"))


def _display(options: Options) -> _Display:
    """Take --json and --rows out of the options, since they are no settings of an analysis."""
    if options["rows"] < 1:
        raise InputError(f"--rows is {options['rows']}. Give 1 or more.", code=ErrorCode.SETTING)
    return _Display(options.pop("json"), options.pop("rows"))


def _is_saved_apart() -> bool:
    """Whether standard output goes to a file of its own. A summary there repeats the notes already shown."""
    try:
        output = os.fstat(sys.stdout.fileno())
        errors = os.fstat(sys.stderr.fileno())
    except (OSError, AttributeError):  # the streams are not files
        return False
    return stat.S_ISREG(output.st_mode) and not os.path.samestat(output, errors)


def _is_discarded() -> bool:
    """Whether standard output goes nowhere, as in a script that keeps only the file of --out."""
    try:
        return os.path.samestat(os.fstat(sys.stdout.fileno()), os.stat(os.devnull))
    except (OSError, AttributeError):  # the stream is not a file
        return False


def _deliver(result: Record, out: str | None, display: _Display, said: Collection[str] = ()) -> None:
    """Save, then print; neither's failure prevents the other. `said` are notes that the user has already seen."""
    from mpibvs.report import output, terminal
    from mpibvs.results import as_json

    try:
        if out is not None:
            output.write_or_rescue(result, out)
    finally:
        if display.as_json:
            text = json.dumps(as_json.as_json(result), allow_nan=False)
        else:
            text = terminal.render(result, display.rows, said=() if _is_saved_apart() else said)
        print(text, flush=True)


def _voice(options: Options, display: _Display) -> Voice:
    """Notes wait for the summary, unless nobody will read one."""
    progress = options.get("progress", True)
    if display.as_json or _is_discarded():
        return Voice(progress)
    return SummaryVoice(progress)


def analyse(options: Options, team: Team | None) -> None:
    """Run one of the four analyses, and print and save its result.

    A search with a checkpoint may be cut short and yet have an answer. That is delivered, and then the stop is raised.
    """
    command = options.pop("command")
    display = _display(options)
    is_dry_run = "dry_run" in options
    out = None if is_dry_run else options.get("out")
    if "shard" in options and out is None and not is_dry_run:
        raise InputError(
            "A shard is of use only to `merge`, so it must be saved. Add --out PART.nc.", code=ErrorCode.SETTING
        )

    with signals.exiting() if "checkpoint" in options else contextlib.nullcontext():
        from mpibvs.commands.run import run

        voice = _voice(options, display)
        try:
            result, stopped = run(command, options, voice, team)
        except BaseException:  # there will be no summary
            voice.release_notes()
            raise
        with signals.deferred():  # a signal must not lose a finished result
            _deliver(result, out, display, voice.released)
    if stopped is not None:
        raise stopped


def merge(options: Options, team: Team | None) -> None:
    """Join shards, and print and save the result."""
    from mpibvs.commands.merge import merge_shards
    from mpibvs.report import output

    display = _display(options)
    if options["out"] is not None:
        output.check(options["out"], "--out", {f"the shard '{path}'": path for path in options["shards"]})
    _deliver(_shown(merge_shards(options["shards"]), options), options["out"], display)


def show(options: Options, team: Team | None) -> None:
    """Print a saved result."""
    result = _shown(_load(options), options)
    _deliver(result, None, _display(options))


def predict(options: Options, team: Team | None) -> None:
    """Print predictions for new rows, as CSV."""
    from mpibvs.results import prediction

    result = _load(options)
    prediction.predict(result, note=Voice(progress=False).note, **options).to_csv(sys.stdout, index=False)


def draws(options: Options, team: Team | None) -> None:
    """Print posterior draws of the coefficients or the models, as CSV."""
    from mpibvs.report.tables.export import as_csv
    from mpibvs.results.draws import posterior_draws

    result = _load(options)
    if "draw_included" not in result.held_arrays:
        raise InputError(
            f"A result of `{result.kind}` holds no draws. Use one of `exact` or `sample`.", code=ErrorCode.ABSENT
        )
    for note in result.stop_notes():
        Voice(progress=False).note(note)
    drawn = posterior_draws(result, options["count"], options["seed"])
    if options["models"]:
        frame = drawn.models.astype(int)
    elif result.study.likelihood.has_error_variance:
        frame = drawn.coefficients.join(drawn.sigma.rename("(sigma)"))
    else:
        frame = drawn.coefficients
    sys.stdout.write(as_csv(frame.rename_axis("draw")))


def report(options: Options, team: Team | None) -> None:
    """Write the HTML page of a saved result."""
    from mpibvs.report import page

    page.write(_shown(_load(options), options), options["out"])


def plot(options: Options, team: Team | None) -> None:
    """Write one figure of a saved result."""
    from mpibvs.report import figures

    figures.write(_shown(_load(options), options), options["figure"], options["out"])


def export(options: Options, team: Team | None) -> None:
    """Write one table of a saved result, or print it as CSV."""
    from mpibvs.report.tables import export, frames

    result = _shown(_load(options), options)
    names_one_model = options["model"] not in (None, "average")
    if names_one_model and options["table"] in (None, "coefficients"):
        options["table"] = "model"
    if options["out"] is None:
        sys.stdout.write(export.as_csv(frames.table(result, options["table"])))
    else:
        export.write(result, options["table"], options["out"])


def doctor(options: Options, team: Team | None) -> None:
    """Print what a job would run on."""
    from mpibvs.cli.doctor import examine, render

    findings = examine(team)
    print(json.dumps(findings) if options["json"] else render(findings))
