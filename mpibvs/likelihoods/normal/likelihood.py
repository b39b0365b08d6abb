"""The normal likelihood: y = X b + e, with independent errors of one unknown variance.

The cross-products in a `Design` are sufficient for it, so it keeps no rows. A model's Bayes factor is a function of its
residual sum of squares, which is what lets the vector kernels weigh it in a few operations.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np

from mpibvs.abilities import Ability
from mpibvs.likelihoods.interface import Labels, Likelihood, ResponseOptions
from mpibvs.likelihoods.normal.posterior import NormalPosterior
from mpibvs.likelihoods.normal.response import NormalReader
from mpibvs.likelihoods.study import Study
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import Units, reduce

if TYPE_CHECKING:
    from mpibvs.data.design.build import Reading


@dataclass(frozen=True)
class Normal(Likelihood):
    name = "gaussian"
    labels = Labels(
        title="linear with normal errors",
        response="a normal response",
        regression="linear",
        fit="R2",
        fit_heading="R2",
        explains_fit_heading=False,
        residuals="From {models}",
        averaged="the averaged coefficients",
    )
    abilities = frozenset({Ability.WEIGHTS, Ability.LEAST_SQUARES})
    cures: ClassVar[Mapping[Ability, str]] = {
        Ability.EVENT: "Add --family binomial.",
        Ability.TRIALS: "Add --family binomial.",
        Ability.OFFSET: "For counts, add --family poisson. From a normal response y subtract the offset a, as in "
        "I(y - a).",
        Ability.DISPERSION: "Its variance is always estimated, so drop the flag; or for counts, add --family poisson.",
    }
    has_error_variance = True
    has_calibration = False
    models_a_minute = 10**9
    noticeable_error = 1e-6

    @classmethod
    def response_reader(cls, options: ResponseOptions) -> NormalReader:
        return NormalReader()

    @classmethod
    def observe(cls, reading: "Reading", options: ResponseOptions) -> Self:
        return cls()

    def reduce(self, study: Study, near: np.ndarray | None = None) -> tuple[Problem, Units]:
        return reduce(study.design, study.prior, study.models)

    def posterior(self, study: Study) -> NormalPosterior:
        return NormalPosterior(study)

    def stored_description(self) -> None:
        return None

    @classmethod
    def from_stored(cls, description: Mapping[str, Any], arrays: dict[str, np.ndarray]) -> Self:
        return cls()
