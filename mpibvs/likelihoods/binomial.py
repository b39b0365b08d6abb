"""Logistic regression: a binary response, or events among trials, with the logit link."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from mpibvs.abilities import Ability
from mpibvs.data.design.design import Design
from mpibvs.likelihoods.counts import intercepts
from mpibvs.likelihoods.counts.binomial_response import BinaryReader, TrialsReader
from mpibvs.likelihoods.counts.dispersion import given_dispersion
from mpibvs.likelihoods.counts.likelihood import Counts
from mpibvs.likelihoods.counts.response import CountReader
from mpibvs.likelihoods.interface import Labels, ResponseOptions
from mpibvs.likelihoods.laplace.row_terms import LOGISTIC, LOGISTIC_OF_SINGLE_TRIALS, RowTerms
from mpibvs.likelihoods.study import Study
from mpibvs.model.problem import Problem
from mpibvs.notes import Note

_LARGEST_EXPONENT = 700  # a double cannot hold exp(710)


@dataclass(frozen=True)
class Binomial(Counts):
    name = "binomial"
    labels = Labels(
        title="binomial with the logit link",
        response="a binomial response",
        ratio="odds ratio",
        mean="probability",
        fitted="probability",
        observed="share",
        of_a_group="total",
    )
    abilities = frozenset({Ability.EVENT, Ability.TRIALS, Ability.OFFSET, Ability.DISPERSION})
    mean_range = (0, 1)
    support = "0 or 1"
    overdispersed_kin = "beta-binomial"

    @staticmethod
    def is_possible(y: Any) -> Any:
        return (y == 0) | (y == 1)

    @staticmethod
    def link(mean: Any) -> Any:
        return np.log(mean) - np.log1p(-mean)

    @staticmethod
    def mean(eta: Any) -> Any:
        return 1 / (1 + np.exp(np.minimum(-eta, _LARGEST_EXPONENT)))

    @staticmethod
    def variance(eta: Any) -> Any:
        """p (1 - p), in a form that keeps its digits in both tails."""
        return (2 * np.cosh(np.clip(eta, -_LARGEST_EXPONENT, _LARGEST_EXPONENT) / 2)) ** -2.0

    @staticmethod
    def cumulant(eta: Any) -> Any:
        return np.logaddexp(0, eta)

    @property
    def row_terms(self) -> RowTerms:
        return RowTerms(LOGISTIC_OF_SINGLE_TRIALS if self.observed.is_single else LOGISTIC)

    @property
    def is_binary(self) -> bool:
        return self.observed.is_single

    @property
    def is_separable(self) -> bool:
        observed = self.observed
        has_one_outcome = (observed.totals == 0) | (observed.totals == observed.trials)
        return bool(has_one_outcome.all() and not observed.offsets.any())

    @classmethod
    def response_reader(cls, options: ResponseOptions) -> CountReader:
        given_dispersion(options.dispersion)
        if options.trials is None:
            return BinaryReader(cls.name, cls.is_possible, cls.support, options.event)
        return TrialsReader(cls.name, cls.is_possible, cls.support)

    def intercepts_would_bias(self, design: Design, n_added: int = 0) -> bool:
        return intercepts.would_bias(self.observed, design, n_added)

    def check_models(self, study: Study, visits_all: bool) -> tuple[Problem, list[Note]]:
        problem, notes = super().check_models(study, visits_all)
        return problem, notes + intercepts.cautions(self.observed, study.design)
