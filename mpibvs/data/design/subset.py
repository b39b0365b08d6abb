"""--subset: a condition on the rows, with R's rules for missing values."""

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mpibvs.data.checks.columns import check_column, check_numeric
from mpibvs.data.formulas.transforms import Tree, columns_in, evaluate, is_learnt, substitute, walk
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import CellReader, Columns
from mpibvs.data.tables.selection import RowRule
from mpibvs.data.tables.spellings import number_label
from mpibvs.data.tables.survey import Profile, profile_columns
from mpibvs.data.tables.table import RawTable, tidy
from mpibvs.errors import InputError

_FORM = (
    'A subset is a condition, such as age >= 18 & sex == "f", with words in quotes. It has == for equality, & for and, '
    "| for or, ! for not, is.na(x) for a missing value, and x %in% c(1, 2) for a list."
)
_WORD = r""""[^"]*"|'[^']*'"""
_VALUE = rf"{_WORD}|-?[\w.]+"
_MEMBERSHIP = re.compile(
    rf"{_WORD}|(?P<column>`[^`]*`|[\w.]+)\s*%in%\s*c\((?P<values>\s*(?:{_VALUE})\s*(?:,\s*(?:{_VALUE})\s*)*)\)"
)


def _any_of(tests: list[str]) -> str:
    """Joined by halves, since the depth of an expression is limited."""
    half = len(tests) // 2
    return f"({_any_of(tests[:half])} | {_any_of(tests[half:])})" if half else tests[0]


def _as_comparisons(match: re.Match[str]) -> str:
    """For f %in% c("a", "b"). As in R, it is false and not unknown where f is missing."""
    column = match["column"]
    if column is None:
        return match[0]
    tests = [f"{column} == {value}" for value in re.findall(_VALUE, match["values"])]
    return f"(!is.na({column}) & {_any_of(tests)})"


def _comparing_labels(condition: Variable, profiles: Mapping[str, Profile]) -> Variable:
    """As in R, f == 1 compares the labels where f is a factor."""
    replacements: dict[Tree, Tree] = {}
    for node in walk(condition.tree):
        match node:
            case ("==" | "!=" as sign, ("column", name), ("number", value)) if profiles[name].kind == "text":
                test = ("level", name, number_label(value))
                replacements[node] = test if sign == "==" else ("==", test, ("number", 0.0))
    return replace(condition, tree=substitute(condition.tree, replacements))


def parse_subset(text: str, table: RawTable) -> Variable:
    from mpibvs.data.formulas.expressions import parse_variable

    text = tidy(text)
    try:
        if text in table.names:
            return Variable.of_column(text)
        condition = replace(parse_variable(_MEMBERSHIP.sub(_as_comparisons, text), table.names), name=text)
        if "NA" in columns_in(condition.tree) and "NA" not in table.names:
            raise InputError(f"The subset '{text}' compares with NA, which is unknown in every row.")
        table.require(columns_in(condition.tree))
    except InputError as error:
        raise InputError(f"{str(error).replace(' in a formula:', ' as a subset:', 1)} {_FORM}") from None
    if any(node[0] in ("&", "|") and not all(map(columns_in, node[1:])) for node in walk(condition.tree)):
        raise InputError(f"The subset '{text}' has a plain number beside & or |, where a comparison belongs. {_FORM}")
    if condition.factor or condition.degree:
        raise InputError(f"The subset '{text}' is not true or false in each row. {_FORM}")
    if is_learnt(condition.tree):
        raise InputError(
            f"The subset '{text}' cannot use center() or scale(), which are learnt from the rows that it selects. "
            "Compare the column with a number."
        )
    return condition


def subset_rule(condition: Variable, reader: CellReader) -> RowRule:
    """Also notes how many rows it selects. The reader must still show them all."""
    table = reader.table
    profiles = profile_columns(reader, columns_in(condition.tree), (), columns_in(condition.tree, levels=False))
    for name in columns_in(condition.tree, levels=False):
        check_column(profiles[name], reader)
    condition = _comparing_labels(condition, profiles)
    check_numeric(condition, f"What the subset '{condition.name}' calculates with", profiles, table, f" {_FORM}")

    def values(rows: np.ndarray, columns: Columns) -> np.ndarray:
        holds = evaluate(condition.tree, columns)
        if (other := (holds != 0) & (holds != 1) & ~np.isnan(holds)).any():
            row = int(other.argmax())
            raise InputError(
                f"The subset '{condition.name}' is {holds[row]:g} in {table.place(rows[row])}, and not true or "
                f"false. {_FORM}"
            )
        return holds

    rule = RowRule({name: profile.kind for name, profile in profiles.items()}, values)
    table.notes.append(_count_rows(condition, rule, reader))
    return rule


def _count_rows(condition: Variable, rule: RowRule, reader: CellReader) -> str:
    n_rows = n_selected = n_unknown = 0
    for rows, columns in reader.typed(rule.kinds):
        holds = rule.values(rows, columns)
        n_rows += len(rows)
        n_selected += int((holds == 1).sum())
        n_unknown += int(np.isnan(holds).sum())
    unknown = (
        f" Missing or undefined values leave it unknown in {n_unknown:,}, which count as outside it."
        if n_unknown
        else ""
    )
    if not n_selected:
        raise InputError(
            f"The subset '{condition.name}' holds in none of the {n_rows:,} rows of {reader.table.name}.{unknown} "
            "Change the condition."
        )
    return f"The subset '{condition.name}' holds in {n_selected:,} of the table's {n_rows:,} rows.{unknown}"
