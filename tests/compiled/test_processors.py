import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.long
@pytest.mark.slow
def test_the_kernels_without_avx512():
    """Narrower processors take other instructions for the logarithm and the exponential, and a narrower tile."""
    folder = Path(__file__).parents[1]
    tests = [
        f"{folder}/enumeration/test_exact.py::test_the_vector_kernel_under_each_prior[g]",
        f"{folder}/enumeration/test_exact.py::test_the_vector_kernel_under_each_prior[robust]",
        f"{folder}/samplers/test_samplers.py::test_gibbs_estimates_everything_within_its_errors",
    ]
    environment = os.environ | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    ended = subprocess.run(
        [sys.executable, "-m", "pytest", "-n0", *tests], env=environment, capture_output=True, text=True
    )
    assert "3 passed" in ended.stdout, ended.stdout
