"""The one place that decides which moves a Gibbs chain makes, in what order, and what wraps it.

The order of the moves fixes the order of the random draws. So a new move must not apply to the runs that exist
already, or a seed would no longer give their draws.
"""

import math
from dataclasses import replace

import numpy as np

from mpibvs.engines.mcmc.chain import Chain, Recording, Runnable
from mpibvs.engines.mcmc.ladder import new_ladder
from mpibvs.engines.mcmc.moves.draw_g import DrawG
from mpibvs.engines.mcmc.moves.interface import Moves
from mpibvs.engines.mcmc.moves.mode_jumps import ModeJumps
from mpibvs.engines.mcmc.moves.outside_core import OutsideCore, WideChain, bind_outside_core
from mpibvs.engines.mcmc.moves.replacements import Replacements
from mpibvs.engines.mcmc.moves.set_jumps import SetJumps
from mpibvs.engines.mcmc.moves.single_flips import SingleFlips
from mpibvs.engines.mcmc.moves.size_exchange import SizeExchange, biased_workspace
from mpibvs.engines.mcmc.moves.size_jumps import SizeJumps
from mpibvs.engines.mcmc.moves.swaps import Swaps
from mpibvs.engines.mcmc.moves.twin_flips import TwinFlips
from mpibvs.engines.mcmc.size_profile import NO_PROFILE, SizeProfile, size_profile
from mpibvs.engines.mcmc.tempering import TemperedChain, Tempering
from mpibvs.engines.mcmc.trace import new_trace
from mpibvs.engines.mcmc.walker import new_walker, new_workspace
from mpibvs.engines.samplers.context import Context, Start
from mpibvs.engines.samplers.sampler import Recipe

# At each size of the profile a chain makes so many sweeps to settle, and then so many to measure. Both are tuned.
_SETTLING_SWEEPS = 40
_MEASURED_SWEEPS = 160


def moves_for(context: Context, recipe: Recipe, outside_core: OutsideCore) -> Moves:
    """The moves of a sweep, in order. Each says for itself whether it applies."""
    mode_jumps = ModeJumps.for_run(context, recipe)
    return (
        DrawG.for_run(recipe),
        SingleFlips.for_run(context),
        Swaps.for_run(context, recipe),
        TwinFlips.for_run(context, recipe),
        mode_jumps,
        SetJumps.among(mode_jumps),
        SizeJumps.for_run(context),
        Replacements.for_run(context, recipe),
        outside_core,
    )


def compose(context: Context, recipe: Recipe, start: Start) -> Runnable:
    """One chain, for a recipe that has been `adapted`."""
    words = len(start.model)
    space = context.space
    draw = np.zeros(words, np.uint64)
    outside = None
    outside_core = OutsideCore.not_applying()
    if context.outside is not None:
        outside = bind_outside_core(context.outside, context.problem, start.spare_random())
        space = space._replace(true_log_bf=outside.true_log_bf)
        draw = outside.state.record
        outside_core = outside.move

    # A chain without tempering has a ladder of one level, so that all chains share one compiled kernel.
    moves = moves_for(context, recipe, outside_core)
    ladder = new_ladder(words, recipe.tempering)
    base = Chain(
        work=new_workspace(space, context.fitter),
        moves=(Tempering(ladder, moves),),
        walker=new_walker(space, start.model, start.random),
        recording=Recording(recipe.burn_in, recipe.thin, recipe.moments, draw),
        trace=new_trace(space, len(draw), recipe.iterations // recipe.thin, recipe.draws, recipe.top, recipe.moments),
    )

    chain: Runnable = base
    bias = _profile_for(context, recipe).bias
    if bias is not None:
        null_model = context.starting_model("null", np.random.default_rng(0))
        biased = replace(
            base,
            work=biased_workspace(context, bias),
            moves=(Tempering(new_ladder(words, tempered=False), moves),),
            walker=new_walker(space, null_model, start.spare_random()),
        )
        chain = SizeExchange(chain, biased, bias)
    if recipe.tempering:
        chain = TemperedChain(chain, ladder, context)
    if outside is not None:
        chain = WideChain(chain, outside)
    return chain


def adapted(context: Context, recipe: Recipe) -> Recipe:
    """The recipe, changed where the problem calls for it."""
    profile = _profile_for(context, recipe)
    if recipe.start == "large" and profile.complete and profile.bias is None:
        recipe = replace(recipe, start="null")  # no large model matters, and a chain may stick in one
    if context.problem.is_surrogate or context.outside is not None:
        recipe = replace(recipe, moments=False)  # they then come from the stored draws
    return recipe


def _profile_for(context: Context, recipe: Recipe) -> SizeProfile:
    """The profile of the posterior of size, which a rank's first tempered chain measures for all of them."""
    if not recipe.tempering or context.outside is not None:
        return NO_PROFILE
    if context.profile is None:
        context.profile = _measure_profile(context)
    return context.profile


def _measure_profile(context: Context) -> SizeProfile:
    recipe = Recipe("gibbs", _MEASURED_SWEEPS, _SETTLING_SWEEPS, swaps=True)
    chain = compose(context, recipe, context.start(recipe.start, np.random.SeedSequence(context.seed))).base
    chain.work = biased_workspace(context, np.zeros(1))
    chain.trace.thresholds.best = math.inf  # no model need be kept

    def run_biased(bias: np.ndarray) -> tuple[float, int]:
        chain.work.space.size_weights[: len(bias)] = context.space.size_weights[: len(bias)] + bias
        chain.walker.counts.sweeps = 0
        chain.trace.conditional[:] = 0
        work = chain.run(_SETTLING_SWEEPS + _MEASURED_SWEEPS)
        return float(chain.trace.conditional.sum()) / _MEASURED_SWEEPS, work

    return size_profile(context.problem, run_biased)
