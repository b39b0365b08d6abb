"""What an analysis is about: the data's summary, the likelihood and the priors. A result file holds it whole."""

import hashlib
import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpibvs.data.design.design import Design, held_design
from mpibvs.errors import ErrorCode, InputError, listed
from mpibvs.likelihoods.interface import Likelihood
from mpibvs.likelihoods.posterior import Posterior
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import Units
from mpibvs.model.refit import refit
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.mass import PriorMass, count_models, over_free, prior_mass
from mpibvs.priors.models import ModelPrior, model_prior

INTERCEPT = "(Intercept)"
_LONGEST_SHOWN = 30  # characters of a value that differs. A longer one is a digest or a list, and is only named
_DECIMALS = 7  # of the model prior in an identity, since libraries differ in the last bit


def require_same(ours: dict[str, Any], theirs: dict[str, Any], what: str, cure: str) -> None:
    """Refuse a file whose identity differs from ours, and name the parts that do."""
    parts = []
    for key in ours | theirs:
        here, there = ours.get(key), theirs.get(key)
        if here == there:
            continue
        is_short = max(len(str(here)), len(str(there))) < _LONGEST_SHOWN
        parts.append(f"{key} ({there} there, {here} here)" if is_short else key)
    if parts:
        raise InputError(
            f"{what} comes from other data or settings: it differs in {'; '.join(parts)}. {cure}",
            code=ErrorCode.MISMATCH,
        )


@dataclass(frozen=True)
class Study:
    """The design *holds* some of the candidates: all of them, unless the table is wide.

    `whole` is the study of all the candidates of a wide table, if they are few enough for that to be kept.
    """

    design: Design
    likelihood: Likelihood
    prior: CoefficientPrior
    models: ModelPrior
    whole: "Study | None" = None

    @cached_property
    def _reduced(self) -> tuple[Problem, Units]:
        return self.likelihood.reduce(self)

    @property
    def problem(self) -> Problem:
        """What the engines work on."""
        return self._reduced[0]

    @property
    def units(self) -> Units:
        """The scales and projections that lead from the problem back to the data."""
        return self._reduced[1]

    @cached_property
    def posterior(self) -> Posterior:
        return self.likelihood.posterior(self)

    @property
    def listed(self) -> Design:
        """The design of all the candidates whose columns are known. Tables list its coefficients."""
        return (self.whole or self).design

    @property
    def coefficient_names(self) -> list[str]:
        return [INTERCEPT, *self.design.always_columns, *self.design.columns]

    @cached_property
    def prior_mass(self) -> PriorMass | None:
        """The prior's marginals for the held terms. None if heredity ties them in too many ways to sum over."""
        if self.design.holds_all:
            return prior_mass(self.models)
        n_held = len(self.design.terms)
        n_all = self.design.n_candidates
        size_weights = np.append(self.models.size_weights, np.full(n_all - n_held, -np.inf))
        mass = over_free(np.zeros(n_all), size_weights)
        return PriorMass(mass.log_total, mass.inclusion[:n_held], mass.dimension[: n_held + 1])

    @cached_property
    def n_models(self) -> int | None:
        """Those that the prior allows and that are small enough for the rows, if they can be counted."""
        if not self.listed.holds_all:
            return None
        return count_models((self.whole or self).models, self.problem.max_size)

    @property
    def fit_seconds(self) -> float:
        """The time to fit a probable model to the rows. A wide table's models are sparse, so theirs is negligible."""
        return self.problem.fit_seconds if self.design.holds_all else 0.0

    def fitting(self, model: np.ndarray) -> "Study":
        """The study in which to fit one model, which may be larger than the prior allows."""
        study = self
        if model @ self.problem.widths > self.problem.max_columns:
            study = replace(self, models=model_prior("uniform", self.design.term_names))
        if refit(study.problem, model[None]).log_bf[0] == -math.inf:
            terms = listed(np.array(self.design.term_names, object)[model])
            faults = "has dependent columns, or too many for the rows"
            if study.problem.is_surrogate:
                faults += ", or separates the outcomes"
            raise InputError(
                f"The model of {terms} {faults}, so it cannot be fitted. Give --model with fewer terms, or use "
                "--model hpm.",
                code=ErrorCode.COLLINEAR,
            )
        return study

    def holding(self, terms: np.ndarray) -> "Study":
        """The study that holds just these of the listed terms, each of which is one column."""
        whole = self.whole or self
        n_always = len(whole.design.always_columns)
        likelihood = whole.likelihood.keeping_columns(np.append(np.arange(n_always), n_always + terms))
        return Study(held_design(whole.design, terms), likelihood, self.prior, self.models.among(len(terms)), whole)

    def identity(self) -> dict[str, Any]:
        """Equal for studies with the same posterior. Checkpoints store it, so its keys and digests must not change."""
        design, models = self.design, self.models
        terms: Any = design.term_names
        if not design.holds_all:  # which terms are held is no part of it
            terms = hashlib.sha256("\n".join(design.candidate_names).encode(errors="replace")).hexdigest()
            models = ModelPrior("", models.size_weights[np.isfinite(models.size_weights)], np.zeros(0), ())

        numbers = np.append(models.size_weights - models.size_weights.max(), models.log_odds)
        rounded = np.round(numbers, _DECIMALS) + 0.0  # adding zero turns -0.0 into 0.0
        return {
            **self.likelihood.identity(),
            "data": design.fingerprint,
            "terms": terms,
            "always": design.always_columns,
            "prior": self.prior.label,
            "model prior": hashlib.sha256(repr((rounded.tolist(), models.parents)).encode()).hexdigest(),
        }
