import itertools
import math

import mpmath
import numba
import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixes import PRIORS
from numpy.testing import assert_allclose

import mpibvs
from mpibvs.errors import ErrorCode
from mpibvs.priors.bayes_factors import bayes_for, evaluate, log_bf
from mpibvs.priors.coefficients import coefficient_prior
from mpibvs.priors.mass import count_models, prior_mass
from mpibvs.priors.models import model_prior, term_probabilities


def bayes(prior, n, k0, k):
    return bayes_for(coefficient_prior(prior, None, n, k), n, k0, k)


@numba.njit
def tabulated(prior, k, rss_ratio):
    return log_bf(prior, k, rss_ratio)


def test_the_published_bayes_factors(shared):
    for row in pd.read_csv(shared / "reference/bayes_factors.csv").itertuples():
        prior, expected = bayes(row.prior, row.n, row.k0, row.k), pytest.approx(row.log_bf, rel=1e-9, abs=1e-9)
        assert evaluate(prior, [row.k], [row.q])[0, 0] == expected, row
        assert tabulated(prior, row.k, row.q) == expected, row


@given(st.integers(6, 10**6), st.integers(1, 400), st.floats(-10, 0))
def test_beta_prime_against_its_closed_form(n, k, exponent):
    k, rss_ratio = min(k, n - 2), 10**exponent
    with mpmath.workdps(40):
        b = mpmath.mpf(n - 1 - k - 4) / 2 + 1.75
        expected = mpmath.log(mpmath.beta(k / 2 + 0.25, b) / mpmath.beta(0.25, b)) - b * mpmath.log(rss_ratio)
    assert evaluate(bayes("beta-prime", n, 1, k), [k], [rss_ratio])[0, 0] == pytest.approx(
        float(expected), rel=1e-10, abs=1e-9
    )


@pytest.mark.parametrize("a", [2.5, 4])
def test_hyper_g_against_its_closed_form(a):
    expected = mpmath.log((a - 2) / (5 + a - 2) * mpmath.hyp2f1(29 / 2, 1, (5 + a) / 2, 0.6))
    assert evaluate(bayes(f"hyper-g:{a}", 30, 1, 5), [5], [0.4])[0, 0] == pytest.approx(float(expected), abs=1e-11)


@pytest.mark.parametrize("prior", PRIORS)
@given(st.integers(8, 3000), st.integers(1, 300), st.floats(-12, 0))
def test_the_table_agrees_with_quadrature_and_falls_with_q(prior, n, k, exponent):
    k, rss_ratio = min(k, n - 2), 1 - 10**exponent * 0.999999
    table = bayes(prior, n, 1, k)
    for q in (rss_ratio, 1 - rss_ratio):
        assert tabulated(table, k, q) == pytest.approx(evaluate(table, [k], [q])[0, 0], rel=1e-10, abs=1e-9)
        assert tabulated(table, k, q * 0.99) >= tabulated(table, k, q) - 1e-9


@pytest.mark.parametrize(("g", "value"), [("n", 30), ("bric", 36), ("ric", 36), ("sqrt-n", math.sqrt(30)), (7.5, 7.5)])
def test_rules_for_g(g, value):
    x, y = oracle.regression(1, 30, 6)
    assert_allclose(mpibvs.exact(x, y, g=g).inclusion, oracle.solve(y, x.T, g=value).inclusion, atol=1e-11)


@given(st.integers(0, 10**6), st.integers(1, 9), st.booleans())
def test_prior_sums_under_any_heredity(seed, p, by_term):
    generator, names = np.random.default_rng(seed), [f"t{j}" for j in range(p)]
    roots = int(generator.integers(1, p + 1))
    parents = [tuple(np.flatnonzero(generator.random(j) < 0.4 * (j >= roots)).tolist()) for j in range(p)]
    chances = dict(zip(names, generator.choice([0.2, 0.5], p), strict=True)) if by_term else None
    prior = model_prior(
        "uniform" if by_term else "beta-binomial", names, parents, int(generator.integers(1, p + 1)), chances
    )
    models = np.array(list(itertools.product([False, True], repeat=p)))
    weights, mass = np.exp(prior.log_weight(models)), prior_mass(prior)
    assert count_models(prior, p) == np.count_nonzero(weights)
    assert mass.log_total == pytest.approx(math.log(weights.sum()), abs=1e-12)
    assert_allclose(mass.inclusion, weights @ models / weights.sum(), atol=1e-12)
    assert_allclose(mass.dimension, np.bincount(models.sum(axis=1), weights) / weights.sum(), atol=1e-12)


def test_heredity_of_forty_variables_is_summed_by_symmetry():
    parents = [()] * 40 + [tuple({i, j}) for i in range(40) for j in range(i, 40)]
    prior = model_prior("uniform", list(map(str, range(len(parents)))), parents)
    assert count_models(prior, len(parents)) == sum(math.comb(40, m) * 2 ** (m * (m + 1) // 2) for m in range(41))


@pytest.mark.parametrize(
    ("spec", "max_size", "most", "label"),
    [
        ("uniform", None, 3, "uniform, at most 3 terms"),
        ("uniform", 6, 3, "uniform, at most 3 terms"),
        ("uniform", 3, 3, "uniform, at most 3 terms"),
        ("uniform", 2, 3, "uniform, at most 2 terms"),
        ("bernoulli:0.001", None, 3, "bernoulli(0.001)"),  # four terms or more have the probability 2e-10
    ],
)
def test_a_prior_cut_off_at_a_size(spec, max_size, most, label):
    prior = model_prior(spec, list("abcdefghij"), max_size=max_size)
    cut = prior.cut_off_at(most)
    assert cut.label == label
    assert cut.size_weights.tolist() == [*prior.size_weights[: most + 1], *[-math.inf] * (10 - most)]


def test_the_mass_up_to_a_size():
    assert model_prior("uniform", list("abcd")).mass_up_to(1) == pytest.approx(5 / 16)


def test_a_prior_knows_that_it_was_given_by_size():
    given_by_size = model_prior("size:1,2,3", ["a", "b"])
    assert given_by_size.is_given_by_size
    assert given_by_size.cut_off_at(1).among(5).is_given_by_size
    assert not model_prior("beta-binomial", ["a", "b"]).is_given_by_size


@pytest.mark.parametrize(
    ("settings", "code"),
    [
        ({"prior": "cauchy"}, ErrorCode.PRIOR),
        ({"g": -1}, ErrorCode.PRIOR),
        ({"model_prior": "bernoulli:2"}, ErrorCode.PRIOR),
        ({"term_prior": "absent=0.2"}, ErrorCode.COLUMN),
    ],
)
def test_a_refused_prior_has_a_code(settings, code):
    with pytest.raises(mpibvs.InputError) as refusal:
        mpibvs.exact(*oracle.regression(1, 30, 3), **settings)
    assert refusal.value.code is code


def test_term_priors_may_have_commas_and_equals_in_names():
    assert term_probabilities("poly(x, degree=2)=0.2, b=0.9") == {"poly(x, degree=2)": 0.2, "b": 0.9}


def test_results_do_not_depend_on_a_reference_level():
    x, y = oracle.regression(2, 90, 2)
    frame = oracle.frame_of(x, y).assign(f=np.array(list("abc"))[np.arange(90) % 3])
    first = mpibvs.exact(frame, "y ~ x1 * f + x2")
    second = mpibvs.exact(frame.assign(f=frame.f.replace({"a": "z"})), "y ~ x1 * f + x2")
    assert_allclose(first.inclusion, second.inclusion, atol=1e-11)
    assert_allclose(first.predict(frame[1:3])[["mean", "sd"]], second.predict(frame[1:3])[["mean", "sd"]], rtol=1e-9)
