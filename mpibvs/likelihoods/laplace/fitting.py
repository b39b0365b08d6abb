"""`Fitting`, through which the engines and Python fit the models of a generalised linear model.

It makes room for the compiled code of `scoring.py` (Bayes factors, by the Laplace approximation) and `describing.py`
(posteriors of coefficients), and wraps each in a *closure*: a compiled function together with its state, which an
engine can call without being compiled for it.
"""

import math

import numpy as np

from mpibvs.compiled.closures import enclose, invoke, new_closure
from mpibvs.compiled.jit import kernel
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U
from mpibvs.likelihoods.laplace.describing import Request, describe_model
from mpibvs.likelihoods.laplace.newton import new_newton
from mpibvs.likelihoods.laplace.row_passes import new_pass
from mpibvs.likelihoods.laplace.scoring import Scorer, Terms, score_model
from mpibvs.likelihoods.laplace.setup import PRECISION, FitSetup, largest_model
from mpibvs.likelihoods.laplace.shape import Fit, Shape
from mpibvs.model.bitsets import pack
from mpibvs.priors.bayes_factors import bayes_for
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior

_LONGEST_LAST_STEP = 1e-5  # in standard errors, however little it would move the Bayes factor. A round guess
_MIXTURE_SENSITIVITY = 0.4  # what is allowed for sqrt(W) / (1 + g) where g adapts to the data. A round guess


@kernel
def _bind(scorer: Scorer, scoring: np.ndarray, describing: np.ndarray, example: Request) -> None:
    """Fill two closures from `new_closure`. The example gives only the types of their arguments."""
    enclose(scoring, score_model, scorer, example.model)
    enclose(describing, describe_model, scorer, example)


@kernel
def _score_each(scoring: np.ndarray, found: Fields, models: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` [2, model] with the log Bayes factors and the log likelihoods of `models` [model, word]."""
    for place in range(len(models)):
        out[0, place] = invoke(scoring, models[place])
        out[1, place] = found.log_likelihood


@kernel
def _describe_each(
    describing: np.ndarray, models: np.ndarray, weights: np.ndarray, firsts: np.ndarray, second: np.ndarray
) -> None:
    """Make a `Request` for each of `models` [model, word]. `firsts` has a row for each, or one for them all."""
    for place in range(len(models)):
        invoke(describing, Request(models[place], weights[place], firsts[place % len(firsts)], second, 0.0))


def _tolerance(setup: FitSetup, prior: CoefficientPrior) -> float:
    """The squared step, in standard errors, at which a log Bayes factor is within `PRECISION`.

    A step of one standard error moves it by about k0 / (2 sqrt(J)) + sqrt(W) / (1 + g). W is the Wald statistic, and
    J the information of the intercept, which the k0 fixed columns may divide among as many groups.
    """
    information = setup.base.information / setup.observed.dispersion
    sensitivity = 0.5 * len(setup.base.estimate) / math.sqrt(information)
    if prior.is_power:
        largest_wald = 2 * (setup.saturated - setup.base.log_likelihood) / setup.observed.dispersion
        sensitivity += math.sqrt(max(largest_wald, 0)) / (1 + prior.g)
    else:
        sensitivity += _MIXTURE_SENSITIVITY
    return min(PRECISION / sensitivity, _LONGEST_LAST_STEP) ** 2


def _numbers(setup: FitSetup, prior: CoefficientPrior, light: float, strict: bool) -> Fields:
    """`Scorer.numbers`, before any fit."""
    return floats(
        dispersion=setup.observed.dispersion,
        saturated=setup.saturated,
        tolerated=setup.tolerated if strict else math.inf,
        tolerance=_tolerance(setup, prior) * setup.observed.dispersion,
        light=math.log(light) if light else -math.inf,  # a score this far from the best may come from a rough fit
        best=-math.inf,  # the highest score so far
        wald=0,  # of the last fit
        log_bf=0,  # of the last fit
    )


class Fitting:
    """Fits the models of one problem. Its methods take them as rows of booleans, with an entry for each term.

    Compiled code calls `scoring` with a model packed in words, and `describing` with a `Request`.
    """

    def __init__(
        self,
        setup: FitSetup,
        prior: CoefficientPrior,
        models: ModelPrior,
        first: np.ndarray,
        most: int,
        remember: int = 1,
        light: float = 0.0,
        strict: bool = False,
    ) -> None:
        """Make room for models of up to `most` candidate columns. `first` has where each term's columns begin.

        remember: how many Bayes factors are cached, which is a power of two.
        light: for a walk through neighbouring models. Each fit then starts from the last, and is less precise if the
            model's weight is under this fraction of the best one's.
        strict: whether a fit that fails is recorded, for `FitSetup.check` to raise.
        """
        observed = setup.observed
        n_fixed = len(setup.base.estimate)
        count = n_fixed + most
        largest = largest_model(prior, observed.n_trials, n_fixed)
        self.n_columns = len(setup.centre)  # of the design matrix

        # Arrays are copied, since a loaded one may be read-only, and that is another type to the compiler.
        base = setup.base._replace(estimate=np.array(setup.base.estimate))
        terms = Terms(
            np.array(first, np.int64), np.array(setup.columns), np.array(models.size_weights), np.array(models.log_odds)
        )
        work = new_pass(observed, setup.row_terms, n_fixed, most)
        self.scorer = Scorer(
            newton=new_newton(work, base, setup.surrogate.array, warm=light > 0),
            terms=terms,
            bayes=bayes_for(prior, observed.n_trials, n_fixed, min(most, largest), True),
            is_bic=prior.name == "bic",
            base_pivots=np.array(setup.base_pivots),
            centre=np.array(setup.centre),
            numbers=_numbers(setup, prior, light, strict),
            last=integers(key=0, n_columns=0, status=0, described=0),
            failure=setup.failure if strict else np.zeros(0, np.int64),
            keys=np.zeros(remember, np.int64),
            remembered=np.zeros(remember),
            shape=Shape(np.zeros(count), np.zeros(count), np.zeros((count, count)), *np.zeros((2, count), bool)),
        )
        self.scoring = new_closure(self.scorer)
        self.describing = new_closure(self.scorer)
        example = Request(np.zeros(1, U), 0.0, np.zeros(0), np.zeros((0, 0)), 0.0)
        _bind(self.scorer, self.scoring, self.describing, example)

    def scores(self, models: np.ndarray) -> np.ndarray:
        """Return [2, model]: the log Bayes factors, and the log likelihoods."""
        out = np.zeros((2, len(models)))
        _score_each(self.scoring, self.scorer.newton.found, pack(models), out)
        return out

    def fit(self, model: np.ndarray) -> Fit:
        """Fit one model, and return a copy of its posterior."""
        scorer = self.scorer
        _describe_each(self.describing, pack(model[None]), np.ones(1), np.zeros((1, 0)), np.zeros((0, 0)))
        used = slice(scorer.last.n_columns)
        shape = Shape(*(part[(used,) * part.ndim].copy() for part in scorer.shape))
        return Fit(int(scorer.last.status), scorer.newton.work.columns[used].copy(), scorer.numbers.wald, shape)

    def moments(self, models: np.ndarray, weights: np.ndarray, apart: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the two sums of `Request`. The first has a row for each model if they are `apart`, or else one."""
        firsts = np.zeros((len(models) if apart else 1, 3 * self.n_columns))
        second = np.zeros((self.n_columns, self.n_columns))
        _describe_each(self.describing, pack(models), np.array(weights, float), firsts, second)
        return firsts, second
