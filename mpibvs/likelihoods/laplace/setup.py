"""What the fits of all of a study's models start from, and how one of them can end.

`glm/surrogate.py` builds a `FitSetup` once. It travels to the ranks in the `SurrogateProblem`, and each makes its own
`Fitting` from it. The design matrix has the fixed columns first (the intercept, then those of --always), and then the
candidates' columns.
"""

from dataclasses import dataclass, field

import numpy as np

from mpibvs.errors import FailedFit
from mpibvs.likelihoods.laplace.newton import Base
from mpibvs.likelihoods.laplace.observations import Observations
from mpibvs.likelihoods.laplace.row_terms import RowTerms
from mpibvs.priors.coefficients import CoefficientPrior
from mpibvs.sharing import NodeArray

# The status of a fit. `SEPARATED` means completely, so that a fixed column has no information left.
FITTED, SEPARATED, DIVERGED = range(3)

LOST = 1e-5  # a pivot of the information that is this far below the linear surrogate's has run off to zero. Tuned
PRECISION = 2e-7  # the most error that stopping a fit may leave in a log Bayes factor
NOTHING_TOLERATED = -1e8  # a score below any real one. The search for modes scores forbidden sizes lower still
_USUAL_ROUNDING = 1e-3  # of `Base.rounding`, which allows for far more than is usual


@dataclass(frozen=True)
class FitSetup:
    """Log likelihoods here are not yet divided by the dispersion."""

    observed: Observations
    row_terms: RowTerms
    centre: np.ndarray  # [column of the design matrix] its mean over its sd, in the data's units
    columns: np.ndarray  # [candidate column, in the problem's order] its place in the design matrix
    surrogate: NodeArray  # [2, row] the linear surrogate's working weights, and those times its working response
    base: Base  # the fit of the null model
    base_pivots: np.ndarray  # [fixed column] of its information; zero for one that is lost
    saturated: float  # the log likelihood of a model that fits every row
    intercept_only: float  # and that of the intercept alone
    tolerated: float = NOTHING_TOLERATED  # a model that fails is passed over if no fit could score above this
    # Compiled code cannot raise our errors, so it records its first failure here: the status, the number of the model's
    # candidate columns, and their places in the design matrix.
    failure: np.ndarray = field(default_factory=lambda: np.zeros(0, np.int64))

    def check(self) -> None:
        """Raise the first failure that an engine has met."""
        if self.failure[0] == FITTED:
            return
        status, count, *columns = self.failure.tolist()
        self.failure[0] = FITTED
        n_fixed = len(self.base.estimate)
        raise FailedFit(status == SEPARATED, [column - n_fixed for column in columns[:count]])

    @property
    def rounding(self) -> float:
        """The likely error of a log Bayes factor: what a converged fit leaves, and the rounding of its sums."""
        return PRECISION / 4 + _USUAL_ROUNDING * self.base.rounding / self.observed.dispersion

    def unexplained(self, log_likelihood: np.ndarray) -> np.ndarray:
        """The deviance of models with these log likelihoods, over that of the intercept alone."""
        return (self.saturated - log_likelihood) / max(self.saturated - self.intercept_only, 1e-300)


def largest_model(prior: CoefficientPrior, n_trials: int, n_fixed: int) -> int:
    """The most candidate columns that a model can have.

    With no variance to estimate it may be saturated, but the beta-prime prior has no density there.
    """
    saturating = n_trials - n_fixed
    return saturating - 1 if prior.name == "beta-prime" else saturating
