"""One model's fit from scratch, in compiled code: by Cholesky where that is accurate, by Gram-Schmidt otherwise."""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.lanes import load, registers, splat, store
from mpibvs.compiled.scalars import U, dot, lowest_bit
from mpibvs.model.problem import DEPENDENT, Space, has_parents
from mpibvs.priors.bayes_factors import log_bf

DOUBTFUL_PIVOT = 1e-7  # cross-products cannot tell a smaller squared residual from zero with confidence
DOUBTFUL_RSS_RATIO = 1e-4  # nor keep enough digits of a Q that falls by this factor


class Fitter(NamedTuple):
    gram: np.ndarray  # its rows are padded to whole registers
    columns: np.ndarray
    factor: np.ndarray
    basis: np.ndarray


def new_fitter(space: Space, gram: np.ndarray | None = None) -> Fitter:
    """`gram` may be that of another fitter of the same columns."""
    (count, rows), most = space.vectors.shape, space.max_columns + 1
    if gram is None:
        gram = np.zeros((count, -(-count // 8) * 8))
        gram[:, :count] = space.vectors @ space.vectors.T
    return Fitter(
        gram, np.zeros(count, np.int64), registers(most, -(-most // 8)).reshape(most, -1), np.zeros((most, rows))
    )


@routine
def orthogonal_rss_ratio(vectors: np.ndarray, columns: np.ndarray, k: int, basis: np.ndarray) -> float:
    """Q of the first k columns, which the response follows in `columns`; NaN if they are dependent."""
    rows, norm = vectors.shape[1], 1.0
    for i in range(k + 1):
        vector = basis[i]
        for row in range(rows):
            vector[row] = vectors[columns[i], row]
        for j in range(i):
            factor = dot(vector, basis[j], rows)
            for row in range(rows):
                vector[row] -= factor * basis[j, row]
        norm = dot(vector, vector, rows)
        if i < k and norm <= DEPENDENT:
            return math.nan
        scale = 1 / math.sqrt(norm)
        for row in range(rows):
            vector[row] *= scale
    return norm


@inline
def gather_columns(first: np.ndarray, model: np.ndarray, columns: np.ndarray) -> int:
    """List a model's columns and then the response. Returns how many the model has."""
    k = 0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
            for column in range(first[term], first[term + 1]):
                columns[k] = column
                k += 1
    columns[k] = first[len(first) - 1]
    return k


@inline
def _share(vectors: np.ndarray, fitter: Fitter, k: int) -> float:
    factor, columns, pivot = fitter.factor, fitter.columns, 1.0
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
    size, odds = 0, 0.0
    for word in range(len(model)):
        bits = model[word]
        while bits:
            term, bits = 64 * word + lowest_bit(bits), bits & (bits - U(1))
            if not has_parents(space, model, term):
                return -math.inf
            size, odds = size + 1, odds + space.log_odds[term]
    return odds + space.size_weights[size]


@routine
def score(space: Space, fitter: Fitter, model: np.ndarray) -> float:
    """The log of Bayes factor times prior weight: minus infinity for a model that is ruled out."""
    prior, k = log_prior(space, model), gather_columns(space.first, model, fitter.columns)
    if prior == -math.inf or k > space.max_columns:
        return -math.inf
    share = _share(space.vectors, fitter, k)
    if not share >= 0:
        return -math.inf
    return prior + (invoke(space.true_log_bf, model) if len(space.true_log_bf) else log_bf(space.bayes, k, share))
