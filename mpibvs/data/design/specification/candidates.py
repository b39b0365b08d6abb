"""The response and the terms that the user asks for, by a formula or by --response and --columns.

This is the first step towards a `Specification`, and it needs only the names of the table's columns. A user who names
no candidates, or writes a dot in the formula, takes all the columns that have no other role.

A term is a `Product` of variables. A quantity is a number that each row has beside its response: its weight, frequency,
trials or offset. A table is wide if it has too many candidates for their cross-products. They are then kept as bare
names of columns, and read later as one matrix.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

from mpibvs.data.design.request import Request
from mpibvs.data.formulas.term_lists import name_list, parse_products, parse_quantity
from mpibvs.data.formulas.transforms import columns_in
from mpibvs.data.formulas.variables import Product, Variable, check_size, columns_used
from mpibvs.data.tables.table import RawTable, listing, tidy
from mpibvs.errors import ErrorCode, InputError
from mpibvs.limits import MAX_COLUMNS
from mpibvs.notes import Note, NoteCode

if TYPE_CHECKING:
    from mpibvs.data.formulas.formula import Formula

_COLUMNS_LISTED = 12  # in a message


@dataclass(frozen=True)
class Draft:
    """The variables of a regression, while it is still being settled which stay and how they are coded."""

    response: Variable
    quantities: Mapping[str, Variable]  # by role
    candidates: list[Product] = field(default_factory=list)
    always: list[Product] = field(default_factory=list)
    wide: list[str] = field(default_factory=list)  # the candidates of a wide table, in place of `candidates`
    named: frozenset[str] = frozenset()  # the columns that the user names one by one. They stay even if they look unfit
    factors: list[str] = field(default_factory=list)  # the columns that the user gives to --factors

    @property
    def products(self) -> list[Product]:
        """Everything that is read, with the response and each quantity as a product of one variable."""
        quantities = [(variable,) for variable in self.quantities.values()]
        return [(self.response,), *self.always, *self.candidates, *quantities]

    @property
    def columns(self) -> list[str]:
        return columns_used(self.products)

    def without_candidates(self) -> "Draft":
        return replace(self, candidates=[])


def first_draft(request: Request, table: RawTable) -> Draft:
    """What the request names in this table, before any cell is read."""
    quantities = {role: parse_quantity(str(given), table) for role, given in request.quantities.items()}
    factors = name_list(request.options.factors, table, "--factors")
    table.require([*factors, *columns_used((variable,) for variable in quantities.values())])
    if request.formula is not None:
        draft = _from_formula(request, table, quantities)
    else:
        draft = _from_flags(request, table, quantities)
    always = parse_products(name_list(request.always, table, "--always"), table, draft.candidates)
    draft = replace(draft, always=always, factors=factors)
    if draft.wide:
        in_every_model = {term[0].column for term in always if len(term) == 1}
        draft = replace(draft, wide=[name for name in draft.wide if name not in in_every_model])
        _check_wide(draft, request, table)
    return replace(draft, named=draft.named.union(draft.without_candidates().columns))


def response_among_terms(response: Variable) -> InputError:
    return InputError(
        f"The response '{response.name}' cannot also be a term. Remove it from the terms.", code=ErrorCode.COLUMN
    )


def _from_formula(request: Request, table: RawTable, quantities: Mapping[str, Variable]) -> Draft:
    if request.response is not None or request.columns is not None or request.quadratic:
        raise InputError(
            "Give either --formula or --response with --columns and --quadratic, not both.", code=ErrorCode.UNSUPPORTED
        )
    from mpibvs.data.formulas.formula import Formula

    formula = Formula(request.formula, table.names)
    formula.expand([])  # this finds the columns that it mentions, and any fault in it
    table.require([*columns_in(formula.response.tree), *formula.mentioned])
    named = frozenset(formula.mentioned)
    if not formula.has_dot:
        return Draft(formula.response, quantities, formula.expand([]), named=named)
    dot = _other_columns(table, formula.response, quantities)
    if len(dot) > MAX_COLUMNS:
        plain = _plain_columns(formula, dot, named)
        if len(plain) > MAX_COLUMNS:
            return Draft(formula.response, quantities, wide=plain)
    return Draft(formula.response, quantities, _without_recoded(formula.expand(dot)), named=named)


def _without_recoded(terms: Sequence[Product]) -> list[Product]:
    """In 'y ~ . + C(f)' the factor is meant to replace the plain column."""
    recoded = {term[0].column for term in terms if len(term) == 1 and term[0].factor}

    def is_replaced(term: Product) -> bool:
        return len(term) == 1 and not term[0].factor and term[0].column in recoded

    return [term for term in terms if not is_replaced(term)]


def _plain_columns(formula: "Formula", dot: list[str], named: frozenset[str]) -> list[str]:
    """The formula's terms as names of columns, or nothing unless they are all plain columns.

    The formula treats alike all the columns of the dot that it does not name. So it is expanded with only the first of
    those, which spares making a term of each.
    """
    unnamed = [name for name in dot if name not in named]
    tried = [name for name in dot if name in named] + unnamed[:1]
    terms = formula.expand(tried)
    plain = {term[0].column for term in terms if len(term) == 1 and term[0].column and not term[0].factor}
    if len(plain) < len(terms) or tried[-1] not in plain:
        return []
    from_dot = [name for name in dot if name in plain or name not in named]
    return from_dot + sorted(plain.difference(tried))


def _from_flags(request: Request, table: RawTable, quantities: Mapping[str, Variable]) -> Draft:
    response = _named_response(request, table)
    if request.columns is None:
        names = _other_columns(table, response, quantities)
    else:
        names = name_list(request.columns, table, "--columns")
    if len(names) > MAX_COLUMNS and not request.quadratic and set(names) <= set(table.names):
        return Draft(response, quantities, wide=names)
    check_size(len(names), "The candidates")
    if request.columns is None:
        return Draft(response, quantities, [(Variable.of_column(name),) for name in names])
    candidates = parse_products(names, table)
    return Draft(response, quantities, candidates, named=frozenset(columns_used(candidates)))


def _named_response(request: Request, table: RawTable) -> Variable:
    if request.response is None:
        raise InputError(
            f"Name the response with --response or --formula. The columns are {listing(table.names, _COLUMNS_LISTED)}.",
            code=ErrorCode.SETTING,
        )
    response, *others = parse_products([tidy(str(request.response))], table)[0]
    if others:
        raise InputError(f"The response must be one column, not '{request.response}'.", code=ErrorCode.RESPONSE)
    return response


def _other_columns(table: RawTable, response: Variable, quantities: Mapping[str, Variable]) -> list[str]:
    """The columns that the user takes by naming none. A note names any that the user might expect among them."""
    of_quantities = columns_used((variable,) for variable in quantities.values())
    for role, variable in quantities.items():
        parts = set(columns_in(variable.tree)) - {response.column}
        if variable.column is None and parts:
            names = listing(name for name in of_quantities if name in parts)
            text = f"Left out as part of the {role}, unless named as a candidate: {names}."
            table.notes.append(Note(NoteCode.COLUMNS_LEFT_OUT, text))
    named_index = [name for name in table.index if not name.startswith("__index_level_")]  # pandas's name for no name
    if named_index:
        text = f"Left out as the table's index, unless named as a candidate: {listing(sorted(named_index))}."
        table.notes.append(Note(NoteCode.COLUMNS_LEFT_OUT, text))
    taken = {*columns_in(response.tree), *of_quantities, *table.index, *table.side}
    return [name for name in table.names if name not in taken]


def _check_wide(draft: Draft, request: Request, table: RawTable) -> None:
    """Refuse candidates that cannot be read as one matrix of numbers."""
    request.check_wide(len(draft.wide))
    if draft.response.column in draft.wide:
        raise response_among_terms(draft.response)
    factors = set(draft.factors)
    others = [name for name in draft.wide if name in factors or name in table.side]
    if others:
        raise InputError(
            f"Past {MAX_COLUMNS:,} candidates, factors and phenotypes cannot be among them. Give {listing(others)} "
            "to --always.",
            code=ErrorCode.COLUMN,
        )
