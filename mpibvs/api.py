"""The Python front. Keywords mirror the command line's flags; `help(mpibvs.exact)` lists them."""

import inspect
import os
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from mpibvs import settings as schema
from mpibvs.errors import Interrupted, MpibvsError
from mpibvs.parallel import session
from mpibvs.parallel.team import Team, team_of

Function = TypeVar("Function", bound=Callable[..., Any])


def _lead(command: str, data: Any, keywords: dict[str, Any], team: Team | None) -> Any:
    from mpibvs.analyses.commands import run
    from mpibvs.report.progress import Voice

    voice = Voice(keywords.get("progress", True), as_warnings=True)
    result, stopped = run(command, data, keywords, voice, team)
    if keywords.get("out") is not None and not keywords.get("dry_run"):
        try:
            result.save(keywords["out"])
        except MpibvsError as error:  # the caller still gets the result
            voice.note(str(error))
    if stopped is not None:
        raise stopped
    return result


def _call(command: str, data: Any, keywords: dict[str, Any], comm: Any) -> Any:
    if comm is None:
        try:
            return _lead(command, data, keywords, None)
        except Interrupted as error:
            raise KeyboardInterrupt(str(error)) from None
    team = team_of(comm)
    try:
        if team.rank:
            answer = session.serve(team)
        else:
            try:
                answer = _lead(command, data, keywords, team)
            except (Exception, KeyboardInterrupt) as error:
                answer = error
            with team.all_or_none():
                session.dismiss(team, answer)
    finally:
        team.close()
    if isinstance(answer, BaseException):
        raise answer
    return answer


def _with_settings(settings: type[schema.Common]) -> Callable[[Function], Function]:
    """Show a function's `**settings` by name, in its signature and its help."""

    def describe(function: Function) -> Function:
        signature, keywords = inspect.signature(function), [one for one in settings.keywords() if one.name != "formula"]
        named = [inspect.Parameter(one.name, inspect.Parameter.KEYWORD_ONLY, default=one.default) for one in keywords]
        function.__signature__ = signature.replace(parameters=[*list(signature.parameters.values())[:-1], *named])  # type: ignore[attr-defined]
        lines = [
            "data: a data frame, a file's name, 'la-ozone', or an array X",
            "formula: as in 'y ~ a*b + C(f)', or the array y",
            "comm: an MPI communicator; the call is then collective, reads on rank 0, and returns on every rank",
            *(f"{one.name}: {one.metadata['help']}" for one in keywords),
        ]
        function.__doc__ = "\n".join([f"{function.__doc__}\n", *lines])
        return function

    return describe


@_with_settings(schema.Exact)
def exact(data: Any, formula: Any = None, *, comm: Any = None, **settings: Any) -> Any:
    """Enumerate every model. Returns an `ExactResult`."""
    return _call("exact", data, {"formula": formula, **settings}, comm)


@_with_settings(schema.Sample)
def sample(data: Any, formula: Any = None, *, comm: Any = None, **settings: Any) -> Any:
    """Estimate the posterior from independent replicates. Returns a `SampleResult`."""
    return _call("sample", data, {"formula": formula, **settings}, comm)


@_with_settings(schema.Compare)
def compare(data: Any, formula: Any = None, *, comm: Any = None, **settings: Any) -> Any:
    """Run replicates of each sampler side by side, as the paper does. Returns a `CompareResult`."""
    return _call("compare", data, {"formula": formula, **settings}, comm)


@_with_settings(schema.Best)
def best(data: Any, formula: Any = None, *, comm: Any = None, **settings: Any) -> Any:
    """Prove which models are the most probable, without visiting all. Returns a `BestResult`."""
    return _call("best", data, {"formula": formula, **settings}, comm)


def merge(shards: Iterable[Any]) -> Any:
    """Join the shards of one enumeration, given as results or files. Returns an `ExactResult`."""
    from mpibvs.analyses.exact import merge_shards

    return merge_shards([shards] if isinstance(shards, str | os.PathLike) else shards)


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved result of any kind."""
    from mpibvs.results import kinds

    return kinds.load(path)
