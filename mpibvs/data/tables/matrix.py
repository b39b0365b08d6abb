"""The many numeric columns of a wide table as one matrix, in the smallest type that holds them exactly.

A wide table has too many columns for a matrix of cross-products, so its values are kept instead, once on each machine.
Genotypes then take one byte each. The table arrives in tiles, which are rectangles of its cells. The matrix starts in
the type that the first of them needs, and is copied to a wider one when a later one does not fit. Integers have no NaN,
so there a reserved code stands for a missing value.
"""

import math
import os
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.table import Tile, Words
from mpibvs.errors import ErrorCode, InputError
from mpibvs.sharing import NodeArray

TYPES = (np.int8, np.int16, np.float32, np.float64)  # each holds the values of those before it
CHUNK_CELLS = 2**17  # as doubles they stay in the cache
_MOST_REMEMBERED = 100_000  # distinct cells of text whose numbers are kept; a round bound on memory
_USABLE_MEMORY = 0.9  # the fraction of the machine's that the matrix may take; a round guess


class Matrix(NamedTuple):
    values: NodeArray  # [column, row]
    missing_code: float  # what stands for a missing value
    irregular: np.ndarray  # [column] whether it holds anything but finite numbers and missing values


def chunks(n_columns: int, n_rows: int, cells: int = CHUNK_CELLS) -> Iterator[slice]:
    """Runs of columns that each hold about so many cells."""
    step = max(cells // max(n_rows, 1), 1)
    return (slice(start, min(start + step, n_columns)) for start in range(0, n_columns, step))


def _missing_code_of(kind: type | np.dtype) -> float:
    return np.iinfo(kind).min + 1 if np.issubdtype(kind, np.integer) else math.nan


def _smallest(block: np.ndarray) -> int:
    """The place in `TYPES` of the first that holds these values exactly."""
    known = np.nan_to_num(block) if block.dtype.kind == "f" else block
    if block.dtype.kind != "f" or (known == np.rint(known)).all():
        low = int(known.min())
        high = int(known.max())
        for place, kind in enumerate(TYPES[:2]):  # the integers, whose code for a missing value must stay free
            if _missing_code_of(kind) < low and high <= -_missing_code_of(kind):
                return place
    with np.errstate(over="ignore"):
        fits_single = (known == known.astype(np.float32)).all()
    return TYPES.index(np.float32 if fits_single else np.float64)


def _stored_as(block: np.ndarray, kind: type | np.dtype) -> np.ndarray:
    if block.dtype.kind == "f" and np.issubdtype(kind, np.integer):
        block = np.where(np.isnan(block), _missing_code_of(kind), block)
    return block.astype(kind, copy=False)


def as_floats(block: np.ndarray, missing_code: float) -> np.ndarray:
    """Stored values as doubles, with NaN for a missing value."""
    values = block.astype(float)
    if not math.isnan(missing_code):
        values[block == int(missing_code)] = math.nan
    return values


def canonical(block: np.ndarray) -> np.ndarray:
    """The same bytes for the same numbers, whatever type they came in."""
    kind = TYPES[_smallest(block)]
    stored = _stored_as(block, kind)
    if np.issubdtype(kind, np.integer):
        return stored
    # NaN has many bit patterns, and adding 0 turns -0.0 into 0.0.
    return np.where(np.isnan(stored), kind(math.nan), stored + 0)


def _allocate(shape: tuple[int, int], kind: type, earlier: NodeArray | None) -> NodeArray:
    """A new matrix of this type, with the values of the earlier one if there is one."""
    needed = math.prod(shape) * np.dtype(kind).itemsize
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    if needed > _USABLE_MEMORY * memory:
        raise InputError(
            f"{shape[1]:,} rows of {shape[0]:,} columns need {needed / 2**30:,.0f} GB as {np.dtype(kind).name}, and "
            f"this machine has {memory / 2**30:,.0f}. Use a larger one, or fewer columns.",
            code=ErrorCode.TOO_LARGE,
        )
    matrix = NodeArray.zeros(shape, kind)
    if earlier is not None:
        for part in chunks(*shape):
            matrix.array[part] = _stored_as(as_floats(earlier.array[part], _missing_code_of(earlier.array.dtype)), kind)
    return matrix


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
        """The numbers of a row. Once the memory of cells is full they are measurements, and NumPy is quicker."""
        if len(self) == _MOST_REMEMBERED and self.reader.usual_decimal == "." and "_" not in "".join(cells):
            try:
                return np.array(cells, float)
            except ValueError:
                pass
        return np.fromiter(map(self.__getitem__, cells), float, len(cells))


def _from_pieces(reader: CellReader, places: np.ndarray) -> Iterator[Tile]:
    """Tiles for a format that has no quicker way to them than its pieces."""
    names = [reader.table.names[place] for place in places]
    for piece in reader.table.pieces(names, ()):
        values = np.empty((len(names), len(piece.rows)))
        for column, name in zip(values, names, strict=True):
            numbers, words = reader.numbers(name, piece)
            cells = piece.columns[name]
            is_text = words is not None or (isinstance(cells, Words) and cells.declared)
            column[:] = math.inf if is_text else numbers
        yield Tile(0, piece.rows, values)


def _without_infinities(block: np.ndarray, irregular: np.ndarray) -> np.ndarray:
    """The block with 0 for each cell that is no finite number. Their columns are marked in `irregular`."""
    if block.dtype.kind != "f":
        return block
    infinite = np.isinf(block)
    if not infinite.any():
        return block
    irregular |= infinite.any(axis=1)
    return np.where(infinite, 0, block)


def _with_room_for(block: np.ndarray, store: NodeArray | None, shape: tuple[int, int]) -> NodeArray:
    """The matrix so far, in a type that also holds this block."""
    if store is None:
        return _allocate(shape, TYPES[_smallest(block)], None)
    present = TYPES.index(store.array.dtype.type)
    if present == len(TYPES) - 1:
        return store
    needed = _smallest(block)
    return _allocate(shape, TYPES[needed], store) if needed > present else store


def read_matrix(reader: CellReader, places: np.ndarray, rows: np.ndarray) -> Matrix:
    """The columns in those places, for the rows with those numbers. An array in the right form is not copied."""
    table = reader.table
    shape = (len(places), len(rows))
    numbers = _Numbers(reader)
    missing_numbers = [] if table.loci else reader.missing_numbers
    may_borrow = table.typed and not table.loci and not missing_numbers
    irregular = np.zeros(len(places), bool)
    store = None
    n_cells = 0
    tiles = table.tiles(places) if table.tiles else _from_pieces(reader, places)
    for first_column, row_numbers, values in tiles:
        used = np.isin(row_numbers, rows)
        if not used.any():
            continue
        if not isinstance(values, np.ndarray):
            values = np.array([numbers.of(cells) for cells in values]).T
        first_row = int(np.searchsorted(rows, row_numbers[used][0]))
        is_whole_matrix = values.shape == shape and used.all()
        borrowed = may_borrow and is_whole_matrix and values.flags.c_contiguous and values.dtype in TYPES
        for part in chunks(*values.shape):
            columns = slice(first_column + part.start, first_column + part.stop)
            block = np.ascontiguousarray(values[part] if used.all() else values[part][:, used])
            n_cells += block.size
            block = _without_infinities(block, irregular[columns])
            if borrowed:
                continue
            if missing_numbers:
                block = np.where(np.isin(block, missing_numbers), math.nan, block)
            store = _with_room_for(block, store, shape)
            store.array[columns, first_row : first_row + block.shape[1]] = _stored_as(block, store.array.dtype)
        if borrowed:
            return Matrix(NodeArray(values), math.nan, irregular)
    if store is None or n_cells != math.prod(shape):
        raise InputError(f"{table.name} has changed since it was first read.", code=ErrorCode.FILE)
    return Matrix(store, _missing_code_of(store.array.dtype), irregular)
