"""NumPy's files of one array, mapped and not loaded."""

import numpy as np

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.frames import as_frame, frame_table
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import InputError


def read(source: Source) -> RawTable:
    array = np.asarray(np.load(source.path, mmap_mode="r", allow_pickle=False))
    if array.ndim != 2 - bool(array.dtype.names):
        raise InputError(f"{source.name} holds an array of shape {array.shape}. Save one of rows by columns.")
    return frame_table(as_frame(array), source.name)
