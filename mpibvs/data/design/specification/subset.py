"""--subset: a condition on the rows, with R's rules for missing values.

The condition is parsed as an expression in a formula is, into a tree of nested tuples with the operation first. In each
row it is true, false or unknown, and as in R's subset() only the rows where it is true are used. `parse_subset` needs
only the names of the columns. `subset_rule` looks at their values, and makes the rule that the reader then applies.
"""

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
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

_FORM = (
    'A subset is a condition, such as age >= 18 & sex == "f", with words in quotes. It has == for equality, & for and, '
    "| for or, ! for not, is.na(x) for a missing value, and x %in% c(1, 2) for a list."
)
_WORD = r""""[^"]*"|'[^']*'"""
_VALUE = rf"{_WORD}|-?[\w.]+"
# It matches f %in% c(...), and also any word in quotes, so that nothing inside one is rewritten.
_MEMBERSHIP = re.compile(
    rf"{_WORD}|(?P<column>`[^`]*`|[\w.]+)\s*%in%\s*c\((?P<values>\s*(?:{_VALUE})\s*(?:,\s*(?:{_VALUE})\s*)*)\)"
)


def _any_of(tests: list[str]) -> str:
    """Joined by halves, since the depth of an expression is limited."""
    if len(tests) == 1:
        return tests[0]
    half = len(tests) // 2
    return f"({_any_of(tests[:half])} | {_any_of(tests[half:])})"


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
    """The condition as a variable whose name is its text."""
    from mpibvs.data.formulas.expressions import parse_variable

    text = tidy(text)
    try:
        if text in table.names:
            return Variable.of_column(text)
        expression = _MEMBERSHIP.sub(_as_comparisons, text)
        condition = replace(parse_variable(expression, table.names, is_subset=True), name=text)
        if "NA" in columns_in(condition.tree) and "NA" not in table.names:
            raise InputError(
                f"The subset '{text}' compares with NA, which is unknown in every row.", code=ErrorCode.FORMULA
            )
        table.require(columns_in(condition.tree))
    except InputError as error:
        raise InputError(f"{error} {_FORM}", code=error.code) from None
    _check_condition(condition)
    return condition


def _check_condition(condition: Variable) -> None:
    """Refuse what is a valid expression, but cannot be meant as a condition."""
    text = condition.name
    operands = [operand for node in walk(condition.tree) if node[0] in ("&", "|") for operand in node[1:]]
    if not all(columns_in(operand) for operand in operands):  # as in x == 1 | 2
        raise InputError(
            f"The subset '{text}' has a plain number beside & or |, where a comparison belongs. {_FORM}",
            code=ErrorCode.FORMULA,
        )
    if condition.factor or condition.degree:
        raise InputError(f"The subset '{text}' is not true or false in each row. {_FORM}", code=ErrorCode.FORMULA)
    if is_learnt(condition.tree):
        raise InputError(
            f"The subset '{text}' cannot use center() or scale(), which are learnt from the rows that it selects. "
            "Compare the column with a number.",
            code=ErrorCode.FORMULA,
        )


def subset_rule(condition: Variable, reader: CellReader) -> RowRule:
    """The rule that gives 1, 0 or NaN for each row. It notes how many are selected, so `reader` must show them all."""
    table = reader.table
    profiles = profile_columns(reader, columns_in(condition.tree), (), columns_in(condition.tree, levels=False))
    for name in columns_in(condition.tree, levels=False):
        check_column(profiles[name], reader)
    condition = _comparing_labels(condition, profiles)
    check_numeric(condition, f"What the subset '{condition.name}' calculates with", profiles, table, f" {_FORM}")

    def values(rows: np.ndarray, columns: Columns) -> np.ndarray:
        holds = evaluate(condition.tree, columns)
        is_other = (holds != 0) & (holds != 1) & ~np.isnan(holds)
        if is_other.any():
            row = int(is_other.argmax())
            raise InputError(
                f"The subset '{condition.name}' is {holds[row]:g} in {table.place(rows[row])}, and not true or "
                f"false. {_FORM}",
                code=ErrorCode.VALUE,
            )
        return holds

    rule = RowRule({name: profile.kind for name, profile in profiles.items()}, values)
    table.notes.append(_count_rows(condition, rule, reader))
    return rule


def _count_rows(condition: Variable, rule: RowRule, reader: CellReader) -> Note:
    """The note of how many rows are in the subset. Refuses one that is empty."""
    n_rows = n_selected = n_unknown = 0
    for rows, columns in reader.typed(rule.kinds):
        holds = rule.values(rows, columns)
        n_rows += len(rows)
        n_selected += int((holds == 1).sum())
        n_unknown += int(np.isnan(holds).sum())
    unknown = ""
    if n_unknown:
        unknown = f" Missing or undefined values leave it unknown in {n_unknown:,}, which count as outside it."
    if not n_selected:
        raise InputError(
            f"The subset '{condition.name}' holds in none of the {n_rows:,} rows of {reader.table.name}.{unknown} "
            "Change the condition.",
            code=ErrorCode.TOO_FEW,
        )
    text = f"The subset '{condition.name}' holds in {n_selected:,} of the table's {n_rows:,} rows.{unknown}"
    return Note(NoteCode.ROWS_LEFT_OUT, text)
