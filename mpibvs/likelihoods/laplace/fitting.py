"""The g-prior for binomial and Poisson responses, by the Laplace approximation of Li and Clyde (2018).

With l a model's largest log likelihood, J00 the information of the fixed columns there, and W the Wald statistic of
its k others,

    log m(g) = l - log(det J00) / 2 - k log(1 + g) / 2 - W / (2 (1 + g))

Every engine reaches this through one closure, from a model to its log Bayes factor.
"""

import math
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import enclose, invoke, new_closure
from mpibvs.compiled.jit import inline, kernel, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U, lowest_bit, signed
from mpibvs.errors import FailedFit
from mpibvs.likelihoods.laplace.newton import CURRENT, Base, Newton, along, factorise, maximise, new_newton, start
from mpibvs.likelihoods.laplace.observations import Observations
from mpibvs.likelihoods.laplace.row_passes import new_pass, take_pass
from mpibvs.likelihoods.laplace.row_terms import RowTerms
from mpibvs.model.bit_operations import digest
from mpibvs.model.bitsets import pack
from mpibvs.priors.bayes_factors import POWER, Bayes, bayes_for, log_bf, shrinkage
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior
from mpibvs.sharing import NodeArray

FITTED, SEPARATED, DIVERGED = range(3)
LOST = 1e-5  # a pivot of the information this far below the guide's has run off to zero
_PRECISION, _ROUGH = 2e-7, 100  # of a log Bayes factor, at worst; and the factor on that for a light model
NOTHING_TOLERATED = -1e8  # the search for modes scores forbidden sizes lower still


@dataclass(frozen=True)
class FitSetup:
    """What the fit of every model starts from. Log likelihoods are without the dispersion."""

    observed: Observations
    row_terms: RowTerms
    centre: np.ndarray  # [line] its mean over its sd, in the data's units
    lines: np.ndarray  # [column of the problem]
    surrogate: NodeArray  # [2, row] its working weights, and those times its working response
    base: Base
    base_pivots: np.ndarray  # of its information; zero for one that is lost
    saturated: float
    intercept_only: float
    tolerated: float = NOTHING_TOLERATED  # a model that fails is passed over if no fit could score above this
    failure: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))  # its status, its count of lines, those

    def check(self) -> None:
        """Raise the first failure that an engine has met."""
        if self.failure[0]:
            status, count, *lines = self.failure.tolist()
            self.failure[0] = FITTED
            raise FailedFit(status == SEPARATED, [line - len(self.base.estimate) for line in lines[:count]])

    @property
    def rounding(self) -> float:
        """Of a log Bayes factor, with what a converged fit leaves."""
        return _PRECISION / 4 + 1e-3 * self.base.rounding / self.observed.dispersion

    def unexplained(self, log_likelihood: np.ndarray) -> np.ndarray:
        """The share of the intercept's deviance that is left."""
        return (self.saturated - log_likelihood) / max(self.saturated - self.intercept_only, 1e-300)


class Terms(NamedTuple):
    first: np.ndarray
    lines: np.ndarray
    size_weights: np.ndarray
    log_odds: np.ndarray


class Shape(NamedTuple):
    """One model's posterior, over its lines in the data's origin. Given s = g / (1 + g) it is normal.

    Its mean is `estimate - (1 - s) pull`. Each row of `root` has a standard normal weight, times sqrt(s) after the
    rows of the fixed columns. A row that is `lost` is instead a direction in which the estimate has no bound.
    """

    estimate: np.ndarray
    pull: np.ndarray
    root: np.ndarray
    lost: np.ndarray
    unbounded: np.ndarray  # [line of the model]


class Scorer(NamedTuple):
    newton: Newton
    terms: Terms
    bayes: Bayes
    is_bic: bool
    base_pivots: np.ndarray
    centre: np.ndarray
    numbers: Fields  # as `Fitting` sets them; then the best score so far, and the last fit's wald and log_bf
    last: Fields  # its key, count of lines and status, and whether it was described
    failure: np.ndarray
    keys: np.ndarray  # of the models whose Bayes factors are remembered
    remembered: np.ndarray
    shape: Shape


class Request(NamedTuple):
    """To add a model's moments by line: in `first` its means, then whether each is in, then whether it is unbounded."""

    model: np.ndarray
    weight: float
    first: np.ndarray
    second: np.ndarray
    staleness: float  # of the information, that will do


@inline
def _gather(scorer: Scorer, model: np.ndarray) -> tuple[int, float]:
    """List the model's lines. Returns their count, which may be more than there is room for, and its log prior."""
    terms, columns, count, size, odds = scorer.terms, scorer.newton.work.columns, scorer.newton.work.n_fixed, 0, 0.0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
            size, odds = size + 1, odds + terms.log_odds[term]
            for column in range(terms.first[term], terms.first[term + 1]):
                if count < len(columns):
                    columns[count] = terms.lines[column]
                count += 1
    return count, odds + terms.size_weights[size]


@inline
def _approximate(scorer: Scorer, k: int) -> None:
    newton, numbers, bayes = scorer.newton, scorer.numbers, scorer.bayes
    margins, n_fixed, log_ratio = newton.work.margins, newton.work.n_fixed, 0.0
    for i in range(n_fixed):
        if scorer.base_pivots[i]:
            log_ratio += math.log(margins[i, i] / scorer.base_pivots[i])
            if scorer.last.status == FITTED and margins[i, i] < LOST * min(
                newton.guide_pivots[i], scorer.base_pivots[i]
            ):
                scorer.last.status = SEPARATED
    wald = numbers.wald = margins[n_fixed, n_fixed] / numbers.dispersion if scorer.last.status == FITTED else 0.0
    gain = (newton.found.log_likelihood - newton.base.log_likelihood) / numbers.dispersion
    if scorer.is_bic:
        numbers.log_bf = gain - k * bayes.penalty
    elif bayes.kind == POWER:
        numbers.log_bf = gain - log_ratio / 2 - k * bayes.penalty - wald / 2 * bayes.offset / (1 + bayes.offset)
    else:
        numbers.log_bf = gain - log_ratio / 2 + (log_bf(bayes, k, 1 / (1 + wald)) - wald / 2)
    numbers.log_bf *= k > 0


@routine
def _fit(scorer: Scorer, model: np.ndarray, key: int) -> None:
    newton, numbers, last, work = scorer.newton, scorer.numbers, scorer.last, scorer.newton.work
    count, prior = _gather(scorer, model)
    last.key, last.lines, last.status, numbers.log_bf = key, count, DIVERGED, -math.inf
    if count > len(work.columns):
        return
    thorough, last.described = last.described > 0, 0  # neighbours tend to be alike in that
    start(newton, count)
    for tolerance in (numbers.tolerance * (_ROUGH**2 if newton.warm else 1.0), numbers.tolerance):
        last.status = FITTED if maximise(newton, count, tolerance, thorough) else DIVERGED
        _approximate(scorer, count - work.n_fixed)
        score = numbers.log_bf + prior
        if last.status != FITTED or newton.found.square < numbers.tolerance or score < numbers.best + numbers.light:
            break
    numbers.best = max(numbers.best, score if last.status == FITTED else -math.inf)
    if last.status == DIVERGED or (last.status == SEPARATED and not scorer.is_bic):
        numbers.log_bf, k = -math.inf, count - work.n_fixed
        most = (numbers.saturated - newton.base.log_likelihood) / numbers.dispersion - k * scorer.bayes.penalty
        if most + prior > numbers.tolerated and not scorer.failure[0]:
            scorer.failure[0], scorer.failure[1] = last.status, k
            for i in range(k):
                scorer.failure[2 + i] = work.columns[work.n_fixed + i]


@inline
def _key(model: np.ndarray) -> int:
    return signed(digest(model, U(0)) >> U(1)) + 1


@routine
def _log_bf(scorer: Scorer, model: np.ndarray) -> float:
    """Minus infinity for a model that cannot be scored. Its columns are taken to be independent."""
    key = _key(model)
    slot = key & (len(scorer.keys) - 1)
    if scorer.keys[slot] != key:
        _fit(scorer, model, key)
        scorer.keys[slot], scorer.remembered[slot] = key, scorer.numbers.log_bf
    return scorer.remembered[slot]


@inline
def _to_origin(scorer: Scorer, vector: np.ndarray, count: int) -> None:
    for j in range(1, count):
        vector[0] -= vector[j] * scorer.centre[scorer.newton.work.columns[j]]


@inline
def _find_shape(scorer: Scorer, count: int, staleness: float) -> None:
    """With the information L D L', the rows of L^-1 are directions in which the posterior is independent."""
    newton, (estimate, pull, root, lost, unbounded) = scorer.newton, scorer.shape
    work, factor = newton.work, newton.work.information
    scorer.last.described = staleness < 1e-3
    if newton.found.staleness > max(staleness, CURRENT / 50):
        take_pass(work, count, True)
        factorise(factor, count, newton.step)
    for i in range(count):
        estimate[i], pull[i], unbounded[i], coordinate = work.estimate[i], 0.0, False, along(newton, count, i)
        for j in range(count):
            root[i, j] = i == j
        for m in range(i):
            for j in range(m + 1):
                root[i, j] -= factor[i, m] * root[m, j]
        lost[i] = factor[i, i] < LOST * newton.guide_pivots[i]
        for j in range(i + 1 if i >= work.n_fixed and not lost[i] else 0):
            pull[j] += coordinate * root[i, j]
    _to_origin(scorer, estimate, count)
    _to_origin(scorer, pull, count)
    for i in range(count):
        _to_origin(scorer, root[i], i + 1)
        scale = math.sqrt(scorer.numbers.dispersion / factor[i, i])
        for j in range(i + 1):
            unbounded[j] |= lost[i] and abs(root[i, j]) > 1e-5
            root[i, j] *= 1.0 if lost[i] else scale


@routine
def _describe(scorer: Scorer, request: Request) -> float:
    """Fill the shape, and add the moments if there is room for them. An unbounded coefficient adds none."""
    key = _key(request.model)
    if scorer.last.key != key:
        _fit(scorer, request.model, key)
    count, work, (estimate, pull, root, lost, unbounded) = scorer.last.lines, scorer.newton.work, scorer.shape
    if scorer.last.status != DIVERGED:
        _find_shape(scorer, count, request.staleness)
    if scorer.numbers.log_bf > -math.inf and len(request.first):
        loss, squared_loss = shrinkage(scorer.bayes, count - work.n_fixed, 1 / (1 + scorer.numbers.wald))
        weight, first, n_lines = request.weight, request.first, len(request.second)
        for a in range(count):
            line, mean = work.columns[a], estimate[a] - loss * pull[a]
            first[n_lines + line] += weight
            first[2 * n_lines + line if unbounded[a] else line] += weight * (1.0 if unbounded[a] else mean)
            for b in range(0 if unbounded[a] else a + 1):
                value = mean * (estimate[b] - loss * pull[b]) + (squared_loss - loss * loss) * pull[a] * pull[b]
                for i in range(a, count):
                    value += root[i, a] * root[i, b] * (0.0 if lost[i] else 1.0 if i < work.n_fixed else 1 - loss)
                other = work.columns[b]
                request.second[max(line, other), min(line, other)] += 0.0 if unbounded[b] else weight * value
    return scorer.numbers.log_bf


@kernel
def _bind(scorer: Scorer, scoring: np.ndarray, describing: np.ndarray, example: Request) -> None:
    enclose(scoring, _log_bf, scorer, example.model)
    enclose(describing, _describe, scorer, example)


@kernel
def _score_each(scoring: np.ndarray, found: Fields, models: np.ndarray, out: np.ndarray) -> None:
    for place in range(len(models)):
        out[0, place] = invoke(scoring, models[place])
        out[1, place] = found.log_likelihood


@kernel
def _describe_each(
    describing: np.ndarray, models: np.ndarray, weights: np.ndarray, firsts: np.ndarray, second: np.ndarray
) -> None:
    for place in range(len(models)):
        invoke(describing, Request(models[place], weights[place], firsts[place % len(firsts)], second, 0.0))


def _tolerance(setup: FitSetup, prior: CoefficientPrior) -> float:
    """A step of one standard error moves log m(g) by about k0 / (2 sqrt(J)) + sqrt(W) / (1 + g).

    J is the information of the intercept, which the k0 fixed columns may share out among as many groups.
    """
    information = setup.base.information / setup.observed.dispersion
    wald = 2 * (setup.saturated - setup.base.log_likelihood) / setup.observed.dispersion
    reach = 0.5 * len(setup.base.estimate) / math.sqrt(information)
    reach += math.sqrt(max(wald, 0)) / (1 + prior.g) if prior.is_power else 0.4
    return min(_PRECISION / reach, 1e-5) ** 2


def largest_model(prior: CoefficientPrior, n_trials: int, n_fixed: int) -> int:
    """In candidate columns. With no variance to estimate it may be saturated, but beta-prime has no density there."""
    return n_trials - n_fixed - (1 if prior.name == "beta-prime" else 0)


class Fit(NamedTuple):
    status: int
    columns: np.ndarray  # of the design matrix: the fixed ones, and then the model's own
    wald: float
    shape: Shape


class Fitting:
    """The closures of one problem, and the same for Python. Models are rows of booleans."""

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
        """For up to `most` candidate columns. If it is `strict`, the likelihood's `check` raises what fails here.

        `light` is for a walk through neighbours. Each fit then starts from the last, and is rougher if the model has
        less than that share of the best one's weight.
        """
        observed, n_fixed = setup.observed, len(setup.base.estimate)
        work = new_pass(observed, setup.row_terms, n_fixed, most)
        base = setup.base._replace(estimate=np.array(setup.base.estimate))  # a loaded array may be read-only
        count, self.n_lines = n_fixed + most, len(setup.centre)
        largest = largest_model(prior, observed.n_trials, n_fixed)
        self.scorer = Scorer(
            new_newton(work, base, setup.surrogate.array, light > 0),
            Terms(np.array(first, np.int64), np.array(setup.lines), models.size_weights + 0, models.log_odds + 0),
            bayes_for(prior, observed.n_trials, n_fixed, min(most, largest), True),
            prior.name == "bic",
            np.array(setup.base_pivots),
            np.array(setup.centre),
            floats(
                dispersion=observed.dispersion,
                saturated=setup.saturated,
                tolerated=setup.tolerated if strict else math.inf,
                tolerance=_tolerance(setup, prior) * observed.dispersion,
                light=math.log(light) if light else -math.inf,
                best=-math.inf,
                wald=0,
                log_bf=0,
            ),
            integers(key=0, lines=0, status=0, described=0),
            setup.failure if strict else np.zeros(0, np.int64),
            np.zeros(remember, np.int64),
            np.zeros(remember),
            Shape(np.zeros(count), np.zeros(count), np.zeros((count, count)), *np.zeros((2, count), bool)),
        )
        self.scoring, self.describing = new_closure(self.scorer), new_closure(self.scorer)
        example = Request(np.zeros(1, U), 0.0, np.zeros(0), np.zeros((0, 0)), 0.0)
        _bind(self.scorer, self.scoring, self.describing, example)

    def scores(self, models: np.ndarray) -> np.ndarray:
        """Rows of log Bayes factors and of log likelihoods."""
        out = np.zeros((2, len(models)))
        _score_each(self.scoring, self.scorer.newton.found, pack(models), out)
        return out

    def fit(self, model: np.ndarray) -> Fit:
        scorer = self.scorer
        _describe_each(self.describing, pack(model[None]), np.ones(1), np.zeros((1, 0)), np.zeros((0, 0)))
        count = scorer.last.lines
        shape = Shape(*(part[(slice(count),) * part.ndim].copy() for part in scorer.shape))
        return Fit(int(scorer.last.status), scorer.newton.work.columns[:count].copy(), scorer.numbers.wald, shape)

    def moments(self, models: np.ndarray, weights: np.ndarray, apart: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The sums of `Request`. The first has a row for each model if they are kept `apart`, and otherwise one."""
        firsts, second = np.zeros((len(models) if apart else 1, 3 * self.n_lines)), np.zeros((self.n_lines,) * 2)
        _describe_each(self.describing, pack(models), np.array(weights, float), firsts, second)
        return firsts, second
