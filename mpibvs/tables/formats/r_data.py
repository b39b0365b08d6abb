"""R's .rds and .rda files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import rdata

from mpibvs.errors import InputError
from mpibvs.tables.formats import Source
from mpibvs.tables.frames import as_frame, frame_table
from mpibvs.tables.table import RawTable, choose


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


def read(source: Source) -> RawTable:
    """An .rds or .rda file. The format cannot be read in pieces. Nothing in it is run."""
    content = source.path.read_bytes()
    workspace = content.startswith(b"RD")
    parsed = rdata.parser.parse_data(content, extension=".rda" if workspace else ".rds")
    constructors = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _r_times("D"), "POSIXct": _r_times("s")}
    found = rdata.conversion.convert(parsed, constructors, default_encoding=source.options.encoding)
    objects = found if workspace else {source.name: found}
    frames = {str(key): frame for key, value in objects.items() if (frame := _r_frame(value)) is not None}
    if not frames:
        raise InputError(f"{source.name} holds no data frame or matrix. Save one with saveRDS().")
    return frame_table(
        frames[choose(list(frames), source.options.sheet if workspace else None, "table", source.name)], source.name
    )
