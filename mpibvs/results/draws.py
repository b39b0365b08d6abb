"""What follows from a result's stored draws of models: posterior means, and draws of sigma and the coefficients.

The draws are the array `draw_included`, [chain, draw, term]. Those of an enumeration are independent. Those of Gibbs
chains are not, and such a result is known by its effective sample sizes, `ess`.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpibvs.engines.mcmc.diagnostics import standard_error
from mpibvs.errors import ErrorCode, InputError
from mpibvs.limits import MAX_DRAWS
from mpibvs.results.record import Absent, Record

if TYPE_CHECKING:
    import pandas as pd


USUAL_DRAWS = 4000  # what `exact` stores by default


_FEWEST_DRAWS = 10  # of each chain, for a standard error; a round number


class Draws(NamedTuple):
    """Posterior draws. Row i of each part belongs to the same draw.

    Parameters
    ----------
    models : DataFrame
        Whether each term is in the model.
    coefficients : DataFrame
        With the intercept, in the data's units. Those of absent terms are zero.
    sigma : Series
        The sd of the errors, or for other families than the normal the square root of the dispersion.

    Examples
    --------
    >>> import mpibvs
    >>> draws = mpibvs.exact("la-ozone", "ozone ~ wind + humidity").draws(5, seed=1)
    >>> draws.models.shape, draws.coefficients.shape
    ((5, 2), (5, 3))
    """

    models: pd.DataFrame
    coefficients: pd.DataFrame
    sigma: pd.Series  # for other families than the normal, the square root of the dispersion


class Estimate(NamedTuple):
    """A posterior mean, with its Monte Carlo error.

    Parameters
    ----------
    value : float
        The mean.
    se : float
        Its standard error, which allows for autocorrelation. It is zero if the value is exact.
    independent_se : float
        What that would be if the draws were independent.

    Examples
    --------
    >>> import mpibvs
    >>> estimate = mpibvs.exact("la-ozone", "ozone ~ humidity").probability(["humidity"])
    >>> round(estimate.value, 2), estimate.se
    (1.0, 0.0)
    """

    value: float
    se: float
    independent_se: float


def how_to_store(result: Record, count: int) -> str:
    """A sentence on how to get a result with so many draws. A Gibbs chain stores no more draws than it makes."""
    if count > MAX_DRAWS:
        return f"No result stores more than {MAX_DRAWS:,}."
    flags = f"--draws {count}"
    if "ess" in result.held_arrays:
        sweeps = math.ceil(count / len(result.held("draw_included"))) * result.facts["thin"]
        if sweeps > result.facts["iterations"]:
            flags += f" and --iterations {sweeps}"
    return f"For {count:,}, run it again with {flags}."


def expectation(result: Record, function: Callable[[frozenset[str]], float]) -> Estimate:
    """The posterior mean of a function of a model's terms. It is called once for each distinct model."""
    stored = result.held("draw_included")
    n_chains, n_draws, n_terms = stored.shape
    if n_draws < _FEWEST_DRAWS:
        raise Absent(f"This result stores too few draws to average over. {how_to_store(result, USUAL_DRAWS)}")
    distinct, index = np.unique(np.packbits(stored.reshape(-1, n_terms), axis=1), axis=0, return_inverse=True)
    models = np.unpackbits(distinct, axis=1, count=n_terms)
    values = np.array([function(frozenset(result.names(model))) for model in models], float)[index]

    independent = float(values.std(ddof=1) / np.sqrt(values.size))
    error = independent
    if "ess" in result.held_arrays:
        error = float(standard_error(values.reshape(n_chains, n_draws, 1))[0])
    least = (float(np.ptp(values)) or 1.0) / values.size  # what one unlike draw would change
    return Estimate(float(values.mean()), max(error, least), max(independent, least))


def stored_models(result: Record, count: int | None) -> np.ndarray:
    """[draw, term]: that many of the stored draws, spread evenly over the chains. By default all."""
    stored = result.held("draw_included").reshape(-1, len(result.held_terms))
    count = len(stored) if count is None else count
    if not len(stored):
        cure = how_to_store(result, count or USUAL_DRAWS)
        raise InputError(f"This result stores no draws of models. {cure}", code=ErrorCode.ABSENT)
    available = f"This result stores {len(stored)} draws of models. Ask for 1 or more, up to that."
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(available, code=ErrorCode.SETTING)
    if count > len(stored):
        raise InputError(f"{available} {how_to_store(result, count)}", code=ErrorCode.ABSENT)
    return stored[np.arange(count) * len(stored) // count]


def posterior_draws(result: Record, count: int | None, seed: int | None) -> Draws:
    """For each of that many stored models, one draw of its coefficients and sigma."""
    import pandas as pd

    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"--seed is {seed}. Give a whole number of at least 0.", code=ErrorCode.SETTING)
    models = stored_models(result, count)
    coefficients, sigma = result.study.posterior.draw(models, np.random.default_rng(seed))
    models, labels = result.spread(models, ("draw", "term"))
    coefficients, _ = result.spread(coefficients, ("draw", "coefficient"))
    return Draws(
        pd.DataFrame(models, columns=labels["term"]),
        pd.DataFrame(coefficients, columns=labels["coefficient"]),
        pd.Series(sigma, name="sigma"),
    )
