"""A recipe: all that is needed to turn new rows into the columns of the design matrix that was fitted.

It holds the terms, and what was learnt from the fitted rows, such as levels, knots and means. `predict` follows it.
Result files hold it as plain JSON, whose form is released:

    {"version": 1, or 2 if it needs what version 1 lacks,
     "inputs": {column: "number" | "logical" | "text"},
     "variables": [{"name", "tree", and "levels", "sum_coded", "degree" or "basis" where they apply;
                    in version 2 also "spline", "intervals", "labels" and "indicators"}],
     "terms": [[position in variables, ...]],     those always in the model, then the candidates
     "positional": [column, ...],                 what the columns of a bare array stand for
     "missing": [...], "not_missing": [...],
     in version 2, "weights" and "offset": variables, and "aliases": [[column, constant, [columns], [slopes]]],
     "fills": {column: what is put for a missing value}, "alleles": {column: [the counted one, the other]},
     and "places": [where each positional column is in an array that has more, ..., how many it has]}

A recipe may come from a stranger's file. It is only ever interpreted, by `transforms`.
"""

import json
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, get_args

import numpy as np

from mpibvs.data.formulas.intervals import Intervals
from mpibvs.data.formulas.splines import Spline
from mpibvs.data.formulas.transforms import checked, columns_in
from mpibvs.data.formulas.variables import MAX_DEGREE, Product, Variable, columns_used, term_width, variables_in
from mpibvs.data.tables.cells import Kind
from mpibvs.errors import ErrorCode, InputError
from mpibvs.limits import MAX_COLUMNS, MAX_LEVELS

VERSION = 2
_FIRST_FIELDS = ("name", "tree", "levels", "sum_coded", "degree", "basis")  # of a variable, in version 1
_LATER_FIELDS = ("spline", "intervals", "labels", "indicators")  # those that version 2 adds
_QUANTITIES = ("weights", "offset")


class Alias(NamedTuple):
    """A collinear column, which is left out. In the rows used it is this linear function of others."""

    column: int
    constant: float
    others: list[int]
    slopes: list[float]


@dataclass(frozen=True)
class Recipe:
    """The way from a table's columns to those of the design matrix."""

    inputs: dict[str, Kind]  # the columns to read, and what each holds
    terms: list[Product]  # those always in the model, then the candidates
    positional: tuple[str, ...]  # what the columns of a bare array stand for
    missing: tuple[str, ...]  # as --missing gave them
    not_missing: tuple[str, ...]
    weights: Variable | None = None  # where they are calculated
    aliases: tuple[Alias, ...] = ()
    offset: Variable | None = None
    fills: dict[str, float] = field(default_factory=dict)  # each column's imputed value
    alleles: dict[str, tuple[str, str]] = field(default_factory=dict)  # each variant's counted allele, and its other
    places: tuple[int, ...] = ()  # of the positional columns in an array that has more; last, how many it has

    @property
    def takes_array(self) -> bool:
        """Whether the columns were those of a bare array."""
        return all(name == f"x{j}" for j, name in enumerate(self.positional, 1))

    def of_terms(self) -> "Recipe":
        """Without what it says of other columns."""
        used = columns_used(self.terms)
        return replace(
            self,
            inputs={name: self.inputs[name] for name in used if name in self.inputs},
            fills={name: self.fills[name] for name in used if name in self.fills},
            alleles={name: self.alleles[name] for name in used if name in self.alleles},
        )


def _dump_variable(variable: Variable) -> dict[str, Any]:
    return {key: value for key, value in asdict(variable).items() if value and key in _FIRST_FIELDS + _LATER_FIELDS}


def dump_recipe(recipe: Recipe) -> dict[str, Any]:
    """The recipe as JSON, in the oldest version that can hold it."""
    position = {variable: j for j, variable in enumerate(variables_in(recipe.terms))}
    later: dict[str, Any] = {}
    for key in _QUANTITIES:
        if getattr(recipe, key):
            later[key] = _dump_variable(getattr(recipe, key))
    for key in ("aliases", "fills", "alleles", "places"):
        if getattr(recipe, key):
            later[key] = getattr(recipe, key)
    needs_later = later or any(getattr(variable, key) for variable in position for key in _LATER_FIELDS)
    stored = {
        "version": VERSION if needs_later else 1,
        **later,
        "inputs": recipe.inputs,
        "variables": list(map(_dump_variable, position)),
        "terms": [[position[variable] for variable in term] for term in recipe.terms],
        "positional": recipe.positional,
        "missing": recipe.missing,
        "not_missing": recipe.not_missing,
    }
    return json.loads(json.dumps(stored))  # with lists for tuples, it equals its copy in a file


def load_recipe(stored: dict[str, Any], expected: list[int]) -> Recipe:
    """The recipe in some JSON, checked throughout.

    `expected` are the numbers of columns that the result's terms have. A group is several of the recipe's terms.
    """
    try:
        return _load(stored, expected)
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        reason = str(error) if type(error) is ValueError else "a part is missing or of the wrong type"
        raise InputError(
            f"The result's recipe for new rows cannot be used: {reason}. Fit the model again.", code=ErrorCode.DAMAGED
        ) from error


def _load(stored: dict[str, Any], expected: list[int]) -> Recipe:
    _expect(stored["version"] in (1, VERSION), "it is from another version of mpibvs")
    inputs = dict(stored["inputs"])
    _expect(all(kind in get_args(Kind) for kind in inputs.values()), "a column is of no known kind")
    terms, aliases = _load_terms(stored, inputs, expected)
    weights = _load_quantity(stored, "weights")
    offset = _load_quantity(stored, "offset")
    positional = _words(stored["positional"])
    missing = _words(stored["missing"])
    not_missing = _words(stored["not_missing"])
    _expect(bool(positional and _words(list(inputs))), "it names no columns")
    fills = {name: float(value) for name, value in stored.get("fills", {}).items()}
    alleles = {name: (str(one), str(other)) for name, (one, other) in stored.get("alleles", {}).items()}
    _expect(all(inputs[name] != "text" for name in fills) and alleles.keys() <= inputs.keys(), "it fills text")
    places = tuple(map(int, stored.get("places", ())))
    if places:
        is_increasing = list(places) == sorted(set(places))
        _expect(len(places) == len(positional) + 1 and is_increasing and places[0] >= 0, "it has the wrong places")
    return Recipe(inputs, terms, positional, missing, not_missing, weights, aliases, offset, fills, alleles, places)


def _load_terms(
    stored: dict[str, Any], inputs: dict[str, Kind], expected: list[int]
) -> tuple[list[Product], tuple[Alias, ...]]:
    """The terms and their collinear columns. Without those, each of the result's terms must end where one here does."""
    # In a dictionary, unlike a list, a negative position is a fault.
    variables = dict(enumerate(_load_variable(variable, inputs) for variable in stored["variables"]))
    terms = [tuple(variables[position] for position in term) for term in stored["terms"]]
    widths = [term_width(term) for term in terms]
    _expect(all(terms) and 0 < sum(widths) <= MAX_COLUMNS, "its terms are not the result's")
    aliases = tuple(_load_alias(Alias(*alias), sum(widths)) for alias in stored.get("aliases", ()))
    term_of_column = np.repeat(np.arange(len(terms)), widths)
    kept = np.delete(term_of_column, [alias.column for alias in aliases])
    ends = np.cumsum(np.bincount(kept, minlength=len(terms)))
    _expect(len(kept) == sum(expected) and set(np.cumsum(expected)) <= set(ends), "its terms are not the result's")
    return terms, aliases


def _load_quantity(stored: dict[str, Any], key: str) -> Variable | None:
    """The weights or the offset."""
    if key not in stored:
        return None
    return Variable(str(stored[key]["name"]), checked(stored[key]["tree"]))


def _expect(condition: bool, fault: str) -> None:
    if not condition:
        raise ValueError(fault)


def _words(stored: Any) -> tuple[str, ...]:
    _expect(isinstance(stored, list) and all(isinstance(word, str) for word in stored), "a name is not text")
    return tuple(stored)


def _load_alias(alias: Alias, n_columns: int) -> Alias:
    known = all(type(column) is int and 0 <= column < n_columns for column in (alias.column, *alias.others))
    _expect(known and len(alias.others) == len(alias.slopes), "it leaves out a column that is not there")
    return alias._replace(constant=float(alias.constant), slopes=list(map(float, alias.slopes)))


def _load_part(kind: Any, stored: dict[str, Any] | None) -> Any:
    """A spline or intervals, whose lists are of numbers."""
    if not stored:
        return None
    parts = {key: tuple(map(float, value)) if isinstance(value, list) else value for key, value in stored.items()}
    return kind(**parts)


def _load_variable(stored: dict[str, Any], inputs: dict[str, Kind]) -> Variable:
    levels = _words(stored.get("levels", []))
    _expect(len(levels) <= MAX_LEVELS and len(levels) != 1, "a factor has too few or too many levels")
    spline = _load_part(Spline, stored.get("spline"))
    intervals = _load_part(Intervals, stored.get("intervals"))
    degree = stored.get("degree", 0)  # of a spline, this is the number of columns
    highest_power = degree if spline is None else spline.degree
    _expect(type(degree) is int and 0 <= highest_power <= MAX_DEGREE, "a degree is out of range")
    _expect(spline is None or (spline.is_sound and spline.width == degree), "a spline has the wrong knots")
    labels = _words(stored.get("labels", []))
    _expect(intervals is None or len(labels) == intervals.count == len(intervals.breaks) - 1, "it has the wrong breaks")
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
        spline=spline,
        intervals=intervals,
        labels=labels,
        indicators=bool(stored.get("indicators")),
    )
    kinds_read = {inputs[name] for name in columns_in(variable.tree)}  # an unknown column is a KeyError
    _expect(bool(kinds_read), "an expression uses no column")
    kinds = {inputs[name] for name in columns_in(variable.tree, levels=False)}
    _expect("text" not in kinds or (variable.factor and variable.column is not None), "it calculates with text")
    return variable
