"""From a `Design` to a `Problem` and back to the data's units, with the checks that must come before any work."""

import math
import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.copies import copies_among, copies_note
from mpibvs.data.design.design import Design
from mpibvs.errors import ExactFit, InputError
from mpibvs.model.problem import COLLINEAR_RESIDUAL, LEAST_FREEDOM, Problem
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.priors.models import ModelPrior

_EPSILON = float(np.finfo(float).eps)
_NEARLY_DEPENDENT = 1e-12
_POWERS = " Raw powers of numbers far from zero are nearly alike: write poly(x, 3), or I(center(x)^3)."
_MANY, _ONE_BY_ONE = 200, 3  # columns; and those that get a note each
_CERTAIN_T = 100.0  # a coefficient this many standard errors from zero anchors the sums of moments


class Units(NamedTuple):
    """What the reduction takes away."""

    response: float  # the square root of the null model's SSE
    columns: np.ndarray  # each candidate's length once the fixed columns are projected out
    on_always: np.ndarray  # [always column, candidate or response] regression coefficients
    always_root: np.ndarray  # times its transpose, (X0'X0)^-1 of the centred --always columns


def listed(names: Iterable[str], most: int = 8) -> str:
    quoted = [f"'{name}'" for name in names]
    return ", ".join(quoted[:most]) + (f" and {len(quoted) - most} more" if len(quoted) > most else "")


def _dependent_always(design: Design, root: np.ndarray, column: int) -> InputError:
    """The term to leave out is one that the others span. It may come earlier, as a sex does before a person."""
    owner = np.repeat(np.arange(len(design.always)), [len(term.columns) for term in design.always])
    weights = np.linalg.lstsq(root[:, :column], root[:, column])[0]
    involved = np.unique(owner[[*np.flatnonzero(np.abs(weights) > 1e-5), column]])
    names = [design.always[term].name for term in involved]
    cause = f"The --always column '{design.always_columns[column]}' depends linearly on those before it."
    for term, name in zip(involved[::-1], names[::-1], strict=True):
        own, others = root[:, owner == term], root[:, owner != term]
        residuals = own - others @ np.linalg.lstsq(others, own, rcond=math.sqrt(COLLINEAR_RESIDUAL))[0]
        if ((residuals**2).sum(axis=0) <= _NEARLY_DEPENDENT).all():
            return InputError(f"{cause} Leave out '{name}', which adds nothing to the other terms in every model.")
    return InputError(f"{cause} The terms {listed(names)} overlap in part, and no flag cures that. Recode them.")


def _project(design: Design, least_freedom: int) -> tuple[np.ndarray, Units]:
    """Unit vectors, one a row, of the candidates and the response. One that the fixed columns explain is zero."""
    n_always = len(design.always_columns)
    needed = 1 + n_always + least_freedom
    if design.n_obs < needed:
        raise InputError(
            f"{design.n_obs} rows are too few for the intercept and {n_always} columns in every model. "
            f"At least {needed} are needed; add rows or shorten --always."
        )
    peaks = np.abs(design.root).max(axis=0)
    peaks[peaks == 0] = 1
    lengths = peaks * np.maximum(np.linalg.norm(design.root / peaks, axis=0), 1)
    root = np.linalg.qr(design.root / lengths, mode="r")
    corner, rest = root[:n_always, :n_always], root[n_always:, n_always:].T
    if (weak := np.flatnonzero(np.diag(corner) ** 2 <= COLLINEAR_RESIDUAL)).size:
        raise _dependent_always(design, corner, int(weak[0]))
    left = np.linalg.norm(rest, axis=1)
    if left[-1] < 1e-12:
        raise InputError(
            f"The --always terms fit '{design.response}' exactly, so nothing is left to explain. Drop one."
        )
    explained = np.append(left[:-1] ** 2 <= COLLINEAR_RESIDUAL, False)
    left[explained] = 1
    vectors = np.zeros((len(rest), -(-rest.shape[1] // 8) * 8))
    vectors[~explained, : rest.shape[1]] = (rest / left[:, None])[~explained]
    inverse = np.linalg.inv(corner) / lengths[:n_always, None]
    scales = left * lengths[n_always:]
    on_always = inverse @ root[:n_always, n_always:] * lengths[n_always:]
    return vectors, Units(float(scales[-1]), scales[:-1], on_always, inverse)


def _forward_path(vectors: np.ndarray, n_obs: int, most: int, among: int) -> list[int]:
    """Forward selection of columns, for as long as it improves a BIC that allows for a choice among so many."""
    residuals, share = vectors.copy(), 1.0
    chosen: list[int] = []
    while len(chosen) < most and share > 1e-28:
        norms = np.einsum("ij,ij->i", residuals[:-1], residuals[:-1])
        gains = np.where(norms > _NEARLY_DEPENDENT, (residuals[:-1] @ residuals[-1]) ** 2, 0) / (norms + 1e-300)
        best = int(gains.argmax())
        if gains[best] < share * -math.expm1(-math.log(n_obs * among) / n_obs):
            break
        chosen.append(best)
        residuals -= np.outer(residuals @ residuals[best] / norms[best], residuals[best])
        share = float(residuals[-1] @ residuals[-1])
    return chosen


def _least_squares(vectors: np.ndarray, columns: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
    """Coefficients, the diagonal of (X'X)^-1, and Q."""
    root = np.linalg.qr(vectors[[*columns, -1]].T, mode="r")
    inverse = np.linalg.inv(root[:-1, :-1])
    return inverse @ root[:-1, -1], (inverse**2).sum(axis=1), float(root[-1, -1] ** 2)


def reduce(
    design: Design, prior: CoefficientPrior, models: ModelPrior, least_freedom: int = LEAST_FREEDOM
) -> tuple[Problem, Units]:
    """`least_freedom` is the fewest residual degrees of freedom that the null model may have."""
    vectors, units = _project(design, least_freedom)
    n_always = len(design.always_columns)
    n_fixed = 1 + n_always
    freedom = design.n_obs - n_fixed
    anchor = np.zeros(len(vectors) - 1)
    if path := _forward_path(vectors, design.n_obs, min(freedom // 2, 100), max(len(anchor), design.n_candidates)):
        coefficients, variances, share = _least_squares(vectors, path)
        anchor[path] = np.where(coefficients**2 * freedom > _CERTAIN_T**2 * variances * share, coefficients, 0)
    first = np.cumsum([0, *(len(term.columns) for term in design.terms)])
    centre = (design.means[n_always:-1] - design.means[:n_always] @ units.on_always[:, :-1]) / units.columns
    return Problem(vectors, first, design.n_obs, n_fixed, prior, models, anchor, centre, tuple(path)), units


def independent_columns(problem: Problem) -> tuple[list[int], dict[int, float]]:
    """Independent columns from left to right, and the squared residual of each column that is dependent or nearly."""
    limit = problem.column_limit
    span = np.zeros((min(problem.n_columns, limit), problem.vectors.shape[1]))
    basis: list[int] = []
    weak = {}
    for column, vector in enumerate(problem.vectors[:-1]):
        if len(basis) >= limit:
            break
        known = span[: len(basis)]
        for _ in range(2):
            vector = vector - known @ vector @ known
        if (norm := float(vector @ vector)) < _NEARLY_DEPENDENT:
            weak[column] = norm
        if norm > COLLINEAR_RESIDUAL:
            span[len(basis)] = vector / math.sqrt(norm)
            basis.append(column)
    return basis, weak


def is_borderline(problem: Problem) -> bool:
    """Whether some column is so close to dependent that the verdict may turn on the order of the columns."""
    return any(norm > 1e-3 * COLLINEAR_RESIDUAL for norm in independent_columns(problem)[1].values())


def _refuse_exact_fit(design: Design, problem: Problem, units: Units, columns: list[int]) -> None:
    """A fit is exact when its residual is no more than the rounding of the numbers that went in."""
    coefficients, _, share = _least_squares(problem.vectors, columns)
    means = design.means[len(design.always_columns) :]
    offsets = np.abs(means) * math.sqrt(design.weight_sum) / np.append(units.columns, units.response)
    rounding = _EPSILON * (200 + 2 * offsets[[*columns, -1]]) * np.append(coefficients, 1)
    if share <= max(rounding @ rounding, 1e-23):
        names = listed(design.columns[c] for c, size in zip(columns, coefficients, strict=True) if abs(size) > 1e-6)
        raise ExactFit(
            f"The response '{design.response}' is an exact linear function of {names}, so Bayes factors are "
            "not defined. Leave out the column that was computed from the response, or from which it was computed."
        )


def _saturation_cure(problem: Problem) -> str:
    """Where the prior alone rules out the model with every term."""
    if not problem.is_surrogate or problem.n_fixed + problem.n_columns != problem.n_obs:
        return ""
    return " The saturated model has no Bayes factor under this prior, but it has one under --prior robust."


def examine(design: Design, problem: Problem, units: Units) -> list[str]:
    """Refuse what has no answer, and describe the models that get probability zero."""
    names, notes = design.columns, []
    basis, weak = independent_columns(problem)
    if problem.path and not problem.is_surrogate:
        _refuse_exact_fit(design, problem, units, list(problem.path))
    if not problem.is_surrogate and (0 < len(basis) < problem.freedom - 1 or len(basis) == problem.n_columns):
        _refuse_exact_fit(design, problem, units, basis)
    firsts = copies_among(problem.vectors[:-1])
    if (firsts != np.arange(len(firsts))).sum() > _ONE_BY_ONE:
        notes.append(copies_note(firsts, names))
        weak = {column: norm for column, norm in weak.items() if firsts[column] == column}
    if problem.n_columns > _MANY and len(weak) > _ONE_BY_ONE:
        notes += [f"Some columns depend on others, or nearly: {listed((names[c] for c in weak), 3)}."] * (
            problem.n_columns <= problem.column_limit
        )
        weak = {}
    for column, norm in list(weak.items())[:10]:
        earlier = [other for other in basis if other < column]
        weights = np.linalg.lstsq(problem.vectors[earlier].T, problem.vectors[column])[0]
        partners = listed(names[other] for other, size in zip(earlier, weights, strict=True) if abs(size) > 1e-5)
        cure = _POWERS if re.search(r"\^|\*\*|poly\(", names[column]) else ""
        if not partners:
            notes.append(
                f"'{names[column]}' depends on the terms in every model, so models with it get probability zero."
            )
        elif norm <= COLLINEAR_RESIDUAL:
            notes.append(
                f"'{names[column]}' is linearly dependent on {partners}. Models with all of them get probability "
                f"zero.{cure}"
            )
        else:
            notes.append(
                f"'{names[column]}' is nearly dependent on {partners} (1 - R^2 = {norm:.0e}), so models with all of "
                f"them lose precision.{cure or ' Drop one, or center() the variables of a product.'}"
            )
    if len(weak) > 10:
        notes.append(f"More columns are dependent or nearly so: {listed(names[c] for c in list(weak)[10:])}.")
    if problem.n_columns > problem.column_limit == problem.max_columns:
        notes.append(
            f"{problem.n_obs} rows cannot fit all {problem.n_columns} candidate columns ({listed(names, 3)}). "
            f"Models with more than {problem.column_limit} of them get probability zero.{_saturation_cure(problem)}"
        )
    return notes
