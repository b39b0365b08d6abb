"""Numeric columns that look like the codes of categories, such as race as 1, 2 and 3.

The values alone cannot tell codes from counts, scores or genotypes. So either the name must point to categories too, or
the response must go up and down with the values, which one slope cannot follow.
"""

import re
from collections.abc import Sequence

import numpy as np

from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.survey import FEW, Profile, factors_flag
from mpibvs.data.tables.table import listing

# Categories that have no order. A study may have many of the first kind, and has few of the second.
_MANY = frozenset(
    """batch center centre city clinic country county district hospital industry inst institution occupation
    province region school site state""".split()
)
_FEW = frozenset(
    """arm block brand breed campus cause celltype colony color colour cultivar department dept diagnosis diet
    eth ethn ethnic ethnicity genus group grp habitat histology job lab language location manufacturer marital marstat
    method nationality occ operator origin party race rater religion rx season sector shape species strain treat
    treatment trt type variety""".split()
)
_ALSO_COUNTS = frozenset({"hospital", "school"})  # of stays, and of years. Codes start at 1, or are long numbers
_LONG_CODE = 100
_CODE_WORDS = frozenset({"cat", "category", "code"})
_SUFFIXES = _CODE_WORDS | {"id", "status"}  # as in race_code and marital_status
# Beside a category these make a count, a share or something ordered, as in n_sites, pct_race and age_group.
_MEASURES = frozenset(
    """age count days dose income months mpg n nb no num number of pct per percent risk score size time total weeks
    years yrs""".split()
)
_CHANCE = 0.001  # that a response which is monotone in each column seems to go up and down with any of them
_LEAST_REVERSED = 0.25  # of the variation between the codes. A trend with a smaller wiggle is near enough to a slope
_LEAST_BETWEEN = 13.8  # chi-squared with two degrees of freedom at that chance. A smaller sum cannot pass the test
_FEWEST_ROWS = 5  # of a code, for its mean and variance to be used


def _are_whole(profile: Profile) -> bool:
    """Two values need no factor, since they get one column either way."""
    values = profile.values
    return profile.kind == "number" and len(values) > 2 and all(one.is_integer() and one >= 0 for one in values)


def _is_numbered(profile: Profile) -> bool:
    """Whether its values are few, are repeated, and count from 0 or 1 with few numbers unused."""
    n_values = len(profile.values)
    return n_values <= FEW and max(profile.values) <= 2 * n_values <= profile.n_numbers


def is_named_as_codes(profile: Profile) -> bool:
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", profile.name).casefold())
    if not (words and _are_whole(profile) and _MEASURES.isdisjoint(words)):
        return False
    head = next((word for word in reversed(words) if word not in _SUFFIXES), "")
    lowest = min(profile.values)
    if words[-1] in _ALSO_COUNTS and lowest != 1 and lowest < _LONG_CODE:
        return False
    if head in _MANY or words[-1] in _CODE_WORDS:
        return not profile.distinct_integers and profile.n_numbers >= 2 * len(profile.values)
    return head in _FEW and _is_numbered(profile)


def _goes_up_and_down(moments: np.ndarray, level: float) -> bool:
    """Whether the means of the codes are far from every monotone sequence.

    `moments` is [power, code]: the sums of the response's powers 0, 1 and 2.
    """
    counts, sums, squares = moments[:, moments[0] >= _FEWEST_ROWS]
    if len(counts) < 3:
        return False
    means = sums / counts
    within = squares - sums * means
    freedom = counts.sum() - len(counts)
    # A code's own variance is used where it is the larger, as it is for counts with a high mean.
    variances = np.maximum(within / (counts - 1), within.sum() / freedom)
    if not (variances > 0).all():
        return False
    weights = counts / variances
    between = weights @ (means - np.average(means, weights=weights)) ** 2
    if between < _LEAST_BETWEEN:
        return False
    reversed_ = min(weights @ (ordered - _rising_fit(ordered, weights)) ** 2 for ordered in (means, -means))
    if reversed_ <= _LEAST_REVERSED * between:
        return False
    from scipy.special import fdtrc

    # A constant is monotone too, so the F test of equal means is cautious here.
    return bool(fdtrc(len(counts) - 1, freedom, reversed_ / (len(counts) - 1)) < level)


def _rising_fit(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Isotonic regression: at each place, the largest over starts of the smallest over ends of the mean between."""
    fit = np.full(len(means), -np.inf)
    for start in range(len(means)):
        between = np.cumsum((weights * means)[start:]) / np.cumsum(weights[start:])
        smallest_from_here = np.minimum.accumulate(between[::-1])[::-1]
        fit[start:] = np.maximum(fit[start:], smallest_from_here)
    return fit


class CodeCheck:
    """Looks at the columns that are used only as plain numbers."""

    def __init__(self, profiles: Sequence[Profile]) -> None:
        self.named = [profile.name for profile in profiles if is_named_as_codes(profile)]
        self.moments = {
            profile.name: np.zeros((3, int(max(profile.values)) + 1))
            for profile in profiles
            if profile.name not in self.named and _are_whole(profile) and _is_numbered(profile)
        }
        self.origin: float | None = None  # a value of the response, so that its squares keep their digits

    def add(self, block: Block, response: np.ndarray) -> None:
        """`response` is NaN in a row that says nothing."""
        known = np.isfinite(response)
        if not (self.moments and known.any()):
            return
        if self.origin is None:
            self.origin = float(response[known][0])
        powers = block.repeats[known] * (response[known] - self.origin) ** np.arange(3)[:, None]
        for name, moments in self.moments.items():
            codes = block.columns[name][known].astype(int)
            moments += [np.bincount(codes, power, moments.shape[1]) for power in powers]

    def uneven(self) -> list[str]:
        """The columns with which the response goes up and down."""
        tested = self.moments.items()
        return [name for name, moments in tested if _goes_up_and_down(moments, _CHANCE / len(tested))]

    def note(self, factors: Sequence[str]) -> str:
        """The advice keeps the user's `factors`."""
        uneven = self.uneven()
        findings = []
        if self.named:
            findings.append(f"they look like codes of categories: {listing(self.named)}")
        if uneven:
            findings.append(f"the response goes up and down with them, as with codes of categories: {listing(uneven)}")
        if not findings:
            return ""
        return (
            f"Used as numbers with one slope, though {'; or though '.join(findings)}. "
            f"For an effect of each category, give {factors_flag([*factors, *self.named, *uneven])}."
        )
