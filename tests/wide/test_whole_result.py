"""Up to 10,000 candidates, a table that is sampled in the wide way gives a result about all its terms."""

import math

import numpy as np
import pandas as pd
import pytest
import xarray
from genotypes import linked, trait
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import mpibvs
from mpibvs.report import catalogue, figures

QUIET = {"ranks": 1, "progress": False}


@pytest.fixture(scope="module", params=["gaussian", pytest.param("binomial", marks=pytest.mark.slow)])
def study(request, tmp_path_factory):
    x = linked(90, 5010, 3)
    y, path = trait(x, {40: 1.0}, 4), tmp_path_factory.mktemp("whole") / "r.nc"
    frame = pd.DataFrame(x).add_prefix("s").assign(sex=["f", "m"] * 45, age=np.arange(90.0))
    frame["y"] = y if request.param == "gaussian" else y > 0
    settings = QUIET | {"response": "y", "always": "age", "family": request.param, "g": 90}
    settings |= {"dispersion": 2} if request.param == "binomial" else {}
    made = mpibvs.sample(frame, model_prior="bernoulli:0.0001", iterations=200, seed=1, out=path, **settings)
    return frame, settings, made, path


@pytest.mark.slow
def test_the_file_has_every_term_and_nothing_of_size_p_squared(study):
    _, _, made, path = study
    fit, terms = mpibvs.load(path), made.terms
    assert fit.to_json() == made.to_json() and fit.held_terms == made.held_terms and len(fit.held_terms) < 2000
    with xarray.open_dataset(path) as dataset:
        xarray.testing.assert_equal(dataset, fit.to_xarray())
        assert dataset.term.values.tolist() == terms and dataset.coefficient[-1] == "sex[T.m]"
        assert max(variable.size for variable in dataset.values()) < len(terms) ** 2 / 2
        assert_array_equal(dataset.inclusion, fit.inclusion)
        assert_array_equal(dataset.held_joint_inclusion.sel(held_term="s40"), fit.joint_inclusion.s40[fit.held_terms])
        assert dataset.design_means[1:-2].values == pytest.approx(study[0][terms[:-1]].mean().values)
    assert fit.names(fit.arrays["top_included"][0]) == fit.hpm.terms
    assert terms[fit.arrays["inclusion"].argmax()] == fit.inclusion.idxmax()
    assert list(fit.table("coefficients").index) == list(fit.coefficients.index) == list(fit.covariance.index)
    assert list(fit.to_json()["coefficients"]) == list(fit.coefficients.index[1:])
    assert list(fit.to_json()["coefficients_se"]) == list(fit.coefficients.index) and (fit.coefficients.se > 0).all()
    assert fit.to_json()["n_models"] == sum(math.comb(len(terms), size) for size in range(88 // 5 + 1))


@pytest.mark.slow
def test_any_model_can_be_fitted_afterwards(study, tmp_path):
    frame, settings, _, path = study
    fit = mpibvs.load(path)
    model = sorted({"s40", "sex", *sorted(set(fit.terms) - set(fit.held_terms))[:2]}, key=fit.terms.index)
    alone = mpibvs.exact(frame, columns=model, **settings)
    expected = alone.coefficient_table(model)
    assert_allclose(fit.coefficient_table(iter(model)).loc[expected.index], expected, rtol=1e-6)
    assert_allclose(fit.predict(frame, model=model), alone.predict(frame, model=model), rtol=1e-6)
    fit.showing(model=model).save(tmp_path / "shown.nc")
    shown = mpibvs.load(tmp_path / "shown.nc")
    assert shown.to_json()["model"]["log10_bf"] == pytest.approx(
        alone.showing(model=model).to_json()["model"]["log10_bf"]
    )
    assert shown.credible_sets == fit.credible_sets
    assert_frame_equal(shown.coefficients, fit.coefficients, rtol=1e-6)
    assert_frame_equal(shown.predict(frame[:5]), fit.predict(frame[:5]), rtol=1e-6)


@pytest.mark.slow
def test_every_table_and_figure_is_made(study):
    fit = study[2]
    assert all(len(fit.table(name)) for name in catalogue.offered(fit, catalogue.TABLES) if name != "sets")
    assert all(fit.plot(name).axes for name in catalogue.offered(fit, figures.FIGURES))
