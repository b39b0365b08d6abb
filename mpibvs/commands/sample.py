"""`sample`: estimates of the posterior, with standard errors, from independent replicates of one sampler."""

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


def _check_precision(found: Estimates, job: Sampling) -> None:
    worst = float((found.arrays | found.candidate_arrays)["inclusion_se"].max())
    if job.target_se is not None:
        found.facts |= {"target_se": job.target_se, "target_met": worst <= job.target_se and found.facts["mixed"]}
        if worst > job.target_se and 2 * found.facts["iterations"] <= job.max_iterations:
            found.unsettle(
                f"The largest standard error is {worst:.2g}, above the target of {job.target_se:g}. It is that of a "
                "weak term among very many, which longer chains do not measure better."
            )
        elif worst > job.target_se:
            found.unsettle(
                f"The largest standard error is {worst:.2g}, above the target of {job.target_se:g}, and doubling the "
                f"chains again would pass the cap of {job.max_iterations:,} iterations. "
                f"It may need about --max-iterations {_iterations_for(found, worst / job.target_se)}."
            )
    elif job.open_ended and worst > job.precision:
        found.unsettle(
            f"The run reached the most that it goes on by itself with a largest standard error of {worst:.2g}. "
            "Set --target-se for a more precise one."
        )


def _tell_of_later_stages(analysis: Analysis, settings: Sample, job: Sampling) -> None:
    if settings.target_se is not None:
        n_doublings = (settings.max_iterations // job.recipes[0].iterations).bit_length() - 1
        later = f"--target-se may take up to {2**n_doublings:,} times as long."
    elif job.open_ended:
        later = "Chains that are then unsettled run again, longer."
    else:
        return
    analysis.tell([Note(NoteCode.COST, f"This is the time of the first stage. {later}")])


def run_sample(plan: Plan[Sample], place: Place) -> Record:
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
