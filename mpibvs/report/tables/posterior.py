"""The tables of a posterior and of a top list. Each public function makes the one of its name in `catalogue.py`.

A column has a key for data frames and a heading for readers, and None leaves it out for one of them. A table has
whichever columns the result has arrays for, so one function serves every method. Estimates that are renormalised over
only some models get a key and a heading that say that they are biased.
"""

from dataclasses import replace

import numpy as np

from mpibvs.report import numerals, wording
from mpibvs.report.tables.table import HPM, MPM, Column, Mark, Table
from mpibvs.report.text import listing
from mpibvs.results.credible_sets import credible_sets
from mpibvs.results.inclusion_factors import inclusion_factors
from mpibvs.results.record import Record

_BOUNDED = " The probability over all models, seen or skipped, is proven to lie between Lower and Upper."


_NAMED_IN_A_SET = 4  # terms that a cell names, before it counts the rest
_NAMED_CHANGES = 8


def _optional(result: Record, *columns: Column) -> list[Column]:
    """Those of the columns whose arrays, named in place of the values, this result holds."""
    return [replace(one, values=result.array(one.values)) for one in columns if one.values in result.held_arrays]


def _loci(result: Record) -> list[Column]:
    """Where each term lies on the genome, if that is known."""
    if "chromosomes" not in result.facts:
        return []
    chromosomes = np.array(result.facts["chromosomes"], object)[result.array("chromosome")]
    return [
        Column("chromosome", None, chromosomes, late=True),
        Column("position", None, result.array("position"), numerals.count, late=True),
    ]


def _mixing(result: Record) -> list[Column]:
    return _optional(
        result, Column("ess", "ESS", "ess", numerals.count), Column("r_hat", "R-hat", "r_hat", "{:.3f}".format)
    )


def _bounds(result: Record, name: str) -> list[Column]:
    if name not in result.held_arrays:
        return []
    lower, upper = result.held_arrays[name].T
    return [Column("lower", "Lower", lower, numerals.lower), Column("upper", "Upper", upper, numerals.upper)]


def _factors(result: Record) -> list[Column]:
    if (factors := inclusion_factors(result)) is None:
        return []
    signs = [("", ">", "<")[side] for side in factors.side]
    return [
        Column("log10_bf", "log10 BF", factors.log10, "{:z.2f}".format, prefixes=signs, late=True),
        Column("bf_bound", None, factors.bounds, late=True),
    ]


def _probability_names(result: Record, key: str, heading: str) -> tuple[str, str]:
    return ("renormalised_biased", "Biased") if wording.is_biased(result) else (key, heading)


def inclusion(result: Record) -> Table:
    arrays = result.held_arrays
    in_best, _ = result.spread(arrays["top_included"][0], ("term",))
    marks = Mark("hpm", HPM, in_best), Mark("mpm", MPM, result.array("mpm_included"))
    key, heading = _probability_names(result, "inclusion", "Posterior")
    factors = _factors(result)
    columns = [
        Column("term", "Term", result.terms),
        *_optional(
            result,
            Column("prior", "Prior", "prior_inclusion", numerals.probability),
            Column(key, heading, "inclusion", numerals.probability, marks=marks, bar=1),
            Column("se", "SE", "inclusion_se", numerals.error),
        ),
        *_bounds(result, "inclusion_bounds"),
        *factors,
        *_mixing(result),
        *_loci(result),
    ]
    best = "highest probability model (HPM)" if wording.is_proven(result) else "best model seen"
    caption = f"{HPM} in the {best}; {MPM} in the median probability model (MPM)."
    if factors:
        caption += " BF: Bayes factor."
    if "inclusion_bounds" in arrays:
        caption += _BOUNDED
    if "ess" in arrays:
        renormalised = result.array("renormalised_inclusion")
        columns.append(Column("renormalised_biased", None, renormalised, numerals.probability))
        caption += " The standard error (SE) allows for autocorrelation and for disagreement between chains."
    return Table(wording.qualified(result, "Inclusion probabilities"), caption, columns, result.array("inclusion"))


def sets(result: Record) -> Table:
    found = credible_sets(result)
    probabilities = dict(zip(result.held_terms, result.held_arrays["inclusion"], strict=True))
    columns = [
        Column("set", "Set", np.arange(1, len(found) + 1), numerals.count),
        Column("coverage", "Coverage", np.array([one.coverage for one in found]), numerals.probability),
        Column("purity", "Purity", np.array([one.purity for one in found]), "{:.2f}".format),
        Column("size", "Size", np.array([len(one.terms) for one in found], int), numerals.count),
        Column(
            "first_inclusion", "First", np.array([probabilities[one.terms[0]] for one in found]), numerals.probability
        ),
        Column("terms", None, [" + ".join(one.terms) for one in found]),
        Column(None, "Terms, the most probable first", [listing(one.terms, _NAMED_IN_A_SET) for one in found]),
    ]
    caption = (
        "Coverage is the probability that at least one of the terms is in, purity their least absolute correlation, "
        "and First the first one's own probability."
    )
    return Table(wording.qualified(result, "Credible sets"), caption if found else "There is none.", columns)


def diagnostics(result: Record) -> Table:
    columns = [
        Column("term", "Term", result.terms),
        *_optional(
            result,
            Column("frequency", "Frequency", "frequency", numerals.probability),
            Column("frequency_se", "Independent SE", "frequency_se", numerals.error),
            Column("frequency_mcse", "SE", "frequency_mcse", numerals.error),
        ),
        *_mixing(result),
        *_optional(result, Column("renormalised_biased", "Biased", "renormalised_inclusion", numerals.probability)),
    ]
    caption = (
        "The share of draws with each term. The independent standard error ignores autocorrelation and is often too "
        "small. ESS is the effective sample size. Biased: renormalised over the models kept."
    )
    return Table(wording.qualified(result, "Frequencies and diagnostics"), caption, columns, result.array("r_hat"))


class _Models:
    """Each top model's terms as text, made on demand since a list may hold a million.

    With `as_changes`, each model after the best is told by how it differs from that.
    """

    def __init__(self, result: Record, as_changes: bool) -> None:
        self.result = result
        self.as_changes = as_changes
        self.included = result.held_arrays["top_included"]

    def __len__(self) -> int:
        return len(self.included)

    def __getitem__(self, rank: int) -> str:
        model = self.included[rank]
        if not self.as_changes:
            return " + ".join(self.result.names(model)) or "(none)"
        best = self.included[0]
        changes = {"add": self.result.names(model & ~best), "drop": self.result.names(best & ~model)}
        told = "; ".join(f"{verb} {listing(names, _NAMED_CHANGES)}" for verb, names in changes.items() if names)
        return told or wording.model_terms(self.result, model)


def _top_caption(result: Record) -> str:
    facts = result.facts
    models = numerals.counted(len(result.held_arrays["top_included"]), "model")
    caption = f"The list of {models} has a log10 sum of Bayes factors (BF) of "
    caption += numerals.logarithm(facts["log10_top_sum_bf"])
    if "top_mass" in facts:
        caption += f" and {wording.probability_phrase(result, facts['top_mass'], 'total ')}"
    caption += "."
    labels = result.study.likelihood.labels
    if labels.explains_fit_heading:
        caption += f" {labels.fit_heading} is the share of the {labels.fit}."
    if result.kind == "best":
        caption += " Odds are against the best model."
        if "top_mass" in facts:
            caption += " Estimates use the normalising constant of a Gibbs run."
        else:
            caption += " Probabilities need the sum over all models: give --gibbs to estimate them."
    elif "top_probability_se" in result.held_arrays:
        caption += " Estimates are shares of draws, and their standard errors (SE) take the draws for independent."
    return caption


def top(result: Record) -> Table:
    arrays = result.held_arrays
    is_enumerated = result.kind == "exact" or wording.is_exact(result)
    key, heading = _probability_names(result, "probability", "Probability" if is_enumerated else "Estimate")
    fit_heading = result.study.likelihood.labels.fit_heading
    columns = [
        Column("rank", "Rank", np.arange(1, len(arrays["top_included"]) + 1), numerals.count),
        *_optional(
            result,
            Column(key, heading, "top_probability", numerals.significant),
            Column("probability_se", "SE", "top_probability_se", "{:.2g}".format),
        ),
        Column("log10_bf", "log10 BF", arrays["top_log10_bf"], numerals.logarithm),
        Column("log10_odds", "Odds" if result.kind == "best" else None, arrays["top_log10_odds"], numerals.odds),
        Column("r_squared", fit_heading, arrays["top_r_squared"], numerals.probability, late=True),
        Column("size", "Size", arrays["top_included"].sum(axis=1), numerals.count),
        Column("terms", None, _Models(result, as_changes=False)),
        Column(None, "Terms, then changes from rank 1", _Models(result, as_changes=True)),
    ]
    return Table(wording.top_title(result), _top_caption(result), columns)


def dimension(result: Record) -> Table:
    """The probability of each number of candidate terms."""
    arrays = result.held_arrays
    posterior = result.array("dimension")
    key, heading = _probability_names(result, "probability", "Posterior")
    columns = [
        Column("size", "Size", np.arange(len(posterior)), numerals.count),
        *_optional(
            result,
            Column("prior", "Prior", "prior_dimension", numerals.probability),
            Column(key, heading, "dimension", numerals.probability, bar=float(posterior.max())),
            Column("se", "SE", "dimension_se", numerals.error),
        ),
        *_bounds(result, "dimension_bounds"),
    ]
    mean, sd = wording.size_moments(posterior)
    caption = f"The number of candidate terms has mean {mean:,.2f} and sd {sd:,.2f}"
    if "prior_dimension" in arrays:
        prior_mean, _ = wording.size_moments(arrays["prior_dimension"])
        caption += f"; its prior mean is {prior_mean:,.2f}"
    caption += "."
    if "dimension_bounds" in arrays:
        caption += _BOUNDED
    return Table(wording.qualified(result, "Model size"), caption, columns, posterior)


def joint(result: Record) -> Table:
    pairs = zip(result.held_terms, result.held_arrays["joint_inclusion"].T, strict=True)
    columns = [Column("term", "Term", result.held_terms)]
    columns += [Column(name, name, values, numerals.probability) for name, values in pairs]
    return Table(wording.qualified(result, "Joint inclusion"), "The probability that both terms are in.", columns)


def residuals(result: Record) -> Table:
    arrays = result.held_arrays
    columns = [
        Column("row", "Row", arrays["residual_row"], numerals.count),
        Column("fitted", "Fitted", arrays["residual_fitted"], numerals.coefficient),
        Column("residual", "Residual", arrays["residual"], numerals.coefficient),
    ]
    if not result.study.likelihood.has_calibration:  # the residuals are then judged by their normal quantiles
        columns.append(Column("normal_score", "Normal score", arrays["residual_normal_score"], "{:z.2f}".format))
    if "residual_frequency" in arrays:
        columns.append(Column("frequency", "Frequency", arrays["residual_frequency"], numerals.count))
    return Table("Residuals", wording.residuals_of(result), columns, np.abs(arrays["residual"]))
