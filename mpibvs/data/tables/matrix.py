"""The many numeric columns of a wide table as one matrix, in the smallest type that holds them exactly."""

import math
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.table import Tile, Words
from mpibvs.errors import InputError
from mpibvs.sharing import NodeArray

TYPES = (np.int8, np.int16, np.float32, np.float64)  # each holds the values of those before it
CHUNK_CELLS = 2**17  # as doubles they stay in the cache
_MOST_REMEMBERED = 100_000


class Matrix(NamedTuple):
    values: NodeArray  # [column, row]
    gap: float  # what stands for one
    irregular: np.ndarray  # [column] whether it holds anything but finite numbers and gaps


def chunks(n_columns: int, n_rows: int, cells: int = CHUNK_CELLS) -> Iterator[slice]:
    step = max(cells // max(n_rows, 1), 1)
    return (slice(start, min(start + step, n_columns)) for start in range(0, n_columns, step))


def _gap_of(kind: type | np.dtype) -> float:
    return np.iinfo(kind).min + 1 if np.issubdtype(kind, np.integer) else math.nan


def _smallest(block: np.ndarray) -> int:
    """A place in `TYPES`."""
    known = np.nan_to_num(block) if block.dtype.kind == "f" else block
    if block.dtype.kind != "f" or (known == np.rint(known)).all():
        low, high = int(known.min()), int(known.max())
        for place, kind in enumerate(TYPES[:2]):
            if _gap_of(kind) < low and high <= -_gap_of(kind):
                return place
    with np.errstate(over="ignore"):
        return 2 if (known == known.astype(np.float32)).all() else 3


def _stored_as(block: np.ndarray, kind: type | np.dtype) -> np.ndarray:
    whole = block.dtype.kind == "f" and np.issubdtype(kind, np.integer)
    return (np.where(np.isnan(block), _gap_of(kind), block) if whole else block).astype(kind, copy=False)


def as_floats(block: np.ndarray, gap: float) -> np.ndarray:
    values = block.astype(float)
    if not math.isnan(gap):
        values[block == int(gap)] = math.nan
    return values


def canonical(block: np.ndarray) -> np.ndarray:
    """The same bytes for the same numbers, whatever type they came in."""
    kind = TYPES[_smallest(block)]
    stored = _stored_as(block, kind)
    return stored if np.issubdtype(kind, np.integer) else np.where(np.isnan(stored), kind(math.nan), stored + 0)


def _room(shape: tuple[int, int], kind: type, earlier: NodeArray | None) -> NodeArray:
    needed, memory = (
        math.prod(shape) * np.dtype(kind).itemsize,
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
    )
    if needed > 0.9 * memory:
        raise InputError(
            f"{shape[1]:,} rows of {shape[0]:,} columns need {needed / 2**30:,.0f} GB as {np.dtype(kind).name}, and "
            f"this machine has {memory / 2**30:,.0f}. Use a larger one, or fewer columns."
        )
    room = NodeArray.zeros(shape, kind)
    if earlier is not None:
        for part in chunks(*shape):
            room.array[part] = _stored_as(as_floats(earlier.array[part], _gap_of(earlier.array.dtype)), kind)
    return room


class _Numbers(dict[str, float]):
    """Cells of text to numbers. Genotypes have few spellings, so each is parsed once."""

    def __init__(self, reader: CellReader) -> None:
        self.reader = reader

    def __missing__(self, cell: str) -> float:
        value = self.reader.plain_number(cell)
        if len(self) < _MOST_REMEMBERED:
            self[cell] = value
        return value

    def of(self, cells: Sequence[str]) -> np.ndarray:
        if len(self) == _MOST_REMEMBERED and self.reader.usual_decimal == "." and "_" not in "".join(cells):
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        return np.fromiter(map(self.__getitem__, cells), float, len(cells))


def _from_pieces(reader: CellReader, places: np.ndarray) -> Iterator[Tile]:
    names = [reader.table.names[place] for place in places]
    for piece in reader.table.pieces(names, ()):
        values = np.empty((len(names), len(piece.rows)))
        for line, name in zip(values, names, strict=True):
            numbers, words = reader.numbers(name, piece)
            cells = piece.columns[name]
            is_text = words is not None or (isinstance(cells, Words) and cells.declared)
            line[:] = math.inf if is_text else numbers
        yield Tile(0, piece.rows, values)


def read_matrix(reader: CellReader, places: np.ndarray, rows: np.ndarray) -> Matrix:
    """Of the columns in those places, and the rows with those numbers. An array in the right form is not copied."""
    table, shape, numbers = reader.table, (len(places), len(rows)), _Numbers(reader)
    codes = [] if table.loci else reader.gap_numbers
    store, level, irregular, n_cells = None, -1, np.zeros(len(places), bool), 0
    for first, numbered, values in table.tiles(places) if table.tiles else _from_pieces(reader, places):
        if not (used := np.isin(numbered, rows)).any():
            continue
        if not isinstance(values, np.ndarray):
            values = np.array([numbers.of(cells) for cells in values]).T
        start = int(np.searchsorted(rows, numbered[used][0]))
        as_it_is = values.shape == shape and used.all() and values.flags.c_contiguous and not codes
        as_it_is = as_it_is and table.typed and not table.loci and values.dtype in TYPES
        for part in chunks(*values.shape):
            block, there = values[part], slice(first + part.start, first + part.stop)
            block = np.ascontiguousarray(block if used.all() else block[:, used])
            n_cells += block.size
            if block.dtype.kind == "f" and (odd := np.isinf(block)).any():
                irregular[there] |= odd.any(axis=1)
                block = np.where(odd, 0, block)
            if not as_it_is:
                block = np.where(np.isin(block, codes), math.nan, block) if codes else block
                if store is None or (level < len(TYPES) - 1 and _smallest(block) > level):
                    store = _room(shape, TYPES[level := _smallest(block)], store)
                store.array[there, start : start + block.shape[1]] = _stored_as(block, TYPES[level])
        if as_it_is:
            return Matrix(NodeArray(values), math.nan, irregular)
    if store is None or n_cells != math.prod(shape):
        raise InputError(f"{table.name} has changed since it was first read.")
    return Matrix(store, _gap_of(store.array.dtype), irregular)
