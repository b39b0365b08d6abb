"""Data on which cross-products, or weights without a scale, give NaN or nonsense."""

import itertools
import json

import mpmath
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

import mpibvs

LN10 = np.log(10)


def precise_shares(x, y):
    """Q of every model, in index order, from exact cross-products and 60 digits."""
    table = np.column_stack([np.ones(len(y)), x, y])
    assert (table * 2**20 % 1 == 0).all()
    whole = (table * 2**20).astype(np.int64)
    halves = np.column_stack([whole >> 20, whole & (2**20 - 1)])
    products, width = (halves.T @ halves).astype(object), table.shape[1]
    rows = products[:width] * 2**20 + products[width:]
    gram = rows[:, :width] * 2**20 + rows[:, width:]

    def leaves(matrix):
        if len(matrix) == 1:
            return [matrix[0, 0]]
        return leaves(matrix[1:, 1:]) + leaves(matrix[1:, 1:] - np.outer(matrix[1:, 0], matrix[0, 1:]) / matrix[0, 0])

    with mpmath.workdps(60):
        values = leaves(gram * mpmath.mpf(1))[2 ** x.shape[1] :]
        return np.array([float(value / values[0]) for value in values])


def on_grid(values):
    return np.round(values * 2**20) / 2**20


@pytest.fixture(scope="module")
def million():
    generator = np.random.default_rng(0)
    x = on_grid(generator.normal(size=(10**6, 13)))
    y = on_grid(x[:, 1] * 700 + x[:, 12] * 700 + x[:, 5] * 3e-5 + generator.normal(size=10**6) * 0.0099)
    return x, y, precise_shares(x, y)


@pytest.mark.slow
@pytest.mark.parametrize(("prior", "tolerance"), [("g", 1e-8), ("bic", 1e-5), ("beta-prime", 1e-5)])
def test_a_million_rows_fitted_to_ten_digits(million, prior, tolerance):
    x, y, shares = million
    assert 5e-11 < shares[-1] < 2e-10
    models = np.array(list(itertools.product([False, True], repeat=13)))
    sizes, n = models.sum(axis=1), len(y)
    if prior == "beta-prime":
        b = (n - 1 - sizes - 4) / 2 + 1.75
        factors = (oracle.betaln(sizes / 2 + 0.25, b) - oracle.betaln(0.25, b)) - b * np.log(shares)
    else:
        factors = np.array([oracle.bayes_factor(prior, n, 1, k, q)[0] for k, q in zip(sizes, shares, strict=True)])
    inclusion = np.exp(factors - logsumexp(factors)) @ models
    result = mpibvs.exact(x, y, prior=prior, top=3000)
    assert result.hpm.log10_bf > 2e6
    assert_allclose(result.inclusion, inclusion, atol=tolerance)
    assert_allclose(result.arrays["top_log10_bf"] * LN10, np.sort(factors)[::-1][:3000], rtol=1e-11)
    assert any("precision" in note for note in result.notes) == (prior != "g")
    json.dumps(result.to_json(), allow_nan=False)
    noise = 0.0099**2 + (prior == "g") * y.var() / n
    assert_allclose(result.coefficients.sd[["x2", "x13"]], np.sqrt(noise / n), rtol=0.01)
    best = mpibvs.best(x, y, prior=prior, top=3000)
    assert (best.arrays["top_included"] == result.arrays["top_included"]).all()
    chain = mpibvs.sample(x, y, prior=prior, seed=1)
    assert (np.abs(chain.inclusion - inclusion) < 5 * chain.inclusion_se + 1e-5).all()
    assert_allclose(chain.coefficients.sd[["x2", "x13"]], np.sqrt(noise / n), rtol=0.01)


@pytest.mark.parametrize("change", [lambda v: v * 1e-12, lambda v: v * 1e12, lambda v: v + 1e9])
def test_units_and_offsets_change_nothing(change):
    x, y = (on_grid(part) for part in oracle.regression(4, 80, 12))
    truth = oracle.solve(y, x.T)
    x[:, ::2] = change(x[:, ::2])
    result = mpibvs.exact(x, change(y))
    assert_allclose(result.inclusion, truth.inclusion, atol=1e-10)
    assert result.notes == []


def test_longley_like_collinearity():
    generator = np.random.default_rng(2)
    year = np.arange(1947.0, 1987)
    trends = year[:, None] * generator.uniform(0.5, 2, 10) + generator.normal(size=(40, 10)) * np.logspace(-4, 0, 10)
    x = on_grid(np.column_stack([year, year**2 / 64, trends]))
    y = on_grid(x[:, 2] + 0.1 * (year - 1960) ** 2 + 3 * x[:, 11] + generator.normal(size=40))
    models = np.array(list(itertools.product([False, True], repeat=12)))
    shares = precise_shares(x, y)
    factors = np.array(
        [oracle.bayes_factor("g", 40, 1, k, q)[0] for k, q in zip(models.sum(axis=1), shares, strict=True)]
    )
    inclusion = np.exp(factors - logsumexp(factors)) @ models
    result = mpibvs.exact(x, y)
    assert_allclose(result.inclusion, inclusion, atol=1e-9)
    best = mpibvs.best(x, y)
    assert best.certified
    assert (best.arrays["top_included"] == result.arrays["top_included"]).all()
    chain = mpibvs.sample(x, y, seed=1)
    assert (np.abs(chain.inclusion - inclusion) < 5 * chain.inclusion_se + 1e-6).all()


def test_collinear_columns_are_named_and_get_probability_zero():
    x, y = oracle.regression(6, 50, 13)
    x[:, 7], x[:, 12] = x[:, 0], x[:, 1] - 2 * x[:, 4]
    with pytest.warns(mpibvs.MpibvsWarning) as caught:
        result = mpibvs.exact(x, y)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "'x8' is linearly dependent on 'x1'." in messages
    assert "'x13' is linearly dependent on 'x2', 'x5'." in messages
    assert result.joint_inclusion.loc["x1", "x8"] == 0
    assert_allclose(result.inclusion, oracle.solve(y, x.T).inclusion, atol=1e-10)


@pytest.mark.parametrize("prior", ["g", "robust"])
def test_more_terms_than_rows(prior):
    x, y = oracle.regression(7, 9, 11)
    with pytest.warns(mpibvs.MpibvsWarning, match="9 rows cannot fit all 11 .*'x1'.* more than 7"):
        result = mpibvs.exact(x, y, prior=prior)
    assert result.dimension[8:].sum() == 0
    assert_allclose(result.inclusion, oracle.solve(y, x.T, prior=prior).inclusion, atol=1e-9)
    assert (mpibvs.best(x, y, prior=prior).arrays["top_included"] == result.arrays["top_included"]).all()


def test_lost_precision_is_announced_and_not_certified():
    generator = np.random.default_rng(3)
    x = generator.normal(size=(100_000, 4))
    x[:, 1] = x[:, 0] + 3e-7 * x[:, 1]
    y = (x[:, 1] - x[:, 0]) / 3e-7 + 1e-4 * generator.normal(size=len(x))
    result = mpibvs.exact(x, y, prior="bic")
    assert any("'x2' is nearly dependent on 'x1'" in note for note in result.notes)
    assert any("Double precision runs short" in note for note in result.notes)
    assert not mpibvs.best(x, y, prior="bic").certified


def test_variances_that_cancel_are_announced():
    x, y = oracle.regression(8, 50, 2)
    y += 3 * x[:, 1]
    x[:, 1] = x[:, 0] + 2e-6 * x[:, 1]
    with pytest.warns(mpibvs.MpibvsWarning, match="sd of predictions"):
        mpibvs.exact(x, y)
