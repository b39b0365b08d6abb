"""Records: a few named numbers that compiled code and Python both change in place.

A kernel's state is a NamedTuple, whose members cannot be assigned. So its counters and running sums go in a record,
which is one pointer to a kernel:

    counts = integers(accepted=0, proposed=0)
    counts.proposed += 1    # in Python or in compiled code
"""

from typing import Any

import numpy as np

Fields = Any  # a NumPy record, whose attributes a type checker cannot know


def _record(kind: type, values: dict[str, Any]) -> Fields:
    layout = np.dtype([(name, kind) for name in values], align=True)
    return np.rec.array([tuple(values.values())], layout)[0]


def integers(**values: int) -> Fields:
    """A record of int64 fields, with these names and first values."""
    return _record(np.int64, values)


def floats(**values: float) -> Fields:
    """A record of float64 fields, with these names and first values."""
    return _record(np.float64, values)


def as_array(record: Fields) -> np.ndarray:
    """The same memory, in the order of the fields. Checkpoints hold that, so a new field goes last."""
    return np.asarray(record.base).view(record.dtype[0])
