"""Poisson regression: counts, with the log link."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from mpibvs.abilities import Ability
from mpibvs.likelihoods.counts.dispersion import given_dispersion
from mpibvs.likelihoods.counts.likelihood import Counts
from mpibvs.likelihoods.counts.poisson_response import PoissonReader
from mpibvs.likelihoods.interface import Labels, ResponseOptions
from mpibvs.likelihoods.laplace.row_terms import HIGHEST_LOG_RATE, POISSON, RowTerms


def _rate(eta: Any) -> Any:
    return np.exp(np.minimum(eta, HIGHEST_LOG_RATE))


@dataclass(frozen=True)
class Poisson(Counts):
    name = "poisson"
    labels = Labels(
        title="Poisson with the log link",
        response="a Poisson response",
        ratio="rate ratio",
        mean="rate",
        fitted="count",
        of_a_group="total",
    )
    abilities = frozenset({Ability.OFFSET, Ability.DISPERSION})
    cures: ClassVar[Mapping[Ability, str]] = {
        Ability.EVENT: "It picks one of two labels, and this response is a count. Drop it.",
        Ability.TRIALS: "For successes among trials, use --family binomial. For an exposure n, give --offset 'log(n)' "
        "in place of --trials.",
    }
    mean_range = (0, np.inf)
    support = "0 or more"
    overdispersed_kin = "negative binomial"

    mean = variance = cumulant = staticmethod(_rate)

    @staticmethod
    def is_possible(y: Any) -> Any:
        return y >= 0

    @staticmethod
    def link(mean: Any) -> Any:
        return np.log(mean)

    @property
    def row_terms(self) -> RowTerms:
        return RowTerms(POISSON)

    @classmethod
    def response_reader(cls, options: ResponseOptions) -> PoissonReader:
        given_dispersion(options.dispersion)
        # With a dispersion, the response may be any amount, as in a quasi-Poisson fit.
        return PoissonReader(cls.name, cls.is_possible, cls.support, allows_fractions=options.dispersion is not None)
