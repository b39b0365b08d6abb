"""How the terms are coded: which variables are factors, what --quadratic adds, and the contrasts in an interaction.

A term is a `Product` of variables. Its margins are the terms that it leaves when one variable is removed: a and b for
a:b. Terms are compared as monomials, so that a:b, b:a and I(a * b) are the same. A `Profile` is what a first pass over
the table found in a column. Contrasts follow R's rule for model formulas.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from mpibvs.data.checks.columns import LONGEST_QUOTE, check_numeric
from mpibvs.data.design.learning import count_values, too_many_levels
from mpibvs.data.design.specification.candidates import Draft
from mpibvs.data.design.specification.left_out import left_out_note
from mpibvs.data.formulas.heredity import Monomial, monomial
from mpibvs.data.formulas.transforms import LOGIC
from mpibvs.data.formulas.variables import Product, Variable, check_size, term_name, variables_in
from mpibvs.data.tables.complete_rows import CompleteRows
from mpibvs.data.tables.survey import Profile, factors_flag
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import ErrorCode, InputError
from mpibvs.limits import MAX_LEVELS
from mpibvs.notes import Note, NoteCode


def coded(draft: Draft, profiles: Mapping[str, Profile], rows: CompleteRows, *, quadratic: bool) -> Draft:
    """The draft with its terms coded, and with no term both a candidate and in every model."""
    table = rows.reader.table
    variables = variables_in([*draft.candidates, *draft.always])
    resolved = {variable: _number_or_factor(variable, draft.factors, profiles, table) for variable in variables}
    always = [tuple(resolved[variable] for variable in term) for term in draft.always]
    candidates = [tuple(resolved[variable] for variable in term) for term in draft.candidates]
    if quadratic:
        candidates = _quadratic(candidates, rows, table.notes)
    always, candidates = _split_always(always, candidates)
    terms = _logicals_as_factors([*always, *candidates], profiles, table.notes)
    terms = _with_indicators(terms)
    return replace(draft, always=terms[: len(always)], candidates=terms[len(always) :])


def _number_or_factor(
    variable: Variable, factors: Sequence[str], profiles: Mapping[str, Profile], table: RawTable
) -> Variable:
    """The variable as a factor, if it is a column of text or one that the user calls a factor."""
    if variable.column is None:
        check_numeric(Variable(variable.name, variable.tree), f"The input of '{variable.name}'", profiles, table)
        return variable
    profile = profiles[variable.column]
    if len(profile.words) > MAX_LEVELS and not profile.is_date:
        raise too_many_levels(profile.name)
    is_meant_as_factor = profile.forced or profile.declared
    if not is_meant_as_factor and (profile.is_date or profile.is_label):
        found = "dates or times" if profile.is_date else "different text in most rows, as an identifier does"
        _, word = profile.first_word
        raise InputError(
            f"Column '{profile.name}' holds {found}, such as '{word[:LONGEST_QUOTE]}'. Turn it into numbers, "
            f"leave it out, or give {factors_flag([*factors, profile.name])} to make each value a level.",
            code=ErrorCode.COLUMN,
        )
    return replace(variable, factor=variable.factor or profile.kind == "text" or variable.column in factors)


def _quadratic(main_effects: Sequence[Product], rows: CompleteRows, notes: list[Note]) -> list[Product]:
    """The main effects, and then for each in turn its square and its products with the later ones."""
    products = [term_name(term) for term in main_effects if len(term) > 1]
    if products:
        raise InputError(
            f"--quadratic makes the squares and products itself. Remove {listing(products)}.",
            code=ErrorCode.UNSUPPORTED,
        )
    variables = variables_in(main_effects)
    check_size(len(variables) * (len(variables) + 1) // 2, f"The quadratic expansion of {len(variables):,} candidates")
    n_values = dict(zip(variables, count_values(variables, rows), strict=True))
    constant = [variable.name for variable in variables if n_values[variable] == 1]
    if constant:
        notes.append(left_out_note("constant", constant))
    variables = [variable for variable in variables if n_values[variable] > 1]
    two_valued = [variable.name for variable in variables if n_values[variable] == 2 and not variable.factor]
    if two_valued:
        text = f"A column with two values gets no square, which would repeat it: {listing(two_valued)}."
        notes.append(Note(NoteCode.CODING, text))
    terms: list[Product] = [(variable,) for variable in variables]
    for position, first in enumerate(variables):
        if n_values[first] > 2 and not first.factor and not first.degree:
            terms.append((first, first))
        terms += [(first, second) for second in variables[position + 1 :]]
    return terms


def _split_always(always: Sequence[Product], candidates: Sequence[Product]) -> tuple[list[Product], list[Product]]:
    """Move the terms named in `always` out of the candidates, and drop repeats. C(f) answers to the name f too."""
    distinct: dict[Monomial, Product] = {}
    for term in candidates:
        distinct.setdefault(monomial(term), term)
    fixed: dict[Monomial, Product] = {}
    for term in always:
        key = monomial(term)
        if key not in distinct and len(term) == 1 and term[0].column:
            # If the same column is a candidate in its other form, it goes into every model as the factor.
            other_form = monomial((replace(term[0], factor=not term[0].factor),))
            if other_form in distinct and term[0].factor:
                del distinct[other_form]
            elif other_form in distinct:
                key = other_form
        fixed.setdefault(key, distinct.pop(key, term))
    return list(fixed.values()), list(distinct.values())


def _margin(term: Product, position: int) -> Monomial:
    """The term without the variable at this position."""
    return monomial(term[:position] + term[position + 1 :])


def _is_logical(variable: Variable, profiles: Mapping[str, Profile]) -> bool:
    """Whether it is true or false in each row, and is coded as the numbers 1 and 0."""
    if variable.factor:
        return False
    if variable.column:
        return profiles[variable.column].kind == "logical"
    return variable.tree[0] in LOGIC


def _logicals_as_factors(terms: Sequence[Product], profiles: Mapping[str, Profile], notes: list[Note]) -> list[Product]:
    """In f/x, a column of words such as yes and no needs a slope for each, which the numbers 1 and 0 would not give."""
    present = {monomial(term) for term in terms}
    interactions = [term for term in terms if len(set(term)) > 1]
    factors = {}
    for term in interactions:
        for position, variable in enumerate(term):
            if not _is_logical(variable, profiles) or _margin(term, position) in present:
                continue
            if variable.column and profiles[variable.column].words:
                factors[variable] = replace(variable, factor=True, labels=("False", "True"))
            elif monomial((variable,)) in present:
                text = (
                    f"'{term_name(term)}' has no slope where '{variable.name}' is 0. For one at each of its values, "
                    f"write C({variable.name})."
                )
                notes.append(Note(NoteCode.CODING, text))
    return [tuple(factors.get(variable, variable) for variable in term) for term in terms]


def _with_indicators(terms: Sequence[Product]) -> list[Product]:
    """As in R, a factor in a product has a column for every level where the rest of the product is no term.

    Those columns then span that margin, so later terms need not. Terms of fewer variables are coded first.
    """
    spanned = {monomial(term) for term in terms}
    recoded = list(terms)
    for place in sorted(range(len(terms)), key=lambda place: len(terms[place])):
        term = terms[place]
        if len(term) == 1:
            continue
        in_full = [j for j, variable in enumerate(term) if variable.factor and _margin(term, j) not in spanned]
        recoded[place] = tuple(
            replace(variable, indicators=True) if j in in_full else variable for j, variable in enumerate(term)
        )
        spanned |= {_margin(term, j) for j in in_full}
    return recoded
