"""The sources of data. `interface.py` says what a source must answer."""

from mpibvs.sources.interface import DataSource
from mpibvs.sources.table import TableSource
from mpibvs.sources.wide.source import WideSource

# They are tried in this order, and the first that takes the data is used.
SOURCES: tuple[type[DataSource], ...] = (WideSource, TableSource)
