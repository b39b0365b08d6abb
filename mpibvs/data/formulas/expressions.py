"""The text of one variable, such as log(a + 1), poly(a, 3) or C(f), to a `Variable`."""

import ast
import math
import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

from mpibvs.data.formulas.intervals import FARTHEST, Intervals
from mpibvs.data.formulas.missing import rows_depend_on_moments
from mpibvs.data.formulas.notation import with_negations_bracketed, without_packages
from mpibvs.data.formulas.splines import Spline
from mpibvs.data.formulas.transforms import BINARY, MAX_DEPTH, STATEFUL, UNARY, Tree, columns_in
from mpibvs.data.formulas.unsupported import about_function
from mpibvs.data.formulas.variables import MAX_DEGREE, Variable
from mpibvs.data.tables.spellings import number_label
from mpibvs.data.tables.table import tidy
from mpibvs.errors import InputError, as_known, suggestion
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
_ALIASES = {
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


def parse_variable(text: str, known: Collection[str]) -> Variable:
    """`known` holds the table's column names, which win over constants such as pi."""
    return _Parser(text.strip(), known).variable()


def _bind_modulo(node: ast.expr) -> ast.expr:
    """R's %% binds more tightly than * and /, so a * b %% c is a * (b %% c)."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.MatMult) and node.left.col_offset == node.col_offset:
        left = _bind_modulo(node.left)  # it starts where the node does, so it has no brackets
        if isinstance(left, ast.BinOp) and isinstance(left.op, ast.Mult | ast.Div):
            return ast.BinOp(left.left, left.op, ast.BinOp(left.right, ast.Mod(), node.right))
    return node


class _Parser:
    def __init__(self, text: str, known: Collection[str]) -> None:
        self.text, self.known = text, known
        self.names: list[str] = []
        self.chose_number = False
        self._opening = f"Cannot use '{text[:200]}' in a formula:"

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"{self._opening} {reason}")

    def _as_python(self, match: re.Match[str]) -> str:
        """Names become placeholders, so that M.F, lambda and `a b` parse; R's signs become those that bind alike."""
        name = match["name"] or match["quoted"]
        if name is None:
            return " " if match[0].isspace() else _SYMBOLS.get(match[0], match[0])
        self.names.append(tidy(name))
        return f" _{len(self.names) - 1} "

    def _name(self, node: ast.AST | str | None) -> str | None:
        placeholder = node.id if isinstance(node, ast.Name) else node
        if isinstance(placeholder, str) and re.fullmatch("_[0-9]+", placeholder):
            return self.names[int(placeholder[1:])]
        return None

    def _function(self, node: ast.AST) -> str | None:
        if not isinstance(node, ast.Call):
            return None
        name = re.sub(r"^(np|numpy)\.", "", self._name(node.func) or "")
        return _ALIASES.get(name, name)

    def _arguments(self, call: ast.Call, *parameters: str) -> dict[str, ast.expr]:
        keywords = {self._name(keyword.arg) or "": keyword.value for keyword in call.keywords}
        if len(call.args) > len(parameters) or not keywords.keys() <= set(parameters[len(call.args) :]):
            raise self._refuse(f"the arguments of {self._function(call)}() are {', '.join(parameters)}.")
        arguments = dict(zip(parameters, call.args, strict=False)) | keywords
        if "x" in parameters and "x" not in arguments:
            raise self._refuse(f"{self._function(call)}() needs a column.")
        return arguments

    def _literal(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Constant) and isinstance(node.value, str):
            return node.value
        if (name := self._name(node)) in _TRUTH:
            return _TRUTH[name]
        match self._tree(node, 0):
            case ("number", value):
                return value
        raise self._refuse("a setting must be a number, a quoted word, True or False.")

    def _level(self, node: ast.expr) -> str:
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
        if isinstance(node, ast.Call) and (make := self._makers().get(self._function(node) or "")):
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
        if isinstance(node, ast.List | ast.Tuple):
            return node.elts
        return node.args if isinstance(node, ast.Call) and self._function(node) == "c" else [node]

    def _numbers(self, node: ast.expr | None) -> tuple[float, ...]:
        values = [] if node is None else [self._literal(item) for item in self._items(node)]
        if not all(isinstance(value, float) for value in values):
            raise self._refuse("knots and breaks must be numbers, as in c(10, 20).")
        return tuple(sorted(values))

    def _count(self, node: ast.expr, name: str, low: int, high: int) -> int:
        if (value := self._literal(node)) not in range(low, high + 1):
            raise self._refuse(f"{name} must be a whole number from {low} to {high}.")
        return int(value)

    def _spline(self, call: ast.Call) -> Variable:
        natural = self._function(call) == "ns"
        arguments = self._arguments(
            call, "x", "df", "knots", *["degree"] * (not natural), "intercept", "Boundary.knots"
        )
        if "intercept" in arguments and self._literal(arguments["intercept"]):
            raise self._refuse("every model has an intercept already. Leave out that argument.")
        degree = self._count(arguments["degree"], "the degree", 1, MAX_DEGREE) if "degree" in arguments else 3
        knots, boundary = (self._numbers(arguments.get(name)) for name in ("knots", "Boundary.knots"))
        fewest = 1 if natural else degree
        width = self._count(arguments["df"], "df", fewest, MAX_LEVELS) if "df" in arguments else fewest
        spline = Spline(natural, degree, len(knots) or width - fewest, knots, boundary)
        if len(boundary) not in (0, 2):
            raise self._refuse("Boundary.knots must be two numbers.")
        return Variable(self.text, self._tree(arguments["x"], 0), degree=spline.width, spline=spline)

    def _cut(self, call: ast.Call) -> Variable:
        arguments = self._arguments(call, "x", "breaks", "labels", "include.lowest", "right")
        breaks = self._numbers(arguments.get("breaks"))
        if len(set(breaks)) < max(len(breaks), 1):
            raise self._refuse("cut() needs a number of intervals, or distinct breaks such as c(0, 18, 65, Inf).")
        count = len(breaks) - 1 or self._count(arguments["breaks"], "the number of intervals", 2, MAX_LEVELS)
        closed = "include.lowest" in arguments and bool(self._literal(arguments["include.lowest"]))
        right = "right" not in arguments or bool(self._literal(arguments["right"]))
        labels = tuple(map(self._level, self._items(arguments["labels"]))) if "labels" in arguments else ()
        if len(labels) not in (0, count):
            raise self._refuse(f"it has {count} intervals, and needs as many labels.")
        intervals = Intervals(count, right, closed, breaks if len(breaks) > 1 else ())
        return Variable(self.text, self._tree(arguments["x"], 0), True, intervals=intervals, labels=labels)

    def _choice(self, call: ast.Call) -> Variable:
        """ifelse() is a factor if it chooses among quoted words."""
        words: list[str] = []
        tree = self._if_else(call, 1, words)
        return Variable(self.text, tree, factor=bool(words), labels=tuple(words))

    def _if_else(self, call: ast.Call, depth: int, words: list[str] | None) -> Tree:
        arguments = self._arguments(call, "test", "yes", "no")
        if len(arguments) < 3:
            raise self._refuse("ifelse() takes a test and two values.")
        trees = [self._tree(arguments["test"], depth)]
        for node in (arguments["yes"], arguments["no"]):
            if isinstance(node, ast.Call) and self._function(node) == "ifelse":
                trees.append(self._if_else(node, depth + 1, words))
            elif words is not None and isinstance(node, ast.Constant) and isinstance(node.value, str):
                words.append(tidy(node.value))
                trees.append(("number", len(words) - 1.0))
            else:
                self.chose_number |= words is not None
                trees.append(self._tree(node, depth))
        if words and self.chose_number:
            raise self._refuse("the values of ifelse() must be all numbers or all quoted words.")
        return ("ifelse", *trees)

    def _factor(self, call: ast.Call) -> Variable:
        arguments = self._arguments(call, "x", "contrasts", "levels", "ref")
        inner = arguments["x"]
        base = Variable(self.text, ())
        if isinstance(inner, ast.Call) and (function := self._function(inner)) in ("C", "cut", "ifelse"):
            base = self._makers()[function](inner)
        tree = base.tree or self._tree(inner, 0)
        reference, sum_coded, levels = arguments.get("ref"), False, []
        if (contrasts := arguments.get("contrasts")) is not None:
            coding = self._function(contrasts) or self._name(contrasts)
            sum_coded = coding in _SUM
            if isinstance(contrasts, ast.Constant):
                reference = contrasts
            elif coding not in _TREATMENT + _SUM:
                raise self._refuse("the contrasts are Treatment and Sum. Any others give the same probabilities.")
            elif isinstance(contrasts, ast.Call) and not sum_coded:
                reference = next(iter(self._arguments(contrasts, "base", "reference").values()), reference)
        if (listed := arguments.get("levels")) is not None:
            levels = [self._level(item) for item in self._items(listed)]
            if len(levels) < 2:
                raise self._refuse("levels must be a list, such as ['low', 'high'].")
        first = None if reference is None else self._level(reference)
        return replace(
            base, tree=tree, factor=True, levels=tuple(dict.fromkeys(levels)), reference=first, sum_coded=sum_coded
        )

    def _polynomial(self, call: ast.Call) -> Variable:
        arguments = self._arguments(call, "x", "degree", "raw")
        degree = self._count(arguments["degree"], "the degree", 1, MAX_DEGREE) if "degree" in arguments else 1
        tree = self._tree(arguments["x"], 0)
        raw = "raw" in arguments and self._literal(arguments["raw"])
        return Variable(self.text, tree if raw else ("scale", tree), degree=int(degree))

    def _tree(self, node: ast.expr, depth: int) -> Tree:
        # Each stateful transform adds two levels once it is learnt, and the result must still load from a recipe.
        if depth > MAX_DEPTH // 2 - 2:
            raise self._refuse("it is nested too deeply.")
        match node := _bind_modulo(node):
            case ast.Name() if (name := self._name(node)) is not None:
                constant = None if name in self.known else _CONSTANTS.get(name)
                return ("column", as_known(name, self.known)) if constant is None else ("number", constant)
            case ast.UnaryOp(op=ast.Not()):
                return ("==", self._tree(node.operand, depth + 1), ("number", 0.0))
            case ast.BoolOp(op=op, values=[*others, last]):
                rest = ast.BoolOp(op, others) if others[1:] else others[0]
                return ("&" if isinstance(op, ast.And) else "|", *(self._tree(one, depth + 1) for one in (rest, last)))
            case ast.Compare(left=left, ops=[ast.Eq() | ast.NotEq() as op], comparators=[right]) if words := [
                side for side in (left, right) if isinstance(side, ast.Constant) and isinstance(side.value, str)
            ]:
                column = self._tree(left if right in words else right, depth + 1)
                if column[0] != "column":
                    raise self._refuse("only a column can be compared with a quoted word.")
                test = ("level", column[1], self._level(words[0]))
                return test if isinstance(op, ast.Eq) else ("==", test, ("number", 0.0))
            case ast.Constant(value=int(value) | float(value)) if abs(value) < 1e308:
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

    def _round(self, call: ast.Call, depth: int) -> Tree:
        arguments = self._arguments(call, "x", "digits", "decimals")  # R's name, and NumPy's
        given = [arguments[name] for name in ("digits", "decimals") if name in arguments]
        if len(given) > 1:
            raise self._refuse("round() takes a column and one number of digits.")
        digits = self._count(given[0], "digits", -_MOST_DIGITS, _MOST_DIGITS) if given else 0
        return ("round", self._tree(arguments["x"], depth), ("number", float(digits)))

    def _call(self, call: ast.Call, depth: int) -> Tree:
        function = self._function(call) or ""
        if function == "Q":
            return ("column", as_known(self._level(self._arguments(call, "x")["x"]), self.known))
        if function == "as.numeric":  # a calculation, so that a labelled column gives its numbers
            return ("+", self._tree(self._arguments(call, "x")["x"], depth), ("number", 0.0))
        if function == "ifelse":
            return self._if_else(call, depth, None)
        if function == "is.na":
            tested = self._tree(self._arguments(call, "x")["x"], depth)
            return ("missing", tested[1]) if tested[0] == "column" else ("is.na", tested)
        if function == "round":
            return self._round(call, depth)
        if function == "log" and len(call.args) + len(call.keywords) == 2:
            arguments = self._arguments(call, "x", "base")
            return ("/", *(("log", self._tree(arguments[name], depth)) for name in ("x", "base")))
        if function in ("I", "square", *STATEFUL, *UNARY):
            tree = self._tree(self._arguments(call, "x")["x"], depth)
            return {"I": tree, "square": ("**", tree, ("number", 2.0))}.get(function, (function, tree))
        if function in BINARY and len(call.args) == 2 and not call.keywords:
            return (function, *(self._tree(argument, depth) for argument in call.args))
        if function in BINARY:
            raise self._refuse(f"{function}() takes two arguments.")
        if unsupported := about_function(function, self.text):
            raise unsupported.error(self._opening)
        if function in self._makers():
            raise self._refuse(f"{function}() makes several columns, so it cannot be part of a calculation.")
        alike = [name for name in _FUNCTIONS if abs(len(name) - len(function)) < 2 and len(name) > 1]
        hint = suggestion(function, alike) or f" They are {', '.join(_FUNCTIONS)}."
        raise self._refuse(f"'{function}' is not among the allowed transforms.{hint}")
