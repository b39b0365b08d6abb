"""The caution `dependence`: every likelihood here takes the rows as independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.checks.clusters import Clustering, clustering, matters
from mpibvs.checks.group_level import residuals_given_groups
from mpibvs.checks.intercepts import intercepts_would_bias
from mpibvs.checks.residuals import Residuals, standardised
from mpibvs.checks.row_sample import RowSample
from mpibvs.checks.serial import Autocorrelation, autocorrelation_within, serial_dependence
from mpibvs.checks.table_columns import TableColumn
from mpibvs.design.design import Design
from mpibvs.design.rounding import is_fractional
from mpibvs.errors import quoted
from mpibvs.formulas.notation import backticked
from mpibvs.limits import MAX_LEVELS

# The chances of a false alarm. Each is shared among the columns of its kind.
_CHANCE_OF_UNUSED = 0.015  # labels that the analysis leaves out, as it usually does a site or a subject
_CHANCE_OF_OTHERS = 0.005
_FEWEST_UNUSED_GROUPS = 3  # a difference between two is a term that was left out
_FEWEST_GROUPS = 6  # the analysis itself can weigh a candidate that has fewer values
# A curve is not a cluster, so a polynomial is taken from a column of numbers. It gets a degree for each so many values.
_VALUES_A_DEGREE = 6
_HIGHEST_DEGREE = 3
_FEWEST_PAIRS = 5
_MOST_CLASSES = 10  # into which a response is usually cut
_ROWS_A_SUBJECT = 2  # on average. A measure that the rows were sorted by has fewer for each value
_FEWEST_SETS = 20  # by chance, a pair has one event half of the time, and 18 pairs of 20 once in 5,000 times
_MOSTLY_COMPLETE = 0.9  # missing values break some sets
_HARM = "The rows are taken as independent, so noise can get high probabilities."


class Cluster(NamedTuple):
    column: TableColumn
    found: Clustering


def _is_made_from(response: np.ndarray, column: TableColumn) -> bool:
    """Whether it is the response under another name, or one is the other cut into classes. That explains clusters."""
    groups, response = column.groups[column.is_known], response[column.is_known]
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


def _without_trend(residuals: Residuals, column: TableColumn) -> Residuals:
    if column.is_text:
        return residuals
    known = column.values[column.is_known]
    level = standardised(np.where(column.is_known, column.values, known.mean()))
    degree = min(max(column.n_values // _VALUES_A_DEGREE, 1), _HIGHEST_DEGREE)
    return residuals.given(np.array([level**power for power in range(1, degree + 1)]))


def _one_for_each_grouping(columns: Sequence[TableColumn]) -> list[TableColumn]:
    """A measure that is constant within sites groups the rows as the site's name does, and the name is preferred."""
    by_grouping: dict[bytes, TableColumn] = {}
    for column in sorted(columns, key=lambda one: (not one.is_unused_label, not one.is_text, not one.could_be_labels)):
        first_rows = np.unique(column.groups, return_index=True)[1]
        by_grouping.setdefault(first_rows[column.groups].tobytes(), column)
    return list(by_grouping.values())


def _clustering_by(column: TableColumn, residuals: Residuals, chance: float) -> Clustering | None:
    """None unless it is significant at that level, both with a trend in the column and without."""
    if clustering(residuals, column.groups).chance >= chance:
        return None
    found = clustering(_without_trend(residuals, column), column.groups)
    return found if found.chance < chance else None


def _strongest_cluster(
    design: Design, residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]
) -> Cluster | None:
    columns = _one_for_each_grouping([column for column in columns if _could_group(column, sample)])
    unused = [column for column in columns if column.is_unused_label]
    others = [column for column in columns if not column.is_unused_label]
    findings = [_clustering_by(column, residuals, _CHANCE_OF_OTHERS / len(others)) for column in others]
    for column in unused:
        judged = residuals
        if design.n_candidates >= column.n_values and len(sample.model_columns) > sample.n_always:
            judged = residuals_given_groups(sample, column.groups, design.n_candidates).without_outliers()
        findings.append(_clustering_by(column, judged, _CHANCE_OF_UNUSED / len(unused)))
    clusters = [
        Cluster(column, found)
        for column, found in zip([*others, *unused], findings, strict=True)
        if found and matters(found, column.groups, sample.columns)
    ]
    # The subjects' ages cluster the rows too, but more weakly than the subjects do.
    return max(clusters, key=lambda one: (one.column.could_be_labels, one.found.correlation), default=None)


def _cure_for_clusters(design: Design, column: TableColumn, sample: RowSample) -> str:
    def varies_within(values: np.ndarray) -> bool:
        one_of_each = np.zeros(column.groups.max() + 1)
        one_of_each[column.groups] = values
        return bool((one_of_each[column.groups] != values).any())

    n_groups = column.n_values
    if not varies_within(sample.response):
        return (
            "No flag allows for that, as the response is constant within groups. Analyse a table with one row a "
            "group, and the means of its predictors."
        )
    if not any(map(varies_within, sample.columns.values())):
        summary = "mean" if design.observed is None else "total"
        return (
            "No flag allows for that, as no candidate varies within a group. Analyse a table with one row a group, "
            f"and the {summary} of its responses."
        )
    if not column.could_be_labels:
        return "No flag allows for that. Rows that share a value may be of one subject, or be copies of one row."
    if intercepts_would_bias(design, n_added=n_groups - 1):
        return "No flag allows for that: an intercept for each of so many small groups would bias the fit."
    if n_groups > MAX_LEVELS or len(np.unique(sample.rows)) < design.n_table_rows // 2:
        return "No flag allows for that in a table of this size."
    always = quoted(",".join([*(term.name for term in design.always), f"C({backticked(column.name)})"]))
    return (
        f"If those are sites, subjects or the like, --always {always} judges the terms within them. No flag can "
        "judge a term that is constant in each, and it then gets probability zero."
    )


def _about_clusters(design: Design, cluster: Cluster, sample: RowSample) -> str:
    column, found = cluster
    caution = (
        f"The residuals cluster by '{column.name}', with a correlation of {found.correlation:.2f} within its "
        f"{column.n_values:,} groups. {_HARM} {_cure_for_clusters(design, column, sample)}"
    )
    if column.is_used and not column.is_text:
        caution += " If it is a measurement, its effect may need a curve."
    return caution


def _about_order(found: Autocorrelation) -> str:
    return (
        f"The residuals follow the order of the rows, with a correlation of {found.correlation:.2f} between "
        f"neighbours. {_HARM} No flag allows for a time series. Rows can also look like this if they were sorted, "
        "by the response or by a column that the model lacks."
    )


def _about_both(cluster: Cluster, found: Autocorrelation) -> str:
    return (
        f"The residuals cluster by '{cluster.column.name}' and follow the order of the rows, with a correlation of "
        f"{found.correlation:.2f} between neighbours. {_HARM} No flag allows for series within groups."
    )


def _about_matching(design: Design, sample: RowSample, columns: Sequence[TableColumn]) -> str:
    """Of a column whose groups each have exactly one case, and some controls."""
    if design.observed is None or not design.observed.family.has_trials or not design.observed.is_single:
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


def dependence_caution(design: Design, residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]) -> str:
    if matched := _about_matching(design, sample, columns):
        return matched
    residuals = residuals.without_outliers()
    cluster = _strongest_cluster(design, residuals, sample, columns)
    # The copies that a frequency stands for have no order.
    serial = None if design.frequency else serial_dependence(residuals, sample, columns)
    if cluster is None:
        return _about_order(serial) if serial else ""
    if serial and autocorrelation_within(residuals, cluster.column.groups).is_plain:
        return _about_both(cluster, serial)
    return _about_clusters(design, cluster, sample)
