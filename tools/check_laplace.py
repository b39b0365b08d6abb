"""How near the Laplace approximation comes to quadrature, on simulated tables of two candidates.

    python tools/check_laplace.py

The integrand is the likelihood times the prior that the approximation stands for: flat in the intercept, and normal in
the slopes, with N times their estimated covariance.
"""

import warnings

import numpy as np
from benchmarking import figure, print_table
from scipy.special import expit, logsumexp

import mpibvs

TABLES = 20
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(24)


def log_marginal(x: np.ndarray, y: np.ndarray, family: str) -> float:
    """By Gauss-Hermite quadrature about the maximum of the likelihood. The first column is ones."""
    mean, cumulant = (np.exp, np.exp) if family == "poisson" else (expit, lambda eta: np.logaddexp(0, eta))
    beta, k = np.zeros(x.shape[1]), x.shape[1] - 1
    for _ in range(50):
        fitted = mean(x @ beta)
        covariance = np.linalg.inv(x.T * (fitted if family == "poisson" else fitted * (1 - fitted)) @ x)
        beta += covariance @ x.T @ (y - fitted)
    places = np.indices([len(NODES)] * (k + 1)).reshape(k + 1, -1)
    root, prior = np.linalg.cholesky(covariance), len(y) * covariance[1:, 1:]
    points = beta[:, None] + root @ NODES[places]
    heights = y @ (eta := x @ points) - cumulant(eta).sum(axis=0) + (np.log(WEIGHTS) + NODES**2 / 2)[places].sum(axis=0)
    heights -= (
        (points[1:] * np.linalg.solve(prior, points[1:])).sum(axis=0) + np.linalg.slogdet(2 * np.pi * prior)[1]
    ) / 2
    return float(logsumexp(heights) + np.log(np.diag(root)).sum())


def errors(family: str, n_obs: int, seed: int) -> tuple[float, float]:
    """The largest in a log10 Bayes factor, and in an inclusion probability."""
    random = np.random.default_rng(seed)
    x = np.column_stack([np.ones(n_obs), random.normal(size=(n_obs, 2))])
    eta = x @ [0, 5, 2] / np.sqrt(n_obs)
    y = random.poisson(np.exp(eta / 2)) if family == "poisson" else random.binomial(1, expit(eta))
    result = mpibvs.exact(x[:, 1:], y, family=family, progress=False)
    models = result.arrays["top_included"]
    logs = np.array([log_marginal(x[:, [True, *model]], y, family) for model in models])
    logs -= logs[~models.any(axis=1)]
    inclusion = np.exp(logs - logsumexp(logs)) @ models
    return np.abs(logs / np.log(10) - result.top.log10_bf).max(), np.abs(inclusion - result.inclusion).max()


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    rows = []
    for family in ("binomial", "poisson"):
        for n_obs in (30, 100, 1000):
            found = np.array([errors(family, n_obs, seed) for seed in range(TABLES)])
            rows.append(
                [
                    family,
                    f"{n_obs:,}",
                    *(figure(float(f"{value:.2g}")) for value in (*np.median(found, 0), *found.max(0))),
                ]
            )
    header = ["Family", "Rows", "log10 BF, median", "Inclusion, median", "log10 BF, worst", "Inclusion, worst"]
    print_table(f"The largest error in each of {TABLES} tables", header, rows)
