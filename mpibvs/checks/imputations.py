"""The caution `imputations`: a table that stacks imputed copies counts each row several times."""

import re
from collections.abc import Sequence

import numpy as np

from mpibvs.checks.table_columns import TableColumn
from mpibvs.data.design.design import Design
from mpibvs.data.formulas.notation import backticked
from mpibvs.errors import quoted
from mpibvs.likelihoods.row_sample import RowSample

# What mice, Stata (mi and ice), SAS and SPSS call the number of the copy. R puts an X before a leading underscore.
_USUAL_NAME = re.compile(r"\.imp|X?_mi_m|X?_mj|X?_?imputation_", re.IGNORECASE)
_LIKELY_NAME = re.compile(r"(imp|imputation|implicate)(_?(id|no|num|number))?", re.IGNORECASE)

# All these are round guesses.
_MOST_COPIES = 200  # far more imputations than are usually made
_FEWEST_ROWS = 10  # in a copy
_LEAST_OBSERVED = 0.3  # the share of a column that is the same in all copies
_MANY_VALUES = 0.25  # distinct values a row. Cells of such a column do not agree by chance
_FEWEST_VALUES = 10  # of such a column, however few the rows
_LIKE_SIZES = 0.8  # the smallest copy over the largest. Missing values in other columns drop few rows


def _copies_agree(index: TableColumn, others: Sequence[np.ndarray]) -> bool:
    """Whether the rows are copies of one table that differ in a part of some columns.

    A panel differs from this: each of its measurements is either the same in every wave, or hardly ever.
    """
    if not index.could_be_labels or not index.is_known.all() or not 2 <= index.n_values <= _MOST_COPIES:
        return False
    copies = [np.flatnonzero(index.groups == group) for group in range(index.n_values)]
    if len(copies[0]) < len(copies[-1]):  # the complete rows of the original come first
        copies = copies[1:]
    n_rows = len(copies[0])
    if len(copies) < 2 or n_rows < _FEWEST_ROWS or any(len(rows) != n_rows for rows in copies):
        return False

    is_partly_imputed = False
    for values in others:
        cells = values[np.array(copies)]
        if len(np.unique(cells)) == cells.size:  # it numbers the rows of the stack
            continue
        observed = (cells == cells[0]).all(axis=0)
        if observed.mean() < _LEAST_OBSERVED:
            return False
        has_many_values = len(np.unique(cells[0, observed])) >= max(_MANY_VALUES * observed.sum(), _FEWEST_VALUES)
        is_partly_imputed |= has_many_values and not observed.all()
    return is_partly_imputed


def _is_named_as_index(column: TableColumn) -> bool:
    if _USUAL_NAME.fullmatch(column.name):
        return column.n_values > 1
    if not (_LIKELY_NAME.fullmatch(column.name) and column.could_be_labels and 2 < column.n_values <= _MOST_COPIES):
        return False
    sizes = np.bincount(column.groups[column.is_known])[1:]  # the first may be the incomplete original
    return bool(sizes.min() >= max(_LIKE_SIZES * sizes.max(), _FEWEST_ROWS))


def _index_of_copies(design: Design, sample: RowSample, columns: Sequence[TableColumn]) -> TableColumn | None:
    for column in columns:
        if _is_named_as_index(column):
            return column
    if design.frequency or len(np.unique(sample.response)) == len(sample.response):
        return None
    for column in columns:
        others = [values for name, values in sample.columns.items() if name != column.name]
        if _copies_agree(column, [sample.response, *others]):
            return column
    return None


def _may_lack_complete_rows(index: TableColumn, sample: RowSample) -> bool:
    """In Stata's style mlong, the complete rows are in the original alone, and each copy has only the others."""
    if not index.name.endswith("_mi_m") or index.is_text:
        return False
    rows = np.column_stack([sample.response, *(one for name, one in sample.columns.items() if "_mi_" not in name)])
    in_last_copy = {row.tobytes() for row in rows[index.values == np.nanmax(index.values)]}
    return any(row.tobytes() not in in_last_copy for row in rows[index.values == 0])


def imputations_caution(design: Design, sample: RowSample, columns: Sequence[TableColumn], subset: str | None) -> str:
    index = _index_of_copies(design, sample, columns)
    if index is None:
        return ""
    fault = (
        f"The table stacks imputed copies of the same rows, numbered by '{index.name}'. They are taken as separate "
        "rows, so the evidence is overstated."
    )
    if _may_lack_complete_rows(index, sample):
        return (
            f"{fault} Each copy may hold only the incomplete rows. Run `mi convert flong` in Stata, then analyse "
            "each imputed copy alone, and average the inclusion probabilities."
        )
    last = np.unique(index.values[index.is_known])[-1]
    name = backticked(index.name)
    condition = f'{name} == "{last}"' if index.is_text else f"{name} == {last:.0f}"
    if subset is not None:
        condition = f"({subset}) & {condition}"
    return (
        f"{fault} Analyse each imputed copy alone, as with --subset {quoted(condition)}, and average the inclusion "
        "probabilities."
    )
