"""NumPy's .npy files, mapped into memory and not loaded.

The array is either one of rows by columns, which are called x1, x2 and so on, or one of records with named fields.
"""

import numpy as np

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.frames import as_frame, frame_table
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError


def read(source: Source) -> RawTable:
    array = np.asarray(np.load(source.path, mmap_mode="r", allow_pickle=False))
    n_dimensions = 1 if array.dtype.names else 2
    if array.ndim != n_dimensions:
        raise InputError(
            f"{source.name} holds an array of shape {array.shape}. Save one of rows by columns.", code=ErrorCode.TABLE
        )
    return frame_table(as_frame(array), source.name)
