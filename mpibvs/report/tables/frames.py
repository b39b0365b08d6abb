"""A result's tables as data frames, at full length and precision. `result.table` and the CSV files come from here."""

import numpy as np
import pandas as pd

from mpibvs.report import catalogue
from mpibvs.report.tables.table import Column
from mpibvs.results.record import Record


def _values(column: Column) -> np.ndarray | list[str]:
    if column.numeral:
        return np.array(column.values)
    return [column.cell(row) for row in range(len(column.values))]


def table(result: Record, name: str | None = None) -> pd.DataFrame:
    """The first column is the index. Marks, such as that of the best model's terms, become columns of booleans."""
    columns = [column for column in catalogue.table(result, name).columns if column.key is not None]
    data = {column.key: _values(column) for column in columns[1:] if not column.late}
    data |= {mark.key: mark.where.copy() for column in columns for mark in column.marks}
    data |= {column.key: _values(column) for column in columns if column.late}
    return pd.DataFrame(data, pd.Index(_values(columns[0]), name=columns[0].key))
