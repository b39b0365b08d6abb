"""Collinear columns and exact fits, which are looked for before any work.

A g-prior needs the inverse of X'X, so a model with collinear columns gets probability zero. The user is told which
columns those are. Collinear --always columns would rule out every model, and a response that some columns fit exactly
has no finite Bayes factor, so both are refused.

The columns are the unit vectors of a `Problem`, from which `reduction.py` has projected out the intercept and the
--always columns. So a column's *squared residual* on some others is 1 - R^2, and a model's residual sum of squares is
its *RSS ratio*, that over the null model's.
"""

import math
import re
from typing import TYPE_CHECKING

import numpy as np

from mpibvs.data.design.copies import copies_among, copies_note
from mpibvs.data.design.design import Design
from mpibvs.errors import ErrorCode, ExactFit, InputError, listed
from mpibvs.model.problem import COLLINEAR_RESIDUAL, Problem
from mpibvs.notes import Note, NoteCode

if TYPE_CHECKING:
    from mpibvs.model.reduction import Units

NEARLY_COLLINEAR = 1e-12  # a squared residual that leaves cross-products only about four of their sixteen digits
_BORDERLINE = 1e-3  # of `COLLINEAR_RESIDUAL`. A round guess at how far the columns' order can move a squared residual

# An exact fit. The first two are round allowances for the rounding of the reduction itself.
_ROUNDINGS = 200  # in each unit vector, in units of a double's precision
_LEAST_RSS_RATIO = 1e-23
_EPSILON = float(np.finfo(float).eps)

# Which columns a message names. All are round guesses, and bear on its words alone.
_LEAST_PARTNER = 1e-5  # a smaller coefficient in a linear relation between columns is taken for rounding
_LEAST_IN_EXACT_FIT = 1e-6  # the same for one with the response
_FEW = 3  # more copies than this share one note, and so do more collinear columns in a large table
_LARGE_TABLE = 200  # columns
_MOST_NOTES = 10  # on single columns


def least_squares(vectors: np.ndarray, columns: list[int]) -> tuple[np.ndarray, np.ndarray, float]:
    """Regress the last of the `vectors` on those. Returns the coefficients, the diagonal of (X'X)^-1, and the RSS."""
    root = np.linalg.qr(vectors[[*columns, -1]].T, mode="r")
    inverse = np.linalg.inv(root[:-1, :-1])
    return inverse @ root[:-1, -1], (inverse**2).sum(axis=1), float(root[-1, -1] ** 2)


def independent_columns(problem: Problem) -> tuple[list[int], dict[int, float]]:
    """Take the columns from left to right, by Gram-Schmidt, until there are as many as a model can have.

    Returns those that are independent, and the squared residual of each one that is collinear or nearly so.
    """
    limit = problem.column_limit
    orthonormal = np.zeros((min(problem.n_columns, limit), problem.vectors.shape[1]))
    basis: list[int] = []
    collinear = {}
    for column, vector in enumerate(problem.vectors[:-1]):
        if len(basis) >= limit:
            break
        known = orthonormal[: len(basis)]
        for _ in range(2):  # the second projection removes the rounding of the first
            vector = vector - known @ vector @ known
        squared_residual = float(vector @ vector)
        if squared_residual < NEARLY_COLLINEAR:
            collinear[column] = squared_residual
        if squared_residual > COLLINEAR_RESIDUAL:
            orthonormal[len(basis)] = vector / math.sqrt(squared_residual)
            basis.append(column)
    return basis, collinear


def is_borderline(problem: Problem) -> bool:
    """Whether some column is so close to collinear that the verdict may turn on the order of the columns."""
    _, collinear = independent_columns(problem)
    return any(squared_residual > _BORDERLINE * COLLINEAR_RESIDUAL for squared_residual in collinear.values())


def collinear_always(design: Design, root: np.ndarray, column: int) -> InputError:
    """The refusal of an --always column that is collinear with those before it. `root` has them all, at unit length.

    The term to leave out is one that the others span. It may come earlier, as a sex does before a person.
    """
    owner = np.repeat(np.arange(len(design.always)), [len(term.columns) for term in design.always])
    weights = np.linalg.lstsq(root[:, :column], root[:, column])[0]
    involved = np.unique(owner[[*np.flatnonzero(np.abs(weights) > _LEAST_PARTNER), column]])
    names = [design.always[term].name for term in involved]

    cure = f"The terms {listed(names)} overlap in part, and no flag cures that. Recode them."
    for term in involved[::-1]:
        own = root[:, owner == term]
        others = root[:, owner != term]
        residuals = own - others @ np.linalg.lstsq(others, own, rcond=math.sqrt(COLLINEAR_RESIDUAL))[0]
        if ((residuals**2).sum(axis=0) <= NEARLY_COLLINEAR).all():
            cure = f"Leave out '{design.always[term].name}', which adds nothing to the other terms in every model."
            break
    return InputError(
        f"The --always column '{design.always_columns[column]}' depends linearly on those before it. {cure}",
        code=ErrorCode.COLLINEAR,
    )


def _refuse_exact_fit(design: Design, problem: Problem, units: "Units", columns: list[int]) -> None:
    """A fit is exact when its residual is no more than the rounding of the numbers that went in."""
    coefficients, _, rss_ratio = least_squares(problem.vectors, columns)

    # Centring a column that lies far from zero magnifies its rounding, by its mean over its spread.
    means = design.means[len(design.always_columns) :]
    magnification = np.abs(means) * math.sqrt(design.weight_sum) / np.append(units.columns, units.response)
    rounding = _EPSILON * (_ROUNDINGS + 2 * magnification[[*columns, -1]]) * np.append(coefficients, 1)

    if rss_ratio <= max(rounding @ rounding, _LEAST_RSS_RATIO):
        used = np.array(columns)[np.abs(coefficients) > _LEAST_IN_EXACT_FIT]
        names = listed(design.columns[column] for column in used)
        raise ExactFit(
            f"The response '{design.response}' is an exact linear function of {names}, so Bayes factors are "
            "not defined. Leave out the column that was computed from the response, or from which it was computed."
        )


def _refuse_exact_fits(design: Design, problem: Problem, units: "Units", basis: list[int]) -> None:
    """Try the model of forward selection, and then all the independent columns, unless they would fit any response."""
    if problem.path:
        _refuse_exact_fit(design, problem, units, list(problem.path))

    # With --frequency, columns that fill the table's distinct rows also fit any response, though freedom is left.
    fills_distinct_rows = problem.n_fixed + len(basis) >= design.n_table_rows
    if fills_distinct_rows and len(basis) > problem.max_columns:
        return
    leaves_freedom = 0 < len(basis) < problem.freedom - 1
    if leaves_freedom or len(basis) == problem.n_columns:
        _refuse_exact_fit(design, problem, units, basis)


def _about_column(design: Design, problem: Problem, basis: list[int], column: int, squared_residual: float) -> str:
    """Name the earlier columns with which one is collinear, or nearly so."""
    name = design.columns[column]
    earlier = [other for other in basis if other < column]
    weights = np.linalg.lstsq(problem.vectors[earlier].T, problem.vectors[column])[0]
    partners = [
        design.columns[other] for other, weight in zip(earlier, weights, strict=True) if abs(weight) > _LEAST_PARTNER
    ]
    if not partners:
        return f"'{name}' depends on the terms in every model, so models with it get probability zero."

    if squared_residual <= COLLINEAR_RESIDUAL:
        finding = f"'{name}' is linearly dependent on {listed(partners)}. Models with all of them get probability zero."
        cure = ""
    else:
        finding = (
            f"'{name}' is nearly dependent on {listed(partners)} (1 - R^2 = {squared_residual:.0e}), so models with "
            "all of them lose precision."
        )
        cure = " Drop one, or center() the variables of a product."
    if re.search(r"\^|\*\*|poly\(", name):  # the formula wrote it as a power
        cure = " Raw powers of numbers far from zero are nearly alike: write poly(x, 3), or I(center(x)^3)."
    return finding + cure


def _about_columns(design: Design, problem: Problem, basis: list[int], collinear: dict[int, float]) -> list[str]:
    """A note on each collinear column, or one for many."""
    names = [design.columns[column] for column in collinear]
    if problem.n_columns > _LARGE_TABLE and len(collinear) > _FEW:
        if problem.n_columns > problem.column_limit:  # with more columns than rows, that is no news
            return []
        return [f"Some columns depend on others, or nearly: {listed(names, _FEW)}."]

    texts = [
        _about_column(design, problem, basis, column, collinear[column]) for column in list(collinear)[:_MOST_NOTES]
    ]
    if len(collinear) > _MOST_NOTES:
        texts.append(f"More columns are collinear or nearly so: {listed(names[_MOST_NOTES:])}.")
    return texts


def _about_too_few_rows(design: Design, problem: Problem) -> str:
    text = (
        f"{problem.n_obs} rows cannot fit all {problem.n_columns} candidate columns ({listed(design.columns, _FEW)}). "
        f"Models with more than {problem.column_limit} of them get probability zero."
    )
    if problem.is_surrogate and problem.n_fixed + problem.n_columns == problem.n_obs:  # the prior alone rules it out
        text += " The saturated model has no Bayes factor under this prior, but it has one under --prior robust."
    return text


def examine(design: Design, problem: Problem, units: "Units") -> list[Note]:
    """Refuse an exact fit, and describe the models that get probability zero."""
    basis, collinear = independent_columns(problem)
    if not problem.is_surrogate:  # a linear surrogate's response is not the user's
        _refuse_exact_fits(design, problem, units, basis)

    texts: list[str] = []
    originals = copies_among(problem.vectors[:-1])  # [column] the first that equals it
    n_copies = (originals != np.arange(len(originals))).sum()
    if n_copies > _FEW:
        texts.append(copies_note(originals, design.columns))
        collinear = {column: value for column, value in collinear.items() if originals[column] == column}
    texts += _about_columns(design, problem, basis, collinear)

    rows_limit_the_size = problem.column_limit == problem.max_columns
    if rows_limit_the_size and problem.n_columns > problem.column_limit:
        texts.append(_about_too_few_rows(design, problem))
    return [Note(NoteCode.COLLINEARITY, text) for text in texts]
