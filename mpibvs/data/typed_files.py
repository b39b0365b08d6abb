"""Formats that store the type of each column: Parquet, netCDF, Stata and R. Each imports its library when called."""

from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mpibvs.data.frames import as_frame, frame_piece, frame_table, series_cells
from mpibvs.data.options import ReadOptions
from mpibvs.data.raw import Cells, Piece, RawTable, Words, choose, listing, name_columns, piece_rows
from mpibvs.errors import InputError


def parquet_table(path: Path, name: str, options: ReadOptions, stack: ExitStack) -> RawTable:
    from pyarrow import parquet

    # Without a buffer size, Arrow loads a whole row group, which may be the whole table.
    file = stack.enter_context(parquet.ParquetFile(path, buffer_size=2**16, pre_buffer=False))
    header = file.schema_arrow.names
    notes: list[str] = []
    names, unnamed = name_columns(header, notes)
    position = {column: j for j, column in enumerate(names)}
    plain = len(set(header)) == len(header) and not any(field.type.num_fields for field in file.schema_arrow)

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        stored = [header[position[column]] for column in wanted] if plain else None
        start = 0
        for batch in file.iter_batches(piece_rows(len(stored or header)), columns=stored, use_threads=False):
            arrays = {column: batch[header[position[column]] if plain else position[column]] for column in wanted}
            columns = {column: series_cells(array.to_pandas()) for column, array in arrays.items()}
            yield Piece(np.arange(start + 1, start + 1 + len(batch)), columns)
            start += len(batch)

    return RawTable(name, names, pieces, unnamed=unnamed, notes=notes)


def _netcdf_cells(variable: Any, rows: slice) -> Cells:
    import netCDF4

    values = variable[rows]
    if values.dtype.kind == "S":
        characters = np.ma.filled(values, b"").reshape(len(values), -1)
        return Words.of(b"".join(row).decode(errors="replace") for row in characters.tolist())
    if values.dtype.kind not in "fiu":
        return Words.of(map(str, values))
    numbers = np.ma.filled(values.astype(float), np.nan)
    if isinstance(variable.datatype, netCDF4.EnumType):
        levels = {float(code): level for level, code in variable.datatype.enum_dict.items()}
        return series_cells(pd.Series(numbers).map(levels).astype(pd.CategoricalDtype(list(levels.values()))))
    if " since " in str(getattr(variable, "units", "")):
        try:
            dates = netCDF4.num2date(np.nan_to_num(numbers), variable.units, getattr(variable, "calendar", "standard"))
        except (ValueError, OverflowError):
            return numbers  # such as "years since diagnosis"
        return Words.of(np.where(np.isnan(numbers), "", np.asarray(dates).astype(str)).tolist())
    return numbers


def netcdf_table(path: Path, name: str, options: ReadOptions, stack: ExitStack) -> RawTable:
    """The variables that lie along one dimension are the columns."""
    import netCDF4

    dataset = stack.enter_context(netCDF4.Dataset(path))
    along = {
        key: variable.dimensions[0]
        for key, variable in dataset.variables.items()
        if variable.ndim == 1 or (variable.ndim == 2 and variable.dtype == "S1")
    }
    counts = Counter(along.values())
    dimensions = [dimension for dimension in counts if counts[dimension] > 1 or options.sheet] or list(counts)
    dimension = choose(dimensions, options.sheet, "dimension with columns along it", name)
    variables = [dataset.variables[key] for key in along if along[key] == dimension]
    notes: list[str] = []
    if others := [key for key in dataset.variables if along.get(key) != dimension]:
        notes.append(f"Left out as not columns along '{dimension}': {listing(others)}.")
    names, _ = name_columns([variable.name for variable in variables], notes)
    by_name = dict(zip(names, variables, strict=True))
    n_rows = len(dataset.dimensions[dimension])

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        step = piece_rows(len(wanted))
        for start in range(0, n_rows, step):
            rows = slice(start, min(n_rows, start + step))
            columns = {column: _netcdf_cells(by_name[column], rows) for column in wanted}
            yield Piece(np.arange(rows.start + 1, rows.stop + 1), columns)

    return RawTable(name, names, pieces, notes=notes)


def stata_table(path: Path, name: str, options: ReadOptions, stack: ExitStack) -> RawTable:
    with pd.read_stata(path, iterator=True) as reader:
        names = list(reader.variable_labels())
    position = {column: j for j, column in enumerate(names)}

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        start = 0
        with pd.read_stata(path, chunksize=piece_rows(len(names))) as reader:
            for frame in reader:
                for column in frame.select_dtypes("category"):
                    # Labels for only some values, such as 99 for "refused", do not make a number a factor.
                    if not all(isinstance(level, str) for level in frame[column].cat.categories):
                        frame[column] = frame[column].astype(object)
                yield frame_piece(frame, {column: position[column] for column in wanted}, start)
                start += len(frame)

    return RawTable(name, names, pieces)


def _r_times(unit: str) -> Any:
    def convert(values: Any, attributes: Mapping[str, Any]) -> np.ndarray:
        seconds = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
        return np.asarray(pd.to_datetime(seconds, unit=unit, errors="coerce"))

    return convert


def _r_frame(found: Any) -> pd.DataFrame | None:
    """A data frame, a matrix or a named list of columns as a frame; None for any other object."""
    if isinstance(found, pd.DataFrame):
        return found
    if getattr(found, "ndim", 0) == 2:
        named = hasattr(found, "coords") and found.dims[1] in found.coords
        return found.to_pandas() if named else as_frame(getattr(found, "values", found))
    if isinstance(found, dict) and len(shapes := {getattr(column, "shape", ()) for column in found.values()}) == 1:
        return pd.DataFrame(found) if len(shapes.pop()) == 1 else None
    return None


def r_table(path: Path, name: str, options: ReadOptions, stack: ExitStack) -> RawTable:
    """An .rds or .rda file. The format cannot be read in pieces. Nothing in it is run."""
    import rdata

    content = path.read_bytes()
    workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_times("D"), "POSIXct": _r_times("s")}
    found = rdata.conversion.convert(parsed, constructors, default_encoding=options.encoding)
    objects = found if workspace else {name: found}
    frames = {str(key): frame for key, value in objects.items() if (frame := _r_frame(value)) is not None}
    if not frames:
        raise InputError(f"{name} holds no data frame or matrix. Save one with saveRDS().")
    return frame_table(frames[choose(list(frames), options.sheet if workspace else None, "table", name)], name)
