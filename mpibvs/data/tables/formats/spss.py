"""SPSS's .sav and .zsav files. `labelled` does the reading, and makes factors of the columns with value labels."""

import pyreadstat

from mpibvs.data.tables.formats import Source
from mpibvs.data.tables.formats.labelled import read_labelled
from mpibvs.data.tables.table import RawTable


def read(source: Source) -> RawTable:
    return read_labelled(source, pyreadstat.read_sav)
