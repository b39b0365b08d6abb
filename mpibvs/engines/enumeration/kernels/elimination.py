"""Emits the unrolled levels of the model tree: Gaussian elimination on the way down, sums on the way back.

These functions run once, while `tile` is compiled. Arithmetic on a `Vector` appends an instruction, so a Python loop
here becomes straight-line code, with a different model in each lane. A value that is "pinned" keeps its place in that
code. The order of the statements is therefore the order of the instructions, and bears on speed.

A node holds the Schur complement a of the response (index 0) and its m undecided terms (1..m), as a packed lower
triangle. Excluding term m ignores the last row. Including it is one elimination step,

    f[i] = a[m,i] / a[m,m]        a'[i,j] = a[i,j] - f[i] a[m,j]

and a leaf is the single number t, its residual sum of squares. The triangles shrink as fast as the nodes multiply, so a
model costs about five multiply-adds and a division, and is never more than p steps from the data.

On the way back a subtree returns a record: its mass (the sum of its posterior weights), the mass of each undecided
term, and if wanted the weighted moments of z = (-s, coefficients), with s = g / (1 + g). An included pivot's
coefficient is -f.z plus noise of variance C / a[m,m], where C = s sigma^2, so the moments extend by one row.
`vector_walk` repeats both steps as loops for the upper levels.
"""

from collections.abc import Sequence
from typing import NamedTuple

from mpibvs.compiled.emit import Memory, Vector

Matrix = Sequence[Vector]


class Step(NamedTuple):
    """What the way back needs of the elimination of term m."""

    f: list[Vector]  # [m]
    inverse: Vector  # 1 / a[m,m]


class Record(NamedTuple):
    """Weighted sums over the subtree of a node with m undecided terms. Those that are not wanted are empty."""

    masses: list[Vector]  # [m + 1] of all its models, then of those with each term
    noise: list[Vector]  # [1] C
    first: list[Vector]  # [m + 1] z
    second: list[Vector]  # z z', as a packed lower triangle


def at(row: int, column: int) -> int:
    """The place of an entry of a symmetric matrix in its packed lower triangle."""
    return max(row, column) * (max(row, column) + 1) // 2 + min(row, column)


def eliminate(nodes: Sequence[Matrix], m: int, pin: bool = False) -> tuple[list[Matrix], list[Step]]:
    """Include term m in every node. With `pin`, all their divisions start before any is waited for."""

    def placed(value: Vector) -> Vector:
        return value.pinned() if pin else value

    inverses = [node[at(m, m)].reciprocal() for node in nodes]  # LLVM drops those that nothing uses
    if m == 1:
        factors = [[placed(node[at(1, 0)] / node[at(1, 1)])] for node in nodes]
    else:
        inverses = [placed(inverse) for inverse in inverses]
        factors = [[placed(node[at(m, i)] * x) for i in range(m)] for node, x in zip(nodes, inverses, strict=True)]
    children: list[Matrix] = [
        [placed(node[at(i, j)] - f[i] * node[at(m, j)]) for i in range(m) for j in range(i + 1)]
        for node, f in zip(nodes, factors, strict=True)
    ]
    return children, [Step(*step) for step in zip(factors, inverses, strict=True)]


def eliminate_into(source: Memory, target: Memory, m: int) -> Step:
    """The same for one node that is too large for the registers."""
    source.settle()
    row = source.at(at(m, 0)).read(m)
    inverse = source[at(m, m)].reciprocal()
    factors = [entry * inverse for entry in row]
    for i in range(m):
        for j in range(i + 1):
            target[at(i, j)] = source[at(i, j)] - factors[i] * row[j]
    target.settle()
    return Step(factors, inverse)


def expand(matrix: Matrix, terms: int, levels: int, pin: bool = False) -> tuple[list[Matrix], list[list[Step]]]:
    """Decide the last `levels` terms in every way. Returns the children in index order, and each level's steps."""
    nodes = [matrix]
    steps = []
    for m in range(terms, terms - levels, -1):
        included, level = eliminate(nodes, m, pin)
        steps.append(level)
        nodes = [child for node, new in zip(nodes, included, strict=True) for child in (node[: len(new)], new)]
    return nodes, steps


def last_two(nodes: Sequence[Matrix]) -> list[Vector]:
    """The four leaves of each node with two terms: neither, the first, the second, and both.

    The divider is slow, so one reciprocal serves all three pivots.
    """
    products = [(node[at(1, 1)] * node[at(2, 2)]).pinned() for node in nodes]
    determinants = [(node[at(1, 1)] * node[at(2, 2)] - node[at(2, 1)] * node[at(2, 1)]).pinned() for node in nodes]
    inverses = [(a * b).reciprocal().pinned() for a, b in zip(products, determinants, strict=True)]
    leaves = []
    for node, product, determinant, inverse in zip(nodes, products, determinants, inverses, strict=True):
        t, c1, d1, c2, shared, d2 = node  # c is a term's cross-product with the response, and d with itself
        over_product = inverse * determinant
        f1 = c1 * (over_product * d2)
        f2 = c2 * (over_product * d1)
        second = t - f2 * c2
        rest = c1 - f2 * shared
        both = second - rest * d2 * rest * (inverse * product)
        leaves += [t, (t - f1 * c1).pinned(), second.pinned(), both.pinned()]
    return leaves


def _against(f: Sequence[Vector], values: Sequence[Vector]) -> Vector:
    """Minus the dot product."""
    result = -(f[0] * values[0])
    for factor, value in zip(f[1:], values[1:], strict=True):
        result = result - factor * value
    return result


def _join(without: Record, within: Record, step: Step) -> Record:
    """A parent's record, from those of its children without and with the pivot."""
    parent = Record(*([a + b for a, b in zip(*parts, strict=True)] for parts in zip(without, within, strict=True)))
    parent.masses.append(within.masses[0])
    if within.first:
        parent.first.append(_against(step.f, within.first))
    if within.second:
        m = len(step.f)
        row = [_against(step.f, [within.second[at(i, j)] for j in range(m)]) for i in range(m)]
        square = _against(step.f, row) + within.noise[0] * step.inverse
        parent.second.extend([*row, square])
    return parent


def fold(records: list[Record], steps: list[list[Step]], joint: Memory | None = None) -> Record:
    """Join siblings up to the root of an expansion, adding each pivot's joint and excluded masses to `joint`."""
    for level in reversed(steps):
        m = len(level[0].f)
        if joint is not None:
            joint[at(m, 0)] += sum((record.masses[0] for record in records[2::2]), records[0].masses[0])
            for term in range(1, m):
                joint[at(m, term)] += sum((record.masses[term] for record in records[3::2]), records[1].masses[term])
        records = [_join(*family) for family in zip(records[::2], records[1::2], level, strict=True)]
    return records[0]
