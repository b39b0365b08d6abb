import numpy as np
import oracle
import pandas as pd
import pytest
from mixes import mix
from numpy.testing import assert_allclose
from scipy import stats

import mpibvs


@pytest.fixture(scope="module")
def weighted():
    generator = np.random.default_rng(0)
    x, y = oracle.regression(1, 40, 4)
    frame = oracle.frame_of(x, y).assign(z=generator.normal(5, 1, 40), w=generator.uniform(0.5, 3, 40))
    frame["f"] = np.array(list("abc"))[np.arange(40) % 3]
    dummies = pd.get_dummies(frame.f, drop_first=True).to_numpy(float)
    truth = oracle.solve(y, [*x.T, dummies], prior="robust", fixed=[frame.z], weights=frame.w)
    result = mpibvs.exact(frame, "y ~ x1 + x2 + x3 + x4 + f", prior="robust", always="z", weights="w", draws=100_000)
    return frame, np.column_stack([np.ones(40), frame.z, x, dummies]), truth, result


def test_mean_and_sd_are_exact_from_a_saved_file(weighted, tmp_path):
    frame, rows, truth, result = weighted
    result.save(tmp_path / "fit.nc")
    loaded, spread = mpibvs.load(tmp_path / "fit.nc"), np.einsum("ij,jk,ik->i", rows, truth.covariance, rows)
    assert_allclose(loaded.predict(frame)["mean"], rows @ truth.mean, rtol=1e-9)
    assert_allclose(loaded.predict(frame, interval="mean").sd, np.sqrt(spread), rtol=1e-8)
    assert_allclose(
        loaded.predict(frame).sd, np.sqrt(spread + truth.probability @ truth.variances / frame.w), rtol=1e-8
    )


@pytest.mark.slow
def test_draws_have_the_exact_moments_and_the_intervals_quantiles(weighted):
    frame, rows, truth, result = weighted
    drawn, sd = result.draws(seed=1), np.sqrt(np.diag(truth.covariance))
    assert (np.abs(drawn.coefficients.mean() - truth.mean) < 5 * sd / np.sqrt(100_000)).all()
    assert_allclose(drawn.coefficients.cov() / np.outer(sd, sd), truth.covariance / np.outer(sd, sd), atol=0.05)
    assert ((drawn.coefficients.x2 != 0) == drawn.models.x2).all()
    means = drawn.coefficients.to_numpy() @ rows[:5].T
    noise = np.random.default_rng(2).normal(size=means.shape) * np.outer(drawn.sigma, frame.w[:5] ** -0.5)
    for interval, simulated in (("mean", means), ("response", means + noise)):
        predicted = result.predict(frame[:5], interval=interval, level=0.9)
        assert_allclose((simulated < predicted.lower.to_numpy()).mean(axis=0), 0.05, atol=0.008)
        assert_allclose((simulated > predicted.upper.to_numpy()).mean(axis=0), 0.05, atol=0.008)


def test_one_model_under_bic_gives_the_classical_interval():
    x, y = oracle.regression(2, 30, 3, signal=2)
    result = mpibvs.exact(x, y, prior="bic")
    assert result.hpm.terms == result.mpm.terms
    chosen = np.column_stack([np.ones(30), x[:, result.arrays["mpm_included"]]])
    hat = chosen @ np.linalg.pinv(chosen)
    fitted = hat @ y
    half = stats.t.ppf(0.975, 29) * np.sqrt(((y - fitted) ** 2).sum() / 29 * (1 + np.diag(hat)))
    for predicted in (result.predict(x, model="mpm"), mpibvs.best(x, y, prior="bic").predict(x, model="hpm")):
        assert_allclose(predicted[["lower", "upper"]], np.column_stack([fitted - half, fitted + half]), rtol=1e-9)


@pytest.mark.slow
def test_predictive_intervals_cover_in_simulation():
    covered = []
    for seed in range(60):
        x, y = oracle.regression(seed, 90, 6)
        result = mpibvs.exact(x[:40], y[:40], prior=("g", "hyper-g-n")[seed % 2], draws=300)
        predicted = result.predict(x[40:])
        covered.append((predicted.lower < y[40:]) & (y[40:] < predicted.upper))
    assert 0.93 < np.mean(covered) < 0.97


def test_awkward_new_rows(weighted):
    frame, _, _, result = weighted
    whole = result.predict(frame[:4])
    assert_allclose(result.predict(frame[1:2].drop(columns="y").assign(extra="?").iloc[:, ::-1]), whole[1:2], rtol=1e-6)
    incomplete = result.predict(frame[:4].assign(x1=[frame.x1[0], np.nan, *frame.x1[2:4]]))
    assert incomplete.iloc[1].isna().all()
    assert_allclose(incomplete.drop(index=1), whole.drop(index=1), rtol=1e-6)
    with pytest.raises(mpibvs.InputError, match="'q'"):
        result.predict(frame.assign(f="q"))
    with pytest.raises(mpibvs.InputError, match="'x3'"):
        result.predict(frame.drop(columns="x3"))
    with pytest.warns(mpibvs.MpibvsWarning, match="weight 1"):
        assert_allclose(result.predict(frame[:2].drop(columns="w")), result.predict(frame[:2].assign(w=1.0)))


def test_odd_arguments(weighted):
    frame, _, _, result = weighted
    assert result.predict(frame[:1].assign(x1=-999), missing=-999, level=np.float32(0.9)).isna().all(axis=None)
    for wrong in ({"count": 2.5}, {"count": 10**7}, {"seed": -1}):
        with pytest.raises(mpibvs.InputError):
            result.draws(**wrong)


def test_one_term_with_a_large_offset():
    x, y = oracle.regression(3, 50, 1)
    x = np.round(x * 2**20) / 2**20
    assert_allclose(mpibvs.exact(x + 1e9, y).predict(x[:3] + 1e9), mpibvs.exact(x, y).predict(x[:3]), atol=1e-6)


def test_without_coefficients_predictions_say_that_they_are_estimates():
    frame, keywords, _, _ = mix(0)
    with pytest.warns(mpibvs.MpibvsWarning, match="estimates from 4000 draws"):
        rough = mpibvs.exact(frame, **keywords, coefficients=False).predict(frame)
    assert_allclose(rough, mpibvs.exact(frame, **keywords).predict(frame), atol=0.05)


def test_conditional_inclusion_and_jointness(weighted):
    _, _, truth, result = weighted
    a, b = truth.models[:, 1], truth.models[:, 2]
    both, only_a, only_b, neither = (truth.probability[cell].sum() for cell in (a & b, a & ~b, ~a & b, ~a & ~b))
    assert result.conditional_inclusion.loc["x2", "x3"] == pytest.approx(both / (both + only_b))
    odds = both * neither / (only_a * only_b)
    covariance = np.cov(a, b, aweights=truth.probability)
    expected = {
        "ley-steel": both / (1 - neither),
        "ley-steel-odds": both / (only_a + only_b),
        "doppelhofer-weeks": np.log(odds),
        "yule-q": (odds - 1) / (odds + 1),
        "correlation": covariance[0, 1] / np.sqrt(covariance[0, 0] * covariance[1, 1]),
    }
    assert {name: result.jointness(name).loc["x2", "x3"] for name in expected} == pytest.approx(expected)
