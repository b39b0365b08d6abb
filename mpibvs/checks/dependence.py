"""The caution `dependence`: every likelihood here takes the rows as independent."""

import shlex
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.checks.clusters import Clustering, clustering, matters
from mpibvs.checks.intercepts import intercepts_would_bias
from mpibvs.checks.residuals import Residuals, standardised
from mpibvs.checks.row_sample import RowSample
from mpibvs.checks.serial import Autocorrelation, autocorrelation_within, serial_dependence
from mpibvs.checks.table_columns import TableColumn
from mpibvs.design.design import Design
from mpibvs.limits import MAX_LEVELS

_CHANCE = 0.008  # of a false alarm, shared among the columns
_FEWEST_GROUPS = 3  # a difference between two is a term that was left out
_DEGREE = 3  # of the trend that is taken from a column of numbers, since a curve is not a cluster
_FEWEST_FOR_TREND = _DEGREE + 3  # values, which leave two contrasts
_FEWEST_PAIRS = 5
_MOST_CLASSES = 10  # into which a response is usually cut


class Cluster(NamedTuple):
    column: TableColumn
    found: Clustering


def _is_made_from(response: np.ndarray, column: TableColumn) -> bool:
    """Whether the column is the response under another name, or cut into classes. Its residuals cluster, of course."""
    groups, response = column.groups[column.is_known], response[column.is_known]
    lowest = np.full(column.n_values, np.inf)
    highest = np.full(column.n_values, -np.inf)
    np.minimum.at(lowest, groups, response)
    np.maximum.at(highest, groups, response)

    def rise_apart(order: np.ndarray | slice) -> bool:
        return bool((highest[order][:-1] <= lowest[order][1:]).all())

    if column.n_values <= _MOST_CLASSES:
        return rise_apart(np.argsort(lowest + highest))
    return not column.is_text and (rise_apart(slice(None)) or rise_apart(slice(None, None, -1)))


def _could_group(column: TableColumn, sample: RowSample) -> bool:
    """Copies of one row of the table, under --frequency, make no pair."""
    n_pairs = len(np.unique(sample.rows[column.is_known])) - column.n_values
    is_a_list_of_labels = column.could_be_labels and not column.is_used_as_number
    fewest = _FEWEST_GROUPS if is_a_list_of_labels else _FEWEST_FOR_TREND
    return column.n_values >= fewest and n_pairs >= _FEWEST_PAIRS and not _is_made_from(sample.response, column)


def _without_trend(residuals: Residuals, column: TableColumn) -> Residuals:
    if column.is_text or column.n_values < _FEWEST_FOR_TREND:
        return residuals
    known = column.values[column.is_known]
    level = standardised(np.where(column.is_known, column.values, known.mean()))
    return residuals.given(np.array([level**power for power in range(1, _DEGREE + 1)]))


def _strongest_cluster(residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]) -> Cluster | None:
    """A measure that is constant within sites groups the rows as the site's name does, and the name is preferred."""
    columns = [column for column in columns if _could_group(column, sample)]
    clusters = []
    for column in columns:
        found = clustering(_without_trend(residuals, column), column.groups)
        if found.chance < _CHANCE / len(columns) and matters(found, column.groups, sample.columns):
            clusters.append(Cluster(column, found))
    return max(clusters, key=lambda one: (one.column.could_be_labels, one.found.z), default=None)


def _cure_for_clusters(design: Design, column: TableColumn, sample: RowSample) -> str:
    n_groups = column.n_values
    if intercepts_would_bias(design, n_groups):
        return "No flag allows for that: an intercept for each of so many small groups would bias the fit."
    if n_groups > MAX_LEVELS or len(np.unique(sample.rows)) < design.n_table_rows // 2:
        return "No flag allows for that in a table of this size."

    def varies_within(values: np.ndarray) -> bool:
        one_of_each = np.zeros(column.groups.max() + 1)
        one_of_each[column.groups] = values
        return bool((one_of_each[column.groups] != values).any())

    if not any(map(varies_within, sample.columns.values())):
        return "No flag allows for that, as no candidate varies within a group. Analyse a table with one row a group."
    always = shlex.quote(",".join([*(term.name for term in design.always), f"C({column.in_formula})"]))
    return (
        f"--always {always} judges the terms within the groups. It gives probability zero to any that is constant in "
        "each group, and no flag can judge those."
    )


def _about_clusters(design: Design, cluster: Cluster, sample: RowSample) -> str:
    column, found = cluster
    return (
        f"The residuals cluster by '{column.name}', with a correlation of {found.correlation:.2f} within its groups. "
        "The rows are taken as independent, so noise can get high probabilities. "
        + _cure_for_clusters(design, column, sample)
    )


def _about_order(found: Autocorrelation) -> str:
    return (
        f"The residuals follow the order of the rows, with a correlation of {found.correlation:.2f} between "
        "neighbours. The rows are taken as independent, so noise can get high probabilities. No flag allows for a "
        "time series. If the rows are merely sorted, a term for what they are sorted by is missing or needs a curve."
    )


def dependence_caution(design: Design, residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]) -> str:
    residuals = residuals.without_outliers()
    cluster = _strongest_cluster(residuals, sample, columns)
    # The copies that a frequency stands for have no order.
    serial = None if design.frequency else serial_dependence(residuals, sample, columns)
    if cluster is None:
        return _about_order(serial) if serial else ""
    caution = _about_clusters(design, cluster, sample)
    if serial and autocorrelation_within(residuals, cluster.column.groups).is_plain:
        return f"{_about_order(serial)} They also cluster by '{cluster.column.name}'."
    return caution
