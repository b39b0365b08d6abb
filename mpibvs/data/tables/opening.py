"""Open whatever the user calls data: a file, standard input, the name of a bundled table, or a table in memory.

`open_table` is the way in to this package. It gives a `RawTable`, which can be read many times while it is open, and
turns the many exceptions of the formats' libraries into one message.
"""

import os
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from mpibvs.data.tables.formats import Source, read_file, spool
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.phenotypes import join
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError, suggestion
from mpibvs.origins import STANDARD_INPUT

# Los Angeles ozone and weather in 1976: Breiman and Friedman (1985), JASA 80, 580-598.
BUNDLED = {"la-ozone": Path(__file__).with_name("la_ozone_1976.csv")}
_LONGEST_REASON = 200  # characters that a message quotes of a library's own


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def open_table(source: Any, options: ReadOptions, keep_empty: bool = False) -> Iterator[RawTable]:
    """The table in a file or in memory. With `keep_empty`, a row of empty cells counts as a row."""
    if options.phenotype is not None:
        alone = replace(options, phenotype=None)
        with open_table(source, alone, keep_empty) as table, open_table(options.phenotype, alone) as other:
            yield join(table, other, options)
        return
    if not is_path(source):
        from mpibvs.data.tables.frames import as_frame, frame_table

        yield frame_table(as_frame(source), "the data frame")
        return
    if "\n" in str(source):
        raise InputError("The data must be the name of a file, not its content.", code=ErrorCode.FILE)
    name = STANDARD_INPUT if source == "-" else Path(source).name or str(source)
    with ExitStack() as stack:
        with _reading(name):
            path = _local_file(source, stack)
            table = read_file(Source(path, name, options, keep_empty, stack, Path(source).expanduser()))

        yield replace(table, pieces=_guarded(table.pieces, name), tiles=table.tiles and _guarded(table.tiles, name))


def _guarded(read: Callable[..., Iterator[Any]], name: str) -> Callable[..., Iterator[Any]]:
    """A table's `pieces` or `tiles`, with `_reading` round each step but not round the caller's work between them."""

    def guarded(*wanted: Any) -> Iterator[Any]:
        with _reading(name):
            unguarded = read(*wanted)
        while True:
            with _reading(name):
                part = next(unguarded, None)
            if part is None:
                return
            yield part

    return guarded


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """Each format's library has exceptions of its own for a damaged file, and warnings that mean nothing to users."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and (error.errno or 0) > 0 and error.strerror:
            raise InputError(f"Cannot read {name}: {error.strerror}.", code=ErrorCode.FILE) from error
        reason = str(error).split("\n")[0][:_LONGEST_REASON].rstrip(".") or type(error).__name__
        raise InputError(
            f"Cannot read {name}, which may be damaged or cut short: {reason}.", code=ErrorCode.DAMAGED
        ) from error


def _local_file(source: Any, stack: ExitStack) -> Path:
    """A file that can be read more than once. What comes through a pipe is copied to a temporary one."""
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' stands for standard input, but nothing is piped in.", code=ErrorCode.FILE)
        return spool(sys.stdin.buffer, stack)
    if isinstance(source, str) and source in BUNDLED:
        return BUNDLED[source]
    if re.match(r"[a-z][a-z0-9]+://", str(source)):
        raise InputError(f"'{source}' is an address, not a file. Download it first.", code=ErrorCode.FILE)
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError(f"'{source}' is a folder. Name a file in it.", code=ErrorCode.FILE)
    if not path.exists():
        nearest = suggestion(path.name, [*(other.name for other in path.parent.glob("*")), *BUNDLED])
        raise InputError(f"The file '{source}' does not exist.{nearest}", code=ErrorCode.FILE)
    if path.is_file():
        return path.resolve()
    return spool(stack.enter_context(path.open("rb")), stack)
