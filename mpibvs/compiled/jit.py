"""The decorators that mark compiled code. This is the one place that sets numba's options.

    @kernel      Python calls it. It is kept on disk, together with all that it calls.
    @routine     Only compiled code calls it.
    @inline      A small routine, which is copied into its callers.
    @reduction   An inline routine whose sum may be reordered.
    @primitive   An operation that emits its own LLVM IR.

Compiled code never allocates: Python hands it its workspace. That lets it run without reference counts, which
otherwise cost more than the arithmetic of a small function. The only fast-math flags are those that fuse
multiply-adds and reorder dot products, since the code relies on infinities. Division by zero gives an infinity or a
NaN, as in NumPy, and raises nothing.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numba
from numba.extending import intrinsic
from numba.types import unliteral

from mpibvs.compiled import cache, pipelines

Function = TypeVar("Function", bound=Callable[..., Any])


def _if_offered(**options: bool) -> dict[str, Any]:
    """Those of these undocumented options that this numba has. They only save time."""
    try:
        from numba.core.cpu import CPUTargetOptions
    except ImportError:
        return {}
    return {name: value for name, value in options.items() if hasattr(CPUTargetOptions, name)}


# `_nrt` is numba's reference counting. A wrapper lets Python or C call a function, and takes time to compile.
_C_FUNCTION_OPTIONS = {"error_model": "numpy"} | _if_offered(_nrt=False)
_OPTIONS = _C_FUNCTION_OPTIONS | {"fastmath": {"contract"}} | _if_offered(no_cfunc_wrapper=True)
_ROUTINE_OPTIONS = _OPTIONS | _if_offered(no_cpython_wrapper=True)


@contextlib.contextmanager
def _own_cache() -> Iterator[bool]:
    """Point numba at our folder for the functions defined within. Yields whether there is one."""
    users_folder = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache.folder())
    try:
        yield cache.folder() is not None
    finally:
        numba.config.CACHE_DIR = users_folder


def _tolerate_full_disk(dispatcher: Any) -> None:
    """The disk may fill after the cache folder was chosen. The kernel is then used without being saved."""
    save = dispatcher._cache.save_overload

    def save_if_possible(*arguments: Any, **keywords: Any) -> None:
        with contextlib.suppress(OSError):
            save(*arguments, **keywords)

    dispatcher._cache.save_overload = save_if_possible


def kernel(function: Function) -> Function:
    """Compile a function that Python calls, always with the same types, and keep it on disk."""
    with _own_cache() as cached:
        dispatcher = numba.njit(cache=cached, **pipelines.FOR_KERNELS, **_OPTIONS)(function)
    with contextlib.suppress(AttributeError):  # a private part of numba, which we can do without
        _tolerate_full_disk(dispatcher)
    return dispatcher


def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile at once a function that compiled code calls by its `address`, and keep it on disk."""
    with _own_cache() as cached, contextlib.suppress(OSError):
        return numba.cfunc(signature, cache=cached, **_C_FUNCTION_OPTIONS)(function)
    # The cache could not be written, as on a full disk.
    return numba.cfunc(signature, **_C_FUNCTION_OPTIONS)(function)


def primitive(function: Callable[..., Any]) -> Any:
    """An operation that emits its own LLVM IR: numba calls this an intrinsic.

    The function gets numba's typing context, which callers leave out, and then its arguments' types. It returns the
    signature, and a function `emit(context, builder, signature, values)` that writes the instructions.
    """
    return intrinsic(prefer_literal=True)(function)


def _ignore_constants(dispatcher: Any) -> None:
    """Compile the function once. numba would do so again for each constant that a caller passes or counts from."""
    template = dispatcher.get_call_template

    def for_plain_types(argument_types: Any, *others: Any, **keywords: Any) -> Any:
        return template(tuple(map(unliteral, argument_types)), *others, **keywords)

    dispatcher.get_call_template = for_plain_types


def _internal(function: Function, **options: Any) -> Function:
    dispatcher = numba.njit(**pipelines.FOR_ROUTINES, **(_ROUTINE_OPTIONS | options))(function)
    with contextlib.suppress(AttributeError):  # a private part of numba, which we can do without
        _ignore_constants(dispatcher)
    return dispatcher


def routine(function: Function) -> Function:
    """Compile a function that only compiled code calls."""
    return _internal(function, forceinline=False)  # or it would inherit that from its first caller


def inline(function: Function) -> Function:
    """A routine too small to be worth the passing of its arguments."""
    return _internal(function, forceinline=True)


def reduction(function: Function) -> Function:
    """An inline routine whose sum may be reordered, and so vectorised."""
    return _internal(function, forceinline=True, fastmath={"contract", "reassoc"})
