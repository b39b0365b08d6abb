"""New rows encoded as the training rows were, from the recipe that a design carries."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mpibvs.data.design.design import Design
from mpibvs.data.formulas.missing import Needs
from mpibvs.data.formulas.recipe import Recipe
from mpibvs.data.formulas.transforms import columns_in, evaluate
from mpibvs.data.formulas.variables import Variable, columns_used, design_columns, variables_in
from mpibvs.data.tables.cells import CellReader, Kind
from mpibvs.data.tables.complete_rows import Block, filled
from mpibvs.data.tables.frames import as_frame
from mpibvs.data.tables.opening import is_path, open_table
from mpibvs.data.tables.options import DEFAULT_OPTIONS, ReadOptions, as_words
from mpibvs.data.tables.table import RawTable, listing
from mpibvs.errors import InputError, as_known


@dataclass(frozen=True)
class NewRows:
    matrix: np.ndarray  # the columns always in the model, then the candidates'; all NaN in a row with a gap
    weights: np.ndarray | None  # NaN where the weight itself is missing
    index: pd.Index
    notes: list[str]
    offsets: np.ndarray | None = None


def encode(design: Design, new: Any, options: ReadOptions = DEFAULT_OPTIONS) -> NewRows:
    """The design columns of new rows, in the data's units."""
    recipe = design.load_recipe()
    options = replace(
        options,
        missing=(*as_words(options.missing), *recipe.missing),
        not_missing=(*as_words(options.not_missing), *recipe.not_missing),
    )
    notes: list[str] = []
    frame = None if is_path(new) else _as_new_frame(new, recipe, len(design.always), notes)
    width = len(design.always_columns) + len(design.columns) + len(recipe.aliases)
    matrices, weights = [np.empty((0, width))], [np.empty(0)]
    # A design has weights or an offset, or neither. New rows may lack them.
    weight = recipe.offset or recipe.weights or (Variable.of_column(design.weights) if design.weights else None)
    with open_table(new if frame is None else frame, options, keep_empty=True) as table:
        weighing = columns_in(weight.tree) if weight else []
        known = set(table.names)
        spelt = {name: as_known(name, known) for name in [*recipe.inputs, *weighing]}
        table.require(spelt[name] for name in recipe.inputs)
        if not all(spelt[name] in known for name in weighing):
            weight, weighing = None, []
        numeric = columns_in(weight.tree, levels=False) if weight else []
        kinds: dict[str, Kind] = {name: "number" if name in numeric else "text" for name in weighing}
        kinds |= recipe.inputs
        reversed_, n_filled, blank = _counted_otherwise(recipe, table), 0, set[str]()
        needs = Needs(variables_in(recipe.terms))
        for rows, found in CellReader(table, options).typed({spelt[name]: kind for name, kind in kinds.items()}):
            columns = {name: 2 - found[spelt[name]] if name in reversed_ else found[spelt[name]] for name in kinds}
            n_filled += sum(int(np.isnan(columns[name]).sum()) for name in recipe.fills)
            block = Block(table, rows, filled(columns, recipe.fills))
            unmet = needs.unmet(block.columns)
            complete = ~np.any([np.zeros(len(block), bool), *unmet.values()], axis=0)
            usable = block.select(complete)
            blank |= set(unmet) if recipe.fills else set()
            matrices.append(np.full((len(block), width), np.nan))
            matrices[-1][complete] = design_columns(recipe.terms, usable.columns, len(usable), usable.locate).T
            if weight is not None and recipe.offset:
                given = ~np.any([~complete, *Needs([weight]).unmet(block.columns).values()], axis=0)
                unexposed = given & (evaluate(weight.tree, block.columns) == -np.inf)
                given &= ~unexposed
                weights.append(np.where(unexposed, -np.inf, np.nan))
                weights[-1][given] = weight.values((usable := block.select(given)).columns, usable.locate)
            elif weight is not None:
                weights.append(block.weights(weight.name, evaluate(weight.tree, block.columns)))
    notes += [f"Gaps in the new candidates, {n_filled:,} in all, are filled with the means of the fitted rows."] * (
        n_filled > 0
    )
    notes += [f"Rows with a gap in {listing(sorted(blank))} get no prediction."] * bool(blank)
    matrix = _without_aliases(np.concatenate(matrices), recipe, notes)
    index = pd.RangeIndex(len(matrix)) if frame is None else frame.index
    values = None if weight is None else np.concatenate(weights)
    return NewRows(matrix, None if recipe.offset else values, index, notes, values if recipe.offset else None)


def _counted_otherwise(recipe: Recipe, table: RawTable) -> set[str]:
    """The variants of which the new file counts the other allele. PLINK writes 0 for an allele that no sample has."""
    found = set()
    for name, theirs in table.alleles(recipe.alleles).items():
        ours = recipe.alleles[name]
        same, swapped = (
            all(a == b or "0" in (a, b) for a, b in zip(ours, side, strict=True)) for side in (theirs, theirs[::-1])
        )
        if not (same or (swapped and recipe.inputs[name] != "text")):
            raise InputError(
                f"'{name}' has the alleles {'/'.join(theirs)} in {table.name}, and had {'/'.join(ours)} in the fit. "
                "Put both files on the same strand and build."
            )
        found |= set() if same else {name}
    return found


def _without_aliases(matrix: np.ndarray, recipe: Recipe, notes: list[str]) -> np.ndarray:
    unseen = np.zeros(len(matrix), bool)
    for alias in recipe.aliases:
        parts = matrix[:, alias.others] * alias.slopes
        unseen |= np.abs(matrix[:, alias.column] - alias.constant - parts.sum(axis=1)) > 1e-6 * (
            1 + np.abs(parts).sum(axis=1)
        )
    if unseen.any():
        notes.append(
            f"{unseen.sum():,} of the new rows, first row {unseen.argmax() + 1:,}, combine levels or a group's values "
            "in a way that the fitted rows did not. The data cannot tell that effect, so do not rely on them."
        )
    return np.delete(matrix, [alias.column for alias in recipe.aliases], axis=1)


def _as_new_frame(new: Any, recipe: Recipe, n_always: int, notes: list[str]) -> pd.DataFrame:
    """A frame of the new rows. The columns of a bare array are taken in the order of the training table."""
    positional = recipe.positional
    if isinstance(new, pd.Series) and positional[0] in new.index:
        return as_frame(new.to_dict()).set_axis([new.name or 0])
    records = isinstance(new, list | tuple) and new and isinstance(new[0], Mapping)
    if records or not isinstance(new, np.ndarray | list | tuple) or (isinstance(new, np.ndarray) and new.dtype.names):
        return as_frame(new)
    array = np.asanyarray(new, dtype=None if isinstance(new, np.ndarray) else object)
    if array.ndim == 1:
        array = array[:, None] if len(positional) == 1 else array[None, :]
    if recipe.places:
        if array.ndim != 2 or array.shape[1] != recipe.places[-1]:
            raise InputError(
                f"An array of new rows needs all {recipe.places[-1]:,} `input_columns`, not shape {array.shape}. "
                "A data frame is matched by name."
            )
        return pd.DataFrame(array[:, recipe.places[:-1]], columns=list(positional))
    if array.ndim != 2 or array.shape[1] != len(positional):
        raise InputError(
            f"An array of new rows needs the {len(positional):,} columns {listing(positional)} in that order, "
            f"not shape {array.shape}. A data frame is matched by name."
        )
    in_terms = columns_used(recipe.terms[n_always:])
    if in_terms != [name for name in positional if name in in_terms]:
        notes.append(
            f"The array's columns are read in the order of the table, {listing(positional, 12)}, which is not that of "
            "the terms. `input_columns` lists them, and a data frame is matched by name."
        )
    return pd.DataFrame(array, columns=list(positional))
