"""Which commands, flags, likelihoods and sources of data go together.

`FEATURES` says which `Ability` each command and flag needs. It gives the refusals, the table in docs/reference.md, and
the cases of tests/commands/test_contract.py. `CONFLICTS` has the settings that exclude each other whatever the data.

A source of data is an ordinary table, or a wide one, which has too many candidates for their cross-products. A feature
that needs nothing is listed for the sake of the table and the tests.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from mpibvs import limits
from mpibvs.abilities import Ability
from mpibvs.likelihoods import LIKELIHOODS, likelihood_named
from mpibvs.likelihoods.interface import Likelihood
from mpibvs.priors.coefficients import coefficient_prior
from mpibvs.settings import Common, flag
from mpibvs.sources import SOURCES
from mpibvs.sources.interface import DataSource

_TAKES_NO_FLAG = "{flag} does not apply to {response}. {cure}"
_TOO_WIDE = "There are {n_candidates:,} candidates, past the limit of {limit:,} "
_USE_SAMPLE = _TOO_WIDE + "for `{command}`. Use `sample`, which takes up to {wide_limit:,}, or name fewer --columns."
_DROP_FLAG = _TOO_WIDE + "with {flag}. Drop it, or name fewer --columns."

# What the user meant by --weights shows in their values, so the refusal is left to `ResponseReader.check_weights`.
_REFUSED_ON_READING = ""


def _is_given(value: Any) -> bool:
    is_empty = isinstance(value, list | tuple | dict) and not value
    return not (value is None or value is False or is_empty)


@dataclass(frozen=True)
class Feature:
    """A command, or a flag of one. Each need maps an ability to the refusal where it is lacking."""

    label: str
    command: str | None = None  # None for a flag of every analysis
    setting: str | None = None  # None for the command itself
    of_likelihood: Mapping[Ability, str] = field(default_factory=dict)
    of_source: Mapping[Ability, str] = field(default_factory=dict)
    when: Callable[[Any], bool] | None = None  # whether the settings ask for it; by default, if `setting` is given

    def is_asked(self, command: str, settings: Common) -> bool:
        if self.command not in (None, command):
            return False
        if self.when is not None:
            return self.when(settings)
        return self.setting is None or _is_given(getattr(settings, self.setting, None))

    def suits_likelihood(self, likelihood: type[Likelihood]) -> bool:
        return self.of_likelihood.keys() <= likelihood.abilities

    def suits_source(self, source: type[DataSource]) -> bool:
        return self.of_source.keys() <= source.abilities


def prior_name(settings: Common) -> str:
    return coefficient_prior(settings.prior, settings.g, 10, 10).name  # any sizes give the name


_CROSS_PRODUCTS = Ability.ALL_CROSS_PRODUCTS

TOLERANCE = Feature(
    "`exact --tolerance`",
    "exact",
    "tolerance",
    of_likelihood={
        Ability.LEAST_SQUARES: "--tolerance proves its bounds from least squares, so it takes no --family {family}. "
        "Drop it, or use `sample`."
    },
    of_source={_CROSS_PRODUCTS: _USE_SAMPLE},
)
BEST_WITH_G_PRIOR = Feature(
    "`best` with a g-prior",
    "best",
    "prior",
    when=lambda settings: prior_name(settings) != "bic",
    of_likelihood={
        Ability.LEAST_SQUARES: "Under --family {family} only BIC has a bound that `best` can prove, since the Laplace "
        "approximation of a g-prior may fall as terms are added. Give --prior bic, or use `exact` or `sample`."
    },
    of_source={_CROSS_PRODUCTS: _USE_SAMPLE},
)

# A refusal comes from the first of these that is asked for and cannot be had.
FEATURES = (
    Feature("`--weights`", None, "weights", {Ability.WEIGHTS: _REFUSED_ON_READING}),
    Feature("`--trials`", None, "trials", {Ability.TRIALS: _TAKES_NO_FLAG}),
    Feature("`--event`", None, "event", {Ability.EVENT: _TAKES_NO_FLAG}),
    Feature("`--offset`", None, "offset", {Ability.OFFSET: _TAKES_NO_FLAG}),
    Feature("`--dispersion`", None, "dispersion", {Ability.DISPERSION: _TAKES_NO_FLAG}),
    Feature("`--frequency`", None, "frequency"),
    Feature("`--always`", None, "always"),
    Feature("`exact`", "exact", of_source={_CROSS_PRODUCTS: _USE_SAMPLE}),
    Feature("`exact --shard`", "exact", "shard", of_source={_CROSS_PRODUCTS: _USE_SAMPLE}),
    TOLERANCE,
    Feature("`best --prior bic`", "best", of_source={_CROSS_PRODUCTS: _USE_SAMPLE}),
    BEST_WITH_G_PRIOR,
    Feature(
        "`compare`",
        "compare",
        of_likelihood={
            Ability.LEAST_SQUARES: "`compare` repeats an experiment on linear models, so it takes no --family "
            "{family}. Run `sample` with each --method."
        },
        of_source={_CROSS_PRODUCTS: _USE_SAMPLE},
    ),
    Feature("`sample`", "sample"),
    Feature(
        "`sample --method bas` or `ssbm`",
        "sample",
        "method",
        when=lambda settings: settings.method != "gibbs",
        of_source={_CROSS_PRODUCTS: _TOO_WIDE + "for any --method but gibbs. Use that, or name fewer --columns."},
    ),
    Feature("`--group`", None, "group", of_source={_CROSS_PRODUCTS: _DROP_FLAG}),
    Feature("`--term-prior`", None, "term_prior", of_source={_CROSS_PRODUCTS: _DROP_FLAG}),
    Feature("`--heredity`", None, "heredity", of_source={_CROSS_PRODUCTS: _DROP_FLAG}),
    Feature(
        "`sample --draw-g`",
        "sample",
        "draw_g",
        of_likelihood={
            Ability.LEAST_SQUARES: "Under --family {family} g is always integrated out, since a move then needs one "
            "fit. Drop --draw-g."
        },
        of_source={_CROSS_PRODUCTS: _DROP_FLAG},
    ),
)


class Conflict(NamedTuple):
    command: str | None
    arises: Callable[[Any], bool]  # of the settings
    refusal: str


def _would_lose_work(settings: Common) -> bool:
    """Only `best` and `exact --tolerance` have an answer when they are stopped."""
    return settings.time_limit is not None and settings.checkpoint is None


_LOST_WORK = "--time-limit would throw the work away. Add --checkpoint PATH, so that the same command resumes."

CONFLICTS = (
    Conflict(
        None,
        lambda settings: settings.event is not None and settings.trials is not None,
        "--event picks one of two labels, and this response is a count. Drop it.",
    ),
    Conflict(
        "exact",
        lambda settings: settings.shard is not None and settings.tolerance is not None,
        "--tolerance shares its work among ranks as it goes, so it has no shards. Drop --shard.",
    ),
    Conflict(
        "sample",
        lambda settings: settings.method == "ssbm" and bool(settings.burn_in),
        "SSBM has no burn-in. Drop --burn-in.",
    ),
    Conflict("exact", lambda settings: _would_lose_work(settings) and settings.tolerance is None, _LOST_WORK),
    Conflict("sample", _would_lose_work, _LOST_WORK),
    Conflict("compare", _would_lose_work, _LOST_WORK),
)


def _cure(ability: Ability, likelihood: type[Likelihood]) -> str:
    if ability in likelihood.cures:
        return likelihood.cures[ability]
    able = [name for name in LIKELIHOODS if ability in likelihood_named(name).abilities]
    return f"Drop it, or give --family {' or '.join(able)}."


def refusal(command: str, settings: Common, likelihood: type[Likelihood]) -> str | None:
    """Why these settings do not go together, whatever the data, if they do not."""
    for feature in FEATURES:
        for ability, text in feature.of_likelihood.items():
            if text and ability not in likelihood.abilities and feature.is_asked(command, settings):
                return text.format(
                    family=likelihood.name,
                    response=likelihood.labels.response,
                    flag=flag(feature.setting or ""),
                    cure=_cure(ability, likelihood),
                )
    for conflict in CONFLICTS:
        if conflict.command in (None, command) and conflict.arises(settings):
            return conflict.refusal
    return None


def source_refusal(command: str, settings: Common, abilities: frozenset[Ability], n_candidates: int) -> str | None:
    """Why these settings cannot be used with a source of these abilities, if they cannot."""
    for feature in FEATURES:
        for ability, text in feature.of_source.items():
            if ability not in abilities and feature.is_asked(command, settings):
                return text.format(
                    command=command,
                    flag=flag(feature.setting or ""),
                    n_candidates=n_candidates,
                    limit=limits.MAX_COLUMNS,
                    wide_limit=limits.MAX_WIDE,
                )
    return None


def manual_table() -> str:
    """In Markdown."""
    likelihoods = [likelihood_named(name) for name in LIKELIHOODS]
    sources = SOURCES[::-1]  # the ordinary one first
    headings = ["Command or flag", *(f"`{one.name}`" for one in likelihoods), *(one.title for one in sources)]
    rows = [headings, ["---"] * len(headings)]
    for feature in FEATURES:
        suits = [*map(feature.suits_likelihood, likelihoods), *map(feature.suits_source, sources)]
        rows.append([feature.label, *("Yes" if one else "No" for one in suits)])
    return "".join(f"| {' | '.join(row)} |\n" for row in rows)
