"""The reference model: one good model, by whose least squares the assumptions are judged.

It needs no posterior, so every command is checked in the same way, and a prior can be judged before the work.
For a response that is not normal, the least squares are those of its linear surrogate.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.model.problem import Problem
from mpibvs.priors.bayes_factors import SMALLEST_RSS_RATIO, evaluate

_INDEPENDENT = 1e-6  # the least length of a unit column's own part. A shorter one adds only rounding to a fit
_ROWS_A_COLUMN = 2  # with fewer, the residuals say more of the columns than of the errors


class LeastSquares(NamedTuple):
    """On columns of unit length, for a response of unit length."""

    columns: np.ndarray
    basis: np.ndarray  # [column, row] orthonormal, with the span of those columns
    coefficients: np.ndarray
    variances: np.ndarray  # the diagonal of (X'X)^-1
    residuals: np.ndarray

    @property
    def unexplained(self) -> float:
        """The residual sum of squares, over that of the model with no candidate."""
        return max(float(self.residuals @ self.residuals), SMALLEST_RSS_RATIO)


def least_squares(problem: Problem, model: np.ndarray) -> LeastSquares:
    """Of a row of booleans. Columns that are collinear with earlier ones are passed over."""
    columns = np.flatnonzero(model[problem.owner])
    own_lengths = np.abs(np.diag(np.linalg.qr(problem.vectors[columns].T, mode="r")))
    columns = columns[np.flatnonzero(own_lengths > _INDEPENDENT)]

    basis, root = np.linalg.qr(problem.vectors[columns].T)
    inverse = np.linalg.inv(root)
    response = problem.vectors[-1]
    along = response @ basis
    return LeastSquares(columns, basis.T, inverse @ along, (inverse**2).sum(axis=1), response - basis @ along)


def reference_model(problem: Problem, best: np.ndarray | None = None) -> np.ndarray:
    """The terms that forward selection takes, and those of the best model if it is known and fits far better.

    The best model alone would not do, since a poor prior or a limit on the size may keep real terms out of it.
    """
    most_columns = problem.freedom // _ROWS_A_COLUMN
    on_path = np.zeros(problem.n_terms, bool)
    on_path[problem.owner[list(problem.path)]] = True

    model = on_path & (problem.widths == 1)
    if best is not None and (model | best) @ problem.widths <= most_columns:
        # Under a lax prior the best model is full of noise. Its terms must pay for being chosen among so many.
        price_of_choice = 2 * math.log(problem.n_terms) * (best & ~model).sum()
        if _bic(problem, model | best) + price_of_choice < _bic(problem, model):
            model |= best
    # Forward selection takes single columns. A factor must earn all of its own.
    for term in np.flatnonzero(on_path & ~model):
        larger = model.copy()
        larger[term] = True
        if larger @ problem.widths <= most_columns and _bic(problem, larger) < _bic(problem, model):
            model = larger
    return model


def _bic(problem: Problem, model: np.ndarray) -> float:
    fit = least_squares(problem, model)
    return problem.n_obs * math.log(fit.unexplained) + len(fit.columns) * math.log(problem.n_obs)


def log_factors_for_terms(problem: Problem, model: np.ndarray) -> np.ndarray:
    """For each term, the log Bayes factor of the model with it against the model without it, the others staying."""
    fit = least_squares(problem, model)
    size = len(fit.columns)
    sizes = np.where(model, size - problem.widths, size + problem.widths).clip(0)
    unexplained = fit.unexplained + np.where(model, _losses(problem, model, fit), -_gains(problem, fit))

    # The limit on a model's size is the model prior's, and no part of a Bayes factor.
    bayes = problem.with_size_weights(np.zeros(problem.n_terms + 1)).bayes()
    possible = sizes < problem.freedom
    here = evaluate(bayes, np.array([size]), np.array([fit.unexplained]))[0, 0]
    flipped = np.full(problem.n_terms, -np.inf)
    flipped[possible] = evaluate(bayes, sizes[possible], unexplained[possible])[0]
    return np.where(model, here - flipped, flipped - here)


def _gains(problem: Problem, fit: LeastSquares) -> np.ndarray:
    """By how much each term would lower the residual sum of squares."""
    candidates = problem.vectors[:-1]
    overlaps = candidates @ fit.basis.T
    own_squares = np.einsum("ij,ij->i", candidates, candidates) - np.einsum("ij,ij->i", overlaps, overlaps)
    of_columns = (candidates @ fit.residuals) ** 2 / np.maximum(own_squares, _INDEPENDENT**2)
    gains = of_columns[problem.first[:-1].clip(max=problem.n_columns - 1)]
    for term in np.flatnonzero(problem.widths != 1):
        columns = slice(problem.first[term], problem.first[term + 1])
        own_parts = (candidates[columns] - overlaps[columns] @ fit.basis).T
        explained = own_parts @ np.linalg.lstsq(own_parts, fit.residuals, rcond=_INDEPENDENT)[0]
        gains[term] = explained @ explained
    return gains


def _losses(problem: Problem, model: np.ndarray, fit: LeastSquares) -> np.ndarray:
    """By how much the residual sum of squares would rise without each of the model's terms."""
    losses = np.bincount(problem.owner[fit.columns], fit.coefficients**2 / fit.variances, problem.n_terms)
    losses = losses.astype(float)
    for term in np.flatnonzero(model & (problem.widths > 1)):
        smaller = model.copy()
        smaller[term] = False
        losses[term] = least_squares(problem, smaller).unexplained - fit.unexplained
    return losses
