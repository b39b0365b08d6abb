"""A result under construction, and the parts of it that every method derives in the same way.

The modules `from_*.py` beside this one fill an `Estimates` from an engine's output, and the command turns it into a
`Record`. A model's *score* is the log of its Bayes factor times its prior weight. The MPM is the median probability
model, which has the terms whose inclusion probability is above one half. `stored/schema.py` describes each array.
"""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpibvs.data.tables.table import RawTable
from mpibvs.errors import ErrorCode, InputError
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


# Two copies of a certain term have one half each, and rounding must not put both or one of them in the MPM.
MPM_THRESHOLD = 0.5 + 1e-9

# A model whose score is this far below the best has 2e-9 of its probability, so its rounding error does not matter.
NEGLIGIBLE_SCORE = 20

_TIE = 1e-9  # scores that differ by less are equal but for rounding
_SCORE_ROUNDING = 1e-14  # the relative error that any score may have, in double precision


@dataclass
class Estimates:
    """A result under construction."""

    study: Study
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[Note] = field(default_factory=list)
    candidate_arrays: dict[str, np.ndarray] = field(default_factory=dict)  # as in a `Record`

    def unsettle(self, note: str) -> None:
        """Add a reason to doubt a sampler's estimates. It is a note that also leads the summary."""
        self.notes.append(Note(NoteCode.UNSETTLED, note))
        self.facts["unsettled"].append(note)

    def add_top(self, models: np.ndarray, scores: np.ndarray, count: int) -> Top:
        """Refit these models by QR, keep the best `count`, and say so if the engine's `scores` disagree."""
        fits = refit(self.study.problem, models)
        chosen = best_first(models, fits)[:count]
        if not len(chosen):
            raise InputError(
                "No model that the prior allows has independent columns and fewer of them than rows. "
                "Allow smaller models.",
                code=ErrorCode.COLLINEAR,
            )
        ties_fill_the_room = len(models) >= count + TIE_ROOM and fits.score.min() > fits.score[chosen[-1]] - _TIE
        if ties_fill_the_room:
            text = "Many models tie for the last place of the top list, so which of them it holds is arbitrary."
            self.notes.append(Note(NoteCode.TIES, text))

        fits = Fits(*(part[chosen] for part in fits))
        log_odds = fits.score - fits.score[0]
        self.arrays |= {
            "top_included": models[chosen],
            "top_log10_bf": fits.log_bf / LN10,
            "top_r_squared": self.study.posterior.r_squared(fits.rss_ratio),
            "top_log10_odds": np.minimum(log_odds, 0) / LN10,
        }
        self.facts["log10_top_sum_bf"] = float(np.logaddexp.reduce(fits.log_bf)) / LN10
        self._check_precision(scores[chosen], fits, matters=log_odds > -NEGLIGIBLE_SCORE)
        return Top(chosen, fits)

    def _check_precision(self, engine_scores: np.ndarray, fits: Fits, matters: np.ndarray) -> None:
        """A score's error is its distance from the refit, or the refit's own rounding if that is more."""
        disagreement = np.abs(engine_scores - fits.score) - _SCORE_ROUNDING * np.abs(fits.score)
        error = np.maximum(disagreement, fits.rounding)[matters].max()
        if error > self.study.likelihood.noticeable_error:
            text = (
                "Double precision runs short on these data: Bayes factors and probabilities may be off by a relative "
                f"{error:.0e}. The cause is a nearly exact fit or nearly collinear columns; "
                "centring or dropping some helps."
            )
            self.notes.append(Note(NoteCode.PRECISION, text))

    def add_marginals(self, inclusion: np.ndarray, joint: np.ndarray, dimension: np.ndarray) -> None:
        """The probabilities of each term, each pair and each model size, beside the prior's."""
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
        design = self.study.design
        names = design.candidate_names
        variants = table.places(set(names) - table.side)
        if len(variants) != len(names):
            return
        places = [variants[name] for name in names]
        labels, firsts, codes = np.unique(table.loci.chromosomes[places], return_index=True, return_inverse=True)

        # Chromosomes are numbered in the file's order, and not in that of their labels.
        file_order = np.argsort(firsts)
        self.facts["chromosomes"] = labels[file_order].tolist()
        where = {"chromosome": file_order.argsort()[codes].astype(np.int32), "position": table.loci.positions[places]}
        self.candidate_arrays |= where
        self.arrays |= {name: values[design.held] for name, values in where.items()}

    def add_mpm(self) -> float:
        """Add the MPM, and return its score. Its probability is filled in only if it is among the top models."""
        model = self.arrays["inclusion"] > MPM_THRESHOLD
        self.arrays["mpm_included"] = model
        fits = refit(self.study.problem, model[None])
        places = np.flatnonzero((self.arrays["top_included"] == model).all(axis=1))
        self.facts["mpm"] = {
            "log10_bf": float(fits.log_bf[0]) / LN10 if np.isfinite(fits.log_bf[0]) else None,
            "probability": float(self.arrays["top_probability"][places[0]]) if len(places) else None,
            "models_above": int(places[0]) if len(places) else None,
        }
        if fits.score[0] == -math.inf:
            text = "The median probability model has probability zero: the prior or collinear columns rule it out."
            self.notes.append(Note(NoteCode.COLLINEARITY, text))
        return float(fits.score[0])

    def add_evidence(self, log_sum: float, error: float | None = None) -> None:
        """`log_sum` is the log of the sum of Bayes factor times prior weight, and `error` its standard error."""
        self.facts |= {
            "log_sum": log_sum,
            "log_sum_se": error,
            "log10_evidence_se": None if error is None else error / LN10,
        }
        prior = self.study.prior_mass
        if prior is None:
            text = "Heredity ties these terms in too many ways to normalise the prior, so the evidence is left out."
            self.notes.append(Note(NoteCode.UNAVAILABLE, text))
        else:
            self.facts["log10_evidence"] = (log_sum - prior.log_total) / LN10
        models = self.study.models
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
