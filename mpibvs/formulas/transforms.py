"""The arithmetic that a formula may do. An expression is a tree of plain values, and this file interprets it.

A tree is ("column", name), ("number", value) or (operation, *arguments). Nothing is ever given to `eval`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

Tree = tuple[Any, ...]

MAX_DEPTH = 100


def _comparison(compare: np.ufunc) -> Callable[..., np.ndarray]:
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


UNARY: dict[str, Callable[..., np.ndarray]] = {
    name: getattr(np, name)
    for name in "negative abs sign floor ceil sqrt exp exp2 expm1 log log2 log10 log1p".split()
    + "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh".split()
}
BINARY: dict[str, Callable[..., np.ndarray]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
    "%": np.mod,
    "//": np.floor_divide,
    "minimum": np.minimum,
    "maximum": np.maximum,
    "<": _comparison(np.less),
    "<=": _comparison(np.less_equal),
    ">": _comparison(np.greater),
    ">=": _comparison(np.greater_equal),
    "==": _comparison(np.equal),
    "!=": _comparison(np.not_equal),
    "&": _comparison(np.logical_and),
    "|": _comparison(np.logical_or),
}
STATEFUL = ("center", "scale")  # replaced by arithmetic once the mean and sd are known


def evaluate(tree: Tree, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    operation, *arguments = tree
    if operation == "column":
        return columns[arguments[0]]
    if operation == "number":
        return np.asarray(arguments[0], dtype=float)
    function = UNARY[operation] if len(arguments) == 1 else BINARY[operation]
    with np.errstate(all="ignore"):
        return function(*(evaluate(argument, columns) for argument in arguments))


def walk(tree: Tree) -> Iterator[Tree]:
    """Every subtree, the inner ones first."""
    if tree[0] not in ("column", "number"):
        for argument in tree[1:]:
            yield from walk(argument)
    yield tree


def columns_in(tree: Tree) -> list[str]:
    return list(dict.fromkeys(node[1] for node in walk(tree) if node[0] == "column"))


def substitute(tree: Tree, replacements: Mapping[Tree, Tree]) -> Tree:
    if tree in replacements:
        return replacements[tree]
    if tree[0] in ("column", "number"):
        return tree
    return (tree[0], *(substitute(argument, replacements) for argument in tree[1:]))


def checked(stored: Any, depth: int = 0) -> Tree:
    """The tree held in untrusted JSON. Raises ValueError unless it uses only the operations above."""
    if isinstance(stored, Sequence) and depth <= MAX_DEPTH:
        match stored:
            case ["column", str(name)]:
                return ("column", name)
            case ["number", int(value) | float(value)]:
                return ("number", float(value))
            case [str(operation), argument] if operation in UNARY:
                return (operation, checked(argument, depth + 1))
            case [str(operation), left, right] if operation in BINARY:
                return (operation, checked(left, depth + 1), checked(right, depth + 1))
    raise ValueError("an expression is not among the allowed transforms")
