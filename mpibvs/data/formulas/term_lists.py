"""Lists of columns and terms as users type them in a flag or a keyword: a,b,C(f, Sum),x4,...,x10.

`name_list` cuts such a list into entries, and `parse_products` turns each entry into a term, which is a product of
variables. Throughout, `known` holds the table's column names, and a text that is one of them is never parsed further.
The parsers of formulas and expressions are imported only when they are needed, so that a plain list loads neither.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from mpibvs.data.formulas.notation import has_comparison, without_packages
from mpibvs.data.formulas.unsupported import about_pipe
from mpibvs.data.formulas.variables import Product, Variable, term_name
from mpibvs.data.tables.table import RawTable, tidy
from mpibvs.errors import ErrorCode, InputError, as_known, quoted, suggestion

_ELLIPSES = ("...", "..", "\N{HORIZONTAL ELLIPSIS}")
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_ARITHMETIC = re.compile(r"[\w`] *[+*/] *[\w`]")
_RANDOM_EFFECT = re.compile(r"\(.*\|.*\)")
_CALCULATION = re.compile(r"[(^*/+~`]|\d *-|- *\d| - ")  # a hyphen between letters is more likely part of a name
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})")
_CALL = re.compile(r"[\w.]+\(.*\)", re.DOTALL)


def _split(text: str, separator: str, known: set[str]) -> list[str]:
    """Cut at separators outside brackets and quotes, except where the parts together are a column's name."""
    parts = text.split(separator)
    most_parts = 1  # of one column's name
    if len(parts) > 1:
        most_parts += max((name.count(separator) for name in known), default=0)
    entries = []
    start = 0
    while start < len(parts):
        ends = range(min(len(parts), start + most_parts), start, -1)
        end = next((end for end in ends if tidy(separator.join(parts[start:end])) in known), None)
        if end is None:
            end = start + 1
            while end < len(parts) and _is_open(separator.join(parts[start:end])):
                end += 1
        entries.append(tidy(separator.join(parts[start:end])))
        start = end
    return [entry for entry in entries if entry]


def split_terms(text: str, known: set[str]) -> list[str]:
    """The names in a,b,c or in a + b + c."""
    return [_unquoted(name, known) for part in _split(text, ",", known) for name in _split(part, "+", known)]


def _is_open(text: str) -> bool:
    """Whether it leaves a quotation or a bracket unclosed."""
    bare = _QUOTED.sub("", text)
    return "`" in bare or '"' in bare or bare.count("(") > bare.count(")")


def _unquoted(entry: str, known: set[str]) -> str:
    is_quoted = entry not in known and _QUOTED.fullmatch(entry)
    return entry[1:-1] if is_quoted else entry


def _between(first: str, last: str, table: RawTable) -> list[str]:
    """The columns that an ellipsis stands for. x4,...,x10 counts, and any other pair spans those in between."""
    table.require([first, last])
    start = _NUMBERED.fullmatch(first)
    stop = _NUMBERED.fullmatch(last)
    if start and stop:
        stem, first_digits = start.groups()
        last_stem, last_digits = stop.groups()
        if stem == last_stem and 0 < int(last_digits) - int(first_digits) < len(table.names):
            numbers = range(int(first_digits) + 1, int(last_digits))
            return [f"{stem}{number:0{len(first_digits)}}" for number in numbers]
    low = table.names.index(first)
    high = table.names.index(last)
    if low >= high:
        raise InputError(
            f"In the range {first},...,{last}, '{first}' must come before '{last}' in the table.", code=ErrorCode.COLUMN
        )
    return table.names[low + 1 : high]


def name_list(given: Any, table: RawTable, flag: str) -> list[str]:
    """The entries of a sequence or of one comma-separated string, with ranges filled in."""
    known = set(table.names)
    if given is None:
        return []
    if isinstance(given, str) and given.lstrip().startswith("~") and given not in known:  # a formula of one side
        from mpibvs.data.formulas.formula import Formula

        formula = Formula(f"response {given}", table.names)
        if formula.has_dot:
            raise InputError(
                f"In {flag}, '.' stands for no columns. Name them, or use '.' in --formula.", code=ErrorCode.FORMULA
            )
        entries = list(map(term_name, formula.expand([])))
    elif isinstance(given, str):
        entries = _split(given, ",", known)
    elif isinstance(given, Iterable):
        entries = ["..." if entry is ... else tidy(str(entry)) for entry in given]
    else:
        raise InputError(
            f"{flag} must be a list of names or one comma-separated string, not {given!r}.", code=ErrorCode.SETTING
        )
    entries = [as_known(_unquoted(entry, known), known) for entry in entries]
    names: list[str] = []
    for position, entry in enumerate(entries):
        if entry not in _ELLIPSES or entry in known:
            names.append(entry)
        elif 0 < position < len(entries) - 1:
            names += _between(entries[position - 1], entries[position + 1], table)
        else:
            raise InputError(f"In {flag}, '...' needs a column on each side, as in x4,...,x10.", code=ErrorCode.SETTING)
    return list(dict.fromkeys(names))


def _variables(part: str, table: RawTable, known: set[str]) -> Product:
    """What stands between the colons of a term: one variable, or the same one twice for a square."""
    part = as_known(_unquoted(part, known), known)
    if part in known:
        return (Variable.of_column(part),)
    if part.endswith("^2") and not has_comparison(part.rpartition(")")[2]):
        return _variables(part.removesuffix("^2"), table, known) * 2
    # A name such as "income>50k" may be a misspelt column.
    is_comparison = has_comparison(part) and not suggestion(part, known)
    if _CALL.fullmatch(part) or is_comparison:
        from mpibvs.data.formulas.expressions import parse_variable

        return (parse_variable(part, known),)
    if _ARITHMETIC.search(part):
        raise InputError(
            f"There is no column '{part}' in {table.name}. Part terms with commas or start a formula with '~', "
            f"and write a calculation as {quoted(f'I({part})')}.",
            code=ErrorCode.COLUMN,
        )
    raise table.unknown_column(part)


def parse_products(entries: Sequence[str], table: RawTable, terms: Sequence[Product] = ()) -> list[Product]:
    """The term that each entry names: one of `terms`, a column, a transform, a square a^2 or a product a:b."""
    known = set(table.names)
    by_name = {term_name(term): term for term in terms}
    products = []
    for entry in entries:
        if entry in known:
            products.append(by_name.get(entry) or (Variable.of_column(entry),))
            continue
        if _RANDOM_EFFECT.fullmatch(entry) and not has_comparison(entry):
            raise about_pipe(entry).error(f"Cannot use '{entry}':")
        term = by_name.get(as_known(entry, by_name))
        if not term:
            parts = _split(without_packages(entry), ":", known) or [entry]
            term = tuple(variable for part in parts for variable in _variables(part, table, known))
        products.append(term)
    return products


def parse_quantity(text: str, table: RawTable) -> Variable:
    """A column, a whole number, or an expression such as 1/sd^2."""
    name = as_known(_unquoted(tidy(text), set(table.names)), table.names)
    if name not in table.names and re.fullmatch("[0-9]{1,12}", name):
        return Variable(name, ("number", float(name)))
    if name in table.names or not _CALCULATION.search(name):
        return Variable.of_column(name)
    from mpibvs.data.formulas.expressions import parse_variable

    return parse_variable(name.removeprefix("~"), table.names)
