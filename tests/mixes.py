"""Random analyses that mix priors, factors, weights and constraints, each with the oracle's answer to match."""

import functools
import math

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import logsumexp

PRIORS = ("g", "zellner-siow", "hyper-g", "hyper-g-n", "robust", "intrinsic", "beta-prime", "eb-local", "bic")


def _model_prior(generator, names):
    p = len(names)
    sizes = generator.uniform(0.1, 1, p + 1) * (generator.random(p + 1) > 0.3)
    sizes[1] = 1
    chances = generator.uniform(0.1, 0.9, p)
    choices = [
        ({}, lambda m: 1.0),
        ({"model_prior": "bernoulli:0.3"}, lambda m: 0.3 ** m.sum() * 0.7 ** (p - m.sum())),
        ({"model_prior": "beta-binomial:2,3"}, lambda m: math.gamma(m.sum() + 2) * math.gamma(p - m.sum() + 3)),
        ({"model_prior": "size:" + ",".join(map(str, sizes))}, lambda m: sizes[m.sum()]),
        ({"term_prior": dict(zip(names, chances, strict=True))}, lambda m: np.where(m, chances, 1 - chances).prod()),
    ]
    return choices[generator.integers(len(choices))]


def _counts(generator, frame, family):
    """Put a response of the family in the frame. Returns the keywords of a call, and those of the oracle."""
    n, eta, keywords, given = len(frame), 0.5 * frame.y - 0.3, {"family": family}, {}
    if generator.random() < 0.5:
        keywords["offset"], given["offset"] = "log(w)", np.log(frame.w)
        eta = eta + given["offset"]
    if generator.random() < 0.3:
        keywords["dispersion"] = given["dispersion"] = 1.7
    if family == "binomial" and generator.random() < 0.5:
        keywords["trials"], frame["n"] = "n", generator.integers(0, 9, n)
        given["trials"] = frame.n
    chances = 1 / (1 + np.exp(-eta))
    frame["y"] = (
        generator.poisson(np.exp(eta)) if family == "poisson" else generator.binomial(given.get("trials", 1), chances)
    )
    return keywords, given


def mix(seed, plain=4, solve=True, family=None):
    """Returns the frame, the keywords of a call, the terms' names and the truth."""
    generator = np.random.default_rng(seed)
    n = int(generator.choice([14, 40, 120] if family is None else [90, 130, 350]))

    def chance(probability):
        return bool(generator.random() < probability)

    x, y = oracle.regression(seed, n, plain)
    frame = oracle.frame_of(x, y).assign(z=generator.normal(3, 1, n), w=generator.uniform(0.5, 2, n))
    blocks, parents = {name: frame[name] for name in frame.columns[:plain]}, {}
    if chance(0.3):
        frame["copy"] = blocks["copy"] = frame.x1 + (frame.x2 if chance(0.5) else 0)
    if chance(0.3):
        frame["near"] = blocks["near"] = frame.x1 + 1e-4 * generator.normal(size=n)
    if chance(0.5):
        frame["f"] = generator.permutation(np.array(list("abc"))[np.arange(n) % 3])
        blocks["f"] = pd.get_dummies(frame.f, drop_first=True).to_numpy(float)
        frame["y"] += 0.7 * (frame.f == "b")
    if chance(0.6):
        blocks["x1:x2"], parents["x1:x2"] = frame.x1 * frame.x2, ["x1", "x2"]
        blocks["x2:x3"], parents["x2:x3"] = frame.x2 * frame.x3, ["x2", "x3"]
    names = list(blocks)
    keywords, base_weight = _model_prior(generator, names)
    keywords |= {
        "formula": "y ~ " + " + ".join(names),
        "prior": PRIORS[seed % len(PRIORS)],
        "always": ["z"] * chance(0.4),
        "weights": "w" if chance(0.4) else None,
        "heredity": bool(parents) and chance(0.6),
        "max_size": int(generator.integers(2, len(names))) if chance(0.3) else None,
    }

    def weight(model):
        chosen = {name for name, inside in zip(names, model, strict=True) if inside}
        orphaned = keywords["heredity"] and any(not chosen.issuperset(parents.get(name, ())) for name in chosen)
        return 0.0 if orphaned or len(chosen) > (keywords["max_size"] or len(names)) else base_weight(model)

    solver = functools.partial(oracle.solve, weights=frame.w if keywords["weights"] else None)
    if family is not None:
        more, given = _counts(generator, frame, family)
        keywords, solver = (
            keywords | more | {"weights": None},
            functools.partial(oracle.solve_fitted, family=family, **given),
        )
    truth = solve and solver(
        frame.y.to_numpy(),
        list(blocks.values()),
        prior=keywords["prior"],
        fixed=[frame[name] for name in keywords["always"]],
        model_weight=weight,
    )
    return frame, keywords, names, truth


def assert_matches(result, truth, tolerance=1e-10):
    arrays = result.arrays
    assert_allclose(arrays["joint_inclusion"], truth.joint, atol=tolerance)
    assert_allclose(result.inclusion, truth.inclusion, atol=tolerance)
    assert_allclose(result.dimension, truth.dimension, atol=tolerance)
    assert result.log10_evidence * math.log(10) == pytest.approx(logsumexp(truth.score), abs=tolerance)
    assert result.facts["n_models"] == np.isfinite(truth.score).sum()
    assert_allclose(result.prior_inclusion, np.exp(truth.log_prior) @ truth.models, atol=1e-12)
    places = truth.places(arrays["top_included"])
    assert len(set(places)) == len(places) == min(1000, result.facts["n_models"])
    assert_allclose(truth.score[places], np.sort(truth.score)[::-1][: len(places)], atol=10 * tolerance)
    assert_allclose(arrays["top_log10_bf"] * math.log(10), truth.log_bf[places], atol=10 * tolerance)
    assert_allclose(arrays["top_probability"], truth.probability[places], atol=tolerance)
    sd = np.sqrt(np.diag(truth.covariance)) + 1e-12
    assert_allclose(arrays["coefficient_mean"] / sd, truth.mean / sd, atol=100 * tolerance)
    scale = np.outer(sd, sd)
    assert_allclose(arrays["coefficient_covariance"] / scale, truth.covariance / scale, atol=100 * tolerance)
