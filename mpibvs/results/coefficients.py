"""The table of coefficients, averaged over models or of one model, with equal-tailed credible intervals.

Given a model and g, a coefficient is Student t, or normal for other families. Its posterior is a mass at zero, from
the inclusion probability, plus a mixture of those over models and over a lattice of g's quantiles.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from mpibvs.likelihoods.posterior import Components
from mpibvs.likelihoods.quantiles import distribution, mixture_quantile
from mpibvs.likelihoods.study import Study
from mpibvs.results.draws import stored_models
from mpibvs.results.record import Record

_MOST_MODELS, _FEWEST_MODELS = 4000, 200
_MOST_WORK = 4e9  # rows times squared columns, over the models
_NEGLIGIBLE = 1e-3  # a share of the posterior


class Coefficients(NamedTuple):
    """By coefficient, in the data's units."""

    inclusion: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    lower: np.ndarray  # NaN where too few models are stored
    upper: np.ndarray

    def ratios(self) -> dict[str, np.ndarray]:
        """Odds or rate ratios. The first is the geometric mean, since the arithmetic one is ruled by its tail."""
        parts = {"ratio": self.mean, "ratio_lower": self.lower, "ratio_upper": self.upper}
        return {name: np.exp(np.where(values < 700, values, np.nan)) for name, values in parts.items()}

    def columns(self, study: Study) -> dict[str, np.ndarray]:
        return self._asdict() | (self.ratios() if study.likelihood.labels.ratio else {})


def _by_coefficient(study: Study, by_term: np.ndarray) -> np.ndarray:
    return np.append(np.ones(study.problem.n_fixed), np.repeat(by_term, study.problem.widths))


def mixture(result: Record) -> tuple[np.ndarray, np.ndarray]:
    """Models and their weights. An enumeration's leading ones have their own, and draws stand for the rest."""
    arrays, problem = result.held_arrays, result.study.problem
    work = problem.vectors.shape[1] * (1 + arrays["inclusion"] @ problem.widths) ** 2
    most = int(np.clip(_MOST_WORK / work, _FEWEST_MODELS, _MOST_MODELS))
    known = most * (result.kind == "exact" or result.facts.get("exhausted") is True)
    top, weights = arrays["top_included"][:known], arrays["top_probability"][:known]
    stored = math.prod(arrays["draw_included"].shape[:2])
    drawn = stored_models(result, min(stored, most)) if stored else top[:0]
    listed, rest = {model.tobytes() for model in top}, max(1 - weights.sum(), 0.0)
    drawn = drawn[[model.tobytes() not in listed for model in drawn]] if len(drawn) else drawn
    if rest > _NEGLIGIBLE and stored < 100:
        return top[:0], weights[:0]
    _, first, counts = np.unique(np.packbits(drawn, axis=1), axis=0, return_index=True, return_counts=True)
    return np.vstack([top, drawn[first]]), np.append(weights, counts * rest / max(len(drawn), 1))


def _components(study: Study, models: np.ndarray, weights: np.ndarray) -> Components:
    parts = list(study.posterior.components(models, weights))
    columns = [np.concatenate([part[place].ravel() for part in parts]) for place in range(4)]
    order = np.argsort(columns[0], kind="stable")
    return Components(*(column[order] for column in columns))


def _intervals(study: Study, models: np.ndarray, weights: np.ndarray, chances: np.ndarray, level: float) -> np.ndarray:
    tail, freedom = (1 - level) / 2, study.posterior.freedom
    limits = np.tile(np.where(chances > tail, np.nan, 0.0), (2, 1))
    if not len(models):
        return limits
    parts = _components(study, models[weights > 0], weights[weights > 0])
    edges = np.searchsorted(parts.coefficient, np.arange(len(chances) + 1))
    for index in np.flatnonzero((chances > tail) & (np.diff(edges) > 0)):
        centres, spreads, shares = (part[edges[index] : edges[index + 1]] for part in parts[1:])
        unit, shares, wanted = spreads.max(), shares / shares.sum(), tail / chances[index]
        below = shares @ distribution(-centres / spreads, freedom)
        for side, (sign, beyond_zero) in enumerate(((1, below), (-1, 1 - below))):  # the upper end is a mirror image
            share = wanted if wanted < beyond_zero else (tail - (1 - chances[index])) / chances[index]
            limits[side, index] = 0.0
            if wanted < beyond_zero or share > beyond_zero:
                found = mixture_quantile(
                    sign * centres[:, None] / unit, spreads[:, None] / unit, shares, share, freedom
                )
                limits[side, index] = sign * unit * found.item()
    return limits


@functools.lru_cache(maxsize=1)  # a page asks for its table and its figure in turn
def _averaged_intervals(result: Record, level: float) -> np.ndarray:
    chances = _by_coefficient(result.study, result.held_arrays["inclusion"])
    return _intervals(result.study, *mixture(result), chances, level)


def averaged(result: Record) -> Coefficients:
    mean, sd = result.held("coefficient_mean"), np.sqrt(np.diag(result.held_arrays["coefficient_covariance"]))
    chances = _by_coefficient(result.study, result.held_arrays["inclusion"])
    return Coefficients(chances, mean.copy(), sd, *_averaged_intervals(result, result.level) + 0 * mean)


def of_model(result: Record, model: np.ndarray) -> Coefficients:
    study = result.study.fitting(model)
    mean, covariance, _ = study.posterior.averaged_over(model[None])
    inside = _by_coefficient(study, model)
    limits = _intervals(study, model[None], np.ones(1), inside, result.level)
    mean, sd = (np.where(inside, part, 0.0) + 0.0 for part in (mean, np.sqrt(np.diag(covariance))))
    return Coefficients(inside, mean, sd, *limits + 0 * mean)


def _of_held(result: Record, model: np.ndarray | None) -> Coefficients:
    return averaged(result) if model is None else of_model(result, model)


def of_all(result: Record, model: np.ndarray | None) -> tuple[list[str], Coefficients]:
    """Names and values for every candidate, held or not. Without a model they are averaged."""
    found = Coefficients._make(result.spread(part, ("coefficient",))[0] for part in _of_held(result, model))
    if model is None:
        widths = np.ones(len(result.terms), int)
        widths[result.study.design.held] = result.study.problem.widths
        inclusion = np.append(np.ones(result.study.problem.n_fixed), np.repeat(result.array("inclusion"), widths))
        found = found._replace(inclusion=inclusion)
    return result.coordinates(of_all=True)["coefficient"], found


def shown(result: Record, model: np.ndarray | None) -> tuple[list[str], Coefficients]:
    """The same for the terms that tables and JSON list."""
    if result.lists_all:
        return of_all(result, model)
    return result.study.coefficient_names, _of_held(result, model)
