"""Columns that restate a count: the failures beside the successes, a proportion, or a rate.

Such a column is the response in another form, so it must not be a candidate. Each column is compared with each form,
piece by piece of the table, until it differs by more than its rounding. Most fail in the first piece.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mpibvs.data.checks.whole_numbers import WHOLE
from mpibvs.data.formulas.transforms import columns_in, evaluate, is_learnt
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.complete_rows import MIN_ROWS
from mpibvs.likelihoods.counts.rounding import PER, rounding_errors

# A ratio must span this many times its rounding error. A treatment of 0 or 1 that works well can equal
# the rounded proportion without restating it. A round guess.
_LEAST_SPAN = 25


class Form(NamedTuple):
    """A way to restate the count."""

    description: str
    values: np.ndarray
    is_ratio: bool  # and so may have been rounded


def _forms(columns: Columns, response: Variable, trials: Variable | None, offset: Variable | None) -> Iterator[Form]:
    counts = evaluate(response.tree, columns)
    if trials is not None:
        totals = evaluate(trials.tree, columns)
        yield Form("the successes", counts, False)
        yield Form("the failures", totals - counts, False)
        for name, scale in (("proportion", 1), ("percentage", 100)):
            yield Form(f"the {name} of successes", scale * counts / totals, True)
            yield Form(f"the {name} of failures", scale * (totals - counts) / totals, True)
    elif offset is not None:
        yield Form("the count", counts, False)
        for per in PER:
            description = "the rate" if per == 1 else f"the rate per {per:,}"
            yield Form(description, per * counts / np.exp(evaluate(offset.tree, columns)), True)


@dataclass
class _Agreement:
    """Of one column with one form, in the rows so far."""

    n_rows: int = 0
    lowest: float = np.inf
    highest: float = -np.inf
    largest_error: float = 0.0

    def add(self, values: np.ndarray, errors: np.ndarray, form: Form) -> bool:
        """Take in more of the column's values, with their rounding errors. Returns whether they still agree."""
        known = np.isfinite(values) & np.isfinite(form.values)
        differences = np.abs(values[known] - form.values[known])
        self.n_rows += len(differences)
        self.lowest = min(self.lowest, values[known].min(initial=np.inf))
        self.highest = max(self.highest, values[known].max(initial=-np.inf))
        self.largest_error = max(self.largest_error, differences.max(initial=0))
        allowed = errors[known] if form.is_ratio else WHOLE
        return bool((differences <= allowed).all())

    @property
    def is_beyond_chance(self) -> bool:
        return self.n_rows >= MIN_ROWS and self.highest - self.lowest > _LEAST_SPAN * self.largest_error


def _first_beyond_chance(agreeing: Mapping[str, Mapping[str, _Agreement]]) -> dict[str, str]:
    """For each column that has one, the first form whose agreement with it is no accident."""
    found: dict[str, str] = {}
    for name, agreements in agreeing.items():
        for description, agreement in agreements.items():
            if agreement.is_beyond_chance:
                found.setdefault(name, description)
    return found


def restating_columns(
    names: Sequence[str],
    response: Variable,
    quantities: Mapping[str, Variable],
    kinds: Mapping[str, Kind],
    reader: CellReader,
) -> dict[str, str]:
    """Those of the named columns that restate the response, and what each one holds."""
    trials = quantities.get("trials")
    offset = quantities.get("offset")
    denominator = trials or offset
    if denominator is None or not names or is_learnt(response.tree) or is_learnt(denominator.tree):
        return {}
    needed = [*names, *columns_in(response.tree), *columns_in(denominator.tree)]
    agreeing: dict[str, dict[str, _Agreement]] = {}  # by column, and then by form
    for piece, (_, columns) in enumerate(reader.typed({name: kinds[name] for name in needed})):
        with np.errstate(all="ignore"):
            forms = {form.description: form for form in _forms(columns, response, trials, offset)}
        if piece == 0:
            agreeing = {name: {description: _Agreement() for description in forms} for name in names}
        for name, agreements in list(agreeing.items()):
            errors = rounding_errors(columns[name])
            left = {key: one for key, one in agreements.items() if one.add(columns[name], errors, forms[key])}
            if left:
                agreeing[name] = left
            else:
                del agreeing[name]
        if not agreeing:
            break
    return _first_beyond_chance(agreeing)
