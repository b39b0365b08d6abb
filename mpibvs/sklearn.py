"""scikit-learn estimators. They need the extra [sklearn]."""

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
from mpibvs.errors import ExactFit, InputError, Separation
from mpibvs.limits import MAX_COLUMNS
from mpibvs.notes import Note
from mpibvs.results.prediction import model_average

__all__ = ["AveragingClassifier", "AveragingRegressor"]

_JITTER = 1e-6  # of the response's sd


def _ignore(note: Note) -> None:
    """scikit-learn expects predictions to be silent."""


class _Averaging(SelectorMixin, BaseEstimator):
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
        self.prior, self.g, self.model_prior, self.max_size = prior, g, model_prior, max_size
        self.method, self.model, self.threshold = method, model, threshold
        self.iterations, self.random_state, self.n_jobs = iterations, random_state, n_jobs

    def _check_settings(self) -> None:
        for name, choices in {"method": ("auto", "exact", "sample"), "model": ("average", "hpm", "mpm")}.items():
            if getattr(self, name) not in choices:
                raise InputError(f"{name}= is {getattr(self, name)!r}. Choose from {', '.join(choices)}.")
        if not (isinstance(self.threshold, int | float | np.number) and 0 <= self.threshold <= 1):
            raise InputError(f"threshold= is {self.threshold!r}. Give a probability.")

    def _frame(self, X: np.ndarray) -> pd.DataFrame:
        names = list(getattr(self, "feature_names_in_", ()))
        readable = names and all(name and name == tidy(name) and name.isprintable() for name in names)
        return pd.DataFrame(X, columns=names if readable else [f"x{j + 1}" for j in range(X.shape[1])])

    def _analyse(self, frame: pd.DataFrame, y: np.ndarray, **more: Any) -> Posterior:
        settings: dict[str, Any] = {name: getattr(self, name) for name in ("prior", "g", "model_prior", "max_size")}
        settings |= {"columns": list(frame), "coefficients": True, "progress": False, **more}
        settings["ranks"] = None if (self.n_jobs or 1) < 0 else self.n_jobs or 1
        if frame.shape[1] > MAX_COLUMNS and self.model_prior == "uniform":
            settings["model_prior"] = None
        most = self.max_size if isinstance(self.max_size, int | np.integer) else frame.shape[1]
        if self.method == "exact" or (self.method == "auto" and subsets(frame.shape[1], most) <= self._most_models):
            return exact(frame, y, **settings)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        return sample(frame, y, iterations=self.iterations, seed=seed, **settings)

    def _start(self, n_features: int, intercept: float) -> None:
        self.result_: Posterior | None = None
        self.inclusion_, self.coef_, self.intercept_ = np.zeros(n_features), np.zeros(n_features), intercept

    def _keep(self, result: Posterior, frame: pd.DataFrame) -> None:
        means = (
            result.array("coefficient_mean")
            if self.model == "average"
            else result.coefficient_table(self.model)["mean"]
        )
        places = frame.columns.get_indexer(result.terms)
        self.inclusion_[places], self.coef_[places] = result.inclusion, np.asarray(means)[1:]
        self.result_, self.intercept_ = result, float(np.asarray(means)[0])

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.inclusion_ > self.threshold + 1e-9  # as for the median probability model


class AveragingRegressor(RegressorMixin, _Averaging):
    """Linear regression averaged over all subsets of the features. `transform` keeps the probable ones.

    prior, g, model_prior, max_size: as in `mpibvs.exact`
    method: "exact", "sample", or "auto", which enumerates up to 2^25 models
    model: what predicts: "average", or the one model "hpm" or "mpm"
    threshold: the inclusion probability above which a feature is selected; 0.5 gives the median probability model
    iterations, random_state: of the sampler
    n_jobs: ranks to start; a negative number for one a core

    After `fit` it has `inclusion_`, `coef_` and `intercept_`, and the whole result as `result_`, which is None if the
    response or all the features are constant.

    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> AveragingRegressor().fit(X, y).get_feature_names_out().tolist()
    ['sex', 'bmi', 'bp', 's1', 's3', 's5']
    """

    _most_models = 2**25

    def fit(self, X: Any, y: Any) -> Self:
        """Weigh the models. Features are numbers, with no gaps."""
        self._check_settings()
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=MIN_ROWS)
        frame, y = self._frame(X), y.astype(float)
        self._start(X.shape[1], float(y.mean()))
        if not (np.ptp(y) and np.ptp(X, axis=0).any()):
            return self
        try:
            result = self._analyse(frame, y)
        except ExactFit:
            warn(f"The features fit the response exactly, so noise of {_JITTER:g} times its sd is added to it.")
            result = self._analyse(frame, y + np.random.default_rng(0).normal(0, _JITTER * y.std(), len(y)))
        self._keep(result, frame)
        return self

    def predict(self, X: Any, return_std: bool = False) -> Any:
        """The posterior mean, and with `return_std` also the sd of a new response."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        mean = X @ self.coef_ + self.intercept_
        if not return_std:
            return mean
        if self.result_ is None:
            raise InputError("There is no sd, since the response or all the features were constant.")
        return mean, self.result_.predict(self._frame(X), model=self.model)["sd"].to_numpy()


class AveragingClassifier(ClassifierMixin, _Averaging):
    """Binary logistic regression, averaged over all subsets of the features. `transform` keeps the probable ones.

    Its parameters and attributes are those of `AveragingRegressor`, but "auto" enumerates up to 2^17 models. `coef_` is
    in log odds of the second of `classes_`, and NaN where there is no finite estimate. Where the classes are completely
    separated, it warns and uses BIC in place of the prior.

    >>> from sklearn.datasets import load_diabetes
    >>> X, y = load_diabetes(return_X_y=True, as_frame=True)
    >>> AveragingClassifier().fit(X, y > 140).get_feature_names_out().tolist()
    ['sex', 'bmi', 'bp', 's3', 's5']
    """

    _most_models = 2**17

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Weigh the models. Features are numbers, with no gaps."""
        self._check_settings()
        X, y = validate_data(self, X, y, dtype=float, ensure_min_samples=MIN_ROWS)
        check_classification_targets(y)
        self.classes_, y = np.unique(y, return_inverse=True)
        if len(self.classes_) == 1:
            raise InputError("Only binary classification is supported, and y has one class. It needs rows of both.")
        if len(self.classes_) > 2:
            raise InputError(
                f"Only binary classification is supported, and y has {len(self.classes_)} classes. "
                "Set one against the rest."
            )
        self._start(X.shape[1], float(logit(y.mean())))
        if not np.ptp(X, axis=0).any():
            return self
        try:
            result = self._analyse(frame := self._frame(X), y, family="binomial")
        except Separation:
            warn("The features separate the classes completely, so BIC is used in place of the prior.")
            result = self._analyse(frame, y, family="binomial", prior="bic", g=None)
        self._keep(result, frame)
        return self

    def predict_proba(self, X: Any) -> np.ndarray:
        """The posterior mean probability of each class."""
        check_is_fitted(self)
        X = validate_data(self, X, dtype=float, reset=False)
        chance = np.full(len(X), expit(self.intercept_))
        if (result := self.result_) is not None:
            frame = self._frame(X)
            study, average = model_average(result, self.model, _ignore)
            rows = NewRows(X[:, frame.columns.get_indexer(study.design.term_names)], None, frame.index, [])
            chance = study.posterior.predict(average, rows, None, "mean", _ignore)[0]
        return np.column_stack([1 - chance, chance])

    def predict(self, X: Any) -> np.ndarray:
        """The more probable class."""
        likelier = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likelier]
