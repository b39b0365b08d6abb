"""The likelihoods, by the names that --family takes. `interface.py` says what a likelihood must answer.

Nothing heavy is imported until one is asked for, so the command line can list them at once.
"""

import pkgutil
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mpibvs.likelihoods.interface import Likelihood

# A new likelihood is one module in this folder, and one line here.
LIKELIHOODS = {
    "gaussian": "mpibvs.likelihoods.normal.likelihood:Normal",
    "binomial": "mpibvs.likelihoods.binomial:Binomial",
    "poisson": "mpibvs.likelihoods.poisson:Poisson",
}
DEFAULT = "gaussian"


def likelihood_named(name: str) -> "type[Likelihood]":
    return pkgutil.resolve_name(LIKELIHOODS[name])
