"""The loop of a Gibbs chain: a pass down the ladder if one is due, a sweep with its further moves, and the record."""

from typing import NamedTuple

import numpy as np

from mpibvs.compiled.closures import invoke
from mpibvs.compiled.jit import inline, kernel
from mpibvs.engines.mcmc.jumps import Jumps, offer_jumps, offer_resize, offer_set
from mpibvs.engines.mcmc.ladder import (
    Ladder,
    begin_pass,
    descend,
    heat_of,
)
from mpibvs.engines.mcmc.replacement import offer_replacements
from mpibvs.engines.mcmc.scan import Scanner
from mpibvs.engines.mcmc.sweep import Swaps, offer_swaps, sweep, update_g
from mpibvs.engines.mcmc.trace import Trace, record_model, record_moments, record_terms
from mpibvs.engines.mcmc.walker import (
    Walker,
    Workspace,
    model_score,
    move_to,
    n_columns,
    refresh,
    residual_share,
)
from mpibvs.engines.mcmc.wide.outside_core import Hook
from mpibvs.model.heap import copy
from mpibvs.priors.bayes_factors import shrinkage


class Options(NamedTuple):
    burn_in: int
    thin: int
    moments: bool
    draw_g: bool
    resizes: bool
    swaps: Swaps
    jumps: Jumps
    scanner: Scanner
    replacements: np.ndarray  # scratch, as long as a sweep has them
    outer: Hook


@inline
def _record(
    work: Workspace, options: Options, walker: Walker, trace: Trace, draw: int, batch: int, n_outer: int
) -> None:
    space, g = work.space, walker.g.value
    model = options.outer.record if len(options.outer.record) else walker.model
    record_model(trace, draw, batch, model, model_score(space, walker), g)
    record_terms(trace, batch, walker.members, walker.counts.n_terms, n_outer)
    if options.moments:
        loss, squared_loss = 1 / (1 + g), 1 / ((1 + g) * (1 + g))
        if not g:
            loss, squared_loss = shrinkage(space.bayes, n_columns(walker), residual_share(walker))
        record_moments(space, trace, batch, walker.swept, work.scratch.pivot_row, loss, squared_loss)


@kernel
def iterate(work: Workspace, options: Options, walker: Walker, ladder: Ladder, trace: Trace, until: int) -> None:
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
            offer_jumps(work, options.jumps, walker, heat, options.jumps.hot_share if rung else 1.0)
            if rung and len(options.jumps.sets):
                offer_set(work, options.jumps, walker, heat)
            if options.resizes:
                offer_resize(work, walker, heat)
            if rung:
                descend(work, ladder, walker, rung)
        offer_replacements(work, walker, options.replacements)
        n_outer = 0
        if len(options.outer.move):
            copy(walker.model, work.origin)
            n_outer = int(invoke(options.outer.move, work.origin))
            move_to(work, walker, work.origin)
        ladder.counts.work += work.scratch.work.spent
        if kept:
            _record(work, options, walker, trace, draw, batch, n_outer)
