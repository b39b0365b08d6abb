"""A scikit-learn estimator. It needs the extra [sklearn]."""

from typing import Any, Self

import numpy as np
import pandas as pd

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.feature_selection import SelectorMixin
    from sklearn.utils.validation import check_is_fitted, check_random_state, validate_data
except ImportError as error:
    raise ImportError(
        "mpibvs.sklearn needs scikit-learn 1.6 or later. Install the extra [sklearn] of mpibvs."
    ) from error

from mpibvs.api.functions import exact, sample
from mpibvs.api.keywords import warn
from mpibvs.api.results import Posterior
from mpibvs.enumeration.ranges import subsets
from mpibvs.errors import ExactFit, InputError
from mpibvs.tables.complete_rows import MIN_ROWS
from mpibvs.tables.table import tidy

__all__ = ["AveragingRegressor"]

_MOST_MODELS = 2**25  # that "auto" enumerates
_JITTER = 1e-6  # of the response's sd


class AveragingRegressor(RegressorMixin, SelectorMixin, BaseEstimator):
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

    def _analyse(self, frame: pd.DataFrame, y: np.ndarray) -> Posterior:
        settings: dict[str, Any] = {name: getattr(self, name) for name in ("prior", "g", "model_prior", "max_size")}
        settings |= {"columns": list(frame), "coefficients": True, "progress": False}
        settings["ranks"] = None if (self.n_jobs or 1) < 0 else self.n_jobs or 1
        most = self.max_size if isinstance(self.max_size, int | np.integer) else frame.shape[1]
        if self.method == "exact" or (self.method == "auto" and subsets(frame.shape[1], most) <= _MOST_MODELS):
            return exact(frame, y, **settings)
        seed = check_random_state(self.random_state).randint(2**31 - 1)
        return sample(frame, y, iterations=self.iterations, seed=seed, **settings)

    def fit(self, X: Any, y: Any) -> Self:
        """Weigh the models. Features are numbers, with no gaps."""
        self._check_settings()
        X, y = validate_data(self, X, y, dtype=float, y_numeric=True, ensure_min_samples=MIN_ROWS)
        frame, y = self._frame(X), y.astype(float)
        self.result_: Posterior | None = None
        self.inclusion_, self.coef_, self.intercept_ = np.zeros(X.shape[1]), np.zeros(X.shape[1]), float(y.mean())
        if not (np.ptp(y) and np.ptp(X, axis=0).any()):
            return self
        try:
            self.result_ = self._analyse(frame, y)
        except ExactFit:
            warn(f"The features fit the response exactly, so noise of {_JITTER:g} times its sd is added to it.")
            self.result_ = self._analyse(frame, y + np.random.default_rng(0).normal(0, _JITTER * y.std(), len(y)))
        average = self.model == "average"
        means = (
            self.result_.array("coefficient_mean") if average else self.result_.coefficient_table(self.model)["mean"]
        )
        places = frame.columns.get_indexer(self.result_.terms)
        self.inclusion_[places], self.coef_[places] = self.result_.inclusion, np.asarray(means)[1:]
        self.intercept_ = float(np.asarray(means)[0])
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

    def _get_support_mask(self) -> np.ndarray:
        check_is_fitted(self)
        return self.inclusion_ > self.threshold + 1e-9  # as for the median probability model
