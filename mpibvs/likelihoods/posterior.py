"""What a likelihood says of the coefficients, given models: their moments, intervals, draws, predictions and residuals.

The engines find which models are probable. All that follows from a model is here. A model is a row of booleans, one for
each term. Coefficients are in the data's units and in the order of `Study.coefficient_names`: the intercept, the
--always columns, and then the candidates' columns. One that has no finite estimate is NaN.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from mpibvs.model.moments import Moments, averaged_moments
from mpibvs.model.problem import Problem
from mpibvs.notes import Note

if TYPE_CHECKING:
    from mpibvs.data.design.design import Rows
    from mpibvs.data.design.new_rows import NewRows
    from mpibvs.likelihoods.row_sample import RowSampler
    from mpibvs.likelihoods.study import Study

# Quantiles of g that are shared out among the models, so that none stands for more than 0.1% of the posterior.
_NODES_OF_G = 1000
GOLDEN = (5**0.5 - 1) / 2  # its multiples, less their whole parts, spread most evenly over (0, 1)

# Random levels of a quantile start here and not at 0, where a quantile may be infinite.
LOWEST_LEVEL = 1e-15

Tell = Callable[[Note], None]

_ROUNDING_OF_ONE = 1e-14  # some tens of roundings of a double


class Averaged(NamedTuple):
    """The coefficients' posterior over models."""

    mean: np.ndarray
    covariance: np.ndarray
    error_variance: float  # the mean of sigma^2, or 0 for a likelihood that has none


class GivenInclusion(NamedTuple):
    """Each coefficient's posterior in the models that have it."""

    mean: np.ndarray
    sd: np.ndarray
    notes: list[Note]


class Components(NamedTuple):
    """Student t distributions, each one for one coefficient in one model, at one value of g. All have one shape."""

    coefficient: np.ndarray
    centre: np.ndarray
    spread: np.ndarray
    weight: np.ndarray


class ModelAverage(Protocol):
    """The models that a prediction averages over. A likelihood takes them in the form that suits it."""

    draws: np.ndarray  # [draw, term], equally weighted
    is_one_model: bool

    def weighted(self) -> tuple[np.ndarray, np.ndarray]:
        """Distinct models, and their weights."""

    def coefficients(self) -> Averaged: ...


class Fitted(NamedTuple):
    """What a finished run knows, from which a likelihood picks the fit whose residuals it gives."""

    best: np.ndarray  # the most probable model
    draws: np.ndarray  # [draw, term], which may be none
    coefficients: np.ndarray | None  # their average, if the run found it


class ResidualBlock(NamedTuple):
    """Each has an entry for each row of a block."""

    residual: np.ndarray
    fitted: np.ndarray
    response: np.ndarray
    row: np.ndarray  # the number by which the user finds it
    frequency: np.ndarray


class Residuals(NamedTuple):
    blocks: Iterable[ResidualBlock]
    arrays: dict[str, np.ndarray]  # further ones for the result, as for a plot of calibration


class Unbounded(NamedTuple):
    """The coefficients that have no finite estimate."""

    names: list[str]
    notes: list[Note]


class Lattice(NamedTuple):
    """Quantiles of g that stand for its posterior in each of some models."""

    counts: np.ndarray  # [model]
    model: np.ndarray  # [node] whose it is
    levels: np.ndarray  # [node] the probability below it


def lattice_of_g(problem: Problem, weights: np.ndarray, numbers: np.ndarray) -> Lattice:
    """Heavier models get more nodes. `numbers` tell the models apart, and may be any distinct whole numbers."""
    if problem.prior.is_power:  # g is fixed
        counts = np.ones(len(weights), int)
    else:
        counts = (weights * _NODES_OF_G).astype(int) + 1
    model = np.repeat(np.arange(len(counts)), counts)
    place_in_model = np.arange(len(model)) - (np.cumsum(counts) - counts)[model]

    # One or two central nodes would miss the tails in every light model alike, so those models each get another shift.
    shift = np.where(counts > 2, 0.5, (numbers + 0.5) * (5**0.5 - 1) / 2 % 1)
    return Lattice(counts, model, (place_in_model + shift[model]) / counts[model])


def rounded_to_zero(explained: np.ndarray) -> np.ndarray:
    """The null model explains nothing, and rounding must not make that slightly more or less."""
    return np.where(explained < _ROUNDING_OF_ONE, 0.0, explained)


class Posterior(ABC):
    """The posterior of one study's coefficients. `Moments` are the engines' sums, in the problem's own units."""

    def __init__(self, study: "Study") -> None:
        self.study = study

    # Moments.

    @abstractmethod
    def averaged(self, moments: Moments, intercept_square: float | None = None) -> Averaged:
        """An engine may give the mean square of the intercept's deviation, if it summed that more exactly."""

    def averaged_over(self, models: np.ndarray) -> Averaged:
        """With equal weights."""
        weights = np.full(len(models), 1 / len(models))
        return self.averaged(averaged_moments(self.study.problem, models, weights))

    @abstractmethod
    def given_inclusion(
        self, moments: Moments, averaged: Averaged, inclusion: np.ndarray, is_intercept_exact: bool
    ) -> GivenInclusion:
        """`inclusion` is each term's share of the models that the moments were averaged over."""

    @abstractmethod
    def moments_by_model(self, models: np.ndarray, weights: np.ndarray) -> tuple[Moments, np.ndarray]:
        """The weighted moments, and each model's own posterior mean, [model, coefficient], up to a constant."""

    def error_from_batches(self, deviations: np.ndarray, moments: Moments) -> tuple[np.ndarray, np.ndarray]:
        """For a chain that sums the moments itself, which not every likelihood allows.

        Returns its batches' sums of deviations in the data's units, and by how much one unusual draw would move each.
        """
        raise NotImplementedError

    # Intervals and draws.

    @property
    @abstractmethod
    def freedom(self) -> float:
        """Of the t distribution of a coefficient, given a model and g. It is infinite for a normal one."""

    @abstractmethod
    def components(self, models: np.ndarray, weights: np.ndarray) -> Iterator[Components]:
        """The mixture that is each coefficient's posterior, apart from its mass at zero."""

    @abstractmethod
    def draw(self, models: np.ndarray, generator: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """For each model, one draw of the coefficients, and one of sigma or the root of the dispersion."""

    # Single models.

    @abstractmethod
    def slopes(self, models: np.ndarray) -> np.ndarray:
        """[model, candidate column] maximum likelihood estimates, in any positive units, and 0 for absent columns."""

    @abstractmethod
    def unexplained(self, models: np.ndarray) -> np.ndarray:
        """`Fits.rss_ratio` of each model."""

    @abstractmethod
    def r_squared(self, unexplained: np.ndarray) -> np.ndarray:
        """The share of the variation about the mean that such models explain, with the terms in every model."""

    @property
    @abstractmethod
    def effect_unit(self) -> tuple[float, str]:
        """The unit in which a figure shows effects, as a size and as an axis label."""

    def unbounded(self, models: np.ndarray, coefficients: np.ndarray | None) -> Unbounded | None:
        """From the averaged coefficients if there are any, or else the top models. None if there can be no such."""
        return None

    # Rows.

    @abstractmethod
    def interval_kind(self, asked: str | None) -> str:
        """What a prediction's interval is for: a new "response", or its "mean". It refuses one that it cannot give."""

    @abstractmethod
    def predict(
        self, average: ModelAverage, rows: "NewRows", level: float | None, interval: str, tell: Tell
    ) -> np.ndarray:
        """[4, row]: the mean, the sd, and the lower and upper limits. With no level the limits are NaN."""

    @abstractmethod
    def is_averaged(self, fitted: Fitted) -> bool:
        """Whether the residuals come from an average over models, and not from the best one."""

    @abstractmethod
    def residuals(self, fitted: Fitted, blocks: "Iterable[Rows] | None") -> Residuals | None:
        """`blocks` are one more pass over the table. None if it needs them, and they cannot be had."""

    @abstractmethod
    def row_sampler(self, reference: np.ndarray, blocks: "Iterable[Rows]") -> "RowSampler":
        """For the checks on the assumptions, which look at the residuals of the `reference` model."""
