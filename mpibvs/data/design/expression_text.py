"""Pieces of expressions that a message asks the user to type, such as the `t` in --subset 't > 0'.

A variable's `name` is the text that the user wrote. Its `tree` is the same expression as nested tuples, with the
operation first: ("log", ("column", "t")).
"""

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
    """The exposure, of which the offset is the logarithm: t for log(t), and exp(u) for any other u."""
    if offset.tree[0] == "log":
        argument = offset.tree[1]
        if argument[0] == "column":
            return Variable.of_column(argument[1])
        is_written_as_log = is_call(offset.name) and offset.name.startswith("log(") and "," not in offset.name
        if is_written_as_log:
            return Variable(offset.name.removeprefix("log(").removesuffix(")"), argument)
    return Variable(f"exp({operand(offset)})", ("exp", offset.tree))
