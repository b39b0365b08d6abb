"""Generalised linear models: each row's response depends on the coefficients through its linear predictor, eta.

A subclass gives the seven functions of one observation that are abstract here, and inherits all else: every engine,
prior, table and figure. Each model is fitted to the rows by Newton's method, and its Bayes factor is a Laplace
approximation (see `laplace/`). docs/architecture.md has a worked example.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mpibvs.abilities import Ability
from mpibvs.data.design.design import Design, Rows
from mpibvs.errors import FailedFit, InputError
from mpibvs.likelihoods.glm import separation
from mpibvs.likelihoods.glm.posterior import GlmPosterior
from mpibvs.likelihoods.glm.response import GlmReader, offsets_in
from mpibvs.likelihoods.glm.surrogate import reduce_rows, surrogate_of
from mpibvs.likelihoods.interface import Likelihood, ResponseOptions, Settled
from mpibvs.likelihoods.laplace.observations import TOTAL, Observations, gather_rows
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.likelihoods.laplace.row_terms import BY_ADDRESS, RowTerms
from mpibvs.likelihoods.study import Study
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import Units
from mpibvs.notes import Note
from mpibvs.sharing import NodeArray

if TYPE_CHECKING:
    from mpibvs.data.design.build import Reading

_FARTHEST_ETA = 700.0  # stands for an infinite linear predictor, since a double cannot hold exp(710)
_NAMED = ("event", "trials", "offset")


@dataclass(frozen=True)
class Glm(Likelihood):
    observed: Observations
    named: Mapping[str, str]  # whichever it has of the "event" label, and the names of the "trials" and the "offset"

    abilities = frozenset({Ability.OFFSET})
    has_error_variance = False
    has_calibration = True
    models_a_minute = 10**6
    noticeable_error = 1e-4  # light models are fitted less precisely on purpose
    kernels = "fit"

    support: ClassVar[str]  # the possible responses, as in "'y' must be a positive number"

    # One observation. Each function takes NumPy arrays. The last three are also compiled for single numbers, so they
    # may use only arithmetic and NumPy's functions, and may not call each other.

    @staticmethod
    @abstractmethod
    def is_possible(y: Any) -> Any:
        """Whether the response can take this value."""

    @staticmethod
    @abstractmethod
    def link(mean: Any) -> Any:
        """The linear predictor that gives this mean. It must rise with the mean."""

    @staticmethod
    @abstractmethod
    def mean(eta: Any) -> Any: ...

    @staticmethod
    @abstractmethod
    def variance(eta: Any) -> Any: ...

    @staticmethod
    @abstractmethod
    def log_density(y: Any, eta: Any) -> Any:
        """Less any part that is free of eta. It must be concave in eta, and largest where the mean is y."""

    @staticmethod
    @abstractmethod
    def score(y: Any, eta: Any) -> Any:
        """The derivative of the log density in eta."""

    @staticmethod
    @abstractmethod
    def information(y: Any, eta: Any) -> Any:
        """Minus its second derivative."""

    # All the rows at once, given their linear predictors. A row stands for `observed.trials` identical observations.

    def _summed(self, function: Callable[[Any, Any], Any], eta: np.ndarray) -> np.ndarray:
        used = self.observed.trials > 0
        trials = self.observed.trials[used]
        sums = np.zeros(len(eta))
        sums[used] = trials * function(self.observed.totals[used] / trials, eta[used])
        return sums

    def log_likelihoods(self, eta: np.ndarray) -> np.ndarray:
        """Without the dispersion."""
        return self._summed(self.log_density, eta)

    def scores(self, eta: np.ndarray) -> np.ndarray:
        return self._summed(self.score, eta)

    def informations(self, eta: np.ndarray) -> np.ndarray:
        return self._summed(self.information, eta)

    def residuals(self, eta: np.ndarray) -> np.ndarray:
        return self.observed.totals - self.observed.trials * self.mean(eta)

    def variances(self, eta: np.ndarray) -> np.ndarray:
        return self.observed.trials * self.variance(eta)

    def saturated(self) -> np.ndarray:
        """The log likelihoods where each row is fitted exactly."""
        with np.errstate(divide="ignore"):
            eta = self.link(self.observed.totals / self.observed.trials.clip(1))
            return self.log_likelihoods(eta.clip(-_FARTHEST_ETA, _FARTHEST_ETA))

    @property
    def row_terms(self) -> RowTerms:
        """The same for compiled code."""
        return RowTerms(BY_ADDRESS, (self.log_density, self.score, self.information))

    @property
    def is_proportion(self) -> bool:
        return self.mean_range == (0, 1)

    @property
    def is_separable(self) -> bool:
        """Whether a model that separates the outcomes completely has a log likelihood of 0. Its fit then ends early."""
        return False

    # Reading the data.

    @classmethod
    def response_reader(cls, options: ResponseOptions) -> GlmReader:
        return GlmReader(cls.name, cls.is_possible, cls.support)

    @classmethod
    def observe(cls, reading: "Reading", options: ResponseOptions) -> Self:
        design, response = reading.design, reading.response
        reader = cls.response_reader(options)
        frequencies: list[np.ndarray] = []

        def blocks() -> Iterator[np.ndarray]:
            for block, rows in reading.cells_and_rows():
                offsets = offsets_in(block, response.offset) if response.offset else np.zeros(len(block))
                totals, trials = reader.totals_and_trials(response, block)
                frequencies.append(block.repeats)
                yield np.vstack([rows.values[:-1], totals * block.repeats, trials * block.repeats, offsets, rows.rows])

        values = gather_rows(blocks(), design.n_table_rows, design.means[:-1], design.spreads[:-1])
        repeats = None
        if design.frequency is not None:
            repeats = NodeArray.zeros(values.array.shape[1:])
            repeats.array[: design.n_table_rows] = np.concatenate(frequencies)

        named = {} if response.event is None else {"event": response.event}
        named |= {role: response.quantities[role].name for role in _NAMED if role in response.quantities}
        return cls(Observations(values, repeats), named)

    def with_columns(self, design: Design, blocks: Iterable[Rows]) -> Self:
        def with_responses() -> Iterator[np.ndarray]:
            start = 0
            for block in blocks:
                stop = start + len(block.rows)
                yield np.vstack([block.values[:-1], self.observed.values.array[TOTAL:, start:stop]])
                start = stop

        values = gather_rows(with_responses(), design.n_table_rows, design.means[:-1], design.spreads[:-1])
        return replace(self, observed=replace(self.observed, values=values))

    def keeping_columns(self, columns: np.ndarray) -> Self:
        return replace(self, observed=self.observed.keeping_columns(columns))

    def n_for_prior(self, design: Design) -> int:
        return self.observed.n_trials

    # The problem, and the checks before the work.

    def reduce(self, study: Study, near: np.ndarray | None = None) -> tuple[SurrogateProblem, Units]:
        return reduce_rows(self, study, near)

    def settle(self, study: Study) -> Settled:
        assert isinstance(study.posterior, GlmPosterior)
        names = np.array(study.coefficient_names)[study.posterior.unbounded_alone].tolist()
        return Settled(study, [], [separation.unbounded_note(names)] if names else [])

    def check_models(self, study: Study, visits_all: bool) -> tuple[Problem, list[Note]]:
        return separation.check_separation(surrogate_of(study), study.design, self.is_proportion, visits_all)

    def explain(self, fault: FailedFit, study: Study) -> InputError:
        return separation.explain(fault, surrogate_of(study), study.design)

    def refuses_full_model(self, study: Study) -> bool:
        return separation.refuses_full_model(surrogate_of(study), study.design)

    # After the work.

    def posterior(self, study: Study) -> GlmPosterior:
        return GlmPosterior(study, self)

    def details(self, counted: Callable[[int, str], str]) -> list[str]:
        phrases = []
        if "event" in self.named:
            phrases.append(f"the event is {self.named['event']}")
        if "trials" in self.named:
            phrases.append(f"{counted(self.observed.n_trials, 'trial')} ({self.named['trials']})")
        if "offset" in self.named:
            phrases.append(f"offset {self.named['offset']}")
        if self.observed.dispersion != 1:
            phrases.append(f"dispersion {self.observed.dispersion:.4g}")
        return phrases

    # Files.

    def describe(self) -> dict[str, Any]:
        return {"family": self.name, **self.named, "dispersion": self.observed.dispersion}

    def identity(self) -> dict[str, Any]:
        return {"family": self.name, "dispersion": f"{self.observed.dispersion:.7g}"}

    def stored_arrays(self) -> dict[str, np.ndarray]:
        arrays = {"design_rows": self.observed.values.array}
        if self.observed.repeats is not None:
            arrays["design_frequencies"] = self.observed.repeats.array
        return arrays

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        values = NodeArray.copy_of(arrays.pop("design_rows"))
        repeats = NodeArray.copy_of(arrays.pop("design_frequencies")) if "design_frequencies" in arrays else None
        named = {role: description[role] for role in _NAMED if description.get(role) is not None}
        return cls(Observations(values, repeats, description["dispersion"]), named)
