"""Gibbs conditionals eight terms at a time, for a fixed g or BIC with plain terms.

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
from mpibvs.engines.mcmc.swept_matrix import Swept
from mpibvs.engines.mcmc.walker import screen_of
from mpibvs.model.fit import DOUBTFUL_PIVOT, DOUBTFUL_RSS_RATIO
from mpibvs.model.problem import Space
from mpibvs.priors.bayes_factors import POWER

_DOUBTFUL = 2.0  # in place of a probability
_LOG2_E = 1 / math.log(2)


class Scanner(NamedTuple):
    applies: bool
    unheated: np.ndarray  # the constants of the logarithm
    constants: np.ndarray  # scratch: those times the power of the Bayes factor
    odds: np.ndarray  # log2, padded to whole registers
    chances: np.ndarray  # scratch


def new_scanner(space: Space) -> Scanner:
    n_terms = len(space.log_odds)
    odds = registers(n_terms // 8 + 1).ravel()
    odds[:n_terms] = space.log_odds * _LOG2_E
    applies = space.bayes.kind == POWER and len(space.anchor) == n_terms and not len(space.parents)
    constants = log_constants(space.bayes.exponent)
    return Scanner(applies, constants, constants.copy(), odds, registers(1).ravel())


@inline
def set_power(scanner: Scanner, power: float) -> None:
    for index in range(len(scanner.constants)):
        scanner.constants[index] = power * scanner.unheated[index]


@primitive
def _flip_chances(_: Any, constants: Any, pivot: Any, loss: Any, least: Any, adding: Any, dropping: Any) -> Any:
    """`loss` is t after a flip over t before it; `adding` and `dropping` are the log2 prior odds against each."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pivot, loss, least, adding, dropping = (Vector(builder, value) for value in values[1:])
        against = scaled_log2(
            loss, memory(context, builder, constants, values[0]), pivot.if_above(0.0, adding, dropping)
        )
        chance = (exp2(against.if_above(900.0, 900.0, against)) + 1.0).reciprocal()
        chance = pivot.if_above(DOUBTFUL_PIVOT, chance, pivot.if_above(-0.5, _DOUBTFUL, chance))
        return loss.if_above(least, chance, _DOUBTFUL).registers[0]

    return LANES(constants, *[LANES] * 5), emit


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
    screen: float,
) -> tuple[int, bool]:
    """Draw terms from `start` on, adding `weight` times each conditional to `sums`.

    `penalty` and `offset` stand in for those of `Bayes`. Returns the first term that flips, with True; or else the
    first that is not drawn, with False. With a least `screen`, a term is only picked to be fitted.
    """
    n_terms, size = len(sums), swept.used.columns
    share, here = swept.diagonal[n_terms], space.size_weights[size]
    adding = here - space.size_weights[size + 1] + penalty if size < space.max_size else math.inf
    dropping = here - space.size_weights[size - 1] - penalty if size else math.inf
    unit = 1 / (share + offset)
    least = (DOUBTFUL_RSS_RATIO * share + offset) * unit
    for block in range(start >> 3, (n_terms + 7) >> 3):
        pivot, cross, odds = load(swept.diagonal, block), load(swept.cross, block), load(scanner.odds, block)
        loss = splat(1.0) - cross * cross * splat(unit) / pivot
        priors = splat(adding * _LOG2_E) - odds, splat(dropping * _LOG2_E) + odds
        store(scanner.chances, 0, _flip_chances(scanner.constants, pivot, loss, splat(least), priors[0], priors[1]))
        for term in range(max(start, 8 * block), min(8 * block + 8, n_terms)):
            chance = scanner.chances[term & 7]
            if chance > 1:
                return term, False
            sums[term] += weight * abs((swept.diagonal[term] < 0) - chance)
            if uniform(random) < (screen_of(chance, screen) if screen else chance):
                return term, True
    return n_terms, False
