"""The file formats. A file's format is told by its content, never by its name.

A new format is one line of `FORMATS`, and a module here with `read(source: Source) -> RawTable`. A module is imported
only when a file needs it, and with it its library.
"""

import importlib
import re
import shutil
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

from mpibvs.data.tables.decoding import is_compressed, open_bytes
from mpibvs.data.tables.options import ReadOptions
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError

# Each module, and how its files start. Any other file is read as text.
FORMATS = {
    "archive": rb"PK\x03\x04",
    "parquet": rb"PAR1[\x00-\x1f]",
    "npy": rb"\x93NUMPY",
    "plink": rb"\x6c\x1b\x01",
    "netcdf": rb"CDF[\x01\x02\x05]|\x89HDF",
    "stata": rb"<stata_dta>|[\x69-\x73][\x01\x02]\x01[\x00-\x08]",
    "spss": rb"\$FL[23]",
    "sas": rb"\x00{12}\xc2\xea\x81\x60\xb3\x14\x11\xcf",
    "sas_transport": rb"HEADER RECORD\*{7}LIB(RARY|V8)",
    "r_data": rb"RD[XAB][23]\n|[XB]\n[\x00\x02\x03]\x00\x00[\x00\x02\x03]|A\r?\n[23]\r?\n[0-9]{6}\r?\n",
}
_SIGNATURE_BYTES = 256  # enough for every signature, with room for the white space before HTML or JSON
_SAVE = "Save the table as CSV, xlsx or Parquet."
# How other files start, what they are, and what to do with them.
_UNSUPPORTED = (
    (rb"\xd0\xcf\x11\xe0", "an old or password-protected Excel workbook", _SAVE),
    (rb"ARROW1\x00", "an Arrow file", _SAVE),
    (rb"\x28\xb5\x2f\xfd", "compressed with Zstandard", "Unpack it with unzstd."),
    (rb"\x6c\x1b[\x00\x02-\x21]", "a PLINK 2 file, or a .bed of the old layout", "plink2 --make-bed converts both."),
    (rb"%PDF-", "a PDF document", _SAVE),
    (rb"(?i)\s*<(!doctype|html|\?xml)", "a web page or XML", _SAVE),
    (rb"\s*(\[\s*)?\{\s*\"", "JSON", _SAVE),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data", "Fetch the data with `git lfs pull`."),
)


class Source(NamedTuple):
    """A file to read, with all that a format's `read` needs to know."""

    path: Path
    name: str  # as messages call it
    options: ReadOptions
    keep_empty: bool  # whether a row of empty cells counts as a row
    stack: ExitStack  # closes what the reader opens
    given: Path = Path()  # before links are followed or a copy is made


def spool(stream: IO[bytes], stack: ExitStack) -> Path:
    """A temporary copy, since the table is read more than once."""
    path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="mpibvs-"))) / "table"
    with path.open("wb") as copy:
        shutil.copyfileobj(stream, copy)
    return path


def read_file(source: Source) -> RawTable:
    """The table in a file, by the format that its first bytes show."""
    with open_bytes(source.path) as stream:
        head = stream.read(_SIGNATURE_BYTES)
    module = next((module for module, magic in FORMATS.items() if re.match(magic, head)), None)
    if module is None:
        for magic, what, cure in _UNSUPPORTED:
            if re.match(magic, head):
                raise InputError(f"{source.name} is {what}, which cannot be read. {cure}", code=ErrorCode.DAMAGED)
        module = "delimited"
    elif is_compressed(source.path):  # text alone is decompressed as it is read
        unpacked = source.stack.enter_context(open_bytes(source.path))
        source = source._replace(path=spool(unpacked, source.stack))
    return importlib.import_module(f"{__name__}.{module}").read(source)
