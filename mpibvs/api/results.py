"""The public result classes, one for each kind of analysis.

All are a `Result` (`base_result.py`), which has the top models, tables, figures and files. Those that describe the
whole posterior are also a `Posterior`, which adds inclusion probabilities, averaged coefficients and draws. The numbers
are computed in `results/`, and these classes put labels on them.
"""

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
        table = self.table("inclusion")
        if name not in table:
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
        """The posterior covariance of the intercept and the coefficients, over models."""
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
        """The coefficients in the data's units: averaged over models, given that the term is in, and intervals."""
        frame = self.labelled("coefficient_mean").to_frame("mean")
        held_sds = np.sqrt(np.diag(self.held_arrays["coefficient_covariance"]))
        frame["sd"], _ = self.spread(held_sds, ("coefficient",))
        for name in ("coefficient_se", "conditional_mean", "conditional_sd"):
            if name in self.held_arrays:
                frame[name.removeprefix("coefficient_")] = self.array(name)
        return frame.join(self.coefficient_table().drop(columns=["mean", "sd"]))

    @property
    def conditional_inclusion(self) -> pd.DataFrame:
        """The probability of the row's term given that the column's is in."""
        joint = self.joint_inclusion
        inclusion = np.diag(joint)
        return joint / np.where(inclusion > 0, inclusion, np.nan)

    def jointness(self, measure: str = "ley-steel") -> pd.DataFrame:
        """Whether two terms tend to be in a model together, or to replace each other.

        Parameters
        ----------
        measure : str, default "ley-steel"
            One of ley-steel, ley-steel-odds, doppelhofer-weeks, yule-q and correlation.

        Returns
        -------
        pandas.DataFrame
            The measure for each pair of terms.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> print(fit.jointness().loc["humidity", "visibility"].round(1))
        1.0
        """
        frame = self.joint_inclusion
        frame[:] = jointness(frame.to_numpy(), measure)
        return frame

    @names_keywords
    def draws(self, count: int | None = None, seed: int | None = None) -> Draws:
        """Posterior draws of models, and of the coefficients and sigma given each.

        Parameters
        ----------
        count : int, optional
            How many. By default there is one for each stored draw of a model.
        seed : int, optional
            The same seed gives the same draws.

        Returns
        -------
        Draws
            Its `models`, `coefficients` and `sigma` have one row for each draw.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> fit.draws(100, seed=1).models.shape
        (100, 3)
        """
        self._warn_if_stopped()
        return posterior_draws(self, count, seed)

    @names_keywords
    def expectation(self, function: Callable[[frozenset[str]], float]) -> Estimate:
        """The posterior mean of a function of the model, estimated from the stored draws.

        Parameters
        ----------
        function : callable
            It takes a model's terms, as a frozenset of names, and returns a number or a boolean.

        Returns
        -------
        Estimate
            Its `value`, and its Monte Carlo standard error `se`.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> either = fit.expectation(lambda terms: "wind" in terms or "humidity" in terms)
        >>> print(round(either.value, 2))
        1.0
        """
        self._warn_if_stopped()
        return expectation(self, function)

    def _warn_if_stopped(self) -> None:
        for note in self.stop_notes():
            warn(note)


class ExactResult(Posterior):
    """The posterior over all models. `exact`, `merge` and `load` make one.

    With `tolerance=` its values are over the models seen, and its bounds hold for the posterior over all.

    Attributes
    ----------
    inclusion : pandas.Series
        Each term's posterior probability.
    hpm, mpm : Model
        The highest and the median probability model.
    top : pandas.DataFrame
        The most probable models.
    coefficients : pandas.DataFrame
        The coefficients, averaged over models.

    Examples
    --------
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
        """Columns lower and upper, which bound the probability of each number of terms. With `tolerance=`."""
        return self.labelled("dimension_bounds")

    @property
    def proven(self) -> dict[str, bool]:
        """Whether `hpm`, `top` and `mpm` are those of all models, seen or skipped."""
        return dict(self.facts.get("proven", {"hpm": True, "top": True, "mpm": True}))

    def probability(self, terms: str | Iterable[str]) -> Estimate:
        """The posterior probability of one model. With a tolerance, it is its weight over that of the models seen.

        Parameters
        ----------
        terms : str or list of str
            The model's candidate terms, as a list or with commas.

        Returns
        -------
        Estimate
            Its `value`, and its Monte Carlo standard error `se`, which is zero if the value is exact.

        Examples
        --------
        >>> fit = mpibvs.exact("la-ozone", "ozone ~ wind + humidity + visibility")
        >>> print(round(fit.probability(["humidity", "visibility"]).value, 1))
        0.9
        """
        self._warn_if_stopped()
        return Estimate(self._share_of_sum(self.mask(terms)), 0.0, 0.0)


class SampleResult(Posterior):
    """The posterior as a sampler estimates it. `sample` and `load` make one.

    `facts["mixed"]` is the verdict on Gibbs chains.

    Attributes
    ----------
    inclusion, inclusion_se : pandas.Series
        Each term's estimated posterior probability, and for Gibbs its standard error.
    diagnostics : pandas.DataFrame
        For Gibbs, each term's effective sample size and R-hat.
    hpm, mpm : Model
        The best model that was met, and the median probability model.
    coefficients : pandas.DataFrame
        The coefficients, averaged over models.

    Examples
    --------
    >>> fit = mpibvs.sample("la-ozone", "ozone ~ wind + humidity + visibility", iterations=500, seed=1)
    >>> print(fit.inclusion_se.max() < 0.05)
    True
    """

    kind = "sample"

    @property
    def inclusion_se(self) -> pd.Series:
        """The recommended standard error of `inclusion`. Gibbs alone."""
        return self.labelled("inclusion_se")

    @property
    def renormalised_inclusion(self) -> pd.Series:
        """A biased estimate of `inclusion`: the exact probabilities of the models kept, scaled to add up to one."""
        return self.labelled("renormalised_inclusion")

    @property
    def diagnostics(self) -> pd.DataFrame:
        """For Gibbs: the frequency estimates with both errors, effective sample size, R-hat and the biased estimate."""
        import pandas as pd

        names = ("frequency", "frequency_se", "frequency_mcse", "ess", "r_hat")
        biased = self.renormalised_inclusion.rename("renormalised_biased")
        return pd.concat([*map(self.labelled, names), biased], axis=1)

    def probability(self, terms: str | Iterable[str]) -> Estimate:
        """The posterior probability of one model, estimated by its frequency among the stored draws.

        Parameters
        ----------
        terms : str or list of str
            The model's candidate terms, as a list or with commas.

        Returns
        -------
        Estimate
            Its `value`, and its Monte Carlo standard error `se`.

        Examples
        --------
        >>> fit = mpibvs.sample("la-ozone", "ozone ~ wind + humidity + visibility", iterations=500, seed=1)
        >>> print(fit.probability(["humidity", "visibility"]).value > 0.5)
        True
        """
        wanted = frozenset(self.named(terms))
        return self.expectation(lambda model: model == wanted)

    @names_keywords
    def to_arviz(self) -> Any:
        """The stored Gibbs draws, as a DataTree under ArviZ 1, and as InferenceData under earlier versions.

        It needs the extra [arviz].

        Examples
        --------
        >>> fit = mpibvs.sample("la-ozone", "ozone ~ wind + humidity + visibility", iterations=500, seed=1)
        >>> fit.to_arviz().posterior["included"].dims
        ('chain', 'draw', 'term')
        """
        has_chains = "ess" in self.held_arrays
        if not has_chains:
            raise Absent("Only Gibbs makes chains for ArviZ. Run `mpibvs sample` with --method gibbs.")
        included, labels = self.spread(self.held_arrays["draw_included"], ("chain", "draw", "term"))
        posterior = {"included": included.astype(np.int8), "size": included.sum(axis=2)}
        for name in ("log10_score", "g"):
            if f"draw_{name}" in self.held_arrays:
                posterior[name] = self.held_arrays[f"draw_{name}"]
        arviz = optional("arviz")
        axes = {"coords": {"term": labels["term"]}, "dims": {"included": ["term"]}}
        if arviz.__version__.startswith("0."):
            return arviz.from_dict(posterior=posterior, **axes)
        return arviz.from_dict({"posterior": posterior}, sample_dims=["chain", "draw"], **axes)


class CompareResult(SampleResult):
    """The replicates of each sampler. `compare` and `load` make one.

    As a posterior, it is that of its first method's replicates together.

    Attributes
    ----------
    methods : dict
        Each method's replicates, and summaries over them.

    Examples
    --------
    >>> fit = mpibvs.compare("la-ozone", "ozone ~ wind + humidity", iterations=100, replicates=2, seed=1)
    >>> len(fit.methods["bas"]["replicates"])
    2
    """

    kind = "compare"

    @property
    def methods(self) -> dict[str, dict[str, Any]]:
        """Each method's replicates, and summaries over them, as in JSON."""
        return as_json.methods(self)


class BestResult(Result):
    """The most probable models, with no average over models. `best` and `load` make one.

    Attributes
    ----------
    hpm : Model
        The highest probability model.
    top : pandas.DataFrame
        The most probable models.
    certified : bool
        Whether that list is proven.

    Examples
    --------
    >>> fit = mpibvs.best("la-ozone", "ozone ~ wind + humidity + visibility", top=3)
    >>> fit.certified, len(fit.top)
    (True, 3)
    """

    kind = "best"

    @property
    def certified(self) -> bool:
        """Whether `top` is proven."""
        return self.facts["certified"]


class Shard(Result):
    """One part of an enumeration. It holds raw sums for `merge`, and no posterior.

    Examples
    --------
    >>> parts = [mpibvs.exact("la-ozone", "ozone ~ wind + humidity", shard=(part, 2)) for part in range(2)]
    >>> parts[0].kind, mpibvs.merge(parts).kind
    ('shard', 'exact')
    """

    kind = "shard"


class DryRun(Result):
    """What a job would take.

    Examples
    --------
    >>> mpibvs.exact("la-ozone", "ozone ~ wind + humidity", dry_run=True).facts["n_models"]
    4
    """

    kind = "dry-run"


_CLASSES = {one.kind: one for one in (ExactResult, SampleResult, CompareResult, BestResult, Shard, DryRun)}


def public(record: Record) -> Result:
    """The same numbers, as the public class of their kind."""
    result_class = _CLASSES[record.kind]
    return result_class(
        record.study, record.held_arrays, record.facts, record.version, candidate_arrays=record.candidate_arrays
    )
