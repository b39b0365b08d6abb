"""A result as strict JSON. A key is absent where the method cannot know it."""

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
_INTERNAL = ("log_sum", "log_sum_se", "mean_variance", "exclusion_floor", "mpm", "methods", "tally", "identity")
_MOST_JOINT = 200  # terms; beyond that the matrix is in the result file alone


def _finite(names: list[str], values: np.ndarray) -> dict[str, float]:
    return {name: value for name, value in zip(names, values.tolist(), strict=True) if math.isfinite(value)}


def _table(names: list[str], rows: np.ndarray | None = None, **columns: np.ndarray) -> dict[str, dict[str, float]]:
    """By coefficient, without those whose mean or sd is unknown."""
    values = np.column_stack(list(columns.values()))
    known = np.isfinite(columns["mean"] + columns["sd"]) & (True if rows is None else rows)
    return {names[row]: _finite(list(columns), values[row]) for row in np.flatnonzero(known)}


def _with_intervals(result: Record, model: np.ndarray | None) -> dict[str, Any]:
    from mpibvs.results import coefficients  # with SciPy

    names, found = coefficients.shown(result, model)
    columns = found.columns(result.study)
    inside = columns.pop("inclusion") > 0
    table = _table(names, None if model is None else inside, **columns)
    return {"intercept": table.pop(INTERCEPT, None), "coefficients": table, "level": result.level}


def _coefficients(result: Record) -> dict[str, Any]:
    arrays, names = result.held_arrays, result.study.coefficient_names
    conditional = _table(names, mean=arrays["conditional_mean"], sd=arrays["conditional_sd"])
    conditional.pop(INTERCEPT, None)
    found = _with_intervals(result, None) | {"conditional_coefficients": conditional}
    if "coefficient_se" in arrays:
        listed = result.coordinates(result.lists_all)["coefficient"]
        found["coefficients_se"] = _finite(listed, result.listed("coefficient_se"))
    return found


def _method(result: Record, index: int) -> dict[str, Any]:
    arrays, terms = result.held_arrays, result.terms
    inclusion, hpms, sums = (arrays[f"replicate_{name}"][index] for name in ("inclusion", "hpm", "log10_top_sum_bf"))
    mpms, errors, factors = inclusion > 0.5, arrays["replicate_se"][index], arrays["replicate_hpm_log10_bf"][index]
    replicates = [
        {
            "inclusion": _finite(terms, inclusion[run]),
            **({"estimated_sd": _finite(terms, errors[run])} if np.isfinite(errors).all() else {}),
            "hpm": Model(result.names(hpms[run]), float(factors[run]), None).to_json(),
            "mpm": {"terms": list(result.names(mpms[run]))},
            "log10_top_sum_bf": float(sums[run]),
        }
        for run in range(len(sums))
    ]
    summary = {
        "replicates": replicates,
        "inclusion": _finite(terms, inclusion.mean(axis=0)),
        "log10_top_sum_bf": {"mean": float(sums.mean())} | ({"sd": float(sums.std(ddof=1))} if len(sums) > 1 else {}),
        "hpm_counts": _finite(terms, hpms.sum(axis=0)),
        "mpm_counts": _finite(terms, mpms.sum(axis=0)),
        "best_seen_found": int((hpms == arrays["best_seen"]).all(axis=1).sum()),
    }
    if len(sums) > 1:
        summary["observed_sd"] = _finite(terms, inclusion.std(axis=0, ddof=1))
    for name, models in (("hpm", hpms), ("mpm", mpms)):
        if f"exact_{name}" in arrays:
            summary[f"{name}_found"] = int((models == arrays[f"exact_{name}"]).all(axis=1).sum())
    if "exact_inclusion" in arrays:
        misses = inclusion - arrays["exact_inclusion"]
        summary |= {
            "bias": _finite(terms, misses.mean(axis=0)),
            "rmse": _finite(terms, np.sqrt((misses**2).mean(axis=0))),
        }
    return summary


def methods(result: Record) -> dict[str, dict[str, Any]]:
    return {name: _method(result, index) for index, name in enumerate(result.facts["methods"])}


def median_model(result: Record) -> Model:
    mpm, study, included = result.facts["mpm"], result.study, result.held_arrays["mpm_included"]
    model = Model(result.names(included), mpm["log10_bf"], mpm["probability"])
    return model.explaining(study.posterior.r_squared(study.posterior.unexplained(included[None]))[0])


def as_json(result: Record) -> dict[str, Any]:
    arrays, design, terms = result.held_arrays, result.study.design, result.terms
    found: dict[str, Any] = {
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
        **{name: value for name, value in result.facts.items() if name not in _INTERNAL},
        **{
            name: _finite(terms, result.array(name))
            for name in (*_BY_TERM, "renormalised_inclusion", "exact_inclusion")
            if name in arrays
        },
        **{name: result.array(name).tolist() for name in _BY_SIZE if name in arrays},
    }
    if "inclusion_bounds" in arrays:
        found["inclusion_bounds"] = dict(zip(result.terms, arrays["inclusion_bounds"].tolist(), strict=True))
    if (factors := inclusion_factors(result)) is not None:
        found["inclusion_log10_bf"] = _finite(result.terms, factors.log10)
        found["inclusion_bf_bound"] = {
            term: side for term, side in zip(result.terms, factors.bounds, strict=True) if side
        }
    if "residual" in arrays:
        found["residuals"] = {name.removeprefix("residual_"): arrays[name].tolist() for name in _BY_POINT}
    if "residual_frequency" in arrays:
        found["residuals"]["frequency"] = arrays["residual_frequency"].tolist()
    if "calibration_se" in arrays:
        found["calibration"] = {name: arrays[f"calibration_{name}"].tolist() for name in ("fitted", "observed", "se")}
    if (model := result.named_model) is not None:
        found["model"] = result.describe(model).to_json() | _with_intervals(result, model)
    if "joint_inclusion" in arrays and len(result.terms) <= _MOST_JOINT:
        found["joint_inclusion"] = arrays["joint_inclusion"].tolist()
    if "joint_inclusion" in arrays and "inclusion" in arrays:
        found["credible_sets"] = [one._asdict() | {"terms": list(one.terms)} for one in credible_sets(result)]
    if "coefficient_mean" in arrays:
        found |= _coefficients(result)
    if "mpm" in result.facts:
        found |= {"mpm": median_model(result).to_json(), "models_above_mpm": result.facts["mpm"]["models_above"]}
    if "methods" in result.facts:
        found["methods"] = methods(result)
    if "top_included" in arrays:
        top = [model.to_json() for model in result.top_models()]
        found |= {"hpm": top[0] if top else None, "top": top, "top_log10_odds": arrays["top_log10_odds"].tolist()}
        found["top_probability_se"] = arrays["top_probability_se"].tolist() if "top_probability_se" in arrays else None
    return {name: value for name, value in found.items() if value is not None}
