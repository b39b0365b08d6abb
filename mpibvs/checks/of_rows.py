"""The checks that read the rows, in the order in which one fault explains another."""

from mpibvs.checks.dependence import dependence_caution
from mpibvs.checks.imputations import imputations_caution
from mpibvs.checks.residuals import regress
from mpibvs.checks.table_columns import table_columns
from mpibvs.checks.variance import variance_caution
from mpibvs.data.design.build import Reading
from mpibvs.likelihoods.row_sample import RowSample
from mpibvs.likelihoods.study import Study
from mpibvs.settings import Common

_LEAST_FREEDOM = 8  # fewer residuals show nothing


def cautions_from_rows(study: Study, reading: Reading, sample: RowSample, settings: Common) -> dict[str, str]:
    """By their keys. The text is empty where a check finds nothing."""
    if len(sample.rows) <= _LEAST_FREEDOM:
        return {}
    design = study.design
    columns = table_columns(design, reading, settings, sample)
    # Copies of a row cluster too, and their own caution has the cure.
    if caution := imputations_caution(design, sample, columns, settings.subset):
        return {"imputations": caution}

    residuals = regress(sample.working_response, sample.model_columns, sample.weights)
    if residuals.freedom < _LEAST_FREEDOM or not residuals.variance or study.likelihood.intercepts_would_bias(design):
        return {}
    cautions = {"dependence": dependence_caution(study, residuals, sample, columns)}
    # The spread of counts follows their mean, and the caution `response` has named their family.
    if study.likelihood.has_error_variance and "response" not in design.cautions:
        cautions["variance"] = variance_caution(design, residuals, sample)
    return cautions
