"""The arithmetic that a formula may do. An expression is a tree of plain values, and this file interprets it.

A tree is ("column", name), ("number", value), ("level", name, label) for whether a column has that level, or
(operation, *arguments). Nothing is ever given to `eval`.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpibvs.tables.spellings import TRUTH, parse_number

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
LOGIC = ("<", "<=", ">", ">=", "==", "!=", "&", "|", "level")
_LEAVES = ("column", "number", "level")
STATEFUL = ("center", "scale")  # replaced by arithmetic once the mean and sd are known


def _if_else(test: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def level_number(label: str) -> float | None:
    """What a level is in a column that was read as numbers or truth values."""
    return TRUTH.get(label.casefold(), parse_number(label, "."))


def evaluate(tree: Tree, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    operation, *arguments = tree
    if operation == "column":
        return columns[arguments[0]]
    if operation == "number":
        return np.asarray(arguments[0], dtype=float)
    if operation == "level":
        values, label = columns[arguments[0]], arguments[1]
        return 1.0 * (values == (label if values.dtype == object else level_number(label)))
    function = _if_else if operation == "ifelse" else UNARY[operation] if len(arguments) == 1 else BINARY[operation]
    with np.errstate(all="ignore"):
        return function(*(evaluate(argument, columns) for argument in arguments))


def walk(tree: Tree) -> Iterator[Tree]:
    """Every subtree, the inner ones first."""
    if tree[0] not in _LEAVES:
        for argument in tree[1:]:
            yield from walk(argument)
    yield tree


def columns_in(tree: Tree, levels: bool = True) -> list[str]:
    """Without `levels`, only those whose numbers it uses."""
    return list(dict.fromkeys(node[1] for node in walk(tree) if node[0] == "column" or (levels and node[0] == "level")))


def substitute(tree: Tree, replacements: Mapping[Tree, Tree]) -> Tree:
    if tree in replacements:
        return replacements[tree]
    if tree[0] in _LEAVES:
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
            case ["level", str(name), str(label)]:
                return ("level", name, label)
            case ["ifelse", *arguments] if len(arguments) == 3:
                return ("ifelse", *(checked(argument, depth + 1) for argument in arguments))
            case [str(operation), argument] if operation in UNARY:
                return (operation, checked(argument, depth + 1))
            case [str(operation), left, right] if operation in BINARY:
                return (operation, checked(left, depth + 1), checked(right, depth + 1))
    raise ValueError("an expression is not among the allowed transforms")
