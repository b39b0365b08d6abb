"""Matched sets, whose rows depend on each other by design: each set was made to hold one case."""

from collections.abc import Sequence

import numpy as np

from mpibvs.checks.table_columns import TableColumn
from mpibvs.likelihoods.row_sample import RowSample
from mpibvs.likelihoods.study import Study

_FEWEST_SETS = 20  # by chance, a pair has one event half of the time, and 18 pairs of 20 once in 5,000 times
_MOSTLY_COMPLETE = 0.9  # missing values break some sets


def matched_sets_caution(study: Study, sample: RowSample, columns: Sequence[TableColumn]) -> str:
    """Of a column whose groups each have exactly one case, and some controls."""
    if not study.likelihood.is_binary:
        return ""
    for column in columns:
        if column.could_be_labels and column.n_values >= _FEWEST_SETS:
            sizes = np.bincount(column.groups)
            cases = np.bincount(column.groups, sample.response > 0)
            if np.mean((cases == 1) & (sizes > 1)) >= _MOSTLY_COMPLETE:
                return (
                    f"The groups of '{column.name}' look like matched sets, with one event each. A fit that ignores "
                    "the matching can bias odds ratios towards 1, and an intercept for each set biases them away. "
                    "No flag cures that. Matched sets need conditional logistic regression, which is not here."
                )
    return ""
