"""The mean response of a generalised linear model in new rows, such as a probability or a rate.

A row's linear predictor has a mixture of normals for its posterior. The mean and sd of the response's mean come from
Gauss-Hermite quadrature over each component. The interval is found for the linear predictor, and so stays in range.
"""

from typing import TYPE_CHECKING

import numpy as np

from mpibvs.likelihoods.glm.mixture import ModelComponents, means_and_sds, mixture_of
from mpibvs.likelihoods.laplace.shape import Shape
from mpibvs.likelihoods.posterior import Tell
from mpibvs.likelihoods.quantiles import mixture_quantile
from mpibvs.notes import Note, NoteCode

if TYPE_CHECKING:
    from mpibvs.data.design.new_rows import NewRows
    from mpibvs.likelihoods.glm.likelihood import Glm
    from mpibvs.likelihoods.glm.posterior import GlmPosterior

MEAN, SD, LOWER, UPPER = range(4)
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_CELLS = 10**6  # components times rows at a time, which bounds the memory
_LEAST_WEIGHT = 1e-9  # a lighter model changes no printed digit

# A row that depends on a coefficient with no finite estimate gets a linear predictor that stands for an infinite one.
_INFINITE = 40.0  # log odds that leave a probability within rounding of 0 or 1
_SD_OF_INFINITE = 1e-3
_INVOLVED = 1e-5  # a row with a smaller part in the direction that has no bound does not depend on it

# The most sd of a log rate. Beyond it the normal's upper tail, which the likelihood excludes, would rule the mean.
_WIDEST = 1.0

# A note is due where these shares of the posterior have an infinite linear predictor, or one that is too wide.
_INFINITE_SHARE = 1e-3
_WIDE_SHARE = 0.05


def _offsets(glm: "Glm", rows: "NewRows", tell: Tell) -> np.ndarray:
    if rows.offsets is not None:
        return rows.offsets
    if "offset" in glm.named:
        text = (
            f"The new rows lack the offset '{glm.named['offset']}', so it is taken as 0, which for counts gives the "
            "rate of one unit."
        )
        tell(Note(NoteCode.PREDICTION, text))
    return np.zeros(len(rows.matrix))


def _infinite_predictors(shape: Shape, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each row goes the way that the fit has already taken it, or else that of the estimate's unbounded part."""
    reached = rows @ shape.estimate + offsets
    unbounded_part = (np.linalg.solve(shape.root.T, shape.estimate) * shape.lost) @ shape.root
    return np.copysign(_INFINITE, np.where(np.abs(reached) > _INFINITE / 2, reached, rows @ unbounded_part))


def _linear_predictors(
    mixture: list[ModelComponents], n_fixed: int, rows: np.ndarray, offsets: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Means and sds, [component, row]; and for each row, the weight of the components in which it is infinite."""
    all_means = []
    all_sds = []
    infinite_weight = np.zeros(len(rows))
    for fit, weights, losses in mixture:
        shape = fit.shape
        values = rows[:, fit.columns]
        means, sds = means_and_sds(shape, n_fixed, losses, values)
        means += offsets
        if shape.lost.any():
            is_infinite = (np.abs(values @ shape.root[shape.lost].T) > _INVOLVED).any(axis=1)
            means[:, is_infinite] = _infinite_predictors(shape, values[is_infinite], offsets[is_infinite])
            sds[:, is_infinite] = _SD_OF_INFINITE
            infinite_weight[is_infinite] += weights.sum()
        all_means.append(means)
        all_sds.append(sds)
    return np.vstack(all_means), np.vstack(all_sds), infinite_weight


def _mean_and_sd(glm: "Glm", weights: np.ndarray, means: np.ndarray, sds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of the response's mean. The sums are taken about a guess, so that a small sd keeps its digits."""
    guess = weights @ glm.mean(means)
    first = second = np.zeros(len(guess))
    for node, node_weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
        deviations = glm.mean(means + node * sds) - guess
        first = first + node_weight * (weights @ deviations)
        second = second + node_weight * (weights @ deviations**2)
    return guess + first, np.sqrt(np.maximum(second - first**2, 0))


def _tell_doubts(
    glm: "Glm", table: np.ndarray, wide_weight: np.ndarray, infinite_weight: np.ndarray, tell: Tell
) -> None:
    is_rough = (wide_weight > _WIDE_SHARE) | ((table[MEAN] > table[UPPER]) & (wide_weight > 0))
    if is_rough.any():
        text = (
            f"The {glm.labels.mean} is poorly known in {is_rough.sum():,} of the new rows, first row "
            f"{is_rough.argmax() + 1:,}, so the mean and sd are rough there. Rely on the interval."
        )
        tell(Note(NoteCode.PREDICTION, text))
    is_limit = infinite_weight > _INFINITE_SHARE
    if is_limit.any():
        text = (
            f"{is_limit.sum():,} of the new rows, first row {is_limit.argmax() + 1:,}, depend on a coefficient with no "
            f"finite estimate. Models that have it give the limit of the {glm.labels.mean}, as if that were certain, "
            "so do not rely on those intervals."
        )
        tell(Note(NoteCode.PREDICTION, text))


def predict(
    posterior: "GlmPosterior", models: np.ndarray, weights: np.ndarray, rows: "NewRows", level: float | None, tell: Tell
) -> np.ndarray:
    """[4, row]: the mean, the sd, and the limits if there is a level. A row with a missing value has NaN."""
    glm = posterior.glm
    problem = posterior.problem
    is_rate = glm.mean_range == (0, np.inf)  # which grows exponentially with the linear predictor
    offsets = _offsets(glm, rows, tell)
    scaled = np.column_stack([np.ones(len(offsets)), rows.matrix]) * posterior.scales
    complete = np.flatnonzero(np.isfinite(scaled.sum(axis=1) + offsets))

    has_weight = weights > _LEAST_WEIGHT
    mixture = list(mixture_of(problem, models[has_weight], weights[has_weight]))
    shares = np.concatenate([model.weights for model in mixture])
    shares = shares / shares.sum()

    table = np.full((4, len(offsets)), np.nan)
    table[:, offsets == -np.inf] = 0  # no exposure, so no events
    infinite_weight, wide_weight = np.zeros((2, len(offsets)))
    for chunk in np.array_split(complete, max(1, len(complete) * len(shares) // _CELLS)):
        means, sds, infinite_weight[chunk] = _linear_predictors(mixture, problem.n_fixed, scaled[chunk], offsets[chunk])
        table[[MEAN, SD], chunk[:, None]] = np.transpose(
            _mean_and_sd(glm, shares, means, np.minimum(sds, _WIDEST) if is_rate else sds)
        )
        if level:
            table[LOWER, chunk] = glm.mean(mixture_quantile(means, sds, shares, (1 - level) / 2))
            table[UPPER, chunk] = glm.mean(mixture_quantile(means, sds, shares, (1 + level) / 2))
        if is_rate:
            wide_weight[chunk] = shares @ (sds > _WIDEST)
            endless = chunk[(means == _INFINITE).any(axis=0)]
            limits = table[LOWER:, endless]
            table[:LOWER, endless] = np.inf
            table[LOWER:, endless] = np.where(limits > np.exp(_INFINITE - 1), np.inf, limits)

    _tell_doubts(glm, table, wide_weight, infinite_weight, tell)
    table[[MEAN, LOWER, UPPER]] = table[[MEAN, LOWER, UPPER]].clip(*glm.mean_range)
    return table
