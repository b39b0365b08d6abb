"""A Markov chain over models: the loop that makes its moves in turn, and records its draws.

One pass over all the moves is a sweep, and the model after it is a draw. The loop does not know which moves it has:
`composition.py` chooses them. Whatever else a chain needs, such as the tuning of tempering, is a `Wrapper` around it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, kernel
from mpibvs.engine import Tree
from mpibvs.engines.mcmc.moves.interface import Moves, Turn, offer_each
from mpibvs.engines.mcmc.target import COLD, model_score
from mpibvs.engines.mcmc.trace import Trace, is_full, keep_best, record_model, record_moments, record_terms
from mpibvs.engines.mcmc.walker import Walker, Workspace, current_rss_ratio, n_columns, refresh
from mpibvs.priors.bayes_factors import shrinkage


class Recording(NamedTuple):
    """Which sweeps give draws, and what is kept of them."""

    burn_in: int
    thin: int
    moments: bool  # whether those of the coefficients are summed
    # [word] The draw as it is stored: the walker's model, then a word for each further term, then zeros. Further terms
    # are those that a move keeps by itself, as it does outside a wide table's core.
    draw: np.ndarray


@inline
def _record(work: Workspace, recording: Recording, walker: Walker, trace: Trace, number: int, batch: int) -> None:
    space = work.space
    g = walker.g.value
    draw = recording.draw
    for word in range(len(walker.model)):
        draw[word] = walker.model[word]
    n_further = 0
    for word in range(len(walker.model), len(draw)):
        if draw[word]:
            n_further += 1
    record_model(trace, number, batch, draw, model_score(space, walker), g)
    record_terms(trace, batch, walker.members, walker.counts.n_terms, n_further)
    if recording.moments:
        if g:
            loss = 1 / (1 + g)
            squared_loss = 1 / ((1 + g) * (1 + g))
        else:
            loss, squared_loss = shrinkage(space.bayes, n_columns(walker), current_rss_ratio(walker))
        record_moments(space, trace, batch, walker.swept, work.scratch.pivot_row, loss, squared_loss)


@kernel
def _sweep(work: Workspace, moves: Moves, walker: Walker, recording: Recording, trace: Trace, until: int) -> int:
    """Sweep until that many are done in all, or the trace's set of best models is full. Returns the work."""
    counts = walker.counts
    total_work = 0
    while counts.sweeps < until and not is_full(trace):
        counts.sweeps += 1
        since_burn_in = counts.sweeps - recording.burn_in
        gives_draw = since_burn_in > 0 and since_burn_in % recording.thin == 0
        number = since_burn_in // recording.thin - 1
        batch = max(number, 0) * len(trace.sizes) // trace.plan.draws
        turn = Turn(COLD, trace.conditional[batch], 1.0 if gives_draw else 0.0, since_burn_in > 0)

        work.scratch.work.spent = 0
        refresh(work, walker)
        offer_each(moves, work, walker, turn)
        total_work += work.scratch.work.spent
        if gives_draw:
            _record(work, recording, walker, trace, number, batch)
    return total_work


class Runnable:
    """What a sampler asks of a chain, wrapped or not. Work is a count of operations, the same in every run."""

    @property
    def base(self) -> "Chain":
        """The chain within all its wrappers."""
        raise NotImplementedError

    @property
    def is_tuning(self) -> bool:
        """Whether `tune` must be called before `run`."""
        return False

    @property
    def tuning_sweeps(self) -> int:
        """The sweeps in the rounds of tuning that are finished."""
        return 0

    def tune(self, steps: int) -> None:
        """Make at most so many sweeps of tuning."""
        raise NotImplementedError

    def run(self, until: int) -> int:
        """Sweep until that many are done in all. Returns the work."""
        raise NotImplementedError

    def state(self) -> dict[str, Any]:
        """All that changes as the chain runs, by its name in a checkpoint."""
        raise NotImplementedError

    def summary(self, best_models: np.ndarray) -> Tree:
        """What to add to the summary of the finished chain, whose best models [rank, word] are given."""
        return {}


@dataclass
class Chain(Runnable):
    work: Workspace
    moves: Moves
    walker: Walker
    recording: Recording
    trace: Trace

    @property
    def base(self) -> "Chain":
        return self

    @property
    def sweeps(self) -> int:
        return int(self.walker.counts.sweeps)

    def run(self, until: int) -> int:
        work = 0
        while True:
            work += _sweep(self.work, self.moves, self.walker, self.recording, self.trace, until)
            if self.trace.best.used.entries == len(self.trace.visits):
                keep_best(self.trace)
            if self.sweeps >= until:
                return work

    def run_unrecorded(self, until: int) -> int:
        """As `run`, but no sweep gives a draw."""
        return _sweep(self.work, self.moves, self.walker, self.recording._replace(burn_in=until), self.trace, until)

    def state(self) -> dict[str, Any]:
        return self.walker._asdict() | {"trace": self.trace}


class Wrapper(Runnable):
    """A chain that leaves to an inner one all that a subclass does not override."""

    def __init__(self, inner: Runnable) -> None:
        self.inner = inner

    @property
    def base(self) -> Chain:
        return self.inner.base

    @property
    def is_tuning(self) -> bool:
        return self.inner.is_tuning

    @property
    def tuning_sweeps(self) -> int:
        return self.inner.tuning_sweeps

    def tune(self, steps: int) -> None:
        self.inner.tune(steps)

    def run(self, until: int) -> int:
        return self.inner.run(until)

    def state(self) -> dict[str, Any]:
        return self.inner.state()

    def summary(self, best_models: np.ndarray) -> Tree:
        return self.inner.summary(best_models)
