"""Wilkinson formulas, such as y ~ a * b + log(c), to a response and a list of terms.

The package formulaic parses the text. The terms are expanded here, where their number can be bounded, by these rules:

    a + b    both terms               a - b     a without b
    a:b      their interaction        a * b     a + b + a:b
    a / b    a + a:b                  b %in% a  the same
    (...)^k  all products of up to k  .         every other column

A term is a product of variables, each of which `expressions` parses. While a formula is expanded, its variables are
numbered and a term is a set of those numbers. The empty set is the intercept.
"""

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
from mpibvs.data.formulas.unsupported import about_pipe
from mpibvs.data.formulas.variables import Product, Variable, check_size
from mpibvs.data.tables.table import tidy
from mpibvs.errors import ErrorCode, InputError, as_known

MAX_CHARACTERS = 1_000_000  # a round bound on the time to parse
MAX_PRODUCTS = 1_000_000  # pairs of terms multiplied in one expansion, most of which may coincide
_LONGEST_QUOTE = 200  # characters that a message quotes of the formula
_LONGEST_POWER = 9  # digits, so that no huge integer is ever converted
_ONE_RESPONSE = "it must have one response. Put a calculation inside I(), as in 'I(a - b) ~ c'."

Terms = dict[frozenset[int], tuple[int, ...]]  # an ordered set: a:b is b:a, and keeps the order first written
_INTERCEPT: Terms = {frozenset(): ()}


class Formula:
    """A parsed formula. `expand` gives its terms once the columns that `.` stands for are known."""

    def __init__(self, text: str, known: Sequence[str]) -> None:
        if len(text) > MAX_CHARACTERS:
            raise InputError(
                f"The formula is longer than {MAX_CHARACTERS:,} characters. Use '.' for every column.",
                code=ErrorCode.TOO_LARGE,
            )
        self.text = text if len(text) <= _LONGEST_QUOTE else text[: _LONGEST_QUOTE - 3] + "..."
        self._opening = f"Cannot use the formula '{self.text}':"
        self._known = set(known)
        response_text, rest = sides(text)
        comparison = self._comparison(response_text)
        if comparison is not None:
            text = f"response {rest}"  # formulaic has no comparisons
        tokens, root = self._parse(text, response_text, rest)
        if not isinstance(root, ASTNode) or root.operator.symbol != "~" or len(list(root.args)) != 2:
            raise self._refuse("it needs a response and candidates, as in 'y ~ a + b'.")
        left, self._right = root.args
        if not isinstance(left, Token) or left.kind is Token.Kind.VALUE or left.token == ".":
            raise self._refuse(_ONE_RESPONSE)
        self.response = comparison or self._variable(left)
        self.has_dot = any(token.token == "." for token in tokens)
        self._dot: Sequence[str] = ()
        self._numbers: dict[Variable, int] = {}  # each variable's number in the terms
        self._n_products = 0

    def _parse(self, text: str, response_text: str, rest: str) -> tuple[list[Token], Any]:
        """formulaic's tokens and syntax tree. The two sides, as the user wrote them, serve the messages."""
        try:
            tokens = list(tokenize(without_packages(text)))
            if any(token.kind is Token.Kind.OPERATOR and "|" in token.token for token in tokens):
                if is_call(response_text):  # a fault there comes first, since cbind() bears on the size of groups
                    parse_variable(response_text, self._known)
                raise about_pipe(rest).error(self._opening)
            return tokens, tokens_to_ast(tokens, DefaultOperatorResolver())
        except InputError:
            raise
        except (FormulaicError, ValueError, IndexError, KeyError, AttributeError) as error:
            reason = str(error).split("\n")[0].rstrip(".") if isinstance(error, FormulaicError) else "it is malformed"
            raise self._refuse(f"{reason}. {_cure_of_syntax(rest)}") from error

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"{self._opening} {reason}", code=ErrorCode.FORMULA)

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
        self._dot = dot
        self._numbers = {}
        self._n_products = 0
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
                adding = not adding  # + 0 is - 1
                found = _INTERCEPT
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
        """The terms that a node of the syntax tree stands for."""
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
        """A main effect for each variable."""
        numbers = [self._numbers.setdefault(variable, len(self._numbers)) for variable in variables]
        return {frozenset([number]): (number,) for number in numbers}

    def _cross(self, left: Terms, right: Terms) -> Terms:
        """left:right, the product of each term of one with each of the other."""
        terms: Terms = {}
        for left_key, left_term in left.items():
            for right_key, right_term in right.items():
                key = left_key | right_key
                if key not in terms:
                    terms[key] = tuple(dict.fromkeys(left_term + right_term))
            check_size(len(terms), "The formula")
            self._n_products += len(right)
            if self._n_products > MAX_PRODUCTS:
                raise self._refuse(f"expanding it takes more than the limit of {MAX_PRODUCTS:,} products.")
        return terms

    def _nest(self, nesting: Terms, nested: Terms) -> Terms:
        """nesting / nested. Each nested term is multiplied by all the variables of the nesting ones."""
        common = tuple(dict.fromkeys(number for term in nesting.values() for number in term))
        return _union(nesting, self._cross({frozenset(common): common}, nested))

    def _power(self, base: Any, exponent: Any) -> Terms:
        """base^exponent, by crossing the newest terms with the base until that gives no more."""
        digits = exponent.token if isinstance(exponent, Token) else ""
        if not (digits.isdecimal() and len(digits) <= _LONGEST_POWER and int(digits)):
            raise self._refuse("the power of a sum of terms must be a positive whole number.")
        if isinstance(base, Token) and base.token != "." and int(digits) > 1:
            column = base.token if base.kind is Token.Kind.PYTHON else backticked(base.token)
            raise self._refuse(f"a power crosses terms. For a power of one column write I({column}^{digits}).")
        factors = self._terms(base)
        terms = factors
        newest = factors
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
