"""How a binary or count response is read, what is refused, and what is shown."""

import json
import pickle

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import mpibvs
from mpibvs.cli import main

X, _NOISY = oracle.regression(1, 90, 3, 0.8)
Y = (_NOISY > 0).astype(int)
FRAME = oracle.frame_of(X, Y)


def slope(frame=FRAME, formula="y ~ x1 + x2", **keywords):
    result = mpibvs.exact(frame, formula, family="binomial", **keywords)
    return result.to_json().get("event"), result.arrays["coefficient_mean"][1]


@pytest.mark.parametrize(
    ("labels", "event", "named", "sign"),
    [
        ((0, 1), 0, "0", -1),
        (("no", "Yes"), None, "Yes", 1),
        (("no", "Yes"), "NO", "no", -1),
        ((False, True), None, "1", 1),
        ((1, 2), None, "2", 1),
        ((1.5, -1), -1, "-1", 1),
        (("control", "case"), None, "control", -1),
        (("control", "case"), "case", "case", 1),
        (("None", "some"), None, "some", 1),
    ],
)
def test_any_two_labels(labels, event, named, sign):
    found = slope(FRAME.assign(y=[labels[value] for value in Y]), event=event)
    assert found == (named, pytest.approx(sign * slope()[1], rel=1e-6))


def test_the_event_is_said(capsys, tmp_path):
    FRAME.assign(y=pd.Categorical.from_codes(Y, ["well", "ill"])).to_parquet(tmp_path / "table")
    assert main(["exact", str(tmp_path / "table"), "--response", "y", "--family", "binomial"]) == 0
    printed = capsys.readouterr()
    assert "the event is ill" in printed.out and "The event is 'ill', against 'well'. --event" in printed.out


def test_a_calculated_response_and_trials_in_each_form():
    expected = pytest.approx(slope()[1], rel=1e-6)
    assert slope(FRAME.assign(z=_NOISY), "I(z > 0) ~ x1 + x2") == ("1", expected)
    assert slope(FRAME.assign(z=-_NOISY), "I(z > 0) ~ x1 + x2", event=0) == ("0", expected)
    for trials in (1, "1", "y + f", "n", np.ones(90)):
        assert slope(FRAME.assign(f=1 - Y, n=1), trials=trials) == (None, expected)
    assert mpibvs.exact(FRAME.assign(f=1 - Y), response="y", family="binomial", trials="y + f").terms == [
        "x1",
        "x2",
        "x3",
    ]


def changed(value, **more):
    frame = FRAME.assign(n=3, **more).astype({"y": object if isinstance(value, str) else float})
    frame.loc[6, "y"] = value
    return frame


@pytest.mark.parametrize(
    ("frame", "keywords", "message"),
    [
        (changed(-1), {"family": "poisson"}, "'y' is negative in row 7"),
        (changed(0.5), {"family": "poisson"}, "'y' is not whole in row 7.*offset="),
        (changed(2), {}, "has 3 values, '0', '1', '2'.*trials="),
        (changed("maybe", y=np.where(Y, "yes", "no")), {}, "has 3 values, 'maybe', 'no', 'yes'.*missing="),
        (changed(4), {"trials": "n"}, "4 successes of 3 trials in row 7"),
        (changed(0.5), {"trials": "n"}, r"not whole in row 7.*I\(y \* n\)"),
        (changed(0), {"trials": "n - 4"}, "trials 'n - 4' is negative in row 1"),
        (changed(0, y=0), {"trials": "n"}, "no events"),
        (changed(3, y=3), {"trials": "n"}, "only events"),
        (changed(1, y=1), {}, "constant"),
        (changed(0, t=400), {"family": "poisson", "offset": "t"}, r"offset='log\(t\)'"),
        (changed(0, t=0), {"family": "poisson", "offset": "log(t)"}, "no exposure in row 1"),
        (FRAME, {"event": "yess"}, "which 'y' never is"),
        (FRAME, {"dispersion": "0"}, "Give auto, or a number"),
        (
            FRAME[:4].assign(y=[1, 2, 0, 5], z=[0, 0, 1, 0]),
            {"family": "poisson", "dispersion": "auto", "columns": None},
            "Give a number",
        ),
        (FRAME, {"family": "logit"}, "Choose from gaussian, binomial, poisson"),
        (FRAME, {"family": "gaussian", "offset": "x3"}, "does not apply to a normal response"),
        (FRAME, {"family": "poisson", "trials": "x3"}, "does not apply to a Poisson response.*family=.binomial"),
        (FRAME, {"family": "poisson", "event": 1}, "is a count"),
        (FRAME, {"weights": "x3"}, "takes no weights="),
        (FRAME, {"tolerance": 0.01}, "from least squares"),
        (FRAME.assign(y=np.where(Y, "a", "b")), {"family": "gaussian"}, "family='binomial'"),
    ],
)
def test_bad_input_gets_one_error(frame, keywords, message):
    with pytest.raises(mpibvs.InputError, match=message):
        mpibvs.exact(frame, **{"response": "y", "columns": "x1,x2", "family": "binomial"} | keywords)


def test_other_combinations_are_refused_with_the_reason():
    for command, keywords, reason in (
        (mpibvs.best, {}, "only BIC has a bound"),
        (mpibvs.compare, {}, "experiment on linear models"),
        (mpibvs.sample, {"draw_g": True, "prior": "robust"}, "always integrated out"),
    ):
        with pytest.raises(mpibvs.InputError, match=reason):
            command(FRAME, response="y", family="binomial", **keywords)


def test_the_caution_of_a_normal_fit_names_the_flag():
    assert "family='binomial'" in mpibvs.exact(FRAME, response="y").cautions["response"]
    assert "family='poisson'" in mpibvs.exact(FRAME.assign(y=Y + (X[:, 0] > 0)), response="y").cautions["response"]
    assert not mpibvs.exact(FRAME, response="y", family="binomial").notes


def test_overdispersion_is_noted_and_estimated():
    generator = np.random.default_rng(2)
    x = generator.normal(size=(400, 2))
    plain, spread = (generator.poisson(np.exp(1 + x[:, 0] / 2) * noise) for noise in (1, generator.gamma(2, 0.5, 400)))
    assert not mpibvs.exact(x, plain, family="poisson").cautions
    assert "dispersion='auto'" in mpibvs.exact(x, spread, family="poisson").cautions["dispersion"]
    result, both = mpibvs.exact(x, spread, family="poisson", dispersion="auto"), np.column_stack([np.ones(400), x])
    rates = np.exp(both @ oracle.newton(both, spread, np.ones(400), 0.0, "poisson")[0])
    assert result.to_json()["dispersion"] == pytest.approx(((spread - rates) ** 2 / rates).sum() / 397)
    assert not result.cautions


def test_calibration_shows_a_missing_square_and_adds_up():
    generator = np.random.default_rng(3)
    x = generator.normal(size=3000)
    frame = {"x": x, "y": generator.binomial(1, 1 / (1 + np.exp(1.5 - x - x * x)))}
    misses = []
    for formula in ("y ~ x", "y ~ x + I(x^2)"):
        bins = pd.DataFrame(mpibvs.exact(frame, formula, family="binomial").to_json()["calibration"])
        assert len(bins) == 10 and bins.observed.mean() == pytest.approx(frame["y"].mean(), abs=1e-3)
        misses.append(((bins.observed - bins.fitted) / bins.se).abs().max())
    assert misses[0] > 6 and misses[1] < 3


def test_a_saved_result_shows_and_predicts_the_same(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FRAME.to_csv("table.csv", index=False)
    result = mpibvs.exact("table.csv", response="y", family="binomial", prior="robust", model="hpm", out="fit.nc")
    assert main(["show", "fit.nc", "--json"]) == 0
    assert json.loads(capsys.readouterr().out) == result.to_json() == pickle.loads(pickle.dumps(result)).to_json()
    assert main(["predict", "fit.nc", "table.csv"]) == main(["draws", "fit.nc", "--count", "1"]) == 0
    printed = capsys.readouterr().out.splitlines()
    assert_allclose(np.loadtxt(printed[1:91], delimiter=","), result.predict(X))
    assert printed[91] == "draw,(Intercept),x1,x2,x3" and "Odds ratios" in result.summary()
    assert "Fitted probability, in 10 bins of rows" in [axes.get_xlabel() for axes in result.plot("residuals").axes]
    with pytest.raises(mpibvs.InputError, match="is for the probability"):
        result.predict(X, interval="response")
