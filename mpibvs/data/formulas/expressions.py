"""The text of one variable, such as log(a + 1), poly(a, 3) or C(f), to a `Variable`.

The text may be written as in R or as in Python. Its names and R's signs are respelt so that Python's `ast` can parse
it, and the syntax tree is then translated, never run. Only known functions are let through. The result holds a `Tree`
of plain tuples, such as ("log", ("column", "a")), which `transforms` evaluates. A function that makes a factor or
several columns, as C(), cut(), poly() and the splines do, may stand only outermost.
"""

import ast
import math
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, TypeGuard

from mpibvs.data.formulas.intervals import FARTHEST, Intervals
from mpibvs.data.formulas.missing import rows_depend_on_moments
from mpibvs.data.formulas.notation import with_negations_bracketed, without_packages
from mpibvs.data.formulas.splines import Spline
from mpibvs.data.formulas.transforms import BINARY, MAX_DEPTH, STATEFUL, UNARY, Tree, columns_in
from mpibvs.data.formulas.unsupported import about_function
from mpibvs.data.formulas.variables import MAX_DEGREE, Variable
from mpibvs.data.tables.spellings import number_label
from mpibvs.data.tables.table import tidy
from mpibvs.errors import ErrorCode, InputError, as_known, suggestion
from mpibvs.limits import MAX_LEVELS

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|"[^"]*"|'[^']*'|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"""
    r"|(?P<name>(?:(?<![)`])\.+)?[^\W\d][\w.]*)|\^|%%|@|&&?|\|\|?|!(?!=)|\s+"
)
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.MatMult: "%",  # stands for R's %%
    ast.FloorDiv: "//",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
    ast.Eq: "==",
    ast.NotEq: "!=",
}
_ALIASES = {  # R's and NumPy's names for our functions
    "ceiling": "ceil",
    "asin": "arcsin",
    "acos": "arccos",
    "atan": "arctan",
    "asinh": "arcsinh",
    "pmin": "minimum",
    "pmax": "maximum",
    "power": "**",
    "standardize": "scale",
    "factor": "C",
    "as.factor": "C",
    "relevel": "C",
    "where": "ifelse",
    "if_else": "ifelse",
    "isnan": "is.na",
    "around": "round",
}
_SYMBOLS = {"^": "**", "%%": "@", "@": "$", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "}
_MOST_DIGITS = 300  # 10 to this power is still a double
_LARGEST_NUMBER = 1e308  # about the largest double
_LONGEST_QUOTE = 200  # characters that a message quotes of the text
_CUBIC = 3  # the degree of a spline, unless it is given
# Each center() or scale() adds two levels once it is learnt, and the result must still load from a recipe.
_DEEPEST = MAX_DEPTH // 2 - 2
_TRUTH = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False}
_CONSTANTS = {"pi": math.pi, "np.pi": math.pi, "Inf": FARTHEST, "np.inf": FARTHEST}
_CONSTANTS |= {"TRUE": 1.0, "True": 1.0, "FALSE": 0.0, "False": 0.0}
_TREATMENT = ("Treatment", "contr.treatment")
_SUM = ("Sum", "contr.sum")
_FUNCTIONS = [
    "I",
    "Q",
    "C",
    "poly",
    "bs",
    "ns",
    "cut",
    "ifelse",
    "is.na",
    *STATEFUL,
    *(name for name in [*UNARY, *BINARY] if name.isalnum()),
]


def parse_variable(text: str, known: Collection[str], *, is_subset: bool = False) -> Variable:
    """The variable that a text describes. `known` holds the table's columns, which win over constants like pi."""
    return _Parser(text.strip(), known, is_subset).variable()


def _is_word(node: ast.AST) -> TypeGuard[ast.Constant]:
    """Whether it is a word in quotes."""
    return isinstance(node, ast.Constant) and isinstance(node.value, str)


def _is_level_test(left: ast.expr, comparison: ast.cmpop, right: ast.expr) -> bool:
    return isinstance(comparison, ast.Eq | ast.NotEq) and (_is_word(left) or _is_word(right))


def _negated(test: Tree) -> Tree:
    return ("==", test, ("number", 0.0))


def _bind_modulo(node: ast.expr) -> ast.expr:
    """R's %% binds more tightly than * and /, so a * b %% c is a * (b %% c)."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult) and node.left.col_offset == node.col_offset:
        left = _bind_modulo(node.left)  # it starts where the node does, so it has no brackets
        if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            return ast.BinOp(left.left, left.op, ast.BinOp(left.right, ast.Mod(), node.right))
    return node


class _Parser:
    """Translates one text. Each `depth` counts the levels of the tree above a node."""

    def __init__(self, text: str, known: Collection[str], is_subset: bool) -> None:
        self.text = text
        self.known = known
        self.names: list[str] = []  # the placeholder _3 stands for names[3]
        self.chose_number = False  # whether an outermost ifelse() has a number among its values
        use = "as a subset" if is_subset else "in a formula"
        self._opening = f"Cannot use '{text[:_LONGEST_QUOTE]}' {use}:"

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"{self._opening} {reason}", code=ErrorCode.FORMULA)

    def _as_python(self, match: re.Match[str]) -> str:
        """Names become placeholders, so that M.F, lambda and `a b` parse; R's signs become those that bind alike."""
        name = match["name"] or match["quoted"]
        if name is None:
            return " " if match[0].isspace() else _SYMBOLS.get(match[0], match[0])
        self.names.append(tidy(name))
        return f" _{len(self.names) - 1} "

    def _name(self, node: ast.AST | str | None) -> str | None:
        """The name that a placeholder stands for, or None for any other node."""
        placeholder = node.id if isinstance(node, ast.Name) else node
        if isinstance(placeholder, str) and re.fullmatch("_[0-9]+", placeholder):
            return self.names[int(placeholder[1:])]
        return None

    def _function(self, node: ast.AST) -> str | None:
        """Our name for the function that a node calls, or None if it is no call."""
        if not isinstance(node, ast.Call):
            return None
        name = re.sub(r"^(np|numpy)\.", "", self._name(node.func) or "")
        return _ALIASES.get(name, name)

    def _arguments(self, call: ast.Call, *parameters: str) -> dict[str, ast.expr]:
        """A call's arguments by the names of their parameters, whether given by position or by keyword."""
        keywords = {self._name(keyword.arg) or "": keyword.value for keyword in call.keywords}
        if len(call.args) > len(parameters) or not keywords.keys() <= set(parameters[len(call.args) :]):
            raise self._refuse(f"the arguments of {self._function(call)}() are {', '.join(parameters)}.")
        arguments = dict(zip(parameters, call.args, strict=False)) | keywords
        if "x" in parameters and "x" not in arguments:
            raise self._refuse(f"{self._function(call)}() needs a column.")
        return arguments

    def _literal(self, node: ast.expr) -> Any:
        """A setting's value: a quoted word, a truth value or a number."""
        if _is_word(node):
            return node.value
        name = self._name(node)
        if name in _TRUTH:
            return _TRUTH[name]
        match self._tree(node, 0):
            case ("number", value):
                return value
        raise self._refuse("a setting must be a number, a quoted word, True or False.")

    def _level(self, node: ast.expr) -> str:
        """A literal as the label of a level."""
        value = self._literal(node)
        return number_label(value) if isinstance(value, float) else tidy(str(value))

    def variable(self) -> Variable:
        text = with_negations_bracketed(without_packages(self.text))
        try:
            node = ast.parse(_TOKEN.sub(self._as_python, text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refuse(
                "it is not a valid expression. Put a name with spaces or signs in `backticks`."
            ) from None
        make = self._makers().get(self._function(node) or "")
        if make is not None and isinstance(node, ast.Call):
            variable = make(node)
        else:
            variable = Variable(self.text, self._tree(node, 0))
            if self._function(node) == "Q":
                variable = replace(variable, name=variable.tree[1])
        if not columns_in(variable.tree):
            raise self._refuse("it uses no column.")
        if rows_depend_on_moments(variable.tree):
            raise self._refuse("beside is.na(), a test cannot hold center() or scale(). Compare the column itself.")
        return variable

    def _makers(self) -> dict[str, Callable[[ast.Call], Variable]]:
        """For the functions that may make more than one number a row."""
        splines = dict.fromkeys(("bs", "ns"), self._spline)
        return {"C": self._factor, "poly": self._polynomial, "cut": self._cut, "ifelse": self._choice, **splines}

    def _items(self, node: ast.expr) -> list[ast.expr]:
        """The entries of [a, b], (a, b) or c(a, b). Anything else is a list of one."""
        if isinstance(node, ast.List | ast.Tuple):
            return node.elts
        return node.args if isinstance(node, ast.Call) and self._function(node) == "c" else [node]

    def _numbers(self, node: ast.expr | None) -> tuple[float, ...]:
        values = [] if node is None else [self._literal(item) for item in self._items(node)]
        if not all(isinstance(value, float) for value in values):
            raise self._refuse("knots and breaks must be numbers, as in c(10, 20).")
        return tuple(sorted(values))

    def _count(self, node: ast.expr, name: str, low: int, high: int) -> int:
        value = self._literal(node)
        if value not in range(low, high + 1):
            raise self._refuse(f"{name} must be a whole number from {low} to {high}.")
        return int(value)

    def _switch(self, arguments: Mapping[str, ast.expr], name: str, default: bool) -> bool:
        """An argument that is true or false."""
        return bool(self._literal(arguments[name])) if name in arguments else default

    def _degree(self, arguments: Mapping[str, ast.expr], default: int) -> int:
        return self._count(arguments["degree"], "the degree", 1, MAX_DEGREE) if "degree" in arguments else default

    def _spline(self, call: ast.Call) -> Variable:
        """bs() or ns(), with R's arguments. Given knots win over df."""
        natural = self._function(call) == "ns"
        if natural:
            arguments = self._arguments(call, "x", "df", "knots", "intercept", "Boundary.knots")
        else:
            arguments = self._arguments(call, "x", "df", "knots", "degree", "intercept", "Boundary.knots")
        if self._switch(arguments, "intercept", default=False):
            raise self._refuse("every model has an intercept already. Leave out that argument.")
        degree = self._degree(arguments, default=_CUBIC)
        knots = self._numbers(arguments.get("knots"))
        boundary = self._numbers(arguments.get("Boundary.knots"))
        fewest = 1 if natural else degree  # the columns of a spline with no inner knots
        width = self._count(arguments["df"], "df", fewest, MAX_LEVELS) if "df" in arguments else fewest
        spline = Spline(natural, degree, len(knots) or width - fewest, knots, boundary)
        if len(boundary) not in (0, 2):
            raise self._refuse("Boundary.knots must be two numbers.")
        return Variable(self.text, self._tree(arguments["x"], 0), degree=spline.width, spline=spline)

    def _cut(self, call: ast.Call) -> Variable:
        """cut(), with R's arguments. One number for `breaks` is a count of intervals."""
        arguments = self._arguments(call, "x", "breaks", "labels", "include.lowest", "right")
        breaks = self._numbers(arguments.get("breaks"))
        if not breaks or len(set(breaks)) < len(breaks):
            raise self._refuse("cut() needs a number of intervals, or distinct breaks such as c(0, 18, 65, Inf).")
        if len(breaks) == 1:
            count = self._count(arguments["breaks"], "the number of intervals", 2, MAX_LEVELS)
            breaks = ()  # to be learnt from the rows
        else:
            count = len(breaks) - 1
        closed = self._switch(arguments, "include.lowest", default=False)
        right = self._switch(arguments, "right", default=True)
        labels = tuple(map(self._level, self._items(arguments["labels"]))) if "labels" in arguments else ()
        if len(labels) not in (0, count):
            raise self._refuse(f"it has {count} intervals, and needs as many labels.")
        intervals = Intervals(count, right, closed, breaks)
        return Variable(self.text, self._tree(arguments["x"], 0), factor=True, intervals=intervals, labels=labels)

    def _choice(self, call: ast.Call) -> Variable:
        """ifelse() is a factor if it chooses among quoted words."""
        words: list[str] = []
        tree = self._if_else(call, 1, words)
        return Variable(self.text, tree, factor=bool(words), labels=tuple(words))

    def _if_else(self, call: ast.Call, depth: int, words: list[str] | None) -> Tree:
        """The tree of an ifelse(). Unless `words` is None, a quoted word joins it, and its place there is the value."""
        arguments = self._arguments(call, "test", "yes", "no")
        if len(arguments) < 3:
            raise self._refuse("ifelse() takes a test and two values.")
        trees = [self._tree(arguments["test"], depth)]
        for node in (arguments["yes"], arguments["no"]):
            if isinstance(node, ast.Call) and self._function(node) == "ifelse":
                trees.append(self._if_else(node, depth + 1, words))
            elif words is not None and _is_word(node):
                words.append(tidy(str(node.value)))
                trees.append(("number", len(words) - 1.0))
            else:
                if words is not None:
                    self.chose_number = True
                trees.append(self._tree(node, depth))
        if words and self.chose_number:
            raise self._refuse("the values of ifelse() must be all numbers or all quoted words.")
        return ("ifelse", *trees)

    def _factor(self, call: ast.Call) -> Variable:
        """C(), factor() or relevel(), perhaps round something that is a factor already."""
        arguments = self._arguments(call, "x", "contrasts", "levels", "ref")
        inner = arguments["x"]
        function = self._function(inner)
        if isinstance(inner, ast.Call) and function in ("C", "cut", "ifelse"):
            base = self._makers()[function](inner)
        else:
            base = Variable(self.text, self._tree(inner, 0))
        reference, sum_coded = self._coding(arguments)
        levels = []
        if "levels" in arguments:
            levels = [self._level(item) for item in self._items(arguments["levels"])]
            if len(levels) < 2:
                raise self._refuse("levels must be a list, such as ['low', 'high'].")
        first = None if reference is None else self._level(reference)
        return replace(base, factor=True, levels=tuple(dict.fromkeys(levels)), reference=first, sum_coded=sum_coded)

    def _coding(self, arguments: Mapping[str, ast.expr]) -> tuple[ast.expr | None, bool]:
        """A factor's reference level, if one is given, and whether its contrasts sum to zero."""
        reference = arguments.get("ref")
        contrasts = arguments.get("contrasts")
        if contrasts is None:
            return reference, False
        if isinstance(contrasts, ast.Constant):  # as in relevel(f, "b")
            return contrasts, False
        coding = self._function(contrasts) or self._name(contrasts)
        if coding in _SUM:
            return reference, True
        if coding not in _TREATMENT:
            raise self._refuse("the contrasts are Treatment and Sum. Any others give the same probabilities.")
        if isinstance(contrasts, ast.Call):  # as in Treatment("b")
            given = self._arguments(contrasts, "base", "reference")
            reference = next(iter(given.values()), reference)
        return reference, False

    def _polynomial(self, call: ast.Call) -> Variable:
        """poly(). Unless it is raw, the powers are of the standardised values, and are made orthogonal later."""
        arguments = self._arguments(call, "x", "degree", "raw")
        degree = self._degree(arguments, default=1)
        tree = self._tree(arguments["x"], 0)
        if not self._switch(arguments, "raw", default=False):
            tree = ("scale", tree)
        return Variable(self.text, tree, degree=degree)

    def _tree(self, node: ast.expr, depth: int) -> Tree:
        """The tree of an expression that has one number a row."""
        if depth > _DEEPEST:
            raise self._refuse("it is nested too deeply.")
        node = _bind_modulo(node)
        name = self._name(node)
        if name is not None:
            if name in _CONSTANTS and name not in self.known:
                return ("number", _CONSTANTS[name])
            return ("column", as_known(name, self.known))
        match node:
            case ast.UnaryOp(op=ast.Not()):
                return _negated(self._tree(node.operand, depth + 1))
            case ast.BoolOp(op=op, values=[*others, last]):
                rest = ast.BoolOp(op, others) if len(others) > 1 else others[0]
                operation = "&" if isinstance(op, ast.And) else "|"
                return (operation, self._tree(rest, depth + 1), self._tree(last, depth + 1))
            case ast.Compare(left=left, ops=[op], comparators=[right]) if _is_level_test(left, op, right):
                test = self._level_test(left, right, depth + 1)
                return test if isinstance(op, ast.Eq) else _negated(test)
            case ast.Constant(value=int(value) | float(value)) if abs(value) < _LARGEST_NUMBER:
                return ("number", float(value))
            case ast.UnaryOp(op=ast.UAdd()):
                return self._tree(node.operand, depth + 1)
            case ast.UnaryOp(op=ast.USub()):
                operand = self._tree(node.operand, depth + 1)
                return ("number", -operand[1]) if operand[0] == "number" else ("negative", operand)
            case ast.BinOp(left=left, op=op, right=right) | ast.Compare(left=left, ops=[op], comparators=[right]) if (
                type(op) in _OPERATORS
            ):
                return (_OPERATORS[type(op)], self._tree(left, depth + 1), self._tree(right, depth + 1))
            case ast.Call():
                return self._call(node, depth + 1)
        raise self._refuse("only columns, numbers, arithmetic, single comparisons and known transforms are allowed.")

    def _level_test(self, left: ast.expr, right: ast.expr, depth: int) -> Tree:
        """f == "a", with the word on either side."""
        word, other = (right, left) if _is_word(right) else (left, right)
        column = self._tree(other, depth)
        if column[0] != "column":
            raise self._refuse("only a column can be compared with a quoted word.")
        return ("level", column[1], self._level(word))

    def _round(self, call: ast.Call, depth: int) -> Tree:
        arguments = self._arguments(call, "x", "digits", "decimals")  # R's name, and NumPy's
        given = [arguments[name] for name in ("digits", "decimals") if name in arguments]
        if len(given) > 1:
            raise self._refuse("round() takes a column and one number of digits.")
        digits = self._count(given[0], "digits", -_MOST_DIGITS, _MOST_DIGITS) if given else 0
        return ("round", self._tree(arguments["x"], depth), ("number", float(digits)))

    def _only_argument(self, call: ast.Call, depth: int) -> Tree:
        return self._tree(self._arguments(call, "x")["x"], depth)

    def _call(self, call: ast.Call, depth: int) -> Tree:
        """The tree of a call within a calculation."""
        function = self._function(call) or ""
        if function == "Q":
            return ("column", as_known(self._level(self._arguments(call, "x")["x"]), self.known))
        if function == "as.numeric":  # a calculation, so that a labelled column gives its numbers
            return ("+", self._only_argument(call, depth), ("number", 0.0))
        if function == "ifelse":
            return self._if_else(call, depth, None)
        if function == "is.na":
            tested = self._only_argument(call, depth)
            return ("missing", tested[1]) if tested[0] == "column" else ("is.na", tested)
        if function == "round":
            return self._round(call, depth)
        if function == "log" and len(call.args) + len(call.keywords) == 2:
            arguments = self._arguments(call, "x", "base")
            logarithm = ("log", self._tree(arguments["x"], depth))
            return ("/", logarithm, ("log", self._tree(arguments["base"], depth)))
        if function == "I":
            return self._only_argument(call, depth)
        if function == "square":
            return ("**", self._only_argument(call, depth), ("number", 2.0))
        if function in STATEFUL or function in UNARY:
            return (function, self._only_argument(call, depth))
        if function in BINARY and len(call.args) == 2 and not call.keywords:
            return (function, *(self._tree(argument, depth) for argument in call.args))
        if function in BINARY:
            raise self._refuse(f"{function}() takes two arguments.")
        raise self._unknown_function(function)

    def _unknown_function(self, function: str) -> InputError:
        unsupported = about_function(function, self.text)
        if unsupported is not None:
            return unsupported.error(self._opening)
        if function in self._makers():
            return self._refuse(f"{function}() makes several columns, so it cannot be part of a calculation.")
        alike = [name for name in _FUNCTIONS if abs(len(name) - len(function)) <= 1 and len(name) > 1]
        hint = suggestion(function, alike) or f" They are {', '.join(_FUNCTIONS)}."
        return self._refuse(f"'{function}' is not among the allowed transforms.{hint}")
