"""Sums of the model prior over the allowed models: its normalising constant, marginals, and the number of models.

A model's log prior weight is `size_weights[size]` plus the `log_odds` of each of its terms. The marginals are each
term's probability of `inclusion`, and each size's probability, the `dimension`.

Under strong heredity a term, such as a product, may be in a model only with all its parents. A case is one choice of
which parents are in. Within a case each other term is either free or forbidden, and `subsets.py` sums over the free
ones. Without heredity there is one case.

Parents that can be exchanged count only by how many are in, so a full quadratic expansion of n variables has n + 1
cases and not 2^n.
"""

import itertools
import math
from collections import Counter, defaultdict
from typing import NamedTuple

import numpy as np

from mpibvs.priors.models import ModelPrior
from mpibvs.priors.subsets import PriorMass, over_free

_MOST_CASES = 2**17  # a round limit on time and memory, since each case has a row of booleans for all terms


class _Cases(NamedTuple):
    fixed: np.ndarray  # [case, term] the parents that are in
    free: np.ndarray  # [case, term] the other terms that those allow
    repeats: list[int]  # [case] how many sets of parents it stands for
    orbits: list[list[int]]  # terms that the exchanges map to each other


def _exchangeable(prior: ModelPrior, parents: list[int]) -> list[list[int]]:
    """The parents in classes, such that exchanging two of a class leaves the prior as it was."""
    all_parents = set(parents)
    children = defaultdict(set)
    for term, needs in enumerate(prior.parents):
        for parent in needs:
            children[parent].add(term)

    def described(term: int, swap: dict[int, int]) -> tuple[int | None, float, frozenset[int]]:
        """All that the prior knows of a term, after the swap. Which term it is matters only if others need it."""
        identity = term if term in all_parents else None
        needs = frozenset(swap.get(parent, parent) for parent in prior.parents[term])
        return identity, prior.log_odds[term], needs

    def can_exchange(one: int, other: int) -> bool:
        if prior.log_odds[one] != prior.log_odds[other] or prior.parents[one] != prior.parents[other]:
            return False
        affected = children[one] | children[other]
        as_they_are = Counter(described(term, {}) for term in affected)
        exchanged = Counter(described(term, {one: other, other: one}) for term in affected)
        return as_they_are == exchanged

    classes: list[list[int]] = []
    for term in parents:
        for members in classes:
            if can_exchange(term, members[0]):
                members.append(term)
                break
        else:
            classes.append([term])
    return classes


def _orbits(prior: ModelPrior, classes: list[list[int]]) -> list[list[int]]:
    """The classes of parents, and then the other terms, grouped by their odds and their parents' classes."""
    class_of = {term: index for index, members in enumerate(classes) for term in members}
    others = defaultdict(list)
    for term, needs in enumerate(prior.parents):
        if term not in class_of:
            parent_classes = sorted(class_of[parent] for parent in needs)
            others[prior.log_odds[term], *parent_classes].append(term)
    return [*classes, *others.values()]


def _cases(prior: ModelPrior) -> _Cases | None:
    """One case for each count of parents from each class, or None if those are too many."""
    parents = sorted({parent for needs in prior.parents for parent in needs})
    classes = _exchangeable(prior, parents)
    class_sizes = [len(members) for members in classes]
    if math.prod(size + 1 for size in class_sizes) > _MOST_CASES:
        return None

    # [case, class] how many are in. The first so many members stand for any so many.
    counts = np.array(list(itertools.product(*(range(size + 1) for size in class_sizes))), int)
    fixed = np.zeros((len(counts), len(prior.parents)), bool)
    for index, members in enumerate(classes):
        fixed[:, members] = np.arange(len(members)) < counts[:, [index]]

    free = np.stack([fixed[:, list(needs)].all(axis=1) for needs in prior.parents], axis=1)
    valid = (free | ~fixed).all(axis=1)  # a parent may have parents of its own
    free[:, parents] = False
    repeats = [math.prod(map(math.comb, class_sizes, row)) for row in counts[valid].tolist()]
    return _Cases(fixed[valid], free[valid], repeats, _orbits(prior, classes))


def count_models(prior: ModelPrior, max_size: int) -> int | None:
    """The allowed models of at most `max_size` terms, or None where heredity is too tangled to count them."""
    cases = _cases(prior)
    if cases is None:
        return None
    fixed_counts = cases.fixed.sum(axis=1).tolist()
    free_counts = cases.free.sum(axis=1).tolist()
    groups: Counter[tuple[int, int]] = Counter()
    for n_fixed, n_free, repeats in zip(fixed_counts, free_counts, cases.repeats, strict=True):
        groups[n_fixed, n_free] += repeats

    total = 0
    for (n_fixed, n_free), repeats in groups.items():
        ways = repeats  # times (n_free choose extra)
        for extra in range(min(n_free, max_size - n_fixed) + 1):
            if np.isfinite(prior.size_weights[n_fixed + extra]):
                total += ways
            ways = ways * (n_free - extra) // (extra + 1)
    return total


def _sums_within(prior: ModelPrior, cases: _Cases) -> list[PriorMass]:
    """For each case, the sum over its free terms. Many cases have the same one."""
    known: dict[tuple[int, bytes], PriorMass] = {}
    sums = []
    for fixed, free in zip(cases.fixed, cases.free, strict=True):
        n_fixed = int(fixed.sum())
        log_odds = prior.log_odds[free]
        key = (n_fixed, log_odds.tobytes())
        if key not in known:
            known[key] = over_free(log_odds, prior.size_weights[n_fixed:])
        sums.append(known[key])
    return sums


def prior_mass(prior: ModelPrior) -> PriorMass | None:
    """The prior's constant and marginals, or None where heredity is too tangled to sum over."""
    cases = _cases(prior)
    if cases is None:
        return None
    parts = _sums_within(prior, cases)
    log_masses = np.array([part.log_total + math.log(n) for part, n in zip(parts, cases.repeats, strict=True)])
    log_masses += cases.fixed @ prior.log_odds
    log_total = float(np.logaddexp.reduce(log_masses))
    probabilities = np.exp(log_masses - log_total)

    inclusion = probabilities @ cases.fixed
    dimension = np.zeros(len(prior.size_weights))
    for probability, n_fixed, free, part in zip(probabilities, cases.fixed.sum(axis=1), cases.free, parts, strict=True):
        inclusion[free] += probability * part.inclusion
        dimension[n_fixed : n_fixed + len(part.dimension)] += probability * part.dimension
    # Each case gave to the first members of a class what belongs to all of them alike.
    for orbit in cases.orbits:
        inclusion[orbit] = inclusion[orbit].mean()
    return PriorMass(log_total, inclusion, dimension)
