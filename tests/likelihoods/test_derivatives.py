"""Each generalised linear model's functions agree with each other, and the manual's example of a new one works."""

import importlib
import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from responses import possible_response
from scipy.optimize import minimize
from scipy.stats import expon

import mpibvs
from mpibvs.likelihoods import LIKELIHOODS, likelihood_named
from mpibvs.likelihoods.glm.likelihood import Glm

GLMS = [name for name in LIKELIHOODS if issubclass(likelihood_named(name), Glm)]


def check_functions(glm):
    random = np.random.default_rng(0)
    y = possible_response(glm, random.normal(size=200), random)
    eta = random.uniform(-3, 3, 200)

    def derivative(function, step=1e-5):
        return (function(y, eta + step) - function(y, eta - step)) / (2 * step)

    assert_allclose(glm.score(y, eta), derivative(glm.log_density), rtol=1e-6, atol=1e-7)
    assert_allclose(glm.information(y, eta), -derivative(glm.score), rtol=1e-6, atol=1e-7)
    assert_allclose(glm.link(glm.mean(eta)), eta, atol=1e-10)
    assert_allclose(glm.score(glm.mean(eta), eta), 0, atol=1e-10)
    assert (glm.information(y, eta) > 0).all() and (glm.variance(eta) > 0).all()


@pytest.mark.parametrize("name", GLMS)
def test_the_score_and_the_information_are_the_derivatives(name):
    assert likelihood_named(name).name == name
    check_functions(likelihood_named(name))


@pytest.fixture
def exponential(tmp_path, monkeypatch):
    """The module of docs/architecture.md, registered by its line."""
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text(encoding="utf-8")
    module, line = re.findall(r"```py\n(.*?)```", page, re.DOTALL)
    (tmp_path / "exponential.py").write_text(module)
    monkeypatch.setattr(mpibvs.likelihoods, "__path__", [*mpibvs.likelihoods.__path__, str(tmp_path)])
    importlib.invalidate_caches()
    monkeypatch.setitem(LIKELIHOODS, *re.findall(r'"(.*?)"', line))
    return likelihood_named("exponential")


def laplace_evidence(y, columns, offset):
    """log m(g) of docs/methods.md with g = N, from SciPy's density and its general optimiser."""
    x = np.column_stack([np.ones(len(y)), columns])

    def minus_log_likelihood(b):
        return -expon.logpdf(y, scale=np.exp(x @ b + offset)).sum()

    b = minimize(minus_log_likelihood, np.zeros(x.shape[1]), method="BFGS", jac="3-point", tol=1e-9).x
    information = x.T * (y * np.exp(-x @ b - offset)) @ x
    given_intercept = information[1:, 1:] - np.outer(information[0, 1:], information[0, 1:]) / information[0, 0]
    wald, g = b[1:] @ given_intercept @ b[1:], len(y)
    return (
        -minus_log_likelihood(b) - np.log(information[0, 0]) / 2 - (len(b) - 1) / 2 * np.log1p(g) - wald / (2 + 2 * g)
    )


def test_the_manuals_new_likelihood_matches_an_independent_fit(exponential, tmp_path):
    check_functions(exponential)
    random = np.random.default_rng(1)
    table = pd.DataFrame(random.normal(size=(90, 4)), columns=["a", "b", "c", "o"])
    table["y"] = 50 * random.exponential(np.exp(0.5 * table.a - 0.25 * table.b + table.o))
    result = mpibvs.exact(table, "y ~ a + b + c", family="exponential", offset="o", ranks=1)

    models = np.array(list(itertools.product([False, True], repeat=3)))
    x = table[["a", "b", "c"]].to_numpy()
    evidence = np.array([laplace_evidence(table.y.to_numpy(), x[:, model], table.o.to_numpy()) for model in models])
    weights = np.exp(evidence - evidence.max())
    assert_allclose(result.inclusion, weights @ models / weights.sum(), atol=1e-5)

    result.save(tmp_path / "fit.nc")
    assert_allclose(mpibvs.load(tmp_path / "fit.nc").predict(table[:5]), result.predict(table[:5]))
    assert "Mean ratios" in result.summary()
    with pytest.raises(mpibvs.InputError, match="must be a positive number, but 'y' is -1 in row 1"):
        mpibvs.exact(table.assign(y=table.y.shift(fill_value=-1)), "y ~ a", family="exponential")
    with pytest.raises(mpibvs.InputError, match="does not apply to an exponential response"):
        mpibvs.exact(table, "y ~ a", family="exponential", dispersion=2)
