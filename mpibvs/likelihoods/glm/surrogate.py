"""The `Problem` of a generalised linear model, whose vectors are a linear surrogate for it.

The surrogate is one step of iteratively reweighted least squares from a good model, the *reference*: a regression of
the working response on the columns, with the working weights. It gives every fit its start, tells which columns are
collinear, orders the searches, and lets a sampler reject most proposals without touching the rows. Some checks use it
too, as do the inclusion probabilities of a wide table's faint terms. But every Bayes factor that is reported comes from
the model's own fit.

The *base* is the fit of the null model, which has the fixed columns alone: the intercept and those of --always.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.tables.complete_rows import BLOCK_ROWS
from mpibvs.errors import FailedFit
from mpibvs.likelihoods.laplace.fitting import Fitting
from mpibvs.likelihoods.laplace.newton import Base
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.laplace.setup import DIVERGED, LOST, FitSetup
from mpibvs.likelihoods.study import Study
from mpibvs.model.reduction import Units, reduce
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior
from mpibvs.sharing import NodeArray

if TYPE_CHECKING:
    from mpibvs.likelihoods.glm.likelihood import Glm

_ROUNDS = 3  # of choosing the reference by forward selection and weighting by it. A round guess: it seldom moves later
_LEAST_WEIGHT = 1e-3  # of a row's weight under the intercept alone, so that a separated row still counts
_ROW_ROUNDING = 1e-13  # relative, of a sum over the rows: a few hundred roundings of a double
_LEAST_RESIDUAL = 1e-2  # a sum of squares that keeps the surrogate from fitting exactly


def surrogate_of(study: Study) -> SurrogateProblem:
    """The problem of a study whose likelihood is a GLM."""
    assert isinstance(study.problem, SurrogateProblem)
    return study.problem


def linear_predictor(setup: FitSetup, columns: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """In the fitted rows, for the columns and the coefficients of a `Fit`."""
    eta = setup.observed.offsets + coefficients @ setup.centre[columns]
    for column, coefficient in zip(columns, coefficients, strict=True):
        eta += coefficient * setup.observed.columns[column]
    return eta


def _working_weights(glm: "Glm", eta: np.ndarray, least: np.ndarray | float) -> NodeArray:
    """[2, row]: the working weights, and those times the working response."""
    working = NodeArray.zeros((2, len(eta)))
    working.array[0] = np.maximum(glm.informations(eta), least)
    working.array[1] = working.array[0] * (eta - glm.observed.offsets) + glm.scores(eta)
    return working


def _base(glm: "Glm", estimate: np.ndarray, eta: np.ndarray) -> Base:
    observed = glm.observed
    rounding = _ROW_ROUNDING * float(np.abs(observed.totals) @ (1 + np.abs(eta)) + observed.n_trials)
    log_likelihood = float(glm.log_likelihoods(eta).sum())
    return Base(estimate, log_likelihood, float(glm.informations(eta).sum()), rounding, glm.is_separable)


def _first_setup(glm: "Glm", study: Study) -> FitSetup:
    """From a guess at the intercept, which is exact if there is no offset."""
    design, observed = study.design, glm.observed
    intercept = glm.link(observed.totals.sum() / observed.trials.sum())
    intercept -= np.log(np.average(np.exp(observed.offsets), weights=observed.trials))
    eta = intercept + observed.offsets
    n_fixed = 1 + len(design.always_columns)
    return FitSetup(
        observed=observed,
        row_terms=glm.row_terms,
        centre=np.append(0, (design.means / design.spreads)[:-1]),
        columns=n_fixed + np.arange(len(design.columns)),
        surrogate=_working_weights(glm, eta, 0.0),
        base=_base(glm, np.array([intercept]), eta),
        base_pivots=np.zeros(1),
        saturated=float(glm.saturated().sum()),
        intercept_only=0.0,
        failure=np.zeros(len(design.columns) + 2, np.int64),
    )


def _with_base(glm: "Glm", setup: FitSetup, n_fixed: int, models: ModelPrior) -> tuple[FitSetup, np.ndarray]:
    """Fit the first so many columns, and make that the null model. Returns its linear predictor too."""
    start = np.pad(setup.base.estimate, (0, n_fixed - len(setup.base.estimate)))
    trial = replace(setup, base=setup.base._replace(estimate=start), base_pivots=np.zeros(n_fixed))
    fitting = Fitting(trial, CoefficientPrior("bic"), models, np.zeros(1), 0)
    fit = fitting.fit(np.zeros(1, bool))
    if fit.status == DIVERGED:
        raise FailedFit(False, [])  # not by separation, and with no candidate column

    newton = fitting.scorer.newton
    eta = linear_predictor(trial, fit.columns, fit.shape.estimate)
    # A pivot is the information on a coefficient, given those before it. One that has all but vanished counts as zero.
    pivots = np.diag(newton.work.margins)[:n_fixed]
    pivots = np.where(pivots >= LOST * newton.surrogate_pivots, pivots, 0.0)
    return replace(trial, base=_base(glm, newton.work.estimate.copy(), eta), base_pivots=pivots), eta


def _surrogate_root(glm: "Glm", setup: FitSetup, eta: np.ndarray, freedom: int) -> np.ndarray:
    """The surrogate's `Design.root`: a square root of its centred cross-products, with the response last.

    The linear engines estimate an error variance, which here is known to be 1. So the residual that no column explains
    is set to the size that makes their estimate 1 at the reference. Where the other columns explain too much for that,
    it keeps its own size, up to the degrees of freedom that the full model leaves, and is never zero.
    """
    observed = glm.observed
    weights, weighted_response = setup.surrogate.array
    n_columns = len(setup.centre) - 1
    used = np.flatnonzero(weights)

    accumulator = RootAccumulator(n_columns + 1)
    for rows in np.array_split(used, -(-len(used) // BLOCK_ROWS)):
        block = np.vstack([observed.columns[1:, rows], weighted_response[rows] / weights[rows]])
        accumulator.add(block, weights[rows] / observed.dispersion)
    root = accumulator.root
    root = np.pad(root, ((0, 1 if len(root) <= n_columns else 0), (0, 0)))  # a row for that residual

    unexplained = root[-1, -1] ** 2
    at_reference = (glm.scores(eta)[used] ** 2 / weights[used]).sum() / observed.dispersion
    explained_by_others = at_reference - unexplained
    root[-1, -1] = max(freedom - explained_by_others, min(unexplained, freedom - n_columns), _LEAST_RESIDUAL) ** 0.5
    return root


def reduce_rows(glm: "Glm", study: Study, reference: np.ndarray | None = None) -> tuple[SurrogateProblem, Units]:
    """The units are the surrogate's. Forward selection finds the reference, unless one is given."""
    design, n_trials = study.design, glm.observed.n_trials
    n_fixed = 1 + len(design.always_columns)

    setup, eta = _with_base(glm, _first_setup(glm, study), 1, study.models)
    least_weights = _LEAST_WEIGHT * glm.informations(eta)
    setup = replace(setup, intercept_only=setup.base.log_likelihood)
    setup, eta = _with_base(glm, setup, n_fixed, study.models)

    def at(eta: np.ndarray) -> tuple[SurrogateProblem, Units]:
        weighted = replace(setup, surrogate=_working_weights(glm, eta, least_weights))
        root = _surrogate_root(glm, weighted, eta, n_trials - n_fixed)
        linear, units = reduce(replace(design, root=root, n_obs=n_trials), study.prior, study.models, least_freedom=1)
        return SurrogateProblem.of(linear, weighted), units

    problem, units = at(eta)
    previous = np.zeros(len(design.terms), bool)
    for _ in range(_ROUNDS):
        model = problem.forward_model if reference is None else reference
        if (model == previous).all():
            break
        fit = problem.fit_of(model)
        if fit.status == DIVERGED:
            break
        problem, units = at(linear_predictor(setup, fit.columns, fit.shape.estimate))
        previous = model
    return problem, units
