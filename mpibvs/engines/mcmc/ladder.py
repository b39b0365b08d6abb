"""The temperature levels of parallel tempering, tuned as by Syed, Bouchard-Cote, Deligiannidis and Doucet.

`tempering.py` runs a chain on them. Below, k is a model's number of columns, and Q is its RSS ratio: its residual sum
of squares over the null model's.

A hot level scores models as if noise had been added to the response, in units of its variance. Level 0 has none, and is
the posterior. At the hottest the data have no say, and every mode is forgotten. As the noise grows, the Bayes factor's
charge for a column gives way to one that keeps hot models quick to update.

A plain power of the Bayes factor would flatten the posterior too. But there each real term lowers Q and so helps the
others in, so all leave at one temperature, which no model gets past. Noise makes the score nearly linear in Q. For more
of that, a level adds ten times its noise, and takes the power that restores the slope at the posterior's Q.

Tuning goes in rounds. Each measures how often neighbouring levels refuse to exchange their models. The sum of
-log(1 - rejection rate) up to a place is the barrier there, and the next round's levels are at equal steps of it.
"""

import math
from typing import NamedTuple

import numpy as np

from mpibvs.compiled.jit import inline
from mpibvs.compiled.records import Fields, floats, integers
from mpibvs.compiled.scalars import U
from mpibvs.engines.mcmc.swept_matrix import MOST_FULL
from mpibvs.engines.mcmc.target import COLD, Temperature
from mpibvs.engines.mcmc.walker import Walker, fit_of
from mpibvs.model.problem import Problem
from mpibvs.priors.bayes_factors import SMALLEST_RSS_RATIO

UNMARKED, FROM_POSTERIOR, FROM_HOTTEST = range(3)  # the end of the ladder that a model last touched

# The values below were tuned, except where a reason is given.
ROUNDS = (16, 8, 16, 32, 64, 128)  # passes in each round of tuning; the first round has the posterior alone
_MOST_WORK = (math.inf, 2e9, 2e8, 2e8, 2e8, 0)  # for each round; one that takes more is the last
_FIRST_LEVELS = 12  # before any rejection rate is known
_FEWEST_LEVELS = 3
_MOST_LEVELS_IN_TUNING = 40
_MOST_LEVELS = 20  # a longer ladder would make too few round trips, so it stops short
_SPACING = 0.69  # the barrier between neighbours. It is log 2, so about half of the exchanges are refused
_LEAST_SPACING = 0.02  # is added to each measured one, so that the barrier always rises and can be inverted
_MOST_REJECTION = 0.95  # a rate of 1 would make the barrier infinite
_GRID = 2048  # places at which the barrier is kept
_NOISE_FLOOR = 0.1  # times Q or 1 / N: less noise hardly changes a score
_MOST_NOISE = 10  # times N: the data then have no say
_STRETCH = 10  # the multiple of its noise that a level adds

_HOT_COLUMNS = 16  # the most that the hottest models should have on average, to be quick to update
_LEAST_CHARGE = 0.3  # nats a column
_CHARGES_TRIED = 1.05 ** np.arange(100)  # as multiples of the least

# Passes come as often as they can while they cost, for each sweep, no more than the larger of these two.
_PASS_COST = 2  # sweeps of the posterior
_FREE_WORK = 8_000
_RAREST_PASS = 20  # but there is at least one in so many sweeps


class Ladder(NamedTuple):
    noises: np.ndarray  # [level]
    temperatures: np.ndarray  # [level, 4] the numbers of its `Temperature`
    barrier: np.ndarray  # [place on an even grid] as all rounds so far suggest
    models: np.ndarray  # [level, word]
    columns: np.ndarray  # [level] its model's k
    rss_ratios: np.ndarray  # [level] and Q
    marks: np.ndarray  # [level] the end that its model last touched
    rejections: np.ndarray  # [level] summed chances of refusing the exchange with the colder neighbour
    posterior: Fields  # residual: its Q + 1/g; and during a pass its g, and the gain_of_g in its log Bayes factor
    # levels, a pass `every` so many sweeps, and tuned_rounds. The rest start again with each round: passes, round
    # trips, the pass_work done at hot levels, and all work.
    counts: Fields


def new_ladder(words: int, tempered: bool) -> Ladder:
    """A ladder of one level, the posterior. Tuning adds the others if it is `tempered`."""
    room = _MOST_LEVELS_IN_TUNING
    tuned_rounds = 0 if tempered else len(ROUNDS)
    return Ladder(
        noises=np.zeros(room),
        temperatures=np.tile(COLD[:4], (room, 1)),
        # Half a step short of the first levels' barrier, so that rounding up gives their number.
        barrier=np.linspace(0, (_FIRST_LEVELS - 1.5) * _SPACING, _GRID),
        models=np.zeros((room, words), U),
        columns=np.zeros(room, np.int64),
        rss_ratios=np.zeros(room),
        marks=np.zeros(room, np.int64),
        rejections=np.zeros(room),
        posterior=floats(residual=0, g=0, gain_of_g=0),
        counts=integers(levels=1, every=1, tuned_rounds=tuned_rounds, passes=0, trips=0, pass_work=0, work=0),
    )


@inline
def temperature_of(ladder: Ladder, level: int) -> Temperature:
    noise, power, unfit, charge = ladder.temperatures[level]
    return Temperature(noise, power, unfit, charge, level == 0)


def _hottest_charge(problem: Problem) -> float:
    """What a column costs at the hottest level, on top of the prior.

    Among few columns it is light, so that sets which matter only together meet by chance. Among many they never would,
    so it is the usual half log N. It is more wherever the prior would still make hot models large.
    """
    sizes = np.arange(problem.max_size + 1)
    width = problem.n_columns / problem.n_terms
    log_masses = problem.log_mass_by_size()
    # Under a limit on size, hot models stay well below it, to leave room for a set of terms to enter at once.
    roomy_size = problem.max_size / 4 if problem.max_size < problem.n_terms else math.inf
    smallest_size = np.isfinite(log_masses).argmax()
    most_mean_size = max(min(_HOT_COLUMNS / width, roomy_size), smallest_size + 1)
    least = _LEAST_CHARGE if problem.n_columns <= MOST_FULL else math.log(problem.n_obs) / 2
    for charge in least * _CHARGES_TRIED:
        charged = log_masses - charge * width * sizes
        weights = np.exp(charged - charged.max())
        if weights @ sizes <= most_mean_size * weights.sum():
            break
    return float(charge)


def _temperatures(problem: Problem, noises: np.ndarray, residual: float) -> np.ndarray:
    """The numbers [level, 4] of the `Temperature` for each noise."""
    # The charge gives way as it does under the g-prior that shrinks as much as the noise.
    relief = 1 - np.log1p(1 / (noises + 1 / problem.n_obs)) / math.log1p(problem.n_obs)
    stretch = 1 if problem.prior.learns_g else _STRETCH  # such a prior's charge would be stretched too
    power = (residual + stretch * noises) / (residual + noises)
    return np.column_stack([stretch * noises, power, 1 - relief - power, relief * _hottest_charge(problem)])


def _update_barrier(ladder: Ladder, places: np.ndarray, grid: np.ndarray, passes: int) -> None:
    """Between two levels the barrier keeps its shape, and takes the height that the round has measured."""
    rates = np.minimum(ladder.rejections[1 : len(places)] / passes, _MOST_REJECTION)
    measured = np.append(0.0, np.cumsum(_LEAST_SPACING - np.log1p(-rates)))
    expected = np.interp(places, grid, ladder.barrier)
    ladder.barrier[:] = np.interp(ladder.barrier, expected, measured)


def _evenly_spaced(barrier: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Places for the levels, at equal steps of the barrier."""
    wanted = math.ceil(barrier[-1] / _SPACING) + 1
    count = min(max(wanted, _FEWEST_LEVELS), _MOST_LEVELS_IN_TUNING)
    return np.interp(np.linspace(0, barrier[-1], count), barrier, grid)


def _sweeps_a_pass(counts: Fields, new_levels: int, passes: int) -> int:
    """How seldom a pass over so many levels must come, by the work of the last round."""
    allowed = max(_PASS_COST * (counts.work - counts.pass_work), _FREE_WORK * passes)
    return min(math.ceil(counts.pass_work * new_levels / counts.levels / allowed), _RAREST_PASS)


def end_round(ladder: Ladder, walker: Walker, problem: Problem, mode_rss_ratio: float) -> None:
    """Move the levels by what the round has shown. After the last, settle how often a pass is worth its cost.

    `mode_rss_ratio` is the best mode's Q. A ladder built around the smaller Q of an overfitted start would hold the
    chain there.
    """
    counts = ladder.counts
    passes = ROUNDS[counts.tuned_rounds]
    is_first_round = counts.tuned_rounds == 0
    ladder.models[0] = walker.model
    ladder.columns[0], ladder.rss_ratios[0] = fit_of(walker)
    if is_first_round:
        ladder.posterior.residual = max(ladder.rss_ratios[0], mode_rss_ratio, SMALLEST_RSS_RATIO) + 1 / problem.prior.g

    # A level's place is the logarithm of its noise plus a floor.
    floor = _NOISE_FLOOR * min(ladder.posterior.residual, 1 / problem.n_obs)
    grid = np.linspace(math.log(floor), math.log(_MOST_NOISE * problem.n_obs + floor), _GRID)
    old_places = np.log(ladder.noises[: counts.levels] + floor)
    if not is_first_round:
        _update_barrier(ladder, old_places, grid, passes)
    places = _evenly_spaced(ladder.barrier, grid)

    if counts.work > _MOST_WORK[counts.tuned_rounds]:
        counts.tuned_rounds = len(ROUNDS)
    else:
        counts.tuned_rounds += 1
    if counts.tuned_rounds == len(ROUNDS):
        places = places[:_MOST_LEVELS]
        counts.every = _sweeps_a_pass(counts, len(places), passes)

    # Each new level starts from the model of the nearest old one.
    nearest = np.abs(places[:, None] - old_places).argmin(axis=1)
    for values in (ladder.models, ladder.columns, ladder.rss_ratios):
        values[: len(places)] = values[nearest]
    ladder.noises[1 : len(places)] = np.maximum(np.exp(places[1:]) - floor, 0)
    ladder.temperatures[1:] = _temperatures(problem, ladder.noises[1:], ladder.posterior.residual)
    ladder.marks[:] = UNMARKED
    ladder.rejections[:] = 0
    counts.levels = len(places)
    counts.passes = counts.trips = counts.pass_work = counts.work = 0
