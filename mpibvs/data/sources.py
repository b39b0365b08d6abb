"""Open whatever the user calls data. A file's format is told by its content, never by its name."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from mpibvs.data.delimited import text_table
from mpibvs.data.options import ReadOptions
from mpibvs.data.raw import RawTable

# Los Angeles ozone and weather in 1976: Breiman and Friedman (1985), JASA 80, 580-598.
BUNDLED = {"la-ozone": Path(__file__).with_name("la_ozone_1976.csv")}


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def open_table(source: Any, options: ReadOptions, keep_empty: bool = False) -> Iterator[RawTable]:
    if not is_path(source):
        from mpibvs.data.frames import as_frame, frame_table

        yield frame_table(as_frame(source), "data frame")
        return
    yield text_table(BUNDLED.get(source) or Path(source), Path(source).name, options, keep_empty)
