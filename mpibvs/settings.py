"""Every setting once: a field `burn_in` is the keyword `burn_in` and the flag `--burn-in`."""

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

from mpibvs import limits
from mpibvs.data.options import ReadOptions, as_words
from mpibvs.errors import InputError, suggestion

DATA, PRIORS, METHOD, RUNNING = "data", "priors", "method", "running"
ITERATIONS = 10_000
# What Python may pass where the command line passes text.
_ALSO: dict[str, Any] = {"g": int | float, "term_prior": dict, "methods": list, "shard": tuple | list}
_ANY_TYPE = ("response", "columns", "formula", "always", "weights", "exact", "gibbs")


def _setting(group: str, kind: type, text: str, default: Any = None, metavar: str = "", **checks: Any) -> Any:
    """`checks` may give `low`, `high` and `choices`."""
    return field(default=default, metadata={"group": group, "kind": kind, "help": text, "metavar": metavar, **checks})


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def _number(setting: Field[Any], value: Any) -> float:
    whole, low, high = setting.metadata["kind"] is int, setting.metadata["low"], setting.metadata.get("high", math.inf)
    try:
        exact = isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdigit())
        number = int(value) if exact and whole else float(value)
    except (TypeError, ValueError):
        number = math.nan
    if isinstance(value, bool) or not low <= number <= high or number == math.inf or (whole and number % 1):
        span = f"of at least {low:,}" if high == math.inf else f"from {low:,} to {high:,}"
        raise InputError(f"{flag(setting.name)} is '{value}'. Give a {'whole ' * whole}number {span}.")
    return int(number) if whole else number


def _plain(name: str, value: Any) -> Any:
    """NumPy and pandas values as Python's own, so that they can be recorded. Columns of data stay as they are."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name == "term_prior" and hasattr(value, "items"):
        return dict(value.items())
    if name in ("columns", "always", "methods") and isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(str, sorted(value) if isinstance(value, Set) else value))
    return value.item() if getattr(value, "shape", None) == () else value


def _checked(setting: Field[Any], value: Any) -> Any:
    kind, choices = setting.metadata.get("kind"), setting.metadata.get("choices")
    if value is None:
        return setting.default
    if kind in (int, float):
        return _number(setting, value)
    value = _plain(setting.name, value)
    if kind is bool and not (isinstance(value, int) and value in (0, 1)):
        raise InputError(f"{setting.name} is {value!r}. Give True or False.")
    if kind is str and setting.name not in _ANY_TYPE and not isinstance(value, str | _ALSO.get(setting.name, str)):
        raise InputError(
            f"{setting.name} cannot be a {type(value).__name__}. Give it as {flag(setting.name)} takes it."
        )
    if choices and value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"{flag(setting.name)} is '{value}'.{hint} Choose from {', '.join(choices)}.")
    return bool(value) if kind is bool else value


@dataclass(frozen=True)
class Common:
    response: str | None = _setting(DATA, str, "the response; every other column is a candidate", None, "Y")
    columns: Any = _setting(DATA, str, "only these candidates, as in a,b,c or x4,...,x10", None, "A,B")
    quadratic: bool = _setting(DATA, bool, "add squares and pairwise products of the raw candidates", False)
    formula: Any = _setting(DATA, str, "in place of the three above, as in 'y ~ a*b + C(f)'")
    always: Any = _setting(DATA, str, "terms in every model", (), "A,B")
    weights: Any = _setting(DATA, str, "the column of precision weights", None, "W")
    prior: str = _setting(
        PRIORS,
        str,
        "g, zellner-siow, hyper-g[:a], hyper-g-n[:a], robust, intrinsic, beta-prime, eb-local or bic",
        "g",
        "NAME",
    )
    g: str | float | None = _setting(
        PRIORS, str, "for the g-prior: a number, n (default), bric, ric or sqrt-n", None, "VALUE"
    )
    model_prior: str = _setting(
        PRIORS, str, "uniform, beta-binomial[:a,b], bernoulli:q or size:w0,w1,...", "uniform", "NAME"
    )
    term_prior: str | Mapping[str, float] | None = _setting(
        PRIORS, str, "prior probabilities of terms", None, "A=0.2,B=0.9"
    )
    max_size: int | None = _setting(PRIORS, int, "the most candidate terms in a model", None, "K", low=1)
    heredity: bool = _setting(PRIORS, bool, "allow a product or square only with its parents", False)
    top: int = _setting(METHOD, int, "models kept", 1000, "K", low=1, high=limits.MAX_TOP)
    ranks: int | None = _setting(
        RUNNING, int, "ranks to start on this machine; 1 stays in this process", None, "N", low=1, high=4096
    )
    checkpoint: str | None = _setting(RUNNING, str, "save progress here; the same command resumes", None, "PATH")
    checkpoint_every: float = _setting(RUNNING, float, "time between checkpoints", 60, "SECONDS", low=0)
    time_limit: float | None = _setting(RUNNING, float, "stop after this long", None, "SECONDS", low=0)
    out: str | None = _setting(RUNNING, str, "save the result as netCDF", None, "FILE.nc")
    dry_run: bool = _setting(RUNNING, bool, "measure the rate and say how long --ranks would take, and stop", False)
    progress: bool = _setting(RUNNING, bool, "show progress on standard error", True)
    reading: ReadOptions = field(default_factory=ReadOptions)

    @classmethod
    def keywords(cls) -> list[Field[Any]]:
        return [*(setting for setting in fields(cls) if setting.name != "reading"), *fields(ReadOptions)]

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> Self:
        known = {setting.name: setting for setting in cls.keywords()}
        for name in given.keys() - known.keys():
            raise InputError(f"{cls.__name__.lower()}() has no setting '{name}'.{suggestion(name, known)}")
        if given.get("dry_run"):  # no rank is started, so any number may be asked about
            known["ranks"] = _setting(RUNNING, int, "", low=1)
            known["ranks"].name = "ranks"
        values = {name: _checked(known[name], value) for name, value in given.items()}
        reading = reading_options(
            {part.name: values.pop(part.name) for part in fields(ReadOptions) if part.name in values}
        )
        return cls(reading=reading, **values)

    def record(self) -> dict[str, Any]:
        """What differs from the defaults and bears on the answer, as JSON."""
        recorded: dict[str, Any] = {}
        for setting in self.keywords():
            value = getattr(self.reading if "group" not in setting.metadata else self, setting.name)
            if isinstance(value, Mapping):
                value = ",".join(f"{name}={probability}" for name, probability in value.items())
            elif (
                isinstance(value, Sequence)
                and all(isinstance(part, str) for part in value)
                and not isinstance(value, str)
            ):
                value = list(value) or None
            if (
                isinstance(value, str | int | float | list)
                and not (setting.name in ("formula", "weights") and isinstance(value, list))  # a column of data
                and value != setting.default
                and setting.metadata.get("group") != RUNNING
            ):
                recorded[setting.name] = value
        return recorded


def reading_options(given: Mapping[str, Any]) -> ReadOptions:
    known = {part.name: part for part in fields(ReadOptions)}
    for name in given.keys() - known.keys():
        raise InputError(f"There is no setting '{name}'.{suggestion(name, known)}")
    values = {name: value for name, value in given.items() if value is not None}
    for name, value in values.items():
        if known[name].default == ():
            values[name] = as_words(value.split(",") if isinstance(value, str) else value)
    return ReadOptions(**values)


@dataclass(frozen=True)
class Averaging(Common):
    coefficients: bool | None = _setting(
        METHOD, bool, "average the coefficients; by default wherever that adds only seconds"
    )
    draws: int | None = _setting(
        METHOD, int, "posterior draws of models to store", None, "N", low=0, high=limits.MAX_DRAWS
    )
    seed: int | None = _setting(
        METHOD, int, "the same seed gives the same result on any ranks", None, "S", low=0, high=2**63 - 1
    )


@dataclass(frozen=True)
class Exact(Averaging):
    shard: str | tuple[int, int] | None = _setting(
        RUNNING, str, "run part I of N, from 0, for `merge` to join", None, "I/N"
    )


@dataclass(frozen=True)
class Replicated(Averaging):
    iterations: int | None = _setting(
        METHOD,
        int,
        f"of each replicate: Gibbs sweeps after burn-in, or distinct models; by default {ITERATIONS:,}, "
        "and more where tempered chains are unsettled",
        None,
        "N",
        low=1,
        high=limits.MAX_SWEEPS,
    )
    burn_in: int | None = _setting(
        METHOD,
        int,
        "Gibbs sweeps to discard; for `sample --method bas`, its Metropolis steps",
        None,
        "B",
        low=0,
        high=limits.MAX_SWEEPS,
    )
    thin: int = _setting(METHOD, int, "keep every T-th Gibbs sweep", 1, "T", low=1, high=limits.MAX_SWEEPS)
    start: str | None = _setting(METHOD, str, "the first model", choices=("null", "full", "random"))
    swaps: bool | None = _setting(METHOD, bool, "add swap moves to Gibbs; on in `sample`, off in `compare`")
    draw_g: bool = _setting(METHOD, bool, "let Gibbs draw g by Metropolis-Hastings, and not integrate it out", False)
    tempering: bool | None = _setting(
        METHOD, bool, "let Gibbs cross between modes, by tempering and jumps; on in `sample`, off in `compare`"
    )


@dataclass(frozen=True)
class Sample(Replicated):
    method: str = _setting(METHOD, str, "the sampler", "gibbs", choices=("gibbs", "bas", "ssbm"))
    replicates: int = _setting(METHOD, int, "independent runs", 4, "R", low=1, high=limits.MAX_REPLICATES)
    target_se: float | None = _setting(
        METHOD, float, "double Gibbs chains until every error is this small", None, "SE", low=1e-6, high=0.5
    )
    max_iterations: int = _setting(
        METHOD, int, "the cap for a run that sets its own length", 10_000_000, "N", low=1, high=limits.MAX_SWEEPS
    )


@dataclass(frozen=True)
class Compare(Replicated):
    methods: str | Sequence[str] = _setting(METHOD, str, "the samplers", "gibbs,bas,ssbm", "A,B")
    replicates: int = _setting(
        METHOD, int, "independent runs of each method", 10, "R", low=1, high=limits.MAX_REPLICATES
    )
    exact: Any = _setting(METHOD, str, "a result of `exact` or `best` on the same problem", None, "RESULT.nc")


@dataclass(frozen=True)
class Best(Common):
    gibbs: Any = _setting(
        METHOD, str, "a Gibbs result on the same problem, for estimated probabilities", None, "RESULT.nc"
    )


COMMANDS: dict[str, type[Common]] = {"exact": Exact, "sample": Sample, "compare": Compare, "best": Best}
