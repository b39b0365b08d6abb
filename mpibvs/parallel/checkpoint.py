"""Checkpoints: the saved state of an unfinished job, from which the same command resumes on any number of ranks.

The file is a zip of NumPy arrays, one of which holds JSON for all the rest. It has no pickles, so opening it runs no
code. It is replaced atomically, and ends with a digest that shows any damage (see `storage.py`).
"""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from mpibvs.engine import Task, Tree
from mpibvs.errors import ErrorCode, InputError
from mpibvs.storage import flatten, is_intact, replacing, seal, unflatten

FORMAT = 2  # an enumeration's tasks may be nodes; in format 1 all are ranges, which it still takes


@dataclass
class JobState:
    """Where a job stands. It does not depend on how many ranks did the work. The fields' names are stored."""

    tasks: list[Task]  # the unfinished work
    plan: Tree  # choices made in advance, such as a seed, on which the tasks depend
    total: float | None  # units of work in all, if that is known
    finished: Tree | None = None  # the outcome of the work so far
    done: float = 0.0  # units of work so far
    seconds: float = 0.0  # of work, over all attempts
    identity: Tree = field(default_factory=dict)  # the data and every setting on which the answer depends


def save(path: str | os.PathLike[str], state: JobState) -> None:
    """Replace the checkpoint. If that fails, the old one is kept."""
    text, arrays = flatten({part.name: getattr(state, part.name) for part in fields(state)})
    with replacing(path) as temporary:
        with open(temporary, "wb") as file:
            np.savez(file, format=FORMAT, tree=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
        seal(temporary)


def load(path: str | os.PathLike[str]) -> JobState | None:
    """The saved state, or None if there is no such file yet."""
    if not os.path.lexists(path):
        return None
    cure = "It was left as it is. Move it away to start again, or give another --checkpoint."
    try:
        if not is_intact(Path(path)):
            raise ValueError
        with np.load(path, allow_pickle=False) as arrays:
            version = int(arrays["format"])
            if version <= FORMAT:
                return JobState(**unflatten(arrays["tree"].tobytes().decode(), arrays.__getitem__))
    except Exception:  # a foreign file can fail in any way
        raise InputError(
            f"The checkpoint '{path}' is damaged, cut short, or not a checkpoint. {cure}", code=ErrorCode.DAMAGED
        ) from None
    raise InputError(
        f"The checkpoint '{path}' has format {version}, from a newer mpibvs. Upgrade to resume it.",
        code=ErrorCode.DAMAGED,
    )
