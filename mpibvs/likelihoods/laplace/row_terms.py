"""Each row's part of a log likelihood, in the form in which the compiled pass over the rows takes it.

From a row's linear predictor eta, the pass needs its log likelihood, its score (the derivative in eta) and its
information (minus the second derivative). There are two ways to give them:

- Any likelihood can give three plain functions of (y, eta). They are compiled when first needed, and called by address.
- The logistic and Poisson likelihoods, whose speed we advertise, are written below for vector registers. Both have a
  canonical link, so n observations whose responses sum to y have the log likelihood y eta - n b(eta), for a cumulant
  function b whose first two derivatives are the mean and the variance (McCullagh and Nelder 1989).
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types

from mpibvs.compiled.emit import DOUBLE, Vector
from mpibvs.compiled.jit import c_function, primitive
from mpibvs.compiled.vector_math import exp2

HIGHEST_LOG_RATE = 300.0  # so that sums of squared rates stay finite
_ALL_BUT_THE_SIGN = 2**63 - 1  # the bits of a double's absolute value


class Cumulant(NamedTuple):
    """b(eta) and its derivatives, in registers."""

    mean: Vector
    variance: Vector
    value: Vector
    odds: Vector | None  # if given, `value` still lacks log(1 + odds), and the odds are from 0 to 1


def _logistic(eta: Vector) -> Cumulant:
    odds = exp2(eta.bitwise("and_", _ALL_BUT_THE_SIGN) * -math.log2(math.e))  # of the less likely outcome
    likelier = (odds + 1.0).reciprocal()
    rarer = odds * likelier
    return Cumulant(eta.if_above(0.0, likelier, rarer), likelier * rarer, eta.at_least(0.0), odds)


def _poisson(eta: Vector) -> Cumulant:
    rate = exp2(eta.if_above(HIGHEST_LOG_RATE, HIGHEST_LOG_RATE, eta) * math.log2(math.e))
    return Cumulant(rate, rate, rate, None)


class VectorCode(NamedTuple):
    cumulant: Callable[[Vector], Cumulant]
    is_single: bool  # whether no row has several trials, so that one logarithm can serve a whole block of rows


LOGISTIC, LOGISTIC_OF_SINGLE_TRIALS, POISSON = range(3)
VECTOR_CODES = (VectorCode(_logistic, False), VectorCode(_logistic, True), VectorCode(_poisson, True))
BY_ADDRESS = len(VECTOR_CODES)

RowFunction = Callable[[Any, Any], Any]


@functools.cache
def _compiled(function: RowFunction) -> Any:
    return c_function(function, types.float64(types.float64, types.float64))


class RowTerms(NamedTuple):
    variant: int  # a place in `VECTOR_CODES`, or `BY_ADDRESS`
    functions: tuple[RowFunction, ...] = ()  # for the latter: the log density, the score and the information

    def addresses(self) -> np.ndarray:
        return np.array([_compiled(function).address for function in self.functions], np.int64)


@primitive
def call_row_function(_: Any, address: Any, response: Any, eta: Any) -> Any:
    """The value of one of `RowTerms.addresses`."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        function = builder.inttoptr(values[0], ir.FunctionType(DOUBLE, [DOUBLE, DOUBLE]).as_pointer())
        return builder.call(function, values[1:])

    return types.float64(types.int64, types.float64, types.float64), emit
