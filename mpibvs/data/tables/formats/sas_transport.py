"""SAS's .xpt transport files."""

import pyreadstat

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.formats.labelled import read_labelled
from mpibvs.data.tables.table import RawTable
from mpibvs.errors import InputError


def read(source: Source) -> RawTable:
    if source.path.stat().st_size % 80:  # it states no number of rows, but is made of records of this length
        raise InputError(f"{source.name} is cut short. Copy or export it again.")
    return read_labelled(source, pyreadstat.read_xport)
