"""A wide table: one with too many candidates for their cross-products.

Its candidates stay a matrix of values, which the ranks on a machine share. Each is one column. The sampler scans that
matrix, and asks for an ordinary `Design` of any few candidates. The head of the table is the rest of the regression:
the response, and the terms that are in every model. A missing value counts as its column's mean.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.copies import N_PROBES, first_copies, probes
from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.design import Candidates, Design, Rows, Term, held_design
from mpibvs.data.formulas.recipe import Recipe, dump_recipe
from mpibvs.data.formulas.variables import Variable, columns_used
from mpibvs.data.tables.cells import Kind
from mpibvs.data.tables.complete_rows import BLOCK_ROWS
from mpibvs.data.tables.matrix import Matrix, as_floats, canonical, chunks
from mpibvs.data.tables.table import RawTable
from mpibvs.sharing import NodeArray


@dataclass(frozen=True)
class Columns:
    """The candidates as the ranks get them. The matrix may also have columns that were left out."""

    values: NodeArray  # [column, row], in the smallest type that holds them, or as floats from `widened`
    missing_code: float  # what stands for a missing value, besides NaN
    has_missing: bool
    places: NodeArray  # [candidate] its column
    means: NodeArray  # [candidate] which also fills its missing values

    def __len__(self) -> int:
        return len(self.places.array)

    def centred(self, terms: slice | np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        """These candidates less their means, as [term, row]. A missing value becomes 0."""
        stored = self.values.array[self.places.array[terms], rows]
        values = as_floats(stored, self.missing_code) if self.has_missing else stored.astype(float)
        values -= self.means.array[terms, None]
        if self.has_missing:
            values[np.isnan(values)] = 0
        return values


class Tallies(NamedTuple):
    """Summaries of each column of a matrix. In `means` and `n_missing`, rows count by their frequencies."""

    means: np.ndarray
    n_missing: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    products: np.ndarray  # [column, probe] of the centred unit column with random directions; see `columns_of`
    digest: str  # of all the values, whatever type they are stored in

    @property
    def ranges(self) -> np.ndarray:
        return self.highest - self.lowest


def _sums_over_rows(values: np.ndarray, frequencies: np.ndarray | None) -> np.ndarray:
    return values.sum(axis=1) if frequencies is None else values @ frequencies


def tally(matrix: Matrix, frequencies: np.ndarray | None = None) -> Tallies:
    """One pass over the matrix, a few columns at a time. A column that is not all numbers counts as zeros."""
    stored = matrix.values.array
    n_columns, n_table_rows = stored.shape
    n_rows = n_table_rows if frequencies is None else frequencies.sum()
    means, n_missing, lowest, highest = np.zeros((4, n_columns))
    products = np.zeros((n_columns, N_PROBES))
    directions = probes(n_table_rows)
    digest = hashlib.sha256()
    for part in chunks(n_columns, n_table_rows):
        values = as_floats(stored[part], matrix.missing_code)
        values[matrix.irregular[part]] = 0
        is_missing = np.isnan(values)
        if stored.dtype.kind == "i" and not is_missing.any():
            source = stored[part]  # the same numbers in fewer bytes
        else:
            source = values
            n_missing[part] = _sums_over_rows(is_missing, frequencies)
        digest.update(np.ascontiguousarray(canonical(source)).data)
        lowest[part] = np.fmin.reduce(source, axis=1)
        highest[part] = np.fmax.reduce(source, axis=1)

        # The mean is taken about the lowest value, so that a large offset costs it no digits.
        values -= lowest[part, None]
        values[is_missing] = 0
        above_lowest = _sums_over_rows(values, frequencies) / np.maximum(n_rows - n_missing[part], 1)
        means[part] = lowest[part] + above_lowest
        values -= above_lowest[:, None]
        values[is_missing] = 0

        lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
        products[part] = values @ directions / np.where(lengths > 0, lengths, 1)[:, None]
    return Tallies(means, n_missing, lowest, highest, products, digest.hexdigest())


def joined(blocks: Iterable[Rows]) -> Rows:
    """All the blocks as one."""
    numbers, values, weights, frequencies = zip(*blocks, strict=True)
    return Rows(
        np.concatenate(numbers),
        np.hstack(values),
        None if weights[0] is None else np.concatenate(weights),
        None if frequencies[0] is None else np.concatenate(frequencies),
    )


@dataclass(frozen=True)
class WideTable:
    """The head of a regression, and its candidates. A method's `terms` are places among those."""

    head: Design  # of the response and the terms in every model alone
    rows: Rows  # the head's values: the columns in every model, then the response
    recipe: Recipe  # the head's way to encode new rows
    columns: Columns
    names: list[str]  # [candidate]
    copies: np.ndarray  # [candidate] the first candidate that is a copy of it, which may be itself
    source: RawTable | None = None  # where the columns are from, unless the table was read as a narrow one

    def blocks(self, terms: np.ndarray) -> Iterator[Rows]:
        """The rows of the design of these candidates, in the same blocks as a narrow table would give."""
        numbers, head, weights, frequencies = self.rows
        for part in chunks(len(numbers), 1, BLOCK_ROWS):
            candidates = self.columns.centred(terms, part) + self.columns.means.array[terms, None]
            yield Rows(
                numbers[part],
                np.vstack([head[:-1, part], candidates, head[-1:, part]]),
                None if weights is None else weights[part],
                None if frequencies is None else frequencies[part],
            )

    def design(self, terms: np.ndarray) -> Design:
        """The design of the head and these candidates."""
        accumulator = RootAccumulator(len(self.head.means) + len(terms))
        for block in self.blocks(terms):
            accumulator.add(block.values, block.weights, block.frequencies)
        return replace(
            self.head,
            terms=tuple(Term(self.names[term], (self.names[term],)) for term in terms),
            means=accumulator.means,
            root=np.ascontiguousarray(accumulator.root),
            recipe=dump_recipe(self._recipe(terms)),
            candidates=Candidates(self.names, terms),
        )

    def _recipe(self, terms: np.ndarray) -> Recipe:
        """The head's recipe with these candidates added. A bare array of new rows must still have all the columns.

        So `places` says where the used ones stand in such an array, and ends with its number of columns.
        """
        recipe = self.recipe
        names = [self.names[term] for term in terms]
        products = [*recipe.terms, *((Variable.of_column(name),) for name in names)]
        kinds: dict[str, Kind] = dict.fromkeys(names, "number")
        fills = dict(zip(names, self.columns.means.array[terms].tolist(), strict=True))
        used = set(columns_used(products))
        places = {name: place for place, name in enumerate(recipe.positional) if name in used}
        return replace(
            recipe,
            inputs=recipe.inputs | kinds,
            terms=products,
            positional=tuple(places),
            places=(*places.values(), len(recipe.positional)),
            fills=fills | recipe.fills,
            alleles=self.source.alleles(used) if self.source else {},
        ).of_terms()


def columns_of(matrix: Matrix, tallies: Tallies, kept: np.ndarray) -> tuple[Columns, np.ndarray]:
    """The columns that `kept` marks, and the first copy of each.

    Copies are columns whose correlation is 1 or -1. They are found by their `products`, which are equal but for sign.
    """
    columns = Columns(
        matrix.values,
        matrix.missing_code,
        has_missing=bool(tallies.n_missing.any()),
        places=NodeArray.copy_of(np.flatnonzero(kept)),
        means=NodeArray.copy_of(tallies.means[kept]),
    )
    return columns, first_copies(tallies.products[kept])


def widened(design: Design, blocks: Iterable[Rows]) -> WideTable | None:
    """A design that was read whole, in the wide form, for a sampler that gains by it.

    None unless each candidate is one column and the recipe has no aliases.
    """
    recipe = design.load_recipe()
    n_always = len(design.always_columns)
    n_terms = len(design.terms)
    if recipe.aliases or len(design.columns) != n_terms:
        return None
    rows = joined(blocks)
    matrix = Matrix(NodeArray.copy_of(rows.values[n_always:-1]), np.nan, irregular=np.zeros(n_terms, bool))
    columns, copies = columns_of(matrix, tally(matrix, rows.frequencies), kept=np.ones(n_terms, bool))
    return WideTable(
        head=held_design(design, np.zeros(0, int)),
        rows=rows._replace(values=rows.values[[*range(n_always), -1]]),
        recipe=replace(recipe, terms=recipe.terms[:-n_terms]),
        columns=columns,
        names=design.term_names,
        copies=copies,
    )
