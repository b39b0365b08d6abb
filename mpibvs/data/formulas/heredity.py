"""Which terms are marginal to which: a and b to a:b, a to a^2, a:b to a:b:c.

Under heredity, also called the principle of marginality, a model may hold a term only with its parents. Each term is
written here as a monomial, a product of powers of bases, and its parents are the other terms that divide it. A base is
a numeric expression that is no product or whole power, or else a whole factor, polynomial or spline.
"""

import itertools
import math
from collections import Counter, defaultdict
from collections.abc import Collection, Hashable, Sequence

from mpibvs.data.formulas.transforms import Tree
from mpibvs.data.formulas.variables import Product

Monomial = frozenset[tuple[Hashable, int]]  # each base with its power


def _powers(tree: Tree) -> Counter[Hashable]:
    """Each base of a numeric expression, with its power."""
    match tree:
        case ("*", left, right):
            return _powers(left) + _powers(right)
        case ("**", base, ("number", power)) if power >= 1 and power.is_integer():
            return Counter({key: count * int(power) for key, count in _powers(base).items()})
    return Counter([tree])


def monomial(product: Product) -> Monomial:
    """A term as a monomial. It is the same for a:b, b:a and I(a * b), and for a^2 and I(a**2)."""
    powers: Counter[Hashable] = Counter()
    for variable in product:
        if variable.factor or variable.degree:
            powers[variable.tree, variable.degree, variable.spline, variable.intervals] += 1
        else:
            powers.update(_powers(variable.tree))
    return frozenset(powers.items())


def _divisors(term: Monomial, present: Collection[Monomial]) -> list[Monomial]:
    """Monomials that divide the term, among them all those of `present` that do."""
    powers = dict(term)
    n_divisors = math.prod(power + 1 for power in powers.values())
    # Listing a term's divisors is quicker than trying every other term, unless it has very many.
    if n_divisors > len(present):
        return [other for other in present if all(powers.get(base, 0) >= power for base, power in other)]
    choices = itertools.product(*(range(power + 1) for power in powers.values()))
    return [frozenset((base, power) for base, power in zip(powers, choice, strict=True) if power) for choice in choices]


def find_parents(products: Sequence[Product]) -> list[tuple[int, ...]]:
    """For each term, the positions of all the terms that divide it."""
    monomials = [monomial(product) for product in products]
    positions = defaultdict(list)
    for position, key in enumerate(monomials):
        positions[key].append(position)
    parents = []
    for key in monomials:
        found = [j for divisor in _divisors(key, positions) if divisor != key for j in positions.get(divisor, ())]
        parents.append(tuple(sorted(found)))
    return parents
