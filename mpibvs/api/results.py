"""The public result classes, one for each kind of analysis."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from mpibvs.api.base_result import Result, optional
from mpibvs.api.keywords import names_keywords, warn
from mpibvs.results import as_json
from mpibvs.results.credible_sets import CredibleSet, credible_sets
from mpibvs.results.draws import Draws, Estimate, expectation, posterior_draws
from mpibvs.results.jointness import jointness
from mpibvs.results.record import Absent, Model, Record

if TYPE_CHECKING:
    import pandas as pd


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
    def credible_sets(self) -> list[CredibleSet]:
        """Groups of correlated terms, at least one of which is in the model with probability 0.95 or more."""
        return list(credible_sets(self))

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
        frame["sd"] = self.spread(np.sqrt(np.diag(self.held_arrays["coefficient_covariance"])), ("coefficient",))[0]
        for name in ("coefficient_se", "conditional_mean", "conditional_sd"):
            if name in self.held_arrays:
                frame[name.removeprefix("coefficient_")] = self.array(name)
        return frame.join(self.coefficient_table().drop(columns=["mean", "sd"]))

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
        return Estimate(self._share_of_sum(self.mask(terms)), 0.0, 0.0)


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
        wanted = frozenset(self.named(terms))
        return self.expectation(lambda model: model == wanted)

    @names_keywords
    def to_arviz(self) -> Any:
        """The stored Gibbs draws, as a DataTree under ArviZ 1, and as InferenceData under earlier versions."""
        if "ess" not in self.held_arrays:
            raise Absent("Only Gibbs makes chains for ArviZ. Run `mpibvs sample` with --method gibbs.")
        included, labels = self.spread(self.held_arrays["draw_included"], ("chain", "draw", "term"))
        posterior = {"included": included.astype(np.int8), "size": included.sum(axis=2)}
        posterior |= {
            name: self.held_arrays[f"draw_{name}"]
            for name in ("log10_score", "g")
            if f"draw_{name}" in self.held_arrays
        }
        arviz = optional("arviz")
        axes = {"coords": {"term": labels["term"]}, "dims": {"included": ["term"]}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **axes)
        return arviz.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"], **axes)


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
    kind = _CLASSES[record.kind]
    return kind(
        record.study, record.held_arrays, record.facts, record.version, candidate_arrays=record.candidate_arrays
    )
