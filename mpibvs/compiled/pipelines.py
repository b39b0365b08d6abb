"""Chooses between the quick linking of `linking.py` and numba's ordinary compiler, which gives the same answers.

A pipeline is numba's name for the class that compiles a function; `jit.py` passes ours to every function. Quick linking
optimises code once, in the kernel that Python calls, and not again in each routine beneath it.

It uses private parts of numba, which any release may change. So before a process compiles anything, it tries them on a
tiny kernel. A process that finds all its kernels in the cache makes no trial.
"""

import contextlib
import functools
import gc
from collections.abc import Iterator
from typing import Any

import numba


@contextlib.contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Pause the collector. The compiler makes millions of objects that stay alive, and each collection scans all."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


def _pipeline(library_name: str, on_trial: bool = False) -> dict[str, Any]:
    """The option of `numba.njit` that compiles into that class of `linking.py`, or no option if numba has no way."""
    try:
        from numba.core.compiler import Compiler
    except ImportError:
        return {}

    class Pipeline(Compiler):
        def compile_extra(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
            if on_trial or links_quickly():
                from mpibvs.compiled import linking

                library_class = getattr(linking, library_name)
                self.state.library = library_class(self.state.targetctx.codegen(), function.__qualname__)
                self.state.library.enable_object_caching()
            with _without_garbage_collection():
                return super().compile_extra(function, *arguments, **keywords)

    return {"pipeline_class": Pipeline}


def _passes_trial() -> bool:
    """Whether a kernel that calls a routine compiles our way, and gives the right answer."""
    from mpibvs.compiled import linking

    @numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True, **_pipeline("RoutineLibrary", on_trial=True))
    def double(value: int) -> int:
        return 2 * value

    @numba.njit("int64(int64)", **_pipeline("KernelLibrary", on_trial=True))
    def next_odd(value: int) -> int:
        return double(value) + 1

    (compiled,) = next_odd.overloads.values()
    return isinstance(compiled.library, linking.KernelLibrary) and next_odd(20) == 41


@functools.cache
def links_quickly() -> bool:
    """Whether quick linking works with the installed numba."""
    try:
        return _passes_trial()
    except Exception:  # a changed numba may fail in any way
        return False


FOR_KERNELS = _pipeline("KernelLibrary")
FOR_ROUTINES = _pipeline("RoutineLibrary")
