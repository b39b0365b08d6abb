"""Parquet, a batch of rows at a time."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
from pyarrow import parquet

from mpibvs.tables.formats import Source
from mpibvs.tables.frames import series_cells
from mpibvs.tables.table import Piece, RawTable, name_columns, piece_rows


def read(source: Source) -> RawTable:
    # Without a buffer size, Arrow loads a whole row group, which may be the whole table.
    file = source.stack.enter_context(parquet.ParquetFile(source.path, buffer_size=2**16, pre_buffer=False))
    header = file.schema_arrow.names
    notes: list[str] = []
    names, unnamed = name_columns(header, notes)
    position = {column: j for j, column in enumerate(names)}
    plain = len(set(header)) == len(header) and not any(field.type.num_fields for field in file.schema_arrow)

    stored_index = (file.schema_arrow.pandas_metadata or {}).get("index_columns", ())
    index = [name for name, stored in zip(names, header, strict=True) if stored in stored_index]

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        stored = [header[position[column]] for column in wanted] if plain else None
        start = 0
        for batch in file.iter_batches(piece_rows(len(stored or header)), columns=stored, use_threads=False):
            arrays = {column: batch[header[position[column]] if plain else position[column]] for column in wanted}
            columns = {column: series_cells(array.to_pandas()) for column, array in arrays.items()}
            yield Piece(np.arange(start + 1, start + 1 + len(batch)), columns)
            start += len(batch)

    return RawTable(source.name, names, pieces, unnamed=unnamed, notes=notes, index=frozenset(index))
