"""The parts of a result that every method derives in the same way."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from mpibvs.data.tables.table import RawTable
from mpibvs.errors import InputError
from mpibvs.likelihoods.study import Study
from mpibvs.model.moments import Moments, averaged_moments
from mpibvs.model.refit import Fits, best_first, refit

LN10 = math.log(10)
TIE_ROOM = 64  # models kept beyond --top, so that rounding among ties does not decide which are reported
_NOTICEABLE = 1e-6  # an error in a log Bayes factor
_UNBOUNDED = 1e-6  # a coefficient is left empty if this share of the models that have it give it no finite estimate
WORST_ROUNDING = 1e-4  # such an error, beyond which nothing is claimed to be proven


class Top(NamedTuple):
    chosen: np.ndarray  # places among the candidates, best first
    fits: Fits  # of the chosen


def slopes_map(study: Study) -> tuple[np.ndarray, np.ndarray]:
    """The intercept and all slopes, in the data's units, are `offset + matrix @ coefficients` plus noise."""
    units, means = study.units, study.design.means
    scale = units.response / units.columns
    slopes = np.vstack([-units.on_always[:, :-1] * scale, np.diag(scale)])
    offset = np.append(units.on_always[:, -1], np.zeros(len(scale)))
    return np.append(means[-1] - means[:-1] @ offset, offset), np.vstack([-means[:-1] @ slopes, slopes])


def noise_root(study: Study) -> np.ndarray:
    """That noise, in the intercept and the --always slopes, is sigma times this matrix times standard normals."""
    design, count = study.design, len(study.design.always_columns)
    root = np.zeros((count + 1, count + 1))
    root[1:, 1:] = study.units.always_root
    root[0] = np.append(design.weight_sum**-0.5, -design.means[:count] @ root[1:, 1:])
    return root


def in_data_units(study: Study, moments: Moments, square: float | None = None) -> tuple[np.ndarray, np.ndarray, float]:
    """The mean and covariance of the intercept and all slopes, and the mean of sigma^2.

    `square` is the mean square of the problem's centre times the deviations, where that was summed on its own.
    """
    if study.design.observed is not None:
        mean, chance, unbounded = moments.first.reshape(3, -1)
        scales = np.where((unbounded > _UNBOUNDED * chance) | study.unbounded_alone & ~(chance > 0), np.nan, 1.0)
        covariance = moments.second - np.outer(mean, mean)
        np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
        return mean * (scales := scales * study.scales), covariance * np.outer(scales, scales), 0.0
    (offset, matrix), noise = slopes_map(study), noise_root(study)
    variance = float(moments.variance) * study.units.response**2
    covariance = matrix @ moments.covariance @ matrix.T
    if square is not None:
        covariance[0, 0] = (square - (study.problem.centre @ moments.first) ** 2) * study.units.response**2
    covariance[: len(noise), : len(noise)] += variance * noise @ noise.T
    np.fill_diagonal(covariance, np.maximum(np.diag(covariance), 0))
    return offset + matrix @ (study.problem.anchor + moments.first), covariance, variance


def moments_over(study: Study, models: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
    """The same for the plain average over rows of booleans."""
    return in_data_units(study, averaged_moments(study.problem, models, np.full(len(models), 1 / len(models))))


@dataclass
class Estimates:
    """A result under construction."""

    study: Study
    arrays: dict[str, np.ndarray] = field(default_factory=dict)
    facts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)

    def unsettle(self, note: str) -> None:
        """A note that also leads the summary."""
        self.notes.append(note)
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
            "top_r_squared": self.study.r_squared(fits.rss_ratio),
            "top_log10_odds": np.minimum(odds, 0) / LN10,
        }
        self.facts["log10_top_sum_bf"] = float(np.logaddexp.reduce(fits.log_bf)) / LN10
        doubt = np.maximum(np.abs(scores[chosen] - fits.score) - 1e-14 * np.abs(fits.score), fits.rounding)[
            odds > -20
        ].max()
        if doubt > (_NOTICEABLE if self.study.design.observed is None else WORST_ROUNDING):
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
        names = design.candidates.names if design.candidates else design.term_names
        if len(found := table.places(set(names) - table.side)) == len(names):
            places = [found[name] for name in names]
            labels, firsts, codes = np.unique(loci.chromosomes[places], return_index=True, return_inverse=True)
            self.facts["chromosomes"] = labels[np.argsort(firsts)].tolist()
            where = {
                "chromosome": firsts.argsort().argsort()[codes].astype(np.int32),
                "position": loci.positions[places],
            }
            if design.candidates:
                self.arrays |= {f"candidate_{name}": values for name, values in where.items()}
            self.arrays |= {
                name: values[design.candidates.held] if design.candidates else values for name, values in where.items()
            }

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

    def add_coefficients(self, moments: Moments, square: float | None = None, chance: np.ndarray | None = None) -> None:
        """`chance` is each term's share of the models that were averaged, if it is not as in the joint inclusion."""
        mean, covariance, self.facts["mean_variance"] = in_data_units(self.study, moments, square)
        self.arrays |= {"coefficient_mean": mean, "coefficient_covariance": covariance}
        if self.study.design.observed is None:
            self._add_conditional(
                moments, square, np.diag(self.arrays["joint_inclusion"]) if chance is None else chance
            )
        else:
            first, chance, _ = moments.first.reshape(3, -1)
            chance = np.where((chance > 1e-150) & np.isfinite(mean), chance, np.nan)
            spread = np.sqrt(np.maximum(np.diag(moments.second) / chance - (first / chance) ** 2, 0))
            self.arrays |= {"conditional_mean": mean / chance, "conditional_sd": spread * self.study.scales}

    def _add_conditional(self, moments: Moments, square: float | None, chance: np.ndarray) -> None:
        problem = self.study.problem
        mean, covariance = self.arrays["coefficient_mean"], self.arrays["coefficient_covariance"]
        # The variance of a fitted value is a sum over the covariance matrix, in which near copies cancel.
        if (doubt := 1e-15 * np.trace(moments.covariance) / max(float(moments.variance), 1e-300)) > _NOTICEABLE:
            affected = "the intercept and of predictions" if square is None else "predictions"
            self.notes.append(
                f"Nearly dependent columns have huge variances that cancel, so the sd of {affected} may be off by up "
                f"to {doubt:.0e} of itself. Dropping one of them helps."
            )
        chance = chance[problem.owner]
        chance = np.where(chance > np.where(problem.anchor, 1e-6, 1e-150), chance, np.nan)
        # About the anchor, an absent column counts as -anchor; take that part out before dividing.
        absent = np.where(1 - chance > 1e-13, 1 - chance, 0)
        shift = (moments.first + absent * problem.anchor) / chance
        spread = np.sqrt(np.maximum((np.diag(moments.second) - absent * problem.anchor**2) / chance - shift**2, 0))
        scale, fixed = self.study.units.response / self.study.units.columns, len(mean) - problem.n_columns
        self.arrays |= {
            "conditional_mean": np.append(mean[:fixed], (problem.anchor + shift) * scale),
            "conditional_sd": np.append(np.sqrt(np.diag(covariance)[:fixed]), spread * scale),
        }
