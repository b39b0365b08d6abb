"""Pieces of R's notation that are dealt with in the text, before a parser sees it.

Formulas are parsed by formulaic and expressions by Python, and neither knows all of R. These functions find or respell
the rest: package prefixes, comparisons, negation, and the | of a random effect. None looks inside quotes or backticks.
"""

import re
from itertools import accumulate, pairwise
from typing import NamedTuple

_QUOTED = r"""`[^`]*`|"[^"]*"|'[^']*'"""
_PACKAGE = re.compile(rf"(?P<quoted>{_QUOTED})|(?<![\w.])(?:base|stats|splines|dplyr|survival|mgcv|rms)::")
_COMPARISON = re.compile(r"[<>!]|==")
_PIECE = re.compile(rf"{_QUOTED}|!=|.", re.DOTALL)


def _blanked(text: str) -> str:
    """The text with spaces for all that is quoted, so that signs keep their positions."""
    return re.sub(_QUOTED, lambda match: " " * len(match[0]), text)


def backticked(name: str) -> str:
    """A column's name as a formula must have it."""
    return name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`"


def without_packages(text: str) -> str:
    """splines::ns(x) as ns(x)."""
    return _PACKAGE.sub(lambda match: match["quoted"] or "", text)


def has_comparison(text: str) -> bool:
    """Whether it compares or negates something, outside quotes."""
    return _COMPARISON.search(_blanked(text)) is not None


def is_call(text: str) -> bool:
    """Whether it is one call, as log(a > b) is and log(a) > log(b) is not."""
    bare = _blanked(text).strip()
    start = re.match(r"[\w.]+\(", bare)
    if start is None:
        return False
    steps = ({"(": 1, ")": -1}.get(sign, 0) for sign in bare[start.end() - 1 :])
    depths = list(accumulate(steps))
    return depths[-1] == 0 and min(depths[:-1]) > 0


def sides(formula: str) -> tuple[str, str]:
    """The text before the first ~, and the rest. Without a ~, the first is empty."""
    tilde = max(_blanked(formula).find("~"), 0)
    return formula[:tilde], formula[tilde:]


def _enclosure(bare: str, position: int) -> tuple[int, int]:
    """The positions of the innermost brackets round a position, or those just outside the text."""
    opened = [-1]
    for place, sign in enumerate(bare):
        if sign == "(":
            opened.append(place)
        elif sign == ")" and len(opened) > 1:
            start = opened.pop()
            if start < position <= place:
                return start, place
    return -1, len(bare)


def arguments_of(function: str, text: str) -> list[str]:
    """The text of each argument in the first call of a function."""
    bare = _blanked(text)
    call = re.search(rf"(?<!\w){re.escape(function)} *\(", bare)
    if call is None:
        return []
    start, end = _enclosure(bare, call.end())
    commas = [place for place in range(start, end) if bare[place] == "," and _enclosure(bare, place)[0] == start]
    arguments = (text[left + 1 : right].strip() for left, right in pairwise([start, *commas, end]))
    return [argument for argument in arguments if argument]


class Pipe(NamedTuple):
    """The sign | and the text round it."""

    left: str
    right: str
    is_bracketed: bool  # as in (1|g)


def find_pipes(text: str) -> list[Pipe]:
    """Each | that is outside any function."""
    bare = _blanked(text)
    found = []
    for pipe in re.finditer(r"\|+", bare):
        start, end = _enclosure(bare, pipe.start())
        is_in_call = re.search(r"[\w.]$", bare[: max(start, 0)])
        if not is_in_call:
            left = text[start + 1 : pipe.start()].strip()
            right = text[pipe.end() : end].strip()
            found.append(Pipe(left, right, is_bracketed=start >= 0))
    return found


def with_negations_bracketed(text: str) -> str:
    """x * !s as x * (!s), since Python allows no bare `not` after a sign.

    As in R, a negation reaches to the next &, |, comma or closing bracket.
    """
    pieces = []
    negations = [0]  # those still open, at each depth of brackets
    for piece in _PIECE.findall(text):
        if piece in ("&", "|", ",", ")", "]"):
            pieces.append(")" * negations[-1])
            negations[-1] = 0
        if piece in ("(", "["):
            negations.append(0)
        elif piece in (")", "]") and len(negations) > 1:
            negations.pop()
        elif piece == "!":
            pieces.append("(")
            negations[-1] += 1
        pieces.append(piece)
    return "".join(pieces) + ")" * negations[-1]
