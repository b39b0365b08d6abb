"""The two ways to enumerate, of which a job chooses one.

`LeastSquares` serves a problem whose Bayes factors follow from cross-products, and uses the vector kernels. Its
fastest takes all subsets of the last 10 to 22 terms at once, which is called a cube. `FitEachModel` serves a problem
whose least squares are only a linear surrogate, so that each model must be fitted to the rows.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from mpibvs.engines.enumeration.accumulators import Accumulators
from mpibvs.engines.enumeration.fitted_walk import FittedWorkspace, fitted_walk, new_fitted_workspace
from mpibvs.engines.enumeration.kernels import layout
from mpibvs.engines.enumeration.ordering import plain_terms
from mpibvs.engines.enumeration.tally import Sums
from mpibvs.engines.enumeration.walk import walk
from mpibvs.engines.enumeration.workspace import Workspace, new_workspace
from mpibvs.likelihoods.laplace.problem import SurrogateProblem
from mpibvs.model.nodes import Node
from mpibvs.model.problem import Problem, Space

# Where cubes begin decides the draws, and where shards are cut, so these two cannot change.
_TERMS_ABOVE_CUBES = 6  # leaves 2^6 cubes to share among the ranks
_LEAST_BLOCK_BITS = layout.MIN_TERMS + 2  # unless that would make the cubes smaller than this

# Rough costs, for forecasts and budgets.
_POWER_SECONDS = 6e-10  # a model in a large cube, under a fixed g or BIC
_MIXTURE_SECONDS = 1.5e-9  # the same under a tabulated prior
_MOMENTS_SLOWDOWN = 2
_LARGE_CUBE = 14  # terms
SLOWDOWN_OUTSIDE_CUBES = 3
_BUDGET_PER_SECOND = 4e8  # a walk's budget counts models of a cube

# The rule for whether coefficients are averaged by default. Stored work resumes only under the same rule, so it has
# costs of its own, which must not follow the kernels' speed.
_CHEAP_SECONDS = 5
_CHEAP_POWER_SECONDS = 1.3 * 6e-10  # a model in a cube
_CHEAP_MIXTURE_SECONDS = 1.3 * 1.5e-9
_CHEAP_ENTRY_SECONDS = 2e-9  # outside cubes: an entry of a typical model's covariance matrix

Work = TypeVar("Work", Workspace, FittedWorkspace)


@dataclass(frozen=True)
class _Strategy(ABC, Generic[Work]):
    problem: Problem  # with its terms in the order of the walk
    moments: bool  # whether coefficients are averaged
    n_models: int

    @property
    @abstractmethod
    def kernels(self) -> str:
        """A name for the compiled code that it needs."""

    @property
    @abstractmethod
    def block_bits(self) -> int:
        """How many of the last terms may be in a cube. Work is never cut between models that differ only in those."""

    @property
    def cubes_from(self) -> int:
        """The terms before this one are never in a cube."""
        return self.problem.n_terms - self.block_bits

    @abstractmethod
    def model_seconds(self) -> float:
        """Roughly what one model costs."""

    @abstractmethod
    def coefficients_are_cheap(self) -> bool:
        """Whether averaging them adds little time."""

    @abstractmethod
    def is_divisible(self, node: Node) -> bool:
        """Whether the node may be halved, to share it between ranks."""

    @abstractmethod
    def new_sums(self) -> Sums:
        """Empty sums, of the shapes that its walk fills."""

    @abstractmethod
    def new_workspace(self, space: Space, waiting: int) -> Work:
        """The arrays of its walk. `waiting` is how many nodes a caller will put on the stack at once."""

    @abstractmethod
    def walk(self, space: Space, work: Work, accumulators: Accumulators, cubes_from: int, budget: int) -> int:
        """Accumulate the nodes on the stack until none is left or the budget is spent. Returns what is left of it."""

    def _splits_no_cube(self, node: Node) -> bool:
        has_earlier_term = node.free & ((1 << self.cubes_from) - 1) != 0
        return has_earlier_term or node.free.bit_count() > layout.MAX_TERMS


Strategy = _Strategy[Any]


def cube_model_seconds(problem: Problem, moments: bool) -> float:
    """Roughly what one model costs in a large cube."""
    seconds = _POWER_SECONDS if problem.prior.is_power else _MIXTURE_SECONDS
    return seconds * _MOMENTS_SLOWDOWN if moments else seconds


class LeastSquares(_Strategy[Workspace]):
    @property
    def kernels(self) -> str:
        return f"exact-{self.problem.prior.is_power}-{self.moments}"

    @property
    def block_bits(self) -> int:
        n_terms = self.problem.n_terms
        wanted = max(n_terms - _TERMS_ABOVE_CUBES, _LEAST_BLOCK_BITS)
        return min(wanted, layout.MAX_TERMS, n_terms)

    def _cube_terms(self) -> int:
        """How many terms a typical cube has; none if most models are not in cubes."""
        problem = self.problem
        plain_from = int(np.max(np.flatnonzero(~plain_terms(problem)) + 1, initial=0))
        free = problem.n_terms - max(plain_from, self.cubes_from)
        has_room = 2 * problem.max_size >= problem.n_terms + free  # for all its terms and half of the others
        return free if free >= layout.MIN_TERMS and has_room else 0

    def model_seconds(self) -> float:
        seconds = cube_model_seconds(self.problem, self.moments)
        return seconds if self._cube_terms() >= _LARGE_CUBE else seconds * SLOWDOWN_OUTSIDE_CUBES

    def coefficients_are_cheap(self) -> bool:
        problem = self.problem
        if self._cube_terms():
            each = _CHEAP_POWER_SECONDS if problem.prior.is_power else _CHEAP_MIXTURE_SECONDS
        else:
            typical_columns = min(problem.max_columns, problem.n_columns / 2)
            each = typical_columns**2 * _CHEAP_ENTRY_SECONDS
        return self.n_models <= _CHEAP_SECONDS / each

    def is_divisible(self, node: Node) -> bool:
        return self._splits_no_cube(node) and node.room > 2  # pairs are far quicker taken together

    def new_sums(self) -> Sums:
        return Sums.zeros(self.problem.n_terms, self.problem.n_columns if self.moments else 0)

    def new_workspace(self, space: Space, waiting: int) -> Workspace:
        return new_workspace(space, self.moments, waiting + 1)

    def walk(self, space: Space, work: Workspace, accumulators: Accumulators, cubes_from: int, budget: int) -> int:
        return walk(space, work, accumulators, cubes_from, budget)


class FitEachModel(_Strategy[FittedWorkspace]):
    problem: SurrogateProblem

    @property
    def kernels(self) -> str:
        return "exact-fitted"

    @property
    def block_bits(self) -> int:
        return 0

    def model_seconds(self) -> float:
        return self.problem.fit_seconds

    def coefficients_are_cheap(self) -> bool:
        return True  # beside the fit itself

    def is_divisible(self, node: Node) -> bool:
        return self._splits_no_cube(node) and node.room > 0

    def new_sums(self) -> Sums:
        """The fixed columns have moments too. `first` has three parts: see `likelihoods.laplace.describing.Request`."""
        n_columns = self.problem.n_columns + self.problem.n_fixed if self.moments else 0
        return Sums.zeros(self.problem.n_terms, n_columns)._replace(first=np.zeros(3 * n_columns))

    def new_workspace(self, space: Space, waiting: int) -> FittedWorkspace:
        return new_fitted_workspace(self.problem, space, self.n_models)

    def walk(
        self, space: Space, work: FittedWorkspace, accumulators: Accumulators, cubes_from: int, budget: int
    ) -> int:
        fit_cost = int(self.problem.fit_seconds * _BUDGET_PER_SECOND)
        return fitted_walk(space, work, accumulators, fit_cost, budget)


def strategy_for(problem: Problem, moments: bool, n_models: int) -> Strategy:
    if problem.is_surrogate:
        return FitEachModel(problem, moments, n_models)
    return LeastSquares(problem, moments, n_models)
