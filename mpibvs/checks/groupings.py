"""Which of a table's columns could name groups of rows, such as sites or subjects."""

from collections.abc import Sequence

import numpy as np

from mpibvs.checks.table_columns import TableColumn
from mpibvs.data.checks.whole_numbers import is_fractional
from mpibvs.likelihoods.row_sample import RowSample

_FEWEST_UNUSED_GROUPS = 3  # a difference between two is a term that was left out
_FEWEST_GROUPS = 6  # the analysis itself can weigh a candidate that has fewer values
_FEWEST_PAIRS = 5  # of rows that share a group. A round guess at the fewest that could show a correlation
_MOST_CLASSES = 10  # into which a response is usually cut
_ROWS_A_SUBJECT = 2  # on average. A measure that the rows were sorted by has fewer for each value


def _is_made_from(response: np.ndarray, column: TableColumn) -> bool:
    """Whether it is the response under another name, or one is the other cut into classes. That explains clusters."""
    groups = column.groups[column.is_known]
    response = response[column.is_known]
    n_responses = len(np.unique(response))
    # Subjects may be numbered with the controls first. Each then has a run of several rows.
    n_runs = 1 + np.count_nonzero(np.diff(groups))
    if n_responses < column.n_values == n_runs <= len(groups) / _ROWS_A_SUBJECT:
        return False
    # A measured response that has one value for each label was measured once for each subject.
    if column.n_values == n_responses < len(response) / 2 and column.could_be_labels and is_fractional(response).any():
        return False
    lowest = np.full(column.n_values, np.inf)
    highest = np.full(column.n_values, -np.inf)
    np.minimum.at(lowest, groups, response)
    np.maximum.at(highest, groups, response)

    def rise_apart(order: np.ndarray | slice) -> bool:
        return bool((highest[order][:-1] <= lowest[order][1:]).all())

    if column.n_values <= min(_MOST_CLASSES, n_responses):
        return rise_apart(np.argsort(lowest + highest))
    return not column.is_text and (rise_apart(slice(None)) or rise_apart(slice(None, None, -1)))


def _could_group(column: TableColumn, sample: RowSample) -> bool:
    """Copies of one row of the table, under --frequency, make no pair."""
    n_rows = int(np.count_nonzero(np.diff(sample.rows[column.is_known], prepend=-1)))
    n_pairs = n_rows - column.n_values
    if not column.could_be_labels and n_pairs < n_rows / 2:  # its ties come from rounding
        return False
    fewest = _FEWEST_UNUSED_GROUPS if column.is_unused_label else _FEWEST_GROUPS
    return column.n_values >= fewest and n_pairs >= _FEWEST_PAIRS and not _is_made_from(sample.response, column)


def _one_for_each_grouping(columns: Sequence[TableColumn]) -> list[TableColumn]:
    """A measure that is constant within sites groups the rows as the site's name does, and the name is preferred."""
    by_grouping: dict[bytes, TableColumn] = {}
    for column in sorted(columns, key=lambda one: (not one.is_unused_label, not one.is_text, not one.could_be_labels)):
        first_rows = np.unique(column.groups, return_index=True)[1]
        by_grouping.setdefault(first_rows[column.groups].tobytes(), column)
    return list(by_grouping.values())


def grouping_columns(sample: RowSample, columns: Sequence[TableColumn]) -> list[TableColumn]:
    """One for each distinct way in which they group the rows."""
    return _one_for_each_grouping([column for column in columns if _could_group(column, sample)])
