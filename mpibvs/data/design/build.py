"""From a table and the user's request to a `Design`, which is all that the engines need to know of the data.

`open_design` is where every analysis starts. Its steps each have a module:

    specification  settles the response, the terms and the rows
    main_pass      encodes the rows, sums their cross-products and checks them
    layout         leaves out constant terms and collinear columns, and names the rest

The table stays open, since residuals and likelihoods other than the normal need further passes. A quantity is a number
that each row has beside its response: its weight, frequency, trials or offset. A recipe is what turns new rows into the
same columns.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mpibvs.data.checks.group_intercepts import advising_on_groups
from mpibvs.data.design.design import Design, Frequency, Rows
from mpibvs.data.design.layout import Layout, Varying, check_names, lay_out, varying_terms
from mpibvs.data.design.main_pass import MainPass, read_rows
from mpibvs.data.design.request import Request
from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.design.specification.specify import Specification, specify
from mpibvs.data.formulas.recipe import Recipe, dump_recipe
from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.formulas.variables import columns_used
from mpibvs.data.tables.complete_rows import Block, CompleteRows
from mpibvs.data.tables.opening import is_path, open_table
from mpibvs.data.tables.options import ReadOptions, as_words
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode
from mpibvs.origins import DATA_FRAME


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


@contextmanager
def open_design(data: Any, request: Request) -> Iterator[Reading]:
    """Read a regression from a path, "-", "la-ozone", a data frame, a dictionary of columns or an array."""
    data, request = _with_values_attached(data, request)
    with open_table(data, request.options) as table:
        reader = SelectingReader(table, request.options)
        with advising_on_groups(request, reader):
            specification = specify(request, reader)
        yield _read(specification, reader, request, source=table.name if is_path(data) else DATA_FRAME)


def _with_values_attached(data: Any, request: Request) -> tuple[Any, Request]:
    """Python may give the response and the quantities by their values. They then become columns of the data."""
    by_role = {"response": request.formula, **request.quantities}
    values = {role: given for role, given in by_role.items() if not isinstance(given, str | None)}
    if not values:
        return data, request
    if is_path(data):
        quantity = next((role for role in values if role != "response"), "weights")
        raise InputError(
            f"With a file, name the response and the {quantity} as columns; do not give their values.",
            code=ErrorCode.UNSUPPORTED,
        )
    if "response" in values and request.response is not None:
        raise InputError("Give the response either by its values or by its name, not both.", code=ErrorCode.UNSUPPORTED)
    from mpibvs.data.tables.frames import as_frame, attach

    data = as_frame(data)
    names = dict(request.quantities)
    for role, given in values.items():
        data, names[role] = attach(data, given, "y" if role == "response" else role, role)
    if "response" in values:
        request = replace(request, formula=None, response=names.pop("response"))
    return data, replace(request, quantities=names)


def _read(specification: Specification, reader: SelectingReader, request: Request, source: str) -> Reading:
    """Read the rows, and put the design together."""
    table = reader.table
    rows = specification.rows
    _require_candidates(specification.candidates or specification.wide, table)
    found = read_rows(specification, request.response_reader)
    table.notes.extend(_notes_of_pass(specification, found))
    _require_varying_response(found, request.response_reader)

    varying = varying_terms(specification, found, table.notes)
    _require_candidates(varying.candidates or specification.wide, table)
    check_names(varying.terms)
    if rows.n_lacking:
        table.notes.append(rows.dropped_note())
    layout = lay_out(varying, found, table.notes)
    cautions = _cautions(specification, found, varying, request)

    encoder = found.encoder
    response = encoder.response
    recipe = _recipe(specification, response, varying, layout, request.options)
    sums = found.cross_products
    frequency = response.quantities.get("frequency")
    fingerprint = found.fingerprint.digest(
        varying.always, varying.candidates, [(response.variable,)], encoder.hashed_quantities, layout=layout.describe()
    )
    design = Design(
        source=source,
        response=specification.response.name,
        terms=tuple(layout.candidates),
        always=tuple(layout.always),
        weights=encoder.weights.name if encoder.weights else None,
        n_obs=sums.n_rows,
        n_dropped=rows.n_read - sums.n_rows,
        weight_sum=float(sums.weight_sum),
        means=sums.means[layout.columns],
        root=np.ascontiguousarray(sums.root[:, layout.columns]),
        recipe=dump_recipe(recipe),
        fingerprint=fingerprint,
        notes=tuple(dict.fromkeys(table.notes)),
        cautions={caution.code.value: caution for caution in cautions},
        frequency=Frequency(frequency.name, found.n_table_rows) if frequency else None,
    )
    read_again = partial(_read_again, rows, found, layout.columns)
    has_outliers = found.outliers.has_outliers(response.variable)
    return Reading(design, reader, recipe, response, read_again, has_outliers, specification.wide)


def _require_candidates(candidates: Sequence[object], table: RawTable) -> None:
    if candidates:
        return
    reasons = "".join(f" {note}" for note in dict.fromkeys(table.notes) if note.code is NoteCode.COLUMNS_LEFT_OUT)
    raise InputError(
        f"There are no candidate terms to select from.{reasons} Name at least one that varies.", code=ErrorCode.TOO_FEW
    )


def _require_varying_response(found: MainPass, response_reader: ResponseReader) -> None:
    response = found.encoder.response
    if not found.cross_products.varies[-1] and not response_reader.may_be_constant(response):
        raise InputError(
            f"The response '{response.name}' is constant, so there is nothing to explain.", code=ErrorCode.RESPONSE
        )


def _notes_of_pass(specification: Specification, found: MainPass) -> Iterator[Note]:
    """The notes on rows that say nothing, and on numbers that look like codes of categories."""
    n_empty = specification.rows.n_uninformative + found.n_without_trials
    if n_empty:
        yield specification.empty.note(n_empty)
    on_codes = found.codes.note(specification.factors)
    if on_codes:
        yield on_codes


def _cautions(specification: Specification, found: MainPass, varying: Varying, request: Request) -> list[Note]:
    """The signs that the data may mislead: many rows dropped, outliers, or a response of another kind."""
    rows = specification.rows
    response = found.encoder.response
    needed = columns_used([(response.variable, *specification.response.quantities.values())])
    optional = set(columns_used(varying.terms)) - set(needed)
    extremes = found.outliers.ends.get(response.variable)
    cautions = [
        Note(NoteCode.MISSING_VALUES, rows.caution(optional)),
        found.outliers.caution(rows.reader.table, as_words(request.options.missing)),
        *request.response_reader.cautions(response, extremes, found.first_block),
        *response.cautions,
    ]
    return [caution for caution in cautions if caution]


def _read_again(rows: CompleteRows, first: MainPass, columns: np.ndarray) -> Iterator[tuple[Block, Rows]]:
    """Another pass, which keeps these of the encoded columns. It fails at its end if the numbers have changed."""
    encoder = first.encoder
    fingerprint = encoder.new_fingerprint()
    for block in rows:
        fingerprint.add(block)
        encoded = encoder.encode(block)
        yield block, encoded._replace(values=encoded.values[columns])
    hashed = (encoder.products, encoder.hashed_quantities)
    if fingerprint.digest(*hashed) != first.fingerprint.digest(*hashed):
        raise InputError(f"{rows.reader.table.name} has changed since it was first read.", code=ErrorCode.FILE)


def _recipe(
    specification: Specification, response: Response, varying: Varying, layout: Layout, options: ReadOptions
) -> Recipe:
    rows = specification.rows
    inputs = {name: rows.kinds[name] for name in columns_used(varying.terms)}
    weights = response.quantities.get("weights")
    return Recipe(
        inputs=inputs,
        terms=varying.terms,
        positional=_positional_columns(specification, set(inputs)),
        missing=as_words(options.missing),
        not_missing=as_words(options.not_missing),
        weights=weights if weights and not weights.column else None,  # the design itself names a plain column
        aliases=tuple(layout.aliases),
        offset=response.offset,
        fills=rows.fills,
        alleles=rows.reader.table.alleles(inputs),
    ).of_terms()


def _positional_columns(specification: Specification, inputs: set[str]) -> tuple[str, ...]:
    """What the columns of a bare array of new rows will stand for.

    They are the `inputs` of the terms, in the table's order. But if the data were a bare array themselves, or a wide
    table, new rows come in the same shape, with the unused columns too.
    """
    table = specification.rows.reader.table
    response = specification.response
    other_roles = {response.variable.column, *(variable.column for variable in response.quantities.values())}
    if response.variable.column is None and response.event:  # a column of labels, compared with the event's
        other_roles.add(columns_in(response.variable.tree)[0])
    predictors = [name for name in table.names if name in inputs or not (name in other_roles or name in table.side)]
    was_array = all(name == f"x{j}" for j, name in enumerate(predictors, 1))
    if was_array or specification.wide:
        return tuple(predictors)
    return tuple(name for name in predictors if name in inputs)
