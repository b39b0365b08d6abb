"""Checkpoints: a zip of arrays and JSON, with no pickles, replaced atomically and sealed by a digest."""

import os
from dataclasses import dataclass, field, fields
from pathlib import Path

import numpy as np

from mpibvs.engine import Task, Tree
from mpibvs.errors import InputError
from mpibvs.storage import flatten, is_intact, replacing, seal, unflatten

FORMAT = 2  # an enumeration's tasks may be nodes; in format 1 all are ranges, which it still takes


@dataclass
class JobState:
    """Where a job stands. It does not depend on how many ranks did the work."""

    tasks: list[Task]
    plan: Tree
    total: float | None
    finished: Tree | None = None
    done: float = 0.0
    seconds: float = 0.0
    identity: Tree = field(default_factory=dict)  # the data and every setting on which the answer depends


def save(path: str | os.PathLike[str], state: JobState) -> None:
    text, arrays = flatten({part.name: getattr(state, part.name) for part in fields(state)})
    with replacing(path) as temporary:
        with open(temporary, "wb") as file:
            np.savez(file, format=FORMAT, tree=np.frombuffer(text.encode(), np.uint8), **arrays)  # type: ignore[arg-type]
        seal(temporary)


def load(path: str | os.PathLike[str]) -> JobState | None:
    """None if there is no such file yet."""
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
    except Exception:
        raise InputError(f"The checkpoint '{path}' is damaged, cut short, or not a checkpoint. {cure}") from None
    raise InputError(f"The checkpoint '{path}' has format {version}, from a newer mpibvs. Upgrade to resume it.")
