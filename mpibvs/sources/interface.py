"""What a command may ask of a source of data. Nothing outside this folder asks which one it has.

A source stands between a table that has been read and the engines. It gives the `Study` that they work on, with its
cross-products and its model prior, and the rows again for the residuals. A source that cannot give the cross-products
of all its candidates at once also extends the sampler, and says how its chains become estimates.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, ClassVar, Self

from mpibvs.abilities import Ability
from mpibvs.data.design.build import Reading
from mpibvs.data.design.design import Rows
from mpibvs.engine import Tree
from mpibvs.engines.samplers.job import Sampling
from mpibvs.likelihoods.interface import Likelihood
from mpibvs.likelihoods.study import Study
from mpibvs.notes import Note
from mpibvs.priors.coefficients import CoefficientPrior, coefficient_prior
from mpibvs.results.estimators.estimates import Estimates
from mpibvs.results.estimators.from_replicates import sample_estimates
from mpibvs.settings import Common, Sample


@dataclass(frozen=True)
class Opening:
    """What a source is opened with."""

    reading: Reading
    likelihood: Likelihood  # of the reading's design
    settings: Common
    resumed: Tree | None  # the `Job.plan` of the checkpoint that the run goes on from, if there is one
    tell: Callable[[list[Note]], None]
    compiling: Callable[[str], AbstractContextManager[Any]]  # goes around the first use of a named set of kernels

    def coefficient_prior(self, n_columns: int) -> CoefficientPrior:
        n_obs = self.likelihood.n_for_prior(self.reading.design)
        return coefficient_prior(self.settings.prior, self.settings.g, n_obs, n_columns)


class DataSource(ABC):
    title: ClassVar[str]  # in the manual's table of capabilities
    abilities: ClassVar[frozenset[Ability]]

    study: Study

    @classmethod
    @abstractmethod
    def open(cls, opening: Opening) -> Self | None:
        """None if these data are not of its kind."""

    @abstractmethod
    def rows(self, study: Study) -> Iterator[Rows]:
        """One more pass over the rows, with the columns of this study's design."""

    @abstractmethod
    def check_columns(self, study: Study) -> list[Note]:
        """Refuse columns that leave no answer, and describe those that are collinear."""

    def draws_to_store(self, wanted: int, plenty: int) -> int:
        """How many models all chains together store.

        A source whose estimates rest on them asks for `plenty`, which is about as many as memory affords.
        """
        return wanted

    def sampling(self, job: Sampling, study: Study) -> Sampling:
        """The same job, with any moves that this source adds to a chain."""
        return job

    def estimates(self, study: Study, runs: list[Tree], job: Sampling, settings: Sample) -> Estimates:
        """From the summaries of a sampler's replicates."""
        return sample_estimates(study, runs, job, settings.top)
