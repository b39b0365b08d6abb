"""The true Bayes factor of any model of a wide table, from a bounded cache of its columns.

A wide table has too many columns for their cross-products to be kept. So the cache is a small `Problem`, each of whose
terms is an *entry* that can hold any one column, as a unit vector from which the fixed columns are projected out. A
model's columns are brought into entries, and it is then scored as a model of that problem. A cross-product is computed
when it is first needed, and is NaN until then.

Entries are given out in turn, as by the hand of a clock. Which entry holds what sets the order of a model's columns,
which bears on rounding, so it is part of a chain's state.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, integers
from mpibvs.compiled.scalars import U, dot, signed
from mpibvs.data.tables.matrix import TYPES
from mpibvs.data.wide.table import Columns
from mpibvs.engines.mcmc.wide.projection import EXPLAINED, Projection
from mpibvs.likelihoods.laplace.fitting import Fitting
from mpibvs.likelihoods.laplace.newton import forget_column
from mpibvs.likelihoods.laplace.observations import TOTAL
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bit_operations import flip, has
from mpibvs.model.bitsets import n_words
from mpibvs.model.fit import Fitter, new_fitter, score
from mpibvs.model.problem import Problem, Space
from mpibvs.priors.models import ModelPrior
from mpibvs.sharing import NodeArray, writable

# The size of the cache. These are round guesses, and it is larger if the largest model needs that.
_MOST_ENTRIES = 512
_MOST_BYTES = 2**25  # of its vectors

_HINTS = 2**14  # a power of two. It is far more than the entries, so that cached terms seldom share a hint


class CacheContents(NamedTuple):
    """Which entry is given to which term. Checkpoints store these fields by name."""

    terms: np.ndarray  # [entry] its term plus one, or zero
    hints: np.ndarray  # [a term's last bits] the entry that such a term was last given
    hand: Fields  # `entry`: the one that was last given out


class ColumnCache(NamedTuple):
    """The table, and the problem whose terms are the entries."""

    # The table's matrix [column, row] is one of these four, and the others are empty. So one compiled type serves all.
    bytes_: np.ndarray
    shorts: np.ndarray
    singles: np.ndarray
    doubles: np.ndarray
    missing_code: float  # what marks a missing value there, beside NaN
    places: np.ndarray  # [term] its column in the matrix
    means: np.ndarray  # [term]
    projection: Projection

    space: Space  # its vectors are [entry, row], with the response's last
    fitter: Fitter  # its `gram` has their cross-products, in the upper triangle
    contents: CacheContents
    loaded: np.ndarray  # [entry] the term, plus one, whose vector is there. After a checkpoint is read, none is yet
    model: np.ndarray  # [word] scratch: a bit for each entry of the model
    chosen: np.ndarray  # [entry + 1] scratch: those entries as a list, and then the response's

    # For a likelihood that is fitted to the rows, and otherwise empty.
    variables: np.ndarray  # [variable, row] its `Observations.values`, with a column for each entry
    product_keys: np.ndarray  # of the cross-products that its fits have cached
    score_keys: np.ndarray  # of the Bayes factors that they have cached


def _problem_of_entries(problem: Problem, n_entries: int) -> Problem:
    """A problem with the same priors, and so many terms of one column. It has no data yet."""
    allowed = problem.models.size_weights[: problem.max_size + 1]
    size_weights = np.append(allowed, np.full(n_entries - problem.max_size, -np.inf))
    models = ModelPrior("", size_weights, np.zeros(n_entries), ((),) * n_entries)
    no_vectors = np.zeros((n_entries + 1, 8))
    first = np.arange(n_entries + 1)
    zeros = np.zeros(n_entries)
    return Problem(no_vectors, first, problem.n_obs, problem.n_fixed, problem.prior, models, zeros, zeros, ())


def _fitting_of_entries(problem: SurrogateProblem, of_entries: Problem) -> Fitting:
    """A fitter for the same response and fixed columns, with a column of zeros for each entry."""
    n_fixed = problem.n_fixed
    n_columns = n_fixed + of_entries.n_terms
    given = problem.setup.observed.values.array  # TOTAL is negative: the responses, trials and so on come last
    values = NodeArray.zeros((n_columns + len(given[TOTAL:]), given.shape[1]))
    values.array[:n_fixed] = given[:n_fixed]
    values.array[TOTAL:] = given[TOTAL:]
    setup = replace(
        problem.setup,
        observed=replace(problem.setup.observed, values=values),
        centre=np.zeros(n_columns),
        columns=np.arange(n_fixed, n_columns),
    )
    return SurrogateProblem(**vars(of_entries), setup=setup).fitting(strict=True)


def new_column_cache(columns: Columns, projection: Projection, problem: Problem) -> ColumnCache:
    """Make an empty cache. `problem` is that of any of the columns, and gives the priors."""
    n_rows = len(projection.roots)
    n_entries = max(min(_MOST_ENTRIES, _MOST_BYTES // (8 * n_rows)), problem.max_size + 2)
    of_entries = _problem_of_entries(problem, n_entries)

    vectors = np.zeros((n_entries + 1, n_rows))
    vectors[-1] = projection.response
    gram = np.zeros((n_entries + 1, n_entries + 8))  # a row is padded for loads of eight numbers
    gram[n_entries, n_entries] = projection.response @ projection.response
    space = of_entries.space()._replace(vectors=vectors)

    variables = np.zeros((0, 0))
    product_keys = score_keys = np.zeros(0, np.int64)
    if isinstance(problem, SurrogateProblem):
        fitting = _fitting_of_entries(problem, of_entries)
        space = space._replace(true_log_bf=fitting.scoring)
        variables = fitting.scorer.newton.work.variables
        product_keys = fitting.scorer.newton.keys
        score_keys = fitting.scorer.keys

    matrix = writable(columns.values.array)
    bytes_, shorts, singles, doubles = (matrix if matrix.dtype == kind else np.zeros((0, 0), kind) for kind in TYPES)
    return ColumnCache(
        bytes_=bytes_,
        shorts=shorts,
        singles=singles,
        doubles=doubles,
        missing_code=float(columns.missing_code),
        places=columns.places.array,
        means=columns.means.array,
        projection=Projection(*map(np.array, projection)),
        space=space,
        fitter=new_fitter(space, gram),
        contents=CacheContents(np.zeros(n_entries, np.int64), np.zeros(_HINTS, np.int16), integers(entry=0)),
        loaded=np.zeros(n_entries, np.int64),
        model=np.zeros(n_words(n_entries), U),
        chosen=np.zeros(n_entries + 1, np.int64),
        variables=variables,
        product_keys=product_keys,
        score_keys=score_keys,
    )


@inline
def _centre(stored: np.ndarray, missing_code: float, mean: float, out: np.ndarray) -> None:
    """Fill `out` [row] with a column [row] less its mean. A missing value is imputed by that mean."""
    for row in range(len(stored)):
        value = np.float64(stored[row])
        is_present = value == value and value != missing_code  # NaN differs from itself
        out[row] = value - mean if is_present else 0.0


@inline
def _to_unit_vector(projection: Projection, vector: np.ndarray) -> None:
    """Weight a centred column [row], project out the fixed columns, and scale it. It is zero if they explain it."""
    roots, fixed, _ = projection
    n_rows = len(roots)
    for row in range(n_rows):
        vector[row] *= roots[row]
    squares_before = dot(vector, vector, n_rows)
    for index in range(len(fixed)):
        basis = fixed[index]
        factor = dot(vector, basis, n_rows)
        for row in range(n_rows):
            vector[row] -= factor * basis[row]
    squares_left = dot(vector, vector, n_rows)
    scale = 1 / math.sqrt(squares_left) if squares_left > EXPLAINED * squares_before else 0.0
    for row in range(n_rows):
        vector[row] *= scale


@routine
def _load(cache: ColumnCache, entry: int, term: int) -> None:
    """Bring a term's column into an entry, and forget the cross-products of what was there."""
    vector = cache.space.vectors[entry]
    place = cache.places[term]
    mean = cache.means[term]
    if len(cache.bytes_):
        _centre(cache.bytes_[place], cache.missing_code, mean, vector)
    elif len(cache.shorts):
        _centre(cache.shorts[place], cache.missing_code, mean, vector)
    elif len(cache.singles):
        _centre(cache.singles[place], cache.missing_code, mean, vector)
    else:
        _centre(cache.doubles[place], cache.missing_code, mean, vector)

    if len(cache.variables):  # a fit to the rows takes it with unit variance, and not projected
        n_rows = len(cache.projection.roots)
        column = len(cache.projection.fixed) + entry
        standardised = cache.variables[column]
        scale = math.sqrt(n_rows / dot(vector, vector, n_rows))
        for row in range(n_rows):
            standardised[row] = scale * vector[row]
        forget_column(cache.product_keys, len(cache.variables), column)

    _to_unit_vector(cache.projection, vector)
    gram = cache.fitter.gram
    for other in range(len(gram)):
        gram[min(entry, other), max(entry, other)] = math.nan
    cache.loaded[entry] = term + 1


@inline
def _entry_for(contents: CacheContents, term: int, in_use: np.ndarray) -> int:
    """The hinted entry if it has this term, or else the next whose bit is not set in `in_use` [word], given to it.

    So a cached term whose hint another has taken gets a second entry. That costs one more load.
    """
    hint = term & (_HINTS - 1)
    entry = signed(contents.hints[hint])
    if contents.terms[entry] != term + 1:
        entry = (contents.hand.entry + 1) % len(contents.terms)
        while has(in_use, entry):
            entry = (entry + 1) % len(contents.terms)
        contents.hand.entry = entry
        contents.terms[entry] = term + 1
        contents.hints[hint] = entry
    return entry


@inline
def _fill_cross_products(cache: ColumnCache, count: int) -> None:
    """Compute those that are missing among the first so many of `cache.chosen`."""
    chosen = cache.chosen
    vectors = cache.space.vectors
    gram = cache.fitter.gram
    for i in range(count):
        for j in range(i + 1):
            low = min(chosen[i], chosen[j])
            high = max(chosen[i], chosen[j])
            if math.isnan(gram[low, high]):
                gram[low, high] = dot(vectors[low], vectors[high], vectors.shape[1])


@routine
def score_terms(cache: ColumnCache, terms: np.ndarray, count: int) -> float:
    """The log of Bayes factor times prior weight, of the model whose terms are listed in `terms[:count]`."""
    if count > cache.space.max_size:
        return -math.inf

    model = cache.model
    for word in range(len(model)):
        model[word] = 0
    for index in range(count):
        term = terms[index]
        entry = _entry_for(cache.contents, term, model)
        if cache.loaded[entry] != term + 1:
            _load(cache, entry, term)
        flip(model, entry)
        cache.chosen[index] = entry
    cache.chosen[count] = len(cache.loaded)  # the response
    _fill_cross_products(cache, count + 1)

    # A fit is cached under its entries, which may hold other columns by now.
    for index in range(len(cache.score_keys)):
        cache.score_keys[index] = 0
    return score(cache.space, cache.fitter, model)
