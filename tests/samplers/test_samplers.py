"""Gibbs, BAS and SSBM against the brute-force oracle: their estimates, errors, diagnostics and snapshots."""

import json
import math

import numpy as np
import oracle
import pytest
from mixes import PRIORS, mix
from numpy.testing import assert_allclose
from scipy.special import logsumexp
from scipy.stats import chisquare

import mpibvs
from mpibvs.engines.mcmc import diagnostics
from mpibvs.engines.samplers.context import Context
from mpibvs.engines.samplers.methods import METHODS
from mpibvs.engines.samplers.sampler import Recipe
from mpibvs.model.bitsets import unpack

LN10 = math.log(10)


def within(estimate, error, truth, floor=2e-4):
    """Whether every estimate is within five standard errors of the truth, plus the floor."""
    return bool((np.abs(np.asarray(estimate) - truth) <= 5 * np.asarray(error) + floor).all())


@pytest.fixture(scope="module")
def small():
    x, y = oracle.regression(11, 50, 9, correlation=1.5)
    return x, y, oracle.solve(y, x.T)


@pytest.fixture(scope="module")
def chains(small):
    return mpibvs.sample(*small[:2], seed=5, iterations=20_480)


def test_gibbs_estimates_everything_within_its_errors(small, chains):
    truth, arrays = small[2], chains.arrays
    assert within(chains.inclusion, chains.inclusion_se, truth.inclusion, 0)
    assert within(arrays["frequency"], arrays["frequency_mcse"], truth.inclusion, 0)
    assert within(chains.dimension, arrays["dimension_se"], truth.dimension)
    assert within(arrays["coefficient_mean"], arrays["coefficient_se"], truth.mean, 0)
    assert within(chains.log10_evidence, chains.facts["log10_evidence_se"], logsumexp(truth.score) / LN10, 1e-4)
    assert_allclose(chains.joint_inclusion, truth.joint, atol=0.015)
    assert_allclose(chains.covariance, truth.covariance, atol=0.003)
    assert chains.hpm.probability == pytest.approx(truth.probability.max(), abs=0.008)
    assert (chains.inclusion_se < arrays["frequency_mcse"]).all()
    assert chains.facts["mixed"]


def test_frequencies_and_the_papers_variance_come_from_the_draws(chains):
    draws = chains.arrays["draw_included"].reshape(-1, 9)
    assert len(draws) == 4 * 20_480
    assert_allclose(chains.diagnostics.frequency, draws.mean(axis=0), atol=1e-12)
    assert_allclose(chains.diagnostics.frequency_se, draws.std(axis=0, ddof=1) / math.sqrt(len(draws)), atol=1e-12)
    assert_allclose(chains.joint_inclusion, draws.T.astype(float) @ draws / len(draws), atol=1e-12)
    single = chains.probability(chains.hpm.terms)
    assert single.value == pytest.approx(chains.hpm.probability)
    assert single.independent_se == pytest.approx(chains.top.probability_se[1])


def test_the_mean_of_any_function_of_the_model(small, chains):
    truth = small[2]
    estimate = chains.expectation(lambda terms: len(terms) ** 2 * ("x2" in terms))
    assert within(
        estimate.value, estimate.se, truth.probability @ (truth.models.sum(axis=1) ** 2 * truth.models[:, 1]), 0
    )


def test_diagnostics_agree_with_arviz(chains):
    import arviz

    data = chains.to_arviz()
    assert_allclose(chains.diagnostics.r_hat, arviz.rhat(data, method="split").included, rtol=1e-10)
    assert_allclose(chains.diagnostics.ess, arviz.ess(data, method="mean").included, rtol=0.25)
    noise = np.random.default_rng(0).normal(size=(4, 1000, 3))
    for step in range(1, 1000):
        noise[:, step] += np.array([0.0, 0.5, 0.9]) * noise[:, step - 1]
    noise[0, :, 2] += 3
    for index in range(3):
        series = noise[..., index]
        assert diagnostics.effective_size(noise)[index] == pytest.approx(arviz.ess(series, method="mean"), rel=0.01)
        assert diagnostics.standard_error(noise)[index] == pytest.approx(arviz.mcse(series, method="mean"), rel=0.01)


@pytest.mark.parametrize("seed", range(18))
@pytest.mark.slow
def test_every_method_on_random_mixes(seed):
    frame, keywords, _, truth = mix(seed)
    chain = mpibvs.sample(frame, **keywords, seed=seed, swaps=seed % 3 > 0, tempering=seed % 4 > 0)
    assert within(chain.inclusion, chain.inclusion_se, truth.inclusion)
    sd = np.sqrt(np.diag(truth.covariance))
    assert within(chain.arrays["coefficient_mean"], chain.arrays["coefficient_se"], truth.mean, 2e-3 * sd)
    for method in ("bas", "ssbm"):
        whole = mpibvs.sample(frame, **keywords, method=method, seed=seed, replicates=1, iterations=5000)
        assert whole.facts["exhausted"]
        assert whole.facts["iterations"] == np.isfinite(truth.score).sum()
        assert_allclose(whole.joint_inclusion, truth.joint, atol=1e-8)
        assert whole.log10_evidence * LN10 == pytest.approx(logsumexp(truth.score), abs=1e-8)
        assert_allclose(whole.coefficients["sd"], sd, rtol=1e-6)


@pytest.mark.parametrize("prior", PRIORS[1:7])
@pytest.mark.slow
def test_drawing_g_agrees_with_integrating_it_out(prior):
    x, y = oracle.regression(12, 30, 5)
    truth = oracle.solve(y, x.T, prior=prior)
    chain = mpibvs.sample(x, y, prior=prior, draw_g=True, seed=2, iterations=25_000)
    assert within(chain.inclusion, chain.inclusion_se, truth.inclusion, 0)
    assert within(chain.arrays["coefficient_mean"], chain.arrays["coefficient_se"], truth.mean, 0)
    assert 0.05 < chain.facts["g"]["acceptance_rate"] < 1
    centred = x - x.mean(axis=0)
    target = y - y.mean()
    below = 0.0  # the exact probability that g is below the chain's median
    for model, probability in zip(truth.models, truth.probability, strict=True):
        rss_ratio = 1 - target @ centred[:, model] @ np.linalg.lstsq(centred[:, model], target)[0] / (target @ target)
        _, values, chances = oracle.bayes_factor(prior, 30, 1, model.sum(), rss_ratio)
        below += probability * np.interp(chain.facts["g"]["median"], values, np.cumsum(chances) - chances / 2)
    assert below == pytest.approx(0.5, abs=0.02)


@pytest.mark.slow
def test_intervals_from_the_recommended_error_cover(small):
    x, y, truth = small
    covered = []
    for seed in range(200):
        result = mpibvs.sample(x, y, seed=seed, iterations=2000, replicates=2, top=1, coefficients=False, draws=0)
        covered.append(np.abs(result.inclusion - truth.inclusion) < 1.96 * result.inclusion_se)
    assert 0.92 <= np.mean(covered) <= 0.98


def test_near_copies_trap_single_flips_and_swaps_free_them():
    x, _ = oracle.regression(13, 1000, 6)
    generator = np.random.default_rng(1)
    x[:, 1] = x[:, 0] + 1e-3 * generator.normal(size=1000)
    y = 5 * x[:, 0] + generator.normal(size=1000)
    truth = oracle.solve(y, x.T, g=1e14)
    assert 0.1 < truth.inclusion[0] < 0.9
    for start in ("random", "null"):
        with pytest.warns(mpibvs.MpibvsWarning, match="(not mixed|differs from their best) in 'x1', 'x2'.*swaps=True"):
            mpibvs.sample(x, y, g=1e14, seed=1, swaps=False, replicates=8, start=start, tempering=False)
    freed = mpibvs.sample(x, y, g=1e14, seed=1, tempering=False)
    assert freed.facts["mixed"]
    assert within(freed.inclusion, freed.inclusion_se, truth.inclusion)
    assert freed.inclusion_se.max() < 0.01


@pytest.mark.parametrize("thin", [1, 2])
def test_exact_copies_share_their_probability_from_any_start(thin):
    x, y = oracle.regression(17, 200, 1, signal=3)
    result = mpibvs.sample(np.column_stack([x, x]), y, seed=1, start="null", thin=thin)
    assert within(result.inclusion, result.inclusion_se, 0.5, 0)
    assert result.inclusion_se.max() < 0.01
    assert result.log10_evidence == pytest.approx(logsumexp(oracle.solve(y, [x, x]).score) / LN10, abs=1e-6)


@pytest.mark.slow
def test_raising_the_cap_goes_on_from_the_checkpoint(small, tmp_path):
    keywords = {"seed": 3, "iterations": 1000, "target_se": 1e-5}
    mpibvs.sample(*small[:2], **keywords, max_iterations=2000, checkpoint=tmp_path / "saved")
    longer = mpibvs.sample(*small[:2], **keywords, max_iterations=4000, checkpoint=tmp_path / "saved")
    assert (longer.inclusion == mpibvs.sample(*small[:2], **keywords, max_iterations=4000).inclusion).all()


def test_twins_whose_difference_has_the_effect_enter_together():
    a, c, e = np.random.default_rng(0).normal(size=(3, 200))
    x = np.column_stack([a, a + 0.05 * c, oracle.regression(0, 200, 4)[0][::-1]])
    y = c + 0.3 * e
    result = mpibvs.sample(x, y, model_prior="bernoulli:1e-9", seed=1, start="null", iterations=500)
    assert result.hpm.terms == ("x1", "x2")
    assert result.inclusion[:2].min() > 0.999


def test_copies_that_heredity_holds_in_place_are_reported():
    a, c, e = np.random.default_rng(0).normal(size=(3, 200))
    data = {"a": a, "b": a, "c": c, "y": 3 * a * c + e}
    result = mpibvs.sample(data, "y ~ a*c + b*c", heredity=True, seed=1, replicates=1, tempering=False)
    assert {"a", "b"} <= set(result.facts["unmixed"])


def test_a_term_at_one_half_is_named_as_undecided():
    x, y = oracle.regression(14, 100, 4, signal=2)
    x[:, 1] = x[:, 0]
    assert mpibvs.sample(x, y, seed=1).facts["undecided"] == ["x1", "x2"]


@pytest.mark.slow
def test_target_se_doubles_until_it_is_met_or_capped(small):
    x, y, truth = small
    result = mpibvs.sample(x, y, seed=3, iterations=1000, target_se=0.001)
    assert result.facts["target_met"]
    assert result.facts["iterations"] > 1000
    assert 0.0004 < result.inclusion_se.max() <= 0.001
    assert within(result.inclusion, result.inclusion_se, truth.inclusion, 0)
    straight = mpibvs.sample(x, y, seed=3, iterations=result.facts["iterations"], burn_in=100)
    assert_allclose(straight.inclusion, result.inclusion, atol=1e-12)
    with pytest.warns(mpibvs.MpibvsWarning, match="cap of 5,000"):
        capped = mpibvs.sample(x, y, seed=3, iterations=1000, target_se=1e-5, max_iterations=5000)
    assert (capped.facts["iterations"], capped.facts["target_met"]) == (4000, False)


def test_burn_in_and_thinning_select_sweeps_of_the_same_chain(small):
    def draws(**keywords):
        return mpibvs.sample(*small[:2], seed=9, replicates=1, **keywords).arrays["draw_included"][0]

    assert (draws(iterations=300, burn_in=50, thin=3) == draws(iterations=350, burn_in=0)[52::3]).all()


def test_a_drawn_seed_is_recorded_and_repeats_the_run(small):
    first = mpibvs.sample(*small[:2], iterations=200)
    again = mpibvs.sample(*small[:2], **first.settings)
    assert (first.inclusion == again.inclusion).all()


def test_many_terms_with_few_rows_match_enumeration():
    x, _ = oracle.regression(15, 40, 150, correlation=2)
    y = 2 * x[:, 3] - x[:, 140] + np.random.default_rng(0).normal(size=40)
    truth = mpibvs.exact(x, y, max_size=3)
    chain = mpibvs.sample(x, y, max_size=3, seed=1, iterations=5000)
    assert within(chain.inclusion, chain.inclusion_se, truth.inclusion.to_numpy(), 1e-3)
    assert not any("precision" in note for note in chain.notes)


@pytest.mark.slow
def test_two_thousand_terms_find_a_sparse_truth():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(200, 2000))
    y = x[:, [5, 700, 1999]] @ [1, -1, 1] + generator.normal(size=200)
    result = mpibvs.sample(x, y, model_prior="beta-binomial", iterations=300, replicates=2, seed=1)
    assert result.mpm.terms == ("x6", "x701", "x2000")
    assert result.predict(x[:3])["mean"].to_numpy() == pytest.approx(x[:3, [5, 700, 1999]] @ [1, -1, 1], abs=0.7)


def assert_resumes_exactly(start, steps):
    straight, hopping = start(), start()
    while straight.run(10**6):
        pass
    while hopping.run(steps):
        snapshot = hopping.snapshot()
        hopping = start()
        hopping.restore(snapshot)
    np.testing.assert_equal(hopping.summary(), straight.summary())


@pytest.mark.parametrize(("method", "tempering"), [*((method, False) for method in METHODS), ("gibbs", True)])
def test_a_snapshot_resumes_exactly(small, chains, method, tempering):
    def start():
        recipe = Recipe(method, 400, 100, swaps=True, moments=True, draws=50, tempering=tempering)
        return METHODS[method].load()(Context(chains.study.problem), recipe, np.random.SeedSequence(1))

    assert_resumes_exactly(start, 97)


def test_a_snapshot_resumes_a_chain_over_sizes_exactly():
    x, y = oracle.regression(22, 14, 18)
    weights = ",".join(str(10.0 ** -(3 * min(size, max(11 - size, 0))) / math.comb(18, size)) for size in range(19))
    problem = mpibvs.exact(x, y, model_prior=f"size:{weights}").study.problem

    def start():
        return METHODS["gibbs"].load()(
            Context(problem), Recipe("gibbs", 400, 0, tempering=True), np.random.SeedSequence(1)
        )

    assert "other_model" in start().snapshot()
    assert_resumes_exactly(start, 150)


def test_bas_draws_without_replacement_from_its_bernoullis(small):
    problem = mpibvs.exact(small[0][:, :3], small[1]).study.problem
    context = Context(problem)
    chances = np.array([0.8, 0.3, 0.6])
    counts = np.zeros(8)
    for seed in range(1500):
        sampler = METHODS["bas"].load()(context, Recipe("bas", 3, 0), np.random.SeedSequence(seed))
        sampler.state.rules.chances[:] = chances
        sampler.run(10)
        counts[unpack(sampler.catalogue.models[2], 3) @ [4, 2, 1]] += 1
    law = np.array([np.where([i & 4, i & 2, i & 1], chances, 1 - chances).prod() for i in range(1, 8)])
    law /= law.sum()
    second = np.array([sum(law[i] * law[j] / (1 - law[i]) for i in range(7) if i != j) for j in range(7)])
    assert counts[0] == 0
    assert chisquare(counts[1:], 1500 * second).pvalue > 1e-3


@pytest.mark.parametrize("method", ["bas", "ssbm"])
def test_searchers_stop_at_n_distinct_models_and_admit_their_bias(method):
    x, y = oracle.regression(16, 120, 70)
    with pytest.warns(mpibvs.MpibvsWarning, match="biases"):
        result = mpibvs.sample(x, y, method=method, iterations=700, replicates=1, seed=1)
    found = result.to_json()
    assert len({tuple(model["terms"]) for model in found["top"]}) == 700
    assert not {"inclusion_se", "log10_evidence"} & found.keys()
    weights = 10 ** result.arrays["top_log10_odds"]
    assert_allclose(result.inclusion, weights @ result.arrays["top_included"] / weights.sum(), atol=1e-9)


def test_compare_against_an_exact_result(small, tmp_path):
    x, y, truth = small
    mpibvs.exact(x, y, out=tmp_path / "exact.nc")
    result = mpibvs.compare(x, y, exact=tmp_path / "exact.nc", iterations=100, replicates=5, seed=1, top=20)
    for summary in result.methods.values():
        estimates = np.array([list(run["inclusion"].values()) for run in summary["replicates"]])
        assert_allclose(list(summary["bias"].values()), estimates.mean(axis=0) - truth.inclusion, atol=1e-10)
        assert_allclose(
            list(summary["rmse"].values()), np.sqrt(((estimates - truth.inclusion) ** 2).mean(axis=0)), atol=1e-10
        )
        hpm = list(result.names(truth.models[truth.score.argmax()]))
        assert summary["hpm_found"] == sum(run["hpm"]["terms"] == hpm for run in summary["replicates"])
    assert result.facts["exact_log10_top_sum_bf"] == pytest.approx(logsumexp(np.sort(truth.log_bf)[-20:]) / LN10)
    assert (result.facts["start"], result.facts["burn_in"], result.facts["swaps"]) == ("null", 0, False)
    for other, part in (({"prior": "robust"}, "prior"), ({"model_prior": "bernoulli:0.2"}, "model prior")):
        with pytest.raises(mpibvs.InputError, match=f"differs in {part}"):
            mpibvs.compare(x, y, exact=tmp_path / "exact.nc", **other)
    with pytest.raises(mpibvs.InputError, match="differs in data"):
        mpibvs.compare(x, y + x[:, 0], exact=tmp_path / "exact.nc")


def test_the_papers_comparison_on_ozone35(shared):
    expected = json.loads((shared / "reference/ozone35.json").read_text())
    methods = mpibvs.compare(
        shared / "data/ozone178.csv", response="y", columns="x4,...,x10", quadratic=True, seed=1
    ).methods
    assert all(run["mpm"]["terms"] == expected["mpm"]["terms"] for run in methods["gibbs"]["replicates"])
    for method, figure, spread in (("gibbs", 48.77, 0.01), ("bas", 48.6, 0.1), ("ssbm", 48.5, 0.2)):
        assert methods[method]["log10_top_sum_bf"]["mean"] == pytest.approx(figure, abs=spread)
    for method in ("bas", "ssbm"):
        bias = {term: methods[method]["inclusion"][term] - value for term, value in expected["inclusion"].items()}
        inside = [bias.pop(term) for term in expected["hpm"]["terms"]]
        assert np.mean(inside) > 0 > np.mean(list(bias.values()))


@pytest.mark.long
@pytest.mark.slow
def test_gibbs_on_ozone65(shared):
    expected = json.loads((shared / "reference/ozone65.json").read_text())["inclusion_estimate"]
    result = mpibvs.sample(shared / "data/ozone178.csv", response="y", quadratic=True, seed=1, iterations=20_000)
    values, errors = (np.array([expected[term][key] for term in result.terms]) for key in ("value", "se"))
    assert within(result.inclusion, np.hypot(result.inclusion_se, errors), values, 5e-5)
