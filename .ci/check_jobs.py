"""Runs a job of each kind with whatever libraries are installed, and checks each answer against brute force.

`python .ci/check_jobs.py` runs them all, and `python .ci/check_jobs.py exact best` runs those two.
Each job is a function below. The brute force is `tests/oracle.py`, which fits every model separately.
"""

import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

import mpibvs

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
import genotypes
import oracle

STANDARD_ERRORS = 4.5  # a sound estimate is this far from the truth once in 150,000 times
ROUNDING = 1e-9  # allowed between two exact answers, whose sums are in different orders
RARE = 0.01  # a chain enters a less probable term too seldom for its estimate to be normal, and may never do so
FIT_TOLERANCE = 1e-6  # of Newton's method, for a binomial or Poisson response

X, Y = oracle.regression(seed=1, n=120, p=10)
TRUTH = oracle.solve(Y, X.T)


def assert_within_errors(fit: mpibvs.SampleResult, inclusion: np.ndarray) -> None:
    """Each estimate is as near to the true `inclusion` as its own standard error promises."""
    misses = np.abs(fit.inclusion.to_numpy() - inclusion)
    allowed = np.where(inclusion < RARE, RARE, STANDARD_ERRORS * fit.inclusion_se.to_numpy() + ROUNDING)
    assert (misses < allowed).all(), misses.max()


def assert_top_models(fit: mpibvs.BestResult, truth: oracle.Truth) -> None:
    found = fit.array("top_included")
    assert fit.certified
    assert_array_equal(found, truth.models[np.argsort(-truth.score)[: len(found)]])


def exact() -> None:
    fit = mpibvs.exact(X, Y, ranks=1)
    assert_allclose(fit.inclusion, TRUTH.inclusion, atol=ROUNDING)
    assert_allclose(fit.coefficients["mean"], TRUTH.mean, atol=ROUNDING)


def mixture() -> None:
    fit = mpibvs.exact(X, Y, prior="robust", ranks=1)
    assert_allclose(fit.inclusion, oracle.solve(Y, X.T, prior="robust").inclusion, atol=FIT_TOLERANCE)


def tolerance() -> None:
    bounds = mpibvs.exact(X, Y, tolerance=0.01, ranks=1).inclusion_bounds
    assert (bounds["lower"] - ROUNDING <= TRUTH.inclusion).all()
    assert (bounds["upper"] + ROUNDING >= TRUTH.inclusion).all()


def ranks() -> None:
    fit = mpibvs.exact(X, Y, ranks=2)
    assert fit.facts["run"]["ranks"] == 2, "single-node mode did not start its ranks"
    assert_allclose(fit.inclusion, TRUTH.inclusion, atol=ROUNDING)


def sample() -> None:
    assert_within_errors(mpibvs.sample(X, Y, iterations=2000, seed=1, ranks=1), TRUTH.inclusion)


def without_replacement() -> None:
    """Given as many iterations as there are models, BAS finds them all."""
    fit = mpibvs.sample(X, Y, method="bas", iterations=len(TRUTH.models), seed=1, ranks=1)
    assert_allclose(fit.renormalised_inclusion, TRUTH.inclusion, atol=ROUNDING)


def best() -> None:
    assert_top_models(mpibvs.best(X, Y, top=20, ranks=1), TRUTH)


def check_family(family: str, y: np.ndarray) -> None:
    """`exact`, `sample` and `best` under one likelihood, on few terms, since the oracle fits each model slowly."""
    x = X[:, :7]
    truth = oracle.solve_fitted(y, x.T, family)
    assert_allclose(mpibvs.exact(x, y, family=family, ranks=1).inclusion, truth.inclusion, atol=FIT_TOLERANCE)
    assert_within_errors(mpibvs.sample(x, y, family=family, iterations=2000, seed=1, ranks=1), truth.inclusion)
    by_bic = oracle.solve_fitted(y, x.T, family, prior="bic")
    assert_top_models(mpibvs.best(x, y, family=family, prior="bic", top=10, ranks=1), by_bic)


def binomial() -> None:
    check_family("binomial", np.random.default_rng(2).binomial(1, expit(X[:, 0] - 0.5 * X[:, 3])))


def poisson() -> None:
    check_family("poisson", np.random.default_rng(3).poisson(np.exp(0.5 + 0.3 * X[:, 0] - 0.2 * X[:, 3])))


def shared_rows() -> None:
    """Two ranks map one copy of the rows, which is in no folder and so cannot outlive a kill."""
    x, y = oracle.regression(seed=6, n=20_000, p=3)
    events = (y > np.median(y)).astype(int)
    fit = mpibvs.exact(x, events, family="binomial", ranks=2)
    assert fit.facts["run"]["ranks"] == 2, "single-node mode did not start its ranks"
    assert os.fstat(fit.study.likelihood.observed.values.descriptor).st_nlink == 0
    assert_allclose(fit.inclusion, oracle.solve_fitted(events, x.T, "binomial").inclusion, atol=FIT_TOLERANCE)


def wide() -> None:
    """Thousands of candidates, in models of up to two, so that brute force is still possible."""
    x = genotypes.linked(200, 5100, seed=4)
    y = genotypes.trait(x, {110: 0.6, 1500: 0.3}, seed=5)
    fit = mpibvs.sample(x, y, model_prior="bernoulli:0.001", max_size=2, iterations=2500, seed=1, ranks=1)
    assert len(fit.held_terms) < len(fit.terms), "the table was not taken as wide"
    assert_within_errors(fit, genotypes.inclusion_up_to_two(x, y, 0.001))


def files() -> None:
    """From a table with a factor and a formula to a stored result, and from that to predictions and a report."""
    frame = oracle.frame_of(X[:, :2], Y).assign(group=np.tile(["a", "b", "c"], len(Y) // 3))
    dummies = np.column_stack([frame["group"] == "b", frame["group"] == "c"])
    blocks = [X[:, 0], X[:, 1] ** 2, dummies]
    truth = oracle.solve(Y, blocks)
    expected = np.column_stack([np.ones(len(Y)), *blocks]) @ truth.mean
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        frame.to_csv(folder / "table.csv", index=False)
        frame.to_parquet(folder / "table.parquet")
        frame.to_excel(folder / "table.xlsx", index=False)
        frame.to_stata(folder / "table.dta", write_index=False)
        for table in sorted(folder.iterdir()):
            mpibvs.exact(table, "y ~ x1 + I(x2^2) + group", out=folder / "fit.nc", ranks=1)
            fit = mpibvs.load(folder / "fit.nc")
            assert_allclose(fit.inclusion, truth.inclusion, atol=ROUNDING, err_msg=table.name)
            assert_allclose(fit.predict(table)["mean"], expected, atol=ROUNDING, err_msg=table.name)
        fit.report(folder / "fit.html")
        page = (folder / "fit.html").read_text()
    assert "image/svg+xml" in page
    assert f"{truth.inclusion[1]:.3f}" in page


def arviz() -> None:
    """ArviZ gets the same frequencies and R-hat from our chains as we report."""
    import arviz

    fit = mpibvs.sample(X, Y, iterations=500, seed=1, ranks=1)
    chains = fit.to_arviz()
    assert list(chains.posterior["term"].values) == fit.terms
    assert_allclose(chains.posterior["included"].mean(("chain", "draw")), fit.diagnostics["frequency"], atol=ROUNDING)
    varying = fit.diagnostics.query("0 < frequency < 1")  # ArviZ has no R-hat for a constant
    r_hat = arviz.rhat(chains, var_names="included", method="split")["included"]
    assert_allclose(r_hat.sel(term=list(varying.index)), varying["r_hat"])


JOBS: list[Callable[[], None]] = [
    exact,
    mixture,
    tolerance,
    ranks,
    sample,
    without_replacement,
    best,
    binomial,
    poisson,
    shared_rows,
    wide,
    files,
    arviz,
]

if __name__ == "__main__":
    warnings.simplefilter("ignore", mpibvs.MpibvsWarning)
    print(", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "pandas", "arviz")), flush=True)
    by_name = {job.__name__: job for job in JOBS}
    for name in sys.argv[1:] or by_name:
        began = time.monotonic()
        by_name[name]()
        print(f"{name} is right, in {time.monotonic() - began:.0f} s", flush=True)
