"""Variables, the products of them that make terms, and the columns of the design matrix that those become.

A variable is a column or an expression, with its coding: as it is, as a factor, as a polynomial or as a spline. A term
is a `Product` of variables: one for a main effect, more for an interaction. Its columns are all the products of one
column from each variable. The expression is a `Tree` of nested tuples, which `transforms` evaluates.

Whatever depends on the data, such as a factor's levels or a spline's knots, is learnt beforehand and kept in the
variable. So a block of rows is coded without a look at any other, and new rows are coded as the fitted ones were.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from mpibvs.data.formulas.intervals import Intervals
from mpibvs.data.formulas.splines import Spline
from mpibvs.data.formulas.transforms import Tree, columns_in, evaluate
from mpibvs.data.tables.spellings import decimal_shown, number_label, parse_number
from mpibvs.data.tables.table import listing
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.limits import MAX_COLUMNS

MAX_DEGREE = 12  # of a polynomial or a spline; a round choice, since high powers are nearly collinear
MAX_MAGNITUDE = 1e120  # weighted squares of larger values, summed over many rows, may overflow
_LEVELS_LISTED = 10  # in a message

Locate = Callable[[int], str]  # from a position in a block of rows to words that find it in the source


@dataclass(frozen=True)
class Variable:
    """A column or an expression: one number a row, a factor, a polynomial or a spline."""

    name: str = field(compare=False)
    tree: Tree
    factor: bool = False
    levels: tuple[str, ...] = ()  # the reference level first
    reference: str | None = None  # the level that the user wants first
    sum_coded: bool = False  # whether its contrasts sum to zero even as a main effect
    degree: int = 0  # of a polynomial
    basis: tuple[tuple[float, ...], ...] = ()  # coefficients of 1, x, x^2, ... in each orthogonal polynomial, or none
    spline: Spline | None = None  # then `degree` is its number of columns
    intervals: Intervals | None = None  # of cut(). Its value is then the number of the interval, from 0
    labels: tuple[str, ...] = ()  # of a factor whose values are 0, 1, ...
    indicators: bool = False  # a column for every level: as in R, in a product whose other part is no term

    @classmethod
    def of_column(cls, name: str) -> "Variable":
        return cls(name, ("column", name))

    @property
    def column(self) -> str | None:
        """The column that it stands for, unless it computes something."""
        return self.tree[1] if self.tree[0] == "column" and not self.degree and not self.intervals else None

    @property
    def width(self) -> int:
        """The number of its columns."""
        if not self.factor:
            return self.degree or 1
        if self.indicators:
            return len(self.levels)
        return max(0, len(self.levels) - 1)

    def column_names(self, alone: bool) -> list[str]:
        """The names of its columns, as a main effect if `alone`. T marks treatment contrasts, and S sum contrasts."""
        if not self.factor:
            return [f"{self.name}[{power + 1}]" for power in range(self.degree)] or [self.name]
        if self.indicators:
            return [f"{self.name}[{level}]" for level in self.levels]
        if alone and not self.sum_coded:
            return [f"{self.name}[T.{level}]" for level in self.levels[1:]]
        return [f"{self.name}[S.{level}]" for level in self.levels[:-1]]

    def values(self, columns: Mapping[str, np.ndarray], locate: Locate) -> np.ndarray:
        """The expression's value in each row, before any coding."""
        values = evaluate(self.tree, columns)
        if values.dtype != object:
            self._require_finite(values, columns, locate)
        if self.intervals is not None:
            values = self._interval_places(self.intervals, values, locate)
        if self.labels:
            return np.array(self.labels, object)[values.astype(int)]
        return values

    def _require_finite(self, values: np.ndarray, columns: Mapping[str, np.ndarray], locate: Locate) -> None:
        usable = np.abs(values) <= MAX_MAGNITUDE
        if usable.all():
            return
        row = int(np.argmin(usable))
        if np.isnan(values[row]):
            fault = "undefined"
        elif np.isinf(values[row]):
            fault = "infinite"
        else:
            fault = "too large"
        inputs = ", ".join(f"{name} is {columns[name][row]:g}" for name in columns_in(self.tree, levels=False))
        cure = "Correct the value, or leave the cell empty" if self.column else "Change the transform or the value"
        raise InputError(f"'{self.name}' is {fault} in {locate(row)}, where {inputs}. {cure}.", code=ErrorCode.VALUE)

    def _interval_places(self, intervals: Intervals, values: np.ndarray, locate: Locate) -> np.ndarray:
        """Each value's interval. A value outside them all is an error."""
        places = intervals.places(values)
        if not np.isnan(places).any():
            return places
        row = int(np.argmax(np.isnan(places)))
        cure = "with wider breaks, such as -Inf or Inf"
        if values[row] in intervals.breaks:
            cure = "with include.lowest=TRUE in cut()"
        raise InputError(
            f"'{self.name}' has no interval for {values[row]:g}, in {locate(row)}. Fit the model {cure}.",
            code=ErrorCode.VALUE,
        )

    def codes(self, columns: Mapping[str, np.ndarray], locate: Locate) -> np.ndarray:
        """The position of each row's level."""
        labels, rows = distinct_labels(self.values(columns, locate))
        known = {level: code for code, level in enumerate(self.levels)}
        for position, label in enumerate(labels):
            if label not in known:
                known[label] = self._respelt(label, locate(int(np.argmax(rows == position))))
        return np.array([known[label] for label in labels], dtype=np.intp)[rows]

    def _respelt(self, label: str, place: str) -> int:
        """The one level that is the same number or truth value, since 02 in one file is 2.0 in another."""
        matches = [code for code, level in enumerate(self.levels) if _meaning(level) == _meaning(label)]
        if len(matches) == 1:
            return matches[0]
        raise InputError(
            f"'{self.name}' has the level '{label}' in {place}, which is not among its known levels: "
            f"{listing(self.levels, _LEVELS_LISTED)}.{suggestion(label, self.levels)}",
            code=ErrorCode.VALUE,
        )

    def encode(self, columns: Mapping[str, np.ndarray], alone: bool, locate: Locate) -> np.ndarray:
        """Its columns of the design matrix, as [column, row].

        A factor alone is coded against its reference level. In a product it is coded to sum to zero, which spans
        the same space for any reference level, with or without the product's parents in the model. `sum_coded` and
        `indicators` override that. A polynomial with no `basis` has the raw powers.
        """
        if self.factor:
            codes = self.codes(columns, locate)
            indicators = (codes == np.arange(len(self.levels))[:, None]).astype(float)
            if self.indicators:
                return indicators
            if alone and not self.sum_coded:
                return indicators[1:]
            return indicators[:-1] - indicators[-1]
        values = self.values(columns, locate)
        if self.spline is not None:
            return self.spline.columns(values)
        if not self.degree:
            return values[None, :]
        with np.errstate(all="ignore"):
            powers = np.vander(values, self.degree + 1, increasing=True).T
            return np.array(self.basis) @ powers if self.basis else powers[1:]


Product = tuple[Variable, ...]  # a term; a square holds its variable twice


def _meaning(label: str) -> float | str:
    """The number or truth value that a label spells, or else the label."""
    number = parse_number(label, decimal_shown([label]) or ".")
    if number is not None:
        return number
    return {"true": 1.0, "false": 0.0}.get(label.casefold(), label)


def distinct_labels(values: np.ndarray) -> tuple[list[str], np.ndarray]:
    """The labels that occur, and each row's position among them."""
    if values.dtype == object:
        seen: dict[str, int] = {}
        rows = np.array([seen.setdefault(label, len(seen)) for label in values.tolist()], dtype=np.intp)
        return list(seen), rows
    numbers, rows = np.unique(values, return_inverse=True)
    return [number_label(number) for number in numbers.tolist()], rows


def variables_in(products: Iterable[Product]) -> list[Variable]:
    """The distinct variables of some terms, in the order in which they first occur."""
    return list(dict.fromkeys(variable for product in products for variable in product))


def columns_used(products: Iterable[Product]) -> list[str]:
    """The columns of the table that some terms read."""
    return list(dict.fromkeys(name for variable in variables_in(products) for name in columns_in(variable.tree)))


def term_name(product: Product) -> str:
    if len(product) == 2 and product[0] == product[1]:
        return f"{product[0].name}^2"
    return ":".join(variable.name for variable in product)


def term_width(product: Product) -> int:
    return math.prod(variable.width for variable in product)


def term_columns(product: Product) -> tuple[str, ...]:
    """The names of a term's columns of the design matrix."""
    if not any(variable.factor or variable.degree for variable in product):
        return (term_name(product),)
    parts = [variable.column_names(alone=len(product) == 1) for variable in product]
    return tuple(":".join(names) for names in itertools.product(*parts))


def check_size(n_columns: int, what: str) -> None:
    """Refuse a design matrix of too many columns. `what` opens the message."""
    if n_columns > MAX_COLUMNS:
        raise InputError(
            f"{what} would make {n_columns:,} columns or more, and the limit is {MAX_COLUMNS:,}. "
            "Choose fewer candidates, interactions or levels. `sample` takes more, if all are plain numeric columns.",
            code=ErrorCode.TOO_LARGE,
        )


def _interaction(product: Product, encoded: Mapping[Variable, np.ndarray], n_rows: int) -> np.ndarray:
    """Every product of one column from each variable, as [column, row]. The last variable changes fastest."""
    block = np.ones((1, n_rows))
    with np.errstate(all="ignore"):
        for variable in product:
            block = (block[:, None, :] * encoded[variable]).reshape(len(block) * variable.width, n_rows)
    return block


def design_columns(
    products: Sequence[Product], columns: Mapping[str, np.ndarray], n_rows: int, locate: Locate
) -> np.ndarray:
    """The design matrix of some rows, without the intercept, as [column, row]."""
    result = np.empty((sum(map(term_width, products)), n_rows))
    encoded: dict[Variable, np.ndarray] = {}  # a variable is often in many interactions
    start = 0
    for product in products:
        if len(product) == 1:
            block = product[0].encode(columns, alone=True, locate=locate)
        else:
            for variable in product:
                if variable not in encoded:
                    encoded[variable] = variable.encode(columns, alone=False, locate=locate)
            block = _interaction(product, encoded, n_rows)
        may_overflow = len(product) > 1 or product[0].degree
        if may_overflow and not (np.abs(block) <= MAX_MAGNITUDE).all():
            row = int(np.argmin((np.abs(block) <= MAX_MAGNITUDE).all(axis=0)))
            raise InputError(
                f"'{term_name(product)}' is too large in {locate(row)}. Rescale its columns.", code=ErrorCode.VALUE
            )
        result[start : start + len(block)] = block
        start += len(block)
    return result
