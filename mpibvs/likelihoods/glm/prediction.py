"""Probabilities and rates for new rows. Intervals are found for the linear predictor, and so stay in range."""

from collections.abc import Callable

import numpy as np

from mpibvs.data.design.new_rows import NewRows
from mpibvs.likelihoods.glm.mixture import fitted_mixture, normal_moments
from mpibvs.likelihoods.laplace.fitting import Shape
from mpibvs.likelihoods.quantiles import mixture_quantile
from mpibvs.likelihoods.study import Study

_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(20)
_CELLS = 10**6  # components times rows, at a time
_FELT, _TOLD, _VAGUE = 1e-9, 1e-3, 0.05  # shares of the posterior
_LIMIT = 40.0  # a linear predictor that stands for an infinite one
_WIDEST = 1.0  # sd of a log rate. Beyond it the normal's upper tail, which the likelihood excludes, would rule the mean


def _offsets(study: Study, rows: NewRows, note: Callable[[str], None]) -> np.ndarray:
    if rows.offsets is not None:
        return rows.offsets
    if study.design.observed and (name := study.design.observed.offset):
        note(
            f"The new rows lack the offset '{name}', so it is taken as 0, which for counts gives the rate of one unit."
        )
    return np.zeros(len(rows.matrix))


def _limits(shape: Shape, rows: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Each row goes the way that the fit has already taken it, or else that of the estimate's unbounded part."""
    reached = rows @ shape.estimate + offsets
    run_off = (np.linalg.solve(shape.root.T, shape.estimate) * shape.lost) @ shape.root
    return np.copysign(_LIMIT, np.where(np.abs(reached) > _LIMIT / 2, reached, rows @ run_off))


def fitted_predictions(
    study: Study,
    models: np.ndarray,
    weights: np.ndarray,
    rows: NewRows,
    level: float | None,
    note: Callable[[str], None],
) -> np.ndarray:
    """Rows of means, sds, and the limits of the intervals if there is a level."""
    assert study.design.observed is not None
    family, offsets = study.design.observed.family, _offsets(study, rows, note)
    scaled = np.column_stack([np.ones(len(offsets)), rows.matrix]) * study.scales
    parts = list(fitted_mixture(study, models[weights > _FELT], weights[weights > _FELT]))
    shares = np.concatenate([own for _, own, _ in parts])
    shares, whole = shares / shares.sum(), np.flatnonzero(np.isfinite(scaled.sum(axis=1) + offsets))
    table, (limiting, vague) = np.full((4, len(offsets)), np.nan), np.zeros((2, len(offsets)))
    table[:, offsets == -np.inf] = 0  # no exposure, so no events
    for chunk in np.array_split(whole, max(1, len(whole) * len(shares) // _CELLS)):
        moments, block = [], scaled[chunk]
        for (_, lines, _, shape), own, losses in parts:
            centres, spreads = normal_moments(study, shape, losses, values := block[:, lines])
            centres += offsets[chunk]
            if shape.lost.any():
                lost = (np.abs(values @ shape.root[shape.lost].T) > 1e-5).any(axis=1)
                centres[:, lost] = _limits(shape, values[lost], offsets[chunk][lost])
                spreads[:, lost], limiting[chunk] = 1e-3, limiting[chunk] + own.sum() * lost
            moments.append((centres, spreads))
        centres, spreads = (np.vstack(part) for part in zip(*moments, strict=True))
        held = spreads if family.has_trials else np.minimum(spreads, _WIDEST)
        guess, first, second = shares @ family.mean(centres), 0.0, 0.0
        for node, weight in zip(_NODES, _NODE_WEIGHTS / _NODE_WEIGHTS.sum(), strict=True):
            apart = family.mean(centres + node * held) - guess
            first, second = first + weight * (shares @ apart), second + weight * (shares @ apart**2)
        table[:2, chunk] = np.maximum(guess + first, 0), np.sqrt(np.maximum(second - first**2, 0))
        for place, side in ((2, -1), (3, 1)) if level else ():
            table[place, chunk] = family.mean(mixture_quantile(centres, spreads, shares, (1 + side * (level or 0)) / 2))
        if not family.has_trials:
            vague[chunk], endless = shares @ (spreads > held), chunk[(centres == _LIMIT).any(axis=0)]
            table[:2, endless] = np.inf
            table[2:, endless] = np.where(table[2:, endless] > np.exp(_LIMIT - 1), np.inf, table[2:, endless])
    if (doubtful := (vague > _VAGUE) | ((table[0] > table[3]) & (vague > 0))).any():
        note(
            f"The rate is poorly known in {doubtful.sum():,} of the new rows, first row {doubtful.argmax() + 1:,}, so "
            "the mean and sd are rough there. Rely on the interval."
        )
    if (limiting > _TOLD).any():
        note(
            f"{(limiting > _TOLD).sum():,} of the new rows, first row {np.argmax(limiting > _TOLD) + 1:,}, depend on a "
            f"coefficient with no finite estimate. Models that have it give the limit of the {family.quantity}, as if "
            "that were certain, so do not rely on those intervals."
        )
    return table.clip(0, 1 if family.has_trials else None)
