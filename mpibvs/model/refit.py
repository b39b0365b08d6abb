"""Models fitted one by one with LAPACK's QR: the values that are reported, and a check on every engine."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpibvs.model.problem import DEPENDENT, Problem
from mpibvs.priors.bayes_factors import evaluate

_BATCH_CELLS = 2**22


class Fits(NamedTuple):
    n_columns: np.ndarray
    rss_ratio: np.ndarray  # Q, the residual sum of squares over the null model's; or the like ratio of deviances
    log_bf: np.ndarray  # minus infinity for a model with no g-prior
    score: np.ndarray  # the log Bayes factor plus the log prior weight
    rounding: np.ndarray  # an estimate of the error that double precision leaves in `log_bf`


class Batch(NamedTuple):
    """Valid models with equally many columns."""

    rows: np.ndarray
    columns: np.ndarray  # [model, k]
    root: np.ndarray  # [model, k, k], upper triangular: its square is X'X
    coefficients: np.ndarray
    rss_ratio: np.ndarray


def batches(problem: Problem, models: np.ndarray) -> Iterator[Batch]:
    owner = problem.owner
    counts = models @ problem.widths
    for k in np.unique(counts[counts <= min(problem.freedom, problem.vectors.shape[1]) - 1]).tolist():
        same = np.flatnonzero(counts == k)
        step = max(1, _BATCH_CELLS // ((k + 1) * problem.vectors.shape[1]))
        for start in range(0, len(same), step):
            rows = same[start : start + step]
            columns = np.nonzero(models[rows][:, owner])[1].reshape(len(rows), k)
            with_response = np.column_stack([columns, np.full(len(rows), -1)])
            root = np.linalg.qr(problem.vectors[with_response].transpose(0, 2, 1), mode="r")
            # Engines meet columns in another order, so the line is drawn generously for what they accept.
            valid = (np.einsum("mii->mi", root[:, :k, :k]) ** 2 > DEPENDENT * 1e-4).all(axis=1)
            root = root[valid]
            coefficients = np.linalg.solve(root[:, :k, :k], root[:, :k, k:])[..., 0]
            yield Batch(rows[valid], columns[valid], root[:, :k, :k], coefficients, root[:, k, k] ** 2)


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
    rounding = sensitivity * np.sqrt(rss_ratio) / (rss_ratio + bayes.offset + 1e-300)
    return Fits(counts, rss_ratio, log_bf, log_bf + problem.models.log_weight(models), np.nan_to_num(rounding))


def best_first(models: np.ndarray, fits: Fits) -> np.ndarray:
    """The order of the valid models. Scores within rounding of each other tie: smaller, then leftmost, goes first."""
    order = np.argsort(-fits.score, kind="stable")[: np.isfinite(fits.score).sum()]
    rounding = fits.rounding[order]
    gaps = -np.diff(fits.score[order]) > 1e-11 + np.minimum(4 * (rounding[1:] + rounding[:-1]), 1e-7)
    tier = np.concatenate([[0], np.cumsum(gaps)])[: len(order)]
    chosen = models[order]
    return order[np.lexsort((*np.packbits(~chosen, axis=1).T[::-1], chosen.sum(axis=1), tier))]
