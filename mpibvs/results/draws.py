"""From draws of models to draws of g, sigma and the coefficients."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from mpibvs.engines.mcmc.diagnostics import standard_error
from mpibvs.errors import InputError
from mpibvs.limits import MAX_DRAWS
from mpibvs.results.record import Absent, Record

if TYPE_CHECKING:
    import pandas as pd

USUAL_DRAWS = 4000  # what `exact` stores by default


class Draws(NamedTuple):
    """Posterior draws. Row i of each belongs to the same draw."""

    models: pd.DataFrame
    coefficients: pd.DataFrame
    sigma: pd.Series  # for other families than the normal, the square root of the dispersion


class Estimate(NamedTuple):
    """A posterior mean, with the recommended standard error and the one that takes draws for independent."""

    value: float
    se: float  # zero if the value is exact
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
    stored = result.held("draw_included")
    if stored.shape[1] < 10:
        raise Absent(f"This result stores too few draws to average over. {how_to_store(result, USUAL_DRAWS)}")
    distinct, index = np.unique(np.packbits(stored.reshape(-1, stored.shape[2]), axis=1), axis=0, return_inverse=True)
    models = np.unpackbits(distinct, axis=1, count=stored.shape[2])
    values = np.array([function(frozenset(result.names(model))) for model in models], float)[index]
    independent = float(values.std(ddof=1) / np.sqrt(values.size))
    error = (
        float(standard_error(values.reshape(*stored.shape[:2], 1))[0]) if "ess" in result.held_arrays else independent
    )
    least = (float(np.ptp(values)) or 1.0) / values.size  # what one unlike draw would change
    return Estimate(float(values.mean()), max(error, least), max(independent, least))


def stored_models(result: Record, count: int | None) -> np.ndarray:
    """That many of the stored draws, spread evenly over the chains."""
    stored = result.held("draw_included").reshape(-1, len(result.held_terms))
    count = len(stored) if count is None else count
    if not len(stored):
        raise InputError(f"This result stores no draws of models. {how_to_store(result, count or USUAL_DRAWS)}")
    available = f"This result stores {len(stored)} draws of models. Ask for 1 or more, up to that."
    if not isinstance(count, int | np.integer) or count < 1:
        raise InputError(available)
    if count > len(stored):
        raise InputError(f"{available} {how_to_store(result, count)}")
    return stored[np.arange(count) * len(stored) // count]


def posterior_draws(result: Record, count: int | None, seed: int | None) -> Draws:
    import pandas as pd

    if seed is not None and not (isinstance(seed, int | np.integer) and seed >= 0):
        raise InputError(f"--seed is {seed}. Give a whole number of at least 0.")
    study, models, generator = result.study, stored_models(result, count), np.random.default_rng(seed)
    coefficients, sigma = study.posterior.draw(models, generator)
    models, labels = result.spread(models, ("draw", "term"))
    return Draws(
        pd.DataFrame(models, columns=labels["term"]),
        pd.DataFrame(result.spread(coefficients, ("draw", "coefficient"))[0], columns=labels["coefficient"]),
        pd.Series(sigma, name="sigma"),
    )
