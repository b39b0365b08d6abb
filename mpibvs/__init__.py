"""Bayesian variable selection for regression, from a laptop to an MPI cluster.

`exact` enumerates every model, `sample` estimates the posterior where the models are too many, `best` proves which are
the most probable, and `compare` runs the samplers side by side. Each returns a result, which `load` opens again once
it is saved. `mpibvs.sklearn` has estimators for scikit-learn. Every example assumes `import mpibvs`.

Names are imported when first used, so that `mpibvs --help` and worker ranks load only what they need.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

from mpibvs.errors import InputError, MpibvsError, MpibvsWarning, Stopped
from mpibvs.version import __version__

if TYPE_CHECKING:
    from mpibvs.api.functions import best, compare, exact, load, merge, sample
    from mpibvs.api.results import BestResult, CompareResult, ExactResult, SampleResult

__all__ = [
    "BestResult",
    "CompareResult",
    "ExactResult",
    "InputError",
    "MpibvsError",
    "MpibvsWarning",
    "SampleResult",
    "Stopped",
    "__version__",
    "best",
    "compare",
    "exact",
    "load",
    "merge",
    "sample",
]


def _refuse_windows() -> None:
    """The command imports this package before any code of its own runs, so it too must end here."""
    import ntpath

    sentence = "mpibvs does not run on Windows itself, so install it in WSL, the Windows Subsystem for Linux."
    program = ntpath.basename(sys.argv[0]).lower()
    is_command = program in ("mpibvs", "mpibvs.exe", "mpibvs-script.py")
    is_run_as_module = program == "-m" and "mpibvs" in sys.orig_argv
    if is_command or is_run_as_module:
        raise SystemExit(f"Error: {sentence}")
    raise ImportError(sentence)


if sys.platform == "win32":
    _refuse_windows()

if not TYPE_CHECKING:  # to a type checker this would make every misspelt name a member

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module 'mpibvs' has no attribute '{name}'")
        return getattr(importlib.import_module("mpibvs.api.functions"), name)


def __dir__() -> list[str]:
    return __all__
