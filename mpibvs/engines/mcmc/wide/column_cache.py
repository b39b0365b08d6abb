"""The true Bayes factor of any model of a wide table, from a bounded cache of its columns.

The cache is a small `Problem` whose terms are slots. A model's columns are brought into slots, and it is then scored as
any other. A cross-product is computed when it is first needed. Which slot holds what bears on rounding, so it is part
of a chain's state.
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
from mpibvs.likelihoods.laplace.newton import forget_line
from mpibvs.likelihoods.laplace.observations import TOTAL
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.bit_operations import flip, has
from mpibvs.model.fit import Fitter, new_fitter, score
from mpibvs.model.problem import Problem, Space
from mpibvs.priors.models import ModelPrior
from mpibvs.sharing import NodeArray, writable

_SLOTS, _CACHE_BYTES, _HINTS = 512, 2**25, 2**14


class Held(NamedTuple):
    terms: np.ndarray  # [slot] its term plus one, or zero
    hints: np.ndarray  # by a term's last bits, the slot that it was last given
    hand: Fields  # slot: the one that was last given out


class Slots(NamedTuple):
    bytes_: np.ndarray  # the matrix is one of these four, and the others are empty
    shorts: np.ndarray
    singles: np.ndarray
    doubles: np.ndarray
    gap: float
    places: np.ndarray
    means: np.ndarray
    projection: Projection
    space: Space
    fitter: Fitter
    held: Held
    loaded: np.ndarray  # as `held.terms`, for what the vectors are of
    model: np.ndarray  # of slots
    chosen: np.ndarray  # those, as a list
    lines: np.ndarray  # the rest is for a response that is not normal, as in `Scorer`
    product_keys: np.ndarray
    score_keys: np.ndarray


def new_slots(columns: Columns, projection: Projection, problem: Problem) -> Slots:
    """`problem` is that of any of the columns, and gives the priors."""
    n_rows, n_fixed = len(projection.roots), problem.n_fixed
    count = max(min(_SLOTS, _CACHE_BYTES // (8 * n_rows)), problem.max_size + 2)
    weights = np.append(problem.models.size_weights[: problem.max_size + 1], np.full(count - problem.max_size, -np.inf))
    models, zeros = ModelPrior("", weights, np.zeros(count), ((),) * count), np.zeros(count)
    own = Problem(
        np.zeros((count + 1, 8)), np.arange(count + 1), problem.n_obs, n_fixed, problem.prior, models, zeros, zeros, ()
    )
    gram, vectors = np.zeros((count + 1, count + 8)), np.zeros((count + 1, n_rows))
    vectors[-1], gram[count, count] = projection.response, projection.response @ projection.response
    space, lines, keys = own.space()._replace(vectors=vectors), np.zeros((0, 0)), [np.zeros(0, np.int64)] * 2
    if isinstance(problem, SurrogateProblem):
        setup = problem.setup
        given = setup.observed.values.array
        values = NodeArray.zeros((n_fixed + count - TOTAL, given.shape[1]))
        lines = values.array
        lines[:n_fixed], lines[TOTAL:] = given[:n_fixed], given[TOTAL:]
        observed, centre = replace(setup.observed, values=values), np.zeros(n_fixed + count)
        setup = replace(setup, observed=observed, centre=centre, lines=n_fixed + np.arange(count))
        fitting = SurrogateProblem(**vars(own), setup=setup).fitting(strict=True)
        space, keys = space._replace(true_log_bf=fitting.scoring), [fitting.scorer.newton.keys, fitting.scorer.keys]
    matrix = writable(columns.values.array)
    bytes_, shorts, singles, doubles = (matrix if matrix.dtype == kind else np.zeros((0, 0), kind) for kind in TYPES)
    return Slots(
        bytes_,
        shorts,
        singles,
        doubles,
        float(columns.gap),
        columns.places.array,
        columns.means.array,
        Projection(*map(np.array, projection)),
        space,
        new_fitter(space, gram),
        Held(np.zeros(count, np.int64), np.zeros(_HINTS, np.int16), integers(slot=0)),
        np.zeros(count, np.int64),
        np.zeros(-(-count // 64), U),
        np.zeros(count + 1, np.int64),
        lines,
        *keys,
    )


@inline
def _centre(stored: np.ndarray, gap: float, mean: float, out: np.ndarray) -> None:
    for row in range(len(stored)):
        value = np.float64(stored[row])
        out[row] = value - mean if value == value and value != gap else 0.0


@routine
def _load(slots: Slots, slot: int, term: int) -> None:
    (roots, fixed, _), vector, gram = slots.projection, slots.space.vectors[slot], slots.fitter.gram
    place, mean, n_rows = slots.places[term], slots.means[term], len(roots)
    if len(slots.bytes_):
        _centre(slots.bytes_[place], slots.gap, mean, vector)
    elif len(slots.shorts):
        _centre(slots.shorts[place], slots.gap, mean, vector)
    elif len(slots.singles):
        _centre(slots.singles[place], slots.gap, mean, vector)
    else:
        _centre(slots.doubles[place], slots.gap, mean, vector)
    if len(slots.lines):
        line, scale = slots.lines[len(fixed) + slot], math.sqrt(n_rows / dot(vector, vector, n_rows))
        for row in range(n_rows):
            line[row] = scale * vector[row]
        forget_line(slots.product_keys, len(slots.lines), len(fixed) + slot)
    for row in range(n_rows):
        vector[row] *= roots[row]
    whole = dot(vector, vector, n_rows)
    for index in range(len(fixed)):
        basis = fixed[index]
        factor = dot(vector, basis, n_rows)
        for row in range(n_rows):
            vector[row] -= factor * basis[row]
    left = dot(vector, vector, n_rows)
    scale = 1 / math.sqrt(left) if left > EXPLAINED * whole else 0.0
    for row in range(n_rows):
        vector[row] *= scale
    for other in range(len(gram)):
        gram[min(slot, other), max(slot, other)] = math.nan
    slots.loaded[slot] = term + 1


@routine
def score_terms(slots: Slots, terms: np.ndarray, count: int) -> float:
    """The log of Bayes factor times prior weight, of the first so many terms."""
    held, model, chosen, vectors = slots.held, slots.model, slots.chosen, slots.space.vectors
    if count > slots.space.max_size:
        return -math.inf
    for word in range(len(model)):
        model[word] = 0
    for index in range(count):
        term = terms[index]
        slot = signed(held.hints[term & (_HINTS - 1)])
        if held.terms[slot] != term + 1:
            slot = (held.hand.slot + 1) % len(held.terms)
            while has(model, slot):
                slot = (slot + 1) % len(held.terms)
            held.hand.slot, held.terms[slot], held.hints[term & (_HINTS - 1)] = slot, term + 1, slot
        if slots.loaded[slot] != term + 1:
            _load(slots, slot, term)
        flip(model, slot)
        chosen[index] = slot
    chosen[count] = len(held.terms)
    for i in range(count + 1):
        for j in range(i + 1):
            low, high = min(chosen[i], chosen[j]), max(chosen[i], chosen[j])
            if math.isnan(slots.fitter.gram[low, high]):
                slots.fitter.gram[low, high] = dot(vectors[low], vectors[high], vectors.shape[1])
    for index in range(len(slots.score_keys)):
        slots.score_keys[index] = 0
    return score(slots.space, slots.fitter, model)
