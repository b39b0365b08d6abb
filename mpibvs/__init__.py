"""Bayesian variable selection for regression, from a laptop to an MPI cluster.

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
    if program in ("mpibvs", "mpibvs.exe", "mpibvs-script.py") or (program == "-m" and "mpibvs" in sys.orig_argv):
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
