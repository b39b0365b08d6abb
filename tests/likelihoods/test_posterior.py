"""Binomial and Poisson posteriors against published values, the oracle, and quadrature."""

import json
import math

import numpy as np
import oracle
import pandas as pd
import pytest
from mixes import PRIORS, assert_matches, mix
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.special import expit

import mpibvs

FAMILIES = ("binomial", "poisson")
PUBLISHED = {
    "pima": {"response": "type", "family": "binomial"},
    "biochemists": {"response": "art", "family": "poisson"},
    "insurance": {"response": "Claims", "family": "poisson", "offset": "log(Holders)"},
}


def binary(seed, n, p, signal=0.8):
    x, y = oracle.regression(seed, n, p, signal)
    return oracle.frame_of(x, (y > 0.5).astype(int))


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_reference_values(shared, name):
    for label, known in json.loads((shared / "reference/glm.json").read_text())[name].items():
        prior, _, dispersion = label.partition(", dispersion ")
        result = mpibvs.exact(
            shared / f"data/{name}.csv", **PUBLISHED[name], prior=prior, dispersion=dispersion or None
        )
        assert result.inclusion.to_dict() == pytest.approx(known["inclusion"], abs=1e-7)
        assert list(result.hpm.terms) == known["hpm"]["terms"]
        assert result.hpm[1:] == pytest.approx((known["hpm"]["log10_bf"], known["hpm"]["probability"]), abs=1e-7)
        assert result.to_json()["dispersion"] == pytest.approx(known.get("dispersion", 1), rel=1e-7)
        assert ("dispersion" in result.cautions) == (name == "biochemists" and not dispersion)
        for column, mean in known.get("coefficient_means", {}).items():
            assert result.coefficients["mean"][column] == pytest.approx(mean, rel=1e-5)


@pytest.mark.parametrize("seed", [*range(9), *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(9, 18))])
def test_mixes_match_the_oracle(seed):
    frame, keywords, _, truth = mix(seed, plain=3, family=FAMILIES[seed % 2])
    assert_matches(mpibvs.exact(frame, **keywords), truth, 1e-7)
    keywords["prior"] = "bic"
    top, listed = mpibvs.best(frame, **keywords, top=7), mpibvs.exact(frame, **keywords, top=7, coefficients=False)
    assert top.certified or "near" in keywords["formula"]
    assert_array_equal(top.arrays["top_included"], listed.arrays["top_included"])


@pytest.mark.parametrize("seed", range(6))
def test_gibbs_matches_enumeration(seed):
    frame, keywords, _, _ = mix(30 + seed, solve=False, family=FAMILIES[seed % 2])
    truth, found = mpibvs.exact(frame, **keywords), mpibvs.sample(frame, **keywords, seed=1, iterations=3000, ranks=1)
    assert found.facts["mixed"]
    assert (abs(found.inclusion - truth.inclusion) < 4.5 * found.inclusion_se).all()
    assert abs(found.log10_evidence - truth.log10_evidence) < 4.5 * found.facts["log10_evidence_se"]
    errors = (found.coefficients["mean"] - truth.coefficients["mean"]) / found.coefficients.se
    assert errors[found.coefficients.inclusion > 0.01].abs().max() < 4.5


@pytest.mark.parametrize("method", ["bas", "ssbm"])
def test_the_searches_are_exact_once_they_have_met_every_model(method):
    frame, keywords, _, truth = mix(3, plain=3, family="poisson")
    found = mpibvs.sample(frame, **keywords, method=method, seed=1, replicates=1)
    assert_allclose(found.inclusion, truth.inclusion, atol=1e-7)
    assert_allclose(found.arrays["coefficient_mean"], truth.mean, rtol=1e-5)


def trap(kind, seed):
    """Terms that matter only together, beside noise. The Poisson rates span three orders of magnitude."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(300, 10))
    x[:, 1] = x[:, 0] + x[:, 2] + 0.02 * x[:, 1]
    eta = (x[:, 1] - x[:, 0] - x[:, 2]) / 0.02
    y = generator.poisson(np.exp(1 + eta)) if kind == "poisson" else generator.binomial(1, expit(1.5 * eta))
    return oracle.frame_of(x, y)


@pytest.mark.parametrize("family", FAMILIES)
def test_gibbs_finds_terms_that_matter_only_together(family):
    keywords = {"data": trap(family, 1), "response": "y", "family": family, "ranks": 1}
    truth, found = mpibvs.exact(**keywords), mpibvs.sample(**keywords, seed=1)
    assert truth.inclusion[["x1", "x2", "x3"]].min() > 0.99
    assert found.facts["mixed"] and abs(found.inclusion - truth.inclusion).max() < 0.02


def test_best_prunes_and_bounds_what_it_has_not_seen():
    keywords = {"data": binary(1, 400, 14), "response": "y", "family": "binomial", "prior": "bic", "top": 5, "ranks": 1}
    truth, found = mpibvs.exact(**keywords), mpibvs.best(**keywords)
    assert found.certified and found.facts["nodes"] < 2**14 / 8
    assert_allclose(found.top.log10_bf, truth.top.log10_bf, atol=1e-8)


@pytest.mark.parametrize("prior", ["g", "robust", "bic"])
def test_grouped_and_single_rows_agree(prior):
    single = binary(2, 300, 3).round().clip(-1, 1)
    grouped = single.groupby(["x1", "x2", "x3"]).y.agg(["sum", "size"]).reset_index()
    ones = mpibvs.exact(single, response="y", family="binomial", prior=prior)
    sums = mpibvs.exact(grouped, response="sum", trials="size", family="binomial", prior=prior)
    assert_allclose(sums.top.log10_bf, ones.top.log10_bf, atol=1e-7)
    assert_allclose(sums.coefficients, ones.coefficients, atol=1e-6)


@pytest.mark.parametrize("change", [lambda x: x * 1e-9, lambda x: x + 1e6, lambda x: np.exp(3 * x)])
def test_awkward_columns(change):
    frame = binary(3, 200, 3)
    frame["x1"] = change(frame.x1)
    scaled = (frame.iloc[:, :-1] - frame.iloc[:, :-1].mean()) / frame.iloc[:, :-1].std()
    truth = oracle.solve_fitted(frame.y, scaled.to_numpy().T, "binomial", prior="hyper-g")
    found = mpibvs.exact(frame, response="y", family="binomial", prior="hyper-g")
    assert_allclose(found.inclusion, truth.inclusion, atol=1e-7)


@pytest.mark.parametrize("level", [1e-2, 1e3, 1e6])
def test_rare_and_huge_counts(level):
    generator = np.random.default_rng(4)
    x = generator.normal(size=(1500, 4))
    y = generator.poisson(level * np.exp(x @ [1.5, 0.08 / math.sqrt(level), 0, 0]))
    truth = oracle.solve_fitted(y, x.T, "poisson", prior="robust")
    assert_allclose(mpibvs.exact(x, y, family="poisson", prior="robust").inclusion, truth.inclusion, atol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_laplace_approximation_is_near_quadrature(family):
    """The integrand is the likelihood times the prior that the approximation stands for."""
    generator = np.random.default_rng(5)
    x = generator.normal(size=100)
    y = generator.poisson(np.exp(0.3 * x)) if family == "poisson" else generator.binomial(1, expit(0.7 * x))
    beta, _, weighted = oracle.newton(np.column_stack([np.ones(100), x]), y, np.ones(100), 0.0, family)
    sd, grid = np.sqrt(np.diag(np.linalg.inv(weighted.T @ weighted))), np.linspace(-9, 9, 121)

    def likelihood(eta):
        return np.exp(
            (stats.poisson.logpmf(y, np.exp(eta)) if family == "poisson" else y * eta - np.logaddexp(0, eta)).sum(-1)
        )

    levels, slopes = beta[0] + sd[0] * grid[:, None], beta[1] + sd[1] * grid
    both = likelihood(levels[:, None] + slopes[:, None] * x) * stats.norm.pdf(slopes, 0, 10 * sd[1])
    exact = np.log10(both.sum() * (slopes[1] - slopes[0]) / likelihood(levels + 0 * x).sum())
    found = mpibvs.exact({"x": x, "y": y}, "y ~ x", family=family).top.set_index("size").log10_bf[1]
    assert abs(found - exact) < 0.01 < exact


@pytest.mark.parametrize("prior", ["g", pytest.param("hyper-g", marks=pytest.mark.slow)])
def test_intervals_ratios_predictions_and_draws_match_simulation(prior):
    frame, generator = binary(6, 80, 3, 0.6), np.random.default_rng(0)
    result = mpibvs.exact(frame, response="y", family="binomial", prior=prior, draws=40_000)
    truth = oracle.solve_fitted(frame.y, frame.to_numpy().T[:3], "binomial", prior=prior)
    drawn, table = result.draws(seed=1).coefficients, result.coefficients
    sd = np.sqrt(np.diag(truth.covariance))
    assert_allclose(drawn.mean() / sd, truth.mean / sd, atol=0.02)
    assert_allclose(drawn.cov() / np.outer(sd, sd), truth.covariance / np.outer(sd, sd), atol=0.04)
    for limit, beyond in ((table.lower, drawn < table.lower), (table.upper, drawn > table.upper)):
        excess = (beyond.mean() - 0.025) / math.sqrt(0.025 * 0.975 / 40_000)
        assert (excess < 4).all() and (excess[limit != 0] > -4).all()
    assert_allclose(table[["ratio", "ratio_lower", "ratio_upper"]], np.exp(table[["mean", "lower", "upper"]]))
    new = np.vstack([generator.normal(size=(3, 3)), [30, 0, 0]])
    chances, found = expit(drawn.to_numpy() @ np.column_stack([np.ones(4), new]).T), result.predict(new, level=0.9)
    expected = [chances.mean(axis=0), chances.std(axis=0), *np.quantile(chances, [0.05, 0.95], axis=0)]
    assert_allclose(found[:3].T, np.array(expected)[:, :3], atol=0.005)
    assert ((found >= 0) & (found <= 1)).all(axis=None)


def test_one_poisson_model_predicts_a_lognormal_rate_times_the_exposure(tmp_path):
    generator = np.random.default_rng(7)
    frame = pd.DataFrame({"x": generator.normal(size=50), "t": generator.uniform(1, 9, 50)})
    frame["y"] = generator.poisson(frame.t * np.exp(frame.x / 2))
    mpibvs.exact(frame, response="y", family="poisson", offset="log(t)", out=tmp_path / "fit.nc")
    result = mpibvs.load(tmp_path / "fit.nc")
    truth = oracle.solve_fitted(frame.y, [frame.x], "poisson", offset=np.log(frame.t))
    rate = stats.lognorm(math.sqrt([1, 2] @ truth.covariances[1] @ [1, 2]), scale=math.exp([1, 2] @ truth.means[1]))
    expected = np.array([rate.mean(), rate.std(), *rate.interval(0.95)])
    found = result.predict({"x": [2, 2, None], "t": [3, None, 1]}, model="hpm")
    assert_allclose(found.iloc[0], 3 * expected, rtol=1e-5)
    assert found[1:].isna().all(axis=None)
    with pytest.warns(mpibvs.MpibvsWarning, match="lack the offset"):
        assert_allclose(result.predict({"x": [2]}, model="x").iloc[0], expected, rtol=1e-5)


def test_shards_merge_to_the_whole():
    keywords = {"data": binary(8, 100, 7), "response": "y", "family": "binomial", "prior": PRIORS[4], "max_size": 4}
    whole, parts = mpibvs.exact(**keywords), [mpibvs.exact(**keywords, shard=(part, 3)) for part in range(3)]
    assert all(part.facts["n_models"] == 33 for part in parts)
    merged = mpibvs.merge(parts)
    for name, values in whole.arrays.items():
        assert_allclose(
            merged.arrays[name], values, 1e-5 if name.endswith(("covariance", "sd")) else 2e-7, 1e-7, err_msg=name
        )
    with pytest.raises(mpibvs.InputError, match="dispersion"):
        mpibvs.merge([*parts[:2], mpibvs.exact(**keywords, shard=(2, 3), dispersion=2)])
