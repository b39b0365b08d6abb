"""R's .rds and .rda files. They cannot be read in pieces, and nothing in them is run.

Only the chosen table is converted, a column at a time, so whatever else a file holds cannot stop a run.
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
from mpibvs.errors import InputError

_NUMBERS = (RObjectType.LGL, RObjectType.INT, RObjectType.REAL)
_TIME_UNITS = {"Date": "D", "POSIXct": "s"}


def _itself(found: RObject) -> RObject:
    return found.referenced_object or found


def _pairs(found: RObject | None) -> Iterator[tuple[RObject, RObject]]:
    """The symbols' names and the values of a pair list."""
    while found is not None and found.info.type == RObjectType.LIST:
        if found.tag is not None:
            yield _itself(found.tag).value, _itself(found.value[0])
        found = found.value[1]


class _Converter:
    def __init__(self, encoding: str | None) -> None:
        self.encoding = encoding or "utf-8"
        self.odd: list[str] = []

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
        if found.info.type in (*_NUMBERS, RObjectType.STR):
            return len(self.shape(found)) == 2
        about = self.attributes(found)
        if found.info.type != RObjectType.VEC or "names" not in about:
            return False
        if "class" in about:
            return "data.frame" in self.words(about["class"])
        vectors = all(part.info.type in (*_NUMBERS, RObjectType.STR) for part in found.value)
        return vectors and len({self.shape(part) for part in found.value}) == 1 == len(self.shape(found.value[0]))

    def _vector(self, found: RObject) -> Any:
        if found.info.type == RObjectType.STR:
            gaps = self.words(self.attributes(found).get("na_values"))
            return np.array([None if word in gaps else word for word in self.words(found)], object)
        about = self.attributes(found)
        classes, values = self.words(about.get("class")), np.ma.filled(np.ma.asarray(found.value).astype(float), np.nan)
        if "factor" in classes:  # addNA makes a level of the missing value
            levels = ["<NA>" if level is None else level for level in self.words(about["levels"])]
            return pd.Categorical(np.array([None, *levels])[np.nan_to_num(values).astype(int)], dict.fromkeys(levels))
        if "integer64" in classes:
            whole = np.ascontiguousarray(found.value, np.float64).view(np.int64)
            return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
        if unit := next((unit for name, unit in _TIME_UNITS.items() if name in classes), None):
            return np.asarray(pd.to_datetime(np.where(np.isfinite(values), values, np.nan), unit=unit, errors="coerce"))
        if "na_values" in about:  # haven keeps SPSS's declared missing values so
            values = np.where(np.isin(values, about["na_values"].value), np.nan, values)
        if "na_range" in about:
            low, high = about["na_range"].value
            values = np.where((low <= values) & (values <= high), np.nan, values)
        return values

    def columns(self, name: str, found: RObject) -> Iterator[tuple[str, Any]]:
        """A column that is itself a table gives its columns, named as R prints them."""
        about, prefix = self.attributes(found), name + "." * bool(name)
        if found.info.type == RObjectType.VEC and self.is_table(found) and ("class" in about or not name):
            for part, column in zip(self.words(about["names"]), found.value, strict=True):
                yield from self.columns(prefix + (part or ""), column)
        elif found.info.type not in (*_NUMBERS, RObjectType.STR) or len(shape := self.shape(found)) > 2:
            self.odd.append(name)
        elif len(shape) == 1 or (shape[1] == 1 and name):
            yield name, self._vector(found)
        else:
            values, parts = self._vector(found), self.words(about["dimnames"].value[1]) if "dimnames" in about else []
            for place, part in enumerate(parts or [None] * shape[1]):
                yield f"{prefix}{part or 'x' * (not name) + str(place + 1)}", values[place * shape[0] :][: shape[0]]


def read(source: Source) -> RawTable:
    content, name = source.path.read_bytes(), source.name
    workspace = content.startswith(b"RD")
    parsed = parse(content[5:] if workspace else content, name)
    converter = _Converter(source.options.encoding or parsed.extra.encoding)
    objects = (
        {converter.text(key): value for key, value in _pairs(parsed.object)} if workspace else {name: parsed.object}
    )
    tables = {str(key): value for key, value in objects.items() if converter.is_table(value)}
    if not tables:
        raise InputError(f"{name} holds no data frame or matrix. Save one with saveRDS().")
    chosen = tables[choose(list(tables), source.options.sheet if workspace else None, "table", name)]
    columns = list(converter.columns("", chosen))
    frame = pd.DataFrame({place: values for place, (_, values) in enumerate(columns)})
    table = frame_table(frame.set_axis([key for key, _ in columns], axis=1), name)
    table.unreadable = frozenset(converter.odd)
    if converter.odd:
        table.notes.append(f"Left out as neither numbers nor text: {listing(converter.odd)}.")
    return table
