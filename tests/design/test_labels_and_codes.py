"""The caution `event`, and the note on numbers that look like the codes of categories."""

import numpy as np
import pandas as pd
import pytest
from designs import read_design
from numpy.testing import assert_allclose
from scipy.optimize import isotonic_regression

import mpibvs
from mpibvs.data.checks.category_codes import _rising_fit

RANDOM = np.random.default_rng(0)
X, NOISE = RANDOM.normal(size=(2, 300))
CODES = RANDOM.integers(1, 5, 300)
UNORDERED = np.array([0, 0, 1.5, -0.5, 1])[CODES]


def design_of(table, formula=None, **request):
    return read_design(table, formula, response=None if formula else "y", **request)


def event_caution(first, second, name="y", declared=False, event=None):
    labels = np.where(NOISE > 0, first, second)
    table = {"x": X, name: pd.Categorical(labels, [first, second]) if declared else labels}
    return design_of(table, f"{name} ~ x", family="binomial", event=event).cautions.get("event")


@pytest.mark.parametrize(
    ("outcome", "absence"),
    [
        ("case", "control"),
        ("Cases", "Controls"),
        ("died", "survived"),
        ("dead", "living"),
        ("disease", "healthy"),
        ("cancer", "normal"),
        ("affected", "unaffected"),
        ("event", "no event"),
        ("Default", "NoDefault"),
        ("employed", "not employed"),
        ("1. Yes", "2. No"),
        ("AD", "CTRL"),
    ],
)
def test_an_event_that_names_an_absence(outcome, absence):
    assert f"--event '{outcome}'" in event_caution(outcome, absence)
    assert not event_caution(outcome, absence, event=absence)
    assert not event_caution(absence, outcome, declared=True)


@pytest.mark.parametrize(
    "labels",
    [("alive", "dead"), ("no", "yes"), ("benign", "malignant"), ("control", "treated"), ("female", "male"), (1, 2)],
)
def test_other_events_get_no_caution(labels):
    assert not event_caution(*labels)


def test_the_declared_order_decides_and_so_does_the_name_of_the_column():
    assert "--event 'dead'" in event_caution("dead", "alive", declared=True)
    assert not event_caution("died", "survived", name="survived")


def test_the_case_of_cases_and_controls(shared):
    path = shared / "cases/responses/case_control.csv"
    taken, meant = (mpibvs.exact(path, response="y", family="binomial", event=one, ranks=1) for one in (None, "case"))
    assert list(taken.cautions) == ["event"]
    assert taken.to_json()["event"] == "control"
    assert not meant.cautions
    assert_allclose(taken.inclusion, meant.inclusion, atol=1e-6)


def codes_note(table, formula=None, **request):
    return "".join(note for note in design_of(table, formula, **request).notes if "codes of categories" in note)


@pytest.mark.parametrize("name", ["race", "Region", "marital_status", "siteID", "job_code", "category", "school"])
def test_codes_are_known_by_their_name(name):
    assert f"--factors '{name}'" in codes_note({name: CODES, "y": NOISE})


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("children", CODES),
        ("n_sites", CODES),
        ("age_group", CODES),
        ("school", CODES + 8),
        ("race", CODES % 2),
        ("region", CODES + 0.5),
        ("treatment", 25 * CODES),
    ],
)
def test_counts_doses_and_two_values_are_not(name, values):
    assert not codes_note({name: values, "y": NOISE + values / values.std()})


def test_codes_are_known_by_a_response_that_goes_up_and_down():
    assert "--factors 'q7'" in codes_note({"q7": CODES, "x": X, "y": 1e9 + UNORDERED + NOISE})
    assert not codes_note({"q7": CODES, "y": np.exp(CODES) + NOISE})


def test_a_count_is_judged_by_its_rate():
    exposure = np.exp(UNORDERED)
    table = {"q7": CODES, "t": exposure, "y": np.random.default_rng(1).poisson(5 * exposure)}
    assert codes_note(table, "y ~ q7", family="poisson")
    assert not codes_note(table, "y ~ q7", family="poisson", offset="log(t)")


@pytest.mark.parametrize("terms", ["C(race)", "race + I(race^2)", "poly(race, 2)", "I(race)+log(race)"])
def test_a_column_with_more_than_one_slope_gets_no_note(terms):
    assert not codes_note({"race": CODES, "y": UNORDERED + NOISE}, f"y ~ {terms}")


def test_the_monotone_fit_is_that_of_scipy():
    random = np.random.default_rng(2)
    for size in range(3, 13):
        means, weights = random.normal(size=size), random.exponential(size=size)
        assert_allclose(_rising_fit(means, weights), isotonic_regression(means, weights=weights).x)


def test_scores_with_a_monotone_effect_seldom_get_the_note():
    """A small version of tools/check_readings.py."""
    random, n_noted = np.random.default_rng(3), 0
    for _ in range(60):
        table = {name: random.integers(1, 6, 100) for name in "abcde"}
        n_noted += bool(codes_note(table | {"y": random.lognormal((table["a"] > 3) * 1.0)}))
    assert n_noted <= 1
