"""The analyses as Python functions, with `merge` and `load`.

Keywords mirror the command line's flags. `exact`, `sample`, `compare` and `best` are each made from a class in
`settings.py`, which gives their signatures, types and parameters' help. So an editor knows a setting as soon as it is
declared there. Only the examples are written here.

With `comm=` a call is *collective*: every rank of that MPI communicator makes it. Rank 0 leads the analysis, the others
serve it, and all get the same result or the same error. So whatever reads data is imported only where it is used.
"""

import inspect
import os
import re
import textwrap
from collections.abc import Callable, Iterable
from dataclasses import Field
from typing import Any, ParamSpec, Protocol, TypeVar

from mpibvs.api.base_result import Result
from mpibvs.api.keywords import names_keywords, warn, with_keywords
from mpibvs.api.results import BestResult, CompareResult, ExactResult, SampleResult, public
from mpibvs.errors import Interrupted, MpibvsError
from mpibvs.notes import Note, NoteCode
from mpibvs.parallel import session
from mpibvs.parallel.team import Team, team_of
from mpibvs.report import output
from mpibvs.results.stored import files
from mpibvs.settings import COMMANDS, Best, Common, Compare, Exact, FilePath, Sample, about

Keywords = ParamSpec("Keywords")
Made = TypeVar("Made", covariant=True)

_POSITIONAL = ("data", "formula")  # all other settings are given by keyword
_HELP_WIDTH = 100  # characters, of a generated docstring


class Analysis(Protocol[Keywords, Made]):
    """The type of an analysis function. The data and the formula may come first, in either order."""

    def __call__(
        self, data_or_formula: Any = None, other: Any = None, /, *_: Keywords.args, **settings: Keywords.kwargs
    ) -> Made: ...


def _is_formula(value: Any) -> bool:
    """A path may hold a tilde too, as ~/data.csv does."""
    return isinstance(value, str) and "~" in value[1:] and not os.path.exists(value)


def _name_arguments(command: str, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """All the arguments as keywords."""
    if len(arguments) > 2:
        raise TypeError(f"{command}() takes the data and the formula by position, and all else by keyword")
    formula_places = [place for place, value in enumerate(arguments) if _is_formula(value)]
    is_formula_first = formula_places == [0] and "formula" not in keywords
    names = ("formula", "data") if is_formula_first else ("data", "formula")
    named = dict(zip(names, arguments, strict=False))
    if twice := named.keys() & keywords.keys():
        raise TypeError(f"{command}() got multiple values for argument '{twice.pop()}'")
    return named | keywords


def _lead(command: str, keywords: dict[str, Any], team: Team | None) -> Result:
    """Run the analysis on rank 0, and save its result if `out=` asks for that."""
    from mpibvs.commands.run import run
    from mpibvs.report.progress import Voice

    voice = Voice(keywords.get("progress", True), warn, with_keywords)
    record, stopped = run(command, keywords, voice, team)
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


def _lead_others(command: str, keywords: dict[str, Any], team: Team) -> Result | BaseException:
    """Run the analysis, and send its result or its error to the other ranks, which would otherwise wait for ever."""
    answer: Result | BaseException
    try:
        answer = _lead(command, keywords, team)
    except (Exception, KeyboardInterrupt) as error:
        answer = error
    with team.all_or_none():
        session.dismiss(team, answer)
    return answer


def _call_collectively(command: str, keywords: dict[str, Any], comm: Any) -> Result:
    team = team_of(comm)
    try:
        answer = _lead_others(command, keywords, team) if team.rank == 0 else session.serve(team)
    finally:
        team.close()
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _call(command: str, keywords: dict[str, Any]) -> Result:
    comm = keywords.pop("comm", None)
    if comm is not None:
        return _call_collectively(command, keywords, comm)
    try:
        return _lead(command, keywords, None)
    except Interrupted as error:  # Python's own habits for Ctrl-C then apply
        raise KeyboardInterrupt(with_keywords(str(error))) from None


def _parameters(command: str) -> list[Field[Any]]:
    """The command's settings, in the order of its function's signature."""
    by_name = {setting.name: setting for setting in COMMANDS[command].keywords(python=True)}
    leading = [by_name.pop(name) for name in (*_POSITIONAL, "comm")]
    return [*leading, *by_name.values()]


def _signature(command: str, result: type) -> inspect.Signature:
    parameters = []
    for setting in _parameters(command):
        is_positional = setting.name in _POSITIONAL
        kind = inspect.Parameter.POSITIONAL_OR_KEYWORD if is_positional else inspect.Parameter.KEYWORD_ONLY
        parameters.append(inspect.Parameter(setting.name, kind, default=setting.default, annotation=setting.type))
    return inspect.Signature(parameters, return_annotation=result)


def _parameter_help(setting: Field[Any]) -> str:
    """An entry of the docstring, in numpydoc's form."""
    rules = about(setting)
    if rules.choices:
        allowed = "{" + ", ".join(map(repr, rules.choices)) + "}"
    else:
        allowed = re.sub(r"\w+\.", "", inspect.formatannotation(setting.type))  # without the types' modules
    default = "" if setting.default is None else f", default {setting.default!r}"
    text = textwrap.fill(with_keywords(rules.help), _HELP_WIDTH, break_on_hyphens=False)
    return f"{setting.name} : {allowed}{default}\n{textwrap.indent(text, '    ')}"


def _docstring(command: str, result: type, example: str) -> str:
    entries = "\n".join(map(_parameter_help, _parameters(command)))
    sections = [
        COMMANDS[command].__doc__ or "",
        "The data and the formula may come first, in either order. An array X is followed by the response y.",
        f"Parameters\n----------\n{entries}",
        f"Returns\n-------\n{result.__name__}",
        f"Examples\n--------\n{inspect.cleandoc(example)}\n",
    ]
    return "\n\n".join(sections)


def _analysis(settings: Callable[Keywords, Common], result: type[Made], example: str) -> Analysis[Keywords, Made]:
    """A command's function, which shows its settings by name in its signature and its help."""
    command = settings.__name__.lower()

    def call(*arguments: Any, **keywords: Any) -> Any:
        return _call(command, _name_arguments(command, arguments, keywords))

    function: Any = names_keywords(call)
    function.__name__ = command
    function.__qualname__ = command
    function.__annotations__ = {"return": result}
    function.__signature__ = _signature(command, result)
    function.__doc__ = _docstring(command, result, example)
    return function


# An editor cannot see a generated docstring, so it shows the string that follows each assignment.

exact = _analysis(
    Exact,
    ExactResult,
    example="""
    >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
    >>> fit.inclusion.round(1).to_dict()
    {'wind': 0.1, 'humidity': 1.0, 'visibility': 1.0}
    """,
)
"""Enumerate every model, as in `exact(frame, "y ~ a*b")`, `exact("y ~ a*b", frame)` or `exact(X, y)`."""

sample = _analysis(
    Sample,
    SampleResult,
    example="""
    >>> fit = mpibvs.sample("la-ozone", "ozone ~ wind + humidity + visibility", iterations=500, seed=1)
    >>> fit.mpm.terms
    ('humidity', 'visibility')
    """,
)
"""Estimate the posterior from independent replicates, as in `sample(frame, "y ~ .", seed=1)`."""

compare = _analysis(
    Compare,
    CompareResult,
    example="""
    >>> fit = mpibvs.compare("la-ozone", "ozone ~ wind + humidity", iterations=100, replicates=2, seed=1)
    >>> list(fit.methods)
    ['gibbs', 'bas', 'ssbm']
    """,
)
"""Run replicates of each sampler side by side, as in `compare(frame, "y ~ .", exact=result)`."""

best = _analysis(
    Best,
    BestResult,
    example="""
    >>> fit = mpibvs.best("la-ozone", "ozone ~ wind + humidity + visibility", top=3)
    >>> fit.hpm.terms, fit.certified
    (('humidity', 'visibility'), True)
    """,
)
"""Prove which models are the most probable without visiting all, as in `best(frame, "y ~ .", top=10)`."""


@names_keywords
def merge(shards: Iterable[Result | FilePath] | FilePath) -> ExactResult:
    """Join the shards of one enumeration.

    Parameters
    ----------
    shards : iterable of results or paths
        Every part that `exact` made with `shard=`, each once and in any order.

    Returns
    -------
    ExactResult
        The same as that of one whole run.

    Examples
    --------
    >>> parts = [mpibvs.exact("la-ozone", "ozone ~ wind + humidity", shard=(part, 2)) for part in range(2)]
    >>> len(mpibvs.merge(parts).top)
    4
    """
    from mpibvs.commands.merge import merge_shards

    record = merge_shards([shards] if isinstance(shards, str | os.PathLike) else shards)
    return ExactResult(record.study, record.held_arrays, record.facts)


@names_keywords
def load(path: FilePath) -> Any:
    """Open a saved result.

    Parameters
    ----------
    path : str or path
        A netCDF file that `out=` or a result's `save` wrote, in this release or an earlier one.

    Returns
    -------
    ExactResult, SampleResult, CompareResult or BestResult
        Its class is that of the analysis that made it, which only the file knows.

    Examples
    --------
    >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility", out="fit.nc")
    >>> mpibvs.load("fit.nc").hpm == fit.hpm
    True
    """
    return public(files.load(path))
