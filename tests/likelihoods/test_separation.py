"""Separation and failed fits are never silent."""

import warnings

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import xlogy

import mpibvs
from mpibvs.errors import Separation
from mpibvs.likelihoods.glm.surrogate import reduce_rows


def with_empty_level(family, level, n=120):
    generator = np.random.default_rng(n)
    frame = pd.DataFrame({"f": np.resize(list("abc"), n), "x": generator.normal(size=n), "z": generator.normal(size=n)})
    y = generator.poisson(np.exp(frame.x / 2))
    return frame.assign(y=(y if family == "poisson" else y.clip(0, 1)) * (frame.f != level))


def limiting_log_bf(frame, family):
    """Of the factor alone under g = N, in closed form. The empty level has no weight."""
    n, levels = len(frame), frame.groupby("f").y.agg(["mean", "size"])

    def parts(means, sizes):
        if family == "poisson":
            return (sizes * (xlogy(means, means) - means)).sum(), sizes * means
        return (sizes * (xlogy(means, means) + xlogy(1 - means, 1 - means))).sum(), sizes * means * (1 - means)

    (null, information), (fit, weights) = parts(np.array([frame.y.mean()]), n), parts(levels["mean"], levels["size"])
    means, weights = levels["mean"][weights > 0], weights[weights > 0]
    eta = np.log(means if family == "poisson" else means / (1 - means))
    wald = weights @ (eta - np.average(eta, weights=weights)) ** 2
    return fit - null - np.log(weights.sum() / information[0]) / 2 - np.log1p(n) - wald / 2 / (1 + n)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize(("level", "n"), [("c", 120), ("a", 120), ("b", 30_000)])
def test_a_level_with_no_events_has_its_limit_and_no_coefficient(family, level, n):
    frame = with_empty_level(family, level, n)
    with pytest.warns(mpibvs.MpibvsWarning, match="no finite estimate"):
        result = mpibvs.exact(frame, response="y", family=family)
    alone = result.to_json()["top"][[model.terms for model in result.top_models()].index(("f",))]
    assert alone["log10_bf"] * np.log(10) == pytest.approx(limiting_log_bf(frame, family), abs=1e-6)
    lost = ["(Intercept)", "f[T.b]", "f[T.c]"] if level == "a" else [f"f[T.{level}]"]
    table = result.coefficients.drop(columns="inclusion")
    assert result.facts["unbounded"] == lost and table.loc[lost].isna().all(axis=None)
    assert table.drop(lost).notna().all(axis=None) and not set(lost) & set(result.to_json()["coefficients"])
    assert result.coefficient_table("f,x").loc[lost, "mean":].isna().all(axis=None)
    # The other rows alone give the slope.
    rest = frame[frame.f != level]
    x = np.column_stack([pd.get_dummies(rest.f), rest.x]).astype(float)
    beta, _, weighted = oracle.newton(x, rest.y.to_numpy(), np.ones(len(x)), 0.0, family)
    expected = beta[-1] * n / (n + 1), np.sqrt(np.linalg.inv(weighted.T @ weighted)[-1, -1] * n / (n + 1))
    assert_allclose(result.coefficient_table("f,x").loc["x", ["mean", "sd"]], expected, rtol=1e-5)
    with pytest.warns(mpibvs.MpibvsWarning, match="1 of the new rows"):
        found = result.predict({"f": [level, "c" if level != "c" else "a"], "x": [0, 0], "z": [0, 0]}, model="f,x")
    assert found.upper[0] < 1e-12 and 0.2 < found.lower[1] < found.upper[1] < 2


def test_an_empty_level_of_a_fixed_factor_takes_its_rows_out():
    frame = with_empty_level("binomial", "c")
    whole = mpibvs.exact(frame, response="y", always="f", family="binomial", g=50)
    rest = mpibvs.exact(frame[frame.f != "c"], response="y", always="f", family="binomial", g=50)
    assert_allclose(whole.top.log10_bf, rest.top.log10_bf, atol=1e-6)
    assert whole.facts["unbounded"] == ["f[T.c]"]


@pytest.mark.parametrize("coefficients", [True, False])
def test_a_cell_that_is_empty_only_in_larger_models_is_named(coefficients):
    generator = np.random.default_rng(1)
    frame = pd.DataFrame(generator.integers(0, 2, (200, 3)), columns=["a", "b", "y"])
    frame.loc[(frame.a == 0) & (frame.b == 0), "y"] = 0
    with pytest.warns(mpibvs.MpibvsWarning, match=r"no finite estimate of '\(Intercept\)', 'a', 'b', 'a:b'"):
        mpibvs.exact(frame, "y ~ a*b", family="binomial", coefficients=coefficients)


def separated(p=6, n=60):
    x = np.random.default_rng(2).normal(size=(n, p))
    return oracle.frame_of(x, (x[:, 1] > x[:, 4]).astype(int))


@pytest.mark.parametrize("command", [mpibvs.exact, mpibvs.sample])
@pytest.mark.parametrize(("p", "most"), [(6, None), (80, 2)])
def test_complete_separation_stops_with_the_terms_and_the_cures(command, p, most):
    with pytest.raises(Separation, match=r"separated by 'x2', 'x5', so .*Leave out .*prior='bic'"):
        command(separated(p), response="y", family="binomial", prior="robust", max_size=most, ranks=1)


@pytest.mark.slow
def test_separation_that_only_an_engine_meets_stops_every_rank(monkeypatch):
    monkeypatch.setattr("mpibvs.likelihoods.glm.separation.check_separation", lambda problem, *_, **__: (problem, []))
    with pytest.raises(Separation, match="separated by 'x2', 'x5', so"):
        mpibvs.exact(separated(), response="y", family="binomial", ranks=2)


def test_the_cures_work():
    frame = separated()
    assert mpibvs.exact(frame, response="y", family="binomial", max_size=1).facts["n_models"] == 7
    with pytest.warns(mpibvs.MpibvsWarning, match="completely separated by 'x2', 'x5'"):
        result = mpibvs.exact(frame, response="y", family="binomial", prior="bic")
    share = frame.y.mean()
    limit = -60 * (share * np.log(share) + (1 - share) * np.log1p(-share)) - np.log(60)
    assert result.hpm.terms == ("x2", "x5") and result.hpm.log10_bf == pytest.approx(limit / np.log(10), abs=1e-7)
    assert result.coefficients["mean"].isna().all()
    chains = mpibvs.sample(frame, response="y", family="binomial", prior="bic", seed=1, iterations=2000, ranks=1)
    assert chains.facts["mixed"] and abs(chains.inclusion - result.inclusion).max() < 0.02
    assert mpibvs.best(frame, response="y", family="binomial", prior="bic", top=1).hpm.terms == ("x2", "x5")


def test_a_sampler_says_that_it_passes_over_models_that_separate_by_their_size():
    x, y = oracle.regression(3, 150, 200, 0.0, 0.0)
    y = (y + 1.5 * x[:, 0] > 0).astype(int)
    with pytest.warns(mpibvs.MpibvsWarning, match="by chance"):
        result = mpibvs.sample(x, y, family="binomial", model_prior="bernoulli:0.005", seed=1, iterations=500, ranks=1)
    assert result.mpm.terms == ("x1",)


def test_a_fit_that_does_not_converge_is_not_scored(monkeypatch):
    """No step can pass a test of the likelihood that asks for more than there is."""

    def spoilt(*arguments):
        problem, units = reduce_rows(*arguments)
        object.__setattr__(problem.setup, "base", problem.setup.base._replace(rounding=-1e9))
        return problem, units

    monkeypatch.setattr("mpibvs.likelihoods.glm.likelihood.reduce_rows", spoilt)
    with pytest.raises(mpibvs.InputError, match="did not converge"):
        mpibvs.exact(with_empty_level("poisson", "none"), response="y", family="poisson")


def exact(*arguments, **settings):
    return mpibvs.exact(*arguments, ranks=1, progress=False, **settings)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_prediction_takes_the_limit_on_the_side_that_the_fit_runs_to(family):
    y = np.array([5, 4, 6, 0, 3, 7] * 5 + [0] * 20)
    frame = pd.DataFrame({"dose": [0] * 30 + [10, 20, 50, 100] * 5, "y": y if family == "poisson" else y.clip(0, 1)})
    with pytest.warns(mpibvs.MpibvsWarning, match="no finite estimate"):
        found = exact(frame, "y ~ dose", family=family).predict({"dose": [0.01, 0.1, 5, -1]}, model="dose")
    assert_allclose(found["mean"], [0, 0, 0, np.inf if family == "poisson" else 1], atol=1e-12)


def test_a_poorly_known_rate_has_a_modest_mean_and_a_note():
    generator, told = np.random.default_rng(17), False
    for _ in range(8):
        frame = pd.DataFrame({"crp": np.exp(generator.normal(1, 1.3, 300)), "y": generator.poisson(0.03, 300)})
        with warnings.catch_warnings(record=True) as notes:
            warnings.simplefilter("always")
            assert exact(frame, "y ~ crp", family="poisson").predict(frame)["mean"].max() < 3
        told |= any("poorly known" in str(note.message) for note in notes)
    assert told


@pytest.mark.parametrize("prior", ["g", "bic"])
def test_sparse_counts_that_many_models_separate_all_converge(prior):
    for seed in range(25):
        generator = np.random.default_rng(seed)
        x = generator.normal(size=(30, 9))
        y = generator.poisson(np.exp(x[:, 0] - 1.5))
        fit = exact(x, y, family="poisson", prior=prior, coefficients=False, draws=0)
        assert len(fit.top) == 512
        if prior == "bic":  # no model's likelihood is above that of one which contains it
            reached = fit.top.log10_bf * np.log(10) + fit.top["size"] * np.log(30) / 2
            assert reached[fit.top["size"] == 9].item() > reached.max() - 1e-6


def test_separated_rows_do_not_dilute_the_dispersion():
    generator = np.random.default_rng(5)
    frame = pd.DataFrame({"f": np.resize(list("abcd"), 200), "z": generator.normal(size=200)})
    frame["y"] = generator.negative_binomial(2, 0.3, 200) * frame.f.isin(["a", "b"])
    whole, part = (
        exact(rows, "y ~ f + z", family="poisson", dispersion="auto").to_json()["dispersion"]
        for rows in (frame, frame[frame.f < "c"])
    )
    assert_allclose(whole, part, rtol=1e-6)


@pytest.mark.parametrize("n_always", [1, 2, 3, 4])
def test_any_number_of_fixed_columns_has_room(n_always):
    generator = np.random.default_rng(n_always)
    x, y = generator.normal(size=(80, 6)), generator.poisson(2, 80)
    fit = exact(x, y, family="poisson", always=[f"x{j + 1}" for j in range(n_always)])
    work = fit.study.problem.fitting(0).scorer.newton.work
    assert len(work.gradient) >= len(work.margins) == n_always + 2
