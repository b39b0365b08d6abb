"""From a table and the user's choice of terms to a `Design`."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from mpibvs.design.aliasing import find_aliases
from mpibvs.design.candidates import Plan, Request, left_out_note, make_plan
from mpibvs.design.cross_products import RootAccumulator
from mpibvs.design.design import Design, Rows, Term
from mpibvs.design.fingerprint import Fingerprint
from mpibvs.design.groups import Groups, merge, runs
from mpibvs.design.learning import learn
from mpibvs.design.screening import Screen
from mpibvs.errors import InputError
from mpibvs.formulas.heredity import find_parents
from mpibvs.formulas.recipe import Alias, Recipe, dump_recipe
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
from mpibvs.tables.complete_rows import Block
from mpibvs.tables.options import DEFAULT_OPTIONS, ReadOptions, as_words
from mpibvs.tables.sources import is_path, open_table
from mpibvs.tables.table import RawTable, listing


class Reading(NamedTuple):
    design: Design
    table: RawTable
    blocks: Callable[[], Iterator[Rows]]  # one more pass over the table


@contextmanager
def open_design(
    data: Any,
    formula: Any = None,
    *,
    response: str | None = None,
    columns: Iterable[str] | None = None,
    quadratic: bool = False,
    always: Iterable[str] = (),
    weights: Any = None,
    groups: Groups | None = None,
    options: ReadOptions = DEFAULT_OPTIONS,
) -> Iterator[Reading]:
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
    request = Request(formula, response, columns, quadratic, always, weights, options.factors, groups or {})
    with open_table(data, options) as table:
        yield _build(make_plan(request, CellReader(table, options)), table, options, is_path(data))


def _build(plan: Plan, table: RawTable, options: ReadOptions, is_file: bool) -> Reading:
    _require_candidates(plan.candidates, table)
    variables = variables_in([(plan.response,), *plan.always, *plan.candidates, (plan.weights or plan.response,)])
    learnt = dict(zip(variables, learn(variables, plan.rows, plan.profiles), strict=True))
    asked = [*plan.always, *plan.candidates, (plan.response,)]
    terms = [tuple(learnt[variable] for variable in term) for term in asked]
    widths = [term_width(term) for term in terms]
    check_size(sum(widths) - 1, "The terms")

    weight = plan.weights and learnt[plan.weights]
    weights = [(weight,)] if weight else []
    accumulator, screen = RootAccumulator(sum(widths)), Screen(terms[-1][0], variables_in([*terms[:-1], *weights]))
    fingerprint = Fingerprint(inputs := variables_in([*terms, *weights]))

    def encoded(block: Block) -> Rows:
        values = design_columns(terms, block.columns, len(block), block.locate)
        given = block.weights(weight.name, weight.values(block.columns, block.locate)) if weight else None
        return Rows(block.rows, values, given)

    for block in plan.rows:
        accumulator.add(*encoded(block)[1:])
        fingerprint.add(block)
        screen.add(block)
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
    if plan.rows.gaps:
        table.notes.append(plan.rows.dropped_note())

    means, root = accumulator.means[(varying := np.repeat(varies, widths))], accumulator.root[:, varying]
    owners = [plan.groups[j - n_always] for j in free]
    groups = [span for span in runs([None] * len(fixed) + owners) if len(span) > 1]
    aliases = find_aliases([*always, *candidates], root, means, groups)
    kept = ~np.isin(np.arange(len(means)), left_out := [alias.column for alias in aliases])
    parents = find_parents([*(asked[j] for j in free), *(asked[j] for j in fixed)])
    links = [tuple(parent for parent in found if parent < len(free)) for found in parents]
    named = _name_terms([*always, *candidates], links[len(free) :] + links[: len(free)], kept, table.notes)
    fixed_terms, free_terms = merge(named[: len(fixed)], named[len(fixed) :], owners)
    layout = [*left_out, *([span.start, span.stop] for span in groups)]
    optional = set(columns_used([*always, *candidates])) - set(columns_used([terms[-1], *weights]))
    cautions = {"gaps": plan.rows.caution(optional), **screen.cautions(table, as_words(options.missing))}

    def blocks() -> Iterator[Rows]:
        again = Fingerprint(inputs)
        for block in plan.rows:
            again.add(block)
            rows = encoded(block)
            yield rows._replace(values=rows.values[np.flatnonzero(varying)[kept]])
        if again.digest(terms, weights) != fingerprint.digest(terms, weights):
            raise InputError(f"{table.name} has changed since it was first read.")

    design = Design(
        source=table.name if is_file else "data frame",
        response=plan.response.name,
        terms=tuple(free_terms),
        always=tuple(fixed_terms),
        weights=weight.name if weight else None,
        n_obs=accumulator.n_rows,
        n_dropped=plan.rows.n_read - accumulator.n_rows,
        weight_sum=float(accumulator.weight_sum),
        means=means[kept],
        root=np.ascontiguousarray(root[:, kept]),
        recipe=_recipe([*always, *candidates], weight, aliases, plan, table, options),
        fingerprint=fingerprint.digest(always, candidates, terms[-1:], weights, layout=layout),
        notes=tuple(dict.fromkeys(table.notes)),
        cautions={kind: text for kind, text in cautions.items() if text},
    )
    return Reading(design, table, blocks)


def _name_terms(
    products: list[Product], parents: list[tuple[int, ...]], kept: np.ndarray, notes: list[str]
) -> list[Term]:
    terms, flags = [], iter(kept.tolist())
    for product, needed in zip(products, parents, strict=True):
        terms.append(
            term := Term(term_name(product), tuple(one for one in term_columns(product) if next(flags)), needed)
        )
        if not term.columns:
            notes.append(f"'{term.name}' follows from the others of its group, and is left out.")
        elif len(term.columns) < term_width(product) - all(variable.indicators for variable in product):
            notes.append(
                f"'{term.name}' keeps {len(term.columns)} of its {term_width(product)} columns. The others follow from "
                "these and its margins, as where a combination of levels has no rows."
            )
    return terms


def _recipe(
    terms: list[Product],
    weights: Variable | None,
    aliases: list[Alias],
    plan: Plan,
    table: RawTable,
    options: ReadOptions,
) -> dict[str, Any]:
    inputs = {name: plan.rows.kinds[name] for name in columns_used(terms)}
    others = [
        name for name in table.names if name in inputs or name not in (plan.response.column, weights and weights.column)
    ]
    from_array = others == [f"x{j + 1}" for j in range(len(others))]
    positional = tuple(name for name in others if from_array or name in inputs)
    spellings = as_words(options.missing), as_words(options.not_missing)
    calculated = weights if weights and not weights.column else None
    return dump_recipe(Recipe(inputs, terms, positional, *spellings, calculated, tuple(aliases)))


def _require_candidates(candidates: Sequence[Product], table: RawTable) -> None:
    if not candidates:
        reasons = "".join(f" {note}" for note in dict.fromkeys(table.notes) if note.startswith("Left out"))
        raise InputError(f"There are no candidate terms to select from.{reasons} Name at least one that varies.")


def _check_names(terms: Sequence[Product]) -> None:
    for names in (map(term_name, terms), (column for term in terms for column in term_columns(term))):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two terms would both be called {listing(repeated)}. Rename the column of that name.")
