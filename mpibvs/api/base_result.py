"""What every public result can do: a record's numbers with labels on them, and what can be made from them.

A `Record` (`results/record.py`) has a result's plain arrays and facts. `Result` adds pandas labels, tables, figures and
files, and words its messages with Python's keywords. `api/results.py` has the subclass for each kind of analysis.

A result *holds* the details of some terms. That is all of them unless the table is wide, with many thousand candidates.

Every rank of a collective call gets a result, so pandas, matplotlib and their users are imported when first needed.
"""

from __future__ import annotations

import importlib
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from mpibvs.api.keywords import names_keywords, warn, with_keywords
from mpibvs.errors import ErrorCode, InputError
from mpibvs.likelihoods.study import Study
from mpibvs.notes import Note
from mpibvs.origins import DATA_FRAME
from mpibvs.report import output, terminal
from mpibvs.results import as_json
from mpibvs.results.record import Model, Record
from mpibvs.results.stored import files, layouts, netcdf
from mpibvs.results.stored.schema import VARIABLES
from mpibvs.settings import LEVEL, FilePath, Names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_TOP_COLUMNS = ("log10_bf", "log10_odds", "probability", "probability_se", "r_squared")


def optional(name: str) -> Any:
    """Import a package that only an extra of the same name installs."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(
            f"This needs the package {name}. Install it, or the extra [{name}] of mpibvs.", code=ErrorCode.DEPENDENCY
        ) from None


class Summary(str):
    """Text that an interpreter or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


@dataclass(eq=False, repr=False)
class Result(Record):
    """What every result can do. The analyses, `merge` and `load` make results, and users do not."""

    def __post_init__(self) -> None:
        self.kind = type(self).kind  # the dataclass has just hidden the subclass's own kind with the field's default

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
        """The notes that say how the data may mislead, by code, such as gaps (missing values) or strays (outliers)."""
        return {kind: with_keywords(text) for kind, text in super().cautions.items()}

    @property
    def input_columns(self) -> list[str]:
        """The columns that `predict` takes a bare array to have, in order."""
        recipe = self.study.design.load_recipe()
        if not recipe.places:
            return list(recipe.positional)

        # The columns that the design uses have places in the table, and others may lie between them.
        known = dict(zip(recipe.places, recipe.positional, strict=False))
        width = recipe.places[-1]
        has_default_names = all(name == f"x{place + 1}" for place, name in known.items())
        if has_default_names:
            return [f"x{place + 1}" for place in range(width)]
        taken = set(recipe.positional)
        others = (name for name in self.terms if name not in taken)
        return [known.get(place) or next(others) for place in range(width)]

    @names_keywords
    def array(self, name: str) -> np.ndarray:
        """One of the result's arrays over all the terms, or an error that says why it is absent.

        Parameters
        ----------
        name : str
            A key of `held_arrays`, such as "inclusion" or "top_included".

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.array("inclusion").shape
        (3,)
        """
        return super().array(name)

    @names_keywords
    def held(self, name: str) -> np.ndarray:
        """One of `held_arrays` as it is, or an error that says why it is absent.

        It is the same as `array` unless the table is wide, when it covers only the `held_terms`.

        Parameters
        ----------
        name : str
            A key of `held_arrays`, such as "inclusion" or "top_included".

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.held("top_included").shape
        (8, 3)
        """
        return super().held(name)

    def labelled(self, name: str) -> Any:
        """An array of one or two dimensions as a pandas Series or DataFrame.

        Parameters
        ----------
        name : str
            A key of `held_arrays`, such as "inclusion" or "top_included".

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.labelled("inclusion").index.tolist()
        ['wind', 'humidity', 'visibility']
        """
        import pandas as pd

        array = self.array(name)
        dimensions = VARIABLES[name][0]
        _, labels = self.spread(self.held(name), dimensions)
        axes = [
            pd.Index(labels.get(dimension, range(length)), name=dimension)
            for dimension, length in zip(dimensions, array.shape, strict=True)
        ]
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
        columns = {"terms": [self.names(model) for model in included], "size": included.sum(axis=1)}
        for name in _TOP_COLUMNS:
            if f"top_{name}" in self.held_arrays:
                columns[name] = self.held_arrays[f"top_{name}"]
        return pd.DataFrame(columns, pd.Index(self.coordinates()["rank"], name="rank"))

    @property
    def residuals(self) -> pd.DataFrame:
        """Columns fitted, residual and normal_score, of 2,000 rows at most.

        The index is the position in a data frame or an array, from 0, or the line or row of a file. A residual is
        multiplied by the square root of any weight.
        """
        table = self.table("residuals")
        if self.study.design.source == DATA_FRAME:  # rows are stored as numbered from 1
            return table.set_axis((table.index - 1).rename("position"))
        return table

    @names_keywords
    def showing(self, *, level: float | None = None, model: Names | None = None) -> Self:
        """The same result, whose summary, tables, page and JSON have intervals at this level, or this model too.

        Parameters
        ----------
        level : float, optional
            The probability within the coefficients' credible intervals.
        model : str or list of str, optional
            A model to show beside the average: "hpm", "mpm", or its terms.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.showing(model="humidity").to_json()["model"]["terms"]
        ['humidity']
        """
        return super().showing(level=level, model=model)

    @names_keywords
    def coefficient_table(self, model: Names = "average", *, level: float | None = None) -> pd.DataFrame:
        """The coefficients' posterior means, sds and credible intervals.

        Parameters
        ----------
        model : str or list of str, default "average"
            "average" over all models; "hpm" or "mpm" for the highest or the median probability model; or one model's
            terms.
        level : float, optional
            The probability within the intervals. By default it is the result's `level`.

        Returns
        -------
        pandas.DataFrame
            Columns inclusion, mean, sd, lower and upper. A binomial or Poisson result also has ratio, ratio_lower and
            ratio_upper.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> humidity = fit.coefficient_table("hpm", level=0.9).loc["humidity"]
        >>> print(0 < humidity["lower"] < humidity["mean"] < humidity["upper"])
        True
        """
        import pandas as pd

        from mpibvs.results import coefficients

        result, included = self.showing(level=level).holding(model)
        names, found = coefficients.of_all(result, included)
        return pd.DataFrame(found.columns(self.study), pd.Index(names, name="coefficient"))

    @names_keywords
    def predict(
        self,
        new: Any,
        *,
        level: float = LEVEL,
        interval: Literal["response", "mean"] | None = None,
        model: Names = "average",
        **reading: Any,
    ) -> pd.DataFrame:
        """Predict the response of new rows.

        Parameters
        ----------
        new : DataFrame, dict, path or array
            The rows. Columns are matched by name, or those of an array are taken to be the `input_columns`.
        level : float, default 0.95
            The probability within the interval.
        interval : {"response", "mean"}, optional
            For a new response, which is the default, or for its mean. Binomial and Poisson results have only the
            second.
        model : str or list of str, default "average"
            "average" over all models; "hpm" or "mpm" for the highest or the median probability model; or one model's
            terms.
        **reading
            The keywords that settle an ambiguous file, such as `separator`, as in `exact`.

        Returns
        -------
        pandas.DataFrame
            Columns mean, sd, lower and upper, with a row for each new one.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> new = {"wind": [5, 5], "humidity": [20, 80], "visibility": [100, 100]}
        >>> fit.predict(new)["mean"].round().tolist()
        [7.0, 15.0]
        """
        from mpibvs.results.prediction import predict

        return predict(self, new, warn, level, interval, model, **reading)

    def to_json(self) -> dict[str, Any]:
        """What the command line prints with --json, as a dictionary.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.to_json()["hpm"]["terms"]
        ['humidity', 'visibility']
        """
        return as_json.as_json(self)

    @names_keywords
    def save(self, path: FilePath) -> None:
        """Write the result to a file.

        Parameters
        ----------
        path : str or path
            A netCDF file, which `mpibvs.load` opens, unless the name ends in .html, .json, .csv or .tex.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.save("fit.nc")
        >>> mpibvs.load("fit.nc").inclusion.equals(fit.inclusion)
        True
        """
        output.write(self, path)

    def to_xarray(self) -> Any:
        """The Dataset that `xarray.open_dataset` makes of the saved file. It needs the extra [xarray].

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.to_xarray()["inclusion"].dims
        ('term',)
        """
        xarray = optional("xarray")
        content = files.content_of(self)
        variables = {name: (netcdf.dimensions_of(name, array), array.copy()) for name, array in content.arrays.items()}
        dataset = xarray.Dataset(variables, attrs=content.attributes)
        coordinates = {name: labels for name, labels in content.coordinates.items() if name in dataset.dims}
        return dataset.assign_coords(coordinates)

    def summary(self, rows: int = 10) -> Summary:
        """The text that the command line prints.

        Parameters
        ----------
        rows : int, default 10
            How many top models to list.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> print(fit.summary(rows=3))  # doctest: +ELLIPSIS
        Exact posterior...
        """
        if not isinstance(rows, int | np.integer) or rows < 1:
            raise InputError(f"rows= is {rows!r}. Give 1 or more.", code=ErrorCode.SETTING)
        return Summary(terminal.render(self, rows, with_keywords))

    @names_keywords
    def table(self, name: str | None = None) -> pd.DataFrame:
        """One of the tables that `export` writes, as a DataFrame.

        Parameters
        ----------
        name : str, optional
            Such as "inclusion", "top" or "coefficients"; by default the main one. A wrong name lists them.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> len(fit.table("top"))
        8
        """
        from mpibvs.report.tables import frames

        return frames.table(self, name)

    @names_keywords
    def export(self, path: FilePath, table: str | None = None) -> None:
        """Write one table to a file.

        Parameters
        ----------
        path : str or path
            It ends in .csv, or in .tex for LaTeX.
        table : str, optional
            Its name, as the method `table` takes it; by default the main one.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.export("coefficients.tex", "coefficients")
        """
        from mpibvs.report.tables import export

        export.write(self, table, path)

    @names_keywords
    def plot(self, name: str | None = None, *, ax: Axes | None = None) -> Figure:
        """One of the report's figures.

        Parameters
        ----------
        name : str, optional
            Such as "inclusion" or "dimension"; by default the main one. A wrong name lists them.
        ax : matplotlib.axes.Axes, optional
            Where to draw a figure that has a single panel. By default a new figure is made.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.plot("inclusion").savefig("inclusion.png")
        """
        from mpibvs.report import figures

        if ax is None:
            return figures.figure(self, name)
        return figures.draw_on(ax, self, name)

    @names_keywords
    def report(self, path: FilePath) -> None:
        """Write one self-contained HTML page, with the findings, figures and tables.

        Parameters
        ----------
        path : str or path
            The file to write.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.report("fit.html")
        """
        from mpibvs.report import page

        page.write(self, path)

    def __repr__(self) -> str:
        return str(self.summary())

    def _repr_html_(self) -> str:
        from mpibvs.report import page

        return page.notebook(self, with_keywords)
