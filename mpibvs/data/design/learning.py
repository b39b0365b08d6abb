"""What variables must learn from all the rows before any row can be encoded.

That is the mean and sd in center() and scale(), the knots of a spline, the breaks of cut(), the levels of a factor, and
the coefficients of orthogonal polynomials. Each kind takes a pass over the rows, if some variable needs it. What is
learnt is kept in the `Variable`, so that new rows are later encoded alike.

A variable's `tree` is its expression as nested tuples, with the operation first: ("scale", ("column", "age")).
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.formulas.missing import has_value
from mpibvs.data.formulas.transforms import STATEFUL, Tree, columns_in, substitute, walk
from mpibvs.data.formulas.variables import Variable, distinct_labels
from mpibvs.data.tables.complete_rows import CompleteRows
from mpibvs.data.tables.spellings import parse_number
from mpibvs.data.tables.survey import Profile
from mpibvs.data.tables.table import listing
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.limits import MAX_LEVELS

_MOST_COUNTED = 3  # distinct values; a variable needs this many to have a square that differs from it
_LEVELS_LISTED = 10  # in a message
_COLLINEAR_POWER = 1e-10  # a power with so small a relative residual on the lower ones adds nothing; a round choice


def learn(variables: Sequence[Variable], rows: CompleteRows, profiles: Mapping[str, Profile]) -> list[Variable]:
    """The same variables, ready to encode rows. Plain numeric columns cost no pass over the table."""
    learnt = _with_knots(_with_moments(variables, rows), rows)

    # Levels and polynomials share one pass. Both dictionaries are by the variable's place.
    labels: dict[int, set[str]] = {j: set() for j, variable in enumerate(learnt) if variable.factor}
    powers = {j: RootAccumulator(variable.degree) for j, variable in enumerate(variables) if _is_orthogonal(variable)}
    if not labels and not powers:
        return learnt
    for block in rows:
        for j, seen in labels.items():
            seen.update(distinct_labels(learnt[j].values(block.columns, block.locate))[0])
            if len(seen) > MAX_LEVELS:
                raise too_many_levels(learnt[j].name)
        for j, accumulator in powers.items():
            accumulator.add(learnt[j].encode(block.columns, True, block.locate), frequencies=block.frequencies)
    for j, seen in labels.items():
        learnt[j] = _with_levels(learnt[j], seen, _declared_levels(learnt[j], profiles))
    for j, accumulator in powers.items():
        learnt[j] = _with_basis(learnt[j], accumulator)
    return learnt


def count_values(variables: Sequence[Variable], rows: CompleteRows) -> list[int]:
    """How many distinct values each variable takes, counting no further than three."""
    variables = _with_knots(_with_moments(variables, rows), rows)
    seen: list[set[str]] = [set() for _ in variables]
    for block in rows:
        for variable, labels in zip(variables, seen, strict=True):
            if len(labels) < _MOST_COUNTED:
                values = variable.values(block.columns, block.locate)
                if not variable.factor:
                    values = np.unique(values)[:_MOST_COUNTED]
                labels.update(distinct_labels(values)[0])
        if all(len(labels) >= _MOST_COUNTED for labels in seen):
            break
    return [min(_MOST_COUNTED, len(labels)) for labels in seen]


def too_many_levels(name: str) -> InputError:
    return InputError(
        f"'{name}' has more levels than the limit of {MAX_LEVELS:,}. Group them, or leave it out.",
        code=ErrorCode.TOO_LARGE,
    )


def _with_moments(variables: Sequence[Variable], rows: CompleteRows) -> Sequence[Variable]:
    """The variables with arithmetic in place of center() and scale(). It takes one pass for each level of nesting."""
    while replacements := _learn_moments(variables, rows):
        variables = [replace(variable, tree=substitute(variable.tree, replacements)) for variable in variables]
    return variables


def _learn_moments(variables: Sequence[Variable], rows: CompleteRows) -> dict[Tree, Tree]:
    """Arithmetic to stand for each innermost center() and scale()."""
    arguments = {
        call: Variable(variable.name, call[1])
        for variable in variables
        for call in walk(variable.tree)
        if call[0] in STATEFUL and not any(inner[0] in STATEFUL for inner in walk(call[1]))
    }
    if not arguments:
        return {}
    for call, argument in arguments.items():
        if not columns_in(call):
            raise InputError(f"In '{argument.name}', {call[0]}() needs a column.", code=ErrorCode.FORMULA)
    moments = {call: RootAccumulator(1) for call in arguments}
    for block in rows:
        for call, argument in arguments.items():
            present = block.select(has_value(argument.tree, block.columns))  # as in ifelse(is.na(x), 0, scale(x))
            if len(present):
                values = argument.encode(present.columns, True, present.locate)
                moments[call].add(values, frequencies=present.frequencies)
    return {call: _as_arithmetic(call, found) for call, found in moments.items()}


def _as_arithmetic(call: Tree, moments: RootAccumulator) -> Tree:
    """x - mean for center(x), and (x - mean) / sd for scale(x)."""
    centred = ("-", call[1], ("number", float(moments.means[0])))
    if call[0] == "center":
        return centred
    sd = 1.0  # a constant stays a constant, to be left out with the others
    if moments.varies[0]:
        sd = float(abs(moments.root[0, 0]) / np.sqrt(moments.n_rows - 1))
    return ("/", centred, ("number", sd))


def _with_knots(variables: Sequence[Variable], rows: CompleteRows) -> list[Variable]:
    """The variables with their splines' knots and their intervals' breaks.

    Knots are quantiles, so a spline's whole column is held for a moment. Breaks need only the range.
    """
    learnt = list(variables)
    parts: dict[int, list[np.ndarray]] = {j: [] for j, one in enumerate(learnt) if one.spline or one.intervals}
    if not parts:
        return learnt
    frequency_parts: list[np.ndarray] = []
    for block in rows:
        if block.frequencies is not None:
            frequency_parts.append(block.frequencies)
        for j, found in parts.items():
            values = Variable(learnt[j].name, learnt[j].tree).values(block.columns, block.locate)
            found.append(values if learnt[j].spline else np.array([values.min(), values.max()]))
    frequencies = np.concatenate(frequency_parts) if frequency_parts else None
    for j, found in parts.items():
        variable = learnt[j]
        values = np.concatenate(found)
        if variable.spline is not None:
            learnt[j] = replace(variable, spline=variable.spline.learnt(values, variable.name, frequencies))
        elif variable.intervals is not None:
            intervals = variable.intervals.learnt(values)
            learnt[j] = replace(variable, intervals=intervals, labels=variable.labels or intervals.labels())
    return learnt


def _declared_levels(factor: Variable, profiles: Mapping[str, Profile]) -> Sequence[str]:
    """Its levels in the order that the file gives them, or that its intervals have. Other factors have none."""
    if factor.column:
        return list(profiles[factor.column].declared)
    return factor.labels if factor.intervals else ()


def _sort_key(label: str) -> tuple[bool, float, str, str]:
    number = parse_number(label, ".")
    return number is None, number or 0.0, label.casefold(), label


def ordered_levels(seen: set[str], declared: Sequence[str]) -> list[str]:
    """The levels that occur: in their declared order, or else numbers by size and then words alphabetically."""
    return [level for level in dict.fromkeys([*declared, *sorted(seen, key=_sort_key)]) if level in seen]


def _with_levels(variable: Variable, seen: set[str], declared: Sequence[str]) -> Variable:
    """The factor with the levels that occur, and its reference level first."""
    unlisted = seen - set(variable.levels)
    if variable.levels and unlisted:
        raise InputError(
            f"The levels listed in '{variable.name}' lack {listing(sorted(unlisted))}.", code=ErrorCode.FORMULA
        )
    levels = ordered_levels(seen, variable.levels or declared)
    reference = variable.reference
    if reference is not None:
        if reference not in seen:
            raise InputError(
                f"The reference level '{reference}' of '{variable.name}' is not among its levels: "
                f"{listing(levels, _LEVELS_LISTED)}.{suggestion(reference, levels)}",
                code=ErrorCode.FORMULA,
            )
        levels.remove(reference)
        levels.insert(0, reference)
    return replace(variable, levels=tuple(levels), reference=None)


def _is_orthogonal(variable: Variable) -> bool:
    """Whether it is poly(x, d) and not raw. The parser writes that as the powers of scale(x)."""
    return variable.degree > 0 and variable.tree[0] == "scale" and not variable.spline


def _with_basis(variable: Variable, powers: RootAccumulator) -> Variable:
    """Orthonormal polynomials, as R's poly() makes. If the centred powers are QR, they are Q: the powers times R^-1."""
    root = powers.root
    diagonal = np.diag(root)
    if len(root) < variable.degree or (np.abs(diagonal) <= _COLLINEAR_POWER * np.linalg.norm(root, axis=0)).any():
        raise InputError(
            f"The column in '{variable.name}' has too few distinct values for that degree. Lower it.",
            code=ErrorCode.COLUMN,
        )
    inverse = np.linalg.inv(root * np.sign(diagonal)[:, None])
    constants = -powers.means @ inverse
    basis = np.vstack([constants, inverse]).T
    return replace(variable, basis=tuple(map(tuple, basis.tolist())))
