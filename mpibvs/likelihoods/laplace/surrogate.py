"""The `Problem` of a binomial or Poisson response, with a linear one as its guide.

The guide is the weighted least squares of a Newton step from a good model, the reference. It gives every fit its
start, tells which columns are dependent, orders the searches, and lets a sampler screen its moves and run its hot
rungs without the rows. It bears on the time alone: every score that is reported comes from the model's own fit.
"""

from dataclasses import replace

import numpy as np

from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.design import Design
from mpibvs.data.tables.complete_rows import BLOCK_ROWS
from mpibvs.errors import FailedFit
from mpibvs.likelihoods.glm.observations import COUNT, OFFSET, TRIALS, Observations
from mpibvs.likelihoods.laplace.fitting import DIVERGED, LOST, Fit, Fitting, Likelihood
from mpibvs.likelihoods.laplace.newton import Base
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import Units, reduce
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior
from mpibvs.sharing import NodeArray

_ROUNDS = 3  # of choosing the reference by forward selection, and weighting by it
_LEAST_WEIGHT = 1e-3  # of a row's weight under the intercept alone


def linear_predictor(likelihood: Likelihood, lines: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """In the fitted rows, for coefficients as a `Shape` has them."""
    eta = likelihood.observed.line(OFFSET) + coefficients @ likelihood.centre[lines]
    for line, coefficient in zip(lines, coefficients, strict=True):
        eta += coefficient * likelihood.observed.line(line)
    return eta


def _guide(observed: Observations, eta: np.ndarray, least: np.ndarray | float) -> NodeArray:
    guide = NodeArray.zeros((2, len(eta)))
    guide.array[0] = np.maximum(observed.variances(eta), least)
    guide.array[1] = guide.array[0] * (eta - observed.line(OFFSET)) + observed.residuals(eta)
    return guide


def _base(observed: Observations, estimate: np.ndarray, eta: np.ndarray) -> Base:
    rounding = 1e-13 * float(observed.line(COUNT) @ (1 + np.abs(eta)) + observed.n_trials)
    pure = (observed.line(COUNT) == 0) | (observed.line(COUNT) == observed.line(TRIALS))
    separable = bool(observed.family.has_trials and pure.all() and not observed.line(OFFSET).any())
    log_likelihood, information = float(observed.log_likelihood(eta).sum()), float(observed.variances(eta).sum())
    return Base(estimate, log_likelihood, information, rounding, separable)


def _fit_fixed(likelihood: Likelihood, n_fixed: int, models: ModelPrior) -> tuple[Likelihood, np.ndarray]:
    """Make the fit of the first lines the base. Returns its linear predictor too."""
    start = np.pad(likelihood.base.estimate, (0, n_fixed - len(likelihood.base.estimate)))
    trial = replace(likelihood, base=likelihood.base._replace(estimate=start), base_pivots=np.zeros(n_fixed))
    fitting = Fitting(trial, CoefficientPrior("bic"), models, np.zeros(1), 0)
    fit, newton = fitting.fit(np.zeros(1, bool)), fitting.scorer.newton
    if fit.status == DIVERGED:
        raise FailedFit(False, [])
    eta, pivots = linear_predictor(trial, fit.lines, fit.shape.estimate), np.diag(newton.work.margins)[:n_fixed]
    base = _base(likelihood.observed, newton.work.estimate.copy(), eta)
    return replace(trial, base=base, base_pivots=pivots * (pivots >= LOST * newton.guide_pivots)), eta


def _guide_root(likelihood: Likelihood, eta: np.ndarray, freedom: int) -> np.ndarray:
    """The linear engines estimate a variance. The residual that no column explains is set to make that one."""
    observed, (weights, weighted) = likelihood.observed, likelihood.guide.array
    n_columns, used = len(likelihood.centre) - 1, np.flatnonzero(weights)
    accumulator = RootAccumulator(n_columns + 1)
    for rows in np.array_split(used, -(-len(used) // BLOCK_ROWS)):
        block = np.vstack([observed.values.array[1:COUNT, rows], weighted[rows] / weights[rows]])
        accumulator.add(block, weights[rows] / observed.dispersion)
    root = np.pad(accumulator.root, ((0, len(accumulator.root) <= n_columns), (0, 0)))
    outside = root[-1, -1] ** 2
    inside = (observed.residuals(eta)[used] ** 2 / weights[used]).sum() / observed.dispersion - outside
    root[-1, -1] = max(freedom - inside, min(outside, freedom - n_columns), 1e-2) ** 0.5
    return root


def fit_of(problem: Problem, model: np.ndarray) -> Fit:
    """Of any model, even one that the prior rules out."""
    return problem.fitting(int(model @ problem.widths), CoefficientPrior("bic")).fit(model)


def reference_of(problem: Problem) -> np.ndarray:
    return np.isin(np.arange(problem.n_terms), problem.owner[list(problem.path)])


def reduce_rows(
    design: Design, prior: CoefficientPrior, models: ModelPrior, reference: np.ndarray | None = None
) -> tuple[Problem, Units]:
    """The units are the guide's."""
    observed, n_fixed = design.observed, 1 + len(design.always_columns)
    assert observed is not None
    trials, offsets = observed.line(TRIALS), observed.line(OFFSET)
    level = observed.family.link(observed.line(COUNT).sum() / trials.sum())
    level -= np.log(np.average(np.exp(offsets), weights=trials))
    centre, n_columns = np.append(0, (design.means / design.spreads)[:-1]), len(design.columns)
    likelihood = Likelihood(
        observed,
        centre,
        n_fixed + np.arange(n_columns),
        _guide(observed, level + offsets, 0.0),
        _base(observed, np.array([level]), level + offsets),
        np.zeros(1),
        float(observed.saturated().sum()),
        0.0,
        failure=np.zeros(n_columns + 2, np.int64),
    )
    likelihood, eta = _fit_fixed(likelihood, 1, models)
    least, previous = _LEAST_WEIGHT * observed.variances(eta), np.zeros(len(design.terms), bool)
    likelihood, eta = _fit_fixed(replace(likelihood, intercept_only=likelihood.base.log_likelihood), n_fixed, models)
    for round_ in range(_ROUNDS + 1):
        likelihood = replace(likelihood, guide=_guide(observed, eta, least))
        root = _guide_root(likelihood, eta, observed.n_trials - n_fixed)
        linear, units = reduce(replace(design, root=root, n_obs=observed.n_trials), prior, models)
        problem = SurrogateProblem(**vars(linear) | {"anchor": np.zeros(n_columns)}, likelihood=likelihood)
        model = reference_of(problem) if reference is None else reference
        if round_ == _ROUNDS or (model == previous).all() or (fit := fit_of(problem, model)).status == DIVERGED:
            break
        eta, previous = linear_predictor(likelihood, fit.lines, fit.shape.estimate), model
    return problem, units
