"""A recipe as the plain JSON that result files hold.

    {"version": 1,
     "inputs": {column: "number" | "logical" | "text"},
     "variables": [{"name", "tree", and "levels", "sum_coded", "degree" or "basis" where they apply}],
     "terms": [[position in variables, ...]],     those always in the model, then the candidates
     "positional": [column, ...],                 what the columns of a bare array stand for
     "missing": [...], "not_missing": [...]}

A recipe may come from a stranger's file. It is only ever interpreted, by `transforms`.
"""

import json
from dataclasses import dataclass
from typing import Any, get_args

import numpy as np

from mpibvs.errors import InputError
from mpibvs.formulas.transforms import checked, columns_in
from mpibvs.formulas.variables import MAX_DEGREE, Product, Variable, term_width, variables_in
from mpibvs.limits import MAX_COLUMNS, MAX_LEVELS
from mpibvs.tables.cells import Kind

VERSION = 1


@dataclass(frozen=True)
class Recipe:
    inputs: dict[str, Kind]
    terms: list[Product]
    positional: tuple[str, ...]
    missing: tuple[str, ...]
    not_missing: tuple[str, ...]


def dump_recipe(recipe: Recipe) -> dict[str, Any]:
    position = {variable: j for j, variable in enumerate(variables_in(recipe.terms))}
    fields = ("name", "tree", "levels", "sum_coded", "degree", "basis")
    stored = {
        "version": VERSION,
        "inputs": recipe.inputs,
        "variables": [{key: getattr(v, key) for key in fields if getattr(v, key)} for v in position],
        "terms": [[position[variable] for variable in term] for term in recipe.terms],
        "positional": recipe.positional,
        "missing": recipe.missing,
        "not_missing": recipe.not_missing,
    }
    return json.loads(json.dumps(stored))  # with lists for tuples, it equals its copy in a file


def load_recipe(stored: dict[str, Any], expected: list[int]) -> Recipe:
    """`expected` are the numbers of columns that its terms must have."""
    try:
        _expect(stored["version"] == VERSION, "it is from another version of mpibvs")
        inputs = dict(stored["inputs"])
        _expect(all(kind in get_args(Kind) for kind in inputs.values()), "a column is of no known kind")
        variables = dict(enumerate(_load_variable(variable, inputs) for variable in stored["variables"]))
        terms = [tuple(variables[position] for position in term) for term in stored["terms"]]
        widths = [term_width(term) for term in terms]
        _expect(all(terms) and widths == expected and 0 < sum(widths) <= MAX_COLUMNS, "its terms are not the result's")
        lists = [_words(stored[key]) for key in ("positional", "missing", "not_missing")]
        _expect(bool(lists[0] and _words(list(inputs))), "it names no columns")
        return Recipe(inputs, terms, *lists)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = str(error) if type(error) is ValueError else "a part is missing or of the wrong type"
        raise InputError(f"The result's recipe for new rows cannot be used: {reason}. Fit the model again.") from error


def _expect(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _words(stored: Any) -> tuple[str, ...]:
    _expect(isinstance(stored, list) and all(isinstance(word, str) for word in stored), "a name is not text")
    return tuple(stored)


def _load_variable(stored: dict[str, Any], inputs: dict[str, Kind]) -> Variable:
    levels, degree = _words(stored.get("levels", [])), stored.get("degree", 0)
    _expect(len(levels) <= MAX_LEVELS and len(levels) != 1, "a factor has too few or too many levels")
    _expect(type(degree) is int and 0 <= degree <= MAX_DEGREE, "a polynomial's degree is out of range")
    basis = np.array(stored.get("basis", []), dtype=float)
    _expect(basis.shape in ((0,), (degree, degree + 1)), "a polynomial has the wrong number of coefficients")
    variable = Variable(
        str(stored["name"]),
        checked(stored["tree"]),
        factor=bool(levels),
        levels=levels,
        sum_coded=bool(stored.get("sum_coded")),
        degree=degree,
        basis=tuple(map(tuple, basis.tolist())),
    )
    kinds = {inputs[name] for name in columns_in(variable.tree)}
    _expect(bool(kinds), "an expression uses no column")
    _expect("text" not in kinds or (variable.factor and variable.column is not None), "it calculates with text")
    return variable
