"""`sample`: estimates of the posterior, with standard errors, from independent replicates of one sampler.

`sampling.py` builds the job. Gibbs chains may run in stages: with --target-se they double in length until the standard
error of every inclusion probability meets it, and with no --iterations they run again, longer, while they are
*unsettled*, which means that their estimates are in doubt. This file says so if a run ends short of its aim.
"""

import math

from mpibvs import limits
from mpibvs.commands.analysis import Analysis, Place
from mpibvs.commands.plan import Plan
from mpibvs.commands.sampling import run_replicates, sampling_job
from mpibvs.engines.samplers.job import Sampling
from mpibvs.notes import Note, NoteCode
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.record import Record
from mpibvs.settings import Sample


def _iterations_for(found: Estimates, excess: float) -> int:
    """A cap that lets the standard error shrink by this factor. It falls as the root of the length.

    Chains grow by doubling, and one more doubling allows for the noise in the error itself.
    """
    doublings = math.ceil(math.log2(excess**2)) + 1
    return min(found.facts["iterations"] * 2**doublings, limits.MAX_SWEEPS)


def _why_target_was_missed(found: Estimates, job: Sampling, worst: float, target: float) -> str:
    could_have_doubled = 2 * found.facts["iterations"] <= job.max_iterations
    if could_have_doubled:
        return (
            f"The largest standard error is {worst:.2g}, above the target of {target:g}. It is that of a "
            "weak term among very many, which longer chains do not measure better."
        )
    return (
        f"The largest standard error is {worst:.2g}, above the target of {target:g}, and doubling the "
        f"chains again would pass the cap of {job.max_iterations:,} iterations. "
        f"It may need about --max-iterations {_iterations_for(found, worst / target)}."
    )


def _check_precision(found: Estimates, job: Sampling) -> None:
    """Mark the estimates as unsettled if the largest standard error is above what the run aimed at."""
    of_all_candidates = found.arrays | found.candidate_arrays
    worst = float(of_all_candidates["inclusion_se"].max())
    if job.target_se is not None:
        found.facts["target_se"] = job.target_se
        found.facts["target_met"] = worst <= job.target_se and found.facts["mixed"]
        if worst > job.target_se:
            found.unsettle(_why_target_was_missed(found, job, worst, job.target_se))
    elif job.open_ended and worst > job.precision:
        found.unsettle(
            f"The run reached the most that it goes on by itself with a largest standard error of {worst:.2g}. "
            "Set --target-se for a more precise one."
        )


def _tell_of_later_stages(analysis: Analysis, settings: Sample, job: Sampling) -> None:
    """A dry run can forecast only the first stage."""
    if settings.target_se is not None:
        n_doublings = (settings.max_iterations // job.recipes[0].iterations).bit_length() - 1
        later = f"--target-se may take up to {2**n_doublings:,} times as long."
    elif job.open_ended:
        later = "Chains that are then unsettled run again, longer."
    else:
        return
    analysis.tell([Note(NoteCode.COST, f"This is the time of the first stage. {later}")])


def run_sample(plan: Plan[Sample], place: Place) -> Record:
    """Run the replicates, and pool them into estimates."""
    settings = plan.settings
    analysis = Analysis(plan, place)
    job, state = sampling_job(analysis, settings, plan.methods)
    if settings.dry_run:
        _tell_of_later_stages(analysis, settings, job)
        return analysis.dry_run(job, state)
    runs = run_replicates(analysis, job, state).of(settings.method)
    found = analysis.source.estimates(analysis.study, runs, job, settings)
    if settings.method == "gibbs":
        _check_precision(found, job)
    found.facts["seed"] = job.seed
    return analysis.finish("sample", found, seed=job.seed)
