"""A failed assumption gets its caution from every command, and a clean table gets none."""

from pathlib import Path

import faults
import numpy as np
import oracle
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import mpibvs
from mpibvs.checks.reference import log_factors_for_terms
from mpibvs.commands.analysis import Analysis
from mpibvs.data.tables import cells
from mpibvs.likelihoods import row_sample

CASES = Path(__file__).parents[1] / "cases" / "assumptions"
MORTALITY = {"formula": "deaths ~ age + male", "family": "poisson", "offset": "log(people)"}


def case(name):
    return CASES / f"{name}.csv"


@pytest.mark.parametrize(
    ("name", "request_", "kind", "words"),
    [
        ("mortality", MORTALITY, "prior", "shrinks the coefficient of 'age'"),
        ("close_fit", {"response": "y"}, "prior", "prior='robust'"),
        ("time_series", {"response": "y"}, "dependence", "order of the rows"),
        ("sites", {"formula": "y ~ . - site"}, "dependence", "cluster by 'site'"),
        ("unequal_variance", {"response": "y"}, "variance", "spread of the residuals"),
        ("stacked_imputations", {"response": "y"}, "imputations", "numbered by '.imp'"),
    ],
)
def test_each_case_gets_its_own_caution_from_every_command(tmp_path, name, request_, kind, words):
    common = {"data": case(name), "ranks": 1, **request_}
    shards = [mpibvs.exact(shard=(part, 2), **common) for part in range(2)]
    results = [
        mpibvs.exact(out=tmp_path / "fit.nc", **common),
        mpibvs.load(tmp_path / "fit.nc"),
        mpibvs.merge(shards),
        mpibvs.sample(iterations=200, seed=0, **common),
    ]
    if "family" not in request_:
        results += [mpibvs.exact(tolerance=0.01, **common), mpibvs.best(**common)]
    for result in results:
        assert list(result.cautions) == [kind]
        assert words in result.cautions[kind]


@pytest.mark.parametrize("make", faults.CLEAN)
@pytest.mark.slow
def test_clean_tables_seldom_get_a_caution(make):
    n_tables = 15
    cautioned = sum(bool(make(np.random.default_rng(seed)).result().cautions) for seed in range(n_tables))
    assert cautioned <= stats.binom.ppf(0.99, n_tables, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("make", "kind"), faults.FAULTS.items())
@pytest.mark.slow
def test_a_fault_that_changes_the_answer_is_caught(make, kind):
    n_tables = 4
    caught = []
    for seed in range(100):
        study = make(np.random.default_rng(seed))
        result = study.result()
        if study.is_changed(result):
            caught.append(kind in result.cautions)
        if len(caught) == n_tables:
            break
    assert sum(caught) >= stats.binom.ppf(0.01, n_tables, 0.9)


@pytest.mark.parametrize("prior", ["g", "robust"])
def test_the_bayes_factors_that_judge_the_model_prior_are_the_true_ones(prior):
    frame = oracle.frame_of(*oracle.regression(0, 40, 3)).assign(f=list("abcd") * 10, h=list("uvwxy") * 8)
    blocks = [frame.x1, frame.x2, frame.x3, *(pd.get_dummies(frame[name], drop_first=True) for name in "fh")]
    truth = oracle.solve(frame.y.to_numpy(), blocks, prior=prior)
    problem = mpibvs.exact(frame, "y ~ .", prior=prior).study.problem

    model = np.array([True, False, True, True, False])
    with_term = truth.log_bf[truth.places(model | np.eye(5, dtype=bool))]
    without_term = truth.log_bf[truth.places(model & ~np.eye(5, dtype=bool))]
    np.testing.assert_allclose(log_factors_for_terms(problem, model), with_term - without_term, atol=1e-6)


def test_a_binding_size_limit_is_reported_by_every_command():
    frame = oracle.frame_of(*oracle.regression(0, 300, 10, signal=1))  # four real terms
    shards = [mpibvs.exact(frame, "y ~ .", max_size=2, shard=(part, 2)) for part in range(2)]
    results = [
        mpibvs.exact(frame, "y ~ .", max_size=2),
        mpibvs.exact(frame, "y ~ .", max_size=2, tolerance=0.01),
        mpibvs.merge(shards),
        mpibvs.best(frame, "y ~ .", max_size=2),
        mpibvs.sample(frame, "y ~ .", max_size=2, iterations=200, seed=0),
    ]
    for result in results:
        assert "max_size=4" in result.cautions["model_prior"]
    assert not mpibvs.exact(frame, "y ~ .", max_size=8).cautions


def test_an_intercept_for_each_matched_pair_gets_a_caution_that_advises_no_flag():
    random = np.random.default_rng(0)
    exposure = random.normal(size=(60, 2))
    first_is_case = random.random(60) < expit(0.6 * (exposure[:, 0] - exposure[:, 1]))
    is_case = np.column_stack([first_is_case, ~first_is_case])
    frame = pd.DataFrame({"y": is_case.ravel() * 1, "a": exposure.ravel(), "pair": np.arange(120) // 2})
    caution = mpibvs.exact(frame, "y ~ a", family="binomial", always="C(pair)").cautions["dependence"]
    assert "biases a logistic fit" in caution and "No flag cures that" in caution
    in_large_groups = frame.assign(pair=frame.pair % 3).sample(frac=1, random_state=0)
    assert not mpibvs.exact(in_large_groups, "y ~ a", family="binomial", always="C(pair)").cautions


def test_a_table_too_long_to_keep_is_checked_on_runs_of_its_rows(monkeypatch):
    monkeypatch.setattr(row_sample, "MOST_ROWS", 1000)
    random = np.random.default_rng(0)
    frame = oracle.frame_of(*oracle.regression(0, 12_000, 3)).assign(site=np.arange(12_000) // 40)
    frame.loc[::7, "x2"] = np.nan
    assert not mpibvs.exact(frame, "y ~ . - site").cautions
    frame["y"] += random.normal(size=300)[frame.site]
    assert "cluster by 'site'" in mpibvs.exact(frame, "y ~ . - site").cautions["dependence"]


@pytest.mark.parametrize("unit", [1e-60, 1e60])
def test_no_check_depends_on_the_units(unit):
    for name in ("time_series", "unequal_variance", "close_fit"):
        frame = pd.read_csv(case(name))
        scaled = frame.assign(y=frame.y * unit, a=frame.a / unit**0.1)
        assert mpibvs.exact(scaled, "y ~ .").cautions == mpibvs.exact(frame, "y ~ .").cautions


def test_what_only_looks_like_a_fault_gets_no_caution():
    random = np.random.default_rng(0)
    frame = oracle.frame_of(*oracle.regression(0, 400, 4))
    weights = random.lognormal(0, 1.5, 400)
    wave = np.arange(400) // 100
    tables = {
        "the response in classes": (frame.assign(grade=pd.qcut(frame.y, 5, labels=list("abcde"))), {}),
        "a measure that was left out": (frame.assign(age=frame.x1.mul(5).round()).drop(columns="x1"), {}),
        "a spread that the weights allow for": (
            frame.assign(y=frame.x2 + random.normal(size=400) / np.sqrt(weights)),
            {"weights": weights},
        ),
        "a panel, whose waves repeat some columns": (frame.assign(wave=wave, x4=np.tile(frame.x4[:100], 4)), {}),
        "columns of anything": (frame.assign(day=pd.date_range("2020-01-01", periods=400), blank=None, one="a"), {}),
    }
    for description, (table, options) in tables.items():
        assert mpibvs.exact(table, "y ~ x2 + x3 + x4", **options).cautions == {}, description


def binary_sites(n_sites, n_covariates):
    random = np.random.default_rng(0)
    site = np.arange(200) % n_sites
    x = random.normal(size=(200, 2 + n_covariates))
    events = random.random(200) < expit(x[:, 0] + 2 * random.normal(size=n_sites)[site])
    return oracle.frame_of(x, events * 1).assign(site=site).sample(frac=1, random_state=0)


def test_covariates_are_not_taken_for_the_intercepts_of_groups():
    frame = binary_sites(8, 12)
    cautions = mpibvs.exact(frame, "y ~ x1 + x2", family="binomial", always=list(frame.columns[2:14])).cautions
    assert "cluster by 'site'" in cautions["dependence"]


def test_groups_that_come_as_columns_of_0_and_1_are_known():
    frame = pd.get_dummies(binary_sites(25, 0), columns=["site"], drop_first=True, dtype=int)
    cautions = mpibvs.exact(frame, "y ~ x1 + x2", family="binomial", always=list(frame.columns[3:])).cautions
    assert "each of 25 groups, of about 8 trials" in cautions["dependence"]


def test_intercepts_are_advised_only_where_they_get_no_caution():
    common = {"data": binary_sites(10, 1), "formula": "y ~ x1 + x2", "family": "binomial"}
    assert "always='x3,C(site)'" in mpibvs.exact(always="x3", **common).cautions["dependence"]
    assert not mpibvs.exact(always="x3,C(site)", **common).cautions


def test_a_column_is_checked_though_the_name_of_the_response_holds_its_name():
    frame = pd.read_csv(case("sites")).rename(columns={"y": "site score"})
    cautions = mpibvs.exact(frame, response="site score", columns=list("abcdef")).cautions
    assert "cluster by 'site'" in cautions["dependence"]


def test_two_cautions_of_one_kind_are_both_given_and_printed_once():
    frame = oracle.frame_of(*oracle.regression(0, 14, 20, signal=0))
    result = mpibvs.exact(frame, "y ~ .", max_size=7)
    summary = " ".join(result.summary().split())
    for words in ("fills the models with terms of noise", "of the largest size that"):
        assert words in result.cautions["model_prior"] and summary.count(words) == 1
        assert result._repr_html_().count(words) == 1


def test_a_file_that_is_cut_short_during_a_logistic_run_costs_only_the_checks(tmp_path, monkeypatch):
    monkeypatch.setattr(cells, "CACHE_CELLS", 0)
    frame = pd.concat([binary_sites(8, 0)] * 100)
    frame.to_csv(path := tmp_path / "d.csv", index=False)
    execute = Analysis.execute

    def cut_short(*arguments):
        frame[:5000].to_csv(path, index=False)
        return execute(*arguments)

    monkeypatch.setattr(Analysis, "execute", cut_short)
    result = mpibvs.exact(path, "y ~ x1 + x2", family="binomial")
    assert "has changed since it was first read" in result.notes[-1] and result.inclusion["x1"] > 0.99


def test_matched_sets_are_named_wherever_their_rows_stand():
    frame = oracle.frame_of(np.random.default_rng(0).normal(size=(120, 2)), np.arange(120) % 3 == 0)
    frame = frame.assign(set=np.arange(120) // 3).sample(frac=1, random_state=0)
    caution = mpibvs.exact(frame, "y ~ x1 + x2", family="binomial").cautions["dependence"]
    assert "'set' look like matched sets" in caution


def test_the_measure_that_a_binary_response_was_cut_from_is_no_cluster():
    frame = oracle.frame_of(*oracle.regression(0, 200, 3))
    frame["grams"] = (3000 + 100 * frame.y).round()
    for table in (frame, frame.sort_values("grams")):
        assert not mpibvs.exact(table, "y > 0 ~ x1 + x2 + x3", family="binomial").cautions


def test_times_to_an_event_may_be_sorted():
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 3))
    times = random.exponential(np.exp(-0.5 * x[:, 0]))
    frame = oracle.frame_of(x, (times < 1.5) * 1).assign(time=times.clip(max=1.5)).sort_values("time")
    assert not mpibvs.exact(frame, "y ~ x1 + x2 + x3", family="poisson", offset="log(time)").cautions


def test_series_that_only_rise_or_are_interleaved_are_caught():
    random = np.random.default_rng(0)
    totals = oracle.frame_of(random.exponential(size=(100, 3)).cumsum(axis=0), random.poisson(1, 100).cumsum())
    assert "order of the rows" in mpibvs.exact(totals, "y ~ .").cautions["dependence"]

    walks = random.normal(size=(30, 8, 4)).cumsum(axis=0).reshape(-1, 4)
    panel = oracle.frame_of(walks[:, :3], walks[:, 3]).assign(year=np.arange(240) // 8, country=np.arange(240) % 8)
    result = mpibvs.exact(panel, "y ~ x1 + x2 + x3", always="C(country),C(year)")
    assert "order of the rows" in result.cautions["dependence"]


def test_one_term_with_its_own_probability_leaves_the_others_at_even_odds():
    frame = oracle.frame_of(*oracle.regression(0, 100, 60, signal=0))
    caution = mpibvs.sample(frame, "y ~ .", term_prior="x1=0.6", dry_run=True).cautions["model_prior"]
    assert "model_prior='bernoulli:0.067'" in caution
