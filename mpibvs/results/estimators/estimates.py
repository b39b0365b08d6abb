"""The parts of a result that every method derives in the same way."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpibvs.data.tables.table import RawTable
from mpibvs.errors import InputError
from mpibvs.likelihoods.study import Study
from mpibvs.model.moments import Moments
from mpibvs.model.refit import Fits, best_first, refit
from mpibvs.notes import Note, NoteCode
from mpibvs.results.record import Record

LN10 = math.log(10)
TIE_ROOM = 64  # models kept beyond --top, so that rounding among ties does not decide which are reported
WORST_ROUNDING = 1e-4  # an error in a log Bayes factor, beyond which nothing is claimed to be proven


class Top(NamedTuple):
    chosen: np.ndarray  # places among the candidates, best first
    fits: Fits  # of the chosen


@dataclass
class Estimates:
    """A result under construction."""

    study: Study
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    candidate_arrays: dict[str, np.ndarray] = field(default_factory=dict)  # as in a `Record`

    def unsettle(self, note: str) -> None:
        """A note that also leads the summary."""
        self.notes.append(Note(NoteCode.UNSETTLED, note))
        self.facts["unsettled"].append(note)

    def add_top(self, models: np.ndarray, scores: np.ndarray, count: int) -> Top:
        """Refit the candidates by QR, keep the best, and say so if the engine's `scores` disagree."""
        fits = refit(self.study.problem, models)
        chosen = best_first(models, fits)[:count]
        if not len(chosen):
            raise InputError(
                "No model that the prior allows has independent columns and fewer of them than rows. "
                "Allow smaller models."
            )
        if len(models) >= count + TIE_ROOM and fits.score.min() > fits.score[chosen[-1]] - 1e-9:
            self.notes.append(
                "Many models tie for the last place of the top list, so which of them it holds is arbitrary."
            )
        fits = Fits(*(part[chosen] for part in fits))
        odds = fits.score - fits.score[0]
        self.arrays |= {
            "top_included": models[chosen],
            "top_log10_bf": fits.log_bf / LN10,
            "top_r_squared": self.study.posterior.r_squared(fits.rss_ratio),
            "top_log10_odds": np.minimum(odds, 0) / LN10,
        }
        self.facts["log10_top_sum_bf"] = float(np.logaddexp.reduce(fits.log_bf)) / LN10
        doubt = np.maximum(np.abs(scores[chosen] - fits.score) - 1e-14 * np.abs(fits.score), fits.rounding)[
            odds > -20
        ].max()
        if doubt > self.study.likelihood.noticeable_error:
            self.notes.append(
                f"Double precision runs short on these data: Bayes factors and probabilities may be off by a relative "
                f"{doubt:.0e}. The cause is a nearly exact fit or nearly dependent columns; "
                "centring or dropping some helps."
            )
        return Top(chosen, fits)

    def add_marginals(self, inclusion: np.ndarray, joint: np.ndarray, dimension: np.ndarray) -> None:
        self.arrays |= {
            "inclusion": inclusion.clip(0, 1),
            "joint_inclusion": joint.clip(0, 1),
            "dimension": dimension.clip(0, 1),
        }
        if (prior := self.study.prior_mass) is not None:
            self.arrays |= {"prior_inclusion": prior.inclusion, "prior_dimension": prior.dimension}

    def add_loci(self, table: RawTable) -> None:
        """Where each term lies on the genome, if all are variants."""
        if table.loci is None or "inclusion" not in self.arrays:
            return
        design, loci = self.study.design, table.loci
        names = design.candidate_names
        if len(found := table.places(set(names) - table.side)) == len(names):
            places = [found[name] for name in names]
            labels, firsts, codes = np.unique(loci.chromosomes[places], return_index=True, return_inverse=True)
            self.facts["chromosomes"] = labels[np.argsort(firsts)].tolist()
            where = {
                "chromosome": firsts.argsort().argsort()[codes].astype(np.int32),
                "position": loci.positions[places],
            }
            self.candidate_arrays |= where
            self.arrays |= {name: values[design.held] for name, values in where.items()}

    def add_mpm(self) -> float:
        """Returns its score. Its probability is filled in only if it is among the top models."""
        # Two copies of a certain term have one half each, and rounding must not put both or one of them in.
        model = self.arrays["mpm_included"] = self.arrays["inclusion"] > 0.5 + 1e-9
        fits, places = (
            refit(self.study.problem, model[None]),
            np.flatnonzero((self.arrays["top_included"] == model).all(axis=1)),
        )
        self.facts["mpm"] = {
            "log10_bf": float(fits.log_bf[0]) / LN10 if np.isfinite(fits.log_bf[0]) else None,
            "probability": float(self.arrays["top_probability"][places[0]]) if len(places) else None,
            "models_above": int(places[0]) if len(places) else None,
        }
        if fits.score[0] == -math.inf:
            self.notes.append(
                "The median probability model has probability zero: the prior or dependent columns rule it out."
            )
        return float(fits.score[0])

    def add_evidence(self, log_sum: float, error: float | None = None) -> None:
        """`log_sum` is the log of the sum of Bayes factor times prior weight, and `error` its standard error."""
        models, prior = self.study.models, self.study.prior_mass
        self.facts |= {
            "log_sum": log_sum,
            "log_sum_se": error,
            "log10_evidence_se": None if error is None else error / LN10,
        }
        if prior is None:
            self.notes.append(
                "Heredity ties these terms in too many ways to normalise the prior, so the evidence is left out."
            )
        else:
            self.facts["log10_evidence"] = (log_sum - prior.log_total) / LN10
        if models.is_uniform:
            self.facts["log10_sum_bf"] = (log_sum - float(models.size_weights.max())) / LN10

    def add_coefficients(
        self, moments: Moments, intercept_square: float | None = None, inclusion: np.ndarray | None = None
    ) -> None:
        """`inclusion` is each term's share of the models that were averaged, if it is not as in the joint inclusion."""
        posterior = self.study.posterior
        averaged = posterior.averaged(moments, intercept_square)
        if inclusion is None:
            inclusion = np.diag(self.arrays["joint_inclusion"])
        given = posterior.given_inclusion(moments, averaged, inclusion, is_intercept_exact=intercept_square is not None)
        self.facts["mean_variance"] = averaged.error_variance
        self.arrays |= {
            "coefficient_mean": averaged.mean,
            "coefficient_covariance": averaged.covariance,
            "conditional_mean": given.mean,
            "conditional_sd": given.sd,
        }
        self.notes += given.notes

    def add_unbounded(self) -> None:
        """Name the coefficients that have no finite estimate, if the likelihood can have any."""
        if "top_included" not in self.arrays:
            return
        unbounded = self.study.posterior.unbounded(self.arrays["top_included"], self.arrays.get("coefficient_mean"))
        if unbounded is not None:
            self.facts["unbounded"] = unbounded.names
            self.notes += unbounded.notes

    def record(self, kind: str, facts: dict[str, Any]) -> Record:
        """The finished result, with these further facts."""
        return Record(self.study, self.arrays, self.facts | facts, kind=kind, candidate_arrays=self.candidate_arrays)
