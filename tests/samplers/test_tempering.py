"""`sample` on posteriors with separate modes: its answers, its errors and its verdict."""

import importlib.util
import math

import numpy as np
import oracle
import pytest
import traps
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import mpibvs
from mpibvs.engines.mcmc import modes
from mpibvs.engines.samplers import job
from mpibvs.engines.samplers.context import Context


def aligned(series):
    """A product's name depends on the order of the terms."""
    return series.rename(lambda name: ":".join(sorted(name.split(":"))))


def covered(result, truth):
    """Checks inclusion, and returns whether two standard errors reach the truth, for each term that is in doubt."""
    expected = aligned(truth.inclusion)
    misses = (aligned(result.inclusion)[expected.index] - expected).abs()
    assert result.facts["mixed"] and not result.facts["unsettled"]
    assert misses.max() < 0.03
    assert all((values > 0).all() for name, values in result.arrays.items() if name.endswith(("_se", "_mcse")))
    return (misses < 2 * aligned(result.inclusion_se)[expected.index])[expected.between(0.02, 0.98)].tolist()


@pytest.mark.parametrize("kind", traps.KINDS)
@pytest.mark.slow
def test_every_estimate_on_each_kind_of_trap(kind):
    arguments, truth = traps.trap(kind, 400, 1)
    result = mpibvs.sample(**arguments | {"formula": truth.settings["formula"]}, seed=1)
    covered(result, truth)
    assert abs(result.log10_evidence - truth.log10_evidence) < 5 * result.facts["log10_evidence_se"]
    assert_allclose(result.dimension, truth.dimension, atol=0.03)
    assert_allclose(result.arrays["draw_included"].mean(axis=(0, 1)), truth.inclusion, atol=0.03)
    ours, exact = result.coefficients, truth.coefficients
    assert ((ours["mean"] - exact["mean"]).abs() < 5 * ours["se"] + 0.01 * exact["sd"]).all()
    likely = truth.top[truth.top.probability > 0.005]
    assert_allclose(result.top.log10_odds[: len(likely)], likely.log10_odds, atol=1e-6)
    assert result.hpm.log10_bf == pytest.approx(truth.hpm.log10_bf)
    assert result.hpm.probability == pytest.approx(truth.hpm.probability, abs=0.03)


@pytest.mark.parametrize("kind", [traps.four_way, traps.seven_together])
@pytest.mark.slow
def test_traps_among_idle_columns(kind):
    arguments, truth = traps.trap(kind, 3000, 2, idle=60)
    covered(mpibvs.sample(**arguments, seed=2), truth)


@pytest.mark.parametrize("kind", traps.FEW_ROWS)
def test_traps_with_more_columns_than_rows(kind):
    arguments, truth = traps.trap(kind, 22, 3)
    covered(mpibvs.sample(**arguments, seed=3), truth)


@pytest.mark.long
@pytest.mark.slow
def test_two_standard_errors_cover_over_traps_of_many_sizes():
    hits = []
    for kind in traps.KINDS:
        for n, idle in ((150, 60), (1000, 0), (50_000, 0), (20_000, 60)):
            arguments, truth = traps.trap(kind, n, n, idle)
            hits += covered(mpibvs.sample(**arguments, seed=n), truth)
    assert len(hits) > 200 and np.mean(hits) >= 0.9


@pytest.mark.slow
def test_the_shared_traps(shared):
    source = importlib.util.spec_from_file_location("shared_traps", shared / "cases/traps.py")
    module = importlib.util.module_from_spec(source)
    source.loader.exec_module(module)
    hits = []
    for make, settings in module.TRAPS.items():
        data = make()
        truth = mpibvs.exact(data, **settings)
        for seed in range(3):
            hits += covered(mpibvs.sample(data, **settings, seed=seed), truth)
        terms = [f"I({term})" if "^" in term else term for term in truth.terms]
        prior = {"model_prior": settings.get("model_prior", "uniform")}
        arguments, truth = traps.pose(data, terms, prior, np.random.default_rng(0), idle=60)
        hits += covered(mpibvs.sample(**arguments, seed=0), truth)
    assert np.mean(hits) >= 0.9


def test_a_large_set_that_matters_only_together_makes_round_trips():
    random = np.random.default_rng(10)
    arguments, truth = traps.pose(*traps.many_together(random, 300), random)
    covered(mpibvs.sample(**arguments, iterations=10_000, seed=10), truth)


@pytest.mark.slow
def test_a_second_peak_among_models_that_fill_the_rows(monkeypatch):
    """A prior with a deep valley makes one in a problem that can be enumerated."""
    x, y = oracle.regression(22, 14, 18)
    weights = [10.0 ** -(3 * min(size, max(11 - size, 0))) / math.comb(18, size) for size in range(19)]
    settings = {"model_prior": "size:" + ",".join(map(str, weights)), "ranks": 1}
    truth = mpibvs.exact(x, y, **settings)
    assert 0.05 < truth.dimension[:5].sum() < 0.95 and truth.dimension[5:7].sum() < 1e-10
    monkeypatch.setattr(modes, "MOST_MODES", 1)
    monkeypatch.setattr(modes, "_CLUSTERED", 0)
    result = mpibvs.sample(x, y, **settings, seed=1)
    covered(result, truth)
    assert_allclose(result.dimension, truth.dimension, atol=0.03)


def test_the_exact_answer_among_idle_columns_is_that_of_enumeration():
    arguments, truth = traps.trap(traps.product, 100, 4, idle=6)
    expected = aligned(truth.inclusion)
    assert_allclose(aligned(mpibvs.exact(**arguments).inclusion)[expected.index], expected, atol=1e-10)


def test_the_ladder_alone_weighs_modes_that_the_search_has_not_found(monkeypatch):
    monkeypatch.setattr(modes, "MOST_MODES", 1)
    monkeypatch.setattr(modes, "_CLUSTERED", 0)
    arguments, truth = traps.trap(traps.three_rivals, 400, 5)
    result = mpibvs.sample(**arguments, seed=5)
    assert result.facts["tempering"]["modes"] == 1
    covered(result, truth)


def test_drawing_g_under_tempering():
    random = np.random.default_rng(6)
    data, terms, _ = traps.three_rivals(random, 200)
    arguments, truth = traps.pose(data, terms, {"prior": "zellner-siow"}, random)
    covered(mpibvs.sample(**arguments, draw_g=True, seed=6), truth)


def test_the_search_finds_columns_that_matter_only_together_among_many():
    random = np.random.default_rng(7)
    x = random.normal(size=(80, 400))
    hidden = random.normal(size=80)
    x[:, 399] = x[:, [3, 70, 150, 290]].sum(axis=1) + 0.01 * hidden
    start = mpibvs.sample(
        x, hidden + 0.2 * random.normal(size=80), model_prior="beta-binomial", method="ssbm", iterations=1
    )
    best = Context(start.study.problem).modes.models[0]
    assert np.flatnonzero(np.unpackbits(best.view(np.uint8), bitorder="little")).tolist() == [3, 70, 150, 290, 399]


@pytest.fixture(scope="module")
def valley():
    random = np.random.default_rng(8)
    data = dict(zip("abc", np.sign(random.normal(size=(3, 2000))), strict=True))
    data["y"] = data["a"] * data["b"] * data["c"] + random.normal(size=2000)
    return {"data": data, "formula": "y ~ a*b*c", "heredity": True, "model_prior": "bernoulli:0.01", "seed": 1}


@pytest.mark.slow
def test_trapped_plain_chains_say_so_first_and_miss_their_target(valley, tmp_path):
    with pytest.warns(mpibvs.MpibvsWarning, match="missed a probable model.*'a:b:c'.*tempering=True"):
        result = mpibvs.sample(**valley, tempering=False, target_se=0.01)
    assert result.inclusion["a:b:c"] < 0.01 and result.inclusion_se.max() < 0.01
    assert not result.facts["mixed"] and not result.facts["target_met"] and "a:b:c" in result.facts["unmixed"]
    assert repr(result).splitlines()[1].startswith("Unsettled  The chains have missed a probable model")
    result.report(tmp_path / "fit.html")
    assert "missed a probable model" in (tmp_path / "fit.html").read_text().partition("<li")[2].partition("</li>")[0]
    assert mpibvs.sample(**valley, target_se=0.01).facts["target_met"]


def test_chains_without_round_trips_are_not_called_mixed(valley):
    result = mpibvs.sample(**valley, iterations=10, burn_in=0, replicates=2)
    assert result.facts["iterations"] == 10
    assert not result.facts["mixed"] and "too few round trips" in result.facts["unsettled"][0]


@pytest.mark.slow
def test_a_default_run_goes_on_by_itself_within_a_bound(monkeypatch, tmp_path, stopping_every):
    arguments, _ = traps.trap(traps.pinned_copies, 400, 9)
    monkeypatch.setattr(job, "_DEFAULT_SE", 0.002)
    longer = mpibvs.sample(**arguments, seed=9)
    assert longer.facts["iterations"] > 10_000 and longer.inclusion_se.max() <= 0.002
    with monkeypatch.context() as patch:
        patch.setattr(job, "_DEFAULT_SE", 1e-4)
        bounded = mpibvs.sample(**arguments, seed=9, max_iterations=20_000)
    assert bounded.facts["iterations"] == 20_000 and "goes on by itself" in bounded.facts["unsettled"][0]
    stopping_every(longer.facts["run"]["work"] / 5.5)
    for _ in range(5):
        with pytest.raises(mpibvs.Stopped):
            mpibvs.sample(**arguments, seed=9, checkpoint=tmp_path / "saved")
    resumed = mpibvs.sample(**arguments, seed=9, checkpoint=tmp_path / "saved")
    assert (resumed.inclusion == longer.inclusion).all()


@pytest.mark.parametrize("tempering", [True, False])
@pytest.mark.parametrize("sizes", [(0, 3, 7), (4,), (1, 2, 8), (0, 8), (0,), (8,)])
@pytest.mark.slow
def test_size_priors_with_gaps(sizes, tempering):
    x, y = oracle.regression(21, 40, 8, signal=0.35)
    weights = [(size in sizes) * 30.0 ** (size in (7, 8)) / math.comb(8, size) for size in range(9)]
    truth = oracle.solve(y, x.T, model_weight=lambda model: weights[model.sum()])
    result = mpibvs.sample(x, y, model_prior="size:" + ",".join(map(str, weights)), seed=1, tempering=tempering)
    assert result.facts["mixed"]
    assert (np.abs(result.inclusion - truth.inclusion) < 5 * result.inclusion_se).all()
    assert (np.abs(result.dimension - truth.dimension) < 5 * result.arrays["dimension_se"]).all()
    assert abs(result.log10_evidence - logsumexp(truth.score) / math.log(10)) < 5 * result.facts["log10_evidence_se"]
