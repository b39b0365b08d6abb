"""The posterior over the models that `exact --tolerance` saw, with proven bounds on that over all.

The engine gives the weight S of the models seen, and upper bounds on the weights of those that it skipped. Let a set of
models have probability p among those seen, and let the skipped ones weigh at most A inside it and B outside. Then

    p S / (S + B)  <=  its probability  <=  (p S + A) / (S + A).

The bounds are then widened for rounding. HPM and MPM are the highest and the median probability model.
"""

import math

import numpy as np

from mpibvs.engines.search.skipped import Partial
from mpibvs.likelihoods.study import Study
from mpibvs.model.collinearity import is_borderline
from mpibvs.model.refit import refit
from mpibvs.notes import Note, NoteCode
from mpibvs.results.estimators.estimates import LN10, MPM_THRESHOLD, NEGLIGIBLE_SCORE, WORST_ROUNDING, Estimates
from mpibvs.results.estimators.from_tally import exact_estimates

# Generous round allowances for rounding.
_KERNEL_ROUNDING = 1e-9  # in a log weight
_SUM_ROUNDING = 1e-12  # relative, in a sum of weights
_REFIT_MARGIN = 4  # times the refit's own estimate of its error


def _bounds(probability: np.ndarray, seen: float, outside: np.ndarray, inside: np.ndarray, error: float) -> np.ndarray:
    """[set, lower or upper], by the formula above. `error` is that of a log weight."""

    def seen_fraction(skipped: np.ndarray) -> np.ndarray:
        return np.divide(seen, seen + skipped, out=np.ones(len(skipped)), where=skipped > 0)

    lower = probability * seen_fraction(outside)
    upper = probability * seen_fraction(inside) + np.divide(inside, seen + inside, out=inside * 0, where=inside > 0)
    bounds = np.column_stack([lower, upper])
    widening = error * bounds * (1 - bounds) + _SUM_ROUNDING * bounds
    return (bounds + widening * [-1, 1]).clip(0, 1)


def _add_bounds(found: Estimates, partial: Partial, order: list[int], error: float) -> tuple[float, float]:
    """Bound inclusion, model size and the evidence.

    Returns the weight seen, and the upper bound on the weight skipped, in one unit.
    """
    arrays = found.arrays
    log_seen = partial.tally.sums.log_total
    log_unit = log_seen
    if partial.skipped.by_size.any():
        log_unit = max(log_seen, partial.skipped.log_scale[0])
    seen = math.exp(log_seen - log_unit)
    skipped = partial.skipped.in_units(log_unit)
    total = float(skipped.by_size.sum())

    without_term, with_term = skipped.by_term[:, np.argsort(order)]
    arrays["inclusion_bounds"] = _bounds(arrays["inclusion"], seen, without_term, with_term, error)
    other_sizes = np.maximum(total - skipped.by_size, 0) + _SUM_ROUNDING * total
    arrays["dimension_bounds"] = _bounds(arrays["dimension"], seen, other_sizes, skipped.by_size, error)

    margins = np.array([-error, np.logaddexp(0, partial.log_ratio) + error]) / LN10
    for name in ("log10_evidence", "log10_sum_bf"):
        if name in found.facts:
            found.facts[f"{name}_bounds"] = (found.facts[name] + margins).tolist()
    return seen, total


def bounded_estimates(study: Study, partial: Partial, order: list[int], top: int, tolerance: float) -> Estimates:
    """The exact estimates over the models seen, with their bounds and with what those prove.

    `partial` is the engine's outcome, whose term j is the study's term order[j]. `top` is how many models to list.
    """
    found = exact_estimates(study, partial.tally, order, top)
    fits = refit(study.problem, found.arrays["top_included"])
    rounding = float(fits.rounding[fits.score > fits.score[0] - NEGLIGIBLE_SCORE].max())
    error = _KERNEL_ROUNDING + _REFIT_MARGIN * rounding
    seen, skipped = _add_bounds(found, partial, order, error)

    is_sound = rounding < WORST_ROUNDING and not is_borderline(study.problem)
    proven_ranks = 0
    if is_sound:  # a model keeps its rank if it beats the best that a skipped one could be
        proven_ranks = int((fits.score > partial.skipped.peak[0] + error).sum())
    lower, upper = found.arrays["inclusion_bounds"].T
    is_decided = (lower > MPM_THRESHOLD) | (upper <= MPM_THRESHOLD)
    skipped_mass = skipped / (seen + skipped)
    found.facts |= {
        "n_models": study.n_models,
        "models_seen": partial.tally.n_models,
        "tolerance": tolerance,
        "skipped_mass": skipped_mass,
        "tolerance_met": skipped_mass <= tolerance,
        "proven": {
            "hpm": proven_ranks > 0,
            "top": proven_ranks == top or (is_sound and not skipped),
            "mpm": is_sound and bool(is_decided.all()),
        },
        "proven_ranks": proven_ranks,
    }
    if "coefficient_mean" in found.arrays:
        found.facts["coefficients_over"] = "the models seen" if skipped else "all models"

    if not is_sound:
        text = (
            "Rounding on these data is too large for the bounds to count as proven. "
            "Centre the variables before taking powers, or drop nearly collinear columns."
        )
        found.notes.append(Note(NoteCode.PRECISION, text))
    if not found.facts["tolerance_met"]:
        text = f"The run stopped before it met the tolerance of {tolerance:g}."
        if is_sound:
            text += " Rely on the bounds, which hold, and not on the values between them. More time narrows them."
        found.notes.append(Note(NoteCode.UNFINISHED, text))
    return found
