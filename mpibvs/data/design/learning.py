"""What variables must learn from all the rows before any row can be encoded: levels, means, sds, polynomials."""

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
from mpibvs.errors import InputError, suggestion
from mpibvs.limits import MAX_LEVELS


def learn(variables: Sequence[Variable], rows: CompleteRows, profiles: Mapping[str, Profile]) -> list[Variable]:
    """The same variables, ready to encode rows. Plain numeric columns cost no pass over the table."""
    orthogonal = [variable.degree > 0 and variable.tree[0] == "scale" and not variable.spline for variable in variables]
    learnt = _without_state(variables, rows)
    labels: dict[int, set[str]] = {j: set() for j, variable in enumerate(learnt) if variable.factor}
    powers = {j: RootAccumulator(variable.degree) for j, variable in enumerate(learnt) if orthogonal[j]}
    for block in rows if labels or powers else ():
        for j, seen in labels.items():
            seen.update(distinct_labels(learnt[j].values(block.columns, block.locate))[0])
            if len(seen) > MAX_LEVELS:
                raise too_many_levels(learnt[j].name)
        for j, accumulator in powers.items():
            accumulator.add(learnt[j].encode(block.columns, True, block.locate), frequencies=block.frequencies)
    for j, seen in labels.items():
        column = learnt[j].column
        declared = list(profiles[column].declared) if column else learnt[j].labels if learnt[j].intervals else ()
        learnt[j] = _with_levels(learnt[j], seen, declared)
    for j, accumulator in powers.items():
        learnt[j] = _with_basis(learnt[j], accumulator)
    return learnt


def count_values(variables: Sequence[Variable], rows: CompleteRows) -> list[int]:
    """How many distinct values each variable takes, counting no further than three."""
    variables = _without_state(variables, rows)
    seen: list[set[str]] = [set() for _ in variables]
    for block in rows:
        for variable, labels in zip(variables, seen, strict=True):
            if len(labels) < 3:
                values = variable.values(block.columns, block.locate)
                labels.update(distinct_labels(values if variable.factor else np.unique(values)[:3])[0])
        if all(len(labels) >= 3 for labels in seen):
            break
    return [min(3, len(labels)) for labels in seen]


def too_many_levels(name: str) -> InputError:
    return InputError(f"'{name}' has more levels than the limit of {MAX_LEVELS:,}. Group them, or leave it out.")


def _without_state(variables: Sequence[Variable], rows: CompleteRows) -> list[Variable]:
    """One pass for each level of nesting of center() and scale()."""
    while replacements := _learn_moments(variables, rows):
        variables = [replace(variable, tree=substitute(variable.tree, replacements)) for variable in variables]
    return _with_knots(variables, rows)


def _with_knots(variables: Sequence[Variable], rows: CompleteRows) -> list[Variable]:
    """Knots are quantiles, so a spline's whole column is held for a moment."""
    learnt = list(variables)
    pending: dict[int, list[np.ndarray]] = {j: [] for j, one in enumerate(learnt) if one.spline or one.intervals}
    counted: list[np.ndarray] = []
    for block in rows if pending else ():
        if block.frequencies is not None:
            counted.append(block.frequencies)
        for j, parts in pending.items():
            values = Variable(learnt[j].name, learnt[j].tree).values(block.columns, block.locate)
            parts.append(values if learnt[j].spline else np.array([values.min(), values.max()]))
    frequencies = np.concatenate(counted) if counted else None
    for j, parts in pending.items():
        variable, values = learnt[j], np.concatenate(parts)
        if variable.spline is not None:
            learnt[j] = replace(variable, spline=variable.spline.learnt(values, variable.name, frequencies))
        elif variable.intervals is not None:
            intervals = variable.intervals.learnt(values)
            learnt[j] = replace(variable, intervals=intervals, labels=variable.labels or intervals.labels())
    return learnt


def _learn_moments(variables: Sequence[Variable], rows: CompleteRows) -> dict[Tree, Tree]:
    """Arithmetic to stand for each innermost center() and scale()."""
    pending = {
        node: Variable(variable.name, node[1])
        for variable in variables
        for node in walk(variable.tree)
        if node[0] in STATEFUL and not any(inner[0] in STATEFUL for inner in walk(node[1]))
    }
    if not pending:
        return {}
    for node, argument in pending.items():
        if not columns_in(node):
            raise InputError(f"In '{argument.name}', {node[0]}() needs a column.")
    moments = {node: RootAccumulator(1) for node in pending}
    for block in rows:
        for node, argument in pending.items():
            present = block.select(has_value(argument.tree, block.columns))  # as in ifelse(is.na(x), 0, scale(x))
            if len(present):
                values = argument.encode(present.columns, True, present.locate)
                moments[node].add(values, frequencies=present.frequencies)
    replacements: dict[Tree, Tree] = {}
    for node, found in moments.items():
        centred = ("-", node[1], ("number", float(found.means[0])))
        # A constant stays a constant, to be left out with the others.
        sd = float(abs(found.root[0, 0]) / np.sqrt(found.n_rows - 1)) if found.varies[0] else 1.0
        replacements[node] = centred if node[0] == "center" else ("/", centred, ("number", sd))
    return replacements


def _sort_key(label: str) -> tuple[bool, float, str, str]:
    number = parse_number(label, ".")
    return number is None, number or 0.0, label.casefold(), label


def ordered_levels(seen: set[str], declared: Sequence[str]) -> list[str]:
    """The levels that occur: in their declared order, or else numbers by size and then words alphabetically."""
    return [level for level in dict.fromkeys([*declared, *sorted(seen, key=_sort_key)]) if level in seen]


def _with_levels(variable: Variable, seen: set[str], declared: Sequence[str]) -> Variable:
    if variable.levels and (unlisted := seen - set(variable.levels)):
        raise InputError(f"The levels listed in '{variable.name}' lack {listing(sorted(unlisted))}.")
    levels = ordered_levels(seen, variable.levels or declared)
    if (reference := variable.reference) is not None:
        if reference not in seen:
            raise InputError(
                f"The reference level '{reference}' of '{variable.name}' is not among its levels: "
                f"{listing(levels, 10)}.{suggestion(reference, levels)}"
            )
        levels.sort(key=lambda level: level != reference)
    return replace(variable, levels=tuple(levels), reference=None)


def _with_basis(variable: Variable, powers: RootAccumulator) -> Variable:
    """Orthonormal polynomials, as R's poly() makes: the centred powers times the inverse of their root."""
    root = powers.root
    diagonal = np.diag(root)
    if len(root) < variable.degree or (np.abs(diagonal) <= 1e-10 * np.linalg.norm(root, axis=0)).any():
        raise InputError(f"The column in '{variable.name}' has too few distinct values for that degree. Lower it.")
    inverse = np.linalg.inv(root * np.sign(diagonal)[:, None])
    basis = np.vstack([-powers.means @ inverse, inverse]).T
    return replace(variable, basis=tuple(map(tuple, basis.tolist())))
