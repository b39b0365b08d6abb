"""New rows for prediction, encoded as the fitted rows were.

A design carries a `Recipe`: its terms, and what they learnt from the fitted rows, such as levels, knots and means.
`encode` follows it. No new row is dropped. One with a missing value gets NaN throughout, and so no prediction, unless
the fit imputed that column by its mean, as it does for genotypes and wide tables.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpibvs.data.design.design import Design
from mpibvs.data.formulas.missing import Needs
from mpibvs.data.formulas.recipe import Recipe
from mpibvs.data.formulas.transforms import columns_in, evaluate
from mpibvs.data.formulas.variables import Variable, columns_used, design_columns, variables_in
from mpibvs.data.tables.cells import CellReader, Columns, Kind
from mpibvs.data.tables.complete_rows import Block, filled
from mpibvs.data.tables.frames import as_frame
from mpibvs.data.tables.opening import is_path, open_table
from mpibvs.data.tables.options import DEFAULT_OPTIONS, ReadOptions, as_words
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import ErrorCode, InputError, as_known
from mpibvs.notes import Note, NoteCode

_ALIAS_TOLERANCE = 1e-6  # how far, relatively, a new row may depart from the fitted collinearity; a round choice
_COLUMNS_LISTED = 12  # in a message
_UNSEEN_ALLELE = "0"  # what PLINK writes for an allele that no sample has


@dataclass(frozen=True)
class NewRows:
    """Encoded rows, in the order in which they were given."""

    matrix: np.ndarray  # [row, column] those always in the model, then the candidates'; all NaN in an incomplete row
    weights: np.ndarray | None  # NaN where the weight itself is missing
    index: pd.Index
    notes: list[Note]
    offsets: np.ndarray | None = None


def encode(design: Design, new: Any, options: ReadOptions = DEFAULT_OPTIONS) -> NewRows:
    """The design columns of new rows, in the data's units. `new` is a path, a data frame, an array or the like."""
    recipe = design.load_recipe()
    options = replace(
        options,
        missing=(*as_words(options.missing), *recipe.missing),
        not_missing=(*as_words(options.not_missing), *recipe.not_missing),
    )
    notes: list[Note] = []
    frame = None if is_path(new) else _as_new_frame(new, recipe, len(design.always), notes)
    width = len(design.always_columns) + len(design.columns) + len(recipe.aliases)
    matrices = [np.empty((0, width))]
    quantities = [np.empty(0)]
    n_filled = 0
    lacking: set[str] = set()
    with open_table(new if frame is None else frame, options, keep_empty=True) as table:
        quantity = _offset_or_weights(design, recipe, table)
        needs = Needs(variables_in(recipe.terms))
        for rows, columns in _pieces(CellReader(table, options), recipe, quantity):
            n_filled += sum(int(np.isnan(columns[name]).sum()) for name in recipe.fills)
            block = Block(table, rows, filled(columns, recipe.fills))
            unmet = needs.unmet(block.columns)
            lacking.update(unmet)
            complete = ~_in_any(unmet, len(block))
            usable = block.select(complete)
            matrix = np.full((len(block), width), np.nan)
            matrix[complete] = design_columns(recipe.terms, usable.columns, len(usable), usable.locate).T
            matrices.append(matrix)
            if quantity is not None and recipe.offset:
                quantities.append(_offsets(quantity, block, complete))
            elif quantity is not None:
                quantities.append(block.weights(quantity.name, evaluate(quantity.tree, block.columns)))

    if recipe.fills:
        notes += _notes_on_filling(n_filled, lacking)
    matrix = _without_aliases(np.concatenate(matrices), recipe, notes)
    index = pd.RangeIndex(len(matrix)) if frame is None else frame.index
    values = None if quantity is None else np.concatenate(quantities)
    if recipe.offset:
        return NewRows(matrix, None, index, notes, offsets=values)
    return NewRows(matrix, values, index, notes)


def _offset_or_weights(design: Design, recipe: Recipe, table: RawTable) -> Variable | None:
    """Whichever the design has, since it never has both. None also if the new rows lack its columns, as they may."""
    quantity = recipe.offset or recipe.weights
    if quantity is None and design.weights:
        quantity = Variable.of_column(design.weights)
    known = set(table.names)
    if quantity is None or any(as_known(name, known) not in known for name in columns_in(quantity.tree)):
        return None
    return quantity


def _pieces(reader: CellReader, recipe: Recipe, quantity: Variable | None) -> Iterator[tuple[np.ndarray, Columns]]:
    """Runs of rows: their numbers, and their columns as the fit named them and counted their alleles."""
    table = reader.table
    kinds: dict[str, Kind] = {}
    if quantity is not None:
        numeric = columns_in(quantity.tree, levels=False)
        kinds = {name: "number" if name in numeric else "text" for name in columns_in(quantity.tree)}
    kinds |= recipe.inputs
    known = set(table.names)
    spelt = {name: as_known(name, known) for name in kinds}  # the letter case may differ
    table.require(spelt[name] for name in recipe.inputs)
    swapped = _with_swapped_alleles(recipe, table)
    for rows, found in reader.typed({spelt[name]: kind for name, kind in kinds.items()}):
        columns = {name: found[spelt[name]] for name in kinds}
        yield rows, {name: 2 - values if name in swapped else values for name, values in columns.items()}


def _in_any(masks: Columns, n_rows: int) -> np.ndarray:
    """The rows that some mask marks."""
    return np.any([np.zeros(n_rows, bool), *masks.values()], axis=0)


def _offsets(offset: Variable, block: Block, complete: np.ndarray) -> np.ndarray:
    """Each row's offset. It is -inf where there is no exposure, and NaN where the row lacks a value."""
    is_known = complete & ~_in_any(Needs([offset]).unmet(block.columns), len(block))
    is_unexposed = is_known & (evaluate(offset.tree, block.columns) == -np.inf)
    is_exposed = is_known & ~is_unexposed
    offsets = np.where(is_unexposed, -np.inf, np.nan)
    exposed = block.select(is_exposed)
    offsets[is_exposed] = offset.values(exposed.columns, exposed.locate)
    return offsets


def _notes_on_filling(n_filled: int, lacking: set[str]) -> Iterator[Note]:
    """Where some columns are imputed, the user must also hear of those that are not."""
    if n_filled:
        yield Note(
            NoteCode.VALUES_FILLED,
            f"Missing values in the new candidates, {n_filled:,} in all, are filled with the means of the fitted rows.",
        )
    if lacking:
        yield Note(NoteCode.PREDICTION, f"Rows with a missing value in {listing(sorted(lacking))} get no prediction.")


def _with_swapped_alleles(recipe: Recipe, table: RawTable) -> set[str]:
    """The variants of which the new file counts the other allele."""
    swapped = set()
    for name, theirs in table.alleles(recipe.alleles).items():
        ours = recipe.alleles[name]
        if _alleles_agree(ours, theirs):
            continue
        is_factor = recipe.inputs[name] == "text"  # its levels cannot be subtracted from 2
        if is_factor or not _alleles_agree(ours, theirs[::-1]):
            raise InputError(
                f"'{name}' has the alleles {'/'.join(theirs)} in {table.name}, and had {'/'.join(ours)} in the fit. "
                "Put both files on the same strand and build.",
                code=ErrorCode.MISMATCH,
            )
        swapped.add(name)
    return swapped


def _alleles_agree(ours: tuple[str, str], theirs: tuple[str, str]) -> bool:
    return all(a == b or _UNSEEN_ALLELE in (a, b) for a, b in zip(ours, theirs, strict=True))


def _without_aliases(matrix: np.ndarray, recipe: Recipe, notes: list[Note]) -> np.ndarray:
    """Remove the columns that were collinear in the fitted rows, with a note if they are not so in the new ones."""
    unseen = np.zeros(len(matrix), bool)
    for alias in recipe.aliases:
        parts = matrix[:, alias.others] * alias.slopes
        residuals = matrix[:, alias.column] - alias.constant - parts.sum(axis=1)
        unseen |= np.abs(residuals) > _ALIAS_TOLERANCE * (1 + np.abs(parts).sum(axis=1))
    if unseen.any():
        text = (
            f"{unseen.sum():,} of the new rows, first row {unseen.argmax() + 1:,}, combine levels or a group's values "
            "in a way that the fitted rows did not. The data cannot tell that effect, so do not rely on them."
        )
        notes.append(Note(NoteCode.PREDICTION, text))
    return np.delete(matrix, [alias.column for alias in recipe.aliases], axis=1)


def _as_new_frame(new: Any, recipe: Recipe, n_always: int, notes: list[Note]) -> pd.DataFrame:
    """A frame of the new rows. The columns of a bare array are taken in the order of the fitted table."""
    positional = recipe.positional
    if isinstance(new, pd.Series) and positional[0] in new.index:  # one row of a frame
        return as_frame(new.to_dict()).set_axis([new.name or 0])
    if not _is_bare_array(new):
        return as_frame(new)
    array = np.asanyarray(new, dtype=None if isinstance(new, np.ndarray) else object)
    if array.ndim == 1:
        array = array[:, None] if len(positional) == 1 else array[None, :]
    if recipe.places:
        return _columns_of_wide_array(array, recipe)
    if array.ndim != 2 or array.shape[1] != len(positional):
        raise InputError(
            f"An array of new rows needs the {len(positional):,} columns {listing(positional)} in that order, "
            f"not shape {array.shape}. A data frame is matched by name.",
            code=ErrorCode.TABLE,
        )
    in_terms = columns_used(recipe.terms[n_always:])
    if in_terms != [name for name in positional if name in in_terms]:
        text = (
            f"The array's columns are read in the order of the table, {listing(positional, _COLUMNS_LISTED)}, which is "
            "not that of the terms. `input_columns` lists them, and a data frame is matched by name."
        )
        notes.append(Note(NoteCode.READING, text))
    return pd.DataFrame(array, columns=list(positional))


def _is_bare_array(new: Any) -> bool:
    """Whether it is an array or a list whose columns have no names."""
    if isinstance(new, np.ndarray):
        return not new.dtype.names
    if isinstance(new, list | tuple):
        return not (new and isinstance(new[0], Mapping))
    return False


def _columns_of_wide_array(array: np.ndarray, recipe: Recipe) -> pd.DataFrame:
    """The few columns that the recipe uses, from an array that has all those of a wide table."""
    *places, n_columns = recipe.places
    if array.ndim != 2 or array.shape[1] != n_columns:
        raise InputError(
            f"An array of new rows needs all {n_columns:,} `input_columns`, not shape {array.shape}. "
            "A data frame is matched by name.",
            code=ErrorCode.TABLE,
        )
    return pd.DataFrame(array[:, places], columns=list(recipe.positional))
