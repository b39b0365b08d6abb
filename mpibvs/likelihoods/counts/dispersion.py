"""The dispersion of a binomial or Poisson response: the one that is given, its estimate, and its caution.

Counts often vary more than their family allows. As in a quasi-likelihood, a dispersion multiplies each variance and
divides the log likelihood. It is 1 unless --dispersion gives a number, or `auto` for Pearson's statistic over its
degrees of freedom in the full model. Without that flag, the counts are tested before the work, and a caution says if
they are overdispersed. `residual_spread.py` has the statistics.
"""

import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.counts.residual_spread import (
    CountResiduals,
    largest_variance_ratio,
    leverages_of,
    overdispersion_p_value,
    residuals_of,
)
from mpibvs.likelihoods.glm.separation import full_model
from mpibvs.likelihoods.glm.surrogate import surrogate_of
from mpibvs.likelihoods.interface import Settled
from mpibvs.likelihoods.study import Study
from mpibvs.notes import Note, NoteCode

if TYPE_CHECKING:
    from mpibvs.likelihoods.counts.likelihood import Counts

_OVERDISPERSED = 1.2  # a smaller dispersion widens intervals by under a tenth
_CHANCE = 0.001  # the level of the test. It is low so that a caution is seldom a false alarm
_UNEVEN = 1.25  # a variance this many times too small takes the coverage of a 95% interval to 92%
_LEAST_FREEDOM = 30  # degrees of freedom, to judge by a selected model, or to see the variance outgrow the mean

# The range of a dispersion. These are round bounds, far beyond any real one, and a message quotes them.
_SMALLEST = 1e-6
_LARGEST = 1e12


def given_dispersion(given: str | float | None) -> float | None:
    """The number that --dispersion gives: 1 by default, and None for `auto`."""
    if given is None:
        return 1.0
    if str(given).strip().lower() == "auto":
        return None
    try:
        value = float(given)
    except ValueError:
        value = math.nan
    if isinstance(given, bool) or not _SMALLEST <= value <= _LARGEST:
        raise InputError(
            f"--dispersion is '{given}'. Give auto, or a number from 1e-6 to 1e12.", code=ErrorCode.SETTING
        )
    return value


def settle(counts: "Counts", study: Study) -> Settled:
    """Test for overdispersion if no dispersion was given, and estimate it if that was asked for.

    Returns the study with its dispersion, then any cautions, and then any other notes.
    """
    if counts.given_dispersion is None:
        return Settled(study, _cautions(_overdispersion_caution(counts, study)), [])
    if given_dispersion(counts.given_dispersion) is None:
        return _estimated(counts, study)
    return Settled(study, [], [])


def _cautions(text: str) -> list[Note]:
    return [Note(NoteCode.DISPERSION, text)] if text else []


def _is_zero_or_one(counts: "Counts") -> bool:
    """Whether each row is one trial, or has one event at most. Its mean then fixes its variance."""
    observed = counts.observed
    most = observed.trials if counts.is_proportion else observed.totals
    return bool(((most == 0) | (most == observed.frequencies)).all())


def _is_saturated_table(counts: "Counts", study: Study) -> bool:
    """Whether the terms give each row a parameter of its own, as those of a log-linear model give each cell.

    Where empty cells are left out the columns outnumber the rows, and are told by being products of indicators.
    """
    problem = study.problem
    observed = counts.observed
    surplus = problem.n_fixed + problem.n_columns - study.design.n_obs
    if surplus <= 0 or not any(term.parents for term in study.design.terms):
        return surplus == 0
    columns = observed.columns[1:, observed.trials > 0]
    return all(len(np.unique(column)) <= 2 for column in columns)


def _residuals_to_judge(counts: "Counts", study: Study) -> tuple[CountResiduals | None, bool]:
    """The residuals by which to judge the dispersion, if there are any, and whether they are the full model's.

    Where the candidates are too many for that, they are a selected model's. In a saturated table there are none, since
    overdispersion cannot be told from an interaction.
    """
    if _is_saturated_table(counts, study):
        return None, False
    problem = surrogate_of(study)
    full = full_model(problem, study.design)
    residuals = None if full is None else residuals_of(counts, problem, full)
    if residuals is not None:
        return residuals, True
    residuals = residuals_of(counts, problem, problem.forward_model)
    if residuals is None or residuals.freedom < _LEAST_FREEDOM:
        return None, False
    return residuals, False


def _needed_instead(counts: "Counts", study: Study, residuals: CountResiduals) -> float | None:
    """A dispersion that is wide enough for every coefficient, if Pearson's is not."""
    problem = surrogate_of(study)
    if residuals.freedom < _LEAST_FREEDOM:
        return None
    leverages = leverages_of(problem.setup, residuals)
    needed = largest_variance_ratio(problem.setup, residuals, leverages, problem.n_fixed)
    return needed if needed > _UNEVEN * residuals.pearson_ratio else None


def _as_for(counts: "Counts") -> str:
    return f"as it does for {counts.overdispersed_kin} counts"


def _uneven_advice(counts: "Counts", needed: float, pearsons: str = "auto") -> str:
    """`pearsons` is the value of --dispersion that gives Pearson's estimate."""
    return (
        f"The dispersion grows with the size of the counts, {_as_for(counts)}, so --dispersion {pearsons} leaves "
        f"intervals too narrow. Give --dispersion {needed:.3g}, which suits the coefficient that is most affected, "
        "and is cautious for the others. With only some dozens of rows, its interval stays a little narrow even so."
    )


def _overdispersion_caution(counts: "Counts", study: Study) -> str:
    """Empty unless the dispersion is both large enough to matter and significant."""
    if _is_zero_or_one(counts):
        return ""
    residuals, is_full = _residuals_to_judge(counts, study)
    if residuals is None or residuals.pearson_ratio <= _OVERDISPERSED:
        return ""
    ratio = residuals.pearson_ratio
    if overdispersion_p_value(residuals, leverages_of(surrogate_of(study).setup, residuals)) >= _CHANCE:
        return ""
    where = "the full model" if is_full else "a good model"
    finding = (
        f"The counts of '{study.design.response}' are overdispersed: Pearson's statistic is {ratio:.3g} times its "
        f"degrees of freedom, in {where}. The evidence for terms is then overstated, and intervals are too narrow."
    )
    if not is_full or residuals.freedom < _LEAST_FREEDOM:
        finding += " A term that this model lacks, such as an interaction, would do the same, so first add any such."
    pearsons = "auto" if is_full else f"{ratio:.3g}"
    if needed := _needed_instead(counts, study, residuals):
        return f"{finding} {_uneven_advice(counts, needed, pearsons)}"
    return (
        f"{finding} Give --dispersion {pearsons}. It takes the dispersion as the same in "
        f"every row, so intervals stay somewhat narrow if it grows with the size of the counts, {_as_for(counts)}."
    )


def _needless_caution(counts: "Counts", study: Study, ratio: float) -> str:
    """For rows of 0 or 1. A Poisson fit of risks overstates their variance, so there an estimate below 1 is right."""
    is_low = ratio < 1 / _OVERDISPERSED and counts.is_proportion
    if ratio <= _OVERDISPERSED and not is_low:
        return ""
    return (
        f"Each row of '{study.design.response}' is 0 or 1, so it has no dispersion to estimate. The value of "
        f"{ratio:.3g} {'overstates' if is_low else 'understates'} the evidence for terms. Drop --dispersion."
    )


def _estimated(counts: "Counts", study: Study) -> Settled:
    """The study with Pearson's estimate of the dispersion, from the full model."""
    problem = surrogate_of(study)
    full = full_model(problem, study.design)
    residuals = None if full is None else residuals_of(counts, problem, full)
    if residuals is None or not _SMALLEST <= residuals.pearson_ratio <= _LARGEST:
        raise InputError(
            "--dispersion auto needs the residuals of the model with every term, which here is too large or fits "
            "exactly. Give a number that is known from elsewhere, or leave the flag out for a dispersion of 1. Leaving "
            "out candidates would count their effects as dispersion.",
            code=ErrorCode.TOO_FEW,
        )
    ratio = residuals.pearson_ratio
    dispersed = replace(study, likelihood=counts.dispersed(ratio))
    if _is_zero_or_one(counts):
        return Settled(dispersed, _cautions(_needless_caution(counts, study, ratio)), [])
    needed = _needed_instead(counts, study, residuals) if ratio > _OVERDISPERSED else None
    notes = [Note(NoteCode.SETTING, _uneven_advice(counts, needed))] if needed else []
    return Settled(dispersed, [], notes)
