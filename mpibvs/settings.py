"""Every setting of the four analyses, declared once.

A field `burn_in` is the Python keyword `burn_in` and the flag `--burn-in`. Its annotation is the type that an editor
shows. Its `About` has the rest: the help, the values allowed, and how a result records it. The command line's parser
and the signatures and docstrings of `mpibvs.exact` and its like are all made from these, so a new setting is one new
field.

The first half of this file checks and records a single value. The second half has one class for each command.
`commands/plan.py` then checks the settings against each other.

A checkpoint's *identity* is what a run must share with it in order to resume from it.
"""

import math
import numbers
import os
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence, Set
from dataclasses import Field, dataclass, field, fields, replace
from typing import Any, Self

from mpibvs import likelihoods, limits
from mpibvs.data.tables.options import ReadOptions, reading_options, require_known
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.priors import coefficients as coefficient_priors
from mpibvs.priors import model_names

FilePath = str | os.PathLike[str]
Names = str | Iterable[str]  # of columns or terms: several, or one string with commas

# The sections of the settings, which are the headings in --help.
PYTHON = "python"  # keywords that have no flag
DATA = "data"
PRIORS = "priors"
METHOD = "method"  # these enter a checkpoint's identity. The data and priors enter through the study's own
SHOWING = "showing"
RUNNING = "running"  # these do not bear on the answer, so a result does not record them
READING = "reading the file"  # the fields of `ReadOptions`

ITERATIONS = 10_000  # of a replicate, by default
LEVEL = 0.95  # of a credible interval, by default
_MOST_LOCAL_RANKS = 4096  # a round number, past the cores of any one machine
_LARGEST_SEED = 2**63 - 1  # what a 64-bit integer holds


def flag(name: str) -> str:
    """The flag of a keyword: --burn-in for burn_in."""
    return "--" + name.replace("_", "-")


def _unchanged(value: Any) -> Any:
    return value


def _as_json(value: Any) -> Any:
    """A number, text or a list as a result records it. None for an empty list, and for what JSON cannot hold."""
    if isinstance(value, str | int | float):
        return value
    if isinstance(value, Sequence) and all(isinstance(part, str) for part in value):
        return list(value) or None
    return value if isinstance(value, list) else None


@dataclass(frozen=True)
class About:
    """All that is known of a setting, other than its name, default and annotation."""

    section: str
    kind: type  # as the command line gives it: bool, int, float or str; or object, if any value passes here
    help: str
    metavar: str = ""  # stands for the value in --help

    # The values allowed.
    low: float = -math.inf
    high: float = math.inf
    unbounded_in_dry_run: bool = False  # whether `high` is lifted when nothing will be run
    choices: Collection[str] = ()
    words: Collection[str] = ()  # values that a message may name, where they are not the only choices
    also: Any = str  # the types that Python may give in place of text
    type_refusal: str = ""  # for a value of another type, if there is better advice than the usual
    convert: Callable[[Any], Any] = _unchanged  # to the one form that the program uses; it may refuse the value

    # The flag.
    listed: bool = False  # it takes a list with commas, to which a user may try to add by repeating the flag
    repeated: bool = False  # it may be given several times
    parsed_as: type = str  # by argparse. Most numbers stay text until they are checked here, so that 1e6 is whole

    # What is stored.
    recorded_as: Callable[[Any], Any] = _as_json  # to plain JSON, or to None if there is nothing to record
    may_be_data: bool = False  # Python may give a column's values in place of its name. Those are not recorded
    settled: bool = False  # the job works out its value, and itself puts that in the identity if it belongs there


def about(setting: Field[Any]) -> About:
    """The description of a field. `ReadOptions` lies below this module, and describes its own in a plainer way."""
    known = setting.metadata
    if "about" in known:
        return known["about"]
    return About(READING, object, known["help"], listed=known["listed"], parsed_as=int if known["whole"] else str)


def _setting(section: str, kind: type, help_text: str, default: Any = None, **more: Any) -> Any:
    """A field of a command's class. `more` are further fields of `About`."""
    return field(default=default, metadata={"about": About(section, kind, help_text, **more)})


def _settled(kind: type, help_text: str, default: Any = None, **more: Any) -> Any:
    """A setting of the method whose final value the job works out."""
    return _setting(METHOD, kind, help_text, default, settled=True, **more)


def _as_for_reading(name: str, **more: Any) -> dict[str, About]:
    """The metadata for declaring a field of `ReadOptions` again, with further fields of `About`."""
    (setting,) = (one for one in fields(ReadOptions) if one.name == name)
    return {"about": replace(about(setting), **more)}


# Conversions, for `About.convert`.


def checked_level(level: Any) -> float:
    """The probability within a credible interval, which can be neither 0 nor 1."""
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise InputError(
            f"--level is {level}. Give a probability between 0 and 1, such as 0.95.", code=ErrorCode.SETTING
        )
    return float(level)


def _plain(value: Any) -> Any:
    """A path or a NumPy scalar as Python's own text or number, so that it can be recorded."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_scalar = getattr(value, "shape", None) == ()
    return value.item() if is_scalar else value


def _name_list(names: Any) -> Any:
    """Any collection of names as a list. A set is sorted, since its order changes from run to run."""
    if isinstance(names, str) or not isinstance(names, Iterable):
        return names
    ordered = sorted(names) if isinstance(names, Set) else names
    return [str(name) for name in ordered]


def _dictionary(value: Any) -> Any:
    """A mapping or a pandas Series as a dictionary."""
    return dict(value.items()) if hasattr(value, "items") else value


def _split_groups(entries: list[Any]) -> dict[str, str]:
    """Entries such as name=a,b,c, by their names."""
    for entry in entries:
        if not (isinstance(entry, str) and "=" in entry):
            raise InputError(f"Cannot read --group '{entry}'. Write it as name=a,b,c.", code=ErrorCode.SETTING)
    groups = dict(entry.split("=", 1) for entry in entries)
    if len(groups) < len(entries):
        raise InputError("Two groups have the same name. Give --group once for each name.", code=ErrorCode.SETTING)
    return groups


def _groups(given: Any) -> dict[str, list[str]]:
    """From name=a,b,c, a list of such, or a mapping. A list of one member is still to be split at its commas."""
    if not isinstance(given, Mapping):
        given = _split_groups(list(given) if isinstance(given, list | tuple) else [given])
    groups = {}
    for key, value in given.items():
        name = str(key).strip()
        members = _name_list(_plain(value))
        if not (name and isinstance(members, str | list) and members):
            raise InputError(f"The group '{name}' needs a name and members, as in name=a,b,c.", code=ErrorCode.SETTING)
        groups[name] = [members] if isinstance(members, str) else members
    return groups


# How results record a value, for `About.recorded_as`.


def _recorded_groups(groups: dict[str, list[str]]) -> Any:
    return groups or None


def _recorded_term_prior(prior: Any) -> Any:
    """As the flag takes it: a=0.2,b=0.9."""
    if isinstance(prior, Mapping):
        return ",".join(f"{term}={probability}" for term, probability in prior.items())
    return prior


def _recorded_model(model: Any) -> Any:
    """The model with no terms is written 1, as in a formula."""
    return "1" if model == [] else _as_json(model)


def _recorded_file(path: Any) -> Any:
    """Without its folder, as the data's name is."""
    return os.path.basename(path) if isinstance(path, str) else path


# Checks of one value.


def _as_number(value: Any, whole: bool) -> float:
    """NaN if it is none. A whole number does not pass through a float, which would round a large seed."""
    is_integer = isinstance(value, numbers.Integral) or (isinstance(value, str) and value.isdigit())
    try:
        return int(value) if whole and is_integer else float(value)
    except (TypeError, ValueError):
        return math.nan


def _checked_number(name: str, rules: About, value: Any) -> float:
    whole = rules.kind is int
    number = _as_number(value, whole)
    in_range = rules.low <= number <= rules.high and number != math.inf
    if isinstance(value, bool) or not in_range or (whole and number % 1):
        wanted = "a whole number" if whole else "a number"
        span = f"of at least {rules.low:,}" if rules.high == math.inf else f"from {rules.low:,} to {rules.high:,}"
        raise InputError(f"{flag(name)} is '{value}'. Give {wanted} {span}.", code=ErrorCode.SETTING)
    return int(number) if whole else number


def _checked_switch(name: str, value: Any) -> bool:
    if not (isinstance(value, int) and value in (0, 1)):
        raise InputError(f"{name} is {value!r}. Give True or False.", code=ErrorCode.SETTING)
    return bool(value)


def _check_text(name: str, rules: About, value: Any) -> None:
    if not isinstance(value, (str, rules.also)):
        usual = f"{name} cannot be a {type(value).__name__}. Give it as {flag(name)} takes it."
        raise InputError(rules.type_refusal or usual, code=ErrorCode.SETTING)
    if rules.choices and value not in rules.choices:
        hint = suggestion(str(value), rules.choices)
        raise InputError(
            f"{flag(name)} is '{value}'.{hint} Choose from {', '.join(rules.choices)}.", code=ErrorCode.SETTING
        )


def _checked(setting: Field[Any], value: Any, is_dry_run: bool) -> Any:
    """The value in the form that the program uses, or a refusal. None asks for the default."""
    if value is None:
        return setting.default
    rules = about(setting)
    if rules.section == PYTHON:
        return value
    if is_dry_run and rules.unbounded_in_dry_run:
        rules = replace(rules, high=math.inf)

    if rules.kind in (int, float):
        return rules.convert(_checked_number(setting.name, rules, value))
    value = rules.convert(_plain(value))
    if rules.kind is bool:
        return _checked_switch(setting.name, value)
    if rules.kind is str:
        _check_text(setting.name, rules, value)
    return value


def _recorded(setting: Field[Any], value: Any) -> Any:
    """The value as a result records it, or None if it does not."""
    rules = about(setting)
    if value is None or rules.section == RUNNING:
        return None
    if rules.may_be_data and not isinstance(value, str | int | float):
        return None
    recorded = rules.recorded_as(value)
    return None if recorded == setting.default else recorded


# The settings of each command.


@dataclass(frozen=True, kw_only=True)
class Common(ReadOptions):
    """The settings of every analysis."""

    data: Any = _setting(PYTHON, object, "a data frame, a dictionary of columns, a file, 'la-ozone', or an array X")
    comm: Any = _setting(PYTHON, object, "an MPI communicator, on which the call is then collective")
    phenotype: Any = field(
        default=None, metadata=_as_for_reading("phenotype", may_be_data=True, recorded_as=_recorded_file)
    )

    response: str | None = _setting(
        DATA, str, "the response; every other column is a candidate", metavar="Y", also=object
    )
    columns: Names | None = _setting(
        DATA,
        str,
        "only these candidates, as in a,b,c or x4,...,x10",
        metavar="A,B",
        also=object,
        convert=_name_list,
        listed=True,
    )
    quadratic: bool = _setting(DATA, bool, "add squares and pairwise products of the raw candidates", default=False)
    formula: Any = _setting(
        DATA, str, "the response and the candidates, as in 'y ~ a*b + C(f)'", also=object, may_be_data=True
    )
    always: Names = _setting(
        DATA, str, "terms in every model", default=(), metavar="A,B", also=object, convert=_name_list, listed=True
    )
    group: Names | Mapping[str, Names] | None = _setting(
        DATA,
        str,
        "these candidates are one term; may be repeated",
        metavar="NAME=A,B",
        also=dict,
        convert=_groups,
        repeated=True,
        recorded_as=_recorded_groups,
    )
    weights: Any = _setting(
        DATA,
        str,
        "precision weights of a normal response, such as 1/sd^2; for counts of rows see --frequency; "
        "there are no survey weights",
        metavar="W",
        also=object,
        may_be_data=True,
    )
    frequency: Any = _setting(
        DATA, str, "each row stands for this many identical rows", metavar="COLUMN", also=object, may_be_data=True
    )
    subset: str | None = _setting(
        DATA,
        str,
        "only the rows where this holds, as in 'age >= 18'",
        metavar="EXPRESSION",
        type_refusal="Give the subset as text, such as 'age >= 18', or select the rows of the data beforehand.",
    )
    family: str = _setting(
        DATA, str, "the distribution of the response", default=likelihoods.DEFAULT, choices=likelihoods.LIKELIHOODS
    )
    event: str | float | None = _setting(
        DATA, str, "the level of a binary response that counts as 1", metavar="LEVEL", also=int | float
    )
    trials: Any = _setting(
        DATA, str, "binomial totals: a column, an expression or a number", metavar="N", also=object, may_be_data=True
    )
    offset: Any = _setting(
        DATA,
        str,
        "added to the linear predictor, as in 'log(exposure)'",
        metavar="EXPRESSION",
        also=object,
        may_be_data=True,
    )
    dispersion: str | float | None = _setting(
        DATA,
        str,
        "the variance over the family's; by default 1",
        metavar="auto|VALUE",
        words=("auto",),
        also=int | float,
    )

    prior: str = _setting(
        PRIORS, str, ", ".join(coefficient_priors.FORMS), default="g", metavar="NAME", words=coefficient_priors.NAMES
    )
    g: str | float | None = _setting(
        PRIORS,
        str,
        f"for the g-prior: a number, or {', '.join(coefficient_priors.G_RULES)}; by default n",
        metavar="VALUE",
        words=coefficient_priors.G_RULES,
        also=int | float,
    )
    model_prior: str | None = _setting(
        PRIORS,
        str,
        f"{model_names.WRITTEN}; by default uniform, or a sparse one past 10,000 columns",
        metavar="NAME",
        words=model_names.FORMS,
    )
    term_prior: str | Mapping[str, float] | None = _setting(
        PRIORS,
        str,
        "prior probabilities of terms",
        metavar="A=0.2,B=0.9",
        also=dict,
        convert=_dictionary,
        listed=True,
        recorded_as=_recorded_term_prior,
    )
    max_size: int | None = _setting(PRIORS, int, "the most candidate terms in a model", metavar="K", low=1)
    heredity: bool = _setting(PRIORS, bool, "allow a product or square only with its parents", default=False)

    top: int = _settled(int, "models kept", default=1000, metavar="K", low=1, high=limits.MAX_TOP)

    level: float = _setting(
        SHOWING,
        float,
        "of the coefficients' credible intervals",
        default=LEVEL,
        metavar="P",
        low=0,
        high=1,
        convert=checked_level,
    )
    model: Names | None = _setting(
        SHOWING,
        str,
        "show one model's coefficients too: hpm, mpm, or its terms",
        metavar="A,B",
        words=("average", "hpm", "mpm"),
        also=list,
        convert=_name_list,
        recorded_as=_recorded_model,
    )

    ranks: int | None = _setting(
        RUNNING,
        int,
        "ranks to start on this machine; 1 stays in this process",
        metavar="N",
        low=1,
        high=_MOST_LOCAL_RANKS,
        unbounded_in_dry_run=True,
    )
    checkpoint: FilePath | None = _setting(RUNNING, str, "save progress here; the same command resumes", metavar="PATH")
    checkpoint_every: float = _setting(RUNNING, float, "time between checkpoints", default=60, metavar="SECONDS", low=0)
    time_limit: float | None = _setting(RUNNING, float, "stop after this long", metavar="SECONDS", low=0)
    out: FilePath | None = _setting(
        RUNNING, str, "save the result as netCDF, or as .html, .json, .csv or .tex", metavar="FILE.nc"
    )
    dry_run: bool = _setting(
        RUNNING, bool, "measure the rate and say how long --ranks would take, and stop", default=False
    )
    progress: bool = _setting(RUNNING, bool, "show progress on standard error", default=True)

    @classmethod
    def keywords(cls, python: bool = False) -> list[Field[Any]]:
        """The settings that have flags, or with `python` all. Those of reading come last, since few need them."""
        ordered = sorted(fields(cls), key=lambda setting: about(setting).section == READING)
        return [setting for setting in ordered if python or about(setting).section != PYTHON]

    @classmethod
    def from_keywords(cls, given: Mapping[str, Any]) -> Self:
        """Check each value by itself. The command line's values come as text, and Python's as they are."""
        known = {setting.name: setting for setting in cls.keywords(python=True)}
        require_known(given, known, f"{cls.__name__.lower()}() has")
        is_dry_run = bool(given.get("dry_run"))
        values = {name: _checked(known[name], value, is_dry_run) for name, value in given.items()}
        reading = reading_options({setting.name: values.get(setting.name) for setting in fields(ReadOptions)})
        return cls(**(values | vars(reading)))

    def record(self) -> dict[str, Any]:
        """The settings that differ from their defaults and bear on the answer, as JSON."""
        recorded = {setting.name: _recorded(setting, getattr(self, setting.name)) for setting in self.keywords()}
        return {name: value for name, value in recorded.items() if value is not None}

    def identity(self) -> dict[str, Any]:
        """The method's settings that a checkpoint must agree on, other than those that the job settles."""
        rules = {setting.name: about(setting) for setting in self.keywords()}
        return {
            name: value
            for name, value in self.record().items()
            if rules[name].section == METHOD and not rules[name].settled
        }


@dataclass(frozen=True, kw_only=True)
class Averaging(Common):
    """The settings of every analysis that averages over models, which is all but `best`."""

    coefficients: bool | None = _settled(bool, "average the coefficients; by default wherever that adds only seconds")
    draws: int | None = _settled(int, "posterior draws of models to store", metavar="N", low=0, high=limits.MAX_DRAWS)
    seed: int | None = _settled(
        int, "the same seed gives the same result on any ranks", metavar="S", low=0, high=_LARGEST_SEED
    )


@dataclass(frozen=True, kw_only=True)
class Exact(Averaging):
    """Enumerate every model, or all that matter."""

    tolerance: float | None = _setting(
        METHOD,
        float,
        "skip models proven to hold at most this share of the posterior",
        metavar="T",
        low=1e-12,
        high=0.99,
    )
    shard: str | tuple[int, int] | None = _setting(
        RUNNING, str, "run part I of N, from 0, for `merge` to join", metavar="I/N", also=tuple | list
    )


@dataclass(frozen=True, kw_only=True)
class Replicated(Averaging):
    """The settings of the analyses that run replicates, which are independent runs of a sampler."""

    iterations: int | None = _settled(
        int,
        f"of each replicate: Gibbs sweeps after burn-in, or distinct models; by default {ITERATIONS:,}, "
        "and more where tempered chains are unsettled",
        metavar="N",
        low=1,
        high=limits.MAX_SWEEPS,
    )
    burn_in: int | None = _settled(
        int,
        "Gibbs sweeps to discard; for `sample --method bas`, its Metropolis steps",
        metavar="B",
        low=0,
        high=limits.MAX_SWEEPS,
    )
    thin: int = _settled(int, "keep every T-th Gibbs sweep", default=1, metavar="T", low=1, high=limits.MAX_SWEEPS)
    start: str | None = _settled(str, "the first model", choices=("null", "full", "random"))
    swaps: bool | None = _settled(bool, "add swap moves to Gibbs; on in `sample`, off in `compare`")
    draw_g: bool = _settled(bool, "let Gibbs draw g by Metropolis-Hastings, and not integrate it out", default=False)
    tempering: bool | None = _settled(
        bool, "let Gibbs cross between modes, by tempering and jumps; on in `sample`, off in `compare`"
    )


@dataclass(frozen=True, kw_only=True)
class Sample(Replicated):
    """Estimate the posterior from independent replicates."""

    method: str = _settled(str, "the sampler", default="gibbs", choices=tuple(METHODS))
    replicates: int = _settled(int, "independent runs", default=4, metavar="R", low=1, high=limits.MAX_REPLICATES)
    target_se: float | None = _settled(
        float, "double Gibbs chains until every error is this small", metavar="SE", low=1e-6, high=0.5
    )
    max_iterations: int = _settled(
        int, "the cap for a run that sets its own length", default=10**7, metavar="N", low=1, high=limits.MAX_SWEEPS
    )


@dataclass(frozen=True, kw_only=True)
class Compare(Replicated):
    """Run replicates of each sampler, side by side."""

    methods: str | Sequence[str] = _settled(
        str, "the samplers", default=",".join(METHODS), metavar="A,B", also=list, convert=_name_list, listed=True
    )
    replicates: int = _settled(
        int, "independent runs of each method", default=10, metavar="R", low=1, high=limits.MAX_REPLICATES
    )
    exact: Any = _settled(str, "a result of `exact` or `best` on the same problem", metavar="RESULT.nc", also=object)


@dataclass(frozen=True, kw_only=True)
class Best(Common):
    """Prove which models are the most probable, without visiting all."""

    gibbs: Any = _settled(
        str, "a Gibbs result on the same problem, for estimated probabilities", metavar="RESULT.nc", also=object
    )


COMMANDS: dict[str, type[Common]] = {"exact": Exact, "sample": Sample, "compare": Compare, "best": Best}
