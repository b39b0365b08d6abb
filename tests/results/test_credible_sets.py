"""Credible sets against sums over every model, and their coverage by simulation."""

import json

import numpy as np
import pandas as pd
import pytest
from genotypes import linked, trait
from numpy.testing import assert_allclose

import mpibvs
from mpibvs.report.findings import findings

QUIET = {"ranks": 1, "progress": False}


def near_copies(seed):
    generator = np.random.default_rng(seed)
    x = generator.normal(size=(120, 10))
    x[:, 1:4], x[:, 5] = x[:, :1] + 0.08 * x[:, 1:4], x[:, 4] + 0.05 * x[:, 5]
    return x, x[:, :4].mean(axis=1) + x[:, 4] + x[:, 8] + generator.normal(size=120)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("model_prior", ["uniform", "bernoulli:0.05"])
def test_coverage_and_purity_are_those_of_all_models(seed, model_prior):
    x, y = near_copies(seed)
    fit = mpibvs.exact(x, y, model_prior=model_prior, top=1024, draws=4000, seed=1, **QUIET)
    blocks = [{"x1", "x2", "x3", "x4"}, {"x5", "x6"}, {"x9"}]
    assert sorted(
        next(j for j, block in enumerate(blocks) if set(one.terms) <= block) for one in fit.credible_sets
    ) == [0, 1, 2]
    for terms, coverage, purity in fit.credible_sets:
        held = fit.top.terms.map(lambda model, terms=terms: len(set(model) & set(terms)))
        noise = 4 * np.sqrt(fit.top.probability @ ((held - 1) * (held - 2) / 2 * (held > 0)) ** 2 / 4000)
        assert abs(coverage - fit.top.probability[held > 0].sum()) <= noise + 1e-9 and coverage >= 0.95
        assert_allclose(purity, np.abs(np.corrcoef(x[:, [int(term[1:]) - 1 for term in terms]].T)).min())


def test_sets_are_in_the_findings_a_table_and_json():
    x, y = near_copies(0)
    for fit in (mpibvs.exact(x, y, **QUIET), mpibvs.sample(x, y, iterations=2000, seed=1, **QUIET)):
        sets = fit.to_json()["credible_sets"]
        assert [set(one) for one in sets] == [{"terms", "coverage", "purity"}] * 3
        assert fit.table("sets").terms.tolist() == [" + ".join(one["terms"]) for one in sets]
        assert "Credible sets" in str(fit) and any("almost surely needed" in line for line in findings(fit))
    assert "Credible sets" not in str(mpibvs.exact(x[:, 6:], y, **QUIET))


def test_two_correlated_effects_get_a_set_each_and_noise_gets_none():
    generator = np.random.default_rng(2)
    x = generator.normal(size=(400, 4))
    x[:, 2] = 0.8 * x[:, 0] + 0.6 * x[:, 2]
    x[:, [1, 3]] = x[:, [0, 2]] + 0.02 * x[:, [1, 3]]
    noise = generator.normal(size=400)
    sets = mpibvs.exact(x, x[:, 0] + x[:, 2] + noise, model_prior="bernoulli:0.1", **QUIET).credible_sets
    assert sorted(sorted(one.terms) for one in sets) == [["x1", "x2"], ["x3", "x4"]]
    assert mpibvs.exact(x, noise, model_prior="bernoulli:0.1", **QUIET).table("sets").empty


@pytest.mark.long
@pytest.mark.slow
def test_sets_hold_a_causal_column_about_as_often_as_they_say():
    hits = []
    for seed in range(120):
        x, causal = linked(300, 50, seed), np.random.default_rng(seed).integers(0, 25, 2) + np.array([0, 25])
        y = trait(x, dict.fromkeys(causal.tolist(), 0.33), seed)
        fit = mpibvs.exact(x, y, model_prior="bernoulli:0.04", max_size=4, coefficients=False, top=1, seed=1, **QUIET)
        hits += [any(int(term[1:]) - 1 in causal for term in one.terms) for one in fit.credible_sets]
    assert len(hits) > 200 and np.mean(hits) > 0.95 - 3 * np.sqrt(0.95 * 0.05 / len(hits))


@pytest.mark.slow
def test_real_linkage_is_within_a_hundredth_by_default(shared):
    truth = pd.Series(json.loads((shared / "reference/n3_size3.json").read_text())["inclusion"])
    settings = {"response": "y", "max_size": 3, "model_prior": "bernoulli:0.003", "seed": 1}
    fit = mpibvs.sample(shared / "data/n3_finemapping.csv.gz", **settings, **QUIET)
    assert (fit.inclusion - truth).abs().max() < 0.01 and fit.facts["mixed"] and fit.facts["iterations"] == 10_000
    assert fit.inclusion["snp20"] == fit.inclusion["snp22"]
    assert len(str(fit).splitlines()) <= 50
    assert list(fit.cautions) == ["model_prior"]  # three variants are causal, so the limit of three binds
