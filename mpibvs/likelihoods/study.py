"""What a result is about: the data's summary and the priors. A result file holds it whole."""

import hashlib
import math
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mpibvs.data.design.design import Candidates, Design, Frequency, Term, held_design
from mpibvs.errors import InputError
from mpibvs.likelihoods.glm.observations import Observations
from mpibvs.likelihoods.glm.separation import unbounded_in
from mpibvs.likelihoods.laplace.surrogate import reduce_rows
from mpibvs.model.problem import Problem
from mpibvs.model.reduction import Units, listed, reduce
from mpibvs.model.refit import refit
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.mass import PriorMass, count_models, over_free, prior_mass
from mpibvs.priors.models import ModelPrior, model_prior
from mpibvs.sharing import NodeArray

INTERCEPT = "(Intercept)"


def require_same(ours: dict[str, Any], theirs: dict[str, Any], what: str, cure: str) -> None:
    """Refuse a file whose identity differs, naming the parts that do."""
    if differing := [key for key in {**ours, **theirs} if ours.get(key) != theirs.get(key)]:
        short = [key for key in differing if all(len(str(side.get(key))) < 30 for side in (ours, theirs))]
        parts = [f"{key} ({theirs.get(key)} there, {ours.get(key)} here)" if key in short else key for key in differing]
        raise InputError(f"{what} comes from other data or settings: it differs in {'; '.join(parts)}. {cure}")


@dataclass(frozen=True)
class Study:
    design: Design
    prior: CoefficientPrior
    models: ModelPrior

    @cached_property
    def _reduced(self) -> tuple[Problem, Units]:
        return (reduce_rows if self.design.observed else reduce)(self.design, self.prior, self.models)

    @property
    def problem(self) -> Problem:
        return self._reduced[0]

    @property
    def units(self) -> Units:
        return self._reduced[1]

    @cached_property
    def prior_mass(self) -> PriorMass | None:
        if self.design.candidates is None:
            return prior_mass(self.models)
        held, count = len(self.design.terms), self.design.n_candidates
        whole = over_free(np.zeros(count), np.append(self.models.size_weights, np.full(count - held, -np.inf)))
        return PriorMass(whole.log_total, whole.inclusion[:held], whole.dimension[: held + 1])

    @cached_property
    def n_models(self) -> int | None:
        """Those that the prior allows and that are small enough for the rows."""
        if self.design.whole:
            return count_models(self.models.among(self.design.n_candidates), self.problem.max_size)
        return None if self.design.candidates else count_models(self.models, self.problem.max_size)

    @property
    def coefficient_names(self) -> list[str]:
        return [INTERCEPT, *self.design.always_columns, *self.design.columns]

    @property
    def scales(self) -> np.ndarray:
        """What turns coefficients as a `laplace.Shape` has them into the data's units."""
        return np.append(1.0, 1 / self.design.spreads[:-1])

    @cached_property
    def unbounded_alone(self) -> np.ndarray:
        """The coefficients with no finite estimate even when their term is the only candidate."""
        problem, terms = self.problem, np.arange(self.problem.n_terms)
        unbounded = unbounded_in(problem, [terms < 0], 0)
        alone = unbounded_in(problem, (terms == term for term in terms), int(problem.widths.max()))
        return np.append(unbounded[: problem.n_fixed], alone[problem.n_fixed :])

    def fitting(self, model: np.ndarray) -> "Study":
        """The subject in which to fit one model, which may be larger than the prior allows."""
        roomy = model @ self.problem.widths <= self.problem.max_columns
        study = self if roomy else replace(self, models=model_prior("uniform", self.design.term_names))
        if refit(study.problem, model[None]).log_bf[0] == -math.inf:
            raise InputError(
                f"The model of {listed(np.array(self.design.term_names, object)[model])} has dependent columns, or too "
                f"many for the rows{', or separates the outcomes' * bool(self.design.observed)}, so it cannot be "
                "fitted. Give --model with fewer terms, or use --model hpm."
            )
        return study

    def holding(self, terms: np.ndarray) -> "Study":
        """Of a wide table whose columns are all known: the subject that holds these terms."""
        design = held_design(self.design.whole or self.design, terms)
        return Study(design, self.prior, self.models.among(len(terms)))

    def r_squared(self, share: np.ndarray) -> np.ndarray:
        """From Q. It is about the mean, so it includes what the terms in every model explain."""
        left = 1.0 if self.design.observed else self.units.response / np.hypot.reduce(self.design.root[:, -1])
        explained = 1 - share * left**2
        return np.where(explained < 1e-14, 0.0, explained)

    def identity(self) -> dict[str, Any]:
        """Equal for subjects with the same posterior. Numbers are rounded, as libraries differ in the last bit."""
        models, observed, candidates = self.models, self.design.observed, self.design.candidates
        if candidates is not None:  # which of them are held is no part of it
            models = ModelPrior("", models.size_weights[np.isfinite(models.size_weights)], np.zeros(0), ())
        weights = models.size_weights - models.size_weights.max()
        numbers = (np.round(np.append(weights, models.log_odds), 7) + 0.0).tolist()
        digest = candidates and hashlib.sha256("\n".join(candidates.names).encode(errors="replace")).hexdigest()
        return {
            **({"family": observed.family_name, "dispersion": f"{observed.dispersion:.7g}"} if observed else {}),
            "data": self.design.fingerprint,
            "terms": digest or self.design.term_names,
            "always": self.design.always_columns,
            "prior": self.prior.label,
            "model prior": hashlib.sha256(repr((numbers, models.parents)).encode()).hexdigest(),
        }

    def to_tree(self) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
        if self.design.candidates and (whole := self.design.whole):
            tree, arrays = Study(whole, self.prior, self.models.among(len(whole.terms))).to_tree()
            return tree, arrays | {"term_held": np.isin(np.arange(len(whole.terms)), self.design.candidates.held)}
        design, observed = asdict(replace(self.design, observed=None, candidates=None)), self.design.observed
        del design["observed"], design["candidates"], design["frequency"]
        arrays = {
            "design_means": design.pop("means"),
            "design_root": design.pop("root"),
            "log_size_weight": self.models.size_weights,
            "log_term_odds": self.models.log_odds,
        }
        if observed is not None:
            design["observed"], arrays["design_rows"] = observed.describe(), observed.values.array
            if observed.repeats is not None:
                arrays["design_frequencies"] = observed.repeats.array
        if self.design.candidates is not None:
            arrays["term_place"] = self.design.candidates.held
        prior = asdict(self.prior) | {"g": self.prior.g if self.prior.g < math.inf else None}
        models = {"label": self.models.label, "parents": self.models.parents}
        tree = {"design": design, "prior": prior, "model_prior": models}
        if self.design.frequency is not None:  # beside "design", in which older releases allow no further key
            tree["frequency"] = self.design.frequency._asdict()
        return tree, arrays

    @staticmethod
    def from_tree(tree: dict[str, Any], arrays: dict[str, np.ndarray], candidates: list[str] | None) -> "Study":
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
        if described := design.get("observed"):
            parts = (described.get(key) for key in ("family", "event", "trials", "offset", "dispersion"))
            values = NodeArray.copy_of(arrays.pop("design_rows"))
            repeats = NodeArray.copy_of(arrays.pop("design_frequencies")) if "frequency" in tree else None
            design["observed"] = Observations(*parts, values, repeats)  # type: ignore[call-arg]
        if "frequency" in tree:
            design["frequency"] = Frequency(**tree["frequency"])
        if candidates is not None:
            design["candidates"] = Candidates(candidates, arrays.pop("term_place"))
        weights = arrays.pop("log_size_weight"), arrays.pop("log_term_odds")
        study = Study(
            Design(**design),
            CoefficientPrior(**prior | {"g": prior["g"] or math.inf}),
            ModelPrior(models["label"], *weights, tuple(map(tuple, models["parents"]))),
        )
        return study.holding(np.flatnonzero(arrays.pop("term_held"))) if "term_held" in arrays else study
