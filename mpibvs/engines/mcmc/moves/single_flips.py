"""The Gibbs sweep proper (George and McCulloch 1997): each term in turn is drawn from its conditional distribution.

Given the others, a term flips, in or out, with the chance 1 / (1 + exp(-gain)), where the gain is the log of the
target's ratio after the flip and before. The conditional probabilities of inclusion are summed on the way. Their mean
is the Rao-Blackwellised estimate of inclusion.

Where it can, `scan.py` computes the conditionals eight at a time. Under delayed acceptance (`acceptance.py`) they are
a linear surrogate's, and a flip that it lets through is then fitted, which also corrects the sums.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.scalars import uniform
from mpibvs.engines.mcmc.acceptance import (
    barker,
    first_stage_chance,
    is_delayed,
    least_flip_chance,
    second_stage,
)
from mpibvs.engines.mcmc.moves.interface import Turn
from mpibvs.engines.mcmc.scan import Scanner, new_scanner, scan, set_power
from mpibvs.engines.mcmc.target import (
    COLD,
    Temperature,
    fit_score,
    flip_gain,
    size_gain,
)
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    apply_flip,
    refresh,
)
from mpibvs.engines.samplers.context import Context
from mpibvs.model.bit_operations import copy, flip, has


@inline
def _gain(work: Workspace, walker: Walker, temperature: Temperature, current: float, term: int) -> float:
    gain = size_gain(work.space, walker, -1 if has(walker.model, term) else 1)
    if gain > -math.inf:
        gain += flip_gain(work, walker, temperature, current, term)
    return gain


@inline
def _draw_terms(work: Workspace, walker: Walker, turn: Turn, start: int, stop: int, floor: float) -> tuple[int, bool]:
    """Draw the terms from `start` to `stop`, one at a time and for any problem. It is the plain twin of `scan`.

    Returns the first term that flips, with True; or else `stop`, with False. A `floor` other than zero is the least
    first-stage chance of delayed acceptance, and the term has then only passed that stage.
    """
    current = fit_score(work, walker, turn.temperature)
    for term in range(start, stop):
        chance = barker(_gain(work, walker, turn.temperature, current, term))
        inclusion = 1 - chance if has(walker.model, term) else chance
        turn.conditional_sums[term] += turn.weight * inclusion
        if floor:
            chance = first_stage_chance(chance, floor)
        if uniform(walker.random) < chance:
            return term, True
    return stop, False


@routine
def _passes_second_stage(work: Workspace, walker: Walker, term: int, sums: np.ndarray, weight: float) -> bool:
    """Fit a flip that has passed the first stage, correct the term's entry in `sums` [term], and decide."""
    gain = _gain(work, walker, COLD, fit_score(work, walker, COLD), term)
    copy(walker.model, work.target)
    flip(work.target, term)
    chance, correction = second_stage(work, walker, gain, least_flip_chance(work.space))
    sums[term] += weight * (-correction if has(walker.model, term) else correction)
    return uniform(walker.random) < chance


class SingleFlips(NamedTuple):
    applies: bool
    scanner: Scanner

    @classmethod
    def for_run(cls, context: Context) -> Self:
        return cls(True, new_scanner(context.space))

    @inline
    def offer(self, work: Workspace, walker: Walker, turn: Turn) -> None:
        space = work.space
        scanner = self.scanner
        temperature, sums, weight, _ = turn
        n_terms = len(sums)
        floor = least_flip_chance(space) if is_delayed(space, temperature) else 0.0

        # A Bayes factor that the scan can compute keeps its form when it is tempered, with other constants.
        set_power(scanner, temperature.power)
        penalty = (temperature.power + temperature.unfit) * space.bayes.penalty + temperature.charge
        offset = space.bayes.offset * (1 + temperature.noise) + temperature.noise

        term = 0
        while term < n_terms:
            flips = False
            if scanner.applies:
                term, flips = scan(
                    space, scanner, walker.swept, walker.random, penalty, offset, term, sums, weight, floor
                )
            if not flips and term < n_terms:
                stop = term + 1 if scanner.applies else n_terms  # the scan goes on after the term that it left undrawn
                term, flips = _draw_terms(work, walker, turn, term, stop, floor)
            if flips:
                if not floor or _passes_second_stage(work, walker, term, sums, weight):
                    apply_flip(work, walker, term)
                    refresh(work, walker)
                term += 1
        work.scratch.work.spent += 100 + 5 * n_terms
