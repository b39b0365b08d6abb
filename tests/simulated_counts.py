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
    """Gradings of one hidden severity, as of cells under a microscope. The rare high grades have one outcome alone."""
    n_rows, n_terms = generator.integers(60, 200), generator.integers(4, 8)
    severity = generator.normal(size=n_rows)
    scores = severity[:, None] + generator.uniform(0.4, 1.0) * generator.normal(size=(n_rows, n_terms))
    levels = np.char.add("g", (1 + np.digitize(scores, [0.2, 0.9, 1.4, 1.8])).astype(str))
    frame = pd.DataFrame(levels, columns=list("abcdefg")[:n_terms])
    if family == "poisson":
        return Table(frame.assign(y=generator.poisson(np.exp(-1.5 - 1.5 * severity))), family, [])
    chances = expit(generator.uniform(2, 6) * (severity - 0.3))
    return Table(frame.assign(y=generator.binomial(1, chances)), family, [])


def panel(generator, family):
    """Visits of people who each have an intercept. About half of them never have an event."""
    n_people, n_visits = generator.integers(30, 121), generator.integers(3, 8)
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
