"""Lists of columns and terms as users type them: a,b,C(f, Sum),x4,...,x10."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from mpibvs.data.formulas.notation import has_comparison, without_packages
from mpibvs.data.formulas.unsupported import about_bar
from mpibvs.data.formulas.variables import Product, Variable, term_name
from mpibvs.data.tables.table import RawTable, tidy
from mpibvs.errors import InputError, as_known, quoted, suggestion

_ELLIPSES = ("...", "..", "\N{HORIZONTAL ELLIPSIS}")
_NUMBERED = re.compile(r"(.*?)([0-9]{1,9})")
_CALL = re.compile(r"[\w.]+\(.*\)", re.DOTALL)


def _split(text: str, separator: str, known: set[str]) -> list[str]:
    """Cut at separators outside brackets and quotes, except where the parts together are a column's name."""
    parts = text.split(separator)
    longest = 1 + max((name.count(separator) for name in known), default=0) if len(parts) > 1 else 1
    entries, start = [], 0
    while start < len(parts):
        ends = range(min(len(parts), start + longest), start, -1)
        end = next((end for end in ends if tidy(separator.join(parts[start:end])) in known), 0)
        if not end:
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
    bare = re.sub(r"""`[^`]*`|"[^"]*"|'[^']*'""", "", text)
    return "`" in bare or '"' in bare or bare.count("(") > bare.count(")")


def _unquoted(entry: str, known: set[str]) -> str:
    is_quoted = entry not in known and re.fullmatch(r"""`[^`]*`|"[^"]*"|'[^']*'""", entry)
    return entry[1:-1] if is_quoted else entry


def _between(first: str, last: str, table: RawTable) -> list[str]:
    """x4,...,x10 counts; any other pair spans the columns between them in the table."""
    table.require([first, last])
    start, stop = _NUMBERED.fullmatch(first), _NUMBERED.fullmatch(last)
    if start and stop and start[1] == stop[1] and 0 < int(stop[2]) - int(start[2]) < len(table.names):
        return [f"{start[1]}{number:0{len(start[2])}}" for number in range(int(start[2]) + 1, int(stop[2]))]
    low, high = table.names.index(first), table.names.index(last)
    if low >= high:
        raise InputError(f"In the range {first},...,{last}, '{first}' must come before '{last}' in the table.")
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
            raise InputError(f"In {flag}, '.' stands for no columns. Name them, or use '.' in --formula.")
        entries = list(map(term_name, formula.expand([])))
    elif isinstance(given, str):
        entries = _split(given, ",", known)
    elif isinstance(given, Iterable):
        entries = ["..." if entry is ... else tidy(str(entry)) for entry in given]
    else:
        raise InputError(f"{flag} must be a list of names or one comma-separated string, not {given!r}.")
    entries = [as_known(_unquoted(entry, known), known) for entry in entries]
    names: list[str] = []
    for position, entry in enumerate(entries):
        if entry not in _ELLIPSES or entry in known:
            names.append(entry)
        elif 0 < position < len(entries) - 1:
            names += _between(entries[position - 1], entries[position + 1], table)
        else:
            raise InputError(f"In {flag}, '...' needs a column on each side, as in x4,...,x10.")
    return list(dict.fromkeys(names))


def parse_products(entries: Sequence[str], table: RawTable, terms: Sequence[Product] = ()) -> list[Product]:
    """The term that each entry names: one of `terms`, a column, a transform, a square a^2 or a product a:b."""
    known = set(table.names)

    def variables(part: str) -> Product:
        part = as_known(_unquoted(part, known), known)
        if part not in known and part.endswith("^2") and not has_comparison(part.rpartition(")")[2]):
            return variables(part[:-2]) * 2
        # A name such as "income>50k" may be a misspelt column.
        is_comparison = has_comparison(part) and not suggestion(part, known)
        if part not in known and (_CALL.fullmatch(part) or is_comparison):
            from mpibvs.data.formulas.expressions import parse_variable

            return (parse_variable(part, known),)
        if part not in known and re.search(r"[\w`] *[+*/] *[\w`]", part):
            raise InputError(
                f"There is no column '{part}' in {table.name}. Part terms with commas or start a formula with '~', "
                f"and write a calculation as {quoted(f'I({part})')}."
            )
        if part not in known:
            table.require([part])
        return (Variable.of_column(part),)

    by_name = {term_name(term): term for term in terms}
    products = []
    for entry in entries:
        if entry not in known and re.fullmatch(r"\(.*\|.*\)", entry) and not has_comparison(entry):
            raise about_bar(entry).error(f"Cannot use '{entry}':")
        parts = [entry] if entry in known else _split(without_packages(entry), ":", known) or [entry]
        products.append(
            by_name.get(entry if entry in known else as_known(entry, by_name))
            or tuple(variable for part in parts for variable in variables(part))
        )
    return products


def parse_quantity(text: str, table: RawTable) -> Variable:
    """A column, a whole number, or an expression such as 1/sd^2."""
    name = as_known(_unquoted(tidy(text), set(table.names)), table.names)
    if name not in table.names and re.fullmatch("[0-9]{1,12}", name):
        return Variable(name, ("number", float(name)))
    if name in table.names or not re.search(r"[(^*/+~`]|\d *-|- *\d| - ", name):
        return Variable.of_column(name)
    from mpibvs.data.formulas.expressions import parse_variable

    return parse_variable(name.removeprefix("~"), table.names)
