"""The distributions of a response, each with its canonical link. A new one is a module here, and a name below.

The normal response needs only cross-products, so it has no module. Nothing heavy is imported until a family is asked
for, so the command line can list them at once.
"""

import importlib
from collections.abc import Callable
from typing import Any, NamedTuple

NORMAL = "gaussian"
FITTED = ("binomial", "poisson")  # from the rows
NAMES = (NORMAL, *FITTED)


class Family(NamedTuple):
    """A row of so many trials has the log likelihood y * eta - trials * cumulant(eta), for its linear predictor."""

    title: str
    ratio: str  # what the exponential of a coefficient is
    quantity: str  # and the mean of one trial
    has_trials: bool  # otherwise each row counts as one
    link: Callable[[Any], Any]
    mean: Callable[[Any], Any]
    variance: Callable[[Any], Any]
    cumulant: Callable[[Any], Any]
    # Those last three, of a `Vector`. Then None, or a t from 0 to 1 for which the cumulant still lacks log(1 + t).
    in_registers: Callable[[Any], tuple[Any, Any, Any, Any]]


def family(name: str) -> Family:
    return importlib.import_module(f"{__name__}.{FITTED[FITTED.index(name)]}").FAMILY
