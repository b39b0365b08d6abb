"""What the binomial and Poisson likelihoods share: a canonical link, and counts that may be overdispersed.

With a canonical link, n observations whose counts sum to y have the log likelihood y eta - n b(eta). The score is then
the residual, and the information is the variance (McCullagh and Nelder 1989).
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.counts import dispersion
from mpibvs.likelihoods.glm.likelihood import Glm
from mpibvs.likelihoods.interface import ResponseOptions, Settled
from mpibvs.likelihoods.study import Study

if TYPE_CHECKING:
    from mpibvs.data.design.build import Reading


@dataclass(frozen=True)
class Counts(Glm):
    given_dispersion: str | float | None = None  # as --dispersion has it

    overdispersed_kin: ClassVar[str]  # the distribution of such counts if their mean varies at random

    @staticmethod
    @abstractmethod
    def cumulant(eta: Any) -> Any:
        """b(eta), whose derivatives are the mean and the variance."""

    @classmethod
    def log_density(cls, y: Any, eta: Any) -> Any:
        return y * eta - cls.cumulant(eta)

    @classmethod
    def score(cls, y: Any, eta: Any) -> Any:
        return y - cls.mean(eta)

    @classmethod
    def information(cls, y: Any, eta: Any) -> Any:
        return cls.variance(eta)

    # The sums over a row's observations need no division by their number.

    def log_likelihoods(self, eta: np.ndarray) -> np.ndarray:
        return self.observed.totals * eta - self.observed.trials * self.cumulant(eta)

    def scores(self, eta: np.ndarray) -> np.ndarray:
        return self.residuals(eta)

    def informations(self, eta: np.ndarray) -> np.ndarray:
        return self.variances(eta)

    @classmethod
    def observe(cls, reading: "Reading", options: ResponseOptions) -> Self:
        counts = super().observe(reading, options)
        n_events = counts.observed.totals.sum()
        if n_events == 0 or (counts.is_proportion and n_events == counts.observed.n_trials):
            raise InputError(
                f"'{reading.response.name}' has {'only' if n_events else 'no'} events, so there is nothing to explain.",
                code=ErrorCode.RESPONSE,
            )
        counts = replace(counts, given_dispersion=options.dispersion)
        return counts.dispersed(dispersion.given_dispersion(options.dispersion) or 1.0)

    def dispersed(self, value: float) -> Self:
        return replace(self, observed=replace(self.observed, dispersion=value))

    def settle(self, study: Study) -> Settled:
        study, cautions, notes = dispersion.settle(self, study)
        return Settled(study, cautions, notes + super().settle(study).notes)
