"""An intercept for each of many small groups biases a fit to events, however many groups there are.

With m rows a group, log odds ratios come out about m / (m - 1) times too large: twice in matched pairs (Breslow and Day
1980, chapter 7). Normal and Poisson fits have no such bias.
"""

import numpy as np

from mpibvs.data.checks.group_intercepts import LARGE_GROUP
from mpibvs.data.design.design import Design
from mpibvs.likelihoods.glm.observations import TRIALS, Observations

_MANY_GROUPS = 10
_MOST_IN_A_GROUP = 0.2  # of the trials. The column of one among many groups is constant in all the rest


def _n_intercepts(design: Design, observed: Observations) -> int:
    """Those that every model has. The groups may come as a factor, as several, or as columns of 0 and 1."""
    trials = observed.line(TRIALS)
    columns = observed.values.array[1 : 1 + len(design.always_columns), trials > 0]
    in_group = (columns != np.median(columns, axis=1, keepdims=True)) @ trials[trials > 0]
    return 1 + int((in_group <= _MOST_IN_A_GROUP * observed.n_trials).sum())


def intercepts_would_bias(design: Design, n_added: int = 0) -> bool:
    """Whether those of every model are too many, with so many more."""
    observed = design.observed
    if observed is None or not observed.family.has_trials:
        return False

    def are_too_many(n_groups: int) -> bool:
        return n_groups >= _MANY_GROUPS and observed.n_trials < LARGE_GROUP * n_groups

    # The first count is a bound that needs no look at the rows.
    at_most = 1 + len(design.always_columns) + n_added
    return are_too_many(at_most) and are_too_many(_n_intercepts(design, observed) + n_added)


def intercepts_caution(design: Design) -> str:
    """Of the terms in every model. A candidate with so many columns is hardly ever included."""
    if design.observed is None or not intercepts_would_bias(design):
        return ""
    n_groups = _n_intercepts(design, design.observed)
    size = design.observed.n_trials / n_groups
    return (
        f"--always gives an intercept to each of {n_groups:,} groups, of about {size:.2g} trials. An intercept for "
        "each of many small groups biases a logistic fit: odds ratios are too far from 1, and noise gets high "
        "probabilities. No flag cures that. Matched sets need conditional logistic regression, which is not here."
    )
