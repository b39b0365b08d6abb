"""The posterior of a binomial or Poisson regression, as a mixture of normals over models and over g."""

from collections.abc import Iterator

import numpy as np

from mpibvs.likelihoods.laplace.fitting import Fit, Shape
from mpibvs.likelihoods.study import Study
from mpibvs.model.problem import Problem
from mpibvs.priors.bayes_factors import evaluate

_NODES = 1000  # of g, over all models


def lattice_of_g(problem: Problem, weights: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """How many quantiles of g stand for each model, and then the model and the level of each. For any family."""
    nodes = np.ones(len(weights), int) if problem.prior.is_power else (weights * _NODES).astype(int) + 1
    model = np.repeat(np.arange(len(nodes)), nodes)
    shift = np.where(nodes > 2, 0.5, (rows + 0.5) * (5**0.5 - 1) / 2 % 1)[model]  # few nodes would be biased
    return nodes, model, (np.arange(len(model)) - (np.cumsum(nodes) - nodes)[model] + shift) / nodes[model]


def _fits(problem: Problem, models: np.ndarray, model: np.ndarray, levels: np.ndarray) -> tuple[list[Fit], np.ndarray]:
    """Each model's fit, and 1 / (1 + g) at each level of the models that `model` names."""
    fitting = problem.fitting()
    fits = list(map(fitting.fit, models))
    shares = 1 / (1 + np.array([fit.wald for fit in fits]))
    return fits, evaluate(fitting.scorer.bayes, (models @ problem.widths)[model], shares[model], levels)[1]


def fitted_mixture(
    study: Study, models: np.ndarray, weights: np.ndarray
) -> Iterator[tuple[Fit, np.ndarray, np.ndarray]]:
    """Each model's fit, with the weights and the values of 1 / (1 + g) of its components."""
    nodes, model, levels = lattice_of_g(study.problem, weights, np.arange(len(models)))
    fits, losses = _fits(study.problem, models, model, levels)
    for fit, weight, own in zip(fits, weights, np.split(losses, np.cumsum(nodes)[:-1]), strict=True):
        yield fit, np.full(len(own), weight / len(own)), own


def normal_moments(study: Study, shape: Shape, losses: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The means and sds of these linear functions of one model's coefficients, [component, function]."""
    squares, n_fixed = (rows @ shape.root.T) ** 2 * ~shape.lost, study.problem.n_fixed
    variances = squares[:, :n_fixed].sum(axis=1) + np.outer(1 - losses, squares[:, n_fixed:].sum(axis=1))
    return rows @ shape.estimate - np.outer(losses, rows @ shape.pull), np.sqrt(np.maximum(variances, 1e-200))


def draw_coefficients(
    study: Study, models: np.ndarray, generator: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """One draw for each model, NaN where it has no finite estimate; and the square root of the dispersion."""
    problem, (distinct, model) = study.problem, np.unique(models, axis=0, return_inverse=True)
    fits, losses = _fits(problem, distinct, model := model.ravel(), generator.uniform(1e-15, 1, len(models)))
    drawn = np.zeros((len(models), len(study.scales)))
    for row, place, loss in zip(drawn, model, losses, strict=True):
        _, lines, _, shape = fits[place]
        noise = generator.standard_normal(len(lines)) * ~shape.lost
        noise[problem.n_fixed :] *= np.sqrt(1 - loss)
        row[lines] = np.where(shape.unbounded, np.nan, shape.estimate - loss * shape.pull + noise @ shape.root)
    assert study.design.observed is not None
    return drawn * study.scales, np.full(len(models), study.design.observed.dispersion**0.5)
