"""SAS's .sas7bdat files."""

import pyreadstat

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.formats.labelled import read_labelled
from mpibvs.data.tables.table import RawTable


def read(source: Source) -> RawTable:
    return read_labelled(source, pyreadstat.read_sas7bdat)
