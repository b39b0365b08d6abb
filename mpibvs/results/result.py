"""What every result can do. The numbers live in `arrays` (see `schema`) and `facts`; methods put labels on them."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import numpy as np

from mpibvs.errors import InputError, suggestion
from mpibvs.results import netcdf
from mpibvs.results.schema import VARIABLES
from mpibvs.results.subject import Subject
from mpibvs.version import __version__

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Model(NamedTuple):
    terms: tuple[str, ...]
    log10_bf: float | None  # None for a model with no g-prior
    probability: float | None  # None where the method cannot know it

    def to_json(self) -> dict[str, Any]:
        return {
            "terms": list(self.terms),
            **{key: value for key, value in self._asdict().items() if key != "terms" and value is not None},
        }


class Absent(InputError, AttributeError):
    """The result does not hold this quantity."""


@dataclass(eq=False, repr=False)
class Result:
    subject: Subject
    arrays: dict[str, np.ndarray]
    facts: dict[str, Any]  # plain JSON: scalars, `settings`, `notes` and `run`
    version: str = field(default=__version__)  # of the program that computed it
    kind: ClassVar[str]

    @property
    def terms(self) -> list[str]:
        return self.subject.design.term_names

    @property
    def n_obs(self) -> int:
        return self.subject.design.n_obs

    @property
    def notes(self) -> list[str]:
        """What the run warned of."""
        return self.facts["notes"]

    @property
    def settings(self) -> dict[str, Any]:
        """The keywords that repeat the run."""
        return self.facts["settings"]

    def coordinates(self) -> dict[str, Any]:
        coefficients = self.subject.coefficient_names
        return {
            "term": self.terms,
            "other_term": self.terms,
            "coefficient": coefficients,
            "other_coefficient": coefficients,
            "size": np.arange(len(self.terms) + 1),
            "rank": np.arange(1, len(self.arrays.get("top_log10_bf", ())) + 1),
            "method": self.facts.get("methods"),
        }

    def array(self, name: str) -> np.ndarray:
        if name not in self.arrays:
            cure = "Run it again with --coefficients." if name.startswith(("coefficient", "conditional")) else ""
            cure = "Join all the shards with `merge` first." if self.kind == "shard" else cure
            raise Absent(f"This result of `{self.kind}` holds no {name.replace('_', ' ')}. {cure}".strip())
        return self.arrays[name]

    def labelled(self, name: str) -> Any:
        """An array of one or two dimensions as a pandas Series or DataFrame."""
        import pandas as pd

        array, labels = self.array(name), self.coordinates()
        axes = [
            pd.Index(labels.get(axis, range(n)), name=axis)
            for axis, n in zip(VARIABLES[name][0], array.shape, strict=True)
        ]
        return (
            pd.Series(array, axes[0], name=name, copy=True)
            if array.ndim == 1
            else pd.DataFrame(array, *axes, copy=True)
        )

    def names(self, included: np.ndarray) -> tuple[str, ...]:
        terms = self.subject.design.terms
        return tuple(terms[index].name for index in np.flatnonzero(included))

    def mask(self, terms: str | Iterable[str]) -> np.ndarray:
        wanted = [terms] if isinstance(terms, str) else list(terms)
        for name in set(wanted) - set(self.terms):
            raise InputError(f"'{name}' is not a candidate term.{suggestion(str(name), self.terms)}")
        return np.array([name in wanted for name in self.terms])

    def top_models(self, count: int | None = None) -> list[Model]:
        """Best first."""
        included, probabilities = self.array("top_included")[:count], self.arrays.get("top_probability")
        return [
            Model(
                self.names(row),
                float(self.arrays["top_log10_bf"][rank]),
                None if probabilities is None else float(probabilities[rank]),
            )
            for rank, row in enumerate(included)
        ]

    @property
    def hpm(self) -> Model:
        """The highest probability model, or the best that a sampler met."""
        return self.top_models(1)[0]

    @property
    def top(self) -> pd.DataFrame:
        import pandas as pd

        included = self.array("top_included")
        columns = {
            name: self.arrays[key]
            for name in ("log10_bf", "log10_odds", "probability", "probability_se")
            if (key := f"top_{name}") in self.arrays
        }
        ranks = pd.Index(self.coordinates()["rank"], name="rank")
        return pd.DataFrame({"terms": list(map(self.names, included)), "size": included.sum(axis=1), **columns}, ranks)

    def predict(
        self, new: Any, *, level: float = 0.95, interval: str = "response", model: str = "average", **reading: Any
    ) -> pd.DataFrame:
        """Columns mean, sd, lower and upper, for a new `response` or its `mean`, from the `average`, `hpm` or `mpm`."""
        from mpibvs.results.prediction import predict

        return predict(self, new, level, interval, model, reading)

    def to_json(self) -> dict[str, Any]:
        """What `--json` prints."""
        from mpibvs.results.as_json import as_json

        return as_json(self)

    def _content(self) -> netcdf.Content:
        tree, arrays = self.subject.to_tree()
        attributes = {
            "title": "Bayesian variable selection for linear regression",
            "kind": self.kind,
            "mpibvs_version": self.version,
            "data_fingerprint": self.subject.design.fingerprint,
            "n_obs": self.n_obs,
            "prior": self.subject.prior.label,
            "model_prior": self.subject.models.label,
            **{name: value for name, value in self.facts.items() if name.startswith("log10_") and value is not None},
            "settings": netcdf.as_json(self.settings),
            "facts": netcdf.as_json({name: value for name, value in self.facts.items() if name != "settings"}),
            "subject": netcdf.as_json(tree),
        }
        return netcdf.Content(attributes, self.arrays | arrays, self.coordinates())

    def save(self, path: str | os.PathLike[str]) -> None:
        netcdf.write(path, self._content())

    def to_xarray(self) -> Any:
        """The Dataset that `xarray.open_dataset` makes of the saved file."""
        xarray, content = optional("xarray"), self._content()
        dataset = xarray.Dataset(
            {name: (netcdf.dimensions_of(name, array), array.copy()) for name, array in content.arrays.items()},
            attrs=content.attributes,
        )
        return dataset.assign_coords(
            {name: labels for name, labels in content.coordinates.items() if name in dataset.dims}
        )

    def table(self, name: str | None = None) -> pd.DataFrame:
        """One of the tables that `export` writes; by default the main one."""
        from mpibvs.report import tables

        return tables.table(self, name)

    def export(self, path: str | os.PathLike[str], table: str | None = None) -> None:
        """Write a table as CSV or LaTeX, by the file's ending."""
        from mpibvs.report import export

        export.write(self, table, path)

    def plot(self, name: str | None = None) -> Figure:
        """One of the report's figures; by default the main one."""
        from mpibvs.report import figures

        return figures.figure(self, name)

    def report(self, path: str | os.PathLike[str]) -> None:
        """Write one self-contained HTML page."""
        from mpibvs.report import page

        page.write(self, path)

    def __repr__(self) -> str:
        from mpibvs.report import terminal

        return terminal.render(self)

    def _repr_html_(self) -> str:
        from mpibvs.report import page

        return page.notebook(self)


def optional(name: str) -> Any:
    import importlib

    try:
        return importlib.import_module(name)
    except ImportError:
        raise InputError(f"This needs the package {name}. Install it, or the extra [{name}] of mpibvs.") from None
