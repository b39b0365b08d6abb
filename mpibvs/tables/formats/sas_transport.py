"""SAS's .xpt transport files."""

import pyreadstat

from mpibvs.errors import InputError
from mpibvs.tables.formats import Source
from mpibvs.tables.formats.labelled import read_labelled
from mpibvs.tables.table import RawTable


def read(source: Source) -> RawTable:
    if source.path.stat().st_size % 80:  # it states no number of rows, but is made of records of this length
        raise InputError(f"{source.name} is cut short. Copy or export it again.")
    return read_labelled(source, pyreadstat.read_xport)
