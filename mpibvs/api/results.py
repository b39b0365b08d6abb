"""The public result classes: a record's numbers with labels on them, and what can be made from them.

Every rank of a collective call gets a result, so pandas, matplotlib and their users are imported when first needed.
"""

from __future__ import annotations

import importlib
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Self

import numpy as np

from mpibvs.api.keywords import names_keywords, warn, with_keywords
from mpibvs.errors import InputError
from mpibvs.model.refit import refit
from mpibvs.report import output, terminal
from mpibvs.results import as_json, files, netcdf
from mpibvs.results.draws import Draws, Estimate, expectation, posterior_draws
from mpibvs.results.jointness import jointness
from mpibvs.results.record import Absent, Model, Record
from mpibvs.results.schema import VARIABLES
from mpibvs.settings import FilePath, Names

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


def _optional(name: str) -> Any:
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
    def notes(self) -> list[str]:
        """What the run warned of."""
        return [with_keywords(note) for note in super().notes]

    @property
    def cautions(self) -> dict[str, str]:
        """Those notes that say how the data may mislead, by kind: gaps, strays, response or residuals."""
        return {kind: with_keywords(text) for kind, text in super().cautions.items()}

    @property
    def input_columns(self) -> list[str]:
        """The columns that `predict` takes a bare array to have, in order."""
        return list(self.subject.design.load_recipe().positional)

    @names_keywords
    def array(self, name: str) -> np.ndarray:
        """One of `arrays`, or an error that says why it is absent."""
        return super().array(name)

    def labelled(self, name: str) -> Any:
        """An array of one or two dimensions as a pandas Series or DataFrame."""
        import pandas as pd

        array, labels = self.array(name), self.coordinates()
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

        included = self.array("top_included")
        columns = {
            name: self.arrays[key]
            for name in ("log10_bf", "log10_odds", "probability", "probability_se", "r_squared")
            if (key := f"top_{name}") in self.arrays
        }
        ranks = pd.Index(self.coordinates()["rank"], name="rank")
        return pd.DataFrame({"terms": list(map(self.names, included)), "size": included.sum(axis=1), **columns}, ranks)

    @property
    def residuals(self) -> pd.DataFrame:
        """Columns fitted, residual and normal_score, by the row of the source. Of 2,000 rows at most."""
        return self.table("residuals")

    @names_keywords
    def showing(self, *, level: float | None = None, model: Names | None = None) -> Self:
        """The same result, whose summary, tables, page and JSON have intervals at this level, or this model too."""
        return super().showing(level=level, model=model)

    @names_keywords
    def coefficient_table(self, model: Names = "average", *, level: float | None = None) -> pd.DataFrame:
        """Columns inclusion, mean, sd, lower and upper: averaged, or of "hpm", "mpm" or the model with these terms."""
        import pandas as pd

        from mpibvs.results import coefficients

        shown, chosen = self.showing(level=level), self.chosen(model)
        found = coefficients.averaged(shown) if chosen is None else coefficients.of_model(shown, chosen)
        return pd.DataFrame(found._asdict(), pd.Index(self.subject.coefficient_names, name="coefficient"))

    @names_keywords
    def predict(
        self,
        new: Any,
        *,
        level: float = 0.95,
        interval: Literal["response", "mean"] = "response",
        model: Names = "average",
        **reading: Any,
    ) -> pd.DataFrame:
        """Columns mean, sd, lower and upper, with a row for each new one.

        new: a data frame, a dictionary or a file, matched by name; or an array with the `input_columns`
        level: the probability within the interval
        interval: for a new response, or for its mean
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
        xarray, content = _optional("xarray"), files.content_of(self)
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
        from mpibvs.report import tables

        return tables.table(self, name)

    @names_keywords
    def export(self, path: FilePath, table: str | None = None) -> None:
        """Write a table as CSV or LaTeX, by the file's ending."""
        from mpibvs.report import export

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


class Posterior(Result):
    """A result that describes the whole posterior."""

    @property
    def inclusion(self) -> pd.Series:
        """Each term's posterior probability."""
        return self.labelled("inclusion")

    @property
    def inclusion_log10_bf(self) -> pd.Series:
        """log10 of each term's posterior odds over its prior odds, or a bound where `inclusion_bf_bound` says so."""
        return self._factors("log10_bf").rename("inclusion_log10_bf")

    @property
    def inclusion_bf_bound(self) -> pd.Series:
        """For each term, "lower" or "upper" if that is only such a bound, and otherwise empty."""
        return self._factors("bf_bound").rename("inclusion_bf_bound")

    def _factors(self, name: str) -> pd.Series:
        if name not in (table := self.table("inclusion")):
            raise Absent("Inclusion Bayes factors need prior odds, and estimates that are exact or from Gibbs.")
        return table[name]

    @property
    def prior_inclusion(self) -> pd.Series:
        """Each term's prior probability."""
        return self.labelled("prior_inclusion")

    @property
    def joint_inclusion(self) -> pd.DataFrame:
        """The probability of each pair of terms."""
        return self.labelled("joint_inclusion")

    @property
    def dimension(self) -> pd.Series:
        """The probability of each number of terms."""
        return self.labelled("dimension")

    @property
    def covariance(self) -> pd.DataFrame:
        """Of the intercept and the coefficients, over models."""
        return self.labelled("coefficient_covariance")

    @property
    def mpm(self) -> Model:
        """The median probability model: the terms with inclusion above one half."""
        return as_json.median_model(self)

    @property
    def log10_evidence(self) -> float | None:
        """log10 of the sum of Bayes factor times prior probability, where the method knows it."""
        return self.facts.get("log10_evidence")

    @property
    def log10_sum_bf(self) -> float | None:
        """log10 of the plain sum of Bayes factors, under a uniform model prior."""
        return self.facts.get("log10_sum_bf")

    @property
    def coefficients(self) -> pd.DataFrame:
        """Averaged over models, in the data's units, and conditional on the term being in; then intervals."""
        frame = self.labelled("coefficient_mean").to_frame("mean")
        frame["sd"] = np.sqrt(np.diag(self.arrays["coefficient_covariance"]))
        for name in ("coefficient_se", "conditional_mean", "conditional_sd"):
            if name in self.arrays:
                frame[name.removeprefix("coefficient_")] = self.arrays[name]
        return frame.join(self.coefficient_table()[["inclusion", "lower", "upper"]])

    @property
    def conditional_inclusion(self) -> pd.DataFrame:
        """The probability of the row's term given that the column's is in."""
        joint = self.joint_inclusion
        return joint / np.where(np.diag(joint) > 0, np.diag(joint), np.nan)

    def jointness(self, measure: str = "ley-steel") -> pd.DataFrame:
        """Whether two terms go together: ley-steel, ley-steel-odds, doppelhofer-weeks, yule-q or correlation."""
        frame = self.joint_inclusion
        frame[:] = jointness(frame.to_numpy(), measure)
        return frame

    @names_keywords
    def draws(self, count: int | None = None, seed: int | None = None) -> Draws:
        """Posterior draws of models, and of the coefficients and sigma given each. By default all that are stored."""
        self._warn_if_stopped()
        return posterior_draws(self, count, seed)

    @names_keywords
    def expectation(self, function: Callable[[frozenset[str]], float]) -> Estimate:
        """The posterior mean of a function of the model's terms, estimated from the stored draws."""
        self._warn_if_stopped()
        return expectation(self, function)

    def _warn_if_stopped(self) -> None:
        for note in self.stop_notes():
            warn(note)


class ExactResult(Posterior):
    """The posterior over all models, from `exact` or `merge`.

    With `tolerance=` its values are over the models seen, and its bounds hold for the posterior over all.

    >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
    >>> fit.mpm.terms
    ('humidity', 'visibility')
    """

    kind = "exact"

    @property
    def skipped_mass(self) -> float:
        """The most posterior probability that the skipped models can hold."""
        return self.facts.get("skipped_mass", 0.0)

    @property
    def inclusion_bounds(self) -> pd.DataFrame:
        """Columns lower and upper, between which each inclusion probability is proven to lie. With `tolerance=`."""
        return self.labelled("inclusion_bounds")

    @property
    def dimension_bounds(self) -> pd.DataFrame:
        """The same for the probability of each number of terms."""
        return self.labelled("dimension_bounds")

    @property
    def proven(self) -> dict[str, bool]:
        """Whether `hpm`, `top` and `mpm` are those of all models, seen or skipped."""
        return dict(self.facts.get("proven", {"hpm": True, "top": True, "mpm": True}))

    def probability(self, terms: str | Iterable[str]) -> Estimate:
        """Of the model with just these terms. With a tolerance, its weight over that of the models seen."""
        self._warn_if_stopped()
        score = refit(self.subject.problem, self.mask(terms)[None]).score[0]
        return Estimate(math.exp(min(score - self.facts["log_sum"], 0.0)), 0.0, 0.0)


class SampleResult(Posterior):
    """The posterior as `sample` estimates it. `facts["mixed"]` is the verdict on Gibbs chains."""

    kind = "sample"

    @property
    def inclusion_se(self) -> pd.Series:
        """The recommended standard error of `inclusion`. Gibbs alone."""
        return self.labelled("inclusion_se")

    @property
    def renormalised_inclusion(self) -> pd.Series:
        """Biased: renormalised over the models kept."""
        return self.labelled("renormalised_inclusion")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For Gibbs: the frequency estimates with both errors, effective sample size, R-hat and the biased estimate."""
        import pandas as pd

        names = ("frequency", "frequency_se", "frequency_mcse", "ess", "r_hat")
        biased = self.renormalised_inclusion.rename("renormalised_biased")
        return pd.concat([*map(self.labelled, names), biased], axis=1)

    def probability(self, terms: str | Iterable[str]) -> Estimate:
        """The frequency of the model with just these terms, among the stored draws."""
        wanted = frozenset(self.names(self.mask(terms)))
        return self.expectation(lambda model: model == wanted)

    @names_keywords
    def to_arviz(self) -> Any:
        """The stored Gibbs draws as InferenceData."""
        if "ess" not in self.arrays:
            raise Absent("Only Gibbs makes chains for ArviZ. Run it again with --method gibbs.")
        included = self.arrays["draw_included"]
        posterior = {"included": included.astype(np.int8), "size": included.sum(axis=2)}
        posterior |= {
            name: self.arrays[f"draw_{name}"] for name in ("log10_score", "g") if f"draw_{name}" in self.arrays
        }
        return _optional("arviz").from_dict(
            posterior=posterior, coords={"term": self.terms}, dims={"included": ["term"]}
        )


class CompareResult(SampleResult):
    """The replicates of each method. As a posterior, it is that of its first method's replicates together."""

    kind = "compare"

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """Each method's replicates, and summaries over them, as in JSON."""
        return as_json.methods(self)


class BestResult(Result):
    """The most probable models, from `best`. It holds no average over models."""

    kind = "best"

    @property
    def certified(self) -> bool:
        """Whether `top` is proven."""
        return self.facts["certified"]


class Shard(Result):
    """One part of an enumeration. It holds raw sums for `merge`, and no posterior."""

    kind = "shard"


class DryRun(Result):
    """What a job would take."""

    kind = "dry-run"


_CLASSES = {one.kind: one for one in (ExactResult, SampleResult, CompareResult, BestResult, Shard, DryRun)}


def public(record: Record) -> Result:
    return _CLASSES[record.kind](record.subject, record.arrays, record.facts, record.version)
