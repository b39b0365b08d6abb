"""Stata's .dta files."""

from collections.abc import Collection, Iterator, Sequence

import pandas as pd

from mpibvs.tables.formats import Source
from mpibvs.tables.frames import frame_piece
from mpibvs.tables.table import Piece, RawTable, piece_rows


def read(source: Source) -> RawTable:
    with pd.read_stata(source.path, iterator=True) as reader:
        names = list(reader.variable_labels())
    position = {column: j for j, column in enumerate(names)}

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        start = 0
        with pd.read_stata(source.path, chunksize=piece_rows(len(names))) as reader:
            for frame in reader:
                for column in frame.select_dtypes("category"):
                    # Labels for only some values, such as 99 for "refused", do not make a number a factor.
                    if not all(isinstance(level, str) for level in frame[column].cat.categories):
                        frame[column] = frame[column].astype(object)
                yield frame_piece(frame, {column: position[column] for column in wanted}, start)
                start += len(frame)

    return RawTable(source.name, names, pieces)
