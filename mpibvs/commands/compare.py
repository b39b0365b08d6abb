"""`compare`: replicates of each sampler side by side, as in the paper, and against an exact result if one is given."""

import numpy as np

from mpibvs.commands.analysis import Analysis, Place
from mpibvs.commands.plan import Plan
from mpibvs.commands.sampling import run_replicates, sampling_job
from mpibvs.errors import InputError
from mpibvs.results.estimators.estimates import LN10, Estimates
from mpibvs.results.estimators.from_replicates import add_comparison, sample_estimates
from mpibvs.results.record import Record
from mpibvs.settings import Compare

_MOST_SKIPPED = 0.001  # by a result that samplers are judged against


def _truth(analysis: Analysis, settings: Compare) -> Estimates:
    truth = Estimates(analysis.study)
    if settings.exact is None:
        return truth
    known = analysis.companion("--exact", settings.exact)
    if known.kind != "exact" and not known.facts.get("certified"):
        raise InputError(
            f"--exact needs a result of `exact`, or a certified one of `best`. This one, of `{known.kind}`, "
            "proves nothing."
        )
    if not all(known.facts.get("proven", {}).values()) or known.facts.get("skipped_mass", 0) > _MOST_SKIPPED:
        raise InputError(
            "The result given to --exact has skipped too much to count as exact. Finish it with a --tolerance of "
            f"{_MOST_SKIPPED} or less, and small enough to prove its HPM, top list and MPM."
        )
    truth.arrays["exact_hpm"], factors = known.held_arrays["top_included"][0], known.held_arrays["top_log10_bf"]
    if known.kind == "exact":
        truth.arrays |= {
            "exact_inclusion": known.held_arrays["inclusion"],
            "exact_mpm": known.held_arrays["mpm_included"],
        }
    if len(factors) >= settings.top or len(factors) < known.settings.get("top", Compare.top):
        truth.facts["exact_log10_top_sum_bf"] = float(np.logaddexp.reduce(factors[: settings.top] * LN10)) / LN10
    else:
        analysis.tell(
            [
                f"The exact result lists {len(factors)} models, "
                f"so the exact sum over the top {settings.top} is not shown."
            ]
        )
    return truth


def run_compare(plan: Plan[Compare], place: Place) -> Record:
    settings, methods = plan.settings, plan.methods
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
