import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from sklearn.linear_model import LinearRegression
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

from mpibvs.sklearn import AveragingClassifier, AveragingRegressor


@parametrize_with_checks([AveragingRegressor(), AveragingClassifier()])
def test_the_estimator_checks(estimator, check):
    check(estimator)


def test_it_averages_and_selects_as_the_oracle_does():
    x, y = oracle.regression(1, 80, 6)
    truth, x = oracle.solve(y, x.T, prior="robust"), np.insert(x, 2, 7.0, axis=1)
    fit = AveragingRegressor(prior="robust").fit(x, y)
    assert_allclose(fit.inclusion_, np.insert(truth.inclusion, 2, 0))
    assert_allclose([fit.intercept_, *fit.coef_], np.insert(truth.mean, 3, 0))
    assert_allclose(fit.transform(x), x[:, fit.inclusion_ > 0.5])
    assert (fit.predict(x, return_std=True)[1] > np.sqrt(truth.probability @ truth.variances)).all()
    best = AveragingRegressor(prior="robust", model="hpm").fit(x, y)
    assert_allclose(best.coef_, np.insert(truth.means[truth.score.argmax(), 1:], 2, 0), atol=1e-12)


def test_in_a_pipeline_under_cross_validation():
    frame = oracle.frame_of(*oracle.regression(2, 200, 30, 0.6)).rename(
        columns={"x1": "a + b", "x2": "y"}, errors="raise"
    )
    x, y = frame.iloc[:, :-1], frame.iloc[:, -1]
    fit = AveragingRegressor(iterations=300, random_state=1)
    plain = cross_val_score(LinearRegression(), x, y, cv=3).mean()
    for steps in ([fit], [StandardScaler(), fit, LinearRegression()]):
        assert cross_val_score(make_pipeline(*steps), x, y, cv=3).mean() > plain
    assert fit.fit(x, y).result_.kind == "sample" and "a + b" in fit.get_feature_names_out()
    check_dataframe_column_names_consistency("AveragingRegressor", AveragingRegressor())


def test_an_exact_fit_is_found():
    x, _ = oracle.regression(3, 30, 4)
    with pytest.warns(UserWarning, match="exactly"):
        fit = AveragingRegressor(prior="bic").fit(x, 2 * x[:, 1])
    assert_allclose(fit.coef_, [0, 2, 0, 0], atol=1e-5)


def test_the_classifier_averages_as_the_oracle_does():
    x, y = oracle.regression(1, 200, 5, 0.7)
    truth, labels = oracle.solve_fitted(y > 0, x.T, "binomial"), np.where(y > 0, "high", "flat")
    fit = AveragingClassifier().fit(x, labels)
    assert_allclose(fit.inclusion_, truth.inclusion, atol=1e-7)
    assert_allclose([fit.intercept_, *fit.coef_], truth.mean, atol=1e-6)
    assert_allclose(fit.predict_proba(x)[:, 1], fit.result_.predict(x)["mean"])
    assert fit.classes_.tolist() == ["flat", "high"] and fit.score(x, labels) > 0.7
    with pytest.warns(UserWarning, match="separate the classes"):
        assert fit.fit(x, x[:, 2] > 0).get_support().tolist() == [False, False, True, False, False]
    assert fit.score(x, x[:, 2] > 0) == 1
