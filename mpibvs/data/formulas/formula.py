"""Wilkinson formulas. formulaic parses them; the terms are expanded here, where their number can be bounded."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

from formulaic.errors import FormulaicError
from formulaic.parser import DefaultOperatorResolver
from formulaic.parser.algos.tokenize import tokenize
from formulaic.parser.algos.tokens_to_ast import tokens_to_ast
from formulaic.parser.types import ASTNode, Token

from mpibvs.data.formulas.expressions import parse_variable
from mpibvs.data.formulas.notation import backticked, has_comparison, is_call, sides, without_packages
from mpibvs.data.formulas.transforms import LOGIC, columns_in
from mpibvs.data.formulas.unsupported import about_bar
from mpibvs.data.formulas.variables import Product, Variable, check_size
from mpibvs.data.tables.table import tidy
from mpibvs.errors import InputError, as_known

MAX_CHARACTERS = 1_000_000
MAX_PRODUCTS = 1_000_000  # pairs of terms multiplied in one expansion, most of which may coincide
_ONE_RESPONSE = "it must have one response. Put a calculation inside I(), as in 'I(a - b) ~ c'."

Terms = dict[frozenset[int], tuple[int, ...]]  # an ordered set: a:b is b:a, and keeps the order first written
_INTERCEPT: Terms = {frozenset(): ()}


class Formula:
    """A parsed formula. `expand` gives its terms once the columns that `.` stands for are known."""

    def __init__(self, text: str, known: Sequence[str]) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(f"The formula is longer than {MAX_CHARACTERS:,} characters. Use '.' for every column.")
        self.text = text if len(text) <= 200 else text[:197] + "..."
        self._opening = f"Cannot use the formula '{self.text}':"
        self._known = set(known)
        response_text, rest = sides(text)
        comparison = self._comparison(response_text)
        if comparison is not None:
            text = f"response {rest}"  # formulaic has no comparisons
        try:
            tokens = list(tokenize(without_packages(text)))
            if any(token.kind is Token.Kind.OPERATOR and "|" in token.token for token in tokens):
                if is_call(response_text):  # a fault there comes first, since cbind() bears on the size of groups
                    parse_variable(response_text, self._known)
                raise about_bar(rest).error(self._opening)
            root: Any = tokens_to_ast(tokens, DefaultOperatorResolver())
        except InputError:
            raise
        except (FormulaicError, ValueError, IndexError, KeyError, AttributeError) as error:
            reason = str(error).split("\n")[0].rstrip(".") if isinstance(error, FormulaicError) else "it is malformed"
            raise self._refuse(f"{reason}. {_cure_of_syntax(rest)}") from error
        if not isinstance(root, ASTNode) or root.operator.symbol != "~" or len(list(root.args)) != 2:
            raise self._refuse("it needs a response and candidates, as in 'y ~ a + b'.")
        left, self._right = root.args
        if not isinstance(left, Token) or left.kind is Token.Kind.VALUE or left.token == ".":
            raise self._refuse(_ONE_RESPONSE)
        self.response = comparison or self._variable(left)
        self.has_dot = any(token.token == "." for token in tokens)
        self._dot: Sequence[str] = ()
        self._numbers: dict[Variable, int] = {}
        self._work = 0

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"{self._opening} {reason}")

    def _comparison(self, text: str) -> Variable | None:
        """The response, if it is one such as status == 2. formulaic reads calls, and what is in braces."""
        if not has_comparison(text) or is_call(text) or "{" in text:
            return None
        response = parse_variable(text, self._known)
        if response.tree[0] not in LOGIC:
            raise self._refuse(_ONE_RESPONSE)
        return response

    def _variable(self, token: Token) -> Variable:
        if token.kind is Token.Kind.PYTHON:
            return parse_variable(token.token, self._known)
        return Variable.of_column(as_known(tidy(token.token), self._known))

    def expand(self, dot: Sequence[str]) -> list[Product]:
        """The terms without the intercept: main effects, then two-way products and so on, as R orders them."""
        self._dot, self._numbers, self._work = dot, {}, 0
        try:
            terms = self._sum(self._right, dict(_INTERCEPT))
        except RecursionError:
            raise self._refuse("it is nested too deeply.") from None
        if terms.pop(frozenset(), None) is None:
            raise self._refuse("every model has an intercept. Remove the '- 1' or '+ 0'.")
        variables = list(self._numbers)
        return [tuple(variables[number] for number in term) for term in sorted(terms.values(), key=len)]

    @property
    def mentioned(self) -> list[str]:
        """The columns in the last expansion, those that it subtracts included."""
        return [column for variable in self._numbers for column in columns_in(variable.tree)]

    def _sum(self, node: Any, terms: Terms) -> Terms:
        """Add and subtract from left to right. A loop, since a sum of 2,000 names is a tree 2,000 deep."""
        steps = []
        while isinstance(node, ASTNode) and node.operator.symbol in ("+", "-"):
            *left, right = node.args
            steps.append((node.operator.symbol == "+", right))
            node = left[0] if left else None
        if node is not None:
            steps.append((True, node))
        for adding, operand in reversed(steps):
            if isinstance(operand, Token) and operand.kind is Token.Kind.VALUE and operand.token == "0":
                adding, found = not adding, _INTERCEPT
            else:
                found = self._terms(operand)
            for key, term in found.items():
                if adding:
                    terms.setdefault(key, term)
                else:
                    terms.pop(key, None)
            check_size(len(terms) - 1, "The formula")
        return terms

    def _terms(self, node: Any) -> Terms:
        if isinstance(node, Token):
            return self._leaf(node)
        symbol = node.operator.symbol
        if symbol == ".":
            return self._singles(map(Variable.of_column, self._dot))
        if symbol in ("+", "-"):
            return self._sum(node, {})
        if symbol in ("**", "^"):
            return self._power(*node.args)
        rules: dict[str, Callable[[Terms, Terms], Terms]] = {
            ":": self._cross,
            "*": lambda left, right: _union(left, right, self._cross(left, right)),
            "/": self._nest,
            "in": lambda left, right: self._nest(right, left),
        }
        if symbol not in rules:
            raise self._refuse(f"'{symbol}' has no meaning here.")
        return rules[symbol](*map(self._terms, node.args))

    def _leaf(self, token: Token) -> Terms:
        if token.token == ".":
            return self._singles(map(Variable.of_column, self._dot))
        if token.kind is not Token.Kind.VALUE:
            return self._singles([self._variable(token)])
        if token.token == "1":
            return _INTERCEPT
        raise self._refuse(f"{token.token} is not a term. Put a name in `backticks`, and a calculation inside I().")

    def _singles(self, variables: Iterable[Variable]) -> Terms:
        numbers = [self._numbers.setdefault(variable, len(self._numbers)) for variable in variables]
        return {frozenset([number]): (number,) for number in numbers}

    def _cross(self, left: Terms, right: Terms) -> Terms:
        terms: Terms = {}
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                if (key := left_key | right_key) not in terms:
                    terms[key] = tuple(dict.fromkeys(left_term + right_term))
            check_size(len(terms), "The formula")
            self._work += len(right)
            if self._work > MAX_PRODUCTS:
                raise self._refuse(f"expanding it takes more than the limit of {MAX_PRODUCTS:,} products.")
        return terms

    def _nest(self, outer: Terms, inner: Terms) -> Terms:
        common = tuple(dict.fromkeys(number for term in outer.values() for number in term))
        return _union(outer, self._cross({frozenset(common): common}, inner))

    def _power(self, base: Any, exponent: Any) -> Terms:
        digits = exponent.token if isinstance(exponent, Token) else ""
        if not (digits.isdecimal() and len(digits) < 10 and int(digits)):
            raise self._refuse("the power of a sum of terms must be a positive whole number.")
        if isinstance(base, Token) and base.token != "." and int(digits) > 1:
            column = base.token if base.kind is Token.Kind.PYTHON else backticked(base.token)
            raise self._refuse(f"a power crosses terms. For a power of one column write I({column}^{digits}).")
        terms = newest = factors = self._terms(base)
        for _ in range(int(digits) - 1):
            newest = {key: term for key, term in self._cross(newest, factors).items() if key not in terms}
            if not newest:
                break
            terms = _union(terms, newest)
        return terms


def _cure_of_syntax(terms: str) -> str:
    if has_comparison(terms):
        return "Put a comparison inside I(), as in I(a > 0), and a name with spaces or signs in `backticks`."
    return "Put a name with spaces or signs in `backticks`."


def _union(*parts: Terms) -> Terms:
    terms: Terms = {}
    for part in parts:
        for key, term in part.items():
            terms.setdefault(key, term)
    check_size(len(terms), "The formula")
    return terms
