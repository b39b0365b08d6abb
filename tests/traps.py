"""Posteriors with separate modes, of each kind that traps a chain of single flips, and their exact answers.

A kind of trap is a function of a random generator and a number of rows. It returns a table with the response `y`, the
terms of a formula, and any settings. `trap` turns one into the arguments of `sample` and the exact result. Idle
columns, which explain nothing, can be added to make the trap harder to find.
"""

import itertools
import math

import numpy as np
import pandas as pd
from scipy.special import betaln, gammaln, logsumexp

import mpibvs


def _normal(random, n, names):
    return pd.DataFrame(random.normal(size=(n, len(names))), columns=list(names))


def _noise(random, *columns):
    """Unit noise that the columns explain none of, so that an effect has the t statistic it was given."""
    known = np.column_stack([np.ones(len(columns[0])), *columns])
    noise = random.normal(size=len(known))
    noise -= known @ np.linalg.lstsq(known, noise)[0]
    return noise / noise.std()


def _weak(random, signal, cost, prior_cost=0.0):
    """A response for which the signal just pays for that many columns, so that both modes have weight."""
    n = len(signal)
    effect = math.sqrt(math.expm1((cost * math.log(n) + 2 * prior_cost) / n))
    return effect * signal / signal.std() + _noise(random, signal)


def product(random, n):
    """A product whose parents do nothing alone, under heredity."""
    data = _normal(random, n, "abc")
    terms = ["a", "b", "c", "a:b", "a:c", "b:c", "I(a^2)", "I(b^2)"]
    return data.assign(y=0.5 * data.a * data.b + random.normal(size=n)), terms, {"model_prior": "beta-binomial"}


def four_way(random, n):
    """A weak four-way interaction, which needs all fourteen of its ancestors."""
    data = np.sign(_normal(random, n, "abcd"))
    terms = [":".join(part) for size in range(1, 5) for part in itertools.combinations("abcd", size)]
    return data.assign(y=_weak(random, data.prod(axis=1), 14, 2)), terms, {}


def cells(random, n):
    """Two factors that matter only through their interaction."""
    f = random.integers(3, size=n)
    g = random.integers(5, size=n)
    means = random.normal(size=(3, 5))
    means -= means.mean(axis=0) + means.mean(axis=1)[:, None] - means.mean()
    data = _normal(random, n, "z").assign(f=[f"f{i}" for i in f], g=[f"g{i}" for i in g])
    return data.assign(y=_weak(random, means[f, g], 13)), ["f", "g", "z", "f:g"], {}


def pinned_copies(random, n):
    """Two near copies, either of which is held in the model by its products."""
    data = _normal(random, n, "acd")
    data["b"] = data.a + 0.05 / math.sqrt(n) * random.normal(size=n)
    data["y"] = 2 * data.a * data.c + data.a * data.d + random.normal(size=n)
    return data, ["a", "b", "c", "d", "a:c", "a:d", "b:c", "b:d"], {}


def _rivals(random, n, prefixes, size):
    """Sets of columns with nearly the same sum, and that sum."""
    total = random.normal(size=n) * math.sqrt(size)
    sets = []
    for prefix in prefixes:
        parts = _normal(random, n, [f"{prefix}{j}" for j in range(size)])
        shortfall = total - parts.sum(axis=1) + 0.3 / math.sqrt(n) * random.normal(size=n)
        sets.append(parts.add(shortfall / size, axis=0))
    return pd.concat(sets, axis=1), total


def three_rivals(random, n):
    """Three sets of five columns, any one of which explains the response."""
    data, total = _rivals(random, n, "abc", 5)
    return data.assign(y=total + random.normal(size=n)), list(data), {}


def separate_rivalries(random, n):
    """Three independent choices between two sets, and so eight modes."""
    parts, totals = zip(*(_rivals(random, n, pair, 3) for pair in ("ab", "cd", "ef")), strict=True)
    data = pd.concat(parts, axis=1)
    return data.assign(y=sum(totals) + random.normal(size=n)), list(data), {"model_prior": "beta-binomial"}


def _suppressed(random, n, count, size):
    """Columns of which the first `size` nearly sum to zero, and what is left of that sum."""
    data = _normal(random, n, [f"x{j}" for j in range(count)])
    hidden = random.normal(size=n)
    data["x0"] = 0.02 * hidden - data.iloc[:, 1:size].sum(axis=1)
    return data, hidden


def seven_together(random, n):
    """Seven columns that matter only all together."""
    data, hidden = _suppressed(random, n, 10, 7)
    return data.assign(y=_weak(random, hidden, 7)), list(data), {}


def many_together(random, n):
    """Eighteen columns that matter only all together."""
    data, hidden = _suppressed(random, n, 18, 18)
    return data.assign(y=_weak(random, hidden, 17)), list(data), {}


def together_against_the_prior(random, n):
    """Four columns that matter only together, under a prior that favours small models."""
    data, hidden = _suppressed(random, n, 10, 4)
    return data.assign(y=_weak(random, hidden, 4, 4 * math.log(99))), list(data), {"model_prior": "bernoulli:0.01"}


def factor_and_its_codes(random, n):
    """A factor against its own numeric codes, each with an interaction."""
    level = random.integers(5, size=n)
    data = _normal(random, n, "z").assign(f=[f"f{i}" for i in level], x=level * 1.0)
    data["y"] = 2 * level + level * data.z + _weak(random, (level - 2.0) ** 2, 5)
    return data, ["f", "x", "z", "f:z", "x:z"], {}


def factor_and_its_indicators(random, n):
    """A factor against its own indicators, with which it is collinear."""
    level = random.permutation(np.arange(n) % 5)
    data = pd.DataFrame({f"d{j}": 1.0 * (level == j) for j in range(5)}).assign(f=[f"f{i}" for i in level])
    return data.assign(y=3.0 * level + random.normal(size=n)), list(data), {}


def few_rows_with_rivals(random, n):
    """Two rival sets among 24 columns, for fewer rows than that."""
    data, total = _rivals(random, n, "ab", 3)
    data = data.join(_normal(random, n, [f"z{j}" for j in range(18)]))
    return data.assign(y=5 * total + random.normal(size=n)), list(data), {"model_prior": "beta-binomial", "g": 1e4}


def few_rows_together(random, n):
    """Three of 24 columns that matter only together, for fewer rows than that."""
    data, hidden = _suppressed(random, n, 24, 3)
    return data.assign(y=hidden + 0.15 * random.normal(size=n)), list(data), {"prior": "robust"}


KINDS = (
    product,
    four_way,
    cells,
    pinned_copies,
    three_rivals,
    separate_rivalries,
    seven_together,
    together_against_the_prior,
    factor_and_its_codes,
    factor_and_its_indicators,
)
FEW_ROWS = (few_rows_with_rivals, few_rows_together)


def _with_idle(random, data, terms, count):
    """Columns that are orthogonal to the terms, the response and each other."""
    from formulaic import model_matrix

    known = np.column_stack([model_matrix(" + ".join(terms).replace("^", "**"), data), data.y])
    basis = np.linalg.qr(np.column_stack([known, random.normal(size=(len(data), count))]))[0]
    return data.join(pd.DataFrame(basis[:, -count:], columns=[f"idle{j}" for j in range(count)]))


def _size_prior(model_prior, n, n_terms, idle):
    """Under g = N an orthogonal column costs a constant, so summing over the idle ones leaves a prior on sizes."""
    extra = np.arange(idle + 1)
    sizes = np.arange(n_terms + 1)[:, None] + extra
    name, _, chance = model_prior.partition(":")
    weights = betaln(1 + sizes, 1 + n_terms + idle - sizes) if name == "beta-binomial" else 0.0 * sizes
    if chance:
        weights += sizes * math.log(float(chance) / (1 - float(chance)))
    weights = logsumexp(weights - gammaln(extra + 1) - gammaln(idle - extra + 1) - extra / 2 * math.log1p(n), axis=1)
    return "size:" + ",".join(map(str, np.exp(weights - weights.max())))


def pose(data, terms, settings, random, idle=0):
    """The arguments of `sample`, with the terms shuffled, and an exact result for those that are not idle."""
    settings = {"heredity": any(":" in term for term in terms), "ranks": 1, "progress": False} | settings
    exact_settings = settings
    everything = list(terms)
    if idle:
        prior = _size_prior(settings.get("model_prior", "uniform"), len(data), len(terms), idle)
        data = _with_idle(random, data, terms, idle)
        exact_settings = settings | {"model_prior": prior}
        everything += list(data.columns[-idle:])
    truth = mpibvs.exact(data, "y ~ " + " + ".join(terms), **exact_settings)
    return {"data": data, "formula": "y ~ " + " + ".join(random.permutation(everything)), **settings}, truth


def trap(kind, n, seed, idle=0):
    random = np.random.default_rng(seed)
    return pose(*kind(random, n), random, idle)
