"""The posterior of a wide table, against enumeration and against data built to fool the choice of the core."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from genotypes import inclusion_up_to_two, linked, trait
from numpy.testing import assert_allclose, assert_array_equal

import mpibvs
from mpibvs.data.wide.table import widened
from mpibvs.errors import InputError, Stopped
from mpibvs.sources.wide import source as wide

QUIET = {"ranks": 1, "progress": False}


def assert_within_errors(fit, truth):
    misses = np.abs(fit.inclusion.to_numpy() - truth)
    assert (misses < 4.5 * fit.inclusion_se.to_numpy() + 1e-9).all(), misses.max()


@pytest.fixture
def poor_core(monkeypatch):
    """Any table takes the wide form, with every third term in the core, so the moves outside it do most of the work."""

    def choose_core(candidates, named):
        n_terms = len(candidates.table.names)
        return np.arange(0, n_terms, 3), np.full(n_terms, 0.2)

    monkeypatch.setattr(wide, "_wide_table", lambda opening: widened(opening.reading.design, opening.reading.blocks()))
    monkeypatch.setattr(wide, "LARGEST_CORE", 0)
    monkeypatch.setattr(wide, "choose_core", choose_core)


@pytest.mark.parametrize(
    "settings",
    [
        {"model_prior": "bernoulli:0.2"},
        {"model_prior": "beta-binomial", "prior": "robust", "always": "age", "weights": "w"},
        {"model_prior": "beta-binomial", "family": "binomial", "always": "age"},
        {"model_prior": "bernoulli:0.3", "family": "poisson", "offset": "log(w)", "tempering": False},
    ],
)
def test_any_core_gives_the_posterior_over_all_columns(poor_core, monkeypatch, settings):
    monkeypatch.setattr(wide, "wide_estimates", estimates := mock.Mock(wraps=wide.wide_estimates))
    x, generator = linked(150, 15, 1, block=5), np.random.default_rng(1)
    y = trait(x, {1: 0.4, 6: 0.35, 14: 0.2}, 2)
    y = {"binomial": y > 0, "poisson": generator.poisson(np.exp(y / 3))}.get(settings.get("family"), y)
    frame = pd.DataFrame(x).add_prefix("s").assign(y=y, age=x[:, 3] + generator.normal(size=150))
    frame["w"] = generator.uniform(0.7, 1.4, 150)
    settings = settings | QUIET | {"response": "y", "columns": "s0,...,s14", "max_size": 5}
    truth = mpibvs.exact(frame, **{name: value for name, value in settings.items() if name != "tempering"})
    fit = mpibvs.sample(frame, iterations=15_000, seed=3, **settings)
    assert estimates.call_count == 1 and fit.facts["mixed"]
    assert_within_errors(fit, truth.inclusion.to_numpy())
    assert (np.abs(fit.diagnostics.frequency - truth.inclusion) < 4.5 * fit.diagnostics.frequency_mcse).all()
    assert (np.abs(fit.dimension - truth.dimension) < 4.5 * fit.arrays["dimension_se"]).all()
    assert abs(fit.log10_evidence - truth.log10_evidence) < 4.5 * fit.facts["log10_evidence_se"]
    assert_allclose(fit.top.log10_bf[:10], truth.top.log10_bf[:10], atol=1e-6)
    misses = (fit.coefficients["mean"] - truth.coefficients["mean"])[truth.coefficients["mean"].notna()]
    assert (misses.abs() < 4.5 * fit.coefficients.se[misses.index]).all()
    assert not any("precision" in note for note in fit.notes)


@pytest.mark.parametrize("columns", [5100, pytest.param(12_000, marks=[pytest.mark.slow, pytest.mark.long])])
@pytest.mark.slow
def test_all_pairs_by_brute_force(columns):
    x = linked(200, columns, 4)
    x[:, 2000], x[:, 7] = x[:, 110], 2 - x[:, 110]
    y = trait(x, {110: 0.6, 1500: 0.3}, 5)
    fit = mpibvs.sample(x, y, model_prior="bernoulli:0.001", max_size=2, iterations=2500, seed=1, **QUIET)
    assert len(fit.held_terms) < len(fit.terms) == columns and fit.facts["mixed"]
    assert_within_errors(fit, inclusion_up_to_two(x, y, 0.001))
    assert fit.inclusion["x111"] == fit.inclusion["x2001"] == fit.inclusion["x8"] > 0.05
    assert {"x111", "x2001", "x8"} <= set(fit.credible_sets[0].terms)
    assert sum("repeat" in note for note in fit.notes) == 1
    assert_array_equal(fit.array("inclusion"), fit.inclusion)
    assert fit.probability([min(set(fit.terms) - set(fit.held_terms))]).value == 0
    if columns <= 10_000:
        assert all(list(fit.to_json()[key]) == fit.terms for key in ("ess", "r_hat", "frequency_se"))


@pytest.mark.parametrize(
    ("other", "all_pairs"), [(7003, 0), (10_400, 0), pytest.param(9000, 1e12, marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_two_columns_that_matter_only_together_are_found(monkeypatch, other, all_pairs):
    monkeypatch.setattr("mpibvs.engines.mcmc.wide.pairs._ALL_PAIRS", all_pairs)
    generator = np.random.default_rng(6)
    x = generator.normal(size=(200, 10_500)).astype(np.float32)
    difference = generator.normal(size=200)
    x[:, other] = x[:, 7000] + 0.05 * difference
    y = difference + generator.normal(size=200)
    assert np.abs(np.corrcoef(x[:, [7000, other]].T, y)[-1, :2]).max() < 0.14
    fit = mpibvs.sample(x, y, iterations=500, seed=1, **QUIET)
    assert fit.mpm.terms == ("x7001", f"x{other + 1}")
    assert any("--model-prior bernoulli:0.00076" in note for note in fit.facts["notes"])


@pytest.mark.slow
@pytest.mark.long
def test_more_proxies_than_the_core_holds_share_the_whole_probability():
    generator = np.random.default_rng(12)
    x = generator.normal(size=(150, 10_200)).astype(np.float32)
    x[:, 1:3000] = x[:, :1] + 0.01 * x[:, 1:3000]
    y = x[:, 0] + generator.normal(size=150)
    fit = mpibvs.sample(x, y, model_prior="bernoulli:1e-6", max_size=2, iterations=2000, seed=1, **QUIET)
    truth = inclusion_up_to_two(x, y, 1e-6)
    assert abs(fit.inclusion[:3000].sum() - truth[:3000].sum()) < 0.06 and len(fit.credible_sets) <= 1
    assert_within_errors(fit, truth)


def test_a_term_that_the_chains_never_reach_is_told(poor_core, monkeypatch):
    x = np.random.default_rng(7).normal(size=(80, 30))
    monkeypatch.setattr("mpibvs.engines.mcmc.wide.outside_core._EVEN", 1e-12)
    chances = np.where(np.arange(30) == 4, 0, 0.1)
    monkeypatch.setattr(wide, "choose_core", lambda candidates, named: (np.arange(0, 30, 3), chances))
    fit = mpibvs.sample(x, trait(x, {4: 1.0}, 8), max_size=5, iterations=1000, seed=1, **QUIET)
    assert fit.inclusion_se["x5"] > 0.1 and not fit.facts["mixed"] and "x5" in fit.facts["unmixed"]


def test_models_that_reach_the_largest_size_are_told():
    x = np.random.default_rng(9).normal(size=(30, 10_001)).astype(np.float32)
    y = x[:, :7].astype(float) @ 6.0 ** np.arange(7)
    fit = mpibvs.sample(x, y + np.random.default_rng(1).normal(size=30) / 9, g=1e12, iterations=300, seed=1, **QUIET)
    assert "reach the limit of 5 terms" in " ".join(fit.facts["unsettled"])


@pytest.mark.slow
@pytest.mark.parametrize("family", ["gaussian", "binomial"])
def test_a_stopped_run_resumes_to_the_same_result(tmp_path, stopping_every, family):
    x = linked(120, 5100, 10)
    y = trait(x, {40: 1.0}, 11)
    y = y > 0 if family == "binomial" else y
    settings = QUIET | {
        "model_prior": "bernoulli:0.0005",
        "iterations": 600,
        "replicates": 2,
        "seed": 5,
        "family": family,
    }
    whole = mpibvs.sample(x, y, **settings)
    stopping_every(0.75 * whole.facts["run"]["work"])  # one chain has ended, and the other is half way
    with pytest.raises(Stopped, match=r"at 75\.0%"):
        mpibvs.sample(x, y, checkpoint=tmp_path / "c", **settings)
    resumed = mpibvs.sample(x, y, checkpoint=tmp_path / "c", **settings)
    for name in ("inclusion", "draw_log10_score", "top_log10_bf"):
        assert_array_equal(resumed.arrays[name], whole.arrays[name])


@pytest.mark.parametrize(
    ("function", "settings", "told"),
    [
        (mpibvs.sample, {"model_prior": "uniform"}, "makes no sense.*model_prior='bernoulli:0"),
        (mpibvs.sample, {"model_prior": "bernoulli:0.2"}, "makes no sense"),
        (mpibvs.sample, {"max_size": 600}, "at most 500"),
        (mpibvs.sample, {"method": "bas"}, "10,001 candidates.*gibbs"),
        (mpibvs.sample, {"term_prior": "x1=0.5"}, "with term_prior"),
        (mpibvs.sample, {"factors": "x2"}, "'x2' to always"),
        (mpibvs.exact, {}, "Use `sample`"),
    ],
)
def test_what_a_wide_table_cannot_do_is_refused(function, settings, told):
    with pytest.raises(InputError, match=told):
        function(linked(30, 10_001, 1, block=1), np.arange(30.0), **settings, **QUIET)


def test_too_many_columns_are_refused():
    with pytest.raises(InputError, match=r"2,000,000 columns.*limit is 1,000,000"):
        mpibvs.sample(np.broadcast_to(np.int8(1), (1000, 2_000_000)), np.arange(1000.0), **QUIET)


def test_the_response_among_the_columns_is_refused():
    x = linked(50, 10_100, 2, block=1)
    with pytest.raises(InputError, match="exact linear function of 'x9001'"):
        mpibvs.sample(x, 3.0 * x[:, 9000], **QUIET)


@pytest.mark.slow
def test_the_uniform_prior_is_advised_against_before_the_work():
    x = linked(40, 600, 3, block=1)
    with pytest.warns(mpibvs.MpibvsWarning, match="uniform model prior.*bernoulli:0.0027"):
        mpibvs.sample(x, trait(x, {0: 1}, 1), dry_run=True, tempering=False, **QUIET)
