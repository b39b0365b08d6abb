"""Which terms are marginal to which: a and b to a:b, a to a^2, a:b to a:b:c."""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Hashable, Sequence

from mpibvs.data.formulas.transforms import Tree
from mpibvs.data.formulas.variables import Product

Monomial = frozenset[tuple[Hashable, int]]  # each base with its power


def _powers(tree: Tree) -> Counter[Hashable]:
    match tree:
        case ("*", left, right):
            return _powers(left) + _powers(right)
        case ("**", base, ("number", power)) if power >= 1 and power.is_integer():
            return Counter({key: count * int(power) for key, count in _powers(base).items()})
    return Counter([tree])


def monomial(product: Product) -> Monomial:
    """The same for a:b, b:a and I(a * b), and for a^2 and I(a**2)."""
    powers: Counter[Hashable] = Counter()
    for variable in product:
        if variable.factor or variable.degree:
            powers[variable.tree, variable.degree, variable.spline, variable.intervals] += 1
        else:
            powers.update(_powers(variable.tree))
    return frozenset(powers.items())


def find_parents(products: Sequence[Product]) -> list[tuple[int, ...]]:
    """For each term, the positions of all the terms that divide it."""
    monomials = [monomial(product) for product in products]
    positions = defaultdict(list)
    for position, key in enumerate(monomials):
        positions[key].append(position)
    parents = []
    for key in monomials:
        powers = dict(key)
        # Listing a term's divisors is quicker than trying every other term, unless it has very many.
        if math.prod(power + 1 for power in powers.values()) <= len(positions):
            choices = itertools.product(*(range(power + 1) for power in powers.values()))
            divisors = [frozenset(pair for pair in zip(powers, choice, strict=True) if pair[1]) for choice in choices]
        else:
            divisors = [other for other in positions if all(powers.get(base, 0) >= power for base, power in other)]
        parents.append(tuple(sorted(j for other in divisors if other != key for j in positions.get(other, ()))))
    return parents
