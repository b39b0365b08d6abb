"""The arithmetic that a formula may do. An expression is a tree of plain values, and this file interprets it.

A tree is ("column", name), ("number", value), ("level", name, label) for whether a column has that level,
("missing", name) for whether a column has no value, or (operation, *arguments). Nothing is ever given to `eval`.

A missing value is NaN, and spreads through a calculation as NA does in R.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from mpibvs.data.tables.cells import is_missing
from mpibvs.data.tables.spellings import TRUTH, parse_number

Tree = tuple[Any, ...]

MAX_DEPTH = 100  # of a tree; well within Python's limit on recursion
_ALL_DIGITS = 1e15  # a double holds 15 decimal digits, so a larger number has no fraction to round away


def _comparison(compare: np.ufunc) -> Callable[..., np.ndarray]:
    """A comparison that gives 1 or 0, and NaN where either side is missing."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, compare(a, b))


def _and(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One false side settles it, even if the other is missing."""
    return np.where((a == 0) | (b == 0), 0.0, _comparison(np.logical_and)(a, b))


def _or(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """One true side settles it, even if the other is missing."""
    return np.where((np.abs(a) > 0) | (np.abs(b) > 0), 1.0, _comparison(np.logical_or)(a, b))


def _round(values: np.ndarray, digits: np.ndarray) -> np.ndarray:
    """The nearer of the two numbers with so many decimals, and the even one if they are equally near.

    This is the rule in R's help page. NumPy rounds `values * 10**digits`, which takes 0.15 to 0.2 where R has 0.1.
    """
    scale = 10.0**digits
    scaled = values * scale
    below = np.floor(scaled) / scale
    above = np.ceil(scaled) / scale
    is_tie = above - values == values - below
    goes_up = np.where(is_tie, np.floor(scaled) % 2 == 1, above - values < values - below)
    return np.where(np.abs(scaled) < _ALL_DIGITS, np.where(goes_up, above, below), values)


UNARY: dict[str, Callable[..., np.ndarray]] = {
    name: getattr(np, name)
    for name in "negative abs sign floor ceil sqrt exp exp2 expm1 log log2 log10 log1p".split()
    + "sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh".split()
}
UNARY["is.na"] = lambda values: np.isnan(values).astype(float)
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
    "&": _and,
    "|": _or,
    "round": _round,
}
LOGIC = ("<", "<=", ">", ">=", "==", "!=", "&", "|", "level", "missing", "is.na")  # these give truth values
INPUTS = ("column", "level", "missing")  # the leaves that read a column
_LEAVES = (*INPUTS, "number")
STATEFUL = ("center", "scale")  # replaced by arithmetic once the mean and sd are known


def _if_else(test: np.ndarray, yes: np.ndarray, no: np.ndarray) -> np.ndarray:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, yes, no))


def level_number(label: str) -> float | None:
    """What a level is in a column that was read as numbers or truth values."""
    return TRUTH.get(label.casefold(), parse_number(label, "."))


def evaluate(tree: Tree, columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """The expression's value in each row. What is undefined, such as log(-1), is NaN."""
    operation, *arguments = tree
    if operation == "column":
        return columns[arguments[0]]
    if operation == "number":
        return np.asarray(arguments[0], dtype=float)
    if operation == "level":
        name, label = arguments
        values = columns[name]
        level = label if values.dtype == object else level_number(label)
        return np.where(is_missing(values), np.nan, values == level)
    if operation == "missing":
        return is_missing(columns[arguments[0]]).astype(float)
    function: Callable[..., np.ndarray]
    if operation == "ifelse":
        function = _if_else
    elif len(arguments) == 1:
        function = UNARY[operation]
    else:
        function = BINARY[operation]
    with np.errstate(all="ignore"):
        return function(*(evaluate(argument, columns) for argument in arguments))


def walk(tree: Tree) -> Iterator[Tree]:
    """Every subtree, the inner ones first."""
    if tree[0] not in _LEAVES:
        for argument in tree[1:]:
            yield from walk(argument)
    yield tree


def columns_in(tree: Tree, levels: bool = True) -> list[str]:
    """The columns that it reads. Without `levels`, only those whose numbers it uses."""
    wanted = INPUTS if levels else ("column",)
    return list(dict.fromkeys(node[1] for node in walk(tree) if node[0] in wanted))


def is_learnt(tree: Tree) -> bool:
    """Whether it has a center() or scale(), and so cannot be evaluated before those are learnt from the rows."""
    return any(node[0] in STATEFUL for node in walk(tree))


def substitute(tree: Tree, replacements: Mapping[Tree, Tree]) -> Tree:
    """The tree with some of its subtrees replaced."""
    if tree in replacements:
        return replacements[tree]
    if tree[0] in _LEAVES:
        return tree
    return (tree[0], *(substitute(argument, replacements) for argument in tree[1:]))


def checked(stored: Any, depth: int = 0) -> Tree:
    """The tree held in untrusted JSON. Raises ValueError unless it uses only the operations above."""
    if isinstance(stored, Sequence) and depth <= MAX_DEPTH:
        match stored:
            case ["column" | "missing" as leaf, str(name)]:
                return (leaf, name)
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
