"""What a sampler needs beforehand where the problem is a linear surrogate for the true one."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.job import Sampling
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.study import Study
from mpibvs.model.bitsets import unpack
from mpibvs.model.problem import Problem
from mpibvs.model.refit import refit

# A mode that beats the surrogate's reference model by fewer nats is about as good, and the surrogate is left as it is.
_CLEARLY_BETTER = 2.0


def coefficients_need_draws(problem: Problem) -> bool:
    """A Gibbs chain sums least squares coefficients as it goes. Any others come from fits of its stored draws."""
    return problem.is_surrogate


def with_surrogate_at_mode(job: Sampling, study: Study, compile_kernels: Callable[[Sampling], None]) -> Sampling:
    """A surrogate is built at the model of forward selection, which misses terms that matter only together.

    It is then poor where the chains are, and many of their proposals are wasted. So it is built again at the best mode.
    """
    problem = job.problem
    if not isinstance(problem, SurrogateProblem) or all(recipe.method != "gibbs" for recipe in job.recipes):
        return job
    compile_kernels(job)
    modes = Context(problem).modes
    problem.check_fits()
    best = unpack(modes.models[:1], problem.n_terms)
    if not len(best):
        return job

    at_reference, at_mode = refit(problem, np.vstack([problem.forward_model, best])).log_bf
    if at_mode - at_reference < _CLEARLY_BETTER:
        return job
    rebuilt, _ = study.likelihood.reduce(study, near=best[0])
    assert isinstance(rebuilt, SurrogateProblem)
    return replace(job, problem=rebuilt.tolerating(problem.setup.tolerated))
