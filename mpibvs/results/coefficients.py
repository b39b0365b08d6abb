"""The table of coefficients, averaged over models or of one model, with equal-tailed credible intervals.

Given a model and the g of the g-prior, a coefficient is Student t, or normal, as the likelihood says. Its posterior is

    (1 - p) * (a point mass at zero) + p * (a mixture of those distributions, over models and quantiles of g),

where p is its term's inclusion probability. The run has summed the mean and sd. The intervals are found here, on
demand, from the top models and the stored draws.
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

# Round numbers that bound the time of fitting each model of the mixture.
_MOST_MODELS = 4000
_FEWEST_MODELS = 200
_MOST_WORK = 4e9  # rows times squared columns, over the models

# Intervals are given if the top models miss no more of the posterior than this, or if enough draws stand for the rest.
_NEGLIGIBLE = 1e-3


_FEWEST_DRAWS = 100

_LARGEST_EXPONENT = 700  # exp overflows just past 709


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
        return {name: np.exp(np.where(values < _LARGEST_EXPONENT, values, np.nan)) for name, values in parts.items()}

    def columns(self, study: Study) -> dict[str, np.ndarray]:
        return self._asdict() | (self.ratios() if study.likelihood.has_ratios else {})


def _by_coefficient(study: Study, by_term: np.ndarray) -> np.ndarray:
    """Each coefficient gets its term's inclusion. That of the intercept and the --always columns is 1."""
    return np.append(np.ones(study.problem.n_fixed), np.repeat(by_term, study.problem.widths))


def _affordable_models(result: Record) -> int:
    """How many models of the posterior's mean size can be fitted quickly."""
    problem = result.study.problem
    mean_columns = 1 + result.held_arrays["inclusion"] @ problem.widths
    work = problem.vectors.shape[1] * mean_columns**2
    return int(np.clip(_MOST_WORK / work, _FEWEST_MODELS, _MOST_MODELS))


def mixture(result: Record) -> tuple[np.ndarray, np.ndarray]:
    """Models and their weights, or none if too few are stored.

    An enumeration's top models have their own probabilities, and the draws of other models share the rest.
    """
    arrays = result.held_arrays
    most = _affordable_models(result)
    is_enumerated = result.kind == "exact" or result.facts.get("exhausted") is True
    n_known = most if is_enumerated else 0
    top = arrays["top_included"][:n_known]
    weights = arrays["top_probability"][:n_known]
    rest = max(1 - weights.sum(), 0.0)

    n_stored = math.prod(arrays["draw_included"].shape[:2])
    if rest > _NEGLIGIBLE and n_stored < _FEWEST_DRAWS:
        return top[:0], weights[:0]
    drawn = top[:0]
    if n_stored:
        listed = {model.tobytes() for model in top}
        drawn = stored_models(result, min(n_stored, most))
        drawn = drawn[[model.tobytes() not in listed for model in drawn]]
    _, first, counts = np.unique(np.packbits(drawn, axis=1), axis=0, return_index=True, return_counts=True)
    return np.vstack([top, drawn[first]]), np.append(weights, counts * rest / max(len(drawn), 1))


def _components(study: Study, models: np.ndarray, weights: np.ndarray) -> Components:
    """All the components of the mixture, sorted by their coefficient."""
    blocks = list(study.posterior.components(models, weights))
    fields = [np.concatenate([block[place].ravel() for block in blocks]) for place in range(len(Components._fields))]
    order = np.argsort(fields[0], kind="stable")
    return Components(*(field[order] for field in fields))


def _interval(own: Components, inclusion: float, tail: float, freedom: float) -> list[float]:
    """The lower and upper limit of one coefficient, from its own components. `tail` lies beyond each."""
    unit = own.spread.max()
    weights = own.weight / own.weight.sum()
    negative = weights @ distribution(-own.centre / own.spread, freedom)

    # A limit is a quantile of the mixture, at one of two levels, unless it falls in the point mass.
    level_before_zero = tail / inclusion
    level_past_zero = (tail - (1 - inclusion)) / inclusion
    limits = []
    for sign, below_zero in ((1, negative), (-1, 1 - negative)):  # the upper limit is the lower one of the mirror image
        if level_before_zero < below_zero:
            level = level_before_zero
        elif level_past_zero > below_zero:
            level = level_past_zero
        else:
            limits.append(0.0)
            continue
        found = mixture_quantile(sign * own.centre[:, None] / unit, own.spread[:, None] / unit, weights, level, freedom)
        limits.append(sign * unit * found.item())
    return limits


def _intervals(
    study: Study, models: np.ndarray, weights: np.ndarray, inclusion: np.ndarray, level: float
) -> np.ndarray:
    """[lower or upper, coefficient]. They are NaN for a probable coefficient that none of the models has."""
    tail = (1 - level) / 2
    may_leave_zero = inclusion > tail
    limits = np.tile(np.where(may_leave_zero, np.nan, 0.0), (2, 1))
    if not len(models):
        return limits
    components = _components(study, models[weights > 0], weights[weights > 0])
    edges = np.searchsorted(components.coefficient, np.arange(len(inclusion) + 1))
    for index in np.flatnonzero(may_leave_zero & (np.diff(edges) > 0)):
        own = Components(*(field[edges[index] : edges[index + 1]] for field in components))
        limits[:, index] = _interval(own, inclusion[index], tail, study.posterior.freedom)
    return limits


@functools.lru_cache(maxsize=1)  # a page asks for its table and its figure in turn
def _averaged_intervals(result: Record, level: float) -> np.ndarray:
    chances = _by_coefficient(result.study, result.held_arrays["inclusion"])
    return _intervals(result.study, *mixture(result), chances, level)


def averaged(result: Record) -> Coefficients:
    """Of the held terms, averaged over models."""
    mean = result.held("coefficient_mean")
    sd = np.sqrt(np.diag(result.held_arrays["coefficient_covariance"]))
    inclusion = _by_coefficient(result.study, result.held_arrays["inclusion"])
    lower, upper = _averaged_intervals(result, result.level) + 0 * mean  # NaN wherever the mean is
    return Coefficients(inclusion, mean.copy(), sd, lower, upper)


def of_model(result: Record, model: np.ndarray) -> Coefficients:
    """Of the held terms, if this model is the true one."""
    study = result.study.fitting(model)
    mean, covariance, _ = study.posterior.averaged_over(model[None])
    inside = _by_coefficient(study, model)
    limits = _intervals(study, model[None], np.ones(1), inside, result.level)
    mean = np.where(inside, mean, 0.0) + 0.0  # the sum turns -0.0 into 0.0
    sd = np.where(inside, np.sqrt(np.diag(covariance)), 0.0) + 0.0
    lower, upper = limits + 0 * mean  # NaN wherever the mean is
    return Coefficients(inside, mean, sd, lower, upper)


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
