"""Credible sets: small groups of correlated terms, at least one of which is in the model with probability 0.95.

That probability is the set's *coverage*, and the least absolute correlation within it is its *purity*. Both are those
of Wang, Sarkar, Carbonetto and Stephens (2020), here read from a finished result's posterior over models.

A set starts at its most probable term, the *lead*, and takes in turn the proxy that adds most to its coverage. A
*proxy* is a correlated term that is more probable where the set so far is out of the model than where it is in. With c
of the set's terms in a model, the coverage is E[c] - E[C(c, 2)] + E[C(c - 1, 2)]. Joint inclusion gives the first two
parts, and the stored draws the last, which is zero unless three are in at once. Without draws it is a lower bound.
"""

import functools
from typing import NamedTuple

import numpy as np

from mpibvs.results.record import Record

COVERAGE = 0.95
PURITY = 0.5

# A proxy is so many times as probable without the set as with it. So two correlated effects keep a set each.
_PROXY_RATIO = 2.0

# Round numbers that bound the time and memory.
_MOST_TERMS = 2000
_MOST_DRAWS = 4000
_FAINTEST_MEMBER = 1e-5  # an inclusion probability
_FAINTEST_LEAD = 1e-3

_COPY = 1 - 1e-10  # a correlation that is 1 but for rounding


# Probabilities are sorted at so many decimals, so that rounding does not decide the order of ties.
_TERM_DECIMALS = 9
_SET_DECIMALS = 4


class CredibleSet(NamedTuple):
    """Correlated terms, at least one of which is very probably in the model.

    Parameters
    ----------
    terms : tuple of str
        The most probable comes first.
    coverage : float
        The posterior probability that at least one of them is in the model.
    purity : float
        The least absolute correlation between two of them.

    Examples
    --------
    >>> import mpibvs
    >>> first = mpibvs.exact("la-ozone", "ozone ~ humidity").credible_sets[0]
    >>> first.terms, first.coverage >= 0.95
    (('humidity',), True)
    """

    terms: tuple[str, ...]
    coverage: float
    purity: float  # the least absolute correlation between two of them


def _correlations(result: Record, terms: np.ndarray) -> np.ndarray:
    """[term, term], in absolute value. Between terms of several columns it is that of the most correlated pair."""
    design = result.study.design
    widths = np.array([len(term.columns) for term in design.terms])
    is_wanted = np.isin(np.arange(len(widths)), terms)
    columns = len(design.always_columns) + np.flatnonzero(np.repeat(is_wanted, widths))
    unit_vectors = design.root[:, columns] / (design.spreads[columns] * np.sqrt(design.weight_sum))
    correlations = np.abs(unit_vectors.T @ unit_vectors).clip(0, 1)
    if len(columns) > len(terms):
        starts = np.cumsum(widths[terms]) - widths[terms]
        correlations = np.maximum.reduceat(np.maximum.reduceat(correlations, starts, 0), starts, 1)
    np.fill_diagonal(correlations, 1)
    return correlations


def _grow(
    lead: int, lead_inclusion: float, joint: np.ndarray, draws: np.ndarray, correlations: np.ndarray
) -> tuple[list[int], float]:
    """The members of the set that starts at `lead`, and their coverage. `draws` is [term, draw].

    A sampler's `lead_inclusion` may differ from the diagonal of `joint`, and the coverage is never less than it.
    """
    members = [lead]
    inclusion = np.diag(joint)
    coverage = float(joint[lead, lead])
    gains = inclusion - joint[lead]  # the probability that a term is in, and no member is
    covered = draws[lead].copy()  # the draws that have a member
    eligible = correlations[lead] >= PURITY
    copies = correlations[lead] > _COPY
    while True:
        eligible[members[-1]] = False
        if max(coverage, lead_inclusion) >= COVERAGE:  # copies cannot be told apart, so none is left out
            may_join = eligible & copies & (gains > inclusion / 2)
        else:
            is_proxy = gains * coverage > _PROXY_RATIO * (inclusion - gains) * (1 - coverage)
            may_join = eligible & is_proxy & (gains > 0)
        if not may_join.any():
            return members, min(max(coverage, lead_inclusion), 1.0)

        best = int(np.argmax(np.where(may_join, gains, -1)))
        members.append(best)
        coverage += float(gains[best])
        subtracted_twice = draws[:, covered & draws[best]].sum(axis=1) / max(len(covered), 1)
        gains = gains - joint[best] + subtracted_twice
        covered |= draws[best]
        eligible &= correlations[best] >= PURITY
        copies |= correlations[best] > _COPY


def _thinned_draws(result: Record, terms: np.ndarray) -> np.ndarray:
    """[term, draw] of these terms, which may be no draws."""
    draws = result.held_arrays.get("draw_included", np.zeros(0, bool)).reshape(-1, len(result.held("inclusion")))
    stride = max(len(draws) // _MOST_DRAWS, 1)
    return np.ascontiguousarray(draws[::stride, terms].T)


def _most_probable_first(inclusion: np.ndarray) -> np.ndarray:
    return np.argsort(-inclusion.round(_TERM_DECIMALS), kind="stable")


@functools.lru_cache(maxsize=1)  # a page asks for its sentences, table and figure in turn
def credible_sets(result: Record) -> list[CredibleSet]:
    """Those of the highest coverage first. No term is in two."""
    inclusion = result.held("inclusion")
    joint = result.held("joint_inclusion")
    n_terms = min(_MOST_TERMS, (inclusion > _FAINTEST_MEMBER).sum())
    if not n_terms:
        return []
    terms = np.sort(np.argsort(-inclusion, kind="stable")[:n_terms])

    # From here on, an index is a place in `terms`.
    held_names = result.held_terms
    inclusion = inclusion[terms]
    draws = _thinned_draws(result, terms)
    correlations = _correlations(result, terms)
    in_no_set = np.ones(n_terms, bool)
    untried = np.ones(n_terms, bool)
    found = []
    n_leads = (inclusion > _FAINTEST_LEAD).sum()
    for lead in _most_probable_first(inclusion)[:n_leads]:
        near = np.flatnonzero(in_no_set & (correlations[lead] >= PURITY))
        if not untried[lead] or inclusion[near].sum() < COVERAGE:
            continue
        places, coverage = _grow(
            int(np.searchsorted(near, lead)),
            float(inclusion[lead]),
            joint[np.ix_(terms[near], terms[near])],
            draws[near],
            correlations[np.ix_(near, near)],
        )
        members = np.sort(near[places])
        untried[members] = False
        if coverage >= COVERAGE:
            in_no_set[members] = False
            members = members[_most_probable_first(inclusion[members])]
            purity = float(correlations[np.ix_(members, members)].min())
            found.append(CredibleSet(tuple(held_names[term] for term in terms[members]), coverage, purity))
    return sorted(found, key=lambda one: -round(one.coverage, _SET_DECIMALS))


def has_groups(result: Record) -> bool:
    """Whether a set says more than one term's own probability does."""
    return "joint_inclusion" in result.held_arrays and any(one.terms[1:] for one in credible_sets(result))
