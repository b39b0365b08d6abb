"""Gibbs conditionals eight terms at a time: the fast path of `moves/single_flips.py`.

It applies where each term is one column with no parents, and the log Bayes factor is linear in the number of columns
and in log(Q + offset), as under a fixed g or BIC. Q is the residual sum of squares over the null model's.

Most conditionals leave the model as it is, and until one does not they all follow from the same swept matrix. So a
scan computes them in vector registers, and stops at the first term that flips or needs a more careful look.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from mpibvs.compiled.emit import Vector
from mpibvs.compiled.jit import inline, primitive
from mpibvs.compiled.lanes import LANES, load, memory, registers, splat, store
from mpibvs.compiled.scalars import uniform
from mpibvs.compiled.vector_math import exp2, log_constants, scaled_log2
from mpibvs.engines.mcmc.acceptance import first_stage_chance
from mpibvs.engines.mcmc.swept_matrix import INCLUDED_BELOW, Swept
from mpibvs.model.fit import DOUBTFUL_PIVOT, DOUBTFUL_RSS_RATIO
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER

_DOUBTFUL = 2.0  # in place of a probability that rounding may have spoilt
_LARGEST_EXPONENT = 900.0  # of 2, safely below overflow
_LOG2_E = 1 / math.log(2)


class Scanner(NamedTuple):
    applies: bool
    untempered: np.ndarray  # the constants of `scaled_log2`, for the Bayes factor's exponent
    constants: np.ndarray  # scratch: those times the temperature's power
    odds: np.ndarray  # [term, padded to whole registers] log2 of the prior odds
    chances: np.ndarray  # [8] scratch


def new_scanner(space: Space) -> Scanner:
    n_terms = len(space.log_odds)
    odds = registers(n_terms // 8 + 1).ravel()
    odds[:n_terms] = space.log_odds * _LOG2_E
    applies = space.bayes.kind == POWER and len(space.anchor) == n_terms and not len(space.parents)
    constants = log_constants(space.bayes.exponent)
    return Scanner(applies, constants, constants.copy(), odds, registers(1).ravel())


@inline
def set_power(scanner: Scanner, power: float) -> None:
    """Make the scans that follow raise the Bayes factor to this power."""
    for index in range(len(scanner.constants)):
        scanner.constants[index] = power * scanner.untempered[index]


@primitive
def _flip_chances(_: Any, constants: Any, pivot: Any, loss: Any, least: Any, adding: Any, dropping: Any) -> Any:
    """The chance that each of eight terms flips, or `_DOUBTFUL`. All arguments but the first have eight lanes.

    `pivot` is the swept diagonal. `loss` is Q + offset after the flip over that before, and is trusted above `least`.
    `adding` and `dropping` are the log2 odds against each, apart from the loss.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pivot, loss, least, adding, dropping = (Vector(builder, value) for value in values[1:])
        table = memory(context, builder, constants, values[0])
        against = scaled_log2(loss, table, pivot.if_above(0.0, adding, dropping))
        against = against.if_above(_LARGEST_EXPONENT, _LARGEST_EXPONENT, against)
        chance = (exp2(against) + 1.0).reciprocal()
        chance = pivot.if_above(DOUBTFUL_PIVOT, chance, pivot.if_above(INCLUDED_BELOW, _DOUBTFUL, chance))
        return loss.if_above(least, chance, _DOUBTFUL).registers[0]

    return LANES(constants, LANES, LANES, LANES, LANES, LANES), emit


@inline
def scan(
    space: Space,
    scanner: Scanner,
    swept: Swept,
    random: np.ndarray,
    penalty: float,
    offset: float,
    start: int,
    sums: np.ndarray,
    weight: float,
    floor: float,
) -> tuple[int, bool]:
    """Draw terms from `start` on, adding `weight` times each conditional probability of inclusion to `sums` [term].

    `penalty` and `offset` replace those of `Bayes`. Returns the first term that flips, with True; or else the first
    that is not drawn, with False. A `floor` other than zero is the least first-stage chance of delayed acceptance, and
    the term has then only passed that stage.
    """
    n_terms = len(sums)
    size = swept.used.columns
    rss_ratio = swept.diagonal[n_terms]
    here = space.size_weights[size]
    adding = here - space.size_weights[size + 1] + penalty if size < space.max_size else math.inf
    dropping = here - space.size_weights[size - 1] - penalty if size else math.inf
    unit = 1 / (rss_ratio + offset)
    least_loss = (DOUBTFUL_RSS_RATIO * rss_ratio + offset) * unit
    for block in range(start >> 3, (n_terms + 7) >> 3):
        pivot = load(swept.diagonal, block)
        cross = load(swept.cross, block)
        odds = load(scanner.odds, block)
        loss = splat(1.0) - cross * cross * splat(unit) / pivot
        against_adding = splat(adding * _LOG2_E) - odds
        against_dropping = splat(dropping * _LOG2_E) + odds
        chances = _flip_chances(scanner.constants, pivot, loss, splat(least_loss), against_adding, against_dropping)
        store(scanner.chances, 0, chances)
        for term in range(max(start, 8 * block), min(8 * block + 8, n_terms)):
            chance = scanner.chances[term & 7]
            if chance > 1:  # doubtful
                return term, False
            is_included = swept.diagonal[term] < 0
            sums[term] += weight * abs(is_included - chance)  # 1 - chance if it is in, without a branch
            if uniform(random) < (first_stage_chance(chance, floor) if floor else chance):
                return term, True
    return n_terms, False
