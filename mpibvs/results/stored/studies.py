"""A `Study` as a result file has it: JSON in the attribute `subject`, and some arrays. docs/format.md lists both.

A study is the design, the likelihood and the priors. With it, an opened result can fit any model and predict, without
the data. JSON has no infinity, so an infinite g is stored as null.
"""

import math
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from mpibvs.data.design.design import Candidates, Design, Frequency, Term
from mpibvs.likelihoods import DEFAULT, likelihood_named
from mpibvs.likelihoods.study import Study
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior
from mpibvs.results.held import Arrays

_NOT_IN_JSON = ("means", "root", "candidates", "frequency")


def to_stored(study: Study) -> tuple[dict[str, Any], Arrays]:
    """The JSON and the arrays. A wide table's study that knows the `whole` design stores that, and what it holds."""
    if study.whole is not None:
        tree, arrays = to_stored(study.whole)
        return tree, arrays | {"term_held": np.isin(np.arange(study.design.n_candidates), study.design.held)}

    design = study.design
    likelihood = study.likelihood
    arrays = {
        "design_means": design.means,
        "design_root": design.root,
        "log_size_weight": study.models.size_weights,
        "log_term_odds": study.models.log_odds,
        **likelihood.stored_arrays(),
    }
    if not design.holds_all:
        arrays["term_place"] = design.held

    # Older releases allow no further key in "design". So it names the likelihood only if that is not their one, and
    # the frequency stands beside it.
    described = asdict(replace(design, **dict.fromkeys(_NOT_IN_JSON, None)))  # type: ignore[arg-type]
    described = {key: value for key, value in described.items() if key not in _NOT_IN_JSON}
    if (description := likelihood.stored_description()) is not None:
        described["observed"] = description
    tree = {
        "design": described,
        "prior": asdict(study.prior) | {"g": study.prior.g if study.prior.g < math.inf else None},
        "model_prior": {"label": study.models.label, "parents": study.models.parents},
    }
    if design.frequency is not None:
        tree["frequency"] = design.frequency._asdict()
    return tree, arrays


def _design(tree: dict[str, Any], arrays: Arrays, candidates: list[str] | None) -> Design:
    parts = {key: value for key, value in tree["design"].items() if key != "observed"}
    for group in ("terms", "always"):
        parts[group] = tuple(
            Term(term["name"], tuple(term["columns"]), tuple(term["parents"])) for term in parts[group]
        )
    parts["notes"] = tuple(parts["notes"])
    if "frequency" in tree:
        parts["frequency"] = Frequency(**tree["frequency"])
    if candidates is not None:
        parts["candidates"] = Candidates(candidates, arrays.pop("term_place"))
    return Design(**parts, means=arrays.pop("design_means"), root=arrays.pop("design_root"))


def from_stored(tree: dict[str, Any], arrays: Arrays, candidates: list[str] | None) -> Study:
    """It takes its own arrays out of `arrays`. `candidates` are the names along that dimension, if the file has it."""
    described = tree["design"].get("observed") or {"family": DEFAULT}
    prior = tree["prior"]
    models = tree["model_prior"]
    parents = tuple(map(tuple, models["parents"]))
    study = Study(
        _design(tree, arrays, candidates),
        likelihood_named(described["family"]).from_stored(described, arrays),
        CoefficientPrior(**prior | {"g": prior["g"] or math.inf}),
        ModelPrior(models["label"], arrays.pop("log_size_weight"), arrays.pop("log_term_odds"), parents),
    )
    return study.holding(np.flatnonzero(arrays.pop("term_held"))) if "term_held" in arrays else study
