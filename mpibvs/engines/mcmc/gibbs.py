"""Gibbs sampling of models (George and McCulloch 1997): "Freq" in Garcia-Donato and Martinez-Beneito.

An iteration is one sweep of the posterior, and the state after it is the draw. With tempering, a pass down the ladder
comes before some of the sweeps, and jumps between known modes follow each. The ladder is tuned before the burn-in.
Where the posterior of size has a valley, a second chain runs with it filled in, and the two exchange their models.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from mpibvs.data.design.copies import pooled
from mpibvs.engine import Tree
from mpibvs.engines.mcmc import trace as traces
from mpibvs.engines.mcmc.iteration import Options, iterate
from mpibvs.engines.mcmc.jumps import jumps_between
from mpibvs.engines.mcmc.ladder import (
    ROUNDS,
    end_round,
    new_ladder,
)
from mpibvs.engines.mcmc.scan import new_scanner
from mpibvs.engines.mcmc.size_profile import SizeProfile, size_profile
from mpibvs.engines.mcmc.sweep import Swaps
from mpibvs.engines.mcmc.walker import (
    Workspace,
    new_walker,
    new_workspace,
)
from mpibvs.engines.mcmc.wide.outside_core import NO_HOOK, Outer, outer_chain
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.sampler import Recipe, Sampler, renormalised
from mpibvs.model.bitsets import unpack
from mpibvs.model.heap import Ranking
from mpibvs.model.problem import Problem
from mpibvs.model.refit import rss_ratios

_SETTLING, _HELD = 40, 160  # sweeps at each size of a profile
_BETWEEN_EXCHANGES = 16  # sweeps, while the chain over the valley makes twice as many
_REPLACEMENTS, _MANY_TERMS = 4, 100
_CLIMBS = 16  # from a chain's best models, and as many from its draws


def _both_sides(halves: np.ndarray) -> np.ndarray:
    whole = halves + halves.T
    np.fill_diagonal(whole, np.diag(halves))
    return whole


def _biased(context: Context, bias: np.ndarray) -> Workspace:
    weights = context.space.size_weights.copy()
    weights[: len(bias)] += bias
    return new_workspace(context.space._replace(size_weights=weights), context.fitter)


def _profile(context: Context) -> SizeProfile:
    chain = Gibbs(context, Recipe("gibbs", _HELD, _SETTLING, swaps=True), np.random.SeedSequence(context.seed))
    work = _biased(context, np.zeros(1))

    def hold(bias: np.ndarray) -> tuple[float, int]:
        work.space.size_weights[: len(bias)] = context.space.size_weights[: len(bias)] + bias
        chain.walker.counts.sweeps = chain.ladder.counts.work = chain.trace.conditional[:] = 0
        chain.trace.bars.best = math.inf
        iterate(work, chain.options, chain.walker, chain.ladder, chain.trace, _SETTLING + _HELD)
        return float(chain.trace.conditional.sum()) / _HELD, int(chain.ladder.counts.work)

    return size_profile(context.problem, hold)


class Gibbs(Sampler):
    def __init__(self, context: Context, recipe: Recipe, stream: np.random.SeedSequence) -> None:
        if recipe.tempering and context.profile is None and context.outer is None:
            context.profile = _profile(context)
        profile = context.profile if recipe.tempering and context.profile else SizeProfile(None, False)
        self.bias = profile.bias
        if (
            recipe.start == "large" and profile.complete and self.bias is None
        ):  # no large model matters, and one may stick
            recipe = replace(recipe, start="null")
        if context.problem.is_surrogate or context.outer:  # the moments then come from the stored draws
            recipe = replace(recipe, moments=False)
        super().__init__(context, recipe, stream)
        problem, space, words = context.problem, context.space, len(self.model)
        self.outer, hook = None, NO_HOOK
        if context.outer is not None:
            self.outer, scoring, hook = outer_chain(
                context.outer, problem, self.streams[2].generate_state(4, np.uint64)
            )
            space = space._replace(true_log_bf=scoring)
        self.work, self.walker = new_workspace(space, context.fitter), new_walker(space, self.model, self.random)
        if self.bias is not None:
            start = context.starting_model("null", np.random.default_rng(0))
            self.other = new_walker(space, start, self.streams[2].generate_state(4, np.uint64))
            self.other_work, self.no_ladder = _biased(context, self.bias), new_ladder(words, tempered=False)
        self.ladder = new_ladder(words, recipe.tempering)
        if recipe.tempering:
            self.work.unfit[:] = context.unfit
        n_draws = recipe.iterations // recipe.thin
        self.trace = traces.new_trace(
            space, max(words, len(hook.record)), n_draws, recipe.draws, recipe.top, recipe.moments
        )
        twins = context.twins if recipe.swaps else np.zeros((0, 2), np.int64)
        # Between gaps in the allowed sizes no single term can flip, so swaps do the work of a sweep.
        swaps = Swaps(problem.n_terms if problem.has_gaps else int(recipe.swaps), (len(twins) + 31) // 32, twins)
        modes = context.modes.models if recipe.tempering else np.zeros((0, words), np.uint64)
        self.mode_share = float(rss_ratios(problem, unpack(modes[:1], problem.n_terms)).sum())
        jumps = jumps_between(problem, modes, context.search.clusters(modes) if len(modes) else modes)
        replaces = recipe.tempering and recipe.swaps and problem.is_plain and problem.n_terms > _MANY_TERMS
        self.options = Options(
            recipe.burn_in,
            recipe.thin,
            recipe.moments,
            recipe.draw_g,
            problem.has_gaps,
            swaps,
            jumps,
            new_scanner(space),
            np.zeros(_REPLACEMENTS * replaces, np.int64),
            hook,
        )

    @property
    def state(self) -> Any:
        parts = self.walker._asdict() | {"trace": self.trace}
        parts |= {"ladder": self.ladder} if self.recipe.tempering else {}
        parts |= {} if self.outer is None else {"outer": self.outer}
        return parts | ({} if self.bias is None else {"other": self.other})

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
        iterate(self.work, options, self.walker, self.ladder, self.trace, min(int(counts.sweeps) + steps, end))
        if counts.sweeps == end:
            end_round(self.ladder, self.walker, self.context.problem, self.mode_share)
            counts.sweeps = 0

    def _exchange(self, bias: np.ndarray) -> None:
        """Run the chain over the valley, and offer its model for the posterior's."""
        ours, other, options = self.walker, self.other, self.options._replace(burn_in=2 * _BETWEEN_EXCHANGES)
        other.counts.sweeps = self.no_ladder.counts.work = 0
        iterate(self.other_work, options, other, self.no_ladder, self.trace, options.burn_in)
        self.ladder.counts.work += self.no_ladder.counts.work
        odds = bias[ours.counts.n_terms] - bias[other.counts.n_terms]
        if np.random.default_rng(other.random).logistic() < odds:
            other.counts.sweeps, other.counts.accepted = ours.counts.sweeps, ours.counts.accepted
            self.walker, self.other = other, ours

    def run(self, steps: int) -> bool:
        if self._is_tuning:
            self._tune(steps)
            return True
        trace, recipe = self.trace, self.recipe
        end, fixing = (
            recipe.burn_in + int(draws) * recipe.thin for draws in (trace.plan.draws, trace.plan.reference_from)
        )
        until = min(int(self.done) + steps, fixing if int(self.done) < fixing else end)
        while (done := int(self.done)) < until:
            pause = until if self.bias is None else min(until, done + _BETWEEN_EXCHANGES - done % _BETWEEN_EXCHANGES)
            iterate(self.work, self.options, self.walker, self.ladder, trace, pause)
            if trace.best.used.entries == len(trace.visits):
                traces.keep_best(trace)
            if self.bias is not None and self.done % _BETWEEN_EXCHANGES == 0:
                self._exchange(self.bias)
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
        starts = np.concatenate([best[:_CLIMBS], draws[:: math.ceil(len(draws) / _CLIMBS)]])[:, : len(self.model)]
        return {
            "rungs": int(counts.rungs),
            "most_noise": float(self.ladder.noises[counts.rungs - 1]),
            "passes": int(counts.passes),
            "round_trips": int(counts.trips),
            "work": int(counts.work),
            "modes": self.context.search.from_draws(self.context.modes, starts)._asdict(),
        }

    def _outer(self, outer: Outer) -> Tree:
        """The entropy of the outer terms is at most that of equally probable ones."""
        assert self.outer is not None
        mean = np.count_nonzero(self.trace.draws[:, len(self.model) :]) / len(self.trace.draws)
        entropy = mean * (1 + math.log(len(outer.columns) / max(mean, 1e-9)))
        return {"entropy": entropy, "refused": int(self.outer.counts.refused)}

    def summary(self) -> Tree:
        trace, recipe = self.trace, self.recipe
        (scores, models), n_draws = self.best(), int(trace.plan.draws)
        reference = trace.reference.scores[: trace.reference.used.entries]
        batches = {
            name: getattr(trace, name).copy()
            for name in ("sizes", "conditional", "included", "dimension", "deviations", "hits")
        }
        batches["conditional"] = pooled(batches["conditional"], self.context.copies)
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
            **({"outer": self._outer(self.context.outer)} if self.context.outer else {}),
        }
