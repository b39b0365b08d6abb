"""The dispersion of a binomial or Poisson response: the one that is given, its estimate, and its caution."""

import math
from dataclasses import replace

from mpibvs.errors import InputError
from mpibvs.model.separation import pearson_ratio
from mpibvs.results.subject import Subject

_OVERDISPERSED, _CHANCE = 1.2, 0.001


def given_dispersion(given: str | float | None) -> float | None:
    """None for `auto`."""
    try:
        value = None if str(given).strip().lower() == "auto" else float(1 if given is None else given)
    except ValueError:
        value = math.nan
    if isinstance(given, bool) or not (value is None or 1e-6 <= value <= 1e12):
        raise InputError(f"--dispersion is '{given}'. Give auto, or a number from 1e-6 to 1e12.")
    return value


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
