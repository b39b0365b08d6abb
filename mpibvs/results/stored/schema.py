"""The arrays that a result may hold: their dimensions and meaning, as written to netCDF.

The names, dimensions and descriptions are released, so they must not change. "The paper" is García-Donato and
Martínez-Beneito (2011).

A *wide* table has too many candidates for their cross-products to be kept. Its result describes only some in full, the
*held* terms. A file of up to 10,000 candidates still has its arrays over all of them, but for those in `SQUARE`. A file
of more has its arrays over the held terms, and a few over all the candidates, with the prefix candidate_.
"""

FORMAT = 3  # the newest that this release reads and writes

# A result is written in the lowest format that has all its arrays, so that older releases open what they can read.
FIRST_FORMAT_WITH = {"design_rows": 2, "term_place": 2, "term_held": 2, "design_frequencies": 3}

VARIABLES: dict[str, tuple[tuple[str, ...], str]] = {
    "inclusion": (("term",), "posterior inclusion probability"),
    "inclusion_se": (("term",), "its Monte Carlo standard error, allowing for autocorrelation and between chains"),
    "inclusion_bounds": (("term", "bound"), "proven lower and upper bounds on it, where models were skipped"),
    "exclusion": (("term",), "one minus the inclusion probability, summed on its own"),
    "prior_inclusion": (("term",), "prior inclusion probability"),
    "joint_inclusion": (("term", "other_term"), "posterior probability that both terms are in"),
    "dimension": (("size",), "posterior probability of this many candidate terms"),
    "dimension_se": (("size",), "its Monte Carlo standard error"),
    "dimension_bounds": (("size", "bound"), "proven lower and upper bounds on it"),
    "prior_dimension": (("size",), "prior probability of this many candidate terms"),
    "top_included": (("rank", "term"), "the most probable models, best first"),
    "top_log10_bf": (("rank",), "log10 Bayes factor against the model with no candidate term"),
    "top_log10_odds": (("rank",), "log10 posterior odds against the best model"),
    "top_r_squared": (("rank",), "R squared of least squares, with the terms that are always in"),
    "top_probability": (("rank",), "posterior probability"),
    "top_probability_se": (("rank",), "its standard error"),
    "mpm_included": (("term",), "the median probability model"),
    "coefficient_mean": (("coefficient",), "model-averaged posterior mean, in the data's units"),
    "coefficient_se": (("coefficient",), "its Monte Carlo standard error"),
    "coefficient_covariance": (("coefficient", "other_coefficient"), "model-averaged posterior covariance"),
    "conditional_mean": (("coefficient",), "posterior mean given that the term is in"),
    "conditional_sd": (("coefficient",), "posterior standard deviation given that the term is in"),
    "draw_included": (("chain", "draw", "term"), "stored draws of models"),
    "draw_log10_score": (("chain", "draw"), "log10 of Bayes factor times prior weight, up to a constant"),
    "draw_g": (("chain", "draw"), "g, where the chain draws it"),
    "chain_inclusion": (("chain", "term"), "each replicate's own estimate of inclusion"),
    "frequency": (("term",), "Hansen-Hurwitz estimate of inclusion: the share of draws"),
    "frequency_se": (("term",), "its standard error if draws were independent, as in the paper"),
    "frequency_mcse": (("term",), "its standard error allowing for autocorrelation and between chains"),
    "ess": (("term",), "effective sample size of the term's indicator"),
    "r_hat": (("term",), "split R-hat of the term's indicator"),
    "renormalised_inclusion": (("term",), "biased: inclusion renormalised over the models kept"),
    "replicate_inclusion": (("method", "replicate", "term"), "frequencies for Gibbs; renormalised for the others"),
    "replicate_se": (("method", "replicate", "term"), "the paper's estimated standard deviation; Gibbs alone"),
    "replicate_hpm": (("method", "replicate", "term"), "the best model that the replicate met"),
    "replicate_hpm_log10_bf": (("method", "replicate"), "its log10 Bayes factor"),
    "replicate_log10_top_sum_bf": (("method", "replicate"), "log10 sum of Bayes factors of its top models"),
    "best_seen": (("term",), "the best model that any replicate of any method met"),
    "exact_inclusion": (("term",), "inclusion by enumeration"),
    "exact_hpm": (("term",), "the true highest probability model"),
    "exact_mpm": (("term",), "the true median probability model"),
    "residual": (("point",), "response less fitted value, times the root of any weight; or deviance residual"),
    "residual_fitted": (("point",), "the fitted value"),
    "residual_row": (("point",), "the row or line of the source"),
    "residual_normal_score": (("point",), "the standard normal quantile at the residual's rank among all rows"),
    "residual_frequency": (("point",), "how many identical rows the point stands for"),
    "calibration_fitted": (("bin",), "the mean fitted value of a bin of rows, for each trial"),
    "calibration_observed": (("bin",), "its mean response"),
    "calibration_se": (("bin",), "the standard error of that, if the fitted values are right"),
    "chromosome": (("term",), "its place in the list of chromosomes among the facts"),
    "position": (("term",), "base pairs along that chromosome"),
    "term_place": (("term",), "for a wide table, the term's place among all the candidates"),
    "term_held": (("term",), "for a wide table of up to 10,000 candidates, whether the term is along held_term"),
    "design_rows": (("design_line", "row"), "ones, standardised columns, counts, trials, offsets and row numbers"),
    "design_frequencies": (("row",), "how many identical rows each stands for; its counts and trials are their sums"),
    "design_means": (("design_column",), "weighted means of the always columns, the candidates and the response"),
    "design_root": (("design_row", "design_column"), "R with R'R their centred, weighted cross-products"),
    "log_size_weight": (("size",), "log prior weight of one model of this size"),
    "log_term_odds": (("term",), "log prior odds that the term adds to that weight"),
}

# The result of a wide table may have these for the terms that it does not hold.
_BY_CANDIDATE = "inclusion inclusion_se chromosome position frequency frequency_se frequency_mcse ess r_hat".split()
OF_EVERY_CANDIDATE = (*_BY_CANDIDATE, "coefficient_se")  # the last has no candidate_ form, so only up to 10,000
VARIABLES |= {f"candidate_{name}": (("candidate",), VARIABLES[name][1]) for name in _BY_CANDIDATE}

# These would be huge over all the candidates, so they stay over the held terms, along these dimensions.
SQUARE = {"joint_inclusion": "held_term", "coefficient_covariance": "held_coefficient"}
VARIABLES |= {f"held_{name}": ((axis, f"other_{axis}"), VARIABLES[name][1]) for name, axis in SQUARE.items()}
