"""Gibbs sampling of models (George and McCulloch 1997): "Freq" in Garcia-Donato and Martinez-Beneito.

This is one replicate, as the driver runs it: it advances a chain a slice at a time, and sums up its draws at the end.
An iteration is one sweep of the chain's moves, which `composition.py` chooses. A chain that needs tuning gets it before
the burn-in.
"""

from typing import Any

import numpy as np

from mpibvs.data.design.copies import pooled
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.composition import adapted, compose
from mpibvs.engines.mcmc.trace import BATCHES, double_length, fix_reference, keep_best
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe, Sampler, renormalised
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import Problem

_TUNING_SWEEPS_A_UNIT = 1024  # more than tuning ever makes, so all of it counts for less than one iteration
_SUMMED_BY_BATCH = ("sizes", "conditional", "included", "dimension", "deviations", "hits")  # fields of `Trace`


def _symmetric(halves: np.ndarray) -> np.ndarray:
    """The whole matrix, from one that counts each pair on one side of the diagonal or the other."""
    whole = halves + halves.T
    np.fill_diagonal(whole, np.diag(halves))
    return whole


class Gibbs(Sampler):
    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, adapted(context, recipe), stream)
        self.chain = compose(context, self.recipe, self.start)
        self.trace = self.chain.base.trace

    @property
    def state(self) -> Any:
        return self.chain.state()

    @staticmethod
    def units(recipe: Recipe) -> int:
        return recipe.burn_in + recipe.iterations // recipe.thin * recipe.thin

    @staticmethod
    def bytes_needed(problem: Problem, recipe: Recipe) -> tuple[int, int]:
        column_pairs = 8 * problem.n_columns**2
        term_pairs = 8 * problem.n_terms**2
        moments = column_pairs if recipe.moments else 0
        batches = 32 * BATCHES * problem.n_columns
        models = (recipe.draws + recipe.top) * (24 + problem.n_terms // 8)
        kept = term_pairs + moments + batches + models
        return kept + column_pairs, kept

    @property
    def done(self) -> float:
        """Tuning counts as a part of the first sweep, so that it shows as progress and not in the rate."""
        sweeps = self.chain.base.sweeps
        if self.chain.is_tuning:
            return (self.chain.tuning_sweeps + sweeps) / _TUNING_SWEEPS_A_UNIT
        return max(sweeps, self.chain.tuning_sweeps / _TUNING_SWEEPS_A_UNIT)

    def _sweep_of_draw(self, number: int) -> int:
        return self.recipe.burn_in + int(number) * self.recipe.thin

    def run(self, steps: int) -> bool:
        if self.chain.is_tuning:
            self.chain.tune(steps)
            return True
        plan = self.trace.plan
        end = self._sweep_of_draw(plan.draws)
        # The chain stops on the way to fix its reference set, from which the normalising constant is estimated.
        reference_sweep = self._sweep_of_draw(plan.reference_from)
        sweeps = self.chain.base.sweeps
        next_stop = reference_sweep if sweeps < reference_sweep else end
        self.chain.run(min(sweeps + steps, next_stop))
        if self.done == reference_sweep and plan.reference_from and not self.trace.reference.used.entries:
            fix_reference(self.trace)
        return self.done < end

    def double(self) -> None:
        """Let a finished chain run as long again."""
        double_length(self.trace)

    def best(self) -> Ranking:
        """The best distinct models so far."""
        count = keep_best(self.trace)
        return Ranking(self.trace.best.scores[:count].copy(), self.trace.best.models[:count].copy())

    def summary(self) -> Tree:
        trace = self.trace
        scores, models = self.best()
        n_draws = int(trace.plan.draws)
        reference = trace.reference.scores[: trace.reference.used.entries]
        batches = {name: getattr(trace, name).copy() for name in _SUMMED_BY_BATCH}
        batches["conditional"] = pooled(batches["conditional"], self.context.copies)
        joint = _symmetric(trace.joint)
        np.fill_diagonal(joint, trace.included.sum(axis=0))
        return {
            "batches": batches,
            "joint": joint / n_draws,
            "second": _symmetric(trace.second) / n_draws,
            "variance": float(trace.variance.total) / n_draws,
            "draws": trace.draws.copy(),
            "draw_values": trace.draw_values.copy(),
            "stride": int(trace.plan.stride) * self.recipe.thin,
            "burn_in": self.recipe.burn_in,
            "top_models": models,
            "top_scores": scores,
            "visits": trace.visits[: len(scores)].copy(),
            "reference_from": int(trace.plan.reference_from),
            "reference_log_sum": float(np.logaddexp.reduce(reference)) if len(reference) else None,
            "acceptance": int(self.chain.base.walker.counts.accepted) / (n_draws * self.recipe.thin),
            "renormalised": renormalised(self.context.problem, models, scores, moments=False, joint=False),
            **self.chain.summary(models),
        }
