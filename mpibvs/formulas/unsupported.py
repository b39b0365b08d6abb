"""What to say of the parts of R's formulas that have no meaning here. The advice uses the user's own names."""

import re

from mpibvs.errors import quoted
from mpibvs.formulas.notation import arguments_of, around_bars, has_comparison
from mpibvs.limits import MAX_LEVELS

# With one intercept for each group of m rows, a logistic slope is too large by a factor of about m / (m - 1):
# twice in pairs, and 5% in groups of this size. Normal and Poisson slopes have no such bias.
LARGE_GROUP = 20

_NO_RANDOM_EFFECTS = "there are no random effects."
_GROUPING_FUNCTIONS = ("strata", "cluster", "frailty", "Error")
_SMOOTHS = ("s", "lo", "rcs", "cr", "pspline")
_SURFACES = ("te", "ti", "t2")
_SHIFTS = ("lag", "lead", "shift", "diff")
_KEYWORD = re.compile(r"[\w.]+ *=(?!=)")
_RANDOM_BASIS = re.compile(r"""bs *= *["'](re|fs)["']""")


def _grouping_terms(grouping: str) -> list[str]:
    """C(g) for g. The groups of a/b and of a:b are the combinations of the two."""
    if re.fullmatch(r"`[^`]*`|[^`]*\(.*\)", grouping):
        return [f"C({grouping})"]
    return [
        ":".join(f"C({name.strip()})" for name in re.split("[:/]", crossed))
        for crossed in grouping.split("+")  # as in y ~ x | firm + year
    ]


def fixed_intercepts(groupings: list[str]) -> str:
    """When one intercept for each group can stand in for a random one, and when nothing can."""
    terms = dict.fromkeys(term for grouping in groupings for term in _grouping_terms(grouping))
    return (
        f"In its place, --always {quoted(','.join(terms))} gives each of up to {MAX_LEVELS:,} groups its own "
        "intercept, which absorbs any term that is constant within groups. That is sound for a normal or Poisson "
        f"response, and for a binomial one with {LARGE_GROUP} or more trials a group. In smaller groups, such as "
        "matched pairs, it exaggerates odds ratios, and no flag cures that."
    )


def about_bar(text: str) -> str:
    """For a formula or a term with a | outside any function."""
    bars = around_bars(text)
    opening = f"'|' has no meaning here, since {_NO_RANDOM_EFFECTS}"
    if not bars or any(has_comparison(left + right) or not right for left, right, _ in bars):
        return "'|' has no meaning here. Put a logical test inside I()."
    if any(is_bracketed and left != "1" for left, _, is_bracketed in bars):
        return f"{opening} No flag gives random slopes. If it is a logical test, put it inside I()."
    advice = f"{opening} {fixed_intercepts([right for _, right, _ in bars])}"
    if all(is_bracketed for _, _, is_bracketed in bars):
        return advice
    return f"{advice} If it is a logical test, put it inside I()."


def about_function(function: str, text: str) -> str | None:
    """What to do without a function that `text` calls, if it is a well-known one."""
    arguments = arguments_of(function, text)
    values = [argument for argument in arguments if not _KEYWORD.match(argument)]
    columns = [value for value in values if not re.fullmatch(r"[\d.]+|c\(.*\)", value)] or ["x"]
    if function in _GROUPING_FUNCTIONS or (function == "s" and _RANDOM_BASIS.search(text)):
        if function == "s" and len(columns) > 1:
            return f"{_NO_RANDOM_EFFECTS} No flag gives random slopes."
        lacking = "there is no conditional likelihood." if function == "strata" else _NO_RANDOM_EFFECTS
        if function == "cluster":
            lacking = "there are no clustered standard errors."
        return f"{lacking} {fixed_intercepts([':'.join(columns)])}"
    advice = _replacement(function, values, columns)
    return None if advice is None else f"there is no {function}(): {advice}"


def _replacement(function: str, values: list[str], columns: list[str]) -> str | None:
    if function in _SHIFTS:
        return "rows have no order here. Add that column to the table first."
    if function in _SMOOTHS + _SURFACES:
        return f"for a smooth term write {' * '.join(f'ns({column}, df=4)' for column in columns)}."
    if function == "offset":
        return (
            f"for a binomial or Poisson response give --offset {quoted(columns[0])} in its place. "
            f"From a normal response y subtract it, as in I(y - ({columns[0]}))."
        )
    if function == "cbind" and len(values) == 2:
        successes, failures = values
        return (
            f"if these are successes and failures, make I({successes}) the response, and give --family binomial with "
            f"--trials {quoted(f'{successes} + ({failures})')}. Several responses need one run each."
        )
    if function == "cbind":
        return "several responses need one run each."
    if function == "c":
        return "in place of %in%, join comparisons, as in I(f == 'a' | f == 'b')."
    if function == "interaction":
        return f"for one factor of all the combinations write {':'.join(f'C({column})' for column in columns)}."
    return None
