"""The user's request, made definite for one table.

`specify` names the terms, surveys their columns, leaves out the unfit ones, turns the response into numbers, chooses
the rows and codes the terms. What the user should know of these choices goes into the table's notes. `build` then reads
the rows that the `Specification` describes.

A quantity is a number that each row has beside its response: its weight, frequency, trials or offset. A table is wide
if it has too many candidates for their cross-products.

A column is unfit if it looks like no predictor: it is constant, mostly empty, an identifier or a date, for example. It
restates a count response if it follows from that count, as its proportion or rate does.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

from mpibvs.data.checks.columns import check_column, check_numeric
from mpibvs.data.checks.readings import reading_notes
from mpibvs.data.checks.weights import weights_notes
from mpibvs.data.design.groups import gather
from mpibvs.data.design.request import Request
from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.design.specification.candidates import Draft, first_draft, response_among_terms
from mpibvs.data.design.specification.coding import coded
from mpibvs.data.design.specification.empty_rows import EmptyRows
from mpibvs.data.design.specification.left_out import restating_columns, without_restating, without_unfit
from mpibvs.data.design.specification.rows import complete_cases, select_and_profile
from mpibvs.data.formulas.variables import Product
from mpibvs.data.tables.complete_rows import CompleteRows
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.survey import Profile, doubtful_columns


@dataclass(frozen=True)
class Specification:
    """The response, the terms and the rows of one regression."""

    response: Response
    always: list[Product]  # the terms in every model
    candidates: list[Product]
    groups: list[str | None]  # [candidate] the name that --group gives it, if any
    profiles: dict[str, Profile]  # what a first pass found in each column
    rows: CompleteRows
    empty: EmptyRows  # finds the rows of counts that have no trials or no exposure
    wide: list[str]  # the names of a wide table's candidates, in place of `candidates`
    factors: list[str]  # the columns that the user gives to --factors


def specify(request: Request, reader: SelectingReader) -> Specification:
    """Settle what is to be read. This takes a few passes over the table, and sets the reader's choice of rows."""
    table = reader.table
    response_reader = request.response_reader
    draft = first_draft(request, table)
    quantities = draft.quantities
    if draft.wide and not table.typed:
        _read_ahead(draft, reader)
    table.require(draft.columns)

    profiles = select_and_profile(draft, request, reader)
    if "weights" in quantities:
        response_reader.check_weights(Response(draft.response, quantities), profiles, reader)
    table.notes.extend(weights_notes(draft.response, quantities, profiles))
    draft = replace(draft, candidates=without_unfit(draft.candidates, draft.named, profiles, table))

    response = _numeric_response(draft, response_reader, profiles, reader)
    empty = EmptyRows(response.variable, quantities.get("trials"), quantities.get("offset"), request.subset)
    without_terms = Draft(response.variable, quantities)
    # Counts that were saved as rounded proportions or rates become whole again.
    response = response_reader.unrounded(response, lambda: complete_cases(without_terms, profiles, reader, empty))
    restating = restating_columns(draft.candidates, response, response_reader, profiles, reader)
    candidates = without_restating(draft.candidates, draft.named, restating, table)
    draft = replace(draft, response=response.variable, candidates=candidates)

    rows = complete_cases(draft, profiles, reader, empty)
    draft = coded(draft, profiles, rows, quadratic=request.quadratic)
    table.notes.extend(reading_notes([profiles[name] for name in rows.kinds], table))
    left_out = profiles.keys() - set(draft.columns)
    candidates, groups = gather(request.groups, draft.candidates, left_out, table)
    return Specification(response, draft.always, candidates, groups, profiles, rows, empty, draft.wide, draft.factors)


def _read_ahead(draft: Draft, reader: SelectingReader) -> None:
    """A pass over a wide text file is slow, and the reader keeps what it has read. So fetch the few columns at once.

    They are those of the draft, and those that may well be no candidates, such as an identifier.
    """
    names = list(dict.fromkeys([*doubtful_columns(reader.table), *draft.columns]))
    for _ in reader.pieces(names, ()):
        pass


def _numeric_response(
    draft: Draft, response_reader: ResponseReader, profiles: Mapping[str, Profile], reader: SelectingReader
) -> Response:
    """The response with any labels turned into numbers. Refuses any column that cannot serve in its role."""
    table = reader.table
    if (draft.response,) in [*draft.always, *draft.candidates]:
        raise response_among_terms(draft.response)
    response = response_reader.as_number(Response(draft.response, draft.quantities), profiles, table)
    for name in draft.columns:
        check_column(profiles[name], reader, draft.factors)
    cure = ""
    if draft.quantities.keys() <= {"frequency"}:  # with weights, trials or an offset, the advice might not work
        cure = " For a response of two labels, give --family binomial."
    check_numeric(response.variable, "The response", profiles, table, cure)
    for role, variable in draft.quantities.items():
        check_numeric(variable, "The offset" if role == "offset" else f"The column of {role}", profiles, table)
    return response
