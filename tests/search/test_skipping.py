"""`exact` with a tolerance: the truth lies inside every interval, and what is called proven is so."""

import json
import math

import numpy as np
import oracle
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixes import PRIORS, mix
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import mpibvs
from mpibvs.engines.search import skipping
from mpibvs.engines.search.bounds import bound_loaded, new_bounds
from mpibvs.engines.search.job import BranchAndBound
from mpibvs.model.bitsets import pack
from mpibvs.model.refit import refit
from mpibvs.report.findings import findings

pytestmark = pytest.mark.filterwarnings("ignore::mpibvs.MpibvsWarning")


def assert_inside(bounds, truth):
    """The allowance is for the rounding of the truth."""
    lower, upper = np.transpose(bounds)
    assert (lower <= np.asarray(truth) + 1e-12).all() and (np.asarray(truth) <= upper + 1e-12).all()


def assert_bounds_hold(result, whole):
    facts = result.facts
    assert_inside(result.inclusion_bounds.to_numpy(), whole.inclusion)
    assert_inside(result.dimension_bounds.to_numpy(), whole.dimension)
    assert_inside(facts["log10_evidence_bounds"], whole.log10_evidence)
    assert 1 - math.exp(facts["log_sum"] - whole.facts["log_sum"]) <= result.skipped_mass + 1e-9
    assert np.ptp(result.inclusion_bounds.to_numpy(), axis=1).max() <= result.skipped_mass + 1e-7
    ranks = facts["proven_ranks"]
    assert_allclose(result.arrays["top_log10_bf"][:ranks], whole.arrays["top_log10_bf"][:ranks], atol=1e-7)
    assert result.proven["hpm"] == (ranks > 0)
    assert not result.proven["top"] or ranks == len(whole.top)
    assert not result.proven["mpm"] or result.mpm.terms == whole.mpm.terms


def hard_table(kind, seed, n_terms=16):
    """Built against the bounds: terms that count only together, and fits that cross-products cannot resolve."""
    generator = np.random.default_rng(seed)
    x, y = oracle.regression(seed, {"few rows": 13, "many rows": 20_000}.get(kind, 300), n_terms, 0.3)
    noise = generator.normal(size=len(y))
    if kind == "suppressors":
        x[:, 1], x[:, 4] = x[:, 2] + 0.01 * x[:, 1], x[:, 5] + x[:, 7] + 0.003 * x[:, 4]
        y = 30 * (x[:, 1] - x[:, 2]) + 80 * (x[:, 4] - x[:, 5] - x[:, 7]) + noise
    elif kind == "copies":
        x[:, 1], x[:, 4], x[:, 8] = x[:, 0], x[:, 3] + 1e-5 * x[:, 4], x[:, 6] - x[:, 9]
    elif kind == "nearly exact":
        y = x[:, :4].sum(axis=1) + 1e-4 * noise
    elif kind == "powers":
        x[:, :5] = generator.uniform(2, 3, (len(y), 1)) ** np.arange(1, 6)
        y = np.sin(4 * x[:, 0]) + 0.1 * noise
    elif kind == "no signal":
        y = noise
    return x, y


KINDS = ("plain", "suppressors", "copies", "nearly exact", "powers", "no signal", "few rows", "many rows")


@given(st.integers(0, 10**6), st.data())
def test_a_nodes_bounds_are_above_its_models(seed, data):
    frame, keywords, names, _ = mix(seed, plain=6, solve=False)
    problem = mpibvs.best(frame, top=1, **keywords).study.problem
    roles = np.array(data.draw(st.lists(st.sampled_from("iofff"), min_size=len(names), max_size=len(names))))
    models = oracle.subsets(len(names))
    models = models[models[:, roles == "i"].all(axis=1) & ~models[:, roles == "o"].any(axis=1)]
    scores, added = refit(problem, models).score, models.sum(axis=1) - (roles == "i").sum()
    engine = BranchAndBound(problem, 1, -np.inf).engine()
    engine.load({"fixed": pack(roles == "i"), "free": pack(roles == "f")})
    bounds = new_bounds(engine.space)
    sizes = bound_loaded(engine.space, engine.descent, bounds)
    assert (scores[added >= sizes] == -np.inf).all()
    for size in range(sizes):
        assert scores[added == size].max() <= bounds.peaks[size]
        assert logsumexp(scores[added == size]) <= bounds.masses[size]


@pytest.mark.parametrize("seed", range(200, 218))
def test_random_mixes_of_priors_factors_weights_and_constraints(seed):
    frame, keywords, _, truth = mix(seed, plain=5)
    for tolerance in (0.5, 0.01):
        result = mpibvs.exact(frame, tolerance=tolerance, **keywords)
        assert result.skipped_mass <= tolerance
        assert_inside(result.inclusion_bounds.to_numpy(), truth.inclusion)
        assert_inside(result.dimension_bounds.to_numpy(), truth.dimension)
        assert_inside(result.facts["log10_evidence_bounds"], logsumexp(truth.score) / math.log(10))


@pytest.mark.slow
@given(st.sampled_from(KINDS), st.integers(0, 10**6), st.sampled_from(PRIORS), st.sampled_from([0.3, 1e-2, 1e-5]))
def test_hard_tables(kind, seed, prior, tolerance):
    x, y = hard_table(kind, seed)
    settings = {"prior": prior, "model_prior": ("uniform", "beta-binomial")[seed % 2], "top": 20, "draws": 0}
    result = mpibvs.exact(x, y, tolerance=tolerance, **settings)
    assert result.skipped_mass <= tolerance
    assert_bounds_hold(result, mpibvs.exact(x, y, **settings))


def test_it_skips_most_models_and_averages_the_rest():
    x, y = oracle.regression(1, 2000, 24)
    result, whole = mpibvs.exact(x, y, tolerance=1e-6), mpibvs.exact(x, y, ranks=1)
    assert_bounds_hold(result, whole)
    assert result.facts["models_seen"] < result.facts["n_models"] / 100 and result.facts["n_models"] == 2**24
    assert result.proven == whole.proven == {"hpm": True, "top": True, "mpm": True}
    assert_allclose(result.coefficients[["mean", "sd"]], whole.coefficients[["mean", "sd"]], atol=1e-5)
    found = json.loads(json.dumps(result.to_json(), allow_nan=False))
    assert found["inclusion_bounds"]["x2"] == result.inclusion_bounds.loc["x2"].tolist()
    assert 0 < found["skipped_mass"] <= 1e-6 and found["coefficients_over"] == "the models seen"
    for words in ("Coefficients (over the models seen)", "Lower   Upper", "Proven     the HPM, the top list, the MPM"):
        assert words in result.summary()
    assert whole.skipped_mass == 0 and "skipped_mass" not in whole.to_json()
    with pytest.raises(mpibvs.InputError, match="tolerance="):
        _ = whole.inclusion_bounds


def test_past_64_terms_against_a_closed_form():
    """Under BIC with orthogonal columns a model's weight depends on its sum of squares, which takes few values here."""
    n, counts, gains = 4096, np.array([4, 3, 63]), np.array([200.0, 9.0, 0.3])
    basis = np.linalg.qr(np.column_stack([np.ones(n), np.random.default_rng(0).normal(size=(n, 71))]))[0]
    x = basis[:, 1:71]
    y = x @ np.sqrt(np.repeat(gains, counts)) + math.sqrt(n) * basis[:, 71]
    taken = np.indices(counts + 1).reshape(3, -1).T
    ways = np.array([math.prod(map(math.comb, counts, row)) for row in taken], float)
    scores = np.log(ways) - n / 2 * np.log(1 - taken @ gains / (y @ y)) - taken.sum(axis=1) / 2 * math.log(n)
    result = mpibvs.exact(x, y, prior="bic", tolerance=0.01, ranks=1)
    assert_inside(
        result.inclusion_bounds.to_numpy(), np.repeat(np.exp(scores - logsumexp(scores)) @ taken / counts, counts)
    )
    assert_inside(result.facts["log10_sum_bf_bounds"], logsumexp(scores) / math.log(10))


def test_where_little_can_be_skipped_it_enumerates(monkeypatch):
    monkeypatch.setattr(skipping, "_LEAST_SECONDS", 0.0)
    x, y = oracle.regression(2, 30, 19, 0.2)
    result, whole = mpibvs.exact(x, y, tolerance=1e-4), mpibvs.exact(x, y)
    assert result.skipped_mass == 0 and result.facts["models_seen"] == 2**19
    assert_allclose(result.inclusion, whole.inclusion, atol=1e-13)
    assert_bounds_hold(result, whole)


@pytest.mark.parametrize("gives_up", [False, True])
@pytest.mark.slow
def test_bounds_hold_at_every_stop_and_it_resumes(tmp_path, monkeypatch, gives_up):
    monkeypatch.setattr(skipping, "_LEAST_SECONDS", 0.0 if gives_up else 100.0)
    monkeypatch.setattr(skipping, "_FRACTION_OF_WHOLE", 0.0)
    monkeypatch.setattr(skipping, "_SLICE", 10**6)
    x, y = oracle.regression(3, 200, 24, 0.3)
    settings, stops = {"tolerance": 0.01, "ranks": 1, "top": 20}, 0
    whole, straight = mpibvs.exact(x, y, ranks=1, top=20), mpibvs.exact(x, y, **settings)
    for _ in range(100):
        try:
            result = mpibvs.exact(x, y, checkpoint=tmp_path / "run.ckpt", time_limit=0, **settings)
            break
        except mpibvs.Stopped as stop:
            stops += 1
            assert_bounds_hold(stop.result, whole)
    assert 3 < stops < 100 and (result.skipped_mass == 0) == gives_up
    assert result.skipped_mass == pytest.approx(straight.skipped_mass, rel=1e-4)
    assert result.facts["models_seen"] == straight.facts["models_seen"]


def test_a_time_limit_gives_the_bounds_so_far():
    with pytest.warns(mpibvs.MpibvsWarning, match="stopped before it met the tolerance"):
        result = mpibvs.exact(*oracle.regression(5, 130, 110, 0.15), tolerance=0.001, time_limit=0, ranks=1)
    assert result.skipped_mass > 0.5 and not any(result.proven.values())
    assert "NOT MET" in result.summary() and "Best models seen" in result.summary()
    json.dumps(result.to_json(), allow_nan=False)


def test_a_run_stopped_at_once_has_the_obvious_model_and_true_bounds():
    """With more columns than rows the first bounds pass the weight seen by far more than a double's range."""
    x, y = oracle.regression(6, 14, 60, 0.0)
    for signal, first in ((0, ()), (4, ("x1",))):
        data, settings = (
            (x, y + signal * x[:, 0]),
            {"prior": "zellner-siow", "model_prior": "beta-binomial", "ranks": 1},
        )
        result = mpibvs.exact(*data, max_size=4, tolerance=0.001, time_limit=0, **settings)
        assert_bounds_hold(result, mpibvs.exact(*data, max_size=4, **settings))
        result = mpibvs.exact(*data, tolerance=0.001, time_limit=0, **settings)
        assert set(first) <= set(result.hpm.terms) and "The rest are open" in str(findings(result))
    with pytest.warns(mpibvs.MpibvsWarning, match="stopped before"):
        assert result.probability(["x1", "x7", "x9"]).value <= 1
    with pytest.raises(mpibvs.InputError, match="skipped too much"):
        mpibvs.compare(*data, exact=result, **settings)


def test_refusals_name_their_cure():
    x, y = oracle.regression(0, 100, 60)
    with pytest.raises(mpibvs.InputError, match=r"no computer can enumerate.*tolerance=0.001"):
        mpibvs.exact(x, y)
    assert "tolerance=" in mpibvs.exact(x[:, :50], y, dry_run=True).summary()
    for wrong in ({"tolerance": 0}, {"tolerance": 1}, {"tolerance": 0.1, "shard": "0/2"}):
        with pytest.raises(mpibvs.InputError, match="tolerance"):
            mpibvs.exact(x, y, **wrong)
