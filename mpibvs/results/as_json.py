"""A result as the strict JSON that `--json` prints. docs/reference.md lists the keys, which are released.

A key is absent where the method cannot know it, and so is a number that is not finite. HPM and MPM are the highest
and the median probability model.
"""

import math
from typing import Any

import numpy as np

from mpibvs.likelihoods.study import INTERCEPT
from mpibvs.results.credible_sets import credible_sets
from mpibvs.results.inclusion_factors import inclusion_factors
from mpibvs.results.record import Model, Record

_BY_TERM = (
    "inclusion",
    "inclusion_se",
    "prior_inclusion",
    "frequency",
    "frequency_se",
    "frequency_mcse",
    "ess",
    "r_hat",
)
_BY_SIZE = ("dimension", "dimension_se", "dimension_bounds", "prior_dimension")
_BY_POINT = ("residual_row", "residual_fitted", "residual", "residual_normal_score")

# Facts that stay out, or that go in under another name.
_INTERNAL = ("log_sum", "log_sum_se", "mean_variance", "exclusion_floor", "mpm", "methods", "tally", "identity")
_MOST_JOINT = 200  # terms; beyond that the matrix is in the result file alone


def _finite(names: list[str], values: np.ndarray) -> dict[str, float]:
    """By name, without the values that JSON cannot hold."""
    return {name: value for name, value in zip(names, values.tolist(), strict=True) if math.isfinite(value)}


def _table(names: list[str], rows: np.ndarray | None = None, **columns: np.ndarray) -> dict[str, dict[str, float]]:
    """By coefficient, without those whose mean or sd is unknown. `rows` are booleans that keep only some."""
    values = np.column_stack(list(columns.values()))
    known = np.isfinite(columns["mean"] + columns["sd"])
    if rows is not None:
        known &= rows
    return {names[row]: _finite(list(columns), values[row]) for row in np.flatnonzero(known)}


def _with_intervals(result: Record, model: np.ndarray | None) -> dict[str, Any]:
    from mpibvs.results import coefficients  # with SciPy

    names, found = coefficients.shown(result, model)
    columns = found.columns(result.study)
    inside = columns.pop("inclusion") > 0
    table = _table(names, None if model is None else inside, **columns)
    return {"intercept": table.pop(INTERCEPT, None), "coefficients": table, "level": result.level}


def _coefficients(result: Record) -> dict[str, Any]:
    """The keys of the averaged coefficients."""
    arrays = result.held_arrays
    conditional = _table(result.study.coefficient_names, mean=arrays["conditional_mean"], sd=arrays["conditional_sd"])
    conditional.pop(INTERCEPT, None)
    found = _with_intervals(result, None) | {"conditional_coefficients": conditional}
    if "coefficient_se" in arrays:
        listed = result.coordinates(result.lists_all)["coefficient"]
        found["coefficients_se"] = _finite(listed, result.listed("coefficient_se"))
    return found


def _replicate(result: Record, method: int, run: int) -> dict[str, Any]:
    """What one replicate of one of `compare`'s methods found."""
    arrays = result.held_arrays
    inclusion = arrays["replicate_inclusion"][method, run]
    errors = arrays["replicate_se"][method]
    found: dict[str, Any] = {"inclusion": _finite(result.terms, inclusion)}
    if np.isfinite(errors).all():
        found["estimated_sd"] = _finite(result.terms, errors[run])
    best_terms = result.names(arrays["replicate_hpm"][method, run])
    return found | {
        "hpm": Model(best_terms, float(arrays["replicate_hpm_log10_bf"][method, run]), None).to_json(),
        "mpm": {"terms": list(result.names(inclusion > 0.5))},
        "log10_top_sum_bf": float(arrays["replicate_log10_top_sum_bf"][method, run]),
    }


def _method(result: Record, index: int) -> dict[str, Any]:
    """The replicates of one method, how they vary, and how they differ from the exact answer if that is known."""
    arrays = result.held_arrays
    terms = result.terms
    inclusion = arrays["replicate_inclusion"][index]  # [replicate, term]
    hpms = arrays["replicate_hpm"][index]
    mpms = inclusion > 0.5
    top_sums = arrays["replicate_log10_top_sum_bf"][index]
    summary: dict[str, Any] = {
        "replicates": [_replicate(result, index, run) for run in range(len(top_sums))],
        "inclusion": _finite(terms, inclusion.mean(axis=0)),
        "log10_top_sum_bf": {"mean": float(top_sums.mean())},
        "hpm_counts": _finite(terms, hpms.sum(axis=0)),
        "mpm_counts": _finite(terms, mpms.sum(axis=0)),
        "best_seen_found": int((hpms == arrays["best_seen"]).all(axis=1).sum()),
    }
    if len(top_sums) > 1:
        summary["log10_top_sum_bf"]["sd"] = float(top_sums.std(ddof=1))
        summary["observed_sd"] = _finite(terms, inclusion.std(axis=0, ddof=1))
    for name, models in (("hpm", hpms), ("mpm", mpms)):
        if f"exact_{name}" in arrays:
            summary[f"{name}_found"] = int((models == arrays[f"exact_{name}"]).all(axis=1).sum())
    if "exact_inclusion" in arrays:
        errors = inclusion - arrays["exact_inclusion"]
        summary["bias"] = _finite(terms, errors.mean(axis=0))
        summary["rmse"] = _finite(terms, np.sqrt((errors**2).mean(axis=0)))
    return summary


def methods(result: Record) -> dict[str, dict[str, Any]]:
    return {name: _method(result, index) for index, name in enumerate(result.facts["methods"])}


def median_model(result: Record) -> Model:
    mpm = result.facts["mpm"]
    included = result.held_arrays["mpm_included"]
    posterior = result.study.posterior
    model = Model(result.names(included), mpm["log10_bf"], mpm["probability"])
    return model.explaining(posterior.r_squared(posterior.unexplained(included[None]))[0])


def _setup(result: Record) -> dict[str, Any]:
    """What was analysed."""
    design = result.study.design
    return {
        "kind": result.kind,
        "version": result.version,
        "data": design.source,
        "fingerprint": design.fingerprint,
        "response": design.response,
        **result.study.likelihood.describe(),
        "n_obs": design.n_obs,
        "n_dropped": design.n_dropped,
        "frequency_column": design.frequency.name if design.frequency else None,
        "n_table_rows": design.frequency.n_table_rows if design.frequency else None,
        "subset": result.settings.get("subset"),
        "terms": result.terms,
        "always": [term.name for term in design.always],
        "prior": result.study.prior.label,
        "model_prior": result.study.models.label,
    }


def _marginals(result: Record) -> dict[str, Any]:
    """The numbers for each term and for each model size."""
    arrays = result.held_arrays
    terms = result.terms
    found: dict[str, Any] = {}
    for name in (*_BY_TERM, "renormalised_inclusion", "exact_inclusion"):
        if name in arrays:
            found[name] = _finite(terms, result.array(name))
    for name in _BY_SIZE:
        if name in arrays:
            found[name] = result.array(name).tolist()
    if "inclusion_bounds" in arrays:
        found["inclusion_bounds"] = dict(zip(terms, arrays["inclusion_bounds"].tolist(), strict=True))
    if (factors := inclusion_factors(result)) is not None:
        found["inclusion_log10_bf"] = _finite(terms, factors.log10)
        found["inclusion_bf_bound"] = {term: side for term, side in zip(terms, factors.bounds, strict=True) if side}
    return found


def _residuals(result: Record) -> dict[str, Any]:
    arrays = result.held_arrays
    found = {}
    if "residual" in arrays:
        found["residuals"] = {name.removeprefix("residual_"): arrays[name].tolist() for name in _BY_POINT}
    if "residual_frequency" in arrays:
        found["residuals"]["frequency"] = arrays["residual_frequency"].tolist()
    if "calibration_se" in arrays:
        found["calibration"] = {name: arrays[f"calibration_{name}"].tolist() for name in ("fitted", "observed", "se")}
    return found


def _top_list(result: Record) -> dict[str, Any]:
    arrays = result.held_arrays
    top = [model.to_json() for model in result.top_models()]
    found = {"hpm": top[0] if top else None, "top": top, "top_log10_odds": arrays["top_log10_odds"].tolist()}
    if "top_probability_se" in arrays:
        found["top_probability_se"] = arrays["top_probability_se"].tolist()
    return found


def as_json(result: Record) -> dict[str, Any]:
    arrays = result.held_arrays
    found = _setup(result)
    found |= {name: value for name, value in result.facts.items() if name not in _INTERNAL}
    found |= _marginals(result)
    found |= _residuals(result)
    if (model := result.named_model) is not None:
        found["model"] = result.describe(model).to_json() | _with_intervals(result, model)
    if "joint_inclusion" in arrays and len(result.terms) <= _MOST_JOINT:
        found["joint_inclusion"] = arrays["joint_inclusion"].tolist()
    if "joint_inclusion" in arrays and "inclusion" in arrays:
        found["credible_sets"] = [one._asdict() | {"terms": list(one.terms)} for one in credible_sets(result)]
    if "coefficient_mean" in arrays:
        found |= _coefficients(result)
    if "mpm" in result.facts:
        found["mpm"] = median_model(result).to_json()
        found["models_above_mpm"] = result.facts["mpm"]["models_above"]
    if "methods" in result.facts:
        found["methods"] = methods(result)
    if "top_included" in arrays:
        found |= _top_list(result)
    return {name: value for name, value in found.items() if value is not None}
