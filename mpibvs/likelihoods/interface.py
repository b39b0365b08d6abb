"""What the rest of the program may ask of a likelihood. Nothing outside this folder asks which one it has.

A class stands for a kind of response, before any data are read. An instance is bound to one table, and keeps what it
needs of the rows. In the order of an analysis, it

1. gives the reader that checks and encodes the response, and then `observe`s the table;
2. `reduce`s the data and the priors to the `Problem` that the engines work on;
3. checks, before the work, that the models have Bayes factors;
4. gives the `Posterior` of the coefficients, from which come intervals, draws, predictions and residuals.

`normal/` answers all this in closed form. `glm/` answers it for any likelihood in which a row depends on the
coefficients through one linear predictor, so a new one of that kind is a short subclass of `glm.likelihood.Glm`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np

from mpibvs.abilities import Ability
from mpibvs.errors import FailedFit, MpibvsError
from mpibvs.model.problem import Problem
from mpibvs.notes import Note

if TYPE_CHECKING:
    from mpibvs.data.design.build import Reading
    from mpibvs.data.design.design import Design, Rows
    from mpibvs.data.design.response import ResponseReader
    from mpibvs.likelihoods.posterior import Posterior
    from mpibvs.likelihoods.study import Study
    from mpibvs.model.reduction import Units


class ResponseOptions(NamedTuple):
    """What the user says of the response, beside naming it. Each is None unless the likelihood has that `Ability`."""

    event: Any = None
    trials: Any = None
    dispersion: Any = None


@dataclass(frozen=True, kw_only=True)
class Labels:
    """The words in which messages, tables and figures speak of a likelihood. The defaults suit a GLM."""

    title: str  # as in "Poisson with the log link"
    response: str  # as in "--trials does not apply to a Poisson response"
    ratio: str | None = None  # what the exponential of a coefficient is, as "odds ratio", if that has a meaning
    mean: str = "mean"  # what is predicted, as "probability"
    fitted: str = "value"  # as in "Fitted count"
    observed: str = "mean"  # of a bin of rows, as in "Observed share"
    of_a_group: str = "mean"  # what stands for the responses of several rows, as their "total"
    regression: str = "generalised linear"
    fit: str = "deviance explained"  # the measure of a model's fit
    fit_heading: str = "D2"
    explains_fit_heading: bool = True  # as in "D2 is the share of the deviance explained"
    residuals: str = "Deviance residuals, from {models}"
    averaged: str = "the average over models"  # what those residuals come from, if not from the best model


class Settled(NamedTuple):
    """A study whose nuisance parameters, such as a dispersion, have their values."""

    study: "Study"
    cautions: list[Note]
    notes: list[Note]


class Likelihood(ABC):
    name: ClassVar[str]  # its key in `LIKELIHOODS`
    labels: ClassVar[Labels]
    abilities: ClassVar[frozenset[Ability]]

    # For a flag that it does not take, what to do instead. One that is not listed gets general advice.
    cures: ClassVar[Mapping[Ability, str]] = {}

    # Whether the rows share an unknown error variance, sigma^2. Otherwise their means fix their variances.
    has_error_variance: ClassVar[bool]

    # Whether a plot of calibration, and not one of normal quantiles, goes with the residuals.
    has_calibration: ClassVar[bool]

    # The range of the response's mean.
    mean_range: ClassVar[tuple[float, float]] = (-np.inf, np.inf)

    # Roughly how many models one core enumerates in a minute, for advice on --max-size.
    models_a_minute: ClassVar[int]

    # An error in a log Bayes factor that is worth a note, since the method is usually far more accurate.
    noticeable_error: ClassVar[float]

    # A name for the compiled kernels that `reduce` and `settle` use, if they use any.
    kernels: ClassVar[str] = ""

    # Reading the data.

    @classmethod
    @abstractmethod
    def response_reader(cls, options: ResponseOptions) -> "ResponseReader":
        """Raises an `InputError` for an option that has no valid value. No data have been read yet."""

    @classmethod
    @abstractmethod
    def observe(cls, reading: "Reading", options: ResponseOptions) -> Self:
        """The likelihood of this table. It may pass over the rows once more, and keep them."""

    def with_columns(self, design: "Design", blocks: "Iterable[Rows]") -> Self:
        """The same response beside other columns. `blocks` are the rows of `design`."""
        return self

    def keeping_columns(self, columns: np.ndarray) -> Self:
        """The same response beside only these of its design's columns, which are places in `Design.means`."""
        return self

    def n_for_prior(self, design: "Design") -> int:
        """The sample size N, as in g = N and in BIC."""
        return design.n_obs

    @property
    def is_binary(self) -> bool:
        """Whether each row is one trial, in which the event happened or did not."""
        return False

    @property
    def has_ratios(self) -> bool:
        """Whether the exponential of a coefficient has a meaning, which a likelihood declares by naming it."""
        return self.labels.ratio is not None

    # The problem, and the checks before the work.

    @abstractmethod
    def reduce(self, study: "Study", near: np.ndarray | None = None) -> "tuple[Problem, Units]":
        """The problem for the engines. A linear surrogate is to be most accurate `near` that model, if one is given."""

    def settle(self, study: "Study") -> Settled:
        """Estimate or test any parameter that all models share."""
        return Settled(study, [], [])

    def check_models(self, study: "Study", visits_all: bool) -> tuple[Problem, list[Note]]:
        """Refuse a study in which a model that matters has no Bayes factor. Returns the problem for the engines.

        A sampler does not visit all models, so it may be allowed to pass over negligible ones that have none.
        """
        return study.problem, []

    def explain(self, fault: FailedFit, study: "Study") -> MpibvsError:
        """The message for a model that an engine could not score."""
        return fault

    def refuses_full_model(self, study: "Study") -> bool:
        """Whether the model with every term would stop a run that allowed it."""
        return False

    def intercepts_would_bias(self, design: "Design", n_added: int = 0) -> bool:
        """Whether the groups' intercepts among the --always columns, and so many more, bias the other coefficients."""
        return False

    # After the work.

    @abstractmethod
    def posterior(self, study: "Study") -> "Posterior":
        """Others get it as `Study.posterior`, which keeps it."""

    def details(self, counted: Callable[[int, str], str]) -> list[str]:
        """Phrases that follow its title in a summary. `counted(3, "trial")` writes "3 trials"."""
        return []

    # Files.

    def describe(self) -> dict[str, Any]:
        """Its keys in JSON."""
        return {"family": self.name}

    def identity(self) -> dict[str, Any]:
        """What a checkpoint or a shard must agree on, beside the data's fingerprint and the priors."""
        return {}

    def stored_description(self) -> dict[str, Any] | None:
        """The same for a result file. None stands for the normal likelihood, the only one of the first format."""
        return self.describe()

    def stored_arrays(self) -> dict[str, np.ndarray]:
        """What a result file holds of it, beside that. Each array has an entry in `results/stored/schema.py`."""
        return {}

    @classmethod
    @abstractmethod
    def from_stored(cls, description: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        """The inverse of `stored_description` and `stored_arrays`. It takes its own arrays out of `arrays`."""
