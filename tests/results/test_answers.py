"""Inclusion Bayes factors, credible intervals, R squared and named models, each against brute force."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from mixes import mix
from numpy.testing import assert_allclose
from scipy import optimize, stats
from scipy.special import logsumexp

import mpibvs

STORED = Path(__file__).resolve().parents[1] / "stored" / "1"


def true_factors(truth):
    def log_odds(weights):
        return np.array([logsumexp(weights[has]) - logsumexp(weights[~has]) for has in truth.models.T])

    with np.errstate(all="ignore"):
        return (log_odds(truth.score) - log_odds(truth.log_prior)) / math.log(10)


def assert_factors(result, wanted):
    assert_allclose(result.inclusion_log10_bf, wanted.clip(-100, 100), atol=1e-8)
    assert result.inclusion_bf_bound.tolist() == ["lower" * (x > 100) + "upper" * (x < -100) for x in wanted.tolist()]


@pytest.mark.parametrize("seed", range(300, 312))
def test_inclusion_factors_of_random_mixes(seed):
    frame, keywords, _, truth = mix(seed)
    assert_factors(mpibvs.exact(frame, **keywords), true_factors(truth))


@pytest.mark.parametrize(
    ("n_terms", "factors", "most", "prior"),
    [
        (11, 0, None, "g"),
        (12, 0, None, "robust"),
        (9, 4, None, "g"),
        (11, 2, 4, "g"),
        (40, 0, 2, "g"),
        (9, 0, 1, "bic"),
    ],
    ids=["cube", "mixture", "one layer", "layers", "pairs", "singles"],
)
def test_inclusion_factors_where_inclusion_rounds_to_one(n_terms, factors, most, prior):
    x, y = oracle.regression(n_terms, 500, n_terms, 0.0, 0.2)
    strong = min(most or n_terms, n_terms - 1)
    y += x[:, -strong:] @ np.geomspace(1.6 if most is None else 0.9, 0.45, strong)
    frame, blocks = oracle.frame_of(x, y), list(x.T)
    for j in range(-factors, 0):
        frame[name] = pd.qcut(frame[(name := frame.columns[j - 1])], 3, list("abc"))
        blocks[j] = pd.get_dummies(frame[name], drop_first=True)
    wanted = true_factors(oracle.solve(y, blocks, most=most, prior=prior))
    assert ((17 < wanted) & (wanted < 100)).any() and (most or wanted.max() > 100)
    assert_factors(mpibvs.exact(frame, response="y", max_size=most, prior=prior), wanted)


def test_exclusion_in_every_place_of_a_large_cube():
    """With orthogonal columns under BIC, a model's weight follows from the sum of its gains."""
    n, gains = 2000, np.linspace(20, 42, 19)
    basis = np.linalg.qr(np.column_stack([np.ones(n), np.random.default_rng(0).normal(size=(n, 20))]))[0]
    y, models = basis[:, 1:] @ np.sqrt([*gains, n]), np.arange(2**19)[:, None] >> np.arange(19) & 1 > 0
    scores = -n / 2 * np.log1p(-(models @ gains) / (y @ y)) - models.sum(axis=1) / 2 * math.log(n)
    wanted = [np.exp(logsumexp(scores[~has]) - logsumexp(scores)) for has in models.T]
    assert_allclose(mpibvs.exact(basis[:, 1:20], y, prior="bic").arrays["exclusion"], wanted, rtol=1e-9)


@pytest.mark.parametrize(
    "run", [lambda *data: mpibvs.sample(*data, seed=1), lambda *data: mpibvs.exact(*data, tolerance=0.01)]
)
def test_an_inexact_method_gives_true_bounds(run):
    x, y = oracle.regression(4, 400, 18, 0.5)
    result, wanted = run(x, y), mpibvs.exact(x, y).inclusion_log10_bf
    found, bound = result.inclusion_log10_bf, result.inclusion_bf_bound
    assert (bound[wanted > 12] == "lower").all() and (wanted > 12).any()
    assert (found <= wanted)[bound == "lower"].all() and (found >= wanted)[bound == "upper"].all()
    assert_allclose(found[bound == ""], wanted[bound == ""], atol=0.03)
    assert result.to_json()["inclusion_bf_bound"] == bound[bound != ""].to_dict() and " >" in result.summary()


def test_renormalised_estimates_give_no_inclusion_factor():
    result = mpibvs.sample(*oracle.regression(4, 100, 12), method="bas", iterations=50)
    assert "inclusion_log10_bf" not in result.to_json()
    with pytest.raises(mpibvs.InputError, match="exact or from Gibbs"):
        _ = result.inclusion_log10_bf


def test_format_1_gains_the_new_answers():
    fresh = mpibvs.exact(STORED / "table.csv", "y ~ a + log(b) + c + C(f) + a:c", top=5)
    for old in (mpibvs.load(STORED / "exact.nc"), mpibvs.merge(STORED.glob("shard-*.nc"))):
        assert_allclose(old.inclusion_log10_bf, fresh.inclusion_log10_bf, atol=1e-9)
        assert_allclose(old.top["r_squared"], fresh.top["r_squared"])


def true_interval(y, x, truth, prior, index, level):
    """Coefficient 0 is the intercept. Given a model and g, each is Student t."""
    n, parts, centred = len(y), [], x - x.mean(axis=0)
    for model, chance in zip(truth.models, truth.probability, strict=True):
        if chance > 1e-9 and (not index or model[index - 1]):
            inverse = np.linalg.inv(centred[:, model].T @ centred[:, model])
            slopes, total = inverse @ centred[:, model].T @ y, n * y.var()
            share = np.sum((y - y.mean() - centred[:, model] @ slopes) ** 2) / total
            _, g, chances = oracle.bayes_factor(prior, n, 1, model.sum(), share)
            s, chances = (g / (1 + g))[chances > 1e-9], chances[chances > 1e-9]
            row = np.eye(len(model))[index - 1, model] if index else -x.mean(axis=0)[model]
            variance = (1 - s * (1 - share)) * total / (n - 1) * (s * (row @ inverse @ row) + (not index) / n)
            parts.append((chance * chances, s * (row @ slopes) + y.mean() * (not index), np.sqrt(variance) + 1e-15))
    weights, centres, scales = map(np.concatenate, zip(*parts, strict=True))

    def excess(value, share):
        return weights @ stats.t.cdf((value - centres) / scales, n - 1) + (1 - weights.sum()) * (value >= 0) - share

    return [optimize.brentq(excess, -50, 50, ((1 + side * level) / 2,)) for side in (-1, 1)]


@pytest.mark.parametrize(
    ("prior", "level", "error"),
    [("g", 0.95, 1e-3), ("bic", 0.6, 1e-3), ("robust", 0.99, 0.01), ("eb-local", 0.9, 1e-3)],
)
def test_intervals_respect_the_mass_at_zero(prior, level, error):
    x, y = oracle.regression(2, 25, 5, 0.7)
    x[:, 3] *= -1
    truth, x = oracle.solve(y, (x + 1).T, prior=prior), x + 1
    wanted = np.array([true_interval(y, x, truth, prior, index, level) for index in range(6)])
    table = mpibvs.exact(x, y, prior=prior, level=level).coefficient_table()
    assert_allclose(table[["lower", "upper"]] / table[["sd"]].values, wanted / table[["sd"]].values, atol=error)
    assert ((table[["lower", "upper"]] == 0).to_numpy() == (np.abs(wanted) < 1e-9)).all()
    assert_allclose(table["inclusion"], [1, *truth.inclusion])


def test_intervals_from_draws_agree_with_those_from_every_model():
    x, y = oracle.regression(5, 60, 9)
    whole = mpibvs.exact(x, y, always="x2").coefficients
    for result in (mpibvs.exact(x, y, always="x2", top=3), mpibvs.sample(x, y, always="x2", seed=1)):
        differences = (result.coefficients - whole)[["lower", "upper"]].abs().max(axis=1)
        assert (differences < 0.1 * whole["conditional_sd"]).all()
    assert "lower" not in mpibvs.exact(x, y, top=3, draws=0).to_json()["coefficients"]["x1"]


def test_one_model_under_a_flat_prior_is_least_squares():
    x, y = oracle.regression(6, 40, 5)
    weights, frame = np.random.default_rng(0).uniform(0.5, 2, 40), oracle.frame_of(x, y)
    result = mpibvs.best(frame, "y ~ .", always="x5", weights=weights, max_size=1, g=1e12, model="x1 + x3", level=0.9)
    columns = np.column_stack([np.ones(40), x[:, [4, 0, 2]]])
    inverse = np.linalg.inv(columns.T * weights @ columns)
    slopes = inverse @ columns.T @ (weights * y)
    squares = weights @ (y - columns @ slopes) ** 2
    reach = stats.t.ppf(0.95, 38) * np.sqrt(np.diag(inverse) * squares / 38)
    table = result.table("model")
    assert table.index.tolist() == ["(Intercept)", "x5", "x1", "x3"]
    assert_allclose(table[["mean", "lower", "upper"]].T, [slopes, slopes - reach, slopes + reach], atol=1e-5)
    assert_allclose(result.predict(frame, model=["x3", "x1", "x5"], interval="mean")["mean"], columns @ slopes)
    found = result.to_json()["model"]
    assert found["r_squared"] == pytest.approx(1 - squares / (weights @ (y - np.average(y, weights=weights)) ** 2))
    assert found["coefficients"]["x3"] == table.loc["x3"].to_dict() and "90% interval" in result.summary()


@pytest.mark.parametrize("seed", range(320, 329))
@pytest.mark.slow
def test_any_named_model_has_its_own_moments(seed):
    frame, keywords, names, truth = mix(seed)
    result, place = mpibvs.exact(frame, top=2, **keywords), np.argsort(-truth.score)[4]
    terms = np.array(names)[truth.models[place]].tolist()
    table, sd = result.coefficient_table(terms), np.sqrt(np.diag(truth.covariances[place]))
    assert_allclose(table[["mean", "sd"]].T, [truth.means[place], sd], rtol=1e-6, atol=1e-9)
    assert result.showing(model=result.hpm).table("model").equals(result.showing(model="HPM").table("model"))
    assert result.showing(model=terms).to_json()["model"]["probability"] == pytest.approx(truth.probability[place])


def test_r_squared_rides_on_a_tuple_of_three():
    x, y = oracle.regression(7, 50, 4)
    result = mpibvs.exact(x, y)
    for model in [*result.top_models(), pickle.loads(pickle.dumps(result.mpm))]:
        terms, _, _ = model
        columns = np.column_stack([np.ones(50), *(x[:, int(term[1]) - 1] for term in terms)])
        assert model.r_squared == pytest.approx(1 - np.linalg.lstsq(columns, y)[1][0] / (50 * y.var()), abs=1e-12)
    assert json.loads(json.dumps(result.to_json()))["hpm"]["r_squared"] == result.table("top")["r_squared"].iloc[0]


def test_released_tables_keep_their_columns_in_place():
    result = mpibvs.load(STORED / "sample.nc")
    released = {
        "inclusion": "prior inclusion se ess r_hat renormalised_biased hpm mpm",
        "top": "probability probability_se log10_bf log10_odds size terms",
        "coefficients": "mean sd se conditional_mean conditional_sd",
        "diagnostics": "frequency frequency_se frequency_mcse ess r_hat",
    }
    for name, columns in released.items():
        assert " ".join(result.table(name).columns).startswith(columns)
    assert "Biased" not in result.summary()


@pytest.mark.parametrize(
    ("wrong", "words"),
    [({"model": "x1,x99"}, "not a candidate"), ({"model": "x1,x2,x3"}, "dependent columns"), ({"level": 1}, "level=")],
)
def test_a_wrong_model_or_level_is_refused_before_the_work(wrong, words):
    x, y = oracle.regression(0, 100, 50)
    x[:, 2] = x[:, 0] + x[:, 1]
    with pytest.raises(mpibvs.InputError, match=words):
        mpibvs.exact(x, y, dry_run=True, **wrong)


@pytest.mark.parametrize(("text", "scale"), [("0.001", 0.001), ("medium", 2**0.5 / 4), ("30", 30)])
def test_a_scale_for_zellner_and_siow(text, scale, tmp_path):
    x, y = oracle.regression(8, 40, 5)
    truth = oracle.solve(y, x.T, prior=f"zellner-siow:{scale}")
    mpibvs.exact(x, y, prior=f"zellner-siow:{text}", out=tmp_path / "fit.nc")
    result = mpibvs.load(tmp_path / "fit.nc")
    assert_allclose(result.inclusion, truth.inclusion, atol=1e-10)
    assert_allclose(result.coefficient_table("x1,x2,x3,x4,x5")["mean"], truth.means[-1], atol=1e-9)


def test_the_named_scales_give_the_values_of_bayesfactors_lmbf(shared):
    for scale, wanted in {"medium": 8.453233686, "wide": 8.548800859, "ultrawide": 8.600996374}.items():
        result = mpibvs.exact(shared / "data/uscrime_log.csv", "y ~ Ed + Ineq + Po1", prior=f"zellner-siow:{scale}")
        assert result.hpm.log10_bf == pytest.approx(wanted, abs=1e-9)
