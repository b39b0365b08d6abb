"""`best` gives the same top models as a full enumeration, and certifies them only where it has a proof."""

import itertools
import json

import numpy as np
import oracle
import pytest
from mixes import PRIORS, mix
from numpy.testing import assert_allclose

import mpibvs
from mpibvs.engines.search.job import BranchAndBound
from mpibvs.priors.bayes_factors import bayes_for, evaluate
from mpibvs.priors.coefficients import coefficient_prior


def assert_same_list(best, exact):
    assert best.certified
    assert [model.terms for model in best.top_models()] == [model.terms for model in exact.top_models()]
    assert_allclose(best.arrays["top_log10_bf"], exact.arrays["top_log10_bf"], atol=1e-10)


@pytest.mark.parametrize("seed", range(45))
def test_small_mixes_give_the_oracles_scores(seed):
    frame, keywords, _, truth = mix(seed)
    best = mpibvs.best(frame, **keywords, top=7)
    scores = np.sort(truth.score)[::-1][:7]
    assert_allclose(best.arrays["top_log10_odds"] * np.log(10), scores - scores[0], atol=1e-8)


@pytest.mark.parametrize("seed", [pytest.param(n, marks=[pytest.mark.slow] * (n % 2)) for n in range(200, 245)])
@pytest.mark.slow
def test_larger_mixes_give_the_list_of_exact(seed):
    frame, keywords, _, _ = mix(seed, plain=13, solve=False)
    keywords["top"] = (1, 30, 400)[seed // 9 % 3]
    assert_same_list(mpibvs.best(frame, **keywords), mpibvs.exact(frame, **keywords, coefficients=False))


@pytest.mark.slow
def test_nearly_equal_columns_are_certified_in_any_order_of_the_rows():
    frame, keywords, _, _ = mix(207, plain=13, solve=False)  # 14 rows, and two columns that differ by 1e-4
    keywords["top"] = 400
    for order in range(60):
        assert mpibvs.best(frame.sample(frac=1, random_state=order), **keywords).certified, order


@pytest.mark.parametrize("prior", PRIORS)
def test_exact_ties_are_broken_alike(prior):
    x = np.array(list(itertools.product([-1.0, 1.0], repeat=5)))
    x = np.column_stack([x, *(x[:, i] * x[:, j] for i, j in itertools.combinations(range(5), 2))])
    y = x[:, :6].sum(axis=1) + x[:, 6:] @ np.linspace(0, 0.4, 9) + 3 * x[:, :5].prod(axis=1)
    assert_same_list(mpibvs.best(x, y, prior=prior, top=50), mpibvs.exact(x, y, prior=prior, top=50))


@pytest.mark.parametrize("rows", [30, 300])
@pytest.mark.slow
def test_more_than_64_terms(rows):
    x, y = oracle.regression(3, rows, 70)
    assert_same_list(
        mpibvs.best(x, y, max_size=3, top=100), mpibvs.exact(x, y, max_size=3, top=100, coefficients=False)
    )


@pytest.mark.parametrize("g", [1e-4, 0.45, 1e20])
def test_extreme_g(g):
    x, y = oracle.regression(0, 50, 8)
    assert_same_list(mpibvs.best(x, y, g=g), mpibvs.exact(x, y, g=g))


def test_a_tie_too_wide_to_order_is_announced():
    x, y = oracle.regression(0, 60, 12, signal=0)
    with pytest.warns(mpibvs.MpibvsWarning, match="tie for the last place"):
        best = mpibvs.best(x, y, prior="eb-local", top=3000)
    exact = mpibvs.exact(x, y, prior="eb-local", top=3000)
    assert_allclose(best.arrays["top_log10_bf"], exact.arrays["top_log10_bf"], atol=1e-10)


def test_a_column_on_the_edge_of_collinearity_voids_the_proof():
    x, y = oracle.regression(0, 50, 5)
    x[:, 1] = x[:, 0] + 1e-7 * x[:, 1]
    assert not mpibvs.best(x, y, top=3).certified


@pytest.mark.slow
def test_a_stopped_search_bounds_what_it_has_not_seen():
    x, y = oracle.regression(4, 60, 20, signal=0.25)
    exact = mpibvs.exact(x, y, top=20, coefficients=False)
    job = BranchAndBound(exact.study.problem, 20, -np.inf)
    engine, truth = job.engine(), exact.arrays["top_log10_bf"] * np.log(10)
    engine.load(job.tasks()[0])
    checked = 0
    while pending := engine.pending():
        unseen = [score for score in truth if not np.isclose(engine.outcome().top.keys, score, atol=1e-9, rtol=0).any()]
        assert job.ceiling(pending) >= max(unseen, default=-np.inf)
        checked += bool(unseen)
        engine.step(5000)
    assert checked > 3


@pytest.mark.slow
def test_a_time_limit_returns_the_best_found_uncertified():
    x, y = oracle.regression(5, 130, 110, signal=0.15)
    with pytest.warns(mpibvs.MpibvsWarning, match="not certified"):
        found = mpibvs.best(x, y, time_limit=0, ranks=1, top=5).to_json()
    assert found["certified"] is False
    assert found["log10_unseen_odds"] > 0
    assert len(found["top"]) == 5
    assert "inclusion" not in found
    assert "probability" not in found["hpm"]


def test_a_gibbs_result_adds_probabilities_and_compare_accepts_the_proof():
    x, y = oracle.regression(6, 60, 16)
    exact, best = mpibvs.exact(x, y), mpibvs.best(x, y, gibbs=mpibvs.sample(x, y, seed=1))
    assert (np.abs(best.top.probability - exact.top.probability) < 5 * best.top.probability_se).all()
    assert best.top.probability_se[1] < 0.02 * best.hpm.probability
    compared = mpibvs.compare(x, y, exact=best, seed=1, replicates=2, methods="gibbs")
    assert compared.methods["gibbs"]["hpm_found"] == 2
    assert compared.facts["exact_log10_top_sum_bf"] == pytest.approx(exact.facts["log10_top_sum_bf"])


@pytest.mark.parametrize(
    ("name", "columns"),
    [("ozone35", "x4,...,x10"), pytest.param("ozone65", None, marks=[pytest.mark.slow, pytest.mark.long])],
)
def test_the_top_thousand_of_ozone(shared, name, columns):
    expected = json.loads((shared / f"reference/{name}.json").read_text())
    result = mpibvs.best(shared / "data/ozone178.csv", response="y", columns=columns, quadratic=True)
    assert result.certified
    assert list(result.hpm.terms) == expected["hpm"]["terms"]
    assert result.hpm.log10_bf == pytest.approx(expected["hpm"]["log10_bf"], abs=1e-8)
    assert result.facts["log10_top_sum_bf"] == pytest.approx(expected["top_1000"]["log10_sum_bf"], abs=1e-6)
    assert result.top.log10_bf[1000] == pytest.approx(expected["top_1000"]["last_log10_bf"], abs=1e-6)


@pytest.mark.parametrize("prior", PRIORS)
def test_no_bayes_factor_peaks_between_two_sizes(prior):
    """The bound for factors takes the better of the fewest and the most columns that a size can have."""
    for n, k0, rss_ratio in itertools.product((8, 30, 200), (1, 3), (1e-9, 0.01, 0.5, 0.97, 1.0)):
        sizes = np.arange(1, n - k0)
        bayes = bayes_for(coefficient_prior(prior, None, n, 10), n, k0, n - k0 - 1)
        values = evaluate(bayes, sizes, np.full(len(sizes), rss_ratio))[0]
        ends = np.maximum(np.minimum.accumulate(values), np.minimum.accumulate(values[::-1])[::-1])
        assert (values <= ends + 1e-9).all(), (n, k0, rss_ratio)
