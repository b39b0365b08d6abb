"""The advice of the cautions on assumptions, followed as typed, leads to the right answer."""

from pathlib import Path

import numpy as np
import oracle
import pandas as pd
import pytest
from advice.following import advised, call_in, flags_in, run
from numpy.testing import assert_allclose
from scipy.special import beta, expit

CASES = Path(__file__).parents[1] / "cases" / "assumptions"


def inclusion(answer, terms=None):
    return [answer["inclusion"][term] for term in terms or answer["terms"]]


def solved(frame, terms, response=None, **options):
    y = frame.y if response is None else response
    return oracle.solve(y.to_numpy(), [frame[term] for term in terms], **options)


@pytest.mark.parametrize("command", ["exact", "exact --tolerance 1e-9", "exact --g 50"])
def test_the_robust_prior_finds_the_small_term_beside_a_close_fit(command):
    caution = run(f"{command} {CASES / 'close_fit.csv'} --response y").json()["cautions"]["prior"]
    assert ("Drop --g" in caution) == ("--g" in command)
    line = f"{command.replace('--g 50', '')} {CASES / 'close_fit.csv'} --response y"
    answer = run(line, *advised(caution, "--prior")).json()
    truth = solved(pd.read_csv(CASES / "close_fit.csv"), answer["terms"], prior="robust")
    assert_allclose(inclusion(answer), truth.inclusion, atol=1e-6)
    assert answer["inclusion"]["b"] > 0.99 and not answer["cautions"]


def test_the_robust_prior_covers_the_true_slope_of_large_counts():
    line = f"exact {CASES / 'mortality.csv'} --formula 'deaths ~ age + male' --family poisson --offset 'log(people)'"
    answer = run(line, *advised(run(line).json()["cautions"]["prior"], "--prior")).json()
    slope = answer["coefficients"]["age"]
    assert slope["lower"] < 0.09 < slope["upper"] and not answer["cautions"]
    assert slope["mean"] == pytest.approx(0.0899, abs=5e-5)


def test_the_beta_binomial_prior_for_as_many_terms_as_rows(saved):
    frame = oracle.frame_of(*oracle.regression(0, 10, 10, signal=0))
    line = f"exact {saved(frame)} --response y"
    answer = run(line, *advised(run(line).json()["cautions"]["model_prior"], "--model-prior")).json()
    truth = solved(frame, answer["terms"], model_weight=lambda model: beta(1 + model.sum(), 11 - model.sum()))
    assert_allclose(inclusion(answer), truth.inclusion, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize(("n_rows", "n_terms"), [(200, 60), (80, 150)])
@pytest.mark.slow
def test_the_advised_model_prior_keeps_the_real_terms_and_clears_the_noise(saved, n_rows, n_terms):
    random = np.random.default_rng(0)
    x = random.normal(size=(n_rows, n_terms))
    line = f"sample {saved(oracle.frame_of(x, x[:, 0] - x[:, 1] + random.normal(size=n_rows)))} --response y --seed 1"
    caution = run(line, "--dry-run").json()["cautions"]["model_prior"]
    answer = run(line, "--iterations", 500, *advised(caution, "--model-prior")).json()
    assert min(inclusion(answer)[:2]) > 0.99
    assert sum(inclusion(answer)[2:]) < 1.5 and "model_prior" not in answer["cautions"]


def test_raising_the_size_limit_as_advised_ends_at_the_posterior_with_none(saved):
    frame = oracle.frame_of(*oracle.regression(0, 300, 10, signal=1))
    line = f"exact {saved(frame)} --response y"
    answer = run(line, "--max-size", 1).json()
    for _ in range(3):  # to 2, 4 and 8
        answer = run(line, *advised(answer["cautions"]["model_prior"], "--max-size")).json()
    assert not answer["cautions"]
    assert_allclose(inclusion(answer), solved(frame, answer["terms"]).inclusion, atol=0.01)


def sites_with_a_confounder():
    """The sites differ in `x1` and in the response, but within them `x1` has no effect."""
    random = np.random.default_rng(0)
    site = np.arange(240) // 8
    frame = oracle.frame_of(random.normal(size=(240, 3)), random.normal(size=240))
    level = random.normal(size=30)[site]
    frame["x1"] += level
    frame["y"] += 1.5 * level + 0.5 * frame.x2
    return frame.assign(budget=random.normal(size=30)[site], site=site)


@pytest.mark.parametrize(
    ("name", "as_text", "request_"),
    [
        ("site", False, "--formula 'y ~ . - site'"),
        ("site", False, "--response y"),
        ("study site", True, "--response y --columns x1,x2,x3,budget"),
        ("site", True, "--formula 'y ~ x1 + x2 + budget' --always x3"),
    ],
)
def test_an_intercept_for_each_site_judges_the_terms_within_sites(saved, name, as_text, request_):
    frame = sites_with_a_confounder()
    labels = [f"s{site}" for site in frame.site] if as_text else frame.site
    line = f"exact {saved(frame.drop(columns='site').assign(**{name: labels}))} {request_}"
    naive = run(line).json()
    assert naive["inclusion"]["x1"] > 0.99
    answer = run(line, *advised(naive["cautions"]["dependence"], "--always")).json()

    terms = [term for term in ("x1", "x2", "x3") if term in answer["terms"]]
    fixed = [*pd.get_dummies(frame.site, drop_first=True).to_numpy(float).T, *[frame.x3] * ("x3" not in terms)]
    assert_allclose(inclusion(answer, terms), solved(frame, terms, fixed=fixed).inclusion, atol=1e-9)
    assert answer["inclusion"]["x1"] < 0.5 and not answer["inclusion"].get("budget") and not answer["cautions"]


def test_one_row_a_site_clears_noise_that_is_constant_within_sites(saved):
    caution = run(f"exact {CASES / 'sites.csv'} --formula 'y ~ . - site'").json()["cautions"]["dependence"]
    assert "one row a group" in caution and not flags_in(caution)
    means = pd.read_csv(CASES / "sites.csv").groupby("site").mean()
    answer = run(f"exact {saved(means)} --response y").json()
    assert_allclose(inclusion(answer), solved(means, answer["terms"]).inclusion, atol=1e-9)
    assert max(inclusion(answer)) < 0.95


def test_no_flag_is_advised_for_a_time_series_or_for_small_clusters_of_events(saved):
    random = np.random.default_rng(0)
    person = np.arange(600) // 4
    events = random.random(600) < expit(2 * random.normal(size=150)[person])
    visits = saved(pd.DataFrame({"y": events * 1, "x": random.normal(size=600), "person": person}))
    for request in (f"{CASES / 'time_series.csv'} --response y", f"{visits} --formula 'y ~ x' --family binomial"):
        caution = run(f"exact {request}").json()["cautions"]["dependence"]
        assert "No flag allows for" in caution and not flags_in(caution)


def test_the_logarithm_is_advised_for_errors_that_multiply(saved):
    x, y = oracle.regression(0, 300, 4, signal=0.5)
    frame = oracle.frame_of(x, np.exp(0.5 * y))
    path = saved(frame)
    response = call_in(run(f"exact {path} --response y").json()["cautions"]["variance"], "log")
    answer = run(f"exact {path} --formula '{response} ~ .'").json()
    assert_allclose(inclusion(answer), solved(frame, answer["terms"], np.log(frame.y)).inclusion, atol=1e-9)
    assert not answer["cautions"]


def test_known_variances_as_weights_clear_the_caution(saved):
    random = np.random.default_rng(0)
    x = random.normal(size=(300, 4))
    frame = oracle.frame_of(x, np.exp(x[:, 0]) * random.normal(size=300)).assign(variance=np.exp(2 * x[:, 0]))
    line = f"exact {saved(frame)} --formula 'y ~ . - variance'"
    assert "give their inverses as --weights" in run(line).json()["cautions"]["variance"]
    assert "no flag cures this" in run(line, "--weights", "variance^0.1").json()["cautions"]["variance"]
    answer = run(line, "--weights", "1 / variance").json()
    assert_allclose(inclusion(answer), solved(frame, answer["terms"], weights=1 / frame.variance).inclusion, atol=1e-9)
    assert "variance" not in answer["cautions"]


@pytest.mark.parametrize("name", [".imp", "_mi_m", "_Imputation_", "Imputation_", "copy"])
def test_the_mean_over_the_imputed_copies_taken_one_by_one(saved, name):
    frame = pd.read_csv(CASES / "stacked_imputations.csv").rename(columns={".imp": name})
    line = f"exact {saved(frame)} --response y"
    flag, condition = advised(run(line).json()["cautions"]["imputations"], "--subset")
    answers = [run(line, flag, condition.replace("== 5", f"== {copy}")).json() for copy in range(1, 6)]
    means = np.mean([inclusion(answer, list("abcdef")) for answer in answers], axis=0)
    assert_allclose(means, [1, 0.5638, 0.9992, 0.4002, 0.1788, 0.2100], atol=1e-4)
    assert not any(answer["cautions"] for answer in answers)


def test_short_copies_from_stata_are_converted_before_any_is_analysed(saved):
    stack = pd.read_csv(CASES / "stacked_imputations.csv").rename(columns={".imp": "_mi_m"})
    is_complete = (stack.groupby(".id").transform("nunique").drop(columns="_mi_m") == 1).all(axis=1)
    original = stack[is_complete & (stack["_mi_m"] == 1)].assign(_mi_m=0)
    request = "--response y --columns a,b,c,d,e,f"

    mlong = run(f"exact {saved(pd.concat([original, stack[~is_complete]]))} {request}").json()
    assert "mi convert flong" in mlong["cautions"]["imputations"] and not flags_in(mlong["cautions"]["imputations"])
    line = f"exact {saved(pd.concat([original, stack]))} {request}"
    answer = run(line, *advised(run(line).json()["cautions"]["imputations"], "--subset")).json()
    assert_allclose(inclusion(answer), solved(stack[stack["_mi_m"] == 5], "abcdef").inclusion, atol=1e-9)


def test_one_row_a_subject_where_the_response_is_the_subjects(saved):
    random = np.random.default_rng(0)
    mouse = np.arange(600) // 30
    cells = oracle.frame_of(random.normal(size=(20, 3))[mouse] + random.normal(size=(600, 3)), (mouse >= 10) * 1)
    request = "--formula 'y ~ x1 + x2 + x3' --family binomial"
    caution = run(f"exact {saved(cells.assign(mouse=mouse))} {request}").json()["cautions"]["dependence"]
    assert "cluster by 'mouse'" in caution and "one row a group" in caution and not flags_in(caution)
    means = cells.groupby(mouse).mean()
    truth = oracle.solve_fitted(means.y, means.to_numpy().T[:-1], "binomial")
    assert_allclose(inclusion(run(f"exact {saved(means)} {request}").json()), truth.inclusion, atol=1e-5)


def test_weights_that_are_no_precisions_are_dropped(saved):
    frame = oracle.frame_of(*oracle.regression(0, 400, 4)).assign(w=np.random.default_rng(1).lognormal(0, 1, 400))
    line = f"exact {saved(frame)} --formula 'y ~ . - w'"
    assert "Without --weights it looks even" in run(line, "--weights", "w").json()["cautions"]["variance"]
    answer = run(line).json()
    assert_allclose(inclusion(answer), solved(frame, answer["terms"]).inclusion, atol=1e-9)
    assert not answer["cautions"]


def test_a_larger_size_limit_comes_with_bic_where_larger_models_separate(saved):
    x = np.random.default_rng(0).normal(size=(40, 4))
    frame = oracle.frame_of(x, (x.sum(axis=1) > 0) * 1)
    line = f"exact {saved(frame)} --response y --family binomial"
    caution = run(line, "--max-size", 2).json()["cautions"]["model_prior"]
    answer = run(line, *advised(caution, "--max-size"), *advised(caution, "--prior")).json()
    # The best model fits perfectly, and so has a log likelihood of 0.
    penalty = len(answer["hpm"]["terms"]) / 2 * np.log(40)
    null = np.log(np.where(frame.y, frame.y.mean(), 1 - frame.y.mean())).sum()
    assert answer["hpm"]["log10_bf"] == pytest.approx((-null - penalty) / np.log(10), abs=1e-4)
