"""The last step of an analysis: the residuals, and the checks of the model's assumptions.

The checks themselves are in `checks/`. Each gives a *caution*, which is a note that the data or the priors may mislead,
or an empty text if it finds nothing. None changes an estimate. Most are made on one *reference model*: the terms
that forward selection takes, and those of the best model if it fits far better. Those that need the rows share one more
pass over the table with the residuals.
"""

from collections.abc import Iterable

from mpibvs.checks.coefficient_prior import prior_caution
from mpibvs.checks.dominant_rows import dominant_rows_caution
from mpibvs.checks.model_prior import size_limit_caution
from mpibvs.checks.of_rows import cautions_from_rows
from mpibvs.checks.reference import reference_model
from mpibvs.data.design.build import Reading
from mpibvs.data.design.design import Rows
from mpibvs.errors import InputError
from mpibvs.likelihoods.row_sample import MOST_ROWS
from mpibvs.notes import Note, NoteCode
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.residuals import add_residuals
from mpibvs.settings import Common


def as_cautions(texts: dict[str, str]) -> list[Note]:
    """From the checks' texts by their keys. A check that found nothing gives an empty text."""
    return [Note(NoteCode(key), text) for key, text in texts.items() if text]


def check_result(
    found: Estimates, reading: Reading, rows: Iterable[Rows], settings: Common, stopped: bool
) -> list[Note]:
    """Add the residuals to a finished result, and give the cautions.

    `rows` are one more pass over the table, which is made only if need be. `stopped` is whether the run ended early.
    """
    study = found.study
    best = found.arrays["top_included"][0] if "top_included" in found.arrays else None
    reference = reference_model(study.problem, best)
    texts = {
        "prior": prior_caution(study, reference, g_was_given=settings.g is not None),
        "model_prior": size_limit_caution(study, settings.max_size, found.arrays),
    }

    # A run that was told to stop may have only seconds left.
    if stopped and study.design.n_table_rows > MOST_ROWS:
        add_residuals(found, None)
        note = Note(NoteCode.UNAVAILABLE, "The run stopped early, so its residuals were not checked.")
        return [note, *as_cautions(texts)]

    try:
        sampler = study.posterior.row_sampler(reference, rows)
        residuals = add_residuals(found, None if stopped else sampler.blocks)
        # A caution about the response already explains why a few rows dominate the fit.
        is_explained = NoteCode.RESPONSE in study.design.cautions or reading.response_has_outliers
        if residuals is not None and not is_explained:
            texts["residuals"] = dominant_rows_caution(found, residuals, reading.table)
        sample = sampler.sample()
        if sample is not None:
            texts |= cautions_from_rows(study, reading, sample, settings)
    except InputError as error:
        text = f"The residuals are left out, since the rows could not be read again. {error}"
        return [Note(NoteCode.UNAVAILABLE, text), *as_cautions(texts)]
    return as_cautions(texts)
