"""Writing a table, a figure or a page, in the format that the file's ending names."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path

from mpibvs.errors import ErrorCode, InputError, MpibvsError
from mpibvs.storage import check_output, replacing


def write(path: str | os.PathLike[str], formats: Sequence[str], make: Callable[[str], bytes]) -> None:
    """`make` gets the format, and is called only once the path is known to be good."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"This needs the name of a file to write, and got a {type(path).__name__}.", code=ErrorCode.SETTING
        )
    ending = Path(path).suffix.lower().removeprefix(".")
    if ending not in formats:
        choices = " or ".join(f".{one}" for one in formats)
        raise InputError(
            f"The ending of '{path}' names no format that this writes. End it in {choices}.", code=ErrorCode.SETTING
        )
    check_output(path, "the file")
    content = make(ending)
    try:
        with replacing(path) as temporary:
            temporary.write_bytes(content)
    except OSError as error:
        raise MpibvsError(
            f"Cannot write '{path}': {error.strerror}. Free some space, or choose another disk.", code=ErrorCode.FILE
        ) from None
