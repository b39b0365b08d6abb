"""From what the user asks for, and a survey of the table, to the response and the terms."""

import unicodedata
from collections import defaultdict, deque
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from mpibvs.data.checks.columns import check_column, check_numeric
from mpibvs.data.checks.weights import weights_notes
from mpibvs.data.design.empty_rows import EmptyRows
from mpibvs.data.design.frequencies import frequency_rule
from mpibvs.data.design.groups import gather
from mpibvs.data.design.learning import count_values, too_many_levels
from mpibvs.data.design.request import Request
from mpibvs.data.design.response import Response, ResponseReader
from mpibvs.data.design.subset import parse_subset, subset_rule
from mpibvs.data.formulas.heredity import monomial
from mpibvs.data.formulas.missing import Needs
from mpibvs.data.formulas.term_lists import name_list, parse_products, parse_quantity
from mpibvs.data.formulas.transforms import LOGIC, columns_in
from mpibvs.data.formulas.variables import Product, Variable, check_size, columns_used, term_name, variables_in
from mpibvs.data.tables.cells import Kind
from mpibvs.data.tables.complete_rows import CompleteRows
from mpibvs.data.tables.selection import SelectingReader
from mpibvs.data.tables.survey import Profile, doubtful_columns, factors_flag, profile_columns, survey
from mpibvs.data.tables.table import RawTable, listing, tidy
from mpibvs.errors import InputError
from mpibvs.limits import MAX_COLUMNS, MAX_LEVELS
from mpibvs.notes import Note

_LABELS = " For a response of two labels, give --family binomial."
_LEFT_OUT = {
    "empty": "Left out as empty: {}.",
    "constant": "Left out as constant: {}.",
    "mostly empty": "Left out as more than half empty: {}. Name a column among the candidates to use it.",
    "dates": "Left out as dates or times: {}. Turn a date into a number to use it.",
    "identifier": "Left out as identifiers of rows: {}.",
    "text": "Left out since they are not numbers, as the candidates of so wide a table must be: {}. "
    "--always takes such a column.",
    "levels": f"Left out as factors with more levels than the limit of {MAX_LEVELS:,}: {{}}.",
}


@dataclass(frozen=True)
class Specification:
    """The request, made definite for one table."""

    response: Response
    always: list[Product]
    candidates: list[Product]
    groups: list[str | None]  # [candidate]
    profiles: dict[str, Profile]
    rows: CompleteRows
    empty: EmptyRows
    wide: list[str]  # the candidates, if they are too many to be terms
    factors: list[str]  # the columns that the user gives to --factors


def left_out_note(reason: str, names: Iterable[str]) -> str:
    return _LEFT_OUT[reason].format(listing(names))


def specify(request: Request, reader: SelectingReader) -> Specification:
    table = reader.table
    quantities = {role: parse_quantity(str(given), table) for role, given in request.quantities.items()}
    weighing = [(variable,) for variable in quantities.values()]
    response_reader = request.response_reader
    factors = name_list(request.options.factors, table, "--factors")
    table.require([*factors, *columns_used(weighing)])
    response, candidates, named, wide = _propose(request, table, quantities)
    always = parse_products(name_list(request.always, table, "--always"), table, candidates)
    if wide:
        fixed = {term[0].column for term in always if len(term) == 1}
        wide = _checked_wide([name for name in wide if name not in fixed], response, request, table)
        if not table.typed:  # one pass over the text then serves the response too, if it is among these
            deque(
                reader.pieces(
                    list(dict.fromkeys([*doubtful_columns(table), *columns_used([(response,), *always, *weighing])])),
                    (),
                ),
                0,
            )
    everything = [(response,), *always, *candidates, *weighing]
    table.require(columns_used(everything))
    named |= set(columns_used([(response,), *always, *weighing]))

    variables = variables_in(everything)
    as_levels = {variable.column for variable in variables if variable.factor and variable.column}
    measured = [*quantities.values(), *[response] * (not response_reader.takes_labels)]
    calculated = [one for one in variables if one.column is None or one in measured]
    numeric = {name for variable in calculated for name in columns_in(variable.tree, levels=False)}
    profiles = _survey_selected(
        reader, request.subset, quantities.get("frequency"), columns_used(everything), {*factors, *as_levels}, numeric
    )
    if table.loci and response.column in table.side and response_reader.may_be_case_control:
        profiles |= _as_case_control(profiles[response.column], reader)
    if "weights" in quantities:
        response_reader.check_weights(Response(response, quantities), profiles, reader)
    table.notes.extend(weights_notes(response, quantities, profiles))
    candidates = _without_unfit(candidates, named, profiles, table)
    used = columns_used([(response,), *always, *candidates, *weighing])
    if any(product == (response,) for product in [*always, *candidates]):
        raise InputError(f"The response '{response.name}' cannot also be a term. Remove it from the terms.")
    encoded = response_reader.as_number(Response(response, quantities), profiles, table)
    response = encoded.variable
    for name in used:
        check_column(profiles[name], reader, factors)
    check_numeric(response, "The response", profiles, table, "" if quantities.keys() - {"frequency"} else _LABELS)
    for role, variable in quantities.items():
        check_numeric(variable, f"The column of {role}" if role != "offset" else "The offset", profiles, table)

    empty = EmptyRows(response, quantities.get("trials"), quantities.get("offset"), request.subset)

    def complete_rows(terms: Sequence[Product]) -> CompleteRows:
        kinds: dict[str, Kind] = {name: profiles[name].kind for name in columns_used(terms)}
        needs = Needs(variables_in(terms))
        needs.check(table)
        return CompleteRows(reader, kinds, needs.unmet, reader.frequency, empty.without_exposure)

    encoded = response_reader.unrounded(encoded, lambda: complete_rows([(response,), *weighing]))
    response = encoded.variable
    candidates = _without_restated(candidates, named, encoded, response_reader, profiles, reader)
    rows = complete_rows([(response,), *always, *candidates, *weighing])
    resolved = {v: _resolve(v, factors, profiles, table) for v in variables_in([*candidates, *always])}
    always, candidates = ([tuple(resolved[v] for v in term) for term in terms] for terms in (always, candidates))
    if request.quadratic:
        candidates = _quadratic(candidates, rows, table.notes)
    always, candidates = _split_always(always, candidates)
    coded = _code_margins(_truths_as_factors([*always, *candidates], profiles, table.notes))
    always, candidates = coded[: len(always)], coded[len(always) :]
    _note_readings([profiles[name] for name in rows.kinds], table)
    unfit = profiles.keys() - set(columns_used([(response,), *always, *candidates, *weighing]))
    candidates, groups = gather(request.groups, candidates, unfit, table)
    return Specification(encoded, always, candidates, groups, profiles, rows, empty, wide, factors)


def with_one_slope(terms: Sequence[Product], table: RawTable) -> list[str]:
    """The columns, other than genotypes, that enter as they are, and not also as a factor, a power or a transform."""
    variables = variables_in(terms)
    shaped = set(columns_used((variable,) for variable in variables if variable.factor or variable.column is None))
    shaped.update(columns_used(term for term in terms if len(set(term)) < len(term)))
    return [name for name in columns_used(terms) if name not in shaped and not table.is_genotype(name)]


def _as_case_control(profile: Profile, reader: SelectingReader) -> dict[str, Profile]:
    """PLINK writes 1 for a control, 2 for a case and 0 for neither. Returns the new profile, if that is the coding."""
    if profile.values != {0, 1, 2} or "0" in reader.not_missing:
        return {}
    reader.zero_is_missing.add(profile.name)
    reader.table.notes.append(f"As in PLINK, 0 in '{profile.name}' is a gap. If it is a value, give --not-missing 0.")
    return profile_columns(reader, [profile.name], ())


def _without_restated(
    candidates: Sequence[Product],
    named: set[str],
    response: Response,
    response_reader: ResponseReader,
    profiles: Mapping[str, Profile],
    reader: SelectingReader,
) -> list[Product]:
    """A column that restates the response stays only if the user names it."""
    kinds: dict[str, Kind] = {name: profile.kind for name, profile in profiles.items()}
    numbers = [name for name in columns_used(candidates) if kinds[name] == "number"]
    numbers = [name for name in numbers if not reader.table.is_genotype(name)]
    restating = response_reader.restating_columns(response, numbers, kinds, reader)
    for name, description in restating.items():
        reader.table.notes.append(_restated_note(name, description, name in named))
    gone = restating.keys() - named
    return [term for term in candidates if not any(variable.column in gone for variable in term)]


def _restated_note(name: str, description: str, is_named: bool) -> str:
    if is_named:
        return f"'{name}' holds {description}, so it gives the response away. Remove it from the terms."
    return f"Left out since it holds {description}, and so gives the response away: '{name}'."


def _survey_selected(
    reader: SelectingReader,
    subset: str | None,
    frequency: Variable | None,
    wanted: list[str],
    factors: set[str],
    numeric: set[str],
) -> dict[str, Profile]:
    """Set the reader's rules, and profile the rows that they leave. A row of totals shows only in the whole table."""
    condition = None if subset is None else parse_subset(subset, reader.table)
    conditioned = columns_in(condition.tree) if condition else []
    whole = survey(reader, list(dict.fromkeys([*wanted, *conditioned])), factors, numeric)
    profiles = whole
    if condition is not None:
        reader.subset = subset_rule(condition, reader)
        profiles = profile_columns(reader, wanted, factors, numeric)
    if frequency is not None:
        reader.frequency = frequency_rule(frequency, profiles, reader)
        profiles = profile_columns(reader, wanted, factors, numeric)
        if not any(profile.n_rows for profile in profiles.values()):
            raise InputError(f"The frequency '{frequency.name}' is 0 in every row, so there are no rows to use.")
    for name, profile in profiles.items():
        profile.counts_rows |= whole[name].counts_rows  # row numbers are still that where rows are skipped
    return profiles


def _checked_wide(names: list[str], response: Variable, request: Request, table: RawTable) -> list[str]:
    request.check_wide(len(names))
    if response.column in names:
        raise InputError(f"The response '{response.name}' cannot also be a term. Remove it from the terms.")
    factors = set(name_list(request.options.factors, table, "--factors"))
    if others := [name for name in names if name in factors or name in table.side]:
        raise InputError(
            f"Past {MAX_COLUMNS:,} candidates, factors and phenotypes cannot be among them. Give {listing(others)} "
            "to --always."
        )
    return names


def _plain_columns(formula: Any, others: list[str], named: set[str]) -> list[str]:
    """What the dot and the rest of a formula come to, if those are plain columns. One stands for all unnamed."""
    few = [*(name for name in others if name in named), *[name for name in others if name not in named][:1]]
    terms = formula.expand(few)
    plain = {term[0].column for term in terms if len(term) == 1 and term[0].column and not term[0].factor}
    if len(plain) < len(terms) or few[-1] not in plain:
        return []
    return [name for name in others if name in plain or name not in named] + sorted(plain.difference(few))


def _other_columns(table: RawTable, response: Variable, quantities: Mapping[str, Variable]) -> list[str]:
    """Those that the user takes by naming none."""
    weighing = columns_used((variable,) for variable in quantities.values())
    for role, variable in quantities.items():
        if variable.column is None and (parts := set(columns_in(variable.tree)) - {response.column}):
            named = listing(name for name in weighing if name in parts)
            table.notes.append(f"Left out as part of the {role}, unless named as a candidate: {named}.")
    if shown := [name for name in table.index if not name.startswith("__index_level_")]:
        table.notes.append(f"Left out as the table's index, unless named as a candidate: {listing(sorted(shown))}.")
    taken = {*columns_in(response.tree), *weighing, *table.index, *table.side}
    return [name for name in table.names if name not in taken]


def _propose(
    request: Request, table: RawTable, quantities: Mapping[str, Variable]
) -> tuple[Variable, list[Product], set[str], list[str]]:
    """The response, the candidates, the columns that the user names one by one, and `Specification.wide`."""
    if request.formula is not None:
        if request.response is not None or request.columns is not None or request.quadratic:
            raise InputError("Give either --formula or --response with --columns and --quadratic, not both.")
        from mpibvs.data.formulas.formula import Formula

        formula = Formula(request.formula, table.names)
        formula.expand([])
        table.require([*columns_in(formula.response.tree), *formula.mentioned])
        named = set(formula.mentioned)
        dot = _other_columns(table, formula.response, quantities) if formula.has_dot else []
        if len(dot) > MAX_COLUMNS and len(wide := _plain_columns(formula, dot, named)) > MAX_COLUMNS:
            return formula.response, [], set(), wide
        candidates = formula.expand(dot)
        if formula.has_dot:
            # In 'y ~ . + C(f)' the factor is meant to replace the plain column.
            recoded = {term[0].column for term in candidates if len(term) == 1 and term[0].factor}
            candidates = [term for term in candidates if term[1:] or term[0].factor or term[0].column not in recoded]
        return formula.response, candidates, named, []
    if request.response is None:
        raise InputError(f"Name the response with --response or --formula. The columns are {listing(table.names, 12)}.")
    response, *others = parse_products([tidy(str(request.response))], table)[0]
    if others:
        raise InputError(f"The response must be one column, not '{request.response}'.")
    given = request.columns is not None
    names = name_list(request.columns, table, "--columns") if given else _other_columns(table, response, quantities)
    if len(names) > MAX_COLUMNS and not request.quadratic and not (given and set(names).difference(table.names)):
        return response, [], set(), names
    check_size(len(names), "The candidates")
    candidates = parse_products(names, table) if given else [(Variable.of_column(name),) for name in names]
    return response, candidates, set(columns_used(candidates)) if given else set(), []


def _without_unfit(
    candidates: Sequence[Product], named: set[str], profiles: Mapping[str, Profile], table: RawTable
) -> list[Product]:
    unfit = defaultdict(list)
    for name, profile in profiles.items():
        if name not in named and (reason := profile.objection(name in table.unnamed)):
            unfit[reason].append(name)
    for reason, names in unfit.items():
        if shown := [name for name in names if reason != "empty" or name not in table.unnamed]:
            table.notes.append(left_out_note(reason, shown))
    gone = {name for names in unfit.values() for name in names}
    return [term for term in candidates if not any(variable.column in gone for variable in term)]


def _resolve(variable: Variable, factors: Sequence[str], profiles: Mapping[str, Profile], table: RawTable) -> Variable:
    """The variable as a factor, if it is a column of text or one that the user calls a factor."""
    if variable.column is None:
        check_numeric(Variable(variable.name, variable.tree), f"The input of '{variable.name}'", profiles, table)
        return variable
    profile = profiles[variable.column]
    if len(profile.words) > MAX_LEVELS and not profile.is_date:
        raise too_many_levels(profile.name)
    if not profile.forced and not profile.declared and (profile.is_date or profile.is_label):
        found = "dates or times" if profile.is_date else "different text in most rows, as an identifier does"
        raise InputError(
            f"Column '{profile.name}' holds {found}, such as '{profile.first_word[1][:60]}'. Turn it into numbers, "
            f"leave it out, or give {factors_flag([*factors, profile.name])} to make each value a level."
        )
    return replace(variable, factor=variable.factor or profile.kind == "text" or variable.column in factors)


def _quadratic(mains: Sequence[Product], rows: CompleteRows, notes: list[Note]) -> list[Product]:
    if products := [term_name(term) for term in mains if len(term) > 1]:
        raise InputError(f"--quadratic makes the squares and products itself. Remove {listing(products)}.")
    variables = variables_in(mains)
    check_size(len(variables) * (len(variables) + 1) // 2, f"The quadratic expansion of {len(variables):,} candidates")
    n_values = dict(zip(variables, count_values(variables, rows), strict=True))
    if constant := [variable.name for variable in variables if n_values[variable] == 1]:
        notes.append(left_out_note("constant", constant))
    variables = [variable for variable in variables if n_values[variable] > 1]
    if two_valued := [variable.name for variable in variables if n_values[variable] == 2 and not variable.factor]:
        notes.append(f"A column with two values gets no square, which would repeat it: {listing(two_valued)}.")
    terms: list[Product] = [(variable,) for variable in variables]
    for position, first in enumerate(variables):
        squared = n_values[first] > 2 and not first.factor and not first.degree
        terms += [(first, second) for second in variables[position if squared else position + 1 :]]
    return terms


def _split_always(always: Sequence[Product], candidates: Sequence[Product]) -> tuple[list[Product], list[Product]]:
    """Move the terms named in `always` out of the candidates. A factor C(f) answers to the name f too."""
    distinct: dict[Any, Product] = {}
    for term in candidates:
        distinct.setdefault(monomial(term), term)
    fixed: dict[Any, Product] = {}
    for term in always:
        key = monomial(term)
        if key not in distinct and len(term) == 1 and term[0].column:
            other = monomial((replace(term[0], factor=not term[0].factor),))
            if other in distinct and term[0].factor:
                del distinct[other]
            elif other in distinct:
                key = other
        fixed.setdefault(key, distinct.pop(key, term))
    return list(fixed.values()), list(distinct.values())


def _truths_as_factors(terms: Sequence[Product], profiles: Mapping[str, Profile], notes: list[Note]) -> list[Product]:
    """In f/x, a column of words such as yes and no needs a slope for each, which the numbers 1 and 0 would not give."""
    spanned, factors = {monomial(term) for term in terms}, {}
    for term in (term for term in terms if len(set(term)) > 1):
        for j, one in enumerate(term):
            is_truth = one.column and not one.factor and profiles[one.column].kind == "logical"
            if (
                (is_truth or one.tree[0] in LOGIC)
                and not one.factor
                and monomial(term[:j] + term[j + 1 :]) not in spanned
            ):
                if one.column and profiles[one.column].words:
                    factors[one] = replace(one, factor=True, labels=("False", "True"))
                elif monomial((one,)) in spanned:
                    notes.append(
                        f"'{term_name(term)}' has no slope where '{one.name}' is 0. For one at each of its values, "
                        f"write C({one.name})."
                    )
    return [tuple(factors.get(variable, variable) for variable in term) for term in terms]


def _code_margins(terms: Sequence[Product]) -> list[Product]:
    """As in R, a factor in a product has a column for every level where the rest of the product is no term."""
    spanned, coded = {monomial(term) for term in terms}, list(terms)
    for place, term in sorted(enumerate(terms), key=lambda item: len(item[1])):
        factors = [j for j, variable in enumerate(term) if variable.factor and len(term) > 1]
        whole = [j for j in factors if monomial(term[:j] + term[j + 1 :]) not in spanned]
        coded[place] = tuple(replace(one, indicators=True) if j in whole else one for j, one in enumerate(term))
        spanned |= {monomial(term[:j] + term[j + 1 :]) for j in whole}
    return coded


def _note_readings(profiles: Sequence[Profile], table: RawTable) -> None:
    """Say how columns are read wherever the user may have meant otherwise."""
    if names := [profile.name for profile in profiles if profile.name in table.unnamed]:
        table.notes.append(f"Columns without a name are called after their position: {listing(names)}.")
    unasked = [profile for profile in profiles if not profile.forced and not profile.declared]
    if names := [p.name for p in unasked if p.kind == "text" and p.n_numbers]:
        table.notes.append(f"Read as factors, because words are mixed with their numbers: {listing(names)}.")
    if names := [p.name for p in unasked if p.kind != "text" and p.n_numbers and p.from_text and table.typed]:
        table.notes.append(f"Read as numbers, though stored as text: {listing(names)}. --factors makes them factors.")
    for profile in unasked:
        spellings = defaultdict(list)
        for word in profile.words if profile.kind == "text" else ():
            spellings[unicodedata.normalize("NFKC", word).casefold().rstrip(".").replace(" ", "")].append(word)
        if alike := [word for words in spellings.values() if len(words) > 1 for word in words]:
            table.notes.append(f"Levels of '{profile.name}' that look alike are kept apart: {listing(alike)}.")
        elif profile.kind == "text" and profile.n_words > 20:
            if lone := [word for word, count in profile.words.items() if count == 1]:
                table.notes.append(f"Levels of '{profile.name}' in only one row may be misspelt: {listing(lone)}.")
    if names := [p.name for p in unasked if p.kind == "number" and p.counts_rows and p.n_numbers > 20]:
        table.notes.append(f"Used as numbers, though they only count the rows: {listing(names)}.")
