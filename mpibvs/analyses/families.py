"""What a binomial or Poisson response adds to an analysis: its refusals, its dispersion, and its notes."""

import math
from dataclasses import replace

import numpy as np

from mpibvs.design.response import Distribution
from mpibvs.errors import FailedFit, InputError
from mpibvs.families import FITTED, NORMAL, family
from mpibvs.model.priors import coefficient_prior
from mpibvs.model.reduction import listed
from mpibvs.model.separation import pearson_ratio, separation_by, unbounded_in, unbounded_note
from mpibvs.results.estimates import Estimates
from mpibvs.results.residuals import add_calibration
from mpibvs.results.subject import INTERCEPT, Subject
from mpibvs.settings import Common, flag

_OVERDISPERSED, _CHANCE = 1.2, 0.001
_LEADING = 20  # models that are searched for unbounded coefficients, where none were averaged


def _refusal(command: str, settings: Common) -> str:
    name = f"--family {settings.family}"
    if settings.family == NORMAL:
        given = [one for one in ("event", "trials", "offset", "dispersion") if getattr(settings, one) is not None]
        cure = "binomial" if given and given[0] in ("event", "trials") else " or ".join(FITTED)
        return f"{flag(given[0])} does not apply to a normal response. Add --family {cure}." if given else ""
    if settings.trials is not None and not family(settings.family).has_trials:
        return f"{name} has no trials. Give the log of an exposure as --offset, or use --family binomial."
    if settings.event is not None and (settings.trials is not None or not family(settings.family).has_trials):
        return "--event picks one of two labels, and this response is a count. Drop it."
    if settings.weights is not None:
        return f"Under {name} the mean sets the variance, so it takes no --weights. Use --trials or --offset."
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


def given_dispersion(given: str | float | None) -> float | None:
    """None for `auto`."""
    try:
        value = None if str(given).strip().lower() == "auto" else float(1 if given is None else given)
    except ValueError:
        value = math.nan
    if isinstance(given, bool) or not (value is None or 1e-6 <= value <= 1e12):
        raise InputError(f"--dispersion is '{given}'. Give auto, or a number from 1e-6 to 1e12.")
    return value


def distribution_of(command: str, settings: Common) -> Distribution:
    if refusal := _refusal(command, settings):
        raise InputError(refusal)
    given_dispersion(settings.dispersion)
    return Distribution(settings.family, settings.event, settings.trials, settings.offset, settings.dispersion)


def with_dispersion(subject: Subject, given: str | float | None) -> tuple[Subject, str]:
    """Also returns a caution, if the counts call for a dispersion and none is given."""
    from scipy.special import chdtrc

    design, observed, value = subject.design, subject.design.observed, given_dispersion(given)
    assert observed is not None
    if given is None and observed.event is None:
        ratio, freedom, full = pearson_ratio(subject.problem, design)
        return subject, (
            f"The counts of '{design.response}' are overdispersed: Pearson's statistic is {ratio:.3g} times its "
            f"degrees of freedom, in {'the full' if full else 'a good'} model. The evidence for terms is then "
            f"overstated, and intervals are too narrow. Give --dispersion {'auto' if full else f'{ratio:.3g}'}."
        ) * bool(ratio > _OVERDISPERSED and chdtrc(freedom, ratio * freedom) < _CHANCE)
    if value is None:
        value, _, full = pearson_ratio(subject.problem, design)
        if not (full and 1e-6 <= value <= 1e12):
            raise InputError(
                "--dispersion auto needs the residuals of the model with every term, which here is too large, fits "
                "exactly or does not converge. Give a number, or fewer candidates."
            )
    changed = replace(design, observed=replace(observed, dispersion=value))
    return subject if value == 1 else replace(subject, design=changed), ""


def explain(fault: FailedFit, subject: Subject) -> InputError:
    (separated, columns), design = fault.args, subject.design
    if separated:
        return separation_by(subject.problem, design, columns)
    return InputError(
        f"The fit of the model with {listed(design.columns[j] for j in columns) or 'no candidate'} did not converge, "
        "so there is no answer. Look for nearly dependent columns and extreme values: center() the variables of a "
        "product, take logarithms of skewed ones, or leave a term out."
    )


def finish_fits(found: Estimates) -> None:
    subject = found.subject
    if "coefficient_mean" in found.arrays:
        unbounded = np.isnan(found.arrays["coefficient_mean"])
    else:
        unbounded = unbounded_in(subject.problem, found.arrays["top_included"][:_LEADING], subject.problem.max_columns)
        unbounded |= subject.unbounded_alone
    names = np.array(subject.coefficient_names, object)
    found.facts["unbounded"] = names[unbounded].tolist()
    told = subject.unbounded_alone | ((names == INTERCEPT) & subject.unbounded_alone.any())
    if (further := names[unbounded & ~told]).size:
        found.notes.append(unbounded_note(further.tolist()))
    add_calibration(found)
