"""A model's Bayes factor under a g-prior, by the Laplace approximation of Li and Clyde (2018), in compiled code.

With l a model's largest log likelihood, J00 the information of the fixed columns there, and W the Wald statistic of
its k other columns, the marginal likelihood given g is

    log m(g) = l - log(det J00) / 2 - k log(1 + g) / 2 - W / (2 (1 + g))

A mixture of g-priors integrates that over g, and BIC uses l alone. A model's *score* is its log Bayes factor against
the null model, plus its log prior weight.

Engines reach `score_model` through a closure that `fitting.py` makes. A model is an array of 64-bit words, with a bit
for each term. The other arrays are those of `Scorer`.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields
from mpibvs.compiled.scalars import U, lowest_bit, signed
from mpibvs.likelihoods.laplace.newton import Newton, maximise, start
from mpibvs.likelihoods.laplace.setup import DIVERGED, FITTED, LOST, SEPARATED
from mpibvs.likelihoods.laplace.shape import Shape
from mpibvs.model.bit_operations import digest
from mpibvs.priors.bayes_factors import POWER, Bayes, log_bf

_ROUGH = 100  # how many times less precisely a model is fitted if it is far below the best, and so has little weight


class Terms(NamedTuple):
    """The candidates' columns and their prior."""

    first: np.ndarray  # [term + 1] where each one's entries in `columns` begin
    columns: np.ndarray  # [candidate column] its place in the design matrix
    size_weights: np.ndarray  # [number of terms] the log prior weight of a model of that size
    log_odds: np.ndarray  # [term] what it adds to that


class Scorer(NamedTuple):
    """All that the compiled code needs. It holds the last fit, so that describing that model costs no second one."""

    newton: Newton
    terms: Terms
    bayes: Bayes  # the prior on g
    is_bic: bool
    base_pivots: np.ndarray  # as in `FitSetup`
    centre: np.ndarray  # as in `FitSetup`
    numbers: Fields  # the settings and running values that `fitting._numbers` lists
    last: Fields  # of the last fit: `key`, `n_columns`, `status`, and whether it was `described` from fresh information
    failure: np.ndarray  # as in `FitSetup`, or empty if none is recorded
    keys: np.ndarray  # [cache entry] of the models whose Bayes factors are remembered. Their number is a power of two
    remembered: np.ndarray  # [cache entry] the log Bayes factor
    shape: Shape  # room for that of the largest model


@inline
def _gather(scorer: Scorer, model: np.ndarray) -> tuple[int, float]:
    """List the model's columns for the fit. Returns their count, which may exceed the room, and its log prior."""
    terms = scorer.terms
    columns = scorer.newton.work.columns
    count = scorer.newton.work.n_fixed
    size = 0
    log_odds = 0.0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            term = 64 * word + lowest_bit(bits)
            bits &= bits - U(1)
            size += 1
            log_odds += terms.log_odds[term]
            for column in range(terms.first[term], terms.first[term + 1]):
                if count < len(columns):
                    columns[count] = terms.columns[column]
                count += 1
    return count, log_odds + terms.size_weights[size]


@inline
def _approximate(scorer: Scorer, k: int) -> None:
    """From a finished fit of k candidate columns, set its Wald statistic and log Bayes factor, and see separation."""
    newton = scorer.newton
    numbers = scorer.numbers
    bayes = scorer.bayes
    margins = newton.work.margins
    n_fixed = newton.work.n_fixed

    log_ratio = 0.0  # of det J00 to the null model's
    for i in range(n_fixed):
        if scorer.base_pivots[i]:
            log_ratio += math.log(margins[i, i] / scorer.base_pivots[i])
            is_lost = margins[i, i] < LOST * min(newton.surrogate_pivots[i], scorer.base_pivots[i])
            if is_lost and scorer.last.status == FITTED:
                scorer.last.status = SEPARATED

    wald = margins[n_fixed, n_fixed] / numbers.dispersion if scorer.last.status == FITTED else 0.0
    numbers.wald = wald
    gain = (newton.found.log_likelihood - newton.base.log_likelihood) / numbers.dispersion
    if scorer.is_bic:
        numbers.log_bf = gain - k * bayes.penalty
    elif bayes.kind == POWER:  # a fixed g: the penalty is log(1 + g) / 2, and the offset 1 / g
        numbers.log_bf = gain - log_ratio / 2 - k * bayes.penalty - wald / 2 * bayes.offset / (1 + bayes.offset)
    else:  # the integral over g is that of a known variance, which takes W as 1 / (1 + W) and includes exp(W / 2)
        numbers.log_bf = gain - log_ratio / 2 + (log_bf(bayes, k, 1 / (1 + wald)) - wald / 2)
    if k == 0:  # the null model against itself, so all that is left is rounding
        numbers.log_bf *= 0.0


@inline
def _record_failure(scorer: Scorer, k: int, log_prior: float) -> None:
    """Record a model with no Bayes factor if it is the first that could matter, were its fit perfect."""
    numbers = scorer.numbers
    work = scorer.newton.work
    largest_gain = (numbers.saturated - scorer.newton.base.log_likelihood) / numbers.dispersion
    largest_log_bf = largest_gain - k * scorer.bayes.penalty
    if largest_log_bf + log_prior > numbers.tolerated and not scorer.failure[0]:
        scorer.failure[0] = scorer.last.status
        scorer.failure[1] = k
        for i in range(k):
            scorer.failure[2 + i] = work.columns[work.n_fixed + i]


@routine
def fit_model(scorer: Scorer, model: np.ndarray, key: int) -> None:
    """Fit a model, and leave the outcome in `scorer.last` and `scorer.numbers`."""
    newton = scorer.newton
    numbers = scorer.numbers
    last = scorer.last
    count, log_prior = _gather(scorer, model)
    k = count - newton.work.n_fixed

    last.key = key
    last.n_columns = count
    last.status = DIVERGED
    numbers.log_bf = -math.inf
    if count > len(newton.work.columns):
        return

    thorough = last.described > 0  # if the last model was described, its neighbour probably will be
    last.described = 0
    start(newton, count)

    # A walk fits each model roughly at first, and goes on only if it proves to have weight.
    first_tolerance = numbers.tolerance * (_ROUGH**2 if newton.warm else 1.0)
    for tolerance in (first_tolerance, numbers.tolerance):
        last.status = FITTED if maximise(newton, count, tolerance, thorough) else DIVERGED
        _approximate(scorer, k)
        score = numbers.log_bf + log_prior
        is_precise = newton.found.square < numbers.tolerance
        is_light = score < numbers.best + numbers.light
        if last.status != FITTED or is_precise or is_light:
            break

    if last.status == FITTED:
        numbers.best = max(numbers.best, score)
    elif last.status == DIVERGED or not scorer.is_bic:  # under separation, BIC alone has a finite limit
        numbers.log_bf = -math.inf
        _record_failure(scorer, k, log_prior)


@inline
def key_of(model: np.ndarray) -> int:
    """A hash of the model. It is not zero, which marks an empty cache entry."""
    return signed(digest(model, U(0)) >> U(1)) + 1


@routine
def score_model(scorer: Scorer, model: np.ndarray) -> float:
    """The log Bayes factor, or minus infinity if the model has none. Its columns must not be collinear."""
    key = key_of(model)
    entry = key & (len(scorer.keys) - 1)
    if scorer.keys[entry] != key:
        fit_model(scorer, model, key)
        scorer.keys[entry] = key
        scorer.remembered[entry] = scorer.numbers.log_bf
    return scorer.remembered[entry]
