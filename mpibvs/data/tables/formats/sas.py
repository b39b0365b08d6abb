"""SAS's .sas7bdat files. `labelled` does the reading, as for the other formats of ReadStat."""

import pyreadstat

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.formats.labelled import read_labelled
from mpibvs.data.tables.table import RawTable


def read(source: Source) -> RawTable:
    return read_labelled(source, pyreadstat.read_sas7bdat)
