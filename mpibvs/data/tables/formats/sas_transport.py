"""SAS's .xpt transport files. `labelled` does the reading, as for the other formats of ReadStat."""

import pyreadstat

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.formats.labelled import read_labelled
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError

_RECORD_BYTES = 80  # a file states no number of rows, but is made of records of this length


def read(source: Source) -> RawTable:
    if source.path.stat().st_size % _RECORD_BYTES:
        raise InputError(f"{source.name} is cut short. Copy or export it again.", code=ErrorCode.DAMAGED)
    return read_labelled(source, pyreadstat.read_xport)
