"""The slow, obvious twin of every engine: one QR of the raw rows for each model, and the priors' textbook densities."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import betaln, expit, gammaln, logsumexp

STEP = 0.1
GRID = np.arange(-150, 130, STEP)


@functools.lru_cache(maxsize=256)
def _mixing(prior, n, k0, k):
    """Values of g, and the log of their quadrature weights."""
    r = {"robust": (1 + n) / (k + k0), "intrinsic": n / (k + 2)}.get(prior, 0)
    prior, _, scale = prior.partition(":")
    excess, n = np.exp(GRID), n * float(scale or 1) ** 2
    g = excess + (r - 1 if prior == "robust" else r)
    a, b = -0.75, (n - k0 - k - 4) / 2 + 0.75
    density = {
        "zellner-siow": lambda: 0.5 * np.log(n / 2) - gammaln(0.5) - 1.5 * np.log(g) - n / (2 * g),
        "hyper-g": lambda: np.log(0.5) - 1.5 * np.log1p(g),
        "hyper-g-n": lambda: np.log(0.5 / n) - 1.5 * np.log1p(g / n),
        "robust": lambda: np.log(np.sqrt(r) / 2) - 1.5 * np.log1p(g),
        "intrinsic": lambda: np.log(np.sqrt(r) / np.pi) - np.log(g) - 0.5 * np.log(excess),
        "beta-prime": lambda: -b * np.log1p(1 / g) - (a + 2) * np.log1p(g) - betaln(a + 1, b + 1),
    }[prior]()
    return g, density + GRID + np.log(STEP)


def bayes_factor(prior, n, k0, k, q, g=None):
    """The log Bayes factor, and the posterior of g as values and probabilities."""
    if prior == "bic":
        return -n / 2 * np.log(q) - k / 2 * np.log(n), np.array([1e300]), np.ones(1)
    if prior == "g":
        values, weights = np.array([float(g or n)]), 0.0
    elif prior == "eb-local":
        values, weights = np.array([max((1 - q) / q * (n - k0 - k) / max(k, 1) - 1, 0)]), 0.0
    else:
        values, weights = _mixing(prior, n, k0, k)
    terms = (n - k0 - k) / 2 * np.log1p(values) - (n - k0) / 2 * np.log1p(values * q) + weights
    chances = np.exp(terms - terms.max())  # SciPy's logsumexp takes longer than a model's fit
    return (terms.max() + np.log(chances.sum()) if k else 0.0), values, chances / chances.sum()


@dataclass
class Truth:
    models: np.ndarray
    log_bf: np.ndarray
    log_prior: np.ndarray
    means: np.ndarray  # [model, coefficient]: the intercept, the fixed columns, the candidates
    covariances: np.ndarray
    variances: np.ndarray

    @property
    def score(self):
        return self.log_bf + self.log_prior

    @property
    def probability(self):
        return np.exp(self.score - logsumexp(self.score))

    @property
    def joint(self):
        return self.models.T * self.probability @ self.models

    @property
    def inclusion(self):
        return np.diag(self.joint)

    @property
    def dimension(self):
        return np.bincount(self.models.sum(axis=1), self.probability, self.models.shape[1] + 1)

    @property
    def mean(self):
        return self.probability @ self.means

    @property
    def covariance(self):
        apart = self.means - self.mean
        return np.tensordot(self.probability, self.covariances, 1) + apart.T * self.probability @ apart

    def places(self, models):
        known = {model.tobytes(): place for place, model in enumerate(self.models)}
        return np.array([known[model.tobytes()] for model in models])


def subsets(n_terms, most=None):
    """All in index order, or those of at most so many terms by size."""
    if most is None:
        return np.array(list(itertools.product([False, True], repeat=n_terms)))
    chosen = (terms for size in range(most + 1) for terms in itertools.combinations(range(n_terms), size))
    return np.array([[term in terms for term in range(n_terms)] for terms in chosen])


def _unweighed(models, model_weight, size):
    priors = np.array([float(model_weight(model)) for model in models])
    with np.errstate(divide="ignore"):
        log_prior = np.log(priors / priors.sum())
    moments = np.zeros((len(models), size)), np.zeros((len(models), size, size)), np.zeros(len(models))
    return Truth(models, np.full(len(models), -np.inf), log_prior, *moments)


def solve(y, blocks, *, prior="g", g=None, fixed=(), weights=None, model_weight=lambda model: 1.0, most=None):
    """`blocks` has each term's columns. `model_weight` gives a model's prior up to a constant."""
    n = len(y)
    root = np.sqrt(np.ones(n) if weights is None else np.asarray(weights, float))[:, None]
    base = np.column_stack([np.ones(n), *fixed]) * root
    blocks = [np.reshape(np.asarray(block, float), (n, -1)) for block in blocks]
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    both = np.column_stack([*blocks, y]) * root
    on_base = np.linalg.lstsq(base, both)[0]
    projected = both - base @ on_base
    x, residual, k0 = projected[:, :-1], projected[:, -1], base.shape[1]
    to_all = np.vstack([-on_base[:, :-1], np.eye(len(owner))])
    offset, sse0 = np.append(on_base[:, -1], np.zeros(len(owner))), residual @ residual
    truth = _unweighed(subsets(len(blocks), most), model_weight, len(offset))
    base_inverse, lengths = np.linalg.inv(base.T @ base), np.linalg.norm(both, axis=0)
    for index in np.flatnonzero(np.isfinite(truth.log_prior)):
        columns = np.flatnonzero(truth.models[index][owner])
        k = len(columns)
        if k >= n - k0:
            continue
        q, r = np.linalg.qr(x[:, columns])
        if (np.abs(np.diag(r)) < 1e-9 * lengths[columns]).any():
            continue
        share = np.sum((residual - q @ (q.T @ residual)) ** 2) / sse0
        truth.log_bf[index], values, chances = bayes_factor(prior, n, k0, k, share, g)
        s, b = values / (1 + values), to_all[:, columns] @ np.linalg.solve(r, q.T @ residual)
        sigma2, spread = (1 - s * (1 - share)) * sse0 / (n - k0 - 2), to_all[:, columns] @ np.linalg.inv(r)
        truth.means[index] = offset + chances @ s * b
        covariance = chances @ (s - chances @ s) ** 2 * np.outer(b, b) + chances @ (s * sigma2) * spread @ spread.T
        truth.variances[index] = chances @ sigma2
        covariance[:k0, :k0] += truth.variances[index] * base_inverse
        truth.covariances[index] = covariance
    return truth


def newton(x, y, trials, offset, family, steps=60):
    """The estimate, the log likelihood, and the rows times the roots of their weights."""

    def at(beta):
        eta = x @ beta + offset
        if family == "poisson":
            return y @ eta - np.exp(eta).sum(), np.exp(eta), np.exp(eta)
        return y @ eta - trials @ np.logaddexp(0, eta), trials * expit(eta), trials * expit(eta) * expit(-eta)

    beta = np.zeros(x.shape[1])
    value, mean, weight = at(beta)
    for _ in range(steps):
        root = np.sqrt(np.maximum(weight, 1e-300))
        step = np.linalg.lstsq(x * root[:, None], (y - mean) / root, rcond=1e-15)[0]
        last = step @ (x.T @ (y - mean)) < 1e-13
        with np.errstate(over="ignore"):
            while not (trial := at(beta + step))[0] >= value - 1e-10 * abs(value):
                step /= 2
        beta, (value, mean, weight) = beta + step, trial
        if last:
            break
    return beta, value, x * np.sqrt(weight)[:, None]


def solve_fitted(
    y,
    blocks,
    family,
    *,
    trials=1,
    offset=0.0,
    dispersion=1.0,
    prior="g",
    fixed=(),
    model_weight=lambda model: 1.0,
    most=None,
):
    """As `solve`, for a binomial or Poisson response, from the formula of Li and Clyde."""
    y, trials = np.asarray(y, float), np.zeros(len(y)) + np.asarray(trials)
    blocks = [np.reshape(np.asarray(block, float), (len(y), -1)) for block in blocks]
    owner = np.repeat(np.arange(len(blocks)), [block.shape[1] for block in blocks])
    x, n, k0 = np.column_stack([np.ones(len(y)), *fixed, *blocks]), int(trials.sum()), 1 + len(fixed)
    truth = _unweighed(subsets(len(blocks), most), model_weight, x.shape[1])

    def weigh(columns):
        beta, value, weighted = newton(x[:, columns], y, trials, np.asarray(offset), family)
        root, k = np.linalg.qr(weighted, mode="r") / np.sqrt(dispersion), len(columns) - k0
        wald, level = np.sum((root[k0:, k0:] @ beta[k0:]) ** 2), value / dispersion
        if prior == "bic":
            return level - k / 2 * np.log(n), beta, root, np.ones(1), np.ones(1)
        if prior in ("g", "eb-local"):
            values, weights = np.array([n if prior == "g" else max(wald / max(k, 1) - 1, 0)]), 0.0
        else:
            values, weights = _mixing(prior, n, k0, k)
        terms = -k / 2 * np.log1p(values) - wald / 2 / (1 + values) + weights
        chances = np.exp(terms - terms.max())
        level += (terms.max() + np.log(chances.sum()) if k else 0) - np.log(np.abs(np.diag(root)[:k0])).sum()
        return level, beta, root, values / (1 + values), chances / chances.sum()

    null = weigh(np.arange(k0))[0]
    widest = n - 1 if prior == "beta-prime" else n
    for index in np.flatnonzero(np.isfinite(truth.log_prior)):
        columns = np.append(np.arange(k0), k0 + np.flatnonzero(truth.models[index][owner]))
        used = x[trials > 0][:, columns]
        if len(columns) > widest or np.linalg.matrix_rank(used / np.linalg.norm(used, axis=0), 1e-9) < len(columns):
            continue
        level, beta, root, s, chances = weigh(columns)
        inverse, truth.log_bf[index] = np.linalg.inv(root), level - null
        pull, own, rest = inverse[:, k0:] @ root[k0:, k0:] @ beta[k0:], inverse[:, :k0], inverse[:, k0:]
        truth.means[index, columns] = beta - (1 - chances @ s) * pull
        spread = own @ own.T + chances @ s * rest @ rest.T + chances @ (s - chances @ s) ** 2 * np.outer(pull, pull)
        truth.covariances[index][np.ix_(columns, columns)] = spread
    return truth


def regression(seed, n, p, signal=0.4, correlation=0.5):
    """Correlated columns, of which every third has an effect."""
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(n, p)) + correlation * generator.normal(size=(n, 1))
    return x, x @ (signal * (np.arange(p) % 3 == 0)) + generator.normal(size=n)


def frame_of(x, y):
    return pd.DataFrame(x, columns=[f"x{j + 1}" for j in range(x.shape[1])]).assign(y=y)


def separated_rows(x, y, trials, family):
    """The rows whose fitted values go to 0 or 1, by linear programming (Albert and Anderson 1984)."""
    from scipy.optimize import linprog

    sides = np.where(y == 0, -1, (y == trials) * (family == "binomial"))
    pure = sides != 0
    count = int(pure.sum())
    # A direction must leave the mixed rows alone, and move each pure row towards its outcome by that row's score.
    solution = linprog(
        np.append(np.zeros(x.shape[1]), -np.ones(count)),
        A_ub=np.hstack([-sides[pure, None] * x[pure], np.eye(count)]),
        b_ub=np.zeros(count),
        A_eq=np.hstack([x[~pure], np.zeros((len(y) - count, count))]),
        b_eq=np.zeros(len(y) - count),
        bounds=[(None, None)] * x.shape[1] + [(0, 1)] * count,
    )
    assert solution.success, solution.message
    found = np.zeros(len(y), bool)
    found[pure] = solution.x[x.shape[1] :] > 0.5
    return found


def limiting_fit(x, y, family, trials=1):
    """The supremum of the log likelihood; the estimate and its sds, NaN where not finite; and the separated rows."""
    y, trials = np.asarray(y, float), np.zeros(len(y)) + trials
    separated = separated_rows(x, y, trials, family)
    if separated.all():
        return 0.0, np.full(x.shape[1], np.nan), np.full(x.shape[1], np.nan), separated
    rest = ~separated
    _, lengths, directions = np.linalg.svd(x[rest], full_matrices=False)
    basis = directions[lengths > 1e-9 * lengths[0]].T
    beta, value, weighted = newton(x[rest] @ basis, y[rest], trials[rest], 0.0, family, steps=200)
    identified = np.where((basis**2).sum(axis=1) > 1 - 1e-9, 1.0, np.nan)
    sds = np.linalg.norm(basis @ np.linalg.pinv(weighted, rcond=1e-15), axis=1)
    return value, basis @ beta * identified, sds * identified, separated
