"""Checks a result, as an installed copy of the package computed it."""

import platform
import sys

import numpy as np

import mpibvs
from mpibvs.parallel.environment import allowed_cores

result = mpibvs.load(sys.argv[1])
assert mpibvs.__file__.startswith(sys.prefix), "the package was imported from outside its environment"
n_terms = len(result.terms)
assert result.facts["n_models"] == 2**n_terms
assert result.facts["run"]["ranks"] == allowed_cores(), "single-node mode did not start its ranks"
# The kernel adds up the two sides separately, and each is the posterior mean of the model's size.
np.testing.assert_allclose(
    result.array("inclusion").sum(), result.array("dimension") @ np.arange(n_terms + 1), rtol=1e-11
)
seconds, evidence = result.facts["run"]["seconds"], result.facts["log10_evidence"]
print(f"Python {platform.python_version()}, from {sys.argv[2]}: {seconds:.2f} s, log10 evidence {evidence:.9f}")
