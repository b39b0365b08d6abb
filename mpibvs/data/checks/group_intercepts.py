"""Advice for a user who writes a random intercept, such as (1|g), which mpibvs does not have.

A fixed intercept for each group can often take its place. It cannot if the groups are too many, or if they are small
and the fit is logistic: that is the incidental parameter problem. So the groups are counted in the table, and the
refusal says which case it is. A `Grouping` is the variables, as written, whose combinations make the groups: ("school",
"class") for (1|school:class).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from mpibvs.data.design.request import Request
from mpibvs.data.formulas.expressions import parse_variable
from mpibvs.data.formulas.notation import sides
from mpibvs.data.formulas.term_lists import parse_quantity
from mpibvs.data.formulas.transforms import LOGIC, columns_in, evaluate
from mpibvs.data.formulas.unsupported import Grouping, GroupTerm
from mpibvs.data.tables.cells import CellReader
from mpibvs.errors import InputError, quoted
from mpibvs.limits import MAX_LEVELS

# With one intercept for each group of m trials, a logistic slope is too large by a factor of about m / (m - 1):
# twice in pairs, and 5% in groups of this size. Normal and Poisson slopes have no such bias.
LARGE_GROUP = 20


class _Groups:
    """The distinct combinations of some variables in a table."""

    def __init__(self, variables: Sequence[str], reader: CellReader) -> None:
        self._columns = {text: columns_in(parse_variable(text, reader.table.names).tree) for text in variables}
        self._names = list(dict.fromkeys(name for names in self._columns.values() for name in names))
        reader.table.require(self._names)
        self.n_rows = 0
        self._combinations: set[tuple[str, ...]] = set()
        for rows, columns in reader.typed(dict.fromkeys(self._names, "text")):
            self.n_rows += len(rows)
            self._combinations.update(zip(*(columns[name] for name in self._names), strict=True))

    def count(self, grouping: Grouping) -> int:
        """The number of its groups."""
        places = [self._names.index(name) for text in grouping for name in self._columns[text]]
        labels = {tuple(combination[place] for place in places) for combination in self._combinations}
        return sum("" not in label for label in labels)  # a missing value is no group

    def finest(self, groupings: Sequence[Grouping]) -> list[Grouping]:
        """Those in which no other is nested. An intercept for each class gives one to each school too."""
        kept = list(dict.fromkeys(groupings))
        for coarse in list(kept):
            if any(fine != coarse and self._is_nested(fine, coarse) for fine in kept):
                kept.remove(coarse)
        return kept

    def _is_nested(self, fine: Grouping, coarse: Grouping) -> bool:
        """Whether each fine group lies within one coarse group, so that crossing the two makes no more."""
        return self.count(fine + coarse) == self.count(fine)

    def shortest(self, grouping: Grouping) -> Grouping:
        """school:class is just class, if no two schools share a class's name."""
        return tuple(text for (text,) in self.finest([(text,) for text in grouping]))


def _n_trials(quantities: Mapping[str, Any], reader: CellReader, n_rows: int) -> float:
    """The number of trials in the table. A row may have several, and may stand for several rows."""
    given = [quantities[role] for role in ("trials", "frequency") if role in quantities]
    trees = [parse_quantity(str(text), reader.table).tree for text in given]
    names = list(dict.fromkeys(name for tree in trees for name in columns_in(tree)))
    if not names:
        return n_rows * math.prod(float(evaluate(tree, {})) for tree in trees)
    reader.table.require(names)
    n_trials = 0.0
    for _, columns in reader.typed(dict.fromkeys(names, "number")):
        by_row = math.prod(evaluate(tree, columns) for tree in trees)
        n_trials += float(np.nansum(by_row))
    return n_trials


def _response_has_two_values(request: Request, reader: CellReader) -> bool:
    text = sides(request.formula)[0].strip() if request.formula else str(request.response)
    if text in reader.table.names:
        text = f"`{text}`"
    if parse_variable(text, reader.table.names).tree[0] in (*LOGIC, "missing"):
        return True
    return _Groups([text], reader).count((text,)) <= 2


def _as_factor(grouping: Grouping) -> str:
    """The term, as it is typed, that has a level for each group."""
    return ":".join(f"C({text})" for text in grouping)


def _advice(asked: Sequence[Grouping], request: Request, reader: CellReader) -> str:
    """What can take the place of random intercepts for these groupings, or why nothing can."""
    groups = _Groups([text for grouping in asked for text in grouping], reader)
    groupings = groups.finest([groups.shortest(grouping) for grouping in asked])
    counts = [groups.count(grouping) for grouping in groupings]
    n_groups = sum(counts)
    size = _n_trials(request.quantities, reader, groups.n_rows) / max(n_groups, 1)
    if size < LARGE_GROUP and request.response_reader.is_logistic(lambda: _response_has_two_values(request, reader)):
        return (
            f"No flag takes its place. These {n_groups:,} groups have about {size:.2g} trials each, and a fixed "
            "intercept for each of such small groups makes a logistic fit exaggerate odds ratios. Leaving the groups "
            "out treats their rows as independent."
        )
    if max(counts) > MAX_LEVELS or n_groups >= groups.n_rows:
        return f"No flag takes its place, since {n_groups:,} groups are too many to give each a fixed intercept."
    terms = ",".join(_as_factor(grouping) for grouping in groupings)
    return (
        f"In its place, --always {quoted(terms)} gives each of the {n_groups:,} groups a fixed intercept. "
        "A term that is constant within groups cannot then be judged, and gets probability zero whatever its effect."
    )


@contextmanager
def advising_on_groups(request: Request, reader: CellReader) -> Iterator[None]:
    """Add to the refusal of a term such as (1|g) what can be done with these groups, if anything."""
    try:
        yield
    except GroupTerm as refusal:
        try:
            advice = _advice(refusal.groupings, request, reader)
        except InputError:  # the groups cannot be read, so nothing is known to be sound
            raise refusal from None
        raise InputError(f"{refusal} {advice}", code=refusal.code) from None
