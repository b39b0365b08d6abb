"""Pieces of expressions that a message asks the user to type."""

from mpibvs.data.formulas.notation import backticked, is_call
from mpibvs.data.formulas.variables import Variable


def operand(variable: Variable) -> str:
    """The variable as it must be written beside * or >, so that it stays whole."""
    if variable.column is not None:
        return backticked(variable.column)
    text = variable.name
    if is_call(text):
        return text.removeprefix("I") if text.startswith("I(") else text
    return text if variable.tree[0] == "number" else f"({text})"


def exposure_of(offset: Variable) -> Variable:
    """That of which the offset is the logarithm."""
    if offset.tree[0] == "log" and offset.tree[1][0] == "column":
        return Variable.of_column(offset.tree[1][1])
    if offset.tree[0] == "log" and is_call(offset.name) and offset.name.startswith("log(") and "," not in offset.name:
        return Variable(offset.name.removeprefix("log(").removesuffix(")"), offset.tree[1])
    return Variable(f"exp({operand(offset)})", ("exp", offset.tree))
