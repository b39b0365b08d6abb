"""Credible sets: small groups of correlated terms, at least one of which is in the model with probability 0.95.

The notion and its purity are those of Wang, Sarkar, Carbonetto and Stephens (2020), here read from the posterior over
models. A set starts at its most probable term, and takes in turn the stand-in that adds most to its coverage. With c of
its terms in a model, the coverage is E[c] - E[C(c, 2)] + E[C(c - 1, 2)]. Joint inclusion gives the first two parts, and
the stored draws the last, which is zero unless three are in at once. Without draws it is a lower bound.
"""

import functools
from typing import NamedTuple

import numpy as np

from mpibvs.results.record import Record

COVERAGE, PURITY = 0.95, 0.5
_STAND_IN = 2.0  # times as probable where the set so far is out as where it is in
_MOST_TERMS, _FAINT, _FAINTEST_LEAD, _MOST_DRAWS = 2000, 1e-5, 1e-3, 4000
_COPY = 1 - 1e-10


class CredibleSet(NamedTuple):
    """At least one of these terms is in the model with probability `coverage`. The most probable comes first."""

    terms: tuple[str, ...]
    coverage: float
    purity: float  # the least absolute correlation between two of them


def _likeness(result: Record, terms: np.ndarray) -> np.ndarray:
    """Between terms of several columns it is that of the most correlated pair."""
    design = result.study.design
    widths = np.array([len(term.columns) for term in design.terms])
    columns = len(design.always_columns) + np.flatnonzero(np.repeat(np.isin(np.arange(len(widths)), terms), widths))
    units = design.root[:, columns] / (design.spreads[columns] * np.sqrt(design.weight_sum))
    likeness, starts = np.abs(units.T @ units).clip(0, 1), np.cumsum(widths[terms]) - widths[terms]
    if len(columns) > len(terms):
        likeness = np.maximum.reduceat(np.maximum.reduceat(likeness, starts, 0), starts, 1)
    np.fill_diagonal(likeness, 1)
    return likeness


def _grow(
    lead: int, least: float, joint: np.ndarray, draws: np.ndarray, likeness: np.ndarray
) -> tuple[list[int], float]:
    """The members and their coverage, which starts from at least that. `draws` is [term, draw]."""
    members, own, coverage = [lead], np.diag(joint), float(joint[lead, lead])
    gains, covered = own - joint[lead], draws[lead].copy()
    eligible, copies = likeness[lead] >= PURITY, likeness[lead] > _COPY
    while True:
        eligible[members[-1]] = False
        if max(coverage, least) >= COVERAGE:  # copies cannot be told apart, so none is left out
            choice = eligible & copies & (gains > own / 2)
        else:
            choice = eligible & (gains * coverage > _STAND_IN * (own - gains) * (1 - coverage)) & (gains > 0)
        if not choice.any():
            return members, min(max(coverage, least), 1.0)
        members.append(best := int(np.argmax(np.where(choice, gains, -1))))
        coverage += float(gains[best])
        gains = gains - joint[best] + draws[:, covered & draws[best]].sum(axis=1) / max(len(covered), 1)
        covered |= draws[best]
        eligible, copies = eligible & (likeness[best] >= PURITY), copies | (likeness[best] > _COPY)


@functools.lru_cache(maxsize=1)
def credible_sets(result: Record) -> list[CredibleSet]:
    """Those of the highest coverage first. No term is in two."""
    chances, joint = result.held("inclusion"), result.held("joint_inclusion")
    terms = np.sort(np.argsort(-chances, kind="stable")[: min(_MOST_TERMS, (chances > _FAINT).sum())])
    if not len(terms):
        return []
    draws = result.held_arrays.get("draw_included", np.zeros((0, len(chances)), bool)).reshape(-1, len(chances))
    draws = np.ascontiguousarray(draws[:: max(len(draws) // _MOST_DRAWS, 1), terms].T)
    names, chances, likeness = result.held_terms, chances[terms], _likeness(result, terms)
    (free, untried), found = np.ones((2, len(terms)), bool), []
    for lead in np.argsort(-chances.round(9), kind="stable")[: (chances > _FAINTEST_LEAD).sum()]:
        near = np.flatnonzero(free & (likeness[lead] >= PURITY))
        if untried[lead] and chances[near].sum() >= COVERAGE:
            parts = joint[np.ix_(terms[near], terms[near])], draws[near], likeness[np.ix_(near, near)]
            places, coverage = _grow(int(np.searchsorted(near, lead)), float(chances[lead]), *parts)
            untried[near[places]] = False
            if coverage >= COVERAGE:
                members = np.sort(near[places])
                members, free[members] = members[np.argsort(-chances[members].round(9), kind="stable")], False
                purity = float(likeness[np.ix_(members, members)].min())
                found.append(CredibleSet(tuple(names[term] for term in terms[members]), coverage, purity))
    return sorted(found, key=lambda one: -round(one.coverage, 4))


def has_groups(result: Record) -> bool:
    """Whether a set says more than one term's own probability does."""
    return "joint_inclusion" in result.held_arrays and any(one.terms[1:] for one in credible_sets(result))
