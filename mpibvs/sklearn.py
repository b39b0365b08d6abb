"""scikit-learn estimators that average over all subsets of the features. They need the extra [sklearn].

Each `fit` calls `mpibvs.exact` or `mpibvs.sample`, and keeps the result in scikit-learn's usual attributes. An
estimator predicts by Bayesian model averaging, and is also a feature selector, whose `transform` keeps the features
with high inclusion probabilities. scikit-learn expects any finite table to be fitted, so these warn and go on where the
functions would refuse.
"""

from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import expit, logit

try:
    from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.multiclass import check_classification_targets
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "mpibvs.sklearn needs scikit-learn 1.6 or later. Install the extra [sklearn] of mpibvs."
    ) from error

from mpibvs.api.functions import exact, sample
from mpibvs.api.keywords import warn
from mpibvs.api.results import Posterior
from mpibvs.data.design.new_rows import NewRows
from mpibvs.data.tables.complete_rows import MIN_ROWS
from mpibvs.data.tables.table import tidy
from mpibvs.engines.enumeration.ranges import subsets
from mpibvs.errors import ErrorCode, ExactFit, InputError, Separation
from mpibvs.limits import MAX_COLUMNS
from mpibvs.notes import Note, NoteCode
from mpibvs.results.prediction import model_average

__all__ = ["AveragingClassifier", "AveragingRegressor"]

_JITTER = 1e-6  # of the response's sd: a round value that is well above rounding, and too small to move a prediction
_ROUNDING = 1e-9  # an inclusion probability this close to the threshold is not above it, as for the MPM
_SEEDS = 2**31 - 1  # how many there are to draw from, as is usual in scikit-learn
_CHOICES = {"method": ("auto", "exact", "sample"), "model": ("average", "hpm", "mpm")}


def _ignore(note: Note) -> None:
    """scikit-learn expects predictions to be silent."""


class _Averaging(SelectorMixin, BaseEstimator):
    """What the regressor and the classifier share: their parameters, the analysis, and the selection of features."""

    _most_models: int  # that "auto" enumerates

    def __init__(
        self,
        *,
        prior: str = "g",
        g: str | float | None = None,
        model_prior: str = "uniform",
        max_size: int | None = None,
        method: str = "auto",
        model: str = "average",
        threshold: float = 0.5,
        iterations: int | None = None,
        random_state: int | np.random.RandomState | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.prior = prior
        self.g = g
        self.model_prior = model_prior
        self.max_size = max_size
        self.method = method
        self.model = model
        self.threshold = threshold
        self.iterations = iterations
        self.random_state = random_state
        self.n_jobs = n_jobs

    def _check_settings(self) -> None:
        """Check the parameters that are the estimator's own. The analysis checks the rest."""
        for name, choices in _CHOICES.items():
            value = getattr(self, name)
            if value not in choices:
                raise InputError(f"{name}= is {value!r}. Choose from {', '.join(choices)}.", code=ErrorCode.SETTING)
        if not (isinstance(self.threshold, int | float | np.number) and 0 <= self.threshold <= 1):
            raise InputError(f"threshold= is {self.threshold!r}. Give a probability.", code=ErrorCode.SETTING)

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        """X with the features' own names, if the analysis would keep those unchanged, and otherwise x1, x2, ..."""
        names = list(getattr(self, "feature_names_in_", ()))
        are_kept = all(name and name == tidy(name) and name.isprintable() for name in names)
        if not (names and are_kept):
            names = [f"x{place + 1}" for place in range(X.shape[1])]
        return pd.DataFrame(X, columns=names)

    def _ranks(self) -> int | None:
        """`n_jobs` as scikit-learn means it. None leaves the number to the analysis."""
        if not self.n_jobs:
            return 1
        return None if self.n_jobs < 0 else self.n_jobs

    def _enumerates(self, n_features: int) -> bool:
        if self.method != "auto":
            return self.method == "exact"
        largest = self.max_size if isinstance(self.max_size, int | np.integer) else n_features
        return subsets(n_features, largest) <= self._most_models

    def _analyse(self, frame: pd.DataFrame, y: np.ndarray, **overrides: Any) -> Posterior:
        n_features = frame.shape[1]
        settings: dict[str, Any] = {
            "prior": self.prior,
            "g": self.g,
            "model_prior": self.model_prior,
            "max_size": self.max_size,
            "columns": list(frame),
            "coefficients": True,
            "progress": False,
            "ranks": self._ranks(),
            **overrides,
        }
        if n_features > MAX_COLUMNS and self.model_prior == "uniform":
            settings["model_prior"] = None  # so wide a table refuses the uniform prior, and has a sparse default
        if self._enumerates(n_features):
            return exact(frame, y, **settings)
        seed = check_random_state(self.random_state).randint(_SEEDS)
        return sample(frame, y, iterations=self.iterations, seed=seed, **settings)

    def _start(self, n_features: int, intercept: float) -> None:
        """Set the fitted attributes to those of the model with no features."""
        self.result_: Posterior | None = None
        self.inclusion_ = np.zeros(n_features)
        self.coef_ = np.zeros(n_features)
        self.intercept_ = intercept

    def _keep(self, result: Posterior, frame: pd.DataFrame) -> None:
        """Set the fitted attributes from a result. A feature that it left out, such as a constant, keeps its zeros."""
        if self.model == "average":
            means = result.array("coefficient_mean")
        else:
            means = result.coefficient_table(self.model)["mean"].to_numpy()
        places = frame.columns.get_indexer(result.terms)
        self.result_ = result
        self.inclusion_[places] = result.inclusion
        self.intercept_ = float(means[0])
        self.coef_[places] = means[1:]

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.inclusion_ > self.threshold + _ROUNDING


class AveragingRegressor(RegressorMixin, _Averaging):
    """Linear regression averaged over all subsets of the features. `transform` keeps the probable ones.

    Parameters
    ----------
    prior : str, default "g"
        The prior on the coefficients, as in `mpibvs.exact`.
    g : str or float, optional
        For the g-prior, a number or the name of a rule. By default it is the number of rows.
    model_prior : str, default "uniform"
        The prior on the models, as in `mpibvs.exact`. Past 10,000 features a sparse one replaces the default.
    max_size : int, optional
        The most features in a model.
    method : {"auto", "exact", "sample"}, default "auto"
        "auto" enumerates up to 2^25 models, and samples if there are more.
    model : {"average", "hpm", "mpm"}, default "average"
        What predicts: the average over models, or the highest or the median probability model.
    threshold : float, default 0.5
        A feature is selected if its inclusion probability is above this. 0.5 gives the median probability model.
    iterations : int, optional
        The sweeps of each of the sampler's chains.
    random_state : int or RandomState, optional
        It gives the sampler's seed.
    n_jobs : int, optional
        The ranks to start; by default one. A negative number allows one for each core.

    Attributes
    ----------
    inclusion_ : ndarray of shape (n_features,)
        Each feature's posterior probability.
    coef_ : ndarray of shape (n_features,)
        The coefficients' posterior means.
    intercept_ : float
        The intercept's posterior mean.
    result_ : ExactResult, SampleResult or None
        The whole result. It is None if the response or all the features are constant.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mpibvs.sklearn import AveragingRegressor
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> AveragingRegressor().fit(X, y).get_feature_names_out().tolist()
    ['sex', 'bmi', 'bp', 's1', 's3', 's5']
    """

    _most_models = 2**25  # a round choice, which keeps a fit short

    def fit(self, X: Any, y: Any) -> Self:
        """Weigh the models, and return this estimator.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, which are numbers with no missing values.
        y : array-like of shape (n_rows,)
            The response.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from mpibvs.sklearn import AveragingRegressor
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> AveragingRegressor().fit(X[["age", "bmi"]], y).inclusion_.round().tolist()
        [0.0, 1.0]
        """
        self._check_settings()
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=MIN_ROWS)
        frame = self._frame(X)
        y = y.astype(float)
        self._start(X.shape[1], float(y.mean()))
        if np.ptp(y) == 0 or not np.ptp(X, axis=0).any():  # the mean is all that there is to fit
            return self
        try:
            result = self._analyse(frame, y)
        except ExactFit:
            text = f"The features fit the response exactly, so noise of {_JITTER:g} times its sd is added to it."
            warn(Note(NoteCode.RESPONSE, text))
            noise = np.random.default_rng(0).normal(0, _JITTER * y.std(), len(y))
            result = self._analyse(frame, y + noise)
        self._keep(result, frame)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The posterior mean of the response.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            New rows, with the features that `fit` had.
        return_std : bool, default False
            Whether to give the sd of a new response too.

        Returns
        -------
        ndarray of shape (n_rows,), or two of them
            The means, or the means and the sds.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from mpibvs.sklearn import AveragingRegressor
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> mean, sd = AveragingRegressor().fit(X, y).predict(X[:3], return_std=True)
        >>> mean.shape, sd.shape
        ((3,), (3,))
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        mean = X @ self.coef_ + self.intercept_
        if not return_std:
            return mean
        if self.result_ is None:
            raise InputError(
                "There is no sd, since the response or all the features were constant.", code=ErrorCode.ABSENT
            )
        return mean, self.result_.predict(self._frame(X), model=self.model)["sd"].to_numpy()


class AveragingClassifier(ClassifierMixin, _Averaging):
    """Binary logistic regression, averaged over all subsets of the features. `transform` keeps the probable ones.

    Where the classes are completely separated, it warns and uses BIC in place of the prior.

    Parameters
    ----------
    prior : str, default "g"
        The prior on the coefficients, as in `mpibvs.exact`.
    g : str or float, optional
        For the g-prior, a number or the name of a rule. By default it is the number of rows.
    model_prior : str, default "uniform"
        The prior on the models, as in `mpibvs.exact`. Past 10,000 features a sparse one replaces the default.
    max_size : int, optional
        The most features in a model.
    method : {"auto", "exact", "sample"}, default "auto"
        "auto" enumerates up to 2^17 models, and samples if there are more.
    model : {"average", "hpm", "mpm"}, default "average"
        What predicts: the average over models, or the highest or the median probability model.
    threshold : float, default 0.5
        A feature is selected if its inclusion probability is above this. 0.5 gives the median probability model.
    iterations : int, optional
        The sweeps of each of the sampler's chains.
    random_state : int or RandomState, optional
        It gives the sampler's seed.
    n_jobs : int, optional
        The ranks to start; by default one. A negative number allows one for each core.

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The two classes, sorted.
    inclusion_ : ndarray of shape (n_features,)
        Each feature's posterior probability.
    coef_ : ndarray of shape (n_features,)
        The coefficients' posterior means, in log odds of the second class. NaN where there is no finite estimate.
    intercept_ : float
        The intercept's posterior mean.
    result_ : ExactResult, SampleResult or None
        The whole result. It is None if all the features are constant.

    Examples
    --------
    >>> from sklearn.datasets import load_diabetes
    >>> from mpibvs.sklearn import AveragingClassifier
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> AveragingClassifier().fit(X, y > 140).get_feature_names_out().tolist()
    ['sex', 'bmi', 'bp', 's3', 's5']
    """

    _most_models = 2**17  # fewer than the regressor's, since each model needs its own iterative fit

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Weigh the models, and return this estimator.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            The features, which are numbers with no missing values.
        y : array-like of shape (n_rows,)
            Each row's class, of which there must be two.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from mpibvs.sklearn import AveragingClassifier
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> X = X[["age", "bmi"]]
        >>> AveragingClassifier().fit(X, y > 140).classes_.tolist()
        [False, True]
        """
        self._check_settings()
        X, y = validate_data(self, X, y, dtype=float, ensure_min_samples=MIN_ROWS)
        check_classification_targets(y)
        self.classes_, y = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise InputError(
                "Only binary classification is supported, and y has one class. It needs rows of both.",
                code=ErrorCode.RESPONSE,
            )
        if len(self.classes_) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(self.classes_)} classes. "
                "Set one against the rest.",
                code=ErrorCode.RESPONSE,
            )
        self._start(X.shape[1], float(logit(y.mean())))
        if not np.ptp(X, axis=0).any():
            return self
        frame = self._frame(X)
        try:
            result = self._analyse(frame, y, family="binomial")
        except Separation:
            text = "The features separate the classes completely, so BIC is used in place of the prior."
            warn(Note(NoteCode.SEPARATION, text))
            result = self._analyse(frame, y, family="binomial", prior="bic", g=None)
        self._keep(result, frame)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior mean probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            New rows, with the features that `fit` had.

        Returns
        -------
        ndarray of shape (n_rows, 2)
            The columns are in the order of `classes_`.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from mpibvs.sklearn import AveragingClassifier
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> X = X[["age", "bmi"]]
        >>> AveragingClassifier().fit(X, y > 140).predict_proba(X[:2]).round().tolist()
        [[0.0, 1.0], [1.0, 0.0]]
        """
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        probability = self._probability_of_second_class(X)
        return np.column_stack([1 - probability, probability])

    def _probability_of_second_class(self, X: np.ndarray) -> np.ndarray:
        """The average of the models' probabilities, which the averaged coefficients would not give."""
        if self.result_ is None:
            return np.full(len(X), expit(self.intercept_))
        frame = self._frame(X)
        study, average = model_average(self.result_, self.model, _ignore)
        rows = NewRows(X[:, frame.columns.get_indexer(study.design.term_names)], None, frame.index, [])
        return study.posterior.predict(average, rows, None, "mean", _ignore)[0]

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class of each row.

        Parameters
        ----------
        X : array-like of shape (n_rows, n_features)
            New rows, with the features that `fit` had.

        Examples
        --------
        >>> from sklearn.datasets import load_diabetes
        >>> from mpibvs.sklearn import AveragingClassifier
        >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
        >>> X = X[["age", "bmi"]]
        >>> AveragingClassifier().fit(X, y > 140).predict(X[:2]).tolist()
        [True, False]
        """
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]
