"""The analyses as functions. Keywords mirror the command line's flags; `help(mpibvs.exact)` lists them.

Their types come from the classes in `settings`, so an editor knows a setting as soon as it is declared there.
Ranks other than 0 come through here too, so whatever reads data is imported where it is used.
"""

import inspect
import os
from collections.abc import Callable, Iterable
from typing import Any, ParamSpec, Protocol, TypeVar

from mpibvs import settings as schema
from mpibvs.api.base_result import Result
from mpibvs.api.keywords import names_keywords, warn, with_keywords
from mpibvs.api.results import BestResult, CompareResult, ExactResult, SampleResult, public
from mpibvs.errors import Interrupted, MpibvsError
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import session
from mpibvs.parallel.team import Team, team_of
from mpibvs.report import output
from mpibvs.results.stored import files
from mpibvs.settings import FilePath

Keywords = ParamSpec("Keywords")
Made = TypeVar("Made", covariant=True)


class Analysis(Protocol[Keywords, Made]):
    """The data and the formula may come first, in either order."""

    def __call__(
        self, data_or_formula: Any = None, other: Any = None, /, *_: Keywords.args, **settings: Keywords.kwargs
    ) -> Made: ...


def _is_formula(value: Any) -> bool:
    return isinstance(value, str) and "~" in value[1:] and not os.path.exists(value)


def _name_arguments(command: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    if len(arguments) > 2:
        raise TypeError(f"{command}() takes the data and the formula by position, and all else by keyword")
    formula_first = arguments and _is_formula(arguments[0]) and not any(map(_is_formula, arguments[1:]))
    names = ("formula", "data") if formula_first and "formula" not in keywords else ("data", "formula")
    named = dict(zip(names, arguments, strict=False))
    if twice := named.keys() & keywords.keys():
        raise TypeError(f"{command}() got multiple values for argument '{twice.pop()}'")
    return named | keywords


def _lead(command: str, keywords: dict[str, Any], team: Team | None) -> Result:
    from mpibvs.commands.run import run
    from mpibvs.report.progress import Voice

    record, stopped = run(command, keywords, Voice(keywords.get("progress", True), warn, with_keywords), team)
    result = public(record)
    if keywords.get("out") is not None and not keywords.get("dry_run"):
        try:
            output.write_or_rescue(record, keywords["out"])
        except MpibvsError as error:  # the caller still gets the result
            warn(Note(NoteCode.MACHINE, str(error)))
    if stopped is not None:
        stopped.result = result
        raise stopped
    return result


def _call(command: str, keywords: dict[str, Any]) -> Any:
    if (comm := keywords.pop("comm", None)) is None:
        try:
            return _lead(command, keywords, None)
        except Interrupted as error:
            raise KeyboardInterrupt(with_keywords(str(error))) from None
    team = team_of(comm)
    try:
        if team.rank:
            answer = session.serve(team)
        else:
            try:
                answer = _lead(command, keywords, team)
            except (Exception, KeyboardInterrupt) as error:
                answer = error
            with team.all_or_none():
                session.dismiss(team, answer)
    finally:
        team.close()
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _analysis(settings: Callable[Keywords, schema.Common], result: type[Made]) -> Analysis[Keywords, Made]:
    """A command's function, which shows its settings by name in its signature and its help."""
    command = settings.__name__.lower()

    def function(*arguments: Any, **keywords: Any) -> Any:
        return _call(command, _name_arguments(command, arguments, keywords))

    fields = {field.name: field for field in schema.COMMANDS[command].keywords(python=True)}
    fields = {"data": fields["data"], "formula": fields["formula"], "comm": fields["comm"]} | fields
    kinds = inspect.Parameter.POSITIONAL_OR_KEYWORD, inspect.Parameter.KEYWORD_ONLY
    parameters = [
        inspect.Parameter(name, kinds[place >= 2], default=field.default, annotation=field.type)
        for place, (name, field) in enumerate(fields.items())
    ]
    made: Any = names_keywords(function)
    made.__name__ = made.__qualname__ = command
    made.__annotations__, made.__signature__ = (
        {"return": result},
        inspect.Signature(parameters, return_annotation=result),
    )
    lines = [f"{name}: {with_keywords(field.metadata['help'])}" for name, field in fields.items()]
    made.__doc__ = "\n".join([f"{settings.__doc__} Returns {result.__name__}.\n", *lines])
    return made


exact = _analysis(schema.Exact, ExactResult)
"""Enumerate every model, as in `exact(frame, "y ~ a*b")`, `exact("y ~ a*b", frame)` or `exact(X, y)`."""
sample = _analysis(schema.Sample, SampleResult)
"""Estimate the posterior from independent replicates, as in `sample(frame, "y ~ .", seed=1)`."""
compare = _analysis(schema.Compare, CompareResult)
"""Run replicates of each sampler side by side, as in `compare(frame, "y ~ .", exact=result)`."""
best = _analysis(schema.Best, BestResult)
"""Prove which models are the most probable without visiting all, as in `best(frame, "y ~ .", top=10)`."""


@names_keywords
def merge(shards: Iterable[Result | FilePath] | FilePath) -> ExactResult:
    """Join the shards of one enumeration, given as results or files."""
    from mpibvs.commands.merge import merge_shards

    record = merge_shards([shards] if isinstance(shards, str | os.PathLike) else shards)
    return ExactResult(record.study, record.held_arrays, record.facts)


@names_keywords
def load(path: FilePath) -> Any:
    """Open a saved result. Its class is that of the analysis that made it, which only the file knows."""
    return public(files.load(path))
