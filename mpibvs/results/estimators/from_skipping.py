"""The posterior over the models seen, with proven bounds on that over all."""

import math

import numpy as np

from mpibvs.engines.search.skipped import Partial
from mpibvs.likelihoods.study import Study
from mpibvs.model.reduction import is_borderline
from mpibvs.model.refit import refit
from mpibvs.results.estimators.estimates import LN10, WORST_ROUNDING, Estimates
from mpibvs.results.estimators.from_tally import exact_estimates

_KERNEL_ROUNDING = 1e-9  # in a log weight
_SUM_ROUNDING = 1e-12


def _shares(share: np.ndarray, seen: float, against: np.ndarray, towards: np.ndarray, doubt: float) -> np.ndarray:
    """Of a set of models, given the most that the skipped models outside it and inside it can weigh."""
    lower, kept = (np.divide(seen, seen + part, out=np.ones(len(part)), where=part > 0) for part in (against, towards))
    lower, upper = share * lower, share * kept + np.divide(towards, seen + towards, out=towards * 0, where=towards > 0)
    bounds = np.column_stack([lower, upper])
    return (bounds + (doubt * bounds * (1 - bounds) + _SUM_ROUNDING * bounds) * [-1, 1]).clip(0, 1)


def bounded_estimates(study: Study, partial: Partial, order: list[int], top: int, tolerance: float) -> Estimates:
    found, problem, skipped = exact_estimates(study, partial.tally, order, top), study.problem, partial.skipped
    arrays, facts, log_seen = found.arrays, found.facts, partial.tally.sums.log_total
    fits = refit(problem, arrays["top_included"])
    rounding = float(fits.rounding[fits.score > fits.score[0] - 20].max())
    doubt, scale = (
        _KERNEL_ROUNDING + 4 * rounding,
        max(log_seen, skipped.log_scale[0] if skipped.by_size.any() else -math.inf),
    )
    seen, skipped = math.exp(log_seen - scale), skipped.in_units(scale)
    total, (without, within) = float(skipped.by_size.sum()), skipped.by_term[:, np.argsort(order)]
    inclusion = arrays["inclusion_bounds"] = _shares(arrays["inclusion"], seen, without, within, doubt)
    others = np.maximum(total - skipped.by_size, 0) + _SUM_ROUNDING * total
    arrays["dimension_bounds"] = _shares(arrays["dimension"], seen, others, skipped.by_size, doubt)
    widths = np.array([-doubt, np.logaddexp(0, partial.log_ratio) + doubt]) / LN10
    for name in ("log10_evidence", "log10_sum_bf"):
        if name in facts:
            facts[f"{name}_bounds"] = (facts[name] + widths).tolist()
    sound = rounding < WORST_ROUNDING and not is_borderline(problem)
    ranks = int((fits.score > skipped.peak[0] + doubt).sum()) * sound
    listed = ranks == top or (sound and not total)
    settled = sound and bool(((inclusion[:, 0] > 0.5 + 1e-9) | (inclusion[:, 1] <= 0.5 + 1e-9)).all())
    facts |= {
        "n_models": study.n_models,
        "models_seen": partial.tally.n_models,
        "tolerance": tolerance,
        "skipped_mass": total / (seen + total),
        "tolerance_met": total / (seen + total) <= tolerance,
        "proven": {"hpm": ranks > 0, "top": listed, "mpm": settled},
        "proven_ranks": ranks,
    }
    if "coefficient_mean" in arrays:
        facts["coefficients_over"] = "the models seen" if total else "all models"
    if not sound:
        found.notes.append(
            "Rounding on these data is too large for the bounds to count as proven. "
            "Centre the variables before taking powers, or drop nearly dependent columns."
        )
    if not facts["tolerance_met"]:
        found.notes.append(
            f"The run stopped before it met the tolerance of {tolerance:g}. Rely on the bounds, which hold, and not on "
            "the values between them. More time narrows them."
        )
    return found
