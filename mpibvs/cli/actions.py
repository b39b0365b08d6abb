"""What each command does, on rank 0."""

import contextlib
import json
import os
import stat
import sys
from collections.abc import Collection
from typing import Any

from mpibvs.errors import InputError
from mpibvs.parallel import signals
from mpibvs.parallel.team import Team
from mpibvs.report.progress import SummaryVoice, Voice
from mpibvs.storage import check_output

Options = dict[str, Any]


def _load(options: Options) -> Any:
    from mpibvs.results.stored.files import load

    if options.get("out"):
        check_output(options["out"], "--out", {"the result": options["result"]})
    return load(options.pop("result"))


def _shown(result: Any, options: Options) -> Any:
    return result.showing(level=options["level"], model=options.get("model"))


def _display(options: Options) -> tuple[bool, int]:
    if options["rows"] < 1:
        raise InputError(f"--rows is {options['rows']}. Give 1 or more.")
    return options.pop("json"), options.pop("rows")


def _is_saved_apart() -> bool:
    """Whether standard output goes to a file of its own. A summary there must be whole."""
    try:
        output, errors = os.fstat(sys.stdout.fileno()), os.fstat(sys.stderr.fileno())
    except (OSError, AttributeError):  # the streams are not files
        return False
    return stat.S_ISREG(output.st_mode) and not os.path.samestat(output, errors)


def _is_discarded() -> bool:
    """Whether standard output goes nowhere, as in a script that keeps only the file of --out."""
    try:
        return os.path.samestat(os.fstat(sys.stdout.fileno()), os.stat(os.devnull))
    except (OSError, AttributeError):  # the stream is not a file
        return False


def _deliver(result: Any, out: str | None, wants_json: bool, rows: int, said: Collection[str] = ()) -> None:
    """Save, then print; neither's failure prevents the other."""
    from mpibvs.report import output, terminal
    from mpibvs.results import as_json

    try:
        if out is not None:
            output.write_or_rescue(result, out)
    finally:
        if wants_json:
            text = json.dumps(as_json.as_json(result), allow_nan=False)
        else:
            text = terminal.render(result, rows, said=() if _is_saved_apart() else said)
        print(text, flush=True)


def analyse(options: Options, team: Team | None) -> None:
    command = options.pop("command")
    wants_json, rows = _display(options)
    if "shard" in options and "out" not in options and "dry_run" not in options:
        raise InputError("A shard is of use only to `merge`, so it must be saved. Add --out PART.nc.")
    with signals.exiting() if "checkpoint" in options else contextlib.nullcontext():
        from mpibvs.commands.run import run

        voice = (Voice if wants_json or _is_discarded() else SummaryVoice)(options.get("progress", True))
        try:
            result, stopped = run(command, options, voice, team)
        except BaseException:  # there will be no summary
            voice.release_notes()
            raise
        with signals.deferred():
            _deliver(result, None if "dry_run" in options else options.get("out"), wants_json, rows, voice.released)
    if stopped is not None:
        raise stopped


def merge(options: Options, team: Team | None) -> None:
    from mpibvs.commands.merge import merge_shards
    from mpibvs.report import output

    display = _display(options)
    if options["out"] is not None:
        output.check(options["out"], "--out", {f"the shard '{path}'": path for path in options["shards"]})
    _deliver(_shown(merge_shards(options["shards"]), options), options["out"], *display)


def show(options: Options, team: Team | None) -> None:
    _deliver(_shown(_load(options), options), None, *_display(options))


def predict(options: Options, team: Team | None) -> None:
    from mpibvs.results import prediction

    result = _load(options)
    prediction.predict(result, note=Voice(False).note, **options).to_csv(sys.stdout, index=False)


def draws(options: Options, team: Team | None) -> None:
    from mpibvs.report.tables.export import as_csv
    from mpibvs.results.draws import posterior_draws

    result = _load(options)
    if "draw_included" not in result.held_arrays:
        raise InputError(f"A result of `{result.kind}` holds no draws. Use one of `exact` or `sample`.")
    for note in result.stop_notes():
        Voice(False).note(note)
    drawn = posterior_draws(result, options["count"], options["seed"])
    frame = drawn.models.astype(int) if options["models"] else drawn.coefficients
    if not options["models"] and result.study.likelihood.has_error_variance:
        frame = frame.join(drawn.sigma.rename("(sigma)"))
    sys.stdout.write(as_csv(frame.rename_axis("draw")))


def report(options: Options, team: Team | None) -> None:
    from mpibvs.report import page

    page.write(_shown(_load(options), options), options["out"])


def plot(options: Options, team: Team | None) -> None:
    from mpibvs.report import figures

    figures.write(_shown(_load(options), options), options["figure"], options["out"])


def export(options: Options, team: Team | None) -> None:
    from mpibvs.report.tables import export
    from mpibvs.report.tables import frames as tables

    result = _shown(_load(options), options)
    if options["model"] not in (None, "average") and options["table"] in (None, "coefficients"):
        options["table"] = "model"
    if options["out"] is None:
        sys.stdout.write(export.as_csv(tables.table(result, options["table"])))
    else:
        export.write(result, options["table"], options["out"])


def doctor(options: Options, team: Team | None) -> None:
    from mpibvs.cli.doctor import examine, render

    findings = examine(team)
    print(json.dumps(findings) if options["json"] else render(findings))
