"""Where --out puts a result: in the format that the file's ending names, and never over a stranger's file."""

import contextlib
import json
import os
import secrets
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpibvs.errors import InputError, MpibvsError
from mpibvs.report import files
from mpibvs.results.as_json import as_json
from mpibvs.results.record import Record
from mpibvs.results.stored import files as result_files
from mpibvs.storage import check_output, is_intact

_FOR_READERS = (".html", ".htm", ".json", ".csv", ".tex")


def _is_ours(path: Path) -> bool:
    with contextlib.suppress(OSError, InputError):
        return not path.stat().st_size or is_intact(path) is not None or bool(result_files.load(path))
    return False


def check(path: str | os.PathLike[str], what: str, inputs: Mapping[str, Any], shard: bool = False) -> None:
    """`what` names the path in a message."""
    check_output(path, what, inputs)
    if Path(path).suffix.lower() in _FOR_READERS:
        if shard:
            raise InputError(f"A shard is of use only to `merge`, which cannot read '{path}'. End it in .nc.")
    elif Path(path).exists() and not _is_ours(Path(path)):
        raise InputError(f"{what} '{path}' would overwrite a file that is not a result. Move it, or give another name.")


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
        raise InputError(f"'{path}' is a file that is not a result, so it is left as it is. Give another name.")
    else:
        result_files.save(result, path)


def write_or_rescue(result: Record, path: str | os.PathLike[str]) -> None:
    """After the work, a result that cannot go where it should goes wherever it can, and the error says where."""
    try:
        write(result, path)
    except MpibvsError as error:
        name = f"{Path(path).stem[:100]}-{secrets.token_hex(3)}.nc"
        for folder in (os.getcwd, Path.home, tempfile.gettempdir):
            try:
                result_files.save(result, elsewhere := Path(folder(), name))
            except (MpibvsError, OSError, RuntimeError):
                continue
            raise MpibvsError(f"{error} The result is saved in '{elsewhere}' instead.") from None
        raise MpibvsError(str(error)) from None
