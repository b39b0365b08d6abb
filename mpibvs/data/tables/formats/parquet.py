"""Parquet files, through Arrow.

An ordinary table is read in pieces, a batch of rows at a time. A wide one is read in tiles, a batch of whole columns at
a time, which suits a format that stores columns apart. An index that pandas saved is known as such.
"""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from pyarrow import parquet, types

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.frames import series_cells
from mpibvs.data.tables.matrix import chunks
from mpibvs.data.tables.table import MAX_TABLE_COLUMNS, Cells, Piece, RawTable, Tile, Words, name_columns, piece_rows
from mpibvs.notes import Note

_TILE_CELLS = 2**22  # a round bound on memory
_BUFFER_BYTES = 2**16  # without a buffer, Arrow loads a whole row group, which may be the whole table
# Arrow's own limits on a file's metadata are too low for a wide table.
_METADATA_LIMITS = {"thrift_string_size_limit": 2**30, "thrift_container_size_limit": 2 * MAX_TABLE_COLUMNS}


def _is_numeric(column: Any) -> bool:
    return types.is_integer(column.type) or types.is_floating(column.type)


def _cells(column: Any) -> Cells:
    if _is_numeric(column):
        return column.to_numpy(zero_copy_only=False).astype(float)
    return series_cells(column.to_pandas())


def _numbers(column: Any) -> np.ndarray:
    """A column for a tile, where infinity marks what is no number."""
    cells = column.to_numpy() if _is_numeric(column) else _cells(column)
    return np.full(len(column), np.inf) if isinstance(cells, Words) else cells


def read(source: Source) -> RawTable:
    file = parquet.ParquetFile(source.path, buffer_size=_BUFFER_BYTES, pre_buffer=False, **_METADATA_LIMITS)
    source.stack.enter_context(file)
    schema = file.schema_arrow
    header = schema.names
    notes: list[Note] = []
    names, unnamed = name_columns(header, notes)
    position = {column: j for j, column in enumerate(names)}
    # Arrow selects columns by name, so with repeated names or nested columns all must be read.
    by_name = len(set(header)) == len(header) and not any(field.type.num_fields for field in schema)

    stored_index = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [name for name, stored in zip(names, header, strict=True) if stored in stored_index]

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        stored = [header[position[column]] for column in wanted] if by_name else None
        keys = [position[column] for column in wanted] if stored is None else stored
        start = 0
        for batch in file.iter_batches(piece_rows(len(stored or header)), columns=stored, use_threads=False):
            columns = {column: _cells(batch[key]) for column, key in zip(wanted, keys, strict=True)}
            yield Piece(np.arange(start + 1, start + 1 + len(batch)), columns)
            start += len(batch)

    def tiles(places: np.ndarray) -> Iterator[Tile]:
        rows = np.arange(1, file.metadata.num_rows + 1)
        for part in chunks(len(places), len(rows), _TILE_CELLS):
            columns = file.read([header[place] for place in places[part]], use_threads=False).columns
            yield Tile(part.start, rows, np.array(list(map(_numbers, columns))))

    return RawTable(
        source.name,
        names,
        pieces,
        unnamed=unnamed,
        notes=notes,
        index=frozenset(index),
        tiles=tiles if by_name else None,
    )
