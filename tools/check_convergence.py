"""Whether binomial and Poisson fits converge where R's glm does, on tables in which many rows are separated.

    python tools/check_convergence.py [--tables N] [--seed S]

Every model of each table is fitted under BIC, by `exact` and by glm. For a panel, slow glm fits only the smallest
and the largest. The largest model and the best one are also compared with their exact limits, for which linear
programming finds the separated rows. `best` must agree with `exact`, and so must `sample` if its chains mix.
"""

import math
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
from benchmarking import new_parser, print_table, run_r

import mpibvs
from mpibvs.errors import Separation

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))
import oracle
from simulated_counts import Table, grades, panel, sparse

KINDS = [(make, family) for make in (grades, panel, sparse) for family in ("binomial", "poisson")]
# For each model, in the order of `oracle.subsets`: the deviance, or NA where glm is not run or does not converge.
GLM = """
for (name in ls(pattern = "^table")) {{
  d <- get(name); terms <- setdiff(names(d), c("y", "person")); p <- length(terms)
  x <- model.matrix(reformulate(c(terms, intersect("person", names(d)))), d); owner <- attr(x, "assign")
  emit(name, sapply(seq_len(2^p) - 1, function(index) {{
    if ("person" %in% names(d) && index %% (2^p - 1) != 0) return(NA)
    out <- which(bitwAnd(index, 2^(p - seq_len(p))) == 0)
    fit <- try(suppressWarnings(glm.fit(x[, !owner %in% out, drop = FALSE], d$y, family = {family}())), silent = TRUE)
    if (is.list(fit) && fit$converged) fit$deviance else NA
  }}))
}}
"""
_SAME = 1e-4  # of a log likelihood. glm stops about 1e-6 short of a limit


def gains_of(table: Table, result: mpibvs.ExactResult) -> np.ndarray:
    """Each model's log likelihood less the null model's, in the order of `oracle.subsets`. NaN if it has no score."""
    included = result.arrays["top_included"]
    widths = np.array([len(term.columns) for term in result.study.design.terms])
    gains = np.full(2 ** len(widths), np.nan)
    penalties = included @ widths * math.log(len(table.frame)) / 2
    gains[included @ 2 ** np.arange(len(widths))[::-1]] = result.top.log10_bf * math.log(10) + penalties
    return gains


def has_limits(table: Table, result: mpibvs.ExactResult, terms: list[str]) -> bool:
    """Whether the model's coefficients are the finite ones, with their values, and its predictions are the limits."""
    x = table.matrix(terms)
    if np.linalg.matrix_rank(x) < x.shape[1]:
        return True
    _, beta, sds, separated = oracle.limiting_fit(x, table.frame.y, table.family)
    found = result.coefficient_table(terms)[["mean", "sd"]]
    found = found[[name.partition("[")[0] in ("(Intercept)", *table.always, *terms) for name in found.index]]
    errors = (found.to_numpy() - np.column_stack([beta, sds])) / sds[:, None]
    predicted = result.predict(table.frame, model=terms)["mean"][separated]
    return bool(
        (found["mean"].isna() == np.isnan(beta)).all()
        and not (np.abs(errors) > 1e-3).any()
        and np.allclose(predicted, table.frame.y[separated], atol=1e-6)
    )


def separates(table: Table) -> bool:
    """Whether the largest model separates every row."""
    y = table.frame.y.to_numpy()
    return bool(oracle.separated_rows(table.matrix(table.terms), y, np.ones(len(y)), table.family).all())


def examine(table: Table, deviances: np.ndarray, tally: Counter[str]) -> None:
    settings = {"response": "y", "family": table.family, "always": table.always, "ranks": 1, "progress": False}
    tally["glm"] += np.isfinite(deviances).sum()
    tally["models"] += len(deviances)
    try:
        result = mpibvs.exact(table.frame, prior="bic", draws=0, **settings)
        best = mpibvs.best(table.frame, prior="bic", top=1, **settings)
        chains = mpibvs.sample(table.frame, prior="bic", seed=1, iterations=400, coefficients=False, **settings)
        try:
            mpibvs.exact(table.frame, draws=0, **settings)
        except Separation:
            tally["separated"] += 1
            tally["failed"] += not separates(table)
    except mpibvs.InputError:
        tally["failed"] += 1
        return
    excess = gains_of(table, result) - (deviances[0] - deviances) / 2
    tally["worse"] += (excess < -_SAME).sum()
    tally["better"] += (excess > _SAME).sum()
    tally["limits"] += not all(has_limits(table, result, list(terms)) for terms in (table.terms, result.hpm.terms))
    apart = abs(chains.inclusion - result.inclusion) > 5 * chains.inclusion_se + 0.01
    tally["disagree"] += bool(
        abs(best.hpm.log10_bf - result.hpm.log10_bf) > 1e-6 or (chains.facts["mixed"] and apart.any())
    )


COLUMNS = {
    "models": "Models",
    "glm": "Compared with glm",
    "failed": "Tables that fail here",
    "worse": "Fits below glm's",
    "better": "Fits above glm's",
    "limits": "Tables off their limits",
    "disagree": "Where `best` or `sample` differs",
    "separated": "Completely separated",
}

if __name__ == "__main__":
    parser = new_parser(__doc__)
    parser.add_argument("--tables", type=int, default=100, metavar="N", help="of each of the six kinds")
    parser.add_argument("--seed", type=int, default=0, metavar="S")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore")
    for number, (make, family) in enumerate(KINDS):
        generators = (np.random.default_rng([options.seed, number, index]) for index in range(options.tables))
        tables = {f"table{index}": make(generator, family) for index, generator in enumerate(generators)}
        deviances = run_r("stats", GLM.format(family=family), **{name: one.frame for name, one in tables.items()})
        tally: Counter[str] = Counter()
        for name, table in tables.items():
            examine(table, deviances[name], tally)
        rows.append([f"{make.__name__}, {family}", *(f"{tally[key]:,}" for key in COLUMNS)])
        print(rows[-1], file=sys.stderr)
    print_table(f"Fits of {options.tables} tables of each kind", ["Tables", *COLUMNS.values()], rows)
