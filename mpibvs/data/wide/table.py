"""A table with too many candidates for their cross-products. It stays a matrix, and gives a `Design` of any few."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mpibvs.data.design.copies import first_copies, probes
from mpibvs.data.design.cross_products import RootAccumulator
from mpibvs.data.design.design import Candidates, Design, Rows, Term, held_design
from mpibvs.data.formulas.recipe import Recipe, dump_recipe
from mpibvs.data.formulas.variables import Variable, columns_used
from mpibvs.data.tables.complete_rows import BLOCK_ROWS
from mpibvs.data.tables.matrix import Matrix, as_floats, canonical, chunks
from mpibvs.data.tables.table import RawTable
from mpibvs.sharing import NodeArray


@dataclass(frozen=True)
class Columns:
    """The candidates as the ranks get them."""

    values: NodeArray  # [column, row], in their own type
    gap: float  # what stands for one, besides NaN
    has_gaps: bool
    places: NodeArray  # [term] its column
    means: NodeArray  # [term] which also fills its gaps

    def __len__(self) -> int:
        return len(self.places.array)

    def centred(self, terms: slice | np.ndarray, rows: slice = slice(None)) -> np.ndarray:
        stored = self.values.array[self.places.array[terms], rows]
        values = as_floats(stored, self.gap) if self.has_gaps else stored.astype(float)
        values -= self.means.array[terms, None]
        if self.has_gaps:
            values[np.isnan(values)] = 0
        return values


class Tallies(NamedTuple):
    """By column of a matrix."""

    means: np.ndarray
    n_gaps: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    products: np.ndarray  # with the probes for copies
    digest: str


def _row_sums(values: np.ndarray, frequencies: np.ndarray | None) -> np.ndarray:
    return values.sum(axis=1) if frequencies is None else values @ frequencies


def tally(matrix: Matrix, frequencies: np.ndarray | None = None) -> Tallies:
    stored, digest = matrix.values.array, hashlib.sha256()
    (means, n_gaps, lowest, highest), directions = np.zeros((4, len(stored))), probes(stored.shape[1])
    products = np.zeros((len(stored), 2))
    n_rows = stored.shape[1] if frequencies is None else frequencies.sum()
    for part in chunks(*stored.shape):
        values = as_floats(stored[part], matrix.missing_code)
        values[matrix.irregular[part]] = 0
        gaps = np.isnan(values)
        plain = stored.dtype.kind == "i" and not gaps.any()
        digest.update(np.ascontiguousarray(canonical(stored[part] if plain else values)).data)
        known = stored[part] if plain else values
        lowest[part], highest[part] = np.fmin.reduce(known, axis=1), np.fmax.reduce(known, axis=1)
        values -= lowest[part, None]
        values[gaps], n_gaps[part] = 0, 0 if plain else _row_sums(gaps, frequencies)
        shifts = _row_sums(values, frequencies) / np.maximum(n_rows - n_gaps[part], 1)
        values -= shifts[:, None]
        values[gaps], means[part] = 0, lowest[part] + shifts
        lengths = np.sqrt(np.einsum("ij,ij->i", values, values))
        products[part] = values @ directions / np.where(lengths > 0, lengths, 1)[:, None]
    return Tallies(means, n_gaps, lowest, highest, products, digest.hexdigest())


def joined(blocks: Iterable[Rows]) -> Rows:
    numbers, values, *optional = zip(*blocks, strict=True)
    weights, frequencies = (None if parts[0] is None else np.concatenate(parts) for parts in optional)
    return Rows(np.concatenate(numbers), np.hstack(values), weights, frequencies)


@dataclass(frozen=True)
class WideTable:
    head: Design  # of the response and the terms in every model alone
    rows: Rows  # its values
    recipe: Recipe  # and its recipe
    columns: Columns
    names: list[str]
    copies: np.ndarray  # [term] the first of them
    source: RawTable | None = None  # where the columns are from, unless the table was read as a narrow one

    def blocks(self, terms: np.ndarray) -> Iterator[Rows]:
        numbers, head, *optional = self.rows
        for part in chunks(len(numbers), 1, BLOCK_ROWS):
            values = self.columns.centred(terms, part) + self.columns.means.array[terms, None]
            values = np.vstack([head[:-1, part], values, head[-1:, part]])
            weights, frequencies = (None if given is None else given[part] for given in optional)
            yield Rows(numbers[part], values, weights, frequencies)

    def _recipe(self, terms: np.ndarray) -> Recipe:
        recipe, names = self.recipe, [self.names[term] for term in terms]
        products = [*recipe.terms, *((Variable.of_column(name),) for name in names)]
        fills = dict(zip(names, self.columns.means.array[terms].tolist(), strict=True))
        inputs, used = recipe.inputs | dict.fromkeys(names, "number"), set(columns_used(products))
        places = {name: place for place, name in enumerate(recipe.positional) if name in used}
        return replace(
            recipe,
            inputs=inputs,  # type: ignore[arg-type]
            terms=products,
            positional=tuple(places),
            places=(*places.values(), len(recipe.positional)),
            fills=fills | recipe.fills,
            alleles=self.source.alleles(used) if self.source else {},
        ).of_terms()

    def design(self, terms: np.ndarray) -> Design:
        head, accumulator = self.head, RootAccumulator(len(self.head.means) + len(terms))
        for block in self.blocks(terms):
            accumulator.add(*block[1:])
        return replace(
            head,
            terms=tuple(Term(self.names[term], (self.names[term],)) for term in terms),
            means=accumulator.means,
            root=np.ascontiguousarray(accumulator.root),
            recipe=dump_recipe(self._recipe(terms)),
            candidates=Candidates(self.names, terms),
        )


def columns_of(matrix: Matrix, tallies: Tallies, kept: np.ndarray) -> tuple[Columns, np.ndarray]:
    """The kept columns, and the first copy of each."""
    about = NodeArray.copy_of(np.flatnonzero(kept)), NodeArray.copy_of(tallies.means[kept])
    return Columns(matrix.values, matrix.missing_code, bool(tallies.n_gaps.any()), *about), first_copies(
        tallies.products[kept]
    )


def widened(design: Design, blocks: Iterable[Rows]) -> WideTable | None:
    """A design that was read whole, in the wide form. None unless each candidate is one column."""
    recipe, n_always, n_terms = design.load_recipe(), len(design.always_columns), len(design.terms)
    if recipe.aliases or len(design.columns) != n_terms:
        return None
    rows, head = joined(blocks), [*range(n_always), -1]
    matrix = Matrix(NodeArray.copy_of(rows.values[n_always:-1]), np.nan, np.zeros(n_terms, bool))
    columns, copies = columns_of(matrix, tally(matrix, rows.frequencies), np.ones(n_terms, bool))
    alone, names = held_design(design, np.zeros(0, int)), design.term_names
    recipe = replace(recipe, terms=recipe.terms[:-n_terms])
    return WideTable(alone, rows._replace(values=rows.values[head]), recipe, columns, names, copies)
