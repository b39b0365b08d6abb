"""The layout of the design matrix: which of the encoded columns stay, and the named terms that they make.

Two things show only once all the rows are read. A term may be constant in them, and is then left out whole. A column
may be aliased, that is, collinear with its term's other columns and margins, and is then left out alone. Last, the
candidates of each --group become one term.

A product's margins are the terms that divide it, as a and b do a:b. The `MainPass` is what the reading of the rows
found. Its `root` is a matrix with the same cross-products as the centred columns.

The terms come as a `Product` of variables each, and leave as a `Term`, which has only names.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpibvs.data.design.aliasing import find_aliases
from mpibvs.data.design.design import Term
from mpibvs.data.design.groups import merge, runs
from mpibvs.data.design.main_pass import MainPass
from mpibvs.data.design.specification.left_out import left_out_note
from mpibvs.data.design.specification.specify import Specification
from mpibvs.data.formulas.heredity import find_parents
from mpibvs.data.formulas.recipe import Alias
from mpibvs.data.formulas.variables import Product, term_columns, term_name, term_width
from mpibvs.data.tables.table import listing
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode


@dataclass(frozen=True)
class Varying:
    """The terms that are not constant."""

    always: list[Product]
    candidates: list[Product]
    groups: list[str | None]  # [candidate] the name of its group, if any
    parents: list[tuple[int, ...]]  # [term] the candidates that heredity requires with it
    columns: np.ndarray  # the places of their columns, and last the response's, among all that are encoded

    @property
    def terms(self) -> list[Product]:
        return [*self.always, *self.candidates]


@dataclass(frozen=True)
class Layout:
    """The terms as a `Design` has them."""

    always: list[Term]
    candidates: list[Term]
    columns: np.ndarray  # the places of their columns, and last the response's, among all that are encoded
    aliases: list[Alias]  # these count among the columns of the varying terms
    group_spans: list[range]  # for each group of several members, their places among the varying terms

    def describe(self) -> list[object]:
        """What a fingerprint must know of it. The form is fixed by stored checkpoints."""
        return [*(alias.column for alias in self.aliases), *([span.start, span.stop] for span in self.group_spans)]


def varying_terms(specification: Specification, found: MainPass, notes: list[Note]) -> Varying:
    """Leave out the constant terms, with a note."""
    terms = found.encoder.terms
    widths = found.encoder.widths
    by_term = np.split(found.cross_products.varies, np.cumsum(widths)[:-1])[:-1]
    varies = [bool(columns.any()) for columns in by_term]
    constant = [term_name(term) for term, stays in zip(terms, varies, strict=True) if not stays]
    if constant:
        notes.append(left_out_note("constant", constant))
    n_always = len(specification.always)
    fixed = [place for place in range(n_always) if varies[place]]
    free = [place for place in range(n_always, len(terms)) if varies[place]]

    # Heredity goes by the terms as they were written, before center() and scale() became arithmetic.
    written = [*specification.always, *specification.candidates]
    return Varying(
        always=[terms[place] for place in fixed],
        candidates=[terms[place] for place in free],
        groups=[specification.groups[place - n_always] for place in free],
        parents=_candidate_parents([written[place] for place in fixed], [written[place] for place in free]),
        columns=np.flatnonzero(np.repeat([*varies, True], widths)),  # the response stays even if it is constant
    )


def lay_out(varying: Varying, found: MainPass, notes: list[Note]) -> Layout:
    """Leave out the aliased columns, with a note, and join the members of each group."""
    n_always = len(varying.always)
    means = found.cross_products.means[varying.columns]
    root = found.cross_products.root[:, varying.columns]
    ungrouped: list[str | None] = [None] * n_always
    group_spans = [span for span in runs(ungrouped + varying.groups) if len(span) > 1]
    aliases = find_aliases(varying.terms, root, means, group_spans)
    is_kept = ~np.isin(np.arange(len(means)), [alias.column for alias in aliases])
    terms = _named_terms(varying, is_kept, notes)
    always, candidates = merge(terms[:n_always], terms[n_always:], varying.groups)
    return Layout(always, candidates, varying.columns[is_kept], aliases, group_spans)


def _candidate_parents(always: Sequence[Product], candidates: Sequence[Product]) -> list[tuple[int, ...]]:
    """For each of `always` and then each candidate, the places of the candidates that are its parents."""
    n_candidates = len(candidates)
    parents = [
        tuple(parent for parent in found if parent < n_candidates) for found in find_parents([*candidates, *always])
    ]
    return parents[n_candidates:] + parents[:n_candidates]


def _named_terms(varying: Varying, is_kept: np.ndarray, notes: list[Note]) -> list[Term]:
    terms = []
    start = 0
    for product, parents in zip(varying.terms, varying.parents, strict=True):
        width = term_width(product)
        columns = tuple(itertools.compress(term_columns(product), is_kept[start : start + width]))
        start += width
        name = term_name(product)
        terms.append(Term(name, columns, parents))
        # A column for every combination of levels sums to the intercept, so the loss of one is no news.
        n_expected = width - 1 if all(variable.indicators for variable in product) else width
        if not columns:
            notes.append(
                Note(NoteCode.COLLINEARITY, f"'{name}' follows from the others of its group, and is left out.")
            )
        elif len(columns) < n_expected:
            text = (
                f"'{name}' keeps {len(columns)} of its {width} columns. The others follow from these and its margins, "
                "as where a combination of levels has no rows."
            )
            notes.append(Note(NoteCode.COLLINEARITY, text))
    return terms


def check_names(terms: Sequence[Product]) -> None:
    """Refuse terms, or columns of them, that share a name."""
    term_names = [term_name(term) for term in terms]
    column_names = [column for term in terms for column in term_columns(term)]
    for names in (term_names, column_names):
        repeated = [name for name, count in Counter(names).items() if count > 1]
        if repeated:
            raise InputError(
                f"Two terms would both be called {listing(repeated)}. Rename the column of that name.",
                code=ErrorCode.COLUMN,
            )
