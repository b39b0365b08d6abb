"""R's .rds and .rda files. They cannot be read in pieces, and nothing in them is run.

`r_parser` gives a tree of R objects. The data frame or matrix among them is converted here to a pandas frame, with its
factors, dates and declared missing values. Only the chosen table is converted, a column at a time, so whatever else a
file holds cannot stop a run.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from rdata.conversion import convert_char
from rdata.parser import RObject, RObjectType

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.formats.r_parser import parse
from mpibvs.data.tables.frames import frame_table
from mpibvs.data.tables.table import RawTable, choose, listing
from mpibvs.errors import ErrorCode, InputError
from mpibvs.notes import Note, NoteCode

_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
_VECTORS = (*_NUMBERS, RObjectType.STR)
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}
_WORKSPACE_MARK_BYTES = len(b"RDX3\n")


def _itself(found: RObject) -> RObject:
    """R stores an object once, and after that a reference to it."""
    return found.referenced_object or found


def _pairs(found: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """The symbols' names and the values of a pair list."""
    while found is not None and found.info.type == RObjectType.LIST:
        if found.tag is not None:
            yield _itself(found.tag).value, _itself(found.value[0])
        found = found.value[1]


class _Converter:
    """Turns R objects into Python's, and keeps the names of the columns that it cannot."""

    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding or "utf-8"
        self.unreadable: list[str] = []

    def text(self, found: RObject) -> str | None:
        text = convert_char(found, default_encoding=self.encoding)
        return text.decode("cp1252", "replace") if isinstance(text, bytes) else text

    def words(self, found: RObject | None) -> list[Any]:
        return list(map(self.text, found.value)) if found is not None and found.info.type == RObjectType.STR else []

    def attributes(self, found: RObject) -> dict[Any, RObject]:
        return {self.text(name): value for name, value in _pairs(found.attributes)}

    def shape(self, found: RObject) -> tuple[int, ...]:
        dimensions = self.attributes(found).get("dim")
        return (len(found.value),) if dimensions is None else tuple(map(int, dimensions.value))

    def is_table(self, found: RObject) -> bool:
        """A data frame, a matrix, or a plain list of named columns."""
        if found.info.type in _VECTORS:
            return len(self.shape(found)) == 2
        attributes = self.attributes(found)
        if found.info.type != RObjectType.VEC or "names" not in attributes:
            return False
        if "class" in attributes:
            return "data.frame" in self.words(attributes["class"])
        if not all(part.info.type in _VECTORS for part in found.value):
            return False
        shapes = {self.shape(part) for part in found.value}
        return len(shapes) == 1 and len(shapes.pop()) == 1

    def _vector(self, found: RObject) -> Any:
        """The values of a vector or a matrix, as its class has them."""
        if found.info.type == RObjectType.STR:
            missing = self.words(self.attributes(found).get("na_values"))
            return np.array([None if word in missing else word for word in self.words(found)], object)
        attributes = self.attributes(found)
        classes = self.words(attributes.get("class"))
        values = np.ma.filled(np.ma.asarray(found.value).astype(float), np.nan)
        if "factor" in classes:  # addNA makes a level of the missing value
            levels = ["<NA>" if level is None else level for level in self.words(attributes["levels"])]
            codes = np.nan_to_num(values).astype(int)  # from 1, with 0 for a missing value
            return pd.Categorical(np.array([None, *levels])[codes], dict.fromkeys(levels))
        if "integer64" in classes:  # bit64 keeps its integers in the bits of doubles
            whole = np.ascontiguousarray(found.value, np.float64).view(np.int64)
            return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        for time_class, unit in _TIME_UNITS.items():
            if time_class in classes:
                finite = np.where(np.isfinite(values), values, np.nan)
                return np.asarray(pd.to_datetime(finite, unit=unit, errors="coerce"))
        if "na_values" in attributes:  # haven keeps SPSS's declared missing values so
            values = np.where(np.isin(values, attributes["na_values"].value), np.nan, values)
        if "na_range" in attributes:
            low, high = attributes["na_range"].value
            values = np.where((low <= values) & (values <= high), np.nan, values)
        return values

    def columns(self, name: str, found: RObject) -> Iterator[tuple[str, Any]]:
        """The columns of an object, named as R prints them. The table itself has the empty name.

        A column that is itself a data frame or a matrix gives several.
        """
        attributes = self.attributes(found)
        is_list_of_columns = found.info.type == RObjectType.VEC and self.is_table(found)
        if is_list_of_columns and ("class" in attributes or not name):
            prefix = f"{name}." if name else ""
            for part, column in zip(self.words(attributes["names"]), found.value, strict=True):
                yield from self.columns(prefix + (part or ""), column)
            return
        if found.info.type not in _VECTORS or len(self.shape(found)) > 2:
            self.unreadable.append(name)
            return
        shape = self.shape(found)
        if len(shape) == 1 or (shape[1] == 1 and name):
            yield name, self._vector(found)
        else:
            yield from self._matrix_columns(name, found)

    def _matrix_columns(self, name: str, found: RObject) -> Iterator[tuple[str, Any]]:
        """R stores a matrix column after column."""
        n_rows, n_columns = self.shape(found)
        values = self._vector(found)
        dimnames = self.attributes(found).get("dimnames")
        labels = [] if dimnames is None else self.words(dimnames.value[1])
        for place, label in enumerate(labels or [None] * n_columns):
            column = values[place * n_rows : (place + 1) * n_rows]
            if name:
                yield f"{name}.{label or place + 1}", column
            else:
                yield label or f"x{place + 1}", column


def read(source: Source) -> RawTable:
    name = source.name
    content = source.path.read_bytes()
    workspace = content.startswith(b"RD")  # an .rda file, of named objects
    parsed = parse(content[_WORKSPACE_MARK_BYTES:] if workspace else content, name)
    converter = _Converter(source.options.encoding or parsed.extra.encoding)
    if workspace:
        objects = {converter.text(key): value for key, value in _pairs(parsed.object)}
    else:
        objects = {name: parsed.object}
    tables = {str(key): value for key, value in objects.items() if converter.is_table(value)}
    if not tables:
        raise InputError(f"{name} holds no data frame or matrix. Save one with saveRDS().", code=ErrorCode.TABLE)
    chosen = tables[choose(list(tables), source.options.sheet if workspace else None, "table", name)]
    columns = list(converter.columns("", chosen))
    frame = pd.DataFrame({place: values for place, (_, values) in enumerate(columns)})
    table = frame_table(frame.set_axis([key for key, _ in columns], axis=1), name)
    table.unreadable = frozenset(converter.unreadable)
    if converter.unreadable:
        table.notes.append(
            Note(NoteCode.COLUMNS_LEFT_OUT, f"Left out as neither numbers nor text: {listing(converter.unreadable)}.")
        )
    return table
