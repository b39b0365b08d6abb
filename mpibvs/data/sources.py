"""Open whatever the user calls data. A file's format is told by its content, never by its name."""

import os
import re
import shutil
import sys
import tempfile
import warnings
import zipfile
from collections.abc import Collection, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

from mpibvs.data.decoding import is_compressed, open_bytes
from mpibvs.data.delimited import text_table
from mpibvs.data.options import ReadOptions
from mpibvs.data.raw import Piece, RawTable, listing
from mpibvs.errors import InputError, suggestion

# Los Angeles ozone and weather in 1976: Breiman and Friedman (1985), JASA 80, 580-598.
BUNDLED = {"la-ozone": Path(__file__).with_name("la_ozone_1976.csv")}

_FORMATS = {
    "zip": rb"PK\x03\x04",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "netCDF": rb"CDF[\x01\x02\x05]|\x89HDF",
    "Stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01[\x00-\x08]",
    "R data": rb"RD[XAB][23]\n|[XB]\n[\x00\x02\x03]\x00\x00[\x00\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n",
}
_UNSUPPORTED = {
    "an old or password-protected Excel workbook": rb"\xd0\xcf\x11\xe0",
    "an SPSS file": rb"\$FL[23]",
    "an Arrow file": rb"ARROW1\x00",
    "compressed with Zstandard": rb"\x28\xb5\x2f\xfd",
    "a PDF document": rb"%PDF-",
    "a web page or XML": rb"(?i)\s*<(!doctype|html|\?xml)",
    "JSON": rb"\s*(\[\s*)?\{\s*\"",
    "a Git LFS pointer, not the data": rb"version https://git-lfs",
}


def is_path(source: Any) -> bool:
    return isinstance(source, str | os.PathLike)


@contextmanager
def open_table(source: Any, options: ReadOptions, keep_empty: bool = False) -> Iterator[RawTable]:
    """The table in a file or in memory. With `keep_empty`, a row of empty cells counts as a row."""
    if not is_path(source):
        from mpibvs.data.frames import as_frame, frame_table

        yield frame_table(as_frame(source), "the data frame")
        return
    if "\n" in str(source):
        raise InputError("The data must be the name of a file, not its content.")
    name = "standard input" if source == "-" else Path(source).name or str(source)
    with ExitStack() as stack:
        with _reading(name):
            path = _local_file(source, stack)
            table = _open_file(path, name, options, keep_empty, stack)

        def pieces(wanted: Sequence[str], verbatim: Collection[str]) -> Iterator[Piece]:
            unguarded = table.pieces(wanted, verbatim)
            while True:
                with _reading(name):
                    piece = next(unguarded, None)
                if piece is None:
                    return
                yield piece

        yield replace(table, pieces=pieces)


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
            raise InputError(f"Cannot read {name}: {error.strerror}.") from error
        reason = str(error).split("\n")[0][:200].rstrip(".") or type(error).__name__
        raise InputError(f"Cannot read {name}, which may be damaged or cut short: {reason}.") from error


def _spool(stream: IO[bytes], stack: ExitStack) -> Path:
    """A temporary copy, since the table is read more than once."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mpibvs-"))) / "table"
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return path


def _local_file(source: Any, stack: ExitStack) -> Path:
    if source == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError("'-' stands for standard input, but nothing is piped in.")
        return _spool(sys.stdin.buffer, stack)
    if isinstance(source, str) and source in BUNDLED:
        return BUNDLED[source]
    if re.match(r"[a-z][a-z0-9]+://", str(source)):
        raise InputError(f"'{source}' is an address, not a file. Download it first.")
    path = Path(source).expanduser()
    if path.is_dir():
        raise InputError(f"'{source}' is a folder. Name a file in it.")
    if not path.exists():
        nearest = suggestion(path.name, [*(other.name for other in path.parent.glob("*")), *BUNDLED])
        raise InputError(f"The file '{source}' does not exist.{nearest}")
    return path.resolve() if path.is_file() else _spool(stack.enter_context(path.open("rb")), stack)


def _open_file(path: Path, name: str, options: ReadOptions, keep_empty: bool, stack: ExitStack) -> RawTable:
    with open_bytes(path) as stream:
        head = stream.read(256)
    for description, magic in _UNSUPPORTED.items():
        if re.match(magic, head):
            raise InputError(f"{name} is {description}, which cannot be read. Save the table as CSV, xlsx or Parquet.")
    kind = next((kind for kind, magic in _FORMATS.items() if re.match(magic, head)), None)
    if kind is None:
        return text_table(path, name, options, keep_empty)
    if is_compressed(path):
        path = _spool(stack.enter_context(open_bytes(path)), stack)
    if kind == "zip":
        return _open_archive(path, name, options, keep_empty, stack)
    from mpibvs.data import typed_files

    readers = {
        "Parquet": typed_files.parquet_table,
        "netCDF": typed_files.netcdf_table,
        "Stata": typed_files.stata_table,
        "R data": typed_files.r_table,
    }
    return readers[kind](path, name, options, stack)


def _open_archive(path: Path, name: str, options: ReadOptions, keep_empty: bool, stack: ExitStack) -> RawTable:
    archive = stack.enter_context(zipfile.ZipFile(path))
    members = [member for member in archive.namelist() if not member.endswith("/") and "__MACOSX" not in member]
    if "[Content_Types].xml" in members:
        from mpibvs.data.workbook import workbook_table

        return workbook_table(path, name, options, keep_empty, stack)
    if "mimetype" in members:
        raise InputError(f"{name} is an OpenDocument file, which cannot be read. Save the table as xlsx or CSV.")
    if len(members) != 1:
        raise InputError(f"{name} is an archive of {len(members)} files ({listing(members)}). Unpack the table first.")
    member = _spool(stack.enter_context(archive.open(members[0])), stack)
    return text_table(member, name, options, keep_empty)
