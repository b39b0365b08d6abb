"""The caution `imputations`: a table that stacks imputed copies counts each row several times."""

import re
from collections.abc import Sequence

import numpy as np

from mpibvs.checks.row_sample import RowSample
from mpibvs.checks.table_columns import TableColumn
from mpibvs.errors import quoted
from mpibvs.formulas.notation import backticked

# What mice, Stata (mi and ice), SAS and SPSS call the number of the copy. R puts an X before a leading underscore.
_USUAL_NAME = re.compile(r"\.imp|X?_mi_m|X?_mj|X?_?imputation_", re.IGNORECASE)
_MOST_COPIES = 200
_FEWEST_ROWS = 10  # in a copy
_LEAST_OBSERVED = 0.3  # the share of a column that is the same in all copies
_MANY_VALUES = 0.25  # distinct values a row. Cells of such a column do not agree by chance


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
        has_many_values = len(np.unique(cells[0, observed])) >= _MANY_VALUES * observed.sum()
        is_partly_imputed |= has_many_values and not observed.all()
    return is_partly_imputed


def _index_of_copies(sample: RowSample, columns: Sequence[TableColumn]) -> TableColumn | None:
    for column in columns:
        if _USUAL_NAME.fullmatch(column.name) and column.n_values > 1:
            return column
    if len(np.unique(sample.response)) == len(sample.response):
        return None
    for column in columns:
        others = [values for name, values in sample.columns.items() if name != column.name]
        if _copies_agree(column, [sample.response, *others]):
            return column
    return None


def imputations_caution(sample: RowSample, columns: Sequence[TableColumn], subset: str | None) -> str:
    index = _index_of_copies(sample, columns)
    if index is None:
        return ""
    last = np.unique(index.values[index.is_known])[-1]
    condition = f'{backticked(index.name)} == "{last}"' if index.is_text else f"{backticked(index.name)} == {last:.0f}"
    if subset is not None:
        condition = f"({subset}) & {condition}"
    # In Stata's style mlong, a copy has only the rows that were incomplete.
    style = " Stata must have saved them in its style flong." if index.name.endswith("_mi_m") else ""
    return (
        f"The table stacks imputed copies of the same rows, numbered by '{index.name}'. They are taken as separate "
        "rows, so the evidence is overstated. Analyse each imputed copy alone, as with "
        f"--subset {quoted(condition)}, and average the inclusion probabilities.{style}"
    )
