"""The advice on a finished result, followed as typed: its draws, predictions, tables and files."""

import errno
import os
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from advice.following import advised, flags_in, run
from advice.study import (
    EXACT,
    SAMPLE,
    STUDY,
    assert_gives,
    copied,
    in_a_folder_with_the_study,  # noqa: F401
    refusal_of,
    truth_of,
)
from numpy.testing import assert_allclose
from oracle import newton, solve_fitted
from scipy.special import expit

import mpibvs
from mpibvs.errors import InputError
from mpibvs.report.tables import latex
from mpibvs.sklearn import AveragingClassifier, AveragingRegressor

X = STUDY[["a", "b", "c"]]
ROWS = np.column_stack([np.ones(len(X)), X])
PREDICT = "predict fit.nc study.csv"


def saved(command, *more):
    run(command, *more, "--out", "fit.nc").json()
    return mpibvs.load("fit.nc")


def error_of(function, *arguments, **keywords):
    with pytest.raises(InputError) as error:
        function(*arguments, **keywords)
    return str(error.value)


def assert_lists_inclusion(table):
    assert_allclose(table.set_index(table.columns[0]).loc[["a", "b", "c"], "inclusion"], truth_of().inclusion)


@pytest.mark.parametrize(
    ("command", "count"),
    [(f"{EXACT} --draws 0", 3000), (EXACT, 5000), (f"{SAMPLE} --iterations 100 --thin 2", 3000)],
)
def test_more_draws(command, count):
    saved(command)
    ask = f"draws fit.nc --models --seed 1 --count {count}"
    refusal = refusal_of(ask)
    saved(command, *(word for flag in flags_in(refusal) for word in advised(refusal, flag)))
    models = run(ask).csv()[["a", "b", "c"]]
    assert len(models) == count
    assert_allclose(models.mean(), truth_of().inclusion, atol=4 * 0.5 / count**0.5)


def test_no_flag_is_named_for_more_draws_than_any_result_stores():
    saved(EXACT)
    refusal = refusal_of("draws fit.nc --count 2000000")
    assert not flags_in(refusal)
    count = copied(r"stores (\d+) draws", refusal)
    assert "Give a whole number of at least 0" in refusal_of(f"draws fit.nc --count {count} --seed -1")
    drawn = run(f"draws fit.nc --count {count} --seed 0").csv()
    errors = np.sqrt(np.diag(truth_of().covariance)[1:] / len(drawn))
    assert (np.abs(drawn[["a", "b", "c"]].mean() - truth_of().mean[1:]) < 4 * errors).all()


def test_draws_for_an_expectation():
    refusal = error_of(saved(f"{EXACT} --draws 5").expectation, len)
    size = saved(EXACT, "--draws", copied(r"draws=(\d+)", refusal)).expectation(len)
    assert abs(size[0] - truth_of().inclusion.sum()) < 4 * size.independent_se


def test_draws_for_a_prediction():
    saved(f"{EXACT} --draws 0")
    saved(f"{EXACT} --draws 0", *advised(refusal_of(PREDICT), "--draws"))
    assert_allclose(run(PREDICT).csv()["mean"], ROWS @ truth_of().mean)


def test_coefficients_that_were_left_out():
    command = f"{EXACT} --no-coefficients"
    assert "Run it again with coefficients=True" in error_of(saved(command).array, "coefficient_mean")
    saved(command, *advised(run(PREDICT).saying("left out the coefficients"), "--coefficients"))
    assert_allclose(run(PREDICT).csv()["mean"], ROWS @ truth_of().mean)


def test_a_prediction_from_best():
    fit = saved("best study.csv --response y")
    assert "`exact` and `sample` do" in error_of(fit.array, "coefficient_mean")
    predicted = run(PREDICT, *advised(refusal_of(PREDICT), "--model")).csv()
    assert_allclose(predicted["mean"], ROWS @ truth_of().means[np.argmax(truth_of().score)])


def test_a_probability_has_one_interval():
    events = 1 * (STUDY.y > 0)
    STUDY.assign(y=events).to_csv("study.csv", index=False)
    saved(f"{EXACT} --family binomial --prior bic")
    assert "Drop --interval" in refusal_of(f"{PREDICT} --model a,b,c --interval response")
    predicted = run(f"{PREDICT} --model a,b,c").csv()
    beta, _, weighted = newton(ROWS, events.to_numpy(float), np.ones(60), 0, "binomial")
    spread = np.sqrt(np.diag(ROWS @ np.linalg.inv(weighted.T @ weighted) @ ROWS.T))
    assert_allclose(predicted["upper"], expit(ROWS @ beta + 1.959964 * spread), atol=1e-4)


def test_a_dry_run_is_run_again():
    dry = mpibvs.exact(STUDY, response="y", dry_run=True, ranks=1)
    assert "Run it again without dry_run=True" in error_of(dry.table)
    assert "Run it again without dry_run=True" in error_of(dry.array, "inclusion")
    assert_allclose(mpibvs.exact(STUDY, response="y", ranks=1).array("inclusion"), truth_of().inclusion)


def test_bounds_need_a_tolerance():
    assert "with tolerance= has bounds" in error_of(saved(EXACT).array, "inclusion_bounds")
    lower, upper = saved(f"{EXACT} --tolerance 0.1").array("inclusion_bounds").T
    assert (lower - 1e-12 <= truth_of().inclusion).all() and (truth_of().inclusion <= upper + 1e-12).all()


def test_each_choice_on_offer_is_taken():
    fit, truth = saved(EXACT), truth_of()

    def choices(message):
        return copied(r"Choose from (.*)\.$", message).split(", ")

    tables = {name: run("export fit.nc --table", name).csv() for name in choices(refusal_of("export fit.nc --table x"))}
    assert_lists_inclusion(tables["inclusion"])
    measures = {name: fit.jointness(name).loc["a", "b"] for name in choices(error_of(fit.jointness, "x"))}
    either = truth.probability[truth.models[:, :2].any(axis=1)].sum()
    assert measures["ley-steel"] == pytest.approx(truth.joint[0, 1] / either)
    for interval in choices(error_of(fit.predict, STUDY, interval="confidence")):
        assert_allclose(fit.predict(STUDY, interval=interval)["mean"], ROWS @ truth.mean)
    assert "Give average, hpm, mpm, or the terms of one model" in error_of(fit.predict, STUDY, model=1)
    assert_allclose(fit.predict(STUDY, model=["a", "b", "c"])["mean"], ROWS @ truth.means[-1])
    assert "Give 1 or more" in error_of(fit.summary, 0)
    assert f"{truth.probability.max():.3f}" in fit.summary(1)


def test_the_name_and_ending_of_a_file(monkeypatch):
    saved(EXACT)
    ending = copied(r"End it in (\.\w+)", refusal_of("export fit.nc --out table.xlsx"))
    monkeypatch.setattr(latex, "_MOST_COLUMNS", 1)
    assert f"Write it as {ending}" in refusal_of("export fit.nc --out table.tex")
    with mock.patch.object(Path, "write_bytes", side_effect=OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))):
        assert "Free some space" in run(f"export fit.nc --out table{ending}").err
    assert run(f"export fit.nc --out table{ending}").status == 0
    assert_lists_inclusion(pd.read_csv(f"table{ending}"))


def test_another_file_is_never_overwritten():
    Path("fit.nc").write_text("my notes")
    assert "Move it, or give another name" in refusal_of(f"{EXACT} --out fit.nc")
    assert "Give another name" in error_of(mpibvs.exact(STUDY, response="y", ranks=1).save, "fit.nc")
    notes = Path("fit.nc").rename("notes.txt")
    saved(EXACT)
    assert_gives(run("show fit.nc --json"), truth_of())
    assert notes.read_text() == "my notes"


def test_the_settings_of_an_estimator():
    assert "Choose from auto, exact, sample" in error_of(AveragingRegressor(method="gibbs").fit, X, STUDY.y)
    assert "Give a probability" in error_of(AveragingRegressor(threshold=50).fit, X, STUDY.y)
    fitted = AveragingRegressor(method="exact", threshold=0.5, prior="g", model_prior="uniform").fit(X, STUDY.y)
    assert_allclose(fitted.predict(X), ROWS @ truth_of().mean)


def test_one_class_against_the_rest():
    classes = np.digitize(STUDY.y, [-0.5, 0.5])
    classifier = AveragingClassifier(prior="g", model_prior="uniform")
    assert "Set one against the rest" in error_of(classifier.fit, X, classes)
    truth = solve_fitted(classes == 2, X.to_numpy().T, "binomial")
    assert_allclose(classifier.fit(X, classes == 2).inclusion_, truth.inclusion, atol=1e-6)
