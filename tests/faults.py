"""Simulated studies: clean ones, and ones that break an assumption, each with the analysis that would be right."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.special import expit

import mpibvs

OF_ASSUMPTIONS = ("prior", "model_prior", "dependence", "variance", "imputations", "event")
MOVED = 0.2  # an inclusion probability that is off by so much is a changed answer
PLAIN_MISS = 4.0  # posterior standard deviations between an estimate and the truth
_MOST_ENUMERATED = 20


def analyse(frame, **options):
    common = {"response": "y", "ranks": 1, "top": 20, "draws": 0, "progress": False}
    if frame.shape[1] <= _MOST_ENUMERATED:
        return mpibvs.exact(frame, **common | options)
    return mpibvs.sample(frame, iterations=600, replicates=2, tempering=False, seed=0, **common | options)


@dataclass
class Study:
    frame: pd.DataFrame
    options: dict = field(default_factory=dict)
    right_inclusion: Callable[[], pd.Series] | None = None
    true_slopes: dict = field(default_factory=dict)

    def result(self):
        return analyse(self.frame, **self.options)

    def is_changed(self, result):
        """Whether the fault changed the answer."""
        for name, truth in self.true_slopes.items():
            estimate = result.coefficients.loc[name]
            if result.inclusion[name] > 0.99 and abs(estimate["mean"] - truth) > PLAIN_MISS * estimate["sd"]:
                return True
        right = self.right_inclusion()
        return bool((result.inclusion[right.index] - right).abs().max() >= MOVED)


def _frame(columns, response):
    names = [f"x{place + 1}" for place in range(columns.shape[1])]
    return pd.DataFrame(columns, columns=names).assign(y=response)


def _shape(random, rows=(30, 60, 100, 300, 1000)):
    return int(random.choice(rows)), int(random.integers(3, 13))


def _normal_columns(random, n, p):
    shared = random.uniform(0, 0.6)
    return np.sqrt(1 - shared) * random.normal(size=(n, p)) + np.sqrt(shared) * random.normal(size=(n, 1))


def _signal(random, columns, r_squared=None):
    """Of up to three columns, for errors of variance 1. One table in four has none."""
    n_real = int(random.integers(0, 4))
    signal = (columns[:, :n_real] / columns[:, :n_real].std(axis=0).clip(1e-9)) @ random.normal(size=n_real)
    if not signal.std():
        return np.zeros(len(columns))
    r_squared = random.uniform(0.05, 0.7) if r_squared is None else r_squared
    return (signal - signal.mean()) / signal.std() * np.sqrt(r_squared / (1 - r_squared))


def _regression(random, columns):
    return _frame(columns, _signal(random, columns) + random.normal(size=len(columns)))


# Clean studies


def plain(random):
    return Study(_regression(random, _normal_columns(random, *_shape(random))))


def skewed_columns(random):
    n, p = _shape(random)
    laws = (
        lambda: random.lognormal(size=n),
        lambda: random.exponential(size=n),
        lambda: random.poisson(3, n),
        lambda: random.permutation(np.arange(n) < max(n // 10, 3)),
    )
    return Study(_regression(random, np.column_stack([laws[random.integers(4)]() for _ in range(p)]).astype(float)))


def factors(random):
    """One factor has an effect, and one has none. A column of sites, which do not differ, is left out."""
    n, p = _shape(random, (60, 100, 300, 1000))
    frame = _regression(random, _normal_columns(random, n, min(p, 8)))
    arm = random.integers(random.integers(2, 6), size=n)
    frame["y"] += random.normal(0, 0.6, 5)[arm]
    frame["arm"] = [f"arm {level}" for level in arm]
    frame["region"] = [f"region {level}" for level in random.integers(random.integers(2, 8), size=n)]
    frame["age"] = random.integers(20, 70, n)
    frame["site"] = np.sort(random.integers(n // 8, size=n))
    return Study(frame, {"columns": [name for name in frame if name not in ("y", "site")]})


def sorted_by_a_column(random):
    study = factors(random)
    by = str(random.choice(["x1", "x3", "arm", "age"]))
    return Study(study.frame.sort_values(by, kind="stable"), study.options)


def sorted_by_the_response(random):
    return Study(plain(random).frame.sort_values("y", ascending=bool(random.integers(2))))


def heavy_or_skewed_errors(random):
    columns = _normal_columns(random, *_shape(random))
    n = len(columns)
    errors = random.standard_t(5, n) if random.integers(2) else random.gamma(4, 0.5, n)
    return Study(_frame(columns, _signal(random, columns) + errors))


def binary(random):
    """Half are sorted by the response, as a case-control study is."""
    columns = _normal_columns(random, *_shape(random, (100, 300, 1000)))[:, :7]
    chances = expit(random.uniform(-1.5, 0) + _signal(random, columns))
    frame = _frame(columns, random.binomial(1, chances))
    return Study(frame.sort_values("y", kind="stable") if random.integers(2) else frame, {"family": "binomial"})


def counts(random):
    columns = _normal_columns(random, *_shape(random, (60, 100, 300, 1000)))[:, :7]
    means = np.exp(random.uniform(-0.5, 2) + 0.3 * _signal(random, columns))
    return Study(_frame(columns, random.poisson(means)), {"family": "poisson"})


def precision_weights(random):
    columns = _normal_columns(random, *_shape(random))
    weights = random.lognormal(0, 0.8, len(columns))
    errors = random.normal(size=len(columns)) / np.sqrt(weights * np.mean(1 / weights))
    return Study(_frame(columns, _signal(random, columns) + errors), {"weights": weights})


def _in_batches(random, correlation):
    """The batches differ in every column, as in an assay. Returns the study, and each row's batch."""
    batch = np.repeat(np.arange(random.choice([15, 20, 30])), 10)
    p = int(random.integers(30, 120))
    columns = random.normal(size=(batch.max() + 1, p))[batch] + random.normal(size=(len(batch), p))
    errors = np.sqrt(correlation) * random.normal(size=batch.max() + 1)[batch]
    errors += np.sqrt(1 - correlation) * random.normal(size=len(batch))
    frame = _frame(columns, _signal(random, columns) + errors)
    options = {"columns": list(frame.columns[:-1]), "model_prior": f"bernoulli:{3 / p}"}
    return Study(frame.assign(batch=batch), options), batch


def wide_with_harmless_batches(random):
    return _in_batches(random, 0)[0]


CLEAN = (
    plain,
    skewed_columns,
    factors,
    sorted_by_a_column,
    sorted_by_the_response,
    heavy_or_skewed_errors,
    binary,
    counts,
    precision_weights,
    wide_with_harmless_batches,
)


# Studies with a fault


def _against(frame, options, **right_options):
    return Study(frame, options, lambda: analyse(frame, **options | right_options).inclusion)


def close_fit(random):
    """One term explains from 90% to nearly all, and two others are real but small."""
    n, p = _shape(random)
    columns = _normal_columns(random, n, p)
    slope = 10 ** random.uniform(0.5, 2.5)
    small = columns[:, 1:3] @ (random.uniform(2, 10, 2) / np.sqrt(n))
    return _against(_frame(columns, slope * columns[:, 0] + small + random.normal(size=n)), {}, prior="robust")


def large_counts(random):
    n, p = _shape(random, (12, 24, 50, 100))
    columns = _normal_columns(random, n, min(p, 5))
    slope = random.uniform(0.2, 1.5)
    frame = _frame(columns, random.poisson(10 ** random.uniform(1, 5) * np.exp(slope * columns[:, 0])))
    study = _against(frame, {"family": "poisson"}, prior="robust")
    study.true_slopes = {"x1": slope}
    return study


def many_candidates(random):
    n = int(random.choice([50, 100, 200, 500]))
    columns = random.normal(size=(n, int(random.integers(35, 120))))
    right_prior = f"bernoulli:{2 / columns.shape[1]}"  # about the true share of real terms
    return _against(_regression(random, columns), {}, model_prior=right_prior)


def tight_size_limit(random):
    n = int(random.choice([60, 100, 300, 1000]))
    columns = _normal_columns(random, n, 12)
    n_real = int(random.integers(2, 8))
    response = columns[:, :n_real] @ (random.normal(0, 6, n_real) / np.sqrt(n)) + random.normal(size=n)
    return _against(_frame(columns, response), {"max_size": int(random.integers(1, 7))}, max_size=None)


def _autoregressive(random, shape, correlation):
    values = random.normal(size=shape)
    for row in range(1, len(values)):
        values[row] = correlation * values[row - 1] + np.sqrt(1 - correlation**2) * values[row]
    return values


def time_series(random):
    """The right analysis takes from each row the part that the row before predicts."""
    n, p = _shape(random, (60, 100, 300, 1000))
    correlation = random.uniform(0.4, 0.95)
    columns = _autoregressive(random, (n, p), correlation)
    frame = _frame(columns, _signal(random, columns) + _autoregressive(random, n, correlation))
    return Study(frame, {}, lambda: analyse((frame - correlation * frame.shift()).dropna()).inclusion)


def _whitened(frame, group, correlation):
    """The right analysis of equal groups takes from each row a share of its group's mean."""
    share = 1 - np.sqrt((1 - correlation) / (1 - correlation + np.bincount(group)[0] * correlation))
    return frame - share * frame.groupby(group).transform("mean")


def clustered(random):
    """Half of the tables are shuffled."""
    size = int(random.choice([3, 5, 10, 30]))
    n_sites = max(int(random.choice([10, 20, 50])), 90 // size)
    site = np.repeat(np.arange(n_sites), size)
    p = int(random.integers(3, 10))
    between = random.choice([0, 0.5, 1], p)
    columns = np.sqrt(between) * random.normal(size=(n_sites, p))[site]
    columns += np.sqrt(1 - between) * random.normal(size=(len(site), p))
    correlation = random.uniform(0.2, 0.8)
    errors = np.sqrt(correlation) * random.normal(size=n_sites)[site]
    errors += np.sqrt(1 - correlation) * random.normal(size=len(site))
    frame = _frame(columns, _signal(random, columns) + errors)

    whitened = _whitened(frame, site, correlation)
    labelled = frame.assign(site=site if random.integers(2) else [f"s{label}" for label in site])
    if random.integers(2):
        labelled = labelled.sample(frac=1, random_state=random)
    return Study(labelled, {"columns": list(frame.columns[:-1])}, lambda: analyse(whitened).inclusion)


def wide_with_batch_effects(random):
    correlation = random.uniform(0.2, 0.8)
    study, batch = _in_batches(random, correlation)
    study.right_inclusion = lambda: analyse(_whitened(study.frame, batch, correlation), **study.options).inclusion
    return study


def wrong_weights(random):
    """As survey weights are: the errors have one variance."""
    frame = _regression(random, _normal_columns(random, *_shape(random, (100, 300, 1000))))
    return _against(frame, {"weights": random.lognormal(0, random.uniform(0.7, 1.5), len(frame))}, weights=None)


def unequal_variance(random):
    """The spread follows one column, its size, a rare group, or a scale that the whole row shares."""
    n, p = _shape(random, (100, 300, 1000))
    columns = _normal_columns(random, n, p)
    column = int(random.integers(p))
    kind = random.integers(4)
    if kind == 0:
        spreads = np.exp(random.uniform(0.4, 1) * columns[:, column])
    elif kind == 1:
        spreads = 0.3 + np.abs(columns[:, column])
    elif kind == 2:
        columns[:, column] = random.random(n) < random.uniform(0.1, 0.5)
        spreads = 1 + random.uniform(1.5, 5) * columns[:, column]
    else:
        spreads = random.lognormal(0, random.uniform(0.4, 1), n)
        columns *= spreads[:, None]
    errors = spreads * random.normal(size=n) / np.sqrt(np.mean(spreads**2))
    return _against(_frame(columns, _signal(random, columns) + errors), {}, weights=spreads**-2)


def stacked_imputations(random):
    """The copies are numbered as mice, Stata, SAS or SPSS do it, or by a name of the user's own."""
    n, p = _shape(random, (40, 100, 300))
    whole = _regression(random, _normal_columns(random, n, min(p, 8)))
    is_missing = random.random((n, 2)) < random.uniform(0.05, 0.4)
    name = str(random.choice([".imp", "_mi_m", "_Imputation_", "Imputation_", "copy"]))
    copies = []
    for _ in range(int(random.integers(3, 11))):
        copy = whole.copy()
        copy[["x1", "x2"]] = np.where(is_missing, random.normal(size=(n, 2)), whole[["x1", "x2"]])
        copies.append(copy)
    numbered = [copy.assign(**{name: number + 1}) for number, copy in enumerate(copies)]
    if name in ("_mi_m", "Imputation_"):  # they begin with the original
        original = whole.assign(**{name: 0})
        original[["x1", "x2"]] = whole[["x1", "x2"]].mask(is_missing)
        numbered.insert(0, original)
    options = {"columns": list(whole.columns[:-1])} if random.integers(2) else {}
    return Study(pd.concat(numbered), options, lambda: sum(analyse(copy).inclusion for copy in copies) / len(copies))


FAULTS = {
    close_fit: "prior",
    large_counts: "prior",
    many_candidates: "model_prior",
    tight_size_limit: "model_prior",
    time_series: "dependence",
    clustered: "dependence",
    wide_with_batch_effects: "dependence",
    unequal_variance: "variance",
    wrong_weights: "variance",
    stacked_imputations: "imputations",
}
