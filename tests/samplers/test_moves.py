"""Each move, alone, leaves a small posterior invariant.

Many chains start from independent draws of the exact posterior, which the oracle computes by brute force. Each makes
one kind of move a few times. Their last models must again be draws of that posterior, and many must have moved.
"""

import functools
import math
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import oracle
import pytest
from scipy.special import softmax
from scipy.stats import chisquare

import mpibvs
from mpibvs.engines.mcmc import moves
from mpibvs.engines.mcmc.composition import compose
from mpibvs.engines.mcmc.moves.draw_g import DrawG
from mpibvs.engines.mcmc.moves.mode_jumps import ModeJumps
from mpibvs.engines.mcmc.moves.outside_core import OutsideCore
from mpibvs.engines.mcmc.moves.replacements import Replacements
from mpibvs.engines.mcmc.moves.set_jumps import SetJumps
from mpibvs.engines.mcmc.moves.single_flips import SingleFlips
from mpibvs.engines.mcmc.moves.size_exchange import SizeExchange
from mpibvs.engines.mcmc.moves.size_jumps import SizeJumps
from mpibvs.engines.mcmc.moves.swaps import Swaps
from mpibvs.engines.mcmc.moves.twin_flips import TwinFlips
from mpibvs.engines.mcmc.walker import new_walker
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.job import Sampling
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.model.bitsets import pack, unpack
from mpibvs.sharing import NodeArray

N_ROWS = 30
N_TERMS = 5
N_CHAINS = 2000
SWEEPS = 8
LEVEL = 1e-4  # of each chi-square test; there are about twenty
LEAST_MOVED = 0.1  # the part of the chains that must end elsewhere than they began
HOT = {"noise": 0.5, "power": 1.5, "unfit": -1.0, "charge": 0.3}

TESTED = set()


def case_for(move):
    """Marks a test as the one for that move's file."""
    TESTED.add(move.__module__.rpartition(".")[2])
    return lambda test: test


def problem_of(x, y, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mpibvs.MpibvsWarning)  # so short a run has not mixed
        return mpibvs.sample(x, y, **settings, iterations=10, replicates=1, tempering=False, seed=1).study.problem


@functools.cache
def data():
    return oracle.regression(3, N_ROWS, N_TERMS, signal=0.3, correlation=1.5)


@functools.cache
def posterior(family="normal", sizes=None, prior="g"):
    """A context and the oracle's answer. The prior on models allows only the `sizes`, if any are given."""
    x, y = data()
    weights = [0.8**size if sizes is None or size in sizes else 0 for size in range(N_TERMS + 1)]
    settings = {"model_prior": "size:" + ",".join(map(str, weights)), "prior": prior}
    if family == "normal":
        truth = oracle.solve(y, x.T, prior=prior, model_weight=lambda model: weights[model.sum()])
    else:
        y = (y > np.median(y)).astype(int)
        truth = oracle.solve_fitted(y, x.T, family, prior=prior, model_weight=lambda model: weights[model.sum()])
        settings["family"] = family
    return Context(problem_of(x, y, **settings)), truth


def new_chain(context, tempering=False):
    recipe = Recipe("gibbs", 10, 0, tempering=tempering)
    return compose(context, recipe, context.start("null", np.random.SeedSequence(1)))


def keep_only(chain, *kept):
    """Make these the chain's only moves. The others stay listed, so no new kernel is compiled."""
    (tempering,) = chain.moves
    by_kind = {type(move): move for move in kept}
    assert by_kind.keys() <= {type(move) for move in tempering.moves}
    listed = tuple(by_kind.get(type(move), move._replace(applies=False)) for move in tempering.moves)
    chain.moves = (tempering._replace(moves=listed),)
    return chain


def walkers_at(context, models):
    return [new_walker(context.space, pack(model), np.zeros(4, np.uint64)) for model in models]


def place(chain, source):
    """Put the chain at another walker's model, with its own random stream."""
    walker = chain.walker
    for name in ("model", "members", "place", "needed"):
        getattr(walker, name)[:] = getattr(source, name)
    walker.counts.n_terms = source.counts.n_terms
    walker.counts.sweeps = 0
    walker.swept.wear.drift = math.inf  # so that it is fitted anew


def exact_draws(probability, seed=0):
    return np.random.default_rng(seed).choice(len(probability), N_CHAINS, p=probability)


def numbers_of(truth, included):
    """The oracle's number for each model [chain, term]."""
    numbers = {model.tobytes(): number for number, model in enumerate(truth.models)}
    return np.array([numbers[model.tobytes()] for model in np.asarray(included, bool)])


def p_value(draws, probability):
    """Of the hypothesis that the draws have this law. Rare cells are pooled, from the rarest up, until they are not."""
    assert (probability[draws] > 0).all()
    order = np.argsort(probability)
    observed = np.bincount(draws, minlength=len(probability))[order]
    expected = len(draws) * probability[order]
    first_common = max(np.searchsorted(expected, 5), np.searchsorted(np.cumsum(expected), 5) + 1)
    cells = [0, *range(first_common, len(expected))]
    assert len(cells) >= 6
    return chisquare(np.add.reduceat(observed, cells), np.add.reduceat(expected, cells)).pvalue


def assert_invariant(before, after, probability):
    assert np.mean(before != after) > LEAST_MOVED
    assert p_value(after, probability) > LEVEL


def before_and_after(context, truth, move):
    chain = keep_only(new_chain(context).base, move)
    walkers = walkers_at(context, truth.models)
    before = exact_draws(truth.probability)
    ends = []
    for number in before:
        place(chain, walkers[number])
        chain.run_unrecorded(SWEEPS)
        ends.append(chain.walker.model.copy())
    return before, numbers_of(truth, unpack(np.array(ends), N_TERMS))


def check_alone(context, truth, move):
    assert_invariant(*before_and_after(context, truth, move), truth.probability)


def models_of(*sets):
    return pack(np.array([[term in terms for term in range(N_TERMS)] for terms in sets]))


# A binomial response makes the moves use delayed acceptance.
each_family = pytest.mark.parametrize("family", ["normal", "binomial"])


@case_for(SingleFlips)
@pytest.mark.parametrize("prior", ["g", "robust"])  # the vector scan, and one term at a time
@each_family
def test_single_flips(family, prior):
    context, truth = posterior(family, prior=prior)
    check_alone(context, truth, SingleFlips.for_run(context))


@case_for(Swaps)
@each_family
def test_swaps(family):
    check_alone(*posterior(family), Swaps(True, offers=1))


@case_for(TwinFlips)
@each_family
def test_twin_flips(family):
    check_alone(*posterior(family), TwinFlips(True, offers=1, pairs=np.array([[0, 1], [1, 3], [2, 4]])))


@case_for(ModeJumps)
@each_family
def test_mode_jumps(family):
    context, truth = posterior(family)
    jumps = ModeJumps.between(context.problem, models_of({0}, {1, 3}, {2, 3, 4}), clusters=models_of({1, 4}))
    check_alone(context, truth, jumps)


@case_for(SizeJumps)
@each_family
def test_size_jumps(family):
    check_alone(*posterior(family, sizes=(1, 3, 5)), SizeJumps(True))


@case_for(Replacements)
@each_family
def test_replacements(family):
    check_alone(*posterior(family), Replacements(True, picks=np.zeros(2, np.int64)))


def test_a_wrong_acceptance_ratio_is_caught():
    """The chain's prior odds for a term are 1.5 times the oracle's, and so its ratios are off by that factor."""
    context, truth = posterior()
    wrong = Context(context.problem)
    wrong.space = wrong.space._replace(log_odds=wrong.space.log_odds + math.log(1.5))
    _, after = before_and_after(wrong, truth, SingleFlips.for_run(wrong))
    assert p_value(after, truth.probability) < LEVEL


def rss_ratio(model):
    x, y = data()
    design = np.column_stack([np.ones(N_ROWS), x[:, model]])
    residuals = y - design @ np.linalg.lstsq(design, y)[0]
    return residuals @ residuals / (N_ROWS * y.var())


@case_for(DrawG)
def test_draw_g():
    context, truth = posterior(prior="zellner-siow")
    best = truth.models[np.where(truth.models.any(axis=1), truth.score, -np.inf).argmax()]
    _, values, chances = oracle.bayes_factor("zellner-siow", N_ROWS, 1, best.sum(), rss_ratio(best))
    distribution = np.cumsum(chances) - chances / 2
    chain = keep_only(new_chain(context).base, DrawG(True))
    (walker,) = walkers_at(context, [best])
    before = np.random.default_rng(0).random(N_CHAINS)  # quantiles of g, given the model
    after = []
    for quantile in before:
        place(chain, walker)
        chain.walker.g.value = np.interp(quantile, distribution, values)
        chain.run_unrecorded(SWEEPS)
        after.append(np.interp(chain.walker.g.value, values, distribution))
    deciles = [np.minimum(10 * np.array(quantiles), 9).astype(int) for quantiles in (before, after)]
    assert_invariant(*deciles, np.full(10, 0.1))


def hot_probability(truth):
    """The law at the temperature `HOT`, from its definition."""
    scores = truth.log_prior.copy()
    for number, model in enumerate(truth.models):
        k = model.sum()
        noisy_ratio = (rss_ratio(model) + HOT["noise"]) / (1 + HOT["noise"])
        fit, unfit = (oracle.bayes_factor("g", N_ROWS, 1, k, ratio)[0] for ratio in (noisy_ratio, 1.0))
        scores[number] += HOT["power"] * fit + HOT["unfit"] * unfit - HOT["charge"] * k
    return softmax(scores)


def check_two_levels(*kept):
    """Both levels start from their exact laws, and must keep them. Returns models [level, chain] before and after."""
    context, truth = posterior()
    chain = keep_only(new_chain(context, tempering=True).base, *kept)
    ladder = chain.moves[0].ladder
    ladder.counts.levels = 2
    ladder.temperatures[1] = list(HOT.values())
    laws = truth.probability, hot_probability(truth)
    walkers = walkers_at(context, truth.models)
    ratios = [rss_ratio(model) for model in truth.models]
    before = np.array([exact_draws(law, seed) for seed, law in enumerate(laws)])
    ends = []
    for cold, hot in before.T:
        place(chain, walkers[cold])
        ladder.models[1] = walkers[hot].model
        ladder.columns[1] = truth.models[hot].sum()
        ladder.rss_ratios[1] = ratios[hot]
        chain.run_unrecorded(SWEEPS + 1)  # odd, or exchanges that are always accepted would undo each other
        ends.append([chain.walker.model.copy(), ladder.models[1].copy()])
    after = np.array([numbers_of(truth, unpack(models, N_TERMS)) for models in np.array(ends).swapaxes(0, 1).copy()])
    for level, law in enumerate(laws):
        assert_invariant(before[level], after[level], law)
    return before, after


def test_tempering_around_no_moves():
    check_two_levels()


def test_tempering_around_single_flips():
    check_two_levels(SingleFlips.for_run(posterior()[0]))


@case_for(SetJumps)
def test_set_jumps():
    """They are made only at a hot level. Exchanges alone would leave each pair of models as it was."""
    before, after = check_two_levels(SetJumps(True, models_of({0, 1, 2}, {3, 4})))
    assert (np.sort(before, axis=0) != np.sort(after, axis=0)).any(axis=0).mean() > LEAST_MOVED


@case_for(SizeExchange)
def test_size_exchange():
    context, truth = posterior()
    bias = np.array([0.0, 0.5, 2.0, 3.5, 1.0, 4.0])
    laws = truth.probability, softmax(truth.score + bias[truth.models.sum(axis=1)])
    exchange = SizeExchange(new_chain(context), new_chain(context).base, bias)
    chains = exchange.base, exchange.biased
    walkers = walkers_at(context, truth.models)
    before = np.array([exact_draws(law, seed) for seed, law in enumerate(laws)])
    generator = np.random.default_rng(2)
    ends = []
    for numbers in before.T:
        for chain, number in zip(chains, numbers, strict=True):
            place(chain, walkers[number])
        exchange.biased.walker.random[:] = generator.integers(2**63, size=4)  # as its sweeps would change it
        exchange.offer()
        ends.append([chain.walker.model.copy() for chain in chains])
    for starts, models, law in zip(before, np.array(ends).swapaxes(0, 1).copy(), laws, strict=True):
        assert_invariant(starts, numbers_of(truth, unpack(models, N_TERMS)), law)


def cumulative(length, places):
    """Uneven proposals of only these three terms."""
    chances = np.zeros(length)
    chances[places] = [0.6, 0.3, 0.1]
    return np.append(0, np.cumsum(chances))


@case_for(OutsideCore)
@pytest.mark.slow
def test_outside_core(monkeypatch):
    """Only three terms of the core and three outside it are proposed, so the posterior given no others is kept."""
    generator = np.random.default_rng(4)
    x = generator.normal(size=(N_ROWS, 10_001))
    y = generator.normal(size=N_ROWS)
    jobs = []
    engine = Sampling.engine
    monkeypatch.setattr(Sampling, "engine", lambda job: jobs.append(job) or engine(job))
    problem_of(x, y, g=2.0, model_prior="bernoulli:0.5", max_size=3, ranks=1)
    problem, table = jobs[-1].problem, jobs[-1].outside
    outside = np.setdiff1d(np.arange(x.shape[1]), table.core)[:3]
    table = replace(
        table,
        core_proposals=cumulative(len(table.core), [0, 1, 2]),
        proposals=NodeArray.copy_of(cumulative(x.shape[1], outside)),
        expected=0.0,
    )
    truth = oracle.solve(y, x[:, [*table.core[:3], *outside]].T, g=2.0, most=3)

    context = Context(problem, outside=table)
    wide_chain = new_chain(context)
    state = wide_chain.outside.state
    chain = keep_only(wide_chain.base, wide_chain.outside.move)
    walkers = walkers_at(context, np.pad(truth.models[:, :3], ((0, 0), (0, problem.n_terms - 3))))
    listed = state.record[len(chain.walker.model) :]
    before = exact_draws(truth.probability)
    ends = []
    for number in before:
        place(chain, walkers[number])
        terms = outside[truth.models[number, 3:]]
        listed[:] = 0
        listed[: len(terms)] = terms + 1
        state.counts.terms = len(terms)
        chain.run_unrecorded(SWEEPS)
        ends.append([*unpack(chain.walker.model, 3), *(term + 1 in listed for term in outside)])
    assert_invariant(before, numbers_of(truth, ends), truth.probability)


def test_every_move_has_a_case():
    files = {path.stem for path in Path(moves.__file__).parent.glob("*.py")}
    assert files - {"__init__", "interface"} == TESTED
