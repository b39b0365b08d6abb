"""Sums of the model prior over the allowed models: its normalising constant, marginals, and the number of models.

Once it is known which parents are in, the remaining terms are free or forbidden, and the sum over the free ones is a
polynomial in the size. Parents that can be exchanged count only by how many are in, so a full quadratic expansion
of n variables has n + 1 cases and not 2^n.
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from mpibvs.priors.models import ModelPrior

_MOST_CASES = 2**17


class PriorMass(NamedTuple):
    log_total: float
    inclusion: np.ndarray
    dimension: np.ndarray


class _Cases(NamedTuple):
    fixed: np.ndarray  # [case, term] the parents that are in
    free: np.ndarray  # [case, term]
    repeats: list[int]  # [case] how many sets of parents it stands for
    orbits: list[list[int]]  # terms that the exchanges map to each other


def _exchangeable(prior: ModelPrior, parents: list[int]) -> list[list[int]]:
    def shapes(swap: dict[int, int], terms: set[int]) -> Counter[tuple[int, float, frozenset[int]]]:
        return Counter(
            (term if term in is_parent else -1, prior.log_odds[term], frozenset(swap.get(x, x) for x in needs))
            for term in terms
            for needs in [prior.parents[term]]
        )

    is_parent, children = set(parents), defaultdict(set)
    for term, needs in enumerate(prior.parents):
        for parent in needs:
            children[parent].add(term)
    classes: list[list[int]] = []
    for term in parents:
        for members in classes:
            other = members[0]
            affected = children[term] | children[other]
            alike = prior.log_odds[term] == prior.log_odds[other] and prior.parents[term] == prior.parents[other]
            if alike and shapes({}, affected) == shapes({term: other, other: term}, affected):
                members.append(term)
                break
        else:
            classes.append([term])
    return classes


def _cases(prior: ModelPrior) -> _Cases | None:
    parents = sorted({parent for needs in prior.parents for parent in needs})
    classes = _exchangeable(prior, parents)
    if math.prod(len(members) + 1 for members in classes) > _MOST_CASES:
        return None
    counts = np.array(list(itertools.product(*(range(len(members) + 1) for members in classes))), int)
    fixed = np.zeros((len(counts), len(prior.parents)), bool)
    class_of = {}
    for index, members in enumerate(classes):
        fixed[:, members] = np.arange(len(members)) < counts[:, [index]]
        class_of.update(dict.fromkeys(members, index))
    free = np.stack([fixed[:, list(needs)].all(axis=1) for needs in prior.parents], axis=1)
    valid = (free | ~fixed).all(axis=1)
    free[:, parents] = False
    repeats = [math.prod(map(math.comb, map(len, classes), row)) for row in counts[valid].tolist()]
    leaves = defaultdict(list)
    for term, needs in enumerate(prior.parents):
        if term not in class_of:
            leaves[prior.log_odds[term], *sorted(class_of[parent] for parent in needs)].append(term)
    return _Cases(fixed[valid], free[valid], repeats, [*classes, *leaves.values()])


def count_models(prior: ModelPrior, max_size: int) -> int | None:
    """The allowed models of at most `max_size` terms, or None where heredity is too tangled to count them."""
    cases = _cases(prior)
    if cases is None:
        return None
    groups: Counter[tuple[int, int]] = Counter()
    for size, free, repeats in zip(cases.fixed.sum(1).tolist(), cases.free.sum(1).tolist(), cases.repeats, strict=True):
        groups[size, free] += repeats
    total = 0
    for (size, free), ways in groups.items():
        for extra in range(min(free, max_size - size) + 1):
            total += ways * bool(np.isfinite(prior.size_weights[size + extra]))
            ways = ways * (free - extra) // (extra + 1)
    return total


def over_free(log_odds: np.ndarray, size_weights: np.ndarray) -> PriorMass:
    """The sum over every subset of independent terms. Its `dimension` has one entry for each count of them."""
    n_free = len(log_odds)
    counts = np.arange(n_free + 1)
    equal = n_free == 0 or np.ptp(log_odds) == 0
    if equal:
        steps = np.log(counts[:0:-1] / counts[1:]) + log_odds
        before = [np.concatenate([[0.0], np.cumsum(steps)])]
    else:
        before = [np.zeros(1)]  # [j][count] the mass of the subsets of the first j terms
        for odds in log_odds:
            before.append(np.logaddexp(np.append(before[-1], -np.inf), np.append(-np.inf, before[-1] + odds)))
    after = size_weights[: n_free + 1]
    log_total = float(np.logaddexp.reduce(before[-1] + after))
    if log_total == -math.inf:
        return PriorMass(log_total, np.zeros(n_free), np.zeros(n_free + 1))
    dimension = np.exp(before[-1] + after - log_total)
    inclusion = np.full(n_free, dimension @ counts / max(n_free, 1))
    for term in [] if equal else reversed(range(n_free)):
        inclusion[term] = np.exp(before[term] + log_odds[term] + after[1:] - log_total).sum()
        after = np.logaddexp(after[:-1], after[1:] + log_odds[term])
    return PriorMass(log_total, inclusion, dimension)


def prior_mass(prior: ModelPrior) -> PriorMass | None:
    """None where heredity is too tangled to sum over."""
    cases = _cases(prior)
    if cases is None:
        return None
    known: dict[tuple[int, bytes], PriorMass] = {}
    parts = []
    for fixed, free in zip(cases.fixed, cases.free, strict=True):
        size, odds = int(fixed.sum()), prior.log_odds[free]
        if (key := (size, odds.tobytes())) not in known:
            known[key] = over_free(odds, prior.size_weights[size:])
        parts.append((size, known[key]))
    masses = np.array([part.log_total + math.log(n) for (_, part), n in zip(parts, cases.repeats, strict=True)])
    masses += cases.fixed @ prior.log_odds
    log_total = float(np.logaddexp.reduce(masses))
    shares = np.exp(masses - log_total)
    inclusion, dimension = shares @ cases.fixed, np.zeros(len(prior.size_weights))
    for share, free, (size, part) in zip(shares, cases.free, parts, strict=True):
        inclusion[free] += share * part.inclusion
        dimension[size : size + len(part.dimension)] += share * part.dimension
    for orbit in cases.orbits:
        inclusion[orbit] = inclusion[orbit].mean()
    return PriorMass(log_total, inclusion, dimension)
