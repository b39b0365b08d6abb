"""Parquet, a batch of rows at a time."""

from collections.abc import Collection, Iterator, Sequence
from typing import Any

import numpy as np
from pyarrow import parquet, types

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.frames import series_cells
from mpibvs.data.tables.matrix import chunks
from mpibvs.data.tables.table import MAX_TABLE_COLUMNS, Cells, Piece, RawTable, Tile, Words, name_columns, piece_rows

_TILE_CELLS = 2**22


def _is_numeric(column: Any) -> bool:
    return types.is_integer(column.type) or types.is_floating(column.type)


def _cells(column: Any) -> Cells:
    return column.to_numpy(False).astype(float) if _is_numeric(column) else series_cells(column.to_pandas())


def _numbers(column: Any) -> np.ndarray:
    cells = column.to_numpy() if _is_numeric(column) else _cells(column)
    return np.full(len(column), np.inf) if isinstance(cells, Words) else cells


def read(source: Source) -> RawTable:
    # Without a buffer size, Arrow loads a whole row group, which may be the whole table.
    limits = {"thrift_string_size_limit": 2**30, "thrift_container_size_limit": 2 * MAX_TABLE_COLUMNS}
    file = source.stack.enter_context(parquet.ParquetFile(source.path, buffer_size=2**16, pre_buffer=False, **limits))
    schema = file.schema_arrow
    header = schema.names
    notes: list[str] = []
    names, unnamed = name_columns(header, notes)
    position = {column: j for j, column in enumerate(names)}
    plain = len(set(header)) == len(header) and not any(field.type.num_fields for field in schema)

    stored_index = (schema.pandas_metadata or {}).get("index_columns", ())
    index = [name for name, stored in zip(names, header, strict=True) if stored in stored_index]

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        stored = [header[position[column]] for column in wanted] if plain else None
        start = 0
        for batch in file.iter_batches(piece_rows(len(stored or header)), columns=stored, use_threads=False):
            arrays = {column: batch[header[position[column]] if plain else position[column]] for column in wanted}
            columns = {column: _cells(array) for column, array in arrays.items()}
            yield Piece(np.arange(start + 1, start + 1 + len(batch)), columns)
            start += len(batch)

    def tiles(places: np.ndarray) -> Iterator[Tile]:
        rows = np.arange(1, file.metadata.num_rows + 1)
        for part in chunks(len(places), len(rows), _TILE_CELLS):
            columns = file.read([header[place] for place in places[part]], use_threads=False).columns
            yield Tile(part.start, rows, np.array(list(map(_numbers, columns))))

    return RawTable(
        source.name, names, pieces, unnamed=unnamed, notes=notes, index=frozenset(index), tiles=tiles if plain else None
    )
