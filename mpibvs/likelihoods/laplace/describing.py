"""The posterior of one model's coefficients, and its part of the model-averaged moments, in compiled code.

Under the Laplace approximation of Li and Clyde (2018) the posterior is normal given g. The prior shrinks the
candidates' coefficients by s = g / (1 + g), in the metric of the information, and leaves the fixed columns free.
`Shape` gives that posterior for every s at once. Its mean and variance then need only the first two posterior moments
of the *loss* 1 - s. With independent normal z_i, of variance 1 for the fixed columns and s for the others, a draw is

    estimate - loss * pull + sum over i of z_i root[i]

A direction i is *lost* if separated rows leave it no information. It is left out of the sum, and the coefficients that
it moves are *unbounded*. The coefficients are those of columns with unit standard deviation.

Engines reach `describe_model` through a closure that `fitting.py` makes. The arrays are those of `Scorer`, `Shape` and
`Request`, and `count` is the model's number of columns, the fixed ones included.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.likelihoods.laplace.ldl import factorise
from mpibvs.likelihoods.laplace.newton import CURRENT, coordinate
from mpibvs.likelihoods.laplace.row_passes import take_pass
from mpibvs.likelihoods.laplace.scoring import Scorer, fit_model, key_of
from mpibvs.likelihoods.laplace.setup import DIVERGED, LOST
from mpibvs.priors.bayes_factors import shrinkage

_EXACTING = 1e-3  # a request that allows less staleness makes the next fit thorough. Tuned, and bears on the time
_ALWAYS_CURRENT = CURRENT / 50  # information that is no staler than this serves any request
_LEAST_PART = 1e-5  # a coefficient with less of a part in a lost direction has it only by rounding. A round guess


class Request(NamedTuple):
    """A model whose moments are to be added to two sums. A [column] is one of the whole design matrix.

    `first` has three parts, one after another: the sums of the means, of the weights of the models that have the
    column, and of the weights of those in which its coefficient is unbounded. If it is empty, nothing is added.
    """

    model: np.ndarray  # [word] a bit for each term
    weight: float
    first: np.ndarray  # [3 * column]
    second: np.ndarray  # [column, column] the lower triangle of the second moments about zero
    staleness: float  # how far from the estimate the information may have been taken, in squared standard errors


@inline
def _to_origin(scorer: Scorer, vector: np.ndarray, count: int) -> None:
    """Change the intercept in `vector` [column of the model] from that of centred columns to that of uncentred ones."""
    for j in range(1, count):
        vector[0] -= vector[j] * scorer.centre[scorer.newton.work.columns[j]]


@inline
def _find_shape(scorer: Scorer, count: int, staleness: float) -> None:
    """Fill `scorer.shape`. With the information L D L', the rows of L^-1 are the independent directions."""
    newton = scorer.newton
    work = newton.work
    factor = work.information
    estimate, pull, root, lost, unbounded = scorer.shape

    scorer.last.described = staleness < _EXACTING
    if newton.found.staleness > max(staleness, _ALWAYS_CURRENT):
        take_pass(work, count, True)  # over the rows, for the whole information at the estimate
        factorise(factor, count, newton.step)

    for i in range(count):
        estimate[i] = work.estimate[i]
        pull[i] = 0.0
        unbounded[i] = False
        lost[i] = factor[i, i] < LOST * newton.surrogate_pivots[i]

        for j in range(count):  # row i of L^-1
            root[i, j] = 1.0 if i == j else 0.0
        for m in range(i):
            for j in range(m + 1):
                root[i, j] -= factor[i, m] * root[m, j]

        if i >= work.n_fixed and not lost[i]:  # the prior shrinks the estimate's part in this direction
            part = coordinate(newton, count, i)
            for j in range(i + 1):
                pull[j] += part * root[i, j]

    _to_origin(scorer, estimate, count)
    _to_origin(scorer, pull, count)
    for i in range(count):
        _to_origin(scorer, root[i], i + 1)
        sd = math.sqrt(scorer.numbers.dispersion / factor[i, i])
        for j in range(i + 1):
            if not lost[i]:
                root[i, j] *= sd
            elif abs(root[i, j]) > _LEAST_PART:
                unbounded[j] = True


@inline
def _add_moments(scorer: Scorer, request: Request, count: int) -> None:
    """Add the moments of `scorer.shape` to the request's sums. An unbounded coefficient is only counted."""
    work = scorer.newton.work
    estimate, pull, root, lost, unbounded = scorer.shape
    # The priors on g take 1 / (1 + W), of the Wald statistic W, in the place of a linear model's RSS ratio.
    loss, squared_loss = shrinkage(scorer.bayes, count - work.n_fixed, 1 / (1 + scorer.numbers.wald))
    weight = request.weight
    first = request.first
    n_columns = len(request.second)

    for a in range(count):
        column = work.columns[a]
        first[n_columns + column] += weight
        if unbounded[a]:
            first[2 * n_columns + column] += weight
            continue
        mean = estimate[a] - loss * pull[a]
        first[column] += weight * mean

        for b in range(a + 1):
            # The product of the means, the covariance that the doubt about g causes, and then that given g.
            value = mean * (estimate[b] - loss * pull[b]) + (squared_loss - loss * loss) * pull[a] * pull[b]
            for i in range(a, count):
                variance = 1.0 if i < work.n_fixed else 1 - loss
                if lost[i]:
                    variance = 0.0
                value += root[i, a] * root[i, b] * variance
            other = work.columns[b]
            request.second[max(column, other), min(column, other)] += 0.0 if unbounded[b] else weight * value


@routine
def describe_model(scorer: Scorer, request: Request) -> float:
    """Fill `scorer.shape`, add the moments if they are asked for, and return the log Bayes factor."""
    key = key_of(request.model)
    if scorer.last.key != key:
        fit_model(scorer, request.model, key)
    count = scorer.last.n_columns
    if scorer.last.status != DIVERGED:
        _find_shape(scorer, count, request.staleness)
    if scorer.numbers.log_bf > -math.inf and len(request.first):
        _add_moments(scorer, request, count)
    return scorer.numbers.log_bf
