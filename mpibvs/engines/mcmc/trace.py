"""What a Gibbs chain keeps of its draws, in memory that does not grow with its length.

Quantities that need an error bar are summed in up to 256 consecutive batches. Pairs are summed whole. Every
`stride`-th draw is stored. The best distinct models are counted exactly: one that ends among the best was entered at
its first visit and never dropped.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.engines.mcmc.swept_matrix import Swept, row_number
from mpibvs.engines.samplers.model_set import ModelSet, append, find, new_model_set, replace_content
from mpibvs.model.heap import copy
from mpibvs.model.moments import add_absent
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import variance_factors

BATCHES = 256
SCORE, G = range(2)  # the columns of `draw_values`
FEWEST_KEPT = 1000  # models, so that the normalising constant has a set to count visits to whatever --top is


class Trace(NamedTuple):
    plan: Fields  # draws in all, stride, and reference_from: the draw at which `reference` is fixed
    sizes: np.ndarray  # [batch] its draws
    conditional: np.ndarray  # [batch, term] conditional probabilities of inclusion
    included: np.ndarray  # [batch, term]
    dimension: np.ndarray  # [batch, size]
    deviations: np.ndarray  # [batch, column] coefficients less their anchors
    hits: np.ndarray  # [batch] visits to the reference set
    joint: np.ndarray  # a pair is counted on one side of the diagonal or the other, as in `second`
    second: np.ndarray
    variance: Fields  # total
    draws: np.ndarray
    draw_values: np.ndarray  # [draw] its score and g
    best: ModelSet
    visits: np.ndarray
    reference: ModelSet  # the best models of the first eighth of the chain
    bars: Fields  # best and reference: the lowest score that may enter the one, and that is in the other


def new_trace(space: Space, words: int, n_draws: int, stored: int, top: int, moments: bool) -> Trace:
    n_terms, n_columns = len(space.log_odds), len(space.anchor) * moments
    n_batches, stride, kept = min(BATCHES, n_draws), -(-n_draws // max(stored, 1)), max(top, FEWEST_KEPT)
    stored = -(-n_draws // stride)
    return Trace(
        integers(draws=n_draws, stride=stride, reference_from=-(-(n_batches // 8) * n_draws // n_batches)),
        np.zeros(n_batches),
        np.zeros((n_batches, n_terms)),
        np.zeros((n_batches, n_terms)),
        np.zeros((n_batches, n_terms + 1)),
        np.zeros((n_batches, n_columns)),
        np.zeros(n_batches),
        np.zeros((n_terms, n_terms)),
        np.zeros((n_columns, n_columns)),
        floats(total=0),
        np.zeros((stored, words), np.uint64),
        np.zeros((stored, 2)),
        new_model_set(2 * kept, words),
        np.zeros(2 * kept, np.int64),
        new_model_set(kept, words),
        floats(best=-math.inf, reference=math.inf),
    )


def keep_best(trace: Trace) -> int:
    """Sort the catalogue and drop its worse half if it is that full. Returns how many models remain."""
    best, kept = trace.best, len(trace.reference.scores)
    order = np.argsort(-best.scores[: best.used.entries], kind="stable")[:kept]
    trace.visits[: len(order)], trace.visits[len(order) :] = trace.visits[order], 0
    replace_content(best, best.models[order], best.scores[order])
    if len(order) == kept:
        trace.bars.best = best.scores[kept - 1]
    return len(order)


def fix_reference(trace: Trace) -> None:
    count = keep_best(trace)
    replace_content(trace.reference, trace.best.models[:count], trace.best.scores[:count])
    trace.bars.reference = trace.best.scores[count - 1] - 1e-3


def double(trace: Trace) -> None:
    """Make room for as many draws again: merge neighbouring batches and thin the stored draws."""
    trace.plan.draws *= 2
    trace.plan.stride *= 2
    for sums in (trace.sizes, trace.conditional, trace.included, trace.dimension, trace.deviations, trace.hits):
        sums[: BATCHES // 2], sums[BATCHES // 2 :] = sums[::2] + sums[1::2], 0
    for stored in (trace.draws, trace.draw_values):
        stored[: len(stored[::2])] = stored[::2].copy()


@inline
def record_model(trace: Trace, draw: int, batch: int, model: np.ndarray, score: float, g: float) -> None:
    trace.sizes[batch] += 1
    if draw % trace.plan.stride == 0:
        place = draw // trace.plan.stride
        copy(model, trace.draws[place])
        trace.draw_values[place, SCORE], trace.draw_values[place, G] = score, g
    if score >= trace.bars.best:
        slot = find(trace.best, model)
        if not trace.best.slots[slot]:
            trace.best.slots[slot] = append(trace.best, model, score) + 1
        trace.visits[trace.best.slots[slot] - 1] += 1
    if score >= trace.bars.reference and trace.reference.slots[find(trace.reference, model)]:
        trace.hits[batch] += 1


@inline
def record_terms(trace: Trace, batch: int, members: np.ndarray, size: int, n_outer: int) -> None:
    trace.dimension[batch, size + n_outer] += 1
    for i in range(size):
        trace.included[batch, members[i]] += 1
        for j in range(i):
            trace.joint[members[i], members[j]] += 1


@inline
def record_moments(
    space: Space, trace: Trace, batch: int, swept: Swept, deviations: np.ndarray, loss: float, squared_loss: float
) -> None:
    """The model's own posterior moments, which have less variance than a draw of its coefficients would."""
    anchor, second, k = space.anchor, trace.second, swept.used.columns
    variance, noise = variance_factors(loss, squared_loss, swept.diagonal[len(anchor)])
    trace.variance.total += variance / (space.bayes.freedom - 2)
    noise, spread = noise / (space.bayes.freedom - 2), squared_loss - loss * loss
    for i in range(k):
        column = swept.columns[i]
        deviation = deviations[i] = (1 - loss) * swept.cross[column] - anchor[column]
        trace.deviations[batch, column] += deviation
        for j in range(i + 1):
            other = swept.columns[j]
            value = deviation * deviations[j] - noise * swept.rows[row_number(swept, column), other]
            second[column, other] += value + spread * swept.cross[column] * swept.cross[other]
    add_absent(space, trace.deviations[batch], second, swept.columns, deviations, k, 1.0)
