"""Size limits, factors and collinear columns, which the vector kernels take in other ways than as a full cube."""

import numpy as np
import oracle
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from mixes import PRIORS, assert_matches
from numpy.testing import assert_allclose
from scipy.stats import chisquare

import mpibvs
from mpibvs.engines.enumeration import walk
from mpibvs.engines.enumeration.job import Enumeration
from mpibvs.model.bitsets import pack

pytestmark = pytest.mark.filterwarnings("ignore::mpibvs.MpibvsWarning")


def table(seed, n, levels, signal=0.4):
    """A term with one level is a number. Returns the frame and each term's columns."""
    x, y = oracle.regression(seed, n, len(levels), signal)
    frame = oracle.frame_of(x + 2, y)
    for name, count in zip(frame.columns, levels, strict=False):
        if count > 1:
            frame[name] = pd.qcut(frame[name], count, labels=list("abcdef"[:count])).astype(str)
    return frame


def check(frame, most=None, prior="g", sizes=None, tolerance=1e-10):
    blocks = [pd.get_dummies(frame[[name]], drop_first=True).to_numpy(float) for name in frame.columns.drop("y")]
    weights = np.ones(len(blocks) + 1) if sizes is None else sizes
    model_prior = "size:" + ",".join(map(str, weights))
    truth = oracle.solve(frame.y.to_numpy(), blocks, prior=prior, most=most, model_weight=lambda m: weights[m.sum()])
    result = mpibvs.exact(frame, response="y", prior=prior, max_size=most, model_prior=model_prior, coefficients=True)
    assert_matches(result, truth, tolerance)
    return truth


@pytest.mark.parametrize("prior", PRIORS)
def test_factors_and_wide_pairs_under_each_prior(prior):
    check(table(1, 60, [3, 1, 4, 1, 2, 3, 1]), prior=prior)
    check(table(2, 60, [1] * 35), 2, prior)


@given(st.integers(0, 10**6), st.lists(st.integers(1, 4), min_size=1, max_size=7), st.integers(1, 7), st.booleans())
def test_any_factors_limit_and_forbidden_sizes(seed, levels, most, few_rows):
    generator = np.random.default_rng(seed)
    sizes = generator.uniform(0.1, 1, len(levels) + 1) * (generator.random(len(levels) + 1) > 0.3)
    sizes[1] = 1
    check(table(seed, 12 if few_rows else 50, levels), most, ("g", "robust")[seed % 2], sizes, 1e-9)


@pytest.mark.parametrize(
    ("most", "forbidden_size", "prior"), [(5, None, "g"), (6, 5, "robust"), (11, 0, "g"), (8, 7, "bic")]
)
def test_cubes_pass_over_forbidden_sizes(most, forbidden_size, prior):
    check(table(3, 3000, [1] * 11, 0.03), most, prior, 1.0 * (np.arange(12) != forbidden_size))


@pytest.mark.parametrize(("levels", "most"), [([1] * 34, 2), ([1] * 14, 3), ([3, 3, *[1] * 7], None), ([1] * 30, 1)])
@pytest.mark.parametrize("flaw", ["copy", "near copy", "nearly exact fit", "late strong terms"])
def test_what_cross_products_cannot_be_trusted_with(levels, most, flaw):
    frame = table(4, 400, levels)
    noise, last = np.random.default_rng(0).normal(size=400), frame.columns[-2]
    if flaw.endswith("copy"):
        frame[last] = frame.x4 + 1e-5 * noise * (flaw == "near copy")
    else:
        frame["y"] = frame.x5 - frame[last] + noise * (1e-4 if flaw == "nearly exact fit" else 0.03)
    check(frame, most, "robust", tolerance=1e-8)


@pytest.mark.parametrize(("levels", "most"), [([1] * 34, 2), ([3, 3, *[1] * 7], None)])
def test_draws_follow_the_posterior_and_ignore_the_shards(levels, most):
    frame = table(5, 40, levels, 0.1)
    truth, settings = check(frame, most), {"response": "y", "max_size": most, "draws": 50_000}
    drawn = mpibvs.exact(frame, **settings).arrays["draw_included"]
    counts, expected = np.bincount(truth.places(drawn[0]), minlength=len(truth.models)), truth.probability * 50_000
    cell = np.where(expected > 20, np.arange(len(counts)), expected.argmin())
    kept = np.bincount(cell, expected) > 0
    assert chisquare(np.bincount(cell, counts)[kept], np.bincount(cell, expected)[kept]).pvalue > 1e-4
    merged = mpibvs.merge([mpibvs.exact(frame, shard=(part, 3), **settings) for part in range(3)])
    assert (merged.arrays["draw_included"] == drawn).all()


@pytest.mark.parametrize(("levels", "most"), [([1] * 60, 3), ([1] * 20, 6), ([3] * 9 + [1] * 6, 15), ([1] * 17, 9)])
@pytest.mark.slow
def test_deep_trunks_agree_with_one_model_at_a_time(levels, most):
    """Too many models for the oracle, so the twin is the orthogonal path, which the other tests hold to it."""
    problem = mpibvs.exact(table(6, 90, levels), response="y", max_size=most, prior="hyper-g").study.problem
    job = Enumeration(problem, tuple(range(len(levels))), 0, 50, 0, True)
    quick, slow = job.engine(), job.engine()
    quick.add(job.tasks())
    while quick.advance():
        pass
    stack = slow.workspace.stack
    for models in np.array_split(pack(oracle.subsets(len(levels), most)), 20_000):
        stack.fixed[: len(models)], stack.room[:], stack.used.places = models, 0, len(models)
        walk.walk(slow.space, slow.workspace, slow.accumulators, 0, 10**9)
    ours, theirs = quick.outcome(), slow.outcome()
    assert ours.n_models == theirs.n_models
    assert (ours.top.models == theirs.top.models).all()
    assert ours.sums.log_total == pytest.approx(theirs.sums.log_total, abs=1e-11)
    for found, expected in zip(ours.sums[1:], theirs.sums[1:], strict=True):
        assert_allclose(found / ours.sums.dimension.sum(), expected / theirs.sums.dimension.sum(), atol=1e-11)
