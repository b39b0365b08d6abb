"""Numeric columns that look like the codes of categories, such as race as 1, 2 and 3.

The values alone cannot tell codes from counts, scores or genotypes. So either the name must point to categories too, or
the response must go up and down with the values, which one slope cannot follow. For that, the mean response at each
code is fitted by isotonic regression, rising and falling, and the better fit's residual faces an F test. Either finding
earns a note, and changes nothing. The thresholds are round choices; tools/check_readings.py counts the alarms.

A `Profile` is what a first pass over the table found in a column.
"""

import re
from collections.abc import Sequence

import numpy as np

from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.survey import FEW, Profile, factors_flag
from mpibvs.data.tables.table import listing
from mpibvs.notes import Note, NoteCode

# Categories that have no order. A study may have many of the first kind, and has few of the second.
_NAMES_OF_MANY = frozenset(
    """batch center centre city clinic country county district hospital industry inst institution occupation
    province region school site state""".split()
)
_NAMES_OF_FEW = frozenset(
    """arm block brand breed campus cause celltype colony color colour cultivar department dept diagnosis diet
    eth ethn ethnic ethnicity genus group grp habitat histology job lab language location manufacturer marital marstat
    method nationality occ operator origin party race rater religion rx season sector shape species strain treat
    treatment trt type variety""".split()
)
_ALSO_COUNTS = frozenset({"hospital", "school"})  # of stays, and of years. Codes start at 1, or are long numbers
_LONG_CODE = 100  # the least number that is too large for such a count
_CODE_WORDS = frozenset({"cat", "category", "code"})
_SUFFIXES = _CODE_WORDS | {"id", "status"}  # as in race_code and marital_status
# Beside a category these make a count, a proportion or something ordered, as in n_sites, pct_race and age_group.
_MEASURES = frozenset(
    """age count days dose income months mpg n nb no num number of pct per percent risk score size time total weeks
    years yrs""".split()
)

_TEST_LEVEL = 0.001  # the chance of a false alarm for any column. It is divided among them, as Bonferroni's rule has it
_LEAST_REVERSED = 0.25  # of the variation between codes. If less goes against the trend, a slope is near enough
_LEAST_BETWEEN = 13.8  # chi-squared with two degrees of freedom at that level. A smaller sum cannot pass the test
_FEWEST_ROWS = 5  # of a code, for its mean and variance to be used
_FEWEST_CODES = 3  # two means are always monotone, and two values get one column with or without a factor


def _are_whole(profile: Profile) -> bool:
    """Whether it holds only whole numbers from 0 up, and enough of them to be worth a factor."""
    values = profile.values
    if profile.kind != "number" or len(values) < _FEWEST_CODES:
        return False
    return all(value.is_integer() and value >= 0 for value in values)


def _is_numbered(profile: Profile) -> bool:
    """Whether its values are few, are repeated, and count from 0 or 1 with few numbers unused."""
    n_values = len(profile.values)
    return n_values <= FEW and max(profile.values) <= 2 * n_values <= profile.n_numbers


def _words_of(name: str) -> list[str]:
    """The words of a name in lower case: race and code for race_code, raceCode and Race.Code2."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+", spaced.casefold())


def is_named_as_codes(profile: Profile) -> bool:
    """Whether its name is that of a category, and its values could be the codes of one."""
    words = _words_of(profile.name)
    if not (words and _are_whole(profile) and _MEASURES.isdisjoint(words)):
        return False
    noun = next((word for word in reversed(words) if word not in _SUFFIXES), "")
    lowest = min(profile.values)
    if words[-1] in _ALSO_COUNTS and lowest != 1 and lowest < _LONG_CODE:
        return False
    if noun in _NAMES_OF_MANY or words[-1] in _CODE_WORDS:
        return not profile.distinct_integers and profile.n_numbers >= 2 * len(profile.values)
    return noun in _NAMES_OF_FEW and _is_numbered(profile)


def _goes_up_and_down(moments: np.ndarray, level: float) -> bool:
    """Whether the means of the codes are far from every monotone sequence.

    `moments` is [power, code]: the sums of the response's powers 0, 1 and 2.
    """
    counts, sums, squares = moments[:, moments[0] >= _FEWEST_ROWS]
    if len(counts) < _FEWEST_CODES:
        return False
    means = sums / counts
    within = squares - sums * means
    within_df = counts.sum() - len(counts)
    # A code's own variance is used where it is the larger, as it is for counts with a high mean.
    variances = np.maximum(within / (counts - 1), within.sum() / within_df)
    if not (variances > 0).all():
        return False
    weights = counts / variances
    between = weights @ (means - np.average(means, weights=weights)) ** 2
    if between < _LEAST_BETWEEN:
        return False
    against_trend = min(weights @ (signed - _rising_fit(signed, weights)) ** 2 for signed in (means, -means))
    if against_trend <= _LEAST_REVERSED * between:
        return False
    from scipy.special import fdtrc

    # A constant is monotone too, so the F test of equal means is cautious here.
    between_df = len(counts) - 1
    p_value = fdtrc(between_df, within_df, against_trend / between_df)
    return bool(p_value < level)


def _rising_fit(means: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Isotonic regression: at each place, the largest over starts of the smallest over ends of the mean between."""
    fit = np.full(len(means), -np.inf)
    for start in range(len(means)):
        between = np.cumsum((weights * means)[start:]) / np.cumsum(weights[start:])
        smallest_from_here = np.minimum.accumulate(between[::-1])[::-1]
        fit[start:] = np.maximum(fit[start:], smallest_from_here)
    return fit


class CodeCheck:
    """Both checks, of the columns that are used only as plain numbers. It takes in the rows a block at a time."""

    def __init__(self, profiles: Sequence[Profile]) -> None:
        self.named = [profile.name for profile in profiles if is_named_as_codes(profile)]
        # For each column to be tested, as [power, code]: the sums of the response's powers 0, 1 and 2.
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
        return [name for name, moments in tested if _goes_up_and_down(moments, _TEST_LEVEL / len(tested))]

    def note(self, factors: Sequence[str]) -> Note | None:
        """The note on what either check has found, if anything. Its advice keeps the user's `factors`."""
        uneven = self.uneven()
        findings = []
        if self.named:
            findings.append(f"they look like codes of categories: {listing(self.named)}")
        if uneven:
            findings.append(f"the response goes up and down with them, as with codes of categories: {listing(uneven)}")
        if not findings:
            return None
        return Note(
            NoteCode.CODING,
            f"Used as numbers with one slope, though {'; or though '.join(findings)}. "
            f"For an effect of each category, give {factors_flag([*factors, *self.named, *uneven])}.",
        )
