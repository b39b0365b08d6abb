"""From a table and the user's choice of terms to a `Design`."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from mpibvs.design.candidates import Plan, Request, left_out_note, make_plan
from mpibvs.design.cross_products import RootAccumulator
from mpibvs.design.design import Design, Term
from mpibvs.design.fingerprint import Fingerprint
from mpibvs.design.learning import learn
from mpibvs.errors import InputError
from mpibvs.formulas.heredity import find_parents, monomial
from mpibvs.formulas.recipe import Recipe, dump_recipe
from mpibvs.formulas.variables import (
    Product,
    Variable,
    check_size,
    columns_used,
    design_columns,
    term_columns,
    term_name,
    term_width,
    variables_in,
)
from mpibvs.tables.cells import CellReader
from mpibvs.tables.options import DEFAULT_OPTIONS, ReadOptions, as_words
from mpibvs.tables.sources import is_path, open_table
from mpibvs.tables.table import RawTable, listing


def read_design(
    data: Any,
    formula: Any = None,
    *,
    response: str | None = None,
    columns: Iterable[str] | None = None,
    quadratic: bool = False,
    always: Iterable[str] = (),
    weights: Any = None,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> Design:
    """Read a regression from a path, "-", "la-ozone", a data frame, a dictionary of columns or an array.

    `formula` is a formula or the response's values, and `weights` a column's name or the weights themselves.
    """
    by_value = formula is not None and not isinstance(formula, str)
    weights_by_value = weights is not None and not isinstance(weights, str)
    if by_value or weights_by_value:
        if is_path(data):
            raise InputError("With a file, name the response and the weights as columns; do not give their values.")
        from mpibvs.tables.frames import as_frame, attach

        data = as_frame(data)
        if by_value:
            if response is not None:
                raise InputError("Give the response either by its values or by its name, not both.")
            data, response = attach(data, formula, "y", "response")
            formula = None
        if weights_by_value:
            data, weights = attach(data, weights, "weights", "weights")
    request = Request(formula, response, columns, quadratic, always, weights, options.factors)
    with open_table(data, options) as table:
        return _build(make_plan(request, CellReader(table, options)), table, options, is_path(data))


def _build(plan: Plan, table: RawTable, options: ReadOptions, is_file: bool) -> Design:
    _require_candidates(plan.candidates, table)
    variables = variables_in([(plan.response,), *plan.always, *plan.candidates])
    learnt = dict(zip(variables, learn(variables, plan.rows, plan.profiles), strict=True))
    asked = [*plan.always, *plan.candidates, (plan.response,)]
    terms = [tuple(learnt[variable] for variable in term) for term in asked]
    widths = [term_width(term) for term in terms]
    check_size(sum(widths) - 1, "The terms")

    weights = [] if plan.weights is None else [(Variable.of_column(plan.weights),)]
    accumulator, fingerprint = RootAccumulator(sum(widths)), Fingerprint(variables_in([*terms, *weights]))
    for block in plan.rows:
        values = design_columns(terms, block.columns, len(block), block.locate)
        accumulator.add(values, None if plan.weights is None else block.weights(plan.weights))
        fingerprint.add(block)
    if not accumulator.varies[-1]:
        raise InputError(f"The response '{plan.response.name}' is constant, so there is nothing to explain.")

    varies = [bool(part.any()) for part in np.split(accumulator.varies, np.cumsum(widths)[:-1])]
    if constant := [term_name(term) for term, kept in zip(terms, varies, strict=True) if not kept]:
        table.notes.append(left_out_note("constant", constant))
    n_always = len(plan.always)
    fixed = [j for j in range(n_always) if varies[j]]
    free = [j for j in range(n_always, len(terms) - 1) if varies[j]]
    always, candidates = [terms[j] for j in fixed], [terms[j] for j in free]
    _require_candidates(candidates, table)
    _check_names([*always, *candidates])
    _note_missing_margins([asked[j] for j in fixed + free], table.notes)
    if plan.rows.gaps:
        table.notes.append(plan.rows.dropped_note())

    kept_columns = np.repeat(varies, widths)
    parents = find_parents([*(asked[j] for j in free), *always])
    links = [tuple(parent for parent in found if parent < len(free)) for found in parents]
    named = [replace(_term(term), parents=found) for term, found in zip([*candidates, *always], links, strict=True)]
    return Design(
        source=table.name if is_file else "data frame",
        response=plan.response.name,
        terms=tuple(named[: len(free)]),
        always=tuple(named[len(free) :]),
        weights=plan.weights,
        n_obs=accumulator.n_rows,
        n_dropped=plan.rows.n_read - accumulator.n_rows,
        weight_sum=float(accumulator.weight_sum),
        means=accumulator.means[kept_columns],
        root=np.ascontiguousarray(accumulator.root[:, kept_columns]),
        recipe=_recipe([*always, *candidates], plan, table, options),
        fingerprint=fingerprint.digest(always, candidates, terms[-1:], weights),
        notes=tuple(dict.fromkeys(table.notes)),
    )


def _term(product: Product) -> Term:
    return Term(term_name(product), term_columns(product))


def _recipe(terms: list[Product], plan: Plan, table: RawTable, options: ReadOptions) -> dict[str, Any]:
    inputs = {name: plan.rows.kinds[name] for name in columns_used(terms)}
    others = [name for name in table.names if name in inputs or name not in (plan.response.column, plan.weights)]
    from_array = others == [f"x{j + 1}" for j in range(len(others))]
    positional = tuple(name for name in others if from_array or name in inputs)
    return dump_recipe(Recipe(inputs, terms, positional, as_words(options.missing), as_words(options.not_missing)))


def _require_candidates(candidates: Sequence[Product], table: RawTable) -> None:
    if not candidates:
        reasons = "".join(f" {note}" for note in dict.fromkeys(table.notes) if note.startswith("Left out"))
        raise InputError(f"There are no candidate terms to select from.{reasons} Name at least one that varies.")


def _check_names(terms: Sequence[Product]) -> None:
    for names in (map(term_name, terms), (column for term in terms for column in term_columns(term))):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two terms would both be called {listing(repeated)}. Rename the column of that name.")


def _note_missing_margins(terms: Sequence[Product], notes: list[str]) -> None:
    """R gives f:x a slope for each level when x is absent. Here a term means the same in every formula."""
    crossed = [term for term in terms if len(term) > 1 and any(variable.factor for variable in term)]
    present = {monomial(term) for term in terms} if crossed else set()
    margins = [term[:j] + term[j + 1 :] for term in crossed for j, variable in enumerate(term) if variable.factor]
    if absent := list(dict.fromkeys(term_name(margin) for margin in margins if monomial(margin) not in present)):
        notes.append(
            "A product with a factor holds only the differences between its levels. "
            f"Add {listing(absent)} to the terms for the effect that the levels share."
        )
