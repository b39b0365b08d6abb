"""Scores one model from scratch, in compiled code. The engines do so where they cannot update a neighbour's fit.

A least-squares fit gives the RSS ratio Q, the model's residual sum of squares over the null model's. The columns have
unit length, so Q is the last pivot in the Cholesky elimination of the cross-products of the model's columns and the
response. Cross-products square the condition number, so where a pivot is small, the fit is made again by modified
Gram-Schmidt on the columns themselves.

Every `model` is a bit set of shape (words,), and k is its number of columns.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.emit import WIDTH
from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, registers, splat, store
from mpibvs.compiled.scalars import U, dot, lowest_bit
from mpibvs.model.problem import COLLINEAR_RESIDUAL, Space, has_parents
from mpibvs.priors.bayes_factors import log_bf

DOUBTFUL_PIVOT = 1e-7  # cross-products cannot tell a smaller squared residual from zero with confidence
DOUBTFUL_RSS_RATIO = 1e-4  # cross-products keep too few digits of a Q that falls by this factor


class Fitter(NamedTuple):
    """The workspace of a fit. `most` is the columns of the largest model, and one more for the response."""

    gram: np.ndarray  # [column, column] all cross-products, the response's last. Rows are padded to whole registers
    columns: np.ndarray  # [column] starts with the columns of the model in hand, and then the response
    factor: np.ndarray  # [most, most] their cross-products under elimination, in the upper triangle. Padded likewise
    basis: np.ndarray  # [most, row] the orthosquared_normal vectors of Gram-Schmidt


def new_fitter(space: Space, gram: np.ndarray | None = None) -> Fitter:
    """A workspace for the space's models. `gram` may be that of another fitter of the same columns."""
    count, rows = space.vectors.shape
    most = space.max_columns + 1
    if gram is None:
        gram = np.zeros((count, math.ceil(count / WIDTH) * WIDTH))
        gram[:, :count] = space.vectors @ space.vectors.T
    return Fitter(
        gram=gram,
        columns=np.zeros(count, np.int64),
        factor=registers(most, math.ceil(most / WIDTH)).reshape(most, -1),
        basis=np.zeros((most, rows)),
    )


@routine
def orthogonal_rss_ratio(vectors: np.ndarray, columns: np.ndarray, k: int, basis: np.ndarray) -> float:
    """Q by modified Gram-Schmidt, or NaN if the model's columns are collinear.

    `vectors` has shape (columns + 1, rows). `columns` lists the model's k and then the response. `basis`, of shape
    (k + 1 or more, rows), is overwritten.
    """
    rows = vectors.shape[1]
    squared_norm = 1.0
    for i in range(k + 1):
        vector = basis[i]
        for row in range(rows):
            vector[row] = vectors[columns[i], row]
        for j in range(i):
            factor = dot(vector, basis[j], rows)
            for row in range(rows):
                vector[row] -= factor * basis[j, row]
        squared_norm = dot(vector, vector, rows)
        if i < k and squared_norm <= COLLINEAR_RESIDUAL:
            return math.nan
        scale = 1 / math.sqrt(squared_norm)
        for row in range(rows):
            vector[row] *= scale
    return squared_norm


@inline
def gather_columns(first: np.ndarray, model: np.ndarray, columns: np.ndarray) -> int:
    """List a model's columns and then the response, at the start of `columns`. Returns k.

    `first` has shape (terms + 1,): term j owns the columns from first[j] up to first[j + 1].
    """
    k = 0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            term = 64 * word + lowest_bit(bits)
            bits &= bits - U(1)  # clears the lowest set bit
            for column in range(first[term], first[term + 1]):
                columns[k] = column
                k += 1
    columns[k] = first[len(first) - 1]
    return k


@inline
def _rss_ratio(vectors: np.ndarray, fitter: Fitter, k: int) -> float:
    """Q of the k columns that `fitter.columns` lists, or NaN if they are collinear. `vectors` is the space's."""
    factor, columns = fitter.factor, fitter.columns
    pivot = 1.0
    for i in range(k + 1):
        source = fitter.gram[columns[i]]
        for j in range(i, k + 1):
            factor[i, j] = source[columns[j]]
    for i in range(k + 1):
        pivot = factor[i, i]
        if pivot < (DOUBTFUL_PIVOT if i < k else DOUBTFUL_RSS_RATIO):
            return orthogonal_rss_ratio(vectors, columns, k, fitter.basis)
        inverse = 1 / pivot
        for j in range(i + 1, k + 1):
            ratio = splat(factor[i, j] * inverse)
            for block in range(j >> 3, (k >> 3) + 1):  # lanes outside the upper triangle are never read
                store(factor[j], block, load(factor[j], block) - ratio * load(factor[i], block))
    return pivot


@inline
def log_prior(space: Space, model: np.ndarray) -> float:
    """The log of the model's prior weight: minus infinity if its size or heredity rules it out."""
    size = 0
    odds = 0.0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            term = 64 * word + lowest_bit(bits)
            bits &= bits - U(1)  # clears the lowest set bit
            if not has_parents(space, model, term):
                return -math.inf
            size += 1
            odds += space.log_odds[term]
    return odds + space.size_weights[size]


@routine
def score(space: Space, fitter: Fitter, model: np.ndarray) -> float:
    """The log of Bayes factor times prior weight: minus infinity for a model that is ruled out."""
    prior = log_prior(space, model)
    k = gather_columns(space.first, model, fitter.columns)
    if prior == -math.inf or k > space.max_columns:
        return -math.inf
    rss_ratio = _rss_ratio(space.vectors, fitter, k)
    if not rss_ratio >= 0:  # NaN, for collinear columns
        return -math.inf
    if len(space.true_log_bf):  # least squares is only a linear surrogate
        return prior + invoke(space.true_log_bf, model)
    return prior + log_bf(space.bayes, k, rss_ratio)
