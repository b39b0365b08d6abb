"""Parallel tempering, with the rungs tuned as by Syed, Bouchard-Cote, Deligiannidis and Doucet.

A hot rung scores models as if noise had been added to the response, in units of its variance. Rung 0 has none, and is
the posterior. At the hottest the data have no say, and every mode is forgotten. As the noise grows, the Bayes factor's
charge for a column gives way to one that keeps hot models quick to update.

A plain power of the Bayes factor would flatten the posterior too. But there each real term lowers Q and so helps the
others in, so all leave at one temperature, which no model gets past. Noise makes the score nearly linear in Q. For more
of that, a rung adds ten times its noise, and takes the power that restores the slope at the posterior's Q.

A rung stores only its model, and one walker serves them all. A pass runs from the hottest rung down, and sweeps each
and then offers its model to the next. A model keeps its direction until an exchange is refused, so it crosses the
ladder in a number of passes that is linear in the rungs, and an accepted exchange leaves the walker where it is needed.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline, routine
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U, uniform
from mpibvs.engines.mcmc.sweep import given_g, propose_g
from mpibvs.engines.mcmc.swept_matrix import MOST_FULL
from mpibvs.engines.mcmc.walker import (
    COLD,
    Heat,
    Walker,
    Workspace,
    fit_of,
    heated_score,
    misguidance,
    move_to,
    n_columns,
    residual_share,
)
from mpibvs.model.heap import copy
from mpibvs.model.problem import Problem
from mpibvs.priors.bayes_factors import SMALLEST_RSS_RATIO

_UNMARKED, _FROM_POSTERIOR, _FROM_HOTTEST = range(3)

ROUNDS = (16, 8, 16, 32, 64, 128)  # passes in each round of tuning; the first round has the posterior alone
_FIRST_RUNGS, _MOST_TUNED, _MOST_RUNGS = 12, 40, 20
_SPACING = 0.69  # -log(1 - rejection rate) between neighbours: about half of the exchanges are refused
_MOST_WORK = (math.inf, 2e9, 2e8, 2e8, 2e8, 0)  # a round that takes more is the last
_HOT_COLUMNS, _LEAST_CHARGE, _STRETCH, _GRID = 16, 0.3, 10, 2048
# A pass comes so often that for each sweep it costs this many sweeps, or else this work; and at least this often.
_HOT_SHARE, _FREE_WORK, _RAREST = 2, 8_000, 20


class Ladder(NamedTuple):
    noises: np.ndarray
    heats: np.ndarray  # [rung] the numbers of its `Heat`
    barrier: np.ndarray  # on an even grid of places: the summed spacing up to there, as all rounds so far suggest
    models: np.ndarray
    columns: np.ndarray  # [rung] its model's k
    shares: np.ndarray  # [rung] and Q
    marks: np.ndarray  # [rung] the end that its model last touched
    rejections: np.ndarray  # [rung] summed chances of refusing the exchange with the colder neighbour
    held: Fields  # residual: the posterior's Q + 1/g; and during a pass its g, and gain_of_g in its log Bayes factor
    counts: Fields  # rungs, tuned_rounds, and a pass `every` so many sweeps; the others restart with each round


def _hottest_charge(problem: Problem) -> float:
    """What a column costs at the hottest rung, on top of the prior.

    Among few columns it is light, so that sets which matter only together meet by chance. Among many they never would,
    so it is the usual half log N. It is more wherever the prior would still make hot models large.
    """
    sizes, width = np.arange(problem.max_size + 1), problem.n_columns / problem.n_terms
    masses = problem.log_mass_by_size()
    room = problem.max_size / 4 if problem.max_size < problem.n_terms else math.inf  # for a set to enter at once
    goal = max(min(_HOT_COLUMNS / width, room), np.isfinite(masses).argmax() + 1)
    least = _LEAST_CHARGE if problem.n_columns <= MOST_FULL else math.log(problem.n_obs) / 2
    for charge in least * 1.05 ** np.arange(100):
        weights = np.exp((charged := masses - charge * width * sizes) - charged.max())
        if weights @ sizes <= goal * weights.sum():
            break
    return float(charge)


def _heats(problem: Problem, noises: np.ndarray, residual: float) -> np.ndarray:
    # The charge gives way as it does under the g-prior that shrinks as much as the noise.
    relief = 1 - np.log1p(1 / (noises + 1 / problem.n_obs)) / math.log1p(problem.n_obs)
    stretch = 1 if problem.prior.learns_g else _STRETCH  # such a prior's charge would be stretched too
    power = (residual + stretch * noises) / (residual + noises)
    return np.column_stack([stretch * noises, power, 1 - relief - power, relief * _hottest_charge(problem)])


def new_ladder(words: int, tempered: bool) -> Ladder:
    counts = integers(
        rungs=1, every=1, tuned_rounds=0 if tempered else len(ROUNDS), passes=0, trips=0, pass_work=0, work=0
    )
    return Ladder(
        noises=np.zeros(_MOST_TUNED),
        heats=np.tile(COLD[:4], (_MOST_TUNED, 1)),
        barrier=np.linspace(0, (_FIRST_RUNGS - 1.5) * _SPACING, _GRID),
        models=np.zeros((_MOST_TUNED, words), U),
        columns=np.zeros(_MOST_TUNED, np.int64),
        shares=np.zeros(_MOST_TUNED),
        marks=np.zeros(_MOST_TUNED, np.int64),
        rejections=np.zeros(_MOST_TUNED),
        held=floats(residual=0, g=0, gain_of_g=0),
        counts=counts,
    )


def end_round(ladder: Ladder, walker: Walker, problem: Problem, mode_share: float) -> None:
    """Move the rungs by what the round has shown. After the last, settle how often a pass is worth its cost.

    `mode_share` is the best mode's Q. A ladder built around the smaller Q of an overfitted start would hold it there.
    """
    counts, barrier, passes = ladder.counts, ladder.barrier, ROUNDS[ladder.counts.tuned_rounds]
    ladder.models[0], ladder.columns[0], ladder.shares[0] = walker.model, *fit_of(walker)
    if not counts.tuned_rounds:
        ladder.held.residual = max(ladder.shares[0], mode_share, SMALLEST_RSS_RATIO) + 1 / problem.prior.g
    # A rung's place is the logarithm of its noise plus a floor, below which noise hardly changes a score.
    floor = 0.1 * min(ladder.held.residual, 1 / problem.n_obs)
    grid = np.linspace(math.log(floor), math.log(10 * problem.n_obs + floor), _GRID)
    old = np.log(ladder.noises[: counts.rungs] + floor)
    if counts.tuned_rounds:  # between two rungs the barrier keeps its shape, and takes the height just measured
        spacings = 0.02 - np.log1p(-np.minimum(ladder.rejections[1 : len(old)] / passes, 0.95))
        barrier[:] = np.interp(barrier, np.interp(old, grid, barrier), np.append(0.0, np.cumsum(spacings)))
    count = min(max(math.ceil(barrier[-1] / _SPACING) + 1, 3), _MOST_TUNED)
    places = np.interp(np.linspace(0, barrier[-1], count), barrier, grid)
    counts.tuned_rounds = len(ROUNDS) if counts.work > _MOST_WORK[counts.tuned_rounds] else counts.tuned_rounds + 1
    if counts.tuned_rounds == len(ROUNDS):
        places = places[:_MOST_RUNGS]  # a longer ladder would make too few round trips, so it stops short
        allowed = max(_HOT_SHARE * (counts.work - counts.pass_work), _FREE_WORK * passes)
        counts.every = min(math.ceil(counts.pass_work * len(places) / len(old) / allowed), _RAREST)
    nearest = np.abs(places[:, None] - old).argmin(axis=1)
    for values in (ladder.models, ladder.columns, ladder.shares):
        values[: len(places)] = values[nearest]
    ladder.noises[1 : len(places)] = np.maximum(np.exp(places[1:]) - floor, 0)
    ladder.heats[1:] = _heats(problem, ladder.noises[1:], ladder.held.residual)
    ladder.marks[:], ladder.rejections[:] = _UNMARKED, 0
    counts.rungs = len(places)
    counts.passes = counts.trips = counts.pass_work = counts.work = 0


@inline
def heat_of(ladder: Ladder, rung: int) -> Heat:
    noise, power, unfit, charge = ladder.heats[rung]
    return Heat(noise, power, unfit, charge, rung == 0)


@inline
def _leave_on(ladder: Ladder, walker: Walker, rung: int) -> None:
    copy(walker.model, ladder.models[rung])
    ladder.columns[rung], ladder.shares[rung] = n_columns(walker), residual_share(walker)


@inline
def _gain_of_g(work: Workspace, walker: Walker, g: float) -> float:
    return given_g(work.space, walker, g) - heated_score(work, COLD, n_columns(walker), residual_share(walker))


@routine
def begin_pass(work: Workspace, ladder: Ladder, walker: Walker) -> None:
    """Leave the posterior's model on its rung, and go to the hottest. Hot rungs integrate g out."""
    g, hottest = walker.g.value, ladder.counts.rungs - 1
    ladder.held.g, ladder.held.gain_of_g, walker.g.value = g, _gain_of_g(work, walker, g) if g else 0.0, 0.0
    _leave_on(ladder, walker, 0)
    move_to(work, walker, ladder.models[hottest])
    if ladder.marks[hottest] == _FROM_POSTERIOR:
        ladder.marks[hottest] = _FROM_HOTTEST
    ladder.counts.passes += 1


@routine
def descend(work: Workspace, ladder: Ladder, walker: Walker, rung: int) -> None:
    """Offer the walker's model, which is that rung's, to the next colder one, and go on with that one's model."""
    colder, g, gain = rung - 1, 0.0, 0.0
    for other, sign in ((colder, 1), (rung, -1)):
        heat = heat_of(ladder, other)
        ours = heated_score(work, heat, n_columns(walker), residual_share(walker))
        gain += sign * (ours - heated_score(work, heat, ladder.columns[colder], ladder.shares[colder]))
    if not colder and ladder.held.g:  # the model comes with a g from its prior
        g = propose_g(work.space, walker)
        gain += _gain_of_g(work, walker, g) - ladder.held.gain_of_g
    chance = math.exp(min(gain, 0.0))
    ladder.rejections[rung] += 1 - chance
    if not colder and len(work.space.true_log_bf):  # no placing of the rungs would mend this, so it is not counted
        gain += misguidance(work.space, walker.model, n_columns(walker), residual_share(walker))
        gain -= misguidance(work.space, ladder.models[0], ladder.columns[0], ladder.shares[0])
        chance = math.exp(min(gain, 0.0))
    if uniform(walker.random) < chance:
        copy(ladder.models[colder], ladder.models[rung])
        ladder.columns[rung], ladder.shares[rung] = ladder.columns[colder], ladder.shares[colder]
        ladder.marks[rung], ladder.marks[colder] = ladder.marks[colder], ladder.marks[rung]
    else:
        _leave_on(ladder, walker, rung)
        move_to(work, walker, ladder.models[colder])
        g = ladder.held.g
    if not colder:
        walker.g.value = g
        ladder.counts.trips += ladder.marks[0] == _FROM_HOTTEST
        ladder.marks[0] = _FROM_POSTERIOR
