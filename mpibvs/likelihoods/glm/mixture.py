"""The posterior of a generalised linear model's coefficients, as a mixture of normals over models and over g.

Given a model and g it is normal, by the Laplace approximation. The maximum likelihood estimate is pulled towards the
null model by the *loss*, 1 / (1 + g), and the candidates' part of its variance is multiplied by 1 - loss.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.laplace.shape import Fit, Shape
from mpibvs.likelihoods.posterior import lattice_of_g
from mpibvs.priors.bayes_factors import evaluate

_LEAST_VARIANCE = 1e-200  # so that a component has a density


class ModelComponents(NamedTuple):
    """One model's part of the mixture."""

    fit: Fit
    weights: np.ndarray  # [node of g]
    losses: np.ndarray  # [node of g]


def fits_and_losses(
    problem: SurrogateProblem, models: np.ndarray, model_of_node: np.ndarray, levels: np.ndarray
) -> tuple[list[Fit], np.ndarray]:
    """Each model's fit; and for each node, the loss at that level of its model's posterior."""
    fitting = problem.fitting()
    fits = [fitting.fit(model) for model in models]
    n_columns = models @ problem.widths
    ratios = 1 / (1 + np.array([fit.wald for fit in fits]))  # the form in which the priors take a Wald statistic
    return fits, evaluate(fitting.scorer.bayes, n_columns[model_of_node], ratios[model_of_node], levels)[1]


def mixture_of(problem: SurrogateProblem, models: np.ndarray, weights: np.ndarray) -> Iterator[ModelComponents]:
    lattice = lattice_of_g(problem, weights, np.arange(len(models)))
    fits, losses = fits_and_losses(problem, models, lattice.model, lattice.levels)
    losses_by_model = np.split(losses, np.cumsum(lattice.counts)[:-1])
    for fit, weight, own in zip(fits, weights, losses_by_model, strict=True):
        yield ModelComponents(fit, np.full(len(own), weight / len(own)), own)


def means_and_sds(shape: Shape, n_fixed: int, losses: np.ndarray, functions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Of linear functions of one model's coefficients, given as [function, column]. Both are [node, function]."""
    squares = np.where(shape.lost, 0, (functions @ shape.root.T) ** 2)
    variances = squares[:, :n_fixed].sum(axis=1) + np.outer(1 - losses, squares[:, n_fixed:].sum(axis=1))
    means = functions @ shape.estimate - np.outer(losses, functions @ shape.pull)
    return means, np.sqrt(np.maximum(variances, _LEAST_VARIANCE))
