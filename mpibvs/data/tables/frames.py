"""Tables already in memory: data frames, dictionaries of columns and arrays.

`as_frame` makes a pandas frame of any of them, and `frame_table` makes of that the `RawTable` that the rest of the
reading works on. The file formats whose libraries give pandas objects use `series_cells` too.
"""

import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from decimal import Decimal
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mpibvs.data.tables.table import (
    Cells,
    NumberText,
    Piece,
    RawTable,
    Tile,
    Words,
    check_width,
    name_columns,
    piece_rows,
    tidy,
)
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note

_NUMERIC_KINDS = "fiub"  # NumPy's letters for floats, signed and unsigned integers, and booleans


def as_frame(data: Any) -> pd.DataFrame:
    """A frame from whatever holds columns. Those of an array are x1, x2 and so on."""
    if isinstance(data, pd.DataFrame):
        return data
    try:
        if isinstance(data, pd.Series):
            return data.to_frame(data.name if data.name is not None else "x1")
        if isinstance(data, Mapping):
            one_row = all(np.ndim(column) == 0 for column in data.values())
            return pd.DataFrame([data] if one_row else dict(data))
        if hasattr(data, "to_pandas"):
            return pd.DataFrame(data.to_pandas())
        if isinstance(data, list | tuple) and data and isinstance(data[0], Mapping):
            return pd.DataFrame(list(data))
        array = np.asanyarray(data, dtype=object if isinstance(data, list | tuple) else None)
        if array.dtype.names:
            return pd.DataFrame(array)
        if array.ndim == 2:
            check_width(array.shape[1])
            return pd.DataFrame(array, columns=[f"x{j + 1}" for j in range(array.shape[1])], copy=False)
    except InputError:
        raise
    except (ValueError, TypeError) as error:
        raise InputError(f"The data do not form a table: {error}.", code=ErrorCode.TABLE) from error
    found = f"an array of shape {array.shape}" if array.ndim else f"of type {type(data).__name__}"
    raise InputError(
        f"The data must be a path, a data frame, a dictionary of columns or a 2-D array, not {found}.",
        code=ErrorCode.TABLE,
    )


def attach(frame: pd.DataFrame, values: Any, name: str, role: str) -> tuple[pd.DataFrame, str]:
    """The frame with `values` as a further column, and that column's name."""
    if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series):
        if not values.index.equals(frame.index) and set(values.index) == set(frame.index):
            raise InputError(
                f"The {role} and the data have their rows in different orders. Sort both by the index.",
                code=ErrorCode.COLUMN,
            )
        if isinstance(values.name, str) and values.name.strip():
            name = tidy(values.name)
        values = values.array
    else:
        values = np.asanyarray(values, dtype=None if isinstance(values, np.ndarray) else object)
        if values.shape[1:] == (1,):
            values = values[:, 0]
    if values.shape != (len(frame),):
        raise InputError(
            f"The {role} must have one value for each of {len(frame):,} rows, not shape {values.shape}.",
            code=ErrorCode.COLUMN,
        )
    column = pd.Series(values, index=frame.index)
    if name in frame.columns and column.equals(frame[name]):
        return frame, name
    while name in frame.columns:
        name += "_"
    frame = frame.copy(deep=False)
    with warnings.catch_warnings(action="ignore", category=pd.errors.PerformanceWarning):
        frame[name] = column.array
    return frame, name


def _label(value: Any) -> str:
    if isinstance(value, str):
        return tidy(value)
    if isinstance(value, bytes):
        return tidy(value.decode(errors="replace"))
    if isinstance(value, float | np.floating | Decimal):
        return NumberText.of(float(value))
    return str(value)


def series_cells(column: pd.Series) -> Cells:
    """A column as floats if it holds only numbers, or else as words. pandas' code for a missing value is -1."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Words(column.cat.codes.to_numpy(np.intp) + 1, ["", *map(_label, column.cat.categories)], declared=True)
    if column.dtype.kind in _NUMERIC_KINDS:
        return column.to_numpy(dtype=float, na_value=np.nan)
    try:
        codes, values = pd.factorize(column)
    except (TypeError, NotImplementedError):
        codes, values = pd.factorize(column.map(str))
    distinct = values.tolist()
    if all(isinstance(value, Real | Decimal | np.bool_) for value in distinct):
        # By way of Decimal, an integer too large for a float is infinite rather than an exception.
        numbers = [float(Decimal(value) if isinstance(value, int) else value) for value in distinct]
        return np.array([np.nan, *numbers])[codes + 1]
    return Words(codes + 1, ["", *map(_label, distinct)])


def frame_piece(frame: pd.DataFrame, positions: Mapping[str, int], start: int) -> Piece:
    """The columns at these positions, for a frame whose first row has `start` rows before it in the table."""
    series = [column for _, column in frame.iloc[:, list(positions.values())].items()]
    columns = {name: series_cells(column) for name, column in zip(positions, series, strict=True)}
    return Piece(np.arange(start + 1, start + 1 + len(frame)), columns)


def _frame_tiles(frame: pd.DataFrame, places: np.ndarray) -> Iterator[Tile]:
    """One for each run of neighbours of one type, which is a view where the frame holds them as one array."""
    dtype_codes = pd.factorize(frame.dtypes)[0][places]
    rows = np.arange(1, len(frame) + 1)
    run_ends = (np.diff(places) > 1) | (np.diff(dtype_codes) != 0)
    starts = np.flatnonzero(np.append(True, run_ends)).tolist()
    for start, stop in zip(starts, [*starts[1:], len(places)], strict=True):
        run = frame.iloc[:, places[start] : places[stop - 1] + 1]
        dtype = run.iloc[:, 0].dtype
        if isinstance(dtype, np.dtype) and dtype.kind in _NUMERIC_KINDS:
            yield Tile(start, rows, run.to_numpy().T)
            continue
        for place, (_, column) in enumerate(run.items(), start):
            cells = series_cells(column)
            numbers = np.full(len(rows), np.inf) if isinstance(cells, Words) else cells
            yield Tile(place, rows, numbers[None])


def frame_table(frame: pd.DataFrame, name: str) -> RawTable:
    """A frame as a table, which messages call by this name."""
    notes: list[Note] = []
    names, unnamed = name_columns(list(map(str, frame.columns.tolist())), notes)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        step = piece_rows(len(wanted))
        places = table.places(set(wanted))
        for start in range(0, len(frame), step):
            yield frame_piece(frame.iloc[start : start + step], {column: places[column] for column in wanted}, start)

    table = RawTable(name, names, pieces, unnamed=unnamed, notes=notes, tiles=partial(_frame_tiles, frame))
    return table
