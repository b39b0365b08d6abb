"""Which missing values cost a row, and so which rows are the complete cases.

A variable needs every column that it names, unless it asks about missing values with is.na(). Then it costs a row only
where its own value is missing, as in R. So is.na(x) and ifelse(is.na(x), 0, x) keep the rows that lack x. A variable's
expression is a `Tree` of (operation, *arguments); see `transforms`.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from mpibvs.data.formulas.notation import backticked
from mpibvs.data.formulas.transforms import STATEFUL, Tree, columns_in, evaluate, walk
from mpibvs.data.formulas.variables import Variable
from mpibvs.data.tables.cells import Columns, is_missing
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

_TESTS = ("missing", "is.na")  # is.na() of a column, and of a calculation
RowsByColumn = dict[str, np.ndarray]  # a column's name, and True in some of the rows


def tested_columns(tree: Tree) -> list[str]:
    """The columns inside is.na()."""
    return list(dict.fromkeys(name for node in walk(tree) if node[0] in _TESTS for name in columns_in(node)))


def _deciding_parts(node: Tree) -> Sequence[Tree]:
    """The arguments whose values decide whether another argument is needed."""
    if node[0] == "ifelse":
        return node[1:2]
    if node[0] in ("&", "|"):
        return node[1:]
    return ()


def rows_depend_on_moments(tree: Tree) -> bool:
    """Whether center() or scale() decides which rows are kept, though the mean is that of the rows kept."""
    deciding = [part for node in walk(tree) for part in _deciding_parts(node)]
    return bool(tested_columns(tree)) and any(node[0] in STATEFUL for part in deciding for node in walk(part))


def _only_in(rows: np.ndarray, found: RowsByColumn) -> RowsByColumn:
    return {name: missing & rows for name, missing in found.items()}


def _joined(parts: Iterable[RowsByColumn]) -> RowsByColumn:
    """For each column, the rows that any of the parts marks."""
    joined: RowsByColumn = {}
    for part in parts:
        for name, missing in part.items():
            joined[name] = joined[name] | missing if name in joined else missing
    return joined


def _causes(tree: Tree, columns: Columns) -> RowsByColumn:
    """For each column, the rows in which its missing value makes that of the expression missing."""
    operation, *arguments = tree
    if operation == "number" or operation in _TESTS:
        return {}
    if operation in ("column", "level"):
        return {arguments[0]: is_missing(columns[arguments[0]])}
    causes = [_causes(argument, columns) for argument in arguments]
    if operation == "ifelse":
        test = evaluate(arguments[0], columns)
        of_test, of_yes, of_no = causes
        return _joined([of_test, _only_in(np.abs(test) > 0, of_yes), _only_in(test == 0, of_no)])
    if operation in ("&", "|"):
        return _only_in(np.isnan(evaluate(tree, columns)), _joined(causes))
    return _joined(causes)


def has_value(tree: Tree, columns: Columns) -> np.ndarray:
    """The rows from which center() or scale() can learn the moments of this argument."""
    present = np.ones(len(columns[columns_in(tree)[0]]), dtype=bool)
    for missing in _causes(tree, columns).values():
        present &= ~missing
    return present


class Needs:
    """What some variables need of a row."""

    def __init__(self, variables: Iterable[Variable]) -> None:
        self._variables = list(variables)
        trees = [variable.tree for variable in self._variables]
        self._testing = [tree for tree in trees if tested_columns(tree)]
        self._needed = dict.fromkeys(name for tree in trees if not tested_columns(tree) for name in columns_in(tree))

    def unmet(self, columns: Columns) -> RowsByColumn:
        """For each column whose missing values cost rows, those rows."""
        needed = {name: is_missing(columns[name]) for name in self._needed}
        found = _joined([needed, *(_causes(tree, columns) for tree in self._testing)])
        return {name: missing for name, missing in found.items() if missing.any()}

    def check(self, table: RawTable) -> None:
        """Speak up where is.na() could never be true, whatever the table holds."""
        for name in dict.fromkeys(name for tree in self._testing for name in tested_columns(tree)):
            if table.is_genotype(name):
                raise InputError(
                    f"is.na() cannot be used on the variant '{name}', since a missing genotype is filled with the "
                    "mean.",
                    code=ErrorCode.FORMULA,
                )
            if name in self._needed:
                table.notes.append(self._never_missing(name))

    def _never_missing(self, name: str) -> Note:
        user = next(one for one in self._variables if name in columns_in(one.tree) and not tested_columns(one.tree))
        text = f"is.na() never finds '{name}' missing, since '{user.name}' needs it, and so those rows are dropped."
        if not user.factor and not user.degree:
            value = backticked(name) if user.column else user.name
            text += (
                f" If that is a numeric term, ifelse(is.na({backticked(name)}), 0, {value}) in its place keeps "
                "them. Other terms are then not adjusted for it in those rows, which can bias them."
            )
        return Note(NoteCode.ROWS_LEFT_OUT, text)
