"""Models fitted afresh with LAPACK's QR: the values that are reported, and a check on every engine.

The engines reach a model's score by updates, whose rounding depends on the way there. So each model that a result lists
is fitted again here. The QR decomposition of a model's k columns, followed by the response, has the triangle

    [R  z]
    [0  r].

The coefficients solve R b = z. The response has unit length, so r^2 is the RSS ratio Q: the residual sum of squares
over the null model's. Throughout, `models` is an array of booleans of shape (models, terms).
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpibvs.model.problem import COLLINEAR_RESIDUAL, Problem
from mpibvs.priors.bayes_factors import evaluate

_BATCH_CELLS = 2**22  # 32 MB of columns at a time, a round limit on memory
# Engines meet columns in another order, so this is far below their tolerance. What they accept must pass here.
_COLLINEAR_PIVOT = COLLINEAR_RESIDUAL * 1e-4

# Two scores tie if they are within a multiple of their estimated rounding errors. All three values are round choices.
_TIE_IN_ERRORS = 4
_ALWAYS_TIED = 1e-11  # for the rounding that the estimate leaves out
_WIDEST_TIE = 1e-7  # so that an ill-conditioned fit does not tie models that really differ


class Fits(NamedTuple):
    """One number for each model in each field."""

    n_columns: np.ndarray
    rss_ratio: np.ndarray  # Q, the residual sum of squares over the null model's; or the like ratio of deviances
    log_bf: np.ndarray  # minus infinity for a model with no g-prior
    score: np.ndarray  # the log Bayes factor plus the log prior weight
    rounding: np.ndarray  # an estimate of the error that double precision leaves in `log_bf`


class Batch(NamedTuple):
    """Valid models with equally many columns."""

    rows: np.ndarray  # [model] its row of `models`
    columns: np.ndarray  # [model, k]
    root: np.ndarray  # [model, k, k], upper triangular: R, for which R'R = X'X
    coefficients: np.ndarray  # [model, k] those of least squares
    rss_ratio: np.ndarray  # [model]


def _fitted(problem: Problem, rows: np.ndarray, columns: np.ndarray) -> Batch:
    """Fit the models with these columns, of shape (models, k). Those with collinear columns are dropped."""
    k = columns.shape[1]
    with_response = np.column_stack([columns, np.full(len(rows), -1)])
    root = np.linalg.qr(problem.vectors[with_response].transpose(0, 2, 1), mode="r")
    pivots = np.einsum("mii->mi", root[:, :k, :k]) ** 2
    valid = (pivots > _COLLINEAR_PIVOT).all(axis=1)
    root = root[valid]
    coefficients = np.linalg.solve(root[:, :k, :k], root[:, :k, k:])[..., 0]
    return Batch(rows[valid], columns[valid], root[:, :k, :k], coefficients, root[:, k, k] ** 2)


def batches(problem: Problem, models: np.ndarray) -> Iterator[Batch]:
    """Fit the models, many at a time. One with collinear columns, or too many for the rows, is in no batch."""
    owner = problem.owner
    counts = models @ problem.widths
    n_rows = problem.vectors.shape[1]
    most_columns = min(problem.freedom, n_rows) - 1
    for k in np.unique(counts[counts <= most_columns]).tolist():
        same = np.flatnonzero(counts == k)
        step = max(1, _BATCH_CELLS // ((k + 1) * n_rows))
        for start in range(0, len(same), step):
            rows = same[start : start + step]
            columns = np.nonzero(models[rows][:, owner])[1].reshape(len(rows), k)
            yield _fitted(problem, rows, columns)


def rss_ratios(problem: Problem, models: np.ndarray) -> np.ndarray:
    """Q alone, which needs no compiled code. NaN for a model that cannot be fitted."""
    found = np.full(len(models), np.nan)
    for batch in batches(problem, models):
        found[batch.rows] = batch.rss_ratio
    return found


@functools.singledispatch
def refit(problem: Problem, models: np.ndarray) -> Fits:
    """Fit each row of booleans. A kind of problem that scores its models otherwise registers its own version."""
    counts = models @ problem.widths
    bayes = problem.bayes()
    rss_ratio = np.full(len(models), np.nan)
    coefficient_norm = np.zeros(len(models))
    for batch in batches(problem, models):
        rss_ratio[batch.rows] = batch.rss_ratio
        coefficient_norm[batch.rows] = np.linalg.norm(batch.coefficients, axis=1)

    valid = np.isfinite(rss_ratio) & (counts <= problem.max_columns)
    log_bf = np.full(len(models), -np.inf)
    log_bf[valid] = evaluate(bayes, counts[valid], rss_ratio[valid])[0]

    # Rounding moves the residuals by about eps (1 + |b|), and the log Bayes factor moves N / 2 times as far as log Q.
    sensitivity = np.finfo(float).eps * problem.n_obs * (1 + coefficient_norm)
    rounding = sensitivity * np.sqrt(rss_ratio) / (rss_ratio + bayes.offset + 1e-300)  # never 0 / 0
    return Fits(counts, rss_ratio, log_bf, log_bf + problem.models.log_weight(models), np.nan_to_num(rounding))


def best_first(models: np.ndarray, fits: Fits) -> np.ndarray:
    """The order of the valid models. Scores within rounding of each other tie: smaller, then leftmost, goes first."""
    order = np.argsort(-fits.score, kind="stable")[: np.isfinite(fits.score).sum()]
    rounding = fits.rounding[order]
    tolerance = _ALWAYS_TIED + np.minimum(_TIE_IN_ERRORS * (rounding[1:] + rounding[:-1]), _WIDEST_TIE)
    starts_tier = -np.diff(fits.score[order]) > tolerance
    tier = np.concatenate([[0], np.cumsum(starts_tier)])[: len(order)]
    chosen = models[order]
    leftmost_first = np.packbits(~chosen, axis=1).T[::-1]
    return order[np.lexsort((*leftmost_first, chosen.sum(axis=1), tier))]  # the last key counts most
