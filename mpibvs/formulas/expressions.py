"""The text of one variable, such as log(a + 1), poly(a, 3) or C(f), to a `Variable`."""

import ast
import math
import re
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from mpibvs.errors import InputError, suggestion
from mpibvs.formulas.transforms import BINARY, MAX_DEPTH, STATEFUL, UNARY, Tree, columns_in
from mpibvs.formulas.variables import MAX_DEGREE, Variable
from mpibvs.tables.spellings import number_label
from mpibvs.tables.table import tidy

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`|"[^"]*"|'[^']*'|(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"""
    r"|(?P<name>[^\W\d][\w.]*)|\^|%%|\s+"
)
_OPERATORS: dict[type, str] = {
    ast.Add: "+",
    ast.Sub: "-",
    ast.Mult: "*",
    ast.Div: "/",
    ast.Pow: "**",
    ast.Mod: "%",
    ast.FloorDiv: "//",
    ast.BitAnd: "&",
    ast.BitOr: "|",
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
}
_TRUTH = {"True": True, "TRUE": True, "T": True, "False": False, "FALSE": False, "F": False}
_TREATMENT = ("Treatment", "contr.treatment")
_SUM = ("Sum", "contr.sum")
_FUNCTIONS = ["I", "Q", "C", "poly", *STATEFUL, *(name for name in [*UNARY, *BINARY] if name.isalnum())]


def parse_variable(text: str, known: Collection[str]) -> Variable:
    """`known` holds the table's column names, which win over constants such as pi."""
    return _Parser(text.strip(), known).variable()


class _Parser:
    def __init__(self, text: str, known: Collection[str]) -> None:
        self.text, self.known = text, known
        self.names: list[str] = []

    def _refuse(self, reason: str) -> InputError:
        return InputError(f"Cannot use '{self.text[:200]}' in a formula: {reason}")

    def _as_python(self, match: re.Match[str]) -> str:
        """Names become placeholders, so that M.F, lambda and `a b` parse; R's ^ becomes ** with its precedence."""
        name = match["name"] or match["quoted"]
        if name is None:
            return " " if match[0].isspace() else {"^": "**", "%%": "%"}.get(match[0], match[0])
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
        try:
            node = ast.parse(_TOKEN.sub(self._as_python, self.text).strip(), mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refuse(
                "it is not a valid expression. Put a name with spaces or signs in `backticks`."
            ) from None
        if isinstance(node, ast.Call) and self._function(node) == "C":
            variable = self._factor(node)
        elif isinstance(node, ast.Call) and self._function(node) == "poly":
            variable = self._polynomial(node)
        else:
            variable = Variable(self.text, self._tree(node, 0))
            if self._function(node) == "Q":
                variable = replace(variable, name=variable.tree[1])
        if not columns_in(variable.tree):
            raise self._refuse("it uses no column.")
        return variable

    def _factor(self, call: ast.Call) -> Variable:
        arguments = self._arguments(call, "x", "contrasts", "levels", "ref")
        inner = arguments["x"]
        nested = isinstance(inner, ast.Call) and self._function(inner) == "C"
        tree = self._factor(inner).tree if nested and isinstance(inner, ast.Call) else self._tree(inner, 0)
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
            if isinstance(listed, ast.List | ast.Tuple):
                levels = [self._level(item) for item in listed.elts]
            elif isinstance(listed, ast.Call) and self._function(listed) == "c":
                levels = [self._level(item) for item in listed.args]
            else:
                raise self._refuse("levels must be a list, such as ['low', 'high'].")
        base = None if reference is None else self._level(reference)
        return Variable(self.text, tree, True, tuple(dict.fromkeys(levels)), base, sum_coded)

    def _polynomial(self, call: ast.Call) -> Variable:
        arguments = self._arguments(call, "x", "degree", "raw")
        degree = self._literal(arguments["degree"]) if "degree" in arguments else 1
        if degree not in range(1, MAX_DEGREE + 1):
            raise self._refuse(f"the degree must be a whole number from 1 to {MAX_DEGREE}.")
        tree = self._tree(arguments["x"], 0)
        raw = "raw" in arguments and self._literal(arguments["raw"])
        return Variable(self.text, tree if raw else ("scale", tree), degree=int(degree))

    def _tree(self, node: ast.expr, depth: int) -> Tree:
        # Each stateful transform adds two levels once it is learnt, and the result must still load from a recipe.
        if depth > MAX_DEPTH // 2 - 2:
            raise self._refuse("it is nested too deeply.")
        match node:
            case ast.Name() if (name := self._name(node)) is not None:
                return ("number", math.pi) if name in ("pi", "np.pi") and name not in self.known else ("column", name)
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

    def _call(self, call: ast.Call, depth: int) -> Tree:
        function = self._function(call) or ""
        if function == "Q":
            return ("column", self._level(self._arguments(call, "x")["x"]))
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
        if function in ("C", "poly"):
            raise self._refuse(f"{function}() makes several columns, so it cannot be part of a calculation.")
        hint = suggestion(function, _FUNCTIONS) or f" They are {', '.join(_FUNCTIONS)}."
        raise self._refuse(f"'{function}' is not among the allowed transforms.{hint}")
