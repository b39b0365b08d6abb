"""What every public result can do: a record's numbers with labels on them, and what can be made from them.

Every rank of a collective call gets a result, so pandas, matplotlib and their users are imported when first needed.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from mpibvs.api.keywords import names_keywords, warn, with_keywords
from mpibvs.errors import InputError
from mpibvs.likelihoods.study import Study
from mpibvs.notes import Note
from mpibvs.report import output, terminal
from mpibvs.results import as_json
from mpibvs.results.record import Model, Record
from mpibvs.results.stored import files, layouts, netcdf
from mpibvs.results.stored.schema import VARIABLES
from mpibvs.settings import FilePath, Names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def optional(name: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This needs the package {name}. Install it, or the extra [{name}] of mpibvs.") from None


class Summary(str):
    """Text that an interpreter or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(eq=False, repr=False)
class Result(Record):
    """What every result can do."""

    def __post_init__(self) -> None:
        self.kind = type(self).kind

    @property
    def subject(self) -> Study:
        """The same as `study`."""
        return self.study

    @cached_property
    def arrays(self) -> dict[str, np.ndarray]:
        """The result's arrays, as its file has them."""
        return layouts.to_stored(self)

    @property
    def notes(self) -> list[Note]:
        """What the run warned of. Each is a string that also has a `code`."""
        return [Note(note.code, with_keywords(note)) for note in super().notes]

    @property
    def cautions(self) -> dict[str, str]:
        """Those notes that say how the data may mislead, by kind: gaps, strays, response or residuals."""
        return {kind: with_keywords(text) for kind, text in super().cautions.items()}

    @property
    def input_columns(self) -> list[str]:
        """The columns that `predict` takes a bare array to have, in order."""
        recipe = self.study.design.load_recipe()
        if not recipe.places:
            return list(recipe.positional)
        known, width = dict(zip(recipe.places, recipe.positional, strict=False)), recipe.places[-1]
        if all(name == f"x{place + 1}" for place, name in known.items()):
            return [f"x{place + 1}" for place in range(width)]
        taken = set(recipe.positional)
        others = (name for name in self.terms if name not in taken)
        return [known.get(place) or next(others) for place in range(width)]

    @names_keywords
    def array(self, name: str) -> np.ndarray:
        """One of `arrays`, spread over all the terms, or an error that says why it is absent."""
        return super().array(name)

    @names_keywords
    def held(self, name: str) -> np.ndarray:
        """One of `held_arrays` as it is, or that error."""
        return super().held(name)

    def labelled(self, name: str) -> Any:
        """An array of one or two dimensions as a pandas Series or DataFrame."""
        import pandas as pd

        array, labels = self.array(name), self.spread(self.held(name), VARIABLES[name][0])[1]
        sides = zip(VARIABLES[name][0], array.shape, strict=True)
        axes = [pd.Index(labels.get(axis, range(length)), name=axis) for axis, length in sides]
        if array.ndim == 1:
            return pd.Series(array, axes[0], name=name, copy=True)
        return pd.DataFrame(array, axes[0], axes[1], copy=True)

    @property
    def hpm(self) -> Model:
        """The highest probability model, or the best that a sampler met."""
        return self.top_models(1)[0]

    @property
    def top(self) -> pd.DataFrame:
        """The most probable models, one a row, by rank."""
        import pandas as pd

        included = self.held("top_included")
        columns = {
            name: self.held_arrays[key]
            for name in ("log10_bf", "log10_odds", "probability", "probability_se", "r_squared")
            if (key := f"top_{name}") in self.held_arrays
        }
        ranks = pd.Index(self.coordinates()["rank"], name="rank")
        return pd.DataFrame({"terms": list(map(self.names, included)), "size": included.sum(axis=1), **columns}, ranks)

    @property
    def residuals(self) -> pd.DataFrame:
        """Columns fitted, residual and normal_score, of 2,000 rows at most.

        The index is the position in a data frame or an array, from 0, or the line or row of a file. A residual is
        multiplied by the square root of any weight.
        """
        table = self.table("residuals")
        return (
            table.set_axis((table.index - 1).rename("position")) if self.study.design.source == "data frame" else table
        )

    @names_keywords
    def showing(self, *, level: float | None = None, model: Names | None = None) -> Self:
        """The same result, whose summary, tables, page and JSON have intervals at this level, or this model too."""
        return super().showing(level=level, model=model)

    @names_keywords
    def coefficient_table(self, model: Names = "average", *, level: float | None = None) -> pd.DataFrame:
        """Columns inclusion, mean, sd, lower and upper: averaged, or of "hpm", "mpm" or the model with these terms.

        A binomial or Poisson result also has ratio, ratio_lower and ratio_upper.
        """
        import pandas as pd

        from mpibvs.results import coefficients

        names, found = coefficients.of_all(*self.showing(level=level).holding(model))
        return pd.DataFrame(found.columns(self.study), pd.Index(names, name="coefficient"))

    @names_keywords
    def predict(
        self,
        new: Any,
        *,
        level: float = 0.95,
        interval: Literal["response", "mean"] | None = None,
        model: Names = "average",
        **reading: Any,
    ) -> pd.DataFrame:
        """Columns mean, sd, lower and upper, with a row for each new one.

        new: a data frame, a dictionary or a file, matched by name; or an array with the `input_columns`
        level: the probability within the interval
        interval: for a new response, or for its mean; binomial and Poisson results have only the second
        model: "average"; "hpm" or "mpm" for the highest or the median probability model; or one model's terms
        reading: the keywords that settle an ambiguous file, as in `exact`
        """
        from mpibvs.results.prediction import predict

        return predict(self, new, warn, level, interval, model, **reading)

    def to_json(self) -> dict[str, Any]:
        """What the command line prints as JSON."""
        return as_json.as_json(self)

    @names_keywords
    def save(self, path: FilePath) -> None:
        """Write a netCDF file that `mpibvs.load` opens, unless the name ends in .html, .json, .csv or .tex."""
        output.write(self, path)

    def to_xarray(self) -> Any:
        """The Dataset that `xarray.open_dataset` makes of the saved file."""
        xarray, content = optional("xarray"), files.content_of(self)
        dataset = xarray.Dataset(
            {name: (netcdf.dimensions_of(name, array), array.copy()) for name, array in content.arrays.items()},
            attrs=content.attributes,
        )
        return dataset.assign_coords(
            {name: labels for name, labels in content.coordinates.items() if name in dataset.dims}
        )

    def summary(self, rows: int = 10) -> Summary:
        """The text that the command line prints, with that many top models."""
        if not isinstance(rows, int | np.integer) or rows < 1:
            raise InputError(f"rows= is {rows!r}. Give 1 or more.")
        return Summary(terminal.render(self, rows, with_keywords))

    @names_keywords
    def table(self, name: str | None = None) -> pd.DataFrame:
        """One of the tables that `export` writes; by default the main one. A wrong name lists them."""
        from mpibvs.report.tables import frames as tables

        return tables.table(self, name)

    @names_keywords
    def export(self, path: FilePath, table: str | None = None) -> None:
        """Write a table as CSV or LaTeX, by the file's ending."""
        from mpibvs.report.tables import export

        export.write(self, table, path)

    @names_keywords
    def plot(self, name: str | None = None, *, ax: Axes | None = None) -> Figure:
        """One of the report's figures; by default the main one. One of a single panel may be drawn on `ax`."""
        from mpibvs.report import figures

        return figures.figure(self, name) if ax is None else figures.draw_on(ax, self, name)

    @names_keywords
    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page."""
        from mpibvs.report import page

        page.write(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from mpibvs.report import page

        return page.notebook(self, with_keywords)
