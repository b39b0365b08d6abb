"""A whole table in memory, cleaned as it is for an analysis."""

from typing import Any

import numpy as np
import pandas as pd

from mpibvs.data.design.learning import ordered_levels
from mpibvs.data.formulas.term_lists import name_list
from mpibvs.data.tables.cells import CellReader
from mpibvs.data.tables.opening import open_table
from mpibvs.data.tables.options import DEFAULT_OPTIONS, ReadOptions
from mpibvs.data.tables.survey import Profile, survey


def read_table(source: Any, options: ReadOptions = DEFAULT_OPTIONS) -> pd.DataFrame:
    """Numbers and truth values as floats, declared factors as categories, and other text as it is. Missing is NaN.

    Row names and empty columns without a name are left out. `frame.attrs["notes"]` holds what the user should hear.
    """
    with open_table(source, options) as table:
        reader = CellReader(table, options)
        factors = name_list(options.factors, table, "--factors")
        table.require(factors)
        profiles = [
            profile
            for name, profile in survey(reader, table.names, factors).items()
            if name not in table.unnamed or profile.objection(unnamed=True) not in ("empty", "identifier")
        ]
        for profile in profiles:
            profile.check(reader)
        pieces = [columns for _, columns in reader.typed({profile.name: profile.kind for profile in profiles})]
        columns = {p.name: _column(p, np.concatenate([piece[p.name] for piece in pieces])) for p in profiles}
        frame = pd.DataFrame(columns)
        frame.attrs["notes"] = tuple(dict.fromkeys(table.notes))
        return frame


def _column(profile: Profile, values: np.ndarray) -> Any:
    if profile.kind != "text":
        return pd.Categorical(values) if profile.forced else values
    text = np.where(values == "", np.array(None), values)
    if profile.forced or profile.declared:
        return pd.Categorical(text, ordered_levels(set(values.tolist()) - {""}, list(profile.declared)))
    return text
