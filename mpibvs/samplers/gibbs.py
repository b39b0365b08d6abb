"""Gibbs sampling of models (George and McCulloch 1997): "Freq" in Garcia-Donato and Martinez-Beneito.

An iteration is one sweep of the posterior, and the state after it is the draw. With tempering, a pass down the ladder
comes before some of the sweeps, and jumps between known modes follow each. The ladder is tuned before the burn-in.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel
from mpibvs.engine import Tree
from mpibvs.model.bayes_factors import shrinkage
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import Problem
from mpibvs.samplers import trace as traces
from mpibvs.samplers.context import Context
from mpibvs.samplers.jumps import Jumps, jumps_between, offer_jumps, offer_resize
from mpibvs.samplers.ladder import (
    ROUNDS,
    Ladder,
    begin_pass,
    descend,
    end_round,
    heat_of,
    new_ladder,
)
from mpibvs.samplers.sampler import Recipe, Sampler, renormalised
from mpibvs.samplers.scan import Scanner, new_scanner
from mpibvs.samplers.sweep import Swaps, offer_swaps, sweep, update_g
from mpibvs.samplers.trace import Trace, record_model, record_moments, record_terms
from mpibvs.samplers.walker import (
    Walker,
    Workspace,
    model_score,
    n_columns,
    new_walker,
    new_workspace,
    refresh,
    residual_share,
)

_HOT_JUMPS = 0.25  # the share of a jump's rate at which a hot rung offers it
_CLIMBS = 16  # from a chain's best models, and as many from its draws


class Options(NamedTuple):
    burn_in: int
    thin: int
    moments: bool
    draw_g: bool
    resizes: bool
    swaps: Swaps
    jumps: Jumps
    scanner: Scanner


@inline
def _record(work: Workspace, options: Options, walker: Walker, trace: Trace, draw: int, batch: int) -> None:
    space, g = work.space, walker.g.value
    record_model(trace, draw, batch, walker.model, model_score(space, walker), g)
    record_terms(trace, batch, walker.members, walker.counts.n_terms)
    if options.moments:
        loss, squared_loss = 1 / (1 + g), 1 / ((1 + g) * (1 + g))
        if not g:
            loss, squared_loss = shrinkage(space.bayes, n_columns(walker), residual_share(walker))
        record_moments(space, trace, batch, walker.swept, work.scratch.pivot_row, loss, squared_loss)


@kernel
def _run(work: Workspace, options: Options, walker: Walker, ladder: Ladder, trace: Trace, until: int) -> None:
    """Sweep until that many are done in all, or the catalogue of best models is full."""
    counts = walker.counts
    while counts.sweeps < until and trace.best.used.entries < len(trace.visits):
        counts.sweeps += 1
        after_burn_in = counts.sweeps - options.burn_in
        kept, draw = after_burn_in > 0 and after_burn_in % options.thin == 0, after_burn_in // options.thin - 1
        batch, work.scratch.work.spent = max(draw, 0) * len(trace.sizes) // trace.plan.draws, 0
        refresh(work, walker)
        hottest = ladder.counts.rungs - 1 if counts.sweeps % ladder.counts.every == 0 else 0
        if hottest:
            begin_pass(work, ladder, walker)
        for rung in range(hottest, -1, -1):
            if not rung:
                ladder.counts.pass_work += work.scratch.work.spent
                if options.draw_g:
                    counts.accepted += update_g(work.space, walker) and after_burn_in > 0
            heat = heat_of(ladder, rung)
            sweep(work, options.scanner, walker, heat, trace.conditional[batch], 1.0 * (kept and not rung))
            offer_swaps(work, options.swaps, walker, heat)
            offer_jumps(work, options.jumps, walker, heat, _HOT_JUMPS if rung else 1.0)
            if options.resizes:
                offer_resize(work, walker, heat)
            if rung:
                descend(work, ladder, walker, rung)
        ladder.counts.work += work.scratch.work.spent
        if kept:
            _record(work, options, walker, trace, draw, batch)


def _both_sides(halves: np.ndarray) -> np.ndarray:
    whole = halves + halves.T
    np.fill_diagonal(whole, np.diag(halves))
    return whole


class Gibbs(Sampler):
    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        super().__init__(context, recipe, stream)
        problem, space, words = context.problem, context.space, len(self.model)
        self.work, self.walker = new_workspace(space, context.fitter), new_walker(space, self.model, self.random)
        self.ladder = new_ladder(words, recipe.tempering)
        if recipe.tempering:
            self.work.unfit[:] = context.unfit
        n_draws = recipe.iterations // recipe.thin
        self.trace = traces.new_trace(space, words, n_draws, recipe.draws, recipe.top, recipe.moments)
        self.state = (
            self.walker._asdict() | {"trace": self.trace} | ({"ladder": self.ladder} if recipe.tempering else {})
        )
        twins = context.twins if recipe.swaps else np.zeros((0, 2), np.int64)
        # Between gaps in the allowed sizes no single term can flip, so swaps do the work of a sweep.
        swaps = Swaps(problem.n_terms if problem.has_gaps else int(recipe.swaps), (len(twins) + 31) // 32, twins)
        modes = context.modes.models if recipe.tempering else np.zeros((0, words), np.uint64)
        jumps = jumps_between(problem, modes, context.search.clusters(modes) if len(modes) else modes)
        self.options = Options(
            recipe.burn_in,
            recipe.thin,
            recipe.moments,
            recipe.draw_g,
            problem.has_gaps,
            swaps,
            jumps,
            new_scanner(space),
        )

    @staticmethod
    def units(recipe: Recipe) -> int:
        return recipe.burn_in + recipe.iterations // recipe.thin * recipe.thin

    @staticmethod
    def bytes_needed(problem: Problem, recipe: Recipe) -> tuple[int, int]:
        pairs = 8 * (problem.n_terms**2 + recipe.moments * problem.n_columns**2)
        kept = (
            pairs + 32 * traces.BATCHES * problem.n_columns + (recipe.draws + recipe.top) * (24 + problem.n_terms // 8)
        )
        return kept + 8 * problem.n_columns**2, kept

    @property
    def _is_tuning(self) -> bool:
        return self.ladder.counts.tuned_rounds < len(ROUNDS)

    @property
    def done(self) -> float:
        """Tuning counts as a part of the first sweep, so that it shows as progress and not in the rate."""
        sweeps, tuned = (
            int(self.walker.counts.sweeps),
            sum(ROUNDS[: self.ladder.counts.tuned_rounds]) * self.recipe.tempering,
        )
        return (tuned + sweeps) / 1024 if self._is_tuning else max(sweeps, tuned / 1024)

    def _tune(self, steps: int) -> None:
        counts, end = self.walker.counts, ROUNDS[self.ladder.counts.tuned_rounds]
        options = self.options._replace(burn_in=end)
        _run(self.work, options, self.walker, self.ladder, self.trace, min(int(counts.sweeps) + steps, end))
        if counts.sweeps == end:
            end_round(self.ladder, self.walker, self.context.problem)
            counts.sweeps = 0

    def run(self, steps: int) -> bool:
        if self._is_tuning:
            self._tune(steps)
            return True
        trace, recipe = self.trace, self.recipe
        end, fixing = (
            recipe.burn_in + int(draws) * recipe.thin for draws in (trace.plan.draws, trace.plan.reference_from)
        )
        until = min(int(self.done) + steps, fixing if int(self.done) < fixing else end)
        _run(self.work, self.options, self.walker, self.ladder, trace, until)
        if trace.best.used.entries == len(trace.visits):
            traces.keep_best(trace)
        if self.done == fixing and trace.plan.reference_from and not trace.reference.used.entries:
            traces.fix_reference(trace)
        return self.done < end

    def double(self) -> None:
        """Let a finished chain run as long again."""
        traces.double(self.trace)

    def best(self) -> Ranking:
        """The best distinct models so far."""
        best, count = self.trace.best, traces.keep_best(self.trace)
        return Ranking(best.scores[:count].copy(), best.models[:count].copy())

    def _tempering(self, best: np.ndarray) -> Tree:
        counts, draws = self.ladder.counts, self.trace.draws
        starts = np.concatenate([best[:_CLIMBS], draws[:: math.ceil(len(draws) / _CLIMBS)]])
        return {
            "rungs": int(counts.rungs),
            "most_noise": float(self.ladder.noises[counts.rungs - 1]),
            "passes": int(counts.passes),
            "round_trips": int(counts.trips),
            "work": int(counts.work),
            "modes": self.context.search.from_draws(self.context.modes, starts)._asdict(),
        }

    def summary(self) -> Tree:
        trace, recipe = self.trace, self.recipe
        (scores, models), n_draws = self.best(), int(trace.plan.draws)
        reference = trace.reference.scores[: trace.reference.used.entries]
        batches = {
            name: getattr(trace, name).copy()
            for name in ("sizes", "conditional", "included", "dimension", "deviations", "hits")
        }
        joint = _both_sides(trace.joint)
        np.fill_diagonal(joint, trace.included.sum(axis=0))
        return {
            "batches": batches,
            "joint": joint / n_draws,
            "second": _both_sides(trace.second) / n_draws,
            "variance": float(trace.variance.total) / n_draws,
            "draws": trace.draws.copy(),
            "draw_values": trace.draw_values.copy(),
            "stride": int(trace.plan.stride) * recipe.thin,
            "burn_in": recipe.burn_in,
            "top_models": models,
            "top_scores": scores,
            "visits": trace.visits[: len(scores)].copy(),
            "reference_from": int(trace.plan.reference_from),
            "reference_log_sum": float(np.logaddexp.reduce(reference)) if len(reference) else None,
            "acceptance": int(self.walker.counts.accepted) / (n_draws * recipe.thin),
            "renormalised": renormalised(self.context.problem, models, scores, moments=False, joint=False),
            **({"tempering": self._tempering(models)} if recipe.tempering else {}),
        }
