"""From a table and the user's choice of terms to a `Design`."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mpibvs.data.checks.category_codes import CodeCheck
from mpibvs.data.checks.group_intercepts import advising_on_groups
from mpibvs.data.checks.outliers import Screen
from mpibvs.data.design.aliasing import find_aliases
from mpibvs.data.design.candidates import Specification, left_out_note, specify, with_one_slope
from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.design import Design, Frequency, Rows, Term
from mpibvs.data.design.fingerprint import Fingerprint
from mpibvs.data.design.groups import merge, runs
from mpibvs.data.design.learning import learn
from mpibvs.data.design.request import Request
from mpibvs.data.design.response import Response
from mpibvs.data.formulas.heredity import find_parents
from mpibvs.data.formulas.recipe import Alias, Recipe, dump_recipe
from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.formulas.variables import (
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
from mpibvs.data.tables.cells import Columns
from mpibvs.data.tables.complete_rows import Block
from mpibvs.data.tables.opening import is_path, open_table
from mpibvs.data.tables.options import ReadOptions, as_words
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import InputError
from mpibvs.notes import Note, NoteCode


@dataclass(frozen=True)
class Reading:
    """A design, and the open table that it came from."""

    design: Design
    reader: SelectingReader
    recipe: Recipe
    response: Response
    cells_and_rows: Callable[[], Iterator[tuple[Block, Rows]]]  # one more pass, with each block before and once encoded
    response_has_outliers: bool
    wide: list[str]  # the candidates, if they are too many for the design, which then has none

    @property
    def table(self) -> RawTable:
        return self.reader.table

    @property
    def response_columns(self) -> list[str]:
        """The columns that the response comes from, with those of its frequencies, trials and offset."""
        others = (variable for role, variable in self.response.quantities.items() if role != "weights")
        return columns_used([(self.response.variable, *others)])

    def blocks(self) -> Iterator[Rows]:
        """One more pass over the table."""
        return (rows for _, rows in self.cells_and_rows())


def _with_values_attached(data: Any, request: Request) -> tuple[Any, Request]:
    """Python may give the response and the quantities by their values. They then become columns of the data."""
    values = {"response": request.formula, **request.quantities}
    values = {role: given for role, given in values.items() if not isinstance(given, str | None)}
    if not values:
        return data, request
    if is_path(data):
        others = next((role for role in values if role != "response"), "weights")
        raise InputError(f"With a file, name the response and the {others} as columns; do not give their values.")
    if "response" in values and request.response is not None:
        raise InputError("Give the response either by its values or by its name, not both.")
    from mpibvs.data.tables.frames import as_frame, attach

    data = as_frame(data)
    names = dict(request.quantities)
    for role, given in values.items():
        data, names[role] = attach(data, given, "y" if role == "response" else role, role)
    if "response" in values:
        request = replace(request, formula=None, response=names.pop("response"))
    return data, replace(request, quantities=names)


@contextmanager
def open_design(data: Any, request: Request) -> Iterator[Reading]:
    """Read a regression from a path, "-", "la-ozone", a data frame, a dictionary of columns or an array."""
    data, request = _with_values_attached(data, request)
    with open_table(data, request.options) as table:
        reader = SelectingReader(table, request.options)
        with advising_on_groups(request, reader):
            plan = specify(request, reader)
        yield _build(plan, reader, request, is_path(data))


def _build(plan: Specification, reader: SelectingReader, request: Request, is_file: bool) -> Reading:
    table, options, response_reader = reader.table, request.options, request.response_reader
    _require_candidates(plan.candidates or plan.wide, table)
    variables = variables_in(
        [(plan.response.variable,), *plan.always, *plan.candidates, tuple(plan.response.quantities.values())]
    )
    learnt = dict(zip(variables, learn(variables, plan.rows, plan.profiles), strict=True))
    asked = [*plan.always, *plan.candidates, (plan.response.variable,)]
    terms = [tuple(learnt[variable] for variable in term) for term in asked]
    widths = [term_width(term) for term in terms]
    check_size(sum(widths) - 1, "The terms")

    quantities = {role: learnt[variable] for role, variable in plan.response.quantities.items()}
    frequency = quantities.pop("frequency", None)  # the blocks carry its values
    weight, weights = quantities.get("weights"), [(variable,) for variable in quantities.values()]
    response = replace(
        plan.response, variable=terms[-1][0], quantities=quantities | ({"frequency": frequency} if frequency else {})
    )
    accumulator = RootAccumulator(sum(widths))
    screened = variables_in([*terms[:-1], (weight,) if weight else ()])
    screen = Screen([response.variable, *screened] if response_reader.is_screened else screened)
    fingerprint = Fingerprint(inputs := variables_in([*terms, *weights]))

    def encoded(block: Block) -> Rows:
        values = design_columns(terms, block.columns, len(block), block.locate)
        given = block.weights(weight.name, weight.values(block.columns, block.locate)) if weight else None
        return Rows(block.rows, values, given, block.frequencies)

    codes = CodeCheck([plan.profiles[name] for name in with_one_slope([*plan.always, *plan.candidates], table)])
    n_table_rows = 0
    n_without_trials = 0
    first_columns: Columns = {}
    for block in plan.rows:
        first_columns = first_columns or block.columns
        accumulator.add(*encoded(block)[1:])
        n_table_rows += len(block)
        fingerprint.add(block)
        screen.add(block)
        response_reader.check(response, block)
        if response.trials is not None:
            n_without_trials += int(block.repeats[plan.empty.without_trials(block)].sum())
        codes.add(block, response_reader.per_unit(response, block))
    # Rows of no trials are harmless, and stay as in stored checkpoints, unless a column has no other rows.
    if n_without_trials and plan.empty.hide_a_dependence(
        plan.rows, lambda block: encoded(block).values[:-1], accumulator.root[:, :-1]
    ):
        plan.rows.uninformative = plan.empty.without_either
        return _build(plan, reader, request, is_file)
    if n_empty := plan.rows.n_uninformative + n_without_trials:
        table.notes.append(plan.empty.note(n_empty))
    if note := codes.note(plan.factors):
        table.notes.append(note)
    if not accumulator.varies[-1] and not response_reader.may_be_constant(response):
        raise InputError(f"The response '{plan.response.name}' is constant, so there is nothing to explain.")

    varies = [*(bool(part.any()) for part in np.split(accumulator.varies, np.cumsum(widths)[:-1])[:-1]), True]
    if constant := [term_name(term) for term, kept in zip(terms, varies, strict=True) if not kept]:
        table.notes.append(left_out_note("constant", constant))
    n_always = len(plan.always)
    fixed = [j for j in range(n_always) if varies[j]]
    free = [j for j in range(n_always, len(terms) - 1) if varies[j]]
    always, candidates = [terms[j] for j in fixed], [terms[j] for j in free]
    _require_candidates(candidates or plan.wide, table)
    _check_names([*always, *candidates])
    if plan.rows.n_lacking:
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
    optional = set(columns_used([*always, *candidates])) - set(
        columns_used([terms[-1], tuple(plan.response.quantities.values())])
    )
    cautions = [
        Note(NoteCode.MISSING_VALUES, plan.rows.caution(optional)),
        Note(NoteCode.OUTLIERS, screen.caution(table, as_words(options.missing))),
        *response_reader.cautions(response, screen.ends.get(response.variable), first_columns),
        *response.cautions,
    ]

    def read_again() -> Iterator[tuple[Block, Rows]]:
        again = Fingerprint(inputs)
        for block in plan.rows:
            again.add(block)
            rows = encoded(block)
            yield block, rows._replace(values=rows.values[np.flatnonzero(varying)[kept]])
        if again.digest(terms, weights) != fingerprint.digest(terms, weights):
            raise InputError(f"{table.name} has changed since it was first read.")

    recipe = _recipe([*always, *candidates], quantities, aliases, plan, table, options)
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
        recipe=dump_recipe(recipe),
        fingerprint=fingerprint.digest(always, candidates, terms[-1:], weights, layout=layout),
        notes=tuple(dict.fromkeys(table.notes)),
        cautions={caution.code.value: caution for caution in cautions if caution},
        frequency=Frequency(frequency.name, n_table_rows) if frequency else None,
    )
    return Reading(design, reader, recipe, response, read_again, screen.has_outliers(response.variable), plan.wide)


def _name_terms(
    products: list[Product], parents: list[tuple[int, ...]], kept: np.ndarray, notes: list[Note]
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
    quantities: dict[str, Variable],
    aliases: list[Alias],
    plan: Specification,
    table: RawTable,
    options: ReadOptions,
) -> Recipe:
    inputs = {name: plan.rows.kinds[name] for name in columns_used(terms)}
    apart = {plan.response.variable.column or (plan.response.event and columns_in(plan.response.variable.tree)[0])}
    apart |= {variable.column for variable in plan.response.quantities.values()}
    others = [name for name in table.names if name in inputs or not (name in apart or name in table.side)]
    from_array = all(name == f"x{j}" for j, name in enumerate(others, 1))
    positional = tuple(name for name in others if from_array or plan.wide or name in inputs)
    spellings = as_words(options.missing), as_words(options.not_missing)
    calculated = weights if (weights := quantities.get("weights")) and not weights.column else None
    recipe = Recipe(inputs, terms, positional, *spellings, calculated, tuple(aliases), quantities.get("offset"))
    return replace(recipe, fills=plan.rows.fills, alleles=table.alleles(inputs)).of_terms()


def _require_candidates(candidates: Sequence[object], table: RawTable) -> None:
    if not candidates:
        reasons = "".join(f" {note}" for note in dict.fromkeys(table.notes) if note.startswith("Left out"))
        raise InputError(f"There are no candidate terms to select from.{reasons} Name at least one that varies.")


def _check_names(terms: Sequence[Product]) -> None:
    for names in (map(term_name, terms), (column for term in terms for column in term_columns(term))):
        if repeated := [name for name, count in Counter(names).items() if count > 1]:
            raise InputError(f"Two terms would both be called {listing(repeated)}. Rename the column of that name.")
