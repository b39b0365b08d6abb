"""Every setting once: a field `burn_in` is the keyword `burn_in` and the flag `--burn-in`.

The field gives the setting its type in an editor, its help, its checks, and its place in a checkpoint's identity.
"""

import math
import numbers
import os
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import Field, dataclass, field, fields
from typing import Any, Self

from mpibvs import likelihoods as likelihoods
from mpibvs import limits
from mpibvs.data.tables.options import ReadOptions, reading_options, require_known
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.errors import InputError, suggestion
from mpibvs.priors import coefficients as coefficient_priors
from mpibvs.priors import model_names as model_names

FilePath = str | os.PathLike[str]
Names = str | Iterable[str]
PYTHON, DATA, PRIORS, METHOD, SHOWING, RUNNING = "python", "data", "priors", "method", "showing", "running"
ITERATIONS, LEVEL = 10_000, 0.95
_BY_VALUE = ("formula", "weights", "frequency", "trials", "offset", "phenotype")  # Python may give the values of these


def _setting(group: str, kind: type, text: str, default: Any = None, metavar: str = "", **more: Any) -> Any:
    """`kind` is how the command line gives it. `more` may hold:

    low, high, choices: its range
    words: values that a message may name, if there are no `choices`
    also: other types that Python may give in place of text
    listed: that its flag takes a list with commas, to which a user may try to add by repeating it
    repeated: that its flag may be given several times
    settled: that the job works out its value, and itself puts that in a checkpoint's identity if it belongs there
    """
    about = {"group": group, "kind": kind, "help": text, "metavar": metavar, "words": more.get("choices", ())}
    return field(default=default, metadata=about | more)


def _settled(kind: type, text: str, default: Any = None, metavar: str = "", **more: Any) -> Any:
    return _setting(METHOD, kind, text, default, metavar, settled=True, **more)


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


def checked_level(level: Any) -> float:
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(f"--level is {level}. Give a probability between 0 and 1, such as 0.95.")
    return float(level)


def _groups(given: Any) -> dict[str, list[str]]:
    """From name=a,b,c, a list of such, or a mapping. A list of one member is still to be split at its commas."""
    if not isinstance(given, Mapping):
        entries = list(given) if isinstance(given, list | tuple) else [given]
        if wrong := [entry for entry in entries if not (isinstance(entry, str) and "=" in entry)]:
            raise InputError(f"Cannot read --group '{wrong[0]}'. Write it as name=a,b,c.")
        given = dict(entry.split("=", 1) for entry in entries)
        if len(given) < len(entries):
            raise InputError("Two groups have the same name. Give --group once for each name.")
    groups = {str(name).strip(): _plain("columns", members) for name, members in given.items()}
    if wrong := [
        name for name, members in groups.items() if not (name and isinstance(members, str | list) and members)
    ]:
        raise InputError(f"The group '{wrong[0]}' needs a name and members, as in name=a,b,c.")
    return {name: [members] if isinstance(members, str) else members for name, members in groups.items()}


def _plain(name: str, value: Any) -> Any:
    """NumPy and pandas values as Python's own, so that they can be recorded. Columns of data stay as they are."""
    if name == "group":
        return _groups(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if name == "term_prior" and hasattr(value, "items"):
        return dict(value.items())
    if name in ("columns", "always", "methods", "model") and isinstance(value, Iterable) and not isinstance(value, str):
        return list(map(str, sorted(value) if isinstance(value, Set) else value))
    return value.item() if getattr(value, "shape", None) == () else value


def _checked(setting: Field[Any], value: Any) -> Any:
    kind, choices = setting.metadata.get("kind"), setting.metadata.get("choices")
    if value is None:
        return setting.default
    if kind in (int, float):
        return checked_level(_number(setting, value)) if setting.name == "level" else _number(setting, value)
    if setting.metadata.get("group") == PYTHON:
        return value
    value = _plain(setting.name, value)
    if kind is bool and not (isinstance(value, int) and value in (0, 1)):
        raise InputError(f"{setting.name} is {value!r}. Give True or False.")
    if setting.name == "subset" and not isinstance(value, str):
        raise InputError("Give the subset as text, such as 'age >= 18', or select the rows of the data beforehand.")
    if kind is str and not isinstance(value, (str, setting.metadata.get("also", str))):
        raise InputError(
            f"{setting.name} cannot be a {type(value).__name__}. Give it as {flag(setting.name)} takes it."
        )
    if choices and value not in choices:
        hint = suggestion(str(value), choices)
        raise InputError(f"{flag(setting.name)} is '{value}'.{hint} Choose from {', '.join(choices)}.")
    return bool(value) if kind is bool else value


@dataclass(frozen=True, kw_only=True)
class Common(ReadOptions):
    data: Any = _setting(PYTHON, object, "a data frame, a dictionary of columns, a file, 'la-ozone', or an array X")
    comm: Any = _setting(PYTHON, object, "an MPI communicator, on which the call is then collective")
    response: str | None = _setting(
        DATA, str, "the response; every other column is a candidate", None, "Y", also=object
    )
    columns: Names | None = _setting(
        DATA, str, "only these candidates, as in a,b,c or x4,...,x10", None, "A,B", also=object, listed=True
    )
    quadratic: bool = _setting(DATA, bool, "add squares and pairwise products of the raw candidates", False)
    formula: Any = _setting(DATA, str, "the response and the candidates, as in 'y ~ a*b + C(f)'", also=object)
    always: Names = _setting(DATA, str, "terms in every model", (), "A,B", also=object, listed=True)
    group: Names | Mapping[str, Names] | None = _setting(
        DATA, str, "these candidates are one term; may be repeated", None, "NAME=A,B", also=dict, repeated=True
    )
    weights: Any = _setting(
        DATA,
        str,
        "precision weights of a normal response, such as 1/sd^2; for counts of rows see --frequency; "
        "there are no survey weights",
        None,
        "W",
        also=object,
    )
    frequency: Any = _setting(DATA, str, "each row stands for this many identical rows", None, "COLUMN", also=object)
    subset: str | None = _setting(DATA, str, "only the rows where this holds, as in 'age >= 18'", None, "EXPRESSION")
    family: str = _setting(
        DATA, str, "the distribution of the response", likelihoods.DEFAULT, choices=likelihoods.LIKELIHOODS
    )
    event: str | float | None = _setting(
        DATA, str, "the level of a binary response that counts as 1", None, "LEVEL", also=int | float
    )
    trials: Any = _setting(DATA, str, "binomial totals: a column, an expression or a number", None, "N", also=object)
    offset: Any = _setting(
        DATA, str, "added to the linear predictor, as in 'log(exposure)'", None, "EXPRESSION", also=object
    )
    dispersion: str | float | None = _setting(
        DATA, str, "the variance over the family's; by default 1", None, "auto|VALUE", also=int | float
    )
    prior: str = _setting(PRIORS, str, ", ".join(coefficient_priors.FORMS), "g", "NAME", words=coefficient_priors.NAMES)
    g: str | float | None = _setting(
        PRIORS,
        str,
        f"for the g-prior: a number, or {', '.join(coefficient_priors.G_RULES)}; by default n",
        None,
        "VALUE",
        also=int | float,
    )
    model_prior: str | None = _setting(
        PRIORS,
        str,
        f"{model_names.WRITTEN}; by default uniform, or a sparse one past 10,000 columns",
        None,
        "NAME",
        words=model_names.FORMS,
    )
    term_prior: str | Mapping[str, float] | None = _setting(
        PRIORS, str, "prior probabilities of terms", None, "A=0.2,B=0.9", also=dict, listed=True
    )
    max_size: int | None = _setting(PRIORS, int, "the most candidate terms in a model", None, "K", low=1)
    heredity: bool = _setting(PRIORS, bool, "allow a product or square only with its parents", False)
    top: int = _settled(int, "models kept", 1000, "K", low=1, high=limits.MAX_TOP)
    level: float = _setting(SHOWING, float, "of the coefficients' credible intervals", LEVEL, "P", low=0, high=1)
    model: Names | None = _setting(
        SHOWING, str, "show one model's coefficients too: hpm, mpm, or its terms", None, "A,B", also=list
    )
    ranks: int | None = _setting(
        RUNNING, int, "ranks to start on this machine; 1 stays in this process", None, "N", low=1, high=4096
    )
    checkpoint: FilePath | None = _setting(RUNNING, str, "save progress here; the same command resumes", None, "PATH")
    checkpoint_every: float = _setting(RUNNING, float, "time between checkpoints", 60, "SECONDS", low=0)
    time_limit: float | None = _setting(RUNNING, float, "stop after this long", None, "SECONDS", low=0)
    out: FilePath | None = _setting(
        RUNNING, str, "save the result as netCDF, or as .html, .json, .csv or .tex", None, "FILE.nc"
    )
    dry_run: bool = _setting(RUNNING, bool, "measure the rate and say how long --ranks would take, and stop", False)
    progress: bool = _setting(RUNNING, bool, "show progress on standard error", True)

    @classmethod
    def keywords(cls, python: bool = False) -> list[Field[Any]]:
        """Those that are flags, or all."""
        ordered = sorted(fields(cls), key=lambda setting: "group" not in setting.metadata)
        return [setting for setting in ordered if python or setting.metadata.get("group") != PYTHON]

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> Self:
        known = {setting.name: setting for setting in cls.keywords(python=True)}
        require_known(given, known, f"{cls.__name__.lower()}() has")
        if given.get("dry_run"):  # no rank is started, so any number may be asked about
            known["ranks"] = _setting(RUNNING, int, "", low=1)
            known["ranks"].name = "ranks"
        values = {name: _checked(known[name], value) for name, value in given.items()}
        reading = reading_options({part.name: values.get(part.name) for part in fields(ReadOptions)})
        return cls(**values | vars(reading))

    def identity(self) -> dict[str, Any]:
        """The method's settings that a checkpoint must agree on, other than those that the job settles."""
        about = {setting.name: setting.metadata for setting in self.keywords()}
        given = {name: value for name, value in self.record().items() if about[name].get("group") == METHOD}
        return {name: value for name, value in given.items() if not about[name].get("settled")}

    def record(self) -> dict[str, Any]:
        """What differs from the defaults and bears on the answer, as JSON."""
        recorded: dict[str, Any] = {}
        for setting in self.keywords():
            value = getattr(self, setting.name)
            if setting.name == "group" and value:
                recorded["group"] = value
            elif setting.name == "phenotype" and isinstance(value, str):
                value = os.path.basename(value)  # as the data's name is
            elif isinstance(value, Mapping) and setting.name not in _BY_VALUE:
                value = ",".join(f"{name}={probability}" for name, probability in value.items())
            elif (
                isinstance(value, Sequence)
                and all(isinstance(part, str) for part in value)
                and not isinstance(value, str)
            ):
                value = list(value) or ("1" if setting.name == "model" else None)
            if (
                isinstance(value, str | int | float | list)
                and not (setting.name in _BY_VALUE and isinstance(value, list))  # a column of data
                and value != setting.default
                and setting.metadata.get("group") != RUNNING
            ):
                recorded[setting.name] = value
        return recorded


@dataclass(frozen=True, kw_only=True)
class Averaging(Common):
    coefficients: bool | None = _settled(bool, "average the coefficients; by default wherever that adds only seconds")
    draws: int | None = _settled(int, "posterior draws of models to store", None, "N", low=0, high=limits.MAX_DRAWS)
    seed: int | None = _settled(
        int, "the same seed gives the same result on any ranks", None, "S", low=0, high=2**63 - 1
    )


@dataclass(frozen=True, kw_only=True)
class Exact(Averaging):
    """Enumerate every model, or all that matter."""

    tolerance: float | None = _setting(
        METHOD, float, "skip models proven to hold at most this share of the posterior", None, "T", low=1e-12, high=0.99
    )
    shard: str | tuple[int, int] | None = _setting(
        RUNNING, str, "run part I of N, from 0, for `merge` to join", None, "I/N", also=tuple | list
    )


@dataclass(frozen=True, kw_only=True)
class Replicated(Averaging):
    iterations: int | None = _settled(
        int,
        f"of each replicate: Gibbs sweeps after burn-in, or distinct models; by default {ITERATIONS:,}, "
        "and more where tempered chains are unsettled",
        None,
        "N",
        low=1,
        high=limits.MAX_SWEEPS,
    )
    burn_in: int | None = _settled(
        int,
        "Gibbs sweeps to discard; for `sample --method bas`, its Metropolis steps",
        None,
        "B",
        low=0,
        high=limits.MAX_SWEEPS,
    )
    thin: int = _settled(int, "keep every T-th Gibbs sweep", 1, "T", low=1, high=limits.MAX_SWEEPS)
    start: str | None = _settled(str, "the first model", choices=("null", "full", "random"))
    swaps: bool | None = _settled(bool, "add swap moves to Gibbs; on in `sample`, off in `compare`")
    draw_g: bool = _settled(bool, "let Gibbs draw g by Metropolis-Hastings, and not integrate it out", False)
    tempering: bool | None = _settled(
        bool, "let Gibbs cross between modes, by tempering and jumps; on in `sample`, off in `compare`"
    )


@dataclass(frozen=True, kw_only=True)
class Sample(Replicated):
    """Estimate the posterior from independent replicates."""

    method: str = _settled(str, "the sampler", "gibbs", choices=tuple(METHODS))
    replicates: int = _settled(int, "independent runs", 4, "R", low=1, high=limits.MAX_REPLICATES)
    target_se: float | None = _settled(
        float, "double Gibbs chains until every error is this small", None, "SE", low=1e-6, high=0.5
    )
    max_iterations: int = _settled(
        int, "the cap for a run that sets its own length", 10_000_000, "N", low=1, high=limits.MAX_SWEEPS
    )


@dataclass(frozen=True, kw_only=True)
class Compare(Replicated):
    """Run replicates of each sampler, side by side."""

    methods: str | Sequence[str] = _settled(str, "the samplers", ",".join(METHODS), "A,B", also=list, listed=True)
    replicates: int = _settled(int, "independent runs of each method", 10, "R", low=1, high=limits.MAX_REPLICATES)
    exact: Any = _settled(str, "a result of `exact` or `best` on the same problem", None, "RESULT.nc", also=object)


@dataclass(frozen=True, kw_only=True)
class Best(Common):
    """Prove which models are the most probable, without visiting all."""

    gibbs: Any = _settled(
        str, "a Gibbs result on the same problem, for estimated probabilities", None, "RESULT.nc", also=object
    )


COMMANDS: dict[str, type[Common]] = {"exact": Exact, "sample": Sample, "compare": Compare, "best": Best}
