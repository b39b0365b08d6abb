"""Once the work is done: the residuals, and the checks of the assumptions, which share one pass over the rows."""

from typing import NamedTuple

import numpy as np

from mpibvs.checks.coefficient_prior import prior_caution
from mpibvs.checks.model_prior import size_limit_caution
from mpibvs.checks.of_rows import cautions_from_rows
from mpibvs.checks.reference import reference_model
from mpibvs.checks.row_sample import MOST_ROWS, NormalRowSampler, RowSample, sample_of_counts
from mpibvs.data.design.build import Reading
from mpibvs.errors import InputError
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.residuals import add_residuals
from mpibvs.settings import Common


class Findings(NamedTuple):
    cautions: dict[str, str]  # by their keys; the text is empty where a check found nothing
    notes: list[str]


def with_cautions(cautions: dict[str, str], more: dict[str, str]) -> dict[str, str]:
    """Two of one kind are joined, and an empty one is left out."""
    texts = {kind: f"{cautions.get(kind, '')} {more.get(kind, '')}".strip() for kind in cautions | more}
    return {kind: text for kind, text in texts.items() if text}


def _pass_over_rows(found: Estimates, reading: Reading, reference: np.ndarray, stopped: bool) -> tuple[RowSample, str]:
    """For a normal response. Adds the residuals to a finished result. Returns the sample, and a caution of outliers."""
    design = found.study.design
    sampler = NormalRowSampler(found.study, reference)
    blocks = sampler.watching(reading.blocks())
    if stopped or "top_included" not in found.arrays:
        for _ in blocks:
            pass
        return sampler.sample(), ""
    outliers = add_residuals(found, blocks, reading.table)
    is_explained = "response" in design.cautions or design.cautions.get("strays", "").startswith(
        f"'{design.response}' is "
    )
    return sampler.sample(), "" if is_explained else outliers


def check_result(found: Estimates, reading: Reading, settings: Common, stopped: bool) -> Findings:
    study, design = found.study, found.study.design
    best = found.arrays["top_included"][0] if "top_included" in found.arrays else None
    reference = reference_model(study.problem, best)
    cautions = {
        "prior": prior_caution(study, reference, g_was_given=settings.g is not None),
        "model_prior": size_limit_caution(study, settings.max_size, found.arrays),
    }
    # A run that was told to stop may have only seconds left.
    if stopped and design.n_table_rows > MOST_ROWS:
        return Findings(cautions, ["The run stopped early, so its residuals were not checked."])

    try:
        sample: RowSample | None
        if design.observed is None:
            sample, cautions["residuals"] = _pass_over_rows(found, reading, reference, stopped)
        else:
            sample = sample_of_counts(study, reference)
        if sample is not None:
            cautions |= cautions_from_rows(design, reading, sample, settings)
    except InputError as error:
        return Findings(cautions, [f"The residuals are left out, since the rows could not be read again. {error}"])
    return Findings(cautions, [])
