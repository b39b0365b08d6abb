"""The kinds of result, and opening one from a file."""

from __future__ import annotations

import json
import math
import os
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from mpibvs.errors import InputError
from mpibvs.results import netcdf
from mpibvs.results.result import Absent, Model, Result, optional
from mpibvs.results.subject import Subject

if TYPE_CHECKING:
    import pandas as pd

    from mpibvs.results.draws import Draws


class Estimate(NamedTuple):
    value: float
    se: float  # the recommended error; zero if the value is exact
    independent_se: float  # the paper's, which takes draws for independent


def _labelled(name: str, text: str) -> Any:
    return property(lambda result: result.labelled(name), doc=text)


class Posterior(Result):
    """A result that describes the whole posterior."""

    inclusion = _labelled("inclusion", "Each term's posterior probability.")
    prior_inclusion = _labelled("prior_inclusion", "Each term's prior probability.")
    joint_inclusion = _labelled("joint_inclusion", "The probability of each pair of terms.")
    dimension = _labelled("dimension", "The probability of each number of terms.")
    covariance = _labelled("coefficient_covariance", "Of the intercept and the coefficients, over models.")

    @property
    def mpm(self) -> Model:
        """The median probability model: the terms with inclusion above one half."""
        return Model(
            self.names(self.arrays["mpm_included"]), self.facts["mpm"]["log10_bf"], self.facts["mpm"]["probability"]
        )

    @property
    def log10_evidence(self) -> float | None:
        return self.facts.get("log10_evidence")

    @property
    def log10_sum_bf(self) -> float | None:
        return self.facts.get("log10_sum_bf")

    @property
    def coefficients(self) -> pd.DataFrame:
        """Averaged over models, in the data's units, and conditional on the term being in."""
        frame = self.labelled("coefficient_mean").to_frame("mean")
        frame["sd"] = np.sqrt(np.diag(self.arrays["coefficient_covariance"]))
        for name in ("coefficient_se", "conditional_mean", "conditional_sd"):
            if name in self.arrays:
                frame[name.removeprefix("coefficient_")] = self.arrays[name]
        return frame

    @property
    def conditional_inclusion(self) -> pd.DataFrame:
        """The probability of the row's term given that the column's is in."""
        joint = self.joint_inclusion
        return joint / np.where(np.diag(joint) > 0, np.diag(joint), np.nan)

    def jointness(self, measure: str = "ley-steel") -> pd.DataFrame:
        """Whether two terms go together: ley-steel, ley-steel-odds, doppelhofer-weeks, yule-q or correlation."""
        frame = self.joint_inclusion
        both = frame.to_numpy()
        row_only = np.maximum(np.diag(both)[:, None] - both, 0)
        apart, split = row_only + row_only.T, row_only * row_only.T
        agree, spread = (
            both * np.maximum(1 - both - apart, 0),
            np.sqrt(np.diag(both) * np.maximum(1 - np.diag(both), 0)),
        )
        measures: dict[str, Callable[[], np.ndarray]] = {
            "ley-steel": lambda: both / (both + apart),
            "ley-steel-odds": lambda: both / apart,
            "doppelhofer-weeks": lambda: np.log(agree / split),
            "yule-q": lambda: (agree - split) / (agree + split),
            "correlation": lambda: (agree - split) / np.outer(spread, spread),
        }
        if measure not in measures:
            raise InputError(f"There is no measure of jointness '{measure}'. Choose from {', '.join(measures)}.")
        with np.errstate(divide="ignore", invalid="ignore"):
            frame[:] = np.where(np.eye(len(both), dtype=bool), np.nan, measures[measure]())
        return frame

    def draws(self, count: int | None = None, seed: int | None = None) -> Draws:
        """Posterior draws of models, and of the coefficients and sigma given each. By default all that are stored."""
        from mpibvs.results.draws import posterior_draws

        return posterior_draws(self, count, seed)

    def expectation(self, function: Callable[[frozenset[str]], float]) -> Estimate:
        """The posterior mean of a function of the model's terms, estimated from the stored draws."""
        from mpibvs.samplers.diagnostics import standard_error

        stored = self.array("draw_included")
        if stored.shape[1] < 10:
            raise Absent("This result stores too few draws to average over. Run it again with a larger --draws.")
        distinct, index = np.unique(
            np.packbits(stored.reshape(-1, stored.shape[2]), axis=1), axis=0, return_inverse=True
        )
        models = np.unpackbits(distinct, axis=1, count=stored.shape[2])
        values = np.array([function(frozenset(self.names(model))) for model in models], float)[index].reshape(
            stored.shape[:2]
        )
        independent = float(values.std(ddof=1) / math.sqrt(values.size))
        error = float(standard_error(values[..., None])[0]) if "ess" in self.arrays else independent
        least = (float(np.ptp(values)) or 1.0) / values.size  # what one unlike draw would change
        return Estimate(float(values.mean()), max(error, least), max(independent, least))


class ExactResult(Posterior):
    kind = "exact"

    def probability(self, terms: str | Iterable[str]) -> Estimate:
        """Of the model with just these terms."""
        from mpibvs.model.refit import refit

        score = refit(self.subject.problem, self.mask(terms)[None]).score[0]
        return Estimate(math.exp(score - self.facts["log_sum"]), 0.0, 0.0)


class SampleResult(Posterior):
    kind = "sample"
    inclusion_se = _labelled("inclusion_se", "The recommended standard error of `inclusion`. Gibbs alone.")
    renormalised_inclusion = _labelled("renormalised_inclusion", "Biased: renormalised over the models kept.")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For Gibbs: the frequency estimates with both errors, effective sample size and R-hat."""
        import pandas as pd

        return pd.concat(
            [self.labelled(name) for name in ("frequency", "frequency_se", "frequency_mcse", "ess", "r_hat")], axis=1
        )

    def probability(self, terms: str | Iterable[str]) -> Estimate:
        """The frequency of the model with just these terms, among the stored draws."""
        wanted = frozenset(self.names(self.mask(terms)))
        return self.expectation(lambda model: model == wanted)

    def to_arviz(self) -> Any:
        """The stored Gibbs draws as InferenceData."""
        if "ess" not in self.arrays:
            raise Absent("Only Gibbs makes chains for ArviZ. Run it again with --method gibbs.")
        included = self.arrays["draw_included"]
        posterior = {"included": included.astype(np.int8), "size": included.sum(axis=2)}
        posterior |= {
            name: self.arrays[f"draw_{name}"] for name in ("log10_score", "g") if f"draw_{name}" in self.arrays
        }
        return optional("arviz").from_dict(
            posterior=posterior, coords={"term": self.terms}, dims={"included": ["term"]}
        )


class CompareResult(SampleResult):
    """The replicates of each method. As a posterior, it is that of its first method's replicates together."""

    kind = "compare"

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """What `--json` prints under that key."""
        from mpibvs.results.as_json import methods

        return methods(self)


class BestResult(Result):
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


def load(path: str | os.PathLike[str]) -> Any:
    """Open a saved result of any kind."""
    attributes, arrays, _ = netcdf.read(path)
    kinds = {kind.kind: kind for kind in (ExactResult, SampleResult, CompareResult, BestResult, Shard, DryRun)}
    try:
        subject = Subject.from_tree(json.loads(attributes["subject"]), arrays)
        facts = json.loads(attributes["facts"]) | {"settings": json.loads(attributes["settings"])}
        return kinds[attributes["kind"]](subject, arrays, facts, attributes["mpibvs_version"])
    except (KeyError, TypeError, ValueError):
        raise netcdf.damaged(path) from None
