"""Fits reach the supremum of the likelihood where many rows are separated, and where the model is saturated."""

import numpy as np
import oracle
import pandas as pd
import pytest
from mixes import PRIORS
from numpy.testing import assert_allclose
from scipy.special import xlogy
from simulated_counts import grades, panel, sparse

import mpibvs

QUIET = {"ranks": 1, "progress": False}
TWO_BY_TWO = pd.DataFrame({"A": list("uuvv"), "B": list("xyxy"), "n": [90, 20, 25, 80]})


def test_gradings_that_separate_have_the_bic_posterior_of_glm(shared):
    result = mpibvs.exact(shared / "cases/responses/grades.csv", response="y", family="binomial", prior="bic", **QUIET)
    assert_allclose(result.inclusion, [0.014, 0.610, 0.466, 0.725, 0.729, 0.276, 0.153], atol=5e-4)
    assert len(result.top) == 128


def test_a_panel_with_an_intercept_for_each_person_has_the_deviance_of_glm(shared):
    frame = pd.read_csv(shared / "cases/responses/panel.csv")
    result = mpibvs.exact(frame, "y ~ visit + months + x", always="C(person)", family="binomial", prior="bic", **QUIET)
    shares = frame.groupby("person").y.transform("mean")
    null = -2 * (xlogy(frame.y, shares) + xlogy(1 - frame.y, 1 - shares)).sum()
    assert result.hpm.terms == ("months",)
    assert null - 2 * result.hpm.log10_bf * np.log(10) - np.log(len(frame)) == pytest.approx(270.79, abs=0.005)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("make", [grades, panel, sparse])
def test_fits_reach_the_limits_that_linear_programming_finds(make, family, seed):
    table = make(np.random.default_rng(seed), family)
    settings = {"response": "y", "family": family, "always": table.always, "draws": 0, **QUIET}
    result = mpibvs.exact(table.frame, prior="bic", **settings)
    null = table.matrix([])
    base = oracle.limiting_fit(null, table.frame.y, family)[0]
    for model in result.top_models()[:2]:
        x = table.matrix(model.terms)
        gain = oracle.limiting_fit(x, table.frame.y, family)[0] - base
        penalty = (x.shape[1] - null.shape[1]) / 2 * np.log(len(x))
        assert model.log10_bf * np.log(10) == pytest.approx(gain - penalty, abs=1e-6)


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 6))])
@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_people_with_one_outcome_alone_leave_the_bayes_factors_of_the_others(family, seed):
    table = panel(np.random.default_rng(seed), family)
    means = table.frame.groupby("person").y.transform("mean")
    rest = table._replace(frame=table.frame[(means > 0) & ((means < 1) | (family == "poisson"))])
    result = mpibvs.exact(table.frame, response="y", family=family, always="person", g=len(rest.frame), **QUIET)
    blocks = [rest.frame[term] for term in rest.terms]
    truth = oracle.solve_fitted(rest.frame.y, blocks, family, fixed=list(rest.matrix([]).T[1:]))
    assert_allclose(np.sort(result.top.log10_bf) * np.log(10), np.sort(truth.log_bf), atol=1e-6)


def test_separated_rows_are_predicted_at_their_limit_where_the_fit_runs_far():
    table = grades(np.random.default_rng([0, 1, 14]), "poisson")  # some log rates fall below -1,000
    result = mpibvs.exact(table.frame, response="y", family="poisson", prior="bic", draws=0, **QUIET)
    separated = oracle.limiting_fit(table.matrix(table.terms), table.frame.y, "poisson")[3]
    assert_allclose(result.predict(table.frame, model=table.terms)["mean"][separated], 0, atol=1e-9)


def test_the_saturated_model_of_a_two_by_two_table_has_the_likelihood_ratio_of_the_counts():
    result = mpibvs.exact(TWO_BY_TWO, "n ~ A*B", family="poisson", heredity=True, prior="bic", **QUIET)
    counts = TWO_BY_TWO.n
    gain = counts @ np.log(counts / counts.mean())
    assert result.hpm.terms == ("A", "B", "A:B") and not result.notes
    assert result.hpm.log10_bf == pytest.approx((gain - 1.5 * np.log(4)) / np.log(10), abs=1e-7)
    assert result.hpm.log10_bf == pytest.approx(16.16, abs=0.005)
    assert_allclose(result.predict(TWO_BY_TWO, model="hpm")["mean"], counts * np.exp(0.5 / counts), rtol=1e-5)


@pytest.mark.parametrize("prior", PRIORS)
@pytest.mark.parametrize(("n_rows", "n_terms"), [(4, 3), (4, 5)])
def test_saturated_models_match_the_oracle(prior, n_rows, n_terms):
    generator = np.random.default_rng(n_terms)
    x, y = generator.normal(size=(n_rows, n_terms)), generator.poisson(generator.uniform(10, 60, n_rows))
    truth = oracle.solve_fitted(y, list(x.T), "poisson", prior=prior)
    result = mpibvs.exact(x, y, family="poisson", prior=prior, **QUIET)
    assert_allclose(result.inclusion, truth.inclusion, atol=1e-6)
    assert_allclose(result.coefficients["mean"], truth.probability @ truth.means, atol=1e-5)


@pytest.mark.parametrize("n_terms", [3, 6])
def test_the_search_and_the_sampler_reach_saturated_models(n_terms):
    x, y = np.random.default_rng(n_terms).normal(size=(4, n_terms)), np.array([90, 20, 25, 80])
    truth = oracle.solve_fitted(y, list(x.T), "poisson", prior="bic")
    settings = {"family": "poisson", "prior": "bic", **QUIET}
    best = mpibvs.best(x, y, top=3, **settings)
    assert best.certified
    assert_allclose(best.top.log10_bf * np.log(10), np.sort(truth.log_bf)[:-4:-1], atol=1e-6)
    chains = mpibvs.sample(x, y, seed=1, iterations=4000, **settings)
    assert (abs(chains.inclusion - truth.inclusion) < 4 * chains.inclusion_se + 1e-3).all()


def test_a_saturated_table_with_an_empty_cell_has_its_limit():
    frame = TWO_BY_TWO.assign(n=[30, 0, 25, 40])
    result = mpibvs.exact(frame, "n ~ A*B", family="poisson", heredity=True, prior="bic", **QUIET)
    gain = xlogy(frame.n, frame.n / frame.n.mean()).sum()
    assert result.hpm.log10_bf * np.log(10) == pytest.approx(gain - 1.5 * np.log(4), abs=1e-6)
