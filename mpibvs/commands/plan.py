"""A command's settings as a `Plan`: checked against each other and against the disk, before any data are read."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, Generic, TypeVar, cast

from mpibvs.commands import capabilities
from mpibvs.data.design.groups import Groups
from mpibvs.data.design.request import Request
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.likelihoods import likelihood_named
from mpibvs.likelihoods.interface import Likelihood, ResponseOptions
from mpibvs.priors.coefficients import MIXTURES
from mpibvs.report import output
from mpibvs.settings import COMMANDS, ITERATIONS, Common, Compare, Sample, flag
from mpibvs.sources import SOURCES
from mpibvs.sources.interface import DataSource
from mpibvs.storage import check_output

Settings = TypeVar("Settings", bound=Common, covariant=True)

FEWEST_DRAWS = 10  # of one chain, to judge its error
_MOST_SHARDS = 1_000_000  # files, which is more than any scheduler's job array
_GIBBS_ONLY = ("swaps", "draw_g", "tempering", "target_se")


@dataclass(frozen=True)
class Plan(Generic[Settings]):
    command: str
    settings: Settings
    likelihood: type[Likelihood]
    response_options: ResponseOptions
    request: Request  # what to read from the table
    sources: tuple[type[DataSource], ...]  # those that can serve these settings
    shard: tuple[int, int]  # part I of N, which is 0 of 1 for a whole job
    methods: tuple[str, ...]  # the samplers to run, if any


def _shard(given: Any) -> tuple[int, int]:
    try:
        texts = given.split("/") if isinstance(given, str) else map(str, given or (0, 1))
        part, n_parts = map(int, texts)
    except (TypeError, ValueError):
        part = n_parts = 0
    if not 0 <= part < n_parts <= _MOST_SHARDS:
        raise InputError(
            f"--shard is '{given}'. Write I/N with I from 0 to N - 1 and N at most {_MOST_SHARDS:,}, as in 0/8.",
            code=ErrorCode.SETTING,
        )
    return part, n_parts


def _compared_methods(settings: Compare) -> tuple[str, ...]:
    names = settings.methods.split(",") if isinstance(settings.methods, str) else list(settings.methods)
    for name in names or [""]:
        if name not in METHODS:
            raise InputError(
                f"--methods has '{name}'.{suggestion(str(name), METHODS)} Choose from {', '.join(METHODS)}.",
                code=ErrorCode.SETTING,
            )
    return tuple(method for method in METHODS if method in names)


def _check_gibbs(settings: Sample | Compare) -> None:
    iterations = settings.iterations or ITERATIONS
    if iterations // settings.thin < FEWEST_DRAWS:
        raise InputError(
            f"Gibbs keeps one sweep in {settings.thin}, and needs at least {FEWEST_DRAWS} draws to judge its error. "
            f"Give --iterations {FEWEST_DRAWS * settings.thin} or more.",
            code=ErrorCode.SETTING,
        )
    if settings.draw_g and (prior := capabilities.prior_name(settings)) not in MIXTURES:
        and_g = "" if settings.g is None else " and drop --g"
        raise InputError(
            f"--draw-g needs a prior on g, and '{prior}' has none. Drop --draw-g, or give --prior one of "
            f"{', '.join(MIXTURES)}{and_g}.",
            code=ErrorCode.UNSUPPORTED,
        )


def _refuse_flags_of_gibbs(settings: Sample | Compare) -> None:
    given = [name for name in _GIBBS_ONLY if getattr(settings, name, None)]
    if settings.thin > 1:
        given.append("thin")
    if given:
        raise InputError(
            f"{flag(given[0])} applies to Gibbs alone. Drop it, or use that method.", code=ErrorCode.UNSUPPORTED
        )


def _methods(settings: Common) -> tuple[str, ...]:
    if not isinstance(settings, Sample | Compare):
        return ()
    methods = (settings.method,) if isinstance(settings, Sample) else _compared_methods(settings)
    if "gibbs" in methods:
        _check_gibbs(settings)
    else:
        _refuse_flags_of_gibbs(settings)
    return methods


def _check_ranks(settings: Common, n_ranks: int | None) -> None:
    if n_ranks is not None and settings.ranks not in (None, n_ranks) and not settings.dry_run:
        raise InputError(
            f"--ranks is {settings.ranks}, but this already runs on {n_ranks}. Drop --ranks, or the launcher.",
            code=ErrorCode.SETTING,
        )


def _check_outputs(settings: Common) -> None:
    """They must be writable, and must not replace an input or each other."""
    inputs = {
        "the data": settings.data,
        "--phenotype": settings.phenotype,
        "--exact": getattr(settings, "exact", None),
        "--gibbs": getattr(settings, "gibbs", None),
    }
    if settings.checkpoint is not None:
        check_output(settings.checkpoint, "--checkpoint", inputs)
    if settings.out is not None:
        is_shard = getattr(settings, "shard", None) is not None
        output.check(settings.out, "--out", inputs | {"--checkpoint": settings.checkpoint}, is_shard)


def _check_wide(command: str, settings: Common, n_candidates: int) -> None:
    """The candidates are too many for their cross-products, so the settings must do without those."""
    refusal = capabilities.source_refusal(command, settings, frozenset(), n_candidates)
    if refusal is not None:
        raise InputError(refusal, code=ErrorCode.UNSUPPORTED)


def _request(command: str, settings: Common, likelihood: type[Likelihood], options: ResponseOptions) -> Request:
    quantities = {
        "weights": settings.weights,
        "frequency": settings.frequency,
        "trials": str(settings.trials) if isinstance(settings.trials, int) else settings.trials,
        "offset": settings.offset,
    }
    return Request(
        response_reader=likelihood.response_reader(options),
        formula=settings.formula,
        response=settings.response,
        columns=settings.columns,
        quadratic=settings.quadratic,
        always=settings.always,
        groups=cast(Groups, settings.group or {}),
        subset=settings.subset,
        options=settings,
        quantities={role: given for role, given in quantities.items() if given is not None},
        check_wide=partial(_check_wide, command, settings),
    )


def make_plan(command: str, keywords: Mapping[str, Any], n_ranks: int | None = None) -> Plan[Any]:
    """`n_ranks` is how many a launcher or a communicator has given, if one has."""
    settings = COMMANDS[command].from_keywords(keywords)
    likelihood = likelihood_named(settings.family)
    shard = _shard(getattr(settings, "shard", None))
    refusal = capabilities.refusal(command, settings, likelihood)
    if refusal is not None:
        raise InputError(refusal, code=ErrorCode.UNSUPPORTED)
    methods = _methods(settings)
    _check_ranks(settings, n_ranks)
    _check_outputs(settings)

    options = ResponseOptions(settings.event, settings.trials, settings.dispersion)
    sources = tuple(
        source for source in SOURCES if not capabilities.source_refusal(command, settings, source.abilities, 0)
    )
    request = _request(command, settings, likelihood, options)
    return Plan(command, settings, likelihood, options, request, sources, shard, methods)
