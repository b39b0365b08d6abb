"""`compare`: replicates of each sampler side by side, and against an exact result if one is given.

This is the experiment of García-Donato and Martínez-Beneito (2011). Each replicate, which is one independent run, is
judged on its inclusion probabilities, its highest and its median probability model (HPM and MPM), and the sum of the
Bayes factors of its top models. `sampling.py` builds the job.
"""

import numpy as np

from mpibvs.commands.analysis import Analysis, Place
from mpibvs.commands.plan import Plan
from mpibvs.commands.sampling import run_replicates, sampling_job
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode
from mpibvs.results.estimators.estimates import LN10, Estimates
from mpibvs.results.estimators.from_replicates import add_comparison, sample_estimates
from mpibvs.results.record import Record
from mpibvs.settings import Compare

_MOST_SKIPPED = 0.001  # of the posterior, by a result that counts as exact. A round value, small beside sampling error


def _check_proven(known: Record) -> None:
    """Refuse a result that is not sure enough for samplers to be judged against it."""
    if known.kind != "exact" and not known.facts.get("certified"):
        raise InputError(
            f"--exact needs a result of `exact`, or a certified one of `best`. This one, of `{known.kind}`, "
            "proves nothing.",
            code=ErrorCode.MISMATCH,
        )
    is_proven = all(known.facts.get("proven", {}).values())
    if not is_proven or known.facts.get("skipped_mass", 0) > _MOST_SKIPPED:
        raise InputError(
            "The result given to --exact has skipped too much to count as exact. Finish it with a --tolerance of "
            f"{_MOST_SKIPPED} or less, and small enough to prove its HPM, top list and MPM.",
            code=ErrorCode.MISMATCH,
        )


def _truth(analysis: Analysis, settings: Compare) -> Estimates:
    """The exact values, as far as the result given to --exact has them."""
    truth = Estimates(analysis.study)
    if settings.exact is None:
        return truth
    known = analysis.companion("--exact", settings.exact)
    _check_proven(known)
    truth.arrays["exact_hpm"] = known.held_arrays["top_included"][0]
    if known.kind == "exact":
        truth.arrays["exact_inclusion"] = known.held_arrays["inclusion"]
        truth.arrays["exact_mpm"] = known.held_arrays["mpm_included"]

    log10_bf = known.held_arrays["top_log10_bf"]
    lists_every_model = len(log10_bf) < known.settings.get("top", Compare.top)
    if len(log10_bf) >= settings.top or lists_every_model:
        log_sum = float(np.logaddexp.reduce(log10_bf[: settings.top] * LN10))
        truth.facts["exact_log10_top_sum_bf"] = log_sum / LN10
    else:
        text = (
            f"The exact result lists {len(log10_bf)} models, so the exact sum over the top {settings.top} is not shown."
        )
        analysis.tell([Note(NoteCode.UNAVAILABLE, text)])
    return truth


def run_compare(plan: Plan[Compare], place: Place) -> Record:
    """Run each method's replicates. The result's posterior is that of the first method."""
    settings = plan.settings
    methods = plan.methods
    analysis = Analysis(plan, place)
    truth = _truth(analysis, settings)
    job, state = sampling_job(analysis, settings, methods)
    if settings.dry_run:
        return analysis.dry_run(job, state)
    replicates = run_replicates(analysis, job, state)
    found = sample_estimates(analysis.study, replicates.of(methods[0]), job, settings.top)
    add_comparison(found, replicates, list(methods), settings.top)
    found.arrays |= truth.arrays
    found.facts |= truth.facts | {"seed": job.seed, "top_count": settings.top}
    return analysis.finish("compare", found, seed=job.seed)
