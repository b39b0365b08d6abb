"""Simulated binomial and Poisson tables, for the tests and for the checks in tools/."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit


class Table(NamedTuple):
    frame: pd.DataFrame  # with the response y
    family: str
    always: list[str]

    @property
    def terms(self):
        return [name for name in self.frame if name not in ("y", *self.always)]

    def matrix(self, terms):
        """With the intercept and the terms in every model, in the order of the coefficients."""
        blocks = [pd.get_dummies(self.frame[[name]], drop_first=True) for name in (*self.always, *terms)]
        return np.column_stack([np.ones(len(self.frame)), *blocks]).astype(float)


def grades(generator, family):
    """Seven gradings of a tumour, as under a microscope. High grades are all but confined to those with an event."""
    n_rows = generator.integers(70, 160)
    events = generator.random(n_rows) < 0.4
    chances = np.where(events[:, None], [0.12, 0.38, 0.2, 0.14, 0.16], [0.83, 0.15, 0.014, 0.004, 0.002])
    levels = (generator.random((n_rows, 7, 1)) > chances.cumsum(axis=1)[:, None, :-1]).sum(axis=2)
    frame = pd.DataFrame(np.char.add("g", (1 + levels).astype(str)), columns=list("abcdefg"))
    sizes = generator.poisson(1, n_rows) if family == "poisson" else 1
    return Table(frame.assign(y=events * sizes), family, [])


def panel(generator, family):
    """Visits of people who each have an intercept. About half of them never have an event."""
    n_people, n_visits = generator.integers(80, 161), generator.integers(3, 8)
    person = np.repeat(np.arange(n_people), n_visits)
    visit = np.tile(np.arange(n_visits), n_people)
    months = np.round(visit**1.4 + (visit > 0) * generator.normal(0, 0.2, len(visit)), 2)
    x = generator.normal(size=len(visit)).round(2)
    level = generator.normal(-1, generator.uniform(2, 4), n_people)[person]
    eta = level - generator.uniform(0.1, 0.5) * months + generator.uniform(0, 0.5) * x
    y = generator.poisson(np.exp(eta / 2 - 1)) if family == "poisson" else generator.binomial(1, expit(eta))
    names = [f"p{number:03}" for number in person]
    return Table(pd.DataFrame({"person": names, "visit": visit, "months": months, "x": x, "y": y}), family, ["person"])


def sparse(generator, family):
    """Few rows and events, with skewed and rare binary columns, so that slopes too can separate some rows."""
    n_rows = generator.integers(20, 80)
    numbers = np.column_stack([generator.normal(size=(n_rows, 3)), generator.lognormal(0, 1.5, (n_rows, 2))]).round(2)
    rare = np.column_stack([generator.permutation(n_rows) < generator.integers(2, 9) for _ in range(2)])
    frame = pd.DataFrame(np.column_stack([numbers, rare]), columns=list("abcdefg"))
    eta = 1.5 * frame.a - 2 + frame.f
    y = generator.poisson(np.exp(eta)) if family == "poisson" else generator.binomial(1, expit(1.5 * eta))
    y[:2] = [0, 1]
    return Table(frame.assign(y=y), family, [])


class Study(NamedTuple):
    """Counts whose dispersion is in question. In a regression, x1 has the slope `slope` and x2 has none."""

    frame: pd.DataFrame
    settings: dict
    slope: float = np.nan


def cells(generator, formula="y ~ A*B*D"):
    """Poisson counts of a three-way table, in which A and B interact."""
    levels = [list("abcde")[:count] for count in generator.integers(2, [6, 5, 4])]
    frame = pd.MultiIndex.from_product(levels, names=list("ABD")).to_frame(index=False)
    pair, third = frame.groupby(["A", "B"]).ngroup(), frame.groupby("D").ngroup()
    eta = generator.uniform(1, 5) + generator.normal(0, 0.5, 20)[pair] + generator.normal(0, 0.3, 3)[third]
    return Study(frame.assign(y=generator.poisson(np.exp(eta))), {"formula": formula, "family": "poisson"})


def _regression(x, y, slope, family="poisson", **columns):
    frame = pd.DataFrame(x, columns=["x1", "x2", "x3"]).assign(y=y, **columns)
    return Study(frame, {"formula": "y ~ x1 + x2 + x3", "family": family} | {name: name for name in columns}, slope)


def survival(generator, pooled=1):
    """Events with their time at risk. A row is one person, or the total of several who are alike."""
    x = generator.normal(size=(200, 3))
    times = generator.exponential(size=(200, pooled)) / np.exp(0.5 * x[:, :1])
    ends = generator.uniform(0, 2 / pooled, times.shape)
    return _regression(x, (times < ends).sum(axis=1), 0.5, offset=np.log(np.minimum(times, ends).sum(axis=1)))


def counts(generator, n_rows=200, level=1.0, slope=0.5, shape=np.inf):
    """Negative binomial with the variance m + m^2 / shape, or Poisson."""
    x = generator.normal(size=(n_rows, 3))
    frailty = 1.0 if shape == np.inf else generator.gamma(shape, 1 / shape, n_rows)
    return _regression(x, generator.poisson(np.exp(level + slope * x[:, 0]) * frailty), slope)


def clumps(generator, dispersion=3.0):
    """Counts whose variance is the same multiple of the mean in every row."""
    x = generator.normal(size=(200, 3))
    means = np.exp(1 + 0.5 * x[:, 0])
    return _regression(x, generator.negative_binomial(means / (dispersion - 1), 1 / dispersion), 0.5)


def litters(generator, correlation=0.0):
    """Events among 2 to 60 trials, which are beta-binomial if those of a row are correlated."""
    x, trials = generator.normal(size=(100, 3)), np.exp(generator.uniform(0.7, 4.1, 100)).astype(int)
    chances = expit(0.5 * x[:, 0] - 1)
    if correlation:
        total = 1 / correlation - 1
        chances = generator.beta(total * chances, total * (1 - chances))
    return _regression(x, generator.binomial(trials, chances), 0.5, "binomial", trials=trials)
