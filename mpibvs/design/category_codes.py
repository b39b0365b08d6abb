"""Numeric columns that look like the codes of categories, such as race as 1, 2 and 3.

The values alone cannot tell codes from counts, scores or genotypes, so the name must point to categories too.
"""

import re
from collections.abc import Sequence

from mpibvs.errors import quoted
from mpibvs.tables.survey import FEW, Profile
from mpibvs.tables.table import listing

# Categories that have no order. A study may have many of the first kind, and has few of the second.
_MANY = frozenset(
    """batch center centre city clinic country county district hospital industry inst institution occupation
    province region school site species state""".split()
)
_FEW = frozenset(
    """arm block brand breed campus cause celltype colony color colour cultivar department dept diagnosis diet
    eth ethn ethnic ethnicity genus group grp habitat histology lab language location manufacturer marital marstat method
    nationality occ operator origin party race rater relig religion rx season sector shape strain treat treatment
    trt type variety""".split()
)
_SUFFIXES = frozenset({"cat", "category", "code", "id", "status"})  # as in race_code and marital_status
# Beside a category these make a count, a share or something ordered, as in n_sites, pct_race and age_group.
_MEASURES = frozenset(
    """age count days dose income months n nb no num number of pct per percent risk score size time total weeks
    years yrs""".split()
)


def _head(name: str) -> str | None:
    """The word that says what the column holds, unless another word makes it a measure."""
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())
    while len(words) > 1 and words[-1] in _SUFFIXES:
        words.pop()
    return words[-1] if words and _MEASURES.isdisjoint(words) else None


def looks_like_codes(profile: Profile) -> bool:
    values = profile.values
    if profile.kind != "number" or len(values) < 3 or not all(value.is_integer() and value >= 0 for value in values):
        return False
    head = _head(profile.name)
    if len(values) > FEW:
        return head in _MANY and not profile.distinct_integers
    is_numbered = max(values) <= 2 * len(values)  # from 0 or 1, with few numbers unused
    return profile.n_numbers >= 2 * len(values) and (head in _MANY or (head in _FEW and is_numbered))


def codes_note(profiles: Sequence[Profile], factors: Sequence[str]) -> str:
    """`profiles` are of the columns that are used as plain numbers. The advice keeps the user's `factors`."""
    names = [profile.name for profile in profiles if looks_like_codes(profile)]
    if not names:
        return ""
    given = ",".join(f"`{name}`" if "," in name else name for name in [*factors, *names])
    return (
        f"Used as numbers with one slope, though they look like codes of categories: {listing(names)}. "
        f"For an effect of each category, give --factors {quoted(given)}."
    )
