"""From a command's settings to the table that it reads, once the settings are known to suit the response."""

from contextlib import AbstractContextManager
from typing import cast

from mpibvs.data.design.build import Reading, open_design
from mpibvs.data.design.groups import Groups
from mpibvs.errors import InputError
from mpibvs.likelihoods import NORMAL, family
from mpibvs.likelihoods.counts.dispersion import given_dispersion
from mpibvs.likelihoods.counts.response import Distribution
from mpibvs.priors.coefficients import coefficient_prior
from mpibvs.settings import Common, flag

_NOT_FOR_NORMAL = {
    "event": "Add --family binomial.",
    "trials": "Add --family binomial.",
    "offset": "For counts, add --family poisson. From a normal response y subtract the offset a, as in I(y - a).",
    "dispersion": "Its variance is always estimated, so drop the flag; or for counts, add --family poisson.",
}


def _refusal(command: str, settings: Common) -> str:
    name = f"--family {settings.family}"
    if settings.family == NORMAL:
        for setting, cure in _NOT_FOR_NORMAL.items():
            if getattr(settings, setting) is not None:
                return f"{flag(setting)} does not apply to a normal response. {cure}"
        return ""
    if settings.trials is not None and not family(settings.family).has_trials:
        return (
            f"{name} has no trials. For successes among them, use --family binomial. For an exposure n, give "
            "--offset 'log(n)' in place of --trials."
        )
    if settings.event is not None and (settings.trials is not None or not family(settings.family).has_trials):
        return "--event picks one of two labels, and this response is a count. Drop it."
    if command == "compare":
        return (
            f"`compare` repeats an experiment on linear models, so it takes no {name}. Run `sample` with each --method."
        )
    if getattr(settings, "tolerance", None) is not None:
        return f"--tolerance proves its bounds from least squares, so it takes no {name}. Drop it, or use `sample`."
    if getattr(settings, "draw_g", False):
        return f"Under {name} g is always integrated out, since a move then needs one fit. Drop --draw-g."
    if command == "best" and coefficient_prior(settings.prior, settings.g, 10, 10).name != "bic":
        return (
            f"Under {name} only BIC has a bound that `best` can prove, since the Laplace approximation of a g-prior "
            "may fall as terms are added. Give --prior bic, or use `exact` or `sample`."
        )
    return ""


def _distribution(command: str, settings: Common) -> Distribution:
    if refusal := _refusal(command, settings):
        raise InputError(refusal)
    given_dispersion(settings.dispersion)
    return Distribution(settings.family, settings.event, settings.trials, settings.offset, settings.dispersion)


def open_reading(command: str, settings: Common, wide_refusal: str) -> AbstractContextManager[Reading]:
    return open_design(
        settings.data,
        settings.formula,
        response=settings.response,
        columns=settings.columns,
        quadratic=settings.quadratic,
        always=settings.always,
        weights=settings.weights,
        frequency=settings.frequency,
        subset=settings.subset,
        groups=cast(Groups | None, settings.group),
        distribution=_distribution(command, settings),
        options=settings,
        wide_refusal=wide_refusal,
    )
