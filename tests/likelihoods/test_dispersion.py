"""The caution of overdispersion comes where counts vary too much, and only there."""

from functools import partial

import numpy as np
import oracle
import pandas as pd
import pytest
from simulated_counts import cells, clumps, counts, litters, survival

import mpibvs

QUICK = {"ranks": 1, "progress": False, "draws": 0, "coefficients": False}


def fit(study, **settings):
    return mpibvs.exact(study.frame, **study.settings | QUICK | settings)


def n_cautions(make, n_tables):
    generator = np.random.default_rng(0)
    return sum("dispersion" in fit(make(generator)).cautions for _ in range(n_tables))


def test_a_log_linear_table_keeps_its_interaction(shared):
    path = shared / "cases/responses/log_linear.csv"
    result = mpibvs.exact(path, "n ~ A*B*D", family="poisson", heredity=True, **QUICK)
    assert "dispersion" not in result.cautions
    assert result.inclusion["A:B"] == pytest.approx(0.97, abs=0.005)


def test_events_with_an_exposure_agree_with_coxs_model(shared):
    path = shared / "cases/responses/survival.csv"
    result = mpibvs.exact(path, "died ~ a + b + c", family="poisson", offset="log(time)", **QUICK)
    assert "dispersion" not in result.cautions
    assert result.inclusion["a"] == pytest.approx(0.84, abs=0.005)


def cells_with_some_missing(generator):
    study = cells(generator)
    return study._replace(frame=study.frame[1:])


@pytest.mark.parametrize("n_tables", [3, pytest.param(60, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "make",
    [cells, cells_with_some_missing, partial(counts, n_rows=12), survival, partial(survival, pooled=3), litters],
)
def test_counts_that_follow_their_family_get_no_caution(make, n_tables):
    assert n_cautions(make, n_tables) <= n_tables // 50


@pytest.mark.parametrize("make", [clumps, partial(counts, shape=2), partial(litters, correlation=0.1)])
def test_overdispersed_counts_get_the_caution(make):
    assert n_cautions(make, 3) == 3


def test_more_candidates_than_rows_are_judged_by_a_selected_model():
    generator = np.random.default_rng(0)
    x = generator.normal(size=(60, 70))
    y = generator.negative_binomial(2, 2 / (2 + np.exp(3 + x[:, 0] / 2)))
    caution = mpibvs.exact(x, y, family="poisson", max_size=1, **QUICK).cautions["dispersion"]
    assert "a good model" in caution and "dispersion='auto'" not in caution


@pytest.mark.parametrize("make", [partial(counts, shape=2, slope=1), partial(litters, correlation=0.1)])
def test_frequencies_count_as_that_many_rows(make):
    generator = np.random.default_rng(1)
    study = make(generator)
    copies = generator.integers(0, 4, len(study.frame))
    counted = study._replace(frame=study.frame.assign(copies=copies))
    expanded = study._replace(frame=study.frame.loc[study.frame.index.repeat(copies)])
    assert fit(counted, frequency="copies").cautions["dispersion"] == fit(expanded).cautions["dispersion"]
    one, other = fit(counted, frequency="copies", dispersion="auto"), fit(expanded, dispersion="auto")
    assert one.to_json()["dispersion"] == pytest.approx(other.to_json()["dispersion"], rel=1e-8)
    assert one.inclusion.to_numpy() == pytest.approx(other.inclusion.to_numpy(), abs=1e-7)


def test_events_that_are_counted_by_frequency_are_still_zero_or_one():
    study = survival(np.random.default_rng(0))
    assert "dispersion" not in fit(study._replace(frame=study.frame.assign(k=5)), frequency="k").cautions


def test_a_dependent_column_takes_no_degree_of_freedom():
    frame = counts(np.random.default_rng(0), n_rows=20, shape=2).frame
    x = np.column_stack([np.ones(20), frame[["x1", "x2", "x3"]]])
    means = np.exp(x @ oracle.newton(x, frame.y.to_numpy(), np.ones(20), 0.0, "poisson")[0])
    wider = pd.concat([frame, (frame.x1 + frame.x2).rename("total")], axis=1)
    result = mpibvs.exact(wider, response="y", family="poisson", dispersion="auto", **QUICK)
    assert result.to_json()["dispersion"] == pytest.approx(((frame.y - means) ** 2 / means).sum() / 16)
