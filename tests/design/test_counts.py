"""Counts as people save them: as rounded proportions and rates, beside their failures, and with empty rows."""

import numpy as np
import oracle
import pandas as pd
import pytest
from designs import read_design
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import mpibvs
from mpibvs.commands.plan import make_plan
from mpibvs.data.design.build import open_design

QUIET = {"ranks": 1, "progress": False}
SUCCESSES = {"family": "binomial", "trials": "n"}
EVENTS = {"family": "poisson", "offset": "log(t)"}


def make_table(seed=0, n_rows=40):
    random = np.random.default_rng(seed)
    table = pd.DataFrame(random.normal(size=(n_rows, 2)), columns=["a", "b"])
    table["n"] = random.integers(5, 60, n_rows)
    table["s"] = random.binomial(table.n, expit(0.15 * table.a))
    table["t"] = random.uniform(50, 900, n_rows).round(1)
    table["y"] = random.poisson(table.t * np.exp(0.15 * table.a - 4.6))
    return table


TABLE = make_table()


def counts_read(table, formula, **settings):
    plan = make_plan("exact", {"formula": formula, **settings})
    with open_design(table, plan.request) as reading:
        return plan.likelihood.observe(reading, plan.response_options).observed.totals[: len(table)].copy()


def noted(result, words):
    return [note for note in result.notes if words in note]


@pytest.mark.parametrize(
    ("name", "keywords", "expected"),
    [
        ("frequencies", {"response": "y", "family": "binomial", "frequency": "freq"}, [1, 0.055, 0.046]),
        ("zero_exposure", {"response": "y", **EVENTS}, [1, 0.7989, 0.0842]),
    ],
)
def test_cases_with_known_answers(shared, name, keywords, expected):
    result = mpibvs.exact(shared / f"cases/responses/{name}.csv", **keywords, **QUIET)
    assert_allclose(result.inclusion, expected, atol=5e-5)


@pytest.mark.parametrize(("name", "response"), [("grouped", "s"), ("rounded_proportions", "I(p*n)")])
def test_two_cases_hold_the_same_successes(shared, name, response):
    table = pd.read_csv(shared / "cases/responses/grouped.csv")
    truth = oracle.solve_fitted(table.s, table[["a", "b", "c"]].to_numpy().T, "binomial", trials=table.n)
    result = mpibvs.exact(shared / f"cases/responses/{name}.csv", response=response, **SUCCESSES, **QUIET)
    assert result.terms == ["a", "b", "c"]
    assert_allclose(result.inclusion, truth.inclusion, atol=1e-6)


@pytest.mark.parametrize(
    ("saved", "response"),
    [
        (lambda p: p.round(2), "I(p * n)"),
        (lambda p: p.round(3).round(2), "I(n * p)"),
        (lambda p: p.round(4).astype(np.float32), "I(p * n)"),
        (lambda p: p.astype(np.float32), "I(p * n)"),
        (lambda p: (100 * p).round(), "I(p / 100 * n)"),
        (lambda p: (1 - p).round(3), "I((1 - p) * n)"),
        (lambda p: p.map("{:.1%}".format), "I(p * n)"),
        (lambda p: p.map("{:.3g}".format), "I(p * n)"),
    ],
)
def test_rounded_proportions_are_their_counts(saved, response):
    for table in map(make_table, range(3)):
        assert_array_equal(
            counts_read(table.assign(p=saved(table.s / table.n)), f"{response} ~ a", **SUCCESSES), table.s
        )


@pytest.mark.parametrize(("per", "decimals"), [(1, 4), (1000, 1), (1000, 0), (100_000, 2)])
def test_so_are_rounded_rates(per, decimals):
    table = TABLE.assign(r=(per * TABLE.y / TABLE.t).round(decimals), logs=np.log(TABLE.t).round(4))
    for offset in ("log(t)", "log(t / 1000)", "logs"):
        assert_array_equal(counts_read(table, f"I(r * t / {per}) ~ a", family="poisson", offset=offset), table.y)


def test_rates_of_single_events_are_not_taken_for_rates_per_million():
    table = TABLE.assign(y=TABLE.y % 2, r=(TABLE.y % 2 / TABLE.t).round(5))
    assert_array_equal(counts_read(table, "I(r * t) ~ a", **EVENTS), table.y)


@pytest.mark.parametrize(
    "columns",
    [
        {"y": TABLE.y % 2, "t": TABLE.t / 1000},
        {"y": TABLE.y % 2, "t": 840.0},
        {"y": 100 * TABLE.y, "t": TABLE.n % 5 + 1},
    ],
    ids=["short exposures", "one exposure", "counts to the nearest 100"],
)
def test_counts_are_not_taken_for_rates(columns):
    assert "response" not in read_design(TABLE.assign(**columns), "y ~ a", **EVENTS).cautions


def test_too_few_digits_are_said():
    table = TABLE.assign(n=20 * TABLE.n, p=(TABLE.s / TABLE.n).round(2))
    assert noted(mpibvs.exact(table, "I(p * n) ~ a", **SUCCESSES, **QUIET), "too few digits")


@pytest.mark.parametrize(
    ("response", "keywords", "message"),
    [
        ("I(u * n)", SUCCESSES, "rounding of 'u' cannot explain"),
        ("I(p * t / 20)", SUCCESSES, "not whole"),
        ("I(s * 1.5)", {"family": "binomial", "trials": 100}, "not whole"),
        ("sqrt(s)", {"family": "binomial", "trials": 100}, "not whole"),
        ("I(u * t)", EVENTS, "rounding of 'u' cannot explain"),
        ("log(y + 1)", EVENTS, "must be the number of events"),
    ],
)
def test_other_fractions_are_never_rounded(response, keywords, message):
    table = TABLE.assign(u=expit(TABLE.a).round(5), p=(TABLE.s / TABLE.n).round(2))
    with pytest.raises(mpibvs.InputError, match=message):
        mpibvs.exact(table, f"{response} ~ a", **keywords, **QUIET)


@pytest.mark.parametrize(
    ("restated", "words"),
    [
        (lambda t: t.n - t.s, "the failures"),
        (lambda t: (t.n - t.s).mask(t.index == 3), "the failures"),
        (lambda t: (t.s / t.n).round(2), "the proportion of successes"),
        (lambda t: (100 - 100 * t.s / t.n).round(1), "the percentage of failures"),
    ],
)
def test_a_column_that_restates_the_successes_is_left_out(restated, words):
    table = TABLE[["a", "b", "n", "s"]].assign(f=restated(TABLE))
    truth = oracle.solve_fitted(table.s, [table.a, table.b], "binomial", trials=table.n)
    result = mpibvs.exact(table, response="s", **SUCCESSES, **QUIET)
    assert_allclose(result.inclusion, truth.inclusion, atol=1e-6)
    assert noted(result, f"Left out since it holds {words}")
    assert mpibvs.exact(table, "s ~ .^2", **SUCCESSES, **QUIET).terms == ["a", "b", "a:b"]


def test_so_is_a_rate_beside_its_count():
    table = TABLE[["a", "t", "y"]].assign(rate=(1000 * TABLE.y / TABLE.t).round(1))
    result = mpibvs.exact(table, response="y", **EVENTS, **QUIET)
    assert result.terms == ["a"]
    assert noted(result, "the rate per 1,000")


def test_a_column_that_is_only_close_to_them_stays():
    earlier = np.random.default_rng(1).binomial(TABLE.n, TABLE.s / TABLE.n)
    table = TABLE[["n", "s"]].assign(f=TABLE.n - earlier, p=(earlier / TABLE.n).round(2))
    table["works"] = (TABLE.s / TABLE.n).round()
    assert mpibvs.exact(table, response="s", **SUCCESSES, **QUIET).terms == ["f", "p", "works"]


def with_empty_rows():
    """The empty rows lie far out in `a`, and are all of one level."""
    table = TABLE.assign(f=np.resize(["u", "v"], len(TABLE)))
    empty = table[:3].assign(a=50.0, f="w", n=0, s=0, t=0.0, y=0)
    return table, pd.concat([empty[:1], table, empty[1:]], ignore_index=True)


@pytest.mark.parametrize("offset", ["log(t)", "log(t / 365)", "log(t) + b", "logs"])
def test_rows_with_no_exposure_say_nothing(offset):
    with np.errstate(divide="ignore"):
        table, longer = (one.assign(logs=np.log(one.t)) for one in with_empty_rows())
    found, expected = (
        mpibvs.exact(one, "y ~ scale(a) + f + log(t)", family="poisson", offset=offset, **QUIET)
        for one in (longer, table)
    )
    assert found.to_json()["fingerprint"] == expected.to_json()["fingerprint"]
    assert found.n_obs == len(table)
    assert noted(found, "3 rows have no exposure")


def test_no_exposure_predicts_no_events():
    result = mpibvs.exact(TABLE, "y ~ a", **EVENTS, **QUIET)
    predicted = result.predict(pd.DataFrame({"a": [0.0, 0.0], "t": [0.0, 100.0]}))
    assert predicted.iloc[0].tolist() == [0, 0, 0, 0]
    assert predicted["mean"].iloc[1] == pytest.approx(1, rel=0.2)


@pytest.mark.parametrize("formula", ["s ~ a + b", "s ~ a + f"])
def test_rows_with_no_trials_say_nothing(formula):
    found, expected = (mpibvs.exact(one, formula, **SUCCESSES, **QUIET) for one in with_empty_rows()[::-1])
    assert_allclose(found.inclusion, expected.inclusion, atol=1e-6)
    assert_allclose(found.arrays["coefficient_mean"], expected.arrays["coefficient_mean"], atol=1e-6)
    assert noted(found, "3 rows have no trials")


def test_a_negative_exposure_is_refused():
    with pytest.raises(mpibvs.InputError, match="undefined in row 1"):
        mpibvs.exact(TABLE.assign(t=-TABLE.t), "y ~ a", **EVENTS, **QUIET)
