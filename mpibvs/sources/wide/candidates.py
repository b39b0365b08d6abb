"""All the candidates of a wide table, from which the study of any few is made."""

from dataclasses import dataclass

import numpy as np

from mpibvs.data.wide.table import WideTable
from mpibvs.engines.mcmc.wide.projection import Scans, projection_of
from mpibvs.likelihoods.interface import Likelihood
from mpibvs.likelihoods.study import Study
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior


@dataclass(frozen=True)
class WideCandidates:
    table: WideTable
    likelihood: Likelihood
    prior: CoefficientPrior
    models: ModelPrior  # over all of them
    whole: Study | None  # of all of them, if they were few enough to be read as an ordinary table

    def study(self, terms: np.ndarray) -> Study:
        """`terms` are places among the candidates, in rising order."""
        if self.whole is not None:
            return self.whole.holding(terms)
        design = self.table.design(terms)
        likelihood = self.likelihood.with_columns(design, self.table.blocks(terms))
        return Study(design, likelihood, self.prior, self.models.among(len(terms)))

    def scans(self, study: Study) -> Scans:
        """What finds the odds of every candidate given a model, in the units of that study's problem."""
        projection = projection_of(self.table, study.problem, study.units.response)
        return Scans(self.table.columns, projection, study.problem)
