"""Where --out puts a result: in the format that the file's ending names, and never over a stranger's file.

The path is checked before the work, and written after it. A few endings name a form for readers. Any other gets the
result file, which may replace only an empty file or one of ours.
"""

import contextlib
import json
import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpibvs.errors import ErrorCode, InputError, MpibvsError
from mpibvs.report import files
from mpibvs.results.as_json import as_json
from mpibvs.results.record import Record
from mpibvs.results.stored import files as result_files
from mpibvs.storage import check_output, is_intact

_FOR_READERS = (".html", ".htm", ".json", ".csv", ".tex")


_LONGEST_STEM = 100  # characters, so that a rescued file's name stays within a file system's limit


def _is_ours(path: Path) -> bool:
    """Whether it is empty, bears our checksum, or opens as a result from before there were checksums."""
    with contextlib.suppress(OSError, InputError):
        return not path.stat().st_size or is_intact(path) is not None or bool(result_files.load(path))
    return False


def check(path: str | os.PathLike[str], what: str, inputs: Mapping[str, Any], shard: bool = False) -> None:
    """`what` names the path in a message."""
    check_output(path, what, inputs)
    if Path(path).suffix.lower() in _FOR_READERS:
        if shard:
            raise InputError(
                f"A shard is of use only to `merge`, which cannot read '{path}'. End it in .nc.",
                code=ErrorCode.UNSUPPORTED,
            )
    elif Path(path).exists() and not _is_ours(Path(path)):
        raise InputError(
            f"{what} '{path}' would overwrite a file that is not a result. Move it, or give another name.",
            code=ErrorCode.FILE,
        )


def write(result: Record, path: str | os.PathLike[str]) -> None:
    ending = Path(path).suffix.lower()
    if ending == ".json":
        files.write(path, ["json"], lambda _: (json.dumps(as_json(result), allow_nan=False) + "\n").encode())
    elif ending in (".html", ".htm"):
        from mpibvs.report import page

        page.write(result, path)
    elif ending in _FOR_READERS:
        from mpibvs.report.tables import export

        export.write(result, None, path)
    elif Path(path).is_file() and not _is_ours(Path(path)):
        raise InputError(
            f"'{path}' is a file that is not a result, so it is left as it is. Give another name.", code=ErrorCode.FILE
        )
    else:
        result_files.save(result, path)


def write_or_rescue(result: Record, path: str | os.PathLike[str]) -> None:
    """After the work, a result that cannot go where it should goes wherever it can, and the error says where."""
    try:
        write(result, path)
    except MpibvsError as error:
        name = f"{Path(path).stem[:_LONGEST_STEM]}-{secrets.token_hex(3)}.nc"
        for find_folder in (os.getcwd, Path.home, tempfile.gettempdir):  # each may itself fail
            try:
                elsewhere = Path(find_folder(), name)
                result_files.save(result, elsewhere)
            except (MpibvsError, OSError, RuntimeError):
                continue
            raise MpibvsError(f"{error} The result is saved in '{elsewhere}' instead.", code=error.code) from None
        raise MpibvsError(str(error), code=error.code) from None
