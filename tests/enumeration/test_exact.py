"""`exact` agrees with an oracle that fits every model by itself, under each prior and constraint."""

import json
import math

import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixes import PRIORS, assert_matches, mix
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import mpibvs
from mpibvs.engines.enumeration.job import Enumeration
from mpibvs.engines.enumeration.ranges import Indexing
from mpibvs.model.bitsets import unpack

LN10 = math.log(10)


@pytest.mark.parametrize("p", range(1, 13))
def test_every_small_size_matches_the_oracle(p):
    x, y = oracle.regression(p, 40, p)
    result, truth = mpibvs.exact(x, y), oracle.solve(y, x.T)
    assert_matches(result, truth)
    assert result.log10_sum_bf * LN10 == pytest.approx(logsumexp(truth.log_bf), abs=1e-11)
    median = (truth.models == (truth.inclusion > 0.5)).all(axis=1)
    assert result.mpm.probability == pytest.approx(truth.probability[median][0], rel=1e-10)
    assert result.facts["mpm"]["models_above"] == (truth.score > truth.score[median]).sum()


@pytest.mark.parametrize("prior", PRIORS)
def test_the_vector_kernel_under_each_prior(prior):
    x, y = oracle.regression(3, 300, 11, signal=0.2)
    result, truth = mpibvs.exact(x, y, prior=prior), oracle.solve(y, x.T, prior=prior)
    assert_matches(result, truth)
    given_in = truth.probability @ (truth.means[:, 1:] * truth.models) / truth.inclusion
    squares = truth.probability @ (np.einsum("mii->mi", truth.covariances) + truth.means**2)[:, 1:] / truth.inclusion
    assert_allclose(result.coefficients.conditional_mean[1:], given_in, rtol=1e-8, atol=1e-11)
    assert_allclose(result.coefficients.conditional_sd[1:], np.sqrt(squares - given_in**2), rtol=1e-8)
    plain = mpibvs.exact(x, y, prior=prior, coefficients=False)
    assert_allclose(plain.joint_inclusion, truth.joint, atol=1e-10)


@pytest.mark.parametrize("seed", range(45))
def test_random_mixes_of_priors_factors_weights_and_constraints(seed):
    frame, keywords, names, truth = mix(seed)
    result = mpibvs.exact(frame, **keywords)
    assert result.terms == names
    assert_matches(result, truth, 1e-9)


@pytest.mark.parametrize(
    "seed",
    [pytest.param(n, marks=[pytest.mark.slow] * (n not in (100, 107))) for n in range(100, 109)],
)
def test_mixes_large_enough_for_cubes_under_a_trunk(seed):
    frame, keywords, _, truth = mix(seed, plain=11)
    assert_matches(mpibvs.exact(frame, **keywords), truth, 1e-9)


@pytest.fixture(scope="module")
def thirteen():
    x, y = oracle.regression(5, 60, 13)
    return mpibvs.exact(x, y).study.problem, oracle.solve(y, x.T)


@given(st.integers(0, 2**13 - 1), st.integers(1, 2**13), st.booleans())
def test_any_index_range(thirteen, start, length, aligned):
    problem, truth = thirteen
    start, stop = start >> 10 * aligned << 10 * aligned, min(start + length, 2**13)
    engine = Enumeration(problem, tuple(range(13)), 2**13, 5, 0, False).engine()
    engine.accumulators.top.threshold[0] = -math.inf
    engine.add([{"start": hex(start), "stop": hex(stop)}])
    while engine.advance():
        pass
    tally, scores, models = engine.outcome(), truth.log_bf[start:stop], truth.models[start:stop]
    assert tally.n_models == stop - start
    assert tally.sums.log_total == pytest.approx(logsumexp(scores), abs=1e-11)
    weights = np.exp(scores - logsumexp(scores))
    assert_allclose(tally.sums.joint / tally.sums.dimension.sum(), np.tril(models.T * weights @ models), atol=1e-11)
    assert (unpack(tally.top.models, 13) == models[np.argsort(-scores)[:5]]).all()


@given(st.integers(1, 10), st.integers(1, 10), st.integers(0, 4), st.integers(1, 40))
def test_ranges_are_contiguous_aligned_and_balanced(n_terms, max_size, bits, parts):
    indexing = Indexing(n_terms, max_size, min(bits, n_terms))
    spans = indexing.split(0, 1 << n_terms, parts)
    assert [index for span in spans for index in range(*span)] == list(range(1 << n_terms))
    counts = [sum(index.bit_count() <= max_size for index in range(*span)) for span in spans]
    assert counts == [indexing.before(stop) - indexing.before(start) for start, stop in spans]
    assert all(start % (1 << indexing.block_bits) == 0 for start, _ in spans)
    assert max(counts) <= sum(counts) / parts + 2**bits + 1


def test_constraints_skip_models_and_reach_past_64_terms():
    x, y = oracle.regression(1, 50, 80)
    result = mpibvs.exact(x, y, max_size=2, top=5)
    assert result.facts["n_models"] == 1 + 80 + 80 * 79 // 2
    centred, target = x - x.mean(axis=0), y - y.mean()
    subsets = [[], *([i] for i in range(80)), *([i, j] for i in range(80) for j in range(i))]
    shares = [
        1 - target @ centred[:, s] @ np.linalg.lstsq(centred[:, s], target)[0] / (target @ target) for s in subsets
    ]
    factors = [oracle.bayes_factor("g", 50, 1, len(s), q)[0] for s, q in zip(subsets, shares, strict=True)]
    assert result.log10_sum_bf * LN10 == pytest.approx(logsumexp(factors), abs=1e-10)


def test_heredity_on_a_quadratic_expansion_counts_and_normalises():
    x, y = oracle.regression(2, 200, 6)
    result = mpibvs.exact(oracle.frame_of(x, y), response="y", quadratic=True, heredity=True, coefficients=False)
    allowed = sum(math.comb(6, m) * 2 ** (m * (m + 1) // 2) for m in range(7))
    assert result.facts["n_models"] == allowed
    assert result.log10_sum_bf - result.log10_evidence == pytest.approx(math.log10(allowed), abs=1e-11)
    assert result.joint_inclusion.loc["x1:x2", "x1"] == pytest.approx(result.inclusion["x1:x2"], rel=1e-11)


@pytest.mark.parametrize(("p", "prior"), [(4, "g"), (12, "g"), (11, "robust")])
def test_stored_draws_follow_the_posterior(p, prior):
    from scipy.stats import chisquare

    x, y = oracle.regression(8, 40, p)
    result, truth = mpibvs.exact(x, y, prior=prior, draws=50_000), oracle.solve(y, x.T, prior=prior)
    drawn = result.arrays["draw_included"][0] @ (1 << np.arange(p))[::-1]
    assert len(drawn) == 50_000
    for part in (drawn, drawn[:10_000]):
        counts, expected = np.bincount(part, minlength=2**p), truth.probability * len(part)
        cell = np.where(expected > 20, np.arange(2**p), expected.argmin())
        kept = np.bincount(cell, expected) > 0
        assert chisquare(np.bincount(cell, counts)[kept], np.bincount(cell, expected)[kept]).pvalue > 1e-4


def test_a_dry_run_leaves_a_saved_result_alone(tmp_path):
    x, y = oracle.regression(1, 30, 3)
    mpibvs.exact(x, y, out=tmp_path / "fit.nc", draws=0)
    assert mpibvs.exact(x, y, out=tmp_path / "fit.nc", dry_run=True).facts["n_models"] == 8
    assert mpibvs.load(tmp_path / "fit.nc").kind == "exact"


def test_numpy_and_pandas_settings_are_recorded_and_wrong_types_refused():
    frame = oracle.frame_of(*oracle.regression(1, 30, 3))
    given = {"g": np.int64(5), "always": pd.Index(["x1"]), "term_prior": pd.Series({"x2": 0.25})}
    result = mpibvs.exact(frame, response="y", **given)
    assert result.settings == {"response": "y", "g": 5, "always": ["x1"], "term_prior": "x2=0.25"}
    for wrong in ({"term_prior": [0.2]}, {"out": 3}, {"heredity": np.array([1, 0])}, {"shard": (0.5, 2)}):
        with pytest.raises(mpibvs.InputError, match=next(iter(wrong))):
            mpibvs.exact(frame, response="y", **wrong)


def test_heredity_refuses_a_fixed_product_with_optional_parents():
    frame = oracle.frame_of(*oracle.regression(1, 30, 3))
    with pytest.raises(mpibvs.InputError, match="'x1:x2' needs 'x1', 'x2'"):
        mpibvs.exact(frame, "y ~ x1*x2", always="x1:x2", heredity=True)


@pytest.mark.slow
def test_uscrime_under_every_prior(shared):
    reference = json.loads((shared / "reference/uscrime.json").read_text())
    special = {"g=bric": {"g": "bric"}, "robust, always Ed and Ineq": {"prior": "robust", "always": "Ed,Ineq"}}
    for name, expected in reference.items():
        keywords = special.get(name, {"prior": name})
        found = mpibvs.exact(
            shared / "data/uscrime_log.csv", response="y", model_prior="beta-binomial", **keywords
        ).to_json()
        assert found["inclusion"] == pytest.approx(expected["inclusion"], abs=1e-7), name
        if "hpm" in expected:
            assert found["dimension"] == pytest.approx(expected["dimension"], abs=1e-7), name
            assert found["hpm"].pop("terms") == expected["hpm"].pop("terms"), name
            assert {key: found["hpm"][key] for key in expected["hpm"]} == pytest.approx(expected["hpm"], abs=1e-7), name
        for column, moments in expected.get("coefficients", {}).items():
            assert {key: found["coefficients"][column][key] for key in moments} == pytest.approx(moments, abs=1e-7), (
                name,
                column,
            )


@pytest.mark.long
@pytest.mark.slow
def test_all_of_ozone35(shared):
    expected = json.loads((shared / "reference/ozone35.json").read_text())
    found = mpibvs.exact(shared / "data/ozone178.csv", response="y", columns="x4,...,x10", quadratic=True).to_json()
    assert found["n_models"] == 2**35
    assert found["terms"] == list(expected["inclusion"])
    assert found["inclusion"] == pytest.approx(expected["inclusion"], abs=1e-8)
    assert found["log10_sum_bf"] == pytest.approx(expected["log10_sum_bf"], abs=1e-8)
    for model in ("hpm", "mpm"):
        assert found[model]["terms"] == expected[model]["terms"]
        assert found[model]["log10_bf"] == pytest.approx(expected[model]["log10_bf"], abs=1e-8)
    assert found["models_above_mpm"] == expected["mpm"]["models_above_it"]
    assert found["log10_top_sum_bf"] == pytest.approx(expected["top_1000"]["log10_sum_bf"], abs=1e-8)
    assert found["top"][999]["log10_bf"] == pytest.approx(expected["top_1000"]["last_log10_bf"], abs=1e-8)
    assert list(found["cautions"]) == ["model_prior", "variance"]
    assert found["notes"] == list(found["cautions"].values())
