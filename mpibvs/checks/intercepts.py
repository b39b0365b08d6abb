"""An intercept for each of many small groups biases a fit to events, however many groups there are.

With m rows a group, log odds ratios come out about m / (m - 1) times too large: twice in matched pairs (Breslow and Day
1980, chapter 7). Normal and Poisson fits have no such bias.
"""

from mpibvs.design.design import Design
from mpibvs.design.group_intercepts import LARGE_GROUP

_MANY_GROUPS = 10


def intercepts_would_bias(design: Design, n_groups: int) -> bool:
    observed = design.observed
    if observed is None or not observed.family.has_trials:
        return False
    return n_groups >= _MANY_GROUPS and observed.n_trials < LARGE_GROUP * n_groups


def intercepts_caution(design: Design) -> str:
    """Of the terms in every model. A candidate with so many columns is hardly ever included."""
    widest = max(design.always, key=lambda term: len(term.columns), default=None)
    if widest is None or design.observed is None:
        return ""
    # The groups may also come as many columns of 0 and 1, or as several factors.
    n_groups = len(design.always_columns) + 1
    if not intercepts_would_bias(design, n_groups):
        return ""
    size = design.observed.n_trials / n_groups
    return (
        f"--always has {n_groups - 1:,} columns, '{widest.name}' among them, with {size:.2g} trials for each. An "
        "intercept for each of many small groups biases a logistic fit: odds ratios are too far from 1, and noise gets "
        "high probabilities. No flag cures that. Matched sets need conditional logistic regression, which is not here."
    )
