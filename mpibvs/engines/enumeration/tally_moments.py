"""The coefficients' moments from the sums of an enumeration, which are over its own order of the terms."""

import math

import numpy as np

from mpibvs.engines.enumeration.tally import COVERED, SQUARE, Tally
from mpibvs.model.moments import Moments, symmetric
from mpibvs.model.problem import Problem


def moments_of(tally: Tally, problem: Problem, order: list[int]) -> tuple[Moments, float | None]:
    """In the problem's order. Also the mean square of the intercept's deviation, if every model added to that."""
    sums = tally.sums
    total = sums.dimension.sum()
    if problem.is_surrogate:  # fits to the rows sum theirs by column of the design matrix, in any order of the terms
        return Moments(sums.variance[0], sums.first / total, symmetric(sums.second) / total), None

    columns = np.argsort(problem.column_order(np.array(order)))
    second = symmetric(sums.second)[np.ix_(columns, columns)]
    intercept_square = sums.intercept[SQUARE] / total if math.isclose(sums.intercept[COVERED], total) else None
    return Moments(sums.variance[0] / total, sums.first[columns] / total, second / total), intercept_square
