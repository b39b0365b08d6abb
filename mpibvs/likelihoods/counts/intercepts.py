"""An intercept for each of many small groups biases a logistic fit, however many groups there are.

With m rows a group, log odds ratios come out about m / (m - 1) times too large: twice in matched pairs (Breslow and Day
1980, chapter 7). Normal and Poisson fits have no such bias. Only the terms in every model are judged, since a candidate
with so many columns is hardly ever included.
"""

import numpy as np

from mpibvs.data.checks.group_intercepts import LARGE_GROUP
from mpibvs.data.design.design import Design
from mpibvs.likelihoods.laplace.observations import Observations
from mpibvs.notes import Note, NoteCode

_MANY_GROUPS = 10  # fewer are the levels of an ordinary factor
_MOST_IN_A_GROUP = 0.2  # of the trials. The column of one among many groups is constant in all the rest


def _n_intercepts(observed: Observations, design: Design) -> int:
    """The groups may come as a factor, as several, or as columns of 0 and 1."""
    used = observed.trials > 0
    columns = observed.columns[1 : 1 + len(design.always_columns), used]
    in_group = (columns != np.median(columns, axis=1, keepdims=True)) @ observed.trials[used]
    return 1 + int((in_group <= _MOST_IN_A_GROUP * observed.n_trials).sum())


def would_bias(observed: Observations, design: Design, n_added: int = 0) -> bool:
    """Whether the intercepts in every model are too many, with so many more."""

    def are_too_many(n_groups: int) -> bool:
        return n_groups >= _MANY_GROUPS and observed.n_trials < LARGE_GROUP * n_groups

    # The first count is a bound that needs no look at the rows.
    at_most = 1 + len(design.always_columns) + n_added
    return are_too_many(at_most) and are_too_many(_n_intercepts(observed, design) + n_added)


def cautions(observed: Observations, design: Design) -> list[Note]:
    if not would_bias(observed, design):
        return []
    n_groups = _n_intercepts(observed, design)
    text = (
        f"--always gives an intercept to each of {n_groups:,} groups, of about {observed.n_trials / n_groups:.2g} "
        "trials. An intercept for each of many small groups biases a logistic fit: odds ratios are too far from 1, and "
        "noise gets high probabilities. No flag cures that. Matched sets need conditional logistic regression, which "
        "is not here."
    )
    return [Note(NoteCode.DEPENDENCE, text)]
