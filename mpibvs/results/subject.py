"""What a result is about: the data's summary and the priors. A result file holds it whole."""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpibvs.design.design import Design, Term
from mpibvs.errors import InputError
from mpibvs.model.model_prior import ModelPrior, model_prior
from mpibvs.model.prior_mass import PriorMass, count_models, prior_mass
from mpibvs.model.priors import CoefficientPrior
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import Units, listed, reduce
from mpibvs.model.refit import refit

INTERCEPT = "(Intercept)"


def require_same(ours: dict[str, Any], theirs: dict[str, Any], what: str, cure: str) -> None:
    """Refuse a file whose identity differs, naming the parts that do."""
    if differing := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
        short = [key for key in differing if all(len(str(side.get(key))) < 30 for side in (ours, theirs))]
        parts = [f"{key} ({theirs.get(key)} there, {ours.get(key)} here)" if key in short else key for key in differing]
        raise InputError(f"{what} comes from other data or settings: it differs in {'; '.join(parts)}. {cure}")


@dataclass(frozen=True)
class Subject:
    design: Design
    prior: CoefficientPrior
    models: ModelPrior

    @cached_property
    def _reduced(self) -> tuple[Problem, Units]:
        return reduce(self.design, self.prior, self.models)

    @property
    def problem(self) -> Problem:
        return self._reduced[0]

    @property
    def units(self) -> Units:
        return self._reduced[1]

    @cached_property
    def prior_mass(self) -> PriorMass | None:
        return prior_mass(self.models)

    @cached_property
    def n_models(self) -> int | None:
        """Those that the prior allows and that are small enough for the rows."""
        return count_models(self.models, self.problem.max_size)

    @property
    def coefficient_names(self) -> list[str]:
        return [INTERCEPT, *self.design.always_columns, *self.design.columns]

    def fitting(self, model: np.ndarray) -> "Subject":
        """The subject in which to fit one model, which may be larger than the prior allows."""
        roomy = model @ self.problem.widths <= self.problem.max_columns
        subject = self if roomy else replace(self, models=model_prior("uniform", self.design.term_names))
        if refit(subject.problem, model[None]).log_bf[0] == -math.inf:
            raise InputError(
                f"The model of {listed(np.array(self.design.term_names, object)[model])} has dependent columns, or too "
                "many for the rows, so it cannot be fitted. Give --model with fewer terms, or use --model hpm."
            )
        return subject

    def r_squared(self, share: np.ndarray) -> np.ndarray:
        """From Q. It is about the mean, so it includes what the terms in every model explain."""
        explained = 1 - share * (self.units.response / np.hypot.reduce(self.design.root[:, -1])) ** 2
        return np.where(explained < 1e-14, 0.0, explained)

    def identity(self) -> dict[str, Any]:
        """Equal for subjects with the same posterior. Numbers are rounded, as libraries differ in the last bit."""
        weights = self.models.size_weights - self.models.size_weights.max()
        numbers = (np.round(np.append(weights, self.models.log_odds), 7) + 0.0).tolist()
        return {
            "data": self.design.fingerprint,
            "terms": self.design.term_names,
            "always": self.design.always_columns,
            "prior": self.prior.label,
            "model prior": hashlib.sha256(repr((numbers, self.models.parents)).encode()).hexdigest(),
        }

    def to_tree(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        design = asdict(self.design)
        arrays = {
            "design_means": design.pop("means"),
            "design_root": design.pop("root"),
            "log_size_weight": self.models.size_weights,
            "log_term_odds": self.models.log_odds,
        }
        prior = asdict(self.prior) | {"g": self.prior.g if self.prior.g < math.inf else None}
        models = {"label": self.models.label, "parents": self.models.parents}
        return {"design": design, "prior": prior, "model_prior": models}, arrays

    @staticmethod
    def from_tree(tree: dict[str, Any], arrays: dict[str, np.ndarray]) -> "Subject":
        """Takes its own arrays out of `arrays`."""
        design, prior, models = dict(tree["design"]), tree["prior"], tree["model_prior"]
        for group in ("terms", "always"):
            design[group] = tuple(
                Term(term["name"], tuple(term["columns"]), tuple(term["parents"])) for term in design[group]
            )
        design |= {
            "notes": tuple(design["notes"]),
            "means": arrays.pop("design_means"),
            "root": arrays.pop("design_root"),
        }
        weights = arrays.pop("log_size_weight"), arrays.pop("log_term_odds")
        return Subject(
            Design(**design),
            CoefficientPrior(**prior | {"g": prior["g"] or math.inf}),
            ModelPrior(models["label"], *weights, tuple(map(tuple, models["parents"]))),
        )
