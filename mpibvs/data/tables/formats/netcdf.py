"""netCDF files, as a table: the variables that lie along one dimension are its columns.

Masked values are missing, an enumeration is a factor, and a time in units such as "days since 2000-01-01" is a date.
Where several dimensions could serve, --sheet chooses.
"""

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any

import netCDF4
import numpy as np
import pandas as pd

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.frames import series_cells
from mpibvs.data.tables.table import Cells, Piece, RawTable, Words, choose, listing, name_columns, piece_rows
from mpibvs.notes import Note, NoteCode
from mpibvs.storage import open_netcdf


def _values(variable: Any, rows: slice) -> np.ndarray:
    """Some rows, masked where missing. A byte has no default fill value, though some netCDF4s mask 255 or -127."""
    values = variable[rows]
    declared = variable.__dict__
    if variable.dtype not in (np.uint8, np.int8) or "_FillValue" in declared or not np.ma.is_masked(values):
        return values
    variable.set_auto_mask(False)
    unmasked = variable[rows]
    variable.set_auto_scale(False)
    stored = variable[rows]
    variable.set_auto_maskandscale(True)
    low, high = declared.get("valid_range", (declared.get("valid_min", -np.inf), declared.get("valid_max", np.inf)))
    is_fill = stored == netCDF4.default_fillvals[variable.dtype.str[1:]]
    wrongly_masked = is_fill & ~np.isin(stored, declared.get("missing_value", ())) & (low <= stored) & (stored <= high)
    return np.ma.masked_array(unmasked, np.ma.getmaskarray(values) & ~wrongly_masked)


def _encoding(variable: Any) -> str:
    declared = str(getattr(variable, "_Encoding", "none"))
    return "utf-8" if declared.lower() in ("none", "bytes") else declared


def _netcdf_cells(variable: Any, rows: slice) -> Cells:
    """Some rows of a variable, as floats or as words."""
    variable.set_auto_chartostring(False)  # netCDF4 1.7.2 would shift every label that follows a letter such as ü
    values = _values(variable, rows)
    if values.dtype.kind == "S":
        characters = np.ma.filled(values, b"").reshape(len(values), -1)
        return Words.of(b"".join(row).decode(_encoding(variable), errors="replace") for row in characters.tolist())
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


def read(source: Source) -> RawTable:
    dataset = source.stack.enter_context(open_netcdf(source.path))
    along = {  # each variable's dimension; text may have a second one, for its characters
        key: variable.dimensions[0]
        for key, variable in dataset.variables.items()
        if variable.ndim == 1 or (variable.ndim == 2 and variable.dtype == "S1")
    }
    counts = Counter(along.values())
    dimensions = [dimension for dimension in counts if counts[dimension] > 1]  # one variable alone is hardly a table
    if source.options.sheet or not dimensions:
        dimensions = list(counts)
    dimension = choose(dimensions, source.options.sheet, "dimension with columns along it", source.name)
    variables = [dataset.variables[key] for key in along if along[key] == dimension]
    notes: list[Note] = []
    if others := [key for key in dataset.variables if along.get(key) != dimension]:
        notes.append(
            Note(NoteCode.COLUMNS_LEFT_OUT, f"Left out as not columns along '{dimension}': {listing(others)}.")
        )
    names, _ = name_columns([variable.name for variable in variables], notes)
    by_name = dict(zip(names, variables, strict=True))
    n_rows = len(dataset.dimensions[dimension])

    def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
        step = piece_rows(len(wanted))
        for start in range(0, n_rows, step):
            rows = slice(start, min(n_rows, start + step))
            columns = {column: _netcdf_cells(by_name[column], rows) for column in wanted}
            yield Piece(np.arange(rows.start + 1, rows.stop + 1), columns)

    return RawTable(source.name, names, pieces, notes=notes)
