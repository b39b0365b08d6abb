"""What a Gibbs chain keeps of its draws, in memory that does not grow with its length.

Quantities that need a standard error are summed in up to 256 consecutive batches. Pairs are summed whole. Every
`stride`-th draw is stored. Visits to the best distinct models are counted exactly: one that ends among the best was
entered at its first visit and never dropped. A model's score is the log of its Bayes factor times its prior weight.

The best models of the chain's first eighth become its reference set. How often later draws fall in that set gives the
normalising constant (`verdict.py`).
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.engines.mcmc.swept_matrix import Swept, row_number
from mpibvs.engines.samplers.model_set import ModelSet, append, find, new_model_set, replace_content
from mpibvs.model.bit_operations import copy
from mpibvs.model.moments import add_absent
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import variance_factors

BATCHES = 256  # a power of two, so that they merge in pairs when a chain is doubled
SCORE, G = range(2)  # the columns of `draw_values`
FEWEST_KEPT = 1000  # models, so that the normalising constant has a set to count visits to whatever --top is
_REFERENCE_PART = 8  # the set is fixed after one in so many of the batches, which leaves most of them to count visits
_SCORE_SLACK = 1e-3  # a model's score differs a little between visits, by rounding


class Trace(NamedTuple):
    plan: Fields  # draws in all, stride, and reference_from: the draw at which `reference` is fixed
    sizes: np.ndarray  # [batch] its draws
    conditional: np.ndarray  # [batch, term] conditional probabilities of inclusion
    included: np.ndarray  # [batch, term]
    dimension: np.ndarray  # [batch, size]
    deviations: np.ndarray  # [batch, column] coefficients less their `Space.anchor`
    hits: np.ndarray  # [batch] visits to the reference set
    joint: np.ndarray  # [term, term] a pair is counted on one side of the diagonal or the other
    second: np.ndarray  # [column, column] second moments of the deviations, in the same way
    variance: Fields  # total, of the errors' variance
    draws: np.ndarray  # [stored draw, word]
    draw_values: np.ndarray  # [stored draw, 2] its score and g
    best: ModelSet  # with room for twice as many as are kept
    visits: np.ndarray  # [entry of best]
    reference: ModelSet
    thresholds: Fields  # best and reference: the lowest score that may enter the one, and that is in the other


def _divided_up(count: int, divisor: int) -> int:
    return -(-count // divisor)


def new_trace(space: Space, words: int, n_draws: int, most_stored: int, top: int, moments: bool) -> Trace:
    n_terms = len(space.log_odds)
    n_columns = len(space.anchor) if moments else 0
    n_batches = min(BATCHES, n_draws)
    stride = _divided_up(n_draws, max(most_stored, 1))
    n_stored = _divided_up(n_draws, stride)
    n_kept = max(top, FEWEST_KEPT)
    reference_from = _divided_up(n_batches // _REFERENCE_PART * n_draws, n_batches)  # the start of a batch
    return Trace(
        plan=integers(draws=n_draws, stride=stride, reference_from=reference_from),
        sizes=np.zeros(n_batches),
        conditional=np.zeros((n_batches, n_terms)),
        included=np.zeros((n_batches, n_terms)),
        dimension=np.zeros((n_batches, n_terms + 1)),
        deviations=np.zeros((n_batches, n_columns)),
        hits=np.zeros(n_batches),
        joint=np.zeros((n_terms, n_terms)),
        second=np.zeros((n_columns, n_columns)),
        variance=floats(total=0),
        draws=np.zeros((n_stored, words), np.uint64),
        draw_values=np.zeros((n_stored, 2)),
        best=new_model_set(2 * n_kept, words),
        visits=np.zeros(2 * n_kept, np.int64),
        reference=new_model_set(n_kept, words),
        thresholds=floats(best=-math.inf, reference=math.inf),
    )


@inline
def is_full(trace: Trace) -> bool:
    """Whether `keep_best` must make room before the next draw."""
    return trace.best.used.entries >= len(trace.visits)


def keep_best(trace: Trace) -> int:
    """Sort the best models, and drop those beyond the number that is kept. Returns how many remain."""
    best = trace.best
    n_kept = len(trace.reference.scores)
    order = np.argsort(-best.scores[: best.used.entries], kind="stable")[:n_kept]
    trace.visits[: len(order)] = trace.visits[order]
    trace.visits[len(order) :] = 0
    replace_content(best, best.models[order], best.scores[order])
    if len(order) == n_kept:
        trace.thresholds.best = best.scores[n_kept - 1]
    return len(order)


def fix_reference(trace: Trace) -> None:
    """Make the best models so far the reference set."""
    count = keep_best(trace)
    replace_content(trace.reference, trace.best.models[:count], trace.best.scores[:count])
    trace.thresholds.reference = trace.best.scores[count - 1] - _SCORE_SLACK


def double_length(trace: Trace) -> None:
    """Make room for as many draws again: merge neighbouring batches and thin the stored draws."""
    trace.plan.draws *= 2
    trace.plan.stride *= 2
    for sums in (trace.sizes, trace.conditional, trace.included, trace.dimension, trace.deviations, trace.hits):
        sums[: BATCHES // 2] = sums[::2] + sums[1::2]
        sums[BATCHES // 2 :] = 0
    for stored in (trace.draws, trace.draw_values):
        thinned = stored[::2].copy()
        stored[: len(thinned)] = thinned


@inline
def record_model(trace: Trace, draw: int, batch: int, model: np.ndarray, score: float, g: float) -> None:
    """Count `model` [word] as the draw of that number."""
    trace.sizes[batch] += 1
    if draw % trace.plan.stride == 0:
        place = draw // trace.plan.stride
        copy(model, trace.draws[place])
        trace.draw_values[place, SCORE] = score
        trace.draw_values[place, G] = g
    if score >= trace.thresholds.best:
        bucket = find(trace.best, model)
        if not trace.best.buckets[bucket]:
            trace.best.buckets[bucket] = append(trace.best, model, score) + 1
        trace.visits[trace.best.buckets[bucket] - 1] += 1
    if score >= trace.thresholds.reference and trace.reference.buckets[find(trace.reference, model)]:
        trace.hits[batch] += 1


@inline
def record_terms(trace: Trace, batch: int, members: np.ndarray, size: int, n_further: int) -> None:
    """The first `size` of `members` [term] are in the model. Further terms count only in its size."""
    trace.dimension[batch, size + n_further] += 1
    for i in range(size):
        trace.included[batch, members[i]] += 1
        for j in range(i):
            trace.joint[members[i], members[j]] += 1


@inline
def record_moments(
    space: Space, trace: Trace, batch: int, swept: Swept, deviations: np.ndarray, loss: float, squared_loss: float
) -> None:
    """Add the model's own posterior moments, which have less variance than a draw of its coefficients would.

    `loss` and `squared_loss` are the posterior means of 1 / (1 + g) and its square. `deviations` [column] is scratch.
    """
    anchor = space.anchor
    second = trace.second
    k = swept.used.columns
    rss_ratio = swept.diagonal[len(anchor)]
    variance, noise = variance_factors(loss, squared_loss, rss_ratio)
    trace.variance.total += variance / (space.bayes.freedom - 2)
    noise /= space.bayes.freedom - 2  # the factor on (X'X)^-1, which the swept rows hold with a minus sign
    loss_variance = squared_loss - loss * loss
    for i in range(k):
        column = swept.columns[i]
        deviation = deviations[i] = (1 - loss) * swept.cross[column] - anchor[column]
        trace.deviations[batch, column] += deviation
        for j in range(i + 1):
            other = swept.columns[j]
            value = deviation * deviations[j] - noise * swept.rows[row_number(swept, column), other]
            second[column, other] += value + loss_variance * swept.cross[column] * swept.cross[other]
    add_absent(space, trace.deviations[batch], second, swept.columns, deviations, k, 1.0)
