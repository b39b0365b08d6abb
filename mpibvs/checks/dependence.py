"""The caution `dependence`: every likelihood here takes the rows as independent."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.checks.clusters import Clustering, clustering, matters
from mpibvs.checks.group_level import residuals_given_groups
from mpibvs.checks.groupings import grouping_columns
from mpibvs.checks.matched_sets import matched_sets_caution
from mpibvs.checks.residuals import Residuals, standardised
from mpibvs.checks.serial import Autocorrelation, autocorrelation_within, serial_dependence
from mpibvs.checks.table_columns import TableColumn
from mpibvs.data.formulas.notation import backticked
from mpibvs.errors import quoted
from mpibvs.likelihoods.row_sample import RowSample
from mpibvs.likelihoods.study import Study
from mpibvs.limits import MAX_LEVELS

# The chances of a false alarm. Each is shared among the columns of its kind.
_CHANCE_OF_UNUSED = 0.015  # labels that the analysis leaves out, as it usually does a site or a subject
_CHANCE_OF_OTHERS = 0.005
# A curve is not a cluster, so a polynomial is taken from a column of numbers. It gets a degree for each so many values.
_VALUES_A_DEGREE = 6
_HIGHEST_DEGREE = 3
_HARM = "The rows are taken as independent, so noise can get high probabilities."


class Cluster(NamedTuple):
    column: TableColumn
    found: Clustering


def _without_trend(residuals: Residuals, column: TableColumn) -> Residuals:
    if column.is_text:
        return residuals
    known = column.values[column.is_known]
    level = standardised(np.where(column.is_known, column.values, known.mean()))
    degree = min(max(column.n_values // _VALUES_A_DEGREE, 1), _HIGHEST_DEGREE)
    return residuals.given(np.array([level**power for power in range(1, degree + 1)]))


def _clustering_by(column: TableColumn, residuals: Residuals, chance: float) -> Clustering | None:
    """None unless it is significant at that level, both with a trend in the column and without."""
    if clustering(residuals, column.groups).chance >= chance:
        return None
    found = clustering(_without_trend(residuals, column), column.groups)
    return found if found.chance < chance else None


def _strongest_cluster(
    study: Study, residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]
) -> Cluster | None:
    columns = grouping_columns(sample, columns)
    unused = [column for column in columns if column.is_unused_label]
    others = [column for column in columns if not column.is_unused_label]
    findings = [_clustering_by(column, residuals, _CHANCE_OF_OTHERS / len(others)) for column in others]
    for column in unused:
        judged = residuals
        if study.design.n_candidates >= column.n_values and len(sample.model_columns) > sample.n_always:
            judged = residuals_given_groups(sample, column.groups, study.design.n_candidates).without_outliers()
        findings.append(_clustering_by(column, judged, _CHANCE_OF_UNUSED / len(unused)))
    clusters = [
        Cluster(column, found)
        for column, found in zip([*others, *unused], findings, strict=True)
        if found and matters(found, column.groups, sample.columns)
    ]
    # The subjects' ages cluster the rows too, but more weakly than the subjects do.
    return max(clusters, key=lambda one: (one.column.could_be_labels, one.found.correlation), default=None)


def _cure_for_clusters(study: Study, column: TableColumn, sample: RowSample) -> str:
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
        summary = study.likelihood.labels.of_a_group
        return (
            "No flag allows for that, as no candidate varies within a group. Analyse a table with one row a group, "
            f"and the {summary} of its responses."
        )
    if not column.could_be_labels:
        return "No flag allows for that. Rows that share a value may be of one subject, or be copies of one row."
    if study.likelihood.intercepts_would_bias(study.design, n_added=n_groups - 1):
        return "No flag allows for that: an intercept for each of so many small groups would bias the fit."
    if n_groups > MAX_LEVELS or len(np.unique(sample.rows)) < study.design.n_table_rows // 2:
        return "No flag allows for that in a table of this size."
    always = quoted(",".join([*(term.name for term in study.design.always), f"C({backticked(column.name)})"]))
    return (
        f"If those are sites, subjects or the like, --always {always} judges the terms within them. No flag can "
        "judge a term that is constant in each, and it then gets probability zero."
    )


def _about_clusters(study: Study, cluster: Cluster, sample: RowSample) -> str:
    column, found = cluster
    caution = (
        f"The residuals cluster by '{column.name}', with a correlation of {found.correlation:.2f} within its "
        f"{column.n_values:,} groups. {_HARM} {_cure_for_clusters(study, column, sample)}"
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


def dependence_caution(study: Study, residuals: Residuals, sample: RowSample, columns: Sequence[TableColumn]) -> str:
    if matched := matched_sets_caution(study, sample, columns):
        return matched
    residuals = residuals.without_outliers()
    cluster = _strongest_cluster(study, residuals, sample, columns)
    # The copies that a frequency stands for have no order.
    serial = None if study.design.frequency else serial_dependence(residuals, sample, columns)
    if cluster is None:
        return _about_order(serial) if serial else ""
    if serial and autocorrelation_within(residuals, cluster.column.groups).is_plain:
        return _about_both(cluster, serial)
    return _about_clusters(study, cluster, sample)
