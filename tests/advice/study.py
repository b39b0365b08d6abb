"""One small study for the tests of advice, with effects so weak that a wrong reading moves its probabilities."""

import re

import numpy as np
import pandas as pd
import pytest
from advice.following import run
from numpy.testing import assert_allclose
from oracle import solve


def make_study():
    random = np.random.default_rng(2)
    table = pd.DataFrame(random.normal(size=(60, 3)).round(2), columns=["a", "b", "c"])
    return table.assign(y=(0.35 * table.a + 0.25 * table.b + random.normal(size=60)).round(2))


STUDY = make_study()
EXACT = "exact study.csv --response y"
SAMPLE = "sample study.csv --response y --seed 1"


@pytest.fixture(autouse=True)
def in_a_folder_with_the_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    STUDY.to_csv("study.csv", index=False)


def truth_of(table=STUDY, **priors):
    return solve(table.y, table.drop(columns="y").to_numpy(float).T, **priors)


def indicators(labels):
    return list(pd.get_dummies(labels, drop_first=True).to_numpy(float).T)


def inclusion_in(answer):
    return np.array(list(answer["inclusion"].values()))


def assert_gives(ending, truth, atol=1e-8):
    assert_allclose(inclusion_in(ending.json()), truth.inclusion, atol=atol)


def assert_estimates(ending, truth):
    """Within four of its own standard errors, which are small enough to mean something."""
    answer = ending.json()
    errors = np.array(list(answer["inclusion_se"].values()))
    assert errors.max() < 0.05
    assert (np.abs(inclusion_in(answer) - truth.inclusion) <= 4 * errors + 1e-9).all()


def assert_finds_the_best(ending, truth):
    answer = ending.json()
    best = np.array(answer["terms"])[truth.models[np.argmax(truth.score)]]
    assert answer["certified"] and answer["hpm"]["terms"] == list(best)


def refusal_of(command, *more):
    return run(command, *more).error()


def copied(pattern, message):
    """The part of the message that the pattern's group matches."""
    match = re.search(pattern, message)
    assert match, f"{pattern} is not in: {message}"
    return match[1]
